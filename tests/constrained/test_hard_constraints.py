"""Infeasible, degenerate, badly scaled and undefined problems, with known answers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize

from scipy_course_methods import course_constrained
from scipy_course_methods.subproblems.symmetric import Factoriser

CENTRE = np.array([2.0, -1.0, 2.0])  # at distance 3 from the origin


def solve(fun, x0, constraints, **keywords):
    return minimize(fun, x0, constraints=constraints, method=course_constrained, **keywords)


def distance(x):
    return np.sum((x - CENTRE) ** 2)


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize(
    ("f_scale", "c_scale", "x_scale", "offset"),
    [
        (1e-12, 1, 1, 0),
        (1e12, 1, 1, 0),
        (1, 1e-12, 1, 0),
        (1, 1e12, 1, 0),
        (1, 1, 1e-9, 0),
        (1, 1, 1e9, 0),
        (1, 1, 1, 1e8),
    ],
)
def test_scale_does_not_matter(f_scale, c_scale, x_scale, offset, with_jac):
    ball = NonlinearConstraint(lambda x: c_scale * np.sum((x / x_scale) ** 2), -np.inf, c_scale)
    result = solve(
        lambda x: offset + f_scale * distance(x / x_scale),
        x_scale * np.array([1.0, 2.0, 0.5]),
        ball,
        jac=(lambda x: 2 * f_scale * (x / x_scale - CENTRE) / x_scale) if with_jac else None,
    )
    assert result.success
    assert_allclose(result.x / x_scale, CENTRE / 3, atol=1e-3 if offset else 1e-5)


def test_conflicting_lines_end_between_them():
    constraints = [LinearConstraint([1, 0, 0], 1, np.inf), LinearConstraint([0, 1, 0], -9, 9)]
    constraints.append({"type": "ineq", "fun": lambda x: -x[0]})
    result = solve(distance, [5.0, 0.0, 0.0], constraints)
    assert (result.success, result.status) == (False, 4) and "infeasible" in result.message
    assert "constraints[0]" in result.message and "constraints[2]" in result.message
    assert "constraints[1]" not in result.message
    assert result.x[0] == pytest.approx(0.5, abs=1e-4) and result.fun == distance(result.x)
    assert result.constr_violation == pytest.approx(0.5, abs=1e-4)


def test_ball_outside_the_bounds_ends_at_the_nearest_corner():
    ball = NonlinearConstraint(lambda x: [x[0], x @ x], -np.inf, [9, 1])
    result = solve(distance, [3.0, 3.0, 3.0], ball, bounds=Bounds(1, 4))
    assert result.status == 4 and "constraints[0] row 1 by 2" in result.message
    assert_allclose(result.x, 1)


def test_inconsistent_linearisation_at_the_start():
    """At x = 0.1 the tangent of x^2 >= 1 asks for x >= 5, which the bound forbids."""
    result = solve(
        lambda x: x[0], [0.1], NonlinearConstraint(np.square, 1, np.inf), bounds=[(0, 2)]
    )
    assert result.success and result.x[0] == pytest.approx(1)


def test_start_where_every_gradient_vanishes():
    weights = np.array([1.0, 2.0])
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    result = solve(lambda x: weights @ x**2, [0.0, 0.0], circle, jac=lambda x: 2 * weights * x)
    assert result.success
    assert_allclose(np.abs(result.x), [1, 0], atol=1e-4)


def test_maximum_on_the_circle_is_left():
    weights = np.array([1.0, 2.0])
    circle = NonlinearConstraint(
        lambda x: x @ x, 1, 1, jac=lambda x: 2 * x, hess=lambda x, w: 2 * w * np.eye(2)
    )
    derivatives = {"jac": lambda x: 2 * weights * x, "hess": lambda x: np.diag(2 * weights)}
    result = solve(lambda x: weights @ x**2, [0.0, 1.0], circle, **derivatives)
    assert result.success and result.fun == pytest.approx(1)


def test_nan_at_trial_points():
    """Maximise log x + log y under sqrt x + sqrt y <= 1: x = y = 1/4."""
    with np.errstate(all="ignore"):
        roots = NonlinearConstraint(lambda x: np.sqrt(x).sum(), -np.inf, 1)
        result = solve(lambda x: -np.log(x).sum(), [9.0, 0.01], roots)
    assert result.success
    assert_allclose(result.x, 0.25, atol=1e-5)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - CENTRE)])
def test_keep_feasible_protects_f_and_its_differences(jac):
    def fun(x):
        assert x @ x <= 1
        return distance(x)

    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = solve(fun, [0.1, 0.1, 0.1], ball, jac=jac)
    assert result.success
    assert_allclose(result.x, CENTRE / 3, atol=1e-5)


def test_unbounded_problem_is_named():
    result = solve(
        lambda x: -x[0], [0.0, 0.0], LinearConstraint([1, -1], 0, 0), jac=lambda x: [-1, 0]
    )
    assert not result.success and "unbounded" in result.message


def test_wrong_constraint_jacobian_is_named():
    ball = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: -2 * x)
    result = solve(distance, [1.0, 2.0, 0.5], ball)
    assert not result.success and "jac of constraints[0]" in result.message


@settings(max_examples=30)
@given(st.integers(0, 2**31), st.booleans())
def test_linear_programs_agree_with_highs(seed, sparse_algebra):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(1, 12)
    rows, cost, inside = rng.integers(-2, 3, (m, n)), rng.normal(size=n), rng.integers(-1, 2, n)
    limits = rows @ inside + rng.integers(0, 2, m)  # small integers make degenerate vertices
    result = solve(
        lambda x: cost @ x,
        rng.normal(size=n) * 3,
        LinearConstraint(rows, -np.inf, limits),
        jac=lambda x: cost,
        bounds=Bounds(-4, 4),
        options={"sparse_jacobian": sparse_algebra},
    )
    assert result.success
    assert result.fun == pytest.approx(linprog(cost, rows, limits, bounds=(-4, 4)).fun, abs=1e-6)


@settings(max_examples=30)
@given(st.integers(0, 2**31))
def test_convex_problems_end_at_their_kkt_point(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 6), rng.integers(1, 5)
    centres, target = rng.normal(size=(m, n)), 3 * rng.normal(size=n)
    limits = np.sum(centres**2, axis=1) + rng.uniform(0.1, 1, m)  # every ball holds the origin
    balls = NonlinearConstraint(lambda x: np.sum((x - centres) ** 2, axis=1), -np.inf, limits)
    result = solve(lambda x: np.sum((x - target) ** 2), 3 * rng.normal(size=n), balls)
    x, (v,) = result.x, result.v
    slack = limits - balls.fun(x)
    assert result.success and (v >= 0).all() and (slack >= -1e-8).all()
    assert_allclose(x - target + v @ (x - centres), 0, atol=2e-5)
    assert_allclose(v * slack, 0, atol=2e-5)


@pytest.mark.parametrize("with_hess", [True, False])
def test_sparse_problem_stays_sparse(with_hess):
    """The nearest falling sequence to a rising one is constant at its mean."""
    n = 2000
    target, falls = np.linspace(0, 1, n), sparse.diags([1.0, -1.0], [0, 1], shape=(n - 1, n))
    tracemalloc.start()
    result = solve(
        lambda x: np.sum((x - target) ** 2) / 2,
        np.zeros(n),
        LinearConstraint(falls, 0, np.inf),
        jac=lambda x: x - target,
        hess=(lambda x: sparse.identity(n)) if with_hess else None,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 8 * n * n / 4
    assert_allclose(result.x, 0.5, atol=1e-6)


def test_structurally_singular_matrix_never_reaches_superlu(capfd):
    """SuperLU reads outside its arrays on such matrices; BLAS then complains, if nothing worse."""
    rng = np.random.default_rng(0)
    for _ in range(600):
        half = (rng.random((60, 60)) < 0.04) * rng.integers(-1, 2, (60, 60)).astype(float)
        half[:3], half[:, :3] = 0.0, 0.0
        half[:3, 3] = 1.0  # three rows with only one column between them
        assert Factoriser().ldl(sparse.csr_array(half + half.T)) is None
    assert capfd.readouterr() == ("", "")
