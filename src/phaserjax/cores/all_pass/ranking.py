"""The train stage of a phaser's fit: Adam on the best hypotheses side by side, to rank them.

The loss is the frames engine's, taken before its inverse DFT and on a fixed grid of frames and
bins, so that one program serves every take and every stage count. Compiling that program takes
longer than running it, so it is kept small: one vector of parameters, and filters with fixed poles.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, constant
from phaserjax.cores.all_pass.families import Hypothesis, Scan
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.running import train
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.model import filters, waves
from phaserjax.model.filters import Filter
from phaserjax.model.parameters import GAINS, START_LOOP_DELAY, NetworkParams
from phaserjax.model.waves import Wave

_SEEDS, _STEPS, _LEARNING_RATE = 12, 125, 0.03
_FRAMES, _BINS = 96, 56
_SPREAD = 0.25  # Equal stages are a saddle point, from which a stagger could not be learned.
_MOST_OF_A_STAGE_COUNT = 3
_SAME_RATE = 0.02
_QUIET_FRAME = 0.1  # Of the mean power. Louder frames all count alike.
_LEAST_POST_GAIN = 0.05  # Refinement keeps that filter minimum-phase, so it must start so.
_LEAST_RATE_HZ = 1e-3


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

    def network(self) -> NetworkParams:
        network = NetworkParams.flat(self.dry, 0.0, 0.0)
        network.wet[GAINS], network.loop[GAINS] = self.gains[:2]
        network.post[GAINS] = np.maximum(self.gains[2], _LEAST_POST_GAIN)
        return network

    def lfo(self) -> LfoSource:
        rate_hz, skew = max(self.rate_hz, _LEAST_RATE_HZ), np.clip(self.skew, *waves.SKEW)
        return LfoSource(rate_hz, self.phase, skew, self.shape)


class RankingData(NamedTuple):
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
    """Each hypothesis after training, with its phase at time zero, and its best loss."""

    trials: list[Trial]
    scores: np.ndarray
    labels: list[str]
    losses: np.ndarray


class _Complex(NamedTuple):
    """Complex numbers as two real arrays, for XLA vectorises real arithmetic only."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, z: Array) -> "_Complex":
        return cls(z.real, z.imag)

    def minus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def times(self, other: "_Complex") -> "_Complex":
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)


class RankingObjective(NamedTuple):
    """The parameters are two rows: a `Trial` to start from, and how far Adam has moved it."""

    @property
    def is_brief(self) -> bool:
        return True

    def loss(self, params: jax.Array, data: RankingData) -> jax.Array:
        trial = Trial.of(_move(params, data.pace))
        wet, loop, post = jnp.sum(trial.gains[..., None] * data.responses, axis=1)
        basis = Wave(trial.skew, trial.shape).basis(trial.phase + trial.rate_hz * data.seconds)
        breaks = filters.warp_swept(jnp.exp(jnp.sum(basis * trial.shape, -1)), data.sample_rate)
        # With half of the stages above the sweep and half below, two arctangents add up to one,
        # and the stage count is a mere power.
        ratio = data.warped / breaks[:, None]
        stage = _Complex(1 - ratio**2, 2 * ratio * jnp.cosh(trial.spread))
        gap = _phasor_power(stage, trial.stages).minus(_Complex.of(loop))
        scale = 1 / (gap.real**2 + gap.imag**2)
        swept = _Complex(scale * gap.real, -scale * gap.imag)
        after = post * _phasor(-data.radians * trial.lag)
        response = swept.times(_Complex.of(wet * after)).minus(_Complex.of(-trial.dry * after))
        error = response.times(_Complex.of(data.dry)).minus(_Complex.of(data.wet))
        return jnp.sum(error.real**2 + error.imag**2)

    def score(self, params: jax.Array, data: RankingData) -> jax.Array:
        return self.loss(params, data)


def rank(scan: Scan, refiner: Refiner, name: str) -> Ranked:
    """Trains on this process's devices alone, so the others need not take the same path here."""
    cfg = refiner.cfg
    cfg = dataclasses.replace(
        cfg, steps=cfg.steps or _STEPS, learning_rate=cfg.learning_rate or _LEARNING_RATE
    )
    hypotheses = _choose_varied(scan.hypotheses, cfg.seeds or _SEEDS)
    middle = float(scan.evidence.seconds.mean())
    data = _prepare_data(scan, middle)
    starts = np.array([_start(h, middle).vector() for h in hypotheses])
    params = np.stack([starts, 0 * starts], axis=1)
    trained = train.train(RankingObjective(), params, data, cfg, refiner.job, name, alone=True)

    middle += scan.span[0] / refiner.take.sample_rate
    trials = [Trial.of(_move(best, data.pace).astype(float)) for best in trained.state.best]
    trials = [t._replace(phase=t.phase - t.rate_hz * middle) for t in trials]
    labels = [
        f"{h.family.stages} stages, {h.rate_hz:.3g} Hz, {h.family.describe()}" for h in hypotheses
    ]
    return Ranked(trials, trained.state.best_score.astype(float), labels, trained.losses)


