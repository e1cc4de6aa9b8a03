"""Every method honours bounds, in every form that SciPy takes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    BOWL,
    CENTRE,
    DOUBLE_WELL,
    LOG_LOSS,
    METHODS,
    RATES,
    SECOND_ORDER,
    Problem,
    Spy,
    assert_solved,
    cases,
    nearest_well,
    over,
    quadratic,
    symmetric,
)
from scipy.optimize import Bounds

INF = np.inf
DISTANCE = quadratic(np.eye(3), CENTRE, (0.5, 0.5, 0.5))  # the answer is CENTRE, clipped
DERIVATIVES = {
    "exact": {},
    "jac": {"hess": None},
    "forward": {"jac": None, "hess": None},
    "central": {"jac": None, "hess": None, "finite_diff": "3-point"},
}


def assert_inside(problem, lower, upper):
    points = np.array([*problem.fun.points, *problem.jac.points, *problem.hess.points])
    assert np.all((lower <= points) & (points <= upper))


@over(METHODS)
@cases(
    "case",
    {
        "pairs": ([(0, 1), (0, 1), (0, 1)], [0.7, 0, 1]),
        "pairs with None": ([(None, 0.6), (-1, None), (None, None)], [0.6, -1, 2.1]),
        "pairs with inf": (((-INF, 0.6), (-1, INF), (-INF, INF)), [0.6, -1, 2.1]),
        "one pair": ([(0, 1)], [0.7, 0, 1]),
        "array": (np.array([[0, 1]] * 3), [0.7, 0, 1]),
        "array with None": (np.array([[None, 1]] * 3), [0.7, -1.3, 1]),
        "Bounds": (Bounds([0, -1, 0], [1, 1, 2]), [0.7, -1, 2]),
        "scalar Bounds": (Bounds(0, 1), [0.7, 0, 1]),
        "one side": (Bounds(ub=1), [0.7, -1.3, 1]),
        "keep_feasible": (Bounds(0, 1, keep_feasible=True), [0.7, 0, 1]),
        "no limits": ([(None, None)] * 3, CENTRE),
        "fixed": ([(0.5, 0.5), (None, None), (3, 3)], [0.5, -1.3, 3]),
    },
)
def test_every_form(method, case):
    bounds, expected = case
    assert_solved(DISTANCE.solve(method, bounds=bounds), expected)


@over(METHODS)
@cases("derivatives", DERIVATIVES)
@cases("x0", {"inside": (0.1, 0.1, 0.1), "corner": (-1, 1, -1), "outside": (9, -9, 9)})
def test_no_call_outside_and_exactly_on_the_bounds(method, derivatives, x0):
    lower, upper = np.array([-1, -0.3, -1]), np.array([2, 1, 0.7])
    expected = BOWL.solve("L-BFGS-B", hess=None, bounds=Bounds(lower, upper), tol=1e-12).x
    problem = BOWL.spied()
    result = problem.solve(method, x0=x0, bounds=Bounds(lower, upper), **derivatives)
    assert_solved(result, expected)
    assert result.x[1:].tolist() == [-0.3, 0.7]
    assert_inside(problem, lower, upper)


@over(METHODS)
@cases("derivatives", DERIVATIVES)
@pytest.mark.parametrize("width", [0.0, 1e-10])
def test_box_narrower_than_a_difference_step(method, derivatives, width):
    lower, upper = np.array([1.0, -5, -5]), np.array([1 + width, 5, 5])
    problem = DISTANCE.spied()
    result = problem.solve(method, bounds=Bounds(lower, upper), **derivatives)
    assert_solved(result, [1.0, -1.3, 2.1])
    assert_inside(problem, lower, upper)


@over(METHODS)
@cases("derivatives", DERIVATIVES)
def test_every_variable_fixed(method, derivatives):
    result = BOWL.solve(method, bounds=[(1, 1), (2, 2), (3, 3)], **derivatives)
    assert_solved(result, [1.0, 2.0, 3.0], 0)
    assert (result.fun, result.nit) == (BOWL.fun(result.x), 0)


@over(METHODS)
def test_many_bounds_become_active_at_once(method):
    target = np.linspace(-3, 3, 200)
    problem = quadratic(np.diag(np.linspace(1, 2, 200)), target, np.zeros(200))
    result = problem.solve(method, bounds=Bounds(-1, 1))
    assert_solved(result, np.clip(target, -1, 1))
    assert np.all(abs(result.x[abs(target) > 1]) == 1)
    assert result.nit <= 30  # over 130 bounds are active


@over(METHODS)
def test_linear_function_ends_in_a_corner(method):
    slopes = np.array([1.0, -2.0, 1e-3])
    problem = Problem(slopes.dot, lambda x: slopes, lambda x: np.zeros((3, 3)), np.zeros(3))
    assert_solved(problem.solve(method, bounds=Bounds(-1, 2)), [-1.0, 2.0, -1.0], 0)


@over(METHODS)
def test_infinite_value_on_a_bound(method):
    assert_solved(LOG_LOSS.solve(method, bounds=Bounds(0, 5)), RATES)


@over(METHODS)
def test_bounds_are_not_changed(method):
    bounds = Bounds(np.zeros(3), np.ones(3))
    result = BOWL.solve(method, bounds=bounds)
    assert (bounds.lb.tolist(), bounds.ub.tolist()) == ([0] * 3, [1] * 3)
    np.testing.assert_array_equal(result.get("grad", result.jac), BOWL.jac(result.x))


@over(SECOND_ORDER)
@pytest.mark.parametrize("side", [(-2, 2), (0, 2), (-2, 0)], ids=str)
def test_saddle_is_left_into_the_box(method, side):
    result = DOUBLE_WELL.solve(method, bounds=[(-1, 1), side])
    assert_solved(result, nearest_well(result))


@over(SECOND_ORDER)
def test_negative_curvature_across_an_active_bound_is_no_saddle(method):
    hessp = Spy(lambda x, p: DOUBLE_WELL.hess(x) @ p)
    result = DOUBLE_WELL.solve(
        method, x0=[1, 0.1], hess=None, hessp=hessp, bounds=[(-1, 1), (0, 0.2)]
    )
    assert_solved(result, [0.0, 0.2])
    assert np.max(hessp.points, axis=0)[1] <= 0.2


@over(METHODS)
@settings(max_examples=20)
@given(size=st.integers(1, 8), seed=st.integers(0, 10**6))
def test_quadratic_built_from_its_kkt_point(method, size, seed):
    """Some bounds are active with a zero multiplier."""
    rng = np.random.default_rng(seed)
    matrix, side = symmetric(rng.uniform(1, 30, size), seed), rng.integers(-1, 2, size)
    solution = np.where(side, side, rng.uniform(-1, 1, size))
    gradient = -side * rng.choice([0.0, 0.1, 10.0], size)
    problem = quadratic(matrix, solution - np.linalg.solve(matrix, gradient), rng.normal(size=size))
    assert_solved(problem.solve(method, bounds=Bounds(-1, 1)), solution)
