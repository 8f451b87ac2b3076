"""Finds a known pedal's rate and phase from the wet side alone.

Each bend of the audio is matched with the model's own at every phase of its LFO, for a band of
rates at a time. That table is summed along every line of rate and phase, and the best few lines are
refined under the loss of `bends.py`. Each channel is locked for itself.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, is_traced, on_host
from phaserjax.engines import recurrence, render
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.fitting.locking import constraints, lines, relock
from phaserjax.fitting.seeking import space
from phaserjax.fitting.wet_only import bends as bending
from phaserjax.fitting.wet_only.bends import Bends
from phaserjax.fitting.wet_only.matching import LEAST_CONFIDENCE, ROUGH, Matcher
from phaserjax.model import checking
from phaserjax.model.board import Board
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE
from phaserjax.model.graph import node, panel, stereo
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.pedal import Pedal

_LEAST_SECONDS, _MOST_SECONDS = 1.0, 20.0
_PHASES, _HARMONICS = 96, 40
_BAND_EDGES_HZ = (limits.SEARCH_RATE_HZ[0], 0.15, 0.3, 0.6, 1.2, 2.5, 5.0, 10.0)
_LINES, _REFINED, _APART_CYCLES = 3, 3, 0.1  # Of each table, and of all.
# A second LFO is tried at its own rate, at so many phases, with the first within this share of its.
_SECOND_PHASES, _NEAR_RATE = 16, 0.15
_SILENT = 1e-3  # Of the loudest channel's amplitude.
_SAME_CYCLES = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class Locked:
    """What `lock` found.

    Attributes:
        model: At the rates and phases found, for `render`. A pedal has the `stereo_phase` too.
        rate_hz, phase: Its first LFO's. The phase is in cycles, at the first sample.
        confidence: By how many standard errors the sweep explains the partials' movement better
            than no sweep does, in the clearest channel. Of a board it is the least sure pedal's.
        channels: For `undo`, each channel's own model; None for one in which it is not heard.
    """

    model: Any
    rate_hz: float
    phase: float
    confidence: float
    channels: tuple[Any, ...] = ()

    @property
    def is_heard(self) -> bool:
        """Whether the confidence is 4 or more. If not, the rate and phase mean nothing."""
        return self.confidence >= LEAST_CONFIDENCE


@recurrence.off_mesh
def lock(model: Block, y: Any, sample_rate: int | None = None) -> Locked:
    """Finds a known pedal's rate and phase in its output, with no dry side.

    It needs sustained notes. Any rate up to 10 Hz is looked for, as the knob may have been turned;
    of a pedal with a second LFO, only rates near its own. If the pedal is not heard in a channel
    that has sound, it warns.

    Args:
        model: A pedal, a board, or a graph with one LFO.
        y: The wet side, as `render` takes audio. Of a long one the loudest 20 s are used.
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
    columns = render.as_columns(as_audio(y, "y"))
    found = of_channels(on_host(model), columns, sample_rate)
    if doubt := doubt_of(found, columns):
        warnings.warn(doubt, PhaserWarning, stacklevel=3)
    return found


def doubt_of(found: Locked, y: np.ndarray) -> str | None:
    """Where the pedal is not heard in (samples, channels), if anywhere."""
    if not found.is_heard:
        return (
            f"This pedal is not heard in the audio: the confidence is {found.confidence:.1f}, and "
            f"{LEAST_CONFIDENCE:g} is the least. Check that it is the same pedal and setting, and "
            "that the audio has a few seconds of sustained notes."
        )
    if missed := [str(c) for c in sounding(y) if found.channels[c] is None]:
        return (
            f"This pedal is not heard in channel {', '.join(missed)}, which undo leaves as it is."
        )
    return None


def is_enough(y: np.ndarray, sample_rate: int) -> bool:
    return len(y) >= _LEAST_SECONDS * sample_rate and bool(y.any())


def sounding(y: np.ndarray) -> list[int]:
    """The numbers of the channels that are not silent beside the loudest."""
    levels = y.std(0)
    return np.flatnonzero(levels > _SILENT * levels.max()).tolist()


