"""Decides whether a run has found a minimiser, can go on, or has failed, and why."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..curvature.source import Hessians
from ..problem.objective import Objective, Point, Stalled
from ..problem.probes import FEW_LENGTHS, is_noisy, note_noise, refute, sharpen
from . import statuses
from .diagnosis import at_noise, no_progress, unbounded, wrong_jac, wrong_jac_on_the_way
from .forecast import Forecast, Forecaster, SecantModel
from .goal import SCIPYS_GTOL, Goal
from .kinks import descent_at_kink
from .onward import Onward
from .progress import Progress, left_a_spike, ran_away
from .saddles import leave_saddle
from .statuses import Status
from .tolerances import Tolerances

GRACE, GRACE_SHARE = 6, 0.15  # so many iterations, and this share more, may go to SciPy's gtol
MISJUDGED = 1e3  # times the allowance: a gain that no error of a forecast explains
MEAGRE = 0.01  # a step that yields less than this share of its forecast may have met a kink
STEEP = 1e-3  # and so may a gradient that keeps this share of the first one


class MinimumJudge:
    """The judge of the methods that keep every iterate feasible.

    `hessians` is given by second-order methods, and `secant_model` by those
    with a model of their own. `extra_test` is a stopping test of the method's own.
    """

    def __init__(
        self,
        objective: Objective,
        tolerances: Tolerances,
        hessians: Hessians | None = None,
        extra_test: Callable[[Point], bool] | None = None,
        secant_model: SecantModel | None = None,
    ) -> None:
        self._objective, self._asked = objective, tolerances
        self._extra_test, self._secant_model = extra_test, secant_model
        self._hessians = hessians if hessians is not None and hessians.exact else None
        self._value_at_stall = math.inf
        self._finished: Point | None = None  # a minimiser, after which the run only polishes x

    def begin(self, point: Point) -> Status | None:
        objective, asked = self._objective, self._asked
        self._progress = Progress(objective, point)
        if conflict := objective.feasible.conflict(point.x):
            return statuses.INCONSISTENT.format(detail=conflict)
        if not math.isfinite(point.value):
            return statuses.BAD_START.format(what="f")
        objective.refresh(point)
        goal = Goal(asked, point.value)
        self._forecaster = Forecaster(objective, goal, self._hessians, self._secant_model)
        self._onward = Onward(objective, self._progress, self._secant_model, asked.textbook_steps)
        self._gtol = max(asked.gtol or 0.0, (asked.gtol_rel or 0.0) * self._slope(point))
        self._forecasts = not asked.replaces_default_test or asked.ftol or asked.xtol or asked.xrtol
        return None if point.finite else statuses.BAD_START.format(what="The gradient")

    def assess(self, point: Point) -> Status | Point | None:
        previous = self._progress.note(point)
        if previous is self._progress.start and left_a_spike(previous, point):
            self._objective.start_again(point.value)
            return self.begin(point)
        if self._finished is not None:
            return self._polishing(previous, point, self._finished)
        if self._slope(point) <= self._gtol and (verdict := self._within_gtol(point)):
            return verdict
        if self._extra_test is not None and self._extra_test(point):
            return self._unless_saddle(point, statuses.CONVERGED)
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

    def stalled(self, point: Point) -> Status | Point:
        """Find out why: coarse differences, noise at a minimiser, a poor model, a kink, a fault."""
        objective, forecaster, onward = self._objective, self._forecaster, self._onward
        if self._finished is not None:
            self._grace -= GRACE / 2
            if self._grace < 0 or objective.differences is not None:
                return statuses.CONVERGED
            return (
                onward.follow(point, forecaster.confirm(point, True), polish=True)
                or statuses.CONVERGED
            )
        if ran_away(objective, point):
            return unbounded(point)
        sharper, allowed = sharpen(objective, point, self._measure_noise(point)), onward.restart()
        if (
            sharper
            and allowed
            and not (is_noisy(objective, point) and forecaster.model_agrees(point, True))
        ):
            return point
        forecast = forecaster.confirm(point, stalled=True)
        if not (forecast.is_small and forecast.trusted) or self._gtol:
            if lower := onward.follow(
                point, forecast, bool(self._gtol), afresh=not forecast.is_small
            ):
                meagre = point.value - lower.value < MEAGRE * forecast.gain < math.inf
                return (meagre and self._along_kink(lower, forecast)) or lower
            if not is_noisy(objective, point) and sharpen(objective, point, utmost=True):
                return point
        if wrong := wrong_jac(objective, point, -point.reduced * objective.size(point.x) ** 2):
            return wrong
        if forecast.trusted and (forecast.is_small or forecast.gain == math.inf):
            return self._succeed(point, at_noise(objective, point), forecast.allowed)
        return self._blocked(point, forecast)

    def conclude(self, point: Point, status: Status) -> tuple[Point, Status]:
        """Return the last word: a limit may fall in the polish, and noise lets a run climb."""
        if self._finished is not None and status.code == statuses.LIMIT:
            return point, statuses.CONVERGED
        if status.success and is_noisy(self._objective, point):
            return self._progress.undo_climb(point), status
        return point, status

    def salvage(self, latest: Point) -> Point:
        return self._progress.best(latest)

    def _slope(self, point: Point) -> float:
        order = self._asked.norm
        return (
            point.optimality if order == math.inf else float(np.linalg.norm(point.reduced, order))
        )

    def _within_gtol(self, point: Point) -> Status | Point | None:
        """Judge a point whose gradient is within the caller's tolerance, or is zero."""
        objective = self._objective
        if objective.differences and not objective.differences.suffice(point.value, self._gtol):
            sharpen(objective, point)
            if self._slope(point) > self._gtol or is_noisy(objective, point):
                return None
        return self._succeed(point, statuses.CONVERGED, self._forecaster.allowance(point))

    def _confirm(self, point: Point) -> Status | Point | None:
        """Judge a point from which the method expects to gain little."""
        objective, forecaster = self._objective, self._forecaster
        if ran_away(objective, point):
            return unbounded(point)
        if not (asked := forecaster.name_of_tolerance()):
            news = is_noisy(objective, point) and self._measure_noise(point)
            if (sharpen(objective, point, news) or news) and not forecaster.model_agrees(point):
                return None
        noisy = is_noisy(objective, point)
        forecast = forecaster.confirm(point, stalled=noisy)
        if not forecast.is_small and (lower := self._onward.follow(point, forecast)):
            return lower
        steep = not forecast.trusted or point.optimality > STEEP * self._progress.start.optimality
        smooth = self._hessians is not None and self._hessians.given  # until a step fails
        if (
            steep
            and not smooth
            and descent_at_kink(objective, point, self._progress.recent, 0.0, 0)
        ):
            return statuses.AT_KINK
        if not forecast.trusted or forecast.allowed * MISJUDGED < forecast.gain < math.inf:
            return None
        if asked:
            return self._unless_saddle(point, statuses.WITHIN.format(name=asked))
        status = at_noise(objective, point) if noisy else statuses.CONVERGED
        verdict = self._succeed(point, status, forecast.allowed)
        if verdict is not statuses.CONVERGED or point.optimality <= SCIPYS_GTOL:
            return verdict
        self._finished, self._grace = point, GRACE + GRACE_SHARE * self._progress.iterations
        return None

    def _polishing(self, previous: Point, point: Point, finished: Point) -> Status | None:
        """Spend a few more iterations on the gradient that SciPy's default test asks for."""
        objective = self._objective
        self._grace -= 1
        if point.value < finished.value - MISJUDGED * self._forecaster.allowance(point, None, True):
            self._finished = None
            return None
        # Differences are dear, and see no further than f does.
        left = (previous.value - point.value) * point.optimality / previous.optimality
        blind = objective.differences and not left > objective.noise(point.value)
        done = blind or self._grace < 0 or point.optimality <= SCIPYS_GTOL
        return statuses.CONVERGED if done else None

    def _blocked(self, point: Point, forecast: Forecast) -> Status | Point:
        """Judge a point at which f will not fall as its derivatives say."""
        objective, found = self._objective, self._along_kink(point, forecast)
        if found is point:
            return statuses.AT_KINK
        if forecast.is_small and found is None:
            return self._succeed(point, at_noise(objective, point), forecast.allowed)
        again = not point.value < self._value_at_stall - forecast.allowed
        self._value_at_stall = point.value
        if again or not self._onward.restart():
            return wrong_jac(objective, point, forecast.step) or no_progress(objective, point)
        self._onward.start_afresh()
        return found if found is not None and self._onward.may_move else point

    def _along_kink(self, point: Point, forecast: Forecast) -> Point | None:
        if is_noisy(self._objective, point):
            return None
        nearby, budget = self._progress.recent, self._forecaster.budget(stalled=True)
        return descent_at_kink(self._objective, point, nearby, forecast.allowed, budget)

    def _succeed(self, point: Point, status: Status, allowed: float) -> Status | Point:
        """Return the ending, unless the values of f belie its derivatives."""
        objective, progress = self._objective, self._progress
        enough = allowed if allowed < math.inf else self._forecaster.allowance(point)
        if objective.differences is None:
            start = None if self._asked.replaces_default_test else progress.start
            if wrong := wrong_jac_on_the_way(objective, start, progress.earlier, point, self._gtol):
                return wrong
        if self._is_doubtful(point) and (
            found := refute(objective, point, 10 * self._gtol, FEW_LENGTHS, enough=enough)
        ):
            usable = self._onward.restart() and self._onward.may_move
            lower = objective.point(*found)
            return lower if usable and lower.finite else no_progress(objective, point)
        return self._unless_saddle(point, status) if status.success else status

    def _is_doubtful(self, point: Point) -> bool:
        """Return whether a verdict rests on differences of f, or of a gradient still large."""
        if (differences := self._objective.differences) is not None:
            return not differences.user_fixed
        steep = point.optimality > max(self._gtol, STEEP * self._progress.start.optimality)
        return steep and self._hessians is not None and not self._hessians.given

    def _unless_saddle(self, point: Point, status: Status) -> Status | Point:
        if self._hessians is None:
            return status
        lower = leave_saddle(self._objective, point, self._hessians.at(point))
        if lower is None:
            return status
        return statuses.SADDLE if self._asked.textbook_steps else lower

    def _measure_noise(self, point: Point) -> bool:
        """Measure the scatter in f, and its jumps where the model points; say if that is news."""
        return note_noise(self._objective, point, self._forecaster.model_step(point)(point.reduced))
