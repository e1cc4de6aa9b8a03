"""The same model for a Jacobian that is large and sparse, or known only by its products."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from ..problem.affine import for_superlu
from ..problem.arrays import EPS, Vector, norm
from ..problem.feasible import Face
from ..subproblems.ball import BallSolution
from .jacobians import column_norms
from .linearised import Factored, Linearised, triangle

LSMR_TOLERANCE = 1e-14  # it is blind to directions that J shrinks by more than this
LSMR_PATIENCE = 200  # iterations after which a sparse factorisation is likely to be cheaper
LSMR_GAVE_UP = (3, 6, 7)  # its codes for the limits on the condition number and the iterations
LEAST_DAMPING = 1e-12  # beside columns of length 1; keeps a deficient J from a zero pivot
DAMPED_SOLVES = 2  # for a step to the boundary
KRYLOV_TOLERANCE = 1e-3


@dataclass
class SparseSolver:
    """How a run solves its linear problems: by LSMR, and by factorising once that proves slow."""

    may_factorise: bool = True
    lsmr_options: dict[str, Any] = field(default_factory=dict)
    factorises: bool = False

    def solve(
        self, jacobian: Any, units: Vector, residuals: Vector, damping: Vector
    ) -> tuple[Vector, bool]:
        """Minimise |J (units * p) + r|^2 + |damping * p|^2; return p and whether it is accurate."""
        m, n = jacobian.shape
        direct = self.may_factorise and sparse.issparse(jacobian)
        if not (direct and self.factorises):
            transposed = jacobian.T
            stacked = LinearOperator(
                (m + n, n),
                lambda v: np.concatenate([jacobian @ (units * v), damping * v]),
                lambda u: units * (transposed @ u[:m]) + damping * u[m:],
                dtype=float,
            )
            options = {"atol": LSMR_TOLERANCE, "btol": LSMR_TOLERANCE, "conlim": 0}
            options["maxiter"] = LSMR_PATIENCE + (0 if direct else 10 * n)
            size = norm(residuals) or 1.0
            target = np.concatenate([-residuals / size, np.zeros(n)])
            step, reason, *_ = lsmr(stacked, target, **options | self.lsmr_options)
            if not direct or reason not in LSMR_GAVE_UP:
                return size * step, reason not in LSMR_GAVE_UP
            self.factorises = True
        return _by_augmented_system(jacobian @ sparse.diags(units), residuals, damping), True


def _by_augmented_system(matrix: Any, residuals: Vector, damping: Vector) -> Vector:
    """Solve [[a I, A], [A^T, -D^2 / a]] [s, p] = [-r, 0], which does not square A's condition."""
    m, n = matrix.shape
    damping = np.maximum(damping, LEAST_DAMPING)
    a = max(damping.min(), np.sqrt(EPS))
    corner = sparse.diags(-(damping**2) / a)
    system = for_superlu(sparse.bmat([[a * sparse.identity(m), matrix], [matrix.T, corner]]))
    try:
        solution: Vector = splu(system).solve(np.concatenate([-residuals, np.zeros(n)]))
    except RuntimeError:  # exactly singular: the damping was lost in rounding
        return _by_augmented_system(matrix, residuals, 1e3 * damping)
    return solution[m:]


class Iterative(Linearised):
    """A model that takes its steps from the span of the gradient and a few damped solutions."""

    solver: SparseSolver

    def remade(self, errors: Vector, scale: Vector, face: Face) -> Self:
        model = super().remade(errors, scale, face)
        model.solver = self.solver
        return model

    @property
    def solved(self) -> bool:
        return self._undamped[1]

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        if not np.array_equal(gradient, self.gradient):  # the rest of a step that met a bound
            return super().ball_step(gradient, radius, KRYLOV_TOLERANCE)
        step = self._undamped[0]
        if not norm(step) > radius:
            return BallSolution(step, 0.0, "interior")
        directions = [gradient, step]
        found = self._in_span(directions, radius)
        for _ in range(DAMPED_SOLVES):
            directions.append(self._solve(found.multiplier)[0])
            found = self._in_span(directions, radius)
        return found

    @cached_property
    def _undamped(self) -> tuple[Vector, bool]:
        return self._solve(0.0)

    @cached_property
    def _lengths(self) -> Vector:
        return column_norms(self.jacobian) / self.scale

    def _solve(self, damping: float) -> tuple[Vector, bool]:
        """Return the damped step, found with every column brought to length 1."""
        lengths = np.sqrt(self._lengths**2 + damping)
        units = np.where(self.free & (lengths > 0), 1 / lengths, 0.0)
        step, solved = self.solver.solve(
            self.jacobian, units / self.scale, self.residuals, np.sqrt(damping) * units
        )
        return units * step, solved

    def _in_span(self, directions: list[Vector], radius: float) -> BallSolution:
        units = np.transpose([each / norm(each) for each in directions if each.any()])
        basis = self.face.project(linalg.orth(units))
        images = np.transpose([self.jacobian @ (each / self.scale) for each in basis.T])
        errors = EPS * np.maximum(column_norms(images), EPS * np.abs(images).max())
        small = Factored(*triangle(images, None, self.residuals), errors, np.ones(errors.size))
        found = small.ball_step(small.gradient, radius, 0.0)
        return found._replace(step=basis @ found.step)
