"""The judge of the constrained method: a KKT point, a way on, an infeasible problem, or a fault."""

from __future__ import annotations

import math

import numpy as np

from ...interface.options import Options
from ...problem.arrays import is_finite, largest
from ...problem.objective import Stalled
from ...stopping import statuses
from ...stopping.diagnosis import no_progress, unbounded, wrong_jac
from ...stopping.progress import left_a_spike, ran_away
from ...stopping.statuses import Status
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint
from ..program import Program
from ..sqp.merit import CUT_SHORT
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest, Progress
from .nonsmooth import Kinks
from .refine import Precision
from .rescue import Recovery
from .verify import Confirmation, Verdict
from .wrong_jacobian import wrong_block

RESTARTS, MOST_RESTARTS = 2, 25  # with no progress between them, and in all
FEW, SHARE = 3, 0.25  # the iterations that confirming may take: a few, and a share of all
PROGRESS = 100.0  # times the gain that does not matter, between two stalls
TINY = 1e-4  # a search that is cut to this share of x may have been misled by noise
TRUSTED = 1e-3  # the largest relative KKT error that rounding may be blamed for


class KKTJudge:
    """Ends a run at a feasible point where what is left to gain is too small to matter or to see.

    That gain is the point's `forecast` and its `gap`. The next few iterations confirm it.
    """

    def __init__(self, program: Program, hessian: LagrangianHessian, options: Options) -> None:
        self._program, self._hessian, self._options = program, hessian, options
        self._iterations = self._confirming = self._restarts = self._all_restarts = 0
        self._value_at_stall = math.inf

    def begin(self, point: ConstrainedPoint) -> Status | None:
        program = self._program
        self._start = self._previous = point
        if not math.isfinite(point.value):
            return statuses.BAD_START.format(what="f")
        if not is_finite(point.values):
            row = int(np.isfinite(point.values).argmin())
            return statuses.BAD_START.format(what=program.constraints.label(row))
        if not program.differentiate(point):
            return statuses.BAD_START.format(what="The gradient or a constraint's Jacobian")
        self._test = test = KKTTest(program, self._options.tolerances(), point)
        self._progress, self._kinks = Progress(program, test), Kinks(program, test)
        self._precision = Precision(program, test, self._forget)
        self._confirmation = Confirmation(program, self._hessian, test, self._precision, point)
        self._recovery = Recovery(program, self._hessian, test, point)
        return None

    def assess(self, point: ConstrainedPoint) -> Verdict | None:
        test, confirmation, maxiter = self._test, self._confirmation, self._options.maxiter
        if confirmation.last and point is confirmation.last[0]:
            return confirmation.last[1]
        previous, self._previous = self._previous, point
        if previous is self._start and left_a_spike(previous, point):
            self._program.objective.start_again(point.value)
            return self.begin(point)
        self._iterations += 1
        confirmation.note(previous, point)
        confirmation.may_step = maxiter is None or self._iterations <= maxiter
        self._program.note(point)
        self._recovery.remember(point)
        self._kinks.remember(point)
        if test.is_feasible(point):
            if status := test.callers_ending(point, previous.value - point.value):
                return self._confirm(point, status)
            if test.by_default and test.is_enough(point):
                if test.is_ample(point) and test.is_explored(point):
                    return self._confirm(point)
                self._confirming += 1
        if (point.step or 1.0) < CUT_SHORT and (verdict := self._cut_short(previous, point)):
            return verdict
        spent = self._confirming > FEW + SHARE * self._iterations
        if spent or self._progress.has_ended(point) or ran_away(self._program.objective, point):
            raise Stalled
        return None

    def stalled(self, point: ConstrainedPoint) -> Verdict:
        program, test, recovery = self._program, self._test, self._recovery
        self._progress, self._confirming = Progress(program, test), 0
        self._all_restarts += 1
        feasible = test.is_feasible(point, NEARLY_FEASIBLE)
        if feasible and ran_away(program.objective, point):
            return unbounded(point)
        if feasible and point is self._start and not test.is_enough(point):
            recovery.look_around(point)
        if feasible and test.is_enough(point) and test.is_explored(point):
            may_mend = self._all_restarts <= RESTARTS and not test.is_feasible(point)
            mended = recovery.restored(point) if may_mend else None
            return mended or self._confirm(point)
        if verdict := self._at_kink(point):
            return verdict
        if self._all_restarts <= MOST_RESTARTS:
            if self._precision.review(point, feasible):
                return point
            found = self._stalled_feasible(point) if feasible else recovery.restored(point)
            if found:
                self._hessian.reset()
                if found is point and self._kinks.seen:
                    recovery.look_around(point)
                return found
        return self._wrong_derivative(point) or self._start_over(point)

    def salvage(self, latest: ConstrainedPoint) -> ConstrainedPoint:
        if not self._iterations:
            return latest
        self._recovery.remember(latest)
        return self._recovery.best

    def _confirm(self, point: ConstrainedPoint, status: Status | None = None) -> Verdict:
        return self._confirmation(point, status) or self._start_over(point)

    def _cut_short(self, previous: ConstrainedPoint, point: ConstrainedPoint) -> Verdict | None:
        """Look for what the search ran into: noise in the differences, or a minimiser at a kink."""
        tiny = largest((point.x - previous.x) / point.sizes) < TINY
        if tiny and self._precision.differences_were_noise(point):
            return point
        return self._at_kink(point)

    def _at_kink(self, point: ConstrainedPoint) -> Verdict | None:
        """End the run if the slopes around a point cancel, and are no differences of noise."""
        if not self._kinks.is_minimiser(point):
            return None
        if self._precision.differences_were_noise(point):
            return point
        if self._test.is_enough(point) and self._test.is_explored(point):
            return self._confirm(point)  # slopes this small cancel across a smooth valley too
        return self._confirmation.finish(point, statuses.AT_KINK)

    def _stalled_feasible(self, point: ConstrainedPoint) -> Verdict | None:
        """Succeed if the model was at fault, at a kink, or if a fresh model gains nothing."""
        test = self._test
        if self._recovery.finds_multipliers(point):
            return self._confirm(point)
        if test.is_degenerate(point):
            return None
        if self._kinks.is_minimiser_after_looking(point):
            return self._confirmation.finish(point, statuses.AT_KINK)
        if self._precision.finds_jumps(point):
            return point
        if wrong := self._wrong_derivative(point):
            return wrong
        progressed = point.value < self._value_at_stall - PROGRESS * test.allowance(point)
        self._restarts, self._value_at_stall = 1 if progressed else self._restarts + 1, point.value
        plausible = (
            largest(point.reduced * point.sizes)
            <= TRUSTED * self._program.scales.largest_gradient_norm
        )
        if not progressed and plausible and test.is_enough(point):
            return self._confirm(point)
        return point if self._restarts <= RESTARTS else None

    def _forget(self) -> None:
        """Drop what was learnt from differences that were all noise."""
        self._hessian.reset()
        self._kinks.forget()

    def _start_over(self, point: ConstrainedPoint) -> Verdict:
        found = self._recovery.start_over(point)
        self._hessian.reset()
        self._restarts = 0
        if found is self._start:
            self._all_restarts = 0
        return found or self._failure(point)

    def _failure(self, point: ConstrainedPoint) -> Status:
        if not self._test.is_feasible(self._recovery.best, NEARLY_FEASIBLE):
            return self._recovery.infeasible()
        if self._test.is_degenerate(point):
            return statuses.DEGENERATE
        return no_progress(self._program.objective, self._recovery.best)

    def _wrong_derivative(self, point: ConstrainedPoint) -> Status | None:
        if self._kinks.seen:  # then no slope holds on both sides
            return None
        if block := wrong_block(self._program, point):
            return statuses.WRONG_JACOBIAN.format(name=block.name)
        return wrong_jac(self._program.objective, point, -point.reduced * point.sizes**2)
