"""Finds a periodic delay among several, with no hint.

Short blocks of what is still unexplained are correlated with the dry side, both whitened. Each
voice draws a curve through that table of time and lag. The best single path would hop from one
curve to another where they cross, so whole curves are looked for instead:

1. The table's autocorrelation in time peaks at each voice's period, which gives candidate rates.
2. At each of those, the table is folded by phase.
3. The folded table is summed along every sine and triangle of any centre, depth and phase. That is
   a Hough transform, and for each depth it is one two-dimensional correlation.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.fitting.search import fixed, tracks

RATE_HZ = 8_000  # The search runs at this rate, and all lengths below are in its samples.
REACH = round(limits.VOICE_DELAY_MS * RATE_HZ / 1_000)  # Either way: the direct path may be late.
_BLOCK = 32  # 4 ms, in which even a fast, deep sweep stays in phase.
_FFT_SIZE = 1_728  # The next smooth number that holds a block and the reach on both sides.
_FIXED_TAPS, _WHITENING_SIZE = 2_048, 256
WHITENED_HZ = np.fft.rfftfreq(_WHITENING_SIZE, 1 / RATE_HZ)
_BAND = np.logical_and(WHITENED_HZ > 80, WHITENED_HZ < 3_500)
BLOCK_SECONDS = _BLOCK / RATE_HZ

_BAND_LAGS = 64  # Rates are looked for in bands of this many lags, which overlap by half.
_RATES_HZ = (0.1, limits.SEARCH_RATE_HZ[1])
_PEAKS = 4  # How many candidate rates there are before their fractions, and how many fixed delays.
_FAINT = 0.1  # Of the dry side's mean power. In fainter moments, what is left may be noise.
_PEAK_LAGS = 6  # The half width of a fixed delay's peak.
_COPIES = (1, 2, 3, 4)  # So many voices, evenly spread over a cycle, look that much faster.

_RATIOS = (1, 1 / 2, 1 / 3, 1 / 4, 2 / 3)  # To a peak, which may itself be at half of that rate.
_TRIED_RATE = 0.003  # A rate this near to another folds the table as that does.
_SAME_RATE, _SAME_MS = 0.03, 0.3  # Curves this near to each other are refined to one.

_PHASES, _LAGS = 120, 256  # The size of a folded table.
_DEPTHS = np.r_[np.arange(1, 8) / 2, np.arange(4, 20), np.geomspace(20, 88, 30)]
_MOST_DETUNE = 0.1  # Of the pitch. No depth is tried that would bend it further.


class Trajectory(NamedTuple):
    """A delay of centre + depth·wave(phase + rate·t), whose wave is −1 at phase 0.

    Attributes:
        strength: The table's sum along it, in standard deviations of noise.
        phase: In cycles, at the first sample.
        copies: How many such voices there are, evenly spread over the cycle.
    """

    strength: float
    centre_ms: float
    depth_ms: float = 0.0
    rate_hz: float = 0.0
    phase: float = 0.0
    is_triangle: bool = False
    copies: int = 1

    def is_like(self, other: "Trajectory") -> bool:
        """Whether refining the two would end at the same voices."""
        apart_ms = abs(self.centre_ms - other.centre_ms) + abs(self.depth_ms - other.depth_ms)
        is_same_rate = abs(self.rate_hz - other.rate_hz) <= _SAME_RATE * self.rate_hz
        return self.copies == other.copies and is_same_rate and apart_ms < _SAME_MS


def find(
    dry: np.ndarray, unexplained: np.ndarray, sample_rate: int, known_hz: Sequence[float] = ()
) -> tuple[list[Trajectory], list[Trajectory]]:
    """Delays that stand still, and delays that move. The strongest of each comes first.

    Args:
        dry, unexplained: Aligned audio of one length.
        known_hz: Rates to try besides those that the audio suggests.
    """
    x, y = slowed(dry, sample_rate), slowed(unexplained, sample_rate)
    taps = fixed_filter(x, y)
    table = correlate_blocks(x, y - fixed.apply(taps, x))
    peaks = _periodicities(table)
    rates = [(hz, peaks[0][1]) for hz in known_hz]
    for (hz, lag), ratio in itertools.product(peaks, _RATIOS):
        near = [other for other, at in rates if abs(lag - at) <= _BAND_LAGS]
        if ratio * hz >= _RATES_HZ[0] and not np.isclose(near, ratio * hz, _TRIED_RATE).any():
            rates.append((ratio * hz, lag))
    moving = sorted((curve for rate in rates for curve in _best_curves(table, *rate)), reverse=True)
    # A fixed voice may be heard only now and then, so moments count by how much they leave.
    left, whole = (np.convolve(side**2, np.ones(_WHITENING_SIZE), "same") for side in (y, x))
    weight = np.sqrt(left / (whole + _FAINT * whole.mean() + 1e-30))
    peaks_ms = (
        1_000
        * strongest_lags(fixed.correlate(_whitened(x), weight * _whitened(y), REACH))
        / RATE_HZ
    )
    return [Trajectory(0.0, ms) for ms in peaks_ms.tolist()], moving


def strongest_lags(correlation: np.ndarray) -> np.ndarray:
    """The places of a few separate peaks, of either sign, counted from the middle."""
    size, lags = np.abs(correlation), np.arange(len(correlation)) - len(correlation) // 2
    peaks = []
    for _ in range(_PEAKS):
        best = size.argmax(keepdims=True)
        peaks.append(tracks.between_levels(-np.abs(correlation)[None], best)[0] + lags[0])
        size[np.abs(lags - lags[best]) < _PEAK_LAGS] = 0
    return np.array(peaks)


def slowed(side: np.ndarray, sample_rate: int) -> np.ndarray:
    """Returns one side at the search's rate, and at unit level."""
    return soxr.resample(side / (side.std() + np.float32(1e-30)), sample_rate, RATE_HZ, "LQ")


