"""The Gauss-Newton model for a Jacobian that is large and sparse, or known only by its products."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from ...curvature.model import Model
from ...problem.arrays import EPS, Matrix, Product, Vector, dot, norm
from ...problem.feasible import Face
from ...subproblems.ball import BallSolution
from ...subproblems.symmetric import Factoriser
from .jacobians import Jacobian, column_norms
from .linearised import Factored, GaussNewtonStep, Linearised, triangle

BY_LSMR, BY_LDL, BY_LU = range(3)  # the ways of solving a damped system
LSMR_TOLERANCE = 1e-14  # it does not resolve directions that J shrinks by more than this
LSMR_PATIENCE = 100  # iterations after which a sparse factorisation is likely to be cheaper
LSMR_GAVE_UP = (3, 6, 7)  # its codes for the limits on the condition number and the iterations
# Beside columns of length 1. Without pivoting, rounding grows as the inverse square of this.
LEAST_DAMPING = {BY_LDL: 1e-5, BY_LU: 1e-12}

PASSES = 5  # so many lightly damped solves span the Gauss-Newton step
NEGLIGIBLE_DAMPING = 1e-5  # |damping * p| below this share of |J p| has not changed p
RESOLVED = 0.3  # J is resolved in a direction if it exceeds this share of the damping
PROJECTIONS = 2  # each replaces p by the damped solution q of J q = J p
DAMPED_SOLVES = 2  # the most damped solves for a step to the region's boundary
NEAR_BOUNDARY = 0.2  # a damped solution this near to the boundary needs no second one
KRYLOV_TOLERANCE = 1e-3  # the relative residual of CG for a step that only corrects another
CORRECTION_PRODUCTS = 100  # the most products with J^T J for a step that corrects another


@dataclass
class SparseSolver:
    """How a run solves its linear problems. It moves to the next method when one is too weak.

    LSMR needs no memory, L D L^T copes with any spread of singular values down to its least
    damping, and LU with pivoting goes below that at a cost in fill.
    """

    may_factorise: bool = True
    lsmr_options: dict[str, Any] = field(default_factory=dict)
    method: int = BY_LSMR
    factoriser: Factoriser = field(default_factory=Factoriser)

    def refine(self) -> bool:
        """Move on from L D L^T to LU, which needs less damping; return whether it did."""
        was, self.method = self.method, BY_LU if self.method == BY_LDL else self.method
        return self.method != was


class DampedSystem:
    """Minimises |J p + r|^2 + |damping * p / units|^2, where J * units has unit columns."""

    def __init__(
        self, solver: SparseSolver, jacobian: Jacobian, units: Vector, damping: Vector
    ) -> None:
        self._solver, self._jacobian, self._units = solver, jacobian, units
        self._damping = self._wanted = damping
        self._may_factorise = solver.may_factorise and sparse.issparse(jacobian)
        self._solve: Product | None = None
        self._passes = 0
        self.gave_up = False

    @property
    def is_exact(self) -> bool:
        """Whether the last step is good to rounding, and needs no second pass."""
        return self._solve is None or self._passes > 1

    @property
    def weights(self) -> Vector:
        """The damping in the user's units, with what the factorisation had to add."""
        return np.where(self._units > 0, self._damping / self._units, 0.0)

    def step(self, residuals: Vector) -> Vector:
        """Return the p for these residuals."""
        self._passes += 1
        if not (self._may_factorise and self._solver.method != BY_LSMR):
            step = self._by_lsmr(residuals)
            if not (self.gave_up and self._may_factorise):
                return step * self._units
            self._solver.method, self.gave_up = BY_LDL, False
        self._solve = self._solve or self._factorised()
        whole = self._solve(np.concatenate([-residuals, np.zeros(self._units.size)]))
        return whole[residuals.size :] * self._units

    def descent(self, gradient: Vector) -> Vector | None:
        """Return the p for residuals of which only J^T r is known, if there is a factorisation."""
        if self._solve is None:
            return None
        m = self._jacobian.shape[0]
        target = np.concatenate([np.zeros(m), gradient * self._units / self._corner])
        return self._solve(target)[m:] * self._units

    def _by_lsmr(self, residuals: Vector) -> Vector:
        jacobian, transposed, units, damping = (
            self._jacobian,
            self._jacobian.T,
            self._units,
            self._damping,
        )
        m, n = jacobian.shape
        stacked = LinearOperator(
            (m + n, n),
            lambda v: np.concatenate([jacobian @ (units * v), damping * v]),
            lambda u: units * (transposed @ u[:m]) + damping * u[m:],
            dtype=float,
        )
        options = {"atol": LSMR_TOLERANCE, "btol": LSMR_TOLERANCE, "conlim": 0}
        options["maxiter"] = LSMR_PATIENCE if self._may_factorise else 2 * LSMR_PATIENCE + 10 * n
        target = -np.concatenate([residuals, np.zeros(n)])
        size = norm(target) or 1.0
        step, reason, *_ = lsmr(stacked, target / size, **options | self._solver.lsmr_options)
        self.gave_up = reason in LSMR_GAVE_UP
        return cast(Vector, size * step)

    def _factorised(self) -> Product:
        """Factorise [[a I, A], [A^T, -D^2 / a]], which keeps a dense row of A from filling it."""
        solver, (m, _) = self._solver, self._jacobian.shape
        matrix = sparse.csr_array(self._jacobian, copy=True)
        matrix.data *= self._units[matrix.indices]
        system = sparse.csr_array(sparse.bmat([[None, matrix], [matrix.T, None]], format="csr"))
        self._damping = np.where(
            self._units > 0, np.maximum(self._wanted, LEAST_DAMPING[solver.method]), 1.0
        )
        a = self._corner = max(self._damping.min(), EPS**0.5)
        shift = np.concatenate([np.full(m, a), -(self._damping**2) / a])
        factor = solver.factoriser.ldl(system, shift) if solver.method == BY_LDL else None
        return solver.factoriser.lu(system, shift) if factor is None else factor.solve


