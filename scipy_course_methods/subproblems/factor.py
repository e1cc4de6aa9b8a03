"""Factorisations of symmetric matrices that also tell whether the matrix is definite."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from ..problem.arrays import Matrix, Product, Sparse, Vector, largest
from .symmetric import Factoriser

# Subtracted from the zero block's diagonal in a KKT matrix with entries of at most 1, so that it
# can be factorised without pivoting, in any order.
DUAL_REGULARISATION = 1e-8
REFINEMENTS = 10  # the most steps of iterative refinement in one solve
# The stride, offset, lower and trans of dtrsv, for a solve with L and with L^T.
LOWER, LOWER_TRANSPOSED = (1, 0, 1, 0), (1, 0, 1, 1)


def cholesky(matrix: Matrix, shift: float = 0.0) -> Matrix | None:
    """Return the lower factor of matrix + shift I, or None if that is not positive definite.

    The entries above the factor's diagonal are arbitrary.
    """
    work = matrix.copy(order="K")
    work = work if work.flags.f_contiguous else work.T  # the same, by symmetry, and no new copy
    if shift:
        work.T.ravel()[:: len(work) + 1] += shift
    factor, failed = lapack.dpotrf(work, lower=1, clean=0, overwrite_a=1)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


def cholesky_solve(factor: Matrix, vector: Vector) -> Vector:
    """Solve with a factor from `cholesky`. For one vector, dpotrs takes up to thrice as long."""
    half = blas.dtrsv(factor, vector, *LOWER)
    return cast(Vector, blas.dtrsv(factor, half, *LOWER_TRANSPOSED))


def eigen(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Return the rising eigenvalues and the eigenvectors of a finite symmetric matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    return linalg.eigh(matrix, driver="ev") if failed else (values, vectors)


def sparse_cholesky(matrix: Sparse, shift: float = 0.0) -> Product | None:
    """Return a solver for one CSR matrix + shift I, or None if that is not positive definite."""
    return Factoriser().cholesky(matrix, shift)


def sparse_lu(matrix: Sparse) -> Product:
    """Return a solver for one symmetric CSR matrix. It gives NaN or inf if that is singular."""
    return Factoriser().lu(matrix)


def null_space_solver(
    factoriser: Factoriser, matrix: Sparse, rows: Matrix | Sparse, shift: float = 0.0
) -> Product | None:
    """Return the map from r to the p with (B + shift I) p + A^T w = r and A p = 0.

    Return None unless B + shift I is positive definite on the null space of A, which is so just
    when the KKT matrix has one negative eigenvalue for each row. The rows have unit length.
    """
    m, n = rows.shape
    shifted = matrix + shift * sparse.identity(n)
    scale = abs(shifted).max() or 1.0
    normals = sparse.csr_array(rows)
    exact = sparse.bmat([[shifted / scale, normals.T], [normals, None]], format="csr")
    factor = factoriser.ldl(exact, np.repeat([0.0, -DUAL_REGULARISATION], [n, m]))
    if factor is None or factor.negative != m:
        return None

    def solve(vector: Vector) -> Vector:
        target = np.concatenate([vector / scale, np.zeros(m)])
        return refined(factor.solve, exact, target)[:n]

    return solve


def refined(solve: Product, matrix: Matrix | Sparse, target: Vector) -> Vector:
    """Solve matrix @ x = target by iterative refinement with an approximate solver."""
    x = solve(target)
    residual = target - matrix @ x
    for _ in range(REFINEMENTS):
        better = x + solve(residual)
        remaining = target - matrix @ better
        if not largest(remaining) < 0.5 * largest(residual):
            break
        x, residual = better, remaining
    return x
