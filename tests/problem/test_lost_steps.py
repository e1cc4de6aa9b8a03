"""A difference step that is lost in rounding grows, as far as the evidence goes and no further."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import Spy, over
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize

from scipy_course_methods import (
    course_bfgs,
    course_constrained,
    course_curve_fit,
    course_lbfgs,
    course_least_squares,
    course_trust_region,
)

T = np.linspace(0, 3, 25)
DESIGN = np.column_stack([T, np.sqrt(T)])
FITS = {
    "default": {},
    "central": {"jac": "3-point"},
    "grouped": {"jac_sparsity": np.ones((25, 2))},
    "bounded": {"bounds": (0, np.inf)},
    "diff_step": {"diff_step": 1e-6},
}
over_starts = pytest.mark.parametrize("start", [0.0, 1e-30, 1e-12, 1.0])
over_fits = pytest.mark.parametrize("how", FITS.values(), ids=FITS)


def assert_found(result, solution, rtol=1e-6):
    assert_allclose(result.x, solution, rtol=rtol)
    assert result.success, result.message


@over_fits
@over_starts
@pytest.mark.parametrize("size", [1e9, 1e16, 1e40])
def test_a_fit_finds_huge_parameters_from_any_start(size, start, how):
    truth = np.array([3, 2]) * size
    for first in (start, size, truth[0]):
        fit = course_least_squares(lambda p: DESIGN @ p - DESIGN @ truth, [first, start], **how)
        assert_found(fit, truth)


@over_fits
@over_starts
def test_a_huge_parameter_is_found_in_residuals_of_ordinary_size(start, how):
    fit = course_least_squares(lambda p: DESIGN @ (p / [1, 1e16] - [3, 2]), [1, start], **how)
    assert_found(fit, [3, 2e16])
    fit = course_least_squares(lambda p: DESIGN @ (p / 1e20 - [3, 2]), [start, start], **how)
    assert_found(fit, [3e20, 2e20])


@over_fits
@over_starts
@pytest.mark.parametrize("size", [1e9, 1e16])
def test_only_one_factor_of_a_product_grows(size, start, how):
    def residuals(p):
        return p[0] * (1 + p[1] * T) - size * (1 + T / 2)

    fit = course_least_squares(residuals, [start, 1], **how)
    assert_found(fit, [size, 0.5])
    assert fit.nfev < 150


@over_starts
def test_curve_fit_finds_a_huge_amplitude_although_the_model_overflows_at_probes(start):
    def growth(times, amplitude, rate):
        return [amplitude * math.exp(rate * time) for time in times]

    found, _ = course_curve_fit(growth, T, growth(T, 1e20, 0.3), [start, 1])
    assert_allclose(found, [1e20, 0.3], rtol=1e-6)


def test_an_exception_of_the_users_own_type_passes_through_a_probe():
    class Signal(ValueError):
        pass

    def residuals(p):
        if p[0] > 10:
            raise Signal
        return p - 1e20

    with pytest.raises(Signal):
        course_least_squares(residuals, [0.0])


def test_the_searches_of_a_group_share_their_calls():
    truth = np.linspace(1e16, 2e16, 500)
    fun = Spy(lambda x: x - truth)
    assert_found(course_least_squares(fun, np.zeros(500), jac_sparsity=sparse.identity(500)), truth)
    assert fun.calls < 60


@over([course_bfgs, course_lbfgs, course_trust_region])
@over_starts
@pytest.mark.parametrize("scheme", [None, "2-point", "3-point"])
@pytest.mark.parametrize(
    ("fun", "solution", "rtol"),
    [
        (lambda x: np.sum((x - [3e16, 2e16]) ** 2), [3e16, 2e16], 1e-5),
        (lambda x: np.sum((x / 1e16 - [3, 2]) ** 2), [3e16, 2e16], 1e-5),
        (lambda x: np.sum((x / [1, 1e12] - [3, 2]) ** 2), [3, 2e12], 1e-5),
        (lambda x: 1e16 + np.sum((x - [3e4, 2e4]) ** 2), [3e4, 2e4], 1e-2),
    ],
    ids=["huge f", "ordinary f", "mixed units", "constant"],
)
def test_a_minimiser_is_found_from_any_start(method, start, scheme, fun, solution, rtol):
    result = minimize(fun, [start, start], method=method, options={"finite_diff": scheme})
    assert_found(result, solution, rtol)


@pytest.mark.parametrize("x0", [[1e16, 0], [0, 0]])
@pytest.mark.parametrize(
    "how", [{}, {"jac": "3-point"}, {"finite_diff_jac_sparsity": np.ones((1, 2))}], ids=str
)
def test_a_constraint_with_a_huge_constant_has_its_slopes(x0, how):
    total = NonlinearConstraint(lambda x: x[0] + x[1] - 4e16, 0, 0, **how)
    result = minimize(
        lambda x: x @ x, x0, jac=lambda x: 2 * x, constraints=total, method=course_constrained
    )
    assert_found(result, [2e16, 2e16], 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_searches_stay_well_inside_the_bounds(sign):
    fun = Spy(lambda p: p - sign * 3e16)
    assert_found(course_least_squares(fun, [0.0], bounds=sorted([0, sign * 4e16])), sign * 3e16)
    assert 0 <= np.min(sign * np.array(fun.points)) <= np.max(np.abs(fun.points)) <= 4e16


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("unused", [1, 20])
def test_variables_without_effect_cost_a_few_calls_in_a_run_and_stay_near(jac, unused):
    fun = Spy(lambda p: p[0] * np.exp(-p[1] * T) - 2 * np.exp(-1.3 * T) + np.sin(40 * T) / 100)
    fit = course_least_squares(fun, np.ones(2 + unused), jac)
    assert fit.success
    moves = np.abs(np.array(fun.points)[:, 2:] - 1).max(axis=1)
    assert moves.max() <= 30
    assert np.count_nonzero(moves > 10) <= 3


@pytest.mark.parametrize("size", [1e9, 1e13])
def test_a_start_is_believed_if_another_variable_can_supply_the_magnitude(size):
    fit = course_least_squares(lambda p: np.exp(p[0]) * (1 + p[1] * T) - size * (1 + T / 2), [1, 1])
    assert_found(fit, [np.log(size), 0.5])


@pytest.mark.parametrize("size", [1e7, 1e13])
def test_a_size_that_has_grown_is_not_taken_for_the_unit_of_the_others(size):
    def squares(p):
        return np.sum((p[0] * (1 - np.exp(-p[1] * T)) - size * (1 - np.exp(-0.8 * T))) ** 2)

    assert_found(minimize(squares, [1.0, 1.0], method=course_bfgs), [size, 0.8], 1e-4)
