"""A voice as a fit moves it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.cores.voices.voices import Voice
from phaserjax.model import bank, waves
from phaserjax.model.waves import Wave

TERMS = len(waves.ORDERS) - 1  # Of a wave, less the constant.
STILL = np.zeros(0)  # The shape of what does not move.
# The weights of a wave's terms that make it −cos(2π·cycles), and a triangle of that phase.
SINE = np.pad(
    np.polynomial.Chebyshev.interpolate(lambda h: np.sin(np.pi / 2 * h), 7).coef[1:], (0, TERMS - 7)
)
TRIANGLE = np.eye(TERMS)[0]
_POINTS, _COARSE_POINTS = 256, 64


class SweepParams(NamedTuple):
    """What one LFO does to one voice.

    Attributes:
        lfo: The LFO's number.
        offset: How far the voice is ahead of the LFO, in cycles.
        skew: As in `Wave`.
        delay_ms, level: The weights of the wave's terms, (`TERMS`,), in what is added to the delay
            and to the level; or `STILL`.
    """

    lfo: int
    offset: float
    skew: float = 0.5
    delay_ms: np.ndarray = STILL
    level: np.ndarray = STILL

    def wave(self, shape: np.ndarray) -> Wave:
        return Wave(self.skew, np.r_[0.0, shape])

    def table(self, shape: np.ndarray, points: int = _POINTS) -> np.ndarray:
        """`delay_ms` or `level` at evenly spaced points of the LFO's cycle."""
        if not len(shape):
            return np.zeros(points)
        return self.wave(shape).at(self.offset + np.arange(points) / points).astype(float)


class VoiceParams(NamedTuple):
    """The dry side through a filter, a delay and a level.

    Attributes:
        delay_ms, level: What the sweeps are added to. The delay counts from the direct path, and
            may be negative.
        weights: Of the bank's outputs: all of them, or only the first for a flat filter.
        is_direct: Whether it is the direct path, whose `delay_ms` stays 0.
    """

    delay_ms: float
    level: float = 1.0
    weights: np.ndarray = np.ones(1)
    sweeps: tuple[SweepParams, ...] = ()
    is_direct: bool = False

    @property
    def is_filtered(self) -> bool:
        return len(self.weights) > 1

    @property
    def moves_level(self) -> bool:
        return any(sweep.level.any() for sweep in self.sweeps)

    def delay_range_ms(self) -> tuple[float, float]:
        tables = [sweep.table(sweep.delay_ms) for sweep in self.sweeps]
        low, high = (self.delay_ms + sum(map(end, tables)) for end in (np.min, np.max))
        return float(low), float(high)

    def mean_square_lead_ms(self) -> float:
        """How far it comes before the direct path, weighted by its level: 0 if it never does."""
        delay_ms, level = np.array([self.delay_ms]), np.array([self.level])
        for sweep in self.sweeps:
            delay_ms = np.add.outer(delay_ms, sweep.table(sweep.delay_ms, _COARSE_POINTS))
            level = np.add.outer(level, sweep.table(sweep.level, _COARSE_POINTS))
        return float(np.mean((level * np.minimum(delay_ms, 0)) ** 2))

    def with_filter(self) -> "VoiceParams":
        """The same sound, with every weight there to be moved."""
        return self._replace(weights=np.pad(self.weights, (0, bank.SIZE - len(self.weights))))

    def with_sweeps(self, sweeps: Sequence[SweepParams]) -> "VoiceParams":
        """Returns the voice with those of the sweeps that move anything."""
        return self._replace(sweeps=tuple(s for s in sweeps if len(s.delay_ms) or len(s.level)))

    def normalised(self) -> "VoiceParams":
        """The same sound, with a level whose root mean square is 1 and whose mean is positive."""
        tables = [sweep.table(sweep.level) for sweep in self.sweeps]
        mean = self.level + sum(map(np.mean, tables))
        scale = np.copysign(np.sqrt(mean**2 + sum(map(np.var, tables)) + 1e-12), mean)
        return self._replace(
            level=float(self.level / scale),
            weights=self.weights * scale,
            sweeps=tuple(sweep._replace(level=sweep.level / scale) for sweep in self.sweeps),
        )

    def to_model(self, direct_ms: float, lfos: Sequence[int]) -> Voice:
        """Builds the voice for a model whose LFOs are those with these numbers, and whose direct
        path is so late."""
        sweeps = {sweep.lfo: sweep for sweep in self.sweeps}

        def tables(field: str, steady: float) -> tuple[np.ndarray, ...]:
            shapes = [getattr(sweeps[i], field) if i in sweeps else STILL for i in lfos]
            own = [sweeps[i].table(s) if s.any() else np.zeros(1) for i, s in zip(lfos, shapes)]
            own[int(np.argmax([len(table) for table in own]))] += steady
            return tuple(own)

        weights = self.weights if self.weights[1:].any() else self.weights[:1]
        return Voice(
            tables("delay_ms", direct_ms + self.delay_ms), tables("level", self.level), weights
        )
