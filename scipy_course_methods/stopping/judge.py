"""Decides whether a run has found a minimiser, can go on, or has failed, and why."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..curvature.source import Hessians
from ..problem.arrays import dot
from ..problem.calls import LimitReached
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point, Stalled
from ..problem.probes import FEW_LENGTHS, is_noisy, lowest_along, note_noise, refute
from . import endings
from .convergence import Progress, ran_away
from .diagnosis import at_noise, no_progress, unbounded, wrong_jac, wrong_jac_on_the_way
from .endings import Ending
from .forecast import Forecast, Forecaster, Guide
from .goal import SCIPYS_GTOL, Goal
from .kinks import descent_at_kink
from .outlook import leave_saddle
from .tolerances import Tolerances

RESTARTS, MOST_RESTARTS = 1, 20  # after stalls with no progress between them, and in all
GRACE, GRACE_SHARE = 6, 0.15  # so many iterations, and this share more, may go to SciPy's gtol
STEEP = 1e-3  # a gradient that keeps this share of the first one may be that of a kink
MEAGRE = 0.01  # a step that yields less than this share of its forecast may have met a kink
MISJUDGED = 1e3  # times the allowance: a fall that shows a verdict to have been wrong


class MinimumJudge:
    """The judge of the methods that keep every iterate feasible.

    `hessians` is given by second-order methods, which then leave saddles, and `guide` by those
    with a model of their own. `extra_test` is a stopping test of the method's own.
    """

    def __init__(
        self,
        objective: Objective,
        tolerances: Tolerances,
        hessians: Hessians | None = None,
        extra_test: Callable[[Point], bool] | None = None,
        guide: Guide | None = None,
    ) -> None:
        self._objective, self._asked = objective, tolerances
        self._extra_test, self._guide = extra_test, guide
        self._hessians = hessians if hessians is not None and hessians.exact else None
        self._restarts = self._all_restarts = 0
        self._value_at_stall = math.inf
        self._forward = False
        self.finished: Point | None = None  # a minimiser, after which the run only polishes x

    def begin(self, point: Point) -> Ending | None:
        objective, asked = self._objective, self._asked
        self._progress = Progress(objective, point)
        if conflict := objective.feasible.conflict(point.x):
            return endings.INCONSISTENT.saying(detail=conflict)
        if not math.isfinite(point.value):
            return endings.BAD_START.saying(what="f")
        objective.refresh(point)
        goal = Goal(asked, point.value)
        self._forecaster = Forecaster(objective, goal, self._hessians, self._guide)
        self._gtol = max(asked.gtol or 0.0, (asked.gtol_rel or 0.0) * self._slope(point))
        self._forecasts = not asked.replaces_default_test or asked.ftol or asked.xtol or asked.xrtol
        return None if point.finite else endings.BAD_START.saying(what="The gradient")

    def assess(self, point: Point) -> Ending | Point | None:
        previous = self._progress.note(point)
        if self.finished is not None:
            return self._polishing(previous, point, self.finished)
        if self._slope(point) <= self._gtol and (verdict := self._within_gtol(point)):
            return verdict
        if self._extra_test is not None and self._extra_test(point):
            return self._unless_saddle(point, endings.CONVERGED)
        if (
            self._forecasts
            and previous is not point
            and self._forecaster.expects_little(previous, point)
            and (verdict := self._confirm(point))
        ):
            return verdict
        if self._progress.has_ended(previous, point):
            raise Stalled
        return None

    def stalled(self, point: Point) -> Ending | Point:
        """Find out why: coarse differences, noise at a minimiser, a poor model, a kink, a fault."""
        objective, forecaster = self._objective, self._forecaster
        if self.finished is not None:
            self._grace -= GRACE / 2
            if self._grace < 0 or objective.differences is not None:
                return endings.CONVERGED
            return self._way_on(point, forecaster.confirm(point, stalled=True)) or endings.CONVERGED
        if ran_away(objective, point):
            return unbounded(point)
        if self._measure_noise(point) | self._sharpen() and self._refresh(point):
            self._all_restarts += 1
            if self._all_restarts <= MOST_RESTARTS and not (
                is_noisy(objective, point) and forecaster.model_agrees(point, stalled=True)
            ):
                return point
        fell = point.value < self._value_at_stall - forecaster.allowance(point, stalled=True)
        self._restarts, self._value_at_stall = 1 if fell else self._restarts + 1, point.value
        self._all_restarts += 1
        forecast = forecaster.confirm(point, stalled=True)
        small = forecast.gain <= forecast.allowed
        lower = None
        if not (small and forecast.trusted) or self._gtol:
            lower = self._way_on(point, forecast, afresh=not small)
            if (lower and not point.value - lower.value < MEAGRE * forecast.gain < math.inf) or (
                lower and small
            ):
                return lower
            if (
                lower is None
                and not is_noisy(objective, point)
                and self._extrapolate()
                and self._refresh(point)
            ):
                return point
        if lower is not None:
            found = descent_at_kink(
                objective,
                lower,
                self._progress.recent,
                forecast.allowed,
                forecaster.budget(stalled=True),
            )
            return lower if found is None or is_noisy(objective, point) else found
        if wrong := wrong_jac(objective, point, -point.reduced * objective.size(point.x) ** 2):
            return wrong
        if forecast.trusted and (small or forecast.gain == math.inf):
            return self._succeed(point, at_noise(objective, point), forecast.allowed)
        return self._blocked(point, forecast)

    def salvage(self, latest: Point) -> Point:
        objective, best = self._objective, self._progress.best
        best = best if best.value < latest.value else latest
        if not objective.lowest_value < best.value - objective.noise(best.value):
            return best
        unknown = np.full(best.x.size, np.nan)
        lowest = Point(objective.lowest_x, objective.lowest_value, unknown, EVERY_DIRECTION)
        with contextlib.suppress(LimitReached):
            objective.refresh(lowest)
        return lowest

    def _slope(self, point: Point) -> float:
        order = self._asked.norm
        return (
            point.optimality if order == math.inf else float(np.linalg.norm(point.reduced, order))
        )

    def _within_gtol(self, point: Point) -> Ending | Point | None:
        """Judge a point whose gradient is within the caller's tolerance, or is zero."""
        differences = self._objective.differences
        if differences is not None and not differences.suffice(point.value, self._gtol):
            if self._sharpen() and self._refresh(point) and self._slope(point) > self._gtol:
                return None
            if is_noisy(self._objective, point):
                return None
        return self._succeed(point, endings.CONVERGED, self._forecaster.allowance(point))

    def _confirm(self, point: Point) -> Ending | Point | None:
        """Judge a point from which the method expects to gain little."""
        objective, forecaster = self._objective, self._forecaster
        if ran_away(objective, point):
            return unbounded(point)
        asked, noisy = forecaster.name_of_tolerance(), is_noisy(objective, point)
        if not asked and ((noisy and self._measure_noise(point)) | self._sharpen()):
            self._refresh(point)
            if not forecaster.model_agrees(point):
                return None
        noisy = is_noisy(objective, point)
        forecast = forecaster.confirm(point, stalled=noisy)
        if forecast.gain > forecast.allowed and (lower := self._way_on(point, forecast)):
            return lower
        steep = not forecast.trusted or point.optimality > STEEP * self._progress.start.optimality
        if steep and descent_at_kink(objective, point, self._progress.recent, 0.0, 0):
            return endings.AT_KINK
        if not forecast.trusted or forecast.allowed * MISJUDGED < forecast.gain < math.inf:
            return None
        if asked:
            return self._unless_saddle(point, endings.WITHIN.saying(name=asked))
        ending = at_noise(objective, point) if noisy else endings.CONVERGED
        verdict = self._succeed(point, ending, forecast.allowed)
        if verdict is not endings.CONVERGED or point.optimality <= SCIPYS_GTOL:
            return verdict
        self.finished, self._grace = point, GRACE + GRACE_SHARE * self._progress.iterations
        return None

    def _polishing(self, previous: Point, point: Point, finished: Point) -> Ending | None:
        """Spend a few more iterations on the gradient that SciPy's default test asks for."""
        objective = self._objective
        self._grace -= 1
        if point.value < finished.value - MISJUDGED * self._forecaster.allowance(point, None, True):
            self.finished = None
            return None
        level = previous.value - point.value <= objective.noise(point.value)
        blind = objective.differences and level and point.optimality > 0.5 * previous.optimality
        done = blind or self._grace < 0 or point.optimality <= SCIPYS_GTOL
        return endings.CONVERGED if done else None

    def _blocked(self, point: Point, forecast: Forecast) -> Ending | Point:
        """Judge a point at which f will not fall as its derivatives say."""
        objective, forecaster = self._objective, self._forecaster
        small = forecast.gain <= forecast.allowed
        found = None
        if not is_noisy(objective, point):
            nearby, budget = self._progress.recent, forecaster.budget(stalled=True)
            found = descent_at_kink(objective, point, nearby, forecast.allowed, budget)
        if found is point:
            return endings.AT_KINK
        if small and found is None:
            return self._succeed(point, at_noise(objective, point), forecast.allowed)
        if self._restarts > RESTARTS or self._all_restarts > MOST_RESTARTS:
            return wrong_jac(objective, point, forecast.step) or no_progress(objective, point)
        if self._guide is not None:
            self._start_afresh(self._guide)
        return found if found is not None and self._may_move() else point

    def _succeed(self, point: Point, ending: Ending, allowed: float) -> Ending | Point:
        """Return the ending, unless the values of f belie its derivatives."""
        objective = self._objective
        if objective.differences is None:
            earlier = None if self._asked.replaces_default_test else self._progress.start
            if wrong := wrong_jac_on_the_way(
                objective, earlier, self._progress.earlier, point, self._gtol
            ):
                return wrong
        elif not objective.differences.pinned and (
            found := refute(objective, point, 10 * self._gtol, FEW_LENGTHS, enough=allowed)
        ):
            self._all_restarts += 1
            lower = objective.point(*found)
            return lower if self._may_move() and lower.finite else no_progress(objective, point)
        return self._unless_saddle(point, ending) if ending.success else ending

    def _unless_saddle(self, point: Point, ending: Ending) -> Ending | Point:
        if self._hessians is None:
            return ending
        lower = leave_saddle(self._objective, point, self._hessians.at(point))
        if lower is None:
            return ending
        return endings.SADDLE if self._asked.by_the_book else lower

    def _may_move(self) -> bool:
        return not self._asked.by_the_book and self._all_restarts <= MOST_RESTARTS

    def _way_on(self, point: Point, forecast: Forecast, afresh: bool = False) -> Point | None:
        """Return a better point along the forecast's step, if there is one, and teach the model."""
        objective = self._objective
        if not self._may_move():
            return None
        enough = max(forecast.allowed, objective.noise(point.value))
        step, slope = forecast.step, -dot(point.reduced, forecast.step)
        share = 1.0 if forecast.gain < math.inf else min(1.0, 4 * enough / slope)
        found = lowest_along(objective, point, share * step, enough, share * slope)
        if (
            found is None and (self._gtol or self.finished) and forecast.gain < math.inf
        ):  # polish the gradient
            x = objective.feasible.move(point.x, forecast.step)[0]
            if (value := objective.value(x)) <= min(point.value + enough, objective.start_value):
                found = x, value
        if found is None or not (lower := objective.point(*found)).finite:
            return None
        if not (lower.value < point.value - enough or lower.optimality < 0.5 * point.optimality):
            return None
        if self._guide is not None:
            if afresh:
                self._start_afresh(self._guide)
            self._guide.update(point, lower)
        return lower

    def _start_afresh(self, guide: Guide) -> None:
        """Make the method forget a model that leads nowhere, but for the sizes that it showed."""
        guide.reset()
        if self._objective.surveyed and len(recent := self._progress.recent) > 2:
            steps = np.diff([each.x for each in recent], axis=0)
            changes = np.diff([each.gradient for each in recent], axis=0)
            curvatures = np.einsum("ki,ki->k", steps, changes)
            bent = curvatures > 0
            self._objective.units.learn(steps[bent], changes[bent], curvatures[bent], recent[-1].x)

    def _measure_noise(self, point: Point) -> bool:
        """Measure the scatter in f, and its jumps where the model points; say if that is news."""
        step = self._forecaster.model_step(point)(point.reduced)
        return note_noise(self._objective, point, step)

    def _sharpen(self) -> bool:
        self._forward = (
            self._objective.differences is not None and self._objective.differences.sharpen()
        )
        return self._forward

    def _extrapolate(self) -> bool:
        return self._objective.differences is not None and self._objective.differences.extrapolate()

    def _refresh(self, point: Point) -> bool:
        """Difference f again with the steps that suit it now; return whether it is differenced."""
        if self._objective.differences is None:
            return False
        gradient, face = point.gradient, point.face
        was_forward, self._forward = self._forward, False
        self._objective.refresh(point)
        differences = self._objective.differences
        if not point.finite or (
            was_forward
            and not is_noisy(self._objective, point)
            and differences.retreat_from_kink(point.value, gradient, point.gradient)
        ):
            point.set_gradient(gradient, face)
        return True
