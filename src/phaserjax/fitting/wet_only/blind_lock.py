"""Finds a known pedal's rate and phase from the wet side alone.

A note's partials decay slowly, and all about alike. So in the change of log magnitude from frame to
frame, with each frame's mean taken out, what is left at the partials is the sweep. That is
correlated with the slope of the model's log response, and summed along every line of rate and
phase. The best few lines are then refined under a robust loss, for a new note breaks the rule.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize

from phaserjax import limits
from phaserjax.arrays import as_audio, is_traced, on_host
from phaserjax.engines import render
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.fitting.locking import lines, relock
from phaserjax.model import checking, modulation, pedal
from phaserjax.model.board import Board
from phaserjax.model.graph import panel
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.pedal import Pedal

LEAST_CONFIDENCE = 4.0  # In standard errors. The best line through other audio stays under it.
_LEAST_SECONDS, _MOST_SECONDS = 1.0, 20.0
_WINDOW_SECONDS, _HOPS = 2_048 / 44_100, 4  # It resolves a low string's partials.
_HANN_DEVIATION = 0.18  # Its standard deviation, as a share of its length.
_BAND_HZ = (70.0, 5_000.0)
_PHASES, _HARMONICS = 512, 48
_LINES, _APART_CYCLES = 6, 0.1  # So many are refined, which differ by this much by the take's end.
_PARTIAL_DB = 50.0  # A peak this far under the loudest has half the weight.
_NOTCH_FLOOR = 1e-3  # Of the mean power gain. Other partials leak into a deeper notch.
_USUAL_CHANGE = 0.05  # In nepers a hop: the scale of the robust loss.
_BANDS_AN_OCTAVE = 2
# A second LFO moves the sweep to so many offsets. It is tried at its own rate, at so many phases,
# with the first one within this share of its own.
_OFFSETS, _SECOND_PHASES, _NEAR_RATE = 24, 24, 0.15
_FASTEST_HZ = 10.0  # A faster LFO turns too far within a frame.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Locked:
    """What `lock` found.

    Attributes:
        model: At the rates and phases found, for `undo` or `render`.
        rate_hz, phase: Its first LFO's. The phase is in cycles, at the first sample.
        confidence: By how many standard errors the sweep explains the partials' movement better
            than no sweep does. Of a board it is the least sure pedal's.
    """

    model: Any
    rate_hz: float
    phase: float
    confidence: float

    @property
    def is_heard(self) -> bool:
        """Whether the confidence is 4 or more. If not, the rate and phase mean nothing."""
        return self.confidence >= LEAST_CONFIDENCE


class _Changes(NamedTuple):
    """At the partials of each frame: the change of log magnitude since the frame before."""

    frames: np.ndarray
    bins: np.ndarray
    change: np.ndarray
    weight: np.ndarray
    hz: np.ndarray  # Of each bin.
    seconds: np.ndarray  # Of each frame's middle, the first one included.

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Without each frame's mean."""
        total = np.bincount(self.frames, self.weight) + 1e-30
        return values - (np.bincount(self.frames, self.weight * values) / total)[self.frames]

    def without_decay(self, values: np.ndarray) -> np.ndarray:
        """Without each band's mean, as far as it is small: high partials always decay faster, and
        a slow sweep could pass for that."""
        limited = np.clip(self.centred(values), -_USUAL_CHANGE, _USUAL_CHANGE)
        bands = (_BANDS_AN_OCTAVE * np.log2(self.hz / self.hz[0])).astype(int)[self.bins]
        total = np.bincount(bands, self.weight) + 1e-30
        return values - (np.bincount(bands, self.weight * limited) / total)[bands]

    def losses(self, predicted: np.ndarray) -> np.ndarray:
        """Each frame's Cauchy loss, about its mean under that loss's own weights."""
        left = self.centred(self.change - predicted)
        robust = self._replace(weight=self.weight / (1 + (left / _USUAL_CHANGE) ** 2))
        each = self.weight * np.log1p((robust.centred(left) / _USUAL_CHANGE) ** 2)
        return np.bincount(self.frames, each, len(self.seconds) - 1)


