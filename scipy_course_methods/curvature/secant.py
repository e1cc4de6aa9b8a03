"""The pair (s, y) from which quasi-Newton models learn."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import EPS, Vector, dot, norm
from ..problem.objective import Point

RELIABLE_FALL = 1e-8  # relative; a smaller fall in f has too few digits to tell a curvature
MOST_CORRECTION = 4.0


def has_curvature(s: Vector, y: Vector, sy: float) -> bool:
    """Return whether s^T y is positive beyond rounding, as a positive definite update needs."""
    return bool(EPS**1.5 * norm(s) * norm(y) < sy < np.inf)


def curvature_correction(old: Point, new: Point, s: Vector, sy: float) -> float:
    """Return the factor that takes y from the mean curvature over a step to that near its end.

    The cubic through both values and slopes gives the curvature three quarters of the way along.
    On a quadratic the factor is 1.
    """
    fall = old.value - new.value
    if not (sy > 0 and fall > RELIABLE_FALL * abs(old.value)):
        return 1.0
    cubic_term = 2 * (fall + dot(old.reduced, s)) + sy
    return min(MOST_CORRECTION, max(1 / MOST_CORRECTION, 1 + 1.5 * cubic_term / sy))
