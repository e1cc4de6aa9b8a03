"""Feasible sets and their faces. The base classes are the whole space; `Box` adds bounds."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from .arrays import EPS, Mask, Matrix, Sparse, Vector, is_finite


class Face:
    """The subspace in which a step may move; here, all directions."""

    free: Mask | None = None  # the variables that may move, if some may not
    rows: Matrix | Sparse | None = None  # steps p obey rows @ p = 0, if there are equalities

    def project(self, vector: Vector) -> Vector:
        """Return the nearest vector in the subspace; for a matrix, that of each column."""
        return vector

    def scaled(self, lengths: Vector) -> Face:
        """Return the same subspace for the variables x / lengths."""
        return self


EVERY_DIRECTION = Face()


class FreeVariables(Face):
    """The directions that leave some variables where they are."""

    free: Mask

    def __init__(self, free: Mask) -> None:
        self.free = free

    def project(self, vector: Vector) -> Vector:
        return vector * self.free if vector.ndim == 1 else (vector.T * self.free).T


class FeasibleSet:
    """The points at which f may be evaluated; here, all of them."""

    has_bounds = False
    lower: Vector | float = -np.inf
    upper: Vector | float = np.inf

    def nearest(self, x: Vector) -> Vector:
        """Return the feasible point nearest to x."""
        return x

    def face(self, x: Vector, gradient: Vector) -> Face:
        """Return the face on which to look for a lower point."""
        return EVERY_DIRECTION

    def move(self, x: Vector, step: Vector) -> tuple[Vector, Mask | None]:
        """Return where a step from x ends, and the variables that a bound stopped, if any."""
        return x + step, None

    def reach(self, x: Vector, step: Vector) -> Vector | None:
        """Return the share of the step that each variable can take, or None if all can take all."""
        return None

    def inward(self, x: Vector, direction: Vector) -> Vector:
        """Return the direction without the entries that point out of the set at x."""
        return direction

    def with_finite_slopes(self, x: Vector, gradient: Vector) -> Vector:
        """Return the gradient with any infinite slope that a bound holds made finite."""
        return gradient

    def conflict(self, x: Vector) -> str | None:
        """Return why the set is empty, if it is. `x` comes from `nearest`."""
        return None

    def result_fields(self, x: Vector, gradient: Vector) -> dict[str, Any]:
        """Return what the set adds to the result."""
        return {}


class Box(FeasibleSet):
    """The points with lower <= x <= upper."""

    has_bounds = True
    lower: Vector
    upper: Vector

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self._clear: tuple[Vector | None, Vector | None] = None, None  # x and a step that fits

    def nearest(self, x: Vector) -> Vector:
        return np.fmin(np.fmax(x, self.lower), self.upper)

    def face(self, x: Vector, gradient: Vector) -> Face:
        free = x != np.where(gradient > 0, self.lower, self.upper)
        if np.count_nonzero(gradient) < x.size:
            free |= (gradient == 0) & (self.lower < self.upper)
        return FreeVariables(free) if np.count_nonzero(free) < x.size else EVERY_DIRECTION

    def move(self, x: Vector, step: Vector) -> tuple[Vector, Mask | None]:
        if step is self._clear[1] and x is self._clear[0]:
            return x + step, None
        # x + (bound - x) can miss the bound by rounding; such a step must still land on it.
        beyond = x + (1 + 4 * EPS) * step
        inside = np.fmin(np.fmax(beyond, self.lower), self.upper)
        stopped = inside != beyond
        if not np.count_nonzero(stopped):
            return x + step, None
        return np.where(stopped, inside, x + step), stopped

    def reach(self, x: Vector, step: Vector) -> Vector | None:
        end = x + step
        crossing = (end < self.lower) | (end > self.upper)
        if not np.count_nonzero(crossing):
            self._clear = x, step
            return None
        return np.where(crossing, (np.where(step > 0, self.upper, self.lower) - x) / step, 1.0)

    def inward(self, x: Vector, direction: Vector) -> Vector:
        return cast(Vector, direction * (x != np.where(direction > 0, self.upper, self.lower)))

    def with_finite_slopes(self, x: Vector, gradient: Vector) -> Vector:
        if is_finite(gradient):
            return gradient
        held = np.isinf(gradient) & (x == np.where(gradient > 0, self.lower, self.upper))
        steepest = np.abs(gradient[np.isfinite(gradient)]).max(initial=1.0)
        return np.where(held, np.copysign(steepest, gradient), gradient)
