"""The sparse trust-region step, against the global solution by eigenvalues."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from scipy_course_methods.curvature.sparse import SparseModel
from scipy_course_methods.subproblems.ball import solve_in_ball
from scipy_course_methods.subproblems.symmetric import Factoriser


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 60), st.floats(-4, 4), st.floats(0, 5), st.booleans())
def test_step_gains_nearly_what_the_global_solution_does(seed, n, log_radius, spread, definite):
    rng, radius = np.random.default_rng(seed), 10.0**log_radius
    couplings, sizes = np.diag(rng.uniform(-1, 1, n - 1), 1), 10 ** rng.uniform(0, spread, n)
    matrix = couplings + couplings.T + np.diag(np.full(n, 2.0) if definite else rng.normal(size=n))
    matrix, gradient = matrix * sizes * sizes[:, None], rng.normal(size=n) * sizes
    with np.errstate(all="ignore"):  # as inside a run
        step = SparseModel(sparse.csr_array(matrix)).ball_step(gradient, radius, 0.1).step
        best = solve_in_ball(matrix, gradient, radius).step
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert step @ (gradient + matrix @ step / 2) <= 0.8 * best @ (gradient + matrix @ best / 2)


def test_a_matrix_that_would_fill_in_is_left_to_products(monkeypatch):
    n, rng = 20_000, np.random.default_rng(0)
    links = sparse.coo_array((np.ones(3 * n), rng.integers(0, n, (2, 3 * n))), shape=(n, n))
    matrix = sparse.csr_array(links + links.T + 30 * sparse.identity(n))
    monkeypatch.setattr(Factoriser, "cholesky", lambda *_: pytest.fail("it was factorised"))
    with np.errstate(all="ignore"):
        step = SparseModel(matrix).ball_step(np.ones(n), 1e3, 1e-8).step
    np.testing.assert_allclose(matrix @ step, -1, atol=1e-6)
