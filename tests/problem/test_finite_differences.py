"""Gradients by finite differences: their schemes, their steps and their workers."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    METHODS,
    ROSENBROCK,
    Problem,
    Spy,
    assert_same_run,
    assert_solved,
    over,
)
from scipy.optimize import minimize

from scipy_course_methods import course_bfgs, course_lbfgs, course_least_squares, course_newton

BARE = Problem(BOWL.fun, None, None, BOWL.x0)


def first_offsets(x0, **options):
    """Return how far from x0 the first gradient's calls of f lie, as rows."""
    fun = Spy(BOWL.fun)
    BARE.solve(course_bfgs, fun=fun, x0=x0, maxiter=0, **options)
    return np.array(fun.points[1:]) - x0


@over(METHODS)
@pytest.mark.parametrize("scheme", [None, "2-point", "3-point", "cs"])
def test_every_scheme_solves(method, scheme):
    assert_solved(BARE.solve(method, finite_diff=scheme), CENTRE)


@pytest.mark.parametrize(
    ("scheme", "calls", "error"),
    [(None, 3, 1e-6), ("2-point", 3, 1e-6), ("3-point", 6, 1e-9), ("cs", 3, 1e-14)],
)
def test_cost_and_accuracy_of_a_scheme(scheme, calls, error):
    result = BARE.solve(course_bfgs, finite_diff=scheme, maxiter=0)
    assert (result.nfev, result.njev) == (1 + calls, 1)
    np.testing.assert_allclose(result.jac, BOWL.jac(BOWL.x0), rtol=error)


def test_forward_differences_give_way_to_central_ones():
    """A forward difference is off by 6e-6 at this minimiser."""
    result = ROSENBROCK.solve(course_bfgs, jac=None, gtol=1e-7)
    assert result.success
    assert abs(ROSENBROCK.jac(result.x)).max() <= 1e-6


@pytest.mark.parametrize("eps", [1e-4, [1e-3, 1e-4, 1e-5]])
def test_eps_is_an_absolute_step(eps):
    offsets = first_offsets([-10.0, 100.0, 0.5], eps=eps)
    np.testing.assert_allclose(abs(offsets), np.eye(3) * eps, rtol=1e-6)


def test_finite_diff_rel_step_is_a_relative_step():
    x0 = np.array([-10.0, 100.0, 0.5])
    offsets = first_offsets(x0, finite_diff_rel_step=1e-4)
    np.testing.assert_allclose(abs(offsets), np.diag(abs(x0)) * 1e-4, rtol=1e-6)


def test_relative_step_works_at_zero():
    assert_solved(BARE.solve(course_bfgs, x0=np.zeros(3), finite_diff_rel_step=1e-7), CENTRE)


@over([course_bfgs, course_newton])
@pytest.mark.parametrize("units", [[1e-9] * 3, [1e9] * 3, [1e-4, 1.0, 1e4]], ids=str)
def test_steps_suit_each_variables_size(method, units):
    units = np.array(units)
    result = BARE.solve(method, fun=lambda x: BOWL.fun(x / units), x0=BOWL.x0 * units)
    assert_solved(result, CENTRE * units, 1e-3 * units)


@over(METHODS)
def test_steps_suit_the_precision_of_f(method):
    result = BARE.solve(method, fun=lambda x: np.float32(1 + BOWL.fun(x.astype(np.float32))))
    assert_solved(result, CENTRE, 1e-2)


@over(METHODS)
def test_map_like_workers_give_the_same_run(method):
    batches = []

    def workers(function, points):
        batches.append(list(points))
        return pool.map(function, batches[-1])

    fun = Spy(BOWL.fun)
    with ThreadPoolExecutor(2) as pool:
        result = BARE.solve(method, fun=fun, workers=workers)
    assert_same_run(result, BARE.solve(method))
    assert result.nfev == fun.calls
    assert sum(map(len, batches)) > result.nfev / 2


@pytest.mark.parametrize("workers", [1, 2])
def test_processes_give_the_same_run_and_are_shut_down(workers):
    before = set(multiprocessing.active_children())
    assert_same_run(BARE.solve(course_lbfgs, workers=workers), BARE.solve(course_lbfgs))
    assert set(multiprocessing.active_children()) <= before


def test_workers_get_args_and_keep_bounds_and_maxfun():
    for maxfun in range(1, 20):
        fun = Spy(lambda x, shift: BOWL.fun(x - shift))
        box = [(-1, 1)] * 3
        result = BARE.solve(course_bfgs, fun=fun, args=(1,), bounds=box, workers=map, maxfun=maxfun)
        assert result.nfev == fun.calls <= maxfun
        assert np.abs(fun.points).max() <= 1


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("sparsity", [None, np.eye(2)], ids=["dense", "grouped"])
def test_a_start_on_the_edge_of_the_domain_is_differenced_from_inside(jac, sparsity):
    def residuals(x):
        with np.errstate(invalid="ignore"):
            return np.sqrt(1 - x) ** 3 - 0.5

    result = course_least_squares(residuals, [1.0, 0.0], jac, jac_sparsity=sparsity)
    assert result.success
    np.testing.assert_allclose(result.x, 1 - 0.5 ** (2 / 3))


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_grouped_differences_are_the_dense_ones_in_fewer_calls(jac):
    """The last variable is in no row, and the first ends on its bound."""
    pattern = np.eye(7, 8) + np.eye(7, 8, -1)
    pattern[:, -1] = 0

    def residuals(x):
        return pattern @ np.exp(x) - np.linspace(0.5, 4, 7)

    problem = residuals, np.linspace(0, 1, 8), jac, (0, 5)
    dense = course_least_squares(*problem)
    grouped = course_least_squares(*problem, jac_sparsity=pattern)
    assert grouped.success
    np.testing.assert_allclose(grouped.x, dense.x, atol=1e-7)
    np.testing.assert_allclose(grouped.jac.toarray(), pattern * np.exp(grouped.x), rtol=1e-6)
    assert grouped.nfev < dense.nfev


def test_central_differences_that_cross_a_kink_give_way_to_forward_ones():
    """The kink is 1e-6 from the minimiser. Central differences take three times the calls."""

    def penalised(x):
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 + 10 * max(0, x[0] - 1 - 1e-6)

    result = minimize(penalised, [-1.2, 1], method=course_bfgs)
    assert_solved(result, [1, 1], 1e-6)
    assert result.nfev < 80
