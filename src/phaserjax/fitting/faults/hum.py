"""Finds mains hum in what a model leaves unexplained, and takes it out of the side that has it.

A notch on the recordings would take the guitar's own low notes with it. Hum that went through the
pedal is not here at all: the model explains it.
"""

import itertools
from collections.abc import Callable

import numpy as np

from phaserjax.fitting.take.clock import Take

# Takes audio that starts at a dry sample through the model.
Play = Callable[[np.ndarray, int], np.ndarray]

_MAINS_HZ = np.concatenate([np.arange(hz - 0.6, hz + 0.6, 0.001) for hz in (50, 60)])
_HARMONICS = np.arange(1, 13)
_BLOCK_SECONDS = 10.0  # The mains keep their frequency for about this long.
_LOW_RATE_HZ = 3_000  # Holds all those harmonics.
_RIDGE = 1e-4  # Where the pedal is still, either side would do.
# A line's error must be this much of the signal there, for a periodic test signal has lines of its
# own; and it must stand this far above the error within 15 Hz of it.
_LEAST_OF_SIGNAL, _LEAST_PROMINENCE, _NEIGHBOURHOOD_HZ = 0.1, 50, 15
# Together the lines must be this much of the whole error, and of the wet side.
_LEAST_OF_ERROR, _LEAST_OF_WET = 0.1, 1e-5
_HIDDEN_HARMONICS = 3  # The model's filters may have bent to hide the lowest lines.
_HANN_WIDTH_BINS = 1.5


def remove(take: Take, play: Play) -> tuple[Take, float | None]:
    """The take without hum, and the hum's frequency if there was any."""
    fs, valid, wet = take.sample_rate, take.valid(), take.aligned()
    edges = np.linspace(0, len(wet), max(1, round(take.seconds / _BLOCK_SECONDS)) + 1).astype(int)
    sides, found = [take.dry.copy(), take.wet.copy()], []
    for start, stop in itertools.pairwise(edges):
        mask = valid[start:stop]
        target, estimate = wet[start:stop] * mask, play(take.dry[start:stop], start) * mask
        lines = _find_lines(target, estimate, fs)
        if not len(lines):
            continue
        found.append(lines[0])
        waves = _waves(lines / fs, np.arange(stop - start), stop - start)
        basis = np.concatenate([[-play(wave, start) for wave in waves], waves]) * mask
        normal = (basis @ basis.T).astype(float)
        normal += _RIDGE * np.diag(np.diag(normal))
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


def _find_lines(target: np.ndarray, estimate: np.ndarray, sample_rate: int) -> np.ndarray:
    """The mains harmonics, in Hz, at which the two differ by far more than a misfit would."""
    step = sample_rate // _LOW_RATE_HZ
    low = np.stack(
        [x[: len(x) // step * step].reshape(-1, step).mean(1) for x in (target, estimate)]
    )
    size = 16 << low.shape[1].bit_length()
    spectra = np.fft.rfft(low * np.hanning(low.shape[1]), size)
    error, per_hz = np.abs(spectra[0] - spectra[1]) ** 2, size * step / sample_rate
    bins = np.rint(_MAINS_HZ[:, None] * _HARMONICS * per_hz).astype(int)
    louder_side = np.max(np.abs(spectra[:, bins]) ** 2, axis=0)
    power = np.where(error[bins] > _LEAST_OF_SIGNAL * louder_side, error[bins], 0)
    best, reach = power.sum(1).argmax(), round(_NEIGHBOURHOOD_HZ * per_hz)
    around = np.array([np.median(error[b - reach : b + reach]) for b in bins[best]])
    is_line = power[best] > _LEAST_PROMINENCE * around
    # A line's peak, times the window's width, is its energy.
    energy = power[best][is_line].sum() * _HANN_WIDTH_BINS * size / low.shape[1]
    if energy <= max(
        _LEAST_OF_ERROR * error.sum(), _LEAST_OF_WET * np.sum(np.abs(spectra[0]) ** 2)
    ):
        return np.zeros(0)
    return _MAINS_HZ[best] * _HARMONICS[is_line | (_HARMONICS <= _HIDDEN_HARMONICS)]


def _waves(cycles_per_sample: np.ndarray, position: np.ndarray, length: int) -> np.ndarray:
    """Sinusoids, and the same on a ramp, which make up for a slightly wrong frequency."""
    angle = (2 * np.pi * (cycles_per_sample[:, None] * position % 1)).astype(np.float32)
    steady = np.concatenate([np.cos(angle), np.sin(angle)])
    return np.concatenate([steady, steady * (2 * position / length - 1).astype(np.float32)])
