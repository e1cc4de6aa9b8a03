"""Parameters that have no effect on the residuals, as in a term that is switched off."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Mask, pseudo_random
from ...problem.lost_steps import LATE_REACH
from ..linear.jacobians import column_norms
from ..linear.linearised import Factored
from ..residuals.cost import Cost, FitPoint

LENGTHS = (1e-2, LATE_REACH)  # of the probes, as shares of max(1, size)


def zero_columns(point: FitPoint) -> Mask | None:
    """Return the variables whose columns of J are exactly 0, if they are all of its null space."""
    model = point.model
    if not (isinstance(model, Factored) and model.deficient):
        return None
    zero = column_norms(model.jacobian) == 0
    rank, free = model.root.shape[1], zero[model.free]
    return zero if 0 < rank == free.size - np.count_nonzero(free) else None


def have_no_effect(cost: Cost, point: FitPoint, which: Mask) -> bool:
    """Return whether r stays the same to the bit when these variables move, a little and then far.

    They move together, so that a product a b at a = b = 0 shows, and away from 0 and the bounds.
    """
    x, box = point.x, cost.feasible
    sizes = np.maximum(cost.size(x), 1.0) * (0.9 + 0.1 * pseudo_random(x.size)) * which
    below, above = x - box.lower, box.upper - x
    goes_up = np.where(x < 0, below < np.minimum(sizes, above), above >= np.minimum(sizes, below))
    rooms = np.where(goes_up, above, below) / 2
    for length in LENGTHS:
        trial = cost.trial(x + np.where(goes_up, 1, -1) * np.minimum(length * sizes, rooms))
        if trial.value == np.inf:
            return length != LENGTHS[0]
        if not np.array_equal(trial.residuals, point.residuals):
            return False
    return True
