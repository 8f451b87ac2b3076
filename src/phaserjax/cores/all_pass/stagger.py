"""Settles how many stages a phaser has, and whether their break frequencies differ."""

import numpy as np

from phaserjax import limits
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import SMALL_ESR, Refiner
from phaserjax.model.parameters import GAINS

_PRICE = 1.18  # The ESR's factor that a stagger, or one more stage, must be worth.
_FIRST_SPREAD = 0.25  # In nepers, as are the next two.
_PARKED_RANGE = 1.5  # Stages that span more than this may include a spare one.
_NEW_STAGE_DISTANCE = 2.0
# With so many stages, one too few may leave little error, though never less than this.
_LONG_CASCADE, _MISSING_STAGE_ESR = 7, 5e-4


def count(estimate: Estimate) -> int:
    return len(_log_ratios(estimate))


def is_staggered(estimate: Estimate) -> bool:
    return bool(np.ptp(_log_ratios(estimate)) > 0)


def spread(estimate: Estimate, nepers: float) -> Estimate:
    """With the stages evenly staggered, to this standard deviation in log frequency."""
    steps = np.arange(count(estimate)) - (count(estimate) - 1) / 2
    return estimate.with_core(
        log_ratios=_log_ratios(estimate).mean() + nepers * steps / steps.std()
    )


def settle_stagger(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries equal stages if they are staggered, and staggered ones if they are equal."""
    if is_staggered(estimate):
        other, limit = spread(estimate, 0.0), estimate.esr * _PRICE + estimate.core.NEGLIGIBLE_ESR
    else:
        other, limit = spread(estimate, _FIRST_SPREAD), estimate.esr / _PRICE - SMALL_ESR
    return refiner.if_under(limit, other) or estimate


def settle_count(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries dropping an outlying stage, and else adding one.

    Staggered stages blur their count: spare ones get parked far from the rest, and the filters
    stand in for missing ones.
    """
    if not is_staggered(estimate):
        return _settle_equal_count(estimate, refiner)
    first_count = count(estimate)
    while count(estimate) > limits.STAGES[0] and np.ptp(_log_ratios(estimate)) > _PARKED_RANGE:
        limit = estimate.esr * _PRICE + estimate.core.NEGLIGIBLE_ESR
        if not (fewer := refiner.if_under(limit, _drop_outlier(estimate))):
            break
        estimate = fewer
    while first_count <= count(estimate) < limits.STAGES[1]:
        starts = [_add_outlier(estimate, side) for side in (-1, 1)]
        if not (more := _pick_longer(estimate, starts, refiner)):
            break
        estimate = more
    return estimate


def _settle_equal_count(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries one more equal stage, for in a long cascade the filters can stand in for one."""
    if not _LONG_CASCADE <= count(estimate) < limits.STAGES[1] or estimate.esr < _MISSING_STAGE_ESR:
        return estimate
    starts = [_add_equal_stage(estimate, side) for side in (1, -1)]
    return _pick_longer(estimate, starts, refiner) or estimate


def _pick_longer(estimate: Estimate, starts: list[Estimate], refiner: Refiner) -> Estimate | None:
    """The first of `starts` that, once refined, pays for having one more stage."""
    for start in starts:
        if longer := refiner.if_under(estimate.esr / _PRICE**2 - SMALL_ESR, start):
            return longer
    return None


def _log_ratios(estimate: Estimate) -> np.ndarray:
    return vars(estimate.core)["log_ratios"]


def _drop_outlier(estimate: Estimate) -> Estimate:
    """Less the stage farthest from the rest."""
    offsets = _log_ratios(estimate) - np.median(_log_ratios(estimate))
    outlier = np.abs(offsets).argmax()
    fewer = estimate.with_core(log_ratios=np.delete(_log_ratios(estimate), outlier))
    return _with_sign(fewer, np.sign(offsets[outlier]))


def _add_outlier(estimate: Estimate, side: int) -> Estimate:
    """With one more stage, well above the rest if `side` is 1 and well below if it is −1."""
    outlier = side * (np.max(side * _log_ratios(estimate)) + _NEW_STAGE_DISTANCE)
    return _with_sign(estimate.with_core(log_ratios=np.r_[_log_ratios(estimate), outlier]), side)


def _add_equal_stage(estimate: Estimate, side: int) -> Estimate:
    """With one more stage, and the same phase below the break frequency if `side` is 1 and above
    it if it is −1."""
    stages = count(estimate)
    log_ratio = _log_ratios(estimate)[0] + side * np.log1p(1 / stages)
    return _with_sign(estimate.with_core(log_ratios=np.full(stages + 1, log_ratio)), side)


def _with_sign(estimate: Estimate, sign: float) -> Estimate:
    """A stage far below the rest is a change of sign, which the filters make up for."""
    wet, loop = estimate.network.wet.copy(), estimate.network.loop.copy()
    wet[GAINS] *= sign
    loop[GAINS] *= sign
    return estimate.replace(network=estimate.network._replace(wet=wet, loop=loop))
