"""Other units, and starts that say nothing of a variable's size, change no answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import BOWL, CENTRE, METHODS, Problem, assert_solved, cases, over, quietly
from scipy.optimize import LinearConstraint
from scipy.special import expit

import scipy_course_methods as course

with_and_without_jac = cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})
# These feel the factor of up to 30 between sizes that is still taken for one unit.
WITHOUT_A_MODEL = (course.course_steepest_descent, course.course_cg, course.course_heavy_ball)
exponents = st.lists(st.floats(-8, 8), min_size=3, max_size=3)


def in_units(problem, units, factor=1.0):
    """Return the problem of ``factor * f`` in the variables ``x * units``."""
    return Problem(
        quietly(lambda z: factor * problem.fun(z / units)),
        quietly(lambda z: factor * problem.jac(z / units) / units),
        quietly(lambda z: factor * problem.hess(z / units) / np.outer(units, units)),
        np.multiply(problem.x0, units),
    )


def calls(result):
    return result.nfev + result.njev + result.get("nhev", 0)


@over(METHODS)
@settings(max_examples=12)
@given(exponents, st.floats(-12, 12), st.booleans(), st.booleans())
def test_units_change_neither_the_answer_nor_the_calls_by_much(method, x, f, zero, derivatives):
    plain = Problem(BOWL.fun, BOWL.jac, BOWL.hess, np.zeros(3) if zero else BOWL.x0)
    given = {} if derivatives else {"jac": None, "hess": None}
    units = 10.0 ** np.array(x)
    result = in_units(plain, units, 10.0**f).solve(method, **given)
    assert_solved(result, CENTRE * units, 1e-3 * units)
    if method not in WITHOUT_A_MODEL:
        assert calls(result) <= 4 * calls(plain.solve(method, **given)) + 60


@over(METHODS)
@with_and_without_jac
@pytest.mark.parametrize("weight", [1e-6, 1e-12])
def test_weak_variable_beside_a_strong_one(method, weight, given):
    weights = np.array([1.0, weight])
    problem = Problem(
        lambda x: weights @ (x - [1, 3]) ** 2,
        lambda x: 2 * weights * (x - [1, 3]),
        lambda x: np.diag(2 * weights),
        [0.0, 1.0],
    )
    assert_solved(problem.solve(method, **given), [1, 3], 1e-2)


@over(METHODS)
@with_and_without_jac
@pytest.mark.parametrize("x0", [[1e-25, 1, 1], [1e-12, 1e-12, 1e-12], [1e-25, 0, -1e-25]], ids=str)
def test_start_that_an_earlier_fit_left_near_zero(method, x0, given):
    assert_solved(BOWL.solve(method, x0=x0, **given), CENTRE, 1e-3)


@over(METHODS)
@with_and_without_jac
def test_time_stamp_that_is_wanted_to_a_fraction_of_a_second(method, given):
    origin = np.array([1.7e9, 0, 0])
    problem = Problem(
        quietly(lambda x: BOWL.fun(x - origin)),
        lambda x: BOWL.jac(x - origin),
        lambda x: BOWL.hess(x - origin),
        origin + BOWL.x0,
    )
    assert_solved(problem.solve(method, **given), origin + CENTRE, 1e-2)


@over([course.course_bfgs, course.course_lbfgs, course.course_sr1, course.course_cg])
@with_and_without_jac
def test_regression_on_columns_in_mixed_units(method, given):
    """The labels are the model's own odds at `truth`, which is thus the minimiser."""
    rng, units = np.random.default_rng(0), np.logspace(-4, 5, 8)
    design, truth = rng.normal(size=(200, 8)) * units, rng.normal(size=8) / units
    odds = expit(design @ truth)
    problem = Problem(
        lambda b: np.sum(np.logaddexp(0, design @ b) - odds * (design @ b)),
        lambda b: (expit(design @ b) - odds) @ design,
        None,
        np.zeros(8),
    )
    result = problem.solve(method, **given)
    assert_solved(result, truth, 1e-3 / units)
    assert result.njev < 100


@over(METHODS)
def test_linear_equality_between_variables_in_mixed_units(method):
    units, row = np.array([1e-5, 1.0, 1e5]), np.ones(3)
    through_centre = LinearConstraint(row / units, row @ CENTRE, row @ CENTRE)
    x0 = units * (CENTRE + np.array([1.0, -3.0, 2.0]))
    result = in_units(BOWL, units).solve(method, x0=x0, constraints=through_centre)
    assert_solved(result, CENTRE * units, 1e-3 * units)


@over([course.course_bfgs, course.course_lbfgs])
def test_hess_inv_is_in_the_users_units(method):
    units = np.array([1e-5, 1.0, 1e5])
    found = in_units(BOWL, units).solve(method).hess_inv @ np.eye(3) / np.outer(units, units)
    np.testing.assert_allclose(found, np.linalg.inv(BOWL.hess(CENTRE)), atol=0.3)


@over(METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_warm_start_stays_in_its_well(method, unit):
    well = 7.5 * np.pi
    problem = Problem(
        lambda x: np.sin(x[0] / unit),
        lambda x: np.cos(x / unit) / unit,
        None,
        [(well + 0.2) * unit],
    )
    assert_solved(problem.solve(method), [well * unit], 1e-3 * unit)
