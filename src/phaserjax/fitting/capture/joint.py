"""The joint least squares: shared laws for the quantities, and each take's own timing."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from phaserjax.fitting.capture.quantities import Member, Quantities, SweepSplit
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.refine.problem import Outcome
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.machine import resources
from phaserjax.model.controls import pots
from phaserjax.model.controls.pots import Dial
from phaserjax.model.parameters import Parameter

# An ESR that is as good as none for a capture. It keeps one exact take from outweighing the rest.
FLOOR = 5e-5
_JACOBIAN_SECONDS, _JACOBIAN_SHARE = 4.0, 0.4  # At least so long, and so much of each take.
_MOST_STEPS, _LEAST_GAIN = 12, 0.02
_STEP = 1e-6
_TERM_STIFFNESS = 1.0  # Draws what the audio leaves open towards not following the pots.
_RIDGE = 1e-4  # Of a take's ESR. It bounds what the quadratic model may claim to gain.


class Law(NamedTuple):
    """A quantity in each take is a row of `design`, (takes, terms), times `coefficients`,
    (terms, size); or the exponential of that.

    `powers` names the terms, as `pots.Form` does. It is None if each take has its own value.
    """

    powers: tuple[tuple[int, ...], ...] | None
    design: np.ndarray
    coefficients: np.ndarray
    is_log: bool = False

    @classmethod
    def private(cls, values: np.ndarray) -> "Law":
        return cls(None, np.eye(len(values)), values)

    def linked(self) -> np.ndarray:
        """The quantity, or its log, in each take: (takes, size)."""
        return self.design @ self.coefficients

    def values(self) -> np.ndarray:
        return np.exp(self.linked()) if self.is_log else self.linked()


def design_of(
    dials: Sequence[Dial], powers: Sequence[Sequence[int]], settings: np.ndarray
) -> np.ndarray:
    """(takes, terms), from settings of (takes, dials)."""
    return np.stack(
        [t + np.zeros(len(settings)) for t in pots.terms(dials, powers, list(settings.T))], 1
    )


class Quadratic(NamedTuple):
    """One take's ESR as a function of a change d in its linked quantities, with its timing
    following: esr + 2·gradient·d + d·hessian·d."""

    esr: float
    gradient: np.ndarray
    hessian: np.ndarray

    def at(self, change: np.ndarray) -> float:
        return max(self.esr + 2 * self.gradient @ change + change @ self.hessian @ change, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class JointState:
    """The laws, and each take's private parameters."""

    members: Sequence[Member]
    laws: dict[str, Law]
    private: Sequence[np.ndarray]
    split: SweepSplit = dataclasses.field(default_factory=SweepSplit)

    def replace(self, **fields: Any) -> "JointState":
        return dataclasses.replace(self, **fields)

    def quantities(self, i: int) -> Quantities:
        return {name: law.values()[i] for name, law in self.laws.items()}

    @functools.cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Where each quantity lies in one take's vector of them."""
        sizes = [law.coefficients.shape[1] for law in self.laws.values()]
        return dict(zip(self.laws, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])))

    @functools.cached_property
    def outcomes(self) -> list[Outcome]:
        def evaluate(i: int) -> Outcome:
            member = self.members[i]
            return member.problem.evaluate(
                member.vector(self.quantities(i), self.split, self.private[i])
            )

        return _each(evaluate, len(self.members))

    @property
    def esrs(self) -> np.ndarray:
        return np.array([outcome.error for outcome in self.outcomes])

    @functools.cached_property
    def normals(self) -> list[Linearisation]:
        """Each take's, in its linked quantities and then its private parameters."""
        return _each(self._normal, len(self.members))

    @functools.cached_property
    def quadratics(self) -> list[Quadratic]:
        found, size = [], sum(map(len, self.places.values()))
        for (hessian, gradient, _), esr in zip(self.normals, self.esrs):
            hessian = hessian + _RIDGE * (esr + FLOOR) * np.eye(len(hessian))
            coupling, own = hessian[size:, :size], hessian[size:, size:]
            follows = np.linalg.solve(own + 1e-7 * np.diag(np.diag(own)), coupling)
            reduced = hessian[:size, :size] - coupling.T @ follows
            found.append(Quadratic(esr, gradient[:size] - gradient[size:] @ follows, reduced))
        return found

    def _normal(self, i: int) -> Linearisation:
        member, outcome = self.members[i], self.outcomes[i]
        seconds = max(_JACOBIAN_SECONDS, _JACOBIAN_SHARE * member.single.take.seconds)
        own = member.problem.linearise(outcome, member.moving, seconds, 0)
        here, columns = self.quantities(i), []
        for name, law in self.laws.items():
            for step in _STEP * np.eye(len(here[name])):
                moved = here[name] * np.exp(step) if law.is_log else here[name] + step
                columns.append(member.vector(here | {name: moved}, self.split, self.private[i]))
        by_quantity = (np.array(columns) - outcome.vector).T / _STEP
        chain = np.hstack([by_quantity, np.eye(len(own.gradient))[:, member.private]])
        return normal_equations.together([own], [chain], [1.0])


