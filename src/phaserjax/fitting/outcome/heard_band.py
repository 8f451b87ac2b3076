"""Finds the band that a take excited. Outside it a model is a guess."""

import numpy as np

from phaserjax.fitting.search import fixed

_FRAME_SECONDS, _LOWEST_HZ, _BANDS_AN_OCTAVE = 0.093, 25.0, 3
_FAINTEST = 1e-4  # Of the dry side's strongest band. A fainter one hardly moves a fit.


def of(dry: np.ndarray, sample_rate: int) -> tuple[float, float]:
    """The lower edge of the first band that the dry side has, and the upper edge of the last."""
    size = 2 * round(_FRAME_SECONDS * sample_rate / 2)
    power = np.sum(np.abs(fixed.frames_of(dry, size)) ** 2, axis=0, dtype=float)
    count = round(_BANDS_AN_OCTAVE * np.log2(sample_rate / 2 / _LOWEST_HZ))
    edges = np.unique(
        np.rint(np.geomspace(_LOWEST_HZ, sample_rate / 2, count) * size / sample_rate)
    )
    bands = np.add.reduceat(power, edges[:-1].astype(int))
    heard = np.flatnonzero(bands >= _FAINTEST * bands.max())
    low, high = edges[[heard[0], heard[-1] + 1]] * sample_rate / size
    return float(round(low)), float(round(high, -1))
