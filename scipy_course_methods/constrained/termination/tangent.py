"""Last moves from a KKT point: along the active constraints off a saddle, or just inside them."""

from __future__ import annotations

import contextlib
import math
from itertools import islice
from typing import cast

import numpy as np

from ...curvature.source import model_of
from ...problem.arrays import Mask, Matrix, Sparse, Vector, dot, largest, norm
from ...problem.calls import LimitReached
from ...problem.feasible import EVERY_DIRECTION, Face
from ...stopping.saddles import FACTOR, MOST_TRIALS, escape_lengths, negative_curvature
from ...subproblems.affine import Affine
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.convexify import is_definite_along
from ..qp.equality_qp import equality_qp
from ..qp.kkt_system import Curvature, rescaled, row_sizes
from ..sqp.quadratic_model import scaling_at

ESCAPE_TRIALS = 8
DRIFT = 1e-12  # from the active constraints, below which a point is on them
PROJECTIONS = 8  # Newton steps back onto the active constraints
OVERSHOOT, SLIGHT = 0.01, 1e-6  # a violation is removed with this share more, in so short a step
SAME_SLOPES = 1e-10  # over so short a step the derivatives are not worth a call
STRONG = 1e-8  # a multiplier that carries less than this share of the gradient holds nothing


def _holding(program: Program, point: ConstrainedPoint) -> Mask:
    """Return the rows that hold the point in place: equalities, and those with a multiplier."""
    slopes = np.concatenate([row_sizes(point.jacobian), np.ones(point.x.size)])
    weakest = max(STRONG * largest(point.gradient), point.optimality)
    return cast(Mask, (np.abs(point.multipliers) * slopes > weakest) | program.equality)


def _tangent_space(program: Program, point: ConstrainedPoint, rows: Mask) -> Face:
    if not rows.any():
        return EVERY_DIRECTION
    return Affine(program.normals(point, rows), np.zeros(np.count_nonzero(rows)))


def leave_constrained_saddle(
    program: Program, point: ConstrainedPoint, hessian: Matrix | Sparse
) -> ConstrainedPoint | None:
    """Return a lower feasible point along negative curvature of the Lagrangian, if there is one."""
    rows = _holding(program, point)
    sizes, diagonal = program.sizes(point.x), hessian.diagonal()
    # A size that is far too small must not hide a negative diagonal entry.
    least = np.sqrt(largest(diagonal * sizes**2) / np.where(diagonal < 0, -diagonal, np.inf))
    sizes, _, scaled_rows = scaling_at(point, np.maximum(sizes, least))
    if is_definite_along(rescaled(hessian, sizes, sizes), scaled_rows, rows):
        return None
    direction = negative_curvature(model_of(hessian), _tangent_space(program, point, rows))
    if direction is None:
        return None
    curvature = dot(direction, hessian @ direction)
    error = point.rounding + np.abs(point.excess)
    noise = program.objective.resolution(point.value) + dot(
        np.abs(point.multipliers[: error.size]), error
    )

    def lower_at(length: float, decrease: float) -> ConstrainedPoint | None:
        x, values = _onto_constraints(program, point, rows, length * direction)
        if not norm(x - point.x) > abs(length) / 4:
            return None
        trial = program.trial(x, values, ceiling=norm(error) + 100 * DRIFT)
        trial.multipliers = point.multipliers
        return trial if trial.value < point.value - decrease else None

    lengths = escape_lengths(program.objective, point, direction, curvature, noise)
    for length in (sign * each for each in islice(lengths, ESCAPE_TRIALS) for sign in (1.0, -1.0)):
        if trial := lower_at(length, noise - 0.01 * curvature * length**2):
            for power in range(1, MOST_TRIALS):  # while f falls faster than linearly
                further = lower_at(length * FACTOR**power, FACTOR * (point.value - trial.value))
                if further is None:
                    break
                trial = further
            if program.differentiate(trial):
                return trial
    return None


def just_inside(program: Program, point: ConstrainedPoint) -> ConstrainedPoint | None:
    """Return the nearest point at which every inequality holds exactly, if one of them does not.

    Callers such as `differential_evolution` reject a violation of any size.
    """
    m, inequality = point.values.size, ~program.equality[: point.values.size]
    if not (program.constraints.dense and np.count_nonzero(point.excess * inequality)):
        return None
    sizes, units, rows = scaling_at(point, point.sizes)
    margin = (point.rounding / 2 + OVERSHOOT * np.abs(point.excess)) * inequality
    change = np.zeros(units.size)
    change[:m] = np.minimum(np.maximum(point.below[:m] + margin, 0.0), point.above[:m] - margin)
    held = (change != 0) | (point.multipliers != 0) | program.equality
    nearest = equality_qp(Curvature(np.eye(sizes.size)), np.zeros(sizes.size), rows)
    step = nearest.solve(held, change / units, np.zeros(units.size))[0][m:]
    x = program.objective.feasible.move(point.x, step * sizes)[0]
    if not largest(step) <= SLIGHT:
        return None
    values = program.constraints.values(x)
    if np.count_nonzero(program.constraints.excess(values) * inequality):
        return None
    with contextlib.suppress(LimitReached):
        inside = program.trial(x, values)
        inside.multipliers = point.multipliers
        known = point if largest(step) <= SAME_SLOPES else None
        if inside.value < math.inf and program.differentiate(inside, known):
            return inside
    return None


def _onto_constraints(
    program: Program, point: ConstrainedPoint, rows: Mask, step: Vector
) -> tuple[Vector, Vector]:
    """Take a step, then bring the given rows back to the values that they had. Return x and c."""
    constraints, move = program.constraints, program.objective.feasible.move
    x = move(point.x, step)[0]
    values = constraints.values(x)
    before = np.concatenate([point.values, point.x])
    for _ in range(PROJECTIONS if rows.any() else 0):
        drift = (np.concatenate([values, x]) - before)[rows]
        if not DRIFT < largest(drift) < math.inf:
            break
        here = ConstrainedPoint(x, math.nan, values, values)
        here.jacobian = constraints.jacobian(x, values)
        if not abs(here.jacobian).max() < math.inf:
            break
        x = move(x, Affine(program.normals(here, rows), -drift).nearest(np.zeros(x.size)))[0]
        values = constraints.values(x)
    return x, values
