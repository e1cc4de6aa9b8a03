"""Each variable's typical size. Differences, first steps, models, probes and stopping ask here."""

from __future__ import annotations

import numpy as np

from .arrays import Vector

SHRINKAGE = 100.0  # a variable may end this many times smaller than it starts, and be no nearer 0


class Units:
    """The scale on which each variable varies: its distance from 0, but at least `typical`.

    `typical` starts as 1, or as near to that as the start and the bounds make plausible. A start
    of 0 or 1e-25 says nothing, so whoever sees how a function responds may `revise` it. A variable
    that varies on a scale far below its value, like a time stamp, is measured from where it was.

    `metric` holds the lengths in which a step should be round, if they are not all alike.
    """

    def __init__(
        self, x0: Vector, lower: Vector | float = -np.inf, upper: Vector | float = np.inf
    ) -> None:
        start = np.abs(x0)
        self.unknown = start == 0  # the variables of whose size nothing has been seen
        self.typical: Vector = np.minimum(np.maximum(start / SHRINKAGE, 1.0), start)
        if np.count_nonzero(self.unknown):
            width = np.where(upper > lower, upper - lower, 1.0)
            self.typical = np.where(self.unknown, np.minimum(width, 1.0), self.typical)
        self.metric: Vector | None = None
        self._origin: Vector | None = None

    def sizes(self, x: Vector) -> Vector:
        """Return the scale on which each variable is taken to vary near x."""
        return np.maximum(np.abs(x if self._origin is None else x - self._origin), self.typical)

    def revise(self, index: int, size: float, x: Vector) -> None:
        """Note that near x a variable has been seen to vary on this scale."""
        self.typical = self.typical.copy()
        self.typical[index], self.unknown[index] = size, False
        if SHRINKAGE * size < abs(x[index]):
            self._origin = np.zeros(x.size) if self._origin is None else self._origin
            self._origin[index] = x[index]
