"""The theorems and the worked examples of the texts hold for the methods as built."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from problems import (
    BOWL,
    FEASIBLE_METHODS,
    ROSENBROCK,
    Problem,
    Spy,
    assert_solved,
    over,
    quadratic,
    quietly,
    random_quadratic,
)

import scipy_course_methods as course

norm = np.linalg.norm


def krylov_minimisers(problem):
    """Return the minimisers of a quadratic over its growing Krylov spaces: the iterates of CG."""
    x0, matrix = problem.x0, problem.hess(None)
    gradient = problem.jac(x0)
    basis, minimisers = gradient[:, None] / norm(gradient), [x0]
    for _ in x0:
        minimisers.append(x0 - basis @ np.linalg.solve(basis.T @ matrix @ basis, gradient @ basis))
        basis = np.linalg.qr(np.c_[basis, matrix @ basis[:, -1]])[0]
    return np.array(minimisers)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (course.course_bfgs, {}),
        (course.course_bfgs, {"textbook": True}),
        (course.course_bfgs, {"update": "dfp"}),
        (course.course_lbfgs, {}),
    ],
)
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_secant_equation_of_the_inverse(method, options, steps):
    result = ROSENBROCK.solve(method, x0=[-1, 1, 0.5], maxiter=steps, return_all=True, **options)
    before, after = result.allvecs[-2:]
    change = ROSENBROCK.jac(after) - ROSENBROCK.jac(before)
    np.testing.assert_allclose(result.hess_inv @ change, after - before, rtol=1e-7)


@pytest.mark.parametrize("textbook", [False, True])
def test_secant_equation_of_sr1(textbook):
    """It holds for the last step tried, even if that was rejected."""
    jac = Spy(BOWL.jac)
    result = BOWL.solve(course.course_sr1, jac=jac, maxiter=6, history=True, textbook=textbook)
    before, after = result.history[-2].x, jac.points[result.history[-1].njev - 1]
    assert norm(after - before) > 0
    np.testing.assert_allclose(result.hess @ (after - before), BOWL.jac(after) - BOWL.jac(before))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (course.course_cg, {"beta": "fletcher_reeves", "line_search": "exact"}),
        (course.course_cg, {"beta": "polak_ribiere", "line_search": "exact"}),
        (course.course_cg, {"beta": "hager_zhang", "line_search": "exact"}),
        (course.course_bfgs, {"line_search": "exact"}),
        (course.course_bfgs, {"line_search": "exact", "update": "dfp"}),
        (course.course_lbfgs, {"line_search": "exact"}),
        (course.course_lbfgs, {"line_search": "exact", "maxcor": 1}),
        (course.course_heavy_ball, {}),
    ],
)
def test_conjugate_gradients_in_disguise_finish_in_n_steps(method, options):
    problem = random_quadratic(6, 20)
    path = problem.path(method, gtol=1e-5, **options)
    np.testing.assert_allclose(path, krylov_minimisers(problem), atol=1e-6)


@pytest.mark.parametrize("update", ["bfgs", "dfp"])
def test_n_exact_steps_give_the_inverse_hessian(update):
    problem = random_quadratic(5, 20)
    result = problem.solve(course.course_bfgs, textbook=True, line_search="exact", update=update)
    np.testing.assert_allclose(result.hess_inv @ problem.hess(None), np.eye(5), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_sr1_learns_a_quadratic_in_n_steps(seed):
    problem = random_quadratic(5, 20, seed)
    learnt = problem.solve(course.course_sr1, textbook=True, maxiter=5)
    np.testing.assert_allclose(learnt.hess, problem.hess(None), atol=1e-6)


@over([course.course_newton, course.course_trust_region])
def test_newton_converges_quadratically(method):
    """For exp(x) - x, Newton's error e becomes e^2 / 2."""
    problem = Problem(lambda x: np.sum(np.expm1(x) - x), np.expm1, lambda x: np.diag(np.exp(x)), 1)
    errors = abs(problem.path(method, gtol=1e-12)[:, 0])
    ratios = [after / before**2 for before, after in pairwise(errors) if 1e-7 < before < 0.1]
    assert len(ratios) >= 2
    np.testing.assert_allclose(ratios, 0.5, rtol=0.05)


