"""The samples of a take on which voices are fitted, and the dry side through the bank.

Voices have no feedback, so the output at one sample needs none of the others. A fit therefore
scores a few thousand samples, scattered over the take, and costs the same however long that is.
"""

import weakref

import numpy as np

from phaserjax import limits
from phaserjax.cores.voices import bank
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Take
from phaserjax.model import filters

_POINTS = 2**14  # Some fifty for each parameter of the largest model.
_MOST_SAMPLES = 2**20  # Through the bank. A longer span is heard in runs, spread over it.
_RUNS = 40
_MARGIN_SECONDS = 0.03 + limits.VOICE_DELAY_MS / 1_000  # The bank settles in 30 ms.
_SETTLING_SECONDS, _MOST_SETTLING_SHARE = 0.1, 0.1  # The pedal was not at rest at the start.
_FFT_SIZE = 2**15

_kept: dict[tuple, "Excerpt"] = {}


class Excerpt:
    """
    Attributes:
        dry: Each run of the dry side, with a margin, (rows,).
        outputs: That through the bank, (rows, `bank.SIZE`).
        n: The scored samples of the take, (points,).
        rows: Where each of those is in `outputs`.
    """

    def __init__(self, take: Take, span: tuple[int, int]) -> None:
        fs, (start, stop) = take.sample_rate, span
        self._margin = margin = round(_MARGIN_SECONDS * fs)
        starts, length = np.array([start]), stop - start
        if length > _MOST_SAMPLES:
            length = _MOST_SAMPLES // _RUNS
            starts = np.linspace(start, stop - length, _RUNS).astype(int)
        runs = [clock.excerpt(take.dry, s - margin, length + 2 * margin) for s in starts]
        self.dry = np.concatenate(runs)
        self.outputs = _through_bank(self.dry, fs)
        self._runs = [(int(s), int(s) + length) for s in starts]

        # One point at random in each of equal stretches, for even steps would beat with a note.
        count = min(_POINTS, length * len(starts))
        jitter = np.random.default_rng(0).random(count)
        places = ((np.arange(count) + jitter) * (length * len(starts) / count)).astype(int)
        self._run, self._within = np.divmod(places, length)
        self.n = starts[self._run] + self._within
        self.rows = self._run * (length + 2 * margin) + margin + self._within
        settling = min(_SETTLING_SECONDS * fs, _MOST_SETTLING_SHARE * (stop - start))
        self._is_settled = self.n >= start + settling

    def target(self, take: Take) -> tuple[np.ndarray, np.ndarray]:
        """The wet side at the points, on the take's clock, and which of them count."""
        parts = [take.part(*run) for run in self._runs]
        valid = np.array([part.valid() for part in parts])[self._run, self._within]
        valid &= self._is_settled
        return np.array([part.aligned() for part in parts])[self._run, self._within] * valid, valid

    def first_run(self) -> tuple[np.ndarray, np.ndarray]:
        """Every sample of the first run, as `n` and `rows` give the points."""
        start, stop = self._runs[0]
        return np.arange(start, stop), self._margin + np.arange(stop - start)


def of(take: Take, span: tuple[int, int]) -> Excerpt:
    """The last one is kept for as long as its dry side is, for every proposal needs it."""
    key = id(take.dry), span
    if (kept := _kept.get(key)) is None:
        kept = Excerpt(take, span)
        _kept.clear()
        _kept[key] = kept
        weakref.finalize(take.dry, _kept.pop, key, None)
    return kept


class Taps:
    """Reads signals between their samples, by cubic Lagrange interpolation as the model does."""

    def __init__(self, rows: np.ndarray, delay_samples: np.ndarray, length: int) -> None:
        whole = np.floor(delay_samples)
        self._first = np.clip(rows - whole.astype(int) + 1, 3, length - 1)
        self._fraction = (delay_samples - whole).astype(np.float32)

    def read(self, signal: np.ndarray) -> np.ndarray:
        """From (rows,) to (points,), or from (rows, columns) to (columns, points)."""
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
    """By overlap-save."""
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
