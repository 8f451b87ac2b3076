"""Finds mains hum in what a model leaves unexplained, and takes it out of the side that has it.

A notch on the recordings would take the guitar's own low notes with it. Hum that went through the
pedal is not here at all: the model explains it.
"""

import itertools
from collections.abc import Callable

import numpy as np

from phaserjax.fitting.take.clock import Take

Play = Callable[
    [np.ndarray, int], np.ndarray
]  # Audio that starts at a dry sample, through the model.

_MAINS_HZ = np.concatenate([np.arange(hz - 0.6, hz + 0.6, 0.001) for hz in (50, 60)])
_HARMONICS = np.arange(1, 13)
_BLOCK_SECONDS = 10.0  # The mains keep their frequency for about this long.


def removed(take: Take, play: Play) -> tuple[Take, float | None]:
    """The take without hum, and the hum's frequency if there was any."""
    fs, valid, wet = take.sample_rate, take.valid(), take.aligned()
    edges = np.linspace(0, len(wet), max(1, round(take.seconds / _BLOCK_SECONDS)) + 1).astype(int)
    sides, found = [take.dry.copy(), take.wet.copy()], []
    for start, stop in itertools.pairwise(edges):
        mask = valid[start:stop]
        target, estimate = wet[start:stop] * mask, play(take.dry[start:stop], start) * mask
        lines = _lines(target, estimate, fs)
        if not len(lines):
            continue
        found.append(lines[0])
        waves = _waves(lines / fs, np.arange(stop - start), stop - start)
        basis = np.concatenate([[-play(wave, start) for wave in waves], waves]) * mask
        normal = (basis @ basis.T).astype(float)
        normal += 1e-4 * np.diag(np.diag(normal))  # Where the pedal is still, either side would do.
        in_dry, in_wet = np.split(np.linalg.lstsq(normal, basis @ (target - estimate))[0], 2)
        sides[0][start:stop] -= in_dry @ waves * take.dry_live[start:stop]
        first, last = np.clip(
            [round(n + take.clock.lag(n)) for n in (start, stop)], 0, len(take.wet)
        )
        position = (np.arange(first, last) - take.clock.latency) / (1 + take.clock.drift) - start
        sides[1][first:last] -= (
            in_wet @ _waves(lines / fs, position, stop - start) * take.wet_live[first:last]
        )
    return take._replace(dry=sides[0], wet=sides[1]), float(found[0]) if found else None


def _lines(target: np.ndarray, estimate: np.ndarray, sample_rate: int) -> np.ndarray:
    """The mains harmonics, in Hz, at which the two differ by far more than a misfit would."""
    step = sample_rate // 3_000
    low = np.stack(
        [x[: len(x) // step * step].reshape(-1, step).mean(1) for x in (target, estimate)]
    )
    size = 16 << low.shape[1].bit_length()
    spectra = np.fft.rfft(low * np.hanning(low.shape[1]), size)
    error, per_hz = np.abs(spectra[0] - spectra[1]) ** 2, size * step / sample_rate
    bins = np.rint(_MAINS_HZ[:, None] * _HARMONICS * per_hz).astype(int)
    # A periodic test signal has lines of its own, but there the error is a small part of both.
    power = error[bins] * (error[bins] > 0.1 * np.max(np.abs(spectra[:, bins]) ** 2, axis=0))
    best = power.sum(1).argmax()
    around = np.array(
        [np.median(error[b - round(15 * per_hz) : b + round(15 * per_hz)]) for b in bins[best]]
    )
    keep = power[best] > 50 * around
    # A line's peak, times the window's width in bins, is its energy.
    energy = power[best][keep].sum() * 1.5 * size / low.shape[1]
    audible = energy > max(0.1 * error.sum(), 1e-5 * np.sum(np.abs(spectra[0]) ** 2))
    # The model's filters may have bent to hide the lowest lines.
    return _MAINS_HZ[best] * _HARMONICS[(keep | (_HARMONICS <= 3)) & audible]


def _waves(cycles_per_sample: np.ndarray, position: np.ndarray, length: int) -> np.ndarray:
    """Sinusoids, and the same on a ramp, which make up for a slightly wrong frequency."""
    angle = (2 * np.pi * (cycles_per_sample[:, None] * position % 1)).astype(np.float32)
    steady = np.concatenate([np.cos(angle), np.sin(angle)])
    return np.concatenate([steady, steady * (2 * position / length - 1).astype(np.float32)])
