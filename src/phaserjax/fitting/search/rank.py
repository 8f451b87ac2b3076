"""The auto recipe's train stage: Adam on the best hypotheses side by side, to rank them.

The loss is the frames engine's, taken before its inverse DFT and on a fixed grid of frames and
bins, so that one program serves every take and every stage count. Compiling that program takes
longer than running it, so it is kept small: one vector of parameters, and filters with fixed poles.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, constant
from phaserjax.config import Config
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running import train
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import templates
from phaserjax.fitting.take.clock import Take
from phaserjax.model import filters, network, parameters
from phaserjax.model.filters import Filter

_FRAMES, _BINS = 96, 56
_SPREAD = 0.25  # Equal stages are a saddle point, from which a stagger could not be learned.
_MOST_OF_A_STAGE_COUNT = 3


class Trial(NamedTuple):
    """A hypothesis as numbers.

    Attributes:
        gains: Low, band and high, for the wet, loop and post filters.
        phase: At the middle of the frames, where it is least coupled with `rate_hz`.
        lag: The wet side's, in samples.
        spread: The stages' standard deviation in log frequency.
    """

    skew: Array
    dry: Array
    phase: Array
    rate_hz: Array
    lag: Array
    spread: Array
    stages: Array
    gains: Array
    shape: Array

    @classmethod
    def of(cls, vector: Array) -> "Trial":
        return cls._make([*(vector[i] for i in range(7)), vector[7:16].reshape(3, 3), vector[16:]])

    def vector(self) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in self]).astype(np.float32)


class Data(NamedTuple):
    """Spectra of (frames, bins), and what depends only on the bins' frequencies."""

    dry: Array
    wet: Array
    seconds: Array
    radians: Array
    warped: Array
    responses: Array  # Of each of `Trial.gains`, (3, 3, bins).
    sample_rate: Array
    pace: Array  # The unit in which Adam moves each parameter.


class Ranked(NamedTuple):
    """Each hypothesis after training, with `esr` its loss and `spreads` its stagger."""

    estimates: list[Estimate]
    spreads: list[float]
    labels: list[str]
    losses: np.ndarray


class Objective(NamedTuple):
    """The parameters are two rows: a `Trial` to start from, and how far Adam has moved it."""

    def loss(self, params: jax.Array, data: Data) -> jax.Array:
        trial = Trial.of(_moved(params, data.pace))
        wet, loop, post = jnp.sum(trial.gains[..., None] * data.responses, axis=1)
        basis = parameters.sweep_basis(trial.skew, trial.phase + trial.rate_hz * data.seconds)
        breaks = network.warp_breaks(jnp.exp(jnp.sum(basis * trial.shape, -1)), data.sample_rate)
        # With half of the stages above the sweep and half below, two arctangents add up to one,
        # and the stage count is a mere factor.
        ratio = data.warped / breaks[:, None]
        angle = trial.stages * jnp.arctan2(2 * ratio * jnp.cosh(trial.spread), 1 - ratio**2)
        gap = _phasor(angle) - loop
        response = trial.dry + wet * gap.conj() * (1 / (gap.real**2 + gap.imag**2))
        error = response * (post * _phasor(-data.radians * trial.lag)) * data.dry - data.wet
        return jnp.sum(error.real**2 + error.imag**2)

    def score(self, params: jax.Array, data: Data) -> jax.Array:
        return self.loss(params, data)


def rank(found: templates.Found, take: Take, cfg: Config, job: Job, name: str) -> Ranked:
    cfg = dataclasses.replace(cfg, steps=cfg.steps or 125, learning_rate=cfg.learning_rate or 0.03)
    hypotheses = _varied(found.hypotheses, cfg.seeds or 12)
    middle = float(found.evidence.seconds.mean())
    data = _data(found, middle)
    starts = np.array([_start(h, middle).vector() for h in hypotheses])
    trained = train.train(Objective(), np.stack([starts, 0 * starts], axis=1), data, cfg, job, name)

    trials = [Trial.of(_moved(best, data.pace).astype(float)) for best in trained.state.best]
    estimates = [
        Estimate(
            _params(t),
            round(t.stages),
            found.evidence.gain,
            max(t.rate_hz, 1e-3),
            t.phase - t.rate_hz * (middle + found.start / take.sample_rate),
            take.clock.moved(t.lag),
            esr=float(score),
        )
        for t, score in zip(trials, trained.state.best_score)
    ]
    return Ranked(
        estimates, [abs(t.spread) for t in trials], list(map(_label, hypotheses)), trained.losses
    )


