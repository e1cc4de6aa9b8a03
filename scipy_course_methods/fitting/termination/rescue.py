"""Step 4: the fit has stalled, although the Gauss-Newton step promises a visible decrease.

That step is long even at a minimiser if it lies at a kink, or has large residuals and a singular J.
"""

from __future__ import annotations

from typing import cast

from ...stopping.actions import Estimate, Restart
from ...stopping.minimum.rules import RULES
from ...stopping.minimum.run import MinimumRun
from ...stopping.sequence import Outcome, TerminationTest
from ...stopping.tolerances import Tolerances
from ..residuals.cost import FitPoint
from . import criteria
from .difference_errors import refine_jacobian
from .nonsmooth import sample_sides
from .run import FitRun


def valley_at_stall(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Try the other end of a valley along which some variables diverge; see `valleys`."""
    found = run.valleys.cross(estimate.point, estimate.point.value - estimate.tolerance)
    return Restart(found) if found else None


def gradient_sampling(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Step along a kink of the cost, or claim a minimiser on it; see `nonsmooth`."""
    if estimate.is_small or run.cost.residual_noise.beyond_rounding:
        return None
    found = sample_sides(run.cost, estimate.point, estimate.tolerance)
    if isinstance(found, FitPoint):
        return Restart(found)
    return None if found is None else estimate.meets(criteria.KINK, found, estimate.tolerance)


def better_differences(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Restart with differences of higher order, in case the errors of J caused the stall."""
    cost, point = run.cost, estimate.point
    visible = point.value > cost.resolution(point.value)
    return Restart(point) if visible and refine_jacobian(cost, point) else None


def as_a_minimisation(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Put the cost through the rules of a minimisation, which measure its whole Hessian.

    J^T J leaves out sum_i r_i H_i, and that term decides where r is large and J is singular. A fit
    that still creeps downwards goes on, whatever they say.
    """
    cost, point = run.cost, estimate.point
    if run.general is None:
        ftol = run.asked.ftol * min(point.value, 1.0)  # there, it is absolute below 1
        general = MinimumRun(cost, Tolerances(ftol=ftol))
        general.begin(run.start)
        run.general = general, TerminationTest(general, RULES, lambda *_: None)
    run.general[0].observe_stall(point)
    found = cast("Outcome[FitPoint]", run.general[1].decide(point, stalled=True))
    if run.was_creeping and not isinstance(found, Restart):
        return Restart(point)
    if not (isinstance(found, Estimate) and found.claim):
        return found
    criterion, *compared = found.claim
    smooth = criteria.with_noise(criteria.ROUNDING, cost, point)
    return found.meets(criteria.KINK if criterion.name == "kink" else smooth, *compared)
