"""The stopping rules of a fit whose steps must all be the printed algorithm's own."""

from __future__ import annotations

from dataclasses import replace
from functools import wraps

from ...stopping.accuracy import TIGHT
from ...stopping.actions import Estimate, Restart
from ...stopping.sequence import Outcome, Rule, Rules
from ...stopping.statuses import NO_PROGRESS, Status
from ..residuals.cost import FitPoint
from .difference_errors import NEGLIGIBLE
from .rules import RULES
from .run import FitRun

NO_MINIMISER = Status(
    NO_PROGRESS,
    "no minimiser",
    "The printed method gets no further, although a lower cost can be found. Start elsewhere, or "
    "use method='lm' without textbook.",
)
NO_ROOT = Status(
    NO_PROGRESS,
    "no root",
    "Newton's method found no root: its steps cycle or diverge, or the Jacobian is singular. Start "
    "nearer to a root, or use method='lm'.",
)


def _without_moves(rule: Rule[FitRun, FitPoint], failure: Status) -> Rule[FitRun, FitPoint]:
    """Return a rule that fails where the given one would go on from a clearly lower point.

    A move that changes the cost by less than 1e-8 of it is let through. Where J is singular at a
    minimiser, the rules need such moves to confirm it.
    """

    @wraps(rule)
    def in_place(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
        found = rule(run, estimate)
        clearly_lower = (1 - NEGLIGIBLE) * estimate.point.value
        return (
            failure if isinstance(found, Restart) and found.point.value < clearly_lower else found
        )

    return in_place


def stalled_short_of_a_root(run: FitRun, estimate: Estimate[FitPoint]) -> Status | None:
    """Fail once full steps have stopped bringing the residuals down."""
    return NO_ROOT if estimate.stalled else None


def residuals_remain(run: FitRun, estimate: Estimate[FitPoint]) -> Status | None:
    """Fail at a minimiser of |r| that is no root: r is not 0, and J p = -r has no solution."""
    cost, point = run.cost, estimate.point
    vanished = max(cost.resolution(point.value), TIGHT.of_descent * cost.start_value)
    unexplained = point.value - point.model.gauss_newton.decrease
    return NO_ROOT if unexplained > max(vanished, point.value / 2) else None


TEXTBOOK_RULES: Rules[FitRun, FitPoint] = replace(
    RULES,
    rescue=[_without_moves(rule, NO_MINIMISER) for rule in RULES.rescue],
    verify=[_without_moves(rule, NO_MINIMISER) for rule in RULES.verify],
    finish=[],
)
ROOT_RULES: Rules[FitRun, FitPoint] = replace(
    TEXTBOOK_RULES,
    rescue=[stalled_short_of_a_root],
    verify=[residuals_remain, *(_without_moves(rule, NO_ROOT) for rule in RULES.verify)],
)
