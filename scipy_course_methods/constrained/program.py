"""An objective under general constraints, and the points that a constrained method passes along."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ..problem.affine import Affine
from ..problem.arrays import EPS, Mask, Matrix, Sparse, Vector, largest, norm
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point
from .constraints import Constraints

INSIDE = 1e-5  # relative to x: far enough from an edge for a difference step
ROUNDING = 20 * EPS  # of a constraint, relative to the terms that it sums


class ConstrainedPoint(Point):
    """A point that may be infeasible. `reduced` is the gradient of the Lagrangian.

    Vectors of length m + n list the constraints and then the bounds. A multiplier is positive at
    an upper limit and negative at a lower one: the Lagrangian is f + multipliers @ (c, x).
    """

    __slots__ = ("excess", "jacobian", "multipliers", "rounding", "values")

    def __init__(self, x: Vector, value: float, values: Vector, excess: Vector) -> None:
        super().__init__(x, value, np.full(x.size, np.nan), EVERY_DIRECTION)
        self.values, self.excess = values, excess
        self.jacobian: Matrix | Sparse = None
        self.rounding = np.zeros(values.size)  # the likely error of each value
        self.multipliers = np.zeros(values.size + x.size)

    @property
    def violation(self) -> float:
        return largest(self.excess)

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian for some multipliers."""
        m = self.values.size
        pull: Vector = multipliers[:m] @ self.jacobian + multipliers[m:]
        return self.gradient + pull

    def terms(self) -> Vector:
        """Return the size of the terms that cancel in each entry of the Lagrangian's gradient."""
        pull: Vector = np.abs(self.multipliers[: self.values.size]) @ abs(self.jacobian)
        return np.abs(self.gradient) + pull


class Program:
    """Minimise the objective over its box, subject to the constraints."""

    def __init__(self, objective: Objective, constraints: Constraints) -> None:
        self.objective, self.constraints = objective, constraints
        self.most_violation = math.inf  # no step may take the norm of the excess above this
        n, box = objective.x0.size, objective.feasible
        self.lower = np.concatenate([constraints.lower, np.full(n, box.lower)])
        self.upper = np.concatenate([constraints.upper, np.full(n, box.upper)])
        own = [] if objective.differences is None else [objective.differences]
        self.differences = own + constraints.differences
        self.equality = self.lower == self.upper
        self._least_sizes = 0.1 * np.abs(objective.x0)  # so that a variable can pass through 0
        self._start_size = min(1.0, largest(objective.units.typical))
        if constraints.keep.any():
            objective.function.admits = lambda x: constraints.admit(constraints.values(x))

    def start(self) -> ConstrainedPoint:
        """Return the starting point, without derivatives."""
        values = self.constraints.values(self.objective.x0)
        first = self.objective.start()
        return ConstrainedPoint(first.x, first.value, values, self.constraints.excess(values))

    def trial(
        self, x: Vector, values: Vector | None = None, ceiling: float = math.inf
    ) -> ConstrainedPoint:
        """Return x without derivatives.

        Its value is inf if f is not finite or not allowed there, or the excess is above `ceiling`.
        """
        values = self.constraints.values(x) if values is None else values
        excess = self.constraints.excess(values)
        allowed = self.constraints.admit(values) and norm(excess) <= ceiling
        return ConstrainedPoint(x, self.objective.value(x) if allowed else math.inf, values, excess)

    def differentiate(self, point: ConstrainedPoint) -> bool:
        """Give a point its gradient and Jacobian, and return whether they are finite."""
        gradient = self.objective.gradient(point.x, point.value)
        jacobian = self.constraints.jacobian(point.x, point.values)
        entries = jacobian if isinstance(jacobian, np.ndarray) else jacobian.data
        if not np.isfinite(entries).all():
            return False
        if self.objective.differences and not np.isfinite(gradient).all():
            gradient = self._gradient_from_inside(point, jacobian)
        if not np.isfinite(gradient).all():
            return False
        point.gradient, point.jacobian = gradient, jacobian
        point.rounding = ROUNDING * (abs(jacobian) @ np.abs(point.x) + np.abs(point.values))
        self.set_multipliers(point, point.multipliers)
        return True

    def _gradient_from_inside(self, point: ConstrainedPoint, jacobian: Matrix | Sparse) -> Vector:
        """Extrapolate f's differences from just inside the kept rows, if they leave x no room."""
        x, objective = point.x, self.objective
        sizes = INSIDE * self.sizes(x)
        reach = np.concatenate([abs(jacobian) @ sizes, sizes])
        below, above = self.room(point)
        inwards = (-below < reach) * reach - (above < reach) * reach
        rows = np.flatnonzero((inwards != 0) & np.concatenate([self.constraints.keep, sizes > 0]))
        if not rows.size:
            return np.full(x.size, np.nan)
        normals = sparse.csr_array(
            sparse.vstack([sparse.csr_array(jacobian), sparse.identity(x.size)])
        )
        step = Affine(normals[rows], inwards[rows]).nearest(np.zeros(x.size))
        inside = [self.trial(objective.feasible.move(x, k * step)[0]) for k in (1, 2)]
        if not all(math.isfinite(each.value) for each in inside):
            return np.full(x.size, np.nan)
        near, far = (objective.gradient(each.x, each.value) for each in inside)
        return 2 * near - far

    def length(self, x: Vector) -> float:
        """Return 1, or the size of x if every variable is and always was smaller."""
        return 1.0 if self._start_size == 1 else min(1.0, max(self._start_size, largest(x)))

    def sizes(self, x: Vector) -> Vector:
        """Return the unit in which to measure a change in each variable."""
        return np.maximum(np.maximum(np.abs(x), self._least_sizes), self.length(x))

    def room(self, point: ConstrainedPoint) -> tuple[Vector, Vector]:
        """Return the limits on the change in (c, x) from a point."""
        now = np.concatenate([point.values, point.x])
        return self.lower - now, self.upper - now

    def set_multipliers(self, point: ConstrainedPoint, multipliers: Vector) -> None:
        """Set a point's multipliers, and with them its distance from the KKT conditions.

        That is the larger of the Lagrangian's gradient and of multiplier * slack, the latter over
        a length like x's, if that is below 1, so that both are slopes.
        """
        below, above = self.room(point)
        slack = np.where(multipliers > 0, above, -below)
        multipliers = np.where(slack < np.inf, multipliers, 0.0)
        slack[: point.values.size] -= point.rounding
        slack[(multipliers == 0) | self.equality] = 0.0
        length = self.length(point.x)
        point.multipliers, point.reduced = multipliers, point.lagrangian_gradient(multipliers)
        point.optimality = max(largest(point.reduced), (np.abs(multipliers) * slack).max() / length)

    def normals(self, point: ConstrainedPoint, rows: Mask) -> Matrix | Sparse:
        """Return the gradients of some of the constraints and bounds, as rows."""
        if self.constraints.dense:
            return np.vstack([point.jacobian, np.eye(point.x.size)])[rows]
        stacked = sparse.vstack([point.jacobian, sparse.identity(point.x.size)])
        return sparse.csr_array(stacked)[np.flatnonzero(rows)]
