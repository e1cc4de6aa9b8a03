"""Problems on which a release gave a wrong verdict, each with its right answer."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize, rosen

from scipy_course_methods import (
    course_bfgs,
    course_constrained,
    course_lbfgs,
    course_least_squares,
)


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("radius", [0.5, 0.7, 1.0, 1.2])
def test_start_where_the_constraint_is_flat(size, radius):
    ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
    result = minimize(rosen, np.zeros(size), method=course_constrained, constraints=ball)
    peer = minimize(rosen, np.zeros(size), method="SLSQP", constraints=ball, tol=1e-12)
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-6)


over_methods = pytest.mark.parametrize("method", [course_bfgs, course_lbfgs, course_constrained])


def test_nearest_point_outside_a_disc_from_its_centre():
    target = np.array([0.3, -0.4])
    outside = {"type": "ineq", "fun": lambda x: x @ x - 1}
    result = minimize(
        lambda x: np.sum((x - target) ** 2), [0, 0], method=course_constrained, constraints=outside
    )
    assert result.success and result.x == pytest.approx(2 * target, abs=1e-4)


@over_methods
def test_symmetric_start_does_not_end_at_the_saddle(method):
    result = minimize(lambda x: np.sum(x**4) + 4 * x[0] * x[1], [2, 2], method=method)
    assert result.success and result.fun == pytest.approx(-2)


@over_methods
def test_variable_that_starts_at_a_maximum_leaves_it(method):
    def wells(x):
        return np.sum(x**4 - 2 * x**2)

    result = minimize(wells, [2, 0], jac=lambda x: 4 * x**3 - 4 * x, method=method)
    assert result.success and result.fun == pytest.approx(-2)


@over_methods
def test_start_on_a_bound_where_f_is_infinite(method):
    with np.errstate(divide="ignore"):
        result = minimize(lambda x: np.sum(x + 4 / x), [0, 0], bounds=[(0, 10)] * 2, method=method)
    assert result.success and result.x == pytest.approx([2, 2], abs=1e-3)


@pytest.mark.parametrize("start", [1e12, 1e20, 1e30])
def test_huge_start_does_not_loosen_the_tolerance(start):
    result = minimize(lambda x: (x[0] - 3) ** 2, [start], method=course_bfgs)
    assert result.success and result.x == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize("start", [1e3, 1e7, 1e9])
def test_no_root_is_found_where_there_is_none(start):
    result = course_least_squares(lambda x: x**2 + 1, [start], method="newton")
    assert not result.success


def test_decay_from_a_start_of_ones():
    t = np.linspace(4, 800, 30)

    def decay(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    with np.errstate(over="ignore", invalid="ignore"):
        result = course_least_squares(lambda p: decay(p) - decay([300, 0.01, 40]), [1, 1, 1])
    assert result.success and result.x == pytest.approx([300, 0.01, 40], rel=1e-5)


def test_smooth_fit_with_large_residuals_is_not_at_a_kink():
    """Jennrich and Sampson's problem has a least sum of squares of 124.362."""
    i = np.arange(1, 11)
    result = course_least_squares(
        lambda x: 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]), [0.3, 0.4]
    )
    assert result.success and result.termination.test != "kink"
    assert 2 * result.cost == pytest.approx(124.362, abs=1e-3)


def test_fit_whose_cost_underflows():
    result = course_least_squares(lambda x: 1e-170 * (x - [2, 5]), [1, 1])
    assert result.success and result.x == pytest.approx([2, 5])


def test_success_without_multipliers_says_so():
    """Hock and Schittkowski's problem 13 has its minimiser at the tip of a cusp."""
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2, -2],
        bounds=[(0, None)] * 2,
        constraints={"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]},
        method=course_constrained,
    )
    assert result.x == pytest.approx([1, 0], abs=1e-2)
    assert not result.success or "multipliers" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_worst_case_over_a_simplex_is_that_of_the_linear_program(seed):
    losses = np.random.default_rng(seed).normal(size=(12, 4))
    result = minimize(
        lambda w: np.max(losses @ w),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        method=course_constrained,
    )
    epigraph = np.column_stack([losses, -np.ones(12)])
    bounds = [(0, 1)] * 4 + [(None, None)]
    truth = linprog([0, 0, 0, 0, 1], epigraph, np.zeros(12), [[1, 1, 1, 1, 0]], [1], bounds)
    assert result.success and result.fun == pytest.approx(truth.fun, abs=1e-4)


@over_methods
def test_leap_to_where_the_formula_breaks_down_is_not_believed(method):
    def flat_until_it_breaks(x):
        return -1e9 if x[0] > 50 else np.hypot(1, x[0] - 8)

    result = minimize(flat_until_it_breaks, [-8], method=method)
    assert result.success and result.x == pytest.approx([8], abs=1e-3)


def test_rate_a_thousand_times_too_large_is_no_minimiser():
    t = np.arange(1.0, 7.0)

    def misfit(p):
        return np.sum((p[0] * (1 - np.exp(-p[1] * t)) - 10 * (1 - np.exp(-t / 2))) ** 2)

    result = minimize(misfit, [8, 500], method=course_bfgs)
    assert result.success and result.x == pytest.approx([10, 0.5], rel=1e-3)