def _move(params: Array, pace: Array) -> Array:
    return constant(params[0]) + params[1] * pace


def _phasor(angle: jax.Array) -> jax.Array:
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def _phasor_power(z: _Complex, count: jax.Array) -> _Complex:
    """exp(j·count·arg z) for a whole `count`, by repeated squaring, which unlike an arctangent and
    a sine is vectorised. Its first derivative is that of a small turn, which is cheap to trace."""
    here, count = _Complex(*map(constant, z)), constant(count)
    scale = jax.lax.rsqrt(here.real**2 + here.imag**2)
    unit = square = _Complex(scale * here.real, scale * here.imag)
    power = _Complex(1.0, 0.0)
    for bit in range(limits.STAGES[1].bit_length()):
        is_set = count.astype(jnp.int32) & (1 << bit) > 0
        factor = _Complex(jnp.where(is_set, square.real, 1), jnp.where(is_set, square.imag, 0))
        power, square = power.times(factor), square.times(square)
    turn = count * scale * (z.imag * unit.real - z.real * unit.imag)
    return power.times(_Complex(1.0, turn))


def _choose_varied(hypotheses: list[Hypothesis], count: int) -> list[Hypothesis]:
    """The best `count`, with those that only repeat a better one put last."""

    def signs(h: Hypothesis) -> list[float]:
        return np.sign([h.family.dry, h.family.feedback, h.family.polarity]).tolist()

    chosen: list[Hypothesis] = []
    rest: list[Hypothesis] = []
    for h in hypotheses:
        better = [g for g in chosen if g.family.stages == h.family.stages]
        is_repeat = len(better) >= _MOST_OF_A_STAGE_COUNT or any(
            signs(g) == signs(h) and abs(g.rate_hz / h.rate_hz - 1) < _SAME_RATE for g in better
        )
        (rest if is_repeat else chosen).append(h)
    return [(chosen + rest)[i % len(hypotheses)] for i in range(count)]


def _prepare_data(scan: Scan, middle: float) -> RankingData:
    evidence = scan.evidence.frames(_FRAMES)
    # Every bin at first, and then ever wider steps.
    spare = max(len(evidence.hz) - _BINS, 0)
    bins = np.arange(_BINS) + np.rint(spare * np.linspace(0, 1, _BINS) ** 4).astype(int)
    bins %= len(evidence.hz)
    dry, wet = evidence.dry[:, bins], evidence.wet[:, bins]
    level = np.sqrt(np.mean(np.abs(dry) ** 2, axis=1, keepdims=True) + _QUIET_FRAME)
    level *= np.linalg.norm(wet / level) + 1e-12

    hz, fs = evidence.hz[bins], evidence.sample_rate
    warped, radians = filters.warp(hz, fs), 2 * np.pi * hz / fs
    flat = NetworkParams.flat(0, 0, 0).network()
    responses = np.array(
        [
            [
                filters.response(Filter(f.frequency_hz, f.damping, *unit), warped, fs)
                for unit in np.eye(3)
            ]
            for f in (flat.wet, flat.loop, flat.post)
        ]
    )
    responses[1] *= np.exp(-1j * radians * START_LOOP_DELAY)
    pace = Trial(
        skew=0.1,
        dry=0.5,
        phase=0.08,
        rate_hz=0.08 / middle,
        lag=fs / 44_100,
        spread=1.0,
        stages=0.0,
        gains=np.full(9, 0.4),
        shape=0.5 / np.maximum(waves.ORDERS, 1) ** 1.5,
    ).vector()
    data = RankingData(
        dry / level, wet / level, evidence.seconds - middle, radians, warped, responses, fs, pace
    )
    return jax.tree.map(
        lambda x: np.asarray(x, np.complex64 if np.iscomplexobj(x) else np.float32), data
    )


def _start(hypothesis: Hypothesis, middle: float) -> Trial:
    network = hypothesis.family.network()
    wave, phase = waves.nearest(hypothesis.log_hz, hypothesis.support)
    return Trial(
        skew=wave.skew,
        dry=network.dry,
        phase=(phase + hypothesis.rate_hz * middle) % 1,
        rate_hz=hypothesis.rate_hz,
        lag=hypothesis.family.lag,
        spread=_SPREAD,
        stages=hypothesis.family.stages,
        gains=np.array([row[GAINS] for row in (network.wet, network.loop, network.post)]),
        shape=wave.shape,
    )
