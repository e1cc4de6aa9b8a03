"""A fit is finished when its Gauss-Newton step gains too little to matter, or to be seen."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple, cast

import numpy as np

from ...problem.arrays import EPS, largest
from ...problem.calls import LimitReached
from ...problem.objective import FLAT, Stalled
from ...stopping import statuses
from ...stopping.goal import AMPLE, NEAR, Remainder
from ...stopping.judge import MinimumJudge
from ...stopping.statuses import SUCCESS, Status
from ...stopping.tolerances import Tolerances
from ..linear.iterative import Iterative
from ..linear.jacobians import term_sizes
from ..residuals.cost import Cost, FitPoint
from .difference_errors import NEGLIGIBLE, feigned_gain, is_sharp, sharpen
from .nonsmooth import follow_crease
from .null_space import BlindSpots
from .stagnation import Pace

GTOL = Status(SUCCESS, "`gtol` termination condition is satisfied.")
FTOL = Status(SUCCESS, "`ftol` termination condition is satisfied.")
XTOL = Status(SUCCESS, "`xtol` termination condition is satisfied.")
BOTH = Status(SUCCESS, "Both `ftol` and `xtol` termination conditions are satisfied.")
EXACT = Status(SUCCESS, "Every residual is zero.")
AT_ROUNDING = Status(SUCCESS, "x is a minimiser as far as rounding in the residuals lets one tell.")
AT_ROUGHNESS = Status(SUCCESS, "x is a minimiser as far as the residuals are smooth enough to say.")
AT_KINK = Status(SUCCESS, "x is a minimiser at a kink or a sharp bend, whose sides' slopes cancel.")
AT_NOISE = Status(
    SUCCESS, "x is a minimiser as far as noise of about {noise:.1e} in the residuals lets one tell."
)

FORWARD_BLUR = 4.0  # times xtol: forward differences that count as sharp may err by more than this
LATE = 1e-6  # of the cost: from a gain this small, the next step may be the last


class FitTolerances(NamedTuple):
    """SciPy's three tolerances; 0 turns a test off."""

    ftol: float
    xtol: float
    gtol: float


