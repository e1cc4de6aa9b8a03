"""Step 6: the closing steps, which make the bounds and the inequalities hold exactly."""

from __future__ import annotations

from ...problem.arrays import largest
from ...stopping.actions import Estimate
from ...stopping.sequence import Outcome
from ..point import ConstrainedPoint
from .run import ConstrainedRun
from .tangent import just_inside

SAME = 1e-8  # the relative distance within which two points are one minimiser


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
    inside = just_inside(run.program, point)
    return estimate.at(inside) if inside and infeasibility(inside) <= infeasibility(point) else None


def back_to_the_start(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Return a feasible x0 if it is the same solution and lower, with the multipliers found."""
    point, start = estimate.point, run.start
    if start.violation or not (point.value > start.value and is_the_start(run, point)):
        return None
    run.program.set_multipliers(start, point.multipliers)
    return estimate.at(start)


def is_the_start(run: ConstrainedRun, point: ConstrainedPoint) -> bool:
    """Return whether a point is x0 to within the accuracy of a solution."""
    return largest((point.x - run.start.x) / point.sizes) <= SAME
