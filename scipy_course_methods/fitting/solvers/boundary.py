"""The fraction-to-the-boundary rule for the steps of a fit.

A width, a range or a resistance with a lower bound of 0 divides. On that bound the model breaks or
is flat, so a long step that lands there never comes back.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...problem.arrays import Vector
from ...problem.feasible import Box, FeasibleSet

LEFT = 0.1  # a step leaves at least this share of the distance to a bound,
NEAR = 0.02  # until that is this share of the greatest so far. The slopes there are believed.


class Boundary:
    """Gives each iterate the box that its step must stay in."""

    def __init__(self, feasible: FeasibleSet) -> None:
        self._feasible = feasible
        self._greatest: Vector | float = 0.0

    def around(self, x: Vector) -> FeasibleSet:
        """Return the box for a step from x, which is an iterate."""
        box = self._feasible
        if not box.has_bounds:
            return box
        lower, upper, self._greatest = inner_box(x, box.lower, box.upper, self._greatest)
        return Box(lower, upper)


def inner_box(x: Any, lower: Any, upper: Any, greatest: Any) -> tuple[Any, Any, Any]:
    """Return the limits of a step from x, and the greatest distances from the bounds so far."""
    distances = np.array([x - lower, upper - x])
    greatest = np.maximum(greatest, distances)
    margins = np.where(distances > NEAR * greatest, LEFT * distances, 0.0)
    margins[distances == np.inf] = 0.0
    return lower + margins[0], upper - margins[1], greatest
