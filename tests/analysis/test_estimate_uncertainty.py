"""Standard errors and profile intervals against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from scipy.optimize import OptimizeWarning, brentq, minimize, rosen

from scipy_course_methods import course_bfgs, course_curve_fit, estimate_uncertainty

SAMPLE = np.random.default_rng(0).normal(3, 2, 12)
BEST = np.array([SAMPLE.mean(), SAMPLE.std()])


def normal(p, sample=SAMPLE):
    return np.sum(np.log(p[1]) + 0.5 * ((sample - p[0]) / p[1]) ** 2) if p[1] > 0 else np.inf


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from(["f", "jac", "hess"]))
def test_a_gaussian_in_any_units_and_with_strong_correlations(seed, highest):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    units, turn = 10 ** rng.uniform(-12, 12, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    spreads = 10 ** rng.uniform(-4, 0, n)
    centre = units * rng.normal(size=n) * rng.choice([0, 1e-20, 1, 100], n)
    root, offset = turn.T / spreads[:, None] / units, rng.choice([0, 1e4])
    derivatives = {
        "f": {},
        "jac": {"jac": lambda x: root.T @ (root @ (x - centre))},
        "hess": {"hess": lambda x: root.T @ root},
    }
    found = estimate_uncertainty(
        lambda x: offset + np.sum((root @ (x - centre)) ** 2) / 2, centre, **derivatives[highest]
    )
    covariance = (turn * spreads**2) @ turn.T
    errors = np.sqrt(covariance.diagonal())
    assert_allclose(found.errors, errors * units, rtol=1e-3)
    assert_allclose(found.correlation, covariance / np.outer(errors, errors), atol=1e-3)
    assert found.is_minimiser


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_normal_sample_from_a_result(unit):
    result = minimize(normal, [unit, unit], (unit * SAMPLE,), method=course_bfgs)
    found = estimate_uncertainty(normal, result, (unit * SAMPLE,))
    assert_allclose(found.errors, unit * BEST[1] / np.sqrt([12, 24]), rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_arrhenius_law_as_a_chi_square(seed):
    """The valley is narrow and curved. Without residuals, the Hessian is 2 J^T J."""
    t, energy = np.linspace(290, 310, 20), 4e4 + 1e4 * seed
    best = np.array([np.exp(energy / (8.314 * 300)), energy])

    def law(p):
        return p[0] * np.exp(-p[1] / (8.314 * t))

    jacobian = np.column_stack([law(best), -law(best) * energy / (8.314 * t)]) / 0.1
    found = estimate_uncertainty(lambda p: np.sum(((law(p) - law(best)) / 0.1) ** 2), best, scale=2)
    expected = np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal()) * best
    assert_allclose(found.errors, expected, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("combine", [np.multiply, np.add, np.divide, lambda a, b: a + 0 * b])
def test_undetermined_parameters_leave_the_others_right(combine, seed):
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-t) + 1 + 0.1 * np.random.default_rng(seed).normal(size=30)

    def reduced(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2) / 0.02

    def redundant(p):
        return reduced([combine(p[0], p[1]), *p[2:]])

    best = course_curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y)[0]
    found = estimate_uncertainty(redundant, minimize(redundant, [2, 1, 1, 1], method=course_bfgs))
    assert found.undetermined.tolist() == [combine(1, 2) != 1, True, False, False]
    assert np.isinf(found.errors[found.undetermined]).all() and found.is_minimiser
    assert_allclose(found.errors[2:], estimate_uncertainty(reduced, best).errors[1:], rtol=1e-3)


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_a_parameter_on_a_bound_is_marked_and_held(gap):
    def fun(x):
        assert x[0] >= 0
        return (x[0] + 1) ** 2 + 2 * (x[1] - x[0]) ** 2 + x[2] ** 2

    bounds = [(0, None), (None, None), (3, 3)]
    found = estimate_uncertainty(fun, [gap, 0, 3], bounds=bounds, profile=True)
    assert found.on_bound.tolist() == [True, False, True] and "on a bound" in str(found)
    assert_allclose(found.errors, [np.nan, 0.5, np.nan], rtol=1e-6)
    assert_allclose(found.intervals[[0, 2]], [[0, 1.5**0.5 - 1], [3, 3]], atol=1e-4)


def test_a_parameter_near_a_bound_is_not_on_it():
    found = estimate_uncertainty(lambda x: (x[0] - 2e-3) ** 2 / 2, [2e-3], bounds=[(0, 1e3)])
    assert found.errors == pytest.approx([1]) and not found.on_bound.any()


@pytest.mark.parametrize(
    ("fun", "x", "bounds", "words"),
    [
        (normal, BEST + 0.2, None, "can rise by"),
        (lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], None, r"curves downwards in x\[1\]"),
        (lambda x: (x[0] - 1) ** 2, [0], [(0, 5)], "can rise by"),
        (lambda x: x[0] + x[1] ** 2, [1, 0], None, "can rise by"),
    ],
)
def test_another_point_gets_a_warning(fun, x, bounds, words):
    with pytest.warns(OptimizeWarning, match=f"not a minimiser.*{words}") as caught:
        assert not estimate_uncertainty(fun, x, bounds=bounds).is_minimiser
    assert caught[0].filename == __file__


def test_single_precision():
    found = estimate_uncertainty(lambda p: np.float32(normal(p)), BEST)
    assert_allclose(found.errors, BEST[1] / np.sqrt([12, 24]), rtol=3e-3)


def test_a_kink_is_not_taken_for_a_curvature():
    with pytest.warns(OptimizeWarning, match="not smooth"):
        found = estimate_uncertainty(lambda x: abs(x[0]) + x[1] ** 2 / 2, [0, 0], profile=True)
    assert not np.isfinite(found.errors[0])
    assert_allclose(found.intervals, [[-0.5, 0.5], [-1, 1]], rtol=1e-3)


@pytest.mark.parametrize("level", [True, 0.95])
def test_profiles_of_a_normal_sample(level):
    found = estimate_uncertainty(normal, BEST, profile=level)
    rise = (1 if level is True else stats.chi2.ppf(level, 1)) / 2
    reach = BEST[1] * np.sqrt(np.expm1(2 * rise / 12))

    def excess(ratio):
        return 12 * (np.log(ratio) + 0.5 / ratio**2 - 0.5) - rise

    spreads = [BEST[1] * brentq(excess, 1, end) for end in (0.1, 10)]
    assert_allclose(found.intervals, [BEST[0] + [-reach, reach], spreads], rtol=1e-3)


def test_a_separated_logit_has_an_interval_without_end():
    found = estimate_uncertainty(lambda b: -5 * special.log_expit(b[0]), [40], profile=0.95)
    lower = special.logit(np.exp(-stats.chi2.ppf(0.95, 1) / 10))
    assert_allclose(found.intervals, [[lower, np.inf]], rtol=1e-2)


def test_a_sparse_hessian_and_a_paired_gradient():
    diagonal = np.array([4.0, 0.25])
    for derivative in ({"jac": True}, {"jac": True, "hess": lambda x: sparse.diags(diagonal)}):
        found = estimate_uncertainty(
            lambda x: (diagonal @ x**2 / 2, diagonal * x), [0, 0], **derivative
        )
        assert_allclose(found.errors, [0.5, 2])


def test_names_stay_text_and_the_table_can_be_pickled():
    found = estimate_uncertainty(normal, BEST, names=["<b>mean", "a\nb"], profile=0.9)
    assert "&lt;b&gt;mean" in found._repr_html_() and len(str(found).splitlines()) == 3
    assert str(pickle.loads(pickle.dumps(found))) == str(found) and "90.0% from" in str(found)


@pytest.mark.parametrize(
    "bad",
    [
        {"names": "ab"},
        {"names": ["a"]},
        {"scale": 0},
        {"profile": 95},
        {"bounds": [(2, 3)] * 2},
        {"hess": lambda x: np.eye(3)},
    ],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        estimate_uncertainty(rosen, [1, 1], **bad)
