"""`course_curve_fit` against the closed form of linear regression, and against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import OptimizeWarning, curve_fit

from scipy_course_methods import course_curve_fit

X = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(1).normal(size=X.size)
Y = 3 * np.exp(-1.3 * X) + 0.5 + 0.02 * NOISE
DESIGN = np.column_stack([X, np.ones(X.size)])
SPREAD = 0.1 + X / 10
CORRELATED = np.outer(SPREAD, SPREAD) * 0.6 ** np.abs(np.subtract.outer(*2 * [np.arange(X.size)]))


def line(x, slope, level):
    return slope * x + level


def decay(x, height, rate, level):
    return height * np.exp(-rate * x) + level


@pytest.mark.parametrize(
    "jac", [None, "cs", lambda x, *p: DESIGN, lambda x, *p: sparse.csr_array(DESIGN)]
)
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("sigma", "covariance"),
    [
        (None, np.eye(X.size)),
        (0.3, 0.09 * np.eye(X.size)),
        (SPREAD, np.diag(SPREAD**2)),
        (CORRELATED, CORRELATED),
    ],
)
def test_generalised_linear_regression(sigma, covariance, absolute, jac):
    weight = np.linalg.inv(covariance)
    expected = np.linalg.inv(DESIGN.T @ weight @ DESIGN)
    best = expected @ DESIGN.T @ weight @ Y
    misfit = DESIGN @ best - Y
    scale = 1 if absolute else misfit @ weight @ misfit / (X.size - 2)
    popt, pcov = course_curve_fit(line, X, Y, sigma=sigma, absolute_sigma=absolute, jac=jac)
    assert_allclose(popt, best, rtol=1e-7)
    assert_allclose(pcov, scale * expected, rtol=1e-7)


@pytest.mark.parametrize(
    "settings",
    [{}, {"bounds": (0, [10, 1, np.inf])}, {"loss": "soft_l1", "f_scale": 0.02, "method": "trf"}],
)
def test_a_nonlinear_fit_matches_scipy(settings):
    ours = course_curve_fit(decay, list(X), Y, **settings)
    theirs = curve_fit(decay, X, Y, ftol=1e-14, xtol=1e-14, **settings)
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("centre", [1e4, 1e6, 1.7e9])
def test_a_narrow_peak_far_from_the_origin(centre):
    def peak(x, height, middle, width):
        return height * np.exp(-(((x - middle) / width) ** 2))

    y = peak(X, 2, 2, 1) + 0.01 * NOISE
    near, near_cov = course_curve_fit(peak, X, y, [1, 1.5, 0.7])
    far, far_cov = course_curve_fit(peak, X + centre, y, [1, 1.5 + centre, 0.7])
    assert_allclose(far - [0, centre, 0], near, atol=1e-4)
    assert_allclose(far_cov.diagonal(), near_cov.diagonal(), rtol=1e-3)


def test_undetermined_parameters_are_named_and_the_rest_keep_their_errors():
    def redundant(x, gain, height, rate, level, unused):
        return decay(x, gain * height, rate, level)

    with pytest.warns(OptimizeWarning, match="do not determine gain, height, unused\\.") as caught:
        popt, pcov = course_curve_fit(redundant, X, Y)
    best, covariance = course_curve_fit(decay, X, Y)
    assert caught[0].filename == __file__
    assert np.isinf(pcov.diagonal()).tolist() == [True, True, False, False, True]
    assert_allclose(popt[2:4], best[1:], rtol=1e-7)
    assert_allclose(pcov[2:4, 2:4], covariance[1:, 1:], rtol=1e-6)


def test_parameters_without_names_are_numbered():
    with pytest.warns(OptimizeWarning, match=r"determine p\[1\]\."):
        course_curve_fit(lambda x, *p: p[0] * x, X, Y, [1, 1])


def test_no_scatter_is_left_to_estimate():
    with pytest.warns(OptimizeWarning, match="scatter"):
        assert np.isinf(course_curve_fit(line, [0, 1], [1, 3])[1]).all()
    pcov = course_curve_fit(line, [0, 1], [1, 3], absolute_sigma=True)[1]
    assert_allclose(pcov, [[2, -1], [-1, 1]], rtol=1e-6)


def test_a_fixed_parameter_has_no_variance():
    popt, pcov = course_curve_fit(line, X, Y, bounds=([0, -9], [0, 9]))
    assert_allclose(popt, [0, Y.mean()])
    assert_allclose(pcov, np.diag([0, Y.var(ddof=1) / Y.size]))


@pytest.mark.parametrize("sigma", [SPREAD, CORRELATED])
def test_nan_is_omitted(sigma):
    x, y, keep = X.copy(), Y.copy(), np.delete(np.arange(X.size), [3, 8])
    x[3] = y[8] = np.nan
    found = course_curve_fit(decay, x, y, sigma=sigma, nan_policy="omit")
    expected = course_curve_fit(decay, X[keep], Y[keep], sigma=sigma[np.ix_(*[keep] * sigma.ndim)])
    assert_allclose(found[0], expected[0])
    assert_allclose(found[1], expected[1])


def test_full_output_and_xdata_of_any_kind():
    popt, _, info, message, status = course_curve_fit(
        lambda table, a, b: line(table["x"], a, b), {"x": X}, Y, sigma=2.0, full_output=True
    )
    assert_allclose(info["fvec"], (line(X, *popt) - Y) / 2)
    assert info["nfev"] > 0 and message and status in (1, 2, 3, 4)


def test_a_failure_raises_and_keeps_the_best_point():
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        course_curve_fit(decay, X, Y, maxfev=6)
    assert caught.value.result.cost < 0.5 * np.sum((decay(X, 1, 1, 1) - Y) ** 2)


@pytest.mark.parametrize(
    ("bad", "word"),
    [
        ({"ydata": []}, "ydata"),
        ({"ydata": Y * np.nan}, "ydata"),
        ({"xdata": X + np.inf}, "xdata"),
        ({"ydata": Y * np.nan, "nan_policy": "raise"}, "NaN"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, "NaN"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"ydata": Y[1:]}, "value of f"),
        ({"sigma": SPREAD[1:]}, "sigma"),
        ({"sigma": 0 * SPREAD}, "sigma"),
        ({"sigma": SPREAD * np.nan}, "sigma"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"sigma": np.tril(CORRELATED)}, "symmetric"),
        ({"f": lambda x, *p: x}, "p0"),
        ({"args": (1,)}, "args"),
        ({"epsfcn": "small"}, "epsfcn"),
        ({"diag": [1, 0]}, "diag"),
        ({"factor": 0}, "factor"),
        ({"maxfev": 9, "max_nfev": 9}, "maxfev"),
        ({"xdata": ["a"] * X.size}, "xdata"),
        ({"maxfun": 9}, "maxfev"),
    ],
)
def test_bad_input_is_refused_by_name(bad, word):
    with pytest.raises((ValueError, TypeError), match=word):
        course_curve_fit(**{"f": line, "xdata": X, "ydata": Y, **bad})
