"""Factorisations of symmetric matrices that also tell whether the matrix is definite."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..problem.affine import for_superlu
from ..problem.arrays import Matrix, Product, Sparse, Vector, largest

BAND_FILL = 8  # a band is factorised as one if it holds at most this many times the nonzeros
DUAL_REGULARISATION = 1e-8  # lets a KKT matrix be factorised without pivoting, in any order
REFINEMENTS = 10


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
    """Solve with a factor from `cholesky`."""
    return cast(Vector, lapack.dpotrs(factor, vector, lower=1)[0])


def eigen(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Return the rising eigenvalues and the eigenvectors of a finite symmetric matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    return linalg.eigh(matrix, driver="ev") if failed else (values, vectors)


class SparseFactor(NamedTuple):
    """A factorised symmetric sparse matrix."""

    solve: Product
    negative: int  # the number of negative eigenvalues


def sparse_ldl(matrix: Sparse) -> SparseFactor | None:
    """Factorise as L D L^T, or return None if that meets a zero pivot.

    SuperLU is told to pivot on the diagonal. Its U is then D L^T, and by Sylvester's law the
    signs on its diagonal are those of the eigenvalues.
    """
    columns = for_superlu(matrix)
    # Minimum degree fills least, but takes quadratic time if a row is dense.
    has_dense_row = np.diff(columns.indptr).max() > 10 * math.sqrt(columns.shape[0])
    try:
        factor = splu(
            columns,
            permc_spec="COLAMD" if has_dense_row else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = factor.U.diagonal()
    if not (np.array_equal(factor.perm_r, factor.perm_c) and np.isfinite(pivots).all()):
        return None
    return SparseFactor(factor.solve, int(np.count_nonzero(pivots < 0)))


def sparse_cholesky(matrix: Sparse, shift: float = 0.0) -> Product | None:
    """Return a solver for the CSR matrix + shift I, or None if that is not positive definite."""
    n = matrix.shape[0]
    offsets = matrix.indices - np.repeat(np.arange(n), np.diff(matrix.indptr))
    width = int(offsets.max(initial=0))
    if (width + 1) * n > BAND_FILL * max(matrix.nnz, n):
        factor = sparse_ldl(matrix + shift * sparse.identity(n))
        return factor.solve if factor and not factor.negative else None
    band = np.zeros((width + 1, n), order="F")
    for k in range(width + 1):
        band[k, : n - k] = matrix.diagonal(k)
    band[0] += shift
    lower, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return None if failed else lambda vector: lapack.dpbtrs(lower, vector, lower=1)[0]


def null_space_solver(matrix: Sparse, rows: Matrix | Sparse, shift: float = 0.0) -> Product | None:
    """Return the map from r to the p with (B + shift I) p + A^T w = r and A p = 0.

    Return None unless B + shift I is positive definite on the null space of A, which is so just
    when the KKT matrix has one negative eigenvalue for each row. The rows have unit length.
    """
    m, n = rows.shape
    shifted = matrix + shift * sparse.identity(n)
    scale = abs(shifted).max() or 1.0
    normals = sparse.csr_array(rows)
    exact = sparse.bmat([[shifted / scale, normals.T], [normals, None]], format="csr")
    factor = sparse_ldl(exact - sparse.diags(np.repeat([0.0, DUAL_REGULARISATION], [n, m])))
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
