"""The one least-squares solver, against scipy and closed forms."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.model.parameters import Parameter


class Point(NamedTuple):
    vector: np.ndarray
    error: float
    residual: np.ndarray


def solver_of(residual, parameter, prior_weight=0.0):
    def evaluate(vector):
        return Point(vector, residual(vector) @ residual(vector), residual(vector))

    return Solver(Layout({"all": {"x": parameter}}), evaluate, prior_weight)


def solve(residual, parameter, steps=60, **settings):
    solver, errors = solver_of(residual, parameter, **settings), []
    for _ in range(steps):
        jacobian = optimize.approx_fprime(solver.point.vector, residual, 1e-7)
        jacobian = jacobian.reshape(-1, len(solver.free))
        solver.step(Linearisation(jacobian.T @ jacobian, jacobian.T @ solver.point.residual))
        errors.append(solver.point.error)
    return solver.point.vector, errors


def test_it_follows_rosenbrocks_valley_and_never_goes_up():
    found, errors = solve(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), Parameter(np.array([-1.2, 1.0]))
    )
    assert found == pytest.approx([1, 1], abs=1e-5) and np.all(np.diff(errors) <= 0)


@given(st.integers(0, 2**32 - 1))
def test_bounded_linear_problems_end_where_scipys_do(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 3)), 3 * rng.normal(size=12)
    found, _ = solve(lambda x: matrix @ x - target, Parameter(np.zeros(3), -0.5, 0.7), steps=20)
    expected = optimize.lsq_linear(matrix, target, (-0.5, 0.7), tol=1e-12).x
    assert found == pytest.approx(expected, abs=1e-4)


def test_the_prior_decides_only_what_the_data_leave_open():
    start = Parameter(np.array([3.0, 0.0]), stiffness=1.0)
    found, _ = solve(lambda x: np.array([x.sum() - 2, 0.01]), start, prior_weight=1e-3)
    assert found == pytest.approx([1, 1], abs=1e-3)


def test_the_rest_make_up_for_a_parameter_that_is_held():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(20, 4)), rng.normal(size=20)
    solver = solver_of(lambda x: matrix @ x - target, Parameter(np.linalg.lstsq(matrix, target)[0]))
    solver.hold(np.array([0]), np.array([2.0]), matrix.T @ matrix)
    expected = np.linalg.lstsq(matrix[:, 1:], target - 2 * matrix[:, 0])[0]
    assert solver.point.vector == pytest.approx([2, *expected], rel=0.05, abs=0.01)
    assert solver.free.tolist() == [False, True, True, True]
