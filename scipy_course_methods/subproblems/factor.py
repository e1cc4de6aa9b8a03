"""Factorisations of symmetric matrices that also tell whether the matrix is definite."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ..problem.affine import for_superlu
from ..problem.arrays import Matrix, Product, Sparse, Vector, largest
from .banded import as_band

DUAL_REGULARISATION = 1e-8  # lets a KKT matrix be factorised without pivoting, in any order
REFINEMENTS = 10
LOWER, LOWER_TRANSPOSED = (1, 0, 1, 0), (1, 0, 1, 1)  # dtrsv's stride, offset, lower and trans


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


class SparseFactor(NamedTuple):
    """A factorised symmetric sparse matrix."""

    solve: Product
    negative: int  # the number of negative eigenvalues


def sparse_ldl(matrix: Sparse) -> SparseFactor | None:
    """Factorise as L D L^T, or return None if that meets a zero pivot.

    SuperLU is told to pivot on the diagonal. Its U is then D L^T, and by Sylvester's law the
    signs on its diagonal are those of the eigenvalues.
    """
    # Minimum degree fills least, but takes quadratic time if a row is dense.
    has_dense_row = np.diff(for_superlu(matrix).indptr).max() > 10 * math.sqrt(matrix.shape[0])
    order = "COLAMD" if has_dense_row else "MMD_AT_PLUS_A"
    factor = _superlu(
        matrix, permc_spec=order, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    if factor is None:
        return None
    pivots = factor.U.diagonal()
    if not (np.array_equal(factor.perm_r, factor.perm_c) and np.isfinite(pivots).all()):
        return None
    return SparseFactor(factor.solve, int(np.count_nonzero(pivots < 0)))


def sparse_cholesky(matrix: Sparse, shift: float = 0.0) -> Product | None:
    """Return a solver for the CSR matrix + shift I, or None if that is not positive definite."""
    if not matrix.diagonal().min() + shift > 0:
        return None
    if band := as_band(matrix):
        return band.cholesky(shift)
    factor = sparse_ldl(matrix + shift * sparse.identity(matrix.shape[0]))
    return factor.solve if factor and not factor.negative else None


def sparse_lu(matrix: Sparse) -> Product:
    """Return a solver for a symmetric CSR matrix. It gives NaN or inf if that is singular."""
    if band := as_band(matrix):
        return band.lu()
    factor = _superlu(matrix, diag_pivot_thresh=1e-3)
    return (lambda target: np.full_like(target, np.nan)) if factor is None else factor.solve


def _superlu(matrix: Sparse, **settings: Any) -> Any:
    """Return SuperLU's factorisation, or None for a singular matrix.

    SuperLU reads outside its arrays if the pattern of nonzeros alone makes the matrix singular,
    which can end the process. Such a matrix must not reach it.
    """
    columns = for_superlu(matrix)
    if not columns.diagonal().all():
        columns = columns.copy()
        columns.eliminate_zeros()
        if structural_rank(columns) < columns.shape[0]:
            return None
    try:
        return splu(columns, **settings) if np.isfinite(columns.data).all() else None
    except RuntimeError:
        return None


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
