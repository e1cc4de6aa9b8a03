"""Measures the error in a function's values from a table of differences (after Moré and Wild)."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Matrix, Vector, norm, pseudo_random, row_norms
from .feasible import FeasibleSet
from .function import Function

SPACINGS = (1e-13, 1e-10, 1e-7, 1e-5, 1e-3)  # the spacings of a table, as shares of x
OFFSET, DIFFERENCE_SPACING = 1e-6, 1e-8  # a table's distance from x, and its spacing, over x
SAMPLES = 8  # the points of a table, besides its first
# Third differences remove a parabola, and have 20 times the variance of the noise. Dividing their
# mean square by 10 gives 1.4 standard deviations.
ORDER, VARIANCE_RATIO = 3, 10.0
OUTLIER = 100.0  # a difference beyond this many times the lower quartile is left out
INFLECTION = 0.25  # of the greatest second difference: a smooth f has less where that changes sign
HALVINGS = 12  # an interval that seems to hold a jump is halved this many times
WIDEST = 0.01  # the longest stretch, relative to x, in which a zigzag is not the function's shape


def measure_noise(
    function: Function, feasible: FeasibleSet, x: Vector, value: Any, sizes: Vector
) -> float:
    """Return the noise in the values near x; for a vector function, the norm of the noise.

    This is the error that every value has, as from rounding, float32 or sampling.
    """
    direction = np.where(x != 0, np.minimum(np.abs(x), sizes), sizes) * pseudo_random(x.size)
    for spacing in SPACINGS:
        reach = feasible.reach(x, SAMPLES * spacing * direction)
        step = spacing * (
            direction if reach is None else np.where(reach < 1, -direction, direction)
        )
        table = _table(function, feasible, x, value, step)
        rises = row_norms(np.diff(table, axis=0))
        if np.count_nonzero(rises) > SAMPLES // 2:
            level = _from_third_differences(table)
            if (table.astype(np.float32) == table).all():  # single precision, returned as double
                rounding = float(row_norms(np.spacing(np.abs(table).astype(np.float32))).max() / 2)
                return level if level > OUTLIER**2 * rounding else rounding
            return level
    return 0.0


def measure_quantisation(
    function: Function, feasible: FeasibleSet, x: Vector, value: Any, sizes: Vector
) -> float:
    """Return the noise between values that are as far apart as a forward difference's.

    Cancellation inside f, as in log(1 + z) for a tiny z, makes a staircase that is smooth over the
    least distances. The table lies a little way off x, and so clear of any kink through it.
    """
    direction = feasible.inward(x, sizes * pseudo_random(x.size))
    start = feasible.move(x, OFFSET * direction)[0]
    table = _table(function, feasible, start, np.nan * value, DIFFERENCE_SPACING * direction)
    differences = np.sort(row_norms(np.diff(table, ORDER, axis=0))) if len(table) > ORDER else ()
    return (
        float(differences[len(differences) // 2] / VARIANCE_RATIO**0.5) if len(differences) else 0.0
    )


def measure_jumps(
    function: Function, feasible: FeasibleSet, x: Vector, value: Any, sizes: Vector, step: Vector
) -> float:
    """Return the largest jump in the values along a step, which starts just behind x.

    An adaptive solver inside the function is smooth over short distances, and jumps where it
    changes its own steps. A jump gives two second differences of opposite sign, a zigzag, and a
    kink does not.
    """
    step = step * (min(1.0, WIDEST / np.abs(step / sizes).max()) / SAMPLES)
    if not np.isfinite(step).all():
        return 0.0
    behind = list(function.values([feasible.move(x, -step)[0]], x.size))
    table = _table(function, feasible, x, value, step, behind)
    second = np.diff(table, 2, axis=0)
    zigzag = np.minimum(np.abs(second[1:]), np.abs(second[:-1])) * (second[1:] * second[:-1] < 0)
    zigzag *= zigzag >= INFLECTION * np.abs(second).max(axis=0, initial=0.0)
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


def _from_third_differences(table: Matrix) -> float:
    differences = np.sort(row_norms(np.diff(table, ORDER, axis=0)))
    if not (differences := differences[differences > 0]).size:
        return 0.0
    # One outlier spoils four differences, but not the lower quartile.
    usual = differences[differences <= OUTLIER * differences[differences.size // 4]]
    return float(norm(usual) / np.sqrt(VARIANCE_RATIO * usual.size))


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