def lock(model: Block, y: Any, sample_rate: int | None = None) -> Locked:
    """Finds a known pedal's rate and phase in its output, with no dry side.

    It needs sustained notes, and a sweep that changes the spectrum's shape. Any rate up to 10 Hz
    is looked for, as the knob may have been turned; of a pedal with a second LFO, only rates near
    its own. If the pedal is not heard, it warns.

    Args:
        model: A pedal, a board, or a graph with one LFO.
        y: The wet side, as `render` takes audio. Of a long one the loudest 20 s are used, and of
            several channels the first.
        sample_rate: Of `y`, in Hz; by default the model's.

    Returns:
        The model at the rate and phase that were found, and how sure those are.

    Raises:
        PhaserError: If the model has no LFO that can be found so, or `y` is silent or under 1 s.

    Examples:
        >>> model = phaserjax.load("small-stone")
        >>> dry = np.sign(np.sin(2 * np.pi * 110 * np.arange(88_200) / 44_100)) / 10
        >>> locked = phaserjax.lock(model, phaserjax.render(model, dry, rate_hz=1.5))
        >>> round(locked.model.rate_hz, 1)
        1.5
    """
    sample_rate = checked_rate(model, sample_rate)
    if is_traced(model, y):
        raise PhaserError("lock reads the audio, so call it outside jit, vmap and grad.")
    found = locked(on_host(model), render.as_columns(as_audio(y, "y"))[:, 0], sample_rate)
    if not found.is_heard:
        warnings.warn(not_heard(found), PhaserWarning, stacklevel=2)
    return found


def not_heard(found: Locked) -> str:
    return (
        f"This pedal is not heard in the audio: the confidence is {found.confidence:.1f}, and "
        f"{LEAST_CONFIDENCE:g} is the least. Check that it is the same pedal and setting, and "
        "that the audio has a few seconds of sustained notes."
    )


def is_enough(y: np.ndarray, sample_rate: int) -> bool:
    return len(y) >= _LEAST_SECONDS * sample_rate and bool(y.any())


def locked(model: Any, y: np.ndarray, sample_rate: int, *, is_near: bool = False) -> Locked:
    """`lock` on checked mono audio. If the model `is_near` already, no other rate is tried."""
    if not is_enough(y, sample_rate):
        raise PhaserError(
            f"The wet side is silent or under {_LEAST_SECONDS:g} s. Give a few seconds of playing."
        )
    swept = _swept_parts(model, sample_rate)
    start = _loudest(y, round(_MOST_SECONDS * sample_rate), sample_rate)
    changes = _changes(y[start : start + round(_MOST_SECONDS * sample_rate)], sample_rate)
    model, confidences, counts = relock.started_at(model, start / sample_rate), [], list[int]()
    for part in swept:
        sweep, first = _Sweep(part, changes, sample_rate), sum(counts)
        counts.append(len(part.lfos()))
        starts = [np.array(model.lfos()[first : sum(counts)])] if is_near else sweep.lines()
        best = min(map(sweep.refined, starts), key=sweep.loss)
        confidences.append(sweep.confidence(best))
        for number, (rate_hz, phase) in enumerate(best, first):
            model = model.with_lfo(number, rate_hz, phase)
        changes = changes._replace(change=changes.change - sweep.predicted(best))
    model = relock.started_at(model, -start / sample_rate)
    rate_hz, phase = map(float, model.lfos()[0])
    return Locked(model=model, rate_hz=rate_hz, phase=phase, confidence=min(confidences))


def _swept_parts(model: Any, sample_rate: int) -> list[Any]:
    """Each part that has an LFO."""
    checking.check(model, sample_rate)
    parts = (
        [own.block for own in panel.parts_of(model).values() if own.board]
        if isinstance(model, Board)
        else [model]
    )
    parts = [part for part in parts if part.lfos()]
    if not parts:
        raise PhaserError("This model has no LFO to lock. Give it to undo as it is.")
    if any(len(part.lfos()) > 1 + bool(getattr(part, "second_lfo", None)) for part in parts):
        raise PhaserError(
            "With no dry side only the LFOs of one sweep can be found, and this model has others. "
            "Lock it with evaluate on a take that has both sides, or set its LFOs by hand."
        )
    return parts


