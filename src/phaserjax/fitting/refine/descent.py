"""Levenberg–Marquardt on the samples engine.

A Jacobian costs ten renders, so early ones come from a few segments, and more as progress slows.
Every step is judged on all the audio.
"""

from collections.abc import Sequence

import numpy as np

from phaserjax import limits
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Outcome, Problem
from phaserjax.fitting.refine.segments import LENGTH
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take.clock import Take
from phaserjax.model import parameters

# Rows of: seconds in a Jacobian, most steps, least gain a step.
Schedule = Sequence[tuple[float, int, float]]
ROUGH: Schedule = ((1.4, 14, 0.08),)
FINE: Schedule = ((2.9, 16, 0.03), (8.0, 8, 0.015))

NEGLIGIBLE_ESR = 5e-7
_EXACT_ESR = 2e-8  # Below it float32 and the sweep's table decide.
_LEAST_DELAY = 0.05  # At 0 the delay stage has no derivative.
_PRIOR = 1e-3


class Descent:
    """Moves one estimate downhill, on the samples of a take in `span`."""

    def __init__(self, take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> None:
        problem = Problem(take, *span, estimate)
        self._problem, self._job, self._steps, self.index = problem, job, 0, problem.index
        self._equations: tuple[np.ndarray, np.ndarray] | None = None
        self._low, self._high = _bounds(problem)
        self._prior, self._usual = _prior(problem)
        at = problem.index
        self._free = np.ones(len(self._low), bool)
        self._free[at.params.log_ratios[estimate.stages * estimate.staggered :]] = False
        self._free[at.wander] = len(at.wander) > 2
        self._free[at.params.delay] = estimate.params.delay > 0
        self._now = problem.evaluate(self._clipped(problem.vector(estimate)))
        self._damping = 0.1 * min(self._now.esr, 1)

    @property
    def esr(self) -> float:
        return self._now.esr

    @property
    def estimate(self) -> Estimate:
        return self._problem.estimate(self._now)

    def run(self, schedule: Schedule, rival: float = np.inf) -> "Descent":
        """For each row of the schedule, steps until two in a row gain little, or a bold one less.

        Gives up early if, at its pace, it would not reach an ESR of `rival`.
        """
        for seconds, steps, least_gain in schedule:
            slow = 0
            for step in range(steps):
                if self.esr < _EXACT_ESR or self._job.should_stop():
                    return self
                before = self.esr
                self._step(round(seconds * self._problem.sample_rate / LENGTH))
                self._job.report("refine", self._steps, 0, self.esr)
                gain = 1 - self.esr / before
                slow = slow + 1 if gain < least_gain else 0
                if slow == 2 or (0 < gain < least_gain / 4 and self._damping < 0.01 * self.esr):
                    break
                if step >= 3 and self.esr * (self.esr / before) ** 8 > 1.5 * rival:
                    return self
        return self

    def fix(self, unknowns: np.ndarray, values: np.ndarray | float, tolerance: float) -> bool:
        """Fixes some unknowns for good if, once the rest make up for it, the ESR is at most
        `tolerance` of itself higher."""
        if self._equations is None:
            self._linearise(max(32, 3 * len(self.index.wander)))
        before = self._now, self._free, self._damping, self._equations
        esr, limit = self.esr, (1 + tolerance) * self.esr + NEGLIGIBLE_ESR
        self._free, jump = self._free.copy(), np.zeros(len(self._free))
        self._free[unknowns], jump[unknowns] = False, values - self._now.vector[unknowns]
        assert self._equations
        vector = self._solve(self._now.vector + jump, self._equations[0] @ jump, 1e-3 * esr)
        vector[unknowns] = values
        self._now = self._problem.evaluate(vector)
        # The linear model's answer is enough, unless it is close or the fit is nearly exact.
        for _ in range(4):
            if self.esr <= limit or self.esr > max(
                limit + min(limit / 2, 1e-4), 1e-3 * (esr < 2e-5)
            ):
                break
            last, self._damping = self.esr, min(self._damping, 0.01 * self.esr)
            self._step(16)
            if self.esr - limit > 0.6 * (last - limit):
                break
        if self.esr <= limit:
            return True
        self._now, self._free, self._damping, self._equations = before
        return False

    def _linearise(self, count: int) -> None:
        self._steps += 1
        self._equations = self._problem.normal_equations(self._now, count, self._steps)

    def _step(self, count: int) -> None:
        self._linearise(count)
        damping = self._damping
        for _ in range(4):
            outcome = self._problem.evaluate(
                self._solve(self._now.vector, self._gradient(), damping)
            )
            if self._cost(outcome) < self._cost(self._now):
                self._now, self._damping = outcome, max(damping / 5, 1e-9)
                return
            damping *= 10
        self._damping = min(damping / 100, 1.0)

    def _cost(self, outcome: Outcome) -> float:
        """The prior is relative to the ESR, so that it fades where the model can be exact."""
        away = outcome.vector - self._usual
        return outcome.esr * np.exp(min(away @ self._prior @ away, 10))

    def _gradient(self) -> np.ndarray:
        assert self._equations
        return self._equations[1] + self.esr * self._prior @ (self._now.vector - self._usual)

    def _solve(self, vector: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
        """`vector` after a damped Gauss–Newton step."""
        assert self._equations
        hessian, vector = self._equations[0], vector.copy()
        if not np.isfinite(hessian).all():
            return vector
        # Every unknown is in units of about one, so damping is mostly alike for all.
        ridge = damping * (1 + np.diag(hessian)) + 1e-7 * np.diag(hessian)
        matrix = hessian + self.esr * self._prior + np.diag(ridge)
        pressed = np.where(gradient > 0, vector <= self._low, vector >= self._high)
        moving = self._free & ~pressed
        vector[moving] -= np.linalg.solve(matrix[np.ix_(moving, moving)], gradient[moving])
        return self._clipped(vector)

    def _clipped(self, vector: np.ndarray) -> np.ndarray:
        return np.where(self._free, np.clip(vector, self._low, self._high), vector)


def _bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    at, fs = problem.index, problem.sample_rate
    low, high = np.full((2, at.wander[-1] + 1), [[-np.inf], [np.inf]])
    seconds = (problem.knots[-1] - problem.knots[0]) / 2 / fs
    for unknowns, span in (
        (at.params.skew, (0.02, 0.98)),
        (at.params.filters[:, 0], np.log([5, 0.45 * fs])),
        (at.params.filters[:, 1], np.log([0.35, 30])),
        # Pre and post stay minimum-phase, or they could take the rig's latency into the model.
        (at.params.filters[[0, 3], 2:], (0, np.inf)),
        (at.params.delay, (_LEAST_DELAY, 4 * max(1, fs / 44_100))),
        (at.params.log_ratios, (-4, 4)),
        (
            at.cycles,
            (0.1 * limits.SEARCH_RATE_HZ[0] * seconds, 0.95 * limits.KNOBS["rate_hz"][1] * seconds),
        ),
    ):
        low[unknowns], high[unknowns] = span
    return low, high


def _prior(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A quadratic form and its centre: flat filters, a plain sweep and a smooth wander.

    It decides only what the audio leaves open.
    """
    at = problem.index
    unit, usual = np.eye(at.wander[-1] + 1), np.zeros(at.wander[-1] + 1)
    low, band, high = at.params.filters[:, 2:].T
    usual[at.params.filters[[0, 3], 2:]], usual[at.params.skew] = 1, 0.5
    rows = [
        unit[low] - unit[band],
        unit[high] - unit[band],
        unit[band[[0, 3]]],  # The levels of pre and post only repeat the dry and wet gains.
        unit[at.params.filters[:, 1]] * 0.3,
        unit[[at.params.skew]],
        unit[at.params.shape] * parameters.ORDERS[:, None],
        unit[at.params.log_ratios] * 0.3,
        unit[at.wander] * 0.1,
        np.diff(unit[at.wander], 2, axis=0) * 300 / np.sqrt(len(at.wander)),
    ]
    stacked = np.concatenate(rows)
    return _PRIOR * stacked.T @ stacked, usual
