"""How well f and the constraints are known: their noise, and the errors of their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...problem import noise
from ...problem.arrays import Vector, dot, largest, norm, pseudo_random
from ...problem.calls import Calls
from ...problem.differences import Differences
from ...problem.feasible import EVERY_DIRECTION
from ...problem.function import Function
from ...problem.objective import Objective, Point
from ...stopping import statuses
from ...stopping.statuses import Status
from ...stopping.taylor import hidden_slope, is_borne_out, wrong_jac
from ..hessians import LagrangianHessian
from ..point import ConstrainedAlgorithm, ConstrainedPoint
from ..program import Program
from .kkt_conditions import KKTTest

FARTHER = 1e-5  # of each variable's size: the step over which a differenced row is tested
AGREEMENT = 1e-2  # over that longer step, a sound row's slope holds to within this share
PROBE = 1e-3  # the relative distance over which a curvature is measured
NEGLIGIBLE = 1e-16  # a decrease of this share of the rise over that distance shows a minimiser
FLATTEST = 1e-6  # f is taken to curve by at least this share of its descent


class Precision:
    """Finds out whether a point's derivatives are good enough, and makes them better."""

    def __init__(self, program: Program, algorithm: ConstrainedAlgorithm, test: KKTTest) -> None:
        self._program, self._algorithm, self._test = program, algorithm, test

    def could_hide_a_decrease(self, point: ConstrainedPoint) -> bool:
        """Return whether the errors of finite differences could hide a decrease that counts.

        An error e = noise / h + truncation in the gradient hides about |D e|^2 / scale(f).
        """
        program, test, sizes = self._program, self._test, point.sizes
        noisy = program.objective.is_noisy(point)
        descent = abs(program.objective.start_value - point.value)
        curvature = max(point.gradient_scale, min(abs(point.value), descent), FLATTEST * descent)
        for each in program.differences:
            if each.scheme == "cs" or (each.scheme == "3-point" and noisy):
                continue  # nothing better is to be had
            errors = each.errors(test.noise(point) / 10, 2 * program.scales.slopes / sizes, sizes)
            if not test.tolerates(point, largest(errors), largest(errors * sizes) ** 2 / curvature):
                return True
        return False

    def active_rows_are_inaccurate(self, point: ConstrainedPoint) -> bool:
        """Return whether the differenced slope of an active row fails over a longer step.

        Where a constraint is flat, its forward differences are all error, and still block the way.
        """
        constraints, box = self._program.constraints, self._program.objective.feasible
        active = point.multipliers[: point.values.size] != 0
        if not (active.any() and any(each.scheme == "2-point" for each in constraints.differences)):
            return False
        step = FARTHER * point.sizes * pseudo_random(point.x.size)
        if (reach := box.reach(point.x, step)) is not None:
            step[reach < 1] *= -1
        x = box.move(point.x, step)[0]
        error = constraints.values(x) - point.values - point.jacobian @ (x - point.x)
        return not (np.abs(error) <= AGREEMENT * FARTHER * point.row_scales)[active].all()

    def update_constraint_noise(self, point: ConstrainedPoint) -> bool:
        """Take on any noise in the constraints that is well beyond their rounding."""
        program, constraints, found = self._program, self._program.constraints, False
        for i, (block, rows) in enumerate(zip(constraints.blocks, constraints.slices, strict=True)):
            if isinstance(block.values, Function):
                box, values = program.objective.feasible, point.values[rows]
                level = noise.measure_noise(block.values, box, point.x, values, point.sizes)
                if level > 10 * norm(point.rounding[rows]):
                    block.values.noise.assume(level=level)
                    program.note_noisy_block(i, block.values.noise)
                    found = True
        return found

    def raise_order(self, point: ConstrainedPoint) -> bool:
        """Move on to differences of a higher order; return whether there were any."""
        constraints = self._program.constraints
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if isinstance(block.jacobian, Differences):  # near 0, a value hides its own rounding
                known = block.jacobian.function.noise
                known.assume(level=max(known.measured, norm(point.rounding[rows]) / 10))
        raised = [each.use_central() or each.extrapolate() for each in self._program.differences]
        if any(raised):
            self.refresh(point)
        return any(raised)

    def probe_curvature(self, point: ConstrainedPoint, hessian: LagrangianHessian) -> None:
        """Update the Hessian by a short step along minus the Lagrangian's gradient, if possible."""
        program, algorithm = self._program, self._algorithm
        near = algorithm.has_active_set and program.along_descent(point, point.reduced, PROBE)
        if not near:
            return
        hessian.update(point, near)
        algorithm.update_model(point)
        unseen = max(self._test.noise(point), NEGLIGIBLE * abs(near.value - point.value))
        if point.prediction and point.prediction.decrease <= unseen:
            program.note(near)  # x is a minimiser, so its own gradient gives f no scale

    def refresh(self, point: ConstrainedPoint) -> None:
        """Work out a point's derivatives again, and the model that rests on them."""
        if self._program.differentiate(point):
            self._algorithm.update_model(point)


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
        function, gradient, objective.x0, objective.feasible, calls, sizing=objective.sizing
    )
    here = Point(
        point.x,
        dot(weights, point.values) + with_f * point.value,
        weights @ point.jacobian + with_f * point.gradient,
        EVERY_DIRECTION,
    )
    return combined, here
