"""Finds one LFO in fragments of its track, each of which starts at a phase of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.model import modulation, waves
from phaserjax.model.pedal import Pedal

PHASES = np.arange(128) / 128
_POINT_SECONDS = 0.025
_FAINT_POINT = 0.1  # Of the mean power. Louder points all count alike.
_RATES, _FINER_RATES, _ROUNDS = 200, np.exp(np.linspace(-0.06, 0.06, 25)), 8
_ENDS = (0.01, 0.99)  # The quantiles that stand for the sweep's ends.
_WORST_MISS = 0.15  # Of the sweep's width. A point that is farther off counts no more.
_TERMS, _CYCLE = 1 + waves.DEGREE, np.arange(256) / 256


class Fragment(NamedTuple):
    seconds: np.ndarray  # From its own start.
    position: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, free: Pedal, dry: np.ndarray, start_seconds: float, sample_rate: int) -> "Fragment":
        """Cuts a fragment from a model whose one cycle is a free sweep, in which `dry` starts at
        that time."""
        size = round(_POINT_SECONDS * sample_rate)
        power = np.mean(dry[: len(dry) // size * size].reshape(-1, size) ** 2, axis=1, dtype=float)
        seconds = (np.arange(len(power)) + 0.5) * size / sample_rate
        control = free.control(free.phase + free.rate_hz * (start_seconds + seconds))
        weight = power / (power + _FAINT_POINT * power.mean() + 1e-300)
        return cls(seconds, free.position_of(control), weight)

    def misses(self, table: np.ndarray, rate_hz: float) -> np.ndarray:
        """The robust error at each of the `PHASES`."""
        cycles = PHASES[:, None] + rate_hz * self.seconds
        miss = (modulation.read_cycle(table, cycles) - self.position) / (np.ptp(table) + 1e-12)
        return np.minimum(miss**2, _WORST_MISS**2) @ self.weight


def one_lfo(fragments: Sequence[Fragment]) -> tuple[float, list[float], np.ndarray]:
    """Finds one LFO in the fragments. Returns its rate in Hz, each fragment's phase, and one cycle
    of its position. A sine and a triangle are tried at every rate, and the best one's timing and
    shape are then fitted in turn."""
    _, position, weight = map(np.concatenate, zip(*fragments))
    low, high = np.quantile(position, _ENDS, weights=weight, method="inverted_cdf")
    heights = 1 - np.abs(2 * _CYCLE - 1), np.sin(np.pi * _CYCLE) ** 2

    def error(table: np.ndarray, rate_hz: float) -> float:
        return sum(fragment.misses(table, rate_hz).min() for fragment in fragments)

    fastest_hz = min(limits.SEARCH_RATE_HZ[1], 2 / np.mean([own.seconds[-1] for own in fragments]))
    rates_hz = np.geomspace(limits.SEARCH_RATE_HZ[0], fastest_hz, _RATES)
    starts = ((low + (high - low) * height, hz) for height in heights for hz in rates_hz)
    table, rate_hz = min(starts, key=lambda start: error(*start))
    wave = waves.Wave(0.5, None)
    for _ in range(_ROUNDS):
        phases = [PHASES[fragment.misses(table, rate_hz).argmin()] for fragment in fragments]
        cycles = np.concatenate([p + rate_hz * own.seconds for p, own in zip(phases, fragments)])
        miss = (modulation.read_cycle(table, cycles) - position) / (
            _WORST_MISS * (high - low) + 1e-12
        )
        root = np.sqrt(weight / (1 + miss**4))
        shape = np.linalg.lstsq(
            wave.basis(cycles)[:, :_TERMS] * root[:, None], position * root, 1e-4
        )[0]
        table = wave.basis(_CYCLE)[:, :_TERMS] @ shape
        errors = [error(table, hz) for hz in rate_hz * _FINER_RATES]
        rate_hz = float(rate_hz * _FINER_RATES[np.argmin(errors)])
    return rate_hz, [float(PHASES[own.misses(table, rate_hz).argmin()]) for own in fragments], table
