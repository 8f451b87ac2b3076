"""Recordings as people make them give the clean pair's model."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import phaserjax
from helpers import FS, fit, model_of, noise
from phaserjax.fitting.take import clock, intake


def late(x, samples):
    """A band-limited delay; a negative one cuts the start off."""
    padded = np.pad(x, (0, 4_096 + max(int(samples), 0)))
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(padded)) * samples)
    return np.fft.irfft(np.fft.rfft(padded) * turn, len(padded))[: len(x) + int(samples)]


def drifted(x, ppm):
    return soxr.resample(x, FS, FS * (1 + 1e-6 * ppm), "VHQ")


def hum(x, hz):
    angle = 2 * np.pi * hz * np.arange(len(x)) / FS
    return x + 0.2 * x.std() * sum(np.sin(k * angle + k) / k for k in (1, 2, 3, 5))


def gap(x):
    return np.r_[x[:FS], np.zeros(FS // 2), x[3 * FS // 2 :]]


def assert_clean(model, pair, gain=1.0, lead_seconds=0.0):
    """Within 0.05 points of the clean pair's ESR, which is nil."""
    model = model.with_knobs(phase=model.phase + model.rate_hz * lead_seconds)
    assert phaserjax.esr(gain * pair[1], phaserjax.render(model, pair[0], FS)) < 5e-4


