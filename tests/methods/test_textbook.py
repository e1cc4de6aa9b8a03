"""Textbook mode takes the steps of plain transcriptions of the printed algorithms (text 1)."""

from itertools import islice

import numpy as np
import pytest
from problems import (
    BOWL,
    DOUBLE_WELL,
    ROSENBROCK,
    SECOND_ORDER,
    VALLEY,
    assert_solved,
    cases,
    over,
    quadratic,
    random_quadratic,
)
from scipy.optimize import LinearConstraint

import scipy_course_methods as course

C1, C2, SHRINK, ETA, EPSILON_B = 1e-4, 0.9, 0.5, 0.15, 1e-8
norm = np.linalg.norm


def backtrack(problem, x, p, alpha):
    """Algorithm 2."""
    while problem.fun(x + alpha * p) > problem.fun(x) + C1 * alpha * p @ problem.jac(x):
        alpha *= SHRINK
    return alpha


def steepest_descent(problem, x, A=None):
    """Algorithm 3, or 11 with A."""
    M = np.eye(x.size)
    if A is not None:
        M -= A.T @ np.linalg.inv(A @ A.T) @ A
    beta = 1.0
    while True:
        p = -M @ problem.jac(x)
        alpha = backtrack(problem, x, p, beta)
        x, beta = x + alpha * p, alpha / SHRINK
        yield x


def newton(problem, x, A=None):
    """Algorithm 4, or 10 with A."""
    A = np.empty((0, x.size)) if A is None else A
    while True:
        eigenvalues, V = np.linalg.eigh(problem.hess(x))
        system = np.block([[V * abs(eigenvalues) @ V.T, A.T], [A, np.zeros((len(A), len(A)))]])
        p = np.linalg.solve(system, np.r_[-problem.jac(x), np.zeros(len(A))])[: x.size]
        x = x + backtrack(problem, x, p, 1.0) * p
        yield x


def conjugate_gradient(Q, g, epsilon):
    """Algorithm 5."""
    x, gradient, p = np.zeros(g.size), g, -g
    while True:
        x = x - (p @ gradient) / (p @ Q @ p) * p
        gradient = Q @ x + g
        if norm(gradient) < epsilon:
            return x
        p = -gradient + (gradient @ Q @ p) / (p @ Q @ p) * p


def newton_cg(problem, x):
    """Algorithm 6."""
    while True:
        g = problem.jac(x)
        eta = 0.5 * min(0.5, np.sqrt(norm(g)))
        p = conjugate_gradient(problem.hess(x), g, eta * norm(g))
        x = x + backtrack(problem, x, p, 1.0) * p
        yield x


def wolfe_search(problem, x, p):
    """Algorithm 8."""

    def slope(alpha):
        return problem.jac(x + alpha * p) @ p

    def too_high(alpha):
        value = problem.fun(x + alpha * p)
        return value > problem.fun(x) + C1 * alpha * slope(0) or value > problem.fun(x + low * p)

    low, high = 0.0, 1.0
    while not too_high(high):
        if abs(slope(high)) < C2 * abs(slope(0)):
            return high
        if slope(high) > 0:
            break
        high *= 2
    while True:
        middle = (low + high) / 2
        if too_high(middle):
            high = middle
        elif abs(slope(middle)) < C2 * abs(slope(0)):
            return middle
        elif slope(middle) < 0:
            low = middle
        else:
            high = middle


def bfgs(problem, x):
    """Algorithm 9."""
    H = np.eye(x.size)
    while True:
        p = -H @ problem.jac(x)
        s = wolfe_search(problem, x, p) * p
        y = problem.jac(x + s) - problem.jac(x)
        H = (
            H
            + (s @ y + y @ H @ y) / (s @ y) ** 2 * np.outer(s, s)
            - (np.outer(H @ y, s) + np.outer(s, y @ H)) / (s @ y)
        )
        x = x + s
        yield x


def solve_in_ball(Q, g, radius):
    """Algorithm 12, bisecting to full precision. Also returns whether the constraint is active."""

    def p(shift):
        return -np.linalg.solve(Q + shift * np.eye(g.size), g)

    lowest = np.linalg.eigvalsh(Q)[0]
    if lowest > 0 and norm(p(0)) <= radius:
        return p(0), False
    low = max(0, -lowest)
    high = low + 1
    while norm(p(high)) > radius:
        low, high = high, 2 * high
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if norm(p(middle)) > radius else (low, middle)
    return p(high), True


