"""The history of a fit, and the methods of text 4 as printed."""

from itertools import pairwise

import numpy as np
import pytest

from scipy_course_methods import course_curve_fit, course_least_squares


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_jac(x):
    return np.array([[-20 * x[0], 10.0], [-1.0, 0.0]])


def cost(x):
    return valley(x) @ valley(x) / 2


def newton(fun, derivative, x0):
    jac = derivative and (lambda x: derivative(x)[None])
    return course_least_squares(fun, [x0], jac or "2-point", method="newton", history=True)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
def test_history_describes_the_fit_and_does_not_change_it(method):
    plain = course_least_squares(valley, [-1.2, 1], valley_jac, method=method)
    result = course_least_squares(valley, [-1.2, 1], valley_jac, method=method, history=True)
    assert "history" not in plain and (plain.nfev, plain.nit) == (result.nfev, result.nit)
    assert len(result.history) == result.nit + 1
    for old, new in pairwise(result.history):
        assert new.fun == pytest.approx(cost(new.x))
        assert new.gradient == pytest.approx(valley(new.x) @ valley_jac(new.x))
        assert new.x == pytest.approx(old.x + (new.step or 1) * new.direction)
        assert (new.ratio is None) == (method != "lm")


def test_curve_fit_hands_on_the_history():
    arguments = (lambda t, a, b: a * t + b), [0, 1, 2, 3], [1, 3, 4, 7]
    popt, _, details, *_ = course_curve_fit(*arguments, full_output=True, history=True)
    assert details["history"][0].x.tolist() == [1, 1]
    assert details["history"][-1].x.tolist() == popt.tolist()
    assert "history" not in course_curve_fit(*arguments, full_output=True)[2]


def test_levenberg_marquardt_as_printed():
    result = course_least_squares(valley, [-1.2, 1], valley_jac, textbook=True, history=True)
    assert result.success and result.x == pytest.approx([1, 1])
    x = np.array([-1.2, 1.0])
    for entry in result.history[1:-1]:
        jacobian, t = valley_jac(x), 1.0
        g = valley(x) @ jacobian
        p = -np.linalg.solve(jacobian.T @ jacobian + min(1, np.linalg.norm(g)) * np.eye(2), g)
        while cost(x + t * p) > cost(x) + 1e-4 * t * g @ p:
            t /= 2
        x = x + t * p
        assert entry.step == t and entry.x == pytest.approx(x)
    assert any(entry.step < 1 for entry in result.history[1:])


def test_the_shift_copes_with_a_singular_jacobian_and_a_residual():
    result = course_least_squares(lambda x: x.sum() - np.array([1, 3]), [0, 0], textbook=True)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


def test_gauss_newton_as_printed_takes_full_steps_uphill():
    options = {"method": "gauss-newton", "textbook": True, "history": True}
    result = course_least_squares(valley, [-1.2, 1], valley_jac, **options)
    assert result.history[1].x == pytest.approx([1, -3.84])
    assert result.success and result.x == pytest.approx([1, 1])


def test_a_printed_method_does_not_leave_a_saddle_and_says_so():
    result = course_least_squares(lambda x: [x[0] * x[1] - 1], [0, 0], textbook=True)
    assert not result.success and result.nit == 0 and "lower cost" in result.message


def test_newton_gives_herons_fractions():
    result = newton(lambda x: x**2 - 2, lambda x: 2 * x, 1.0)
    path = [entry.x[0] for entry in result.history[:4]]
    assert result.success and path == pytest.approx([1, 3 / 2, 17 / 12, 577 / 408], rel=1e-14)


def test_newton_halves_the_distance_to_a_double_root():
    result = newton(np.square, lambda x: 2 * x, 1.0)
    assert result.success and result.history[5].x == pytest.approx([1 / 32])


def test_newton_cycles():
    result = newton(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2, 0.0)
    assert [entry.x[0] for entry in result.history[:5]] == pytest.approx([0, 1, 0, 1, 0])
    assert not result.success and "no root" in result.message


@pytest.mark.parametrize(
    ("fun", "x0"), [(np.arctan, 2.0), (lambda x: x**2 + 1, 1.0), (lambda x: x**2 + 1, 0.7)]
)
def test_newton_succeeds_only_at_a_root(fun, x0):
    result = newton(fun, None, x0)
    assert not result.success and "no root" in result.message


def test_newton_needs_a_square_system():
    with pytest.raises(ValueError, match="as many residuals as variables, got 2 and 1"):
        course_least_squares(lambda x: [x[0], x[0] - 1], [0.0], method="newton")
