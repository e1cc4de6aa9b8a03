"""The symmetric rank-1 approximation of the Hessian (text 1, section 7.1)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import Matrix, Vector, dot, norm
from ..problem.feasible import Face
from ..problem.objective import Point
from .dense import DenseModel
from .model import Model
from .secant import SecantModel, curvature_correction

LARGEST_ROOT = 1e70  # of an update: keeps B, and what is computed from it, clear of overflow


class SymmetricRankOne(SecantModel):
    """B, which may be indefinite.

    If `tuned`, B takes its scale from the first step, and learns the curvature at the end of each
    step rather than the mean over it.
    """

    def __init__(
        self, size: int, skip_below: float, tuned: bool = False, factorise_up_to: float = np.inf
    ) -> None:
        self._skip_below, self._tuned = skip_below, tuned
        self._factorise = size <= factorise_up_to
        self._size = size
        self._shape: Vector | float = 1.0
        self.reset()

    def reset(self) -> None:
        """Forget what was learnt."""
        self.matrix: Matrix = np.eye(self._size, order="F")
        self.is_updated = False
        self._last_pair: tuple[Vector, Vector] | None = None

    def guess_scale(self, point: Point, radius: float, metric: Vector | None) -> None:
        """Before any update, set B = |g| / radius * I in the metric: its step is the radius."""
        self._shape = 1.0 if metric is None else metric
        self._set_scale(norm(point.reduced * self._shape) / radius)

    def _set_scale(self, curvature: float) -> None:
        if self._tuned and not self.is_updated and 0 < curvature < LARGEST_ROOT**2:
            np.fill_diagonal(self.matrix, curvature / self._shape**2)

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the step to the minimiser of the model, made definite if need be."""
        metric = None if isinstance(self._shape, float) else self._shape
        rule = DenseModel(self.matrix).rule(metric, lambda model, g: model.newton_step(g))
        return rule(face, gradient)

    def model(self) -> Model:
        """Return the model of B. It is valid until the next update."""
        if self._factorise:
            return DenseModel(self.matrix)
        return Model(lambda vector: blas.dsymv(1.0, self.matrix, vector), self._size)

    def update(self, old: Point, new: Point) -> None:
        """Learn from a step, whether it was taken or not."""
        s, y = new.x - old.x, new.gradient - old.gradient
        if not self.is_updated:
            y_on_face = old.face.project(y) * self._shape
            self._set_scale(0.5 * dot(y_on_face, y_on_face) / abs(dot(s, y)))
            self.is_updated = True
        if self._tuned:
            self._last_pair = s, y
            y = y * curvature_correction(old, new, dot(old.reduced, s), dot(s, y))
        self.learn(s, y)

    def estimate(self) -> Matrix:
        """Return B for the result, made to obey the last step's plain secant equation."""
        if self._last_pair is not None:
            self.learn(*self._last_pair)
        return self.matrix

    def learn(self, s: Vector, y: Vector) -> None:
        """Add r r^T / r^T s to B, with r = y - B s, unless |r^T s| <= skip_below |r| |s|."""
        residual = y - blas.dsymv(1.0, self.matrix, s)
        denominator = dot(residual, s)
        if abs(denominator) > self._skip_below * norm(s / self._shape) * norm(
            residual * self._shape
        ):
            root = residual / np.sqrt(abs(denominator))  # so that the update is exactly symmetric
            if norm(root) < LARGEST_ROOT:
                sign = np.sign(denominator)
                self.matrix = blas.dger(sign, root, root, a=self.matrix, overwrite_a=1)
