"""Step 5: try to refute a claim of convergence."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ...problem.arrays import Vector
from ...problem.objective import Point
from .. import criteria, statuses
from ..diagnosis import no_progress, too_noisy
from ..direct_search import along_a_line, off_each_bound, poll, towards_zero
from ..saddles import leave_saddle
from ..sequence import Outcome
from ..taylor import wrong_jac_on_the_way
from ..verdicts import Estimate, Restart
from .rescue import STEEP
from .run import MinimumRun


def _unchecked(estimate: Estimate[Point]) -> bool:
    assert estimate.claim
    return estimate.claim.criterion.name in ("kink", "ftol", "xtol", "xrtol", "decrement_tol")


def taylor_test(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if the user's `jac` disagrees with the values of f."""
    if run.objective.differences is not None or _unchecked(estimate):
        return None
    start = None if run.asked.replaces_default_test else run.history.start
    return wrong_jac_on_the_way(run.objective, start, run.history.earlier, estimate.point, run.gtol)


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


def signal_to_noise(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if the noise is above a tenth of the whole descent, and above 1e-3 |f|."""
    assert estimate.claim is not None
    by_noise = estimate.claim.criterion.name == criteria.NOISE.name
    return too_noisy(run.objective, estimate.point) if by_noise else None


def negative_curvature(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Leave a saddle along an eigenvector, if the method has the Hessian."""
    if run.hessians is None or (estimate.claim and estimate.claim.criterion.name == "kink"):
        return None
    lower = leave_saddle(run.objective, estimate.point, run.hessians.at(estimate.point))
    if lower is None:
        return None
    return statuses.SADDLE if run.asked.textbook_steps else Restart(lower)


def _poll(
    run: MinimumRun, estimate: Estimate[Point], steps: Iterable[Vector]
) -> Outcome[Point] | None:
    objective, point, enough = run.objective, estimate.point, estimate.tolerance
    if _unchecked(estimate):
        return None
    enough = enough if enough < math.inf else run.decrement.tolerance(point)
    if (found := poll(objective, point, steps, 10 * run.gtol, enough)) is None:
        return None
    run.count_restart()
    lower = objective.point(*found)
    return Restart(lower) if run.may_move and lower.finite else no_progress(objective, point)
