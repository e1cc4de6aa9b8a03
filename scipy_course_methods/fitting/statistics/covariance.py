"""The covariance of fitted parameters, and which of them the data do not determine."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Mask, Matrix
from ..linear.linearised import Factored

INVOLVED = 1e-6  # a variable with a smaller share in every ignored direction has no part in it
SURELY_INVOLVED = 0.1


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