class Iterative(Linearised):
    """A model that takes its steps from the span of a few damped solutions.

    In that span it is a small dense model, which leaves out what is lost in J's errors.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        residuals: Vector,
        errors: Vector,
        scale: Vector,
        face: Face,
        rank_tolerance: float,
        solver: SparseSolver,
    ) -> None:
        super().__init__(jacobian, residuals, errors, scale, face, rank_tolerance)
        self._solver = solver
        self._lengths = column_norms(jacobian)
        self._directions: list[Vector] = []  # the damped solutions so far, in the scaled variables
        self._latest: tuple[float, DampedSystem] | None = None

    def remade(self, scale: Vector, face: Face, rank_tolerance: float) -> Self:
        parts = self.jacobian, self.residuals, self.errors, scale, face, rank_tolerance
        model = type(self)(*parts, self._solver)
        if face is self.face and rank_tolerance == self.rank_tolerance:
            model._undamped = self._undamped
        return model

    @property
    def gauss_newton(self) -> GaussNewtonStep:  # type: ignore[override]
        return self._undamped[0]

    @property
    def deficient(self) -> bool:  # type: ignore[override]
        return self._undamped[1] or bool(self.null_space_part(np.ones(self.size)).any())

    def null_space_part(self, vector: Vector) -> Vector:
        return self.face.project(np.where(self._lengths == 0, vector, 0.0))

    def ball_step(self, gradient: Vector, radius: float, tolerance: float) -> BallSolution:
        if gradient is not self.gradient:  # the rest of a step that met a bound
            return super().ball_step(gradient, radius, KRYLOV_TOLERANCE)
        step = self.gauss_newton.step * self.scale
        if not norm(step) > radius:
            return BallSolution(step, 0.0, "interior")
        found = self._best_in_span([gradient, step, *self._directions], radius)
        for _ in range(DAMPED_SOLVES):
            damped = self._system(found.multiplier).step(self.residuals) * self.scale
            self._directions.append(damped)
            found = self._best_in_span([gradient, step, *self._directions], radius)
            if abs(norm(damped) - radius) < NEAR_BOUNDARY * radius:
                break
        return found

    def damped_step(self, gradient: Vector, damping: float) -> Vector:
        gradient = self.face.project(gradient)
        near = self._latest and damping / 4 <= self._latest[0] <= 4 * damping and self._latest[1]
        if near and (step := near.descent(gradient * self.scale)) is not None:
            return step * self.scale
        damped = Model(lambda v: self.times(v) + damping * v, self.size)
        return damped.truncated_step(gradient, KRYLOV_TOLERANCE, CORRECTION_PRODUCTS)

    def _system(self, damping: float) -> DampedSystem:
        """Return the problem with this damping, and as much again as J's errors call for."""
        weights = np.sqrt(damping * self.scale**2 + (self.rank_tolerance * self.errors) ** 2)
        lengths = np.hypot(self._lengths, weights)
        units = self.face.project(np.where(self._lengths > 0, 1 / lengths, 0.0))
        self._latest = damping, DampedSystem(self._solver, self.jacobian, units, weights * units)
        return self._latest[1]

    @cached_property
    def _undamped(self) -> tuple[GaussNewtonStep, bool]:
        return self._solved()

    def _solved(self) -> tuple[GaussNewtonStep, bool]:
        """Return the Gauss-Newton step, and whether a direction was left out of it.

        Each pass solves for what the last one left. A direction that J resolves is done after one
        or two, and one in J's null space comes back every time, so the span keeps the two apart.
        """
        system, remaining, directions = self._system(0.0), self.residuals, []
        for _ in range(PASSES):
            directions.append(last := system.step(remaining))
            remaining = remaining + (change := self.jacobian @ last)
            damping_matters = norm(system.weights * last) > NEGLIGIBLE_DAMPING * norm(
                remaining - self.residuals
            )
            if system.is_exact and not damping_matters:
                break
        errors = np.maximum(self.rank_tolerance * self.errors, RESOLVED * system.weights)
        errors = np.maximum(errors, EPS * self.errors)
        basis = _orthonormal([each * errors for each in directions]) / errors[:, None]
        if not basis.size:
            return GaussNewtonStep(np.zeros(self.size), 0.0, 0.0), False
        ones = np.ones(basis.shape[1])
        small = Factored(*triangle(self.jacobian @ basis, None, self.residuals), ones, ones)
        step, decrease = basis @ small.gauss_newton.step, small.gauss_newton.decrease
        # Does the last pass point along a real direction, which only the solver's damping hid?
        is_hidden = (
            norm(self.rank_tolerance * self.errors * last)
            < norm(change)
            < norm(system.weights * last)
        )
        if (
            is_hidden
            and decrease < 0.45 * dot(small.residuals, small.residuals)
            and self._solver.refine()
        ):
            return self._solved()
        if small.deficient and decrease:
            step, decrease = self._without_null_space(system, step)
        relative_error = norm(step * self.errors) / math.sqrt(2 * decrease) if decrease else 0.0
        return GaussNewtonStep(
            step, math.inf if system.gave_up else decrease, relative_error
        ), small.deficient

    def _without_null_space(self, system: DampedSystem, step: Vector) -> tuple[Vector, float]:
        """Return the step without its part in J's null space, and its predicted decrease."""
        for _ in range(PROJECTIONS):
            step = system.step(-(self.jacobian @ step))
        change = self.jacobian @ step
        share = -dot(self.residuals, change) / (dot(change, change) or 1.0)
        return share * step, 0.5 * share**2 * dot(change, change)

    def _best_in_span(self, directions: list[Vector], radius: float) -> BallSolution:
        basis = self.face.project(_orthonormal(directions))
        images = self.jacobian @ (basis / self.scale[:, None])
        errors = EPS * np.maximum(column_norms(images), EPS * np.abs(images).max())
        small = Factored(*triangle(images, None, self.residuals), errors, np.ones(errors.size))
        found = small.ball_step(small.gradient, radius, 0.0)
        return found._replace(step=basis @ found.step)


def _orthonormal(directions: list[Vector]) -> Matrix:
    """Return columns that span the directions."""
    usable = [each / norm(each) for each in directions if 0 < dot(each, each) < math.inf]
    return linalg.orth(np.transpose(usable)) if usable else np.zeros((directions[0].size, 0))
