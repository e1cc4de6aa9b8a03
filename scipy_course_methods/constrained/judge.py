"""The judge of the constrained method: a KKT point, a way on, an infeasible problem, or a fault."""

from __future__ import annotations

import math

import numpy as np

from ..interface.options import Options
from ..problem.arrays import Vector, is_finite, largest
from ..problem.objective import Stalled
from ..problem.probes import FEW_LENGTHS, is_noisy, is_surprising, note_noise, refute
from ..stopping import endings
from ..stopping.diagnosis import at_noise, no_progress, unbounded, wrong_jac, wrong_jac_on_the_way
from ..stopping.endings import Ending
from ..stopping.progress import differ_clearly, ran_away
from .given_hessians import GivenHessians
from .kinked import Kinks
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest, Progress
from .merit import CUT_SHORT
from .point import ConstrainedPoint
from .precision import Precision
from .program import Program
from .recovery import Recovery
from .secant_hessians import LagrangianHessian
from .tangent import just_inside, leave_constrained_saddle
from .wrong_jacobian import wrong_block

RESTARTS, MOST_RESTARTS = 2, 25  # with no progress between them, and in all
FEW, SHARE = 3, 0.25  # the iterations that confirming may take: a few, and a share of all
PROGRESS = 100.0  # times the gain that does not matter, between two stalls
TINY = 1e-4  # a search that is cut to this share of x may have been misled by noise
SAME = 1e-8  # the relative distance within which two points are one minimiser
TRUSTED = 1e-3  # the largest relative KKT error that rounding may be blamed for

Verdict = Ending | ConstrainedPoint


