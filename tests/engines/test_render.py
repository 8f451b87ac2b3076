"""Knobs, sample rates, channels and streaming."""

import itertools

import jax
import numpy as np
import pedalboard
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

import phaserjax
from helpers import FS, PEDAL, coloured_model, fit, guitar, model_of, noise, streamed
from phaserjax import limits
from support.textbook_phaser import play


@pytest.mark.parametrize(
    ("knobs", "pedal"),
    [
        ({"rate_hz": 3, "phase": 0.6}, {"rate_hz": 3, "phase": 0.6}),
        ({"depth": 0.4, "centre_hz": 1_500}, {"octaves": 1.0, "centre_hz": 1_500}),
        ({"feedback": -0.7, "mix": 0.8}, {"feedback": -0.7, "mix": 0.8}),
    ],
)
def test_knobs_turn_a_fitted_model_as_they_turn_the_pedal(fitted, knobs, pedal):
    before, x = repr(fitted.model), guitar(1)
    if "phase" in knobs:  # A fit puts phase zero wherever its sweep's table starts.
        knobs = knobs | {"phase": fitted.model.phase + knobs["phase"] - PEDAL.phase}
    turned = phaserjax.render(fitted.model.with_knobs(**knobs), x)
    assert phaserjax.esr(play(PEDAL._replace(**pedal), x, FS), turned) < 1e-4
    assert repr(fitted.model) == before


@pytest.mark.slow
def test_a_plug_in_fitted_at_one_rate_plays_at_another():
    x = guitar(4)
    result = fit(x, pedalboard.Phaser(rate_hz=0.7, feedback=0.4)(x, FS), holdout_seconds=1)
    assert result.model.stages == 6 and result.holdout_esr < 1e-4
    faster = phaserjax.render(result.model.with_knobs(rate_hz=2), x)
    assert phaserjax.esr(pedalboard.Phaser(rate_hz=2, feedback=0.4)(x, FS), faster) < 1e-3


def test_every_corner_of_the_knobs_is_stable():
    names = ("rate_hz", "depth", "centre_hz", "feedback")
    x = np.r_[noise(FS), np.zeros(6 * FS, np.float32)]
    for model in (coloured_model(), phaserjax.load("small-stone")):
        for values in itertools.product(*(limits.KNOBS[name] for name in names)):
            y = np.abs(phaserjax.render(model.with_knobs(**dict(zip(names, values))), x))
            assert y[-FS:].max() < y[:FS].max() < 50, values


@pytest.mark.parametrize(
    "knob", [{"mix": 1.1}, {"feedback": 1}, {"rate_hz": -1}, {"depth": np.nan}, {"phase": "0"}]
)
def test_a_knob_out_of_range_is_named(knob):
    with pytest.raises(phaserjax.PhaserError, match=next(iter(knob))):
        model_of().with_knobs(**knob)


@pytest.mark.parametrize("rate", [22_050, 48_000, 96_000, 192_000])
@pytest.mark.parametrize("name", ["small-stone-colour", "digital"])
def test_other_sample_rates_sound_the_same(rate, name):
    model = model_of(PEDAL._replace(delayed=True)) if name == "digital" else phaserjax.load(name)
    there = phaserjax.render(model, soxr.resample(guitar(1), FS, rate), rate)
    error = phaserjax.esr(phaserjax.render(model, guitar(1)), soxr.resample(there, rate, FS))
    assert error < (1e-3 if rate > FS else 3e-3)


@pytest.mark.parametrize("engine", ["samples", "frames"])
def test_channels_are_independent(engine):
    model, x = coloured_model(), np.stack([guitar(1), np.zeros(FS), noise(FS)], 1)
    y = phaserjax.render(model, x, engine=engine)
    assert y.shape == x.shape and not y[:, 1].any()
    np.testing.assert_array_equal(y[:, 2], phaserjax.render(model, x[:, 2], engine=engine))
    np.testing.assert_array_equal(y.T, phaserjax.render(model, x.T, engine=engine))
    assert phaserjax.render(model, np.zeros(0), engine=engine).shape == (0,)


def test_stereo_phase_leads_on_the_right():
    y = phaserjax.render(model_of().with_knobs(stereo_phase=0.25), guitar(1))
    for channel, lead in enumerate((0, 0.25)):
        assert phaserjax.esr(play(PEDAL, guitar(1), FS, lead), y[:, channel]) < 1e-6


