"""Levenberg-Marquardt on a stack of data sets. It finishes the clear cases, and leaves the rest.

A case is clear if J has full rank by a wide margin, and every active bound has a clear multiplier.
The normal equations then lose no digit that forward differences have.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ...problem.arrays import EPS
from ...problem.objective import RESOLUTION
from ...problem.sizes.from_residuals import NEAR_ZERO
from ...steps.region import GOOD, POOR
from ...stopping.poll import POLL_LENGTH
from ...stopping.tolerances import SHORT_STEP
from ..curve_fit import DEFAULTS
from ..solvers.levenberg_marquardt import ACCEPTED, LONG
from ..solvers.region import inner_box
from ..termination.difference_errors import MOST_J_ERROR
from ..termination.run import FAST, FORWARD_ERROR, LAST_MOVE
from .broadcast import Model, difference_steps
from .data_sets import Array, Chunk

# The step, relative to each parameter, at which a fit has converged: the single fit's default, with
# its factor for forward differences.
XTOL = FORWARD_ERROR * DEFAULTS["xtol"]
ITERATIONS = 50  # the most iterations on the stack; a fit that needs more is no clear case
# The damping at the start, and the least after a poor step, as a share of diag(J^T J).
FIRST_DAMPING = 1e-3
LEAST_DAMPING = 1e-5  # a damping below this share of diag(J^T J) is set to 0
# A fit leaves the stack unfinished once its damping is this many times diag(J^T J).
MOST_DAMPING = 1e6
# Added to the diagonal of the scaled J^T J, so that one singular matrix cannot raise an error for
# the whole stack.
RIDGE = 1e-13
FIRST_STEP = 0.5  # the longest first step, relative to each parameter's size
LONGEST_STEP = 1.0  # the longest step after the first, relative to each parameter's size
# A difference step is too long if it changes the model by more than this share of the data.
LINEAR_CHANGE = 1e-5


class Finished(NamedTuple):
    """Fits that have converged, by their rows in the chunk."""

    rows: Array
    x: Array
    values: Array  # of the model
    cost: Array
    inverse: Array  # of J^T J
    by_xtol: Array


@dataclass
class Stack:
    """The fits in progress: each array has an entry for each."""

    rows: Array
    ydata: Array
    weights: Array | None  # 1 / sigma and 0 where omitted, or the matrices L^-1 for L L^T = sigma
    lower: Array
    upper: Array
    x: Array
    values: Array
    least_sizes: Array  # the least size of each parameter; 0 until known
    signal: Array  # the norm of the weighted data
    damping: Array
    last_move: Array  # that of the last step, if it was a whole Gauss-Newton step
    greatest: Array  # the distances from the lower and the upper bounds

    def keep(self, which: Array) -> Stack:
        parts = (getattr(self, each.name) for each in fields(self))
        return Stack(*(None if part is None else part[which] for part in parts))  # type: ignore[arg-type]

    def learn_sizes(self, column_norms: Array) -> None:
        """Give a parameter that started at 0 the size at which it would account for the data."""
        shown = NEAR_ZERO * self.signal[:, None] / column_norms
        self.least_sizes = np.where(
            (self.least_sizes == 0) & (shown < np.inf), shown, self.least_sizes
        )

    def weighted(self, rows: Array) -> Array:
        """Whiten residuals of shape (k, m), or slopes of shape (k, n, m)."""
        if (weights := self.weights) is None:
            return rows
        if weights.ndim == 3:
            return np.einsum("kij,k...j->k...i", weights, rows)  # type: ignore[no-any-return]
        return rows * (weights if rows.ndim == 2 else weights[:, None])


def levenberg_marquardt(model: Model, chunk: Chunk, weights: Array | None) -> Iterator[Finished]:
    """Yield the fits as they converge. Those that never come are for the single-fit solver."""
    stack, m = _first_stack(model, chunk, weights), chunk.ydata.shape[1]
    has_bounds = bool(np.isfinite(chunk.lower).any() or np.isfinite(chunk.upper).any())
    for iteration in range(ITERATIONS):
        local = _linearise(model, stack)
        step, is_whole = _step(stack, local, has_bounds, LONGEST_STEP if iteration else FIRST_STEP)
        x = stack.x + step
        if has_bounds:  # a step to a bound must land on it
            near = 4 * EPS * np.abs(step)
            x = np.where(x - stack.lower <= near, stack.lower, x)
            x = np.where(stack.upper - x <= near, stack.upper, x)
        values = model.values(x, m).copy()  # the model may write into the same array again
        cost = _half_square(stack.weighted(values - stack.ydata))
        predicted = -_dots(step, local.gradient + 0.5 * _times(local.matrix, step))
        move = np.abs(step / np.maximum(np.abs(x), EPS * local.sizes)).max(axis=1)
        length = np.abs(step / local.sizes).max(axis=1)

        # The tests of a single fit: `small_step`, `last_jacobian`, and a decrease lost in rounding.
        noise = RESOLUTION * EPS * stack.signal * (np.sqrt(2 * local.cost / m) + EPS * stack.signal)
        rate, is_flat = move / stack.last_move, np.abs(predicted) <= noise
        by_xtol = (move < XTOL) | ((move < LAST_MOVE) & (rate < FAST) & (rate * move < XTOL))
        ends = is_whole & (by_xtol | (is_flat & (length < SHORT_STEP)))
        is_no_higher = cost <= local.cost + 10 * noise
        if ends.any():
            clear, inverse = _clear_cases(stack, local, ends, is_no_higher)
            yield Finished(
                stack.rows[clear], x[clear], values[clear], cost[clear], inverse, by_xtol[clear]
            )

        ratio = np.where(is_flat & is_no_higher, 1.0, (local.cost - cost) / predicted)
        accepted = (ratio > np.where(length > LONG, POOR, ACCEPTED)) & (predicted >= -noise)
        if not accepted.all():
            x, values = (
                np.where(accepted[:, None], x, stack.x),
                np.where(accepted[:, None], values, stack.values),
            )
        stack.x, stack.values = x, values
        stack.last_move = np.where(accepted & is_whole, move, np.nan)
        stack.damping = _next_damping(stack.damping, np.where(accepted, ratio, 0.0))
        if not (goes_on := ~ends & local.is_finite & (stack.damping < MOST_DAMPING)).any():
            return
        stack = stack if goes_on.all() else stack.keep(goes_on)


class _Local(NamedTuple):
    """The Gauss-Newton models: cost + gradient^T p + p^T matrix p / 2."""

    cost: Array
    gradient: Array
    matrix: Array
    norms: Array  # of J's columns; 1 for a column of zeros
    sizes: Array
    steps: Array  # of the differences
    is_finite: Array


def _first_stack(model: Model, chunk: Chunk, weights: Array | None) -> Stack:
    ydata, _, x, lower, upper = chunk
    (k, m), least_sizes = ydata.shape, NEAR_ZERO * np.abs(x)
    each = np.zeros(k), np.full(k, FIRST_DAMPING), np.full(k, np.nan), np.zeros((k, 2, x.shape[1]))
    stack = Stack(
        np.arange(k), ydata, weights, lower, upper, x, model.values(x, m).copy(), least_sizes, *each
    )
    stack.signal = np.sqrt(2 * _half_square(stack.weighted(ydata)))
    return stack


def _linearise(model: Model, stack: Stack) -> _Local:
    unknown = stack.least_sizes == 0
    sizes = np.maximum(np.abs(stack.x), np.where(unknown, 1.0, stack.least_sizes))
    steps = difference_steps(stack.x, sizes, stack.lower, stack.upper)
    residuals = stack.weighted(stack.values - stack.ydata)
    slopes = stack.weighted(model.slopes(stack.x, stack.values, steps))
    matrix, gradient = slopes @ slopes.transpose(0, 2, 1), _times(slopes, residuals)
    norms = np.sqrt(np.einsum("kii->ki", matrix))
    if not (is_finite := np.isfinite(norms.sum(axis=1) + gradient.sum(axis=1))).all():
        matrix[~is_finite] = gradient[~is_finite] = norms[~is_finite] = 0.0
    if unknown.any():
        stack.learn_sizes(norms)
        sizes = np.where(
            stack.least_sizes > 0, np.maximum(np.abs(stack.x), stack.least_sizes), sizes
        )
    norms = np.where(norms, norms, 1.0)
    return _Local(_half_square(residuals), gradient, matrix, norms, sizes, steps, is_finite)


def _step(stack: Stack, local: _Local, has_bounds: bool, longest: float) -> tuple[Array, Array]:
    """Solve (J^T J + damping diag(J^T J)) p = -J^T r. Say which are whole Gauss-Newton steps."""
    norms, eye = local.norms, np.eye(local.norms.shape[1])
    matrix = local.matrix / (norms[:, :, None] * norms[:, None])
    matrix += (stack.damping + RIDGE)[:, None, None] * eye
    target, is_whole = -local.gradient / norms, local.is_finite & (stack.damping == 0)
    if not has_bounds:
        step = _solve(matrix, target) / norms
    else:
        lower, upper, greatest = inner_box(
            stack.x, stack.lower, stack.upper, stack.greatest.swapaxes(0, 1)
        )
        stack.greatest, held = greatest.swapaxes(0, 1), _held(stack, local)
        step = _solve(np.where(held[:, :, None], eye, matrix), target * ~held) / norms
        inside = np.clip(step * ~held, lower - stack.x, upper - stack.x)
        stopped = (inside != step) & ~held
        if (again := stopped.any(axis=1)).any():  # hold those where they stop, and solve again
            held = (held | stopped)[again]
            system = np.where(held[:, :, None], eye, matrix[again])
            moves = _solve(system, np.where(held, (inside * norms)[again], target[again]))
            inside[again] = np.where(held, inside[again], moves / norms[again])
        step, is_whole = np.clip(inside, lower - stack.x, upper - stack.x), is_whole & ~again
    shortening = np.minimum(longest / np.abs(step / local.sizes).max(axis=1), 1.0)
    return np.nan_to_num(step * shortening[:, None]), is_whole & (shortening == 1)


def _held(stack: Stack, local: _Local) -> Array:
    """Return the parameters that are fixed, or that their slope presses against a bound."""
    pressed = stack.x == np.where(local.gradient > 0, stack.lower, stack.upper)
    held: Array = pressed | (stack.lower == stack.upper)
    return held


def _next_damping(damping: Array, ratio: Array) -> Array:
    less = np.where(ratio > GOOD, damping / 30, damping / 2)
    return np.where(
        ratio > POOR, less * (less >= LEAST_DAMPING), np.maximum(10 * damping, FIRST_DAMPING)
    )


def _clear_cases(
    stack: Stack, local: _Local, ends: Array, is_no_higher: Array
) -> tuple[Array, Array]:
    """Return which of the fits that end need no further check, and their (J^T J)^-1."""
    rows = np.flatnonzero(ends & is_no_higher)
    norms, signal, fixed = (
        local.norms[rows],
        stack.signal[rows, None],
        (stack.lower == stack.upper)[rows],
    )
    outer, eye = norms[:, :, None] * norms[:, None], np.eye(norms.shape[1])
    either = fixed[:, :, None] | fixed[:, None]
    scaled = np.linalg.inv(np.where(either, eye, local.matrix[rows] / outer) + RIDGE * eye)
    inflation = np.einsum("kii->ki", scaled)  # of each variance, by the other parameters
    changes = np.abs(local.steps[rows]) * norms / signal  # over each difference step
    is_resolved = (EPS * np.sqrt(inflation) < MOST_J_ERROR * changes) & (changes < LINEAR_CHANGE)
    on_bound = ((stack.x == stack.lower) | (stack.x == stack.upper))[rows]
    slopes = np.abs(local.gradient * local.sizes)[rows]
    is_degenerate = on_bound & (slopes <= POLL_LENGTH**2 * local.cost[rows, None])
    clear = (fixed | (is_resolved & (RIDGE * inflation < MOST_J_ERROR) & ~is_degenerate)).all(
        axis=1
    )
    return rows[clear], (scaled / outer * ~either)[clear]


def _solve(matrices: Array, targets: Array) -> Array:
    return np.linalg.solve(matrices, targets[:, :, None])[:, :, 0]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)  # type: ignore[no-any-return]


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ki,ki->k", a, b)  # type: ignore[no-any-return]


def _half_square(rows: Array) -> Array:
    return 0.5 * _dots(rows, rows)
