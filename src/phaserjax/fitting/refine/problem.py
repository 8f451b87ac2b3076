"""Refinement as least squares: an `Estimate` as a vector, its error, and its normal equations."""

import concurrent.futures
import os
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.engines import samples
from phaserjax.fitting.refine import segments
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.segments import BATCH, LENGTH
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import parameters

_SETTLING_SECONDS = 0.1  # Left unscored, for the pedal was not at rest when the part began.
_THREADS = min(os.cpu_count() or 1, 4)  # One call of the recursion keeps one core busy.
_MOST_KNOTS = 600
_TAYLOR_SAMPLES = 0.1  # How far the lag may move before the wet side is read anew.
_RAMP = np.arange(LENGTH, dtype=np.float32) / LENGTH


class Unknowns(NamedTuple):
    """The parts of the vector. `phase` and `latency` are at the middle of the part, where they are
    least coupled with `cycles` and `slip`: how far each moves from there to the end."""

    params: parameters.Params
    phase: np.ndarray
    cycles: np.ndarray
    latency: np.ndarray
    slip: np.ndarray
    wander: np.ndarray


class Outcome(NamedTuple):
    """A vector's ESR, its output by segment, and each segment's first state."""

    vector: np.ndarray
    esr: float
    output: np.ndarray
    states: np.ndarray