class _Point(NamedTuple):
    vector: np.ndarray
    error: float
    state: JointState


def refine(start: JointState, job: Job) -> JointState:
    """Levenberg–Marquardt on all the takes, each weighted by how well it can be fitted alone."""
    members = start.members
    weights = np.array([1 / (member.single.esr + 4 * FLOOR) for member in members])
    weights /= weights.sum()
    groups = {name: _parameters(name, law, members[0]) for name, law in start.laws.items()}
    groups["private"] = {
        str(i): member.problem.layout.parameter(member.private)._replace(value=own)
        for i, (member, own) in enumerate(zip(members, start.private))
    }
    layout = Layout(groups)

    def evaluate(vector: np.ndarray) -> _Point:
        laws = {
            name: law._replace(coefficients=np.array(list(layout.values(vector, name).values())))
            for name, law in start.laws.items()
        }
        state = start.replace(laws=laws, private=list(layout.values(vector, "private").values()))
        state = start if np.array_equal(vector, layout.start) else state
        return _Point(vector, float(weights @ state.esrs), state)

    shared = [place for name in start.laws for own in layout.index[name].values() for place in own]
    maps = [
        linalg.block_diag(spread(start.laws, i), np.eye(len(private)))
        @ np.eye(len(layout.start))[np.r_[shared, private]]
        for i, private in enumerate(layout.index["private"].values())
    ]
    solver = Solver(layout, evaluate, PRIOR)
    solver.lower_damping()
    slow_steps = 0
    for step in range(_MOST_STEPS):
        before = solver.point.error
        if slow_steps == 2 or job.should_stop():
            break
        solver.step(normal_equations.together(solver.point.state.normals, maps, weights))
        job.report("join", step + 1, 0, solver.point.error)
        is_slow = before - solver.point.error < _LEAST_GAIN * (before + FLOOR)
        slow_steps = slow_steps + (2 if solver.is_undamped else 1) if is_slow else 0
        slow_steps = min(slow_steps, 2)
    return solver.point.state


def spread(laws: dict[str, Law], i: int) -> np.ndarray:
    """The matrix from all the laws' coefficients to take `i`'s linked quantities."""
    return linalg.block_diag(
        *(np.kron(law.design[i], np.eye(law.coefficients.shape[1])) for law in laws.values())
    )


def predict(
    state: JointState, laws: dict[str, Law], weights: np.ndarray
) -> tuple[dict[str, Law], np.ndarray]:
    """The best coefficients for other terms, and each take's ESR then, by the quadratic model.

    Args:
        laws: With the links of `state`'s. Their coefficients are where the solution is drawn to.
        weights: Each take's; 0 leaves it out.
    """
    count, first = (
        len(state.members),
        np.concatenate([law.coefficients.ravel() for law in laws.values()]),
    )
    spreads = [spread(laws, i) for i in range(count)]
    heres = [np.concatenate([law.linked()[i] for law in state.laws.values()]) for i in range(count)]
    free = np.concatenate(
        [
            np.broadcast_to(_is_free(k, law, state.members[0]), law.coefficients.shape).ravel()
            for k, law in laws.items()
        ]
    )
    hessian, gradient = np.zeros((len(first), len(first))), np.zeros(len(first))
    for weight, s, here, quadratic in zip(weights, spreads, heres, state.quadratics):
        hessian += weight * s.T @ quadratic.hessian @ s
        gradient += weight * s.T @ (quadratic.gradient + quadratic.hessian @ (s @ first - here))
    ridge = PRIOR * (weights @ (state.esrs + FLOOR)) + 1e-7 * np.diag(hessian)
    best = first.copy()
    best[free] -= np.linalg.solve((hessian + np.diag(ridge))[np.ix_(free, free)], gradient[free])
    esrs = [q.at(s @ best - here) for q, s, here in zip(state.quadratics, spreads, heres)]
    parts = np.split(best, np.cumsum([law.coefficients.size for law in laws.values()])[:-1])
    fitted = {
        name: law._replace(coefficients=part.reshape(law.coefficients.shape))
        for (name, law), part in zip(laws.items(), parts)
    }
    return fitted, np.array(esrs)


def _is_free(name: str, law: Law, member: Member) -> np.ndarray:
    return np.asarray(member.parameter(name).free) | (name == "dry" and law.coefficients.any())


def _parameters(name: str, law: Law, member: Member) -> dict[str, Parameter]:
    """One for each term. The first, or each private one, has the quantity's bounds and prior."""
    own = Parameter(0.0) if law.is_log else member.parameter(name)
    own = own._replace(free=_is_free(name, law, member))
    further = (
        own if law.powers is None else Parameter(0.0, free=own.free, stiffness=_TERM_STIFFNESS)
    )
    return {
        str(k): (further if k else own)._replace(value=row)
        for k, row in enumerate(law.coefficients)
    }


def _each(function: Callable[[int], Any], count: int) -> list[Any]:
    with concurrent.futures.ThreadPoolExecutor(min(resources.core_count(), count)) as pool:
        return list(pool.map(function, range(count)))
