"""Follows a sweep through the bends of a wet side, and guesses LFOs from that track.

A slow sweep bends each partial so little that a few hundred of them cannot lock it. Here all of
them count. Each block of time has a table of how well its bends match each value of the control
and each slope, and a Viterbi path joins the best.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from phaserjax.fitting.search import tracks
from phaserjax.fitting.seeking import space
from phaserjax.fitting.seeking.free_waves import RoughLfo
from phaserjax.model.graph import node

_TURN, _REVERSAL = 0.015, 0.15  # What a path pays for a step of slope, and for a corner.
_MARGIN = 6  # In steps: how far under the table a sweep may go.
_NEAR, _FAR = np.arange(-4, 5), np.arange(-26, 27, 2)  # By which a sweep's ends are moved.
_RATES, _TOLERANCE_STEPS = 3, 2.0


class Table(NamedTuple):
    """
    Attributes:
        scores: (blocks, slopes, steps). The slopes are in steps a block, from −n to n.
        circuit: The numbers that it is for.
    """

    scores: np.ndarray
    circuit: Any
    block_seconds: float

    def times(self) -> np.ndarray:
        return self.block_seconds * (np.arange(len(self.scores)) + 0.5)

    def along(self, lfo: RoughLfo, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """The mean score of an LFO with each of these pairs of ends."""
        unit, (count, slopes, steps) = node.with_fields(lfo, low=0.0, high=1.0), self.scores.shape
        halves = self.times() + self.block_seconds / 2 * np.array([[-1], [0], [1]])
        before, now, after = unit.at(lfo.phase + lfo.rate_hz * halves)
        widths = (highs - lows)[:, None]
        slope = np.rint(widths * (after - before) + slopes // 2).astype(int).clip(0, slopes - 1)
        step = np.rint(lows[:, None] + widths * now).astype(int).clip(0, steps - 1)
        return self.scores.take((np.arange(count) * slopes + slope) * steps + step).mean(1)


class Guess(NamedTuple):
    """An LFO whose ends are in steps, a table's circuit, and their mean score."""

    score: float
    lfo: RoughLfo
    circuit: Any


class _Track(NamedTuple):
    """A table's best path: its score in all, and its step and score in each block."""

    score: float
    steps: np.ndarray
    scores: np.ndarray
    table: Table


def guesses(tables: Sequence[Table], count: int) -> list[Guess]:
    """Returns guesses from tables of one length of block, the best first. So many of the best
    tracks give LFOs.

    One notch may be followed by the wrong circuit, which then has the right LFO. So the best LFO
    is tried on every table, with any ends.
    """
    found = []
    for track in sorted(map(_best_track, tables), key=lambda own: -own.score)[:count]:
        weight, spacing = track.scores.clip(0) + 1e-9, track.table.block_seconds
        for rate_hz in tracks.strongest_rates(track.steps, weight, spacing, space.RATES_HZ, _RATES):
            found.append(_at_best_ends(track.table, _nearest_lfo(track, weight, rate_hz), _NEAR))
    best = max(found, key=lambda own: own.score).lfo
    found += [_at_best_ends(table, best, _FAR) for table in tables]
    return sorted(found, key=lambda own: -own.score)


def _at_best_ends(table: Table, lfo: RoughLfo, moves: np.ndarray) -> Guess:
    lows, highs = (own.ravel() for own in np.meshgrid(lfo.low + moves, lfo.high + moves))
    is_inside = (np.minimum(lows, highs) >= -_MARGIN) | (lows == lfo.low) & (highs == lfo.high)
    lows, highs = lows[is_inside], highs[is_inside]
    best = (scores := table.along(lfo, lows, highs)).argmax()
    lfo = node.with_fields(lfo, low=float(lows[best]), high=float(highs[best]))
    return Guess(float(scores[best]), lfo, table.circuit)


def _best_track(table: Table) -> _Track:
    """The path whose moves are its own slopes."""
    scores = table.scores
    count, slopes, steps = scores.shape
    moves, rows = np.arange(slopes) - slopes // 2, np.arange(slopes)[:, None]
    half_on, half_back = (
        np.clip(np.arange(steps) - own[:, None], 0, steps - 1)
        for own in (moves // 2, moves - moves // 2)
    )
    turns = _TURN * np.abs(moves - moves[:, None])
    turns = np.minimum(turns, _REVERSAL + turns[::-1])
    totals, ramp = scores.copy(), np.float32(_TURN * rows)
    for block in range(1, count):
        edge = totals[block - 1][rows, half_on]
        edge = np.maximum(edge, edge[::-1] - np.float32(_REVERSAL))
        from_below = np.maximum.accumulate(edge + ramp) - ramp
        from_above = np.maximum.accumulate((edge - ramp)[::-1])[::-1] + ramp
        totals[block] += np.maximum(from_below, from_above)[rows, half_back]
    slope, step = np.unravel_index(totals[-1].argmax(), totals[-1].shape)
    path = [(slope, step)]
    for block in reversed(range(count - 1)):
        before = half_on[:, half_back[slope, step]]
        slope = (totals[block][rows[:, 0], before] - turns[slope]).argmax()
        path.append((slope, step := before[slope]))
    slope_path, step_path = np.array(path[::-1]).T
    along = scores[np.arange(count), slope_path, step_path]
    return _Track(float(totals[-1].max()), step_path * 1.0, along, table)


def _nearest_lfo(track: _Track, weight: np.ndarray, rate_hz: float) -> RoughLfo:
    """The track may be lost for a while, so the loss is robust, and ever more so."""
    steps, times = track.steps, track.table.times()
    trust = np.sqrt(weight / (weight + weight.mean()))

    def lfo_of(numbers: np.ndarray) -> RoughLfo:
        rate_hz, phase, low, high, rounding, bow, rise = numbers.tolist()
        return RoughLfo(rate_hz, low, high, phase=phase, rounding=rounding, bow=bow, rise=rise)

    def misses(numbers: np.ndarray) -> np.ndarray:
        return trust * (lfo_of(numbers).at(numbers[1] + numbers[0] * times) - steps)

    centred = weight * (steps - np.average(steps, weights=weight))
    turn = centred @ np.exp(-2j * np.pi * rate_hz * times)
    ends = np.quantile(steps, [0.05, 0.95], weights=weight, method="inverted_cdf")
    top = 2 * steps.max() + 1
    bounds = np.array([[0, -9, -_MARGIN, -_MARGIN, 0, 0.15, 0.2], [20, 9, top, top, 1, 6, 0.8]])
    numbers = np.r_[rate_hz, np.angle(-turn) / (2 * np.pi), ends, 0.5, 1.0, 0.5]
    for tolerance in np.ptp(ends) / 8 + _TOLERANCE_STEPS, _TOLERANCE_STEPS:
        options = {"loss": "cauchy", "f_scale": tolerance, "max_nfev": 12, "x_scale": "jac"}
        numbers = optimize.least_squares(misses, numbers, bounds=bounds, **options).x
    return lfo_of(numbers)