def of_channels(model: Any, y: np.ndarray, sample_rate: int) -> Locked:
    """`lock` on checked audio of (samples, channels)."""
    if not (is_enough(y, sample_rate) and sounding(y)):
        raise PhaserError(
            f"The wet side is silent or under {_LEAST_SECONDS:g} s. Give a few seconds of playing."
        )
    checking.check(model, sample_rate)
    each: dict[int, tuple[Any, float]] = {}
    for c in sounding(y):
        same = (own for k, own in each.items() if np.array_equal(y[:, k], y[:, c]))
        known = None if model.is_stereo else next(same, None)
        each[c] = known or locked(stereo.at_side(model, c % 2), y[:, c], sample_rate)
    heard = {c: own for c, (own, confidence) in each.items() if confidence >= LEAST_CONFIDENCE}
    clearest = max(each, key=lambda c: each[c][1])
    whole = _of_whole(model, heard or {clearest: each[clearest][0]})
    rate_hz, phase = map(float, whole.lfos()[0])
    channels = tuple(map(heard.get, range(y.shape[1]))) if heard else ()
    fields = {"rate_hz": rate_hz, "phase": phase, "confidence": each[clearest][1]}
    return Locked(model=whole, channels=channels, **fields)


def locked(model: Any, y: np.ndarray, fs: int, *, is_near: bool = False) -> tuple[Any, float]:
    """One channel's model and its confidence. If it `is_near` already, no other rate is tried."""
    parts = _swept_parts(model, fs)
    start, bends = _loudest(y, fs)
    if not bends.is_enough:
        return model, 0.0
    model, confidences = relock.started_at(model, start / fs), []
    for number in range(len(parts)):
        part, matcher = _swept_parts(model, fs)[number], Matcher(bends, fs)
        best = _best_of([part] if is_near else guesses(part, matcher), matcher)
        confidences.append(matcher.confidence(best))
        model = _with_part(model, part, best)
        # Parts in series multiply, and so do their bends.
        bends = bends.without(Matcher.predicted_of(best, bends, fs)) if parts[1:] else bends
    return relock.started_at(model, -start / fs), min(confidences)


def _with_part(model: Block, part: Block, other: Block) -> Any:
    return node.rebuilt(model, lambda old, new: other if old is part else new)


def confidence_in(model: Any, y: np.ndarray, sample_rate: int) -> float:
    """Returns the confidence in a model whose LFOs are taken as they are; 0 if there is nothing to
    tell by."""
    is_steady = relock.can_start_anywhere(model) and space.can_search(model, sample_rate)
    if not (model.lfos() and is_steady and is_enough(y, sample_rate)):
        return 0.0
    start, bends = _loudest(y, sample_rate)
    model = relock.started_at(model, start / sample_rate)
    return Matcher(bends, sample_rate).confidence(model) if bends.is_enough else 0.0


def _of_whole(model: Any, heard: dict[int, Any]) -> Any:
    """The model with its first channel's timing, and a pedal's right channel as far ahead as the
    audio's is."""
    first, own = next(iter(heard.items()))
    if not model.is_stereo:
        model = own
    elif len(sided := stereo.at_side(model, first % 2).lfos()) == len(model.lfos()):
        for number, ((rate_hz, phase), (_, before)) in enumerate(zip(own.lfos(), sided)):
            model = model.with_lfo(number, rate_hz, phase - before + model.lfos()[number][1])
    if isinstance(model, Pedal) and {0, 1} <= heard.keys():
        ahead = float(heard[1].phase - heard[0].phase + 0.5) % 1 - 0.5
        if abs((ahead - model.stereo_phase + 0.5) % 1 - 0.5) > _SAME_CYCLES:
            return model.with_knobs(stereo_phase=ahead)
    return model


def can_lock(part: Any, sample_rate: int) -> bool:
    """Whether its LFOs are those of one sweep."""
    most = 1 + bool(getattr(part, "second_lfo", None))
    return len(part.lfos()) <= most and space.can_search(part, sample_rate)


