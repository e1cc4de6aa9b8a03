"""The range over which a function is linear in one variable, found by steps that grow."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from .arrays import Vector, dot, norm
from .coordinate_probe import ALIKE, PROBE_SHARE, RESOLVED, Search

TARGET = 3 * RESOLVED  # times the noise: the change over a step that is only just resolved
NEAR_TARGET = 0.1, 30.0  # a change within these multiples of that will do
BRACKETINGS, EXTENSIONS = 6, 12  # the most calls to find that step, and to lengthen it
FIRST_STRIDE, LONGEST_STRIDE = 4.0, 1e3  # by which a step grows while the change is linear
NONLINEAR = 0.5  # the relative difference between two secant slopes that ends the linear range
PAST_ZERO = 8.0  # times |f / f'|: a sum of squares has turned back well before this


@dataclass
class LinearRange:
    """The search along one variable, which may move by `room` down and up.

    `magnitude` is that of the function's terms, whose rounding is `noise`.
    """

    size: float
    room: tuple[float, float]
    noise: float
    magnitude: float
    is_scalar: bool
    has_effect: bool = False  # whether the search has seen the function change
    slope: float = 0.0  # the norm of the secant over the shortest step that is resolved
    is_superlinear: bool = False  # whether the change speeds up as the variable leaves 0

    def search(self, blind_steps: list[float]) -> Search:
        """Return the variable's size. `blind_steps` are all that are tried while nothing shows."""
        for asked in blind_steps:
            step, change = yield asked
            if not norm(change) <= self.noise:  # even the least step can tip a rounding
                break
        if not (change.any() and np.isfinite(change).all()):
            return None
        self.has_effect = True
        if abs(step) <= self.size and abs(step) * self.magnitude < ALIKE * self.size * norm(change):
            return None  # |f / f'| is about the size that the variable has
        resolved = yield from self._just_resolved(step, change)
        return None if resolved is None else (yield from self._extend(*resolved))

    def _just_resolved(
        self, step: float, change: Vector
    ) -> Generator[float, tuple[float, Vector], tuple[float, Vector] | None]:
        """Solve |change(h)| = TARGET noise roughly, by secants within a bracket."""
        short, long, before = 0.0, math.inf, 0.0
        for _ in range(BRACKETINGS):
            ratio, length = norm(change) / (TARGET * self.noise), abs(step)
            if NEAR_TARGET[0] < ratio < NEAR_TARGET[1]:
                return step, change
            if long == math.inf and ratio <= 2 * before:  # the function has levelled off
                break
            short, long, before = (length, long, ratio) if ratio < 1 else (short, length, before)
            length = length / ratio if 0 < ratio < math.inf else math.nan
            if not short < length < long:
                length = math.sqrt(short * long) if short else long / LONGEST_STRIDE
            length = min(length, self.room[int(step > 0)])
            if length == abs(step):
                break
            step, change = yield math.copysign(length, step)
        return None

    def _extend(self, step: float, change: Vector) -> Search:
        """Lengthen a resolved step while its slope holds, and for a scalar f, downhill."""
        resolved = linear = abs(step)
        outwards = step > 0
        stride, slope = FIRST_STRIDE, change / step
        self.slope = norm(slope)
        natural = self.magnitude / self.slope  # over this length it rivals the other terms
        up = bool(slope[0] < 0 if self.is_scalar else step > 0)
        up = up if self.room[up] >= FIRST_STRIDE * resolved else not up
        enough = natural * (PAST_ZERO if self.is_scalar else PROBE_SHARE)
        farthest = min(self.room[up], enough)
        for _ in range(EXTENSIONS):
            if linear >= farthest / 2:
                break
            step, change = yield (1 if up else -1) * min(stride * linear, farthest)
            error = norm(change / step - slope) / norm(slope)
            if not error < NONLINEAR:
                self.is_superlinear = up == outwards and dot(change / step - slope, slope) > 0
                if linear == resolved:  # no slope shows, which only rules out a tiny size
                    return min(resolved, 1.0)
                # The error of a parabola's secant is h / (2 d), where its slope vanishes at d.
                return float(np.fmax(linear, abs(step) / (2 * np.maximum(error, 1.0))))
            linear, slope = abs(step), change / step
            stride = min(max(1 / error, FIRST_STRIDE), stride**2, LONGEST_STRIDE)
        if self.is_scalar and farthest == enough:
            # A linear f has no scale of its own, and may be mostly a constant: just resolve it.
            return max(RESOLVED * resolved, min(natural, 1.0))
        return min(natural, linear / PROBE_SHARE, 2 * sum(self.room))
