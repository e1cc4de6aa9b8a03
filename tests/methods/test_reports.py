"""Kinds of fault that users report against other optimisers, on the methods that replace them.

Each problem was written for this project. Its link leads to the report that suggested it.
"""

from dataclasses import replace

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    CURVATURE,
    DOUBLE_WELL,
    LOG_LOSS,
    RATES,
    VALLEY,
    Problem,
    Spy,
    assert_same_run,
    assert_solved,
    nearest_well,
    over,
    quadratic,
    quietly,
)
from scipy import sparse
from scipy.special import expit

import scipy_course_methods as course

replaces_bfgs = over([course.course_bfgs, course.course_sr1])
replaces_cg = over([course.course_cg])
replaces_lbfgsb = over([course.course_lbfgs, course.course_bfgs])
replaces_newton_cg = over([course.course_newton_cg, course.course_newton])
replaces_trust_exact = over([course.course_trust_region, course.course_newton])
replaces_trust_ncg = over([course.course_trust_region, course.course_newton_cg])


def noise(size, k=0):
    """Return fixed, irregular numbers in (-1, 1) that owe nothing to NumPy's generators."""
    i = np.arange(1, size + 1, dtype=np.int64)
    return ((i * i * 7919 + i * (104729 + 6007 * k) + 31 * k) % 10007 + 0.5) / 5003.5 - 1


@replaces_bfgs
@pytest.mark.parametrize("k", range(10))
def test_large_sum_of_squares_without_gradient(method, k):
    """f is near 7e4, so rounding in a forward difference is about 1e-3, far above gtol.

    https://github.com/scipy/scipy/pull/19259
    """
    t = np.linspace(-2, 2, 2000)
    A, y = np.column_stack([np.ones_like(t), t, np.sin(3 * t)]), 3 + 2 * t + 10 * noise(t.size, k)
    problem = Problem(lambda b: np.sum((A @ b - y) ** 2), None, None, np.zeros(3))
    assert_solved(problem.solve(method), np.linalg.lstsq(A, y, rcond=None)[0])


@replaces_bfgs
def test_very_steep_start(method):
    """https://github.com/jax-ml/jax/issues/4594"""
    assert_solved(BOWL.scaled(1e12).solve(method), CENTRE)


@replaces_cg
def test_pair_potential(method):
    """https://github.com/scipy/scipy/issues/6767"""
    problem = Problem(
        quietly(lambda x: x[0] ** -12 - 2 * x[0] ** -6 if x[0] > 0 else np.inf),
        quietly(lambda x: 12 * (x**-7 - x**-13)),
        None,
        [1.6],
    )
    assert_solved(problem.solve(method), [1.0])


@replaces_newton_cg
def test_small_objective(method):
    """The gradient starts at 1.6e-5. https://github.com/scipy/scipy/pull/19268"""
    assert_solved(BOWL.scaled(1e-6).solve(method), CENTRE, 1e-2)


@replaces_lbfgsb
def test_constant_added_to_the_objective(method):
    """https://github.com/scikit-learn/scikit-learn/issues/18074"""
    assert_solved(VALLEY.scaled(1, offset=1e8).solve(method), VALLEY.solution, 1e-2)


@replaces_lbfgsb
def test_logistic_fit_with_unscaled_columns(method):
    """The soft labels are the model's at `truth`, which is therefore the minimiser.

    https://github.com/scikit-learn/scikit-learn/issues/15556
    """
    n, truth = 200, np.array([-2.0, 1.0, 0.03, 2e-5])
    A = np.column_stack([np.ones(n), noise(n, 1), 40 + 20 * noise(n, 2), 5e4 + 4e4 * noise(n, 3)])
    y = expit(A @ truth)
    problem = Problem(
        lambda b: np.mean(np.logaddexp(0, A @ b) - y * (A @ b)),
        lambda b: A.T @ (expit(A @ b) - y) / n,
        None,
        np.zeros(4),
    )
    assert_solved(problem.solve(method), truth, 0.02 * abs(truth))


@replaces_trust_exact
def test_variable_the_size_of_a_timestamp(method):
    """https://github.com/davisking/dlib/issues/210"""
    problem = quadratic(np.diag([1e-6, 1.0]), np.array([1.705e9, 0.5]), [1.7e9, 0.0])
    assert_solved(problem.solve(method), problem.solution, [200.0, 1e-3])


