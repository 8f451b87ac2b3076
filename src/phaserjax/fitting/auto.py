"""The auto recipe: search, train and refine, with no hints."""

import functools

import numpy as np

from phaserjax.config import Config
from phaserjax.engines import stream
from phaserjax.fitting import hum, lock, rank, search, segments
from phaserjax.fitting.clock import Take
from phaserjax.fitting.estimate import Estimate
from phaserjax.fitting.job import Job
from phaserjax.fitting.problem import Problem
from phaserjax.fitting.refine import Descent
from phaserjax.fitting.result import Fitted, seeds_of

# Seconds in a Jacobian, most steps, and the least gain a step; see `Descent.run`.
_ROUGH = ((1.4, 14, 0.08),)
_FINE = ((2.9, 16, 0.03), (8.0, 8, 0.015))
_MOST_CANDIDATES = 5
_STAGGER_GAIN = 0.15
_POOR_ESR = 0.02
_FAINT_FEEDBACK = 0.2


def fit(take: Take, length: int, cfg: Config, job: Job) -> Fitted:
    """Fits the first `length` samples. The circuit is settled on the part that the search chose."""
    job.report("search")
    found = search.search(take.part(0, length), cfg.stages)
    segments.prepare(found.hypotheses[0].family.stages)
    ranked = rank.rank(found, take, cfg, job)
    focus, like = (found.start, found.stop), ranked.estimates[0]
    is_long = focus != (0, length)

    chosen, estimate = job.once(
        "rough", (0, like), lambda: _best_candidate(take, focus, ranked, job)
    )
    everywhere = _followed(take, length, estimate) if is_long else estimate
    play = functools.partial(_play, everywhere, take.sample_rate)
    take, hum_hz = hum.removed(take._replace(clock=everywhere.clock), play)

    estimate = job.once(
        "fine", like, lambda: _descent(take, focus, estimate, job).run(_FINE).estimate
    )
    estimate = job.once("stagger", like, lambda: _best_stagger(take, focus, estimate, job))
    if is_long:
        schedule = ((max(8.0, length / take.sample_rate / 3), 5, 0.02),)
        estimate = _followed(take, length, estimate)
        estimate = job.once(
            "whole", like, lambda: _descent(take, (0, length), estimate, job).run(schedule).estimate
        )
    estimate = job.once("simple", like, lambda: _simplest(take, length, estimate, job))

    scores = np.array([e.esr for e in ranked.estimates])
    return Fitted(
        estimate.model(take.sample_rate),
        take._replace(clock=estimate.clock),
        seeds_of(ranked.labels, ranked.losses, scores, chosen),
        estimate.lead(np.arange(length)) if estimate.wander.any() else None,
        (f"Mains hum at {hum_hz:.1f} Hz was removed.",) if hum_hz else (),
    )


def _descent(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Descent:
    return Descent(Problem(take, *span, estimate), estimate, job)


def _best_candidate(
    take: Take, span: tuple[int, int], ranked: rank.Ranked, job: Job
) -> tuple[int, Estimate]:
    """Refines the best hypothesis a little, and others if they ranked close or it does poorly."""
    order = np.argsort([e.esr for e in ranked.estimates], kind="stable").tolist()
    tried: dict[int, Estimate] = {}
    for i in order:
        estimate, best = ranked.estimates[i], min((e.esr for e in tried.values()), default=np.inf)
        margin = 3.0 if best > _POOR_ESR else 1.3 if best > 1e-4 else 1.0
        if tried and (
            job.stopped
            or len(tried) == _MOST_CANDIDATES
            or estimate.esr > margin * ranked.estimates[order[0]].esr
        ):
            break
        if not any(_alike(estimate, ranked.estimates[j]) for j in tried):
            estimate = estimate.spread(ranked.spreads[i] if ranked.spreads[i] > 0.5 else 0.0)
            tried[i] = _descent(take, span, estimate, job).run(_ROUGH, best).estimate
    return min(tried.items(), key=lambda item: item[1].esr)


def _alike(a: Estimate, b: Estimate) -> bool:
    return (
        a.stages == b.stages
        and abs(a.rate_hz / b.rate_hz - 1) < 0.01
        and abs(a.esr / b.esr - 1) < 0.05
    )


def _best_stagger(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    """Tries equal stages if they are staggered, and staggered ones if they are equal."""
    if job.stopped or (estimate.esr < 2e-5 and not estimate.staggered):
        return estimate
    price = 1 - _STAGGER_GAIN if estimate.staggered else 1 / (1 - _STAGGER_GAIN)
    other = _descent(take, span, estimate.spread(0.0 if estimate.staggered else 0.25), job)
    if other.run(((1.4, 8, 0.05),), estimate.esr / price).esr < 1.1 * estimate.esr / price:
        other.run(_FINE)
    return other.estimate if other.esr * price < estimate.esr else estimate


def _followed(take: Take, length: int, estimate: Estimate) -> Estimate:
    """An estimate from part of a long take, with the LFO's phase found through all of it."""
    middle = estimate.knots.mean()
    # Across the whole take, the aligner's drift is better than one from a part.
    clock = take.clock.moved(estimate.clock.lag(middle) - take.clock.lag(middle))
    knots, wander = lock.follow(
        estimate.model(take.sample_rate), take._replace(clock=clock).part(0, length)
    )
    return estimate._replace(clock=clock, knots=knots, wander=wander)


def _simplest(take: Take, length: int, estimate: Estimate, job: Job) -> Estimate:
    """Drops the wander, the drift, the loop's delay and a sliver of latency, unless they pay."""
    problem = Problem(take, 0, length, estimate)
    descent, at = Descent(problem, estimate, job), problem.index
    descent.simplify(at.wander, 0.0, 0.05)
    descent.simplify(at.slip, 0.0, 0.1)
    if estimate.params.delay < 0.5:
        descent.simplify(at.params.delay, 0.0, 0.03)
    if abs(estimate.model(take.sample_rate).feedback) < _FAINT_FEEDBACK:
        # A shape learned from so little would mislead whoever turns the feedback up.
        descent.simplify(at.params.filters[2, 3:], 0.0, 0.05 + 5e-5 / descent.esr)
    latency, drift = descent.estimate.clock
    if not drift and abs(latency - round(latency)) < 0.1:
        descent.simplify(at.latency, round(latency), 0.03)
    return descent.run(((8.0, 2, 0.01),)).estimate


def _play(estimate: Estimate, sample_rate: int, audio: np.ndarray, start: int) -> np.ndarray:
    lead = estimate.lead(start + np.arange(len(audio))) + estimate.rate_hz * start / sample_rate % 1
    return stream.advance(stream.stream_init(estimate.model(sample_rate)), audio[:, None], lead)[1][
        :, 0
    ]
