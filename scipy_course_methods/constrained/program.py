"""An objective under general constraints: it evaluates points, and owns their scales."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ..problem.arrays import EPS, Mask, Matrix, Sparse, Vector, dot, is_finite, largest
from ..problem.noise_level import NoiseLevel
from ..problem.objective import Objective
from ..problem.sizes.from_constraints import FirstDerivatives, balance, shrink_by_secant
from ..subproblems.affine import Affine
from .constraints import Constraints
from .point import ConstrainedPoint
from .qp.kkt_system import row_sizes

IMPLAUSIBLE = 1e15  # a gradient this many times all earlier ones, and |f|, is taken for a fault

SMALL = 100  # rows and variables together: up to here, set-up takes longer than linear algebra
INSIDE = 1e-5  # relative to x: far enough from an edge for a difference step
DIFFERENCE_ERROR = 1e-6  # the error of a differenced slope, relative to its row's largest term
HARD_PENALTY = 1e4  # a bound or a kept row has this many times the other rows' summed penalty
ROUNDING = 20 * EPS  # of a constraint, relative to the terms that it sums


class Scales:
    """The largest scale of each function so far: max_j |derivative_j| size_j."""

    def __init__(self, variables: int, rows: int) -> None:
        self.row_scales = np.zeros(rows)  # of the constraints
        self.gradient_scale = 0.0  # of f
        self.value_range = 0.0  # the largest |f - f(x0)|
        self.slopes = np.zeros(variables)  # the largest entries of f's gradient

    def note(
        self,
        value: float,
        descent: float,
        gradient: Vector,
        gradient_scale: float,
        row_scales: Vector,
    ) -> None:
        """Learn from an iterate's f, its distance from the first f, its gradient and its scales."""
        self.value_range = max(self.value_range, abs(descent))
        self.row_scales = np.maximum(self.row_scales, row_scales)
        if not gradient_scale > IMPLAUSIBLE * max(self.gradient_scale, abs(value)) > 0:
            self.slopes = np.maximum(self.slopes, np.abs(gradient))
            self.gradient_scale = max(self.gradient_scale, gradient_scale)

    def note_gradient_scale(self, size: float) -> None:
        """Take in the scaled norm of a gradient other than f's, such as a barrier's."""
        self.gradient_scale = max(self.gradient_scale, size)

    def forget(self) -> None:
        """Drop the scales that were found with sizes that have since shrunk."""
        self.row_scales, self.gradient_scale = np.zeros(self.row_scales.size), 0.0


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
        self.keeps_any = bool(np.count_nonzero(constraints.keep))
        self.is_small = constraints.dense and self.lower.size <= SMALL
        self.penalty_weights = np.full(self.lower.size, HARD_PENALTY * constraints.keep.size)
        self.penalty_weights[:-n][~constraints.keep] = 1.0
        self._least_multipliers = np.where(self.lower > -np.inf, -np.inf, 0.0)
        self._most_multipliers = np.where(self.upper < np.inf, np.inf, 0.0)
        self.scales, self._is_balanced = Scales(n, constraints.keep.size), False
        self.noisy_blocks: dict[int, NoiseLevel] = {}  # those that show more than rounding
        if self.keeps_any:
            objective.function.admits = lambda x: constraints.admit(constraints.values(x))

    def start(self) -> ConstrainedPoint:
        """Return the starting point, without derivatives."""
        values = self.constraints.values(self.objective.x0)
        first = self.objective.start()
        start = ConstrainedPoint(first.x, first.value, values, self.constraints.excess(values))
        start.gradient = first.gradient
        return start

    def trial(
        self, x: Vector, values: Vector | None = None, ceiling: float = math.inf
    ) -> ConstrainedPoint:
        """Return x without derivatives.

        Its value is inf if f is not finite or not allowed there, or the excess is above `ceiling`.
        """
        values = self.constraints.values(x) if values is None else values
        excess = self.constraints.excess(values)
        size = blas.dnrm2(excess)
        allowed = (
            size <= ceiling
            and size < math.inf
            and (not self.keeps_any or self.constraints.admit(values))
        )
        return ConstrainedPoint(x, self.objective.value(x) if allowed else math.inf, values, excess)

    def differentiate(self, point: ConstrainedPoint, like: ConstrainedPoint | None = None) -> bool:
        """Give a point its gradient and Jacobian, and return whether they are finite.

        They are taken from `like`, if that is given: a point too near to have others.
        """
        x, values = point.x, point.values
        gradient = like.gradient if like else self.objective.gradient(x, point.value)
        jacobian = like.jacobian if like else self.constraints.jacobian(x, values)
        rounding = ROUNDING * (abs(jacobian).dot(np.abs(x)) + np.abs(values))
        for block, noise in self.noisy_blocks.items():
            rounding[self.constraints.slices[block]] += 2 * noise.measured
        if not is_finite(rounding):  # as it is if any entry of the Jacobian is
            return False
        if self.objective.differences and not is_finite(gradient):
            gradient = self._gradient_from_inside(point, jacobian)
        if not is_finite(gradient):
            return False
        point.gradient, point.jacobian, point.rounding = gradient, jacobian, rounding
        point.below, point.above = self.room(point)
        if not self._is_balanced:
            widths, self._is_balanced = (self.upper - self.lower)[-x.size :], True
            balance(self.objective.sizing, x, widths, self._first_derivatives(point))
        point.take_sizes(self.sizes(x))
        return True

    def note(self, point: ConstrainedPoint) -> None:
        """Let the scales learn from an iterate."""
        descent = self.objective.start_value - point.value
        self.scales.note(
            point.value, descent, point.gradient, point.gradient_scale, point.row_scales
        )

    def note_noisy_block(self, index: int, noise: NoiseLevel) -> None:
        """Add a block's measured noise to the error of its rows from now on."""
        self.noisy_blocks[index] = noise

    def limit_violation(self, most: float) -> None:
        """Let no later step take the norm of the violation above this."""
        self.most_violation = most

    def shrink_sizes(self, old: ConstrainedPoint, new: ConstrainedPoint) -> bool:
        """Revise the sizes that a first step shows to be far too large; return whether any were."""
        step, change = new.x - old.x, new.gradient - old.gradient
        magnitude = max(abs(old.value), abs(dot(old.gradient, step)))
        if shrunk := shrink_by_secant(self.objective.sizing, new.x, step, change, magnitude):
            self.scales.forget()
            new.take_sizes(self.sizes(new.x))
        return shrunk

    def _first_derivatives(self, point: ConstrainedPoint) -> FirstDerivatives:
        m, gradient, differences = point.values.size, point.gradient, self.objective.differences
        magnitudes = np.minimum(np.abs(point.below[:m]), np.abs(point.above[:m]))
        magnitudes[(magnitudes == np.inf) | (magnitudes <= point.rounding)] = 0.0
        jacobian = point.jacobian
        # A slope of 0 comes out of finite differences as their error.
        if differences is not None:
            gradient = differences.significant(gradient, point.value)
        if self.constraints.differences and self.constraints.dense:
            own = [each.sizing.sizes(point.x) for each in self.constraints.differences]
            effects = np.abs(jacobian) * np.maximum.reduce([self.sizes(point.x), *own])
            terms = np.maximum(row_sizes(effects), magnitudes)
            jacobian = jacobian * (effects > DIFFERENCE_ERROR * terms[:, None])
        magnitude = 0.0 if differences else abs(point.value)  # they have probed f for themselves
        return FirstDerivatives(jacobian, gradient, np.concatenate([magnitudes, [magnitude]]))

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

    def along_descent(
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
        return self.objective.sizing.step_sizes(x)

    def room(self, point: ConstrainedPoint) -> tuple[Vector, Vector]:
        """Return the limits on the change in (c, x) from a point."""
        now = np.concatenate([point.values, point.x])
        return self.lower - now, self.upper - now

    def set_multipliers(self, point: ConstrainedPoint, multipliers: Vector) -> None:
        """Give a point multipliers, less any that has the sign of a limit which is missing."""
        point.set_multipliers(
            np.minimum(np.maximum(multipliers, self._least_multipliers), self._most_multipliers)
        )

    def normals(self, point: ConstrainedPoint, rows: Mask) -> Matrix | Sparse:
        """Return the gradients of some of the constraints and bounds, as rows."""
        if self.constraints.dense:
            return np.vstack([point.jacobian, np.eye(point.x.size)])[rows]
        stacked = sparse.vstack([point.jacobian, sparse.identity(point.x.size)])
        return sparse.csr_array(stacked)[np.flatnonzero(rows)]
