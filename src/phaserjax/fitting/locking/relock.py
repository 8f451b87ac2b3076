"""Locks a known model on to a take exactly, and refines any of its other numbers along with that.

It is one least-squares problem for a pedal or a graph. Every column of its Jacobian is a finite
difference of the model's sound, so it needs nothing of the model but to play it.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.engines import stream
from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import lock
from phaserjax.fitting.locking.freedoms import Freedoms, is_playable
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.select.penalties import ERROR_FLOOR, PENALTIES
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.fitting.sources import lfo
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.machine import resources
from phaserjax.model import pedal
from phaserjax.model.graph.block import Block
from phaserjax.model.parameters import Parameter

_STEP_CYCLES, _STEP_NEPERS = 2e-5, 0.01
_MOST_STEPS, _LEAST_GAIN = 20, 0.001
# With a model's numbers free, a step is dear. So it stops sooner, but may start far off.
_MOST_FREE_STEPS, _LEAST_FREE_GAIN, _LEAST_ESR = 40, 0.01, 1e-9
# A number's step is scaled to change the sound by this share: linear, and well above the rounding.
_FIRST_STEP, _STEPS, _STEP_SHARE = 1e-3, (1e-6, 0.02), 0.002
_MOST_THREADS = 4
_LEAST_BLOCK, _MOST_BLOCKS = 256, 8_000  # The columns' slow factors are constant over a block.
_WANDER_SMOOTHING = 1e-5  # Of a knot's usual weight, to carry the wander through silence.
_GRAPH_KNOTS = 3  # As many as a delay line needs, which a graph may have.
_ROUNDING_FACTOR, _ROUNDING_ESR = 1.03, 1e-7  # What a latency of whole samples may add.


class Lock(NamedTuple):
    """A model with the take's rates and phases, and the take with its latency.

    Attributes:
        model: A pedal or a graph.
        wanders: Each LFO's knots and its wander there; empty for steady LFOs. A chain's has none.
        input_gain: By which the dry side is scaled on its way in, and the output back.
    """

    model: Any
    take: Take
    wanders: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    input_gain: float = 1.0

    def wander(self) -> np.ndarray | None:
        n = np.arange(len(self.take.dry))
        return np.array([np.interp(n, *w) for w in self.wanders]) if self.wanders else None

    def play(self, engine: str | None = None, channel: int = 0) -> np.ndarray:
        x, fs = self.take.dry * np.float32(self.input_gain), self.take.sample_rate
        if engine == "samples":
            y = stream.play(self.model, x, fs, self.wander(), channel)
        else:
            y = render(self.model, x, fs, engine=engine).reshape(len(x), -1)[:, channel]
        return y / np.float32(self.input_gain)

    def with_knots(self) -> "Lock":
        """Ready to follow wander, from a rough look at it if the take is long."""
        model, fs, span = self.model, self.take.sample_rate, (0, len(self.take.dry))
        if isinstance(model, Block):
            knots = [lfo.lay_knots(rate_hz, span, fs, _GRAPH_KNOTS) for rate_hz, _ in model.lfos()]
            return self._replace(wanders=tuple((k, np.zeros(len(k))) for k in knots))
        if model.board:
            knots = [
                lfo.lay_knots(rate_hz, span, fs, registry.fitter_class(part.CORE).WANDER_KNOTS)
                for part in model.parts().values()
                for rate_hz, _ in part.lfos()[: pedal.swept_lfos(part)]
            ]
            return self._replace(wanders=tuple((k, np.zeros(len(k))) for k in knots))
        if not model.has_lfo:
            return self
        density = registry.fitter_class(model.CORE).WANDER_KNOTS
        knots = [lfo.lay_knots(hz, span, fs, density) for hz in model.modulation().rates_hz]
        still = self._replace(wanders=tuple((k, np.zeros(len(k))) for k in knots))
        rough = lock.follow(model, self.take)
        moved = self._replace(wanders=tuple((k, np.interp(k, *w)) for k, w in zip(knots, rough)))
        return min(still, moved, key=lambda start: error_of(start, "samples"))


class _Score(NamedTuple):
    """Of a lock, at a gain. `vector` is how far it has been moved: see `_Problem`."""

    vector: np.ndarray
    error: float
    lock: Lock
    gain: float
    estimate: np.ndarray
    residual: np.ndarray


def refine(
    start: Lock,
    engine: str,
    freedoms: Freedoms | None = None,
    goes_on: Callable[[float], bool] = lambda _: True,
    *,
    has_free_gain: bool = True,
) -> Lock:
    """Moves each LFO's phase, rate and any wander; and the latency, and any drift.

    Args:
        freedoms: The model's other numbers that move. With none, the input gain of a model that
            responds to its level does.
        goes_on: Is told the ESR before each step and at the end, and says whether to go on.
        has_free_gain: Whether the output is scored at its best gain and polarity, or as it is.
    """
    problem = _Problem(start, engine, freedoms, has_free_gain)
    solver = Solver(problem.layout, problem.evaluate, PRIOR)
    most_steps, least_gain = _MOST_FREE_STEPS, _LEAST_FREE_GAIN
    if not freedoms:
        most_steps, least_gain = _MOST_STEPS, _LEAST_GAIN
        solver.embolden()
    slow_steps = 0
    while goes_on(before := solver.point.error) and most_steps and before > _LEAST_ESR:
        if slow_steps > bool(freedoms):
            break
        solver.step(problem.linearise(solver.point))
        is_slow, most_steps = solver.point.error >= (1 - least_gain) * before, most_steps - 1
        slow_steps = slow_steps + 1 if is_slow else 0
    now = solver.point.lock
    if not now.take.clock.drift:
        whole = Clock(float(round(now.take.clock.latency)))
        rounded = now._replace(take=now.take._replace(clock=whole))
        if problem.score(rounded).error < _ROUNDING_FACTOR * solver.point.error + _ROUNDING_ESR:
            return rounded
    return now


def if_it_wanders(steady: Lock, finish: Callable[[Lock], Lock] | None = None) -> Lock:
    """With the LFOs' wander followed, if that gains what wander costs in any other fit. Only then
    is it given to `finish`."""
    if not steady.model.lfos() or (error := error_of(steady, "samples")) < ERROR_FLOOR:
        return steady
    followed = refine(steady.with_knots(), "samples")._replace(input_gain=1.0)
    if PENALTIES["close wander"] * error_of(followed, "samples") >= error:
        return steady
    return (finish(followed) if finish else followed)._replace(input_gain=1.0)


def error_of(now: Lock, engine: str) -> float:
    """Its ESR at the best gain."""
    return _Problem(now, engine).score(now).error


def best_gain(now: Lock, engine: str) -> float:
    return _Problem(now, engine).score(now).gain


def started_at(model: Any, seconds: float) -> Any:
    """The model whose first sample is the given one's at that time."""
    for number, (rate_hz, phase) in enumerate(model.lfos()):
        model = model.with_lfo(number, rate_hz, phase + rate_hz * seconds)
    return model


