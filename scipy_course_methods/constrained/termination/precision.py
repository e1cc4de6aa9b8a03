"""How well f and the constraints are known: their noise, and the errors of their differences."""

from __future__ import annotations

import numpy as np

from ...problem import noise
from ...problem.arrays import largest, norm, pseudo_random
from ...problem.differences import Differences
from ...problem.function import Function
from ..algorithm import ConstrainedAlgorithm
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint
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
