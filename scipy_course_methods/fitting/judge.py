"""A fit is finished when its Gauss-Newton step gains too little to matter, or to be seen."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple, cast

import numpy as np

from ..problem.arrays import EPS, largest
from ..problem.calls import LimitReached
from ..problem.objective import Stalled
from ..stopping.endings import SUCCESS, Ending
from ..stopping.goal import AMPLE, ENOUGH, NEAR, Remainder
from ..stopping.judge import MinimumJudge
from ..stopping.tolerances import Tolerances
from .blind_spots import check_blind_spots
from .cost import Cost, FitPoint
from .sharpness import feigned_gain, is_sharp, sharpen

GTOL = Ending(SUCCESS, "`gtol` termination condition is satisfied.")
FTOL = Ending(SUCCESS, "`ftol` termination condition is satisfied.")
XTOL = Ending(SUCCESS, "`xtol` termination condition is satisfied.")
BOTH = Ending(SUCCESS, "Both `ftol` and `xtol` termination conditions are satisfied.")
EXACT = Ending(SUCCESS, "Every residual is zero.")
AT_ROUNDING = Ending(SUCCESS, "x is a minimiser as far as rounding in the residuals lets one tell.")
AT_NOISE = Ending(
    SUCCESS, "x is a minimiser as far as noise of about {noise:.1e} in the residuals lets one tell."
)

PATIENCE = 3  # iterations on level ground in which the step that is left does not shrink
CRAWL = 1e-3  # a step that gains less than this share of what the model offers is a crawl
LONGEST_CRAWL = 5  # such steps, and one for each variable, before the run counts as stalled
LATE = 1e-6  # of the cost: from a gain this small, the next step may be the last


class FitTolerances(NamedTuple):
    """SciPy's three tolerances; 0 turns a test off."""

    ftol: float
    xtol: float
    gtol: float


