"""Decides whether a fit has converged, from the step that the linearised problem still offers."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple, cast

import numpy as np

from ..curvature.source import HessianNotFinite, Hessians
from ..problem.arrays import EPS, Vector, dot, largest, norm, scattered
from ..problem.calls import LimitReached
from ..problem.objective import Stalled
from ..problem.probes import slope_mismatch
from ..stopping import endings
from ..stopping.endings import SUCCESS, Ending
from ..stopping.judge import MinimumJudge
from ..stopping.outlook import leave_saddle
from ..stopping.tolerances import Tolerances
from .cost import Cost, FitPoint
from .jacobians import column_norms

GTOL = Ending(SUCCESS, "`gtol` termination condition is satisfied.")
FTOL = Ending(SUCCESS, "`ftol` termination condition is satisfied.")
XTOL = Ending(SUCCESS, "`xtol` termination condition is satisfied.")
BOTH = Ending(SUCCESS, "Both `ftol` and `xtol` termination conditions are satisfied.")
EXACT = Ending(SUCCESS, "Every residual is zero.")
AT_ROUNDING = Ending(SUCCESS, "x is a minimiser as far as rounding in the residuals lets one tell.")
PLATEAU = Ending(
    endings.NO_PROGRESS,
    "The residuals do not change near x, so nothing shows the way to a fit. Start where the model "
    "responds to its parameters.",
)

PATIENCE = 3  # iterations on level ground in which the step that is left does not shrink
CRAWL = 1e-3  # a step that gains less than this share of what the model offers is a crawl
LONGEST_CRAWL = 5  # such steps, and one for each variable, before the run counts as stalled
CENTRAL_AHEAD = 10.0  # differences turn central when the next step is forecast at this times xtol
LONG_STEP = 1e-3  # noise can force central steps beyond this share of x, which leaves 6 digits
JAC_ALLOWANCE = 1e-3  # a relative error in jac that is not reported
PROBE_RADII = (0.9, 0.3, 0.1, 1e-2, 1e-3, 1e-5)  # as shares of x
RETREATS = (0.5, 0.9, 0.99, 0.999)  # of the way to 0, for a variable that has lost its effect
FULL_TRUST = 1e30
FORM_UP_TO = 30  # variables, for which the Hessian that reveals a saddle is formed


class FitTolerances(NamedTuple):
    """SciPy's three tolerances; 0 turns a test off."""

    ftol: float
    xtol: float
    gtol: float


class Remainder(NamedTuple):
    """What a Gauss-Newton step from a point would still do."""

    move: float  # the largest relative change in a variable
    decrease: float


