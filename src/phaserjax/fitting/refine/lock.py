"""Locks a known model's LFO on to a take: as one steady line, or following its wander."""

from typing import NamedTuple

import numpy as np

from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.take.clock import Take
from phaserjax.model.phaser import Phaser, transfer

_PHASES = 64
_HARMONICS = 12
_POOL_SECONDS = 0.25
_MOST_FRAMES = 2**15


class Line(NamedTuple):
    """A steady LFO, and the mean agreement of the frames with it, up to 1."""

    agreement: float
    rate_hz: float
    phase: float


class Table(NamedTuple):
    """How well each frame agrees with the model at each LFO phase, times the frame's worth."""

    scores: np.ndarray
    seconds: np.ndarray


def tables(model: Phaser, take: Take, lags: tuple[float, ...] = (0.0,)) -> list[Table]:
    """One for each guess at how many samples later than its clock says the wet side is."""
    evidence = spectra.of(take, 0.023 if model.rate_hz < 4 else 0.008, _MOST_FRAMES)
    responses = transfer(model, evidence.hz, np.arange(_PHASES) / _PHASES, take.sample_rate)
    weight = (evidence.weight / evidence.weight.mean())[:, None]
    return [
        Table(weight * evidence.delayed(lag).agreement(responses), evidence.seconds) for lag in lags
    ]


def best_line(table: Table, slowest_hz: float, fastest_hz: float) -> Line:
    """Adds the table up along every line at once, as a Fourier series in phase and time."""
    size, spacing = 16 << len(table.scores).bit_length(), table.seconds[1] - table.seconds[0]
    series = np.fft.rfft(table.scores, axis=1)[:, : _HARMONICS + 1] / len(table.scores)
    along = np.fft.ifft(series.T, size) * size
    steps = np.arange(int(slowest_hz * size * spacing), int(fastest_hz * size * spacing) + 2)
    harmonics = np.arange(_HARMONICS + 1)
    sums = np.fft.irfft(along[harmonics, steps[:, None] * harmonics % size], _PHASES)
    step, phase = np.unravel_index(sums.argmax(), sums.shape)
    rate_hz = steps[step] / (size * spacing)
    return Line(
        float(sums.max()), float(rate_hz), float(phase / _PHASES - rate_hz * table.seconds[0])
    )


def follow(model: Phaser, take: Take) -> tuple[np.ndarray, np.ndarray]:
    """Sample positions, and the LFO's lead there on the model's steady one, to about 0.01 cycle."""
    scores, seconds = tables(model, take)[0]
    steady = np.rint((model.phase + model.rate_hz * seconds) * _PHASES).astype(int)
    by_lead = np.take_along_axis(scores, (steady[:, None] + np.arange(_PHASES)) % _PHASES, axis=1)
    starts = np.arange(0, len(seconds), max(1, round(_POOL_SECONDS / (seconds[1] - seconds[0]))))
    counts = np.diff(np.r_[starts, len(seconds)])
    pooled = np.add.reduceat(by_lead, starts) / counts[:, None]
    turns = min(1 + int(0.02 * model.rate_hz * take.seconds), 32)
    path = tracks.cheapest_paths(-np.tile(pooled, 2 * turns)[:, None], jump=0.003)[:, 0]
    return np.add.reduceat(seconds, starts) / counts * take.sample_rate, path / _PHASES - turns
