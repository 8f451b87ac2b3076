"""Levenberg–Marquardt with bounds and a prior. Every least-squares fit in the package uses it.

Each step solves the Gauss–Newton equations with a damped diagonal, which falls after a good step
and rises after a bad one: D. Marquardt, "An algorithm for least-squares estimation of nonlinear
parameters", SIAM Journal on Applied Mathematics 11, 1963. A parameter that presses on its bound is
held for that step.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from phaserjax.fitting.solve.layout import Layout

# Damping is measured against the error, for the Hessian is scaled as the error is.
_FIRST_DAMPING = 0.1
_SLIGHT_DAMPING = 0.01  # A step with less is Gauss–Newton's own.
# The quadratic model may send a parameter that does little far beyond where it holds. So a jump is
# tried with ever more damping, for as long as that does better.
_JUMP_DAMPINGS = (1e-3, 0.1, 10.0)
_FAR_JUMP = 1.3  # A jump that multiplies the error by less has come out well enough.
_DAMPING_DOWN, _DAMPING_UP, _LEAST_DAMPING = 5.0, 10.0, 1e-9
_TRIES_A_STEP = 4
# Filters in series make curved valleys, which a straight step leaves. The same Jacobian brings it
# back with one more evaluation, so that is repeated while it lowers the log error by this much.
_MOST_CORRECTIONS, _LEAST_CORRECTION = 4, 0.01
_ROUNDING_RIDGE = 1e-7  # Of the diagonal: about the error of a float32 product.


class Evaluated(Protocol):
    """A vector and its error, the squared norm of its residual. A problem may keep more in it."""

    @property
    def vector(self) -> np.ndarray: ...

    @property
    def error(self) -> float: ...


Point = TypeVar("Point", bound=Evaluated)


class Linearisation(NamedTuple):
    """The normal equations at one point, for a Jacobian J and a residual r.

    Attributes:
        hessian: JᵀJ, (parameters, parameters).
        gradient: Jᵀr, (parameters,), which is half of the error's gradient.
        gradient_at: Gives Jᵀr with the same J and another point's r; None if J was not kept.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    gradient_at: Callable[[Any], np.ndarray] | None = None


class Solver(Generic[Point]):
    """Lowers log(error) + prior, one step at a time.

    The prior is thus relative to the error: it decides what noise leaves open, and fades where the
    model can be exact. Parameters should be in units in which 1 is a large change.

    Attributes:
        point: The best point so far.
        free: Which parameters may move. Replace it, and do not write into it: copies share it.
    """

    def __init__(
        self, layout: Layout, evaluate: Callable[[np.ndarray], Point], prior_weight: float = 0.0
    ) -> None:
        self._layout, self._evaluate = layout, evaluate
        self._prior = prior_weight * layout.prior
        self.free = layout.free
        self.point = evaluate(self._clip(layout.start))
        self._damping = _FIRST_DAMPING * min(self.point.error, 1)

    @property
    def is_undamped(self) -> bool:
        """Whether damping no longer shortens the steps, so that a small gain means convergence."""
        return self._damping < _SLIGHT_DAMPING * self.point.error

    def lower_damping(self) -> None:
        """Lowers the damping, for a start that is known to be near the minimum."""
        self._damping = min(self._damping, _SLIGHT_DAMPING * self.point.error)

    def step(self, linearisation: Linearisation) -> bool:
        """Moves downhill if it can, given the normal equations at `point`. Returns if it did."""
        damping = self._damping
        for _ in range(_TRIES_A_STEP):
            point = self._try(linearisation, damping)
            if self._cost(point) < self._cost(self.point):
                self.point, self._damping = point, max(damping / _DAMPING_DOWN, _LEAST_DAMPING)
                return True
            damping *= _DAMPING_UP
        # A Jacobian from part of the data may be to blame, so the next step starts half-way back.
        self._damping = min(damping / _DAMPING_UP**2, 1.0)
        return False

    def hold(self, places: np.ndarray, values: np.ndarray, hessian: np.ndarray) -> None:
        """Holds some parameters at `values` from now on, whatever that does to the error.

        The rest make up for it as far as the quadratic model, `hessian`, says that they can.
        """
        jump = np.zeros(len(self.free))
        jump[places] = values - self.point.vector[places]
        self.free = self.free & ~np.isin(np.arange(len(jump)), places)
        before = self.point
        points: list[Point] = []
        for damping in _JUMP_DAMPINGS:
            vector = self._solve(
                before.vector + jump, hessian, hessian @ jump, damping * before.error
            )
            vector[places] = values
            points.append(self._evaluate(vector))
            is_worse = len(points) > 1 and points[-1].error > points[-2].error
            if is_worse or points[-1].error < _FAR_JUMP * before.error:
                break
        self.point = min(points, key=lambda point: point.error)

    def _try(self, linearisation: Linearisation, damping: float) -> Point:
        """Where a step with this damping ends, corrections included."""
        hessian, gradient, gradient_at = linearisation

        def step_from(start: Point, gradient: np.ndarray) -> Point:
            pull = self.point.error * self._prior @ (start.vector - self._layout.usual)
            return self._evaluate(self._solve(start.vector, hessian, gradient + pull, damping))

        point = step_from(self.point, gradient)
        if gradient_at is None or not np.isfinite(point.error):
            return point
        for _ in range(_MOST_CORRECTIONS):
            corrected = step_from(point, gradient_at(point))
            gain = self._cost(point) - self._cost(corrected)
            point = corrected if gain > 0 else point
            if not gain > _LEAST_CORRECTION:
                break
        return point

    def _cost(self, point: Point) -> float:
        away = point.vector - self._layout.usual
        return float(np.log(point.error + 1e-300) + away @ self._prior @ away)

    def _solve(
        self, vector: np.ndarray, hessian: np.ndarray, gradient: np.ndarray, damping: float
    ) -> np.ndarray:
        """`vector` after a damped Gauss–Newton step."""
        layout, vector = self._layout, vector.copy()
        if not (np.isfinite(hessian).all() and np.isfinite(self.point.error)):
            return vector
        ridge = damping * (1 + np.diag(hessian)) + _ROUNDING_RIDGE * np.diag(hessian) + 1e-30
        matrix = hessian + self.point.error * self._prior + np.diag(ridge)
        is_at_bound = np.where(gradient > 0, vector <= layout.low, vector >= layout.high)
        moving = self.free & ~is_at_bound
        vector[moving] -= np.linalg.solve(matrix[np.ix_(moving, moving)], gradient[moving])
        return self._clip(vector)

    def _clip(self, vector: np.ndarray) -> np.ndarray:
        return np.where(self.free, np.clip(vector, self._layout.low, self._layout.high), vector)