def _swept_parts(model: Any, sample_rate: int) -> list[Any]:
    """Each part that is on and has an LFO."""
    parts = [model]
    if isinstance(model, Board):
        every = panel.parts_of(model).items()
        parts = [own.block for name, own in every if own.board and model.knob(name)]
    parts = [part for part in parts if part.lfos()]
    if not parts:
        raise PhaserError("This model has no LFO to lock. Give it to undo as it is.")
    if not all(can_lock(own, sample_rate) for own in parts):
        raise PhaserError(
            "With no dry side only the steady LFOs of one sweep can be found, and this model has "
            "others. Lock it with evaluate on a take that has both sides, or set its LFOs by hand."
        )
    return parts


def _loudest(y: np.ndarray, sample_rate: int) -> tuple[int, Bends]:
    """The start of the stretch that has the most sound, and its bends."""
    start, length = 0, round(_MOST_SECONDS * sample_rate)
    if len(y) > length:
        levels = [np.abs(y[i : i + sample_rate]).mean() for i in range(0, len(y), sample_rate)]
        start = sample_rate * int(
            np.convolve(levels, np.ones(round(_MOST_SECONDS)), "valid").argmax()
        )
    start = min(start, max(len(y) - length, 0))
    return start, Bends.of(y[start : start + length], sample_rate)


def _best_of(guesses: Sequence[Any], matcher: Matcher) -> Any:
    def refined(model: Any, **options: Any) -> Any:
        timing = constraints.timing_names(model)
        held = [name for name in model.parameters() if name not in timing]
        return _at_own_rate(matcher.refined(model, held, **options))

    likeliest = sorted(guesses, key=lambda own: -matcher.gain(own, ROUGH))[:_REFINED]
    return max((refined(refined(own, scale=ROUGH)) for own in likeliest), key=matcher.gain)


def _at_own_rate(model: Any) -> Any:
    """A captured pedal's rate pot may change its sweep too."""
    if (pot := KNOB_PREFIX + RATE) not in model.knobs:
        return model
    rate_hz, phase = model.lfos()[0]
    turned = model.with_knobs(**{pot: float(np.clip(rate_hz, *model.knob_range(pot)))})
    return turned.with_lfo(0, rate_hz, phase)


def guesses(model: Any, matcher: Matcher) -> list[Any]:
    """The model at the likeliest rates and phases."""
    if len(model.lfos()) == 1:
        return [
            own
            for span in itertools.pairwise(_BAND_EDGES_HZ)
            for own in _lines(model, span, matcher)
        ]
    (own_hz, _), (second_hz, _) = model.lfos()
    span = own_hz * (1 - _NEAR_RATE), own_hz * (1 + _NEAR_RATE)
    seconds = (model.with_lfo(1, second_hz, i / _SECOND_PHASES) for i in range(_SECOND_PHASES))
    return [next(_lines(own, span, matcher)) for own in seconds]


def _lines(model: Any, span_hz: tuple[float, float], matcher: Matcher) -> Iterator[Any]:
    """The model on each of the best lines of its first LFO, within a band of rates."""
    bends, rate_hz = matcher.bends, float(np.sqrt(np.prod(span_hz)))
    model = _at_own_rate(model.with_lfo(0, rate_hz, 0.0))
    frames = np.rint(bends.seconds[1] / matcher.hop_seconds).astype(int)
    scores = np.zeros((frames.max() + 1, _PHASES))
    for i in range(_PHASES):
        # Each bend's middle moment is at this phase, wherever in the take it is.
        soft = bending.softened(matcher.predicted(model, i / _PHASES - rate_hz * bends.seconds[1]))
        scores[:, i] = np.bincount(frames, (soft * bends.soft.conj()).real)
    table = lines.PhaseTable(scores, np.arange(len(scores)) * matcher.hop_seconds, None, _HARMONICS)
    for line in lines.best_lines(table, *span_hz, _LINES, _APART_CYCLES):
        yield _at_own_rate(model.with_lfo(0, *line[1:]))
