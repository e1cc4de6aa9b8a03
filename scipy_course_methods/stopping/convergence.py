"""The stopping tests: is the gradient small, are the steps short, has progress ended?"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..problem.arrays import EPS, Vector, dot, largest
from ..problem.objective import Objective, Point
from ..problem.probes import is_noisy
from .tolerances import Tolerances

GTOL = 1e-5  # SciPy's default, for a function whose gradient changes by 1 or more near x
STRICTEST = 1e-4  # for a smaller function the test is relative, and up to this much stricter
MILESTONE = 0.01  # an iterate is remembered when the gradient has shrunk by this factor
MILESTONES = 4
MOST_SLOPE = 100.0  # a gradient is believed up to this many times what the bend in f shows
WILD = 1e24  # a gradient this many times the next milestone's is a spike, not f's scale
PATIENCE = 20  # iterations that lower neither f nor the gradient before a run counts as stalled
LEVELLED_OFF = 0.01  # the present slope, over the mean slope of the way here
RECENT_ENTRIES, MOST_RECENT = 30_000, 30  # iterates are kept for their gradients at a kink
CLEAR_CHANGE = 1e-11
RUNAWAY_VALUE, RUNAWAY_X = 1e40, 1e18  # times max(1, the start's)


def differ_clearly(previous: Point, point: Point) -> bool:
    """Return whether f changed by well above rounding, so that the step can test a gradient."""
    return abs(previous.value - point.value) > CLEAR_CHANGE * abs(point.value)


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

    def __init__(self, objective: Objective, tolerances: Tolerances) -> None:
        self._objective = objective
        self._order = tolerances.norm
        self._default = not tolerances.replaces_default_test
        self._gtol, self._relative = tolerances.gtol or 0.0, tolerances.gtol_rel or 0.0
        self._first = math.nan
        self._milestones: deque[tuple[Vector, float, float]] = deque(maxlen=MILESTONES)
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
                self.tolerance = max(self._gtol, self._relative * size)
            return size <= self.tolerance
        if not MILESTONE * self._latest_milestone < size < self._latest_milestone / MILESTONE:
            self._milestones.append((point.x, point.value, size))
            self._latest_milestone = size
        if size > GTOL:
            return False
        scale = min(1.0, max(known_scale, self._local_scale(point, size)))
        self.tolerance = GTOL * scale * max(scale, STRICTEST)
        if not (size <= self.tolerance and self.is_flat_in_each(point)):
            return False
        return size <= LEVELLED_OFF * min(known_scale, self.tolerance) or self._has_levelled_off(
            point
        )

    def is_flat_in_each(self, point: Point) -> bool:
        """Return whether no variable is so large that even a tiny slope changes f by much."""
        descent = abs(self._objective.start_value - point.value)
        span = min(descent, max(1.0, abs(point.value)))
        allowed = max(
            self.tolerance / LEVELLED_OFF,
            LEVELLED_OFF**2 * span,
            self._objective.noise(point.value),
        )
        return largest(point.reduced * point.x) <= allowed

    def _local_scale(self, point: Point, size: float) -> float:
        x, noise = point.x, self._objective.noise(point.value)
        reach = max(largest(x), min(1.0, largest(self._objective.x0)))
        scale, later_size = 0.0, max(size, EPS * GTOL)
        # Between points this close, finite differences change by their error, not by curvature.
        blur = 0.0 if self._objective.differences is None else EPS**0.5 * largest(x)
        for earlier, value, earlier_size in reversed(self._milestones):
            distance = largest(x - earlier)
            if distance > reach and scale > 0:
                break  # far away, f may be on quite another scale
            if distance > blur and 2 * size < earlier_size < WILD * later_size:
                later_size = earlier_size
                bend = abs(value - point.value - dot(point.reduced, earlier - x)) - noise
                shown = MOST_SLOPE * bend / distance
                scale = max(scale, min(earlier_size - size, shown) * reach / distance)
        return scale

    def _has_levelled_off(self, point: Point) -> bool:
        """Tell a minimum from the long slope of a function like -log x."""
        objective = self._objective
        onward = abs(dot(point.reduced, point.x - objective.x0))
        descent = abs(objective.start_value - point.value) + objective.noise(point.value)
        return onward <= LEVELLED_OFF * descent


class Progress:
    """Remembers what a judge needs of a run, and notices one that is getting nowhere."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.start = self.best = self._latest = start
        self.earlier = start  # the iterate before the last step that changed f clearly
        self.recent: deque[Point] = deque(maxlen=min(MOST_RECENT, RECENT_ENTRIES // start.x.size))
        self.iterations = self._idle = 0
        self._mark = self._least_gradient = math.inf

    def note(self, point: Point) -> Point:
        """Take in an iterate, and return the one before it."""
        previous, self._latest = self._latest, point
        if differ_clearly(previous, point):
            self.earlier = previous
        if point.value <= self.best.value:
            self.best = point
        self.recent.append(previous)
        self.iterations += 1
        return previous

    def has_ended(self, previous: Point, point: Point) -> bool:
        """Return whether the run has run away, outrun its differences, or long been idle."""
        objective = self._objective
        if point.value < self._mark:
            self._mark = point.value - objective.noise(point.value)
            self._least_gradient, self._idle = point.optimality, 0
        elif is_noisy(objective, point):  # a new low in the gradient would be luck
            self._idle += PATIENCE // 4
        elif point.optimality < 0.99 * self._least_gradient:
            self._least_gradient, self._idle = point.optimality, 0
        else:
            self._idle += (
                PATIENCE // 2 if objective.negligible(point.x - previous.x, point.x) else 1
            )
        if self._idle > PATIENCE + self.iterations // 10:
            self._idle = 0
            return True
        if objective.differences and objective.differences.are_outrun(previous.x, point.x):
            return True
        return self.iterations % 8 == 0 and ran_away(objective, point)
