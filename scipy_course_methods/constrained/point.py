"""The points that a constrained method passes along, and their errors in the KKT conditions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import Matrix, Sparse, Vector, largest
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Point
from .qp.kkt_system import rescaled, row_sizes


class Prediction(NamedTuple):
    """The step from a point to the minimiser of a model, and the decrease in the Lagrangian."""

    step: Vector
    decrease: float
    convex: bool = False  # whether the model is known to be so along the constraints, unshifted


class ConstrainedPoint(Point):
    """A point that may be infeasible. `reduced` is the gradient of the Lagrangian.

    Vectors of length m + n list the constraints and then the bounds. A multiplier is positive at
    an upper limit and negative at a lower one: the Lagrangian is f + multipliers @ (c, x).
    """

    # These come with the derivatives.
    sizes: Vector  # the unit in which to measure a change in each variable
    row_scales: Vector  # max_j |J_ij| size_j, for each constraint
    gradient_scale: float  # max_j |g_j| size_j
    below: Vector  # the limits on the change in (c, x)
    above: Vector

    def __init__(self, x: Vector, value: float, values: Vector, excess: Vector) -> None:
        self.x, self.value, self.values, self.excess = x, value, values, excess
        self.step = self.radius = self.record = None
        self._violation = largest(excess)
        self.face = EVERY_DIRECTION
        self.jacobian: Matrix | Sparse = None
        self.rounding = np.zeros(values.size)  # the likely error of each value
        self.multipliers = np.zeros(values.size + x.size)
        self.prediction: Prediction | None = None  # if the algorithm has a model at this point
        self.null_step: ConstrainedPoint | None = None  # a rejected point across a kink
        self._errors: tuple[Vector, float, float] | None = None

    @property
    def reduced(self) -> Vector:  # type: ignore[override]
        return (self._errors or self._measure())[0]

    @property
    def optimality(self) -> float:  # type: ignore[override]
        """The largest entry of `reduced`, or of multiplier * slack over x's size if below 1."""
        return (self._errors or self._measure())[1]

    @property
    def complementarity(self) -> float:
        """The sum of multiplier * slack over the inequalities and bounds."""
        return (self._errors or self._measure())[2]

    def _measure(self) -> tuple[Vector, float, float]:
        """Work out the errors in the KKT conditions, which few iterates are asked for."""
        if self.jacobian is None:
            return np.full(self.x.size, np.nan), math.nan, math.nan
        multipliers, reduced = self.multipliers, self.lagrangian_gradient(self.multipliers)
        slack = np.where(multipliers > 0, self.above, -self.below) * (self.below != self.above)
        slack[: self.values.size] -= self.rounding
        products = np.fmax(np.abs(multipliers) * slack, 0.0)  # also for 0 * inf
        optimality = max(largest(reduced), largest(products) / min(1.0, largest(self.sizes)))
        self._errors = reduced, optimality, blas.dasum(products)
        return self._errors

    def take_sizes(self, sizes: Vector) -> None:
        """Measure the derivatives in these sizes, and forget what followed from earlier ones."""
        self.sizes, self.gradient_scale = sizes, largest(self.gradient * sizes)
        self.row_scales = row_sizes(rescaled(self.jacobian, None, sizes))
        self.prediction = self._errors = None

    def set_multipliers(self, multipliers: Vector) -> None:
        """Take on multipliers, whose signs must suit their limits."""
        self.multipliers, self._errors = multipliers, None

    @property
    def violation(self) -> float:
        return self._violation

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian for some multipliers."""
        m = self.values.size
        of_constraints: Vector = self.jacobian.T.dot(multipliers[:m]) + multipliers[m:]
        return self.gradient + of_constraints

    def terms(self) -> Vector:
        """Return the size of the terms that cancel in each entry of the Lagrangian's gradient."""
        of_constraints: Vector = np.abs(self.multipliers[: self.values.size]) @ abs(self.jacobian)
        return np.abs(self.gradient) + of_constraints


class ConstrainedAlgorithm(Protocol):
    """Each point that it yields has multipliers and, as a rule, a `prediction`."""

    def __call__(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Yield the iterates from a point."""

    @property
    def is_interior(self) -> bool:
        """Whether the iterates keep off their bounds, so that steps are short and f may rise."""

    @property
    def has_active_set(self) -> bool:
        """Whether the nonzero multipliers mark the active rows, and `update_model` has a model."""

    def update_model(self, point: ConstrainedPoint) -> None:
        """Work out a point's multipliers and prediction again, after its derivatives changed."""

    def crossover(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the solution next to the latest iterate that lies on its active bounds exactly."""
