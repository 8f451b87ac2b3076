"""Keeps a part of the model only if it pays for itself, so that the rest can be read and turned."""

import numpy as np

from phaserjax import limits
from phaserjax.fitting.refine.descent import FINE, NEGLIGIBLE_ESR, ROUGH, Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take.clock import Take
from phaserjax.model import parameters, phaser

_STAGE_PRICE = 1.18  # The ESR's factor that a stagger, or one more stage, must be worth.
_FAINT_FEEDBACK = 0.2
_PRE, _WET, _LOOP, _POST = range(4)


def best_stagger(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    """Tries equal stages if they are staggered, and staggered ones if they are equal."""
    if estimate.staggered:
        other, limit = estimate.spread(0.0), estimate.esr * _STAGE_PRICE + NEGLIGIBLE_ESR
    else:
        other, limit = estimate.spread(0.25), estimate.esr / _STAGE_PRICE - 1e-5
    return _if_under(limit, take, span, other, job) or estimate


def best_count(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    """Staggered stages blur their count. Spare ones get parked far from the rest, and the filters
    stand in for missing ones; so this tries dropping an outlier, and else adding one."""
    first = estimate.stages
    while (
        estimate.stages > limits.STAGES[0]
        and np.ptp(estimate.params.log_ratios[: estimate.stages]) > 1.5
    ):
        limit = estimate.esr * _STAGE_PRICE + NEGLIGIBLE_ESR
        if not (fewer := _if_under(limit, take, span, estimate.without_outlier(), job)):
            break
        estimate = fewer
    while estimate.staggered and first <= estimate.stages < limits.STAGES[1]:
        limit = estimate.esr / _STAGE_PRICE**2 - 1e-5
        tries = (_if_under(limit, take, span, estimate.with_outlier(side), job) for side in (-1, 1))
        if not (more := next(filter(None, tries), None)):
            break
        estimate = more
    return estimate


def simplest(take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> Estimate:
    """Tries doing without wander, drift, filters, the loop's delay and a sliver of latency."""
    if job.should_stop():
        return estimate
    descent = Descent(take, span, estimate, job)
    at = descent.index

    def midband(row: int) -> np.ndarray:
        return phaser.midband(parameters.network(descent.estimate.params)[row], take.sample_rate)

    def flatten(rows: list[int], tolerance: float) -> bool:
        levels = np.array([[midband(row).real.mean()] for row in rows])
        return descent.fix(at.params.filters[rows, 2:], levels, tolerance)

    descent.fix(at.wander, 0.0, 0.05)
    descent.fix(at.slip, 0.0, 0.1)
    if not flatten([_PRE, _WET, _LOOP, _POST], 0.03):
        # A shape learned from faint feedback would mislead whoever turns it up.
        faint = np.abs(midband(_LOOP)).mean() < _FAINT_FEEDBACK
        flatten([_LOOP], 0.05 + 5e-5 / descent.esr if faint else 0.01)
        flatten([_WET], 0.01)
    delay = descent.estimate.params.delay
    if not descent.fix(at.params.delay, 0.0, 0.02) and abs(delay - 1) < 0.1:
        descent.fix(at.params.delay, 1.0, 0.02)
    latency, drift = descent.estimate.clock
    if not drift and abs(latency - round(latency)) < 0.15:
        descent.fix(at.latency, round(latency), 0.03 + 5e-6 / descent.esr)
    return descent.run(((8.0, 1, 0.01),)).estimate


def _if_under(
    limit: float, take: Take, span: tuple[int, int], estimate: Estimate, job: Job
) -> Estimate | None:
    if limit <= 0 or job.should_stop():
        return None
    descent = Descent(take, span, estimate, job).run(ROUGH, limit)
    if descent.esr < 1.1 * limit + 1e-5:
        descent.run(FINE)
    return descent.estimate if descent.esr < limit else None
