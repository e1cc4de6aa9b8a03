"""A Hessian held as a dense array."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..problem.arrays import EPS, TINY, Matrix, Product, Vector, largest
from ..problem.feasible import EVERY_DIRECTION, Face
from ..subproblems.ball import BallSolution, solve_by_eigenvalues
from ..subproblems.factor import cholesky, cholesky_solve, eigen
from ..subproblems.more_sorensen import solve_by_cholesky
from .model import Model, shifted_solver

RADIUS_TOLERANCE = 0.1  # a step this near the boundary is as useful as one on it


class DenseModel(Model):
    """A finite symmetric array. Factorisations are made when first needed, and kept."""

    matrix: Matrix

    def __init__(self, matrix: Matrix, face: Face = EVERY_DIRECTION) -> None:
        super().__init__(matrix.dot, len(matrix), face)
        self.matrix = matrix

    @cached_property
    def factor(self) -> Matrix | None:
        """The Cholesky factor, or None if B is not positive definite."""
        return cholesky(self.matrix)

    @cached_property
    def decomposition(self) -> tuple[Vector, Matrix]:
        """The rising eigenvalues, and the eigenvectors as columns."""
        return eigen(self.matrix)

    def is_definite(self) -> bool:
        """Return whether B is positive definite."""
        return self.factor is not None

    def restrict(self, face: Face) -> DenseModel:
        """Return P B P + c (I - P), for the face's projector P and a c that suits B's scale."""
        if face is EVERY_DIRECTION:
            return self
        inside = face.project(face.project(self.matrix).T)
        identity = np.eye(self.size)
        scale = np.abs(inside.diagonal()).mean() or 1.0
        return DenseModel(inside + scale * (identity - face.project(identity)), face)

    def scaled(self, lengths: Vector) -> DenseModel:
        return DenseModel(self.matrix * lengths * lengths[:, None])

    def to_array(self) -> Matrix:
        return self.matrix

    def absolute(self) -> DenseModel:
        """Return the model with each eigenvalue replaced by its absolute value (Algorithm 4)."""
        if self.factor is not None:
            return self
        values, vectors = self.decomposition
        return DenseModel((vectors * _floored(values)) @ vectors.T, self.face)

    def balanced_decomposition(self) -> tuple[Vector, Matrix]:
        """Return values and V with V^T B V = diag(values), after scaling B's diagonal to one.

        Small eigenvalues of a badly scaled matrix are lost in rounding unless it is scaled first.
        """
        diagonal = np.abs(self.matrix.diagonal())
        # A diagonal entry far below the rest of its row says nothing about that variable's scale.
        root = np.sqrt(np.maximum(diagonal, TINY))
        coupled = np.abs(self.matrix / np.maximum.outer(root, root)).max(axis=1)
        scale = np.fmax(root, np.minimum(coupled, np.sqrt(np.abs(self.matrix).max(axis=1))))
        scale = np.where(scale > np.sqrt(TINY), scale, max(largest(scale), 1.0))
        values, vectors = eigen(self.matrix / scale / scale[:, None])
        return values, vectors / scale[:, None]

    def newton_step(self, gradient: Vector, modification: str = "shift") -> Vector:
        if self.factor is not None:
            return -cholesky_solve(self.factor, gradient)
        if modification == "shift":
            return -shifted_solver(self._solver, self.matrix)(gradient)
        values, vectors = self.decomposition
        return -vectors @ (gradient @ vectors / _floored(values))

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        found = solve_by_cholesky(self.matrix, self.factor, gradient, radius, RADIUS_TOLERANCE)
        return found or solve_by_eigenvalues(self.decomposition, gradient, radius)

    def negative_curvature(self) -> Vector | None:
        if self.factor is not None:
            return None
        values, vectors = self.balanced_decomposition()
        return vectors[:, 0] if values[0] < -10 * self.size * EPS * largest(values) else None

    def _solver(self, shift: float) -> Product | None:
        factor = cholesky(self.matrix, shift)
        return None if factor is None else lambda vector: cholesky_solve(factor, vector)


def _floored(values: Vector) -> Vector:
    """Return |values|, with those that are zero to rounding raised to that level."""
    return np.maximum(np.abs(values), values.size * EPS * largest(values) or 1.0)