class KKTJudge:
    """Ends a run at a feasible point where what is left to gain is too small to matter or to see.

    That gain is the point's `forecast` and its `gap`. The next few iterations confirm it.
    """

    def __init__(self, program: Program, hessian: LagrangianHessian, options: Options) -> None:
        self._program, self._hessian, self._options = program, hessian, options
        self._iterations = self._confirming = self._restarts = self._all_restarts = 0
        self._value_at_stall = math.inf
        self._last: tuple[ConstrainedPoint, Ending] | None = None  # a point that ends the run

    def begin(self, point: ConstrainedPoint) -> Ending | None:
        program = self._program
        self._start = self._previous = self._earlier = point
        if not math.isfinite(point.value):
            return endings.BAD_START.saying(what="f")
        if not is_finite(point.values):
            row = int(np.isfinite(point.values).argmin())
            return endings.BAD_START.saying(what=program.constraints.label(row))
        if not program.differentiate(point):
            return endings.BAD_START.saying(what="The gradient or a constraint's Jacobian")
        self._test = test = KKTTest(program, self._options.tolerances(), point)
        self._progress, self._precision = (
            Progress(program, test),
            Precision(program, self._hessian, test),
        )
        self._kinks = Kinks(program, test)
        self._recovery = Recovery(program, self._hessian, test, point)
        return None

    def assess(self, point: ConstrainedPoint) -> Verdict | None:
        if self._last and point is self._last[0]:
            return self._last[1]
        test, previous, self._previous = self._test, self._previous, point
        if differ_clearly(previous, point):
            self._earlier = previous
        self._iterations += 1
        self._program.note(point)
        self._recovery.remember(point)
        self._kinks.remember(point)
        if test.is_feasible(point):
            if ending := test.callers_ending(point, previous.value - point.value):
                return self._confirm(point, ending)
            if test.by_default and test.is_enough(point):
                if test.is_ample(point) and test.is_explored(point):
                    return self._confirm(point, self._success(point))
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
            return mended or self._confirm(point, self._success(point))
        if self._kinks.is_minimiser(point):
            return self._at_kink(point)
        if self._all_restarts <= MOST_RESTARTS:
            if self._precision.review(point, feasible):
                if is_noisy(program.objective, point):
                    self._kinks.forget()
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

    def _confirm(self, point: ConstrainedPoint, ending: Ending) -> Verdict:
        """Check that the derivatives can be believed, and that the point is no saddle."""
        objective, start = self._program.objective, self._start
        if self._precision.could_hide_a_gain(point) and self._precision.sharpen(point):
            return point
        if point.value > start.value and not start.violation:
            if largest((point.x - start.x) / point.sizes) <= SAME:
                self._last = start, ending if ending.success else self._success(start)
                return start
            if point.value > start.value + objective.noise(point.value):
                return self._start_over(point)  # a worse minimum than the start
        fault = wrong_jac_on_the_way(objective, start, self._earlier, point, point.optimality)
        if fault and note_noise(objective, point):  # noise can pass for a wrong slope
            fault = wrong_jac_on_the_way(objective, start, self._earlier, point, point.optimality)
        return (
            fault
            or self._refuted(point)
            or self._lower_than_saddle(point)
            or self._finish(point, ending)
        )

    def _cut_short(self, previous: ConstrainedPoint, point: ConstrainedPoint) -> Verdict | None:
        """Look for what the search ran into: noise in the differences, or a minimiser at a kink."""
        tiny = largest((point.x - previous.x) / point.sizes) < TINY
        if tiny and self._precision.differences_were_noise(point):
            self._kinks.forget()
            return point
        return self._at_kink(point) if self._kinks.is_minimiser(point) else None

    def _at_kink(self, point: ConstrainedPoint) -> Verdict:
        """End the run, unless the slopes that cancel are differences of noise."""
        if self._precision.differences_were_noise(point):
            self._kinks.forget()
            return point
        return self._finish(point, endings.AT_KINK)

    def _finish(self, point: ConstrainedPoint, ending: Ending) -> Verdict:
        """End the run, after one more step if that makes every inequality hold exactly."""
        may_step = self._options.maxiter is None or self._iterations <= self._options.maxiter
        if not may_step:
            return ending
        last = (self._program.land and self._program.land(point)) or point
        inside = just_inside(self._program, last)
        if inside and self._test.infeasibility(inside) <= self._test.infeasibility(last):
            last = inside
        self._last = last, ending
        return ending if last is point else last

    def _success(self, point: ConstrainedPoint) -> Ending:
        objective = self._program.objective
        noisy, function = is_noisy(objective, point), objective.function
        if noisy and 2 * function.noise(point.value) < function.measured_noise:
            note_noise(objective, point)  # it was measured at a far larger f
        plain = self._test.by_default and not noisy
        return endings.CONVERGED if plain else at_noise(objective, point)

    def _refuted(self, point: ConstrainedPoint) -> Verdict | None:
        """Look for a lower feasible point, if nothing has borne out the differences of f."""
        program, constraints, objective = (
            self._program,
            self._program.constraints,
            self._program.objective,
        )
        if objective.differences is None or not (
            point is self._start or is_surprising(objective, self._earlier, point)
        ):
            return None

        def is_feasible(x: Vector) -> bool:
            return not constraints.excess(constraints.values(x)).any()

        found = refute(objective, point, 10 * point.optimality, FEW_LENGTHS, is_feasible)
        if found is None:
            return None
        self._all_restarts += 1
        self._precision.review(point, True)
        lower = program.trial(found[0])
        usable = self._all_restarts <= MOST_RESTARTS and program.differentiate(lower)
        return lower if usable else self._failure(point)

    def _stalled_feasible(self, point: ConstrainedPoint) -> Verdict | None:
        """Succeed if the model was at fault, at a kink, or if a fresh model gains nothing."""
        test = self._test
        if self._recovery.finds_multipliers(point):
            return self._confirm(point, self._success(point))
        if test.is_degenerate(point):
            return None
        if self._kinks.is_minimiser_after_looking(point):
            return self._finish(point, endings.AT_KINK)
        if self._precision.finds_jumps(point):
            return point
        if wrong := self._wrong_derivative(point):
            return wrong
        progressed = point.value < self._value_at_stall - PROGRESS * test.allowance(point)
        self._restarts, self._value_at_stall = 1 if progressed else self._restarts + 1, point.value
        plausible = largest(point.reduced * point.sizes) <= TRUSTED * self._program.scales.steepest
        if not progressed and plausible and test.is_enough(point):
            return self._confirm(point, self._success(point))
        return point if self._restarts <= RESTARTS else None

    def _start_over(self, point: ConstrainedPoint) -> Verdict:
        found = self._recovery.start_over(point)
        self._hessian.reset()
        self._restarts = 0
        if found is self._start:
            self._all_restarts = 0
        return found or self._failure(point)

    def _failure(self, point: ConstrainedPoint) -> Ending:
        if not self._test.is_feasible(self._recovery.best, NEARLY_FEASIBLE):
            return self._recovery.infeasible()
        if self._test.is_degenerate(point):
            return endings.DEGENERATE
        return no_progress(self._program.objective, self._recovery.best)

    def _lower_than_saddle(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        hessian = self._hessian
        if point.forecast and point.forecast.convex:
            return None
        exact = isinstance(hessian, GivenHessians) and hessian.complete and hessian.summed(point)
        return leave_constrained_saddle(self._program, point, exact.base) if exact else None

    def _wrong_derivative(self, point: ConstrainedPoint) -> Ending | None:
        if self._kinks.seen:  # then no slope holds on both sides
            return None
        if block := wrong_block(self._program, point):
            return endings.WRONG_JACOBIAN.saying(name=block.name)
        return wrong_jac(self._program.objective, point, -point.reduced * point.sizes**2)
