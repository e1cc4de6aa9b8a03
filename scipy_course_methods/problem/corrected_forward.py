"""Forward differences of a scalar function, less the error that central ones have measured."""

from __future__ import annotations

from typing import cast

import numpy as np

from .arrays import Vector, largest

NEAR = 1e-2  # of each variable's size: so far, f'' is taken to change in proportion to the distance


class CorrectedForward:
    """f' = (f(x + h) - f(x)) / h - f'' h / 2, with f'' from central differences nearby.

    At the relative distance d, f'' is known to about the share d. The error is then
    d |f''| h / 2 + 2 noise / h, which the best h makes sqrt(d) times that of forward differences.
    """

    def __init__(self, x: Vector, second: Vector, steps: Vector, noise: float) -> None:
        self._x, self._second, self._steps, self._noise = x, second, steps, noise

    def steps(self, x: Vector, sizes: Vector) -> Vector | None:
        """Return the best steps at x, or None if it is too far away, or is the point itself."""
        if not 0 < (distance := largest((x - self._x) / sizes)) <= NEAR:
            return None
        best = 2 * np.sqrt(self._noise / (distance * np.abs(self._second)))
        return cast(Vector, np.fmin(best, self._steps))

    def error(self, steps: Vector) -> Vector:
        """Return the truncation error of forward differences over these signed steps."""
        return self._second * steps / 2
