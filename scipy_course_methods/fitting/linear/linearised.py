"""The model 1/2 |r + J p|^2 of the cost near a point, solved by QR and SVD (text 4, 6.2)."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import LinearOperator

from ...curvature.model import Model
from ...problem.arrays import EPS, Mask, Matrix, Vector, dot, norm
from ...problem.feasible import EVERY_DIRECTION, Face
from ...subproblems.ball import BallSolution, secular_root
from .jacobians import BLOCK_ENTRIES, Jacobian, column_norms, dense, row_blocks, scale_rows

MARGIN = 4.0  # a direction counts if J moves it by this many times the likely error of J
MASKED_UP_TO = 32  # columns, for which `np.triu` would take longer than the factorisation
RADIUS_TOLERANCE = 0.01  # a damped step may be this much longer than the radius

HEAVY = 100.0  # a residual with this many times the usual error was given a far greater weight


class GaussNewtonStep(NamedTuple):
    """The Gauss-Newton step, its predicted decrease, and their relative error."""

    step: Vector  # in the user's units
    decrease: float  # inf where an iterative solver gave up
    relative_error: float  # J's error, as a share of J itself in its weakest direction


class Linearised(Model):
    """The model in the variables ``scale * p``. Its Hessian J^T J is never formed.

    `errors` holds the likely length of the error in each column of J. The directions in which J is
    at most `rank_tolerance` times those errors are its numerical null space, which steps avoid.
    """

    gauss_newton: GaussNewtonStep
    deficient: bool  # whether J has a numerical null space on the face

    def __init__(
        self,
        jacobian: Jacobian,
        residuals: Vector,
        errors: Vector,
        scale: Vector,
        face: Face = EVERY_DIRECTION,
        rank_tolerance: float = 1.0,
    ) -> None:
        self.size, self.face = scale.size, face
        self.jacobian, self.residuals, self.errors, self.scale = jacobian, residuals, errors, scale
        self.rank_tolerance = rank_tolerance
        self.free: Mask | slice = slice(None) if face.free is None else face.free

    def times(self, vector: Vector) -> Vector:
        """Return J^T J times a vector, in the scaled variables."""
        jacobian, scale = self.jacobian, self.scale
        return self.face.project(jacobian.T @ (jacobian @ (vector / scale)) / scale)

    @cached_property
    def gradient(self) -> Vector:
        """The model's slope on its face."""
        return self.face.project(self.jacobian.T @ self.residuals / self.scale)

    def remade(self, scale: Vector, face: Face, rank_tolerance: float) -> Self:
        """Return the model of the same residuals with other settings."""
        return type(self)(self.jacobian, self.residuals, self.errors, scale, face, rank_tolerance)

    def restrict(self, face: Face) -> Self:
        return self if face is self.face else self.remade(self.scale, face, self.rank_tolerance)

    def rescaled(self, scale: Vector) -> Self:
        """Return the same model in other variables."""
        return self if scale is self.scale else self.remade(scale, self.face, self.rank_tolerance)

    def null_space_part(self, vector: Vector) -> Vector:
        """Return the part of a vector that is known to lie in J's null space."""
        raise NotImplementedError

    def damped_step(self, gradient: Vector, damping: float) -> Vector:
        """Return roughly -(J^T J + damping I)^-1 gradient."""
        raise NotImplementedError


class Spectrum(NamedTuple):
    """A thin singular value decomposition U diag(values) V^T, with r in place of U."""

    residuals: Vector  # U^T r
    values: Vector
    rows: Matrix  # V^T

    @classmethod
    def of(cls, matrix: Matrix, residuals: Vector, rank_tolerance: float = 0.0) -> Spectrum:
        """Decompose a matrix, leaving out the singular values up to `rank_tolerance`."""
        if not matrix.size:
            return cls(np.zeros(0), np.zeros(0), np.zeros((0, matrix.shape[1])))
        left, values, rows, failed = lapack.dgesdd(matrix, 1, 0)
        if failed:
            left, values, rows = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        if not values[-1] > rank_tolerance:
            rank = np.count_nonzero(values > rank_tolerance)
            left, values, rows = left[:, :rank], values[:rank], rows[:rank]
        return cls(residuals.dot(left), values, rows)


