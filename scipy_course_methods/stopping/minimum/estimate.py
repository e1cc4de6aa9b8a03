"""Step 1: the tests that every iterate gets. As a rule they call none of the user's functions."""

from __future__ import annotations

from ...problem.objective import Point
from .. import criteria, statuses
from ..actions import CONTINUE, Estimate
from ..diagnosis import falls_outwards, unbounded
from ..history import was_sentinel
from ..sequence import Outcome
from .run import MinimumRun


def sentinel_start(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Begin again after the first step if f(x0) was a sentinel like 1e30.

    Tolerances that are relative to f(x0) - f(x) would otherwise accept any point.
    """
    history = run.history
    if not (history.previous is history.start and was_sentinel(history.start, point)):
        return None
    run.objective.start_again(point.value)
    return run.begin(point) or CONTINUE


def far_out(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Fail if x has gone far out and f falls on beyond it. Only such a run pays for this test."""
    diverges = run.history.iterations % 8 == 0 and falls_outwards(run.objective, point)
    return unbounded(point) if diverges else None


def creeping(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Fail if the latter half of a long run has gained next to nothing; see `Creeping`."""
    return (
        None
        if run.asked.is_patient or run.creeping.gain is None
        else statuses.CREEPING.format(gain=run.creeping.gain)
    )


def small_gradient(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Claim |g| <= gtol. Without the caller's `gtol` that means g = 0, as in a corner of a box."""
    if not run.gradient_norm(point) <= run.gtol:
        return None
    estimate = Estimate(point, tolerance=run.decrement.tolerance(point))
    return estimate.meets(criteria.GTOL, run.gradient_norm(point), run.gtol)


def own_test(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Claim by a test that only this method has, such as Newton's `decrement_tol`."""
    if (test := run.own_test) is None or not (value := test.measure(point)) <= test.tolerance:
        return None
    criterion = criteria.DECREASE._replace(name=test.option)
    return Estimate(point, False, value, test.tolerance).meets(criterion)


def small_prediction(run: MinimumRun, point: Point) -> Outcome[Point] | None:
    """Have the decrease measured once the last step and the method's model both predict little."""
    decrement, previous = run.decrement, run.history.previous
    if previous is point or (run.asked.replaces_default_test and not decrement.option_met()):
        return None
    little = decrement.last_step_predicts_little(previous, point) and decrement.is_affordable()
    return Estimate(point) if little and decrement.model_predicts_little(point) else None
