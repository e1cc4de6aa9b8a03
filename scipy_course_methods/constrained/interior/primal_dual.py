"""Newton's equations for the KKT conditions with d * z = mu (text 1, section 5.1).

The changes in z and in the slacks are eliminated. With Sigma the sum of z / d over the bounds on
each entry of w, that leaves a saddle system with Sigma_x added to the Hessian and -1 / Sigma_s on
the diagonal of the rows. See Nocedal and Wright, section 19.3.

    [ W + weights + shift    J^T            ] [ dx ]
    [ J                      -dual_diagonal ] [ dy ]

An infinite weight holds its variable, and an infinite dual diagonal drops its row. The matrix is
factorised without pivoting, which shows its inertia and keeps one ordering for the whole run.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...problem.arrays import EPS, Matrix, Product, Sparse, Vector, largest
from ...problem.objective import Stalled
from ...subproblems.symmetric import Factoriser
from ..qp.kkt_system import Curvature, with_low_rank
from .barrier import Barrier, Direction, Iterate, Sizes

# Added to the diagonal of the equilibrated matrix to do away with pivoting. Refinement undoes it.
FOR_PIVOTS = 1e-10
# Added for good to the diagonal of the equilibrated matrix, so that redundant rows and flat
# directions do no harm.
FOR_RANK = 1e-14
ACCURATE = 1e-11  # the residual, relative to the right-hand side, at which refinement ends
# The residual, relative to the right-hand side, above which a factorisation that pivots is tried.
USABLE = 1e-9
REFINEMENTS = 8  # the most steps of iterative refinement in one solve

# The first shift of the Hessian that a run tries, relative to size(f) / size(x)^2.
FIRST_SHIFT = 1e-4
LEAST_SHIFT = 1e-20  # the least shift of the Hessian other than 0, relative to size(f) / size(x)^2
# A run stalls if the Hessian needs a larger shift than this, relative to size(f) / size(x)^2.
MOST_SHIFT = 1e30
# The factor on a shift that fails, if the run has had none before (Waechter and Biegler, 2006).
FIRST_GROWTH = 100.0
# The factor on a shift that fails, if the run has had one before (Waechter and Biegler, 2006).
GROWTH = 8.0
# The first shift tried at an iterate is the latest one over this (Waechter and Biegler, 2006).
DECAY = 3.0


class SaddleSystem:
    """The system at one point. `factorise` must have succeeded before `solve`."""

    def __init__(
        self,
        factoriser: Factoriser,
        hessian: Curvature,
        jacobian: Matrix | Sparse,
        weights: Vector,
        dual_diagonal: Vector,
        sizes: Sizes,
    ) -> None:
        self._factoriser, self.hessian, self.sizes = factoriser, hessian, sizes
        self._base, self._rows = _triplets(hessian.base), _triplets(jacobian)
        self._weights, self._dual_diagonal, self.shift = weights, dual_diagonal, 0.0
        self._unit_curvature = sizes.f / sizes.w[dual_diagonal.size :] ** 2
        self._signs = np.repeat([1.0, -1.0], [weights.size, dual_diagonal.size])

    def factorise(self, shift: float) -> bool:
        """Factorise with a shift, times size(f) / size(x)^2. Return whether the inertia is right.

        There is one negative eigenvalue for each row just when the top left block is positive
        definite along the constraints, and then a step that keeps to them descends.
        """
        m, columns, self.shift = self._dual_diagonal.size, self.hessian.columns, shift
        matrix, self._scaling = self._equilibrated(self._weights + shift * self._unit_curvature)
        factor = self._factoriser.ldl(matrix, FOR_PIVOTS * self._signs)
        if factor is None or factor.negative != m:
            return False
        if columns is not None:
            columns = np.pad(columns * self._scaling[:-m, None], ((0, m), (0, 0)))
        self._matrix, self._pivoted = Curvature(matrix, columns, self.hessian.signs), False
        self._solve = with_low_rank(factor.solve, self._matrix)
        return True

    def solve(self, for_x: Vector, for_rows: Vector) -> tuple[Vector, Vector]:
        """Return dx and dy for a right-hand side."""
        target = np.where(self._scaling > 0, np.concatenate([for_x, for_rows]) * self._scaling, 0.0)
        solution, error = self._refined(self._solve, target)
        if not (self._pivoted or error <= USABLE * largest(target)):
            self._pivoted = True
            pivoting = with_low_rank(self._factoriser.lu(self._matrix.base), self._matrix)
            other, remaining = self._refined(pivoting, target)
            if remaining < error:
                self._solve, solution, error = pivoting, other, remaining
        if not error < np.inf:
            raise Stalled
        solution *= self._scaling
        return solution[: for_x.size], solution[for_x.size :]

    def release(self) -> None:
        """Free the factorisation."""
        del self._solve, self._matrix

    def _equilibrated(self, diagonal: Vector) -> tuple[Sparse, Vector]:
        """Return the matrix scaled to entries of about 1, and the scaling.

        A held variable, and a row that is dropped or empty, are scaled by 0 and get a pivot of 1.
        """
        (i, j, base), (row, column, slopes) = self._base, self._rows
        dual_diagonal = self._dual_diagonal
        n, m = diagonal.size, dual_diagonal.size
        own = np.bincount(i, np.abs(base) * (i == j), n) + diagonal
        by_column = 1 / np.sqrt(np.maximum(own, self._unit_curvature))
        slopes = slopes * by_column[column]
        lengths = np.sqrt(np.bincount(row, slopes**2, m) + dual_diagonal)
        by_row = np.where(lengths > 0, 1 / lengths, 0.0)
        slopes *= by_row[row]
        top = np.where(by_column > 0, diagonal * by_column**2 + FOR_RANK, 1.0)
        bottom = np.where(
            by_row > 0, np.where(dual_diagonal > 0, dual_diagonal * by_row**2, FOR_RANK), 1.0
        )
        every, row = np.arange(n + m), row + n
        entries = np.concatenate([base * by_column[i] * by_column[j], slopes, slopes, top, -bottom])
        places = np.concatenate([i, row, column, every]), np.concatenate([j, column, row, every])
        matrix = sparse.coo_array((entries, places), shape=(n + m, n + m))
        return matrix, np.concatenate([by_column, by_row])

    def _refined(self, solve: Product, target: Vector) -> tuple[Vector, float]:
        """Return the solution of the equilibrated system, and its largest residual."""
        solution, residual, error = np.zeros_like(target), target, np.inf
        for _ in range(REFINEMENTS):
            better = solution + solve(residual)
            residual = target - self._matrix.times(better)
            if not (remaining := largest(residual)) < 0.5 * error:
                break
            solution, error = better, remaining
            if error <= ACCURATE * largest(target) + 4 * EPS * largest(solution):
                break
        return solution, error


def _triplets(matrix: Matrix | Sparse) -> tuple[Any, Any, Vector]:
    """Return the rows, columns and entries of a dense or a CSR array."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp), matrix.data