@replaces_lbfgsb
def test_always_nan(method):
    """https://github.com/scipy/scipy/issues/5161"""
    assert not BOWL.solve(method, fun=lambda x: np.nan, jac=None).success


@replaces_lbfgsb
def test_inf_outside_the_domain(method):
    """https://github.com/scipy/scipy/issues/6264"""
    result = LOG_LOSS.solve(method, fun=lambda x: LOG_LOSS.fun(x) if np.all(x > 0) else np.inf)
    assert_solved(result, RATES, 1e-3)


@replaces_bfgs
def test_nan_outside_the_domain(method):
    """https://github.com/scipy/scipy/pull/5125"""
    assert_solved(LOG_LOSS.solve(method), RATES, 1e-3)


@replaces_trust_exact
def test_hessian_undefined_at_a_rejected_point(method):
    """https://github.com/scipy/scipy/issues/12503"""
    problem = Problem(
        lambda x: x[0] - 0.6 * np.sqrt(x[0]) if x[0] > 0 else np.inf,
        quietly(lambda x: 1 - 0.3 / np.sqrt(x)),
        quietly(lambda x: np.diag(0.15 * x**-1.5)),
        [0.8],
    )
    assert_solved(problem.solve(method), [0.09], 1e-3)


@replaces_newton_cg
def test_nan_hessian_product_ends(method):
    """https://github.com/scipy/scipy/issues/6165"""
    result = BOWL.solve(method, hess=None, hessp=lambda x, p: np.full(3, np.nan))
    assert not result.success or abs(result.x - CENTRE).max() <= 1e-3
    assert result.nhev < 50_000


@replaces_trust_exact
def test_start_on_a_saddle(method):
    """https://github.com/scipy/scipy/issues/20213"""
    result = DOUBLE_WELL.solve(method)
    assert_solved(result, nearest_well(result), 1e-3)


@replaces_trust_exact
@pytest.mark.parametrize("start", [0.01, 0.5, 3.0])
def test_hard_case_on_an_axis_of_symmetry(method, start):
    """https://github.com/JuliaNLSolvers/Optim.jl/issues/540"""
    result = DOUBLE_WELL.solve(method, x0=[start, 0.0])
    assert_solved(result, nearest_well(result), 1e-3)


@replaces_trust_exact
def test_ill_conditioned_indefinite_hessian(method):
    """Rotated wells with curvatures from -0.04 to 1e7, and a small first gradient.

    https://github.com/scipy/scipy/issues/12513
    """
    v, weights = noise(6, 4), np.array([0.0, 1e-1, 1e1, 1e3, 1e5, 1e7])
    R = np.eye(6) - 2 * np.outer(v, v) / (v @ v)
    axis = R[0]
    problem = Problem(
        lambda x: weights @ (R @ x) ** 2 / 2 + 0.01 * ((axis @ x) ** 2 - 1) ** 2,
        lambda x: R @ (weights * (R @ x)) + 0.04 * (axis @ x) * ((axis @ x) ** 2 - 1) * axis,
        lambda x: R * weights @ R + 0.04 * (3 * (axis @ x) ** 2 - 1) * np.outer(axis, axis),
        R @ [1e-9, 0, 0, 0, 0, 1e-9],
    )
    result = problem.solve(method)
    assert_solved(result, np.copysign(1, axis @ result.x) * axis, 1e-2)


@replaces_trust_ncg
def test_start_at_the_minimiser(method):
    """https://github.com/scipy/scipy/issues/8686"""
    assert_solved(BOWL.solve(method, x0=CENTRE), CENTRE, 1e-12)


@replaces_bfgs
def test_float32_objective_without_gradient(method):
    """https://github.com/scipy/scipy/issues/17636"""

    def fun(x):
        return np.sum((x.astype(np.float32) - CENTRE.astype(np.float32)) ** 2)

    np.testing.assert_allclose(BOWL.solve(method, fun=fun, jac=None).x, CENTRE, atol=1e-2)


@replaces_bfgs
def test_float32_start_without_gradient(method):
    """https://github.com/scipy/scipy/issues/19024"""
    result = VALLEY.solve(method, x0=np.array(VALLEY.x0, np.float32), jac=None)
    assert_solved(result, VALLEY.solution, 1e-2)


