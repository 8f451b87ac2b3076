"""Makes what was heard into a finished model: with each further freedom that clearly gains,
and with error bars."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from phaserjax import registry
from phaserjax.fitting.locking import constraints, freedoms
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.outcome import error_bars
from phaserjax.fitting.outcome.error_bars import Interval
from phaserjax.fitting.seeking import free_waves, repeats
from phaserjax.fitting.wet_only.bends import USUAL_BEND
from phaserjax.fitting.wet_only.listening import Listener
from phaserjax.fitting.wet_only.matching import ROUGH, Matcher
from phaserjax.model import pedal
from phaserjax.model.graph import node
from phaserjax.model.pedal import Pedal

# A pedal's coupling capacitors are in the bass, and a filter gets there only by many small steps.
_FILTER_HZ = {"wet": 120.0, "loop": 250.0}
_LEAST_FEEDBACK = 0.1  # Less is taken for none.
_GAIN_FACTOR, _GAIN_MARGIN = 1.01, 0.008  # A freedom that only follows chance gains less.
_REPEATING_CYCLES = 1.8  # With fewer, a freer wave would take up what does not repeat.
_HARMONICS, _STEPS = 10, 15
_PARTS, _COVERAGE, _SMALL_STEP = 8, 0.95, 0.02


class Completed(NamedTuple):
    """A model, and what may move in it.

    Attributes:
        options: For `Matcher.refined`.
        learned: The names of the LFOs whose waves were free.
    """

    model: Any
    held: list[str]
    options: dict[str, Any]
    learned: frozenset[str] = frozenset()


class Finished(NamedTuple):
    model: Any
    error_bars: dict[str, Interval]


def completed(heard: Any, listener: Listener, matcher: Matcher, sample_rate: int) -> Completed:
    """`heard` is one of the listener's answers."""
    if listener.kind:
        return _completed_pedal(listener.kind.pedal(heard, sample_rate), matcher)
    return _completed_start(heard, listener.limits, matcher)


def finished(own: Completed, listener: Listener, whole: Matcher) -> Finished:
    """Refined on all the partials, and in its usual form."""
    model = whole.refined(own.model, own.held, **own.options)
    if listener.kind:
        model = registry.fitter_class(model.CORE).named(pedal.normalised(model))
        model = dataclasses.replace(model, gain=1.0)
    else:
        model = listener.limits.applied(free_waves.normalised(model, set(own.learned)))
    return Finished(model, _error_bars(model, own.held, whole))


def _completed_pedal(model: Pedal, matcher: Matcher) -> Completed:
    """A fixed tone and the gain are always held."""
    free = ["rate_hz", "phase", model.SWEEP, *["mix"] * model.has_dry_path]
    has_loop = abs(model.feedback) > _LEAST_FEEDBACK
    model = model if has_loop else dataclasses.replace(model, feedback=0.0)
    free += ["feedback"] * has_loop

    def refined(start: Pedal, names: list[str], **options: Any) -> Completed:
        held = sorted(start.parameters().keys() - node.matching(start.parameters(), names))
        return _annealed(Completed(start, held, options), matcher)

    best = refined(model, free)
    if model.has_dry_path:
        names = ["wet", *["loop"] * has_loop]
        filters = {k: getattr(model, k)._replace(frequency_hz=_FILTER_HZ[k]) for k in names}
        coloured = refined(dataclasses.replace(best.model, **filters), free + names)
        if _better(coloured, best, matcher) is coloured:
            best, free = coloured, free + names
    if best.model.rate_hz * np.ptp(matcher.bends.seconds) < _REPEATING_CYCLES:
        return best
    return _better(refined(best.model, free, harmonics=_HARMONICS), best, matcher)


def _completed_start(heard: Any, limits: Constraints, matcher: Matcher) -> Completed:
    """A user's graph may have a fixed tone, which the loss is deaf to, and which so stays."""
    names = constraints.lfo_names(heard)
    learned = frozenset(names[id(lfo)] for lfo in node.find(heard, free_waves.RoughLfo))

    def refined(start: Any) -> Completed:
        deaf = matcher.unheard(start) - constraints.timing_names(start)
        held = sorted(deaf | limits.held.intersection(start.parameters()))
        return _annealed(Completed(start, held, {"ranges": limits.ranges}, learned), matcher)

    plain = refined(repeats.expanded(free_waves.settled(heard, limits)))
    return _better(refined(free_waves.with_tables(plain.model, limits)), plain, matcher)


def _annealed(start: Completed, matcher: Matcher) -> Completed:
    """It stays as it is if it would end unstable."""
    model = start.model
    for scale in 2 * ROUGH, ROUGH, USUAL_BEND:
        model = matcher.refined(model, start.held, scale=scale, steps=_STEPS, **start.options)
    is_playable = freedoms.is_playable(model, model.usual_sample_rate())
    return start._replace(model=model) if is_playable else start


def _better(richer: Completed, plain: Completed, matcher: Matcher) -> Completed:
    is_better = matcher.gain(richer.model) > _GAIN_FACTOR * matcher.gain(plain.model) + _GAIN_MARGIN
    return richer if is_better else plain


def _error_bars(model: Any, held: list[str], matcher: Matcher) -> dict[str, Interval]:
    """Finds the intervals by the jackknife over stretches of time, as in
    `outcome/error_bars.py`."""

    def quantities(own: Any) -> dict[str, float]:
        if own.lead:
            return error_bars.quantities([own])
        return {k: x for k, x in own.parameters().items() if not np.ndim(x) and k not in held}

    moved = matcher.left_out_in_turn(model, held, _PARTS, _SMALL_STEP)
    replicates = np.array([list(quantities(own).values()) for own in moved]) / _SMALL_STEP
    factor = special.stdtrit(_PARTS - 1, (1 + _COVERAGE) / 2) * np.sqrt(_PARTS - 1)
    halves = (factor * np.std(replicates, 0)).tolist()
    found = zip(quantities(model).items(), halves)
    return {name: Interval(x, x - half, x + half) for (name, x), half in found if name not in held}
