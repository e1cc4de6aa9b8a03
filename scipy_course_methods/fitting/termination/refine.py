"""Step 2: make the noise level and the Jacobian good enough for the test."""

from __future__ import annotations

from ...stopping.actions import Estimate, Restart
from ...stopping.sequence import Outcome
from ..residuals.cost import FitPoint
from . import criteria
from .difference_errors import differences_suffice, refine_jacobian
from .idle import have_no_effect, zero_columns
from .run import FitRun


def noise_at_stall(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Measure the residuals' noise, and restart with differences that suit a new level.

    The algorithm measures it too, and stalls, when a short step misses its linear model.
    """
    cost, point = run.cost, estimate.point
    if not estimate.stalled:
        return None
    is_news = point.noise_revision != cost.residual_noise.revision
    if not (is_news or (not _is_flat(run, point) and cost.measure_noise(point))):
        return None
    cost.sizes.start_afresh()
    cost.refresh(point)
    return Restart(point)


def idle_parameters(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Settle with two calls that the zero columns of J are true, and no better difference helps."""
    point = estimate.point
    if not (estimate.claim and run.cost.differences) or (zero := zero_columns(point)) is None:
        return None
    if run.cost.residual_noise.beyond_rounding or not have_no_effect(run.cost, point, zero):
        return None
    run.idle_at = point
    return estimate


def central_differences(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Restart with differences of higher order if the errors of J could change the outcome."""
    cost, point, (ftol, xtol, _) = run.cost, estimate.point, run.asked
    if estimate.claim is None:
        needed = _is_flat(run, point) and point.value > cost.resolution(point.value)
    elif estimate.claim.criterion in (
        criteria.GTOL,
        criteria.EXACT,
        criteria.NOT_SMOOTH,
    ):
        needed = False
    else:
        by_ftol = estimate.decrease < ftol * point.value
        needed = not differences_suffice(cost, point, ftol * by_ftol, xtol, run.idle_at is point)
    return Restart(point) if needed and refine_jacobian(cost, point) else None


def _is_flat(run: FitRun, point: FitPoint) -> bool:
    return point.model.gauss_newton.decrease <= run.cost.resolution(point.value)
