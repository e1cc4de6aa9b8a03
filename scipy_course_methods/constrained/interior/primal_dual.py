"""Newton's equations for the KKT conditions with d * z = mu (text 1, section 5.1).

The changes in z and in the slacks are eliminated. With Sigma the sum of z / d over the bounds on
each entry of w, that leaves a saddle system with Sigma_x added to the Hessian and -1 / Sigma_s on
the diagonal of the rows. See Nocedal and Wright, section 19.3.
"""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Vector
from ...problem.objective import Stalled
from ...subproblems.symmetric import Factoriser
from ..qp.kkt_system import Curvature
from .barrier import Barrier, Direction, Iterate, Magnitudes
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
        inverse_sigma: Vector,
        dual_regularisation: Vector | float,
    ) -> None:
        self._barrier, self.iterate, self.system = barrier, iterate, system
        self._inverse_sigma, self._dual_regularisation = inverse_sigma, dual_regularisation
        self._lagrangian_gradient = iterate.lagrangian_gradient
        typical = system.typical
        self._inactive = inverse_sigma * typical.f > typical.w[: inverse_sigma.size] ** 2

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
        self._last_shift = 0.0  # times the unit of f, which changes along the run

    def at(
        self,
        iterate: Iterate,
        hessian: Curvature,
        typical: Magnitudes,
        least_shift: float = 0.0,
        dual_regularisation: Vector | float = 0.0,
    ) -> NewtonEquations:
        """Return the factorised equations at an iterate.

        A `dual_regularisation` delta replaces c = s by the penalty (c - s)^2 / (2 delta).
        """
        barrier, m = self._barrier, self._barrier.rows
        last, shift = self._last_shift / typical.f, least_shift
        sigma = np.where(barrier.fixed, np.inf, barrier.total(iterate.z / iterate.distances))
        inverse_sigma, jacobian = 1 / sigma[:m], iterate.point.jacobian
        dual_diagonal = inverse_sigma + dual_regularisation
        system = SaddleSystem(self.factoriser, hessian, jacobian, sigma[m:], dual_diagonal, typical)
        while not system.factorise(shift):
            barrier.program.objective.calls.check_time()
            if shift > MOST_SHIFT:
                raise Stalled
            if shift:
                shift *= GROWTH if last else FIRST_GROWTH
            else:
                shift = max(last / DECAY, LEAST_SHIFT) if last else FIRST_SHIFT
            self._last_shift = shift * typical.f
        return NewtonEquations(barrier, iterate, system, inverse_sigma, dual_regularisation)
