"""A run ends when the gain left is too small to matter or to see: noise, kinks, tolerances."""

import re
import zlib

import numpy as np
import pytest
from problems import BOWL, CENTRE, METHODS, ROSENBROCK, Problem, assert_solved, cases, over
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import scipy_course_methods as course

QUASI_NEWTON = [course.course_bfgs, course.course_lbfgs, course.course_sr1]
with_and_without_jac = cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})


def scatter(x):
    """A number in (-1, 1) that depends on x alone."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1)


@over(METHODS)
@pytest.mark.parametrize("level", [1e-8, 1e-4])
def test_noisy_f_ends_soon_at_its_noise_and_gives_it(method, level):
    problem = Problem(lambda x: 1 + BOWL.fun(x) + level * scatter(x), None, None, BOWL.x0)
    result = problem.solve(method)
    assert result.success, result.message
    assert BOWL.fun(result.x) < 100 * level
    assert result.nfev < 2500
    given = float(re.search(r"noise in f, about (\S+),", result.message)[1])
    assert level / 30 < given < 10 * level


@over(METHODS)
@with_and_without_jac
def test_float32_inside_f(method, given):
    def single(function):
        return lambda x: np.float64(np.float32(function(np.float32(x).astype(float))))

    problem = Problem(single(lambda x: 1 + BOWL.fun(x)), single(BOWL.jac), BOWL.hess, BOWL.x0)
    result = problem.solve(method, **given)
    assert_solved(result, CENTRE, 5e-3)
    assert result.nfev < 2500


@over(QUASI_NEWTON)
@pytest.mark.parametrize("seed", range(3))
def test_model_that_an_adaptive_solver_integrates(method, seed):
    """A damped oscillator, whose closed form gives the true fit."""
    t = np.linspace(0, 10, 25)

    def exact(p):
        damping, rate = p
        return np.exp(-damping * t) * np.cos(rate * t)

    def integrated(p):
        damping, rate = p
        turn = np.array([[-damping, -rate], [rate, -damping]])
        return solve_ivp(lambda _, z: turn @ z, (0, 10), [1.0, 0.0], t_eval=t).y[0]

    data = exact([0.2, 2.0]) + np.random.default_rng(seed).normal(0, 0.02, t.size)
    best = minimize(lambda p: np.sum((exact(p) - data) ** 2), [0.2, 2.0], method="Nelder-Mead")
    result = minimize(lambda p: np.sum((integrated(p) - data) ** 2), [0.3, 1.9], method=method)
    assert_solved(result, best.x, 5e-3)
    assert result.nfev < 600


@over([course.course_bfgs, course.course_lbfgs])
@with_and_without_jac
@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_minimiser_at_a_kink(method, offset, given):
    """The penalty holds the first variable at 0, and pulls the others in by 1/2."""
    target = np.array([0.3, 2.0, -3.0])
    problem = Problem(
        lambda x: np.sum((x - target) ** 2) + np.abs(x).sum() - 4.59 + offset,
        lambda x: 2 * (x - target) + np.sign(x),
        None,
        [1.0, 1.0, 1.0],
    )
    result = problem.solve(method, **given)
    assert_solved(result, [0, 1.5, -2.5], 3e-3)
    assert result.nfev < 3000


@over([course.course_bfgs, course.course_lbfgs])
@with_and_without_jac
def test_median_by_absolute_deviations(method, given):
    data = np.random.default_rng(0).normal(3, 1, 101)
    problem = Problem(
        lambda x: np.abs(data - x[0]).sum(), lambda x: [np.sign(x[0] - data).sum()], None, [0.0]
    )
    assert_solved(problem.solve(method, **given), [np.median(data)], 1e-4)


@over([course.course_bfgs, course.course_lbfgs])
def test_ripple_finer_than_a_central_step_is_no_kink(method):
    """It spoils forward differences, as the switch to a steady state does in a Kalman filter."""
    problem = Problem(
        lambda x: 1 + BOWL.fun(x) + 1e-10 * np.sum(np.floor(3e7 * x) % 2), None, None, BOWL.x0
    )
    result = problem.solve(method)
    assert_solved(result, CENTRE, 2e-4)
    assert "kink" not in result.message


def test_success_at_a_kink_says_so():
    problem = Problem(
        lambda x: 1 + np.abs(x - CENTRE) @ [1, 2, 3],
        lambda x: np.sign(x - CENTRE) * [1, 2, 3],
        None,
        BOWL.x0,
    )
    result = problem.solve(course.course_bfgs)
    assert_solved(result, CENTRE, 1e-5)
    assert "kink" in result.message


@over(METHODS)
def test_ridge_that_leads_on_is_no_minimiser(method):
    """Along the kink x = y, f falls until both are 5."""
    problem = Problem(
        lambda x: 10 * abs(x[0] - x[1]) + 0.01 * (x.sum() - 10) ** 2,
        lambda x: 10 * np.sign(x[0] - x[1]) * np.array([1, -1]) + 0.02 * (x.sum() - 10),
        None,
        [1.0, 0.0],
    )
    result = problem.solve(method)
    assert result.fun < 1e-4 or not result.success
    assert result.nfev < 5000


@over(METHODS)
def test_ftol_loosens(method):
    problem = BOWL.scaled(1.0, offset=1.0)
    cheap, full = problem.solve(method, ftol=1e-3), problem.solve(method)
    assert cheap.success and cheap.fun - 1 < 1e-2
    assert cheap.nfev + cheap.njev <= full.nfev + full.njev
    assert cheap.nit < full.nit or method.__name__.startswith(
        ("course_newton", "course_trust", "course_auto", "course_constrained")
    )


@over(METHODS)
def test_ftol_tightens(method):
    problem = Problem(lambda x: np.sum((x - 1) ** 4), lambda x: 4 * (x - 1) ** 3, None, [3.0, -2.0])
    result = problem.solve(method, ftol=1e-18)
    assert result.success and result.fun < 1e-16


@over(QUASI_NEWTON)
def test_sum_over_many_rows_needs_no_gradient_of_1e_minus_5(method):
    """By differences, that gradient is out of reach when f is 1e9."""
    plain = ROSENBROCK.scaled(1.0, offset=1.0).solve(method, jac=None)
    summed = ROSENBROCK.scaled(1e9, offset=1e9).solve(method, jac=None)
    assert_solved(summed, [1, 1], 1e-4)
    assert summed.nfev < 1.5 * plain.nfev


@over(QUASI_NEWTON)
def test_limit_that_falls_in_the_polish_is_no_failure(method):
    problem = BOWL.scaled(1e12, offset=1e12)
    result = problem.solve(method, maxiter=problem.solve(method).nit - 1)
    assert_solved(result, CENTRE)


def test_bounds_in_the_way_cause_no_zigzag():
    problem = Problem(ROSENBROCK.fun, ROSENBROCK.jac, None, np.zeros(10))
    result = problem.solve(course.course_lbfgs, bounds=[(-1, 0.7)] * 10)
    assert result.success and result.x[0] == 0.7
    assert result.nit < 30
