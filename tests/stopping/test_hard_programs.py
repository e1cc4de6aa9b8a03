"""Constrained problems whose answer or verdict is known, and on which it is hard to stop well.

Calls are limited only where a user is promised something. `test_pooled_calls.py` bounds the rest.
"""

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
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from scipy_course_methods import course_constrained

INTERIOR = {"algorithm": "interior-point"}


def inequality(fun, jac=None):
    return {"type": "ineq", "fun": fun, "jac": jac}


def equality(fun, jac=None):
    return {"type": "eq", "fun": fun, "jac": jac}


IDLE = inequality(lambda x: 100 - x.sum(), lambda x: -np.ones(x.size))
SECOND_IS_2 = equality(lambda x: x[1] - 2)


def solve(fun, x0, constraints=IDLE, **arguments):
    x0 = np.array(x0, float)
    return minimize(fun, x0, method=course_constrained, constraints=constraints, **arguments)


def quartic(**options):
    return solve(lambda x: np.sum(x**4), [3, 2], jac=lambda x: 4 * x**3, options=options)


def test_run_towards_infinity_ends_long_before_x_overflows():
    given = {"jac": lambda x: np.array([-1 / x[0], 0]), "bounds": [(0.1, None)] * 2}
    result = solve(lambda x: -np.log(x[0]), [1, 1], SECOND_IS_2, **given)
    assert_fails_with(result, "unbounded")
    assert result.nfev < 250


def test_f_that_falls_without_bound_at_a_moderate_x_is_named():
    given = {"jac": lambda x: np.array([-10 * x[0] ** 9, 0])}
    assert_fails_with(solve(lambda x: -(x[0] ** 10), [1, 2], SECOND_IS_2, **given), "unbounded")


@pytest.mark.parametrize("option", ["gtol", "ftol"])
def test_loose_tolerance_saves_calls(option):
    loose = quartic(**{option: 1e-2})
    assert loose.success and loose.fun < 0.1
    assert 1.5 * loose.nfev < quartic().nfev


def test_noisy_bowl_is_minimised_on_its_constraint():
    below = inequality(lambda x: 1 - x.sum())
    results = [solve(noisy(bowl, 1e-6, seed), [3, 5], below) for seed in range(20)]
    for result in results:
        assert_solved(result, [0, 1], 1e-2)


def test_start_within_rounding_of_a_zero_of_f_is_accepted():
    row = np.array([1, -3])
    result = solve(
        lambda x: (x[0] - 3 * x[1]) ** 2, [0.3, 0.1], jac=lambda x: 2 * (x[0] - 3 * x[1]) * row
    )
    assert_solved(result, [0.3, 0.1], 1e-9)


def test_minimum_at_a_kink_in_a_limit_on_absolute_weights_is_a_success():
    limit = inequality(lambda x: 2 - np.abs(x).sum())
    starts = [[0.3, 0.3, last] for last in (0.4, 0.3, 0.2, 0.1)]
    results = [solve(lambda x: np.sum((x - [1, 2, 3]) ** 2), x0, limit) for x0 in starts]
    for result in results:
        assert_solved(result, [0, 0.5, 1.5], 5e-3)


def test_start_at_a_kink_that_is_the_minimiser_is_a_success():
    corner, slopes = np.array([1.0, 2.0]), np.array([1.0, 2.0])
    result = solve(
        lambda x: np.abs(x - corner) @ slopes + 0.3 * x[0],
        corner,
        jac=lambda x: np.where(x >= corner, slopes, -slopes) + np.array([0.3, 0]),
    )
    assert_solved(result, corner, 1e-6)


@pytest.mark.parametrize("first", [1, 2, 3])
def test_constraints_whose_linearisations_conflict_are_met(first):
    """The example is that of Fletcher, Leyffer and Toint."""
    powers = NonlinearConstraint(
        lambda x: [x[0] ** 2, x[0] ** 3],
        0,
        0,
        jac=lambda x: np.array([[2 * x[0], 0], [3 * x[0] ** 2, 0]]),
        hess=lambda x, v: np.diag([2 * v[0] + 6 * x[0] * v[1], 0]),
    )
    given = {"jac": lambda x: np.array([0, 2 * (x[1] - 1)]), "hess": lambda x: np.diag([0, 2.0])}
    result = solve(lambda x: (x[1] - 1) ** 2, [first, 0], powers, options=INTERIOR, **given)
    assert_solved(result, [0, 1], 1e-3)


def test_noisy_constraint_is_met_within_its_noise_and_mostly_far_closer():
    met = 0
    for seed in range(40):

        def circle(x, seed=seed):
            return x @ x - 2 + 1e-7 * jitter(x, seed)

        result = solve(np.sum, [1, 2], equality(circle, lambda x: 2 * x))
        if result.success:
            assert_solved(result, -1, 1e-3)
            assert abs(circle(result.x)) < 1e-7
            met += abs(circle(result.x)) < 1e-8
    assert met >= 29


