"""What an algorithm may ask of a Hessian, and the model that has nothing but products."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..problem.arrays import Matrix, Product, Sparse, Vector, dot, norm, pseudo_random
from ..problem.feasible import EVERY_DIRECTION, Face
from ..subproblems.ball import BallSolution
from ..subproblems.krylov import solve_in_krylov_space
from ..subproblems.linear_cg import conjugate_gradients

# The search for negative curvature is cut short on large problems, where products are costly.
SEARCH_PRODUCTS, SEARCH_PRODUCTS_LARGE, LARGE = 300, 20, 10_000
SEARCH_TOLERANCE = 1e-3  # of the share that a random vector has in any one eigenvector
NEWTON_TOLERANCE = 1e-10  # the relative residual at which CG has solved Newton's equations

LEAST_SHIFT = 1e-10  # of the largest entry: enough for a matrix that is merely singular
MARGIN = 1.5  # over the shift that only just works, which would leave the matrix nearly singular
GROWTH = 10.0  # the factor by which a shift grows after each failed factorisation
ATTEMPTS = 25  # the most shifts that are tried; the last is 1e15 times the largest entry


class Model:
    """A symmetric matrix B known by its products. Subclasses that hold entries do better.

    A model restricted to a face maps that face to itself, so it is given vectors on the face and
    gives steps on the face. A product may be the user's own buffer: it must not be changed, and is
    good only until the user's code runs again.
    """

    matrix: Any = None  # the entries, dense or sparse, if the model has them

    def __init__(self, times: Product, size: int, face: Face = EVERY_DIRECTION) -> None:
        self.times = times
        self.size = size
        self.face = face

    def restrict(self, face: Face) -> Model:
        """Return the model of B on a face."""
        if face is EVERY_DIRECTION:
            return self
        return Model(lambda v: face.project(self.times(v)), self.size, face)

    def scaled(self, lengths: Vector) -> Model:
        """Return the model of the whole B for the variables x / lengths."""
        return Model(lambda v: lengths * self.times(lengths * v), self.size)

    def rule(
        self, metric: Vector | None, solve: Callable[[Model, Vector], Vector]
    ) -> Callable[[Face, Vector], Vector]:
        """Return (face, gradient) -> step; `solve` gets the model on the face, in the metric."""
        model = self if metric is None else self.scaled(metric)
        restrict = lru_cache(maxsize=1)(model.restrict)
        if metric is None:
            return lambda face, gradient: solve(restrict(face), gradient)

        def in_metric(face: Face, gradient: Vector) -> Vector:
            face = face.scaled(metric)
            return metric * face.project(solve(restrict(face), face.project(metric * gradient)))

        return in_metric

    def matrix_free(self) -> Model:
        """Return a model that never factorises B."""
        return Model(self.times, self.size, self.face)

    def to_array(self) -> Matrix:
        """Return B as a dense array."""
        columns = np.array([self.times(unit).copy() for unit in np.eye(self.size)])
        return (columns + columns.T) / 2

    def newton_step(self, gradient: Vector, modification: str = "shift") -> Vector:
        """Return -B^-1 gradient, or a descent direction in its place if B is not definite."""
        return self.truncated_step(gradient, NEWTON_TOLERANCE)

    def truncated_step(
        self,
        gradient: Vector,
        tolerance: float,
        maxiter: int | None = None,
        precondition: Product | None = None,
    ) -> Vector:
        """Return the Newton step by conjugate gradients, to a residual of tolerance |gradient|."""
        return self.truncated_cg(gradient, tolerance, maxiter, precondition)[0]

    def truncated_cg(
        self, gradient: Vector, tolerance: float, maxiter: int | None, precondition: Product | None
    ) -> tuple[Vector, int]:
        """Return `truncated_step`, and the number of iterations that it took."""
        slope = norm(gradient)
        if slope == 0:
            return gradient, 0
        # Rounding can cost an ill-conditioned system many times the n steps of the theory.
        maxiter = maxiter or 20 * self.size
        found = conjugate_gradients(self.times, gradient / slope, tolerance, maxiter, precondition)
        step = found.x
        if found.curvature < 0:  # go on along that direction, as if it curved upwards as much
            step = step + dot(gradient, found.direction) / slope / found.curvature * found.direction
        return slope * step if step.any() else -gradient, found.iterations

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        """Minimise 1/2 p^T B p + gradient^T p over |p| <= radius."""
        return solve_in_krylov_space(self.times, gradient, radius, tolerance)

    def negative_curvature(self) -> Vector | None:
        """Return a direction along which B curves downwards, if one can be found."""
        start = self.face.project(pseudo_random(self.size))
        limit = min(3 * self.size, SEARCH_PRODUCTS if self.size <= LARGE else SEARCH_PRODUCTS_LARGE)
        found = conjugate_gradients(self.times, start, SEARCH_TOLERANCE, limit)
        return found.direction if found.curvature < 0 else None


def shifted_solver(solver: Callable[[float], Product | None], matrix: Matrix | Sparse) -> Product:
    """Return solver(shift) for the first shift that makes the indefinite matrix definite."""
    shift = max(-MARGIN * matrix.diagonal().min(), LEAST_SHIFT * abs(matrix).max()) or 1.0
    for _ in range(ATTEMPTS):
        if (solve := solver(shift)) is not None:
            return solve
        shift *= GROWTH
    return lambda vector: vector
