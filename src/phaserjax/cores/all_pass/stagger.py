"""Proposals on how many stages a phaser has, and on whether their break frequencies differ."""

import functools
from collections.abc import Iterator

import numpy as np

from phaserjax import limits
from phaserjax.cores.all_pass.cascade_fit import OUTLYING_NEPERS
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.select.selection import Move
from phaserjax.model.parameters import GAINS

_FIRST_SPREAD, _NEW_STAGE_DISTANCE = 0.25, 2.0  # In nepers.
# With so many equal stages the filters can stand in for one more, though they leave at least this.
_LONG_CASCADE, _MISSING_STAGE_ESR = 7, 2e-5
_CLEAR_SHARE = 0.6  # A short cascade may lack a stage if a swept filter is this much of its error.


def count(estimate: Estimate) -> int:
    return len(_log_ratios(estimate))


def is_staggered(estimate: Estimate) -> bool:
    return bool(np.ptp(_log_ratios(estimate)) > 0)


def spread(estimate: Estimate, nepers: float) -> Estimate:
    """Returns the estimate with the stages evenly staggered, to this standard deviation in log
    frequency."""
    steps = np.arange(count(estimate)) - (count(estimate) - 1) / 2
    return estimate.with_core(
        log_ratios=_log_ratios(estimate).mean() + nepers * steps / steps.std()
    )


def propose(candidate: Candidate) -> Iterator[Move]:
    yield from _fewer(candidate)
    yield candidate.diagnostic(
        "the error's response", functools.partial(_more, candidate), ["stagger"]
    )


def _fewer(candidate: Candidate) -> Iterator[Move]:
    """Staggered stages blur their count: spare ones get parked far from the rest."""
    estimate, stages = candidate.estimate, count(candidate.estimate)
    if is_staggered(estimate):
        yield candidate.propose(f"{stages} equal stages", spread(estimate, 0.0), candidate.esr)
    may_drop = not candidate.refiner.cfg.stages and stages > limits.STAGES[0]
    if may_drop and np.ptp(_log_ratios(estimate)) > OUTLYING_NEPERS:
        label = f"{stages - 1} stages, without the outlier"
        yield candidate.propose(label, _drop_outlier(estimate), candidate.esr)


def _more(candidate: Candidate) -> Iterator[Move]:
    """The filters can stand in for a missing stage, if the stages are staggered or many."""
    estimate, stages = candidate.estimate, count(candidate.estimate)
    bound = candidate.bound_from(candidate.swept_share)
    most = candidate.refiner.cfg.stages or limits.STAGES[1]
    if is_staggered(estimate):
        for side, word in ((-1, "below"), (1, "above")) if stages < most else ():
            label = f"{stages + 1} stages, with one {word} the rest"
            yield candidate.propose(label, _add_outlier(estimate, side), bound)
        return
    yield candidate.propose(f"{stages} staggered stages", spread(estimate, _FIRST_SPREAD), bound)
    is_long = stages >= _LONG_CASCADE
    may_lack_one = stages < most and (is_long or candidate.swept_share > _CLEAR_SHARE)
    for side, word in ((1, "higher"), (-1, "lower")) if may_lack_one else ():
        label = f"{stages + 1} equal stages, tuned {word}"
        least = _MISSING_STAGE_ESR if is_long else 0.0
        yield candidate.propose(label, _add_equal_stage(estimate, side), max(bound, least))


def _log_ratios(estimate: Estimate) -> np.ndarray:
    return vars(estimate.core)["log_ratios"]


def _drop_outlier(estimate: Estimate) -> Estimate:
    """Returns the estimate without the stage that is farthest from the rest."""
    offsets = _log_ratios(estimate) - np.median(_log_ratios(estimate))
    outlier = np.abs(offsets).argmax()
    fewer = estimate.with_core(log_ratios=np.delete(_log_ratios(estimate), outlier))
    return _with_sign(fewer, np.sign(offsets[outlier]))


def _add_outlier(estimate: Estimate, side: int) -> Estimate:
    """Returns the estimate with one more stage, well above the rest if `side` is 1 and well below
    if it is −1."""
    outlier = side * (np.max(side * _log_ratios(estimate)) + _NEW_STAGE_DISTANCE)
    return _with_sign(estimate.with_core(log_ratios=np.r_[_log_ratios(estimate), outlier]), side)


def _add_equal_stage(estimate: Estimate, side: int) -> Estimate:
    """Returns the estimate with one more stage, and the same phase below the break frequency if
    `side` is 1 and above it if it is −1."""
    stages = count(estimate)
    log_ratio = _log_ratios(estimate)[0] + side * np.log1p(1 / stages)
    return _with_sign(estimate.with_core(log_ratios=np.full(stages + 1, log_ratio)), side)


def _with_sign(estimate: Estimate, sign: float) -> Estimate:
    """A stage far below the rest is a change of sign, which the filters make up for."""
    wet, loop = estimate.network.wet.copy(), estimate.network.loop.copy()
    wet[GAINS] *= sign
    loop[GAINS] *= sign
    return estimate.replace(network=estimate.network._replace(wet=wet, loop=loop))
