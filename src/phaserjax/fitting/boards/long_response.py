"""An impulse response of up to a second, from an input and an output.

Plain least squares would memorise the take with so many taps. So this is ridge regression in which
each tap's prior variance is the response's own smoothed energy there (empirical Bayes). It is
solved by conjugate gradients, with the input's spectrum as a circulant preconditioner: R. Chan and
M. Ng, "Conjugate gradient methods for Toeplitz systems", SIAM Review 38, 1996.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.sparse import linalg

_SMOOTHING_SHARE = 0.02  # Of the taps: the width over which their energy is averaged.
_FIRST_ENERGY = 0.3  # What is expected of all the reflections, against the direct sound.
_FAINTEST_VARIANCE = 1e-6  # Of the mean. A tap that has been drawn to 0 can still come back.
_LEAST_NOISE = 1e-6  # Of the output's power. It keeps the bands that were not played near 0.
_NEEDLESS_SHARE = 0.02  # A tail whose output is under this share of the error is cut off.


def convolve(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filters audio from rest, and as long as `x`."""
    size = fft.next_fast_len(len(x) + len(taps), real=True)
    return fft.irfft(fft.rfft(x, size) * fft.rfft(taps.astype(x.dtype), size), size)[: len(x)]


def improve(
    x: np.ndarray, y: np.ndarray, mask: np.ndarray, taps: np.ndarray, steps: int
) -> np.ndarray:
    """Taps that take `x` nearer to `y` where `mask` is true, in so many steps from `taps`.

    A start that has only its direct sound stands for no knowledge of the rest.
    """
    count, size = len(taps), fft.next_fast_len(len(x) + len(taps), real=True)
    x, y = (np.asarray(side / (x.std() + 1e-30), np.float32) for side in (x, y))
    spectrum = fft.rfft(x, size)

    def play(h: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum * fft.rfft(h.astype(np.float32), size), size)[: len(x)] * mask

    def correlate(signal: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum.conj() * fft.rfft(signal, size), size)[:count].astype(float)

    residual = y * mask - play(taps)
    noise = np.mean(residual[mask] ** 2, dtype=float) + _LEAST_NOISE * np.mean(y**2, dtype=float)
    ridge = noise / _variances(taps)
    lags = fft.irfft(np.abs(spectrum).astype(float) ** 2, size)[:count]
    short = fft.next_fast_len(2 * count, real=True)
    power = 2 * fft.rfft(lags * (1 - np.arange(count) / count), short).real - lags[0]
    usual = np.quantile(ridge, 0.1)
    weight = 1 / np.sqrt(1 + ridge / (lags[0] + usual))

    def precondition(v: np.ndarray) -> np.ndarray:
        return weight * fft.irfft(fft.rfft(weight * v, short) / (power.clip(0) + usual))[:count]

    shape = count, count
    normal = linalg.LinearOperator(shape, lambda v: correlate(play(v)) + ridge * v, dtype=float)
    inverse = linalg.LinearOperator(shape, precondition, dtype=float)
    gradient = correlate(residual) - ridge * taps
    return taps + linalg.cg(normal, gradient, rtol=1e-6, maxiter=steps, M=inverse)[0]


def shortened(taps: np.ndarray, x: np.ndarray, error_energy: float) -> np.ndarray:
    """Returns the response without as much of its tail as adds next to nothing to `x`."""
    low, high = 1, len(taps)
    while high - low > _SMOOTHING_SHARE * len(taps):
        middle = (low + high) // 2
        tail = convolve(x, taps * (np.arange(len(taps)) >= middle))
        is_needless = np.sum(tail**2, dtype=float) < _NEEDLESS_SHARE * error_energy
        low, high = (low, middle) if is_needless else (middle, high)
    return taps[:high]


def _variances(taps: np.ndarray) -> np.ndarray:
    direct = int(np.abs(taps).argmax())
    energy = np.where(np.arange(len(taps)) == direct, 0, taps**2)
    if not energy.any():
        energy = np.full(len(taps), _FIRST_ENERGY * taps[direct] ** 2 / len(taps))
    smooth = ndimage.gaussian_filter1d(energy, 2)  # A lone reflection keeps its own variance.
    width = max(round(_SMOOTHING_SHARE * len(taps)), 1)
    variances = np.maximum(smooth, ndimage.uniform_filter1d(energy, width))
    variances[direct] = taps[direct] ** 2
    return variances + _FAINTEST_VARIANCE * energy.mean() + 1e-300
