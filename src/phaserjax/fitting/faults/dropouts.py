"""Finds where samples were lost from the wet side or put into it, and splices it back in step.

The wet side is compared with a model's output, window by window. A drift is a steady slope in the
lag, and a dropout a step. The pedal ran on meanwhile, so its LFO keeps the dry side's clock.
"""

import itertools
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.search import fixed, tracks
from phaserjax.fitting.take.clock import MOST_DRIFT, Clock, Take, excerpt

_WINDOW_SECONDS, _MOST_WINDOWS = 0.09, 1_500
_NEAR_SECONDS, _FAR_SECONDS, _MOST_FAR_WINDOWS = 0.045, 1.5, 40
_UNSURE = 0.8  # Of the correlation of the better windows.
_FAINT_WINDOW = 0.02  # Of the mean power.
# A correlation below these is no evidence of a lag: with a model's output, and with the dry side.
_LEAST_MATCH, _LEAST_DRY_MATCH = 0.6, 0.2
_WHITENING_SECONDS, _WHITENED_HZ = 0.046, 5_000
_LEAST_SCATTER, _SCATTERS = 0.35, 3.0  # A lag within this of a stretch's belongs to it, in samples.
_STEP_COST = 1.6  # In windows, so two in a row must agree on a new lag.
_LEAST_DRIFT_SAMPLES = 1.5  # Over the whole take. Less is the scatter of the lags.
# The splices must cut the error to this share, or explain this much more than before.
_LEAST_GAIN, _LEAST_RISE = 0.6, 1.15
_MOST_STEPS_A_SECOND = 1.5  # More are the moves of a vibrato.
MARGIN_SECONDS = 0.03  # Left out on either side of a splice.


class Dropout(NamedTuple):
    """From dry sample `at` on, the wet side is `samples` later: negative if some are missing."""

    at: int
    samples: int


class Splices(NamedTuple):
    """The dropouts in order, and the clock that holds for the whole take once they are undone."""

    dropouts: tuple[Dropout, ...]
    clock: Clock

    def apply(self, take: Take) -> Take:
        wet, live = take.wet, take.wet_live
        margin = round(MARGIN_SECONDS * take.sample_rate)
        for at, samples in self.dropouts:
            cut = int(np.clip(round(at + self.clock.lag(at)), 0, len(wet)))
            missing, rest = max(-samples, 0), slice(cut + max(samples, 0), None)
            wet = np.concatenate([wet[:cut], np.zeros(missing, wet.dtype), wet[rest]])
            live = np.concatenate([live[:cut], np.zeros(missing, bool), live[rest]])
            live[max(cut - margin, 0) : cut + missing + margin] = False
        return take._replace(wet=wet, wet_live=live, clock=self.clock)

    def describe(self, sample_rate: int, start_seconds: float) -> list[str]:
        notes = []
        for at, samples in self.dropouts:
            count = f"{abs(samples)} samples are" if abs(samples) > 1 else "1 sample is"
            what = "missing" if samples < 0 else "inserted"
            when = start_seconds + at / sample_rate
            notes.append(f"{count} {what} at {when:.1f} s of the wet side; it was spliced.")
        return notes


def find_without_model(take: Take, length: int) -> Splices | None:
    """Finds dropouts from the pedal's dry path, to a sample or two: for takes too broken to give a
    first model."""
    size = 2 * round(_WHITENING_SECONDS * take.sample_rate / 2)
    band = np.fft.rfftfreq(size, 1 / take.sample_rate) < _WHITENED_HZ
    dry, wet = (fixed.whiten(side, size, band) for side in (take.dry[:length], take.wet))
    white = take._replace(wet=wet)
    sign = np.sign(dry @ white.part(0, length).aligned()) or 1.0
    return find(white, sign * dry, _LEAST_DRY_MATCH)


