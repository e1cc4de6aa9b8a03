"""Ways on for a constrained run that is stuck, and the best point that it has reached."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import largest, norm
from ...stopping import statuses
from ...stopping.statuses import Status
from ..hessians.given import GivenHessians
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint
from ..program import Program
from ..restoration import less_infeasible
from ..sqp.multipliers import refit_multipliers
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest

NUDGES = (0.1, -0.3, 1.0)  # relative moves away from a point at which the constraints are flat
FAR_FROM_FEASIBLE = 1e-3
LOOK = 1e-3  # the relative distance over which a curvature is measured
LOST = 1e-16  # a gain of this share of the rise over that distance shows a minimiser
EXACT = 1e-7  # the share of the gradient that multipliers may leave, with no model to vouch for it
NAMED = 3  # violated constraints in the message


class Recovery:
    """Keeps the lowest feasible point, or else the least infeasible one, and looks beyond it."""

    def __init__(
        self, program: Program, hessian: LagrangianHessian, test: KKTTest, start: ConstrainedPoint
    ) -> None:
        self._program, self._hessian, self._test = program, hessian, test
        self.best = self._start = start
        self._rank = math.inf, math.inf
        self._nudges = list(NUDGES)

    def remember(self, point: ConstrainedPoint) -> None:
        """Note a point that has its derivatives."""
        rank = 0.0 if self._test.is_feasible(point) else norm(point.excess), point.value
        if rank <= self._rank:
            self.best, self._rank = point, rank

    def look_around(self, point: ConstrainedPoint) -> None:
        """Tell the model the curvature down the slope from a point that no step could leave."""
        program = self._program
        if program.remodel and (near := program.downhill(point, point.reduced, LOOK)):
            self._hessian.update(point, near)
            program.remodel(point)
            if point.prediction and point.prediction.decrease <= max(
                self._test.noise(point), LOST * abs(near.value - point.value)
            ):
                program.note(near)

    def finds_multipliers(self, point: ConstrainedPoint) -> bool:
        """Return whether least squares meets the KKT conditions where a spoilt model could not."""
        program, test, multipliers = self._program, self._test, point.multipliers
        if program.remodel is None:  # the multipliers do not tell the active rows
            return False
        refit_multipliers(program, point)
        exact = largest(point.reduced * point.sizes) <= EXACT * point.scaled_gradient_norm
        if (
            exact
            and point.complementarity <= test.allowance(point)
            and not test.is_degenerate(point)
        ):
            return True
        program.set_multipliers(point, multipliers)
        return False

    def restored(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Look for a less infeasible point, in several measures of violation and of distance."""
        program = self._program
        scaled_row_norms = np.maximum(
            point.scaled_row_norms, 1e-3 * program.scales.scaled_row_norms
        )
        scaled_row_norms, plain = (
            np.where(scaled_row_norms > 0, scaled_row_norms, 1.0),
            np.ones(scaled_row_norms.size),
        )
        for units, relative in ((scaled_row_norms, False), (plain, False), (plain, True)):
            if found := less_infeasible(program, point, units, relative=relative):
                self.remember(found)
                if norm(found.excess) < 0.9 * norm(point.excess):
                    if not self._test.is_feasible(point, FAR_FROM_FEASIBLE):
                        program.most_violation = 0.5 * norm(point.excess)  # bar the way back
                    program.rebalance(found)
                    return found
        return None

    def start_over(self, stuck: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the start of a last resort, while there is one left.

        Poor multipliers spoil an exact Hessian, so a quasi-Newton run from x0 comes first. Then
        come moves away from the best point, which may be a singular point of the constraints.
        """
        program, hessian, test = self._program, self._hessian, self._test
        program.most_violation = math.inf
        if program.constraints.linear.all() and not test.is_feasible(self.best, FAR_FROM_FEASIBLE):
            return None  # their violation is convex: another start would end the same way
        if isinstance(hessian, GivenHessians) and not hessian.definite:
            hessian.use_quasi_newton()
            return self._start
        singular = test.is_degenerate(stuck) or not test.is_feasible(stuck, NEARLY_FEASIBLE)
        while self._nudges and singular:
            units = np.ones(self.best.values.size)
            if found := less_infeasible(program, self.best, units, self._nudges.pop(0)):
                self.remember(found)
                if self.best is found or test.is_feasible(self.best, NEARLY_FEASIBLE):
                    return found
        return None

    def infeasible(self) -> Status:
        """Report the constraints that the best point violates most."""
        sizes, label = np.abs(self.best.excess), self._program.constraints.label
        worst = [int(row) for row in np.argsort(-sizes, kind="stable")[:NAMED]]
        named = (
            f"{label(row)} by {sizes[row]:.3g}" for row in worst if sizes[row] > 1e-3 * sizes.max()
        )
        return statuses.NO_FEASIBLE_POINT.format(detail=", ".join(named))