CASES = {
    "a fraction late": (lambda x, y: (x, late(y, 0.4)), 0.4, "late"),
    "seconds late": (lambda x, y: (x, late(y, 7 * FS + 0.7)), 7 * FS + 0.7, "late"),
    "early": (lambda x, y: (x, y[FS // 2 :]), -FS // 2, "early"),
    "a sample short": (lambda x, y: (x, y[:-1]), 0, "length"),
    "drift": (lambda x, y: (x, drifted(y, -100)), 0, "ppm"),
    "dc": (lambda x, y: (x + 0.02, y - 0.05), 0, "DC"),
    "hum on the wet side": (lambda x, y: (x, hum(y, 50.04)), 0, "hum"),
    "hum on the dry side": (lambda x, y: (hum(x, 59.9), y), 0, "hum"),
    "silence in the middle": (lambda x, y: (gap(x), gap(y)), 0, ""),
}


@pytest.mark.parametrize("name", CASES)
def test_one_fault_is_repaired_and_reported(pair, name):
    spoil, latency, word = CASES[name]
    score = phaserjax.evaluate(model_of(), *spoil(*pair))
    assert score.esr < 2e-3 and score.latency_samples == pytest.approx(latency, abs=0.1)
    assert word in " ".join(score.corrections) and not score.warnings


@pytest.mark.slow
def test_a_fit_repairs_hum_on_the_dry_side_and_keeps_gain_and_polarity(pair):
    dry, wet = (np.pad(side, (FS, FS)) for side in (hum(pair[0], 59.9), late(-100 * pair[1], 0.4)))
    result = fit(dry, wet)
    assert_clean(result.model, pair, gain=-100, lead_seconds=1)
    assert result.latency_samples == pytest.approx(0.4, abs=0.1) and not result.warnings


@pytest.mark.parametrize("rates", [(FS, 22_050), (192_000, 48_000)])
def test_sample_rates_are_brought_to_one(pair, rates):
    dry, wet = (soxr.resample(side, FS, rate) for side, rate in zip(pair, rates))
    score = phaserjax.evaluate(model_of(), dry, wet, rates[0], wet_sample_rate=rates[1])
    assert score.esr < 5e-4 and "sample rates" in " ".join(score.corrections)


@pytest.mark.slow
def test_a_fit_at_96_khz(pair):
    assert_clean(fit(*(soxr.resample(side, FS, 96_000) for side in pair), 96_000).model, pair)


def test_sides_that_keep_no_waveform_in_place_are_still_aligned(pair):
    ring = pair[0] * np.sin(2 * np.pi * 30 * np.arange(len(pair[0])) / FS)
    prepared = intake.prepare(pair[0], np.r_[np.zeros(9_000), ring], FS)
    assert prepared.is_related and prepared.take.clock.latency == pytest.approx(9_000, abs=880)


def test_what_a_drive_rectifies_is_not_taken_for_an_offset(pair):
    assert not intake.prepare(pair[0], pair[1] + 2 * pair[1] ** 2, FS).corrections


@pytest.mark.slow
def test_everything_at_once_through_the_command(pair, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wet = soxr.resample(
        hum(np.r_[np.zeros(2 * FS), drifted(-0.1 * pair[1], 80)], 60) + 0.003, FS, 48_000
    )
    soundfile.write("Gitarre trocken ü.FLAC", np.c_[pair[0], pair[0]], FS, "PCM_24")
    soundfile.write("濡れ take.Wav", np.c_[0 * wet, wet], 48_000, "PCM_24")
    cli(
        "fit",
        "--dry=Gitarre trocken ü.FLAC",
        "--wet",
        "濡れ take.Wav",
        "--out=my run é",
        "--noreport",
    )
    assert_clean(phaserjax.load("my run é"), pair, -0.1)
    summary = json.loads((tmp_path / "my run é/summary.json").read_text("utf-8"))
    assert summary["latency_samples"] == pytest.approx(2 * FS, abs=0.3)
    assert summary["drift_ppm"] == pytest.approx(80, abs=2)


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
def test_lossy_files_are_read_to_their_codecs_floor(pair, cli, tmp_path, suffix):
    phaserjax.save(model_of(), tmp_path)
    floor = 0
    for name, side in zip(("dry", "wet"), pair):
        soundfile.write(tmp_path / f"{name}.{suffix}", side, FS)
        floor += phaserjax.esr(side, soundfile.read(tmp_path / f"{name}.{suffix}")[0])
    printed = cli(
        "evaluate",
        f"--model={tmp_path}",
        f"--dry={tmp_path}/dry.{suffix}",
        f"--wet={tmp_path}/wet.{suffix}",
        "--json",
    )
    assert json.loads(printed.out)["esr"] < 2 * floor


@pytest.mark.parametrize(
    "form",
    [
        jnp.asarray,
        np.ndarray.tolist,
        lambda x: x[:, None],
        lambda x: x[None],
        lambda x: np.c_[x, x],
        lambda x: np.c_[1e-6 * noise(len(x)), x],
        lambda x: np.rint(x * 2**15).astype(np.int16),
        lambda x: np.rint(x * 2.0**31).astype(np.int32),
        lambda x: np.rint(x * 2**15).astype(int).tolist(),
    ],
)
def test_every_form_of_array_gives_the_same_take(pair, form):
    take = intake.prepare(form(pair[0]), form(pair[1]), FS).take
    np.testing.assert_allclose([take.dry, take.wet], pair, atol=2**-15)


def test_two_live_channels_need_the_flags(pair):
    both = np.stack(pair, 1)
    with pytest.raises(phaserjax.PhaserError, match="--dry_channel and --wet_channel"):
        fit(both, both)
    take = intake.prepare(both, both, FS, dry_channel=0, wet_channel=1).take
    np.testing.assert_array_equal([take.dry, take.wet], pair)


@given(st.integers(-FS, 3 * FS))
def test_any_latency_is_found(pair, latency):
    wet = np.r_[np.zeros(max(latency, 0)), pair[1][max(-latency, 0) :]]
    assert intake.prepare(pair[0], wet, FS).take.clock.latency == pytest.approx(latency, abs=2)


@given(st.floats(-50, 50), st.floats(-2e-4, 2e-4))
def test_reading_on_another_clock_equals_the_closed_form(latency, drift):
    n = np.arange(20_000)
    found = clock.read(np.sin(0.7 * n).astype(np.float32), clock.Clock(latency, drift), len(n))
    np.testing.assert_allclose(
        found[2_000:-2_000], np.sin(0.7 * (n + latency + drift * n))[2_000:-2_000], atol=1e-3
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x, 0 * y), "wet side is silent"),
        (lambda x, y: (0 * x + 0.1, y), "dry side is silent"),
        (lambda x, y: (x, np.r_[y, np.nan]), "NaN or infinity"),
        (lambda x, y: (np.r_[np.inf, x], y), "NaN or infinity"),
        (lambda x, y: (x[:5], y[:5]), "too short"),
        (lambda x, y: ([], []), "too short"),
        (lambda x, y: (x, x.copy()), "same audio"),
        (lambda x, y: ("dry.wav", y), "not audio"),
        (lambda x, y: (signal.hilbert(x), y), "not audio"),
        (lambda x, y: (np.broadcast_to(0.1, 2_000 * FS), y), "too long"),
    ],
)
def test_unusable_audio_is_an_error_of_our_own(pair, spoil, message):
    with pytest.raises(phaserjax.PhaserError, match=message):
        fit(*spoil(*pair))


@pytest.mark.parametrize(
    "setting",
    [
        {"sample_rate": 100},
        {"sample_rate": 44_100.5},
        {"recipe": "best"},
        {"stages": 13},
        {"stages": True},
        {"seeds": 0},
        {"seeds": 70_000},
        {"steps": -1},
        {"window_seconds": float("nan")},
        {"learning_rate": 0},
        {"duration_seconds": 0},
        {"start_seconds": 99},
        {"holdout_seconds": 99},
        {"wet_channel": 1},
    ],
)
def test_a_setting_out_of_range_is_named(pair, setting):
    with pytest.raises(phaserjax.PhaserError, match=next(iter(setting))):
        fit(*pair, **setting)
