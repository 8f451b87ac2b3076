"""The auto recipe's train stage: Adam on the best hypotheses side by side, to rank them.

The loss is the frames engine's, taken before its inverse DFT and on a fixed grid of frames and
bins, so that one small program serves every take and every stage count.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, constant, on_host
from phaserjax.config import Config
from phaserjax.fitting import search, train
from phaserjax.fitting.clock import Take
from phaserjax.fitting.estimate import Estimate
from phaserjax.fitting.job import Job
from phaserjax.model import auto, filters, network

_FRAMES, _BINS = 96, 56
_SPREAD = 0.25  # Equal stages are a saddle point, from which a stagger could not be learned.
_MOST_OF_A_STAGE_COUNT = 3


class Trial(NamedTuple):
    """`phase` is at the middle of the frames, where it is least coupled with `rate_hz`.

    `lag` is in samples, and `spread` is the stages' standard deviation in log frequency.
    """

    params: auto.Params
    phase: Array
    rate_hz: Array
    lag: Array
    spread: Array
    stages: Array


class Data(NamedTuple):
    """(frames, bins) spectra. Adam moves each parameter in units of `pace`."""

    dry: Array
    wet: Array
    seconds: Array
    hz: Array
    sample_rate: Array
    pace: Trial


class Ranked(NamedTuple):
    """Each hypothesis after training, with `esr` its loss and `spreads` its stagger."""

    estimates: list[Estimate]
    spreads: list[float]
    labels: list[str]
    losses: np.ndarray


class Objective(NamedTuple):
    def loss(self, params: tuple[Trial, Trial], data: Data) -> jax.Array:
        trial, fs = _moved(*params, data.pace), data.sample_rate
        warped = filters.warp(data.hz, fs)
        paths = network.paths(auto.network(trial.params), warped, data.hz, fs)
        break_hz = auto.break_hz(trial.params, trial.phase + trial.rate_hz * data.seconds)
        # Half of the stages lie above the sweep and half below: the two halves' arctangents add
        # up to one. That makes the stage count a mere factor.
        ratio = warped / network.warp_breaks(break_hz, fs)[:, None]
        angle = trial.stages * jnp.arctan2(2 * ratio * jnp.cosh(trial.spread), 1 - ratio**2)
        response = paths.transfer(jax.lax.complex(jnp.cos(angle), -jnp.sin(angle)))
        error = response * jnp.exp(-2j * np.pi * data.hz * trial.lag / fs) * data.dry - data.wet
        return jnp.sum(error.real**2 + error.imag**2)

    score = loss


def rank(found: search.Found, take: Take, cfg: Config, job: Job) -> Ranked:
    cfg = dataclasses.replace(cfg, steps=cfg.steps or 125, learning_rate=cfg.learning_rate or 0.03)
    hypotheses = _varied(found.hypotheses, cfg.seeds or 12)
    middle = float(found.evidence.seconds.mean())
    data = _data(found, middle)
    starts = jax.tree.map(lambda *x: np.array(x, np.float32), *(_start(h, middle) for h in hypotheses))
    trained = train.train(Objective(), (starts, jax.tree.map(np.zeros_like, starts)), data, cfg, job)

    best, estimates = on_host(_moved(*trained.state.best, data.pace)), []
    for i, score in enumerate(trained.state.best_score):
        t = on_host(jax.tree.map(lambda x, i=i: x[i], best))
        phase = t.phase - t.rate_hz * (middle + found.start / take.sample_rate)
        clock, gain = take.clock.moved(t.lag), found.evidence.gain
        estimates.append(Estimate(t.params, round(t.stages), gain, t.rate_hz, phase, clock, esr=float(score)))
    return Ranked(estimates, np.abs(best.spread).tolist(), list(map(_label, hypotheses)), trained.losses)


def _moved(start: Trial, moves: Trial, pace: Trial) -> Trial:
    return jax.tree.map(lambda x, move, unit: constant(x) + move * unit, start, moves, pace)


def _varied(hypotheses: list[search.Hypothesis], count: int) -> list[search.Hypothesis]:
    """The best `count`, with those that only repeat a better one put last."""

    def repeats(i: int) -> bool:
        h = hypotheses[i]
        better = [g for g in chosen if g.family.stages == h.family.stages]
        return len(better) >= _MOST_OF_A_STAGE_COUNT or any(
            np.array_equal(np.sign(g.family[1:4]), np.sign(h.family[1:4]))
            and abs(g.rate_hz / h.rate_hz - 1) < 0.02
            for g in better
        )

    chosen: list[search.Hypothesis] = []
    rest = []
    for i, hypothesis in enumerate(hypotheses):
        (rest if repeats(i) else chosen).append(hypothesis)
    return [(chosen + rest)[i % len(hypotheses)] for i in range(count)]


def _data(found: search.Found, middle: float) -> Data:
    evidence = found.evidence.frames(_FRAMES)
    # Every bin at first, and then ever wider steps.
    spare = max(len(evidence.hz) - _BINS, 0)
    bins = np.arange(_BINS) + np.rint(spare * np.linspace(0, 1, _BINS) ** 4).astype(int)
    bins %= len(evidence.hz)
    dry, wet = evidence.dry[:, bins], evidence.wet[:, bins]
    level = np.sqrt(np.mean(np.abs(dry) ** 2, axis=1, keepdims=True) + 0.1)
    level *= np.linalg.norm(wet / level) + 1e-12
    order = np.r_[np.arange(1 + auto.DEGREE), 2 + 2 * np.arange(auto.SINES)]
    pace = auto.Params(0.1, 0.5 / np.maximum(order, 1) ** 1.5, np.array([2, 1, 0.4, 0.4, 0.4]), 0.5, 1.0, 0.0)
    rest = (evidence.seconds - middle, evidence.hz[bins], evidence.sample_rate)
    rest += (Trial(pace, 0.08, 0.08 / middle, evidence.sample_rate / 44_100, 1.0, 0.0),)
    return Data(dry / level, wet / level, *jax.tree.map(np.float32, rest))


def _start(hypothesis: search.Hypothesis, middle: float) -> Trial:
    """The hypothesis's circuit, with the skewed cubic that is nearest to its sweep."""
    stages, dry, feedback, polarity, lag = hypothesis.family
    wet = 1 + dry * feedback
    gain = polarity / np.sqrt(dry**2 + wet**2 / (1 - feedback**2))
    params = auto.flat(gain * dry, gain * wet, feedback, search.LOOP_DELAY_SAMPLES)

    bins = len(hypothesis.log_hz)
    phases, skews = (x.ravel() for x in np.meshgrid(np.arange(48) / 48, [0.5, 0.35, 0.65, 0.2, 0.8]))
    basis = auto.sweep_basis(skews[:, None], phases[:, None] + (np.arange(bins) + 0.5) / bins)[..., :4]
    weighted = basis.mT * hypothesis.support / hypothesis.support.sum()
    ridge = np.diag([1e-9, 1e-3, 0.02, 0.05])
    shapes = np.linalg.solve(weighted @ basis + ridge, (weighted @ hypothesis.log_hz)[..., None])[..., 0]
    explained = np.sum(shapes * (weighted @ hypothesis.log_hz), axis=1)
    best = np.argmax(explained - 0.02 * (skews - 0.5) ** 2 - (shapes[:, 1] < 0))
    params.shape[:4] = shapes[best]
    phase = (phases[best] + hypothesis.rate_hz * middle) % 1
    return Trial(params._replace(skew=skews[best]), phase, hypothesis.rate_hz, lag, _SPREAD, stages)


def _label(hypothesis: search.Hypothesis) -> str:
    family = hypothesis.family
    sign = "+" if family.dry > 0 else "−"
    return f"{family.stages} stages, {hypothesis.rate_hz:.3g} Hz, mix {sign}, feedback {family.feedback:+g}"
