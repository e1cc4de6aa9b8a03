"""The estimators that take data in blocks, against the batch answer and the printed recursions."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from scipy_course_methods import ExtendedKalmanFilter, KalmanFilter, incremental_gradient

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(60, 3))
TARGET = MATRIX @ [1, -2, 3] + 0.3 * RNG.normal(size=60)
BLOCKS = list(zip(np.split(MATRIX, 6), np.split(TARGET, 6), strict=True))


def batch(matrix, target):
    return np.linalg.lstsq(matrix, target, rcond=None)[0]


def linear(x, rows, z):
    return rows @ x - z


def linear_jac(x, rows, z):
    return rows


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 4), st.floats(0.5, 1))
def test_every_estimate_is_the_weighted_batch_answer(seed, n, height, forgetting):
    rng = np.random.default_rng(seed)
    rows, z = rng.normal(size=(8, height, n)), rng.normal(size=(8, height))
    kalman = KalmanFilter(n, forgetting=forgetting)
    for i in range(1, 9):
        weights = np.sqrt(forgetting) ** np.arange(i)[::-1, None]
        expected = batch((weights[..., None] * rows[:i]).reshape(-1, n), (weights * z[:i]).ravel())
        assert_allclose(kalman.update(rows[i - 1], z[i - 1]), expected, rtol=1e-7, atol=1e-9)


def test_ill_conditioned_data_in_constant_memory():
    matrix = np.vander(np.linspace(0, 1, 400), 14)
    assert np.linalg.cond(matrix) > 1e9
    kalman, sizes = KalmanFilter(14), set()
    for row in matrix:
        kalman.update(row, row.sum())
        sizes.add(len(pickle.dumps(kalman)))
    assert_allclose(kalman.x, 1, atol=1e-5)
    assert max(sizes) < min(sizes) + 100


def test_units_do_not_matter():
    units, kalman = np.array([1e-12, 1, 1e12]), KalmanFilter(3)
    for row, z in zip(MATRIX, TARGET, strict=True):
        kalman.update(row * units, z)
    assert_allclose(kalman.x * units, batch(MATRIX, TARGET), rtol=1e-10)


@pytest.mark.parametrize("prior", [4.0, [1, 2, 3], np.eye(3) + 0.5])
def test_a_prior_and_sigma_give_the_posterior(prior):
    kalman = KalmanFilter(3, x0=[1, 1, 1], covariance=prior)
    for rows, z in BLOCKS:
        kalman.update(rows, z, sigma=2.0)
    precision = np.linalg.inv(prior if np.ndim(prior) == 2 else prior * np.eye(3))
    covariance = np.linalg.inv(precision + MATRIX.T @ MATRIX / 4)
    assert_allclose(kalman.covariance, covariance)
    assert_allclose(kalman.x, covariance @ (precision.sum(axis=1) + MATRIX.T @ TARGET / 4))


def test_what_no_block_has_fixed_stays_and_has_infinite_variance():
    kalman = KalmanFilter(3, x0=[0, 5, 1])
    assert np.isinf(kalman.covariance).all()
    for _ in range(200):
        kalman.update([[2, 0, 0], [0, 0.1, 0.1]], [2, 0.8])
    assert_allclose(kalman.x, [1, 6, 2])
    assert_allclose(kalman.covariance.diagonal(), [1 / 800, np.inf, np.inf])


def test_a_parameter_that_is_no_longer_excited_keeps_its_estimate():
    kalman = KalmanFilter(2, forgetting=0.01)
    kalman.update(np.eye(2), [1, 2])
    for _ in range(400):
        assert_allclose(kalman.update([1, 0], 3)[1], 2)


@pytest.mark.parametrize(
    "bad",
    [
        ([1, 2], 1),
        ([1, 2, np.nan], 1),
        ([1, 2, 3], np.inf),
        ([1, 2, 3], [1, 2]),
        ([1, 2, 3], 1, 0.0),
        ([1e300, 2, 3], 1, 1e-300),
    ],
)
def test_a_bad_block_changes_nothing(bad):
    kalman = KalmanFilter(3, forgetting=0.9)
    kalman.update(*BLOCKS[0])
    before = pickle.dumps(kalman)
    with pytest.raises(ValueError, match="must"):
        kalman.update(*bad)
    assert pickle.dumps(kalman) == before


@pytest.mark.parametrize("bad", [{"forgetting": 0}, {"covariance": -1}, {"x0": [1]}, {"size": 0}])
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        KalmanFilter(**{"size": 2, **bad})


@pytest.mark.parametrize("jac", [None, linear_jac])
def test_the_extended_filter_is_exact_on_a_linear_model(jac):
    kalman = ExtendedKalmanFilter(linear, np.zeros(3), jac)
    for row, z in zip(MATRIX, TARGET, strict=True):
        kalman.update(row, z)
    assert_allclose(kalman.x, batch(MATRIX, TARGET), rtol=1e-8)


def test_the_extended_filter_follows_the_printed_recursion():
    def decay(x, t, z):
        return x[0] * np.exp(-x[1] * t) - z

    times = np.random.default_rng(1).uniform(0, 3, 100)
    values = 2 * np.exp(-0.7 * times) + 0.01 * np.cos(50 * times)
    x, information = np.ones(2), np.eye(2)
    kalman = ExtendedKalmanFilter(decay, x, covariance=1.0, forgetting=0.9)
    for t, z in zip(times, values, strict=True):
        slope = np.exp(-x[1] * t) * np.array([1, -x[0] * t])
        information = 0.9 * information + np.outer(slope, slope)
        x = x - np.linalg.solve(information, slope * decay(x, t, z))
        assert_allclose(kalman.update(t, z), x, rtol=1e-7)
    assert_allclose(x, least_squares(decay, x, args=(times, values)).x, rtol=0.02)


@pytest.mark.parametrize(("z", "error"), [(np.nan, ValueError), ("text", TypeError)])
def test_a_bad_block_leaves_the_extended_filter_as_it_was(z, error):
    kalman = ExtendedKalmanFilter(linear, np.zeros(3))
    kalman.update(*BLOCKS[0])
    before = pickle.dumps(kalman)
    with pytest.raises(error):
        kalman.update(MATRIX[0], z)
    assert pickle.dumps(kalman) == before


@pytest.mark.parametrize("step", [0.01, lambda k: 0.02 / (k + 1)])
def test_incremental_gradient_takes_the_printed_steps(step):
    x, seen = np.zeros(3), []
    result = incremental_gradient(
        linear, x, BLOCKS, linear_jac, step=step, maxiter=3, callback=seen.append
    )
    assert (result.status, result.success, len(seen)) == (1, False, 3)
    for k, found in enumerate(seen):
        for rows, z in BLOCKS:
            x = x - (step(k) if callable(step) else step) * rows.T @ linear(x, rows, z)
        assert_allclose(found, x)


@pytest.mark.parametrize(("jac", "scale"), [(None, 1), (linear_jac, 1e-9), (linear_jac, 1e9)])
def test_incremental_gradient_converges_by_default(jac, scale):
    blocks = [(scale * rows, scale * z) for rows, z in BLOCKS]
    result = incremental_gradient(linear, np.zeros(3), blocks, jac)
    assert result.success
    assert_allclose(result.x, batch(MATRIX, TARGET), atol=1e-3)
    assert result.fun == pytest.approx(0.5 * scale**2 * np.sum((MATRIX @ result.x - TARGET) ** 2))


def test_incremental_gradient_honours_gtol():
    result = incremental_gradient(linear, np.zeros(3), BLOCKS, linear_jac, gtol=0.1)
    assert result.success and np.abs(MATRIX.T @ linear(result.x, MATRIX, TARGET)).max() <= 0.1


def test_a_step_that_diverges_loses_nothing():
    result = incremental_gradient(linear, np.zeros(3), BLOCKS, linear_jac, step=10.0)
    assert not result.success and "shorter step" in result.message
    assert_array_equal(result.x, 0)


@pytest.mark.parametrize("blocks", [[], iter(BLOCKS), 3])
def test_blocks_that_cannot_be_read_again_are_refused(blocks):
    with pytest.raises(ValueError, match="blocks"):
        incremental_gradient(linear, np.zeros(3), blocks)
