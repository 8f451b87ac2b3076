"""What a model's residual says about the part that is missing, as shares of its energy."""

import numpy as np

from phaserjax.fitting.search import fixed

_FRAME_SAMPLES = 1_024
_POSITION_DEGREE = 4
_RIDGE = 1e-3  # Of a bin's own normal equations, so that a rare position is not extrapolated to.
_FOLD_FRAMES = 4  # Frames overlap, so the two halves of a cross-validation alternate in runs.


def share_above(residual: np.ndarray, hz: float, sample_rate: int) -> float:
    power = np.sum(np.abs(fixed.frames_of(residual.ravel(), _FRAME_SAMPLES)) ** 2, axis=0)
    return float(power[round(hz * _FRAME_SAMPLES / sample_rate) :].sum() / (power.sum() + 1e-30))


def filter_share(
    signal: np.ndarray, residual: np.ndarray, position: np.ndarray | None = None
) -> float:
    """The share that is some linear filter of `signal`, by cross-validation.

    Args:
        signal, residual: (samples,).
        position: The control at evenly spaced moments, if the filter may follow it.
    """
    x, y = (fixed.frames_of(side, _FRAME_SAMPLES).T for side in (signal, residual))
    basis = np.ones((x.shape[1], 1), np.float32)
    if position is not None:
        place = np.interp(np.linspace(0, 1, len(basis)), np.linspace(0, 1, len(position)), position)
        place = 2 * (place - place.min()) / (np.ptp(place) + 1e-12) - 1
        basis = np.polynomial.legendre.legvander(place, _POSITION_DEGREE).astype(np.float32)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    power, cross, left = np.abs(x) ** 2, x.conj() * y, 0.0
    is_even, size = np.arange(len(basis)) // _FOLD_FRAMES % 2 == 0, basis.shape[1]
    for fitted in (is_even, ~is_even):
        normal = (power[:, fitted] @ pairs[fitted]).reshape(-1, size, size).astype(float)
        normal += (_RIDGE * normal[:, :1, :1] + 1e-30) * np.eye(size)
        weights = np.linalg.solve(normal, (cross[:, fitted] @ basis[fitted])[..., None])[..., 0]
        left += np.sum(np.abs(y[:, ~fitted] - weights @ basis[~fitted].T * x[:, ~fitted]) ** 2)
    return float(max(1 - left / (np.sum(np.abs(y) ** 2) + 1e-30), 0))
