"""Finds the latency and the clock drift between two sides, by whitened cross-correlation.

A pedal's dry path is a plain delay, so whitened correlation has a sharp peak there whatever the
LFO does. A coarse pass at a low rate covers every lag at which the sides overlap. A fine pass
correlates short blocks and finds the line, lag against time, along which they add up best.

That is the generalised cross-correlation of C. Knapp and G. Carter, "The generalized correlation
method for estimation of time delay", IEEE Transactions on ASSP 24, 1976.
"""

from typing import NamedTuple

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.fitting.take.clock import Clock, excerpt

_COARSE_RATE_HZ = 5_000
_COARSE_SECONDS = 60.0
_BLOCK_SECONDS = 0.16
_BAND_HZ = (100, 8_000)
_MOST_DRIFT = 250e-6
_MOST_BLOCKS = 64
_UPSAMPLE = 2
UNRELATED_CONFIDENCE = 9.0  # Below it, no alignment stands out.

# The first line is fitted near the coarse lag, on so many seconds. Each later one is on a longer
# stretch, and within so many samples of the last, at its middle and by its end.
_FIRST_SECONDS, _COARSE_ERROR_SECONDS = 12, 0.006
_LONGER, _LATER_REACH, _LATER_SLIP = 4, 12, 6
_ONSET = 0.1  # Of the peak.
_TIE = 0.997  # A periodic signal ties at each period, and then the smallest lag is the likeliest.
_NEIGHBOURHOOD_SECONDS = 2
_FADE_SECONDS = 0.01  # Abrupt ends would correlate with each other.
_RESOLUTION_HZ, _RUMBLE_HZ = 4, 40  # The first resolves a guitar's harmonics.
_WHITENING_FLOOR = 1e-4  # Of the mean power.
# A slow sweep moves the peak a little too, so a line must beat no drift clearly.
_DRIFT_PENALTY = 1.2
# Spectrograms align to about a hop, and a waveform's peak this near to theirs is still believed.
_FRAME_SAMPLES, _HOP_SAMPLES, _SAME_LAG_SECONDS = 128, 16, 0.02
_SPECTROGRAM_FLOOR = 1e-3  # Of the mean power.
# Unrelated playing in one tempo reaches 7 with spectrograms, and 18 with waveforms.
_RELATED_SPECTROGRAMS, _SURE_CONFIDENCE = 8.0, 20.0


class Alignment(NamedTuple):
    """`confidence` is the coarse peak in standard deviations: about 5 for unrelated audio.
    Sides may be the same playing even so: then `is_related`."""

    clock: Clock
    confidence: float
    is_related: bool = True


