"""When a constrained run stops: in any units, under noise, at kinks, and as the caller asks."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_course_methods import course_constrained

CENTRE = np.array([2.0, -1.0, 2.0])  # at distance 3 from the origin
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
FAR_AWAY = {"type": "ineq", "fun": lambda x: 200 - x[0]}


def solve(fun, x0, constraints, **keywords):
    return minimize(fun, x0, constraints=constraints, method=course_constrained, **keywords)


def distance(x):
    return np.sum((x - CENTRE) ** 2)


def slope(x):
    return 2 * (x - CENTRE)


def in_units(seed, x_units=1.0, f_unit=1.0, c_units=(1.0, 1.0), start_at_zero=False):
    """Solve a convex problem that was built around its KKT point. Return its error and calls."""
    rng = np.random.default_rng(seed)
    best, weights = rng.uniform(1, 2, 4), rng.uniform(0.5, 2, 4)
    centre, row = best - rng.uniform(0.5, 1, 4), rng.uniform(0.5, 1.5, 4) * [1, -1, 1, 1]
    target = best + (best - centre + 0.3 * row) / weights
    x0 = np.zeros(4) if start_at_zero else rng.uniform(0.5, 3, 4)
    ball = NonlinearConstraint(
        lambda z: c_units[0] * np.sum((z * x_units - centre) ** 2),
        -np.inf,
        c_units[0] * np.sum((best - centre) ** 2),
        jac=lambda z: 2 * c_units[0] * (z * x_units - centre) * x_units,
    )
    level = c_units[1] * row @ best
    result = solve(
        lambda z: f_unit * weights @ (z * x_units - target) ** 2,
        x0 / x_units,
        [ball, LinearConstraint(c_units[1] * row * x_units, level, level)],
        jac=lambda z: 2 * f_unit * weights * (z * x_units - target) * x_units,
    )
    assert result.success
    return np.abs(result.x * x_units - best).max(), result.nfev + result.njev


def powers(count, most):
    return st.lists(st.integers(-most, most), min_size=count, max_size=count).map(
        lambda exponents: 10.0 ** np.array(exponents)
    )


@settings(max_examples=25)
@given(st.integers(0, 2**31), powers(4, 6), powers(1, 10), powers(2, 6), st.booleans())
def test_units_change_neither_the_answer_nor_much_the_calls(seed, x_units, f, c_units, at_zero):
    _, plain = in_units(seed, start_at_zero=at_zero)
    error, calls = in_units(seed, x_units, f[0], c_units, at_zero)
    assert error <= 1e-4 and calls <= 2 * plain + 15


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("start", [0.0, 1e-25, 1e-12])
def test_start_that_says_nothing_of_size(start, with_jac):
    result = solve(distance, np.full(3, start), BALL, jac=slope if with_jac else None)
    assert result.success and result.nit <= 15
    assert_allclose(result.x, CENTRE / 3, atol=1e-5)


@pytest.mark.parametrize("with_jac", [True, False])
def test_weak_variable_beside_a_strong_one(with_jac):
    weights, best = np.array([1, 1e-6]), np.array([1.0, 3.0])
    jac = (lambda x: 2 * weights * (x - best)) if with_jac else None
    result = solve(lambda x: weights @ (x - best) ** 2, [0.0, 1.0], FAR_AWAY, jac=jac)
    assert result.success
    assert_allclose(result.x, best, atol=1e-2)


@pytest.mark.parametrize("with_jac", [True, False])
def test_time_stamp_that_is_wanted_to_a_fraction_of_a_second(with_jac):
    origin = np.array([1.7e9, 0, 0])
    result = solve(
        lambda x: distance(x - origin),
        origin + np.array([-1.0, 1.0, 0.5]),
        LinearConstraint([0, 1, 1], -np.inf, 0),
        jac=(lambda x: slope(x - origin)) if with_jac else None,
    )
    assert result.success and result.nit <= 20
    assert_allclose(result.x - origin, [2, -1.5, 1.5], atol=1e-3)


def test_huge_first_value_excuses_nothing():
    """f falls from 1e14 to 240, and what is left must be small beside the 240."""
    weights = np.array([1e10, 1e6, 1e2, 1.0])
    result = solve(
        lambda x: 240 + weights @ (x - 1) ** 2,
        np.full(4, 100.0),
        FAR_AWAY,
        jac=lambda x: 2 * weights * (x - 1),
    )
    assert result.success and result.fun == pytest.approx(240, rel=1e-7)


@pytest.mark.parametrize("offset", [0.0, 1e-15, 1e-9])
def test_start_at_the_minimiser(offset):
    result = solve(distance, CENTRE + offset, FAR_AWAY, jac=slope)
    assert result.success and result.nfev <= 30
    assert_allclose(result.x, CENTRE, atol=1e-8)


@pytest.mark.parametrize("well", [2, 9, 15])
@pytest.mark.parametrize("offset", [-0.2, 0.25])
def test_warm_start_stays_in_its_well(well, offset):
    start = (1.5 + 2 * well) * np.pi + offset
    result = solve(lambda x: np.sin(x[0]) * (1 + x[0] / 10), [start], FAR_AWAY)
    assert result.success and abs(result.x[0] - start) < 0.5


@settings(max_examples=25)
@given(st.integers(0, 2**31), st.booleans())
def test_inequalities_hold_exactly_at_the_end(seed, is_linear):
    rng = np.random.default_rng(seed)
    row, cost = rng.uniform(0.1, 1, 3), -rng.uniform(0.1, 1, 3)
    limit = LinearConstraint(row, -np.inf, 0.7) if is_linear else BALL
    result = solve(lambda x: cost @ x, rng.uniform(0, 1, 3), limit, bounds=Bounds(0, 9))
    least = 0.7 * (cost / row).min() if is_linear else -np.linalg.norm(cost)
    assert result.success and result.constr_violation == 0
    assert result.fun == cost @ result.x == pytest.approx(least, rel=1e-7)


def scatter(x):
    """Return a number in (-1, 1) that depends on x as erratically as a solver's error does."""
    return zlib.crc32(x.tobytes()) * 2654435761 % 2**32 / 2**31 - 1


