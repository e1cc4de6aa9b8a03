"""A minimiser at a kink of f or of a constraint, told from the derivatives on its sides."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from ...problem.arrays import Matrix, Vector, dot, largest, norm, pseudo_random
from ...stopping.hull import shortest_in_hull
from ...stopping.sampling import RADIUS, SPREAD, noise_hides_kinks, sample_gradient
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest

KEPT, MOST_VECTORS = 16, 400  # iterates, and vectors in a hull
NEAR = 1e-3  # of the variables' sizes: the distance to a neighbour, at most
MOST_SAMPLES = 60
LENIENCE = 100.0  # progress along a kink is slow, so this many times the tolerance may be left
HELPS = 0.9  # a kink shows itself by neighbours that shorten the slope to less than this share
CANCELLED = 1e-3  # and if to this share, the model's prediction is not needed
VANISHED = 1e-4  # a constraint whose slope has shrunk to this share is singular, not kinked
LOPSIDED = 1e6
ROOM = 10.0  # multipliers are sought up to this many times their present total


class Bundle:
    """Keeps the latest points of a dense problem, and combines the derivatives of those nearby."""

    def __init__(self, program: Program, test: KKTTest) -> None:
        self._program, self._test = program, test
        self._points: deque[ConstrainedPoint] = deque(maxlen=KEPT * program.constraints.dense)
        self.seen = False  # whether the latest samples showed a kink

    def remember(self, point: ConstrainedPoint) -> None:
        """Keep a point that has its derivatives."""
        if point.null_step:
            self._points.appendleft(point.null_step)
        self._points.appendleft(point)

    def forget(self) -> None:
        """Drop the points so far, whose derivatives have proved wrong."""
        self._points.clear()

    def stationarity(
        self, point: ConstrainedPoint, samples: Sequence[ConstrainedPoint] = ()
    ) -> tuple[float, float] | None:
        """Return a value and a bound on it, if the gradients around a feasible point cancel.

        They are the length of the shortest combination, or else the model's decrease.
        """
        test = self._test
        last = next((each for each in (*samples, *self._points) if each is not point), None)
        if last is None or largest((point.x - last.x) / point.sizes) > NEAR:
            return None
        if not (test.by_default and test.is_feasible(point, NEARLY_FEASIBLE)):
            return None
        flat = point.row_scales < VANISHED * self._program.scales.row_scales
        if point.multipliers[: flat.size][flat].any():  # near there, normals point every way
            return None
        allowed = LENIENCE * test.tolerance(point)
        least = self._least_slope(point, allowed, samples)
        if least is None or point.complementarity + test.violation_cost(point) > allowed:
            return None
        own = min(largest(point.reduced * point.sizes), point.gradient_scale)
        if not test.is_reliable(point, least):
            return None
        tests = (
            (largest(least * point.sizes), CANCELLED * own),
            (test.remainder(point).decrease, allowed),
        )
        return next(((value, bound) for value, bound in tests if value <= bound), None)

    def sample(self, point: ConstrainedPoint) -> tuple[float, float] | None:
        """Do the same with up to 2 n new points, each just along minus the shortest combination."""
        n, allowed = point.x.size, LENIENCE * self._test.tolerance(point)
        samples: list[ConstrainedPoint] = []
        least = self._least_slope(point, allowed, samples)
        usable = self._points and not noise_hides_kinks(self._program.objective, point)
        count = min(2 * n, MOST_SAMPLES) if usable else 0
        for offset in pseudo_random(count * n).reshape(count, n):
            if not (
                near := self._sample_at(point, point.reduced if least is None else least, offset)
            ):
                break
            samples.insert(0, near)
            if found := self.stationarity(point, samples):
                return found
            if (least := self._least_slope(point, allowed, samples)) is None:
                break
        self.seen = least is not None
        return None

    def _sample_at(
        self, point: ConstrainedPoint, slope: Vector, offset: Vector
    ) -> ConstrainedPoint | None:
        program, objective, sizes = self._program, self._program.objective, point.sizes
        free = point.multipliers[point.values.size :] == 0
        direction = slope * sizes / (largest(slope * sizes) or 1.0)
        step = RADIUS * sizes * (SPREAD * offset * free - direction)
        near = program.trial(objective.feasible.move(point.x, step)[0])
        if not near.value < np.inf:
            return None
        near.gradient = sample_gradient(objective, near.x, near.value)
        near.jacobian = program.constraints.jacobian(near.x, near.values)
        return (
            near if np.isfinite(near.gradient).all() and np.isfinite(near.jacobian).all() else None
        )

    def _least_slope(
        self, point: ConstrainedPoint, error: float, samples: Sequence[ConstrainedPoint]
    ) -> Vector | None:
        """Return the shortest gradient of the Lagrangian in the convex hull with its neighbours.

        A neighbour's tangents are off by at most `error` at the point. None means they add little.
        """
        near = [
            each
            for each in (*samples, *self._points)
            if each is not point and _is_near(each, point, error)
        ]
        if not near:
            return None
        units = point.sizes * (point.multipliers[point.values.size :] == 0)
        own = self._generators(point, point) * units
        others = [
            self._generators(each, point) * units for each in near[: MOST_VECTORS // len(own)]
        ]
        if not others:
            return None
        alone, mixed = shortest_in_hull(own)[0], shortest_in_hull(np.vstack([own, *others]))[0]
        return mixed / point.sizes if norm(mixed) < HELPS * norm(alone) else None

    def _generators(self, each: ConstrainedPoint, point: ConstrainedPoint) -> Matrix:
        """Return a neighbour's gradient, alone and plus each long generator of the normal cone."""
        m = point.values.size
        multipliers, flat = point.multipliers[:m], point.row_scales == 0
        reach = ROOM * max(dot(np.abs(multipliers), point.row_scales), point.gradient_scale)
        normals = each.jacobian * (reach / np.where(flat, np.inf, point.row_scales))[:, None]
        equality = self._program.equality[:m]
        up, down = (multipliers > 0) | equality, (multipliers < 0) | equality
        cone: Matrix = np.vstack([np.zeros(point.x.size), normals[up], -normals[down]])
        return each.gradient + cone


def _is_near(other: ConstrainedPoint, point: ConstrainedPoint, error: float) -> bool:
    step = point.x - other.x
    if largest(step / point.sizes) > NEAR:
        return False
    # At a kink the slopes of the two sides are alike in size. A wild one would cancel anything.
    steep, gentle = sorted(
        (norm(each.gradient * point.sizes) for each in (point, other)), reverse=True
    )
    if steep > LOPSIDED * gentle > 0:
        return False
    errors = point.values - other.values - other.jacobian @ step
    error_in_f = point.value - other.value - dot(other.gradient, step)
    return abs(error_in_f) + dot(np.abs(point.multipliers[: errors.size]), np.abs(errors)) <= error