def align(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> Alignment:
    lag, anchor, confidence = _find_coarse_lag(dry, wet, sample_rate)
    is_related = confidence > UNRELATED_CONFIDENCE
    if confidence < _SURE_CONFIDENCE:
        rough_lag, rough_confidence = _align_spectrograms(dry, wet, sample_rate)
        is_clearer = rough_confidence > max(_RELATED_SPECTROGRAMS, confidence)
        is_related = is_related or is_clearer
        if is_clearer and abs(rough_lag - lag) > _SAME_LAG_SECONDS * sample_rate:
            return Alignment(Clock(rough_lag), confidence)
    clock, span = Clock(lag), _FIRST_SECONDS * sample_rate
    coarse_samples = min(len(dry), _COARSE_SECONDS * sample_rate)
    reach = _COARSE_ERROR_SECONDS * sample_rate + _MOST_DRIFT * coarse_samples / 2
    most_drift = _MOST_DRIFT
    while True:
        start = int(np.clip(anchor - span // 2, 0, max(len(dry) - span, 0)))
        stop = min(start + span, len(dry))
        clock = _fit_line(dry, wet, sample_rate, clock, range(start, stop), reach, most_drift)
        if span >= len(dry):
            return Alignment(clock, confidence, is_related)
        reach, most_drift, span = _LATER_REACH, _LATER_SLIP / span, _LONGER * span


def confidence_of(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> float:
    """`Alignment.confidence` alone."""
    return _find_coarse_lag(dry, wet, sample_rate)[2]


def _find_coarse_lag(
    dry: np.ndarray, wet: np.ndarray, sample_rate: int
) -> tuple[float, int, float]:
    """The lag to a few milliseconds, a dry sample near which it holds, and the confidence."""
    sides = [soxr.resample(side, sample_rate, _COARSE_RATE_HZ, "MQ") for side in (dry, wet)]
    starts, most = [0, 0], int(_COARSE_SECONDS * _COARSE_RATE_HZ)
    shorter = int(len(sides[1]) < len(sides[0]))
    if len(sides[shorter]) > 2 * most:  # Over a longer stretch drift would smear the peak away.
        loud = np.abs(sides[shorter]) > _ONSET * np.abs(sides[shorter]).max()
        starts[shorter] = max(int(loud.argmax()) - _COARSE_RATE_HZ, 0)
        sides[shorter] = sides[shorter][starts[shorter] :][:most]
    size = 1 << (len(sides[0]) + len(sides[1])).bit_length()
    x, y = (_whiten(side, size) for side in sides)
    lags = np.arange(1 - len(sides[0]), len(sides[1]))
    strength = np.abs(np.fft.irfft(x.conj() * y, size))[lags]
    ties = lags[strength >= _TIE * strength.max()]
    lag = ties[np.abs(ties + starts[1] - starts[0]).argmin()]
    near = np.abs(lags - lag) < _NEIGHBOURHOOD_SECONDS * _COARSE_RATE_HZ
    confidence = strength.max() / (np.sqrt(np.mean(strength[near] ** 2)) + 1e-30)

    first = max(0, -lag)
    energy = np.cumsum(sides[0][first : len(sides[1]) - lag] ** 2, dtype=float)
    anchor = starts[0] + first + np.searchsorted(energy, energy[-1] / 2)
    ratio = sample_rate / _COARSE_RATE_HZ
    return float(round((lag + starts[1] - starts[0]) * ratio)), int(anchor * ratio), confidence


def _align_spectrograms(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> tuple[float, float]:
    """The lag to a few milliseconds, and its confidence, for a pedal that keeps no waveform in
    place: a deep vibrato, or a ring modulator."""

    def changes(side: np.ndarray) -> np.ndarray:
        low = soxr.resample(
            side[: round(_COARSE_SECONDS * sample_rate)], sample_rate, _COARSE_RATE_HZ, "MQ"
        )
        frames = sliding_window_view(low, _FRAME_SAMPLES)[::_HOP_SAMPLES]
        power = np.abs(np.fft.rfft(frames * np.hanning(_FRAME_SAMPLES).astype(np.float32))) ** 2
        levels = np.log(power + _SPECTROGRAM_FLOOR * power.mean() + np.float32(1e-30))
        return np.tanh(levels[4:] - levels[:-4]).T

    x, y = changes(dry), changes(wet)
    size = 1 << (x.shape[1] + y.shape[1]).bit_length()
    lags = np.arange(1 - x.shape[1], y.shape[1])
    strength = np.fft.irfft(np.sum(np.fft.rfft(x, size).conj() * np.fft.rfft(y, size), 0), size)[
        lags
    ]
    lag = lags[strength.argmax()]
    near = np.abs(lags - lag) < _NEIGHBOURHOOD_SECONDS * _COARSE_RATE_HZ / _HOP_SAMPLES
    confidence = strength.max() / (np.sqrt(np.mean(strength[near] ** 2)) + 1e-30)
    return float(round(lag * _HOP_SAMPLES * sample_rate / _COARSE_RATE_HZ)), float(confidence)


def _whiten(side: np.ndarray, size: int) -> np.ndarray:
    from_end = np.minimum(np.arange(len(side)), np.arange(len(side))[::-1])
    spectrum = np.fft.rfft(side * np.minimum(from_end / (_FADE_SECONDS * _COARSE_RATE_HZ), 1), size)
    width = max(1, round(_RESOLUTION_HZ * size / _COARSE_RATE_HZ))
    starts = np.arange(0, len(spectrum), width)
    power = np.add.reduceat(np.abs(spectrum) ** 2, starts)
    power = np.interp(np.arange(len(spectrum)), starts + width / 2, power)
    spectrum[: _RUMBLE_HZ // _RESOLUTION_HZ * width] = 0
    return spectrum / np.sqrt(power + _WHITENING_FLOOR * power.mean() + 1e-30)


def _fit_line(
    dry: np.ndarray,
    wet: np.ndarray,
    sample_rate: int,
    clock: Clock,
    span: range,
    reach: float,
    most_drift: float,
) -> Clock:
    """The best line within `reach` samples and `most_drift` of `clock`."""
    size = 1 << round(np.log2(_BLOCK_SECONDS * sample_rate))
    count = int(np.clip(len(span) // size, 2, _MOST_BLOCKS))
    starts = np.linspace(span.start, max(span.stop - size, span.start), count).astype(int)
    centres = starts + size / 2
    lags = np.asarray(clock.lag(centres))
    window = np.hanning(size).astype(np.float32)
    x = np.fft.rfft([excerpt(dry, s, size) for s in starts] * window)
    y = np.fft.rfft([excerpt(wet, s + round(g), size) for s, g in zip(starts, lags)] * window)
    hz = np.fft.rfftfreq(size, 1 / sample_rate)
    cross = x.conj() * y * ((hz > _BAND_HZ[0]) & (hz < _BAND_HZ[1]))
    cross *= np.exp(2j * np.pi * hz / sample_rate * (lags - np.rint(lags))[:, None])
    cross /= np.abs(cross) + 1e-5 * np.abs(cross).mean() + 1e-30
    correlation = np.fft.irfft(cross, size * _UPSAMPLE)

    middle, steps = centres.mean(), int(most_drift * len(span))
    drifts = np.arange(-steps, steps + 1) / len(span)
    offsets = np.arange(-round(reach * _UPSAMPLE), round(reach * _UPSAMPLE) + 1)
    score = np.zeros((len(drifts), len(offsets)), np.float32)
    for row, centre in zip(correlation, centres):
        shifts = np.rint(drifts * (centre - middle) * _UPSAMPLE).astype(int)
        score += row.take(shifts[:, None] + offsets, mode="wrap")
    score = np.abs(score)
    best = int(score.max(1).argmax())
    if not clock.drift and score[best].max() < _DRIFT_PENALTY * score[steps].max():
        best = steps
    offset = offsets[score[best].argmax()] / _UPSAMPLE
    return Clock(
        float(clock.latency + offset - drifts[best] * middle), float(clock.drift + drifts[best])
    )
