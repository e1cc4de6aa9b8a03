"""Makes the Hessian of the Lagrangian positive definite while changing the step least.

At a minimiser that Hessian need be definite only along the active constraints. Adding a multiple
of N^T N, for their normals N, makes it definite across them too and leaves the step as it is. A
multiple of the identity, which does shorten the step, is added only if that is not enough.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...problem.arrays import Mask, Matrix, Sparse
from ...subproblems.factor import cholesky, sparse_cholesky
from .kkt_system import plus_diagonal

# The multiples of N^T N to try, relative to the Hessian's largest entry.
NORMAL_WEIGHTS = (1.0, 1e2, 1e4, 1e6)
# The multiples of the identity to try, relative to the Hessian's largest entry.
SHIFTS = 3.0 ** np.arange(-20, 12)
# The factor on the least shift that makes the Hessian definite, to keep it from being singular.
MARGIN = 2.0
# The most entries of a sparse row that goes into N^T N; a longer one would make that dense.
LONGEST_ROW = 200


def convexify(
    matrix: Matrix | Sparse, rows: Matrix | Sparse, active: Mask, releasable: bool
) -> tuple[Matrix | Sparse, np.ndarray]:
    """Return the definite matrix, and the multiple of each normal's square that went into it.

    `active` marks rows and then variables; the rows have about unit length. `releasable` says
    whether any of them is an inequality.
    """
    m, n = rows.shape
    if _is_definite(matrix):
        return matrix, np.zeros(m + n)
    scale = abs(matrix).max() or 1.0
    square, active = _squared_normals(rows, active)
    square = scale * square
    augmented = matrix + NORMAL_WEIGHTS[-1] * square
    if not _is_definite(augmented):
        low, high = -1, SHIFTS.size - 1
        while high - low > 1:
            middle = (low + high) // 2
            works = _is_definite(augmented, scale * SHIFTS[middle])
            low, high = (low, middle) if works else (middle, high)
        matrix = plus_diagonal(matrix, np.full(n, MARGIN * scale * SHIFTS[high]))
        augmented = matrix + NORMAL_WEIGHTS[-1] * square
    # A large weight slows the release of an inequality, so the least that works is sought; but not
    # at the price of sparse factorisations if there is nothing to release.
    for weight in NORMAL_WEIGHTS[:-1] if releasable or isinstance(rows, np.ndarray) else ():
        if _is_definite(matrix + weight / 2 * square):
            return matrix + weight * square, weight * scale * active
    return augmented, NORMAL_WEIGHTS[-1] * scale * active


def is_definite_along(matrix: Matrix | Sparse, rows: Matrix | Sparse, active: Mask) -> bool:
    """Return True if one factorisation shows the matrix to be definite along the active rows."""
    square, _ = _squared_normals(rows, active)
    return _is_definite(matrix + NORMAL_WEIGHTS[-1] * abs(matrix).max() * square)


def _squared_normals(rows: Matrix | Sparse, active: Mask) -> tuple[Matrix | Sparse, Mask]:
    """Return N^T N, and which normals went into it."""
    m, n = rows.shape
    if not isinstance(rows, np.ndarray):
        active = active & np.concatenate([np.diff(rows.indptr) <= LONGEST_ROW, np.ones(n, bool)])
    normals = rows[np.flatnonzero(active[:m])]
    return plus_diagonal(normals.T @ normals, active[m:].astype(float)), active


def _is_definite(matrix: Matrix | Sparse, shift: float = 0.0) -> bool:
    if isinstance(matrix, np.ndarray):
        return cholesky(matrix, shift) is not None
    return sparse_cholesky(sparse.csr_array(matrix), shift) is not None