@pytest.mark.parametrize("level", [1e-9, 1e-7, 1e-5])
def test_noise_in_f_ends_in_success_at_its_level(level):
    result = solve(lambda x: distance(x) + level * scatter(x), [0.1, 0.2, 0.3], BALL)
    assert result.success and "noise" in result.message and result.nfev <= 200
    assert distance(result.x) <= 4 + 100 * level


@settings(max_examples=20)
@given(st.integers(0, 2**31))
def test_single_precision_is_no_fault_of_jac(seed):
    weights = np.random.default_rng(seed).uniform(0.5, 5, 3)
    result = solve(
        lambda x: float(np.float32(weights @ (x - CENTRE) ** 2)),
        [0.1, 0.2, 0.3],
        LinearConstraint(np.ones(3), -np.inf, 1),
        jac=lambda x: 2 * weights * (x - CENTRE),
    )
    assert result.success
    assert_allclose(result.x, CENTRE - 2 / weights / np.sum(1 / weights), atol=3e-3)


def test_noise_at_a_start_where_f_is_0():
    result = solve(lambda x: distance(x) - 9 + 1e-7 * scatter(x), np.zeros(3), BALL)
    assert result.success
    assert_allclose(result.x, CENTRE / 3, atol=3e-3)


@pytest.mark.parametrize("with_jac", [True, False])
def test_noise_in_a_constraint(with_jac):
    jac = BALL.jac if with_jac else "2-point"
    sphere = NonlinearConstraint(lambda x: x @ x + 1e-7 * scatter(x), 1, 1, jac=jac)
    result = solve(distance, [0.1, 0.2, 0.3], sphere, jac=slope)
    assert result.success and result.nfev <= 200
    assert_allclose(result.x, CENTRE / 3, atol=3e-3)


@pytest.mark.parametrize("with_jac", [True, False])
def test_kink_in_a_constraint(with_jac):
    limit = {"type": "ineq", "fun": lambda x: 2 - abs(x).sum()}
    limit |= {"jac": lambda x: -np.sign(x)} if with_jac else {}
    result = solve(lambda x: np.sum((x - [1, 2, 3]) ** 2), [0.3, 0.3, 0.4], limit)
    assert result.success and result.nfev <= 500
    assert_allclose(result.x, [0, 0.5, 1.5], atol=1e-3)


def test_kink_in_f():
    """On the plane x + y + z = 1, the weight 5 on |x| is enough to hold x at 0."""
    result = solve(
        lambda x: distance(x) + 5 * abs(x[0]),
        [0.3, 0.3, 0.4],
        LinearConstraint(np.ones(3), 1, 1),
        jac=lambda x: slope(x) + np.sign(x) * [5, 0, 0],
    )
    assert result.success and "kink" in result.message and result.nfev <= 300
    assert_allclose(result.x, [0, -1, 2], atol=1e-3)


def test_jump_ends_promptly_as_a_failure():
    result = solve(lambda x: distance(x) + 9 * (x[0] > 0.3), [0.0, 0.1, 0.1], FAR_AWAY, jac=slope)
    assert not result.success and result.nfev <= 600 and result.x[0] == pytest.approx(0.3, abs=1e-3)


def quartic(**keywords):
    return solve(
        lambda x: np.sum((x - 1) ** 4),
        [3.0, -2.0, 0.5],
        FAR_AWAY,
        jac=lambda x: 4 * (x - 1) ** 3,
        **keywords,
    )


def test_ftol_loosens_and_tightens():
    loose, usual, tight = (quartic(options={"ftol": ftol}) for ftol in (1e-4, None, 1e-18))
    assert loose.success and usual.success and tight.success
    assert loose.nfev < usual.nfev < tight.nfev
    assert loose.fun <= 1e-3 and tight.fun <= 1e-16


@pytest.mark.parametrize("gtol", [1e-2, 1e-12])
def test_gtol_is_absolute(gtol):
    result = quartic(tol=gtol)
    assert result.success and gtol / 1e3 < np.abs(result.jac).max() <= gtol


def test_a_projection_from_the_minimiser_of_f_does_not_crawl():
    result = solve(
        lambda x: np.sum((x - CENTRE) ** 2), CENTRE, {"type": "eq", "fun": lambda x: x @ x - 1}
    )
    assert result.success and result.nfev < 50
    assert_allclose(result.x, CENTRE / 3, atol=1e-6)


def test_a_controller_at_rest_costs_about_two_gradients():
    effect = np.tri(10) @ np.tri(10)
    hessian, pull = effect.T @ effect + 0.1 * np.eye(10), 1e-5 * effect.sum(axis=0)
    best = np.linalg.solve(hessian, -pull)
    result = solve(
        lambda u: np.sum((1e-5 + effect @ u) ** 2) + 0.1 * u @ u,
        np.roll(best, -1),
        {"type": "ineq", "fun": lambda u: 1 - u.cumsum()},
        bounds=[(-1, 1)] * 10,
    )
    assert result.success and result.nfev <= 36
    assert_allclose(result.x, best, atol=1e-4)
