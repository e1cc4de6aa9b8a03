"""The size of a variable, found from how a function responds when that variable moves alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .arrays import EPS, Matrix, Vector, norm, row_norms
from .function import Function
from .units import Units

MODEST = 0.1  # a probe moves a variable by about this share of its size
VISIBLE = 10.0  # times the noise
NEAR = 10.0  # a probe within this factor of the length that is sought ends the search
BLIND_STRIDE, STRIDE = 1e4, 30.0  # the most that a probe grows on no evidence, and on some
PROBES = 8
LINEAR_SHARE = 1 / 30  # a slope limits the size only where there is next to no bend
SHORTER, AGREEMENT = 100.0, 1e-2  # the function is linear if steps this far apart agree this well
FEW_ULPS = 16 * EPS
RESOLVED = 100.0  # a change counts once it is this many times the noise
STEEP = 1e-4  # a forward step that changes the value by more than this share of it may be too long
ALIKE = 30.0  # sizes within this factor are one unit


def revise_sizes(
    function: Function,
    units: Units,
    bounds: tuple[Vector, Vector],
    x: Vector,
    value: Any,
    steps: Vector,
    slopes: Matrix,
    first: bool,
) -> list[int]:
    """Revise the doubtful sizes whose forward steps were lost in noise, or were far too long.

    `slopes` has a row for each variable. After the `first` time, only tiny variables are tried.
    """
    sizes, lengths, height = units.sizes(x), row_norms(slopes), norm(np.atleast_1d(value))
    changes, movable = lengths * steps, bounds[0] < bounds[1]
    doubtful, tiny = movable & units.doubtful(sizes), ~units.unknown & (sizes < 1)
    lost = changes <= RESOLVED * function.noise(value)
    effects = (lengths * sizes)[movable & ~lost]
    effect = float(np.median(effects)) if effects.size else height
    too_short = lost & (tiny | (units.unknown & first)) & (effect > 0)
    too_long = ~tiny & (changes > STEEP * height) & (height > 0 and first)
    revised = []
    for i in (doubtful & (too_short | too_long)).nonzero()[0].tolist():
        axis = Axis(function, x, value, i, bounds[0][i], bounds[1][i])
        if lost[i]:
            found = axis.size_for(effect, sizes[i])
            found = min(found, 1.0) if found and not effects.size else found
        else:
            linear = axis.linear_within(steps[i], slopes[i])
            found = linear / STEEP if linear and linear < steps[i] else None
        if found and not 1 / ALIKE < found / sizes[i] < ALIKE:
            units.revise(i, found, x)
            revised.append(i)
    return revised


class Axis:
    """A function along one variable, within that variable's bounds."""

    def __init__(
        self, function: Function, x: Vector, value: Any, index: int, lower: float, upper: float
    ) -> None:
        self._function, self._x, self._value, self._index = function, x, value, index
        self._limits = lower, upper
        self._noise = VISIBLE * function.noise(value)

    def size_for(
        self, effect: float, guess: float, slope: float = 0.0, ceiling: float = 1.0
    ) -> float | None:
        """Return the distance over which the function bends by `effect`, or None if it never does.

        `slope` is the derivative, if known. While nothing is seen, sizes up to `ceiling` are tried.
        """
        target = MODEST**2 * effect
        step = MODEST * min(guess, effect / (LINEAR_SHARE * abs(slope)) if slope else math.inf)
        short, long, before = 0.0, math.inf, 0.0
        for _ in range(PROBES):
            taken, change = self._change(math.copysign(step, slope))
            if slope * taken > self._noise and 2 * change < slope * taken:  # it is levelling off
                return max(abs(taken), short / MODEST)
            bend = norm(np.atleast_1d(change - slope * taken)) if taken else 0.0
            seen = max(bend * (not bend <= self._noise), MODEST * LINEAR_SHARE * abs(slope * taken))
            wanted = abs(taken) * math.sqrt(target / seen) if 0 < seen < math.inf else math.nan
            if step / NEAR <= wanted <= NEAR * step:
                return wanted / MODEST
            if not seen < target:
                long, step = step, max(step / BLIND_STRIDE, wanted if wanted > 0 else step / STRIDE)
            elif abs(taken) < step / 2:  # a bound is in the way, and so gives the size
                return abs(taken) if seen else None
            elif seen > 2 * before:
                short, before, step = step, seen, min(STRIDE * step, wanted)
            elif not seen and step < MODEST * ceiling:
                short, step = step, min(BLIND_STRIDE * step, MODEST * ceiling)
            else:  # the function has levelled off, or never moved
                return None
            if not short < step < long:
                step = math.sqrt(short * long)
        return step / MODEST if before else None

    def linear_within(self, step: float, slope: Any) -> float | None:
        """Shorten a step until its slope stays the same. Return its length, if that happens."""
        for _ in range(PROBES // 2):
            if abs(step) < SHORTER * FEW_ULPS * abs(self._x[self._index]):
                break
            taken, change = self._change(step / SHORTER)
            shorter = np.atleast_1d(change / taken)
            if norm(shorter - slope) < AGREEMENT * norm(shorter):
                return abs(step)
            step, slope = taken, shorter
        return None

    def _change(self, step: float) -> tuple[float, Any]:
        """Return the step as taken, the other way if that has more room, and the change over it."""
        (lower, upper), here = self._limits, self._x[self._index]
        ahead, behind = (min(max(here + each, lower), upper) for each in (step, -step))
        entry = ahead if 2 * abs(ahead - here) >= abs(behind - here) else behind
        moved = self._x.copy()
        moved[self._index] = entry
        (found,) = self._function.values([moved], moved.size)
        return entry - here, found - self._value
