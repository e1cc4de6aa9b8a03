"""Tests the constraints' Jacobians against their values."""

from __future__ import annotations

from ...problem.arrays import dot, pseudo_random
from ...problem.calls import Calls
from ...problem.feasible import EVERY_DIRECTION
from ...problem.function import Function
from ...problem.objective import Objective, Point
from ...stopping.taylor import slope_mismatch
from ..constraints import Block
from ..point import ConstrainedPoint
from ..program import Program


def wrong_block(program: Program, point: ConstrainedPoint) -> Block | None:
    """Return a constraint whose `jac` clearly disagrees with its values, if there is one."""
    box, constraints = program.objective.feasible, program.constraints
    direction = box.inward(point.x, pseudo_random(point.x.size) * program.sizes(point.x))
    for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
        if callable(block.jacobian):
            weights, calls = 1 + pseudo_random(block.lower.size) / 2, Calls()
            mix = Function(block.name, lambda x, b, w: w @ b.values(x), (block, weights), calls)
            mix.noise.assume(level=dot(weights, point.rounding[rows]))
            slope = weights @ point.jacobian[rows]
            here = Point(point.x, dot(weights, point.values[rows]), slope, EVERY_DIRECTION)
            if slope_mismatch(
                Objective(mix, block.jacobian, program.objective.x0, box, calls), here, direction
            ):
                return block
    return None
