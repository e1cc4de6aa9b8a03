"""The barrier problem: minimise f - mu sum(log gap) subject to c(x) = s.

The vector w holds the slacks s and then x. Each finite limit of an entry of w is a side, with a
gap and a multiplier z, both positive. An entry whose limits are equal is fixed and has no sides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.arrays import EPS, Vector, dot, largest
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.kkt_system import Curvature

LEAST_GAP = 1e-100  # from a limit of 0; from any other it is the limit's rounding
LEAST_SPAN = 1e-150  # whose square does not underflow
FARTHEST = 100.0  # units from its limit at which a violated, nearly flat row is taken to be
DAMPING = 1e-4  # a pull towards a lone limit, whose barrier would push its entry to infinity
ASTRAY = 1e10  # the most by which gap * z may differ from mu, as a factor


class Iterate(NamedTuple):
    """A point with its slacks and multipliers."""

    point: ConstrainedPoint
    w: Vector
    gaps: Vector
    y: Vector  # the multipliers of c(x) = s
    z: Vector

    @property
    def miss(self) -> Vector:
        """c(x) - s."""
        return self.point.values - self.w[: self.y.size]

    @property
    def pull(self) -> Vector:
        """The gradient of f + y @ c."""
        from_rows: Vector = self.point.jacobian.T @ self.y
        return self.point.gradient + from_rows


class Direction(NamedTuple):
    """A change in each part of an iterate."""

    w: Vector
    gaps: Vector
    y: Vector
    z: Vector


class Scale(NamedTuple):
    """The units in which changes are compared."""

    w: Vector
    f: float


def scale_at(point: ConstrainedPoint, least_f: float = 0.0) -> Scale:
    """Return the variables' sizes, and what a move of that size does to each row and to f."""
    rows = np.maximum(point.scaled_row_norms, np.abs(point.excess) / FARTHEST)
    rows[~(rows > LEAST_SPAN)] = 1.0
    movable = point.below[rows.size :] < point.above[rows.size :]
    scaled_gradient_norm = max(largest(point.gradient * point.sizes * movable), least_f)
    return Scale(
        np.concatenate([rows, point.sizes]), scaled_gradient_norm or abs(point.value) or 1.0
    )


def flat(size: int) -> Curvature:
    """Return a Hessian of zeros."""
    return Curvature(sparse.csr_array((size, size)))


class Barrier:
    """The sides of a program. `sign` is 1 for an upper limit and -1 for a lower one."""

    def __init__(self, program: Program) -> None:
        self.program, self.rows = program, program.constraints.lower.size
        lower, upper, self.fixed = program.lower, program.upper, program.equality
        has_lower, has_upper = (lower > -np.inf) & ~self.fixed, (upper < np.inf) & ~self.fixed
        self.entry = np.concatenate([np.flatnonzero(has_lower), np.flatnonzero(has_upper)])
        self.sign = np.repeat([-1.0, 1.0], [has_lower.sum(), has_upper.sum()])
        self.limit = np.concatenate([lower[has_lower], upper[has_upper]])
        self.count = self.entry.size
        self._least_gaps = np.maximum(EPS * np.abs(self.limit), LEAST_GAP)
        self._lone = (has_lower != has_upper)[self.entry]
        self._damping = np.zeros(self.count)

    def total(self, by_side: Vector) -> Vector:
        """Sum over the sides of each entry of w."""
        return np.bincount(self.entry, by_side, self.fixed.size).astype(float, copy=False)

    def gaps(self, w: Vector) -> Vector:
        """Return the distance from each limit."""
        gaps: Vector = np.maximum(self.sign * (self.limit - w[self.entry]), self._least_gaps)
        return gaps

    def inside(self, w: Vector, margins: Vector, share: float) -> Vector:
        """Move w inside its limits by the margins, or by a share of the room between them."""
        lower, upper = self.program.lower, self.program.upper
        margins = np.minimum(margins, share * (upper - lower))
        moved: Vector = np.minimum(np.maximum(w, lower + margins), upper - margins)
        return moved

    def damp(self, gaps: Vector, scale: Scale) -> None:
        """Set the pull towards each lone limit, from the gaps and units at a start."""
        self._damping = DAMPING * self._lone / np.maximum(scale.w[self.entry], gaps)

    def iterate(
        self, point: ConstrainedPoint, w: Vector, y: Vector, z: Vector, mu: float
    ) -> Iterate:
        """Return an iterate, and give its point the multipliers. An inequality's y is its z."""
        gaps, m = self.gaps(w), self.rows
        z = np.minimum(np.maximum(z, mu / ASTRAY / gaps), mu * ASTRAY / gaps)
        multipliers = self.total(self.sign * z)
        multipliers[:m] = y = np.where(self.fixed[:m], y, multipliers[:m])
        iterate = Iterate(point, w, gaps, y, z)
        if (fixed := self.fixed[m:]).any():
            multipliers[m:] -= fixed * iterate.pull
        self.program.set_multipliers(point, multipliers)
        return iterate

    def slacks(self, values: Vector, w: Vector) -> Vector:
        """Return w with each slack set to its row's value, where that lowers the barrier too."""
        moved = np.concatenate([values, w[self.rows :]])
        ratios = self.sign * (self.limit - moved[self.entry]) / self.gaps(w)
        better = self.total(np.log(np.maximum(ratios, 0.0))) >= 0
        return np.where(better & ~self.fixed, moved, w)

    def height(self, gaps: Vector, mu: float) -> float:
        """Return what the barrier adds to f."""
        return float(mu * (dot(self._damping, gaps) - np.log(gaps).sum()))

    def slopes(self, gaps: Vector, products: Vector | float) -> Vector:
        """Return the barrier's gradient in w, where each side has its own mu in `products`."""
        return self.total(self.sign * products * (1 / gaps - self._damping))

    def slope(self, iterate: Iterate, direction: Direction, mu: float) -> float:
        """Return the slope of f plus the barrier along a direction."""
        along_f = dot(iterate.point.gradient, direction.w[self.rows :])
        return along_f + mu * dot(self._damping - 1 / iterate.gaps, direction.gaps)


def longest_step(values: Vector, changes: Vector, share: float = 1.0) -> float:
    """Return the longest step, up to 1, that takes no more than a share of any positive value."""
    return float(share / max(share, -(changes / values).min(initial=0.0)))
