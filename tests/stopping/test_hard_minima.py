"""Minimisations whose answer or verdict is known, and on which it is hard to tell when to stop.

Calls are limited only where a user is promised something. `test_pooled_calls.py` bounds the rest.
"""

import functools

import numpy as np
import pytest
from awkward import (
    assert_fails_with,
    assert_solved,
    bowl,
    bowl_gradient,
    double_well,
    double_well_gradient,
    jitter,
    noisy,
)
from scipy.optimize import least_squares, linprog, minimize, rosen, rosen_der

from scipy_course_methods import (
    course_bfgs,
    course_heavy_ball,
    course_lbfgs,
    course_newton,
    course_newton_cg,
    course_steepest_descent,
)

POSITIVE = [(0.1, None)]


def solve(fun, x0, method=course_bfgs, **arguments):
    return minimize(fun, np.array(x0, float), method=method, **arguments)


def least_absolute_errors(size, seed):
    """Return the minimiser of 1 + |A (x - c)|_1, and the result of a run."""
    centre = np.random.default_rng(seed).normal(size=size)
    rows = np.random.default_rng(seed + 9).normal(size=(size, size)) + 2 * np.eye(size)
    return centre, solve(
        lambda x: 1 + np.abs(rows @ (x - centre)).sum(),
        np.ones(size),
        jac=lambda x: rows.T @ np.sign(rows @ (x - centre)),
    )


@functools.cache
def noisy_valley_runs(steepness, slope, level, seeds):
    """Run along a noisy parabolic valley, from its other side.

    Return the seeds of the successes near its end, and those of the successes elsewhere, where f
    could still fall by thousands of times the noise.
    """

    def valley(x):
        return steepness * (x[1] - x[0] ** 2) ** 2 + slope * (1 - x[0]) ** 2

    results = [solve(noisy(valley, level, seed), [-1.2, 3]) for seed in range(seeds)]
    claims = {seed: valley(result.x) for seed, result in enumerate(results) if result.success}
    true = {seed for seed, value in claims.items() if value < slope / 2}
    return true, claims.keys() - true


def test_run_towards_infinity_ends_long_before_x_overflows():
    result = solve(lambda x: x[0] ** -0.5, [1], jac=lambda x: -0.5 * x**-1.5, bounds=POSITIVE)
    assert_fails_with(result, "unbounded")
    assert result.nfev < 250


def test_loose_gtol_saves_calls():
    loose, default = (
        solve(lambda x: np.sum(x**4), [3, 2], jac=lambda x: 4 * x**3, tol=tol)
        for tol in (0.1, None)
    )
    assert loose.success and np.abs(loose.jac).max() <= 0.1
    assert 1.5 * loose.nfev < default.nfev


def test_loose_decrement_tol_saves_calls():
    given = {"jac": lambda x: 4 * x**3, "hess": lambda x: np.diag(12 * x**2)}
    loose, default = (
        solve(lambda x: np.sum(x**4), [3, 2], course_newton, options=options, **given)
        for options in ({"decrement_tol": 1e-2}, {})
    )
    assert loose.success and loose.fun < 0.1
    assert 1.5 * loose.nfev < default.nfev


def test_minimum_with_a_singular_hessian_is_a_success():
    result = solve(lambda x: np.sum(x**4), [3, 2], jac=lambda x: 4 * x**3)
    assert_solved(result, 0, 1e-2)


def test_forward_differences_do_not_shift_the_minimiser():
    """They vanish half a step, 7e-6, from it."""
    for x0 in ([1003, 998], [1005, 998], [1006, 998]):
        assert_solved(solve(lambda x: 1 + np.sum((x - 1000) ** 2), x0), 1000, 3e-6)


@np.errstate(over="ignore")
def test_small_variables_that_start_at_0_are_found():
    for size in (2, 3):
        centre = np.arange(size)
        result = solve(
            lambda x, c=centre: np.cosh(1e6 * x - c).sum(),
            np.zeros(size),
            jac=lambda x, c=centre: 1e6 * np.sinh(1e6 * x - c),
        )
        assert_solved(result, 1e-6 * centre, 1e-10)


