"""Fits end soon and truly on noise, at kinks, in endless valleys and at a caller's tolerance."""

import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from scipy_course_methods import course_curve_fit, course_least_squares

T = np.linspace(0, 4, 50)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=T.size)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


BEST = least_squares(decay, [1, 1, 1], **TIGHT)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-4])
def test_noise_ends_in_a_success_that_gives_its_level(level, method):
    def noisy(p):
        return decay(p) + level * np.random.default_rng(zlib.crc32(p.tobytes())).normal(size=T.size)

    result = course_least_squares(noisy, [1, 1, 1], method=method)
    assert result.success and result.nfev < 200
    assert_allclose(result.x, BEST.x, rtol=10 * level ** (2 / 3))
    stated = float(re.search(r"noise of about (\S+)", result.message)[1])
    assert level / 3 < stated < 3 * level


def test_values_that_were_rounded_to_four_decimals():
    result = course_least_squares(lambda p: np.round(decay(p), 4), [1, 1, 1])
    assert result.success and result.nfev < 150
    assert_allclose(result.x, BEST.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("solve", "rtol"),
    [
        (lambda rates, start: odeint(rates, start, T, tfirst=True)[:, 0], 1e-5),
        (lambda rates, start: solve_ivp(rates, (0, 4), start, t_eval=T).y[0], 1e-2),
    ],
)
def test_models_that_solve_an_ode(solve, rtol):
    def model(t, height, rate, level):
        return solve(lambda _, u: rate * (level - u), [height + level])

    found, _, details, *_ = course_curve_fit(model, T, Y, full_output=True)
    assert_allclose(found, BEST.x, rtol=rtol)
    assert details["nfev"] < 150


def test_a_cliff_is_not_taken_for_noise():
    result = course_least_squares(lambda p: decay(p) + 1e6 * (p[1] > 1.1), [1, 1, 1], max_nfev=400)
    assert "noise of about" not in result.message and result.x[1] <= 1.1


@pytest.mark.parametrize("seed", range(4))
def test_a_breakpoint_on_an_observation(seed):
    t = np.arange(11.0)
    y = 1 + 0.5 * t + 1.5 * np.maximum(t - 5, 0) - 2 * (t == 5)
    y += 0.05 * np.random.default_rng(seed).normal(size=t.size)
    design = np.column_stack([t**0, t, np.maximum(t - 5, 0)])
    result = course_least_squares(
        lambda p: p[0] + p[1] * t + p[2] * np.maximum(t - p[3], 0) - y, [1, 1, 1, 4.5]
    )
    assert result.success and "kink" in result.message and result.nfev < 600
    assert_allclose(result.x, [*np.linalg.lstsq(design, y, rcond=None)[0], 5], rtol=1e-3)


def test_a_valley_without_end_is_left_through_its_other_end():
    def model(t, height, rate, level):
        return height * np.exp(rate * t) + level

    y = model(T, -4, -0.8, 6) + (Y - 3 * np.exp(-1.3 * T) - 0.5)
    best = least_squares(lambda p: model(T, *p) - y, [-4, -0.8, 6], **TIGHT)
    assert_allclose(course_curve_fit(model, T, y, [1, 0.1, 1])[0], best.x, rtol=1e-6)


def test_two_identical_components_part():
    def model(t, a, slow, b, fast):
        return a * np.exp(-slow * t) + b * np.exp(-fast * t)

    found = course_curve_fit(model, T, model(T, 1, 0.4, 3, 2.5))[0]
    assert_allclose(sorted(found[1::2]), [0.4, 2.5])


def test_ftol_loosens_and_is_kept():
    calls = []
    for ftol in (1e-2, 1e-6, None):
        result = course_least_squares(decay, [1, 1, 1], ftol=ftol)
        assert result.cost <= BEST.cost * (1 + (ftol or 1e-13))
        calls.append(result.nfev)
    assert calls[0] < calls[2] and calls[1] <= calls[2]


def test_large_residuals_converge_faster_than_by_gauss_newton():
    def residuals(x):  # Gauss-Newton gains a factor of 0.9 a step here
        return [x[0] + 1, 0.9 * x[0] ** 2 + x[0] - 1]

    result = course_least_squares(residuals, [1.0])
    assert result.success and abs(result.x[0]) < 1e-6 and result.nit < 25


def test_a_double_root_takes_few_steps():
    result = course_least_squares(lambda x: (x - 2) ** 2, [10.0], lambda x: np.diag(2 * (x - 2)))
    assert result.x == pytest.approx(2) and result.njev < 15


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("exact", [False, True])
def test_a_sparse_network_that_can_move_and_turn_freely(exact, loss):
    rng = np.random.default_rng(0)
    places = np.mgrid[:9, :9].reshape(2, -1).T + rng.normal(0, 0.1, (81, 2))
    a, b = KDTree(places).query_pairs(1.7, output_type="ndarray").T
    lengths = np.linalg.norm(places[a] - places[b], axis=1) + rng.normal(0, 0.01, a.size)

    def residuals(x):
        return np.linalg.norm(x.reshape(-1, 2)[a] - x.reshape(-1, 2)[b], axis=1) - lengths

    def jac(x):
        gaps = x.reshape(-1, 2)[a] - x.reshape(-1, 2)[b]
        entries = np.c_[gaps, -gaps] / np.linalg.norm(gaps, axis=1)[:, None]
        columns = np.c_[2 * a, 2 * a + 1, 2 * b, 2 * b + 1].ravel()
        return sparse.csr_array((entries.ravel(), (np.repeat(np.arange(a.size), 4), columns)))

    x0, robust = (places + rng.normal(0, 0.1, (81, 2))).ravel(), {"loss": loss, "f_scale": 0.01}
    how = {"jac": jac} if exact else {"jac_sparsity": jac(x0)}
    result = course_least_squares(residuals, x0, **how, **robust)
    best = least_squares(residuals, result.x, lambda x: jac(x).toarray(), ftol=1e-12, **robust)
    assert result.success and result.nit < 20 and np.abs(result.x - x0).max() < 1
    assert result.cost == pytest.approx(best.cost, rel=1e-7)


@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * x])
def test_a_minimiser_where_the_jacobian_vanishes_is_hit_exactly(jac):
    result = course_least_squares(lambda x: x**2 + 5, 2.0, jac)
    assert result.success and result.x[0] == 0
