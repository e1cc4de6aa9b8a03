"""An objective under general constraints, and the points that a constrained method passes along."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ..problem.affine import Affine
from ..problem.arrays import EPS, Mask, Matrix, Sparse, Vector, is_finite, largest, norm
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point
from .constraints import Constraints
from .kkt_system import rescaled, row_sizes
from .scales import Effects, Scales

INSIDE = 1e-5  # relative to x: far enough from an edge for a difference step
FIRM = 1e4  # a bound or a kept row is this much dearer to violate than all other rows together
ROUNDING = 20 * EPS  # of a constraint, relative to the terms that it sums


class Forecast(NamedTuple):
    """The step from a point to the minimiser of a model, and the fall in the Lagrangian."""

    step: Vector
    gain: float
    convex: bool = False  # whether the model is known to be so along the constraints, unshifted


class ConstrainedPoint(Point):
    """A point that may be infeasible. `reduced` is the gradient of the Lagrangian.

    Vectors of length m + n list the constraints and then the bounds. A multiplier is positive at
    an upper limit and negative at a lower one: the Lagrangian is f + multipliers @ (c, x).
    """

    # These come with the derivatives.
    sizes: Vector  # the unit in which to measure a change in each variable
    spans: Vector  # the most that each constraint changes if one variable moves by its size
    span: float  # the same for f
    below: Vector  # the limits on the change in (c, x)
    above: Vector
    gap: float  # what the slack of the inequalities that have multipliers is worth in f

    def __init__(self, x: Vector, value: float, values: Vector, excess: Vector) -> None:
        self.x, self.value, self.values, self.excess = x, value, values, excess
        self.step = self.radius = None
        self.gradient = self.reduced = x * math.nan
        self.face, self.optimality = EVERY_DIRECTION, math.nan
        self.jacobian: Matrix | Sparse = None
        self.rounding = np.zeros(values.size)  # the likely error of each value
        self.multipliers = np.zeros(values.size + x.size)
        self.forecast: Forecast | None = None  # if the algorithm has a model at this point

    @property
    def violation(self) -> float:
        return largest(self.excess)

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian for some multipliers."""
        m = self.values.size
        pull: Vector = self.jacobian.T.dot(multipliers[:m]) + multipliers[m:]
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
        self._inequality = 1.0 - self.equality
        self.keeps_any = bool(np.count_nonzero(constraints.keep))
        self.firmness = np.full(self.lower.size, FIRM * constraints.keep.size)
        self.firmness[:-n][~constraints.keep] = 1.0
        self._least_multipliers = np.where(self.lower > -np.inf, -np.inf, 0.0)
        self._most_multipliers = np.where(self.upper < np.inf, np.inf, 0.0)
        self.scales, self._balanced = (
            Scales(objective.units, objective.x0, constraints.keep.size),
            False,
        )
        self.noise: Vector | None = None  # of each constraint, once any shows more than rounding
        # An algorithm with a model sets this. It gives a point multipliers and a forecast.
        self.remodel: Callable[[ConstrainedPoint], object] | None = None
        # One that keeps inside the limits sets this. It gives a solution that lies on them.
        self.land: Callable[[ConstrainedPoint], ConstrainedPoint | None] | None = None
        if self.keeps_any:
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
        allowed = (is_finite(excess) and norm(excess) <= ceiling) and (
            not self.keeps_any or self.constraints.admit(values)
        )
        return ConstrainedPoint(x, self.objective.value(x) if allowed else math.inf, values, excess)

    def differentiate(self, point: ConstrainedPoint) -> bool:
        """Give a point its gradient and Jacobian, and return whether they are finite."""
        if finite := self.linearise(point):
            self.set_multipliers(point, point.multipliers)
        return finite

    def linearise(self, point: ConstrainedPoint) -> bool:
        """Do the same, but leave `set_multipliers` to the caller."""
        x, values = point.x, point.values
        gradient = self.objective.gradient(x, point.value)
        jacobian = self.constraints.jacobian(x, values)
        rounding = ROUNDING * (abs(jacobian).dot(np.abs(x)) + np.abs(values))
        if self.noise is not None:
            rounding += self.noise
        if not is_finite(rounding):  # as it is if any entry of the Jacobian is
            return False
        if self.objective.differences and not is_finite(gradient):
            gradient = self._gradient_from_inside(point, jacobian)
        if not is_finite(gradient):
            return False
        point.gradient, point.jacobian, point.rounding = gradient, jacobian, rounding
        point.below, point.above = self.room(point)
        if not self._balanced:
            self._balance(point)
        point.sizes, point.forecast = self.scales.sizes(x), None
        point.span = largest(gradient * point.sizes)
        point.spans = row_sizes(rescaled(jacobian, None, point.sizes))
        return True

    def _balance(self, start: ConstrainedPoint) -> None:
        """Settle the sizes of the variables from the first derivatives."""
        self._balanced, m = True, start.values.size
        heights = np.minimum(np.abs(start.below[:m]), np.abs(start.above[:m]))
        heights[(heights == np.inf) | (heights <= start.rounding)] = 0.0
        gradient, differences = start.gradient, self.objective.differences
        if differences is not None:  # a slope of 0 comes out as the error of its difference
            change = np.abs(gradient) * differences.steps
            gradient = gradient * (change > 10 * self.objective.noise(start.value))
        effects = Effects(start.jacobian, gradient, np.concatenate([heights, [abs(start.value)]]))
        self.scales.balance(start.x, effects, (self.upper - self.lower)[m:])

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

    def downhill(
        self, point: ConstrainedPoint, slope: Vector, length: float
    ) -> ConstrainedPoint | None:
        """Return the point down a slope by this share of the sizes, if all is finite there."""
        scaled = slope * point.sizes
        step = -length * point.sizes * scaled / (largest(scaled) or 1.0)
        near = self.trial(self.objective.feasible.move(point.x, step)[0])
        near.multipliers = point.multipliers
        return near if near.value < math.inf and self.differentiate(near) else None

    def sizes(self, x: Vector) -> Vector:
        """Return the unit in which to measure a change in each variable."""
        return self.scales.sizes(x)

    def room(self, point: ConstrainedPoint) -> tuple[Vector, Vector]:
        """Return the limits on the change in (c, x) from a point."""
        now = np.concatenate([point.values, point.x])
        return self.lower - now, self.upper - now

    def set_multipliers(self, point: ConstrainedPoint, multipliers: Vector) -> None:
        """Set a point's multipliers, and with them its distance from the KKT conditions.

        That is the larger of the Lagrangian's gradient and of multiplier * slack, the latter over
        a length like x's, if that is below 1, so that both are slopes.
        """
        multipliers = np.minimum(
            np.maximum(multipliers, self._least_multipliers), self._most_multipliers
        )
        slack = np.where(multipliers > 0, point.above, -point.below) * self._inequality
        slack[: point.values.size] -= point.rounding
        gaps = np.fmax(np.abs(multipliers) * slack, 0.0)  # also for 0 * inf
        point.multipliers, point.reduced = multipliers, point.lagrangian_gradient(multipliers)
        point.gap = blas.dasum(gaps)
        point.optimality = max(
            largest(point.reduced), largest(gaps) / min(1.0, largest(point.sizes))
        )

    def normals(self, point: ConstrainedPoint, rows: Mask) -> Matrix | Sparse:
        """Return the gradients of some of the constraints and bounds, as rows."""
        if self.constraints.dense:
            return np.vstack([point.jacobian, np.eye(point.x.size)])[rows]
        stacked = sparse.vstack([point.jacobian, sparse.identity(point.x.size)])
        return sparse.csr_array(stacked)[np.flatnonzero(rows)]
