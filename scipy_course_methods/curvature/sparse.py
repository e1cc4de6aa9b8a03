"""A Hessian held as a sparse array."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ..problem.arrays import Matrix, Product, Sparse, Vector, dot, norm, pseudo_random
from ..problem.feasible import EVERY_DIRECTION, Face
from ..subproblems.ball import BallSolution
from ..subproblems.factor import null_space_solver
from ..subproblems.krylov import solve_by_shifts, solve_in_krylov_space
from ..subproblems.symmetric import Factoriser
from .model import Model, shifted_solver

INVERSE_ITERATIONS = 60  # the most inverse iterations for the lowest eigenvector
# A Lanczos step takes as long as this many of a factorisation's operations: fixed, and by entry.
PER_PRODUCT, PER_ENTRY = 1e6, 10.0
MANY_PRODUCTS = 200  # a factorisation that costs more is made only when products have failed
FEW_PRODUCTS = 20  # a Krylov solution is seldom cheaper than this, and is less exact


class SparseModel(Model):
    """A finite symmetric CSR array. It is factorised sparsely, where that pays."""

    def __init__(
        self, matrix: Sparse, face: Face = EVERY_DIRECTION, factoriser: Factoriser | None = None
    ) -> None:
        super().__init__(lambda vector: face.project(matrix @ vector), matrix.shape[0], face)
        self.matrix, self.factoriser = matrix, factoriser or Factoriser()

    @cached_property
    def solve(self) -> Product | None:
        """The map v -> B^-1 v on the face, or None if B is not positive definite there."""
        return self._solver(0.0)

    @property
    def is_cheap_to_factorise(self) -> bool:
        """Whether the pattern shows that the factor will not fill in much."""
        return self.face.rows is None and self._cost_in_products < MANY_PRODUCTS

    def is_definite(self) -> bool:
        """Return whether B is positive definite on the face."""
        return self.solve is not None

    def restrict(self, face: Face) -> SparseModel:
        return self if face is EVERY_DIRECTION else SparseModel(self.matrix, face, self.factoriser)

    def scaled(self, lengths: Vector) -> SparseModel:
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(lengths, np.diff(matrix.indptr)) * lengths[matrix.indices]
        return SparseModel(matrix, factoriser=self.factoriser)

    def to_array(self) -> Matrix:
        return cast(Matrix, self.matrix.toarray())

    def newton_step(self, gradient: Vector, modification: str = "shift") -> Vector:
        return -(self.solve or shifted_solver(self._solver, self._on_free_variables))(gradient)

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        """Spend on products what a factorisation would cost, and factorise if they fall short."""
        if self.face.rows is not None or not gradient.any():
            return super().ball_step(gradient, radius, tolerance)

        def by_factors() -> BallSolution:
            least = max(0.0, -self._on_free_variables.diagonal().min())
            return solve_by_shifts(self.times, self._kept_solver, least, gradient, radius)

        if (products := self._cost_in_products) < FEW_PRODUCTS:
            return by_factors()
        return solve_in_krylov_space(
            self.times, gradient, radius, tolerance, (int(products), by_factors)
        )

    def negative_curvature(self) -> Vector | None:
        if self.solve is not None:
            return None
        solve = shifted_solver(self._solver, self._on_free_variables)
        direction = self.face.project(pseudo_random(self.size))
        for _ in range(INVERSE_ITERATIONS):
            direction = solve(direction / norm(direction))
            if dot(direction, self.times(direction)) < 0:
                return direction
        return None

    @cached_property
    def _on_free_variables(self) -> Sparse:
        """The matrix with the row and column of each held variable taken from the identity."""
        if self.face.free is None:
            return self.matrix
        matrix, free = self.matrix, self.face.free
        kept = matrix.data * (np.repeat(free, np.diff(matrix.indptr)) & free[matrix.indices])
        inside = sparse.csr_array((kept, matrix.indices, matrix.indptr), shape=matrix.shape)
        return sparse.csr_array(inside + sparse.diags((np.abs(kept).max(initial=0) or 1.0) * ~free))

    @cached_property
    def _cost_in_products(self) -> float:
        """The number of Lanczos steps that take as long as a factorisation."""
        operations = self.factoriser.operations(self.matrix)
        return operations / float(PER_PRODUCT + PER_ENTRY * self.matrix.nnz)

    def _kept_solver(self, shift: float) -> Product | None:
        return self._solver(shift) if shift else self.solve

    def _solver(self, shift: float) -> Product | None:
        if self.face.rows is not None:
            return null_space_solver(self.factoriser, self.matrix, self.face.rows, shift)
        return self.factoriser.cholesky(self._on_free_variables, shift)