class Factored(Linearised):
    """A model whose J is a small upper triangle: the R of `triangle`.

    Its rank is found with each column divided by its error, and so is free of the units of x.
    `root` is the pseudoinverse of those columns, for the free variables.
    """

    def __init__(
        self,
        jacobian: Matrix,
        residuals: Vector,
        errors: Vector,
        scale: Vector,
        face: Face = EVERY_DIRECTION,
        rank_tolerance: float = 1.0,
    ) -> None:
        super().__init__(jacobian, residuals, errors, scale, face, rank_tolerance)
        self._spectrum: Spectrum | None = None
        matrix = jacobian / errors
        if face.free is not None and face.free.any():
            matrix, residuals = triangle(matrix[:, face.free], None, residuals)
        self.root, relative_error = (
            _inverse(matrix) if face.free is None or face.free.any() else NO_INVERSE
        )
        self.deficient = False
        if not relative_error * rank_tolerance < 1:  # the inverse has not proved full rank
            residuals, values, rows = self.resolved
            self.root, relative_error = rows.T / values, math.sqrt(dot(1 / values, 1 / values))
            self.deficient = values.size < len(self.root)
        if self.deficient:  # of all minimisers, the nearest
            along, values, rows = self.spectrum
            step = self._spread(-(along / values).dot(rows)) / scale
        else:
            step = self._spread(self.root.dot(-residuals)) / errors
        self.gauss_newton = GaussNewtonStep(step, 0.5 * dot(residuals, residuals), relative_error)

    def rescaled(self, scale: Vector) -> Self:
        if scale is self.scale or self.deficient:
            return super().rescaled(scale)
        model = object.__new__(type(self))  # with full rank, the step does not depend on the scale
        vars(model).update(vars(self), scale=scale, _spectrum=None)
        vars(model).pop("gradient", None)
        return model

    @cached_property
    def resolved(self) -> Spectrum:
        """The part of J that stands out from its errors, for J with its columns divided by them."""
        return Spectrum.of(
            (self.jacobian / self.errors)[:, self.free], self.residuals, self.rank_tolerance
        )

    @property
    def spectrum(self) -> Spectrum:
        """That same part of J in the scaled variables."""
        if self._spectrum is None:
            if self.deficient:
                residuals, values, rows = self.resolved
                matrix = values[:, None] * rows * (self.errors / self.scale)[self.free]
            else:
                matrix, residuals = (self.jacobian / self.scale)[:, self.free], self.residuals
            self._spectrum = Spectrum.of(matrix, residuals)
        return self._spectrum

    def null_space_part(self, vector: Vector) -> Vector:
        rows, part = self.spectrum.rows, vector[self.free]
        return self._spread(part - rows @ part @ rows)

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        # The model's own gradient is taken from U^T r, which keeps the condition number unsquared.
        own = gradient is self.gradient
        if own and norm(step := self.gauss_newton.step * self.scale) <= radius:
            return BallSolution(step, 0.0, "interior")
        residuals, values, rows = self.spectrum
        slopes, curvatures = values * residuals, values * values
        if not own:
            slopes += rows.dot((gradient - self.gradient)[self.free])
        damping = secular_root(curvatures, slopes, radius, RADIUS_TOLERANCE) if slopes.size else 0.0
        step = self._spread((slopes / (-damping - curvatures)).dot(rows))
        return BallSolution(step, damping, "boundary" if damping else "interior")

    def damped_step(self, gradient: Vector, damping: float) -> Vector:
        _, values, rows = self.spectrum
        return self._spread(-(rows @ gradient[self.free] / (values**2 + damping)) @ rows)

    def _spread(self, free_part: Vector) -> Vector:
        if self.face.free is None:
            return free_part
        step = np.zeros(self.size)
        step[self.free] = free_part
        return step


NO_INVERSE = np.zeros((0, 0)), math.inf  # stands for the inverse of a singular R, and its norm


