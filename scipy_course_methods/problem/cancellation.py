"""Tells a true fall in f from one that rounding has made.

Where a parameter runs to infinity, as the size of a negative binomial may, f is a difference of
ever larger terms. Far enough out it is all rounding error, or cancels to a constant, and a
minimiser would pick the most negative of those values.
"""

from __future__ import annotations

import math

from .arrays import Vector, largest
from .feasible import FeasibleSet
from .function import Function
from .noise import measure_noise, measure_quantisation
from .sizes.sizing import Sizing

SUDDEN = 10.0  # a fall is in doubt if it is this many times the last one, or the predicted one
NOISIER = 10.0  # a value is spurious only if f is this much noisier there than at the iterate
OF_THE_FALL = 1e-3  # noise above this share of a fall may account for it
NEAR = 0.01  # of each variable's size: within this distance, f is about equally noisy


class CancellationGuard:
    """Once armed, it examines each value that is suddenly far below the iterate's."""

    def __init__(self, function: Function, feasible: FeasibleSet, sizing: Sizing) -> None:
        self._function, self._feasible, self._sizing = function, feasible, sizing
        self.threshold = -math.inf  # values below this are in doubt
        self._trusted: Vector | None = None  # the latest point whose fall was found to be true

    def arm(self, x: Vector, value: float, last_decrease: float) -> None:
        """Take an iterate at which f has levelled off as the one to compare with."""
        self._x, self._value = x, value
        self._noise_here: float | None = None
        self.threshold = value - SUDDEN * max(last_decrease, self._function.noise(value))

    def rejects(self, x: Vector, value: float) -> bool:
        """Examine a value; reject it if f is constant at x, or noisy enough there for its fall."""
        if (
            self._trusted is not None
            and largest((x - self._trusted) / self._sizing.sizes(x)) < NEAR
        ):
            return False
        if not (noise := self._noise_at(x, value)):
            return self._is_constant(x, value)
        if noise > OF_THE_FALL * (self._value - value):
            if self._noise_here is None:
                self._noise_here = self._noise_at(self._x, self._value)
            if noise > NOISIER * self._noise_here:
                return True
        self.threshold = value - (self._value - value)  # the fall is true, and may go on
        self._trusted = x
        return False

    def _is_constant(self, x: Vector, value: float) -> bool:
        back = self._feasible.move(x, (self._x - x) / 100)[0]
        return bool(next(iter(self._function.values([back], x.size))) == value)

    def _noise_at(self, x: Vector, value: float) -> float:
        at = self._function, self._feasible, x, value, self._sizing.sizes(x)
        return max(measure_noise(*at), measure_quantisation(*at))
