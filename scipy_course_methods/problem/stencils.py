"""The difference formulas for given steps: inside the bounds, on a side where f exists."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from .arrays import EPS, Vector, is_finite, largest
from .columns import Block, Columns, Indices

SHORTER = 0.7  # a change that may be a jump is measured again over this share of its step
SMOOTH = 1e-3, 0.9  # a smooth f then changes by a share in this range; a jump gives 0 or 1

NEAR = 1e-2  # of each variable's size: so far, f'' is taken to change in proportion to the distance


class Stencils:
    """Slopes along the variables `which`, as a block of `columns`. `steps` covers all variables."""

    def __init__(self, columns: Columns, lower: Vector, upper: Vector) -> None:
        self._columns, self._lower, self._upper = columns, lower, upper
        self.known: Block | None = None  # the changes over the next steps, if they were just taken
        self.taken = self.second = np.zeros(0)  # the latest steps, and the latest signed f''
        self.is_bounded = np.count_nonzero((lower > -np.inf) | (upper < np.inf)) > 0

    def forward(self, x: Vector, value: Any, which: Indices, steps: Vector, result: Block) -> None:
        """Put (f(x + h) - f(x)) / h in `result`, with h < 0 if a bound or a NaN is in the way."""
        columns = self._columns
        if self.is_bounded:
            above = self._upper - x
            steps = np.where((above >= steps) | (above >= x - self._lower), steps, -steps)
        slopes = result[columns.at(which)] = self._slopes(x, value, which, steps[which])[1]
        if slopes.size and not is_finite(slopes.ravel()):
            room = np.where(steps < 0, self._upper - x, x - self._lower)[which]
            again = which[~np.isfinite(columns.norms(slopes, which)) & (room > 0)]
            result[columns.at(again)] = self._slopes(x, value, again, -steps[again])[1]

    def parabolas(
        self, x: Vector, value: Any, which: Indices, steps: Vector, sides: Vector | float = 0.0
    ) -> tuple[Block, Vector, Vector]:
        """Return f', |f''| and the largest change in f, from the values at x - h, x and x + h.

        At a bound, or where `sides` gives a sign, the points are x, x + h and x + 2 h on one side.
        """
        above, below, step = (self._upper - x)[which], (x - self._lower)[which], steps[which]
        above, below = np.where(sides < 0, 0.0, above), np.where(sides > 0, 0.0, below)
        one_sided = np.copysign(np.minimum(step, np.maximum(above, below) / 2), above - below)
        centred = np.minimum(above, below) >= step
        a, slope_a = self._slopes(x, value, which, np.where(centred, step, one_sided))
        b, slope_b = self._slopes(x, value, which, np.where(centred, -step, 2 * one_sided))
        norms, spread = self._columns.norms, self._columns.spread
        change = np.maximum(norms(slope_a, which) * abs(a), norms(slope_b, which) * abs(b))
        slope_b -= slope_a
        slope_b /= spread(b - a, which)  # half the second derivative
        second, self.second = 2 * norms(slope_b, which), 2 * slope_b
        slope_b *= spread(a, which)
        slope_a -= slope_b
        return slope_a, second, change

    def _slopes(self, x: Vector, value: Any, which: Indices, steps: Vector) -> tuple[Vector, Block]:
        """Return the steps as they came out in floating point, and the slope over each.

        Some users return a sentinel like 1e30 where f is undefined. If a shorter step shows a jump
        to or from such a value, the slope is NaN, as it is outside a domain.
        """
        taken, slopes = self._changes(x, value, which, steps)
        if type(value) is not np.ndarray and (jumps := _possible_jumps(value, slopes[:, 0])).size:
            share = self._changes(x, value, which[jumps], SHORTER * taken[jumps])[1] / slopes[jumps]
            is_smooth = (SMOOTH[0] < share) & (share < SMOOTH[1])
            slopes[jumps] = np.where(is_smooth, slopes[jumps], np.nan)
        slopes /= self._columns.spread(taken, which)
        self.taken = taken
        return taken, slopes

    def _changes(
        self, x: Vector, value: Any, which: Indices, steps: Vector
    ) -> tuple[Vector, Block]:
        """Return the steps as they came out in floating point, and the change over each."""
        here = x[which]
        entries = here + steps
        if self.is_bounded:
            entries = np.minimum(np.maximum(entries, self._lower[which]), self._upper[which])
        known, self.known = self.known, None
        changes = self._columns.changes(x, value, which, entries) if known is None else known
        return entries - here, changes


def _possible_jumps(value: float, changes: Vector) -> Indices:
    """Return the steps at whose two ends one value of f is below EPS times the other."""
    if changes.size and largest(changes) < abs(value):
        return np.empty(0, np.intp)
    rises = (abs(value) < EPS * changes) & (changes < np.inf)
    return np.flatnonzero((rises | (changes == -value)) & (value != 0))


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
