"""Runs the solver on a take's audio, and decides when it has converged.

A Jacobian costs many renders, so early ones come from a few segments, and more as progress slows.
Every step is judged on all the audio.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from phaserjax.fitting.refine.core_fit import Option
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.penalties import ERROR_FLOOR
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver


class DescentPhase(NamedTuple):
    """Steps with so many seconds in each Jacobian, until two in a row gain under `least_gain`."""

    jacobian_seconds: float
    most_steps: int
    least_gain: float


ROUGH = (DescentPhase(jacobian_seconds=1.4, most_steps=14, least_gain=0.08),)
FINE = (
    DescentPhase(jacobian_seconds=2.9, most_steps=16, least_gain=0.03),
    DescentPhase(jacobian_seconds=8.0, most_steps=8, least_gain=0.015),
)
PRIOR = 1e-3
_SETUP_RENDERS = 15  # About the work of reading a problem's target.

_LEAST_STEP = 0.025 * ERROR_FLOOR  # A step that lowers the ESR by less cannot move the score.
# A descent gives up if, after a few steps, its pace would not bring it near the ESR to beat.
_STEPS_BEFORE_GIVING_UP, _STEPS_FORESEEN, _NEAR_FACTOR = 3, 8, 1.5

# `without` takes the quadratic model's answer. A few true steps follow if that misses by less than
# half and by little, or if the fit is so exact that the quadratic model's own error matters.
_HOLD_SECONDS, _HOLD_SECONDS_A_KNOT = 2.9, 0.28
_NEAR_MISS, _QUADRATIC_MODEL_ERROR = 5 * ERROR_FLOOR, 50 * ERROR_FLOOR
_MOST_HOLD_STEPS = 4
_LEAST_RECOVERY = 0.4  # Of the gap to the limit, in each of those steps.


class AudioProblem(Protocol):
    """An estimate's ESR on a span of a take, as least squares. See `problem.Problem`."""

    layout: Layout

    @property
    def renders(self) -> float: ...

    def evaluate(self, vector: np.ndarray) -> Any: ...

    def linearise(
        self, outcome: Any, free: np.ndarray, seconds: float, turn: int
    ) -> Linearisation: ...

    def is_covered_by(self, seconds: float) -> bool: ...

    def estimate(self, outcome: Any) -> Estimate: ...


class Descent:
    """Moves one estimate downhill.

    Args:
        held: The options that the estimate already does without.

    Attributes:
        index: Where each parameter lies in the vector, by group and name.
        history: The ESR at the start and after each step.
    """

    def __init__(
        self, problem: AudioProblem, held: Sequence[Option], job: Job, ledger: Ledger
    ) -> None:
        self.problem, self.index, self._job, self._ledger = (
            problem,
            problem.layout.index,
            job,
            ledger,
        )
        problem.layout.free[self._places(held)] = False
        self._solver = Solver(problem.layout, problem.evaluate, PRIOR)
        self._held: tuple[str, ...] = ()  # Since the problem was made.
        self._latest: Linearisation | None = None
        self._has_converged = False  # On all of the audio, so that no finer phase can gain more.
        self._steps, self.history = 0, [self.esr]
        ledger.spent += problem.renders + _SETUP_RENDERS

    @property
    def outcome(self) -> Any:
        return self._solver.point

    @property
    def esr(self) -> float:
        return self.outcome.error

    @property
    def estimate(self) -> Estimate:
        estimate = self.problem.estimate(self.outcome)
        return estimate.replace(held=estimate.held + self._held)

    def run(self, phases: Sequence[DescentPhase], rival: float = np.inf) -> "Descent":
        """Takes each phase's steps. Gives up early if it would not reach an ESR of `rival`."""
        for phase in phases:
            slow_steps = 0
            for step in range(phase.most_steps):
                if self._has_converged or self.esr < _LEAST_STEP / 10 or self._job.should_stop():
                    return self
                before = self.esr
                self._step(phase.jacobian_seconds)
                self._job.report("refine", self._steps, 0, self.esr)
                if 0 < before - self.esr < _LEAST_STEP:
                    self._has_converged = self.problem.is_covered_by(phase.jacobian_seconds)
                    return self
                gain = 1 - self.esr / before
                slow_steps = slow_steps + 1 if gain < phase.least_gain else 0
                if slow_steps == 2 or (
                    self._solver.is_undamped and 0 < gain < phase.least_gain / 4
                ):
                    if self.problem.is_covered_by(phase.jacobian_seconds):
                        return self  # A later phase has no more to see.
                    break
                foreseen = self.esr * (1 - gain) ** _STEPS_FORESEEN
                if step >= _STEPS_BEFORE_GIVING_UP and foreseen > _NEAR_FACTOR * rival:
                    return self
        return self

    def run_only(self, places: np.ndarray, phases: Sequence[DescentPhase]) -> "Descent":
        """`run`, with all parameters but those at `places` held for the while."""
        free = self._solver.free
        self._solver.free = free & np.isin(np.arange(len(free)), places)
        self.run(phases)
        self._solver.free, self._latest, self._has_converged = free, None, False
        return self

    def without(self, options: Sequence[Option], limit: float) -> "Descent":
        """A descent that does without these options. This one stays as it is.

        The other parameters make up for them, until the ESR is under `limit` or will not be.
        """
        if self._latest is None:
            knots = max(np.size(group.get("wander", 0)) for group in self.index.values())
            self._latest = self._linearise(max(_HOLD_SECONDS, _HOLD_SECONDS_A_KNOT * knots))
        other = copy.copy(self)
        other._solver, other.history, other._has_converged = copy.copy(self._solver), [], False
        other._held += tuple(name for o in options for name in (o.name, *o.implies))
        values = [np.broadcast_to(o.value, self._places([o]).shape) for o in options]
        other._solver.hold(self._places(options), np.concatenate(values), self._latest.hessian)
        other._recover(limit, max(o.steps for o in options), is_exact=self.esr < ERROR_FLOOR)
        return other

    def _recover(self, limit: float, sure_steps: int, *, is_exact: bool) -> None:
        reach = _QUADRATIC_MODEL_ERROR if is_exact else limit + min(limit / 2, _NEAR_MISS)
        for step in range(_MOST_HOLD_STEPS):
            if self.esr <= limit or (self.esr > reach and step >= sure_steps):
                break
            gap = self.esr - limit
            self._solver.lower_damping()
            if step % 2 == 0 and self._latest and (gradient_at := self._latest.gradient_at):
                # The last Jacobian still serves, at a small part of a new one's cost.
                self._solver.step(self._latest._replace(gradient=gradient_at(self.outcome)))
            else:
                self._step(_HOLD_SECONDS)
            if self.esr - limit > (1 - _LEAST_RECOVERY) * gap and step + 1 >= sure_steps:
                break

    def _places(self, options: Sequence[Option]) -> np.ndarray:
        places = [np.ravel(self.index[o.group][o.parameter][o.index]) for o in options]
        return np.concatenate([np.zeros(0, int), *places])

    def _linearise(self, seconds: float) -> Linearisation:
        self._steps += 1
        return self.problem.linearise(self.outcome, self._solver.free, seconds, self._steps)

    def _step(self, seconds: float) -> None:
        before, linearisation = self.problem.renders, self._linearise(seconds)
        self._latest = linearisation
        self._solver.step(linearisation)
        self._ledger.spent += self.problem.renders - before
        self.history.append(self.esr)
