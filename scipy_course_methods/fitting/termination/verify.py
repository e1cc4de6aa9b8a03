"""Step 5: try to refute a fit's claim. The Gauss-Newton model cannot see a wrong or singular J."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...problem.arrays import Vector, largest, norm, pseudo_random
from ...stopping.actions import Estimate, Restart
from ...stopping.direct_search import off_degenerate_bounds
from ...stopping.sequence import Outcome
from ...stopping.statuses import NO_PROGRESS, Status
from ...stopping.taylor import refute_gradient
from ..linear.jacobians import column_norms
from ..linear.linearised import Linearised
from ..residuals.cost import Cost, FitPoint
from .nonsmooth import at_zero
from .null_space import negative_curvature_steps, null_space_basis, null_space_hessian
from .run import FitRun

PLATEAU = Status(
    NO_PROGRESS,
    "plateau",
    "The residuals do not change near x, so nothing shows the way to a fit. Start where the model "
    "responds to its parameters.",
)

MOST_BOUNDS = 10  # that are tried, at a call each
INWARDS, OUTWARDS = (-0.5, -0.9, -0.99, -0.999), 9.0  # of x: back to where it had an effect, or on
GROWTH, MOST_SHARE = 30.0, 1e-3  # each refutation must gain this much more, up to this share


def stale_noise(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Measure the noise again if |r| has fallen 30-fold since, and restart if it has changed."""
    cost, point = run.cost, estimate.point
    if not point.value or not cost.residual_noise.is_stale(norm(point.residuals)):
        return None
    if not cost.measure_noise(point):
        return None
    cost.refresh(point)
    return Restart(point)


def taylor_test(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Fail if a column of the user's `jac` hides a slope of the cost."""
    cost, point = run.cost, estimate.point
    if cost.differences is not None or _is_root(cost, point):
        return None
    return refute_gradient(cost, point, point.value)


def degenerate_bounds(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Step off the bounds whose multipliers are about 0, as where a parameter is squared."""
    cost, point = run.cost, estimate.point
    if _is_root(cost, point):
        return None
    steps = off_degenerate_bounds(cost, point.x, point.gradient, point.value, MOST_BOUNDS)
    return _first_lower(run, point, (step * point.model.scale for step in steps))


def vanishing_variables(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """With a singular J, try the variables that have all but vanished at exactly 0."""
    found = at_zero(run.cost, estimate.point) if _singular_model(run, estimate) else None
    return Restart(found) if found else None


def diverging_variables(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """With a singular J, try the other end of a valley that leads to infinity; see `valleys`."""
    if not _singular_model(run, estimate):
        return None
    found = run.valleys.cross(estimate.point, estimate.point.value - _enough(run, estimate.point))
    return Restart(found) if found else None


def linear_variables(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Seek, once, linear variables in the null space: long differences give their columns exactly.

    Short ones leave J singular for a polynomial in dates, say.
    """
    cost, point = run.cost, estimate.point
    if (
        run.has_sought_linear
        or run.idle_at is point
        or not (cost.differences and (model := _singular_model(run, estimate)))
    ):
        return None
    run.has_sought_linear = True
    is_dense = isinstance(point.jacobian, np.ndarray)
    if cost.residual_noise.beyond_rounding or cost.loss.rho or not is_dense:
        return None
    involved = np.abs(model.null_space_part(pseudo_random(model.size))) > 0
    involved &= column_norms(model.jacobian) > model.errors
    errors = np.where(involved, model.errors, np.inf)
    if not cost.linear.seek(point.x, point.residuals, point.jacobian, errors):
        return None
    cost.refresh(point)
    return Restart(point)


def negative_curvature(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Leave a saddle in the null space of J, as when a product a b starts at a = b = 0."""
    if run.idle_at is estimate.point or not (model := _singular_model(run, estimate)):
        return None
    point, basis = estimate.point, null_space_basis(model)
    hessian = null_space_hessian(run.cost, point, basis)
    return _first_lower(run, point, negative_curvature_steps(basis, hessian, _enough(run, point)))


def insensitive_variables(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Shrink or stretch the part of x that lies in the null space of J.

    A rate in exp(-rate t) that is far too large has no effect until it is brought back.
    """
    if not (model := _singular_model(run, estimate)):
        return None
    part = model.null_space_part(estimate.point.x * model.scale)
    if not largest(part) > 0.1:
        return None
    inwards = _first_lower(run, estimate.point, (k * part for k in INWARDS), until_undefined=True)
    return inwards or _first_lower(run, estimate.point, [OUTWARDS * part])


def plateau(run: FitRun, estimate: Estimate[FitPoint]) -> Outcome[FitPoint] | None:
    """Fail if the residuals show neither a slope nor a curvature in any variable."""
    cost, point = run.cost, estimate.point
    if not (model := _singular_model(run, estimate)):
        return None
    if _all_differences_lost(cost, point):
        return PLATEAU
    if column_norms(model.jacobian).any():
        return None
    return None if null_space_hessian(cost, point, null_space_basis(model)).any() else PLATEAU


def _is_root(cost: Cost, point: FitPoint) -> bool:
    return point.value <= cost.resolution(point.value)


def _all_differences_lost(cost: Cost, point: FitPoint) -> bool:
    has_descended = cost.residual_noise.beyond_rounding and point.value < cost.start_value / 2
    return cost.differences is not None and cost.differences.all_lost and not has_descended


def _singular_model(run: FitRun, estimate: Estimate[FitPoint]) -> Linearised | None:
    """Return the point's model if J has a numerical null space, and r is not about to vanish."""
    cost, point, model = run.cost, estimate.point, estimate.point.model
    _, decrease, relative_error = model.gauss_newton
    singular = (model.deficient or relative_error > 1) and decrease <= point.value / 2
    if _is_root(cost, point) or not (singular or _all_differences_lost(cost, point)):
        return None
    return model


def _enough(run: FitRun, point: FitPoint) -> float:
    """Return the decrease that refutes a claim."""
    return run.least_share * point.value + 10 * run.cost.resolution(point.value)


def _first_lower(
    run: FitRun, point: FitPoint, steps: Iterable[Vector], until_undefined: bool = False
) -> Restart[FitPoint] | None:
    """Restart at the end of the first scaled step that lowers the cost by enough."""
    cost, enough = run.cost, _enough(run, point)
    for step in steps:
        trial = cost.trial(cost.feasible.move(point.x, step / point.model.scale)[0])
        if until_undefined and trial.value == np.inf:
            break
        if trial.value < point.value - enough:
            cost.refresh(trial)
            if trial.finite:
                run.least_share = max(run.least_share, min(GROWTH * run.least_share, MOST_SHARE))
                return Restart(trial)
    return None
