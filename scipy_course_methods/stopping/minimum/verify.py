"""Step 5: try to refute a claim of convergence."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ...problem.arrays import Vector, norm
from ...problem.objective import Point
from .. import criteria, statuses
from ..actions import Estimate, Restart
from ..diagnosis import falls_outwards, no_progress, too_noisy, unbounded
from ..direct_search import along_a_line, off_degenerate_bounds, off_each_bound, poll, towards_zero
from ..saddles import leave_saddle
from ..sequence import Outcome
from ..taylor import is_borne_out, refute_gradient
from .finish import REFUTES
from .rescue import STEEP
from .run import MinimumRun

LINEAR_RATE = 0.4  # on x^m, each Newton step is (m - 2) / (m - 1) of the last: 1/2 or more
BEYOND = (1e1, 1e2, 1e3, 1e4)  # multiples of the Newton step


def above_the_start(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Accept no point that is worse than x0. Steps of a fixed length can climb to one.

    Plain Newton is drawn to a maximum as much as to a minimum, and then that is the diagnosis.
    """
    objective, point = run.objective, estimate.point
    climbed = point.value > objective.start_value + 3 * objective.resolution(objective.start_value)
    if not climbed:
        return None
    maximum = negative_curvature(run, estimate) if run.asked.textbook_steps else None
    return maximum or no_progress(objective, point)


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


def inflection(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """In textbook mode, look beyond a point that Newton's steps approach only at a linear rate.

    The Hessian is singular there, and cannot tell x^3 from x^4 (text 5, Example 4.4).
    """
    assert estimate.claim is not None
    objective, point = run.objective, estimate.point
    by_default_test = estimate.claim.criterion is criteria.DECREASE
    if not (run.asked.textbook_steps and run.hessians is not None and by_default_test):
        return None
    step = run.decrement.model_step(point)(point.reduced)
    if not norm(step) > LINEAR_RATE * norm(point.x - run.history.previous.x):
        return None
    enough = REFUTES * run.decrement.tolerance(point, None, True)
    for factor in BEYOND:
        value = objective.value(objective.feasible.move(point.x, factor * step)[0])
        if abs(value - point.value) > enough:
            return statuses.INFLECTION if value < point.value else None
    return None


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
