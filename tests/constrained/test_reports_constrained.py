"""Kinds of fault that users report against SLSQP and trust-constr, on `course_constrained`.

Each problem was written for this project. Its link leads to the report that suggested it.
"""

import numpy as np
import pytest
from problems import BOWL, CENTRE, VALLEY, Problem, Spy, assert_solved, quadratic
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_course_methods as course


@pytest.fixture
def method():
    return course.course_constrained


def squared_distance(target, x0):
    """Return the problem of |x - target|^2, with no Hessian."""
    return Problem(lambda x: np.sum((x - target) ** 2), lambda x: 2 * (x - target), None, x0)


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0, 1.5, 2.0, 3.0])
def test_tight_tol_with_exact_derivatives(method, start):
    """f stops changing once the error is about 1e-8. https://github.com/scipy/scipy/issues/26130"""
    problem = Problem(
        lambda x: np.exp(x[0]) - 3 * x[0],
        lambda x: np.exp(x) - 3,
        lambda x: np.diag(np.exp(x)),
        [start],
    )
    assert_solved(problem.solve(method, tol=1e-13), [np.log(3)], 1e-12)


def test_nested_minimize(method):
    """https://github.com/scipy/scipy/issues/21193"""
    inner, outer = squared_distance(CENTRE, np.zeros(3)), squared_distance([1, 2], np.zeros(2))
    result = outer.solve(method, fun=lambda x: inner.solve(method).fun + outer.fun(x))
    assert_solved(result, [1.0, 2.0], 1e-3)


def test_callback_raises_stop_iteration(method):
    """https://github.com/scipy/scipy/pull/23573"""
    seen = []

    def callback(intermediate_result):
        seen.append((intermediate_result.x.copy(), intermediate_result.fun))
        if len(seen) == 3:
            raise StopIteration

    result = VALLEY.solve(method, hess=None, callback=callback)
    assert (len(seen), result.success) == (3, False)
    np.testing.assert_array_equal(result.x, seen[-1][0])
    assert all(value == VALLEY.fun(x) for x, value in seen)


def test_keep_feasible_start_on_a_bound(method):
    """https://github.com/scipy/scipy/issues/15093"""
    fun, bounds = Spy(BOWL.fun), Bounds([-3.0] * 3, [3.0] * 3, keep_feasible=True)
    result = BOWL.solve(method, fun=fun, x0=[-3.0, 0.0, 3.0], hess=None, bounds=bounds)
    assert_solved(result, CENTRE, 1e-3)
    assert np.abs(fun.points).max() <= 3


def test_redundant_row_and_column_sums(method):
    """The tables with these sums are (t, 3 - t, 4 - t, 3 + t), and the least has t = 1.

    https://github.com/scipy/scipy/issues/12306
    """
    rows, sums = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], [3, 7, 4, 6]
    problem = squared_distance(0, np.zeros(4))
    result = problem.solve(method, constraints=LinearConstraint(rows, sums, sums))
    assert_solved(result, [1.0, 2.0, 3.0, 4.0], 1e-3)


def test_budget_split_with_a_small_gradient(method):
    """The best shares are 1/4 and 3/4. https://github.com/scipy/scipy/issues/10081"""
    weights = np.array([1.0, 3.0])
    problem = Problem(lambda x: -weights @ np.log(x), lambda x: -weights / x, None, [4000.0] * 2)
    budget = LinearConstraint([[1, 1]], 8000, 8000)
    result = problem.solve(method, bounds=[(1, 8000)] * 2, constraints=budget)
    assert not result.success or abs(result.x - [2000, 6000]).max() <= 100


def test_huge_gradient_with_a_constraint(method):
    """https://github.com/scipy/scipy/issues/12361"""
    problem = squared_distance(CENTRE, [-1.0] * 3).scaled(1e8)
    half_space = LinearConstraint(np.ones((1, 3)), -np.inf, 0)
    result = problem.solve(method, hess=None, bounds=[(-5, 5)] * 3, constraints=half_space)
    np.testing.assert_allclose(result.x, CENTRE - 0.5, atol=1e-3)


def test_constraints_gradient_is_zero_at_the_start(method):
    """The minimisers are (1, 0) and (-1, 0). https://github.com/scipy/scipy/issues/18882"""
    problem = quadratic(np.diag([2.0, 4.0]), np.zeros(2), np.zeros(2))
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x[None])
    result = problem.solve(method, hess=None, constraints=circle)
    assert not result.success or abs(abs(result.x) - [1, 0]).max() <= 1e-3


def test_keep_feasible_constraint_protects_the_objective(method):
    """https://github.com/scipy/scipy/pull/24454"""
    problem = squared_distance(CENTRE, [0.1] * 3)
    fun = Spy(problem.fun)
    ball = NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x[None], keep_feasible=True
    )
    result = problem.solve(method, fun=fun, constraints=ball)
    assert_solved(result, CENTRE / np.linalg.norm(CENTRE), 1e-3)
    assert max(x @ x for x in fun.points) <= 1 + 1e-9
