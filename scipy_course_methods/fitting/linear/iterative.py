"""The same model for a Jacobian that is large and sparse, or known only by its products."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ...curvature.model import Model
from ...problem.arrays import EPS, Matrix, Vector, dot, norm
from ...problem.feasible import Face
from ...subproblems.ball import BallSolution
from .damped_systems import DampedSystem, SparseSolver
from .jacobians import Jacobian, column_norms
from .linearised import Factored, GaussNewtonStep, Linearised, triangle

PASSES = 5  # of the lightly damped solver, which span the Gauss-Newton step
NEGLIGIBLE_DAMPING = 1e-5  # |damping * p| below this share of |J p| has not changed p
RESOLVED = 0.3  # J is resolved in a direction if it exceeds this share of the damping
PROJECTIONS = 2  # each replaces p by the damped solution q of J q = J p
DAMPED_SOLVES = 2  # for a step to the boundary
NEAR_BOUNDARY = 0.2  # a damped solution this near to the boundary needs no second one
KRYLOV_TOLERANCE = 1e-3
CORRECTION_PRODUCTS = 100  # for a step that only corrects another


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