def test_the_frames_engine_is_seamless_over_long_audio():
    model, x = coloured_model(), guitar(10)
    whole = jax.jit(lambda x: phaserjax.render(model, x, engine="frames"))(x)
    assert phaserjax.esr(whole, phaserjax.render(model, x, engine="frames")) < 1e-8


@pytest.mark.slow
def test_the_lfo_is_in_phase_after_an_hour():
    model, minute = model_of().with_knobs(rate_hz=1.2345), np.zeros(60 * 22_050, np.float32)
    state = phaserjax.stream_init(model, 22_050)
    for _ in range(60):
        state, _ = phaserjax.stream(model, state, minute)
    x = noise(22_050)
    expected = phaserjax.render(model.with_knobs(phase=PEDAL.phase + 3_600 * 1.2345), x, 22_050)
    assert phaserjax.esr(expected, phaserjax.stream(model, state, x)[1]) < 1e-8


@given(st.lists(st.sampled_from([0, 1, 64, 511, 3_000]), min_size=1, max_size=30))
def test_blocks_of_any_size_give_the_offline_result(sizes):
    model, x = coloured_model(), noise(sum(sizes) + 1)
    y = streamed(np.split(x, np.cumsum(sizes)), [model])
    np.testing.assert_allclose(y, phaserjax.render(model, x), atol=1e-5)


def test_new_sizes_and_knobs_compile_nothing(caplog):
    model = coloured_model()
    state = phaserjax.stream_init(model)
    for size in (10, 5_000):
        state, _ = phaserjax.stream(model, state, noise(size))
    with jax.log_compiles():
        for size in (1, 77, 511, 40_000):
            model = model.with_knobs(mix=1 / size)
            state, _ = phaserjax.stream(model, state, noise(size), control=500, restart=True)
        assert not caplog.records
        jax.jit(lambda: 0)()
        assert caplog.records


@pytest.mark.parametrize(
    "knobs",
    [
        {"mix": 1},
        {"rate_hz": 8},
        {"phase": 0.6},
        {"centre_hz": 3_000},
        {"depth": 0},
        {"feedback": -0.5},
    ],
)
def test_knobs_move_between_blocks_without_clicks(knobs):
    model, x = coloured_model(), 0.5 * np.sin(2 * np.pi * 220 * np.arange(FS) / FS)
    turned = model.with_knobs(**knobs)
    y = streamed(np.split(x, [FS // 2 + 30]), [model, turned])
    # A click is a jump, which a second difference shows far above the tone's own.
    assert np.abs(np.diff(y[FS // 4 :], 2)).max() < 0.008
    if "rate_hz" not in knobs:
        assert phaserjax.esr(phaserjax.render(turned, x)[-FS // 8 :], y[-FS // 8 :]) < 1e-4


def test_a_stream_refuses_what_does_not_fit_it():
    model = model_of()
    state = phaserjax.stream_init(model, channels=2)
    with pytest.raises(phaserjax.PhaserError, match="channel"):
        phaserjax.stream(model, state, np.zeros(8))
    with pytest.raises(phaserjax.PhaserError, match="stages"):
        phaserjax.stream(model_of(PEDAL._replace(ratios=(1, 1))), state, np.zeros((8, 2)))
    with pytest.raises(phaserjax.PhaserError, match="NaN"):
        phaserjax.stream(model, state, np.full((8, 2), np.nan))


def test_integer_pcm_is_scaled_alike_everywhere():
    model, x = model_of(), np.rint(2**15 * noise(50)).astype(np.int16)
    y = phaserjax.render(model, x / 2**15)
    for other in (
        phaserjax.render(model, x[None])[0],
        jax.jit(phaserjax.render)(model, x),
        streamed([x], [model]),
    ):
        assert phaserjax.esr(np.rint(2**15 * y).astype(np.int16), other) < 1e-6
    with pytest.raises(phaserjax.PhaserError, match="scale"):
        streamed([x.tolist()], [model])


def test_a_block_that_is_split_between_threads_sounds_as_its_halves_do():
    model, x = phaserjax.load("small-stone-colour"), np.tile(guitar(2), 10)
    state, halves = phaserjax.stream_init(model), []
    for half in np.split(x, 2):
        state, y = phaserjax.stream(model, state, half)
        halves.append(y)
    assert phaserjax.esr(np.concatenate(halves), phaserjax.render(model, x)) < 1e-8
