"""The KKT system of a constrained step, and the equality-constrained QP that it solves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...problem.arrays import Mask, Matrix, Product, Sparse, Vector, largest
from ...subproblems.factor import sparse_lu

LIGHT_WEIGHT = 1.0  # a dense row of at most this weight is folded into the Hessian without loss

# The weight of an active row in the scaled program; refinement makes up for its being finite.
ACTIVE_WEIGHT = 1e12
REFINEMENTS = 6  # the most steps of iterative refinement in one equality-constrained solve
REFINEMENT_TOLERANCE = 1e-13  # the residual, relative to the step, at which refinement ends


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


class EqualityQP:
    """g^T p + 1/2 p^T B p, and the rows C p, where C is A stacked on the identity.

    It keeps the latest factorisation, which serves again if only the limits change.
    """

    def __init__(self, hessian: Curvature, gradient: Vector, rows: Matrix | Sparse) -> None:
        self.hessian, self.gradient, self.rows = hessian, gradient, rows
        self._factorised = b""

    def apply(self, step: Vector) -> Vector:
        """Return C @ step."""
        return np.concatenate([self.rows @ step, step])

    def stationarity(self, step: Vector, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian, g + B p + C^T y."""
        m = self.rows.shape[0]
        from_rows: Vector = multipliers[:m] @ self.rows + multipliers[m:]
        return self.gradient + self.hessian.times(step) + from_rows

    def solve(self, active: Mask, limits: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """Return C p and y, with the active rows at their limits and the other multipliers kept.

        Where active rows are redundant, their multipliers stay as near the given ones as they can.
        """
        if (key := active.tobytes()) != self._factorised:
            self._system = KKTSystem(self.hessian, self.rows, np.where(active, ACTIVE_WEIGHT, 0.0))
            self._factorised = key
        step, limits = np.zeros(self.gradient.size), np.where(active, limits, 0.0)
        residual = limits
        for count in range(REFINEMENTS):
            more, change = self._system.solve(-self.stationarity(step, multipliers), residual)
            step, multipliers = step + more, multipliers + change
            values = self.apply(step)
            before, residual = largest(residual), (limits - values) * active
            if (
                not REFINEMENT_TOLERANCE * largest(step)
                < largest(residual)
                < (0.5 * before if count else np.inf)
            ):
                break
        return values, multipliers


class DenseEqualityQP(EqualityQP):
    """The same by one dense KKT matrix, which takes (y, p) to (A p, A^T y + B p).

    The unknowns are the multipliers of the active rows and the variables that no bound holds.
    """

    def __init__(self, hessian: Curvature, gradient: Vector, rows: Matrix) -> None:
        super().__init__(hessian, gradient, rows)
        m, n = rows.shape
        self._matrix = matrix = np.zeros((m + n, m + n))
        matrix[:m, m:], matrix[m:, :m], matrix[m:, m:] = rows, rows.T, hessian.base

    def solve(self, active: Mask, limits: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        matrix, m = self._matrix, len(self.rows)
        if (key := active.tobytes()) != self._factorised:
            self._factorise(active, m)
            self._factorised = key
        unknown, held = self._unknown, self._held
        target = np.where(active, limits, 0.0)
        solution = multipliers.copy()
        solution[m:], target[m:] = target[m:], -self.gradient
        residual, before = target - matrix.dot(solution), np.inf
        for _ in range(REFINEMENTS if unknown.size else 0):
            change = lapack.dgetrs(self._factor, self._pivots, residual.take(unknown))[0]
            solution[unknown] += change
            residual = target - matrix.dot(solution)
            error = largest(change[:held]) / ACTIVE_WEIGHT if held else 0.0
            if not REFINEMENT_TOLERANCE * largest(solution[m:]) < error < 0.5 * before:
                break
            before = error
        values = target - residual
        values[m:], solution[m:] = solution[m:], residual[m:] * active[m:]
        return values, solution

    def _factorise(self, active: Mask, m: int) -> None:
        self._unknown = unknown = np.concatenate([active[:m], ~active[m:]]).nonzero()[0]
        self._held, size = np.count_nonzero(active[:m]), unknown.size
        if size:
            system = self._matrix.take(unknown, 0).take(unknown, 1)
            system.ravel()[: self._held * (size + 1) : size + 1] = -1 / ACTIVE_WEIGHT
            self._factor, self._pivots, _ = lapack.dgetrf(system.T, 1)


def equality_qp(hessian: Curvature, gradient: Vector, rows: Matrix | Sparse) -> EqualityQP:
    """Return the form that suits the rows."""
    fits = isinstance(rows, np.ndarray) and len(rows) <= most_kept(gradient.size)
    return (DenseEqualityQP if fits else EqualityQP)(hessian, gradient, rows)
