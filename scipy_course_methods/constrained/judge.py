"""The judge of the constrained method: a KKT point, a way on, an infeasible problem, or a fault."""

from __future__ import annotations

import math

import numpy as np

from ..interface.options import Options
from ..problem.arrays import Vector, norm
from ..problem.differences import Differences
from ..problem.objective import Stalled
from ..problem.probes import (
    FEW_LENGTHS,
    MANY_LENGTHS,
    is_noisy,
    is_surprising,
    measure_noise,
    refute,
)
from ..stopping import endings
from ..stopping.convergence import differ_clearly, ran_away
from ..stopping.diagnosis import no_progress, unbounded, wrong_jac
from ..stopping.endings import Ending
from .given_hessians import GivenHessians
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest
from .kkt_system import row_sizes
from .multipliers import refit_multipliers
from .program import ConstrainedPoint, Program
from .restoration import less_infeasible
from .secant_hessians import LagrangianHessian
from .tangent import leave_constrained_saddle, tangent_outlook
from .wrong_jacobian import wrong_block

RESTARTS, MOST_RESTARTS = 2, 25  # with no progress between them, and in all
NUDGES = (0.1, -0.3, 1.0)  # relative moves away from a point at which the constraints are flat
REGULAR = 1e6  # multipliers above this many times the gradient show dependent constraints
TRUSTED = 1e-3  # the largest relative KKT error that rounding may be blamed for
NAMED = 3  # violated constraints in the message