def _moved(params: Array, pace: Array) -> Array:
    return constant(params[0]) + params[1] * pace


def _phasor(angle: jax.Array) -> jax.Array:
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def _params(trial: Trial) -> parameters.Params:
    params = parameters.flat(trial.dry, 0.0, 0.0, templates.LOOP_DELAY_SAMPLES)
    params.filters[1:, 2:] = trial.gains
    params.filters[3, 2:] = np.maximum(trial.gains[2], 0.05)
    return params._replace(skew=np.clip(trial.skew, 0.02, 0.98), shape=trial.shape)


def _varied(hypotheses: list[templates.Hypothesis], count: int) -> list[templates.Hypothesis]:
    """The best `count`, with those that only repeat a better one put last."""

    def repeats(i: int) -> bool:
        h = hypotheses[i]
        better = [g for g in chosen if g.family.stages == h.family.stages]
        return len(better) >= _MOST_OF_A_STAGE_COUNT or any(
            np.array_equal(np.sign(g.family[1:4]), np.sign(h.family[1:4]))
            and abs(g.rate_hz / h.rate_hz - 1) < 0.02
            for g in better
        )

    chosen: list[templates.Hypothesis] = []
    rest: list[templates.Hypothesis] = []
    for i, hypothesis in enumerate(hypotheses):
        (rest if repeats(i) else chosen).append(hypothesis)
    return [(chosen + rest)[i % len(hypotheses)] for i in range(count)]


def _data(found: templates.Found, middle: float) -> Data:
    evidence = found.evidence.frames(_FRAMES)
    # Every bin at first, and then ever wider steps.
    spare = max(len(evidence.hz) - _BINS, 0)
    bins = np.arange(_BINS) + np.rint(spare * np.linspace(0, 1, _BINS) ** 4).astype(int)
    bins %= len(evidence.hz)
    dry, wet = evidence.dry[:, bins], evidence.wet[:, bins]
    level = np.sqrt(np.mean(np.abs(dry) ** 2, axis=1, keepdims=True) + 0.1)
    level *= np.linalg.norm(wet / level) + 1e-12

    hz, fs = evidence.hz[bins], evidence.sample_rate
    warped, radians = filters.warp(hz, fs), 2 * np.pi * hz / fs
    responses = np.array(
        [
            [filters.response(Filter(*poles[:2], *unit), warped, fs) for unit in np.eye(3)]
            for poles in parameters.network(parameters.flat(0, 0, 0, 0))[1:4]
        ]
    )
    responses[1] *= np.exp(-1j * radians * templates.LOOP_DELAY_SAMPLES)
    shape = 0.5 / np.maximum(parameters.ORDERS, 1) ** 1.5
    pace = Trial(
        0.1, 0.5, 0.08, 0.08 / middle, fs / 44_100, 1.0, 0.0, np.full(9, 0.4), shape
    ).vector()
    data = Data(
        dry / level, wet / level, evidence.seconds - middle, radians, warped, responses, fs, pace
    )
    return jax.tree.map(
        lambda x: np.asarray(x, np.complex64 if np.iscomplexobj(x) else np.float32), data
    )


def _start(hypothesis: templates.Hypothesis, middle: float) -> Trial:
    stages, dry, feedback, polarity, lag = hypothesis.family
    wet = 1 + dry * feedback
    gain = polarity / np.sqrt(dry**2 + wet**2 / (1 - feedback**2))
    params = parameters.flat(gain * dry, gain * wet, feedback, 0.0)
    skew, phase, shape = parameters.nearest_sweep(hypothesis.log_hz, hypothesis.support)
    phase = (phase + hypothesis.rate_hz * middle) % 1
    gains = params.filters[1:, 2:]
    return Trial(skew, params.dry, phase, hypothesis.rate_hz, lag, _SPREAD, stages, gains, shape)


def _label(hypothesis: templates.Hypothesis) -> str:
    family = hypothesis.family
    circuit = f"mix {'+' if family.dry > 0 else '−'}, feedback {family.feedback:+g}"
    return f"{family.stages} stages, {hypothesis.rate_hz:.3g} Hz, {circuit}"
