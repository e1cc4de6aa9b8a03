"""The model 1/2 |r + J p|^2 of the cost near a point, solved by QR and SVD (text 4, 6.2)."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..curvature.model import Model
from ..problem.arrays import Matrix, Vector, norm
from ..problem.feasible import EVERY_DIRECTION, Face
from ..subproblems.ball import BallSolution, solve_diagonal
from .jacobians import Jacobian, column_norms, dense, row_blocks, scale_rows

MARGIN = 4.0  # a direction counts if J moves it by this many times the likely error of J
DAMPED_TOLERANCE, DAMPED_PRODUCTS = 1e-3, 100  # for a step that only corrects another


class Linearised(Model):
    """The model in the variables ``scale * p``. Its Hessian J^T J is never formed.

    `errors` holds the likely length of the error in each column of J.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        residuals: Vector,
        errors: Vector,
        scale: Vector,
        face: Face = EVERY_DIRECTION,
    ) -> None:
        super().__init__(
            lambda v: face.project(jacobian.T @ (jacobian @ (v / scale)) / scale), scale.size, face
        )
        self.jacobian, self.residuals, self.errors, self.scale = jacobian, residuals, errors, scale
        self.gradient: Vector = face.project(jacobian.T @ residuals / scale)
        self.free = np.ones(self.size, dtype=bool) if face.free is None else face.free

    def remade(self, errors: Vector, scale: Vector, face: Face) -> Self:
        """Return the model of the same residuals with other settings."""
        return type(self)(self.jacobian, self.residuals, errors, scale, face)

    def restrict(self, face: Face) -> Self:
        return self if face is self.face else self.remade(self.errors, self.scale, face)

    @property
    def deficient(self) -> bool:
        """Whether J is known to ignore some direction on the face."""
        return bool(self.ignored(np.ones(self.size)).any())

    def ignored(self, vector: Vector) -> Vector:
        """Return the part of a vector that J is known to ignore."""
        return np.where(self.free & (column_norms(self.jacobian) == 0), vector, 0.0)

    @property
    def solved(self) -> bool:
        """Whether `least_step` is accurate, rather than where an iteration gave up."""
        return True

    def least_step(self) -> Vector:
        """Return the Gauss-Newton step: a minimiser of the model."""
        return self.ball_step(self.gradient, np.inf, 0.0).step

    def damped_step(self, gradient: Vector, damping: float) -> Vector:
        """Return roughly -(J^T J + damping I)^-1 gradient."""
        damped = Model(lambda v: self.times(v) + damping * v, self.size)
        return damped.truncated_step(self.face.project(gradient), DAMPED_TOLERANCE, DAMPED_PRODUCTS)


class Spectrum(NamedTuple):
    """A thin singular value decomposition U diag(values) V^T, with r in place of U."""

    residuals: Vector  # U^T r
    values: Vector
    rows: Matrix  # V^T

    @classmethod
    def of(cls, matrix: Matrix, residuals: Vector, floor: float = 0.0) -> Spectrum:
        """Decompose a matrix, leaving out the singular values up to `floor`."""
        if not matrix.size:
            return cls(np.zeros(0), np.zeros(0), np.zeros((0, matrix.shape[1])))
        left, values, rows, failed = lapack.dgesdd(matrix, full_matrices=0)
        if failed:
            left, values, rows = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(values > floor)
        return cls(residuals @ left[:, :rank], values[:rank], rows[:rank])


class Factored(Linearised):
    """A model whose J is a small dense array: the R of `triangle`."""

    @cached_property
    def resolved(self) -> Spectrum:
        """The part of J that stands out from its errors, for J with its columns divided by them.

        This makes the rank independent of the units of x.
        """
        return Spectrum.of((self.jacobian / self.errors)[:, self.free], self.residuals, 1.0)

    @cached_property
    def _spectrum(self) -> Spectrum:
        """That same part of J in the scaled variables."""
        residuals, values, rows = self.resolved
        return Spectrum.of(
            values[:, None] * rows * (self.errors / self.scale)[self.free], residuals
        )

    @property
    def deficient(self) -> bool:
        return bool(self.resolved.values.size < np.count_nonzero(self.free))

    def ignored(self, vector: Vector) -> Vector:
        rows, part = self._spectrum.rows, vector[self.free]
        return self._spread(part - rows @ part @ rows)

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        # The model's own gradient is taken from U^T r, which keeps the condition number unsquared.
        extra = (gradient - self.gradient)[self.free]
        if not self.deficient:  # this decomposition loses nothing to a poor `scale`
            residuals, values, rows = self.resolved
            units = (self.scale / self.errors)[self.free]
            step = -((residuals + rows @ (extra * units) / values) / values) @ rows * units
            if not step.size or norm(step) <= radius:
                return BallSolution(self._spread(step), 0.0, "interior")
        residuals, values, rows = self._spectrum
        if not values.size:
            return BallSolution(np.zeros(self.size), 0.0, "interior")
        found = solve_diagonal(values**2, values * residuals + rows @ extra, radius)
        return found._replace(step=self._spread(found.step @ rows))

    def damped_step(self, gradient: Vector, damping: float) -> Vector:
        _, values, rows = self._spectrum
        return self._spread(-(rows @ gradient[self.free] / (values**2 + damping)) @ rows)

    def _spread(self, free_part: Vector) -> Vector:
        step = np.zeros(self.size)
        step[self.free] = free_part
        return step


def absorb(factor: Matrix, block: Matrix, targets: Vector) -> Matrix:
    """Return the triangular factor of `factor` with the rows [block, targets] below it."""
    kept, n = len(factor), block.shape[1]
    stacked = np.empty((kept + len(block), n + 1), order="F")
    stacked[:kept], stacked[kept:, :n], stacked[kept:, n] = factor, block, targets
    packed = lapack.dgeqrf(stacked, lwork=64 * (n + 1), overwrite_a=1)[0]
    return cast(Matrix, np.triu(packed[: n + 1]))


def triangle(
    jacobian: Jacobian, weights: Vector | None, residuals: Vector
) -> tuple[Matrix, Vector]:
    """Return R and Q^T r for diag(weights) J = Q R. A block of rows at a time needs no Q."""
    n = jacobian.shape[1]
    factor = np.zeros((0, n + 1))
    for rows in row_blocks(jacobian.shape):
        block = scale_rows(dense(jacobian[rows]), None if weights is None else weights[rows])
        factor = absorb(factor, block, residuals[rows])
    return factor[:n, :n], factor[:n, n]
