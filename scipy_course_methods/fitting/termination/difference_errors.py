"""How far the errors of a differenced Jacobian can mislead, and when to pay for a better one."""

from __future__ import annotations

import math

from ...problem.arrays import largest, row_norms
from ..linear.jacobians import column_norms
from ..linear.linearised import MARGIN, Factored
from ..residuals.cost import Cost, FitPoint

OVERSTATED = 2.0  # the errors are reckoned from bounds on rounding, which is mostly smaller
MOST_X_ERROR = 10.0  # times xtol: forward differences serve if their errors move x by less
MOST_J_ERROR = 1e-5  # the relative error in J that still leaves 7 digits of the covariance
LINEAR_CHANGE = 1e-6  # a difference step that changes r by a larger share may be too long
OVERLONG = 10.0  # a difference step is too long if it changes r this much more than a balanced one
LONG_STEP = 1e-3  # central steps beyond this share of x leave fewer than 6 digits
NEGLIGIBLE = 1e-8  # a decrease of this share of the cost leaves the parameters their digits


def noise_floor(cost: Cost, point: FitPoint) -> float:
    """Return the predicted decrease that errors in r and J would show at an exact minimiser.

    The range of J takes up n / m of the squared error of r. An error of relative size e in J turns
    that range by e, and so takes up about e^2 / m of the cost.
    """
    m, n = point.residuals.size, point.x.size
    by_residuals = 0.5 * cost.residual_noise.measured**2 * min(n / m, 1.0)
    by_jacobian = point.value * (point.model.gauss_newton.relative_error / MARGIN) ** 2 / m
    return (by_residuals + by_jacobian) / OVERSTATED**2


def differences_suffice(
    cost: Cost, point: FitPoint, ftol: float, xtol: float, rank_is_known: bool = False
) -> bool:
    """Return whether better differences would change less than `ftol`, or without one, `xtol`."""
    differences, model = cost.differences, point.model
    if differences is None or differences.user_fixed:
        return True
    if model.gauss_newton.decrease > point.value / 2 or point.value <= point.cost_error:
        return True  # the residuals vanish, and with them the effect of J's errors
    floor = noise_floor(cost, point)
    if not isinstance(model, Factored):
        return floor < max(ftol, NEGLIGIBLE) * point.value
    if model.deficient and not rank_is_known:  # the numerical null space may be an artefact
        return False
    if ftol:
        return floor < ftol * point.value
    if not point.by_forward_differences or model.gauss_newton.relative_error > MOST_J_ERROR:
        return False
    change = largest(differences.steps * column_norms(model.jacobian))
    usual = cost.residual_noise.measured / math.sqrt(cost.residuals.precision)
    if change > min(LINEAR_CHANGE * math.sqrt(2 * cost.start_value), OVERLONG * usual):
        return False
    spread = row_norms(model.root) * (model.scale / model.errors)[model.free]
    move = OVERSTATED * math.sqrt(2 * floor) * largest(spread) if spread.size else 0.0
    return move < MOST_X_ERROR * xtol


def refine_jacobian(cost: Cost, point: FitPoint) -> bool:
    """Work out the Jacobian by better differences, if there are any worth having."""
    differences = cost.differences
    if differences is None:
        return False
    long = (
        largest(differences.steps / cost.size(point.x)) > LONG_STEP
        and not cost.residual_noise.beyond_rounding
    )
    if not (
        differences.use_central()
        or point.by_forward_differences
        or (long and differences.extrapolate())
    ):
        return False
    cost.refresh(point)
    return True