def trust_region_step(problem, x, B, radius):
    """One iteration of Algorithm 13: the next x, the step tried and the next radius."""
    p, active = solve_in_ball(B, problem.jac(x), radius)
    rho = (problem.fun(x + p) - problem.fun(x)) / (p @ B @ p / 2 + problem.jac(x) @ p)
    if rho < 1 / 4:
        radius = norm(p) / 4
    elif rho > 3 / 4 and active:
        radius *= 2
    return x + p if rho > ETA else x, p, radius


def trust_region(problem, x):
    """Algorithm 13."""
    radius = 1.0
    while True:
        x, _, radius = trust_region_step(problem, x, problem.hess(x), radius)
        yield x


def sr1(problem, x):
    """Algorithm 14."""
    B, radius = np.eye(x.size), 1.0
    while True:
        following, p, radius = trust_region_step(problem, x, B, radius)
        q = problem.jac(x + p) - problem.jac(x) - B @ p
        if abs(p @ q) > EPSILON_B * norm(p) * norm(q):
            B = B + np.outer(q, q) / (q @ p)
        x = following
        yield x


PRINTED = {
    course.course_steepest_descent: steepest_descent,
    course.course_newton: newton,
    course.course_newton_cg: newton_cg,
    course.course_bfgs: bfgs,
    course.course_trust_region: trust_region,
    course.course_sr1: sr1,
}
CONVEX = {
    "bowl": (BOWL, BOWL.x0),
    "far": (BOWL, (9.0, -7.0, 12.0)),
    "shallow": (BOWL.scaled(1e-2), BOWL.x0),  # the first steps are too short
    "quadratic": (random_quadratic(8, 30), np.zeros(8)),
}
NOT_CONVEX = {
    "rosenbrock": (ROSENBROCK, ROSENBROCK.x0),
    "valley": (VALLEY, VALLEY.x0),
    "indefinite": (DOUBLE_WELL, (0.8, 0.1)),
    "four variables": (ROSENBROCK, (0.1, 0.9, -0.3, 0.6)),
}


def assert_printed_steps(method, problem, x0, *matrix, **arguments):
    # Rounding errors grow along a path, so only its first steps can agree closely.
    path = problem.path(method, x0=x0, textbook=True, maxiter=15, gtol=1e-5, **arguments)[1:]
    printed = list(islice(PRINTED[method](problem, np.array(x0), *matrix), len(path)))
    assert len(path) >= 1
    np.testing.assert_allclose(path, printed, rtol=1e-5, atol=1e-6)


@over(PRINTED)
@cases("case", CONVEX)
def test_convex_problems(method, case):
    assert_printed_steps(method, *case)


@over([method for method in PRINTED if method is not course.course_newton_cg])
@cases("case", NOT_CONVEX)
def test_problems_that_are_not_convex(method, case):
    assert_printed_steps(method, *case)


@over([course.course_steepest_descent, course.course_newton])
@cases("case", {"convex": CONVEX["quadratic"], "indefinite": NOT_CONVEX["four variables"]})
def test_linear_equalities(method, case):
    problem, x0 = case
    A = np.random.default_rng(0).normal(size=(2, len(x0)))
    assert_printed_steps(method, problem, x0, A, constraints=LinearConstraint(A, A @ x0, A @ x0))


@over(PRINTED)
def test_reaches_the_minimiser(method):
    assert_solved(BOWL.solve(method, textbook=True), BOWL.solution)


@over(PRINTED)
def test_ends_on_an_unbounded_function(method):
    problem = quadratic(-np.eye(2), np.zeros(2), [1.0, 2.0])
    with np.errstate(all="ignore"):
        assert not problem.solve(method, textbook=True, maxiter=300).success


@over(PRINTED)
def test_ends_on_a_wrong_gradient(method):
    assert not BOWL.solve(method, jac=lambda x: -BOWL.jac(x), textbook=True).success


@over(SECOND_ORDER)
def test_saddle_is_reported(method):
    result = DOUBLE_WELL.solve(method, textbook=True)
    assert not result.success
    assert "saddle" in result.message


def test_trust_region_passes_the_hard_case():
    result = DOUBLE_WELL.solve(course.course_trust_region, x0=[0.5, 0.0], textbook=True)
    assert result.success
    assert result.fun == pytest.approx(0, abs=1e-9)


def test_newton_survives_a_zero_eigenvalue():
    problem = quadratic(np.diag([2.0, 0.0]), np.zeros(2), [1.0, 3.0])
    assert_solved(problem.solve(course.course_newton, textbook=True), [0.0, 3.0])


def test_newton_cg_survives_negative_curvature():
    result = DOUBLE_WELL.solve(course.course_newton_cg, x0=[0.01, 0.2], textbook=True)
    assert_solved(result, [0.0, 1.0])
