"""Whatever the residuals do, a fit ends, keeps to its bounds and returns the best point truly."""

import zlib

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from scipy_course_methods import course_least_squares


def hashed(x, size):
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=size)


SHAPES = {
    "linear": lambda u, x: u,
    "exponential": lambda u, x: np.exp(3 * u) - 2,
    "kinked": lambda u, x: np.abs(u) + 0.3,
    "stairs": lambda u, x: np.floor(4 * u),
    "constant": lambda u, x: np.ones(u.size),
    "saturating": lambda u, x: np.tanh(u) - 1.5,
    "rootless": lambda u, x: u**2 + 1,
    "holed": lambda u, x: np.sqrt(u + 1),
    "cliff": lambda u, x: np.where(u[0] > 0.2, u, 1e30),
    "noisy": lambda u, x: u + 1e-3 * hashed(x, u.size),
    "drowned": lambda u, x: u + 10 * hashed(x, u.size),
    "single": lambda u, x: np.sin(u).astype(np.float32),
    "pole": lambda u, x: 1 / u,
}


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from(sorted(SHAPES)),
    start=st.sampled_from([0.0, 1e-25, 1.0, 1.0, 1e9]),
    factor=st.sampled_from([1e-150, 1e-9, 1.0, 1.0, 1e100]),
    bounded=st.booleans(),
    how=st.sampled_from(["lm", "lm", "gauss-newton", "huber", "sparse", "jac"]),
)
def test_a_fit_keeps_its_promises(seed, shape, start, factor, bounded, how):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 6, 2)
    matrix, offset = rng.normal(size=(m, n)) * (rng.random(n) < 0.85), rng.normal(size=m)
    x0 = start * rng.normal(size=n)
    room = rng.choice([0, 0.1, 2, np.inf], (2, n)) if bounded else np.inf * np.ones((2, n))
    lower, upper, calls = x0 - room[0], x0 + room[1], []

    def residuals(x):
        assert (lower <= x).all() and (x <= upper).all() and np.isfinite(x).all()
        calls.append(x)
        with np.errstate(all="ignore"):
            return factor * np.asarray(SHAPES[shape](matrix @ x + offset, x), dtype=float)

    chosen = {
        "gauss-newton": {"method": how},
        "huber": {"loss": how},
        "sparse": {"jac_sparsity": sparse.csr_array(matrix), "tr_solver": "lsmr"},
        "jac": {"jac": lambda x: factor * matrix},
    }.get(how, {})
    try:
        result = course_least_squares(residuals, x0, bounds=(lower, upper), max_nfev=600, **chosen)
    except ValueError as error:
        assert "finite at x0" in str(error)
        return
    assert result.nfev == len(calls) <= 600
    assert_array_equal(result.fun, residuals(result.x))
    if how != "huber":
        assert result.cost <= 0.5 * np.sum(residuals(x0) ** 2) * (1 + 1e-12)
