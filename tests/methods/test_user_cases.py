"""Awkward problems of the kinds that users bring, each with its right answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.stats import norm

from scipy_course_methods import (
    course_auto,
    course_bfgs,
    course_cg,
    course_constrained,
    course_lbfgs,
    course_least_squares,
    course_newton_cg,
    course_sr1,
    course_trust_region,
)

UNIT_BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)


def distance_to(target):
    target = np.asarray(target, float)
    return {"fun": lambda x: (x - target) @ (x - target), "jac": lambda x: 2 * (x - target)}


def solve(method=course_constrained, **problem):
    return minimize(method=method, **problem)


@pytest.mark.parametrize("hess", [None, lambda x: 2 * np.eye(2)], ids=["no hess", "hess"])
def test_large_cost_that_the_constraint_makes_constant(hess):
    result = solve(
        fun=lambda x: 1e8 * x.sum() + (x[0] - 3) ** 2 + x[1] ** 2,
        x0=[1.0, 0.0],
        jac=lambda x: 1e8 + 2 * (x - [3, 0]),
        hess=hess,
        constraints=LinearConstraint([1, 1], 1, 1),
    )
    assert result.success
    assert_allclose(result.x, [2, -1], atol=1e-3)


@pytest.mark.parametrize(
    ("units", "start"), [([1e-6, 1e6], [0.3, 0.1]), ([1e-6, 1e6], [0, 1]), ([1, 1e6], [0, 0.1])]
)
def test_constrained_variables_in_different_units(units, start):
    units = np.array(units)
    result = solve(
        fun=lambda x: np.sum((x / units - [2, 1]) ** 2),
        x0=units * start,
        jac=lambda x: 2 * (x / units - [2, 1]) / units,
        constraints=NonlinearConstraint(
            lambda x: np.sum((x / units) ** 2), -np.inf, 1, jac=lambda x: 2 * x / units**2
        ),
    )
    assert result.fun == pytest.approx((5**0.5 - 1) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    "method", [course_auto, course_lbfgs, course_cg, course_sr1, course_newton_cg]
)
def test_one_variable_in_millions(method):
    result = solve(
        method,
        fun=lambda x: (x[0] - 1) ** 2 + (x[1] / 1e7 - 2) ** 2,
        x0=[0, 1e7],
        jac=lambda x: np.array([2 * (x[0] - 1), 2e-7 * (x[1] / 1e7 - 2)]),
    )
    assert_allclose(result.x, [1, 2e7], rtol=1e-3)


def test_unbalanced_transport_problem_is_called_infeasible():
    size = 16
    cost = np.random.default_rng(0).random(size**2)
    identity, ones = sparse.identity(size), np.ones((1, size))
    sums = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)]).tocsr()
    totals = np.repeat([1.0, 1.1], size)
    result = solve(
        fun=lambda x: cost @ x,
        x0=np.zeros(size**2),
        jac=lambda x: cost,
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(sums, totals, totals),
    )
    assert result.status == 4
    assert result.constr_violation == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(
    "empty",
    [{"type": "ineq", "fun": lambda x: np.zeros(0)}, LinearConstraint(np.zeros((0, 2)), [], [])],
    ids=["dict", "linear"],
)
def test_constraint_with_no_rows(empty):
    result = solve(course_auto, x0=[3.0, 1.0], constraints=empty, **distance_to([1, 2]))
    assert result.success
    assert_allclose(result.x, [1, 2], atol=1e-5)


def test_homogeneous_equality_times_1e12_from_the_origin():
    result = solve(
        x0=np.zeros(3),
        constraints=[UNIT_BALL, LinearConstraint([0, 1e12, -1e12], 0, 0)],
        options={"maxiter": 100},
        **distance_to([2, 1.5, 0.5]),
    )
    assert result.success
    assert_allclose(result.x, np.array([2, 1, 1]) / 6**0.5, atol=1e-5)


def test_balance_of_huge_variables_from_the_origin():
    target, row = 1e12 * np.arange(1, 5), np.array([0.31, 0.17, -0.23, -0.41])
    result = solve(
        x0=np.zeros(4),
        constraints=LinearConstraint(row, 0, 0),
        options={"maxiter": 200},
        **distance_to(target),
    )
    assert result.success
    assert_allclose(result.x, target - row * (row @ target) / (row @ row), rtol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "x0", "target", "solution"),
    [
        (
            LinearConstraint(np.diff(np.eye(3), axis=0), 0, np.inf, keep_feasible=True),
            [0, 0, 0],
            [1, 3, 2],
            [1, 2.5, 2.5],
        ),
        (
            NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True),
            [1, 0],
            [0, 2],
            [0, 1],
        ),
    ],
    ids=["ordered", "disc"],
)
def test_keep_feasible_from_the_boundary_without_jac(constraint, x0, target, solution):
    result = solve(fun=distance_to(target)["fun"], x0=x0, constraints=constraint)
    assert result.success
    assert_allclose(result.x, solution, atol=1e-4)


def test_keep_feasible_start_that_is_outside_by_rounding():
    budget = LinearConstraint([1, 1], -np.inf, 0.3, keep_feasible=True)
    result = solve(x0=[0.1, 0.2], constraints=budget, **distance_to([1, 1]))
    assert_allclose(result.x, [0.15, 0.15], atol=1e-5)


def test_few_variables_under_many_inequalities():
    t = np.linspace(-1, 1, 2000)
    basis, ones = np.polynomial.chebyshev.chebvander(t, 7), np.ones(t.size)
    result = solve(
        fun=lambda x: x[-1],
        x0=np.zeros(9),
        jac=lambda x: np.eye(9)[-1],
        constraints=[
            LinearConstraint(np.c_[basis, ones], t**8, np.inf),
            LinearConstraint(np.c_[basis, -ones], -np.inf, t**8),
        ],
    )
    assert result.success
    assert result.fun == pytest.approx(2.0**-7, rel=1e-4)


@pytest.mark.parametrize("method", [course_auto, course_newton_cg])
def test_poisson_trend_in_calendar_years_without_jac(method):
    design, truth = np.c_[np.ones(31), np.arange(1990, 2021)], np.array([-98, 0.05])
    counts = np.exp(design @ truth)

    def deviance(b):
        with np.errstate(over="ignore"):
            return np.sum(np.exp(design @ b) - counts * (design @ b))

    result = solve(method, fun=deviance, x0=[0, 0], options={"maxfun": 5000})
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-4)


def test_normal_likelihood_in_nanometres_without_jac():
    data = 1e-9 * (3 + norm.ppf((np.arange(200) + 0.5) / 200))
    result = solve(
        course_trust_region,
        fun=lambda p: data.size * np.log(p[1]) + 0.5 * np.sum(((data - p[0]) / p[1]) ** 2),
        x0=[0, 1e-8],
        bounds=[(None, None), (1e-15, None)],
        options={"maxfun": 5000},
    )
    assert_allclose(result.x, [data.mean(), data.std()], rtol=1e-4)


@pytest.mark.parametrize("method", [course_bfgs, course_lbfgs, course_trust_region])
def test_infinite_slope_into_an_active_bound(method):
    def jac(x):
        with np.errstate(divide="ignore"):
            return np.array([0.5 / np.sqrt(x[0]), 2 * (x[1] - 1)])

    result = solve(
        method,
        fun=lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2,
        x0=[1, 0],
        jac=jac,
        bounds=Bounds(0, np.inf),
    )
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-5)


def test_tiny_conflicting_constraints_are_called_infeasible():
    row = [1e-9, 1e-9]
    result = solve(
        fun=lambda x: x @ x,
        x0=[3.0, 1.0],
        constraints=[LinearConstraint(row, 2e-9, np.inf), LinearConstraint(row, -np.inf, 1e-9)],
        options={"maxiter": 100},
    )
    assert result.status == 4


def test_least_squares_with_data_of_1e15_is_honest():
    t = np.linspace(0, 1, 40)
    result = course_least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) - 1e15 * np.exp(-2 * t), [1, 1]
    )
    assert not result.success or np.allclose(result.x, [1e15, 2], rtol=1e-4)


def test_one_argument_callback_returning_true_does_not_stop_course_auto():
    result = solve(
        course_auto,
        x0=[0, 0],
        constraints=UNIT_BALL,
        callback=lambda x: True,
        **distance_to([2, 1]),
    )
    assert result.success  # as with method=None, which ignores what a callback returns
