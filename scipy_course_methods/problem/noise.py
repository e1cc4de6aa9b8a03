"""Measures the error in a function's values from a table of differences (after Moré and Wild)."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Matrix, Vector, norm, pseudo_random, row_norms
from .feasible import FeasibleSet
from .function import Function

SPACINGS = (1e-13, 1e-10, 1e-7, 1e-5, 1e-3)  # relative to x; widened until the values differ
SAMPLES = 8
ORDER, GAIN = 3, 10.0  # third differences remove a parabola; the result is 1.4 deviations
WILD = 100.0
INFLECTION = 0.25  # a smooth bend that changes sign is below this share of the greatest one there
HALVINGS = 12  # of the interval that seems to hold a jump
WIDEST = 0.01  # the longest stretch, relative to x, in which a zigzag is not the function's shape


def measure_noise(
    function: Function, feasible: FeasibleSet, x: Vector, value: Any, sizes: Vector
) -> float:
    """Return the scatter of the values near x; for a vector function, the norm of the scatter.

    This is the error that every value has, as from rounding, float32 or sampling.
    """
    direction = np.where(x != 0, np.minimum(np.abs(x), sizes), sizes) * pseudo_random(x.size)
    stair = 0.0  # values that are rounded coarsely can climb so evenly that no difference shows it
    for spacing in SPACINGS:
        reach = feasible.reach(x, SAMPLES * spacing * direction)
        step = spacing * (
            direction if reach is None else np.where(reach < 1, -direction, direction)
        )
        table = _table(function, feasible, x, value, step)
        rises = row_norms(np.diff(table, axis=0))
        if 1 < np.count_nonzero(rises) < rises.size:
            stair = float(rises[rises > 0].min())
        if np.count_nonzero(rises) > SAMPLES // 2:
            if (table.astype(np.float32) == table).all():  # single precision, returned as double
                return float(row_norms(np.spacing(np.abs(table).astype(np.float32))).max() / 2)
            differences = np.sort(row_norms(np.diff(table, ORDER, axis=0)))
            if not (differences := differences[differences > 0]).size:
                return stair
            # One wild value spoils four differences, but not the lower quartile.
            tame = differences[differences <= WILD * differences[differences.size // 4]]
            return float(norm(tame) / np.sqrt(GAIN * tame.size))
    return 0.0


def measure_jumps(
    function: Function, feasible: FeasibleSet, x: Vector, value: Any, sizes: Vector, step: Vector
) -> float:
    """Return the largest jump in the values along a step, which starts just behind x.

    An adaptive solver inside the function is smooth over short distances, and jumps where it
    changes its own steps. A jump bends the table one way and then the other; a kink does not.
    """
    step = step * (min(1.0, WIDEST / np.abs(step / sizes).max()) / SAMPLES)
    if not np.isfinite(step).all():
        return 0.0
    behind = list(function.values([feasible.move(x, -step)[0]], x.size))
    table = _table(function, feasible, x, value, step, behind)
    bends = np.diff(table, 2, axis=0)
    zigzag = np.minimum(np.abs(bends[1:]), np.abs(bends[:-1])) * (bends[1:] * bends[:-1] < 0)
    zigzag *= zigzag >= INFLECTION * np.abs(bends).max(axis=0, initial=0.0)
    if not (jump := float(row_norms(zigzag).max(initial=0.0))) or len(table) < SAMPLES + 2:
        return jump
    # As the interval is halved a ripple flattens and a pole grows, but a jump stays as it is.
    k = int(row_norms(zigzag).argmax())
    slope = (table[k + 1] - table[k] + table[k + 3] - table[k + 2]) / 2
    ends = [(float(k + i), table[k + 1 + i] - (k + i) * slope) for i in (0, 1)]
    first = norm(ends[1][1] - ends[0][1])
    for _ in range(HALVINGS):
        middle = (ends[0][0] + ends[1][0]) / 2
        (found,) = function.values([feasible.move(x, middle * step)[0]], x.size)
        found = found - middle * slope
        ends[int(norm(found - ends[1][1]) < norm(found - ends[0][1]))] = middle, found
        if not first / 2 < norm(ends[1][1] - ends[0][1]) < 2 * first:
            return 0.0
    return jump


def _table(
    function: Function,
    feasible: FeasibleSet,
    x: Vector,
    value: Any,
    step: Vector,
    behind: list[Any] | None = None,
) -> Matrix:
    """Return the finite values at x, x + step, x + 2 step and so on, as rows."""
    points = (feasible.move(x, k * step)[0] for k in range(1, SAMPLES + 1))
    values = [*(behind or ()), value, *function.values(points, x.size)]
    return np.array([np.atleast_1d(each) for each in values if np.isfinite(each).all()])
