"""Locks a known model on to a take exactly. The circuit stays as it is."""

from typing import NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.engines import stream
from phaserjax.engines.render import render
from phaserjax.fitting.locking import lock
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.fitting.sources import lfo
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal

_STEP_CYCLES, _STEP_NEPERS = 2e-5, 0.01
_MOST_STEPS, _LEAST_GAIN = 20, 0.001
_LEAST_BLOCK, _MOST_BLOCKS = 256, 8_000  # The columns' slow factors are constant over a block.
_WANDER_SMOOTHING = 1e-5  # Of a knot's usual weight, to carry the wander through silence.
_ROUNDING_FACTOR, _ROUNDING_ESR = 1.03, 1e-7  # What a latency of whole samples may add.


class Lock(NamedTuple):
    """A model with the take's rates and phases, and the take with its latency.

    Attributes:
        wanders: Each LFO's knots and its wander there; empty for steady LFOs.
        input_gain: By which the dry side is scaled on its way in, and the output back.
    """

    model: Pedal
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
        fs, length = self.take.sample_rate, len(self.take.dry)
        density = registry.fitter_class(self.model.CORE).WANDER_KNOTS
        knots = [
            lfo.lay_knots(rate_hz, (0, length), fs, density)
            for rate_hz in self.model.modulation().rates_hz
        ]
        still = self._replace(wanders=tuple((k, np.zeros(len(k))) for k in knots))
        rough = lock.follow(self.model, self.take)
        moved = self._replace(wanders=tuple((k, np.interp(k, *w)) for k, w in zip(knots, rough)))
        return min(still, moved, key=lambda start: _score(start, "samples").error)


class _Score(NamedTuple):
    """Of a lock, at its best gain. `vector` is how far it has been moved: see `_move`."""

    vector: np.ndarray
    error: float
    lock: Lock
    gain: float
    estimate: np.ndarray
    residual: np.ndarray


def refine(start: Lock, engine: str) -> Lock:
    """Moves each LFO's phase, rate and any wander; the latency, and any drift; and the input gain
    of a model that responds to its level. The output's gain and polarity are free."""
    size = 4 + 2 * _lfo_count(start.model) + sum(len(knots) for knots, _ in start.wanders)
    solver = Solver(
        Layout({"lock": {"moves": Parameter(np.zeros(size))}}),
        lambda vector: _score(_move(start, vector), engine)._replace(vector=vector),
    )
    solver.embolden()
    for _ in range(_MOST_STEPS):
        before = solver.point.error
        solver.step(_linearise(solver.point, engine))
        if solver.point.error >= (1 - _LEAST_GAIN) * before:
            break
    now = solver.point.lock
    if not now.take.clock.drift:
        whole = Clock(float(round(now.take.clock.latency)))
        rounded = now._replace(take=now.take._replace(clock=whole))
        if _score(rounded, engine).error < _ROUNDING_FACTOR * solver.point.error + _ROUNDING_ESR:
            return rounded
    return now


def best_gain(now: Lock, engine: str) -> float:
    return _score(now, engine).gain


def _score(now: Lock, engine: str) -> _Score:
    valid = now.take.valid()
    wet, estimate = (now.take.aligned() * valid).astype(float), now.play(engine) * valid
    gain = wet @ estimate / (np.sum(estimate**2, dtype=float) + 1e-300)
    residual = wet - gain * estimate
    error = residual @ residual / (wet @ wet + 1e-300)
    return _Score(np.zeros(0), error, now, gain, estimate, residual)


def _lfo_count(model: Pedal) -> int:
    return len(model.modulation().rates_hz) if model.has_lfo else 0


def _linearise(score: _Score, engine: str) -> Linearisation:
    """With the parameters in the order that `_move` reads them.

    Each parameter's column is one of a few signals times a slow function of time. So the products
    are taken block by block, and memory does not grow with the number of knots.
    """
    now = score.lock
    model, take, valid = now.model, now.take, now.take.valid()
    size = max(_LEAST_BLOCK, len(valid) // _MOST_BLOCKS)
    centres = np.arange(0, len(valid), size) + size / 2
    line = np.array([np.ones(len(centres)), 2 * centres / len(valid) - 1])

    def slope(other: Lock, step: float) -> np.ndarray:
        return (other.play(engine) * valid - score.estimate) / step

    by_input = np.zeros(len(valid), np.float32)
    if model.responds_to_level:
        louder = now._replace(input_gain=now.input_gain * np.exp(_STEP_NEPERS))
        by_input = slope(louder, _STEP_NEPERS)
    signals = [score.estimate, by_input, -clock.derivative(score.estimate) * valid]
    factors = [line[:1], line[:1], line if take.clock.drift else line * [[1], [0]]]
    for i, (rate_hz, phase) in enumerate(
        zip(model.modulation().rates_hz, model.modulation().phases)
    ):
        if i < _lfo_count(model):
            ahead = now._replace(model=lock.with_lfo(model, i, rate_hz, phase + _STEP_CYCLES))
            signals.append(slope(ahead, _STEP_CYCLES))
            knots = now.wanders[i][0] if now.wanders else np.zeros(0)
            factors.append(
                np.array([*line, *(np.interp(centres, knots, k) for k in np.eye(len(knots)))])
            )

    stacked = np.array([*signals, score.residual / score.gain], np.float32)
    blocks = np.pad(stacked, ((0, 0), (0, -len(valid) % size))).reshape(len(stacked), -1, size)
    grams = (blocks.swapaxes(0, 1) @ blocks.transpose(1, 2, 0)).astype(float)
    hessian = np.block(
        [[a * grams[:, i, j] @ b.T for j, b in enumerate(factors)] for i, a in enumerate(factors)]
    )
    gradient = np.concatenate([a @ grams[:, i, -1] for i, a in enumerate(factors)])
    ridge = [
        np.full(len(a), _WANDER_SMOOTHING * grams[:, i, i].sum() / len(a))
        for i, a in enumerate(factors)
    ]
    energy = grams[:, 0, 0].sum() + grams[:, -1, -1].sum() + 1e-300  # The wet side's, at this gain.
    return Linearisation((hessian + np.diag(np.concatenate(ridge))) / energy, -gradient / energy)


def _move(now: Lock, step: np.ndarray) -> Lock:
    """`step` is the gain, the log input gain, the latency and slip, and for each LFO its phase,
    its cycles and its wander. Slip and cycles are from the take's middle to its end."""
    model, take, half = now.model, now.take, len(now.take.dry) / 2
    (_, louder, lag, slip), rest, wanders = step[:4], step[4:], []
    for i in range(_lfo_count(model)):
        (phase, cycles), rest = rest[:2], rest[2:]
        if now.wanders:
            knots, wander = now.wanders[i]
            wander, rest = wander + rest[: len(knots)], rest[len(knots) :]
            slope, offset = np.polyfit(knots / half - 1, wander, 1)  # That part is steady.
            phase, cycles = phase + offset, cycles + slope
            wanders.append((knots, wander - offset - slope * (knots / half - 1)))
        rate_hz = model.modulation().rates_hz[i] + cycles * take.sample_rate / half
        model = lock.with_lfo(model, i, rate_hz, model.modulation().phases[i] + phase - cycles)
    moved = Clock(float(take.clock.latency + lag - slip), float(take.clock.drift + slip / half))
    input_gain = float(now.input_gain * np.exp(np.clip(louder, -1, 1)))
    return Lock(model, take._replace(clock=moved), tuple(wanders), input_gain)
