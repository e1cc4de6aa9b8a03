"""The sparse projection onto A x = b agrees with the dense one, by either factorisation."""

import numpy as np
import pytest
from scipy import sparse

from scipy_course_methods.subproblems.affine import LONGEST_COLUMN, Affine

ROWS = 2 * LONGEST_COLUMN
columns = pytest.mark.parametrize(
    "full_column", [False, True], ids=["short columns", "full column"]
)


def redundant_rows(full_column):
    """Return a chain of equalities in units from 1e-6 to 1e6, and sums of its first rows."""
    rng = np.random.default_rng(0)
    rows = sparse.diags([1.0, -2.0, 0.5], [1, 2, 3], shape=(ROWS, ROWS + 20)).toarray()
    rows[:, 0] = full_column
    rows = np.vstack([rows, rows[:5] + rows[1:6]])
    rows *= 10 ** rng.uniform(-6, 6, (len(rows), 1))
    return rows, rows @ rng.normal(size=rows.shape[1])


@columns
def test_sparse_rows_give_the_dense_projection(full_column):
    rows, target = redundant_rows(full_column)
    ours, dense = Affine(sparse.csr_array(rows), target), Affine(rows, target)
    block = np.random.default_rng(1).normal(size=(rows.shape[1], 3))
    np.testing.assert_allclose(ours.project(block), dense.project(block), atol=1e-11)
    x = ours.nearest(block[:, 0])
    np.testing.assert_allclose(x, dense.nearest(block[:, 0]), atol=1e-11)
    assert ours.conflict(x) is None


@columns
def test_inconsistent_sparse_rows_conflict(full_column):
    rows, target = redundant_rows(full_column)
    target[-1] *= 1.001
    plane = Affine(sparse.csr_array(rows), target)
    assert "is still off" in plane.conflict(plane.nearest(np.zeros(rows.shape[1])))
