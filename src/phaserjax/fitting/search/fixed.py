"""The one fixed filter that best turns a signal into another, and other filtering by FFT.

It is the Wiener filter: the cross-spectrum over the input's power spectrum.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax import limits
from phaserjax.fitting.take.clock import Take

_PERIOD_SECONDS = 20  # Of a signal, in which a period is looked for.
_RIDGE = 1e-5  # Of the mean power: bins fainter than this get no gain.
_FAINT_FRAME = 0.1  # Of the mean power. Louder frames all count alike.
_WHITENING_FLOOR = 1e-4  # Of the mean power.


def frames_of(x: np.ndarray, size: int) -> np.ndarray:
    """The spectra of half-overlapping Hann frames that cover every sample twice."""
    hop = size // 2
    padded = np.pad(x, (hop, hop + -len(x) % hop))
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    return np.fft.rfft(sliding_window_view(padded, size)[::hop] * window)


def best_filter(x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """Wiener's filter from `x` to `y`, as `size` taps whose middle one is at no delay."""
    dry, wet = frames_of(x, size), frames_of(y, size)
    power = dry.real**2 + dry.imag**2
    level = power.mean(1)
    weight = 1 / (level + _FAINT_FRAME * level.mean() + np.float32(1e-30))
    total = weight @ power
    response = weight @ (dry.conj() * wet) / (total + _RIDGE * total.mean() + 1e-30)
    return np.fft.fftshift(np.fft.irfft(response))


def apply(taps: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`x` through taps from `best_filter`, by overlap-add."""
    size, lead = 8 * len(taps), len(taps) // 2
    hop = size - len(taps)
    blocks = np.pad(x, (0, lead + -(len(x) + lead) % hop)).reshape(-1, hop)
    filtered = np.fft.irfft(np.fft.rfft(blocks, size) * np.fft.rfft(taps.astype(np.float32), size))
    filtered[1:, : len(taps)] += filtered[:-1, hop:]
    return filtered[:, :hop].ravel()[lead : lead + len(x)]


def low_pass(take: Take, cutoff_hz: float) -> Take:
    """Both sides through the same Gaussian filter. Low notes give a delay's error a wider basin."""
    width = take.sample_rate / (2 * np.pi * cutoff_hz)
    taps = np.exp(-0.5 * (np.arange(-round(4 * width), round(4 * width)) / width) ** 2)
    dry, wet = (apply(taps / taps.sum(), side) for side in (take.dry, take.wet))
    return take._replace(dry=dry, wet=wet)


def whiten(x: np.ndarray, size: int, band: np.ndarray) -> np.ndarray:
    """`x` with each frame's spectrum nearly flat within `band`, a weight for each bin."""
    spectra = frames_of(x, size)
    power = spectra.real**2 + spectra.imag**2
    floor = _WHITENING_FLOOR * power.mean() + np.float32(1e-30)
    frames = np.fft.irfft(spectra * (band / np.sqrt(power + floor)).astype(np.float32))
    return (frames[1:, : size // 2] + frames[:-1, size // 2 :]).ravel()[: len(x)]


def tilt(x: np.ndarray, y: np.ndarray, size: int, power: float = 0.7) -> np.ndarray:
    """Taps that take most of the two signals' mean slope out, as `spectra` does."""
    means = [np.mean(np.abs(frames_of(side, size)) ** 2, axis=0) + 1e-30 for side in (x, y)]
    both = sum(mean / mean.mean() for mean in means)
    return np.fft.fftshift(np.fft.irfft((both + 1e-2) ** (-power / 2))) * np.hanning(size + 1)[:-1]


def correlate(x: np.ndarray, y: np.ndarray, reach: int) -> np.ndarray:
    """Σ x[n]·y[n + lag], for lags from −`reach` to `reach`."""
    size = 1 << (len(x) + reach).bit_length()
    products = np.fft.irfft(np.fft.rfft(x, size).conj() * np.fft.rfft(y, size))
    return products[np.arange(-reach, reach + 1)]


def period_ms(dry: np.ndarray, sample_rate: int, most_esr: float) -> float | None:
    """The shortest delay through which the dry side differs from itself by an ESR under
    `most_esr`; None if no pedal's delay is such."""
    dry = dry[np.flatnonzero(dry)[0] :][: _PERIOD_SECONDS * sample_rate].astype(float)
    reach = min(round(limits.DELAY_MS * sample_rate / 1_000), len(dry) // 4)
    energy = np.cumsum(dry**2)
    lags = np.arange(1, reach + 1)
    both = energy[-1 - lags] + energy[-1] - energy[lags - 1]
    difference = 2 - 4 * correlate(dry, dry, reach)[reach + 1 :] / (both + 1e-300)
    # Any signal is like itself at the shortest delays, so a period comes after it is unlike.
    repeats = np.flatnonzero((difference < most_esr) & (np.cumsum(difference > 1) > 0))
    return 1_000 * float(lags[repeats[0]]) / sample_rate if len(repeats) else None
