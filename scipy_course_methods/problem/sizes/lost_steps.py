"""Larger sizes for variables whose difference steps are lost in the rounding of the function.

A start of 0, 1e-30 or 1 may belong to a variable of size 1e16. Its column of the Jacobian then
comes out as 0, which passes for a minimum. Here its step grows until the function changes, and on
while the change is linear in the step. The range over which it is linear becomes its size.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Vector, largest, norm, pseudo_random
from ..calls import unless_undefined
from ..columns import Columns, Indices
from .probes import ALIKE, PROBE_SHARE, RESOLVED, VISIBLE, LinearRange, run_searches
from .sizing import Sizing

ROUNDS = 3  # fruitless searches in a run; a variable may gain an effect once others have moved
LEAST_SLOPE = 1e-4  # a search may go as far as is needed for this slope to show above the rounding
LATE_REACH = 30.0  # at a later Jacobian, a search may go to this many times max(1, size)
PLATEAU_REACH = 1e6  # if no variable has an effect, a search may go to this many times max(1, size)
STRIDE, RUNGS = 100.0, 5  # a blind step grows by this factor, or by more to end in so many strides
# A step's share of |f|, and the most by which steps together exceed their sum.
JOINT_SHARE, JOINT_EXCESS = 1e-3, 10.0


class LostSteps:
    """Watches the differences of one function, and revises `sizing` where they stay lost."""

    def __init__(
        self, columns: Columns, sizing: Sizing, bounds: tuple[Vector, Vector], movable: Indices
    ) -> None:
        self._columns, self._sizing, self._bounds = columns, sizing, bounds
        self._unresolved = movable  # neither a difference nor a search has shown their effect
        self._rounds, self._is_first = ROUNDS, True
        self.is_watching = True  # as a rule, the first Jacobian ends this

    def all_resolved(self, changes: Vector, noise: float) -> bool:
        """End the watch if every forward step is resolved, and say so: a quick `review`."""
        listed, root = changes.tolist(), self._columns.function.precision**0.5
        self.is_watching = not min(listed) > RESOLVED * max(noise, root * max(listed))
        return not self.is_watching

    def review(
        self,
        x: Vector,
        value: Any,
        slopes: Vector,
        steps: Vector,
        is_central: bool,
        user_fixed: bool,
    ) -> list[int]:
        """Return the variables whose differences must be taken again, with their new sizes.

        `slopes` are the norms of the columns, and a variable is lost if its slope would not be
        resolved over its entry of `steps`. While central differences are still to come, only a
        function so large that a slope of 1 is lost gets a search.
        """
        function, sizes, changes = self._columns.function, self._sizing.sizes(x), slopes * steps
        is_final = is_central or user_fixed
        is_first, self._is_first = self._is_first, False
        # Large terms may cancel in the value, and leave it their rounding.
        noise = max(function.noise(value), function.precision * largest(slopes * sizes))
        lost = self._unresolved = self._unresolved[(changes <= RESOLVED * noise)[self._unresolved]]
        if lost.size and not is_final:  # one round is kept for the final scheme
            lost = lost[(steps < RESOLVED * noise)[lost] & (self._rounds > 1)]
        grown = []
        if lost.size and self._rounds and 0 < noise < math.inf:
            reach = LATE_REACH if is_final and not is_first else PROBE_SHARE
            if is_final and not changes.any():
                reach = PLATEAU_REACH
            limits = np.maximum(reach * np.maximum(sizes, 1.0), noise / LEAST_SLOPE)
            grown = self._grow(x, value, lost, limits, noise, user_fixed)
            self._rounds -= not grown
        self.is_watching = bool(self._unresolved.size and self._rounds)
        return sorted(grown)

    def _grow(
        self, x: Vector, value: Any, lost: Indices, limits: Vector, noise: float, user_fixed: bool
    ) -> list[int]:
        """Search along the lost variables, blindly up to `limits`. Return those that grew."""
        sizes, magnitude = self._sizing.sizes(x), noise / self._columns.function.precision
        # Models break at 0 and at bounds: lead away from 0, and at most half way to a bound.
        down, up = (x - self._bounds[0]) / 2, (self._bounds[1] - x) / 2
        goes_up = np.where(x < 0, down < np.minimum(limits, up), up >= np.minimum(limits, down))
        signs, rooms = np.where(goes_up, 1.0, -1.0), np.where(goes_up, up, down)
        firsts = PROBE_SHARE * np.maximum(sizes, 1.0)
        ladder = signs[lost] * _ladder(firsts[lost], np.minimum(limits, rooms)[lost])
        # All move at once at first, so that any number of variables without effect cost as one.
        if lost.size > 1 and not any(self._joint_change(x, value, lost, each) for each in ladder):
            return []
        is_scalar = type(value) is not np.ndarray
        ranges = {
            i: LinearRange(sizes[i], (down[i], up[i]), noise, magnitude, is_scalar)
            for i in lost.tolist()
        }
        searches = {
            i: each.search(list(dict.fromkeys(steps)))
            for (i, each), steps in zip(ranges.items(), ladder.T.tolist(), strict=True)
        }
        found = run_searches(searches, self._columns, self._bounds, x, value)
        larger = sorted((i for i in found if found[i] > ALIKE * sizes[i]), key=found.__getitem__)
        if not user_fixed and any(each.is_superlinear for each in ranges.values()):
            larger = self._without_plausible(larger, ranges, sizes)
        steps = signs[larger] * np.minimum([JOINT_SHARE * found[i] for i in larger], rooms[larger])
        grown = self._without_products(x, value, larger, steps, magnitude)
        settled = {i for i, each in ranges.items() if each.has_effect} - set(larger[len(grown) :])
        self._unresolved = np.setdiff1d(self._unresolved, list(settled))
        for i in grown:
            self._sizing.revise(i, found[i], x)
        return grown

    def _without_plausible(
        self, larger: list[int], ranges: dict[int, LinearRange], sizes: Vector
    ) -> list[int]:
        """Leave out the variables with a plausible start whose slopes central steps can show.

        In exp(a) (1 + b t), b only seems huge, as the superlinear a can supply the magnitude.
        """
        doubtful, modest = self._sizing.doubtful(sizes), PROBE_SHARE * np.maximum(sizes, 1.0)
        return [
            i
            for i in larger
            if doubtful[i] or ranges[i].slope * modest[i] < VISIBLE * ranges[i].noise
        ]

    def _without_products(
        self, x: Vector, value: Any, which: list[int], steps: Vector, magnitude: float
    ) -> list[int]:
        """Return a leading part of the variables, within which the effects of the steps add up.

        In a (1 + b t) with a far too small, both a and b seem huge, but only one may grow. Each
        step alone changes the function by about JOINT_SHARE of its magnitude, or less.
        """
        count = len(which)
        while count > 1:
            change = self._joint_change(x, value, np.array(which[:count]), steps[:count])
            if change <= JOINT_EXCESS * JOINT_SHARE * count * magnitude:
                break
            count //= 2
        return which[:count]

    def _joint_change(self, x: Vector, value: Any, which: Indices, steps: Vector) -> float:
        """Return the norm of the change over all these steps at once, or NaN if it is undefined."""
        moved, found = x.copy(), np.nan
        moved[which] += steps * (0.9 + 0.1 * pseudo_random(which.size))  # so that none cancel
        with unless_undefined():
            (found,) = self._columns.function.values([moved], x.size)
        return norm(np.atleast_1d(found - value))


def _ladder(firsts: Vector, limits: Vector) -> Vector:
    """Return steps that grow geometrically to the limits: a row for each rung."""
    firsts = np.minimum(firsts, limits)
    strides = np.clip(np.ceil(np.log(limits / firsts) / math.log(STRIDE)), 0, RUNGS)
    rungs = np.arange(np.nanmax(strides, initial=0) + 1)[:, None]
    steps: Vector = firsts * (limits / firsts) ** np.fmin(rungs / strides, 1.0)
    return steps
