"""Decides whether a run has found a minimiser, can go on, or has failed, and why."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..curvature.source import Hessians
from ..problem.arrays import largest, norm
from ..problem.calls import LimitReached
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point, Stalled
from ..problem.probes import is_surprising, measure_noise, slope_mismatch
from ..steps.line import Line
from ..steps.searches import StrongWolfe
from ..steps.second_order import Outlook, leave_saddle, newton_outlook
from . import endings
from .convergence import GTOL, GradientTest, ran_away
from .endings import Ending
from .options import Options

PATIENCE = 50  # iterations that lower neither f nor the gradient before a run counts as stalled
RESTARTS = 2  # after stalls with no progress between them
MOST_RESTARTS = 30
ROUNDING = 1e-6  # noise above this share of f, or of its fall, is not mere rounding


def is_noisy(objective: Objective, point: Point) -> bool:
    """Return whether the noise that was measured in f is more than rounding."""
    span = max(abs(point.value), objective.start_value - point.value)
    # At a start where f is 0 the span says nothing, but f itself may be exact.
    return objective.function.measured_noise > ROUNDING * (span or ROUNDING)


class MinimumJudge:
    """The judge of the methods that keep every iterate feasible.

    `hessians` is given by second-order methods, which then leave saddles. `extra_test` is a
    stopping test of the method's own.
    """

    def __init__(
        self,
        objective: Objective,
        options: Options,
        hessians: Hessians | None = None,
        extra_test: Callable[[Point], bool] | None = None,
        reset: Callable[[], None] | None = None,
    ) -> None:
        self._reset = reset
        self._objective, self._options, self._extra_test = objective, options, extra_test
        self._hessians = hessians if hessians is not None and hessians.exact else None
        self._gradient_test = GradientTest(objective, options)
        self._watches_steps = bool(options.ftol or options.xtol or options.xrtol)
        self._iterations = self._next_outlook = self._idle = 0
        self._restarts = self._all_restarts = 0
        self._value_at_stall = self._least_gradient = self._mark = math.inf

    def begin(self, point: Point) -> Ending | None:
        objective = self._objective
        self._best = self._previous = point
        if conflict := objective.feasible.conflict(point.x):
            return endings.INCONSISTENT.saying(detail=conflict)
        if not math.isfinite(point.value):
            return endings.BAD_START.saying(what="f")
        objective.refresh(point)
        return None if point.finite else endings.BAD_START.saying(what="The gradient")

    def assess(self, point: Point) -> Ending | Point | None:
        previous, self._previous = self._previous, point
        self._iterations += 1
        if point.value <= self._best.value:
            self._best = point
        if self._gradient_test.passes(point) and (verdict := self._confirm(previous, point)):
            return verdict
        if self._extra_test is not None and self._extra_test(point):
            return self._unless_saddle(point, endings.CONVERGED)
        if self._watches_steps and (ending := self._within_tolerance(previous, point)):
            return self._unless_saddle(point, ending)
        if self._iterations % 4 == 0 and ran_away(self._objective, point):
            return self._unbounded(point)
        self._watch_progress(point)
        return None

    def stalled(self, point: Point) -> Ending | Point:
        objective = self._objective
        self._idle = 0
        if ran_away(objective, point):
            return self._unbounded(point)
        if self._sharpen(point):
            return point
        self._all_restarts += 1
        noisier = self._measure_noise(point)
        if noisier and objective.differences is not None:
            self._refresh(point)
        noise = objective.noise(point.value)
        outlook = self._outlook(point)
        if outlook.decrease <= noise and not is_noisy(self._objective, point):
            if lower := self._lower_point(point, outlook):
                return lower
            ending = endings.AT_ROUNDING.saying(norm=point.optimality)
            return self._wrong_jac(point, -point.reduced, GTOL) or self._unless_saddle(
                point, ending
            )
        if wrong := self._wrong_jac(point, -point.reduced):
            return wrong
        self._restarts = 1 if point.value < self._value_at_stall - noise else self._restarts + 1
        self._value_at_stall = point.value
        if self._restarts <= RESTARTS and self._all_restarts <= MOST_RESTARTS:
            if self._reset is not None and (self._restarts > 1 or not noisier):
                self._reset()
            return self._lower_point(point, outlook) or point
        if is_noisy(self._objective, point):
            return endings.NOISY.saying(noise=objective.function.measured_noise)
        return self._wrong_jac(point, outlook.step) or endings.STUCK.saying(norm=point.optimality)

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
        differences = self._objective.differences
        if differences is None:
            if is_surprising(self._objective, previous, point):
                allowance = 10 * self._gradient_test.tolerance
                if wrong := self._wrong_jac(point, previous.x - point.x, allowance):
                    return wrong
        elif not (differences.pinned and self._resolves_tolerance(point)):
            while self._sharpen(point):
                if not self._gradient_test.passes(point):
                    return None
            if is_noisy(self._objective, point):
                return None
        return self._unless_saddle(point, endings.CONVERGED)

    def _resolves_tolerance(self, point: Point) -> bool:
        """Return whether differences could have shown a gradient as large as the tolerance."""
        objective, tolerance = self._objective, self._gradient_test.tolerance
        assert objective.differences is not None
        steps = objective.differences.steps
        return bool(objective.function.noise(point.value) <= tolerance * steps.min())

    def _wrong_jac(
        self, point: Point, direction: np.ndarray, allowance: float = 0.0
    ) -> Ending | None:
        if self._objective.differences is not None:
            return None
        slopes = slope_mismatch(self._objective, point, direction, allowance)
        return slopes and endings.WRONG_JAC.saying(claimed=slopes[0], shown=slopes[1])

    def _unless_saddle(self, point: Point, ending: Ending) -> Ending | Point:
        if self._hessians is None:
            return ending
        lower = leave_saddle(self._objective, point, self._hessians.at(point))
        if lower is None:
            return ending
        return endings.SADDLE if self._options.by_the_book else lower

    def _within_tolerance(self, previous: Point, point: Point) -> Ending | None:
        """Apply `ftol` and `xtol`. A short step only prompts a look at what is left to gain."""
        options = self._options
        if point is previous or self._iterations < self._next_outlook:
            return None
        ftol = options.ftol * max(abs(point.value), 1.0)
        xtol = (options.xtol or 0.0) + options.xrtol * norm(point.x)
        small_fall = 0 <= previous.value - point.value <= ftol and ftol > 0
        short_step = norm(point.x - previous.x) <= xtol
        if not (small_fall or short_step):
            return None
        self._next_outlook = 2 * self._iterations  # an outlook is dear: look ever more rarely
        outlook = self._outlook(point)
        # ftol is absolute below |f| = 1, so a tiny f must have made most of its descent as well.
        if small_fall and outlook.decrease <= min(
            ftol, 1e-3 * (self._objective.start_value - point.value)
        ):
            return endings.WITHIN.saying(name="ftol")
        if short_step and outlook.decrease < math.inf and norm(outlook.step) <= xtol:
            return endings.WITHIN.saying(name="xtol" if options.xtol else "xrtol")
        return None

    def _watch_progress(self, point: Point) -> None:
        if point.value < self._mark:
            self._mark, self._idle = point.value - self._objective.noise(point.value), 0
            self._least_gradient = point.optimality
        elif point.optimality < 0.99 * self._least_gradient:
            self._least_gradient, self._idle = point.optimality, 0
        else:
            self._idle += 1
            if self._idle > PATIENCE + self._iterations // 10:
                raise Stalled

    def _unbounded(self, point: Point) -> Ending:
        return endings.UNBOUNDED.saying(value=point.value, size=largest(point.x))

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
        function = self._objective.function
        assumed = function.noise(point.value)
        function.measured_noise = measure_noise(self._objective, point)
        return not assumed / 4 <= function.noise(point.value) <= 4 * assumed

    def _outlook(self, point: Point) -> Outlook:
        hessians = self._hessians
        model = hessians.at(point) if hessians is not None and hessians.given else None
        return newton_outlook(self._objective, point, model)

    def _lower_point(self, point: Point, outlook: Outlook) -> Point | None:
        """Return a point along the outlook's step that is better beyond doubt, if there is one."""
        objective = self._objective
        if self._options.by_the_book or self._all_restarts > MOST_RESTARTS:
            return None
        with contextlib.suppress(Stalled):
            found = StrongWolfe(trials=20)(Line(objective, point, outlook.step), 1.0)
            if found.value < point.value - objective.noise(point.value):
                return found
            if point.optimality > GTOL and found.optimality < 0.7 * point.optimality:
                return found
        return None