@replaces_newton_cg
def test_sparse_hessian(method):
    """https://github.com/scipy/scipy/issues/8792"""
    target = noise(50)
    problem = Problem(
        lambda x: np.sum(np.cosh(x - target)),
        lambda x: np.sinh(x - target),
        lambda x: sparse.csr_array(sparse.diags(np.cosh(x - target))),
        np.zeros(50),
    )
    assert_solved(problem.solve(method), target, 1e-3)


@replaces_bfgs
def test_objective_overwrites_x(method):
    """https://github.com/scipy/scipy/pull/13741"""

    def fun(x):
        x -= CENTRE
        return x @ CURVATURE @ x

    x0 = np.array(BOWL.x0)
    assert_solved(BOWL.solve(method, fun=fun, x0=x0, jac=None), CENTRE, 1e-3)
    assert tuple(x0) == BOWL.x0


@replaces_bfgs
def test_gradient_buffer_is_reused(method):
    """https://github.com/scipy/scipy/issues/19463"""
    buffer = np.empty(2)
    reused = VALLEY.solve(method, jac=lambda x: np.positive(VALLEY.jac(x), out=buffer))
    assert_same_run(reused, VALLEY.solve(method))
    assert_solved(reused, VALLEY.solution, 1e-2)


@replaces_lbfgsb
def test_callbacks_x_can_be_kept(method):
    """https://github.com/scipy/scipy/issues/8419"""
    kept = []
    BOWL.solve(method, callback=lambda x: kept.append((x, x.copy())))
    assert kept
    assert all(np.array_equal(x, copy) for x, copy in kept)


@replaces_lbfgsb
@pytest.mark.parametrize("maxfun", [5, 10, 15])
def test_maxfun_is_a_limit(method, maxfun):
    """https://github.com/scipy/scipy/issues/14818"""
    fun = Spy(VALLEY.fun)
    result = VALLEY.solve(method, fun=fun, maxfun=maxfun)
    assert fun.calls <= maxfun
    assert result.fun == VALLEY.fun(result.x)


@replaces_lbfgsb
@pytest.mark.parametrize("problem", [replace(BOWL, jac=lambda x: -BOWL.jac(x)), LOG_LOSS])
def test_result_is_consistent_however_the_run_ends(method, problem):
    """https://github.com/scipy/scipy/issues/6162"""
    result = problem.solve(method)
    assert result.fun == problem.fun(result.x) <= problem.fun(np.array(problem.x0))


@replaces_trust_ncg
def test_counts_with_hessp(method):
    """https://github.com/scipy/scipy/pull/9625"""
    spied, hessp = BOWL.spied(), Spy(lambda x, p: BOWL.hess(x) @ p)
    result = spied.solve(method, hess=None, hessp=hessp)
    assert_solved(result, CENTRE, 1e-3)
    assert (result.nfev, result.njev) == (spied.fun.calls, spied.jac.calls)
    assert result.nhev == hessp.calls


@replaces_lbfgsb
def test_differences_stay_within_bounds(method):
    """https://github.com/scipy/scipy/issues/9098"""
    fun = Spy(lambda x: np.sum((x - CENTRE) ** 2))
    result = Problem(fun, None, None, [1.0, 1.0, 0.0]).solve(method, bounds=[(0, 1)] * 3)
    assert_solved(result, np.clip(CENTRE, 0, 1), 1e-3)
    assert 0 <= np.min(fun.points) <= np.max(fun.points) <= 1


@replaces_lbfgsb
def test_equal_bounds_without_gradient(method):
    """https://github.com/scipy/scipy/issues/12869"""
    fun = Spy(VALLEY.fun)
    result = Problem(fun, None, None, [1.5, 0.0]).solve(method, bounds=[(1.5, 1.5), (-9, 9)])
    assert_solved(result, [1.5, 2.25], 1e-3)
    assert all(x[0] == 1.5 and abs(x[1]) <= 9 for x in fun.points)


@replaces_lbfgsb
def test_objective_infinite_on_a_bound(method):
    """https://github.com/SciML/Optimization.jl/pull/1102"""
    assert_solved(LOG_LOSS.solve(method, bounds=[(0, 5)] * 2), RATES, 1e-3)
