"""Step 6: the closing step of a fit whose claim is verified."""

from __future__ import annotations

from ...stopping.accuracy import SCIPYS_GTOL
from ...stopping.actions import Estimate
from ...stopping.sequence import Outcome
from ..residuals.cost import FitPoint
from . import criteria
from .run import FitRun


def closing_step(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Take the last, short Gauss-Newton step, as SciPy does, if |g| is above 1e-5."""
    assert estimate.claim is not None
    cost, point = run.cost, estimate.point
    is_short = (
        estimate.claim.criterion in (criteria.XTOL, criteria.ROUNDING) and not estimate.stalled
    )
    if not is_short or point.optimality <= SCIPYS_GTOL:
        return None
    trial = cost.trial(cost.feasible.move(point.x, point.model.gauss_newton.step)[0])
    if not cost.is_no_higher(trial.value, point):
        return None
    cost.refresh(trial)
    return estimate.at(trial) if trial.optimality < point.optimality else None
