"""A known model against one take, as least squares in its timing and any of its other numbers.

Every column of the Jacobian is a finite difference of the model's sound, so it needs nothing of the
model but to play it.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax import metrics
from phaserjax.arrays import on_host
from phaserjax.engines.host import playing
from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking.freedoms import Freedoms, is_playable
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.normal_equations import Rows
from phaserjax.fitting.solve.solver import Linearisation
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.machine import resources
from phaserjax.model.parameters import Parameter

_STEP_CYCLES, _STEP_NEPERS = 2e-5, 0.01
# A number's step is scaled to change the sound by this share: linear, and well above the rounding.
_FIRST_STEP, _STEPS, _STEP_SHARE = 1e-3, (1e-6, 0.02), 0.002
_MOST_THREADS = 4
_LEAST_BLOCK, _MOST_BLOCKS = 256, 8_000  # The columns' slow factors are constant over a block.
_WANDER_SMOOTHING = 1e-5  # Of a knot's usual weight, to carry the wander through silence.


class Lock(NamedTuple):
    """A model with the take's rates and phases, and the take with its latency.

    Attributes:
        model: A pedal or a graph.
        wanders: Each LFO's knots and its wander there; empty for steady LFOs.
        input_gain: By which the dry side is scaled on its way in, and the output back.
        channel: The model's that the take is of.
        rates: The range that each LFO's rate must stay in, in Hz; empty for any.
    """

    model: Any
    take: Take
    wanders: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    input_gain: float = 1.0
    channel: int = 0
    rates: tuple[tuple[float, float], ...] = ()

    def wander(self) -> np.ndarray | None:
        n = np.arange(len(self.take.dry))
        return np.array([np.interp(n, *w) for w in self.wanders]) if self.wanders else None

    def play(self, engine: str | None = None, channel: int | None = None) -> np.ndarray:
        channel = self.channel if channel is None else channel
        x, fs = self.take.dry * np.float32(self.input_gain), self.take.sample_rate
        if engine == "samples":
            y = playing.play(self.model, x, fs, self.wander(), channel)
        else:
            y = render(self.model, x, fs, engine=engine).reshape(len(x), -1)[:, channel]
        return y / np.float32(self.input_gain)

    def to_json(self) -> dict[str, Any]:
        """Returns the lock as a checkpoint keeps it."""
        leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(self.model)]
        wanders = [[part.tolist() for part in wander] for wander in self.wanders]
        return {"leaves": leaves, "clock": self.take.clock, "wanders": wanders}

    def from_json(self, kept: dict[str, Any]) -> "Lock":
        """Another lock of a model of this structure, on the same take."""
        model = jax.tree.unflatten(jax.tree.structure(self.model), map(np.array, kept["leaves"]))
        wanders = tuple((np.array(knots), np.array(wander)) for knots, wander in kept["wanders"])
        return Lock(on_host(model), self.take._replace(clock=Clock(*kept["clock"])), wanders)

    def esr(self) -> float:
        """Returns the ESR at the model's own gain."""
        valid = self.take.valid()
        return metrics.esr(self.take.aligned() * valid, self.play("samples") * valid)

    def with_model(self, model: Any) -> "Lock":
        """Returns the lock with another model that has as many LFOs, at this one's rates and
        phases."""
        for number, timing in enumerate(self.model.lfos()):
            model = model.with_lfo(number, *timing)
        return self._replace(model=model)


class Score(NamedTuple):
    """How well a lock fits, at a gain. `vector` is how far it has been moved: see `LockProblem`."""

    vector: np.ndarray
    error: float
    lock: Lock
    gain: float
    estimate: np.ndarray
    residual: np.ndarray


