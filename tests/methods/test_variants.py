"""The other parts that options choose: metrics, CG's weights, updates, momentum, stopping rules."""

from itertools import pairwise

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    CURVATURE,
    FEASIBLE_METHODS,
    ROSENBROCK,
    assert_solved,
    cases,
    over,
    quadratic,
    random_quadratic,
)
from scipy import sparse
from scipy.optimize import LinearConstraint

import scipy_course_methods as course

norm = np.linalg.norm
WEIGHTS = np.array([1.0, 4.0, 2.0])

# Each metric with its steepest direction from (x, gradient).
METRICS = {
    "euclidean": ("euclidean", lambda x, g: -g),
    "l1": ("l1", lambda x, g: -g * (abs(g) == abs(g).max())),
    "diagonal": ("diagonal", lambda x, g: -g / BOWL.hess(x).diagonal()),
    "vector": (WEIGHTS, lambda x, g: -g / WEIGHTS),
    "matrix": (CURVATURE, lambda x, g: -np.linalg.solve(CURVATURE, g)),
    "sparse": (sparse.csr_array(CURVATURE), lambda x, g: -np.linalg.solve(CURVATURE, g)),
}
BETAS = ["fletcher_reeves", "polak_ribiere", "hager_zhang"]


def assert_parallel(move, direction):
    np.testing.assert_allclose(move / norm(move), direction / norm(direction), atol=1e-6)


@cases("case", METRICS)
def test_metric_gives_its_steepest_direction(case):
    metric, direction = case
    path = BOWL.path(course.course_steepest_descent, metric=metric)
    for before, after in pairwise(path[:6]):
        assert_parallel(after - before, direction(before, BOWL.jac(before)))
    np.testing.assert_allclose(path[-1], CENTRE, atol=1e-4)


@cases("case", METRICS)
@cases(
    "feasible",
    {
        "bounds": {"bounds": [(None, 0.5), (-5, 5), (0, 5)]},
        "equality": {"constraints": LinearConstraint([[1, 2, 1]], 1, 1)},
    },
)
def test_metric_respects_the_feasible_set(case, feasible):
    expected = BOWL.solve("SLSQP", hess=None, ftol=1e-14, **feasible).x
    assert_solved(BOWL.solve(course.course_steepest_descent, metric=case[0], **feasible), expected)


def test_hessian_as_metric_solves_a_quadratic_in_one_exact_step():
    problem = random_quadratic(6, 1e3)
    metric = problem.hess(None)
    result = problem.solve(course.course_steepest_descent, metric=metric, line_search="exact")
    assert_solved(result, problem.solution, 1e-8)
    assert result.nit == 1


@pytest.mark.parametrize("beta", BETAS)
def test_every_beta_solves_rosenbrock(beta):
    result = ROSENBROCK.solve(course.course_cg, x0=[-1.2, 1, -1.2, 1, 0.5], beta=beta)
    assert result.success
    assert abs(ROSENBROCK.jac(result.x)).max() <= 1e-5
    assert result.nit < 1000  # steepest descent needs many thousands


@pytest.mark.parametrize("beta", BETAS)
def test_second_direction_has_the_rules_weight(beta):
    """After an exact search, Hager and Zhang's weight is Hestenes and Stiefel's."""
    x0, x1, x2 = BOWL.path(
        course.course_cg, x0=[2, 0, 1], beta=beta, line_search="exact", maxiter=2
    )
    old, new = BOWL.jac(x0), BOWL.jac(x1)
    weight = {
        "fletcher_reeves": new @ new / (old @ old),
        "polak_ribiere": max(0, new @ (new - old) / (old @ old)),
        "hager_zhang": new @ (new - old) / (old @ (old - new)),
    }[beta]
    assert_parallel(x2 - x1, -new - weight * old)


@pytest.mark.parametrize("restart", [1, 3])
def test_restarts_go_against_the_gradient(restart):
    problem = random_quadratic(10, 100)
    path = problem.path(course.course_cg, restart=restart, maxiter=9)
    for k in range(0, 9, restart):
        assert_parallel(path[k + 1] - path[k], -problem.jac(path[k]))