def _inverse(upper: Matrix) -> tuple[Matrix, float]:
    """Return a triangle's inverse and its Frobenius norm, which is inf if there is none."""
    if upper.shape[0] != upper.shape[1]:
        return NO_INVERSE
    inverse, singular = lapack.dtrtri(upper)
    return NO_INVERSE if singular else (inverse, blas.dnrm2(inverse.ravel("K")))


@cache
def _upper_half(rows: int, columns: int) -> Matrix:
    return np.asfortranarray(np.triu(np.ones((rows, columns))))


def absorb(factor: Matrix | None, block: Matrix, targets: Vector) -> Matrix:
    """Return the triangular factor of `factor` with the rows [block, targets] below it."""
    kept, (m, n) = 0 if factor is None else len(factor), block.shape
    stacked = np.empty((kept + m, n + 1), order="F")
    if kept:
        stacked[:kept] = factor
    stacked[kept:, :n], stacked[kept:, n] = block, targets
    packed = lapack.dgeqrf(stacked, 64 * (n + 1), 1)[0][: n + 1]
    small = n < MASKED_UP_TO
    upper: Matrix = packed * _upper_half(*packed.shape) if small else np.triu(packed)
    return upper


def triangle(
    jacobian: Jacobian, weights: Vector | None, residuals: Vector
) -> tuple[Matrix, Vector]:
    """Return R and Q^T r for diag(weights) J = Q R. A block of rows at a time needs no Q."""
    (m, n), factor = jacobian.shape, None
    if m * n <= BLOCK_ENTRIES:
        is_plain = weights is None and type(jacobian) is np.ndarray
        factor = absorb(
            None, jacobian if is_plain else scale_rows(dense(jacobian), weights), residuals
        )
    else:
        for rows in row_blocks((m, n)):
            block = scale_rows(dense(jacobian[rows]), None if weights is None else weights[rows])
            factor = absorb(factor, block, residuals[rows])
    assert factor is not None
    return factor[:n, :n], factor[:n, n]


class ColumnErrors:
    """The errors at one point, where the weighted residuals have the errors `by_row`.

    `rounding` is the precision of the residuals' type, and so of J's. `steps` are its differences'.
    """

    def __init__(
        self, jacobian: Jacobian, by_row: Vector, rounding: float, steps: Vector | None
    ) -> None:
        self._jacobian, self._by_row, self._steps = jacobian, by_row, steps
        self._relative = MARGIN * (rounding + EPS * math.sqrt(by_row.size))

    def of(self, matrix: Jacobian, by_row: Vector | None = None) -> Vector:
        """Return the errors for the weighted J, or its triangle. A column of zeros gets 1."""
        errors = column_norms(matrix) * self._relative
        if self._steps is not None:  # differences magnify the errors of the residuals
            errors += (
                MARGIN * self._by_column(self._by_row if by_row is None else by_row) / self._steps
            )
        return errors if np.count_nonzero(errors) == errors.size else np.where(errors, errors, 1.0)

    def full_rank_balanced(self, model: Factored, weights: Vector | None) -> bool:
        """Return whether J has full rank once the rows with large errors are scaled down.

        A heavily weighted row inflates the error of each column, but does not affect other rows.
        """
        usual = HEAVY * np.median(self._by_row)
        if not 0 < usual < self._by_row.max():
            return False
        row_scales = usual / np.maximum(self._by_row, usual)
        both = row_scales if weights is None else row_scales * weights
        matrix, zeros = triangle(self._jacobian, both, np.zeros(row_scales.size))
        errors = self.of(matrix, row_scales * self._by_row)
        return not Factored(matrix, zeros, errors, model.scale, model.face).deficient

    def _by_column(self, by_row: Vector) -> Vector | float:
        """Return the norm of the errors in the rows where each column may be nonzero."""
        jacobian = self._jacobian
        if isinstance(jacobian, (np.ndarray, LinearOperator)):
            return norm(by_row)
        squares = np.repeat(by_row**2, np.diff(jacobian.indptr))
        return np.sqrt(np.bincount(jacobian.indices, squares, jacobian.shape[1]))
