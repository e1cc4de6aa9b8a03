"""Each choice of `line_search` takes steps that meet its own conditions."""

from itertools import pairwise

import numpy as np
import pytest
from problems import BOWL, CENTRE, LOG_LOSS, RATES, ROSENBROCK, assert_solved, cases, over

import scipy_course_methods as course

WOLFE_OR_EXACT = ["strong_wolfe", "weak_wolfe", "exact", "limited"]
EVERY = [*WOLFE_OR_EXACT, "armijo", "constant", "diminishing"]
SEARCHES = {
    course.course_steepest_descent: EVERY,
    course.course_newton: EVERY,
    course.course_newton_cg: EVERY,
    course.course_bfgs: [*WOLFE_OR_EXACT, "armijo"],
    course.course_lbfgs: [*WOLFE_OR_EXACT, "armijo"],
    course.course_heavy_ball: [*WOLFE_OR_EXACT, "armijo"],
    course.course_cg: WOLFE_OR_EXACT,
}
DESCENDING = {
    f"{method.__name__}-{search}": (method, search)
    for method, searches in SEARCHES.items()
    for search in searches
    if search not in ("constant", "diminishing")
}


def steps(method, **options):
    """Return the change in f, and the slopes before and after, of steps on Rosenbrock's f."""
    fun, jac = ROSENBROCK.fun, ROSENBROCK.jac
    path = ROSENBROCK.path(method, maxiter=8, **options)
    assert len(path) == 9
    rows = [(fun(b) - fun(a), jac(a) @ (b - a), jac(b) @ (b - a)) for a, b in pairwise(path)]
    return np.transpose(rows)


@cases("case", DESCENDING)
def test_solves(case):
    method, search = case
    assert_solved(BOWL.solve(method, line_search=search), CENTRE)


@cases("case", DESCENDING)
def test_backs_off_from_nan(case):
    method, search = case
    assert_solved(LOG_LOSS.solve(method, line_search=search), RATES)


@cases("case", DESCENDING)
def test_lands_on_bounds(case):
    method, search = case
    result = BOWL.solve(method, line_search=search, bounds=[(None, 0), (0, None), (None, 1)])
    assert_solved(result, [0.0, 0.0, 1.0], 0)


@over(SEARCHES)
@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (0.2, 0.3)])
def test_strong_wolfe(method, c1, c2):
    change, before, after = steps(method, line_search="strong_wolfe", c1=c1, c2=c2)
    assert np.all(change <= c1 * before)
    assert np.all(abs(after) <= -c2 * before)


@over(SEARCHES)
def test_weak_wolfe(method):
    change, before, after = steps(method, line_search="weak_wolfe", c1=0.2, c2=0.3)
    assert np.all(change <= 0.2 * before)
    assert np.all(after >= 0.3 * before)


@over([method for method, searches in SEARCHES.items() if "armijo" in searches])
def test_armijo(method):
    change, before, _ = steps(method, line_search="armijo", c1=0.4)
    assert np.all(change <= 0.4 * before)
    assert np.all(before < 0)


@over(SEARCHES)
def test_exact(method):
    change, before, after = steps(method, line_search="exact")
    assert np.all(change < 0)
    assert np.all(abs(after) <= -1e-6 * before)


@pytest.mark.parametrize("factor", [0.01, 100.0])
def test_weak_wolfe_doubles_and_bisects_as_in_text_2(factor):
    problem, x = BOWL.scaled(factor), np.array(BOWL.x0)
    p = -problem.jac(x)
    low, high, alpha = 0.0, np.inf, 1.0
    while True:
        if problem.fun(x + alpha * p) > problem.fun(x) - 0.3 * alpha * p @ p:
            high = alpha
        elif problem.jac(x + alpha * p) @ p < -0.4 * p @ p:
            low = alpha
        else:
            break
        alpha = 2 * low if high == np.inf else (low + high) / 2
    options = {"line_search": "weak_wolfe", "c1": 0.3, "c2": 0.4, "textbook": True, "maxiter": 1}
    path = problem.path(course.course_steepest_descent, **options)
    np.testing.assert_allclose(path[1], x + alpha * p)


def test_shrink_sets_the_backtracking_factor():
    result = ROSENBROCK.solve(
        course.course_steepest_descent, textbook=True, shrink=0.1, maxiter=1, history=True
    )
    assert result.history[1].step == pytest.approx(1e-3)


def lengths(**options):
    """Return the first step lengths of steepest descent."""
    path = BOWL.path(course.course_steepest_descent, maxiter=6, **options)
    return np.array([np.mean((a - b) / BOWL.jac(a)) for a, b in pairwise(path)])


def test_limited_minimisation_stops_at_its_limit():
    np.testing.assert_allclose(lengths(line_search="limited", step=0.01), np.full(6, 0.01))


def test_limited_minimisation_is_exact_within_its_limit():
    exact = lengths(line_search="exact")
    np.testing.assert_allclose(lengths(line_search="limited", step=10), exact, rtol=1e-5)


def test_constant_steps():
    np.testing.assert_allclose(lengths(line_search="constant", step=0.05), np.full(6, 0.05))


def test_diminishing_steps():
    np.testing.assert_allclose(lengths(line_search="diminishing", step=0.1), 0.1 / np.arange(1, 7))


@over([method for method, searches in SEARCHES.items() if "constant" in searches])
def test_short_constant_steps_converge(method):
    assert_solved(BOWL.solve(method, line_search="constant", step=0.1), CENTRE)


def test_long_constant_steps_fail_and_keep_the_best_point():
    with np.errstate(all="ignore"):
        result = BOWL.solve(course.course_steepest_descent, line_search="constant", maxiter=50)
    assert not result.success
    assert result.fun == BOWL.fun(result.x) <= BOWL.fun(BOWL.x0)
