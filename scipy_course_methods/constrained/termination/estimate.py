"""Step 1: the tests that every iterate gets. As a rule they call none of the user's functions."""

from __future__ import annotations

import math

from ...stopping import criteria
from ...stopping.actions import CONTINUE, Estimate, Restart
from ...stopping.diagnosis import unbounded
from ...stopping.history import was_sentinel
from ...stopping.sequence import Outcome
from ..point import ConstrainedPoint
from ..sqp.merit import CUT_SHORT
from .run import ConstrainedRun

BLOWN_UP = 1e6  # times the violations at the first iterates


def sentinel_start(
    run: ConstrainedRun, point: ConstrainedPoint
) -> Outcome[ConstrainedPoint] | None:
    """Begin again after the first step if f(x0) was a sentinel like 1e30.

    Tolerances that are relative to f(x0) - f(x) would otherwise accept any point.
    """
    if not (run.previous is run.start and was_sentinel(run.start, point)):
        return None
    run.objective.start_again(point.value)
    return run.begin(point) or CONTINUE


def far_out(run: ConstrainedRun, point: ConstrainedPoint) -> Outcome[ConstrainedPoint] | None:
    """Fail if a feasible x has gone far out and f falls on beyond it. Only such a run pays."""
    diverges = (
        run.iterations % 8 == 0 and run.is_nearly_feasible(point) and run.falls_outwards(point)
    )
    return unbounded(point) if diverges else None


def unbounded_merit(
    run: ConstrainedRun, point: ConstrainedPoint
) -> Outcome[ConstrainedPoint] | None:
    """Go back to the best point, with a limit on the violation, if that has blown up as f fell.

    Where f falls faster than the violation grows, the l1 merit function has no lower bound.
    """
    best, first = run.best_point, run.first_violation
    if not (point.violation > BLOWN_UP * first > 0 and point.value < best.value):
        return None
    if run.program.most_violation < math.inf:
        return None
    run.program.limit_violation(first)
    run.hessian.reset()
    return Restart(best)


def small_gradient(
    run: ConstrainedRun, point: ConstrainedPoint
) -> Outcome[ConstrainedPoint] | None:
    """Claim a feasible point where the Lagrangian's gradient is within the caller's `gtol`."""
    test = run.test
    if test.by_default or not (test.is_feasible(point) and test.gradient_norm(point) <= test.gtol):
        return None
    return test.estimate(point).meets(criteria.GTOL, test.gradient_norm(point), test.gtol)


def small_change(run: ConstrainedRun, point: ConstrainedPoint) -> Outcome[ConstrainedPoint] | None:
    """Claim a feasible point where the last change in f and the next are within `ftol`."""
    test = run.test
    if not (abs(run.previous.value - point.value) < run.asked.ftol and test.is_feasible(point)):
        return None
    left = test.remainder(point).decrease + point.complementarity + test.violation_cost(point)
    estimate = Estimate(point, False, left, test.ftol_tolerance(point))
    return estimate.meets(criteria.within("ftol")) if left < estimate.tolerance else None


def kkt_point(run: ConstrainedRun, point: ConstrainedPoint) -> Outcome[ConstrainedPoint] | None:
    """Claim a feasible point whose predicted decrease is small, once its KKT error is small too.

    The run gets 3 iterations plus a quarter of its own for that, and then counts as stalled.
    """
    test = run.test
    if not (test.by_default and test.is_feasible(point)):
        return None
    if not (estimate := test.estimate(point)).is_small:
        return None
    if test.is_accurate(point) and test.is_reliable(point):
        return run.claim(estimate)
    run.extra_iterations += 1
    return None


def short_step(run: ConstrainedRun, point: ConstrainedPoint) -> Outcome[ConstrainedPoint] | None:
    """Have a point tested if the line search cut its step short, as noise or a kink would."""
    return Estimate(point) if (point.step or 1.0) < CUT_SHORT else None
