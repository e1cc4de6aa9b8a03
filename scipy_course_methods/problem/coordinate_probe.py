"""The size of a variable, found from how a function changes when that variable moves alone.

A search is a generator: it yields a step, is sent the step as taken and the change over it, and
returns what it found. So the searches of a group of columns can share their calls.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from statistics import median  # of a few numbers, ten times as quick as NumPy's
from typing import Any, TypeAlias

import numpy as np

from .arrays import EPS, Vector, norm
from .columns import Block, Columns
from .function import Function
from .undefined import unless_undefined
from .units import Units

Search: TypeAlias = Generator[float, tuple[float, Vector], float | None]

PROBE_SHARE = 0.1  # a probe moves a variable by about this share of its size
VISIBLE = 10.0  # a probe has shown something if the change is this many times the noise
CLOSE_ENOUGH = 10.0  # a probe within this factor of the length that is sought ends the search
BLIND_STRIDE, STRIDE = 1e4, 30.0  # the most that a probe grows after no change, and after some
PROBES = 8  # in one search
LINEAR_SHARE = 1 / 30  # where f is linear, size = effect / (LINEAR_SHARE |f'|)
SHORTER, AGREEMENT = 100.0, 1e-2  # the function is linear if steps this far apart agree this well
FEW_ULPS = 16 * EPS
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
    units: Units,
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
    sizes, lengths, magnitude = units.sizes(x), columns.norms(slopes), norm(np.atleast_1d(value))
    changes, movable = lengths * steps, columns.with_entries(bounds[0] < bounds[1])
    doubtful, tiny = movable & units.doubtful(sizes), ~units.unknown & (sizes < 1)
    noise = columns.function.noise(value)
    lost = changes <= RESOLVED * noise
    effects = (lengths * sizes)[movable & ~lost]
    effect = median(effects.tolist()) if effects.size else magnitude
    too_short = lost & (tiny | (units.unknown & first)) & (effect > 0)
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
            units.revise(i, size, x)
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
