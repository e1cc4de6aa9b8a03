"""`course_least_squares` finds minimisers, against closed forms, KKT conditions and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import least_squares, lsq_linear
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import course_least_squares

METHODS = ["lm", "gauss-newton"]
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 50)
NOISE = np.random.default_rng(0).normal(size=T.size)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.02 * NOISE
quick = settings(max_examples=25, derandomize=True, deadline=None)


def decay(x):
    with np.errstate(over="ignore"):
        return x[0] * np.exp(-x[1] * T) + x[2] - Y


def decay_jac(x):
    return np.column_stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(T.size)])


BEST = least_squares(decay, [1, 1, 1], decay_jac, **TIGHT)


@pytest.mark.parametrize("method", [*METHODS, "trf", "dogbox"])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", decay_jac])
def test_result_matches_scipy(method, jac):
    result = course_least_squares(decay, [1, 1, 1], jac, method=method)
    assert result.success and result.status > 0
    assert set(BEST) <= set(result)
    for field in ("x", "cost", "fun", "jac", "active_mask"):
        assert_allclose(result[field], BEST[field], rtol=1e-7, atol=1e-7)
    assert_allclose(result.grad, result.jac.T @ result.fun, atol=1e-15)


@pytest.mark.parametrize("x_scale", ["jac", 1.0, [3, 1, 0.5]])
def test_every_scaling_reaches_the_fit(x_scale):
    assert_allclose(course_least_squares(decay, [10, 5, 0], x_scale=x_scale).x, BEST.x, rtol=1e-7)


def test_x_scale_shapes_the_first_step():
    seen = []

    def residuals(x):
        seen.append(x)
        return x - 1e3

    course_least_squares(residuals, [1, 1], lambda x: np.eye(2), x_scale=[1, 10])
    assert seen[1][1] - 1 == pytest.approx(100 * (seen[1][0] - 1), rel=0.1)


@quick
@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    factor, *units = 10.0 ** np.array(powers)
    result = course_least_squares(lambda x: factor * decay(x / units), units)
    assert result.success
    assert_allclose(result.x / units, BEST.x, rtol=1e-7)


@quick
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 9), st.sampled_from(METHODS))
def test_bounded_linear_problems_match_an_active_set_solver(seed, n, m, method):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(m, n)), 3 * rng.normal(size=m)
    lower, upper = -rng.uniform(0, 1, n), rng.uniform(0, 1, n)

    def residuals(x):
        assert (lower <= x).all() and (x <= upper).all()
        return matrix @ x - target

    result = course_least_squares(residuals, lower, bounds=(lower, upper), method=method)
    exact = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14)
    assert result.success
    assert result.cost == pytest.approx(exact.cost, rel=1e-10, abs=1e-18)
    assert (result.active_mask * result.grad <= 1e-7).all()


def test_equal_bounds_fix_a_variable():
    result = course_least_squares(decay, [1, 1, 1], bounds=([-9, 1, -9], [9, 1, 9]))
    linear = np.linalg.lstsq(np.column_stack([np.exp(-T), np.ones(T.size)]), Y, rcond=None)[0]
    assert_allclose(result.x, [linear[0], 1, linear[1]], rtol=1e-8)
    assert course_least_squares(decay, [1, 1, 1], bounds=(1, 1)).success


def test_condition_beyond_the_normal_equations():
    matrix = np.vander(np.linspace(0, 1, 60), 14)
    assert np.linalg.cond(matrix) > 1e9
    target = matrix.sum(axis=1)
    result = course_least_squares(lambda x: matrix @ x - target, np.zeros(14), lambda x: matrix)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_rank_deficient(method):
    result = course_least_squares(
        lambda x: decay([x[0] * x[1], x[2], x[3]]), [1, 2, 1, 0, 7], method=method
    )
    assert result.success and result.x[4] == pytest.approx(7)
    assert_allclose([result.x[0] * result.x[1], *result.x[2:4]], BEST.x, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_underdetermined(method):
    result = course_least_squares(lambda x: x @ x - 1, [1, 2, 3], method=method)
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-12)


def powell_singular(x):
    return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (powell_singular, [3, -1, 0, 1]),
        (jennrich_sampson, [0.3, 0.4]),
        (brown_dennis, [25, 5, -5, -1]),
        (lambda x: x**2 + 1, [1.3]),
        (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
        (lambda x: np.append(decay(x), 1e10 * (x[0] + x[2] - 3.4)), [1, 1, 1]),
    ],
)
def test_singular_large_residual_and_badly_scaled(fun, x0):
    result = course_least_squares(fun, x0)
    assert result.success
    assert result.cost <= least_squares(fun, x0, **TIGHT).cost * (1 + 1e-9) + 1e-25


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: decay(x).astype(np.float32),
        lambda x: decay(x.astype(np.float32).astype(float)),
        lambda x: (decay(x) + 1e8) - 1e8,
    ],
)
def test_imprecise_residuals(fun):
    result = course_least_squares(fun, [1, 1, 1])
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=2e-5)


def test_a_start_at_a_saddle_is_left():
    result = course_least_squares(lambda x: x[0] * x[1] * T - 2 * T, [0, 0])
    assert result.success and result.x.prod() == pytest.approx(2)


def test_a_parameter_without_effect_at_the_start_is_brought_back():
    assert_allclose(course_least_squares(decay, [1, 2000, 1]).x, BEST.x, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_match_scipy(loss, method):
    def spoilt(x):
        return decay(x) + 3 * (np.arange(T.size) % 9 == 4)

    settings = {"loss": loss, "f_scale": 0.05}
    ours = course_least_squares(spoilt, [2.5, 1, 0.4], method=method, **settings)
    theirs = least_squares(spoilt, BEST.x, decay_jac, **settings, **TIGHT)
    assert ours.success
    for field in ("x", "cost", "fun", "jac"):
        assert_allclose(ours[field], theirs[field], rtol=1e-5, atol=1e-6)


def test_a_loss_given_as_a_function():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    given, named = (course_least_squares(decay, [1, 1, 1], loss=rho) for rho in (cauchy, "cauchy"))
    assert_allclose(given.x, named.x)


def broyden(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_jac(x):
    return sparse.diags([-np.ones(x.size - 1), 3 - 4 * x, -2 * np.ones(x.size - 1)], [-1, 0, 1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [10, 2000])
@pytest.mark.parametrize("jac", [broyden_jac, "2-point", "3-point", "cs"])
def test_sparse_jacobians_stay_sparse(jac, n, method):
    pattern = None if callable(jac) else broyden_jac(np.ones(n))
    result = course_least_squares(broyden, -np.ones(n), jac, method=method, jac_sparsity=pattern)
    assert result.success and np.abs(result.fun).max() < 1e-12 and result.nfev < 80
    assert sparse.issparse(result.jac)
    assert abs(result.jac - broyden_jac(result.x)).max() < 1e-7


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize(
    "how",
    [
        {"jac": broyden_jac},
        {"jac": broyden_jac, "tr_solver": "exact"},
        {"jac": broyden_jac, "tr_options": {"atol": 1e-9}},
        {"jac": lambda x: aslinearoperator(broyden_jac(x))},
        {"jac_sparsity": broyden_jac(np.ones(60)).toarray()},
    ],
)
def test_bounded_sparse_problems_match_the_dense_solution(how, loss):
    lower = np.where(np.arange(60) % 7, -3, -0.6)

    def inside(x):
        assert (x >= lower).all()
        return broyden(x)

    settings = {"bounds": (lower, 0), "loss": loss, "f_scale": 0.1}
    result = course_least_squares(inside, lower, **how, **settings)
    dense = least_squares(broyden, lower, **settings, **TIGHT)
    assert result.success and result.active_mask.any()
    assert_allclose(result.x, dense.x, atol=1e-6)


def test_an_ill_conditioned_sparse_problem():
    n = 2000
    grid = np.linspace(0, 1, n + 2)[1:-1]
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    truth = np.sin(np.pi * grid)
    load = second @ truth - truth**3
    result = course_least_squares(
        lambda u: second @ u - u**3 - load, np.zeros(n), lambda u: second - sparse.diags(3 * u**2)
    )
    assert result.success
    assert_allclose(result.x, truth, atol=1e-8)


def test_a_tall_jacobian_is_factorised_in_blocks():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(40_000, 3)), rng.normal(size=40_000)
    result = course_least_squares(lambda x: matrix @ x - target, np.ones(3))
    assert_allclose(result.x, np.linalg.lstsq(matrix, target, rcond=None)[0], atol=1e-9)