class KKTJudge:
    """Judges points that may be infeasible, and finds a way on when SQP has none."""

    def __init__(self, program: Program, hessian: LagrangianHessian, options: Options) -> None:
        self._program, self._hessian = program, hessian
        self._test = KKTTest(program, options)
        self._restarts = self._all_restarts = 0
        self._value_at_stall = math.inf
        self._nudges = list(NUDGES)

    def begin(self, point: ConstrainedPoint) -> Ending | None:
        self._best = self._start = self._previous = self._earlier = point
        if not math.isfinite(point.value):
            return endings.BAD_START.saying(what="f")
        if not np.isfinite(point.values).all():
            row = int(np.isfinite(point.values).argmin())
            return endings.BAD_START.saying(what=self._program.constraints.label(row))
        if not self._program.differentiate(point):
            return endings.BAD_START.saying(what="The gradient or a constraint's Jacobian")
        return None

    def assess(self, point: ConstrainedPoint) -> Ending | ConstrainedPoint | None:
        if differ_clearly(self._previous, point):
            self._earlier = self._previous
        self._previous = point
        objective, test = self._program.objective, self._test
        test.note(point)
        self._remember(point)
        if test.is_stationary(point) and test.is_feasible(point):
            return self._confirm(point)
        if ran_away(objective, point) or test.is_hopeless(point):
            raise Stalled
        return None

    def stalled(self, point: ConstrainedPoint) -> Ending | ConstrainedPoint:
        test = self._test
        test.restart()
        feasible = test.is_feasible(point, NEARLY_FEASIBLE)
        if feasible and ran_away(self._program.objective, point):
            return unbounded(point)
        if self._sharpen(point):
            return point
        refit_multipliers(self._program, point)
        if feasible and test.is_stationary(point):
            return self._confirm(point)
        self._all_restarts += 1
        self._hessian.reset()
        found = self._stalled_feasible(point) if feasible else self._restored(point)
        if isinstance(found, Ending) or (found and self._all_restarts <= MOST_RESTARTS):
            return found
        return self._wrong_derivative(point) or self._start_over() or self._failure()

    def salvage(self, latest: ConstrainedPoint) -> ConstrainedPoint:
        self._remember(latest)
        return self._best

    def _remember(self, point: ConstrainedPoint) -> None:
        """Keep the lowest feasible point, or else the least infeasible one."""

        def rank(each: ConstrainedPoint) -> tuple[float, float]:
            return 0.0 if self._test.is_feasible(each) else norm(each.excess), each.value

        if rank(point) <= rank(self._best):
            self._best = point

    def _confirm(self, point: ConstrainedPoint) -> Ending | ConstrainedPoint:
        """Check that the derivatives can be believed, and that the point is no saddle."""
        objective, test, start = self._program.objective, self._test, self._start
        while self._sharpen(point):
            if not test.is_stationary(point):
                return point
        if point.value > start.value and not start.excess.any():  # a worse minimum than the start
            return self._start_over() or self._failure()
        verdict: Ending | ConstrainedPoint | None = None
        if objective.differences is not None:
            if is_noisy(objective, point):
                return self._start_over() or self._failure()
            verdict = self._refuted(point, 10 * test.tolerance, FEW_LENGTHS)
        elif point is start:
            verdict = wrong_jac(objective, point, point.gradient, test.tolerance)
        elif is_surprising(objective, self._earlier, point):
            verdict = wrong_jac(objective, point, self._earlier.x - point.x, test.tolerance)
        return verdict or self._unless_saddle(point, endings.CONVERGED)

    def _refuted(
        self, point: ConstrainedPoint, slope: float, lengths: tuple[float, ...]
    ) -> Ending | ConstrainedPoint | None:
        program, constraints = self._program, self._program.constraints

        def is_feasible(x: Vector) -> bool:
            return not constraints.excess(constraints.values(x)).any()

        if (found := refute(program.objective, point, slope, lengths, is_feasible)) is None:
            return None
        self._all_restarts += 1
        lower = program.trial(found[0])
        usable = self._all_restarts <= MOST_RESTARTS and program.differentiate(lower)
        return lower if usable else self._failure()

    def _stalled_feasible(self, point: ConstrainedPoint) -> Ending | ConstrainedPoint | None:
        """Call it a success if rounding is to blame, and otherwise try again a few times."""
        program, objective, test = self._program, self._program.objective, self._test
        if test.multiplier_ratio(point) > REGULAR:
            return None
        objective.function.measured_noise = measure_noise(objective, point)
        noise = objective.noise(point.value)
        plausible = point.optimality <= TRUSTED * test.steepest and not is_noisy(objective, point)
        if plausible and tangent_outlook(program, point) <= noise:
            ending = endings.AT_ROUNDING.saying(norm=point.optimality)
            return (
                self._wrong_derivative(point)
                or self._refuted(point, 0.0, MANY_LENGTHS)
                or self._unless_saddle(point, ending)
            )
        self._restarts = 1 if point.value < self._value_at_stall - noise else self._restarts + 1
        self._value_at_stall = point.value
        return point if self._restarts <= RESTARTS else None

    def _restored(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Look for a less infeasible point, in several measures of violation and of distance."""
        by_slope = np.maximum(row_sizes(point.jacobian), 1e-3 * self._test.slopes)
        by_slope, plain = np.where(by_slope > 0, by_slope, 1.0), np.ones(by_slope.size)
        for units, relative in ((by_slope, False), (plain, False), (plain, True)):
            if found := less_infeasible(self._program, point, units, relative=relative):
                self._remember(found)
                if norm(found.excess) < 0.9 * norm(point.excess):
                    if not self._test.is_feasible(
                        point, 1e-3
                    ):  # bar the way back, as a filter would
                        self._program.most_violation = 0.5 * norm(point.excess)
                    return found
        return None

    def _start_over(self) -> ConstrainedPoint | None:
        """Return the start of a last resort, while there is one left.

        Poor multipliers spoil an exact Hessian, so a quasi-Newton run from x0 comes first. Then
        come moves away from the best point, which may be a singular point of the constraints.
        """
        program, hessian = self._program, self._hessian
        self._restarts, program.most_violation = 0, math.inf
        if program.constraints.linear.all() and not self._test.is_feasible(self._best, 1e-3):
            return None  # their violation is convex: another start would end the same way
        if isinstance(hessian, GivenHessians) and not hessian.definite:
            hessian.give_way()
            self._all_restarts = 0
            return self._start
        while self._nudges:
            units = np.ones(self._best.values.size)
            if found := less_infeasible(program, self._best, units, self._nudges.pop(0)):
                self._remember(found)
                if self._best is found or self._test.is_feasible(self._best, NEARLY_FEASIBLE):
                    return found
        return None

    def _failure(self) -> Ending:
        best, objective = self._best, self._program.objective
        if self._test.is_feasible(best, NEARLY_FEASIBLE):
            if self._test.multiplier_ratio(self._previous) > REGULAR:
                return endings.DEGENERATE
            return no_progress(objective, best)
        sizes, label = np.abs(best.excess), self._program.constraints.label
        worst = [int(row) for row in np.argsort(-sizes, kind="stable")[:NAMED]]
        named = (
            f"{label(row)} by {sizes[row]:.3g}" for row in worst if sizes[row] > 1e-3 * sizes.max()
        )
        return endings.NO_FEASIBLE_POINT.saying(detail=", ".join(named))

    def _sharpen(self, point: ConstrainedPoint) -> bool:
        program = self._program
        constraints = program.constraints
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if isinstance(block.jacobian, Differences):  # near 0, a value hides its own rounding
                block.jacobian.function.measured_noise = norm(point.rounding[rows]) / 10
        if not [each for each in program.differences if each.sharpen() or each.extrapolate()]:
            return False
        program.differentiate(point)
        refit_multipliers(program, point)
        return True

    def _unless_saddle(self, point: ConstrainedPoint, ending: Ending) -> Ending | ConstrainedPoint:
        hessian = self._hessian
        if (
            isinstance(hessian, GivenHessians)
            and hessian.complete
            and (exact := hessian.summed(point))
        ):
            return leave_constrained_saddle(self._program, point, exact.base) or ending
        return ending

    def _wrong_derivative(self, point: ConstrainedPoint) -> Ending | None:
        if block := wrong_block(self._program, point):
            return endings.WRONG_JACOBIAN.saying(name=block.name)
        return wrong_jac(self._program.objective, point, -point.reduced, self._test.tolerance)
