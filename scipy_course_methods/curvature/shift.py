"""Making a matrix positive definite by adding a multiple of the identity."""

from __future__ import annotations

from collections.abc import Callable

from ..problem.arrays import Matrix, Product, Sparse

LEAST_SHIFT = 1e-10  # of the largest entry: enough for a matrix that is merely singular
MARGIN = 1.5  # over the shift that only just works, which would leave the matrix nearly singular
GROWTH = 10.0
ATTEMPTS = 25  # by then the shift is 1e15 times the largest entry


def shifted_solver(solver: Callable[[float], Product | None], matrix: Matrix | Sparse) -> Product:
    """Return solver(shift) for the first shift that makes the indefinite matrix definite."""
    shift = max(-MARGIN * matrix.diagonal().min(), LEAST_SHIFT * abs(matrix).max()) or 1.0
    for _ in range(ATTEMPTS):
        if (solve := solver(shift)) is not None:
            return solve
        shift *= GROWTH
    return lambda vector: vector
