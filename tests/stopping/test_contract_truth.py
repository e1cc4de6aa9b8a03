"""Every method claims success at a minimiser and nowhere else, and explains a failure."""

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    METHODS,
    ROSENBROCK,
    Problem,
    assert_solved,
    cases,
    over,
    quadratic,
    quietly,
)

pytestmark = over(METHODS)

with_and_without_jac = cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})


def test_default_is_at_least_as_strict_as_scipys(method):
    problem = BOWL.scaled(1e3)
    result = problem.solve(method)
    assert result.success
    assert abs(problem.jac(result.x)).max() <= 1e-5


@with_and_without_jac
@pytest.mark.parametrize("factor", [1e-12, 1e-6, 1e6, 1e12])
def test_scale_of_f_does_not_matter(method, factor, given):
    assert_solved(BOWL.scaled(factor).solve(method, **given), CENTRE, 1e-3)


def test_large_constant_does_not_matter(method):
    assert_solved(BOWL.scaled(1, offset=1e8).solve(method), CENTRE)


def test_large_constant_without_jac(method):
    """f resolves 1.5e-8, which fixes x to about 3e-4."""
    result = BOWL.scaled(1, offset=1e8).solve(method, jac=None, hess=None)
    assert_solved(result, CENTRE, 5e-3)


@with_and_without_jac
def test_start_at_the_minimiser(method, given):
    assert_solved(BOWL.solve(method, x0=CENTRE, **given), CENTRE, 1e-7)


def test_restart_from_the_answer_succeeds(method):
    assert_solved(BOWL.solve(method, x0=BOWL.solve(method).x), CENTRE)


@with_and_without_jac
def test_constant_function_is_minimal_everywhere(method, given):
    flat = Problem(lambda x: 3.0, np.zeros_like, lambda x: np.zeros((2, 2)), [1.0, 2.0])
    assert_solved(flat.solve(method, **given), flat.x0, 0)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("gtol", [1e-1, 1e-9])
def test_gtol_stops_at_the_first_iterate_that_meets_it(method, gtol, norm):
    path = BOWL.path(method, gtol=gtol, norm=norm)
    *earlier, last = (np.linalg.norm(BOWL.jac(x), norm) for x in path)
    assert last <= gtol < min(earlier)


def test_gtol_is_absolute(method):
    result = BOWL.scaled(1e-12).solve(method, gtol=1e-5)
    assert (result.success, result.nit) == (True, 0)


def test_tol_sets_the_accuracy(method):
    loose, tight = BOWL.solve(method, tol=1e-1), BOWL.solve(method, tol=1e-11)
    assert_solved(loose, CENTRE, 0.5)
    assert_solved(tight, CENTRE, 1e-9)
    assert loose.nit < tight.nit


def test_rounding_at_a_minimiser_is_a_success(method):
    """No float has x^2 = 2, so the gradient is never 0."""
    problem = Problem(
        lambda x: np.sum((x * x - 2) ** 2) + 1,
        lambda x: 4 * x * (x * x - 2),
        lambda x: np.diag(12 * x * x - 8),
        [1.0, 1.7],
    )
    result = problem.solve(method, gtol=0)
    assert_solved(result, np.sqrt([2, 2]), 1e-7)
    assert "rounding" in result.message


@pytest.mark.parametrize("option", ["ftol", "xtol", "xrtol"])
def test_small_progress_alone_is_no_success(method, option):
    """Once the stiff variable has settled, a gradient step moves x by 1e-4 and f by 1e-5."""
    problem = quadratic(np.diag([1e3, 0.1]), np.zeros(2), [1.0, 1.0])
    result = problem.solve(method, maxiter=200, **{option: 1e-3})
    assert result.fun < 0.01 or not result.success


def test_wrong_gradient_is_named(method):
    result = BOWL.solve(method, jac=lambda x: -BOWL.jac(x))
    assert not result.success
    assert result.status == 2
    assert "jac" in result.message


def test_wrong_entry_of_the_gradient_is_no_success(method):
    result = BOWL.solve(method, jac=lambda x: BOWL.jac(x) + np.array([0, 0, 1.0]))
    assert not result.success
    assert "jac" in result.message


@with_and_without_jac
@cases(
    "problem",
    {
        "linear": Problem(np.sum, np.ones_like, lambda x: np.zeros((2, 2)), [1.0, 2.0]),
        "concave": quadratic(-np.eye(2), np.zeros(2), [1.0, 2.0]),
        "saddle": quadratic(np.diag([1.0, -1.0]), np.zeros(2), [1.0, 2.0]),
    },
)
def test_unbounded_function_is_named(method, problem, given):
    result = problem.solve(method, fun=quietly(problem.fun), **given)
    assert not result.success
    assert "unbounded" in result.message
    assert np.isfinite(result.x).all()


def test_edge_of_the_domain_is_no_minimiser(method):
    result = BOWL.solve(method, fun=lambda x: BOWL.fun(x) if x[0] < 0 else np.nan, maxiter=500)
    assert not result.success
    assert result.fun == BOWL.fun(result.x) < BOWL.fun(BOWL.x0)


@cases(
    "broken",
    {
        "nan": {"fun": lambda x: np.nan},
        "inf": {"fun": lambda x: np.inf},
        "nan gradient": {"jac": lambda x: np.full(3, np.nan)},
    },
)
def test_unusable_start_is_a_failure(method, broken):
    result = BOWL.solve(method, **broken)
    assert not result.success
    assert result.status in (2, 3)
    assert "NaN" in result.message
    np.testing.assert_array_equal(result.x, BOWL.x0)


@pytest.mark.parametrize("maxiter", [0, 1, 5])
def test_maxiter_is_named(method, maxiter):
    result = ROSENBROCK.solve(method, maxiter=maxiter)
    assert (result.success, result.status, result.nit) == (False, 1, maxiter)
    assert "maxiter" in result.message


def test_success_on_the_last_allowed_iteration_counts(method):
    assert BOWL.solve(method, maxiter=BOWL.solve(method).nit).success
