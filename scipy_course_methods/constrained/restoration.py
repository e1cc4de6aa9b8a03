"""Restoring feasibility: minimise half the squared violation within the bounds, ignoring f."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..curvature.dense import DenseModel
from ..curvature.model import Model
from ..curvature.source import HessianNotFinite, Hessians
from ..problem.arrays import Vector, dot, pseudo_random
from ..problem.calls import Calls
from ..problem.feasible import Box
from ..problem.function import Function
from ..problem.objective import Objective, Point, Stalled
from ..steps.region import GOOD, POOR, TunedTrustRegion
from .interior.feasibility import least_violation
from .point import ConstrainedPoint
from .program import Program
from .qp.kkt_system import rescaled

ITERATIONS = 200  # the most iterations of one restoration
REDUCTION = 1e-3  # restoration ends once the violation has shrunk by this factor
SLOW, SLOW_STEPS = 0.9, 5  # Newton replaces Gauss-Newton after so many steps that keep this share
STAGNANT = 1e-9  # a Newton step whose relative decrease is less than this ends the search
FORM_UP_TO = 30  # variables, for which Newton's Hessian is a dense matrix


class Violation:
    """Half the sum of the squared violations, each in its own unit, as a function of x / sizes."""

    def __init__(self, program: Program, units: Vector, sizes: Vector) -> None:
        self._program, self._units, self._sizes = program, units, sizes
        self._scaled_x: Vector | None = None

    def objective(self, x: Vector) -> Objective:
        """Return the function with its bounds. Its calls are not counted as calls of f."""
        box, sizes = self._program.objective.feasible, self._sizes
        calls = Calls()
        function = Function("the violation", self._value, (), calls)
        scaled_box = Box(box.lower / sizes, box.upper / sizes)
        return Objective(function, self._gradient, x / sizes, scaled_box, calls)

    def unscaled(self, scaled_x: Vector) -> Vector:
        """Return x."""
        return self._program.objective.feasible.nearest(scaled_x * self._sizes)

    def gauss_newton(self) -> Model:
        """Return the model of the Hessian where the gradient was last evaluated."""
        return DenseModel(self._jacobian.T @ self._jacobian)

    def _excess(self, scaled_x: Vector) -> Vector:
        constraints = self._program.constraints
        if self._scaled_x is None or not np.array_equal(scaled_x, self._scaled_x):
            self._scaled_x, self._values = scaled_x, constraints.values(self.unscaled(scaled_x))
        return constraints.excess(self._values) / self._units

    def _value(self, scaled_x: Vector) -> float:
        excess = self._excess(scaled_x)
        allowed = self._program.constraints.admit(self._values)
        return 0.5 * dot(excess, excess) if allowed else math.inf

    def _gradient(self, scaled_x: Vector) -> Vector:
        constraints, excess = self._program.constraints, self._excess(scaled_x)
        jacobian = constraints.jacobian(self.unscaled(scaled_x), self._values)
        counted = (excess != 0) | (constraints.lower == constraints.upper)
        self._jacobian = rescaled(jacobian, counted / self._units, self._sizes)
        gradient: Vector = excess @ self._jacobian
        return gradient


def _trust_region_step(region: TunedTrustRegion, point: Point, model: Model) -> Point | None:
    """Make one iteration of `methods/trust_region.py`; return None if its step is rejected."""
    trial = region.try_step(point, model)
    ratio = region.safeguard((point.value - trial.value) / trial.predicted, point, trial)
    if ratio < POOR:
        region.radius = region.shrink_factor(point, trial) * trial.length
    elif ratio > GOOD and trial.on_boundary:
        region.radius *= region.growth_factor(ratio)
    return trial.point if ratio > region.eta else None


def minimise_violation(program: Program, x: Vector, units: Vector, sizes: Vector) -> Vector:
    """Return a point whose violation, in these units, is far below x's or locally least."""
    if not program.constraints.dense:
        return least_violation(program, x, units, sizes)
    violation = Violation(program, units, sizes)
    objective = violation.objective(x)
    point: Point = objective.start()
    if not 0 < point.value < math.inf:
        return x
    objective.refresh(point)
    target, slow_steps = REDUCTION**2 * point.value, 0
    model, hessians = violation.gauss_newton(), Hessians(objective, form_up_to=FORM_UP_TO)
    region = TunedTrustRegion(objective, 1e-3, None, math.inf)
    region.start(point)
    with contextlib.suppress(Stalled, HessianNotFinite):
        for _ in range(ITERATIONS if point.finite else 0):
            if (new := _trust_region_step(region, point, model)) is None:
                continue
            kept, point = new.value / point.value, new
            slow_steps = slow_steps + 1 if kept > SLOW else 0
            if point.value <= target or (slow_steps > 2 * SLOW_STEPS and kept > 1 - STAGNANT):
                break
            model = violation.gauss_newton() if slow_steps < SLOW_STEPS else hessians.at(point)
    return violation.unscaled(point.x)


def less_infeasible(
    program: Program,
    point: ConstrainedPoint,
    units: Vector,
    perturbation: float = 0.0,
    relative: bool = False,
) -> ConstrainedPoint | None:
    """Restore from a point, moved first by `perturbation` times its size; None if f fails there.

    If `relative`, a variable near 0 moves little, in case the constraints' domain ends there.
    """
    step = perturbation * program.sizes(point.x) * pseudo_random(point.x.size)
    x = program.objective.feasible.move(point.x, step)[0]
    sizes = np.where(x != 0, np.abs(x), program.sizes(x)) if relative else program.sizes(x)
    trial = program.trial(minimise_violation(program, x, units, sizes))
    return trial if trial.value < math.inf and program.differentiate(trial) else None