def fixed_filter(dry: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """The taps of what stands still, which span the reach on both sides."""
    return fixed.best_filter(dry, wet, _FIXED_TAPS)


def correlate_blocks(dry: np.ndarray, moving: np.ndarray, response: Array = 1.0) -> np.ndarray:
    """(blocks, lags from −`REACH`), with no mean over time and a standard deviation of 1.

    Args:
        response: A filter for the dry side, as its complex gains at `WHITENED_HZ`.
    """
    x, y = _whitened(dry), _whitened(moving)
    if np.ndim(response):
        x = fixed.apply(np.fft.fftshift(np.fft.irfft(response * _BAND)), x)
    count = len(y) // _BLOCK
    context = sliding_window_view(np.pad(x, (REACH, _FFT_SIZE)), _FFT_SIZE)[::_BLOCK][:count]
    blocks = y[: count * _BLOCK].reshape(count, _BLOCK)
    products = np.fft.irfft(np.fft.rfft(context) * np.fft.rfft(blocks, _FFT_SIZE).conj())
    table = products[:, 2 * REACH : 0 : -1]
    table = table - table.mean(0)
    return table / (table.std() + np.float32(1e-30))


def _whitened(side: np.ndarray) -> np.ndarray:
    return fixed.whiten(side, _WHITENING_SIZE, _BAND)


def _periodicities(table: np.ndarray) -> list[tuple[float, int]]:
    """The rates at which a band of lags repeats most clearly, each with that band's middle."""
    size, hop = 2 << len(table).bit_length(), _BAND_LAGS // 2
    spectra = np.fft.rfft(np.ascontiguousarray(table.T), size)
    power = (spectra.real**2 + spectra.imag**2).reshape(-1, hop, size // 2 + 1).sum(1)
    power = power[:-1] + power[1:]
    # Most bands hold only noise, which the notes' own periods colour. They give its spectrum.
    excess = power / (np.median(power, axis=0) + 1e-30) - 1
    excess -= np.median(excess, axis=1, keepdims=True)
    correlation = np.ascontiguousarray(np.fft.irfft(excess)[:, : len(table)].T)

    # Rates are tried so closely that the last repeat moves by half a block from one to the next.
    rates_hz = np.geomspace(*_RATES_HZ, int(2 * len(table) * np.ptp(np.log(_RATES_HZ))))
    scores = np.zeros((len(rates_hz), len(power)), np.float32)
    overlap = np.full(len(rates_hz), 1e-3)
    for repeat in range(1, int(_RATES_HZ[1] * len(table) * BLOCK_SECONDS) + 1):
        shifts = np.rint(repeat / (rates_hz * BLOCK_SECONDS)).astype(int)
        first = np.searchsorted(-shifts, -len(table), "right")
        scores[first:] += correlation.take(shifts[first:], 0)
        overlap[first:] += 1 - shifts[first:] / len(table)
    scores = np.ascontiguousarray(scores.T)
    scores /= np.sqrt(overlap)

    peaks = []
    for _ in range(_PEAKS):
        band, best = np.unravel_index(scores.argmax(), scores.shape)
        peaks.append((float(rates_hz[best]), int(band + 1) * hop))
        # The same rate in the bands nearby is the same voice, and so are its fractions.
        for fraction in _COPIES:
            same = np.abs(rates_hz * fraction / rates_hz[best] - 1) < _SAME_RATE
            scores[max(band - 2, 0) : band + 3, same] = -np.inf
    return peaks


def _best_curves(table: np.ndarray, rate_hz: float, middle: int) -> Iterator[Trajectory]:
    """The strongest sine or triangle of this rate, among the lags around `middle`; and then each
    set of copies of one that is stronger still."""
    first = int(np.clip(middle - _LAGS // 2, 0, table.shape[1] - _LAGS))
    cycles = rate_hz * BLOCK_SECONDS * (np.arange(len(table)) + 0.5)
    folded = tracks.fold(table[:, first : first + _LAGS], cycles + 0.5 / _PHASES, _PHASES)
    count = max(1, int(np.sum(2 * np.pi * rate_hz * _DEPTHS / RATE_HZ < _MOST_DETUNE)))
    sums = np.fft.irfft2(np.fft.rfft2(folded) * _templates()[:, :count])
    strongest = 0.0
    for copies in _COPIES:
        together = np.abs(sums.reshape(2, count, copies, -1, _LAGS).sum(2))
        is_triangle, depth, phase, centre = best = np.unravel_index(
            together.argmax(), together.shape
        )
        if (strength := float(together[best] / np.sqrt(copies * len(table)))) >= strongest:
            strongest = strength
            centre_ms, depth_ms = (
                np.array([first + centre - REACH, _DEPTHS[depth]]) * 1_000 / RATE_HZ
            )
            wave = rate_hz, float(-phase / _PHASES), bool(is_triangle)
            yield Trajectory(strength, centre_ms, depth_ms, *wave, copies)


@functools.cache
def _templates() -> np.ndarray:
    """The conjugate spectra of the curves, (sine and triangle, depths, phases, lags)."""
    cycles = np.arange(_PHASES) / _PHASES
    waves = np.array([-np.cos(2 * np.pi * cycles), 1 - 4 * np.abs(cycles - 0.5)])
    lags = (waves[:, None] * _DEPTHS[:, None])[..., None]
    curves = np.exp(-2j * np.pi * np.fft.rfftfreq(_LAGS) * lags).astype(np.complex64)
    return np.fft.fft(curves, axis=2).conj()
