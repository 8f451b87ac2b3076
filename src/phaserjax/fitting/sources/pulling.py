"""Fits two steady LFOs, one of which may pull the other, to sweeps that were followed freely."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.model import modulation
from phaserjax.model.modulation import Oscillator, Pull

_PULL_HARMONICS = (2, 2, 2)
_FAST_HARMONICS, _SLOW_HARMONICS, _POINTS = 4, 5, 256
_STIFFNESS = 0.03  # Against a pull, as a share of the sweep's own effect on the misfit.
_MOST_EVALUATIONS = 15
_SLOW_FACTORS = (1.0, 0.87, 1.15)  # A cycle or two tell a slow rate only roughly.


class Sweep(NamedTuple):
    """A take's position at some moments, each one's weight, and its two LFOs' rates and phases."""

    seconds: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    timing: np.ndarray


def nearest(
    model: Any, sweeps: Sequence[Sweep], *, has_pull: bool, keeps_timing: bool = False
) -> list[Any]:
    """The pedal for each sweep, with one pair of waves and one pull. The slow wave is made anew,
    and is smooth. Given the timing and the pull the waves are linear, and are solved for."""
    from scipy import optimize  # Slow to import, and few fits need it.

    moving = model.modulation()
    fast = int(np.argmax(moving.rates_hz))
    edges, table = np.cumsum([2 * n for n in _PULL_HARMONICS]), moving.tables[fast]
    weight, position = (np.concatenate([own[i] for own in sweeps]) for i in (2, 1))
    stiffness = _STIFFNESS * 2 * np.pi * np.std(table) * np.linalg.norm(weight)

    given = np.array([own.timing for own in sweeps])

    def parts(numbers: np.ndarray) -> tuple[Pull, np.ndarray]:
        pull = Pull(*np.split(has_pull * numbers[: edges[-1]], edges[:-1]))
        return pull, given if keeps_timing else numbers[edges[-1] :].reshape(-1, 2, 2)

    def solved(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (pull, timings), phases = parts(numbers), []
        for own, timing in zip(sweeps, timings):
            cycles = timing[:, 1:] + timing[:, :1] * own.seconds
            phases.append([pull.moved(cycles[fast], cycles[1 - fast]), cycles[1 - fast]])
        quick, slow = np.concatenate(phases, 1)
        basis = (
            weight[:, None]
            * np.c_[_terms(quick, _FAST_HARMONICS), _terms(slow, _SLOW_HARMONICS)[:, 1:]]
        )
        left = weight * (position - modulation.read_cycle(table, quick))
        weights = np.linalg.lstsq(basis, left, rcond=1e-3)[0]
        return weights, np.r_[basis @ weights - left, stiffness * numbers[: edges[-1]]]

    def descended(timing: np.ndarray) -> Any:
        start = np.r_[np.zeros(edges[-1]), timing.ravel()]
        options = {"x_scale": "jac", "max_nfev": _MOST_EVALUATIONS}
        return optimize.least_squares(lambda own: solved(own)[1], start, **options)

    slow_hz = np.median(given[:, 1 - fast, 0]) * np.array(_SLOW_FACTORS)
    starts = [given] if keeps_timing else [_at_rate(sweeps, 1 - fast, hz) for hz in slow_hz]
    numbers = min(map(descended, starts), key=lambda own: own.cost).x
    weights, (pull, timings) = (
        np.split(solved(numbers)[0], [1 + 2 * _FAST_HARMONICS]),
        parts(numbers),
    )
    tables = [
        table + _terms(np.arange(len(table)) / len(table), _FAST_HARMONICS) @ weights[0],
        _terms(np.arange(_POINTS) / _POINTS, _SLOW_HARMONICS)[:, 1:] @ weights[1],
    ]
    first, second = tables[:: -1 if fast else 1]
    middle = np.median(second)  # The first LFO's table takes all that is constant.
    sweep = np.clip(model.control_at(first + middle), *model.sweep_range)
    pulls = {"pull": None, "second_pull": None} | (
        {"second_pull" if fast else "pull": pull} if has_pull else {}
    )
    model = dataclasses.replace(
        model.with_sweep(sweep), second_lfo=Oscillator(1.0, 0.0, second - middle), **pulls
    )
    return [model.with_lfo(0, *own[0]).with_lfo(1, *own[1]) for own in timings]


def _at_rate(sweeps: Sequence[Sweep], number: int, rate_hz: float) -> np.ndarray:
    """Their timings with one LFO at another rate, and at the same phase in each one's middle."""
    timings = np.array([own.timing for own in sweeps])
    middles = np.array([np.average(own.seconds, weights=own.weight) for own in sweeps])
    timings[:, number, 1] += (timings[:, number, 0] - rate_hz) * middles
    timings[:, number, 0] = rate_hz
    return timings


def _terms(cycles: np.ndarray, count: int) -> np.ndarray:
    return np.c_[np.ones(len(cycles)), modulation.harmonics(cycles, count)]
