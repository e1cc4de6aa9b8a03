"""`estimate_rate` on sequences and methods whose rates are theorems."""

import numpy as np
import pytest
from problems import ROSENBROCK, VALLEY, cases, quadratic
from scipy.special import factorial

import scipy_course_methods as course
from scipy_course_methods import estimate_rate

K = np.arange(1.0, 201)
SEQUENCES = {
    "1/k": (1 / K, "sublinear"),
    "1/k^2": (K**-2, "sublinear"),
    "0.999^k": (0.999**K, "linear"),
    "0.6^k": (0.6 ** K[:30], "linear"),
    "0.1^k": (0.1 ** K[:10], "linear"),
    "k 0.5^k": (K[:40] * 0.5 ** K[:40], "linear"),
    "zigzag": (np.cumprod(np.tile([0.9, 0.2], 12)), "linear"),
    "1/k!": (1 / factorial(K[:14]), "superlinear"),
    "secant": (0.5 ** (1.618 ** K[:8]), "superlinear"),
    "squares": (0.9 ** (2 ** K[:8]), "quadratic"),
}


@cases("case", SEQUENCES)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_sequences(case, scale):
    errors, kind = case
    assert estimate_rate(scale * errors).kind == kind
    iterates = scale * np.outer(errors, [3, -4])
    assert estimate_rate(iterates, [0, 0]).kind == estimate_rate(iterates).kind == kind


def test_order_of_the_secant_method():
    assert estimate_rate(SEQUENCES["secant"][0]).order == pytest.approx(1.618)


def test_steepest_descent_meets_the_bound_of_kantorovich():
    problem = quadratic(np.diag([1.0, 9.0]), np.zeros(2), [9.0, 1.0])
    result = problem.solve(course.course_steepest_descent, line_search="exact", history=True)
    for solution in None, [0, 0]:
        assert estimate_rate(result, solution) == ("linear", 1, pytest.approx(0.8, rel=1e-3))


@cases("problem", {"rosenbrock": ROSENBROCK, "valley": VALLEY})
@pytest.mark.parametrize(("name", "kind"), [("newton", "quadratic"), ("bfgs", "superlinear")])
def test_methods(problem, name, kind):
    """The printed BFGS: the tuned one's last three errors can fall as fast as Newton's."""
    method = getattr(course, f"course_{name}")
    result = problem.solve(method, gtol=1e-10, return_all=True, textbook=name == "bfgs")
    assert estimate_rate(result).kind == estimate_rate(result, problem.solution).kind == kind


@pytest.mark.parametrize("x0", [[-1.2, 1], [-1, -1], [0, 0]])
@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_the_order_of_bfgs_lies_between_linear_and_quadratic(x0, tol):
    options = {"jac": ROSENBROCK.jac, "tol": tol, "textbook": True, "history": True}
    result = course.course_bfgs(ROSENBROCK.fun, x0, **options)
    for solution in None, [1, 1]:
        kind, order, _ = estimate_rate(result, solution)
        assert kind == "superlinear" and 1.1 < order < 1.7


def test_bad_input():
    with pytest.raises(ValueError, match="4 errors above rounding, got 2"):
        estimate_rate([1, 0.1, 0, 0])
    with pytest.raises(ValueError, match="history or return_all"):
        estimate_rate(ROSENBROCK.solve(course.course_bfgs))
    with pytest.raises(ValueError, match=r"solution must have shape \(2,\)"):
        estimate_rate(np.eye(2), [1, 2, 3])
