"""The size of a variable, found from how a function changes when that variable moves alone.

A search is a generator: it yields a step, is sent the step as taken and the change over it, and
returns what it found. So the searches of a group of columns can share their calls.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass
from statistics import median  # of a few numbers, ten times as quick as NumPy's
from typing import Any, TypeAlias

import numpy as np

from ..arrays import EPS, Vector, dot, norm
from ..calls import unless_undefined
from ..columns import Block, Columns
from ..function import Function
from .sizing import Sizing

Search: TypeAlias = Generator[float, tuple[float, Vector], float | None]

PROBE_SHARE = 0.1  # a probe moves a variable by about this share of its size
VISIBLE = 10.0  # a probe has shown something if the change is this many times the noise
CLOSE_ENOUGH = 10.0  # a probe within this factor of the length that is sought ends the search
BLIND_STRIDE, STRIDE = 1e4, 30.0  # the most that a probe grows after no change, and after some
PROBES = 8  # the most calls of one search for a size
LINEAR_SHARE = 1 / 30  # where f is linear, size = effect / (LINEAR_SHARE |f'|)
SHORTER, AGREEMENT = 100.0, 1e-2  # the function is linear if steps this far apart agree this well
FEW_ULPS = 16 * EPS  # a step below this share of x_i is mostly rounding
RESOLVED = 100.0  # the signal-to-noise ratio below which a difference counts as lost
STEEP = 1e-4  # a forward step that changes the value by more than this share of it may be too long
ALIKE = 30.0  # sizes within this factor are one unit


def run_searches(
    searches: dict[int, Search],
    columns: Columns,
    bounds: tuple[Vector, Vector],
    x: Vector,
    value: Any,
) -> dict[int, float]:
    """Run each variable's search, all in step, and return the results that are not None.

    A step stays within the bounds, and goes the other way if that has over twice the room.
    """
    found: dict[int, float] = {}
    replies: dict[int, Any] = dict.fromkeys(searches)
    while True:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = searches[i].send(reply)
            except StopIteration as end:
                if end.value is not None:
                    found[i] = end.value
        if not asked:
            return dict(sorted(found.items()))
        which, steps = np.array(list(asked)), np.array(list(asked.values()))
        here, lower, upper = x[which], bounds[0][which], bounds[1][which]
        ahead, behind = np.clip(here + steps, lower, upper), np.clip(here - steps, lower, upper)
        entries = np.where(2 * np.abs(ahead - here) >= np.abs(behind - here), ahead, behind)
        replies = {}
        for group in columns.groups(which):
            moved, changes = which[group], [np.full(1, np.nan)] * group.size
            with unless_undefined():
                changes = columns.split(columns.changes(x, value, moved, entries[group]), moved)
            taken = entries[group] - here[group]
            replies.update(zip(moved.tolist(), zip(taken, changes, strict=True), strict=True))


def revise_sizes(
    columns: Columns,
    sizing: Sizing,
    bounds: tuple[Vector, Vector],
    x: Vector,
    value: Any,
    steps: Vector,
    slopes: Block,
    first: bool,
) -> list[int]:
    """Revise the doubtful sizes whose forward steps were lost in noise, or were far too long.

    After the `first` time, only tiny variables are tried. Return those that were revised.
    """
    sizes, lengths, magnitude = sizing.sizes(x), columns.norms(slopes), norm(np.atleast_1d(value))
    changes, movable = lengths * steps, columns.with_entries(bounds[0] < bounds[1])
    doubtful, tiny = movable & sizing.doubtful(sizes), ~sizing.unknown & (sizes < 1)
    noise = columns.function.noise(value)
    lost = changes <= RESOLVED * noise
    effects = (lengths * sizes)[movable & ~lost]
    effect = median(effects.tolist()) if effects.size else magnitude
    too_short = lost & (tiny | (sizing.unknown & first)) & (effect > 0)
    too_long = ~tiny & (changes > STEEP * magnitude) & (magnitude > 0 and first)
    which = (doubtful & (too_short | too_long)).nonzero()[0]
    if not which.size:
        return []
    own_slopes = columns.split(slopes[columns.at(which)], which)
    searches = {
        i: _size_for(effect, sizes[i], noise) if lost[i] else _shorter_size(x[i], steps[i], slope)
        for i, slope in zip(which.tolist(), own_slopes, strict=True)
    }
    revised = []
    for i, found in run_searches(searches, columns, bounds, x, value).items():
        size = (
            min(found, 1.0) if lost[i] and not effects.size else found
        )  # f may be mostly constant
        if size and not 1 / ALIKE < size / sizes[i] < ALIKE:
            sizing.revise(i, size, x)
            revised.append(i)
    return revised


class Axis:
    """A function along one variable, within that variable's bounds."""

    def __init__(
        self, function: Function, x: Vector, value: Any, index: int, lower: float, upper: float
    ) -> None:
        self._columns, self._x, self._value, self._index = Columns(function), x, value, index
        self._bounds = np.full(x.size, lower), np.full(x.size, upper)

    def size_for(self, effect: float, guess: float, slope: float = 0.0) -> float | None:
        """Return the distance over which the function bends by `effect`, or None if it never does.

        `slope` is the derivative, if known.
        """
        search = _size_for(effect, guess, self._columns.function.noise(self._value), slope)
        at = self._columns, self._bounds, self._x, self._value
        return run_searches({self._index: search}, *at).get(self._index)


