"""A long causal filter by least squares, on signals that are cut into (segments, samples)."""

import numpy as np
from scipy import fft, linalg

_RIDGE = 1e-6  # Of the input's mean power. Fainter bands keep the taps that they start with.
# The normal equations are taken as Toeplitz, which the ends of the audio make inexact. Each round
# solves for what the last one left.
_ROUNDS, _FIRST_ROUNDS = 2, 8


def spectra_of(segments: np.ndarray) -> np.ndarray:
    """Padded to twice their length, so that products are linear convolutions."""
    return fft.rfft(segments, 2 * segments.shape[-1])


def with_next(segments: np.ndarray) -> np.ndarray:
    """The spectrum of each segment together with the one after it."""
    return fft.rfft(np.hstack([segments, np.r_[segments[1:], 0 * segments[:1]]]))


def response_of(taps: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return fft.rfft(taps.astype(np.float32), 2 * (spectra.shape[-1] - 1))


def convolve(spectra: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The filtered signal by segment, from its `spectra_of`."""
    heads, tails = np.split(fft.irfft(spectra * response_of(taps, spectra)), 2, axis=1)
    heads[1:] += tails[:-1]
    return heads


def lags_of(cross_spectrum: np.ndarray, count: int) -> np.ndarray:
    """A correlation's first lags, along the first axis."""
    return fft.irfft(cross_spectrum, axis=0)[:count].astype(float)


def normal_matrix(power_spectrum: np.ndarray, count: int) -> np.ndarray:
    """The first column of the Toeplitz matrix."""
    column = lags_of(power_spectrum.astype(float), count)
    column[0] = column[0] * (1 + _RIDGE) + 1e-30
    return column


def fit(
    x: np.ndarray, target: np.ndarray, mask: np.ndarray, taps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The filter from `x` to `target` where `mask` is 1, from a start at `taps`.

    Returns:
        The residual, which is the output less the target, and the taps.
    """
    spectra = spectra_of(x)
    residual = (convolve(spectra, taps) - target) * mask
    if not np.isfinite(residual).all():
        return residual, taps
    normal = normal_matrix(np.sum(np.abs(spectra[mask.any(1)]) ** 2, axis=0), len(taps))
    for _ in range(_ROUNDS if taps.any() else _FIRST_ROUNDS):
        gradient = lags_of(np.sum(spectra.conj() * with_next(residual), axis=0), len(taps))
        taps = taps - linalg.solve_toeplitz(normal, gradient)
        residual = (convolve(spectra, taps) - target) * mask
    return residual, taps
