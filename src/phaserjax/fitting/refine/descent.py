"""Levenberg–Marquardt on the samples engine.

A Jacobian costs many renders, so early ones come from a few segments, and more as progress slows.
Every step is judged on all the audio.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Jacobian, Outcome, Problem
from phaserjax.fitting.refine.segments import LENGTH
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take.clock import Take


class Phase(NamedTuple):
    """Steps with so many seconds in each Jacobian, until two in a row gain under `least_gain`."""

    jacobian_seconds: float
    most_steps: int
    least_gain: float


ROUGH = (Phase(jacobian_seconds=1.4, most_steps=14, least_gain=0.08),)
FINE = (
    Phase(jacobian_seconds=2.9, most_steps=16, least_gain=0.03),
    Phase(jacobian_seconds=8.0, most_steps=8, least_gain=0.015),
)

_LEAST_STEP = 0.1  # Of a negligible ESR. A step that gains less ends the descent.
_EXACT_ESR = 2e-8  # Below it float32 and the sweep's table decide.
_PRIOR = 1e-3  # Relative to the ESR, so that it fades where the model can be exact.

_FIRST_DAMPING = 0.1  # Of the ESR.
_BOLD_DAMPING = 0.01  # Of the ESR. A step with less is Gauss–Newton's own, and would not improve.
_DAMPING_DOWN, _DAMPING_UP, _LEAST_DAMPING = 5.0, 10.0, 1e-9
_TRIES_A_STEP = 4
# Filters in series make curved valleys, which a straight step leaves. The same Jacobian brings it
# back for the price of a render, so that is repeated while it gains this much of the log ESR.
_MOST_CORRECTIONS, _LEAST_CORRECTION = 4, 0.01
_ROUNDING_RIDGE = 1e-7  # Of the diagonal: about the error of a float32 product.

# A descent gives up if, after a few steps, its pace would not bring it near a rival.
_STEPS_BEFORE_GIVING_UP, _STEPS_FORESEEN, _NEAR_RIVAL = 3, 8, 1.5

# `fix` takes the linear model's answer. A few true steps follow if that is a near miss, or if the
# fit is so exact that even the linear model's own error matters.
_FIX_SEGMENTS, _FIX_SEGMENTS_A_KNOT, _FIX_STEP_SEGMENTS = 32, 3, 16
_FIX_DAMPING = 1e-3
_NEAR_MISS_ESR, _NEARLY_EXACT_ESR, _RECOVERABLE_ESR = 1e-4, 2e-5, 1e-3
_LEAST_RECOVERY = 0.4  # Of the gap to the limit, in each of those steps.


class Descent:
    """Moves one estimate downhill, on the samples of a take in `span`.

    Attributes:
        index: Where each parameter lies in the vector, by group and name.
        history: The ESR at the start and after each step.
    """

    def __init__(self, take: Take, span: tuple[int, int], estimate: Estimate, job: Job) -> None:
        self.problem = Problem(take, span, estimate)
        self._layout, self._job, self._steps = self.problem.layout, job, 0
        self.index, self._free = self._layout.index, self._layout.free.copy()
        self._hessian: np.ndarray | None = None
        self.outcome = self.problem.evaluate(self._clip(self._layout.start))
        self._damping = _FIRST_DAMPING * min(self.esr, 1)
        self._negligible, self.history = estimate.core.NEGLIGIBLE_ESR, [self.esr]

    @property
    def esr(self) -> float:
        return self.outcome.esr

    @property
    def estimate(self) -> Estimate:
        return self.problem.estimate(self.outcome)

    def run(self, phases: Sequence[Phase], rival: float = np.inf) -> "Descent":
        """Takes each phase's steps. Gives up early if it would not reach an ESR of `rival`."""
        for phase in phases:
            slow_steps = 0
            segments = round(phase.jacobian_seconds * self.problem.window.sample_rate / LENGTH)
            for step in range(phase.most_steps):
                if self.esr < _EXACT_ESR or self._job.should_stop():
                    return self
                before = self.esr
                self._step(segments)
                self._job.report("refine", self._steps, 0, self.esr)
                if 0 < before - self.esr < _LEAST_STEP * self._negligible:
                    return self
                gain = 1 - self.esr / before
                slow_steps = slow_steps + 1 if gain < phase.least_gain else 0
                was_bold = self._damping < _BOLD_DAMPING * self.esr
                if slow_steps == 2 or (was_bold and 0 < gain < phase.least_gain / 4):
                    if self.problem.is_covered_by(segments):  # A later phase has no more to see.
                        return self
                    break
                foreseen = self.esr * (1 - gain) ** _STEPS_FORESEEN
                if step >= _STEPS_BEFORE_GIVING_UP and foreseen > _NEAR_RIVAL * rival:
                    return self
        return self

    def run_only(self, parameters: np.ndarray, phases: Sequence[Phase]) -> "Descent":
        """`run`, with all other parameters held for the while."""
        free, self._free = self._free, np.isin(np.arange(len(self._free)), parameters) & self._free
        self.run(phases)
        self._free, self._hessian = free, None
        return self

    def fix(
        self, parameters: np.ndarray, values: np.ndarray | float, tolerance: float, steps: int = 0
    ) -> bool:
        """Fixes some parameters for good if, once the rest make up for it, the ESR is at most
        `tolerance` of itself higher. The rest get `steps` steps for that, however far off it is."""
        if self._hessian is None:
            knots = max(
                (x.size for g in self.index.values() for k, x in g.items() if k == "wander"),
                default=0,
            )
            self._hessian = self._linearise(
                max(_FIX_SEGMENTS, _FIX_SEGMENTS_A_KNOT * knots)
            ).hessian
        before = self.outcome, self._free, self._damping, self._hessian
        limit = (1 + tolerance) * self.esr + self._negligible
        reach = limit + min(limit / 2, _NEAR_MISS_ESR)
        if self.esr < _NEARLY_EXACT_ESR:
            reach = max(reach, _RECOVERABLE_ESR)

        self._free, jump = self._free.copy(), np.zeros(len(self._free))
        self._free[parameters], jump[parameters] = False, values - self.outcome.vector[parameters]
        hessian = self._hessian
        vector = self.outcome.vector + jump
        vector = self._solve(vector, hessian, hessian @ jump, _FIX_DAMPING * self.esr)
        vector[parameters] = values
        self.outcome = self.problem.evaluate(vector)
        for step in range(max(steps, _TRIES_A_STEP)):
            if self.esr <= limit or (self.esr > reach and step >= steps):
                break
            gap, self._damping = self.esr - limit, min(self._damping, _BOLD_DAMPING * self.esr)
            self._step(_FIX_SEGMENTS if steps else _FIX_STEP_SEGMENTS)
            if self.esr - limit > (1 - _LEAST_RECOVERY) * gap and step >= steps:
                break
        if self.esr <= limit:
            return True
        self.outcome, self._free, self._damping, self._hessian = before
        return False

    def _linearise(self, segments: int) -> Jacobian:
        self._steps += 1
        return self.problem.linearise(self.outcome, self._free, segments, self._steps)

    def _step(self, segments: int) -> None:
        jacobian, damping = self._linearise(segments), self._damping
        self._hessian = jacobian.hessian
        for _ in range(_TRIES_A_STEP):
            outcome = self._try(jacobian, damping)
            if self._cost(outcome) < self._cost(self.outcome):
                self.outcome, self._damping = outcome, max(damping / _DAMPING_DOWN, _LEAST_DAMPING)
                break
            damping *= _DAMPING_UP
        else:  # The segments chosen may be to blame, so the next step starts from half-way back.
            self._damping = min(damping / _DAMPING_UP**2, 1.0)
        self.history.append(self.esr)

    def _try(self, jacobian: Jacobian, damping: float) -> Outcome:
        """Where a step with this damping ends, corrections included."""

        def step_from(start: Outcome, gradient: np.ndarray) -> Outcome:
            pull = self.esr * _PRIOR * self._layout.prior @ (start.vector - self._layout.usual)
            return self.problem.evaluate(
                self._solve(start.vector, jacobian.hessian, gradient + pull, damping)
            )

        outcome = step_from(self.outcome, jacobian.gradient)
        for _ in range(_MOST_CORRECTIONS if jacobian.kept and np.isfinite(outcome.esr) else 0):
            corrected = step_from(outcome, self.problem.gradient_along(jacobian, outcome))
            gain = self._cost(outcome) - self._cost(corrected)
            outcome = corrected if gain > 0 else outcome
            if not gain > _LEAST_CORRECTION:
                break
        return outcome

    def _cost(self, outcome: Outcome) -> float:
        """The log of the ESR, plus the prior."""
        away = outcome.vector - self._layout.usual
        return float(np.log(outcome.esr + 1e-300) + _PRIOR * away @ self._layout.prior @ away)

    def _solve(
        self, vector: np.ndarray, hessian: np.ndarray, gradient: np.ndarray, damping: float
    ) -> np.ndarray:
        """`vector` after a damped Gauss–Newton step."""
        layout, vector = self._layout, vector.copy()
        if not (np.isfinite(hessian).all() and np.isfinite(self.esr)):
            return vector
        # Every parameter is in units of about one, so damping is mostly alike for all.
        ridge = damping * (1 + np.diag(hessian)) + _ROUNDING_RIDGE * np.diag(hessian) + 1e-30
        matrix = hessian + self.esr * _PRIOR * layout.prior + np.diag(ridge)
        is_pressed = np.where(gradient > 0, vector <= layout.low, vector >= layout.high)
        moving = self._free & ~is_pressed
        vector[moving] -= np.linalg.solve(matrix[np.ix_(moving, moving)], gradient[moving])
        return self._clip(vector)

    def _clip(self, vector: np.ndarray) -> np.ndarray:
        return np.where(self._free, np.clip(vector, self._layout.low, self._layout.high), vector)
