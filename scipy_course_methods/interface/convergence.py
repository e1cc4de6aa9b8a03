"""The first-order stopping test: is the gradient small enough?"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..problem.arrays import Vector, dot, largest
from ..problem.objective import Objective, Point
from .options import Options

GTOL = 1e-5  # SciPy's default, for a function whose gradient changes by 1 or more near x
STRICTEST = 1e-4  # for a smaller function the test is relative, and up to this much stricter
MILESTONE = 0.01  # an iterate is remembered when the gradient has shrunk by this factor
MILESTONES = 4
LEVELLED_OFF = 0.01  # the present slope, over the mean slope of the way here
RUNAWAY_VALUE, RUNAWAY_X = 1e40, 1e18  # times max(1, the start's)


def ran_away(objective: Objective, point: Point) -> bool:
    """Return whether f or x has grown so far beyond its start that f seems unbounded below."""
    if point.value < -RUNAWAY_VALUE * max(1.0, abs(objective.start_value)):
        return True
    size = largest(point.x)
    return size > RUNAWAY_X and size > RUNAWAY_X * largest(objective.x0)


class GradientTest:
    """Tests the gradient against `gtol` or `gtol_rel` if given, and otherwise by default.

    A gradient below 1e-5 means little if f is tiny everywhere. So the default test measures how
    much the gradient changes over a distance like that of x from the origin, using a few earlier
    iterates, and tightens the tolerance if that is less than 1.
    """

    def __init__(self, objective: Objective, options: Options) -> None:
        self._objective = objective
        self._order = options.norm
        self._default = not options.replaces_default_test
        self._gtol, self._relative = options.gtol or 0.0, options.gtol_rel or 0.0
        self._first = math.nan
        self._milestones: deque[tuple[Vector, float]] = deque(maxlen=MILESTONES)
        self._latest_milestone = math.inf
        self.tolerance = GTOL  # the one that the latest point was held to

    def measure(self, point: Point) -> float:
        """Return the norm of the gradient on the point's face."""
        if self._order == math.inf:
            return point.optimality
        return float(np.linalg.norm(point.reduced, self._order))

    def passes(self, point: Point, known_scale: float = 0.0) -> bool:
        """Test an iterate. Every iterate must come by, in order.

        `known_scale` is a size that the gradient of f is known to have near the point.
        """
        size = self.measure(point)
        if not self._default:
            if math.isnan(self._first):
                self._first = size
            self.tolerance = max(self._gtol, self._relative * self._first)
            return size <= self.tolerance
        if not MILESTONE * self._latest_milestone < size < self._latest_milestone / MILESTONE:
            self._milestones.append((point.x, size))
            self._latest_milestone = size
        if size > GTOL:
            return False
        scale = min(1.0, max(known_scale, self._local_scale(point.x, size)))
        self.tolerance = GTOL * scale * max(scale, STRICTEST)
        if size <= LEVELLED_OFF * min(known_scale, self.tolerance):
            return True
        return size <= self.tolerance and self._has_levelled_off(point)

    def _local_scale(self, x: Vector, size: float) -> float:
        reach = max(largest(x), min(1.0, largest(self._objective.x0)))
        scale = 0.0
        for earlier, earlier_size in reversed(self._milestones):
            distance = largest(x - earlier)
            if distance > reach and scale > 0:
                break  # far away, f may be on quite another scale
            if distance > 0 and earlier_size > 2 * size:
                scale = max(scale, (earlier_size - size) * reach / distance)
        return scale

    def _has_levelled_off(self, point: Point) -> bool:
        """Tell a minimum from the long slope of a function like -log x."""
        objective = self._objective
        onward = abs(dot(point.reduced, point.x - objective.x0))
        descent = abs(objective.start_value - point.value) + objective.noise(point.value)
        return onward <= LEVELLED_OFF * descent
