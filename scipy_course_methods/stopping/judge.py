"""Decides whether a run has found a minimiser, can go on, or has failed, and why."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..curvature.source import Hessians
from ..problem.arrays import scattered
from ..problem.calls import LimitReached
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point, Stalled
from ..problem.probes import (
    FEW_LENGTHS,
    MANY_LENGTHS,
    is_noisy,
    is_surprising,
    measure_noise,
    refute,
)
from ..steps.line import Line
from ..steps.searches import StrongWolfe
from . import endings
from .convergence import GTOL, GradientTest, Progress, StepTest, differ_clearly, ran_away
from .diagnosis import no_progress, unbounded, wrong_jac
from .endings import Ending
from .outlook import Outlook, leave_saddle, newton_outlook, polish
from .tolerances import Tolerances

RESTARTS, MOST_RESTARTS = 2, 30  # after stalls with no progress between them, and in all


class MinimumJudge:
    """The judge of the methods that keep every iterate feasible.

    `hessians` is given by second-order methods, which then leave saddles. `extra_test` is a
    stopping test of the method's own, and `reset` makes the method forget its model.
    """

    def __init__(
        self,
        objective: Objective,
        tolerances: Tolerances,
        hessians: Hessians | None = None,
        extra_test: Callable[[Point], bool] | None = None,
        reset: Callable[[], None] | None = None,
    ) -> None:
        self._objective, self._tolerances = objective, tolerances
        self._extra_test, self._reset = extra_test, reset
        self._hessians = hessians if hessians is not None and hessians.exact else None
        self._gradient_test = GradientTest(objective, tolerances)
        watches_steps = tolerances.ftol or tolerances.xtol or tolerances.xrtol
        self._step_test = StepTest(objective, tolerances, self._outlook) if watches_steps else None
        self._progress = Progress(objective)
        self._restarts = self._all_restarts = 0
        self._value_at_stall = math.inf

    def begin(self, point: Point) -> Ending | None:
        objective = self._objective
        self._best = self._previous = self._earlier = point
        if conflict := objective.feasible.conflict(point.x):
            return endings.INCONSISTENT.saying(detail=conflict)
        if not math.isfinite(point.value):
            return endings.BAD_START.saying(what="f")
        objective.refresh(point)
        return None if point.finite else endings.BAD_START.saying(what="The gradient")

    def assess(self, point: Point) -> Ending | Point | None:
        previous, self._previous = self._previous, point
        if differ_clearly(previous, point):
            self._earlier = previous
        if point.value <= self._best.value:
            self._best = point
        if self._gradient_test.passes(point) and (verdict := self._confirm(self._earlier, point)):
            return verdict
        if self._extra_test is not None and self._extra_test(point):
            return self._unless_saddle(point, endings.CONVERGED)
        if self._step_test is not None and (name := self._step_test.passes(previous, point)):
            return self._unless_saddle(point, endings.WITHIN.saying(name=name))
        differences = self._objective.differences
        if self._progress.has_ended(point) or (
            differences and differences.are_outrun(previous.x, point.x)
        ):
            raise Stalled
        return None

    def stalled(self, point: Point) -> Ending | Point:
        """Find out why: coarse differences, rounding at a minimiser, a wrong jac, a poor model."""
        objective = self._objective
        if ran_away(objective, point):
            return unbounded(point)
        noisier = self._measure_noise(point)
        if self._sharpen(point):
            return point
        if noisier and objective.differences is not None:
            self._refresh(point)
        self._all_restarts += 1
        noise, outlook = objective.noise(point.value), self._outlook(point)
        if outlook.decrease <= noise and not is_noisy(objective, point):
            return self._at_rounding(point, outlook)
        if wrong := wrong_jac(objective, point, -point.reduced):
            return wrong
        self._restarts = 1 if point.value < self._value_at_stall - noise else self._restarts + 1
        self._value_at_stall = point.value
        if self._restarts > RESTARTS or self._all_restarts > MOST_RESTARTS:
            return wrong_jac(objective, point, outlook.step) or no_progress(objective, point)
        if self._reset is not None and (self._restarts > 1 or not noisier):
            self._reset()
        return self._better_point(point, outlook) or point

    def salvage(self, latest: Point) -> Point:
        objective = self._objective
        best = self._best if self._best.value < latest.value else latest
        if not objective.lowest_value < best.value - objective.noise(best.value):
            return best
        unknown = np.full(best.x.size, np.nan)
        lowest = Point(objective.lowest_x, objective.lowest_value, unknown, EVERY_DIRECTION)
        with contextlib.suppress(LimitReached):
            objective.refresh(lowest)
        return lowest

    def _confirm(self, previous: Point, point: Point) -> Ending | Point | None:
        """Check that a small gradient is real, and that the point is no saddle."""
        objective, test = self._objective, self._gradient_test
        if objective.differences is None:
            way_back = None
            if point.x is objective.x0 and not self._tolerances.replaces_default_test:
                way_back = objective.feasible.inward(
                    point.x, point.gradient + scattered(point.x.size) * (point.gradient == 0)
                )
            elif is_surprising(objective, previous, point):
                way_back = previous.x - point.x
            if way_back is not None and (
                wrong := wrong_jac(objective, point, way_back, test.tolerance)
            ):
                return wrong
        elif not objective.differences.suffice(point.value, test.tolerance):
            while self._sharpen(point):
                if not test.passes(point):
                    return None
            if is_noisy(objective, point):
                return None
            if verdict := self._refuted(point, 10 * test.tolerance, FEW_LENGTHS):
                return verdict
        return self._unless_saddle(point, endings.CONVERGED)

    def _at_rounding(self, point: Point, outlook: Outlook) -> Ending | Point:
        """Call it a success, unless an experiment finds a better point after all."""
        return (
            self._better_point(point, outlook)
            or wrong_jac(self._objective, point, -point.reduced, GTOL)
            or self._refuted(point, 0.0, MANY_LENGTHS)
            or self._unless_saddle(point, endings.AT_ROUNDING.saying(norm=point.optimality))
        )

    def _refuted(
        self, point: Point, slope: float, lengths: tuple[float, ...]
    ) -> Ending | Point | None:
        objective = self._objective
        if (found := refute(objective, point, slope, lengths)) is None:
            return None
        self._all_restarts += 1
        may_move = not self._tolerances.by_the_book and self._all_restarts <= MOST_RESTARTS
        if may_move and (lower := objective.point(*found)).finite:
            return lower
        return no_progress(objective, point)

    def _unless_saddle(self, point: Point, ending: Ending) -> Ending | Point:
        if self._hessians is None:
            return ending
        lower = leave_saddle(self._objective, point, self._hessians.at(point))
        if lower is None:
            return ending
        return endings.SADDLE if self._tolerances.by_the_book else lower

    def _sharpen(self, point: Point) -> bool:
        differences = self._objective.differences
        if differences is None or not (differences.sharpen() or differences.extrapolate()):
            return False
        self._refresh(point)
        return True

    def _refresh(self, point: Point) -> None:
        gradient, face = point.gradient, point.face
        self._objective.refresh(point)
        if not point.finite:
            point.set_gradient(gradient, face)

    def _measure_noise(self, point: Point) -> bool:
        """Measure the noise in f, and return whether it is far from what was assumed."""
        objective, function = self._objective, self._objective.function
        assumed = function.noise(point.value)
        function.measured_noise = measure_noise(objective, point)
        return not assumed / 4 <= function.noise(point.value) <= 4 * assumed

    def _outlook(self, point: Point) -> Outlook:
        hessians = self._hessians
        model = hessians.at(point) if hessians is not None and hessians.given else None
        return newton_outlook(self._objective, point, model)

    def _better_point(self, point: Point, outlook: Outlook) -> Point | None:
        """Return a point along the outlook's step that is better beyond doubt, if there is one."""
        objective = self._objective
        if self._tolerances.by_the_book or self._all_restarts > MOST_RESTARTS:
            return None
        with contextlib.suppress(Stalled):
            found = StrongWolfe(trials=20)(Line(objective, point, outlook.step), 1.0)
            if found.value < point.value - objective.noise(point.value):
                return found
        return polish(objective, point, outlook) if point.optimality > GTOL else None
