"""One factoriser serves a run's matrices, whatever happens to their pattern."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from scipy_course_methods.subproblems import symmetric
from scipy_course_methods.subproblems.symmetric import Factoriser


def dominant(rng, n, density, signs):
    half = rng.normal(size=(n, n)) * (rng.random((n, n)) < density)
    return half + half.T, signs * (1 + 2 * abs(half + half.T).sum(axis=1))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 120), st.sampled_from([0.0, 0.01, 0.1, 1.0]))
def test_solutions_and_inertia_are_right_while_the_pattern_changes(seed, n, density):
    rng, factoriser = np.random.default_rng(seed), Factoriser()
    for share_negative in (0.0, 0.5, 0.0):
        signs = np.where(rng.random(n) < share_negative, -1.0, 1.0)
        matrix, shift = dominant(rng, n, density, signs)
        targets, whole = rng.normal(size=(n, 2)), matrix + np.diag(shift)
        truth, given = np.linalg.solve(whole, targets), sparse.csr_array(matrix)
        factor, definite = factoriser.ldl(given, shift), factoriser.cholesky(given, shift)
        assert factor.negative == np.count_nonzero(np.linalg.eigvalsh(whole) < 0)
        assert (definite is None) == (factor.negative > 0)
        for solve in filter(None, (factor.solve, factoriser.lu(given, shift), definite)):
            assert_allclose(solve(targets), truth, atol=1e-12)
            assert_allclose(solve(targets[:, 0]), truth[:, 0], atol=1e-12)


def test_the_order_is_found_once_for_matrices_within_one_pattern(monkeypatch):
    found, order = [], symmetric._minimum_degree
    monkeypatch.setattr(symmetric, "_minimum_degree", lambda p: found.append(p) or order(p))
    matrix, shift = dominant(np.random.default_rng(0), 80, 0.05, 1.0)
    factoriser = Factoriser()
    for each in (matrix, 0.5 * matrix, matrix * (matrix > 0), matrix):
        solution = factoriser.ldl(sparse.csr_array(each), shift).solve(np.ones(80))
        assert_allclose(each @ solution + shift * solution, 1.0)
    assert len(found) == 1


def test_a_dense_row_is_ordered_last():
    arrow = sparse.lil_array(sparse.identity(400))
    arrow[7, :] = arrow[:, 7] = 1.0
    assert symmetric._minimum_degree(sparse.csr_array(arrow))[-1] == 7