class Problem:
    """The samples of a take from `start` to `stop`, for one stage count and about one rate."""

    def __init__(self, take: Take, start: int, stop: int, like: Estimate) -> None:
        self._like, self._fs = like, take.sample_rate
        self._middle, self._half = (start + stop) / 2, (stop - start) / 2
        self._part = take._replace(clock=like.clock).part(start, stop)
        self._start, self.count = start, -(-(stop - start) // (BATCH * LENGTH)) * BATCH
        valid = self._part.valid()
        valid[: min(round(_SETTLING_SECONDS * self._fs), len(valid) // 10)] = False
        self._mask = self._cut(valid)
        self._scale = 1 / (
            np.linalg.norm(self._part.dry * valid) * np.sqrt(1 / max(valid.sum(), 1)) + 1e-30
        )
        self._dry = self._cut(self._part.dry * np.float32(self._scale))
        power = np.mean((self._dry * self._mask) ** 2, axis=1)
        self._worth = power / (power + 0.3) + 1e-12

        # Closer knots could pass a wrong sweep shape off as wander.
        spacing = self._fs * max(1.0, 0.5 / like.rate_hz)
        self.knots = np.linspace(
            start, stop, int(np.clip((stop - start) // spacing, 1, _MOST_KNOTS)) + 1
        )
        self._edges = start + LENGTH * np.arange(self.count + 1)
        self._line = np.stack(
            [np.ones(self.count + 1), (self._edges - self._middle) / self._half], 1
        )
        size = len(segments.flatten(like.params, like.stages))
        timing, wander = size + np.arange(4), size + 4 + np.arange(len(self.knots))
        self.index = Unknowns._make([segments.unflatten(np.arange(size)), *timing, wander])
        self._read_wet(self.vector(like))

    @property
    def sample_rate(self) -> int:
        return self._fs

    def vector(self, estimate: Estimate) -> np.ndarray:
        per_sample = estimate.rate_hz / self._fs
        lfo = estimate.phase + per_sample * self._middle, per_sample * self._half
        lag = estimate.clock.lag(self._middle), estimate.clock.drift * self._half
        return np.r_[
            segments.flatten(estimate.params, estimate.stages), lfo, lag, estimate.lead(self.knots)
        ]

    def estimate(self, outcome: Outcome) -> Estimate:
        """Any trend in the wander goes into the steady rate."""
        vector, at = outcome.vector, self.index
        position = (self.knots - self._middle) / self._half
        weight = np.sqrt(np.r_[0.5, np.ones(len(position) - 2), 0.5])
        slope, offset = np.polyfit(position, vector[at.wander], 1, w=weight)
        per_sample = (vector[at.cycles] + slope) / self._half
        params = segments.unflatten(vector[: at.phase])
        idle = limits.STAGES[1] - len(params.log_ratios)
        return self._like._replace(
            params=params._replace(log_ratios=np.pad(params.log_ratios, (0, idle))),
            rate_hz=float(per_sample * self._fs),
            phase=float(vector[at.phase] + offset - per_sample * self._middle),
            clock=self._clock(vector),
            knots=self.knots,
            wander=vector[at.wander] - offset - slope * position,
            esr=outcome.esr,
        )

    def evaluate(self, vector: np.ndarray) -> Outcome:
        output = np.empty_like(self._dry)
        states = np.tile(samples.at_rest(segments.slots(self._like.stages)), (self.count + 1, 1))
        cycles, player = self._cycles(vector), self._player(vector)
        for first in range(0, self.count, BATCH):
            chosen = first + np.arange(BATCH)
            batch = self._batch(cycles, chosen, states)
            output[chosen], states[chosen + 1] = player.play(batch)
        error = (output - self._target(vector, slice(None))) * self._mask
        esr = float(
            np.einsum("sn,sn->s", error, error).sum(dtype=float) / (self._energies.sum() + 1e-30)
        )
        return Outcome(vector, esr if np.isfinite(esr) else np.inf, output, states)

    def normal_equations(
        self, outcome: Outcome, count: int, turn: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr in units of ESR, from `count` segments that differ with `turn`."""
        vector, at = outcome.vector, self.index
        moved = self._line[[0, -1]] @ (vector[[at.latency, at.slip]] - self._read_at)
        if np.abs(moved).max() > _TAYLOR_SAMPLES:
            self._read_wet(vector)
        chosen, cycles, player = (
            self._choose(count, turn),
            self._cycles(vector),
            self._player(vector),
        )

        def products(group: np.ndarray) -> np.ndarray:
            slope, residual = (
                self._wet[1][group],
                outcome.output[group] - self._target(vector, group),
            )
            extra = np.stack([-slope, -slope * _RAMP, residual], -1)
            return player.products(
                self._batch(cycles, group, outcome.states), self._mask[group], extra
            )

        with concurrent.futures.ThreadPoolExecutor(_THREADS) as pool:
            gram = np.concatenate(list(pool.map(products, chosen.reshape(-1, BATCH))), dtype=float)
        gram /= self._energies[chosen].sum() + 1e-30

        # The chain rule, from each segment's four timing columns to the take's timing unknowns.
        size = int(at.phase)
        chain = np.zeros((len(chosen), 4, len(vector) - size))
        for row in (0, 1):
            hats = np.interp(self._edges[chosen + row], self.knots, np.arange(len(self.knots)))
            chain[:, row, :2] = chain[:, row + 2, 2:4] = self._line[chosen + row]
            chain[:, row, 4:] = np.maximum(
                1 - np.abs(hats[:, None] - np.arange(len(self.knots))), 0
            )
        chain[:, 1::2] -= chain[:, 0::2]
        stacked = chain.reshape(4 * len(chosen), -1).T
        cross = stacked @ gram[:, size:-1].reshape(4 * len(chosen), -1)
        timing = stacked @ (gram[:, size:-1, size:-1] @ chain).reshape(4 * len(chosen), -1)
        total = gram[:, :size].sum(0)
        hessian = np.block([[total[:, :size], cross[:, :size].T], [cross[:, :size], timing]])
        return hessian, np.r_[total[:, -1], cross[:, -1]]

    def _choose(self, count: int, turn: int) -> np.ndarray:
        """Segments spread evenly over the playing, or all if that is nearly as many."""
        count = -(-count // BATCH) * BATCH
        if count > 0.75 * self.count:
            return np.arange(self.count)
        total = np.cumsum(self._worth)
        offsets = (
            0.618 * (turn + np.arange(count) ** 2)
        ) % 1  # Even steps could beat with the LFO.
        return np.searchsorted(total, (np.arange(count) + offsets) / count * total[-1])

    def _player(self, vector: np.ndarray) -> segments.Player:
        return segments.Player(vector[: self.index.phase], self._like.stages, self._fs)

    def _cycles(self, vector: np.ndarray) -> np.ndarray:
        at = self.index
        return self._line @ vector[[at.phase, at.cycles]] + np.interp(
            self._edges, self.knots, vector[at.wander]
        )

    def _batch(self, cycles: np.ndarray, chosen: np.ndarray, states: np.ndarray) -> segments.Batch:
        phase, advance = cycles[chosen] % 1, cycles[chosen + 1] - cycles[chosen]
        joined = np.r_[False, np.diff(chosen) == 1]
        return segments.Batch(
            self._dry[chosen], phase, advance, states[chosen], joined, self._like.stages, self._fs
        )

    def _clock(self, vector: np.ndarray) -> Clock:
        drift = float(vector[self.index.slip] / self._half)
        return Clock(float(vector[self.index.latency] - drift * self._middle), drift)

    def _read_wet(self, vector: np.ndarray) -> None:
        """The wet side at the vector's lag, with two derivatives from which to move it a little."""
        latency, drift = self._clock(vector)
        local = Clock(latency + (1 + drift) * self._start, drift)
        wet = clock.read(self._part.wet, local, len(self._part.dry)) * np.float32(
            self._scale / self._like.gain
        )
        slope = clock.derivative(wet)
        self._wet = [self._cut(x) for x in (wet, slope, clock.derivative(slope) / 2)]
        self._read_at = vector[[self.index.latency, self.index.slip]]
        self._energies = np.sum((self._wet[0] * self._mask) ** 2, axis=1, dtype=float)

    def _target(self, vector: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        lags = (
            self._line @ (vector[[self.index.latency, self.index.slip]] - self._read_at)
        ).astype(np.float32)
        lag = lags[:-1][chosen, None] + (lags[1] - lags[0]) * _RAMP
        wet, slope, curve = (x[chosen] for x in self._wet)
        return wet + lag * (slope + lag * curve)

    def _cut(self, signal: np.ndarray) -> np.ndarray:
        return clock.excerpt(signal.astype(np.float32), 0, self.count * LENGTH).reshape(-1, LENGTH)
