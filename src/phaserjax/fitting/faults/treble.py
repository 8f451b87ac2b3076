"""Finds that the top of a take's band is mostly noise, and keeps the fit from listening to it.

A lossy codec or a bucket brigade's aliasing ruins the top of a test signal, which has most of its
power there. Least squares would then bend the filters to that, at the cost of the guitar's band.
"""

import numpy as np

from phaserjax.fitting.search import fixed
from phaserjax.fitting.take.clock import Take

EDGE_HZ = 12_000  # A guitar has next to nothing above it.
# The band above must hold this much of the error, and have this many times the ESR of the rest.
_LEAST_SHARE, _LEAST_FACTOR = 0.6, 4.0
_FRAME_SAMPLES, _TAPS = 256, 64


def is_ruined(wet: np.ndarray, estimate: np.ndarray, sample_rate: int) -> bool:
    """Whether a model's error lies mostly above `EDGE_HZ`, where the wet side does not."""
    is_high = np.fft.rfftfreq(_FRAME_SAMPLES, 1 / sample_rate) > EDGE_HZ

    def powers(x: np.ndarray) -> tuple[float, float]:
        power = np.sum(np.abs(fixed.frames_of(x, _FRAME_SAMPLES)) ** 2, axis=0, dtype=float)
        return power[~is_high].sum(), power[is_high].sum()

    (wet_low, wet_high), (low, high) = powers(wet), powers(wet - estimate)
    is_most = high > _LEAST_SHARE * (low + high)
    return bool(is_most and high * wet_low > _LEAST_FACTOR * low * wet_high)


def remove(take: Take) -> Take:
    """Both sides through the same low-pass, which no pedal's sweep is fast enough to notice."""
    n = np.arange(_TAPS) - _TAPS // 2
    taps = np.sinc(2 * EDGE_HZ / take.sample_rate * n) * np.hanning(_TAPS + 1)[:-1]
    dry, wet = (fixed.apply(taps / taps.sum(), side) for side in (take.dry, take.wet))
    return take._replace(dry=dry, wet=wet)
