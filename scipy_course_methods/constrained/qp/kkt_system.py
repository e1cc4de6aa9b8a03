"""The linear system behind every step of a constrained method, dense or sparse."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...problem.arrays import Matrix, Product, Sparse, Vector
from ...subproblems.factor import sparse_lu

LIGHT_WEIGHT = 1.0  # a dense row of at most this weight is folded into the Hessian without loss


class Curvature(NamedTuple):
    """The symmetric matrix  base + columns @ diag(signs) @ columns.T."""

    base: Matrix | Sparse
    columns: Matrix | None = None
    signs: Vector | None = None

    def times(self, vector: Vector) -> Vector:
        """Return the product with a vector."""
        product: Vector = self.base.dot(vector)
        if self.columns is not None and self.signs is not None:
            product += self.columns @ (self.signs * (vector @ self.columns))
        return product

    def scaled(self, sizes: Vector) -> Curvature:
        """Return diag(sizes) @ matrix @ diag(sizes)."""
        columns = None if self.columns is None else self.columns * sizes[:, None]
        return Curvature(rescaled(self.base, sizes, sizes), columns, self.signs)


def rescaled(
    matrix: Matrix | Sparse, rows: Vector | None, columns: Vector | None
) -> Matrix | Sparse:
    """Return diag(rows) @ matrix @ diag(columns), for a dense or a CSR array; None means 1."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else matrix * rows[:, None]
        return matrix if columns is None else matrix * columns
    data = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data = data if columns is None else data * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def plus_diagonal(matrix: Matrix | Sparse, diagonal: Vector) -> Matrix | Sparse:
    """Return matrix + diag(diagonal)."""
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    places = np.arange(diagonal.size + 1, dtype=np.intc)
    return sparse.csr_array((diagonal, places[:-1], places), shape=matrix.shape) + matrix


def row_sizes(matrix: Matrix | Sparse) -> Vector:
    """Return the largest absolute entry of each row of a dense or a CSR array."""
    if isinstance(matrix, np.ndarray):
        return cast(Vector, np.maximum.reduce(np.abs(matrix), 1))
    sizes, filled = np.zeros(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    sizes[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    return sizes


def most_kept(variables: int) -> int:
    """Return how many dense rows a system may hold; lighter ones are folded into the Hessian."""
    return 2 * variables + 50


class KKTSystem:
    """Solves  B p + C^T y = r,  C p - y / weights = t,  where C is A stacked on the identity.

    The last n rows of C are thus the bounds. A weight of 0 drops its row, with y = 0, and a huge
    one makes it an equality, even if it is redundant. A singular system gives NaN.
    """

    def __init__(self, hessian: Curvature, rows: Matrix | Sparse, weights: Vector) -> None:
        m = rows.shape[0]
        self._hessian, self._rows = hessian, rows
        self._row_weights, self._bound_weights = weights[:m], weights[m:]
        is_dense = isinstance(rows, np.ndarray)
        self._kept = np.flatnonzero(self._row_weights > (LIGHT_WEIGHT if is_dense else 0.0))
        if is_dense and self._kept.size > (most := most_kept(rows.shape[1])):
            self._kept = np.argpartition(-self._row_weights, most)[:most]
        self._folded = self._row_weights.copy()
        self._folded[self._kept] = 0.0
        self._any_folded = bool(self._folded.any())
        self._heavy = self._bound_weights > LIGHT_WEIGHT
        self._any_heavy = bool(self._heavy.any())
        self._solve = self._factorise_dense() if is_dense else self._factorise_sparse()
        if hessian.columns is not None:
            padded = np.pad(hessian.columns, ((0, self._kept.size), (0, 0)))
            self._solve = with_low_rank(self._solve, hessian._replace(columns=padded))

    def solve(self, r: Vector, t: Vector) -> tuple[Vector, Vector]:
        """Return p and y."""
        rows, n, m = self._rows, r.size, self._rows.shape[0]
        top = r + self._bound_weights * t[m:]
        if self._any_folded:
            top += (self._folded * t[:m]) @ rows
        solution = self._solve(np.concatenate([top, t[self._kept]]))
        p = solution[:n]
        y = self._folded * (rows @ p - t[:m]) if self._any_folded else np.zeros(m)
        y[self._kept] = solution[n:]
        on_bounds = self._bound_weights * (p - t[m:])
        if self._any_heavy:  # that product would magnify rounding; the first equation does not
            on_bounds = np.where(self._heavy, r - self._hessian.times(p) - y @ rows, on_bounds)
        return p, np.concatenate([y, on_bounds])

    def _factorise_dense(self) -> Callable[[Vector], Vector]:
        rows, kept, n = self._rows, self._kept, self._rows.shape[1]
        matrix = np.zeros((n + kept.size, n + kept.size))
        matrix[:n, :n] = self._hessian.base
        if self._any_folded:
            matrix[:n, :n] += (rows.T * self._folded) @ rows
        matrix[n:, :n] = rows[kept]
        matrix[:n, n:] = matrix[n:, :n].T
        diagonal = np.concatenate([self._bound_weights, -1 / self._row_weights[kept]])
        matrix.ravel()[:: len(matrix) + 1] += diagonal
        factor, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=1)
        return lambda target: lapack.dgetrs(factor, pivots, target)[0]

    def _factorise_sparse(self) -> Callable[[Vector], Vector]:
        base, rows = sparse.coo_array(self._hessian.base), sparse.coo_array(self._rows[self._kept])
        n, size = base.shape[0], base.shape[0] + self._kept.size
        diagonal = np.concatenate([self._bound_weights, -1 / self._row_weights[self._kept]])
        everyone = np.arange(size, dtype=np.intc)
        entries = np.concatenate([base.data, rows.data, rows.data, diagonal])
        i = np.concatenate([base.row, rows.row + n, rows.col, everyone])
        j = np.concatenate([base.col, rows.col, rows.row + n, everyone])
        return sparse_lu(sparse.csr_array((entries, (i, j)), shape=(size, size)))


def with_low_rank(solve: Product, matrix: Curvature) -> Product:
    """Turn a solver for the base into one for the whole (Sherman, Morrison and Woodbury)."""
    _, columns, signs = matrix
    if columns is None or signs is None:
        return solve
    solved = solve(columns)
    factor, pivots, _ = lapack.dgetrf(np.diag(signs) + columns.T @ solved)

    def corrected(target: Vector) -> Vector:
        first = solve(target)
        result: Vector = first - solved @ lapack.dgetrs(factor, pivots, first @ columns)[0]
        return result

    return corrected
