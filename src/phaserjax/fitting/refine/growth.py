"""Adds to the modulation where the error says that it is wanting.

A plain LFO that explains the take costs nothing here, and one that nearly does, a render or two.
"""

import numpy as np

from phaserjax.fitting.refine.descent import FINE, ROUGH, Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.parsimony import SOURCE_PRICE
from phaserjax.fitting.refine.refiner import POOR_ESR, SMALL_ESR, Refiner, Search
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.envelope import EnvelopeSource
from phaserjax.fitting.sources.free import FreeSweep
from phaserjax.fitting.sources.lfo import Lfo
from phaserjax.fitting.sources.source import Source, Track, Window

_EXPLAINED_ESR = 2e-4  # Below it nothing is looked for.
_IMITATION_ESR = 1e-3  # No LFO imitates an envelope better than this.
_NEAR_SHARE = 2.0  # An envelope that leaves this much more of the track is still worth refining.
_LEAST_SWEEP_SHARE = 0.3  # Of the error, that a better position would remove. Noise gives 0.1.
_LEAST_SOURCE_SHARE = 0.15  # Of the error, that one more source would remove.
# A free sweep can imitate much, and says nothing about other audio. So it must cut the error to a
# third, and a modulation that comes within a factor of 3 of it is taken instead.
_FREE_PRICE = 3.0
_FREE_GUESSES = 3
_FAINT_POINT = 0.1  # Of the mean weight. Stronger points of a track all count alike.
_HOPELESS_FREE_ESR = 0.3
_SMOOTH_ENOUGH_ESR = 5e-3  # A free sweep that leaves less has no jump worth following.
_SHARPER_PRICE = 1.5  # Closer knots take a few percent off any error, by following the noise.


def enrich(estimate: Estimate, refiner: Refiner) -> Estimate:
    """With any further source, and any optional part of the core, that pays."""
    estimate = prefer_envelope(estimate, refiner)
    estimate = estimate.core.grow(estimate, refiner)
    richer = add_source(estimate, refiner)
    return estimate if richer is estimate else richer.core.grow(richer, refiner)


def prefer_envelope(estimate: Estimate, refiner: Refiner) -> Estimate:
    """With an envelope alone, if that does better. Steady strumming can pass for an LFO."""
    if not isinstance(estimate.sources[0], Lfo) or estimate.esr < _IMITATION_ESR:
        return estimate
    descent = refiner.start(estimate)
    own, errors = descent.problem.position_errors(descent.outcome)
    if (share := errors.weight @ errors.position**2) < _LEAST_SWEEP_SHARE:
        return estimate
    measured, window = own._replace(position=own.position + errors.position), refiner.window()
    sources = explain.by_envelope(measured, window).sources
    if (
        measured.weight @ (measured.position - explain.position_of(sources, own.n, window)) ** 2
        > _NEAR_SHARE * share
    ):
        return estimate
    return refiner.if_under(estimate.esr, estimate.replace(sources=sources)) or estimate


def add_source(estimate: Estimate, refiner: Refiner) -> Estimate:
    """With a second LFO, or an envelope beside an LFO, if one pays."""
    if len(estimate.sources) > 1 or estimate.is_free or estimate.esr < _EXPLAINED_ESR:
        return estimate
    descent = refiner.start(estimate)
    window, errors = descent.problem.window, descent.problem.position_errors(descent.outcome)[1]
    if errors.weight @ errors.position**2 < _LEAST_SWEEP_SHARE:
        return estimate
    extras = [explain.by_lfo(errors, window).sources[0]]
    if isinstance(estimate.sources[0], Lfo):
        extras += explain.by_envelope(errors, window).sources
    extra = max(extras, key=lambda source: _share_explained(source, errors, window))
    if _share_explained(extra, errors, window) < _LEAST_SOURCE_SHARE:
        return estimate
    grown = estimate.replace(sources=in_order((*estimate.sources, extra), window))
    return refiner.if_under(estimate.esr / SOURCE_PRICE - SMALL_ESR, grown) or estimate


def follow_freely(search: Search, rival: float) -> Estimate | None:
    """Fits the sweep freely, which gets the circuit right and gives an exact track. Then looks
    again for LFOs or an envelope in that track. None if neither pays against `rival`."""
    refiner, window = search.refiner, search.refiner.window()
    best: Estimate | None = None
    for guess in search.guesses[:_FREE_GUESSES]:
        start = guess.driven_by((FreeSweep.along(guess.track, window),))
        found = refiner.roughly(start, min(rival / _FREE_PRICE, best.esr if best else np.inf))
        best = found if best is None or found.esr < best.esr else best
        if not POOR_ESR / _FREE_PRICE < best.esr < _HOPELESS_FREE_ESR:
            break
    if best is None or best.esr > min(rival / _FREE_PRICE**0.5, _HOPELESS_FREE_ESR):
        return None
    free = best.core.restructure(refiner.finely(best), refiner.under("free"))

    track = _exact_track(refiner.start(free))
    limit = min(max(_FREE_PRICE * free.esr, POOR_ESR), rival)
    sources = in_order(explain.explain(track, window)[0].sources, window)
    descent = refiner.start(free.replace(sources=sources)).run(ROUGH)
    explained = add_source(descent.estimate, refiner) if descent.esr > limit else descent.estimate
    if limit < explained.esr < _FREE_PRICE * limit:
        explained = refiner.start(explained).run(FINE).estimate
    other_esr = min(explained.esr, rival)
    is_close_call = max(free.esr, POOR_ESR) < other_esr <= _FREE_PRICE * free.esr
    if is_close_call and _FREE_PRICE * sharpen(free, refiner).esr < other_esr:
        return free  # Still blunt, and so still poor: the search for an LFO goes on.
    if explained.esr < limit:
        return explained
    return free if _FREE_PRICE * free.esr < rival else None


def sharpen(estimate: Estimate, refiner: Refiner) -> Estimate:
    """With a free sweep's knots closer together, if that pays. A sample-and-hold LFO jumps."""
    sweep = estimate.sources[0]
    if (
        not isinstance(sweep, FreeSweep)
        or not _SMOOTH_ENOUGH_ESR < estimate.esr < _HOPELESS_FREE_ESR
    ):
        return estimate
    closer = estimate.replace(sources=(sweep.subdivided(),))
    return refiner.if_under(estimate.esr / _SHARPER_PRICE, closer) or estimate


def in_order(sources: tuple[Source, ...], window: Window) -> tuple[Source, ...]:
    """As a model holds them: the wider LFO first, and an envelope last."""
    n = np.linspace(window.start, window.stop, 2_000)
    return tuple(
        sorted(
            sources, key=lambda s: (isinstance(s, EnvelopeSource), -np.std(s.position(n, window)))
        )
    )


def _exact_track(descent: Descent) -> Track:
    """The position as the estimate has it, weighted by how well the audio tells it."""
    track = descent.problem.position_errors(descent.outcome)[0]
    return track._replace(weight=track.weight / (track.weight + _FAINT_POINT * track.weight.mean()))


def _share_explained(source: Source, errors: Track, window: Window) -> float:
    left = errors.position - source.position(errors.n, window)
    return float(errors.weight @ (errors.position**2 - left**2))
