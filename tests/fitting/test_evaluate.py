"""Scoring a known model on another take."""

import json

import numpy as np
import pytest
import soundfile
import soxr

import phaserjax
from helpers import FS, PEDAL, guitar, model_of, noise
from support.textbook_phaser import play

DRY = guitar(3, seed=7)


@pytest.mark.parametrize(("rate_hz", "delay"), [(1.32, 0), (4.0, 321)])
def test_rate_phase_and_latency_are_locked_again(rate_hz, delay):
    wet = play(PEDAL._replace(rate_hz=rate_hz, phase=0.77), DRY, FS) + 0.01 * noise(len(DRY))
    score = phaserjax.evaluate(model_of(), DRY, np.r_[np.zeros(delay), wet])
    assert (score.rate_hz, score.phase) == pytest.approx((rate_hz, 0.77), abs=1e-3)
    assert score.latency_samples == delay and not score.warnings
    again = phaserjax.render(model_of().with_knobs(rate_hz=score.rate_hz, phase=score.phase), DRY)
    assert phaserjax.esr(wet, again) == pytest.approx(score.esr, rel=1e-3)


@pytest.mark.parametrize("gain", [2, -1, -0.1])
def test_the_lock_is_free_of_gain_and_the_esr_is_not(pair, gain):
    score = phaserjax.evaluate(model_of(), pair[0], gain * pair[1])
    assert (score.rate_hz, score.gain) == pytest.approx((PEDAL.rate_hz, gain), rel=1e-4)
    assert score.esr == pytest.approx((1 - 1 / gain) ** 2, rel=1e-3) and score.matched_esr < 1e-6
    assert score.latency_samples == 0 and "gain" in score.warnings[0]


def test_wander_is_followed_only_if_asked():
    wet = play(PEDAL, DRY, FS, 0.05 * np.abs(np.linspace(-1.5, 1.5, len(DRY))).clip(0.5))
    steady, followed = (
        phaserjax.evaluate(model_of(), DRY, wet, follow_wander=f) for f in (False, True)
    )
    assert followed.esr < 1e-5 and steady.esr > 2e-3 and followed.wander_cycles > 0.01


def test_hum_is_removed(pair):
    hum = 0.2 * pair[1].std() * np.sin(2 * np.pi * 50.1 * np.arange(len(pair[1])) / FS)
    score = phaserjax.evaluate(model_of(), pair[0], pair[1] + hum)
    assert score.esr < 1e-4 and "hum" in score.corrections[0]


def test_the_output_is_the_audio_scored_and_lines_up_with_the_wet_file(pair, cli, tmp_path):
    wet = soxr.resample(np.r_[np.zeros(777), pair[1]], FS, 48_000)
    soundfile.write(tmp_path / "dry.wav", pair[0], FS, "FLOAT")
    soundfile.write(tmp_path / "wet.wav", wet, 48_000, "FLOAT")
    phaserjax.save(model_of(), tmp_path)
    flags = (
        "evaluate",
        f"--model={tmp_path}",
        f"--dry={tmp_path}/dry.wav",
        f"--wet={tmp_path}/wet.wav",
    )
    score = json.loads(cli(*flags, f"--output={tmp_path}/o.wav", "--follow_wander", "--json").out)
    output, rate = soundfile.read(tmp_path / "o.wav")
    assert rate == 48_000 and phaserjax.esr(wet, output) < 1e-4 and score["matched_esr"] < 1e-4
    assert "overwrite the input" in cli(*flags, f"--output={tmp_path}/wet.wav", status=1).err


@pytest.mark.parametrize("clip", [1, 4])
def test_render_reaches_the_score_on_a_real_aligned_take(recording, clip):
    dry, wet = (
        recording(f"modulation_fx/{n}") for n in (f"input_clip{clip}*", f"SS-B_clip{clip}_target*")
    )
    model = phaserjax.load("small-stone")
    score = phaserjax.evaluate(model, dry, wet)
    again = phaserjax.render(model.with_knobs(rate_hz=score.rate_hz, phase=score.phase), dry)
    assert phaserjax.esr(wet, again) < 5e-4
