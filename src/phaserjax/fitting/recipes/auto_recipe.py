"""The auto recipe, stage by stage. The circuit is settled on a part of a long take."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from phaserjax.config import Config
from phaserjax.engines import stream
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import candidates
from phaserjax.fitting.refine import lock, parsimony
from phaserjax.fitting.refine.descent import FINE, NEGLIGIBLE_ESR, Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take import hum
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import phaser

Stage = Callable[[Take, tuple[int, int], Estimate, Job], Estimate]


def fit(take: Take, length: int, cfg: Config, job: Job) -> Fitted:
    """Fits the first `length` samples."""
    rough = candidates.best(take, length, cfg, job, "first")
    clean, hum_hz = _without_hum(take, length, rough)
    if job.agreed(hum_hz is not None and not job.should_stop()):  # It may have misled the search.
        rough = candidates.best(clean, length, cfg, job, "second")
        clean = _without_hum(take, length, rough)[0]

    def run(name: str, stage: Stage, span: tuple[int, int], estimate: Estimate) -> Estimate:
        return job.once(name, estimate, lambda: stage(clean, span, estimate, job))

    estimate = run("fine", _polished, rough.span, rough.estimate)
    estimate = run("stagger", parsimony.best_stagger, rough.span, estimate)
    if not cfg.stages:
        estimate = run("count", parsimony.best_count, rough.span, estimate)
    swapped = job.once("swapped", False, lambda: _is_swapped(clean, rough.span, estimate, cfg, job))
    if rough.span != (0, length):
        estimate = run("whole", _extended, (0, length), _followed(clean, length, estimate))
    estimate = run("simple", parsimony.simplest, (0, length), estimate)
    return Fitted(
        estimate.model(take.sample_rate),
        clean._replace(clock=estimate.clock),
        rough.seeds,
        estimate.lead(np.arange(length)) if estimate.wander.any() else None,
        (f"Mains hum at {hum_hz:.1f} Hz was removed.",) if hum_hz else (),
        swapped=swapped,
    )


def _polished(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    return Descent(take, span, estimate, job).run(FINE).estimate


def _extended(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    """A third of the segments are enough to give each knot of the wander a few."""
    seconds = max(8.0, span[1] / take.sample_rate / 3)
    return Descent(take, span, estimate, job).run(((seconds, 5, 0.02),)).estimate


def _followed(take: Take, length: int, estimate: Estimate) -> Estimate:
    """An estimate from part of a long take, with the LFO's phase found through all of it."""
    middle = estimate.knots.mean()
    # Across the whole take, the aligner's drift is better than one from a part.
    clock = take.clock.moved(estimate.clock.lag(middle) - take.clock.lag(middle))
    part = take._replace(clock=clock).part(0, length)
    knots, wander = lock.follow(estimate.model(take.sample_rate), part)
    return estimate._replace(clock=clock, knots=knots, wander=wander)


def _without_hum(take: Take, length: int, rough: candidates.Rough) -> tuple[Take, float | None]:
    estimate = (
        rough.estimate if rough.span == (0, length) else _followed(take, length, rough.estimate)
    )
    play = functools.partial(_play, estimate, take.sample_rate)
    clean, hum_hz = hum.removed(take._replace(clock=estimate.clock), play)
    return clean._replace(clock=take.clock), hum_hz


def _play(estimate: Estimate, sample_rate: int, audio: np.ndarray, start: int) -> np.ndarray:
    lead = estimate.lead(start + np.arange(len(audio))) + estimate.rate_hz * start / sample_rate % 1
    state = stream.stream_init(estimate.model(sample_rate))
    return stream.advance(state, audio[:, None], lead)[1][:, 0]


def _is_swapped(
    take: Take, span: tuple[int, int], estimate: Estimate, cfg: Config, job: Job
) -> bool:
    """Fits the other way round, if the model looks like a phaser's inverse.

    That inverse is itself a phaser where it is stable, with the wet path inverted and the feedback
    more negative. So the fit alone may be exact, and a tie goes to the usual signs.
    """
    model, fs = estimate.model(take.sample_rate), take.sample_rate
    wet, loop = (phaser.midband(f, fs).real.mean() for f in (model.wet, model.loop))
    inverted, poor = wet < 0 and model.feedback * loop < -0.15, estimate.esr > candidates.POOR_ESR
    if not job.agreed((poor or inverted or abs(model.feedback) > 0.93) and not job.should_stop()):
        return False
    part = take._replace(clock=estimate.clock).part(*span)
    valid, aside = part.valid(), job.aside()
    reverse = Take(part.aligned(), part.dry, valid, valid, fs, Clock())
    cfg = dataclasses.replace(cfg, stages=None if poor else estimate.stages)
    other = candidates.best(reverse, len(valid), cfg, aside, "reverse", looks=1)
    error = other.estimate.esr
    if error < 3 * estimate.esr + 1e-5:
        error = _polished(reverse, other.span, other.estimate, aside).esr
    return bool(error < (0.1 if poor else 0.7) * estimate.esr + inverted * NEGLIGIBLE_ESR)