class NewtonEquations:
    """The factorised equations at an iterate."""

    def __init__(
        self,
        barrier: Barrier,
        iterate: Iterate,
        system: SaddleSystem,
        inverse_sigma: Vector,
        dual_regularisation: Vector | float,
    ) -> None:
        self._barrier, self.iterate, self.system = barrier, iterate, system
        self._inverse_sigma, self._dual_regularisation = inverse_sigma, dual_regularisation
        self._lagrangian_gradient = iterate.lagrangian_gradient
        sizes = system.sizes
        self._inactive = inverse_sigma * sizes.f > sizes.w[: inverse_sigma.size] ** 2

    def direction(self, products: Vector | float, residual: Vector | None = None) -> Direction:
        """Return the step to d * z = `products` that cancels `residual`, by default c(x) - s."""
        barrier, m = self._barrier, self._barrier.rows
        point, _, distances, y, z = self.iterate
        residual = self.iterate.primal_residual if residual is None else residual
        slopes = barrier.slopes(distances, products)
        slack_residual = y - slopes[:m]
        dx, dy = self.system.solve(
            -(self._lagrangian_gradient + slopes[m:]),
            self._inverse_sigma * slack_residual - residual,
        )
        # Two formulas for the slacks. Each would magnify rounding where the other is used.
        from_rows = point.jacobian @ dx + residual - self._dual_regularisation * dy
        ds = np.where(self._inactive, from_rows, self._inverse_sigma * (dy + slack_residual))
        dw = np.concatenate([ds, dx])
        dd = -barrier.sign * dw[barrier.entry]
        return Direction(dw, dd, dy, (products - z * dd) / distances - z)


class Newton:
    """Sets up a run's equations, each with the least shift found that gives the right inertia."""

    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self.factoriser = barrier, Factoriser()
        self._last_shift = 0.0  # times the size of f, which changes along the run

    def at(
        self,
        iterate: Iterate,
        hessian: Curvature,
        sizes: Sizes,
        least_shift: float = 0.0,
        dual_regularisation: Vector | float = 0.0,
    ) -> NewtonEquations:
        """Return the factorised equations at an iterate.

        A `dual_regularisation` delta replaces c = s by the penalty (c - s)^2 / (2 delta).
        """
        barrier, m = self._barrier, self._barrier.rows
        last, shift = self._last_shift / sizes.f, least_shift
        sigma = np.where(barrier.fixed, np.inf, barrier.total(iterate.z / iterate.distances))
        inverse_sigma, jacobian = 1 / sigma[:m], iterate.point.jacobian
        dual_diagonal = inverse_sigma + dual_regularisation
        system = SaddleSystem(self.factoriser, hessian, jacobian, sigma[m:], dual_diagonal, sizes)
        while not system.factorise(shift):
            barrier.program.objective.calls.check_time()
            if shift > MOST_SHIFT:
                raise Stalled
            if shift:
                shift *= GROWTH if last else FIRST_GROWTH
            else:
                shift = max(last / DECAY, LEAST_SHIFT) if last else FIRST_SHIFT
            self._last_shift = shift * sizes.f
        return NewtonEquations(barrier, iterate, system, inverse_sigma, dual_regularisation)
