"""The sample recursion against scipy, a textbook phaser and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import phaserjax
from helpers import FS, as_on_an_accelerator, coloured_model, guitar, model_of, noise, quick_jit
from phaserjax.engines.host import playing
from phaserjax.model import filters
from phaserjax.model.filters import Filter
from support.textbook_phaser import Pedal, play

gains = st.floats(-3, 3)
sections = st.builds(Filter, st.floats(20, 20_000), st.floats(0.05, 20), gains, gains, gains)


def digital(f):
    """The filter's coefficients, by scipy's bilinear transform."""
    w = 2 * FS * np.tan(np.pi * f.frequency_hz / FS)
    top = [f.high, 2 * f.damping * f.band * w, f.low * w**2]
    return signal.bilinear(top, [1, 2 * f.damping * w, w**2], FS)


@pytest.mark.parametrize(
    "pedal",
    [Pedal(), Pedal(delayed=True, feedback=-0.8), Pedal(ratios=(0.5, 1, 3), sign=-1, mix=0.3)],
)
def test_equals_a_textbook_phaser(pedal):
    x = guitar(1)
    assert phaserjax.esr(play(pedal, x, FS), phaserjax.render(model_of(pedal), x)) < 1e-6


def test_a_still_model_has_the_response_that_scipy_gives():
    model = coloured_model().with_knobs(depth=0)
    hz = np.fft.rfftfreq(2**14, 1 / FS)[1:-1]

    def response(b, a):
        return signal.freqz(b, a, hz, fs=FS)[1]

    pre, wet, loop, post = (
        response(*digital(f)) for f in (model.pre, model.wet, model.loop, model.post)
    )
    tangents = np.tan(np.pi * 800 * model.stage_ratios / FS)
    a = np.prod([response([c, 1], [1, c]) for c in (tangents - 1) / (tangents + 1)], axis=0)
    delay = response([0.25, 1], [1, 0.25])  # The first-order all-pass of 0.6 samples.
    looped = 0.7 * loop / np.abs(loop).max() * delay
    expected = -1.5 * pre * post * (0.5 + 0.5 * wet * a / (1 - looped * a))
    measured = np.fft.rfft(phaserjax.render(model, signal.unit_impulse(2**14)))[1:-1]
    np.testing.assert_allclose(measured, expected, atol=2e-3)
    np.testing.assert_allclose(model.response(hz, 0.0)[hz < 3_000], expected[hz < 3_000], atol=0.02)


@given(sections)
def test_peak_gain_is_the_largest_gain(f):
    dense = np.abs(filters.response(f, np.r_[0, np.geomspace(1e-7, 1e7, 20_000)], FS)).max()
    assert filters.peak_gain(f) == pytest.approx(dense, rel=1e-3, abs=1e-6)


def test_the_fast_tangent_is_the_tangent():
    hz = np.geomspace(10, 0.49 * FS, 200)
    np.testing.assert_allclose(filters.warp_swept(hz, FS), np.tan(np.pi * hz / FS), rtol=1e-6)


def test_all_forms_of_the_recursion_agree():
    model, x = coloured_model(), noise(5_001)
    expected = phaserjax.render(model, x)
    assert phaserjax.esr(expected, quick_jit(phaserjax.render)(model, x)) < 1e-9
    with as_on_an_accelerator():
        assert phaserjax.esr(expected, quick_jit(lambda x: phaserjax.render(model, x))(x)) < 1e-9


@pytest.mark.parametrize("knobs", [{}, {"feedback": 0.98, "centre_hz": 50, "depth": 0.2}])
@pytest.mark.slow
def test_vector_lanes_equal_the_plain_loop(knobs):
    model, x = coloured_model().with_knobs(**knobs), noise(playing.LONG_BLOCK + 5_000)
    state, pieces = phaserjax.stream_init(model), []
    for block in np.array_split(x, 3):
        state, output = phaserjax.stream(model, state, block)
        pieces.append(output)
    assert phaserjax.esr(np.concatenate(pieces), phaserjax.render(model, x)) < 1e-8


@pytest.mark.slow
def test_examples_that_share_the_lanes_do_not_hear_each_other():
    """Each is folded into four lanes, and this circuit rings for longer than one."""
    model = coloured_model().with_knobs(feedback=0.98, centre_hz=50, depth=0.2)
    x, weights = (np.array([noise(17_000, i + 4 * j) for i in range(4)]) for j in range(2))
    play = jax.vmap(lambda x: phaserjax.render(model, x))
    y, (slopes,) = quick_jit(lambda x: (lambda y, pull: (y, pull(weights)))(*jax.vjp(play, x)))(x)
    for i in range(len(x)):
        assert phaserjax.esr(phaserjax.render(model, x[i]), y[i]) < 1e-8
        # The model is linear, so the gradient is its adjoint.
        assert np.dot(slopes[i], x[i]) == pytest.approx(np.dot(weights[i], y[i]), rel=2e-3)


@pytest.mark.parametrize("length", [1, 300])
@pytest.mark.slow
def test_transformations_compose(length):
    """With constants everywhere else, which is where XLA is freest to rewrite the loop."""
    model, x = model_of(), noise(length)

    def power(feedback):
        return jnp.sum(phaserjax.render(model.with_knobs(feedback=feedback), x) ** 2)

    forward = float(quick_jit(jax.jacfwd(power))(0.5))
    backward = quick_jit(jax.vmap(jax.grad(power)))(jnp.array([0.5, 0.1]))
    assert forward == pytest.approx(float(backward[0]), rel=1e-3)
    assert forward == pytest.approx(float(power(0.51) - power(0.49)) / 0.02, rel=0.01)


def test_ten_minutes_of_noise_stay_bounded():
    for model in (coloured_model().with_knobs(feedback=0.9), phaserjax.load("small-stone-colour")):
        state, x, peaks = phaserjax.stream_init(model), noise(60 * FS), []
        for _ in range(10):
            state, output = phaserjax.stream(model, state, x)
            peaks.append(np.abs(output).max())
        assert max(peaks) < 1.5 * min(peaks) < 10


@pytest.mark.parametrize(
    "change",
    [
        {"post": filters.from_biquad([1, 0.5, 0.1], [1.3, 0.1], FS)},
        {"loop": Filter(20_000.0, 1.0, 0.3, 0.3, 1.0), "feedback": 1.4},
    ],
)
def test_an_unstable_paper_model_is_noticed_and_played_safely(change):
    model, x = dataclasses.replace(model_of(), recipe="paper", **change), guitar(1)
    with pytest.warns(phaserjax.PhaserWarning, match="unstable"):
        y = phaserjax.render(model, x, engine="samples")
    assert phaserjax.esr(phaserjax.render(model, x), y) < 0.02
