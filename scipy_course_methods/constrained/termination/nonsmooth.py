"""A minimiser at a kink of f or of a constraint, told from the derivatives on its sides."""

from __future__ import annotations

from collections import deque

import numpy as np

from ...problem.arrays import Matrix, Vector, dot, largest, norm
from ...stopping.kinks import shortest_in_hull
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest

KEPT, MOST_CORNERS = 16, 200  # points, and vectors in a hull
RADIUS, LOOK = 1e-3, 1e-7  # to a neighbour at most, and to a new one; relative to the sizes of x
LOOKS = 4
LENIENCE = 100.0  # progress along a kink is slow, so this many times the usual gain may be left
HELPS = 0.9  # a kink shows itself by neighbours that shorten the slope to less than this share
CANCELLED = 1e-3  # and if to this share, the model's forecast is not needed
VANISHED = 1e-4  # a constraint whose slope has shrunk to this share is singular, not kinked
LOPSIDED = 1e6
ROOM = 10.0  # multipliers are sought up to this many times their present total


class Kinks:
    """Keeps the latest points of a dense problem, and mixes the derivatives of those nearby."""

    def __init__(self, program: Program, test: KKTTest) -> None:
        self._program, self._test = program, test
        self._points: deque[ConstrainedPoint] = deque(maxlen=KEPT * program.constraints.dense)
        self.seen = False  # whether the latest looking found one

    def remember(self, point: ConstrainedPoint) -> None:
        """Keep a point that has its derivatives."""
        if point.null_step:
            self._points.appendleft(point.null_step)
        self._points.appendleft(point)

    def forget(self) -> None:
        """Drop the points so far, whose derivatives have proved wrong."""
        self._points.clear()

    def is_minimiser(self, point: ConstrainedPoint) -> bool:
        """Return whether the slopes around a feasible point cancel, although its own does not."""
        test = self._test
        last = next((each for each in self._points if each is not point), None)
        if last is None or largest((point.x - last.x) / point.sizes) > RADIUS:
            return False
        if not (test.by_default and test.is_feasible(point, NEARLY_FEASIBLE)):
            return False
        flat = point.scaled_row_norms < VANISHED * self._program.scales.scaled_row_norms
        if point.multipliers[: flat.size][flat].any():  # near there, normals point every way
            return False
        allowed = LENIENCE * test.allowance(point)
        least = self._least_slope(point, allowed)
        if least is None or point.complementarity + test.violation_worth(point) > allowed:
            return False
        own = min(largest(point.reduced * point.sizes), point.scaled_gradient_norm)
        small = largest(least * point.sizes) <= CANCELLED * own
        return (small or test.remainder(point).decrease <= allowed) and test.is_explored(
            point, least
        )

    def is_minimiser_after_looking(self, point: ConstrainedPoint) -> bool:
        """Do the same with a few more points, each just down the least slope so far."""
        allowed = LENIENCE * self._test.allowance(point)
        least = self._least_slope(point, allowed)
        for _ in range(min(point.x.size, LOOKS) if self._points else 0):
            near = self._program.downhill(point, point.reduced if least is None else least, LOOK)
            if near is None:
                break
            self.remember(near)
            if self.is_minimiser(point):
                return True
            if (least := self._least_slope(point, allowed)) is None:
                break
        self.seen = least is not None
        return False

    def _least_slope(self, point: ConstrainedPoint, error: float) -> Vector | None:
        """Return the shortest gradient of the Lagrangian that a mix with neighbours gives.

        A neighbour's tangents are off by at most `error` at the point. None means they add little.
        """
        near = [each for each in self._points if each is not point and _is_near(each, point, error)]
        if not near:
            return None
        units = point.sizes * (point.multipliers[point.values.size :] == 0)
        own = self._corners(point, point) * units
        others = [self._corners(each, point) * units for each in near[: MOST_CORNERS // len(own)]]
        if not others:
            return None
        alone, mixed = shortest_in_hull(own)[0], shortest_in_hull(np.vstack([own, *others]))[0]
        return mixed / point.sizes if norm(mixed) < HELPS * norm(alone) else None

    def _corners(self, each: ConstrainedPoint, point: ConstrainedPoint) -> Matrix:
        """Return a neighbour's gradient, alone and with a large pull from each active row."""
        m = point.values.size
        multipliers, flat = point.multipliers[:m], point.scaled_row_norms == 0
        pull = ROOM * max(
            dot(np.abs(multipliers), point.scaled_row_norms), point.scaled_gradient_norm
        )
        normals = each.jacobian * (pull / np.where(flat, np.inf, point.scaled_row_norms))[:, None]
        equality = self._program.equality[:m]
        up, down = (multipliers > 0) | equality, (multipliers < 0) | equality
        corners: Matrix = np.vstack([np.zeros(point.x.size), normals[up], -normals[down]])
        return each.gradient + corners


def _is_near(other: ConstrainedPoint, point: ConstrainedPoint, error: float) -> bool:
    step = point.x - other.x
    if largest(step / point.sizes) > RADIUS:
        return False
    # At a kink the slopes of the two sides are alike in size. A wild one would cancel anything.
    steep, gentle = sorted(
        (norm(each.gradient * point.sizes) for each in (point, other)), reverse=True
    )
    if steep > LOPSIDED * gentle > 0:
        return False
    bends = point.values - other.values - other.jacobian @ step
    bend = point.value - other.value - dot(other.gradient, step)
    return abs(bend) + dot(np.abs(point.multipliers[: bends.size]), np.abs(bends)) <= error