class Jacobian(NamedTuple):
    """
    Attributes:
        ridge: What is added to the diagonal, to carry the wander through silence.
        energy: The wet side's, by which the error is divided.
    """

    rows: Rows
    ridge: np.ndarray
    energy: float

    def linearise(self, score: Score) -> Linearisation:
        def residual_of(other: Score) -> np.ndarray:
            return _by_block([other.residual / -other.gain], self.rows.signals.shape[2])[:, 0]

        size = len(self.ridge)
        own = normal_equations.build(
            [self.rows], size, residual_of(score), self.energy, residual_of
        )
        return own._replace(hessian=own.hessian + np.diag(self.ridge / self.energy))


def _by_block(rows: list[np.ndarray], size: int) -> np.ndarray:
    padded = np.zeros((len(rows), -(-len(rows[0]) // size) * size), np.float32)
    padded[:, : len(rows[0])] = rows
    return padded.reshape(len(rows), -1, size).swapaxes(0, 1)


class LockProblem:
    """The vector is the gain, the log input gain, the latency and slip; for each LFO its phase, its
    cycles and its wander; and then the `freedoms`. Slip and cycles are from the middle to the end.

    Attributes:
        timing: How many numbers come before the `freedoms`.
    """

    FIRST_CYCLES = 5  # Where the first LFO's cycles are in the vector.

    def __init__(
        self, start: Lock, engine: str, freedoms: Freedoms | None = None, has_free_gain: bool = True
    ) -> None:
        self._start, self._engine, self._freedoms = start, engine, freedoms
        self._has_free_gain = has_free_gain
        self.timing = 4 + 2 * len(start.model.lfos()) + sum(len(k) for k, _ in start.wanders)
        own = {"timing": self.timing_parameter()}
        self.layout = Layout({"lock": own | ({"model": freedoms.parameter()} if freedoms else {})})
        self._steps = np.full(freedoms.size if freedoms else 0, _FIRST_STEP)

    def timing_parameter(self) -> Parameter:
        """Returns the timing as the solver moves it, with the bounds that the lock's `rates`
        set."""
        (low, high), start = np.full((2, self.timing), [[-np.inf], [np.inf]]), self._start
        place = self.FIRST_CYCLES
        for i, (span, (rate_hz, _)) in enumerate(zip(start.rates, start.model.lfos())):
            room = np.subtract(span, rate_hz) * start.take.seconds / 2
            low[place], high[place] = min(room[0], 0), max(room[1], 0)
            place += 2 + (len(start.wanders[i][0]) if i < len(start.wanders) else 0)
        return Parameter(np.zeros(self.timing), low, high, free=low < high)

    def evaluate(self, vector: np.ndarray) -> Score:
        now = self.moved(vector)
        if not self._freedoms or is_playable(now.model, now.take.sample_rate):
            try:
                return self.score(now)._replace(vector=vector)
            except PhaserError:  # It overflowed, which a step may make it do.
                if not vector.any():
                    raise
        return Score(vector, np.inf, now, 1.0, np.zeros(0), np.zeros(0))

    def score(self, now: Lock) -> Score:
        valid = self._valid(now.take)
        wet, estimate = (now.take.aligned() * valid).astype(float), now.play(self._engine) * valid
        gain = 1.0
        if self._has_free_gain:
            gain = wet @ estimate / (np.sum(estimate**2, dtype=float) + 1e-300) or 1.0
        residual = wet - gain * estimate
        error = residual @ residual / (wet @ wet + 1e-300)
        return Score(np.zeros(0), error, now, gain, estimate, residual)

    def jacobian(self, score: Score) -> Jacobian:
        now, length = score.lock, len(score.estimate)
        valid, size = self._valid(now.take), max(_LEAST_BLOCK, length // _MOST_BLOCKS)
        centres = np.arange(0, length, size) + size / 2
        line = np.array([np.ones(len(centres)), 2 * centres / length - 1])

        def slope(other: Lock, step: float) -> np.ndarray:
            return (other.play(self._engine) * valid - score.estimate) / np.float32(step)

        by_input = np.zeros(length, np.float32)
        if now.model.responds_to_level and not self._freedoms:
            louder = now._replace(input_gain=now.input_gain * np.exp(_STEP_NEPERS))
            by_input = slope(louder, _STEP_NEPERS)
        by_gain = score.estimate * self._has_free_gain
        signals = [by_gain, by_input, -clock.derivative(score.estimate) * valid]
        factors = [line[:1], line[:1], line if now.take.clock.drift else line * [[1], [0]]]
        for i, (rate_hz, phase) in enumerate(now.model.lfos()):
            ahead = now._replace(model=now.model.with_lfo(i, rate_hz, phase + _STEP_CYCLES))
            signals.append(slope(ahead, _STEP_CYCLES))
            knots = now.wanders[i][0] if i < len(now.wanders) else np.zeros(0)
            hats = (np.interp(centres, knots, k) for k in np.eye(len(knots)))
            factors.append(np.array([*line, *hats]))
        smoothed = len(signals)
        signals += self._by_freedoms(score, slope)
        factors += [line[:1]] * len(self._steps)

        counts = [len(own) for own in factors]
        owners = np.repeat(np.arange(len(factors)), counts)
        powers = np.array([np.sum(own**2, dtype=float) for own in signals]) / counts
        ridge = _WANDER_SMOOTHING * powers[owners] * (owners < smoothed)
        energy = float(np.sum((score.estimate + score.residual / score.gain) ** 2)) + 1e-300
        places, slow = np.arange(len(owners)), np.concatenate(factors)
        return Jacobian(Rows.of(0, places, _by_block(signals, size), slow, owners), ridge, energy)

    def _by_freedoms(self, score: Score, slope: Callable) -> list[np.ndarray]:
        """Each one's signal. Its step is then made to suit how much it moved the sound."""
        if not (freedoms := self._freedoms):
            return []
        numbers, highest = score.vector[self.timing :], self.layout.high[self.timing :]
        steps = np.where(numbers + self._steps > highest, -self._steps, self._steps)

        def by_one(change: np.ndarray) -> np.ndarray:
            model = freedoms.moved(score.lock.model, numbers + change)
            return slope(score.lock._replace(model=model), change.sum())

        threads = min(resources.core_count(), _MOST_THREADS)
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            signals = list(pool.map(by_one, np.diag(steps)))
        shares = np.array(list(map(np.linalg.norm, signals))) / (
            np.linalg.norm(score.estimate) + 1e-30
        )
        self._steps = np.clip(_STEP_SHARE / (shares + 1e-30), *_STEPS)
        return signals

    def _valid(self, take: Take) -> np.ndarray:
        """The pedal was not at rest when the take began, which must not bend the model."""
        valid = take.valid()
        valid[: settling_samples(len(valid), take.sample_rate) if self._freedoms else 0] = False
        return valid

    def moved(self, vector: np.ndarray) -> Lock:
        model, take, knotted, input_gain, channel, rates = self._start
        (_, louder, lag, slip), rest, wanders = vector[:4], vector[4:], []
        half = len(take.dry) / 2
        for i, (rate_hz, first_phase) in enumerate(model.lfos()):
            (phase, cycles), rest = rest[:2], rest[2:]
            if i < len(knotted):
                knots, wander = knotted[i]
                wander, rest = wander + rest[: len(knots)], rest[len(knots) :]
                slope, offset = np.polyfit(knots / half - 1, wander, 1)  # That part is steady.
                phase, cycles = phase + offset, cycles + slope
                wanders.append((knots, wander - offset - slope * (knots / half - 1)))
            new_hz = rate_hz + cycles * take.sample_rate / half
            if rates:
                new_hz = float(np.clip(new_hz, *rates[i]))
                cycles = (new_hz - rate_hz) * half / take.sample_rate
            model = model.with_lfo(i, new_hz, first_phase + phase - cycles)
        model = self._freedoms.moved(model, rest) if self._freedoms else model
        moved = Clock(float(take.clock.latency + lag - slip), float(take.clock.drift + slip / half))
        input_gain = float(input_gain * np.exp(np.clip(louder, -1, 1)))
        return Lock(model, take._replace(clock=moved), tuple(wanders), input_gain, channel, rates)
