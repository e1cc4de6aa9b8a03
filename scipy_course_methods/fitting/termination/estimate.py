"""Step 1: the tests that every iterate of a fit gets. They call none of the user's functions."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import largest
from ...problem.objective import RESOLUTION
from ...stopping.accuracy import SHORT_STEP, TIGHT
from ...stopping.actions import CONTINUE, Criterion, Estimate
from ...stopping.sequence import Outcome
from ..linear.iterative import Iterative
from ..linear.jacobians import term_sizes
from ..residuals.cost import FitPoint
from . import criteria
from .difference_errors import NEGLIGIBLE, differences_suffice, noise_floor
from .idle import zero_columns
from .run import FitRun
from .stagnation import SHRINKS

FORWARD_ERROR = 4.0  # times xtol: the error in x that forward differences may leave
LAST_MOVE = 1e-6  # of x: over such a step J, and so the covariance, keeps about 6 digits
LAST_MOVE_BY_FTOL = 1e-4  # MINPACK's covariance, too, is that before its last step
FAST = 0.5  # the most that a step may be of the one before, for their rate to be believed
FAILED = 0.1  # a step that brings less than this share of its predicted decrease has failed
LATE = 1e-6  # of the cost: from a predicted decrease this small, the next step may be the last


def zero_residuals(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim r = 0."""
    return None if point.value or point.residuals.any() else _claim(run, criteria.EXACT, 0.0, 0.0)


def small_gradient(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim |J^T r| < gtol."""
    gtol = run.asked.gtol
    return _claim(run, criteria.GTOL, point.optimality, gtol) if point.optimality < gtol else None


def small_decrease(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim that the last decrease and the predicted one are both below ftol * cost.

    With a singular J, LSMR's steps are too inexact to meet `xtol`, so there ftol is at least 1e-8.
    """
    ftol = run.asked.ftol
    if isinstance(point.model, Iterative) and point.model.deficient:
        ftol = max(ftol, NEGLIGIBLE)
    decrease = max(run.remainder.decrease, run.stagnation.last_decrease)
    if not decrease < ftol * point.value:
        return None
    criterion = criteria.BOTH if _meets_xtol(run, point) else criteria.FTOL
    return _claim(run, criterion, decrease, ftol * point.value)


def small_step(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim |p_i| < xtol |x_i| for the Gauss-Newton step p, unless p would still show."""
    if not _meets_xtol(run, point):
        return None
    criterion = criteria.with_noise(criteria.XTOL, run.cost, point)
    return _claim(run, criterion, run.remainder.move, run.asked.xtol)


def singular_root(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim a root once the cost is below 1e-24 of the first and no longer halves in a step.

    Where J is singular at the root, convergence is linear at best, and `xtol` is out of reach.
    """
    tolerance = TIGHT.of_descent * run.cost.start_value
    if not run.stagnation.last_decrease < point.value < min(2 * run.remainder.decrease, tolerance):
        return None
    criterion = criteria.with_noise(criteria.SINGULAR_ROOT, run.cost, point)
    return _claim(run, criterion, point.value, tolerance) if _is_short(point) else None


def below_noise_floor(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim a decrease below 1e-8 of the cost that the errors in r and J could account for."""
    (decrease, move), xtol = run.remainder, run.asked.xtol
    tolerance = max(point.cost_error, NEGLIGIBLE * point.value)
    if not (move >= xtol and decrease <= tolerance):
        return None
    within_error = point.by_forward_differences and move < FORWARD_ERROR * xtol
    if not ((within_error or decrease <= noise_floor(run.cost, point)) and _is_short(point)):
        return None
    return _claim(run, criteria.with_noise(criteria.ROUNDING, run.cost, point), decrease, tolerance)


def failed_step(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Claim a decrease below 1e-8 of the cost that the last step also predicted, but did not bring.

    The residuals are then not smooth at that scale, as under Huber's loss.
    """
    cost, previous, decrease = run.cost, run.previous, run.remainder.decrease
    before, tolerance = run.stagnation.predicted.decrease, NEGLIGIBLE * point.value
    if not SHRINKS * before < decrease < tolerance or previous is point:
        return None
    if point.by_forward_differences != previous.by_forward_differences or not _is_short(point):
        return None
    explicable = RESOLUTION * max(cost.resolution(point.value), noise_floor(cost, point))
    failed = max(run.stagnation.last_decrease, explicable) < FAILED * before
    if not (failed or decrease < TIGHT.relative * point.value):
        return None
    return _claim(run, criteria.with_noise(criteria.NOT_SMOOTH, cost, point), decrease, tolerance)


def last_jacobian(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Keep these differences for the next iterate, if the step to it is short and the last.

    It is the last if it meets `ftol`, or if the one after it would meet `xtol`, at the rate at
    which the steps have shrunk.
    """
    cost, (ftol, xtol, _), (decrease, move) = run.cost, run.asked, run.remainder
    if not (decrease < NEGLIGIBLE * point.value and cost.differences):
        return None
    rate, by_ftol = move / run.stagnation.predicted.move, decrease < ftol * point.value
    by_xtol = move < run.last_move and rate * move < FORWARD_ERROR * xtol
    if not (0 < rate < FAST and (by_xtol or (by_ftol and move < LAST_MOVE_BY_FTOL))):
        return None
    if not differences_suffice(cost, point, ftol * by_ftol, xtol):
        return None
    cost.keep_jacobian(point)
    return CONTINUE


def central_differences_ahead(run: FitRun, point: FitPoint) -> Outcome[FitPoint] | None:
    """Have the next Jacobian taken by central differences, if it is likely to be the last.

    That saves a forward one at the same point. The same goes if noise makes J look singular.
    """
    cost, (ftol, xtol, _), (decrease, move) = run.cost, run.asked, run.remainder
    if run.previous is point or not point.by_forward_differences:
        return None
    needed = bool(point.model.deficient and cost.residual_noise.beyond_rounding)
    if not needed and decrease < LATE * point.value and zero_columns(point) is None:
        rate = min(1.0, decrease / run.stagnation.predicted.decrease)
        last = move * math.sqrt(rate) < xtol or decrease * rate < noise_floor(cost, point)
        needed = last and not differences_suffice(cost, point, ftol, xtol)
    assert cost.differences is not None
    return CONTINUE if needed and cost.differences.use_central() else None


def _claim(run: FitRun, criterion: Criterion, value: float, tolerance: float) -> Estimate[FitPoint]:
    return Estimate(run.latest, False, run.remainder.decrease).meets(criterion, value, tolerance)


def _is_short(point: FitPoint) -> bool:
    """Return whether the step is short. A long one matters, however little it lowers the cost."""
    return largest(point.model.gauss_newton.step * point.model.scale) < SHORT_STEP


def _meets_xtol(run: FitRun, point: FitPoint) -> bool:
    """Return whether the step is within `xtol`, and would show neither in the cost nor in r."""
    (decrease, move), xtol, value = run.remainder, run.asked.xtol, point.value
    if not move < xtol:
        return False
    if value < min(2 * decrease, xtol * run.cost.start_value):  # a root: one such step will do
        errors = RESOLUTION * run.cost.function.precision * term_sizes(point.jacobian, point.x)
        return run.stagnation.predicted.move < xtol or not (np.abs(point.residuals) > errors).any()
    return not decrease > max(xtol * value, point.cost_error)
