"""Fits whose answer is known, and on which it is hard to tell when to stop.

Calls are limited only where a user is promised something. `test_pooled_calls.py` bounds the rest.
"""

import numpy as np
import pytest
from awkward import assert_solved, jitters, noisy_residuals
from scipy.optimize import least_squares

from scipy_course_methods import course_least_squares, incremental_gradient

TIMES = np.linspace(0, 4, 30)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES)


def growth_errors(rate):
    """Return the residuals of a exp(b t) + c, which vanish at (1, rate, 0)."""

    def residuals(p):
        with np.errstate(over="ignore", invalid="ignore"):
            return p[0] * np.exp(p[1] * TIMES) + p[2] - np.exp(rate * TIMES)

    return residuals


@pytest.mark.parametrize("option", ["gtol", "ftol"])
def test_loose_tolerance_saves_calls(option):

    def residuals(x):  # Gauss-Newton converges to 0 at the linear rate 0.8
        return np.array([x[0] + 1, 0.8 * x[0] ** 2 + x[0] - 1])

    loose = course_least_squares(residuals, [1.0], **{option: 1e-2})
    assert_solved(loose, 0, 0.3)
    assert 1.3 * loose.nfev < course_least_squares(residuals, [1.0]).nfev


def test_root_with_a_singular_jacobian_is_accepted():
    """The equations are Powell's. Their only root is 0."""

    def residuals(x):
        return np.array([x[0] ** 2, 10 * x[0] / (x[0] + 0.1) + 2 * x[1] ** 2])

    starts = [[3 + k / 4, 1] for k in range(3, 13)]
    results = [course_least_squares(residuals, x0) for x0 in starts]
    claims = [result.cost for result in results if result.success]
    assert len(claims) >= 9
    assert max(claims) < 1e-20


def test_noisy_residuals_give_the_fit_of_the_exact_ones():
    x = np.linspace(1.3, 1.7, 6)
    for seed in range(20):
        y = 0.77 * x**3.86 + 0.03 * np.random.default_rng(seed).normal(size=6)

        def residuals(p, y=y):
            return p[0] * x ** p[1] - y

        result = course_least_squares(noisy_residuals(residuals, 1e-7, seed), [1.0, 5.0])
        assert_solved(result, least_squares(residuals, [1, 4]).x, 1e-3)


def test_curve_that_bends_the_other_way_is_reached_through_infinity():

    def jac(p):
        rise = np.exp(p[1] * TIMES)
        return np.column_stack([rise, p[0] * TIMES * rise, np.ones(TIMES.size)])

    for rate in (0.3, 0.4):
        result = course_least_squares(growth_errors(rate), [-1.0, -1.0, 1.0], jac)
        assert_solved(result, [1, rate, 0], 1e-6)


def test_start_far_down_the_wrong_end_of_a_valley_is_left():
    for rate in (0.6, 0.75, 0.9, 1.05):
        result = course_least_squares(growth_errors(rate), [-1e3, -1e-3, 1e3], ftol=1e-15)
        assert_solved(result, [1, rate, 0], 1e-4)


def test_fit_with_large_residuals_is_a_success():
    """The problem is that of Brown and Dennis."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    results = [course_least_squares(residuals, [25.0 + k, 5, -5, -1]) for k in range(20)]
    for result in results:
        assert result.success and 2 * result.cost == pytest.approx(85822.2)


def test_break_of_a_hinge_that_lies_on_an_observation_is_a_success():
    x = np.arange(12.0)
    y = np.maximum(x - 5, 0) - 0.6 * (x == 5)
    linear = np.polyfit(np.maximum(x - 5, 0), y, 1)[::-1]
    result = course_least_squares(
        lambda p: p[0] + p[1] * np.maximum(x - p[2], 0) - y, [0.5, 0.5, 4.3]
    )
    assert_solved(result, [*linear, 5], 1e-4)


def test_residuals_too_steep_for_plain_differences_are_fitted():

    def residuals(x):
        with np.errstate(over="ignore"):
            return np.exp(np.array([1e6, -1e6]) * (x[0] - 1)) - [2, 0.1]

    results = [course_least_squares(residuals, [1 + k / 4e6]) for k in range(8)]
    for result in results:
        assert_solved(result, 1 + np.log(2.0493) / 1e6, 2e-8)


def test_bound_at_which_the_cost_is_even_is_left_although_the_jacobian_is_regular():
    result = course_least_squares(
        lambda p: np.array([p[0] ** 2 - 4, p[0], p[1] - 1]),
        [0.0, 3.0],
        lambda p: np.array([[2 * p[0], 0], [1, 0], [0, 1]]),
        bounds=(0, np.inf),
    )
    assert_solved(result, [3.5**0.5, 1], 1e-5)


def test_fit_of_a_model_with_small_jumps_is_a_success():
    solved = 0
    for seed in range(4):
        y = decay([2, 0.7]) + 0.01 * np.random.default_rng(seed).normal(size=TIMES.size)

        def residuals(p, y=y):
            jumps = np.sin(np.floor(3e3 * (p[0] + 2 * p[1])) * (1 + TIMES))
            return decay(p) - y + 3e-4 * jumps

        result = course_least_squares(noisy_residuals(residuals, 1e-8, seed), [1.0, 1.0])
        if result.success:
            assert np.abs(result.x - [2, 0.7]).max() < 0.03
            solved += 1
    assert solved >= 3


def test_noise_that_shrinks_with_the_residuals_does_not_end_the_fit_early():

    def residuals(p):
        return (decay(p) - decay([2, 0.7])) * (1 + 1e-4 * jitters(p, 0, TIMES.size))

    assert_solved(course_least_squares(residuals, [30.0, 0.1]), [2, 0.7], 1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_parabola_is_fitted_to_a_few_hours_of_unix_times(seed):
    share = np.linspace(0, 1, 48)
    y = np.polyval([-3, 2, 20], share) + 0.05 * np.random.default_rng(seed).normal(size=48)
    result = course_least_squares(lambda p: np.polyval(p, 1.66e9 + 8640 * share) - y, np.ones(3))
    assert result.success
    assert 2 * result.cost < 1.01 * np.polyfit(share, y, 2, full=True)[1][0]


def test_incremental_gradient_ends_on_exact_data():
    """The gradient of a single block has nothing to cancel against."""
    blocks = [(np.array([[1.0, 0.3], [0.3, 1.0]]), np.zeros(2))]
    result = incremental_gradient(
        lambda x, rows, z: rows @ x - z, [1.0, 2.0], blocks, lambda x, rows, z: rows, step=0.5
    )
    assert_solved(result, 0, 1e-3)


def test_decay_is_fitted_as_closely_as_with_exact_derivatives():
    y = decay([2, 1.3]) + 0.01 * np.cos(40 * TIMES)
    result = course_least_squares(lambda p: decay(p) - y, [1, 1], ftol=1e-8)
    best = least_squares(lambda p: decay(p) - y, [2, 1.3], "cs", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    assert_solved(result, best.x, 1e-7)


def test_a_parameter_without_effect_keeps_its_start():
    y = 3 + TIMES + 0.01 * np.cos(40 * TIMES)
    result = course_least_squares(
        lambda p: p[0] + p[1] * TIMES + 0 * p[2] - y, [1, 1, 5], ftol=1e-8
    )
    assert_solved(result, [*np.polyfit(TIMES, y, 1)[::-1], 5], 1e-7)
