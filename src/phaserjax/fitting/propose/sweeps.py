"""Proposals that change what moves the control: LFOs, an envelope, or a free sweep."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from phaserjax.fitting.refine.candidate import FALLBACK_BOUND, Candidate, bound_behind
from phaserjax.fitting.select.penalties import FOLDED_WAVE
from phaserjax.fitting.select.selection import Diagnostic, Move
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.free import FreeSweep
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource, Track, position_of

_CHANCE_SHARE = 0.12  # Of an error that is only noise, a better position seems to remove this much.
_NEAR_SHARE = 2.0  # An envelope that leaves this much more of the track is still refined.
_FAINT_POINT = 0.1  # Of the mean weight. Stronger points of a track all count alike.
_FAINT_SOURCE = 0.1  # Of the first source's width. A wider one is surely needed.
_SMOOTH_SWEEP_BOUND = 3e-3  # What close knots leave of a sweep that jumps.
# Wander of more cycles than this may be making up for a wrong rate and shape. A steady LFO is
# proposed if it misses the track by under this share of what the present one would.
_MUCH_WANDER, _STEADIED_SHARE, _STEADYING_STEPS = 0.01, 0.1, 20


def propose(candidate: Candidate) -> Iterator[Move]:
    estimate = candidate.estimate
    if estimate.is_free:
        parts = candidate.refiner.parts(estimate.replace(sources=()))
        test = functools.partial(_explain_free_sweep, candidate)
        yield Diagnostic("an LFO or an envelope in the free sweep", 0.0, parts, test)
    elif estimate.sources:
        yield candidate.diagnostic("the sweep's error", functools.partial(_repair_sweep, candidate))
        yield from simpler(candidate)
        first = estimate.sources[0]
        is_alone = len(estimate.sources) == 1
        if is_alone and isinstance(first, LfoSource) and np.ptp(first.wander) > _MUCH_WANDER:
            test = functools.partial(_steady_lfo, candidate, first)
            yield candidate.diagnostic("the wander's cause", test, bound=candidate.esr)


def simpler(candidate: Candidate) -> Iterator[Move]:
    """Proposes plainer sources that would make the same sweep."""
    yield from _true_rates(candidate)
    yield from _one_source(candidate)
    for lfo in candidate.refiner.folded(candidate.estimate)[:1]:
        kept = [part for part in candidate.parts if part not in (FOLDED_WAVE, "repeating wave")]
        test = functools.partial(_simpler_wave, candidate, lfo)
        yield Diagnostic("a simpler wave in the sweep", candidate.esr, tuple(kept), test)


def closer_knots(candidate: Candidate) -> Iterator[Move]:
    """Proposes closer knots for a free sweep that jumps, as a sample-and-hold LFO does. It is
    proposed last: with close knots a free sweep would fit a square LFO well enough to end the
    search for it."""
    for sweep in candidate.estimate.sources:
        if isinstance(sweep, FreeSweep) and "close knots" not in candidate.parts:
            start = candidate.estimate.replace(sources=(sweep.subdivided(),))
            yield candidate.propose("closer knots in the free sweep", start, _SMOOTH_SWEEP_BOUND)


def _repair_sweep(candidate: Candidate) -> Iterator[Move]:
    """The moves that the error of the position points to."""
    (own, errors), sources = candidate.tracks, candidate.estimate.sources
    share = max(errors.weight @ errors.position**2 - _CHANCE_SHARE, 0) / (1 - _CHANCE_SHARE)
    bound = candidate.bound_from(share)
    measured = own._replace(position=own.position + errors.position)
    chain = candidate.estimate.chain
    if isinstance(sources[0], LfoSource) and not chain:
        test = functools.partial(_envelope_alone, candidate, measured, bound)
        yield candidate.diagnostic("an envelope in the sweep", test, ["envelope"], bound)
    if len(sources) == 1:
        test = functools.partial(_second_source, candidate)
        yield candidate.diagnostic("a second source in the sweep", test, ["second source"], bound)
    if chain:  # Its Jacobian does not reach every knot of a free sweep.
        return
    # The evidence is itself a free sweep, so it is taken nearly at its word. As in a first search,
    # that is a way to other sources, and a second-best one.
    free_bound = candidate.esr * (1 - share) ** 2 + FALLBACK_BOUND
    test = functools.partial(_free_sweep, candidate, measured)
    parts = candidate.refiner.parts(candidate.estimate.replace(sources=()))
    yield Diagnostic("the sweep as measured", free_bound, parts, test)


def _free_sweep(candidate: Candidate, measured: Track) -> Iterator[Move]:
    sweep = FreeSweep.along(_evened(measured), candidate.refiner.window())
    yield candidate.propose("a free sweep", candidate.estimate.replace(sources=(sweep,)), 0.0)


def _envelope_alone(candidate: Candidate, measured: Track, bound: float) -> Iterator[Move]:
    """Steady strumming can pass for an LFO."""
    window, errors = candidate.refiner.window(), candidate.tracks[1]
    sources = explain.by_envelope(measured, window).sources
    left = measured.position - position_of(sources, measured.n, window)
    if measured.weight @ left**2 < _NEAR_SHARE * errors.weight @ errors.position**2:
        start = candidate.estimate.replace(sources=sources)
        yield candidate.propose("an envelope in place of the LFO", start, bound)


def _second_source(candidate: Candidate) -> Iterator[Move]:
    """A second LFO, or an envelope beside an LFO: whichever explains more of the error."""
    window, errors, (first,) = (
        candidate.refiner.window(),
        candidate.tracks[1],
        candidate.estimate.sources,
    )

    def share_explained(source: FitSource) -> float:
        left = errors.position - source.position(errors.n, window)
        return float(errors.weight @ (errors.position**2 - left**2))

    extras = [explain.by_lfo(errors, window).sources[0]]
    if isinstance(first, LfoSource) and not candidate.estimate.chain:
        extras += explain.by_envelope(errors, window).sources
    extra = max(extras, key=share_explained)
    start = candidate.estimate.replace(sources=explain.in_order((first, extra), window))
    label = "one more LFO" if isinstance(extra, LfoSource) else "an envelope beside the LFO"
    yield candidate.propose(label, start, candidate.bound_from(share_explained(extra)))


def _explain_free_sweep(candidate: Candidate) -> Iterator[Move]:
    window = candidate.refiner.window()
    explanations = explain.explain(_evened(candidate.tracks[0]), window)
    for misfit, sources in explanations:
        label = f"the free sweep as {' + '.join(source.KIND for source in sources)}"
        start = candidate.estimate.replace(sources=explain.in_order(sources, window))
        # A smooth source may well do better than knots that followed the noise.
        bound = min(candidate.esr, FALLBACK_BOUND) + bound_behind(misfit, explanations[0].misfit)
        yield candidate.propose(label, start, bound)


def _true_rates(candidate: Candidate) -> Iterator[Move]:
    """Proposes a higher rate for an LFO whose wave repeats within its cycle."""
    if "repeating wave" in candidate.parts:
        sources = [
            s.unfolded() if isinstance(s, LfoSource) else s for s in candidate.estimate.sources
        ]
        start = candidate.estimate.replace(sources=tuple(sources))
        yield candidate.propose("a multiple of the LFO's rate", start, candidate.esr)


def _simpler_wave(candidate: Candidate, lfo: LfoSource) -> Iterator[Move]:
    """Proposes a plain wave for a wave that may hold a cycle and a half, or any other number, of
    the true one."""
    window, track, sources = (
        candidate.refiner.window(),
        candidate.tracks[0],
        candidate.estimate.sources,
    )
    own = _evened(track._replace(position=lfo.position(track.n, window)))
    if plain := explain.by_faster_lfo(own, window, lfo):
        sources = tuple(plain if source is lfo else source for source in sources)
        label = f"a wave of one peak at {plain.rate_hz:.3g} Hz"
        yield candidate.propose(label, candidate.estimate.replace(sources=sources), candidate.esr)


def _one_source(candidate: Candidate) -> Iterator[Move]:
    """Proposes to do without a second source that is faint or creeps. It may only have explained a
    noisy track, or a fault in the take."""
    estimate, refiner = candidate.estimate, candidate.refiner
    if len(estimate.sources) != 2:
        return
    window, (faint, strong) = refiner.window(), refiner.by_width(estimate)
    offsets, others = (source.position(refiner.heard, window) for source in (faint, strong))
    if np.std(offsets) < _FAINT_SOURCE * np.std(others) or refiner.has_creeping_extra(estimate):
        alone = strong.shifted(float(offsets.mean()), 0, window.sample_rate)
        yield candidate.propose(
            "no second source", estimate.replace(sources=(alone,)), candidate.esr
        )


def _steady_lfo(candidate: Candidate, lfo: LfoSource) -> Iterator[Move]:
    """A steady LFO along the same track. Over few cycles, wander can make up for a wrong rate and
    shape, and the saved model would then have those."""
    window, track = candidate.refiner.window(), candidate.tracks[0]
    bare = (dataclasses.replace(lfo, knots=np.zeros(1), wander=np.zeros(1)),)

    def miss(sources: tuple[FitSource, ...]) -> float:
        return track.weight @ (position_of(sources, track.n, window) - track.position) ** 2

    # The present wave may be in a false minimum, so a new one is tried beside it.
    starts = bare, explain.by_lfo(track, window).sources
    polished = [explain.polish(start, track, window, _STEADYING_STEPS).sources for start in starts]
    steady = min(polished, key=miss)
    if miss(steady) < _STEADIED_SHARE * miss(bare):
        start = candidate.estimate.replace(sources=steady)
        yield candidate.propose("a steadier LFO", start, candidate.esr)


def _evened(track: Track) -> Track:
    """Returns the track with weights that say only whether the audio tells each point."""
    return track._replace(weight=track.weight / (track.weight + _FAINT_POINT * track.weight.mean()))
