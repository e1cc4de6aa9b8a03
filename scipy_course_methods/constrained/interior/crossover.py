"""Crossover: a last Newton step that takes an interior solution onto its active bounds."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Mask, Vector, largest
from ...problem.objective import Stalled
from ..point import ConstrainedPoint
from ..program import Program
from .barrier import Barrier
from .primal_dual import Newton, NewtonEquations, SaddleSystem

# The most corrections of the active set, and also the most second-order corrections of the step.
ROUNDS = 3
# The shift of the Hessian, relative to size(f) / size(x)^2. It keeps the step short where the
# solution is not unique.
PRIMAL_REGULARISATION = 1e-8
# The shift of the rows' diagonal, relative to size(row)^2 / size(f). It keeps the change in the
# multipliers small where they are not unique.
DUAL_REGULARISATION = 1e-12
# A negligible violation of a row; it is multiplied by the row's scaled norm if that is below 1.
FEASIBLE = 1e-10
# A negligible gradient of the Lagrangian, or wrongly signed multiplier, relative to f's gradient.
STATIONARY = 1e-9


def crossover(
    barrier: Barrier, newton: Newton, equations: NewtonEquations
) -> ConstrainedPoint | None:
    """Return a KKT point as good as the iterate, with d * z = 0 at every bound, or None.

    A bound is taken as active if the affine-scaling step (mu = 0) shrinks d by a larger share
    than z.
    """
    iterate, sizes = equations.iterate, equations.system.sizes
    program, old = barrier.program, iterate.point
    affine = equations.direction(0.0)
    equations.system.release()
    active = affine.distances / iterate.distances < affine.z / iterate.z
    for _ in range(ROUNDS):
        equalities = _ActiveSetSystem(barrier, newton, equations, active)
        w, multipliers = equalities.step()
        crossed = ~active & (barrier.sign * (w[barrier.entry] - barrier.bound) > 0)
        signed_multipliers = barrier.sign * (multipliers * sizes.w)[barrier.entry]
        released = active & (signed_multipliers < -STATIONARY * sizes.f)
        if not (crossed | released).any():
            break
        equalities.system.release()
        active = (active | crossed) & ~released
    else:
        return None
    allowed = np.maximum(old.violation, FEASIBLE * np.minimum(old.row_scales, 1.0) + old.rounding)
    for _ in range(ROUNDS):
        x = program.objective.feasible.nearest(w[barrier.rows :])
        values = program.constraints.values(x)
        if (np.abs(program.constraints.excess(values)) <= allowed).all():
            multipliers[barrier.entry[active & (barrier.sign * multipliers[barrier.entry] < 0)]] = 0
            return _if_no_worse(program, old, program.trial(x, values), multipliers)
        w, multipliers = equalities.step(values - equalities.values(x))
    return None


def _if_no_worse(
    program: Program, old: ConstrainedPoint, new: ConstrainedPoint, multipliers: Vector
) -> ConstrainedPoint | None:
    """Give the new point its multipliers. Return it if it is as low and as stationary."""
    m, noise = old.values.size, program.objective.resolution(old.value)
    if not (
        new.value <= old.value + 2 * old.complementarity + noise and program.differentiate(new)
    ):
        return None
    balancing = -(new.gradient + multipliers[:m] @ new.jacobian)
    multipliers[m:] = balancing * ((balancing * multipliers[m:] > 0) | program.equality[m:])
    program.set_multipliers(new, multipliers)
    return (
        new if new.optimality <= max(old.optimality, STATIONARY * largest(new.gradient)) else None
    )


class _ActiveSetSystem:
    """Newton's equations with the active bounds as equalities, and the others left out."""

    def __init__(
        self, barrier: Barrier, newton: Newton, equations: NewtonEquations, active: Mask
    ) -> None:
        (point, w, _, y, _), inside, m = equations.iterate, equations.system, barrier.rows
        self._point, self._held, self._w = point, barrier.fixed.copy(), w.copy()
        self._held[barrier.entry[active]] = True
        self._w[barrier.entry[active]] = barrier.bound[active]
        self._y, weights = y * self._held[:m], np.where(self._held, math.inf, 0.0)
        dual_diagonal = (
            1 / weights[:m] + DUAL_REGULARISATION * inside.sizes.w[:m] ** 2 / inside.sizes.f
        )
        self.system = SaddleSystem(
            newton.factoriser,
            inside.hessian,
            point.jacobian,
            weights[m:],
            dual_diagonal,
            inside.sizes,
        )
        if not self.system.factorise(PRIMAL_REGULARISATION + inside.shift):
            raise Stalled

    def step(self, second_order: Vector | float = 0.0) -> tuple[Vector, Vector]:
        """Return w and its multipliers, given c minus its linearisation as `second_order`."""
        y, (slacks, x) = self._y, np.split(self._w, [self._y.size])
        residual = slacks - self.values(x) - second_order
        # At a vertex, it would all go into dy.
        residual[np.abs(residual) <= self._point.rounding] = 0.0
        dx, dy = self.system.solve(-self._gradient(x, y), residual)
        x, y = x + dx, y + dy
        w = np.where(self._held, self._w, np.concatenate([self.values(x) + second_order, x]))
        return w, self._held * np.concatenate([y, -self._gradient(x, y)])

    def values(self, x: Vector) -> Vector:
        """Return the linearised constraints at x."""
        change: Vector = self._point.jacobian @ (x - self._point.x)
        return self._point.values + change

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        from_rows: Vector = y @ self._point.jacobian
        return self._point.gradient + self.system.hessian.times(x - self._point.x) + from_rows
