"""Profile-likelihood intervals: where the least l over the other parameters reaches z^2 / 2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds, brentq

from ...methods.bfgs import course_bfgs
from ...problem.arrays import Vector
from ...subproblems.factor import cholesky
from .information import Information
from .surface import Surface

ACCURACY = 1e-4  # of an end, as a share of its distance from x
FTOL = 1e-6  # of each minimisation, in l
LEAST_GROWTH, MOST_GROWTH = 1.05, 4.0  # of the distance, until the end is passed
FARTHEST = 1e6  # times the error or the size: an end beyond this is taken to be infinite


class Profile:
    """The profile of one parameter on one side. Each minimisation starts from the ones before."""

    def __init__(self, surface: Surface, information: Information, i: int, sign: float) -> None:
        self._surface, self._i, self._sign = surface, i, sign
        covariance, self._others = information.covariance, np.arange(surface.x.size) != i
        is_known = covariance[i, i] > 0 and not information.undetermined[i]
        self._unit = math.sqrt(covariance[i, i]) if is_known else information.units[i]
        self._tangent = sign * covariance[i] / covariance[i, i] if is_known else 0 * surface.x
        self._path: dict[float, tuple[Vector, float]] = {0.0: (surface.x, 0.0)}  # by distance
        given = (covariance - np.outer(self._tangent, sign * covariance[i]))[self._others]
        given = given[:, self._others]  # the others' covariance if this parameter is known
        is_usable = given.size and is_known and cholesky(given) is not None
        self._options: dict[str, Any] = {"hess_inv0": given} if is_usable else {}
        self.converged = True

    @property
    def lowest(self) -> float:
        return min(value for _, value in self._path.values())

    def end(self, z: float) -> float:
        """Return the parameter's value where sqrt(2 l) = z, or its bound if that comes first."""
        surface, i = self._surface, self._i
        bound = surface.upper[i] if self._sign > 0 else surface.lower[i]
        room = abs(bound - surface.x[i])
        near, far = 0.0, min(z * self._unit, room)
        while (root := self._root(far)) < z:  # which is linear in the distance if l is quadratic
            if far == room or far > FARTHEST * max(self._unit, surface.sizes[i]):
                return float(bound)
            growth = min(max(LEAST_GROWTH * z / max(root, 1e-9), LEAST_GROWTH), MOST_GROWTH)
            near, far = far, min(growth * far, room)
        distance = brentq(
            lambda t: min(self._root(t), 10 * z) - z, near, far, rtol=ACCURACY, xtol=1e-300
        )
        return float(surface.x[i] + self._sign * distance)

    def _root(self, distance: float) -> float:
        if distance not in self._path:
            self._path[distance] = self._minimise(distance)
        return math.sqrt(2 * max(self._path[distance][1], 0.0))

    def _minimise(self, distance: float) -> tuple[Vector, float]:
        surface, others = self._surface, self._others
        x, value = self._start(distance)
        if not (others.any() and math.isfinite(value)):
            return x, value

        def whole(part: Vector) -> Vector:
            point = x.copy()
            point[others] = part
            return point

        has_jac = surface.objective.differences is None
        result = course_bfgs(
            lambda part: surface.at(whole(part)),
            x[others],
            jac=(lambda part: surface.gradient(whole(part))[others]) if has_jac else None,
            bounds=Bounds(surface.lower[others], surface.upper[others]),
            ftol=FTOL,
            **self._options,
        )
        self.converged &= bool(result.success)
        return whole(result.x), float(result.fun)

    def _start(self, distance: float) -> tuple[Vector, float]:
        """Start from the path's nearest point or along its secant, whichever is lower."""
        surface, i = self._surface, self._i
        usable = (t for t, (_, value) in self._path.items() if math.isfinite(value))
        first, *rest = sorted(usable, key=lambda t: abs(t - distance))
        x, tangent = self._path[first][0], self._tangent
        if rest:
            tangent = (self._path[rest[0]][0] - x) / (rest[0] - first)
        starts = [x + (distance - first) * tangent, x.copy()]
        for start in starts:
            start[i] = surface.x[i] + self._sign * distance
        inside = [np.clip(start, surface.lower, surface.upper) for start in starts]
        return min(((start, surface.at(start)) for start in inside), key=lambda pair: pair[1])
