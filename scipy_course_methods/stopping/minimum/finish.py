"""Step 6 of a minimisation: the closing steps from a point whose claim is verified."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import dot
from ...problem.objective import Point
from .. import criteria
from ..actions import CONTINUE, WITHDRAW, Estimate, Outcome, Restart
from ..tolerances import LOOSE, SCIPYS_GTOL
from .rescue import search_along
from .run import MinimumRun

EXTRA, EXTRA_SHARE = 6, 0.15  # so many iterations, and this share of the run's, may follow a claim
MAIN_SHARE = 0.3  # a variable runs away if its relative move is this share of the largest
CLOSE = 1e-3  # of the first gradient: a larger one shows that the caller wanted a rough answer
REFUTES = 1e3  # times the tolerance: a further decrease that shows a claim to have been wrong
GROWN = 3.0  # a gradient that grows by this factor after a claim shows the way down from a saddle
LUCK = 3.0  # times the noise: the most by which the lowest of many values is taken to be too low
FEW_STEPS = 10.0  # a closing step is worth its calls if it exceeds this many difference steps
QUADRATIC = 1e-6  # the relative error of the trapezoid rule, up to which f counts as quadratic


def extra_iterations(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Iterate a little longer while |g| is above 1e-5, which SciPy's default test asks for.

    A stall counts as three iterations. The claim is withdrawn if f falls by far more than was
    predicted, or if |g| has grown as f fell: the run is then on its way down from a saddle.
    """
    assert estimate.claim is not None
    objective, point, previous = run.objective, estimate.point, run.history.previous
    accuracy = run.decrement.accuracy
    has_stopped = (
        point.optimality <= SCIPYS_GTOL
        or accuracy.has_met_gtol
        or accuracy.is_settled(estimate.decrease)
    )
    if run.polish is None:
        if estimate.claim.criterion is not criteria.DECREASE or has_stopped:
            return None
        run.polish = point, EXTRA + EXTRA_SHARE * run.history.iterations
        return CONTINUE
    claimed, left = run.polish
    run.polish = claimed, (left := left - (EXTRA / 2 if estimate.stalled else 1))
    if estimate.stalled:
        if left < 0 or objective.differences is not None:
            return None
        run.limit_unknown_sizes(point)
        lower = search_along(run, run.decrement.measure(point, True), for_gradient=True)
        return Restart(lower) if lower else None
    if point.value < claimed.value - REFUTES * run.decrement.tolerance(point, None, True):
        run.polish = None
        return WITHDRAW
    # Finite differences are dear, and cannot resolve a decrease that the values of f do not show.
    next_decrease = (previous.value - point.value) * point.optimality / previous.optimality
    in_vain = objective.differences and not next_decrease > objective.resolution(point.value)
    if not (in_vain or left < 0 or has_stopped):
        return CONTINUE
    if (
        point.optimality > GROWN * claimed.optimality
        and point.value < claimed.value
        and run.may_restart
    ):
        run.restarts += 1
        run.polish = None
        return WITHDRAW
    return None


def closing_step(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """After `gtol` or `ftol`, take one more quasi-Newton step on request, if it lowers |g|.

    The first iterate within a tolerance is as often less accurate than SciPy's as more, and
    programs are tested against SciPy's. A run that was asked for a rough answer is spared this.
    On a quadratic SciPy's answer is often exact, so there the step follows the default test too.
    """
    assert estimate.claim is not None
    objective, point, model = run.objective, estimate.point, run.secant_model
    close = run.asked.closing_step and 0 < point.optimality <= CLOSE * run.history.start.optimality
    if not (close and run.may_move):
        return None
    if not (
        estimate.claim.criterion.name in ("gtol", "ftol") or _is_quadratic(run.history.start, point)
    ):
        return None
    if model is None or not model.is_updated:
        return None
    step = point.face.project(model.best_step(point.face, point.reduced))
    x = objective.feasible.move(point.x, step)[0]
    if objective.negligible((x - point.x) / FEW_STEPS, x) or not objective.is_no_higher(
        value := objective.value(x), point
    ):
        return None
    closer = objective.point(x, value)
    return estimate.at(closer) if run.gradient_norm(closer) < run.gradient_norm(point) else None


def lowest_iterate(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Under noise, go back to an earlier iterate that is better.

    Steps within the noise are taken on the word of the gradient, and so may climb. Better means a
    lower f and a smaller gradient; with differences, an f that is lower by 3 times the noise.
    """
    objective, point, lowest = run.objective, estimate.point, run.history.lowest
    if not (lowest.value < point.value and run.may_move and objective.is_noisy(point)):
        return None
    if objective.differences is None:
        return estimate.at(lowest) if lowest.optimality < point.optimality else None
    is_clear = point.value - lowest.value > LUCK * objective.function.noise(point.value)
    return estimate.at(lowest) if is_clear else None


def diverging_variables(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Name the variables along which f has levelled off, if it does not rise further along them."""
    assert estimate.claim is not None
    objective, point, step = run.objective, estimate.point, run.levelling
    if step is None or objective.feasible.reach(point.x, step) is not None:
        return None
    shares = np.abs(step) / objective.size(point.x)
    diverging = np.flatnonzero(shares > MAIN_SHARE * shares.max())
    tolerance = max(
        run.decrement.tolerance(point, None, True),
        LOOSE.relative * objective.least_scale(point.value),
    )
    if not objective.value(point.x + step) <= point.value + 100 * tolerance:
        return None
    criterion, *compared = estimate.claim
    return estimate.meets(criteria.with_diverging(criterion, diverging.tolist()), *compared)


def _is_quadratic(start: Point, end: Point) -> bool:
    """Return whether f(x) - f(x0) = (g + g0)^T (x - x0) / 2, as holds on a quadratic."""
    change = end.value - start.value
    by_slopes = 0.5 * dot(start.gradient + end.gradient, end.x - start.x)
    return bool(abs(change - by_slopes) < QUADRATIC * abs(change))
