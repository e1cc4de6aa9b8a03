"""Newton's equations for the KKT conditions with gap * z = mu (text 1, section 5.1).

The changes in z and in the slacks are eliminated. That leaves a saddle system in which a variable
weighs the sum of z / gap over its sides, and a row's give is 1 over that sum for its slack.
"""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Vector
from ...problem.objective import Stalled
from ...subproblems.symmetric import Factoriser
from ..qp.kkt_system import Curvature
from .barrier import Barrier, Direction, Iterate, Scale
from .saddle_system import SaddleSystem

FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-20, 1e30  # in the units of f and x
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 3.0  # as in Waechter and Biegler (2006)


class NewtonEquations:
    """The factorised equations at an iterate."""

    def __init__(
        self,
        barrier: Barrier,
        iterate: Iterate,
        system: SaddleSystem,
        give: Vector,
        softness: Vector | float,
    ) -> None:
        self._barrier, self.iterate, self.system, self._give = barrier, iterate, system, give
        self._softness, self._pull = softness, iterate.pull
        self._loose = give * system.scale.f > system.scale.w[: give.size] ** 2

    def direction(self, products: Vector | float, miss: Vector | None = None) -> Direction:
        """Return the step towards gap * z = `products` that undoes c(x) - s, or else `miss`."""
        barrier, m = self._barrier, self._barrier.rows
        point, _, gaps, y, z = self.iterate
        miss = self.iterate.miss if miss is None else miss
        slopes = barrier.slopes(gaps, products)
        unbalanced = y - slopes[:m]
        dx, dy = self.system.solve(-(self._pull + slopes[m:]), self._give * unbalanced - miss)
        # Two formulas for the slacks. Each would magnify rounding where the other is used.
        followed = point.jacobian @ dx + miss - self._softness * dy
        dw = np.concatenate([np.where(self._loose, followed, self._give * (dy + unbalanced)), dx])
        widening = -barrier.sign * dw[barrier.entry]
        return Direction(dw, widening, dy, (products - z * widening) / gaps - z)


class Newton:
    """Sets up a run's equations, each with the least shift found that gives the right inertia."""

    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self.factoriser = barrier, Factoriser()
        self._last_shift = 0.0  # times the unit of f, which changes along the run

    def at(
        self,
        iterate: Iterate,
        hessian: Curvature,
        scale: Scale,
        least_shift: float = 0.0,
        softness: Vector | float = 0.0,
    ) -> NewtonEquations:
        """With `softness`, c(x) - s is not held to 0 but costs its square over twice that."""
        barrier, m, last, shift = (
            self._barrier,
            self._barrier.rows,
            self._last_shift / scale.f,
            least_shift,
        )
        weights = np.where(barrier.fixed, np.inf, barrier.total(iterate.z / iterate.gaps))
        give, jacobian = 1 / weights[:m], iterate.point.jacobian
        system = SaddleSystem(
            self.factoriser, hessian, jacobian, weights[m:], give + softness, scale
        )
        while not system.factorise(shift):
            barrier.program.objective.calls.check_time()
            if shift > MOST_SHIFT:
                raise Stalled
            if shift:
                shift *= GROWTH if last else FIRST_GROWTH
            else:
                shift = max(last / DECAY, LEAST_SHIFT) if last else FIRST_SHIFT
            self._last_shift = shift * scale.f
        return NewtonEquations(barrier, iterate, system, give, softness)
