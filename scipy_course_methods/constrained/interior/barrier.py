"""The barrier problem: minimise phi = f - mu sum(log d) subject to c(x) = s.

The vector w holds the slacks s and then x. Each finite bound on an entry of w has a distance d from
that entry and a multiplier z, both positive. An entry whose bounds are equal is fixed instead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.arrays import EPS, Vector, dot, largest
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.kkt_system import Curvature

# The least distance from a bound of 0; from any other bound it is EPS * |bound|.
LEAST_DISTANCE = 1e-100
# A row whose scaled gradient has a smaller norm gets the size 1, as its square could underflow.
LEAST_ROW_NORM = 1e-150
# A row's size is raised until its violation is at most this many times that size.
MOST_SCALED_VIOLATION = 100.0
# With one bound only, -mu log d would push an entry to infinity. So phi has the linear term DAMPING
# * mu * d / size for it, as in Waechter and Biegler (2006).
DAMPING = 1e-4
CENTRALITY_FACTOR = 1e10  # z is clipped so that d * z is within this factor of mu


class Iterate(NamedTuple):
    """A point with its slacks and multipliers."""

    point: ConstrainedPoint
    w: Vector
    distances: Vector
    y: Vector  # the multipliers of c(x) = s
    z: Vector

    @property
    def primal_residual(self) -> Vector:
        """c(x) - s."""
        return self.point.values - self.w[: self.y.size]

    @property
    def lagrangian_gradient(self) -> Vector:
        """The gradient of f + y @ c."""
        from_rows: Vector = self.point.jacobian.T @ self.y
        return self.point.gradient + from_rows


class Direction(NamedTuple):
    """A change in each part of an iterate."""

    w: Vector
    distances: Vector
    y: Vector
    z: Vector


class Sizes(NamedTuple):
    """The sizes of w and of f, relative to which their changes are measured."""

    w: Vector
    f: float


def sizes_at(point: ConstrainedPoint, least_f: float = 0.0) -> Sizes:
    """Return the variables' sizes, and the change in each row and in f over those sizes."""
    rows = np.maximum(point.row_scales, np.abs(point.excess) / MOST_SCALED_VIOLATION)
    rows[~(rows > LEAST_ROW_NORM)] = 1.0
    movable = point.below[rows.size :] < point.above[rows.size :]
    gradient_scale = max(largest(point.gradient * point.sizes * movable), least_f)
    return Sizes(np.concatenate([rows, point.sizes]), gradient_scale or abs(point.value) or 1.0)


def zero_hessian(size: int) -> Curvature:
    """Return a Hessian of zeros."""
    return Curvature(sparse.csr_array((size, size)))


class Barrier:
    """The finite bounds on w, and their barrier. `sign` is 1 for an upper bound, and else -1."""

    def __init__(self, program: Program) -> None:
        self.program, self.rows = program, program.constraints.lower.size
        lower, upper, self.fixed = program.lower, program.upper, program.equality
        has_lower, has_upper = (lower > -np.inf) & ~self.fixed, (upper < np.inf) & ~self.fixed
        self.entry = np.concatenate([np.flatnonzero(has_lower), np.flatnonzero(has_upper)])
        self.sign = np.repeat([-1.0, 1.0], [has_lower.sum(), has_upper.sum()])
        self.bound = np.concatenate([lower[has_lower], upper[has_upper]])
        self.count = self.entry.size
        self._least_distances = np.maximum(EPS * np.abs(self.bound), LEAST_DISTANCE)
        self._one_sided = (has_lower != has_upper)[self.entry]
        self._damping = np.zeros(self.count)

    def total(self, by_bound: Vector) -> Vector:
        """Sum over the bounds on each entry of w."""
        return np.bincount(self.entry, by_bound, self.fixed.size).astype(float, copy=False)

    def distances(self, w: Vector) -> Vector:
        """Return d, the distance from each bound."""
        distances: Vector = np.maximum(
            self.sign * (self.bound - w[self.entry]), self._least_distances
        )
        return distances

    def inside(self, w: Vector, margins: Vector, share: float) -> Vector:
        """Move w inside its bounds by the margins, or by a share of the room between them."""
        lower, upper = self.program.lower, self.program.upper
        margins = np.minimum(margins, share * (upper - lower))
        moved: Vector = np.minimum(np.maximum(w, lower + margins), upper - margins)
        return moved

    def damp(self, distances: Vector, sizes: Sizes) -> None:
        """Set the damping terms of the one-sided entries, from the distances at a start."""
        self._damping = DAMPING * self._one_sided / np.maximum(sizes.w[self.entry], distances)

    def iterate(
        self, point: ConstrainedPoint, w: Vector, y: Vector, z: Vector, mu: float
    ) -> Iterate:
        """Return an iterate, and give its point the multipliers. An inequality's y is its z."""
        distances, m = self.distances(w), self.rows
        z = np.minimum(
            np.maximum(z, mu / CENTRALITY_FACTOR / distances), mu * CENTRALITY_FACTOR / distances
        )
        multipliers = self.total(self.sign * z)
        multipliers[:m] = y = np.where(self.fixed[:m], y, multipliers[:m])
        iterate = Iterate(point, w, distances, y, z)
        if (fixed := self.fixed[m:]).any():
            multipliers[m:] -= fixed * iterate.lagrangian_gradient
        self.program.set_multipliers(point, multipliers)
        return iterate

    def slacks(self, values: Vector, w: Vector) -> Vector:
        """Return w with each slack set to its row's value, where that lowers the barrier too."""
        moved = np.concatenate([values, w[self.rows :]])
        ratios = self.sign * (self.bound - moved[self.entry]) / self.distances(w)
        better = self.total(np.log(np.maximum(ratios, 0.0))) >= 0
        return np.where(better & ~self.fixed, moved, w)

    def term(self, distances: Vector, mu: float) -> float:
        """Return phi - f."""
        return float(mu * (dot(self._damping, distances) - np.log(distances).sum()))

    def slopes(self, distances: Vector, products: Vector | float) -> Vector:
        """Return the barrier's gradient in w, where each bound has its own mu in `products`."""
        return self.total(self.sign * products * (1 / distances - self._damping))

    def slope(self, iterate: Iterate, direction: Direction, mu: float) -> float:
        """Return the directional derivative of phi."""
        along_f = dot(iterate.point.gradient, direction.w[self.rows :])
        return along_f + mu * dot(self._damping - 1 / iterate.distances, direction.distances)


def longest_step(values: Vector, changes: Vector, share: float = 1.0) -> float:
    """Return the largest t <= 1 with values + t changes >= (1 - share) values, for values > 0."""
    return float(share / max(share, -(changes / values).min(initial=0.0)))
