"""Carries an estimate from the part of a take that it was made on to all of it."""

import dataclasses

import numpy as np

from phaserjax.engines.host import playing
from phaserjax.fitting.locking import by_track, phase_drift
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.descent import Descent, DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.select.selection import Proposal
from phaserjax.fitting.sources.free import FreeSweep
from phaserjax.fitting.sources.lfo import LfoSource

_LEAST_JACOBIAN_SECONDS = 8.0
_JACOBIAN_SHARE = 1 / 3  # Of the take: enough to give each knot of the wander a few segments.
_STEPS, _LEAST_GAIN = 8, 0.02
_SAME_PATH_SAMPLES = 20  # The aligner is never this far off the direct path if it has found that.


def extend(estimate: Estimate, whole: Refiner) -> Estimate:
    """Returns the estimate with the LFOs' wander, or a free sweep, found roughly through all of
    `whole.span`."""
    take = whole.take
    knots = [
        source.knots for source in estimate.sources if isinstance(source, LfoSource | FreeSweep)
    ]
    if not knots:
        return estimate
    # Across the whole take, the aligner's drift is better than one from a part. But if the
    # estimate's lag is far from the aligner's, that followed a moving delay.
    middle, clock = knots[0].mean(), estimate.clock
    if abs(gap := clock.lag(middle) - take.clock.lag(middle)) < _SAME_PATH_SAMPLES:
        clock = take.clock.moved(gap)
    part, model = take._replace(clock=clock).part(*whole.span), estimate.model(take.sample_rate)
    if estimate.is_free:
        track = by_track.measure(model, part)[0]
        # A model's position may differ from its estimate's by a constant, or by a factor.
        inside = (track.n > knots[0][0]) & (track.n < knots[0][-1])
        known = estimate.sources[0].position(track.n[inside], whole.window())
        cycles = model.phase + model.rate_hz * track.n[inside] / take.sample_rate
        line = np.polyfit(model.position_of(model.control(cycles)), known, 1)
        track = track._replace(position=np.polyval(line, track.position))
        return estimate.replace(clock=clock, sources=(FreeSweep.along(track, whole.window()),))
    wanders = phase_drift.follow(model, part)
    sources = list(estimate.sources)
    for i, (places, wander) in enumerate(wanders):
        if isinstance(lfo := sources[i], LfoSource):
            sources[i] = dataclasses.replace(lfo, knots=places, wander=wander)
    return estimate.replace(clock=clock, sources=tuple(sources))


def on_whole(candidate: Candidate, whole: Refiner, label: str) -> Proposal:
    """The proposal to refine a candidate on all of `whole.span`."""
    seconds = max(_LEAST_JACOBIAN_SECONDS, _JACOBIAN_SHARE * whole.span[1] / whole.take.sample_rate)

    def descend(start: Estimate, limit: float) -> Descent:
        return whole.start(extend(start, whole)).run(
            (DescentPhase(seconds, _STEPS, _LEAST_GAIN),), limit
        )

    return candidate.propose(
        label, candidate.estimate, candidate.esr, refiner=whole, descend=descend
    )


def wander(estimate: Estimate, length: int) -> np.ndarray | None:
    """Each LFO's wander at each sample, or None if they are steady."""
    found = estimate.wander(np.arange(length))
    return found if found.any() else None


def play(estimate: Estimate, sample_rate: int, audio: np.ndarray, start: int = 0) -> np.ndarray:
    """Audio that starts at a dry sample, through the model, with the wander followed."""
    offsets = estimate.wander(start + np.arange(len(audio)))
    return playing.play(estimate.model(sample_rate), audio, sample_rate, offsets, start=start)


def sides(candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dry side, the wet side and the model's output, where the estimate was made."""
    estimate, span = candidate.estimate, candidate.refiner.span
    part = candidate.refiner.take._replace(clock=estimate.clock).part(*span)
    valid, output = part.valid(), play(estimate, part.sample_rate, part.dry, span[0])
    return part.dry * valid, part.aligned() * valid, output * valid
