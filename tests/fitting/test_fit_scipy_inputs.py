"""What SciPy's `curve_fit` and `least_squares` accept, ours accept with the same meaning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

from scipy_course_methods import course_curve_fit, course_least_squares, use_course_methods

T = np.arange(12.0)
Y = 2 * T - 5 + 0.01 * np.sin(7 * T)
DESIGN = np.column_stack([T, np.ones(T.size)])
BEST = np.polyfit(T, Y, 1)


def line(t, slope, level):
    return slope * t + level


@pytest.mark.parametrize(
    "given",
    [
        {"sigma": np.where(T == 3, np.inf, 1.0)},
        {"sigma": Y},
        {"f": lambda t, a, b: line(t, a, b) - Y, "ydata": 0},
        {
            "f": lambda t, a, b: line(t, a, b) - Y,
            "ydata": 0,
            "sigma": [2],
            "jac": lambda *_: DESIGN,
        },
        {"xdata": np.arange(12).astype("timedelta64[D]")},
        {"xdata": np.arange(12).astype("datetime64[s]")},
        {"xdata": [str(t) for t in T]},
        {"p0": [[1, 1]], "absolute_sigma": None},
        {"jac": lambda t, a, b: DESIGN.T, "col_deriv": True},
        {"jac": lambda t, a, b: [t, t**0], "col_deriv": 1, "epsfcn": 1e-6},
        {"epsfcn": 1e-10, "factor": 0.1, "diag": [1, 2], "maxfev": 0, "gtol": 0.0},
        {"epsfcn": 0.0, "diag": None},
        {"method": "trf", "diff_step": [0, -1e-6]},
        {"method": "trf", "tr_solver": "lsmr", "tr_options": {"regularize": False}},
        {"method": "trf", "tr_solver": "exact", "tr_options": {"atol": 1e-9}},
        {"method": "trf", "jac": lambda *_: DESIGN, "diff_step": 1e-3, "jac_sparsity": DESIGN},
        {"absolute_sigma": np.array(True), "check_finite": np.array([False])},
        {"method": "trf", "xtol": [1e-9], "gtol": [1e-9]},
        {"method": "trf", "max_nfev": 1000 / 3},
        {"method": "trf", "maxfev": 1000 / 3},
        {"method": "trf", "loss": "soft_l1", "f_scale": -0.1},
    ],
)
def test_the_answer_is_scipys(given):
    call = {"f": line, "xdata": T, "ydata": Y, **given}
    for ours, theirs in zip(course_curve_fit(**call), curve_fit(**call), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize(
    "gap",
    [
        {"ydata": [*Y[:-1], None]},
        {"ydata": np.r_[Y[:-1], np.nan], "sigma": np.r_[np.ones(11), np.nan]},
        {"xdata": np.array([*range(11), "NaT"], dtype="timedelta64[D]")},
    ],
)
def test_what_is_missing_is_omitted(gap):
    found = course_curve_fit(**{"f": line, "xdata": T, "ydata": Y, **gap}, nan_policy="omit")[0]
    assert_allclose(found, np.polyfit(T[:-1], Y[:-1], 1))


def test_the_infodict_holds_the_qr_factors():
    ours, theirs = (fit(line, T, Y, full_output=True)[2] for fit in (course_curve_fit, curve_fit))
    assert set(theirs) <= set(ours)
    assert ours["ipvt"].tolist() == theirs["ipvt"].tolist()
    assert ours["fjac"].shape == theirs["fjac"].shape
    upper, columns = np.triu(ours["fjac"].T[:2]), DESIGN[:, ours["ipvt"] - ours["ipvt"].min()]
    assert_allclose(upper.T @ upper, columns.T @ columns, rtol=1e-6)
    assert_allclose(upper.T @ ours["qtf"], columns.T @ ours["fvec"], atol=1e-7)


def test_factor_limits_the_first_step():
    seen = []
    found = course_curve_fit(line, T, Y, [1, 1], factor=0.01, callback=seen.append)[0]
    assert np.abs(seen[0] - 1).max() < 0.015
    assert_allclose(found, BEST)


def test_a_zero_difference_step_is_the_default():
    runs = [course_least_squares(lambda p: line(T, *p) - Y, [1, 1], diff_step=s) for s in (0, None)]
    assert runs[0].nfev == runs[1].nfev
    assert_allclose(runs[0].x, BEST)


def test_a_covariance_built_in_single_precision_is_accepted():
    spread = np.linspace(1, 2, T.size, dtype=np.float32)
    sigma = spread[:, None] * (0.6 ** np.abs(T[:, None] - T)).astype(np.float32) * spread
    assert sigma.dtype == np.float32 and (sigma != sigma.T).any()
    ours, theirs = (fit(line, T, Y, sigma=sigma) for fit in (course_curve_fit, curve_fit))
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_a_triangle_of_a_covariance_is_refused():
    with pytest.raises(ValueError, match="sigma must be symmetric"):
        course_curve_fit(line, T, Y, sigma=np.tril(0.6 ** np.abs(T[:, None] - T)))


def test_a_negative_maxfev_is_the_default():
    assert_allclose(course_curve_fit(line, T, Y, maxfev=-1)[0], BEST)


def test_a_fractional_limit_is_rounded_down():
    result = course_least_squares(lambda p: line(T, *p) - Y, [1, 1], max_nfev=3.9)
    assert (result.nfev, result.status) == (3, 0)


@pytest.mark.parametrize(
    "given",
    [
        {"kwargs": (), "tr_options": []},
        {"max_nfev": 1000 / 3},
        {"max_nfev": 1000 / 3, "jac": lambda p: DESIGN},
        {"xtol": [1e-9]},
    ],
)
def test_the_backend_takes_over_odd_options(given):
    with use_course_methods() as log:
        result = least_squares(lambda p: line(T, *p) - Y, [1, 1], **given)
    assert len(log) == 1
    assert_allclose(result.x, BEST, rtol=1e-6)
