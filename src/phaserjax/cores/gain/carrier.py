"""Finds a level that moves at an audio rate, or through zero, as a ring modulator's does.

The two sides then hardly correlate, so the aligner's lag is rough. But at the right lag their
product holds the carrier, as one line in its spectrum.
"""

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax import limits
from phaserjax.cores.gain.gain_fit import GainFit
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search
from phaserjax.fitting.search import fixed, tracks
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import NetworkParams

_RATE_HZ, _SECONDS = 6_000, 3.0  # The lag is found at this rate, on this much of the take.
_REACH, _BLOCK = 120, 6  # In those samples: 20 ms either way, and blocks of 1 ms.
_TILT_TAPS, _PHASE_BINS = 32, 24
_FAINT_BLOCK, _TOLERANCE = 0.05, 0.2
_INVERTED_MEAN = -0.3  # Of the level's own size. A lower mean is the pedal's polarity.
_MARGIN = 0.1  # Of the sweep's width. It keeps the level clear of its bound at 0.


def search(refiner: Refiner) -> Search:
    fs, start = refiner.take.sample_rate, refiner.span[0]
    take = refiner.take._replace(clock=Clock(float(refiner.take.clock.lag(sum(refiner.span) / 2))))
    excerpt = refiner.narrowed(_SECONDS).span
    lag = _find_lag(*_sides(take.part(*excerpt), fs)) * fs / _RATE_HZ
    clock = take.clock.moved(lag)

    x, y = (_blocks(side) for side in _sides(take._replace(clock=clock).part(*refiner.span), fs))
    power, cross = np.sum(x * x, axis=1), np.sum(x * y, axis=1)
    faint = _FAINT_BLOCK * power.mean() + 1e-30
    gain = float(np.linalg.norm(y) / (np.linalg.norm(x) + 1e-30)) + 1e-30
    gain *= -1 if cross.sum() < _INVERTED_MEAN * gain * power.sum() else 1
    n = start + (np.arange(len(power)) + 0.5) * _BLOCK * fs / _RATE_HZ
    track = Track(
        n, cross / (power + 0.01 * faint) / gain, power / (power + faint) + 1e-9, _TOLERANCE
    )

    # One gain for each block would explain much by chance, so only what repeats is counted.
    cycles = explain.strongest_rates(track, refiner.window(), 1)[0] * n / fs
    powers, crosses = (tracks.fold(v, cycles, _PHASE_BINS) for v in (power, cross))
    levels = crosses / (powers + faint)
    unexplained = 1 - float(levels @ crosses / (np.sum(y**2) + 1e-30))
    # A gain below zero is a dry path less a level that is not.
    least = float(np.min(levels / gain))
    dry = least - _MARGIN * float(np.ptp(levels / gain)) if least < -_MARGIN else 0.0
    network = NetworkParams.flat(dry, wet=1.0, feedback=0.0, delay=0.0)
    track = track._replace(position=track.position - dry)
    return Search(
        refiner, unexplained, [Guess("fast or signed gain", GainFit(), network, gain, clock, track)]
    )


def _sides(part: Take, sample_rate: int) -> list[np.ndarray]:
    """Returns the two sides at the search's rate, with most of their slope taken out."""
    dry, wet = (
        soxr.resample(x * part.valid(), sample_rate, _RATE_HZ, "MQ")
        for x in (part.dry, part.aligned())
    )
    tilt = fixed.tilt(dry, wet, _TILT_TAPS)
    return [fixed.apply(tilt, side) for side in (dry, wet)]


def _blocks(x: np.ndarray) -> np.ndarray:
    return x[: len(x) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)


def _find_lag(dry: np.ndarray, wet: np.ndarray) -> float:
    """The one at which the sides' product has the strongest line."""
    x = _blocks(dry)
    shifted = sliding_window_view(np.pad(wet, _REACH), x.size)[: 2 * _REACH + 1]
    products = np.einsum("lbn,bn->lb", shifted.reshape(-1, *x.shape), x)
    size = 2 << len(x).bit_length()
    fastest = round(limits.FAST_RATE_HZ * size * _BLOCK / _RATE_HZ)
    cost = -np.abs(np.fft.rfft(products, size)[:, :fastest]).max(1)[None]
    return float(tracks.between_levels(cost, cost.argmin(1))[0]) - _REACH
