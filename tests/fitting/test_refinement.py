"""The parametrisation, the Jacobian and the descent that every fit shares."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import phaserjax
from helpers import FS, PEDAL, guitar, model_of, noise, quick_jit
from phaserjax.cores.all_pass import ranking
from phaserjax.cores.all_pass.cascade_fit import CascadeFit
from phaserjax.cores.biquads.biquads_fit import BiquadsFit
from phaserjax.cores.delay.line_fit import LineFit
from phaserjax.fitting.refine.descent import DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Problem
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import Track, Window
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import stability, waves
from phaserjax.model.parameters import NetworkParams
from support.textbook_phaser import play


def lfo(rate_hz, *shape, **wave):
    return LfoSource(rate_hz, 0.1, 0.45, np.pad(shape, (0, len(waves.ORDERS) - len(shape))), **wave)


@pytest.mark.parametrize(
    ("core", "source"),
    [
        (CascadeFit(np.array([-0.3, 0, 0.4])), lfo(2.0, 6.5, 0.9)),
        (LineFit(3.0), lfo(2.0, 0, 0.2, lag=0.03)),
    ],
    ids=["phaser", "delay"],
)
def test_the_gradient_equals_finite_differences_of_the_error(core, source):
    dry = guitar(1.2)
    live = np.ones(len(dry), bool)
    network = NetworkParams.flat(0.6, 0.5, 0.4, 0.7)
    for row in network[:4]:
        row[2] = 0.3
    estimate = Estimate(core, network, (source,), 1.0, Clock())
    problem = Problem(Take(dry, np.roll(dry, 9), live, live, FS, Clock()), (0, len(dry)), estimate)
    layout = problem.layout
    point = problem.evaluate(layout.start)
    hessian, gradient, _ = problem.linearise(point, layout.free, 99, 0)
    # The losses start at their bound, where the error has a corner.
    for i in set(np.flatnonzero(layout.free)) - set(layout.index["core"].get("loss", [])):
        way = 1e-3 * (np.arange(len(gradient)) == i)
        up, down = (problem.evaluate(layout.start + d) for d in (way, -way))
        # Each parameter is judged against the size of its own effect on the audio.
        column = (up.residual - down.residual).astype(float) / 2e-3
        size = np.sum(column**2) / np.sum(point.residual**2) * point.error
        slope = (up.error - down.error) / 4e-3
        assert hessian[i, i] == pytest.approx(size, rel=0.1, abs=1e-6), i
        assert abs(gradient[i] - slope) < 0.02 * np.sqrt((size + 1e-6) * point.error), i


def phaser_take(feedback=0.4):
    """A textbook phaser, and an estimate of it with every value a little wrong."""
    dry = guitar(1.5)
    live, wet = np.ones(len(dry), bool), play(PEDAL._replace(feedback=feedback), dry, FS)
    wave = waves.nearest(np.log(model_of().sweep_hz), np.ones(256))[0]
    source = LfoSource(1.02 * PEDAL.rate_hz, 0.09, wave.skew, wave.shape)
    start = Estimate(
        CascadeFit(np.zeros(4)), NetworkParams.flat(0.55, 0.45, 0.3), (source,), 1.0, Clock()
    )
    take = Take(dry, wet, live, live, FS, Clock())
    return Refiner(take, (0, len(dry)), phaserjax.Config(sample_rate=FS)), start


def test_a_descent_reaches_the_pedal_and_counts_its_work():
    refiner, start = phaser_take()
    descent = refiner.refine(start, np.inf)
    assert descent.history[0] > 0.01 and descent.esr < 2e-6 and refiner.ledger.spent > 0
    assert descent.estimate.model(FS).rate_hz == pytest.approx(PEDAL.rate_hz, rel=1e-3)

    options = {option.name: option for option in descent.estimate.options(FS)}
    steady = descent.without([options["drift"]], 2e-6).estimate
    assert steady.clock.drift == 0 and steady.esr < 2e-6 and "drift" not in steady.parts(FS)
    assert descent.without([options["loop filter"]._replace(value=0.0)], 1e-6).esr > 1e-3
    assert descent.esr < 2e-6 and not descent.estimate.held


def test_a_descent_gives_up_on_an_esr_that_it_will_not_reach():
    refiner, start = phaser_take()
    wrong = start.replace(sources=(dataclasses.replace(start.sources[0], rate_hz=4.0),))
    steps = (
        DescentPhase(jacobian_seconds=1.4, most_steps=8, least_gain=-1.0),
    )  # It never converges.
    patient, hasty = (refiner.start(wrong).run(steps, limit) for limit in (np.inf, 1e-6))
    assert len(hasty.history) < len(patient.history) and hasty.esr > 0.01


def test_the_jacobian_is_the_same_on_any_number_of_threads(monkeypatch):
    refiner, start = phaser_take()
    found = []
    for threads in (1, 3):
        monkeypatch.setattr("phaserjax.machine.resources.core_count", lambda count=threads: count)
        problem = Problem(refiner.take, refiner.span, start)
        point = problem.evaluate(problem.layout.start)
        found.append(problem.linearise(point, problem.layout.free, 99, 0).hessian)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(("skew", "lag"), [(0.5, 0.04), (0.2, 0.1)])
def test_a_lagging_wave_is_the_triangle_through_scipys_low_pass(skew, lag):
    cycles = np.arange(40_000) / 10_000
    pole = np.exp(-1e-4 / lag)
    expected = signal.lfilter(
        [1 - pole], [1, -pole], np.interp(cycles % 1, [0, skew, 1], [-1, 1, -1])
    )
    expected = 2 * (expected[-10_000:] - expected[-10_000:].min()) / np.ptp(expected[-10_000:]) - 1
    wave = waves.Wave(skew, np.eye(len(waves.ORDERS))[1], lag=lag)
    np.testing.assert_allclose(wave.at(cycles[:10_000] - lag), expected, atol=1e-3)


@given(st.integers(0, 2**32 - 1))
def test_any_parameters_are_stable(seed):
    rng, network = np.random.default_rng(seed), NetworkParams.flat(1.0, 1.0, 0.0, seed % 3 / 2)
    for row in network[:4]:
        row += rng.normal(0, [1, 1, 5, 5, 5])
    core, centre = (CascadeFit(np.zeros(4)), 6.5) if seed % 2 else (LineFit(3.0), 0.0)
    source = lfo(rng.uniform(0, 15), centre, *rng.normal(0, 0.3, 3))
    model = Estimate(core, network, (source,), 1.0, Clock()).model(FS)
    assert stability.instability(model) is None
    y = phaserjax.render(model, np.r_[noise(FS // 2), np.zeros(3 * FS // 2)])
    power = np.mean(y.reshape(4, -1) ** 2, 1)
    assert power[3] < power[0]


def test_outliers_in_a_track_hide_no_narrow_lfo_and_make_no_second_one():
    n = np.arange(0, 4 * FS, 128.0)
    truth = 0.04 * np.tanh(8 * np.sin(2 * np.pi * 4.1 * n / FS))
    is_outlier = (n > 1.0 * FS) & (n < 1.35 * FS)  # One note, tracked a period late.
    track = Track(n, truth + 1.2 * is_outlier, np.ones(len(n)), tolerance=0.012)
    window = Window(np.float32(np.sin(np.arange(4 * FS))), FS, 0, 4 * FS)
    (lfo,) = explain.explain(track, window)[0].sources
    assert lfo.rate_hz == pytest.approx(4.1, rel=1e-3)
    assert np.abs(lfo.position(n, window) - truth).max() < 0.01


def test_the_error_that_is_scored_is_the_saved_models_where_sections_resonate():
    """Their peak is 3, so a feedback of 0.6 is beyond the bound."""
    dry, one = guitar(1), np.ones(1)
    live = np.ones(len(dry), bool)
    core = BiquadsFit(800.0, 0 * one, one, 0 * one, -one, 0 * one, 0 * one, one, -3 * one, one)
    start = Estimate(core, NetworkParams.flat(0.5, 0.5, 0.6), (lfo(2.0, 6.7, 0.4),), 1.0, Clock())
    wet = phaserjax.render(start.model(FS), dry)
    problem = Problem(Take(dry, wet, live, live, FS, Clock()), (0, len(dry)), start)
    assert problem.evaluate(problem.layout.start).error < 1e-4


def test_the_rankings_phasor_is_that_of_the_angle_and_so_is_its_gradient():
    z = np.random.default_rng(0).normal(size=(2, 11)).astype(np.float32)
    counts = np.arange(2, 13, dtype=np.float32)

    def by_squaring(z):
        return jnp.stack(ranking._phasor_power(ranking._Complex(*z), counts))

    def by_angle(z):
        angle = counts * jnp.arctan2(z[1], z[0])
        return jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    for transform in (lambda f: f, jax.jacrev):
        ours, theirs = (quick_jit(transform(f))(z) for f in (by_squaring, by_angle))
        np.testing.assert_allclose(ours, theirs, atol=2e-4)