class _Problem:
    """The vector is the gain, the log input gain, the latency and slip; for each LFO its phase, its
    cycles and its wander; and then the `freedoms`. Slip and cycles are from the middle to the end.
    """

    def __init__(
        self, start: Lock, engine: str, freedoms: Freedoms | None = None, has_free_gain: bool = True
    ) -> None:
        self._start, self._engine, self._freedoms = start, engine, freedoms
        self._has_free_gain = has_free_gain
        self._timing = 4 + 2 * len(start.model.lfos()) + sum(len(k) for k, _ in start.wanders)
        own = {"timing": Parameter(np.zeros(self._timing))}
        self.layout = Layout({"lock": own | ({"model": freedoms.parameter()} if freedoms else {})})
        self._steps = np.full(freedoms.size if freedoms else 0, _FIRST_STEP)

    def evaluate(self, vector: np.ndarray) -> _Score:
        now = self._moved(vector)
        if not self._freedoms or is_playable(now.model, now.take.sample_rate):
            try:
                return self.score(now)._replace(vector=vector)
            except PhaserError:  # It overflowed, which a step may make it do.
                if not vector.any():
                    raise
        return _Score(vector, np.inf, now, 1.0, np.zeros(0), np.zeros(0))

    def score(self, now: Lock) -> _Score:
        valid = self._valid(now.take)
        wet, estimate = (now.take.aligned() * valid).astype(float), now.play(self._engine) * valid
        gain = 1.0
        if self._has_free_gain:
            gain = wet @ estimate / (np.sum(estimate**2, dtype=float) + 1e-300) or 1.0
        residual = wet - gain * estimate
        error = residual @ residual / (wet @ wet + 1e-300)
        return _Score(np.zeros(0), error, now, gain, estimate, residual)

    def linearise(self, score: _Score) -> Linearisation:
        """Each column is one of a few signals times a slow function of time. So the products are
        taken block by block, and memory does not grow with the number of knots."""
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

        def by_block(rows: list[np.ndarray]) -> np.ndarray:
            padded = np.zeros((len(rows), len(centres) * size), np.float32)
            padded[:, :length] = rows
            return padded.reshape(len(rows), -1, size).swapaxes(0, 1)

        blocks, slow = by_block(signals), np.concatenate(factors)
        grams = (blocks @ blocks.swapaxes(1, 2)).astype(float)
        owners = np.repeat(np.arange(len(factors)), [len(own) for own in factors])
        hessian = np.concatenate(
            [own @ (grams[:, i, owners] * slow.T) for i, own in enumerate(factors)]
        )
        sums = np.einsum("bii->i", grams) / [len(own) for own in factors]
        ridge = _WANDER_SMOOTHING * sums[owners] * (owners < smoothed)
        energy = float(np.sum((score.estimate + score.residual / score.gain) ** 2)) + 1e-300

        def gradient_at(other: _Score) -> np.ndarray:
            products = blocks @ by_block([other.residual / other.gain]).swapaxes(1, 2)
            return -np.sum(slow * products[:, owners, 0].T, axis=1) / energy

        hessian = (hessian + np.diag(ridge)) / energy
        return Linearisation(hessian, gradient_at(score), gradient_at if self._freedoms else None)

    def _by_freedoms(self, score: _Score, slope: Callable) -> list[np.ndarray]:
        """Each one's signal. Its step is then made to suit how much it moved the sound."""
        if not (freedoms := self._freedoms):
            return []
        numbers, highest = score.vector[self._timing :], self.layout.high[self._timing :]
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

    def _moved(self, vector: np.ndarray) -> Lock:
        model, take, knotted, input_gain = self._start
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
            faster_hz = cycles * take.sample_rate / half
            model = model.with_lfo(i, rate_hz + faster_hz, first_phase + phase - cycles)
        model = self._freedoms.moved(model, rest) if self._freedoms else model
        moved = Clock(float(take.clock.latency + lag - slip), float(take.clock.drift + slip / half))
        input_gain = float(input_gain * np.exp(np.clip(louder, -1, 1)))
        return Lock(model, take._replace(clock=moved), tuple(wanders), input_gain)
