"""The error in a function's values. Each `Function` has one, and only its methods change it."""

from __future__ import annotations

import math
from typing import Any

from .arrays import EPS, norm

SAME_NOISE = 4.0  # two measurements of one noise level differ by up to this factor
MERE_ROUNDING = 1e-11  # relative noise up to this is put down to double precision
VANISHED = 1e-3  # noise is judged against |f|, or this share of f(x0) - f(x) if that is more
JUMP_TO_NOISE = 3.0  # a jump in f counts as noise of a third of its height


class NoiseLevel:
    """Calling it gives the likely error of a value: max(precision * |value|, measured noise).

    For a vector function, errors and values are Euclidean norms.
    """

    def __init__(self, scalar: bool = True) -> None:
        self.precision = EPS  # the relative error, at first that of the values' type
        self.measured = 0.0  # the absolute error, if it has been measured
        self._size = abs if scalar else norm
        self._proportional_below = 0.0  # the |value| below which `measured` shrinks with it
        self._jump, self._value_at_jump = 0.0, math.inf
        self._confirmed = False

    def __call__(self, value: Any) -> float:
        size: float = self._size(value)
        rounding, measured = self.precision * size, self.measured
        if size < self._proportional_below:
            measured *= size / self._proportional_below
        return measured if measured > rounding else rounding

    def exceeds_rounding(self, value: float, descent: float) -> bool:
        """Return whether a scalar f is noisy at a value that lies `descent` below f(x0)."""
        if self._confirmed or not self.measured:
            return self._confirmed
        return self(value) > MERE_ROUNDING * (max(abs(value), VANISHED * descent) or 1.0)

    def from_jumps(self, value: float) -> float:
        """Return the noise that the latest jump implies, unless f has since fallen well past it."""
        return self._jump / JUMP_TO_NOISE if value > self._value_at_jump - 3 * self._jump else 0.0

    def note_type(self, precision: float) -> None:
        """Take note of the machine epsilon of a type that the function has returned."""
        self.precision = max(self.precision, precision)

    def assume(self, *, level: float | None = None, precision: float | None = None) -> None:
        """Take on an absolute or a relative error that is known without a measurement."""
        self.measured = self.measured if level is None else level
        self.precision = self.precision if precision is None else precision

    def record(self, level: float, value: Any) -> bool:
        """Take on the noise measured at a value; return whether it is far from what was assumed.

        Noise is taken to fall with the value, as rounding does, until it has been seen not to.
        """
        assumed, size = self(value), self._size(value)
        is_absolute = size < self._proportional_below and level > SAME_NOISE * assumed
        self.measured, self._proportional_below = level, 0.0 if is_absolute else size
        return not assumed / SAME_NOISE <= self(value) <= SAME_NOISE * assumed

    def record_jump(self, height: float, value: float) -> None:
        """Take note of a discontinuity near a value, such as an adaptive ODE solver makes."""
        if height > JUMP_TO_NOISE * self.from_jumps(value):
            self._jump, self._value_at_jump = height, value

    def confirm(self) -> None:
        """Count the function as noisy from now on, however far its value falls."""
        self._confirmed = True

    def forget(self) -> None:
        """Drop the measurements so far."""
        self.measured, self._confirmed = 0.0, False
