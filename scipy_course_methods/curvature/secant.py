"""Corrects the pair (s, y) from which a quasi-Newton model learns, using the values of f."""

from __future__ import annotations

from ..problem.objective import Point

RELIABLE_DECREASE = 1e-8  # relative; a smaller decrease in f has too few digits to tell a curvature
MOST_CORRECTION = 4.0


def curvature_correction(old: Point, new: Point, gs: float, sy: float) -> float:
    """Return the factor that takes y from the mean curvature over a step to that near its end.

    The cubic through both values and slopes gives the curvature three quarters of the way along.
    On a quadratic the factor is 1. `gs` is the old gradient times the step.
    """
    decrease = float(old.value - new.value)
    if not (sy > 0 and decrease > RELIABLE_DECREASE * abs(old.value)):
        return 1.0
    cubic_term = 2 * (decrease + gs) + sy
    return min(MOST_CORRECTION, max(1 / MOST_CORRECTION, 1 + 1.5 * cubic_term / sy))