def test_dfp_update_follows_its_formula():
    result = BOWL.solve(course.course_bfgs, update="dfp", textbook=True, maxiter=4, return_all=True)
    H = np.eye(3)
    for before, after in pairwise(result.allvecs):
        s, y = after - before, BOWL.jac(after) - BOWL.jac(before)
        H = H + np.outer(s, s) / (s @ y) - np.outer(H @ y, H @ y) / (y @ H @ y)
    np.testing.assert_allclose(result.hess_inv, H)


def test_dfp_solves_rosenbrock():
    assert_solved(ROSENBROCK.solve(course.course_bfgs, update="dfp"), ROSENBROCK.solution)


@pytest.mark.parametrize("maxcor", [1, 3, 20])
def test_lbfgs_direction_is_bfgs_on_the_last_pairs(maxcor):
    x0 = np.linspace(-1, 1, 8)
    path = ROSENBROCK.path(course.course_lbfgs, x0=x0, maxcor=maxcor, maxiter=9)
    gradients = np.array([ROSENBROCK.jac(x) for x in path])
    moves, changes = np.diff(path[:-1], axis=0), np.diff(gradients[:-1], axis=0)
    H = np.eye(8) * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y in zip(moves[-maxcor:], changes[-maxcor:], strict=True):
        V = np.eye(8) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    assert_parallel(path[-1] - path[-2], -H @ gradients[-2])


@pytest.mark.parametrize("momentum", [0.0, 0.5, 0.9])
def test_heavy_ball_follows_its_recurrence(momentum):
    path = BOWL.path(course.course_heavy_ball, step=0.05, momentum=momentum)
    expected = [np.array(BOWL.x0)] * 2
    for _ in range(20):
        old, x = expected[-2:]
        expected.append(x - 0.05 * BOWL.jac(x) + momentum * (x - old))
    np.testing.assert_allclose(path[:21], expected[1:], atol=1e-12)
    np.testing.assert_allclose(path[-1], CENTRE, atol=1e-4)


def test_polyaks_pair_converges_at_the_root_of_the_condition():
    """With eigenvalues from 1 to 100 the rate is 9/11, where steepest descent's is 99/101."""
    problem = random_quadratic(10, 100)
    result = problem.solve(course.course_heavy_ball, step=4 / 121, momentum=81 / 121, gtol=1e-6)
    assert_solved(result, problem.solution)
    assert result.nit < 150


def test_adaptive_heavy_ball_only_descends():
    path = ROSENBROCK.path(course.course_heavy_ball)
    assert np.all(np.diff([ROSENBROCK.fun(x) for x in path]) <= 0)
    np.testing.assert_allclose(path[-1], ROSENBROCK.solution, atol=1e-4)


@over(FEASIBLE_METHODS)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_relative_gradient_rule(method, factor):
    result = BOWL.scaled(factor).solve(method, gtol_rel=1e-3, return_all=True)
    *earlier, last = (abs(BOWL.jac(x)).max() for x in result.allvecs)
    assert result.success
    assert last <= 1e-3 * earlier[0] < min(earlier)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-4, 1e-14])
def test_newton_decrement_rule(tolerance):
    result = BOWL.solve(course.course_newton, decrement_tol=tolerance, return_all=True)
    *earlier, last = (
        BOWL.jac(x) @ np.linalg.solve(BOWL.hess(x), BOWL.jac(x)) / 2 for x in result.allvecs
    )
    assert result.success
    assert last <= tolerance < min(earlier)


@over([course.course_steepest_descent, course.course_bfgs, course.course_lbfgs])
@pytest.mark.parametrize("option", ["ftol", "xtol", "xrtol"])
def test_loose_progress_rule_stops_early_but_near_the_minimiser(method, option):
    problem = quadratic(np.diag(np.linspace(1, 30, 30)), np.ones(30), np.zeros(30))
    result = problem.solve(method, gtol=1e-13, **{option: 1e-3})
    assert result.success
    assert option in result.message
    assert result.nit < problem.solve(method, gtol=1e-13).nit
    assert (result.fun if option == "ftol" else abs(result.x - 1).max()) <= 1e-2