class FitJudge:
    """Tests the Gauss-Newton step rather than the last one, which may be short for other reasons.

    At a kink, or with large residuals and a singular J, that step is long even at a minimiser.
    The algorithm then stalls, and the judge of general minimisation takes over.
    """

    def __init__(self, cost: Cost, tolerances: FitTolerances) -> None:
        self._cost, self._tolerances = cost, tolerances
        self._general: MinimumJudge | None = None
        self._fall, self._latest = 0.0, Remainder(math.inf, math.inf)  # of the last step
        self._shortest, self._idle, self._crawled = math.inf, 0, 0
        self._longest_crawl = LONGEST_CRAWL + min(cost.x0.size, 100)

    def begin(self, point: FitPoint) -> None:
        self._start = self._previous = point
        if not math.isfinite(point.value):
            raise ValueError(
                "The residuals must be finite at x0, and so must their cost, got NaN or inf. "
                "Check the data, or start elsewhere."
            )
        self._cost.refresh(point)
        if not point.finite:
            raise ValueError("The Jacobian must be finite at x0, got NaN or inf. Start elsewhere.")

    def assess(self, point: FitPoint) -> Ending | FitPoint | None:
        previous, self._previous = self._previous, point
        if previous is not point:
            previous.jacobian = None  # the largest thing in memory, and no longer needed
            self._fall = previous.value - point.value
        self._cost.rounding = point.noise
        if not (point.value or point.residuals.any()):
            return EXACT
        remainder = self._remainder(point)
        if ending := self._met(point, remainder):
            if not self._is_sharp(point, ending) and sharpen(self._cost, point):
                return point
            return self._confirm(point, ending)
        if previous is not point:
            self._watch_progress(point, remainder)
        return None

    def stalled(self, point: FitPoint) -> Ending | FitPoint:
        """Find out why: noise, coarse differences, rounding at a minimiser, or something else."""
        cost, gain = self._cost, point.model.least.gain
        self._shortest, self._idle, self._crawled = math.inf, 0, 0
        level = gain <= cost.noise(point.value)
        if cost.scatter.take_news() or (not (level or point.rough) and cost.measure_noise(point)):
            unseen = gain < cost.scatter.level * math.sqrt(2 * point.value / point.residuals.size)
            if unseen and not point.model.deficient:
                return self._with_noise(point, AT_ROUNDING)
            cost.refresh(point)
            return point
        if sharpen(cost, point):
            return point
        if level:
            return self._confirm(point, AT_ROUNDING)
        if self._general is None:
            ftol = self._tolerances.ftol * min(point.value, 1.0)  # there, it is absolute below 1
            self._general = MinimumJudge(cost, Tolerances(ftol=ftol))
            self._general.begin(self._start)
        verdict = self._general.stalled(point)
        if isinstance(verdict, Ending):
            ending = verdict if "kink" in verdict.message else AT_ROUNDING
            return self._confirm(point, ending) if verdict.success else verdict
        return cast(FitPoint, verdict)

    def salvage(self, latest: FitPoint) -> FitPoint:
        cost = self._cost
        if not cost.lowest.value < latest.value - cost.noise(latest.value):
            return latest
        with contextlib.suppress(LimitReached):
            cost.refresh(cost.lowest)
        return cost.lowest

    def _remainder(self, point: FitPoint) -> Remainder:
        """Measure each move against the variable itself, until the residuals have all but gone."""
        step, gain, _ = point.model.least
        vanished = point.value <= EPS**2 * self._cost.start_value
        floor = self._cost.units.typical * (1.0 if vanished else EPS)
        move = largest(step / np.maximum(np.abs(point.x), floor))
        return Remainder(gain, move if gain < math.inf else math.inf)

    def _met(self, point: FitPoint, remainder: Remainder) -> Ending | None:
        """Return the ending, if what is left is too small to matter or too small to see."""
        (ftol, xtol, gtol), (gain, move), value = self._tolerances, remainder, point.value
        if point.optimality < gtol:
            return GTOL
        # However short, a step is worth taking once if the cost would show it.
        shows = gain > max(xtol * value, point.noise) and self._latest.move >= xtol
        settled = move < xtol and not shows
        if max(gain, self._fall) < ftol * value:
            return BOTH if settled else FTOL
        if settled:
            return XTOL
        if self._fall < value < min(2 * gain, AMPLE.settled_share * self._cost.start_value):
            # The residuals are creeping to a singular root, and have as good as vanished.
            creep = largest(point.model.least.step * point.model.scale)
            return AT_ROUNDING if creep < NEAR else None
        small = gain <= max(point.noise, ENOUGH.share * value)
        return AT_ROUNDING if small and gain <= feigned_gain(self._cost, point) else None

    def _is_sharp(self, point: FitPoint, ending: Ending) -> bool:
        ftol, xtol, _ = self._tolerances
        by_ftol = ending is FTOL or ending is BOTH
        return ending is GTOL or is_sharp(self._cost, point, ftol if by_ftol else 0.0, xtol)

    def _watch_progress(self, point: FitPoint, remainder: Remainder) -> None:
        """Sharpen the differences in time for the last step, and notice a run that goes nowhere."""
        cost, (ftol, xtol, _), (gain, move) = self._cost, self._tolerances, remainder
        rate, self._latest = min(1.0, gain / self._latest.gain), remainder
        if point.rough and cost.differences and gain < LATE * point.value:
            last = move * math.sqrt(rate) < xtol or gain * rate < feigned_gain(cost, point)
            if last and not is_sharp(cost, point, ftol, xtol):
                cost.differences.sharpen()
        level = gain <= cost.noise(point.value)
        self._idle = self._idle + 1 if level and not move < 0.9 * self._shortest else 0
        self._shortest = min(self._shortest, move) if level else math.inf
        self._crawled += not level and self._fall < CRAWL * gain
        if self._crawled >= self._longest_crawl:
            self._longest_crawl *= 2  # a second opinion is dear: ask ever more rarely
            raise Stalled
        if self._idle >= PATIENCE:
            raise Stalled

    def _confirm(self, point: FitPoint, ending: Ending) -> Ending | FitPoint:
        """Return the ending, unless the noise has changed or the model has overlooked something."""
        cost = self._cost
        if cost.scatter.is_stale(point.residuals) and cost.measure_noise(point):
            cost.refresh(point)
            return point
        found = check_blind_spots(cost, point, self._tolerances.ftol)
        return found or self._with_noise(point, ending)

    def _with_noise(self, point: FitPoint, ending: Ending) -> Ending:
        noise = self._cost.scatter.level / math.sqrt(point.residuals.size)
        return AT_NOISE.saying(noise=noise) if noise and ending in (AT_ROUNDING, XTOL) else ending
