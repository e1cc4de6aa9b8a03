"""The last step of an interior-point run: from next to the active limits onto them."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Mask, Vector, largest
from ...problem.objective import Stalled
from ..point import ConstrainedPoint
from ..program import Program
from .barrier import Barrier
from .primal_dual import Newton, NewtonEquations
from .saddle_system import SaddleSystem

ROUNDS = 3  # of mending the guess at the active sides, and then of allowing for curvature
DAMPING = 1e-8  # in the units of f and x; keeps the step short where the solution is not unique
SOFTNESS = 1e-12  # does the same for the multipliers
FEASIBLE = 1e-10  # a violation that is as good as any smaller one; less for a row of small span
STATIONARY = 1e-9  # the same for the Lagrangian's gradient, relative to f's


def landed(barrier: Barrier, newton: Newton, equations: NewtonEquations) -> ConstrainedPoint | None:
    """Return a KKT point as good as the iterate, with gap * z = 0 on every side, or None.

    A side is active if the step for mu = 0 shrinks its gap more than its multiplier.
    """
    iterate, scale = equations.iterate, equations.system.scale
    program, old = barrier.program, iterate.point
    to_solution = equations.direction(0.0)
    equations.system.release()
    active = to_solution.gaps / iterate.gaps < to_solution.z / iterate.z
    for _ in range(ROUNDS):
        face = _Face(barrier, newton, equations, active)
        w, multipliers = face.step()
        crossed = ~active & (barrier.sign * (w[barrier.entry] - barrier.limit) > 0)
        pulls = barrier.sign * (multipliers * scale.w)[barrier.entry]
        released = active & (pulls < -STATIONARY * scale.f)
        if not (crossed | released).any():
            break
        face.system.release()
        active = (active | crossed) & ~released
    else:
        return None
    allowed = np.maximum(
        old.violation, FEASIBLE * np.minimum(old.scaled_row_norms, 1.0) + old.rounding
    )
    for _ in range(ROUNDS):
        x = program.objective.feasible.nearest(w[barrier.rows :])
        values = program.constraints.values(x)
        if (np.abs(program.constraints.excess(values)) <= allowed).all():
            multipliers[barrier.entry[active & (barrier.sign * multipliers[barrier.entry] < 0)]] = 0
            return _if_no_worse(program, old, program.trial(x, values), multipliers)
        w, multipliers = face.step(values - face.values(x))
    return None


def _if_no_worse(
    program: Program, old: ConstrainedPoint, new: ConstrainedPoint, multipliers: Vector
) -> ConstrainedPoint | None:
    """Give the new point its multipliers. Return it if it is as low and as stationary."""
    m, noise = old.values.size, program.objective.noise(old.value)
    if not (
        new.value <= old.value + 2 * old.complementarity + noise and program.differentiate(new)
    ):
        return None
    pushes = -(new.gradient + multipliers[:m] @ new.jacobian)
    multipliers[m:] = pushes * ((pushes * multipliers[m:] > 0) | program.equality[m:])
    program.set_multipliers(new, multipliers)
    return (
        new if new.optimality <= max(old.optimality, STATIONARY * largest(new.gradient)) else None
    )


class _Face:
    """Newton's equations with the active sides as equalities, and the others left out."""

    def __init__(
        self, barrier: Barrier, newton: Newton, equations: NewtonEquations, active: Mask
    ) -> None:
        (point, w, _, y, _), inside, m = equations.iterate, equations.system, barrier.rows
        self._point, self._held, self._w = point, barrier.fixed.copy(), w.copy()
        self._held[barrier.entry[active]] = True
        self._w[barrier.entry[active]] = barrier.limit[active]
        self._y, weights = y * self._held[:m], np.where(self._held, math.inf, 0.0)
        give = 1 / weights[:m] + SOFTNESS * inside.scale.w[:m] ** 2 / inside.scale.f
        self.system = SaddleSystem(
            newton.factoriser,
            inside.hessian,
            point.jacobian,
            weights[m:],
            give,
            inside.scale,
        )
        if not self.system.factorise(DAMPING + inside.shift):
            raise Stalled

    def step(self, bend: Vector | float = 0.0) -> tuple[Vector, Vector]:
        """Return w and its multipliers, if the constraints lie `bend` above their tangents."""
        y, (slacks, x) = self._y, np.split(self._w, [self._y.size])
        miss = slacks - self.values(x) - bend
        miss[np.abs(miss) <= self._point.rounding] = 0.0  # at a vertex, it would all go into dy
        dx, dy = self.system.solve(-self._gradient(x, y), miss)
        x, y = x + dx, y + dy
        w = np.where(self._held, self._w, np.concatenate([self.values(x) + bend, x]))
        return w, self._held * np.concatenate([y, -self._gradient(x, y)])

    def values(self, x: Vector) -> Vector:
        """Return the constraints' tangents at x."""
        change: Vector = self._point.jacobian @ (x - self._point.x)
        return self._point.values + change

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        pull: Vector = y @ self._point.jacobian
        return self._point.gradient + self.system.hessian.times(x - self._point.x) + pull
