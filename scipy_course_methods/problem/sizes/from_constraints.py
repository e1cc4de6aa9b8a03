"""The sizes of the variables under constraints: those that balance the first derivatives."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ..arrays import EPS, Mask, Matrix, Sparse, Vector, largest, norm
from .sizing import SHRINKAGE, Sizing

SWEEPS = 12  # of Curtis and Reid's iteration; each carries a size across one more constraint
MOST_SWEEPS, WORK = 200, 2e6  # a dense Jacobian gets up to so many sweeps, and entries in all
SETTLED = 0.03  # the sweeps end when the logarithm of no size changes by more than this
NO_EFFECT = 1e-4  # a start whose share in every function is below this gives no size
UNEVEN = math.log(15.0)  # variables whose sizes spread by less than this factor share a unit
NEAR_ONE = math.log(100.0)  # a shared unit within this factor of 1 is taken to be 1


def balance(sizing: Sizing, x: Vector, widths: Vector, effects: FirstDerivatives) -> None:
    """Revise the sizes that a start near 0 would make too small.

    Such a variable gets the size at which |derivative| * size is like that of the others.
    `widths` are the distances between the bounds.
    """
    sizes, movable = sizing.sizes(x), widths > 0
    sizing.limit_step_floor(sizes)
    near_zero = (sizes < NO_EFFECT**2 * widths) & (widths <= 1 / NO_EFFECT)
    near_zero |= sizes < NO_EFFECT**3 * sizes.max()
    uninformative = (sizing.unknown | near_zero | effects.without_effect(sizes)) & movable
    logs, most = np.log(np.where(uninformative, np.minimum(widths, 1.0), sizes)), np.log(widths)
    if np.count_nonzero(uninformative):
        tiny = uninformative & ~sizing.unknown  # their slopes are tiny too, and must not count
        most[tiny] = logs[tiny]
        logs = effects.curtis_reid(
            logs, np.where(uninformative, -np.inf, logs), np.where(uninformative, most, logs)
        )
    # Along the chains of a sparse problem those sizes drift far, so they prove no uneven units.
    seen = logs[movable & ~uninformative if effects.is_sparse else movable]
    level = seen.sum() / max(seen.size, 1)
    if seen.size and norm(seen - level) > UNEVEN * seen.size**0.5:
        most = np.clip(most, logs, logs + math.log(SHRINKAGE))
        raised = effects.curtis_reid(logs, logs, most)
        sizing.set_least_sizes(
            np.where(uninformative | (raised > logs), np.exp(raised), sizing.least_sizes)
        )
    else:  # the variables share a unit, and then one start near 0 is chance
        shared = np.minimum(math.exp(level) if abs(level) > NEAR_ONE else 1.0, widths)
        floor = np.maximum(sizing.least_sizes, np.minimum(shared, 1.0))
        sizing.set_least_sizes(np.where(uninformative, shared, floor))
    sizing.share_span(x)


def shrink_by_secant(
    sizing: Sizing, x: Vector, step: Vector, change: Vector, magnitude: float
) -> bool:
    """Let the sizes act on the curvature along a step, over which the gradient had this change.

    Return whether any has shrunk. One secant is a rough estimate, so only a clear case counts.
    """
    sizes = sizing.step_sizes(x)
    if largest(sizes) < 1 / NO_EFFECT:
        return False
    shown = np.fmax(np.sqrt(np.abs(magnitude * step / change)), 1.0)  # f_ii shown^2 = |f|
    has_moved = np.abs(step / sizes) >= 0.1 * largest(step / sizes)
    return sizing.shrink(x, np.where(has_moved & (shown < NO_EFFECT * sizes), shown, 0.0))


class FirstDerivatives:
    """The nonzero first derivatives of the constraints and of f, the last row, at the start.

    `magnitudes` holds each constraint's distance from its limit, and then |f|.
    """

    def __init__(self, jacobian: Matrix | Sparse, gradient: Vector, magnitudes: Vector) -> None:
        if isinstance(jacobian, np.ndarray):
            rows, columns = jacobian.nonzero()
            slopes = jacobian[rows, columns]
            self._sweeps = min(max(int(WORK / (rows.size + 1)), SWEEPS), MOST_SWEEPS)
        else:
            rows, columns, slopes = sparse.find(jacobian)
            self._sweeps = SWEEPS
        self.is_sparse = not isinstance(jacobian, np.ndarray)
        (used,) = gradient.nonzero()
        real = np.abs(slopes) > EPS * np.bincount(rows, np.abs(slopes))[rows]  # no residue of a 0
        rows, columns, slopes = rows[real], columns[real], slopes[real]
        self._rows = np.concatenate([rows, np.full(used.size, magnitudes.size - 1)])
        self._columns = np.concatenate([columns, used])
        self._slopes, self._magnitudes = (
            np.abs(np.concatenate([slopes, gradient[used]])),
            magnitudes,
        )

    def without_effect(self, sizes: Vector) -> Mask:
        """Return the small variables that could double and change next to nothing."""
        rows, columns, small = self._rows, self._columns, sizes < NO_EFFECT
        if not np.count_nonzero(small):
            return small
        effects, m = self._slopes * sizes[columns], self._magnitudes.size - 1
        totals = np.bincount(rows, effects, m + 1)
        if 0 < totals[m] < NO_EFFECT**2 * self._magnitudes[m]:  # f cannot tell x from 0
            return small
        shares = np.bincount(columns, effects / (totals + self._magnitudes)[rows], sizes.size)
        return small & (shares > 0) & (shares < NO_EFFECT)

    def curtis_reid(self, logs: Vector, least: Vector, most: Vector) -> Vector:
        """Change the logs of the sizes, within limits, until each row's terms are most alike.

        This is the scaling of Curtis and Reid, with a row's magnitude as one more term.
        """
        rows, columns, slopes = self._rows, self._columns, np.log(self._slopes)
        counted = self._magnitudes > 0
        constants = np.log(np.where(counted, self._magnitudes, 1.0))
        in_row = np.bincount(rows, minlength=counted.size) + counted
        in_column = np.maximum(np.bincount(columns, minlength=logs.size), 1)
        for _ in range(self._sweeps if rows.size else 0):
            terms = slopes + logs[columns]
            means = (np.bincount(rows, terms, counted.size) + constants) / in_row
            change = np.bincount(columns, means[rows] - terms, logs.size) / in_column
            before, logs = logs, np.minimum(np.maximum(logs + change, least), most)
            if largest(logs - before) < SETTLED:
                break
        return logs
