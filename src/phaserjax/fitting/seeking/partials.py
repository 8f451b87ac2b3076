"""The partials of a signal: the peaks of its short spectra, at their reassigned places.

See F. Auger and P. Flandrin, "Improving the readability of time-frequency and time-scale
representations by the reassignment method", IEEE Transactions on Signal Processing 43, 1995.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WINDOW_SECONDS, HOPS = 2_048 / 44_100, 4  # It resolves a low string's partials.
HOP_SECONDS = WINDOW_SECONDS / HOPS
BAND_HZ = (70.0, 5_000.0)
FAINTEST = 1e-3  # Of the loudest peak's amplitude.


class Frames(NamedTuple):
    """Each array but `seconds` is (frames, bins).

    Attributes:
        hz: The frequency of what is in each bin.
        seconds: The middle of each frame.
        late_seconds: How long after that a bin's energy has its centre; 0 for a steady partial.
    """

    spectra: np.ndarray
    hz: np.ndarray
    seconds: np.ndarray
    late_seconds: np.ndarray


def hop_samples(sample_rate: int) -> int:
    return round(HOP_SECONDS * sample_rate)


def spectra(signal: np.ndarray, sample_rate: int, window: np.ndarray | None = None) -> np.ndarray:
    """Up to the top of the band, (frames, bins). By default the window is a Hann one."""
    size = HOPS * hop_samples(sample_rate)
    window = np.hanning(size) if window is None else window
    frames = sliding_window_view(signal.astype(np.float32), size)[:: size // HOPS]
    bins = int(min(BAND_HZ[1] / sample_rate, 0.45) * size)
    return np.fft.rfft(frames * window.astype(np.float32))[:, :bins]


def of(signal: np.ndarray, sample_rate: int) -> Frames:
    size = HOPS * hop_samples(sample_rate)
    window, from_middle = np.hanning(size), np.arange(size) - (size - 1) / 2
    windows = window, np.gradient(window), window * from_middle
    signal = signal / (np.abs(signal).max() + 1e-30)
    plain, sloped, timed = (spectra(signal, sample_rate, own) for own in windows)
    inverse = plain.conj() / (np.abs(plain) ** 2 + np.float32(1e-20))
    hz = (np.arange(plain.shape[1]) / size - (sloped * inverse).imag / (2 * np.pi)) * sample_rate
    seconds = (np.arange(len(plain)) / HOPS + 0.5) * size / sample_rate
    return Frames(plain, hz, seconds, (timed * inverse).real / sample_rate)


def peaks(level: np.ndarray, hz: np.ndarray, loudest: float) -> tuple[np.ndarray, np.ndarray]:
    """The frames and the bins of those in the band that are not too faint."""
    is_peak = np.zeros(level.shape, bool)
    is_peak[:, 1:-1] = level[:, 1:-1] > np.maximum(level[:, :-2], level[:, 2:])
    frames, bins = np.nonzero(is_peak & (level > FAINTEST * loudest) & (hz > BAND_HZ[0]))
    return frames, bins