def find(take: Take, estimate: np.ndarray, least_match: float = _LEAST_MATCH) -> Splices | None:
    """`estimate` is a model's output for the start of the dry side. It need not be a good one."""
    size = max(round(_WINDOW_SECONDS * take.sample_rate), len(estimate) // _MOST_WINDOWS)
    starts, lags = _window_lags(take, estimate, size, least_match)
    if len(starts) < 4:
        return None
    centres = starts + size / 2
    drift = np.median(np.diff(lags) / np.diff(centres))
    level = lags - drift * centres
    scatter = max(_LEAST_SCATTER, _SCATTERS * float(np.median(np.abs(np.diff(level)))))
    stretch = _group(level, scatter)
    if not stretch[-1]:
        return None

    # The slope and each stretch's lag, from the windows that agree with their stretch.
    members = stretch[:, None] == np.arange(stretch[-1] + 1)
    medians = np.array([np.median(level[member]) for member in members.T])
    agrees = np.abs(level - medians[stretch]) <= 2 * scatter
    basis = np.c_[centres / len(estimate), members][agrees]
    slip, *offsets = np.linalg.lstsq(basis, lags[agrees])[0]
    if abs(slip) < _LEAST_DRIFT_SAMPLES:
        slip, offsets = 0.0, np.linalg.lstsq(basis[:, 1:], lags[agrees])[0].tolist()
    if abs(slip) > MOST_DRIFT * len(estimate):
        return None
    clock = Clock(float(offsets[0]), float(slip / len(estimate)))

    dropouts, moved = [], 0
    for i, (before, after) in enumerate(itertools.pairwise(offsets)):
        if samples := round(after - before):
            first, last = starts[agrees & (stretch == i)], starts[agrees & (stretch == i + 1)]
            if not (len(first) and len(last)):
                return None
            span = int(first[-1]), int(last[0]) + size
            dropouts.append(
                Dropout(_locate(take, estimate, span, clock.moved(moved), samples), samples)
            )
            moved += samples
    splices = Splices(tuple(dropouts), clock)
    if not 0 < len(dropouts) <= 1 + _MOST_STEPS_A_SECOND * len(estimate) / take.sample_rate:
        return None
    spliced, whole = _error(splices.apply(take), estimate), _error(take, estimate)
    return (
        splices
        if spliced < _LEAST_GAIN * whole or 1 - spliced > _LEAST_RISE * (1 - whole)
        else None
    )


def _window_lags(
    take: Take, estimate: np.ndarray, size: int, least_match: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first samples of the windows in which the wet side's lag is clear, and those lags."""
    starts = np.arange(0, len(estimate) - size + 1, size)
    # Differences keep a low note's next period from matching as well as the right one.
    windows = np.diff(estimate, prepend=0)[: len(starts) * size].reshape(-1, size)
    wet, power = np.diff(take.wet, prepend=0), np.mean(windows**2, axis=1)
    audible = power > _FAINT_WINDOW * power.mean()
    starts, windows = starts[audible], windows[audible]
    if not len(starts):
        return starts, np.zeros(0)

    def match(chosen: np.ndarray, around: np.ndarray, seconds: float) -> np.ndarray:
        """The chosen windows' best lags, and their correlations there."""
        reach = round(seconds * take.sample_rate)
        firsts = starts[chosen] + np.rint(around).astype(int) - reach
        length = 1 << (size + 2 * reach).bit_length()
        context = np.array([excerpt(wet, first, size + 2 * reach) for first in firsts])
        spectra = np.fft.rfft(context, length) * np.fft.rfft(windows[chosen], length).conj()
        energy = np.cumsum(np.pad(context, ((0, 0), (1, 0))) ** 2, axis=1, dtype=float)
        energy = (energy[:, size:] - energy[:, :-size]) * np.sum(windows[chosen] ** 2, 1)[:, None]
        cost = -np.fft.irfft(spectra)[:, : 2 * reach + 1] / np.sqrt(
            energy + 1e-6 * energy.max() + 1e-300
        )
        lags = firsts - starts[chosen] + tracks.between_levels(cost, cost.argmin(1))
        return np.array([lags, -cost.min(1)])

    everything, expected = np.arange(len(starts)), np.asarray(take.clock.lag(starts))
    found = match(everything, expected, _NEAR_SECONDS)
    # Windows that match far worse than the best ones may lie beyond a long gap.
    unsure = np.flatnonzero(found[1] < _UNSURE * np.quantile(found[1], 0.8))
    if len(unsure) > 1:
        few = unsure[:: -(-len(unsure) // _MOST_FAR_WINDOWS)]
        far_lags = match(few, expected[few], _FAR_SECONDS)[0]
        nearest = np.abs(unsure[:, None] - few).argmin(1)
        again = match(unsure, far_lags[nearest], _NEAR_SECONDS)
        found[:, unsure] = np.where(again[1] > found[1, unsure], again, found[:, unsure])
    return starts[found[1] > least_match], found[0, found[1] > least_match]


def _group(level: np.ndarray, scatter: float) -> np.ndarray:
    """Numbers the stretches in which the lag stays level, ignoring stray windows."""
    levels = np.unique(np.rint(4 * level / scatter)) * scatter / 4
    cost = np.minimum(((level[:, None] - levels) / (2 * scatter)) ** 2, 1)
    path = tracks.cheapest_paths(cost[:, None], jump=_STEP_COST, leap=_STEP_COST)[:, 0]
    return np.r_[0, np.cumsum(np.diff(path) != 0)]


def _locate(
    take: Take, estimate: np.ndarray, span: tuple[int, int], before: Clock, samples: int
) -> int:
    """The dry sample in `span` up to which the wet side is best read on the earlier clock."""
    part, missing = estimate[slice(*span)], max(-samples, 0)
    early, late = (
        np.cumsum(
            (take._replace(clock=clock).part(*span).aligned()[: len(part)] - part) ** 2, dtype=float
        )
        for clock in (before, before.moved(samples))
    )
    if missing >= len(part):
        return span[0]
    return span[0] + int(np.argmin(early[: len(part) - missing] - late[missing:]))


def _error(take: Take, estimate: np.ndarray) -> float:
    """The share of the wet side that the estimate, at its best gain, leaves."""
    part = take.part(0, len(estimate))
    wet, estimate = part.aligned() * part.valid(), estimate * part.valid()
    return 1 - float(wet @ estimate) ** 2 / (float(wet @ wet) * float(estimate @ estimate) + 1e-300)
