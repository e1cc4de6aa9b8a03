"""Sparse matrices that a reordering makes banded are found, and solved correctly."""

import numpy as np
import pytest
from scipy import sparse

from scipy_course_methods.subproblems.symmetric import as_band


def shuffled_chains(lengths, index_type):
    """A definite matrix that is tridiagonal in some hidden order."""
    chains = [sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(n, n)) for n in lengths]
    order = np.random.default_rng(0).permutation(sum(lengths))
    matrix = sparse.csr_array(sparse.block_diag(chains).toarray()[np.ix_(order, order)])
    matrix.indices = matrix.indices.astype(index_type)
    matrix.indptr = matrix.indptr.astype(index_type)
    return matrix


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("lengths", [[200], [120, 70, 10]])
def test_a_hidden_chain_gets_the_narrowest_band(lengths, index_type):
    matrix = shuffled_chains(lengths, index_type)
    band, target = as_band(matrix), np.sin(np.arange(200.0))
    truth = np.linalg.solve(matrix.toarray(), target)
    assert band.width == 1
    np.testing.assert_allclose(band.lu(matrix.data)(target), truth, atol=1e-13)
    np.testing.assert_allclose(band.cholesky(matrix.data)(target), truth, atol=1e-13)


def test_an_arrow_matrix_is_not_banded():
    arrow = np.eye(200)
    arrow[0] = arrow[:, 0] = 1
    assert as_band(sparse.csr_array(arrow)) is None
