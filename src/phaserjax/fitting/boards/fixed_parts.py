"""The parts of a rig that nothing sweeps: a drive, a cabinet, an echo and a room."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import fft

from phaserjax import limits
from phaserjax.engines.host import playing
from phaserjax.fitting.boards import long_response
from phaserjax.fitting.refine import chain_fit
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.model import filters
from phaserjax.model.chain import Drive
from phaserjax.model.filters import Filter
from phaserjax.model.graph.space_blocks import Echo
from phaserjax.model.parameters import Parameter

_MOST_STEPS, _LEAST_GAIN = 12, 0.02
_RESPONSE_STEPS = 40
# An inverse does not boost what a part passes more weakly than this, against its usual gain.
_FAINT_GAIN = 0.2
_TIME_STEP_SAMPLES = 0.05  # Well above the rounding of a second's delay in float32.


class Task(NamedTuple):
    """What a part is fitted for: to make `later` of a part's output for `x` match `target`, where
    `mask` is true."""

    x: np.ndarray
    later: Callable[[np.ndarray], np.ndarray]
    target: np.ndarray
    mask: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class FixedPart:
    """
    Attributes:
        kind: Its entry in the table of penalties.
        numbers: Its parameters. They include a gain, which a model keeps elsewhere.
    """

    IS_LINEAR: ClassVar[bool] = True

    kind: str
    numbers: np.ndarray
    sample_rate: int

    def play(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def parameter(self) -> Parameter:
        raise NotImplementedError

    def with_numbers(self, numbers: np.ndarray) -> Self:
        return dataclasses.replace(self, numbers=numbers)

    def pulled_back(self, change: np.ndarray, x: np.ndarray) -> np.ndarray:
        """About what its input, `x`, must change by for its output to change so."""
        size = fft.next_fast_len(2 * len(change), real=True)
        gains = fft.rfft(self.play(np.eye(1, len(change), dtype=np.float32)[0]), size)
        usual = np.std(self.play(x)) / (np.std(x) + 1e-30)
        inverse = gains.conj() / (np.abs(gains) ** 2 + (_FAINT_GAIN * usual) ** 2 + 1e-30)
        return fft.irfft(fft.rfft(change, size) * inverse, size)[: len(change)].astype(np.float32)

    def refitted(self, task: Task) -> tuple[Self, int]:
        """Fits the part again by least squares on finite differences, with how many times the rest
        was played."""
        layout, plays = Layout({"part": {"numbers": self.parameter()}}), 0
        energy = np.sum((task.target * task.mask) ** 2, dtype=float) + 1e-300
        steps = self._steps()

        def evaluate(vector: np.ndarray) -> _EchoPoint:
            nonlocal plays
            plays += 1
            residual = (
                task.later(self.with_numbers(vector).play(task.x)) - task.target
            ) * task.mask
            return _EchoPoint(vector, np.sum(residual**2, dtype=float) / energy, residual)

        def linearise(point: _EchoPoint) -> Linearisation:
            signs = np.where(point.vector + steps > layout.high, -1, 1)
            moved = (evaluate(point.vector + move).residual for move in np.diag(signs * steps))
            rows = (np.array(list(moved), float) - point.residual) / (signs * steps)[:, None]
            return normal_equations.dense(rows, point.residual, energy, keeps=True)

        solver = Solver(layout, evaluate, PRIOR)
        solver.lower_damping()
        for _ in range(_MOST_STEPS):
            before = solver.point.error
            solver.step(linearise(solver.point))
            if solver.point.error > (1 - _LEAST_GAIN) * before:
                break
        return self.with_numbers(solver.point.vector), plays

    def _steps(self) -> np.ndarray:
        return np.full(len(self.numbers), 1e-3)


class _EchoPoint(NamedTuple):
    vector: np.ndarray
    error: float
    residual: np.ndarray


class DrivePart(FixedPart):
    """A drive. Its numbers are a `ChainFit`'s of a drive, and then the log of a gain."""

    IS_LINEAR: ClassVar = False

    @property
    def drive(self) -> Drive:
        return chain_fit.drive_of(self.numbers[:-1])

    @property
    def gain(self) -> float:
        return float(np.exp(self.numbers[-1]))

    def play(self, x: np.ndarray) -> np.ndarray:
        return np.float32(self.gain) * self.drive.play(x)

    def parameter(self) -> Parameter:
        own = chain_fit.drive_parameter(self.numbers[:-1])
        low, high, stiffness = np.r_[own.low, -10], np.r_[own.high, 10], np.r_[own.stiffness, 0]
        return Parameter(self.numbers, low, high, stiffness=stiffness)

    def pulled_back(self, change: np.ndarray, x: np.ndarray) -> np.ndarray:
        step = 0.01 * x.std() + np.float32(1e-30)
        slope = (self.play(x + step) - self.play(x - step)) / (2 * step)
        return change * slope / (slope**2 + _FAINT_GAIN * np.mean(slope**2) + np.float32(1e-30))