class FitJudge:
    """Tests the Gauss-Newton step rather than the last one, which may be short for other reasons.

    With large residuals and a singular J that step is long even at a minimiser. The algorithm
    then stalls, and the judge of general minimisation takes over.
    """

    def __init__(self, cost: Cost, tolerances: FitTolerances) -> None:
        self._cost, self._tolerances = cost, tolerances
        self._general = MinimumJudge(cost, Tolerances())
        self._shortest = self._latest = math.inf
        self._idle = self._crawled = 0
        self._longest_crawl = LONGEST_CRAWL + min(cost.x0.size, 100)

    def begin(self, point: FitPoint) -> Ending | None:
        self._previous = point
        if not math.isfinite(point.value):
            raise ValueError(
                "The residuals must be finite at x0, and so must their cost, got NaN or inf. "
                "Check the data, or start elsewhere."
            )
        if self._general.begin(point) is not None:
            raise ValueError("The Jacobian must be finite at x0, got NaN or inf. Start elsewhere.")
        return None

    def assess(self, point: FitPoint) -> Ending | FitPoint | None:
        previous, self._previous = self._previous, point
        if previous is not point:
            previous.jacobian = None  # the largest thing in memory, and no longer needed
        self._cost.rounding = point.noise
        if not point.residuals.any():
            return EXACT
        remainder = self._remainder(point)
        if ending := self._within_tolerance(point, remainder):
            differences = self._cost.differences
            chosen = differences is not None and differences.pinned
            return point if not chosen and self._sharpen(point) else self._confirm(point, ending)
        if previous is not point:
            self._watch_progress(point, previous.value - point.value, remainder)
        return None

    def stalled(self, point: FitPoint) -> Ending | FitPoint:
        cost = self._cost
        self._shortest, self._idle, self._crawled = math.inf, 0, 0
        if self._sharpen(point):
            return point
        if self._remainder(point).decrease <= cost.noise(point.value):
            return self._confirm(point, AT_ROUNDING)
        verdict = self._general.stalled(point)
        if isinstance(verdict, Ending):
            return self._confirm(point, AT_ROUNDING) if verdict.success else verdict
        return cast(FitPoint, verdict)

    def salvage(self, latest: FitPoint) -> FitPoint:
        cost = self._cost
        if not cost.lowest.value < latest.value - cost.noise(latest.value):
            return latest
        with contextlib.suppress(LimitReached):
            cost.refresh(cost.lowest)
        return cost.lowest

    def _remainder(self, point: FitPoint) -> Remainder:
        cost = self._cost
        model = point.linearised(1 / cost.size(point.x), cost.trust)
        if not model.solved:
            return Remainder(math.inf, math.inf)
        step = model.least_step() / model.scale
        change = model.jacobian @ step
        # A variable that tends to 0 never settles relatively. Once the residuals have all but
        # vanished, it is measured against its size at the start.
        vanished = point.value <= EPS**2 * cost.start_value
        floor = cost.units.typical * (1.0 if vanished else EPS)
        move = largest(step / np.maximum(np.abs(point.x), floor))
        return Remainder(move, 0.5 * dot(change, change))

    def _within_tolerance(self, point: FitPoint, remainder: Remainder) -> Ending | None:
        ftol, xtol, gtol = self._tolerances
        if point.optimality < gtol:
            return GTOL
        # However short, a step is worth taking once if the cost would show it.
        invisible = remainder.decrease <= max(xtol * point.value, point.noise)
        settled = remainder.move < xtol and (invisible or self._latest < xtol)
        if remainder.decrease < ftol * point.value:
            return BOTH if settled else FTOL
        return XTOL if settled else None

    def _watch_progress(self, point: FitPoint, fall: float, remainder: Remainder) -> None:
        """Make the differences central in time for the last step, and notice level ground."""
        cost, move = self._cost, remainder.move
        level = remainder.decrease <= cost.noise(point.value)
        forecast = move * min(1.0, move / self._latest) if self._latest < math.inf else move
        if point.rough and cost.differences is not None and not cost.differences.pinned:
            if forecast < CENTRAL_AHEAD * self._tolerances.xtol:
                cost.differences.sharpen()
            elif level:  # start afresh, as errors in J may have shrunk the trust region to nothing
                raise Stalled
        self._latest = move
        self._idle = self._idle + 1 if level and not move < 0.9 * self._shortest else 0
        self._shortest = min(self._shortest, move) if level else math.inf
        self._crawled += not level and fall < CRAWL * remainder.decrease
        if self._crawled >= self._longest_crawl:
            self._longest_crawl *= 2  # a second opinion is dear: ask ever more rarely
            raise Stalled
        if self._idle >= PATIENCE:
            raise Stalled

    def _sharpen(self, point: FitPoint) -> bool:
        """Work out the Jacobian by better differences, if there are any worth having."""
        cost, differences = self._cost, self._cost.differences
        if differences is None:
            return False
        long = largest(differences.steps / cost.size(point.x)) > LONG_STEP
        if not (differences.sharpen() or point.rough or (long and differences.extrapolate())):
            return False
        cost.refresh(point)
        return True

    def _confirm(self, point: FitPoint, ending: Ending) -> Ending | FitPoint:
        """Look for what the linearised problem cannot show: a wrong J, or a way that J misses."""
        cost = self._cost
        if point.value <= cost.noise(point.value):
            return ending
        if wrong := self._wrong_jac(point):
            return wrong
        if self._is_numb(point):
            return self._way_out(point) or PLATEAU
        if not point.linearised(1 / cost.size(point.x)).deficient:
            return ending
        if self._remainder(point).decrease > point.value / 2:  # on its way to zero residuals
            return ending
        return self._way_out(point) or ending

    def _is_numb(self, point: FitPoint) -> bool:
        """Return whether even the longest difference steps were lost in the residuals' rounding."""
        differences = self._cost.differences
        return differences is not None and differences.all_lost

    def _wrong_jac(self, point: FitPoint) -> Ending | None:
        cost, model = self._cost, point.model
        if cost.differences is not None or model is None:
            return None
        size = cost.size(point.x)
        inside = np.minimum(cost.feasible.upper - point.x, point.x - cost.feasible.lower)
        direction = np.minimum(size, inside) * scattered(size.size)
        steepest = norm(model.jacobian @ direction) * math.sqrt(2 * point.value)
        allowance = JAC_ALLOWANCE * steepest / np.abs(direction).sum()
        slopes = slope_mismatch(cost, point, direction, allowance)
        return slopes and endings.WRONG_JAC.saying(claimed=slopes[0], shown=slopes[1])

    def _way_out(self, point: FitPoint) -> Ending | FitPoint | None:
        """Try the directions that were put down to errors in J, then those that curve down."""
        cost = self._cost
        model = point.linearised(1 / cost.size(point.x), FULL_TRUST)
        for radius in PROBE_RADII:
            step = model.ball_step(model.gradient, radius, 0.0).step / model.scale
            if step.any() and (lower := self._lower(point, step)):
                cost.trust = FULL_TRUST
                return lower
        retreat = point.linearised(model.scale).ignored(-point.x * model.scale)
        for share in RETREATS if largest(retreat) > 0.1 else ():
            if lower := self._lower(point, share * retreat / model.scale):
                return lower
        with contextlib.suppress(HessianNotFinite):
            hessian = Hessians(cost, form_up_to=FORM_UP_TO).at(point)
            if beyond := leave_saddle(cost, point, hessian):
                return cast(FitPoint, beyond)
            if not (
                column_norms(model.jacobian).any() or hessian.times(scattered(model.size)).any()
            ):
                return PLATEAU
        return None

    def _lower(self, point: FitPoint, step: Vector) -> FitPoint | None:
        cost = self._cost
        trial = cost.trial(cost.feasible.move(point.x, step)[0])
        if trial.value < point.value - 10 * cost.noise(point.value):
            cost.refresh(trial)
        return trial if trial.finite else None