@pytest.mark.parametrize("textbook", [False, True])
def test_newton_is_affine_invariant(textbook):
    T, shift = np.array([[2.0, 1, 0], [0, 0.1, 3], [-1, 0, 10]]), np.array([1.0, -2.0, 0.5])
    mapped = Problem(
        lambda y: BOWL.fun(T @ y + shift),
        lambda y: T.T @ BOWL.jac(T @ y + shift),
        lambda y: T.T @ BOWL.hess(T @ y + shift) @ T,
        np.linalg.solve(T, BOWL.x0 - shift),
    )
    direct, indirect = (p.path(course.course_newton, textbook=textbook) for p in (BOWL, mapped))
    np.testing.assert_allclose(indirect[:5] @ T.T + shift, direct[:5], atol=1e-9)


def gradient_norms(forcing, **options):
    """Run Newton-CG on a quadratic, where the next gradient is the residual of CG."""
    problem = random_quadratic(200, 100)
    problem = replace(problem, x0=problem.solution + problem.x0 / norm(problem.jac(problem.x0)))
    products = {"hess": None, "hessp": lambda x, p: problem.hess(x) @ p}
    path = problem.path(course.course_newton_cg, forcing=forcing, gtol=1e-11, **products, **options)
    return np.array([norm(problem.jac(x)) for x in path])


@pytest.mark.parametrize("forcing", [0.5, 0.1, 0.01])
def test_constant_forcing_is_the_linear_rate(forcing):
    norms = gradient_norms(forcing)
    rates = norms[1:] / norms[:-1]
    assert forcing / 2 < np.median(rates) <= rates.max() <= 1.01 * forcing


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(("forcing", "order"), [("superlinear", 1.5), ("quadratic", 2)])
def test_named_forcing_sets_the_order(forcing, order, textbook):
    norms = gradient_norms(forcing, textbook=textbook)
    assert len(norms) > 3
    assert np.all(norms[1:] <= 2 * norms[:-1] ** order + 1e-12)


def test_callable_forcing_gets_the_gradients_norm():
    seen = []
    norms = gradient_norms(lambda slope: seen.append(slope) or 0.1)
    np.testing.assert_allclose(seen, norms[:-1])
    np.testing.assert_array_equal(norms, gradient_norms(0.1))


@pytest.mark.parametrize("gamma", [0.2, 10.0, 100.0])
def test_zigzag_has_its_closed_form(gamma):
    problem = quadratic(np.diag([1.0, gamma]), np.zeros(2), [gamma, 1.0])
    path = problem.path(course.course_steepest_descent, line_search="exact", maxiter=12)
    rate, k = (gamma - 1) / (gamma + 1), np.arange(13)
    np.testing.assert_allclose(path, np.c_[gamma * rate**k, (-rate) ** k], rtol=1e-7)


@pytest.mark.parametrize("condition", [3, 30, 300])
def test_kantorovich_rate_bounds_every_exact_step(condition):
    problem = random_quadratic(8, condition)
    path = problem.path(course.course_steepest_descent, line_search="exact", maxiter=15)
    values = np.array([problem.fun(x) for x in path])
    assert np.all(values[1:] <= ((condition - 1) / (condition + 1)) ** 2 * values[:-1])


@over(FEASIBLE_METHODS)
def test_analytic_centre_of_a_simplex_is_its_centroid(method):
    A, b = np.r_[-np.eye(3), np.ones((1, 3))], np.array([0.0, 0, 0, 1])
    problem = Problem(
        lambda x: -np.sum(np.log(b - A @ x)) if np.all(A @ x < b) else np.inf,
        quietly(lambda x: A.T @ (1 / (b - A @ x))),
        quietly(lambda x: A.T / (b - A @ x) ** 2 @ A),
        [0.01, 0.9, 0.05],
    )
    assert_solved(problem.solve(method), np.full(3, 0.25), 1e-5)


CUSP = Problem(
    lambda x: abs(x[0]) ** 1.5,
    lambda x: 1.5 * np.sign(x) * abs(x) ** 0.5,
    lambda x: np.diag(0.75 / np.maximum(abs(x), 1e-300) ** 0.5),
    [1.0],
)


def test_plain_newton_oscillates_on_a_cusp():
    result = CUSP.solve(course.course_newton, line_search="constant", maxiter=6, return_all=True)
    np.testing.assert_allclose(np.ravel(result.allvecs), [1, -1, 1, -1, 1, -1, 1])
    assert not result.success


@pytest.mark.parametrize("textbook", [False, True])
def test_line_search_stops_the_oscillation(textbook):
    assert_solved(CUSP.solve(course.course_newton, textbook=textbook), [0.0], 1e-9)
