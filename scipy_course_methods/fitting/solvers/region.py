"""The region of a fit's step: its scale for each variable, and its distance from the bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...problem.arrays import Vector, dot, norm
from ...problem.feasible import Box, FeasibleSet
from ..linear.jacobians import column_norms
from ..residuals.cost import Cost, FitPoint

ScalingRule = Callable[[FitPoint], Vector]

DOMINANT = 2.0  # at the start, no variable's effect exceeds this many times the next largest

FAR = 3.0  # times a variable's size: a longer step than the region would soon allow
NONLINEARITY = 0.01  # the most that |r(x + p) - r - J p| may be of |J p|
SUPERLINEAR = 0.2  # r is superlinear if its change exceeds J p by this share, along J p
MOST_TESTED = 20  # variables in a fit, at one or two calls each

LEFT = 0.1  # a step leaves at least this share of the distance to a bound
NEAR = 0.02  # a step may reach a bound from within this share of the greatest distance so far


class ByJacobian:
    """Scales by the greatest length that each column of J has had (after Moré)."""

    def __init__(self) -> None:
        self._greatest: Vector | float = 0.0

    def __call__(self, point: FitPoint) -> Vector:
        self._greatest = np.maximum(self._greatest, column_norms(point.model.jacobian))
        return np.where(self._greatest > 0, self._greatest, 1.0)


class BySize:
    """Scales by the size of each variable, so that the region limits relative changes.

    Unlike `ByJacobian`, this does not let a variable with little effect run far off. But the
    frequency of a long sine wave changes wells within a small share of its size. So at the start,
    the effect |J_i| size_i of one variable is limited to twice the next largest, or |r|.
    """

    def __init__(self) -> None:
        self._least: Vector | None = None
        self._has_started = False

    def __call__(self, point: FitPoint) -> Vector:
        if not self._has_started:
            self._least, self._has_started = _least_scale(point), True
        scale = point.model.scale
        return scale if self._least is None else np.maximum(scale, self._least)


def _least_scale(start: FitPoint) -> Vector | None:
    slopes = column_norms(start.model.jacobian)
    effects = slopes / start.model.scale
    *others, greatest = sorted(effects.tolist())
    limit = DOMINANT * max(others[-1], norm(start.residuals)) if others else greatest
    return np.where(effects > limit, slopes / limit, 0.0) if greatest > limit > 0 else None


class FarStarts:
    """Allows long steps to a variable that starts far off, and in which the model is linear.

    A start of 1 is often just a default. In a trust region that is relative to x, an amplitude of 1
    would grow by a few per cent a step, because the other variables keep the radius small. One of
    the wrong sign would creep to 0, while the others wander off to make up for it. So a variable is
    tested, once, when its own step t = -g_i / |J_i|^2 is long or crosses 0.
    """

    def __init__(self, cost: Cost) -> None:
        self._cost, self._untested = cost, np.ones(cost.x0.size, bool)
        self._superlinear = np.zeros(cost.x0.size, bool)

    def widen(self, point: FitPoint, radius: float) -> None:
        """Rescale the model so that t fits in the radius, for each variable that is linear over t.

        They are taken in the order of their predicted decrease, up to one whose effect grows faster
        than linearly. In exp(a) (1 + b t), b only seems far off, since a can supply the magnitude.
        """
        model, scale = point.model, point.model.scale.copy()
        steps = -point.reduced / column_norms(model.jacobian) ** 2
        far = (np.abs(steps) * scale > FAR) | (point.x * (point.x + steps) < 0)
        candidates = np.flatnonzero(far & (self._untested | self._superlinear) & np.isfinite(steps))
        for i in sorted(candidates.tolist(), key=lambda i: steps[i] * point.reduced[i]):
            if self._superlinear[i] or np.count_nonzero(~self._untested) >= MOST_TESTED:
                return
            self._untested[i], length = False, abs(steps[i])
            excess, error = self._deviation(
                point, i, np.copysign(min(0.5 / scale[i], length / 2), steps[i])
            )
            if excess > SUPERLINEAR:
                self._superlinear[i] = True
                return
            if error <= NONLINEARITY and self._deviation(point, i, steps[i])[1] <= NONLINEARITY:
                if length * scale[i] > FAR:
                    self._cost.sizing.revise(i, length, point.x)
                scale[i] = min(scale[i], min(radius, 1.0) / length)
                point.model = model.rescaled(scale.copy())

    def _deviation(self, point: FitPoint, i: int, length: float) -> tuple[float, float]:
        """Return the part along J p and the norm of r(x + p) - r - J p, both over |J p|."""
        cost, step = self._cost, np.zeros(point.x.size)
        step[i] = length
        if cost.feasible.reach(point.x, step) is not None:
            return 0.0, np.inf
        with cost.calls.probing():
            trial = cost.trial(point.x + step)
        if not trial.value < point.value:
            return 0.0, np.inf
        change = point.jacobian @ step
        error = (trial.residuals - point.residuals - change) / norm(change)
        return dot(error, change) / norm(change), norm(error)


class Boundary:
    """The fraction-to-the-boundary rule: it gives each iterate the box that its step must stay in.

    A width, a range or a resistance with a lower bound of 0 divides. On that bound the model breaks
    or is flat, so a long step that lands there never comes back.
    """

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
