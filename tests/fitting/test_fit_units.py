"""A fit does not care about units, or about the size of its start."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from scipy_course_methods import course_curve_fit, course_least_squares

T = np.linspace(0, 4, 50)
NOISE = np.random.default_rng(0).normal(size=T.size)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - (3 * np.exp(-1.3 * T) + 0.5 + 0.02 * NOISE)


def decay_jac(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])


def bell(t, height, middle, width):
    return height * np.exp(-(((t - middle) / width) ** 2))


def peak(p):
    return bell(T, *p) - bell(T, 2, 1.7, 0.5) - 0.05 * NOISE


def valley(p):
    return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0], p[2] - p[1]])


PROBLEMS = [(decay, [1, 1, 1]), (decay, [1, 1, 0]), (peak, [1, 2, 1]), (valley, [-1.2, 1, 3])]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(PROBLEMS),
    st.lists(st.floats(-4, 4), min_size=3, max_size=3),
    st.floats(-12, 12),
)
def test_rescaling_changes_neither_the_answer_nor_much_the_calls(problem, powers, factor):
    (fun, x0), units = problem, 10.0 ** np.array(powers)
    plain = course_least_squares(fun, x0)
    scaled = course_least_squares(lambda z: 10**factor * fun(z * units), x0 / units)
    assert scaled.success
    assert_allclose(scaled.x * units, least_squares(fun, plain.x, **TIGHT).x, rtol=3e-7)
    assert scaled.nfev <= 1.5 * plain.nfev + 10


@pytest.mark.parametrize("jac", ["2-point", decay_jac])
@pytest.mark.parametrize("index", [0, 2])
@pytest.mark.parametrize("start", [0.0, 1e-25, 1e-12, 1.7e9])
def test_starts_of_any_size(start, index, jac):
    x0 = np.where(np.arange(3) == index, start, 1.0)
    result = course_least_squares(np.errstate(over="ignore")(decay), x0, jac)
    assert result.success and result.nfev < 200
    assert_allclose(result.x, least_squares(decay, [3, 1, 1], **TIGHT).x, rtol=3e-7)


def test_a_delay_of_picoseconds_starts_at_zero():
    t = np.linspace(-3e-12, 3e-12, 7)
    found = course_curve_fit(lambda t, d: bell(t, 1, d, 1e-12), t, bell(t, 1, 4e-13, 1e-12), [0])[0]
    assert_allclose(found, [4e-13])


def test_a_time_stamp_is_not_settled_by_its_relative_move():
    def jac(p):
        return (2 * (T - (p - 1.7e9)) * bell(T, 1, p - 1.7e9, 1))[:, None]

    def residuals(p):
        return bell(T, 1, p - 1.7e9, 1) - bell(T, 1, 2, 1) - 0.3 * NOISE

    best = least_squares(lambda u: bell(T, 1, u, 1) - bell(T, 1, 2, 1) - 0.3 * NOISE, 2, **TIGHT)
    assert course_least_squares(residuals, 1.7e9 + 1, jac).x - 1.7e9 == pytest.approx(best.x, 1e-4)


def test_a_huge_constant_residual_hides_nothing():
    assert course_least_squares(lambda x: [x[0] - 1000, 1e9], [1]).x == pytest.approx(1000)


def test_the_first_trial_is_modest_and_far_answers_stay_cheap():
    seen = []

    def residuals(x):
        seen.append(x)
        return x - [1e6, -40]

    result = course_least_squares(residuals, [2, 5], lambda x: np.eye(2))
    assert np.abs(seen[1] / [2, 5] - 1).max() < 0.15
    assert_allclose(result.x, [1e6, -40])
    assert result.njev <= 3


def test_a_warm_start_stays_in_its_well():
    def residuals(w):
        return np.sin(w * T) - np.sin(20 * T)

    for start in (19.4, 19.6, 20.4, 20.6):
        assert course_least_squares(residuals, start).x == pytest.approx(20)


def test_a_point_pinned_by_a_tiny_sigma_leaves_the_error_bars():
    y = 0.5 + 1.3 * T + 2.5 * T**2 + 0.5 * NOISE
    design = np.column_stack([T - 4, T**2 - 16])[:-1]
    slopes, left = np.linalg.lstsq(design, (y - y[-1])[:-1], rcond=None)[:2]
    sigma = np.where(T == 4, 1e-10, 1.0)
    found, pcov = course_curve_fit(lambda t, a, b, c: a + b * t + c * t**2, T, y, sigma=sigma)
    assert_allclose(found[1:], slopes, rtol=1e-4)
    assert_allclose(pcov[1:, 1:], np.linalg.inv(design.T @ design) * left / 47, rtol=1e-3)


def test_a_parabola_on_unix_time():
    y = 20 + T - 0.3 * T**2 + 0.05 * NOISE
    t = 1.66e9 + 43200 * T
    result = course_least_squares(lambda p: p[0] + p[1] * t + p[2] * t * t - y, np.ones(3))
    assert 2 * result.cost == pytest.approx(np.polyfit(T, y, 2, full=True)[1][0], rel=1e-3)
