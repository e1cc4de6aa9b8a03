"""SR1 with a line search, backtracking from t = 1, and Newton's method without a modification."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der

from scipy_course_methods import course_bfgs, course_newton, course_steepest_descent

PLAIN = {"modification": "none", "line_search": "constant", "history": True}


def sr1_on_quadratic(matrix, x0, **options):
    options = {"update": "sr1", "history": "matrices", "line_search": "exact"} | options
    return minimize(
        lambda x: x @ matrix @ x / 2, x0, jac=matrix.dot, method=course_bfgs, options=options
    )


@pytest.mark.parametrize("textbook", [True, False])
@pytest.mark.parametrize("scale", [0.1, 1.0, 100.0])
def test_sr1_learns_a_quadratic_in_n_steps(textbook, scale):
    """Text 1, Theorem 7. With the scale 0.1, H is indefinite on the way."""
    root = np.random.default_rng(0).normal(size=(5, 5))
    matrix = scale * (root @ root.T + np.eye(5))
    result = sr1_on_quadratic(matrix, np.ones(5), textbook=textbook)
    assert result.success and result.history[5].x == pytest.approx(np.zeros(5), abs=1e-8)
    assert result.history[5].matrix @ matrix == pytest.approx(np.eye(5), abs=1e-8)


def test_sr1_skips_an_update_whose_denominator_is_zero():
    """Here s is a multiple of (sqrt(8), 1) and y = Q s, so (s - y)^T y = 0 although s != y."""
    matrix = np.diag([0.5, 2.0])
    x0 = np.linalg.solve(matrix, [8**0.5, 1.0])
    result = sr1_on_quadratic(matrix, x0, textbook=True)
    assert result.success and result.history[1].matrix.tolist() == np.eye(2).tolist()


def test_sr1_follows_equation_28_and_reverses_a_direction_that_ascends():
    options = {"update": "sr1", "textbook": True, "history": "matrices", "maxiter": 30}
    x0 = np.tile([-1.2, 0.5], 3)
    history = minimize(rosen, x0, jac=rosen_der, method=course_bfgs, options=options).history
    signs = set()
    for old, new in pairwise(history):
        step, y = -old.matrix @ old.gradient, new.gradient - old.gradient
        r = new.x - old.x - old.matrix @ y
        signs.add(sign := -np.sign(step @ old.gradient))
        assert new.direction == pytest.approx(sign * step)
        assert new.matrix == pytest.approx(old.matrix + np.outer(r, r) / (r @ y), abs=1e-8)
    assert signs == {1, -1}


@pytest.mark.parametrize(
    ("region", "solution"),
    [
        ({}, [1, 1]),
        ({"bounds": [(-2, 0.5), (-2, 2)]}, [0.5, 0.25]),
        ({"constraints": LinearConstraint([[1, 0]], 2, 2)}, [2, 4]),
    ],
)
def test_sr1_solves_rosenbrock(region, solution):
    result = minimize(rosen, [-1.2, 1], method=course_bfgs, options={"update": "sr1"}, **region)
    assert result.success and result.x == pytest.approx(solution, abs=1e-4)


@pytest.mark.parametrize("textbook", [True, False])
def test_every_search_starts_from_one(textbook):
    """The function (9.20) of text 3, with its alpha = 0.1 and beta = 0.7."""
    rows = np.array([[1.0, 3.0], [1.0, -3.0], [-1.0, 0.0]])
    options = {"first_trial": "unit", "c1": 0.1, "shrink": 0.7, "history": True}
    result = minimize(
        lambda x: np.exp(rows @ x - 0.1).sum(),
        [-1.0, 1.0],
        jac=lambda x: np.exp(rows @ x - 0.1) @ rows,
        method=course_steepest_descent,
        options=options | {"textbook": textbook},
    )
    assert result.success and result.x == pytest.approx([-np.log(2) / 2, 0], abs=1e-4)
    assert {entry.trial_steps[0] for entry in result.history if entry.trial_steps} == {1.0}
    if textbook:
        assert [e.step for e in result.history[1:4]] == pytest.approx([0.7**7, 0.7**4, 0.7**5])


def on_cosine(x0):
    derivatives = {"jac": lambda x: -np.sin(x), "hess": lambda x: -np.cos(x)[None]}
    return minimize(
        lambda x: np.cos(x[0]), [x0], method=course_newton, options=PLAIN, **derivatives
    )


def test_plain_newton_goes_to_a_maximum_and_fails_there():
    result = on_cosine(0.3)
    path = np.array([entry.x[0] for entry in result.history])
    assert path[1:] == pytest.approx(path[:-1] - np.tan(path[:-1]))
    assert result.x == pytest.approx([0], abs=1e-6)
    assert not result.success and "maximum" in result.message


def test_plain_newton_succeeds_at_a_minimum():
    result = on_cosine(2.5)
    assert result.success and result.x == pytest.approx([np.pi])


def test_plain_newton_reaches_the_saddle_of_a_quadratic_in_one_step():
    """Text 5, Example 4.5."""
    q = np.array([[2.0, 1.0], [1.0, -1.0]])
    result = minimize(
        lambda x: x @ q @ x / 2,
        [3.0, 1.0],
        jac=q.dot,
        hess=lambda x: q,
        method=course_newton,
        options=PLAIN,
    )
    assert result.history[1].x == pytest.approx([0, 0]) and not result.success
