"""A quadratic minimised with some rows held at their limits: one round of an active-set method."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ...problem.arrays import Mask, Matrix, Sparse, Vector, largest
from .kkt_system import Curvature, KKTSystem, most_kept

ACTIVE_WEIGHT = 1e12  # the weight of an active row; refinement makes up for its being finite
REFINEMENTS = 6
REFINEMENT_TOLERANCE = 1e-13  # the residual, relative to the step, at which refinement ends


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
