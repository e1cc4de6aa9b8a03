"""A model of scalar parameters, called with a column of values for each, and checks of that."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...interface.options import warn
from ...problem.arrays import EPS, pseudo_random
from ..linear.jacobians import dense, shaped
from .data_sets import Array, Chunk

STEP = EPS**0.5  # the step of a forward difference, relative to the parameter's size
# The relative difference allowed between a stacked call and single ones, as vectorised functions
# may round differently.
SAME = 1e-10
# The difference allowed between `jac` and finite differences, relative to the largest slope by each
# parameter.
SAME_SLOPES = 1e-3
TRIED = 5  # the least number of sets of parameters with which the model is first checked
# How far the checked sets of parameters lie from the start, relative to each one's size.
SPREAD = 0.2
# The warning for a model that does not broadcast; its fault is filled in.
SLOW = (
    "f {}, so the data sets are fitted one at a time, which is many times slower. To make it "
    "fast, let it take each parameter as a column of shape (k, 1) and return shape (k, m): use "
    "NumPy's functions and np.where, and give reductions axis=-1 and keepdims=True."
)
# The fault of a model that accepts columns of parameters, but gets them wrong.
DISAGREES = "gives other values when its parameters are arrays"
# The warning for a `jac` that fails its check.
WRONG_JAC = "jac disagrees with f, so finite differences take its place."


@dataclass(frozen=True)
class Model:
    """The user's model and Jacobian. `jac_axes` puts a stacked Jacobian in the order (k, n, m)."""

    f: Callable[..., Any]
    jac: Any
    xdata: Any
    broadcasts: bool = True
    jac_axes: tuple[int, int, int] | None = None  # None leaves the stacked solver to differences

    def values(self, params: Array, points: int) -> Array:
        """Return the model for each row of parameters."""
        found = np.asarray(self.f(self.xdata, *params.T[:, :, None].copy()))
        if found.dtype != float:
            raise TypeError("the stacked solver takes its values to have double precision")
        shape = len(params), points
        return found if found.shape == shape else np.broadcast_to(found, shape)

    def one_by_one(self, params: Array, points: int) -> Array:
        """Return the same by a call for each row."""
        rows = (np.ravel(self.f(self.xdata, *row)) for row in params)
        return np.array([np.broadcast_to(row, points) for row in rows])

    def slopes(self, params: Array, values: Array, steps: Array) -> Array:
        """Return the transposed Jacobians, from `jac` or by forward differences over the steps."""
        (k, n), m = params.shape, values.shape[1]
        if self.jac_axes is not None:
            found = self.jac(self.xdata, *params.T[:, :, None].copy())
            return np.array(found, float).transpose(self.jac_axes).reshape(k, n, m)
        slopes = np.empty((n, k, m))
        for i in range(n):
            moved = params.copy()
            moved[:, i] += steps[:, i]
            np.subtract(self.values(moved, m), values, out=slopes[i])
        slopes *= np.where(steps, 1 / steps, 0.0).T[:, :, None]
        return slopes.transpose(1, 0, 2)


def difference_steps(params: Array, sizes: Array, lower: Array, upper: Array) -> Array:
    """Return forward steps as they come out in floating point, on the side that has room."""
    steps = STEP * sizes
    steps = np.where(upper - params >= np.minimum(steps, params - lower), steps, -steps)
    taken: Array = np.clip(params + steps, lower, upper) - params
    return taken


def agree(stacked: Array, single: Array, tolerance: float = SAME) -> bool:
    """Return whether arrays agree along their last axis, NaN and inf included."""
    size = np.abs(np.where(np.isfinite(single), single, 0.0)).max(axis=-1, keepdims=True)
    is_same = (stacked == single) | (np.isnan(stacked) & np.isnan(single))
    return bool((is_same | (np.abs(stacked - single) <= tolerance * size)).all())


def examined(model: Model, sample: Chunk) -> Model:
    """Return the model with what stacked calls show at parameters around a data set's start.

    They must differ: with one p0 for all, a median over every data set would go unseen.
    """
    start, lower, upper, m = sample.p0[0], sample.lower[0], sample.upper[0], sample.ydata.shape[1]
    count = next(k for k in range(TRIED, TRIED + 3) if k not in (m, start.size))
    sizes = np.where(start, np.abs(start), 1.0)
    moves = SPREAD * sizes * pseudo_random(count * start.size).reshape(count, -1)
    params = start + np.clip(moves, (lower - start) / 2, (upper - start) / 2)
    try:
        single = model.one_by_one(params, m)
    except Exception:  # it may be undefined there; each chunk is checked at its answers too
        return model
    if single.dtype != float:
        warn("f does not return float64, so the data sets are fitted one at a time, which is slow.")
        return replace(model, broadcasts=False)
    try:
        fault = "" if agree(model.values(params, m), single) else DISAGREES
    except Exception as error:
        fault = f"does not take arrays as parameters ({type(error).__name__})"
    if fault:
        warn(SLOW.format(fault))
        return replace(model, broadcasts=False)
    if not callable(model.jac):
        return model
    return _with_jac(model, params, single, difference_steps(params, sizes, lower, upper))


def _with_jac(model: Model, params: Array, values: Array, steps: Array) -> Model:
    """Use `jac` on the stack too, if it is right and broadcasts. Otherwise differences serve."""
    shape = values.shape[1], params.shape[1]
    single = np.array([dense(shaped(model.jac(model.xdata, *row), shape)) for row in params])
    single, movable = single.transpose(0, 2, 1), steps[:, :, None] != 0
    error = model.slopes(params, values, steps) - single * movable
    allowed = SAME_SLOPES * np.abs(single).max(axis=2) + 100 * EPS * np.abs(values).max() / np.abs(
        steps
    )
    if (np.abs(error).max(axis=2) > allowed).any():
        warn(WRONG_JAC)
        return replace(model, jac=None)
    for axes in ((0, 2, 1), (1, 2, 0)):  # as from np.stack(..., axis=-1), and np.array(...).T
        candidate = replace(model, jac_axes=axes)
        with suppress(Exception):
            if agree(candidate.slopes(params, values, steps), single):
                return candidate
    return model
