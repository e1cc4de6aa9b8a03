"""Step 6: the closing steps, which make the bounds and the inequalities hold exactly."""

from __future__ import annotations

from ...stopping.sequence import Outcome
from ...stopping.verdicts import Estimate
from ..point import ConstrainedPoint
from .run import ConstrainedRun
from .tangent import just_inside


def crossover(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Move from an interior point onto its active bounds, where the other multipliers are 0."""
    found = run.algorithm.crossover(estimate.point)
    return estimate.at(found) if found else None


def step_inside(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Remove what is left of the inequalities' violation, which some callers reject at any size."""
    point, infeasibility = estimate.point, run.test.infeasibility
    if point is run.start and point is not run.latest:
        return None
    inside = just_inside(run.program, point)
    return estimate.at(inside) if inside and infeasibility(inside) <= infeasibility(point) else None