def _loudest(y: np.ndarray, length: int, block: int) -> int:
    """The start of the stretch so long that has the most sound."""
    levels = np.array([np.abs(y[i : i + block]).mean() for i in range(0, len(y), block)])
    if len(y) <= length:
        return 0
    start = block * int(np.convolve(levels, np.ones(length // block), "valid").argmax())
    return min(start, len(y) - length)


def _changes(y: np.ndarray, sample_rate: int) -> _Changes:
    size = _HOPS * round(_WINDOW_SECONDS * sample_rate / _HOPS)
    hz = np.fft.rfftfreq(size, 1 / sample_rate)
    band = (hz > _BAND_HZ[0]) & (hz < min(_BAND_HZ[1], 0.45 * sample_rate))
    frames = sliding_window_view(y / np.abs(y).max(), size)[:: size // _HOPS]
    power = np.abs(np.fft.rfft(frames * np.hanning(size).astype(np.float32))[:, band]) ** 2 + 1e-20
    level = np.log(power) / 2
    both = level[1:] + level[:-1]
    is_partial = ndimage.maximum_filter1d(both, 3, axis=1) == both
    rows, bins = np.nonzero(is_partial)
    strength = np.exp(both[rows, bins].astype(float))
    weight = strength / (strength + power.max() * 10 ** (-_PARTIAL_DB / 10))
    seconds = (np.arange(len(frames)) / _HOPS + 0.5) * size / sample_rate
    found = _Changes(rows, bins, np.diff(level, axis=0)[rows, bins], weight, hz[band], seconds)
    return found._replace(change=found.without_decay(found.change))


class _Sweep:
    """One pedal's log response at each phase of its LFO, against the changes in the audio. A
    `timing` is each of its LFOs' rate in Hz and phase, (LFOs, 2)."""

    def __init__(self, model: Any, changes: _Changes, sample_rate: int) -> None:
        cycles, self._second = np.arange(_PHASES) / _PHASES, getattr(model, "second_lfo", None)
        if not isinstance(model, Pedal):
            gains = model.response(changes.hz, cycles[None], sample_rate)
        else:
            control = model.control(cycles)[None]
            if self._second:
                offsets = np.linspace(
                    min(self._second.offsets), max(self._second.offsets), _OFFSETS
                )
                control = model.control_at(model.position_of(control) + offsets[:, None])
            gains = pedal.transfer(model, changes.hz, control, sample_rate)
        self._changes, self._gains, self._own = changes, gains, np.array(model.lfos())
        self._tables: dict[int, np.ndarray] = {}

    def _levels(self, rate_hz: float) -> np.ndarray:
        """As a frame sees them, through which the LFO turns: (offsets, phases, bins)."""
        width = round(_HANN_DEVIATION * _WINDOW_SECONDS * abs(rate_hz) * _PHASES)
        if width not in self._tables:
            gains = ndimage.gaussian_filter1d(self._gains, width + 0.1, axis=1, mode="wrap")
            power = np.abs(gains) ** 2
            floor = _NOTCH_FLOOR * power.mean((0, 1)) + 1e-30
            self._tables[width] = np.log(power + floor, dtype=np.float32) / 2
        return self._tables[width]

    def _offsets(self, timing: np.ndarray) -> np.ndarray:
        """Where the second LFO has the sweep in each frame, from 0 to the last of `_OFFSETS`."""
        if not self._second:
            return np.zeros(len(self._changes.seconds))
        table = self._second.offsets - min(self._second.offsets)
        cycles = timing[1, 1] + timing[1, 0] * self._changes.seconds
        return modulation.read_cycle(table, cycles) / (max(table) + 1e-30) * (_OFFSETS - 1)

    def predicted(self, timing: np.ndarray) -> np.ndarray:
        changes, levels = self._changes, self._levels(timing[0, 0])
        place, part = np.divmod((timing[0, 1] + timing[0, 0] * changes.seconds) % 1 * _PHASES, 1)
        offset, share = np.divmod(self._offsets(timing), 1)

        def at(frames: np.ndarray, higher: int) -> np.ndarray:
            row = np.minimum(offset.astype(int) + higher, len(levels) - 1)[frames]
            below = place.astype(int)[frames]
            first, second = (levels[row, (below + k) % _PHASES, changes.bins] for k in (0, 1))
            return first + part[frames] * (second - first)

        def level(frames: np.ndarray) -> np.ndarray:
            low = at(frames, 0)
            return low + share[frames] * (at(frames, 1) - low) if self._second else low

        return changes.without_decay(level(changes.frames + 1) - level(changes.frames))

    def loss(self, timing: np.ndarray) -> float:
        return float(self._changes.losses(self.predicted(timing)).sum())

    def confidence(self, timing: np.ndarray) -> float:
        changes = self._changes
        gains = changes.losses(0 * changes.change) - changes.losses(self.predicted(timing))
        pooled = np.add.reduceat(gains, np.arange(0, len(gains), _HOPS))  # Frames overlap.
        return float(pooled.sum() / (np.sqrt(len(pooled)) * pooled.std() + 1e-30))

    def lines(self) -> list[np.ndarray]:
        """The likeliest timings."""
        changes, levels = self._changes, self._levels(self._own[0, 0])
        slope = np.roll(levels, -1, 1) - np.roll(levels, 1, 1)
        slope = np.tanh(slope / (np.abs(slope).mean() + np.float32(1e-30)))
        moved = np.zeros((len(changes.seconds) - 1, len(changes.hz)), np.float32)
        limited = np.tanh(changes.centred(changes.change) / _USUAL_CHANGE)
        moved[changes.frames, changes.bins] = changes.weight * changes.centred(limited)
        scores, seconds = (
            moved @ slope.swapaxes(1, 2),
            (changes.seconds[1:] + changes.seconds[:-1]) / 2,
        )
        if not self._second:
            table, span = (
                lines.PhaseTable(scores[0], seconds, harmonics=_HARMONICS),
                (limits.SEARCH_RATE_HZ[0], _FASTEST_HZ),
            )
            found = lines.best_lines(table, *span, _LINES, _APART_CYCLES)
            return [np.array([line[1:]]) for line in found]

        def with_second(phase: float) -> tuple[float, np.ndarray]:
            timing = np.array([self._own[0], (self._own[1, 0], phase)])
            rows = np.rint(self._offsets(timing)[1:]).astype(int)
            table = lines.PhaseTable(
                scores[rows, np.arange(len(rows))], seconds, harmonics=_HARMONICS // 2
            )
            span = self._own[0, 0] * (1 - _NEAR_RATE), self._own[0, 0] * (1 + _NEAR_RATE)
            agreement, *timing[0] = lines.best_lines(table, *span)[0]
            return agreement, timing

        tried = map(with_second, np.arange(_SECOND_PHASES) / _SECOND_PHASES)
        return [timing for _, timing in sorted(tried, key=lambda pair: -pair[0])[: _LINES // 2]]

    def refined(self, timing: np.ndarray) -> np.ndarray:
        """It moves the phases at the two ends, which are nearly independent."""
        seconds = self._changes.seconds[-1]

        def timing_of(ends: np.ndarray) -> np.ndarray:
            return np.c_[(ends[1::2] - ends[::2]) / seconds, ends[::2]]

        ends = (timing[:, 1:] + timing[:, :1] * np.array([0, seconds])).ravel()
        simplex = ends + np.eye(len(ends) + 1, len(ends), -1) / (2 * _HARMONICS)
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": np.inf}
        best = optimize.minimize(
            lambda own: self.loss(timing_of(own)), ends, method="Nelder-Mead", options=options
        )
        return timing_of(best.x)