class FitJudge:
    """Tests the Gauss-Newton step rather than the last one, which may be short for other reasons.

    With noise, at a kink, or with large residuals and a singular J, that step is long even at a
    minimiser. The algorithm then stalls. What `stalled` cannot explain goes to the general judge.
    """

    def __init__(self, cost: Cost, tolerances: FitTolerances) -> None:
        self._cost, self._tolerances = cost, tolerances
        self._blind_spots = BlindSpots(cost, tolerances.ftol)
        self._general: MinimumJudge | None = None
        self._pace = Pace(cost.x0.size)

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

    def assess(self, point: FitPoint) -> Status | FitPoint | None:
        cost, previous, self._previous = self._cost, self._previous, point
        if previous is not point:
            previous.jacobian = None  # the largest thing in memory, and no longer needed
            self._pace.fall = previous.value - point.value
        cost.rounding = point.noise
        if not (point.value or point.residuals.any()):
            return EXACT
        remainder = self._remainder(point)
        if status := self._met(point, remainder):
            ftol, xtol, _ = self._tolerances
            sharp = status is GTOL or is_sharp(cost, point, ftol * (status in (FTOL, BOTH)), xtol)
            return point if not sharp and sharpen(cost, point) else self._confirm(point, status)
        if previous is not point:
            if point.by_forward_differences != previous.by_forward_differences:
                self._pace.restart()
            elif self._is_spent(point, remainder):
                return self._confirm(point, AT_ROUGHNESS)
            if point.by_forward_differences:
                self._sharpen_ahead(point, remainder)
            noise, is_noisy = cost.noise(point.value), cost.scatter.level > 0
            if self._pace.has_stalled(point.value, remainder, noise, is_noisy):
                raise Stalled
        return None

    def stalled(self, point: FitPoint) -> Status | FitPoint:
        """Find out why: noise, a kink, coarse differences, rounding, or something else."""
        cost, decrease = self._cost, point.model.gauss_newton.decrease
        is_moving, level = self._pace.restart(), decrease <= cost.noise(point.value)
        if cost.scatter.take_news() or (not level and cost.measure_noise(point)):
            cost.sizes.start_afresh()
            cost.refresh(point)
            return point
        enough = max(self._tolerances.ftol, NEGLIGIBLE) * point.value
        if not level and (found := self._blind_spots.valleys.beyond(point, point.value - enough)):
            return found
        if decrease > enough and not (level or cost.scatter.level):
            if (found := follow_crease(cost, point, enough)) is point:
                return self._confirm(point, AT_KINK)
            if found:
                return found
        if point.value > cost.noise(point.value) and sharpen(cost, point):
            return point
        if level:
            return self._confirm(point, AT_ROUNDING)
        verdict = self._second_opinion(point)
        return point if is_moving and isinstance(verdict, Status) else verdict

    def salvage(self, latest: FitPoint) -> FitPoint:
        cost = self._cost
        if not cost.lowest.value < latest.value - cost.noise(latest.value):
            return latest
        with contextlib.suppress(LimitReached):
            cost.refresh(cost.lowest)
        return cost.lowest

    def _second_opinion(self, point: FitPoint) -> Status | FitPoint:
        """Ask the judge of general minimisation, which measures the cost's own curvature."""
        if self._general is None:
            ftol = self._tolerances.ftol * min(point.value, 1.0)  # there, it is absolute below 1
            self._general = MinimumJudge(self._cost, Tolerances(ftol=ftol))
            self._general.begin(self._start)
        verdict = self._general.stalled(point)
        if isinstance(verdict, Status) and verdict.success:
            return self._confirm(point, AT_KINK if verdict is statuses.AT_KINK else AT_ROUNDING)
        return cast(Status | FitPoint, verdict)

    def _remainder(self, point: FitPoint) -> Remainder:
        """Measure each move against the variable itself, until the residuals have all but gone."""
        step, decrease, _ = point.model.gauss_newton
        vanished = point.value <= EPS**2 * self._cost.start_value
        floor = self._cost.units.typical * (1.0 if vanished else EPS)
        move = largest(step / np.maximum(np.abs(point.x), floor))
        return Remainder(decrease, move if decrease < math.inf else math.inf)

    def _met(self, point: FitPoint, remainder: Remainder) -> Status | None:
        """Return the ending, if what is left is too small to matter or too small to see."""
        (ftol, xtol, gtol), (decrease, move), value = self._tolerances, remainder, point.value
        cost = self._cost
        if point.optimality < gtol:
            return GTOL
        settled = move < xtol and not self._would_show(point, decrease)
        if isinstance(point.model, Iterative) and point.model.deficient:
            ftol = max(ftol, NEGLIGIBLE)  # its steps are too inexact to settle every variable
        if max(decrease, self._pace.fall) < ftol * value:
            return BOTH if settled else FTOL
        if settled:
            return XTOL
        # Residuals that creep towards a singular root have as good as vanished.
        creeps = self._pace.fall < value < min(2 * decrease, AMPLE.settled_share * cost.start_value)
        small = move >= xtol and decrease <= max(point.noise, NEGLIGIBLE * value)
        blurred = point.by_forward_differences and move < FORWARD_BLUR * xtol
        if creeps or (small and (blurred or decrease <= feigned_gain(cost, point))):
            return AT_ROUNDING if self._is_near(point) else None
        return None

    def _is_near(self, point: FitPoint) -> bool:
        """Return whether the step is short. A long one matters, however little it gains."""
        return largest(point.model.gauss_newton.step * point.model.scale) < NEAR

    def _would_show(self, point: FitPoint, decrease: float) -> bool:
        """Return whether a step, however short, would show in the cost or in a residual."""
        xtol, value = self._tolerances.xtol, point.value
        if value < min(
            2 * decrease, xtol * self._cost.start_value
        ):  # a root: one such step will do
            errors = FLAT * self._cost.function.precision * term_sizes(point.jacobian, point.x)
            return self._pace.left.move >= xtol and bool((np.abs(point.residuals) > errors).any())
        return decrease > max(xtol * value, point.noise)

    def _is_spent(self, point: FitPoint, remainder: Remainder) -> bool:
        if not (remainder.decrease < NEGLIGIBLE * point.value and self._is_near(point)):
            return False
        known = max(self._cost.noise(point.value), feigned_gain(self._cost, point))
        return self._pace.is_spent(point.value, remainder, FLAT * known)

    def _sharpen_ahead(self, point: FitPoint, remainder: Remainder) -> None:
        """Turn the differences central in time for the last step, or when noise blinds them."""
        cost, (ftol, xtol, _), (decrease, move) = self._cost, self._tolerances, remainder
        assert cost.differences is not None
        if decrease < LATE * point.value:
            rate = min(1.0, decrease / self._pace.left.decrease)
            last = move * math.sqrt(rate) < xtol or decrease * rate < feigned_gain(cost, point)
            if last and not is_sharp(cost, point, ftol, xtol):
                cost.differences.sharpen()
        if point.model.deficient and cost.scatter.level:
            cost.differences.sharpen()

    def _confirm(self, point: FitPoint, status: Status) -> Status | FitPoint:
        """Return the ending, unless the noise has changed or the model has overlooked something."""
        cost = self._cost
        if cost.scatter.is_stale(point.residuals) and cost.measure_noise(point):
            cost.refresh(point)
            return point
        found = self._blind_spots.check(point)
        return found or self._with_noise(point, status)

    def _with_noise(self, point: FitPoint, status: Status) -> Status:
        noise = self._cost.scatter.level / math.sqrt(point.residuals.size)
        is_by_default = status in (AT_ROUNDING, AT_ROUGHNESS, XTOL)
        return AT_NOISE.format(noise=noise) if noise and is_by_default else status
