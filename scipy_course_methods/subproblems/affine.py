"""Linear equalities A x = b as a feasible set (text 1, section 5.2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..problem.arrays import EPS, Matrix, Sparse, Vector, largest
from ..problem.feasible import Face, FeasibleSet
from .symmetric import Factoriser

# Added to the diagonal of A A^T, so that redundant sparse rows can be solved for. Refinement
# removes its effect.
REGULARISATION = 1e-13
REFINEMENTS = 30  # the most steps of iterative refinement in one solve with sparse rows
# The most entries in a column of A for which A A^T is formed: k entries put a dense k x k block
# into it.
LONGEST_COLUMN = 50
# The equalities have no solution if the residual at the nearest point exceeds this share of the
# largest entry of b or x.
CONSISTENT = 1e-9

# Maps a residual r to the shortest step p with A p = r, and to the weights w with p = A^T w.
LeastNorm = Callable[[Vector], tuple[Vector, Vector]]


class Affine(FeasibleSet, Face):
    """The points with A x = b. The set has one face, the null space of A, and is that face too.

    Rows may be redundant. `sizes` says how the user grouped them, for the multipliers.
    """

    rows: Matrix | Sparse

    def __init__(self, matrix: Matrix | Sparse, target: Vector, sizes: Sequence[int] = ()) -> None:
        lengths = np.sqrt(np.asarray((matrix * matrix).sum(axis=1)).ravel())
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        self._target = target / self._lengths
        self._sizes = sizes
        self._scaled: tuple[Vector, Affine] | None = None
        if isinstance(matrix, np.ndarray):
            self.rows = matrix / self._lengths[:, None]
            self._least_norm = _dense_least_norm(self.rows)
        else:
            self.rows = sparse.csr_array(sparse.diags(1 / self._lengths) @ matrix)
            self._least_norm = _sparse_least_norm(self.rows)

    def _solve(self, start: Vector, target: Vector | float) -> tuple[Vector, Vector]:
        """Return the x nearest to `start` with rows @ x = target, and w: start - x = rows^T w."""
        x, residual = start, self.rows @ start - target
        weights = np.zeros_like(residual)
        for _ in range(REFINEMENTS):
            step, more = self._least_norm(residual)
            x, weights = x - step, weights + more
            before, residual = np.abs(residual).max(), self.rows @ x - target
            if not EPS * np.abs(x).max() < np.abs(residual).max() < 0.9 * before:
                break
        return x, weights

    def project(self, vector: Vector) -> Vector:
        part = self._solve(vector, 0.0)[0]
        only_rounding = np.abs(part).max() <= EPS * np.abs(vector).max()
        return np.zeros_like(part) if only_rounding else part

    def scaled(self, lengths: Vector) -> Face:
        if self._scaled is None or self._scaled[0] is not lengths:
            rows = (
                self.rows * lengths
                if isinstance(self.rows, np.ndarray)
                else self.rows @ sparse.diags(lengths)
            )
            self._scaled = lengths, Affine(rows, self._target)
        return self._scaled[1]

    def shortest(self, change: Vector) -> Vector:
        """Return the shortest step that changes A x by this much."""
        return self._solve(np.zeros(self.rows.shape[1]), change / self._lengths)[0]

    def nearest(self, x: Vector) -> Vector:
        return self._solve(x, self._target)[0]

    def face(self, x: Vector, gradient: Vector) -> Face:
        return self

    def inward(self, x: Vector, direction: Vector) -> Vector:
        return self.project(direction)

    def multipliers(self, gradient: Vector) -> Vector:
        """Return the multipliers that make gradient + A^T multipliers shortest."""
        return -self._solve(gradient, 0.0)[1] / self._lengths

    def conflict(self, x: Vector) -> str | None:
        violation = np.abs(self.rows @ x - self._target)
        if largest(violation) <= CONSISTENT * max(largest(self._target), largest(x)):
            return None
        worst = int(violation.argmax())
        return f"row {worst} is still off by {violation[worst] * self._lengths[worst]:.3g}"

    def result_fields(self, x: Vector, gradient: Vector) -> dict[str, Any]:
        multipliers = self.multipliers(gradient)
        return {
            "v": np.split(multipliers, np.cumsum(self._sizes)[:-1]),  # as in trust-constr
            "multipliers": -multipliers,  # as in SLSQP
            "constr_violation": largest((self.rows @ x - self._target) * self._lengths),
        }


def _dense_least_norm(rows: Matrix) -> LeastNorm:
    left, singular, right = linalg.svd(rows, full_matrices=False)
    kept = singular > 10 * min(rows.shape) * EPS * singular[0]
    inverse, basis = left[:, kept] / singular[kept], right[kept].T

    def least_norm(residual: Vector) -> tuple[Vector, Vector]:
        coordinates = inverse.T @ residual
        return basis @ coordinates, inverse @ coordinates

    return least_norm


def _sparse_least_norm(rows: Sparse) -> LeastNorm:
    """Solve (A A^T + REGULARISATION I) w = r, by Cholesky if that matrix is sparse."""
    if rows.nnz and np.bincount(rows.indices).max() <= LONGEST_COLUMN:
        columns = sparse.csr_array(rows.T)
        if solve := Factoriser().cholesky(rows @ columns, REGULARISATION):
            return lambda residual: (columns @ (weights := solve(residual)), weights)
    return _augmented_least_norm(rows)


def _augmented_least_norm(rows: Sparse) -> LeastNorm:
    """Solve the same by [[I, A^T], [A, -REGULARISATION I]], whose tiny pivots need an LU."""
    m, n = rows.shape
    system = sparse.bmat([[None, rows.T], [rows, None]], format="coo")
    solve = Factoriser().lu(system, np.repeat([1.0, -REGULARISATION], [n, m]))

    def least_norm(residual: Vector) -> tuple[Vector, Vector]:
        solution = solve(np.concatenate([np.zeros((n, *residual.shape[1:])), residual]))
        return solution[:n], -solution[n:]

    return least_norm