def test_eigenvalue_on_its_bound_is_accepted():
    diagonal = np.array([1.0, 2.0])
    eigenpair = equality(
        lambda x: np.r_[x[1:] @ x[1:] - 1, (x[0] - diagonal) * x[1:]],
        lambda x: np.r_[[np.r_[0, 2 * x[1:]]], np.c_[x[1:], np.diag(x[0] - diagonal)]],
    )
    given = {"jac": lambda x: np.array([1.0, 0, 0]), "bounds": [(-1, 1)] * 3}
    result = solve(lambda x: x[0], [1, 0.5**0.5, 0.5**0.5], eigenpair, **given)
    assert_solved(result, [1, 1, 0], 1e-6)


@np.errstate(all="ignore")
def test_run_recovers_from_huge_values_on_its_way():
    """The problem is CUTEst's LUKVLE10, whose local minima are near 3.1."""

    def fun(x):
        odd, even = x[::2] ** 2, x[1::2] ** 2
        return (odd ** (even + 1) + even ** (odd + 1)).sum()

    chain = equality(lambda x: (3 - 2 * x[1:-1]) * x[1:-1] + 1 - x[:-2] - 2 * x[2:])
    results = [solve(fun, np.resize([-1, 1], 10) * (1 + k / 1000), chain) for k in range(5)]
    claims = [result for result in results if result.success]
    assert len(claims) >= 4
    for result in claims:
        assert result.fun < 4
        assert np.abs(chain["fun"](result.x)).max() < 1e-6


def test_constraint_that_is_flat_at_the_start_does_not_block_the_way():
    """The forward differences of x y - x^2 / 2 at 0 are all error."""
    result = solve(
        lambda x: x[0] ** 2 - x[0] + 0.1 * x[1] + x[2],
        [0, 0, 0],
        [equality(lambda x: x[2] - 0.01), inequality(lambda x: x[0] * x[1] - 0.5 * x[0] ** 2)],
        bounds=[(0, None)] * 3,
    )
    assert_solved(result, [0.475, 0.2375, 0.01], 1e-4)


def test_barrier_that_leads_out_of_a_narrow_well_gives_no_success_above_the_start():

    def fun(x):
        return 0.1 * (x[0] - 3) ** 2 - 2 * np.exp(-1e3 * x[0])

    below = inequality(lambda x: 10 - x[0])
    result = solve(fun, [0], below, bounds=[(0, None)], options=INTERIOR)
    assert result.fun <= fun([0]) + 1e-6


def test_f_that_levels_off_only_far_out_is_no_success():
    result = solve(
        lambda x: -min(x[0], 1e20),
        [1, 1],
        SECOND_IS_2,
        jac=lambda x: np.array([-float(x[0] < 1e20), 0]),
    )
    assert_fails_with(result, "unbounded")


def test_gradient_that_leaves_out_a_variable_is_no_success():
    assert_fails_with(solve(bowl, [3, 5], jac=lambda x: bowl_gradient(x) * [1, 0]), "jac")


def test_ridge_along_a_bound_is_left():
    bounds = [(0, None), (None, None)]
    assert_solved(solve(double_well, [0, 3], jac=double_well_gradient, bounds=bounds), [1, 2], 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_noise_that_drowns_f_is_no_success(seed):
    assert_fails_with(solve(lambda x: 1e-3 * bowl(x) + jitter(x, seed), [3, 5]), "nois")


def test_interior_point_method_returns_nothing_worse_than_a_start_at_the_solution():
    below = inequality(lambda x: 2 - x[0] - x[1])
    result = solve(bowl, [0.5, 1.5], below, jac=bowl_gradient, options=INTERIOR)
    assert result.success and result.fun <= 0.5


def test_linear_function_ends_exactly_in_a_corner():
    idle = LinearConstraint([1, 1], ub=100)
    result = solve(lambda x: x[0] - x[1], [0, 0], idle, bounds=[(-1, 2)] * 2, options=INTERIOR)
    assert_solved(result, [-1, 2], 0)


def test_largest_of_several_linear_functions_is_minimised():
    ball = inequality(lambda x: 100 - x @ x, lambda x: -2 * x)
    for rng in map(np.random.default_rng, range(12)):
        rows = rng.normal(size=(5, 4))
        rows -= rows.mean(axis=0)
        result = solve(
            lambda x, rows=rows: 1 + (rows @ x).max(),
            np.ones(4),
            ball,
            jac=lambda x, rows=rows: rows[(rows @ x).argmax()],
        )
        assert result.success and result.fun < 1 + 1e-5
