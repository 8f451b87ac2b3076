"""The samples of a take on which voices are fitted, and the dry side through the bank.

Voices have no feedback, so the output at one sample needs none of the others. A fit therefore
scores a few thousand samples, scattered over the take, and costs the same however long that is.
"""

import itertools
import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Take
from phaserjax.model import bank, filters

_FITTED_POINTS = 2**14  # Some forty for each parameter of the largest model.
_SCORED_POINTS = 2**16
_MOST_SAMPLES = 2**20  # Through the bank. A longer span is heard in runs, spread over it.
_RUNS = 40
_MARGIN_SECONDS = 0.03 + limits.VOICE_DELAY_MS / 1_000  # The bank settles in 30 ms.
_FFT_SIZE = 2**15

_kept: dict[tuple, "Excerpt"] = {}


class Points(NamedTuple):
    """Samples `n` of the take, and where each is in an excerpt: in which run, and at which row."""

    n: np.ndarray
    run: np.ndarray
    rows: np.ndarray


class Excerpt:
    """
    Attributes:
        dry: Each run of the dry side, with a margin, (rows,).
        outputs: That through the bank, (rows, `bank.SIZE`).
        fitted: The points that the solver sees.
        scored: Other points, and more. A fit's ESR is from these, so that what only follows the
            first ones gains nothing.
    """

    def __init__(self, take: Take, span: tuple[int, int]) -> None:
        fs, (start, stop) = take.sample_rate, span
        self._margin = margin = round(_MARGIN_SECONDS * fs)
        self._starts, self._length = np.array([start]), stop - start
        if self._length > _MOST_SAMPLES:
            self._length = _MOST_SAMPLES // _RUNS
            self._starts = np.linspace(start, stop - self._length, _RUNS).astype(int)
        size = self._length + 2 * margin
        self.dry = np.concatenate([clock.excerpt(take.dry, s - margin, size) for s in self._starts])
        self.outputs = _through_bank(self.dry, fs)
        self._settled = start + settling_samples(stop - start, fs)
        self.fitted, self.scored = self._scattered(_FITTED_POINTS), self._scattered(_SCORED_POINTS)

    @property
    def is_whole(self) -> bool:
        """Whether it is one run, which is all of the span."""
        return len(self._starts) == 1

    def every_point(self) -> Points:
        return self._at(np.arange(self._length * len(self._starts)))

    def targets(self, take: Take, *sets: Points) -> list[tuple[np.ndarray, np.ndarray]]:
        """Returns, for each set of points, the wet side on the take's clock, and which of them
        count."""
        parts = [take.part(start, start + self._length) for start in self._starts.tolist()]
        wet, valid = np.array([p.aligned() for p in parts]), np.array([p.valid() for p in parts])
        targets = []
        for n, run, _ in sets:
            counts = valid[run, n - self._starts[run]] & (n >= self._settled)
            targets.append((wet[run, n - self._starts[run]] * counts, counts))
        return targets

    def _scattered(self, count: int) -> Points:
        """One at random in each of equal stretches, for even steps would beat with a note."""
        total = self._length * len(self._starts)
        count = min(count, total)
        jitter = np.random.default_rng(count).random(count)
        return self._at(((np.arange(count) + jitter) * (total / count)).astype(int))

    def _at(self, places: np.ndarray) -> Points:
        run, within = np.divmod(places, self._length)
        rows = run * (self._length + 2 * self._margin) + self._margin + within
        return Points(self._starts[run] + within, run, rows)


def of(take: Take, span: tuple[int, int]) -> Excerpt:
    """The last one is kept for as long as its dry side is, for every proposal needs it."""
    key = id(take.dry), span
    if (kept := _kept.get(key)) is None:
        kept = Excerpt(take, span)
        _kept.clear()
        _kept[key] = kept
        weakref.finalize(take.dry, _kept.pop, key, None)
    return kept


def covering(take: Take, span: tuple[int, int]) -> Iterator[Excerpt]:
    """Whole excerpts that follow each other through the span. Each is made as it is needed."""
    start, stop = span
    edges = np.linspace(start, stop, 1 + math.ceil((stop - start) / _MOST_SAMPLES)).astype(int)
    return (Excerpt(take, piece) for piece in itertools.pairwise(edges.tolist()))


class ExcerptTaps:
    """Reads signals between their samples, by cubic Lagrange interpolation as the model does."""

    def __init__(self, rows: np.ndarray, delay_samples: np.ndarray, length: int) -> None:
        whole = np.floor(delay_samples)
        self._first = np.clip(rows - whole.astype(int) + 1, 3, length - 1)
        self._fraction = (delay_samples - whole).astype(np.float32)

    def read(self, signal: np.ndarray) -> np.ndarray:
        """Reads a signal at the points: from (rows,) to (points,), or from (rows, columns) to
        (columns, points)."""
        t = self._fraction
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        return self._sum(signal, (outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)))

    def slope(self, signal: np.ndarray) -> np.ndarray:
        """The derivative of `read` by the delay."""
        t = self._fraction
        half = t * t / 2
        weights = t - half - 1 / 3, 3 * half - 2 * t - 0.5, 1 + t - 3 * half, half - 1 / 6
        return self._sum(signal, weights)

    def _sum(self, signal: np.ndarray, weights: tuple[np.ndarray, ...]) -> np.ndarray:
        taps = [signal.take(self._first - k, axis=0).T * w for k, w in enumerate(weights)]
        return taps[0] + taps[1] + taps[2] + taps[3]


def _through_bank(x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Filters audio through the bank, by overlap-save."""
    size = _FFT_SIZE * max(1, sample_rate // 96_000)
    overlap = size // 8
    warped = filters.warp(np.fft.rfftfreq(size), 1.0)
    responses = bank.responses(warped, sample_rate).astype(np.complex64)
    outputs = np.empty((len(x), bank.SIZE), np.float32)
    for start in range(0, len(x), size - overlap):
        spectrum = np.fft.rfft(clock.excerpt(x, start - overlap, size))
        block = np.fft.irfft(spectrum * responses)[:, overlap:]
        outputs[start : start + size - overlap] = block.T[: len(x) - start]
    return outputs