class EchoPart(FixedPart):
    """An echo. Its numbers are the time in samples, the feedback, the level, the tone filter's log
    frequency and log damping and its three gains, the share of it in the first repeat, and a
    gain."""

    @classmethod
    def at(cls, samples: float, level: float, sample_rate: int) -> Self:
        tone = [np.log(min(3_000, sample_rate / 4)), 0, 1, 1, 1, 0.5]
        return cls("echo", np.array([samples, 0, level, *tone, 1]), sample_rate)

    @property
    def echo(self) -> Echo:
        """The echo as a block, with a tone filter whose peak is 1."""
        samples, feedback, level, log_hz, log_damping, *gains, first, _ = self.numbers.tolist()
        tone = Filter(float(np.exp(log_hz)), float(np.exp(log_damping)), *gains)
        tone = tone.scaled(1 / float(filters.peak_gain(tone)))
        return Echo(1_000 * samples / self.sample_rate, feedback, level, *tone, first)

    @property
    def gain(self) -> float:
        return float(self.numbers[-1])

    def with_flat_tone(self) -> Self:
        flat = self.at(0, 0, self.sample_rate).numbers
        return self.with_numbers(np.r_[self.numbers[:3], flat[3:-2], 1, self.gain])

    def play(self, x: np.ndarray) -> np.ndarray:
        return np.float32(self.gain) * playing.play(self.echo, x, self.sample_rate)

    def parameter(self) -> Parameter:
        per_ms, scale = self.sample_rate / 1_000, Echo().scale
        ends: list[Any] = [per_ms * np.array(scale("time_ms")[:2])]
        ends += [scale("feedback")[:2], scale("level")[:2]]
        highest_hz = min(scale("tone_hz").high, limits.BREAK_FRACTION * self.sample_rate)
        ends += [np.log([scale("tone_hz").low, highest_hz]), np.log(scale("damping")[:2])]
        ends += [(-4, 4)] * 3 + [(0, 1), (-np.inf, np.inf)]
        low, high = np.array(ends).T + 1e-6 * np.array([[1], [-1]])
        usual = self.at(0, 0, self.sample_rate).numbers
        stiffness = np.r_[0, 0, 0, 0.1, 0.3, 1, 1, 1, 0.1, 0]
        is_free = np.arange(len(usual)) < 3 if self.kind == "plain echo" else np.ones(10, bool)
        is_free[-1] = True
        return Parameter(self.numbers, low, high, is_free, usual, stiffness)

    def _steps(self) -> np.ndarray:
        return np.r_[_TIME_STEP_SAMPLES, super()._steps()[1:]]


class ResponsePart(FixedPart):
    """A cabinet or a room, whose numbers are its taps."""

    def play(self, x: np.ndarray) -> np.ndarray:
        return long_response.convolve(x, self.numbers)

    def refitted(self, task: Task) -> tuple[Self, int]:
        """All that follows it is linear and fixed, and so may as well come first."""
        x, taps = task.later(task.x), self.numbers
        taps = long_response.improve(x, task.target, task.mask, taps, _RESPONSE_STEPS)
        return self.with_numbers(taps), _RESPONSE_STEPS
