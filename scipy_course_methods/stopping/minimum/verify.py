"""Step 5: try to refute a claim of convergence."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ...problem.arrays import Vector
from ...problem.objective import Point
from .. import criteria, statuses
from ..actions import Estimate, Restart
from ..diagnosis import falls_outwards, no_progress, too_noisy, unbounded
from ..direct_search import along_a_line, off_degenerate_bounds, off_each_bound, poll, towards_zero
from ..saddles import leave_saddle
from ..sequence import Outcome
from ..taylor import is_borne_out, refute_gradient
from .rescue import STEEP
from .run import MinimumRun


def above_the_start(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Accept no point that is worse than x0. Steps of a fixed length can climb to one."""
    objective, point = run.objective, estimate.point
    climbed = point.value > objective.start_value + 3 * objective.resolution(objective.start_value)
    return no_progress(objective, point) if climbed else None


def limit_at_infinity(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if x is far out and f does not rise beyond it, as when f = 1 / x."""
    return unbounded(estimate.point) if falls_outwards(run.objective, estimate.point) else None


def taylor_test(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if an entry of the user's `jac` hides a slope of f.

    A right `jac` costs one call, or none if the latest steps have tested it.
    """
    objective, point = run.objective, estimate.point
    scale = objective.least_scale(point.value) or abs(point.value)
    if objective.differences or is_borne_out(objective, [*run.history.recent, point], scale):
        return None
    return refute_gradient(objective, point, scale)


def poll_a_line(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Compare f both ways along one line, if the claim rests on finite differences.

    A jump, a ripple or a step of the wrong size can make those vanish on a slope.
    """
    objective, point = run.objective, estimate.point
    if (differences := objective.differences) is not None:
        doubtful = not differences.user_fixed
    else:  # differences of a gradient that is still large
        steep = point.optimality > max(run.gtol, STEEP * run.history.start.optimality)
        doubtful = steep and run.hessians is not None and not run.hessians.given
    return _poll(run, estimate, along_a_line(objective, point)) if doubtful else None


def poll_insensitive(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Try a variable that hardly affects a noisy f much nearer to 0.

    A rate in exp(-rate t) that has overshot lies on a plateau, whose slope is below the noise.
    """
    objective, point, differences = run.objective, estimate.point, run.objective.differences
    if differences is None or differences.user_fixed or not objective.is_noisy(point):
        return None
    return _poll(run, estimate, towards_zero(objective, point))


def poll_off_bounds(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Step off each bound on which only the sign of a finite difference holds a variable."""
    differences = run.objective.differences
    if differences is None or differences.user_fixed:
        return None
    return _poll(run, estimate, off_each_bound(run.objective, estimate.point))


def degenerate_bounds(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Step off the bounds whose multipliers are about 0, in case f curves downwards from them."""
    objective, point = run.objective, estimate.point
    most = point.x.size if objective.differences else run.decrement.budget()
    scale = objective.scale(point.value) or abs(point.value)
    return _poll(
        run, estimate, off_degenerate_bounds(objective, point.x, point.gradient, scale, most)
    )


def signal_to_noise(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if the noise is above a tenth of the whole descent, and above 1e-3 |f|."""
    assert estimate.claim is not None
    by_noise = estimate.claim.criterion.name == criteria.NOISE.name
    return too_noisy(run.objective, estimate.point) if by_noise else None


def negative_curvature(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Leave a saddle along an eigenvector, if the method has the Hessian."""
    if run.hessians is None:
        return None
    lower = leave_saddle(run.objective, estimate.point, run.hessians.at(estimate.point))
    if lower is None:
        return None
    return statuses.SADDLE if run.asked.textbook_steps else Restart(lower)


def _poll(
    run: MinimumRun, estimate: Estimate[Point], steps: Iterable[Vector]
) -> Outcome[Point] | None:
    objective, point, enough = run.objective, estimate.point, estimate.tolerance
    enough = enough if enough < math.inf else run.decrement.tolerance(point)
    slope = run.gtol
    if run.decrement.option_met() in ("xtol", "xrtol"):  # which accepts any gradient
        slope = max(slope, point.optimality)
    if (found := poll(objective, point, steps, 10 * slope, enough)) is None:
        return None
    run.count_restart()
    lower = objective.point(*found)
    return Restart(lower) if run.may_move and lower.finite else no_progress(objective, point)
