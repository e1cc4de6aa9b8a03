"""The covariance of fitted parameters, and which of them the data do not determine."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Mask, Matrix
from ...problem.feasible import EVERY_DIRECTION, FreeVariables
from ..linear.linearised import Factored
from ..residuals.cost import Cost, FitPoint

INVOLVED = 1e-6  # a variable with a smaller share in every ignored direction has no part in it
SURELY_INVOLVED = 0.1


def fit_covariance(cost: Cost, point: FitPoint, absolute: bool) -> tuple[Matrix, Mask, int]:
    """Return `pcov`, the undetermined parameters, and the degrees of freedom."""
    box, face = cost.feasible, EVERY_DIRECTION
    if box.has_bounds and not np.all(movable := box.lower < box.upper):
        face = FreeVariables(np.asarray(movable))
    with np.errstate(all="ignore"):
        model = cost.factored(point, face)
        pcov, undetermined = covariance_of(model)
        spare = point.residuals.size - model.root.shape[1]
        if absolute:
            pcov = pcov / cost.unit / cost.unit
        else:  # a zero stays, and inf too
            scatter = 2 * point.value / spare if spare else np.inf
            np.multiply(pcov, scatter, out=pcov, where=pcov != 0)
    return np.where(np.isfinite(pcov), pcov, np.inf), undetermined, spare


def covariance_of(model: Factored) -> tuple[Matrix, Mask]:
    """Return (J^T J)^-1 and the variables that J leaves open, whose rows and columns are inf.

    The other entries hold however the open variables are chosen. Held variables have zeros.
    """
    root = model.root / model.errors[model.free, None]
    covariance = root.dot(root.T)
    if model.face.free is not None:
        covariance, free_part = np.zeros((model.size, model.size)), covariance
        covariance[np.ix_(model.face.free, model.face.free)] = free_part
    undetermined = np.zeros(model.size, dtype=bool)
    if model.deficient:
        _, values, rows = model.resolved
        shares = np.linalg.norm(np.eye(rows.shape[1]) - rows.T @ rows, axis=0)
        # J's errors have length 1 here, and tilt the ignored directions by this much.
        tilt = 1 / values[-1] if values.size else 0.0
        undetermined[model.free] = shares > np.clip(tilt, INVOLVED, SURELY_INVOLVED)
        covariance[undetermined] = covariance[:, undetermined] = np.inf
    return covariance, undetermined