def test_noisy_curved_valley_is_not_left_half_way():
    true, false = noisy_valley_runs(100, 1e-3, 1e-7, 12)
    assert not false
    assert len(true) >= 11


def test_minimum_at_a_kink_is_a_success():
    for seed in range(3):
        centre, result = least_absolute_errors(5, seed)
        assert_solved(result, centre, 1e-4)


def test_start_in_a_valley_too_narrow_for_central_differences_is_left():
    result = solve(lambda x: 1e10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [0.99, 0.99**2])
    assert_solved(result, 1, 1e-3)


def test_gradient_of_the_wrong_sign_is_named():
    result = solve(rosen, [-1.2, 1.5], jac=lambda x: -rosen_der(x))
    assert_fails_with(result, "jac")


def test_step_that_lands_on_a_higher_plateau_is_no_success():
    result = solve(
        lambda x: -np.exp(-x @ x),
        [0.5],
        course_heavy_ball,
        jac=lambda x: 2 * x * np.exp(-x @ x),
        options={"step": 100.0, "momentum": 0.0},
    )
    assert not result.success


def test_gtol_that_is_met_only_far_out_is_no_success():
    result = solve(lambda x: -np.log(x[0]), [1], jac=lambda x: -1 / x, bounds=POSITIVE, tol=5e-19)
    assert_fails_with(result, "unbounded")


def test_gradient_that_leaves_out_a_variable_is_no_success():
    assert_fails_with(solve(bowl, [3, 5], jac=lambda x: bowl_gradient(x) * [1, 0]), "jac")


@np.errstate(over="ignore", invalid="ignore")
def test_rate_that_is_far_too_large_is_brought_back_under_noise():
    """The data are NIST's BoxBOD, whose least sum of squares is 1168.009."""
    days, demand = np.array([1, 2, 3, 5, 7, 10]), np.array([109, 149, 149, 191, 213, 224])

    def squares(p):
        return np.sum((p[0] * (1 - np.exp(-p[1] * days)) - demand) ** 2)

    results = [solve(noisy(squares, 1e-8, seed), [100, 30]) for seed in range(30)]
    claims = [result.fun for result in results if result.success]
    assert len(claims) >= 28
    assert max(claims) < 1169


