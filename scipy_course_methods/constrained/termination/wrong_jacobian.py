"""The Taylor test for the derivatives of a constrained problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...problem.arrays import Vector, dot, pseudo_random
from ...problem.calls import Calls
from ...problem.feasible import EVERY_DIRECTION
from ...problem.function import Function
from ...problem.objective import Objective, Point
from ...stopping import statuses
from ...stopping.statuses import Status
from ...stopping.taylor import hidden_slope, is_borne_out, wrong_jac
from ..point import ConstrainedPoint
from ..program import Program


def refute_derivatives(
    program: Program, point: ConstrainedPoint, path: Sequence[Point] = ()
) -> Status | None:
    """Blame a given derivative if it hides a slope along which the Lagrangian falls.

    Where f's gradient needs no test, its tangent stands in for f, which saves the calls.
    """
    objective, multipliers = program.objective, point.multipliers[: point.values.size]
    scale = max(objective.least_scale(point.value), point.gradient_scale) or abs(point.value)
    tests_f = not (objective.differences or is_borne_out(objective, path, scale))
    blocks = zip(program.constraints.blocks, program.constraints.slices, strict=True)
    if not (tests_f or any(callable(b.jacobian) and multipliers[rows].any() for b, rows in blocks)):
        return None

    def f(x: Vector) -> float:
        return objective.value(x) if tests_f else point.value + dot(point.gradient, x - point.x)

    lagrangian, here = _combination(program, point, multipliers, f)
    if (direction := hidden_slope(lagrangian, here, scale)) is None:
        return None
    return wrong_jacobian(program, point, direction) or wrong_jac(objective, point, direction)


def wrong_jacobian(program: Program, point: ConstrainedPoint, direction: Vector) -> Status | None:
    """Blame a constraint whose `jac` clearly disagrees with its values along a direction."""
    constraints = program.constraints
    for i, (block, rows) in enumerate(zip(constraints.blocks, constraints.slices, strict=True)):
        if callable(block.jacobian):
            weights = np.zeros(point.values.size)
            weights[rows] = 1 + pseudo_random(block.lower.size) / 2
            if wrong_jac(*_combination(program, point, weights), direction):
                return statuses.WRONG_JACOBIAN.format(name=block.name)._replace(constraint=i)
    return None


def _combination(
    program: Program,
    point: ConstrainedPoint,
    weights: Vector,
    f: Callable[[Vector], float] | None = None,
) -> tuple[Objective, Point]:
    """Return weights^T c, plus f if that is given, as an objective, and the point as one of it."""
    objective, constraints, with_f = program.objective, program.constraints, f is not None

    def value(x: Vector) -> float:
        values = constraints.values(x)
        if f is None:
            return dot(weights, values)
        admitted = not program.keeps_any or constraints.admit(values)
        return dot(weights, values) + f(x) if admitted else np.nan

    def gradient(x: Vector) -> Vector:  # only asked for without f
        found: Vector = weights @ constraints.jacobian(x, constraints.values(x))
        return found

    function = Function("the Lagrangian", value, (), calls := Calls())
    noise = dot(np.abs(weights), point.rounding) + with_f * objective.function.noise(point.value)
    function.noise.assume(level=noise, precision=objective.function.precision)
    combined = Objective(
        function, gradient, objective.x0, objective.feasible, calls, units=objective.units
    )
    here = Point(
        point.x,
        dot(weights, point.values) + with_f * point.value,
        weights @ point.jacobian + with_f * point.gradient,
        EVERY_DIRECTION,
    )
    return combined, here