def _size_for(effect: float, guess: float, noise: float, slope: float = 0.0) -> Search:
    """Seek the size s with |f(x + h) - f(x) - slope h| = (h / s)^2 effect at h = PROBE_SHARE s.

    While no change is seen, sizes up to 1 are tried.
    """
    target, least = PROBE_SHARE**2 * effect, VISIBLE * noise
    step = PROBE_SHARE * min(guess, effect / (LINEAR_SHARE * abs(slope)) if slope else math.inf)
    short, long, before = 0.0, math.inf, 0.0
    for _ in range(PROBES):
        taken, change = yield math.copysign(step, slope)
        linear = slope * taken
        if linear > least and 2 * change[0] < linear:  # f is levelling off
            return max(abs(taken), short / PROBE_SHARE)
        bend = norm(change - linear) if taken else 0.0
        seen = max(bend * (not bend <= least), PROBE_SHARE * LINEAR_SHARE * abs(linear))
        wanted = abs(taken) * math.sqrt(target / seen) if 0 < seen < math.inf else math.nan
        if step / CLOSE_ENOUGH <= wanted <= CLOSE_ENOUGH * step:
            return wanted / PROBE_SHARE
        if not seen < target:
            long, step = step, max(step / BLIND_STRIDE, wanted if wanted > 0 else step / STRIDE)
        elif abs(taken) < step / 2:  # a bound is in the way, and so gives the size
            return abs(taken) if seen else None
        elif seen > 2 * before:
            short, before, step = step, seen, min(STRIDE * step, wanted)
        elif not seen and step < PROBE_SHARE:
            short, step = step, min(BLIND_STRIDE * step, PROBE_SHARE)
        else:  # the function has levelled off, or never moved
            return None
        if not short < step < long:
            step = math.sqrt(short * long)
    return step / PROBE_SHARE if before else None


def _shorter_size(here: float, step: float, slope: Vector) -> Search:
    """Shorten a step h until its slope stays the same. If that was needed, return h / STEEP."""
    for probe in range(PROBES // 2):
        if abs(step) < SHORTER * FEW_ULPS * abs(here):
            break
        taken, change = yield step / SHORTER
        shorter = change / taken
        if norm(shorter - slope) < AGREEMENT * norm(shorter):
            return abs(step) / STEEP if probe else None
        step, slope = taken, shorter
    return None


TARGET = 3 * RESOLVED  # times the noise: the change over a step that is only just resolved
NEAR_TARGET = 0.1, 30.0  # a change within these multiples of that will do
BRACKETINGS, EXTENSIONS = 6, 12  # the most calls to find that step, and to lengthen it
FIRST_STRIDE, LONGEST_STRIDE = 4.0, 1e3  # a step grows by these factors while f is linear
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