def test_ridge_along_a_bound_is_left():
    bounds = [(0, None), (None, None)]
    result = solve(double_well, [0, 3], course_lbfgs, jac=double_well_gradient, bounds=bounds)
    assert_solved(result, [1, 2], 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_noise_that_drowns_f_is_no_success(seed):
    assert_fails_with(solve(lambda x: 1e-3 * bowl(x) + jitter(x, seed), [3, 5]), "nois")


def test_start_at_a_saddle_is_left():
    given = {"jac": double_well_gradient, "hess": lambda x: np.diag([12 * x[0] ** 2 - 4, 2])}
    result = solve(double_well, [0, 2], course_newton, **given)
    assert result.success and result.fun < 1e-10


def test_wide_saddle_is_left():
    width = 1e14

    def fun(x):
        return (x[0] / width) ** 4 - (x[0] / width) ** 2 + x[1] ** 2

    def jac(x):
        return np.array([(4 * (x[0] / width) ** 3 - 2 * x[0] / width) / width, 2 * x[1]])

    def hess(x):
        return np.diag([(12 * (x[0] / width) ** 2 - 2) / width**2, 2])

    result = solve(fun, [0, 0], course_newton_cg, jac=jac, hess=hess)
    assert result.success and result.fun == pytest.approx(-0.25)


def test_floor_of_a_noisy_valley_is_followed_where_every_straight_line_rises():
    true, _ = noisy_valley_runs(1e3, 1e-2, 1e-6, 24)
    assert len(true) >= 17


def test_floor_of_a_noisy_valley_is_seldom_taken_for_a_minimum():
    _, false = noisy_valley_runs(1e3, 1e-2, 1e-6, 24)
    assert len(false) <= 2


def test_position_is_found_from_ranges_in_earth_centred_metres():
    site = np.array([3.9e6, 3.1e5, 5.0e6])
    for rng in map(np.random.default_rng, range(6)):
        beacons, truth = rng.uniform(-300, 300, (6, 3)), rng.uniform(-80, 80, 3)
        ranges = np.linalg.norm(beacons - truth, axis=1) + 0.05 * rng.normal(size=6)

        def misses(p, beacons=beacons, ranges=ranges):
            return np.linalg.norm(beacons - p, axis=1) - ranges

        x0 = site + beacons.mean(axis=0)
        result = solve(lambda p: np.sum(misses(p - site) ** 2), x0, course_lbfgs)
        assert_solved(result, site + least_squares(misses, truth).x, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_climb_within_the_noise_is_undone(seed):
    """The constant step is slightly too long for the second variable."""
    curvatures = np.array([1, 20.5])
    result = minimize(
        noisy(lambda x: 1 + curvatures @ x**2 / 2, 1e-4, seed),
        [1, 1e-4],
        jac=lambda x: curvatures * x,
        method=course_steepest_descent,
        options={"line_search": "constant", "step": 0.1, "history": True},
    )
    steepness = np.abs(result.jac).max()
    assert result.success
    assert not any(it.fun < result.fun and it.gradient_norm < steepness for it in result.history)


def test_textbook_run_recovers_from_a_spoilt_model():
    """This first model all but ignores the second variable."""
    result = solve(
        bowl,
        [0.0, 0.0],
        jac=bowl_gradient,
        options={"textbook": True, "hess_inv0": np.diag([1, 1e-200])},
    )
    assert_solved(result, [1, 2], 1e-4)


def test_a_run_that_creeps_ends_and_says_so():

    def winding(x):
        valley = 1e-3 * x[0] ** 2 + 100 * (x[1] - np.sin(30 * x[0])) ** 2
        return 1e4 + valley + 1e4 * (x[2] - 1) ** 2

    result = solve(winding, [20, 0, 0])
    assert_fails_with(result, "creeps")
    assert result.nfev < 4000
    patient = solve(winding, [20, 0, 0], options={"maxfun": 6000})
    assert_fails_with(patient, "maxfun")
    assert patient.fun < result.fun


@pytest.mark.parametrize("seed", range(3))
def test_least_absolute_deviations_without_a_gradient(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, 6))
    y, eye = design.sum(axis=1) + rng.standard_t(3, 60), np.eye(60)
    costs, rows = np.r_[np.zeros(6), np.ones(60)], np.block([[design, -eye], [-design, -eye]])
    least = linprog(costs, rows, np.r_[y, -y], bounds=(None, None)).fun
    result = solve(lambda b: np.abs(design @ b - y).sum(), np.zeros(6))
    assert result.fun == pytest.approx(least, rel=1e-5)


def plain_newton(coefficients, x0, **options):
    """Run Newton's method with the Hessian as it is, on a polynomial."""
    f = np.polynomial.Polynomial(coefficients)
    derivatives = {"jac": f.deriv(), "hess": lambda x: f.deriv(2)(x)[None]}
    options = {"modification": "none", "line_search": "constant"} | options
    return solve(lambda x: f(x[0]), [x0], course_newton, options=options, **derivatives)


@pytest.mark.parametrize(("x0", "search"), [(0.0, "constant"), (-0.5, "armijo")])
def test_a_newton_step_that_is_undefined_or_ascends_is_blamed_on_the_hessian(x0, search):
    """f'' = 6 x."""
    result = plain_newton([0, -3, 0, 1], x0, line_search=search)
    assert_fails_with(result, "not positive definite")
    assert result.nit == 0


def test_an_inflection_is_told_from_a_flat_minimum():
    """On x^3, Newton's method halves x (text 5, Example 4.4)."""
    result = plain_newton([0, 0, 0, 1], 1.0)
    assert_fails_with(result, "saddle")
    assert result.x == pytest.approx([0.5**result.nit])
    assert_solved(plain_newton([0, 0, 0, 0, 1], 1.0), [0], 1e-2)
