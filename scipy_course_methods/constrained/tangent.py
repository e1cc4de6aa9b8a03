"""Second-order looks along the active constraints, at a point where SQP has stopped."""

from __future__ import annotations

import math
from itertools import islice
from typing import cast

import numpy as np

from ..curvature.source import model_of
from ..problem.affine import Affine
from ..problem.arrays import Mask, Matrix, Sparse, Vector, dot, largest, norm
from ..problem.calls import Calls
from ..problem.feasible import EVERY_DIRECTION, Face
from ..problem.objective import Objective, Point
from ..stopping.outlook import escape_lengths, newton_outlook
from .convexify import is_definite_along
from .kkt_system import rescaled, row_sizes
from .program import ConstrainedPoint, Program
from .quadratic_model import scaling_at

ESCAPE_TRIALS = 8
DRIFT = 1e-12  # from the active constraints, below which a point is on them
PROJECTIONS = 8  # Newton steps back onto the active constraints
STRONG = 1e-8  # a multiplier that carries less than this share of the gradient holds nothing


def _lagrangian(program: Program, multipliers: Vector) -> Objective:
    """Return an objective whose gradient is that of the Lagrangian, for fixed multipliers."""
    constraints, objective = program.constraints, program.objective

    def gradient(x: Vector) -> Vector:
        values = constraints.values(x)
        if not constraints.admit(values):
            return np.full(x.size, np.nan)
        pull: Vector = multipliers[: values.size] @ constraints.jacobian(x, values)
        return objective.gradient(x) + pull + multipliers[values.size :]

    lagrangian = Objective(objective.function, gradient, objective.x0, objective.feasible, Calls())
    lagrangian.differences = next(iter(program.differences), None)  # they limit its precision
    return lagrangian


def _holding(program: Program, point: ConstrainedPoint) -> Mask:
    """Return the rows that hold the point in place: equalities, and those with a multiplier."""
    slopes = np.concatenate([row_sizes(point.jacobian), np.ones(point.x.size)])
    weakest = max(STRONG * largest(point.gradient), point.optimality)
    return cast(Mask, (np.abs(point.multipliers) * slopes > weakest) | program.equality)


def _tangent_space(program: Program, point: ConstrainedPoint, rows: Mask) -> Face:
    if not rows.any():
        return EVERY_DIRECTION
    return Affine(program.normals(point, rows), np.zeros(np.count_nonzero(rows)))


def tangent_outlook(program: Program, point: ConstrainedPoint) -> float:
    """Estimate by how much f could still fall, from differences of the Lagrangian's gradient."""
    rows = (point.multipliers != 0) | program.equality
    lagrangian = Point(point.x, point.value, point.reduced, _tangent_space(program, point, rows))
    if largest(point.reduced - lagrangian.reduced) > 0.5 * largest(
        point.reduced
    ) + STRONG * largest(point.gradient):
        return math.inf  # a multiplier has the wrong sign: some constraint should be left
    below, above = program.room(point)
    slack = np.where(point.multipliers > 0, above, np.where(point.multipliers < 0, -below, 0.0))
    slack[: point.values.size] -= point.rounding
    along = newton_outlook(_lagrangian(program, point.multipliers), lagrangian, None).decrease
    return along + dot(np.abs(point.multipliers), np.maximum(slack, 0.0))


def leave_constrained_saddle(
    program: Program, point: ConstrainedPoint, hessian: Matrix | Sparse
) -> ConstrainedPoint | None:
    """Return a lower feasible point along negative curvature of the Lagrangian, if there is one."""
    rows = _holding(program, point)
    sizes, _, scaled_rows = scaling_at(point, program.sizes(point.x))
    if is_definite_along(rescaled(hessian, sizes, sizes), scaled_rows, rows):
        return None
    face = _tangent_space(program, point, rows)
    direction = model_of(hessian).restrict(face).negative_curvature()
    if direction is None:
        return None
    direction = face.project(direction)
    direction /= norm(direction)
    curvature = dot(direction, hessian @ direction)
    error = point.rounding + np.abs(point.excess)
    noise = program.objective.noise(point.value) + dot(
        np.abs(point.multipliers[: error.size]), error
    )
    for length in islice(escape_lengths(point, curvature, noise), ESCAPE_TRIALS):
        for sign in (1.0, -1.0):
            x, values = _onto_constraints(program, point, rows, sign * length * direction)
            if norm(x - point.x) > length / 4:
                trial = program.trial(x, values, ceiling=norm(error) + 100 * DRIFT)
                trial.multipliers = point.multipliers
                lower = trial.value < point.value + 0.01 * curvature * length**2 - noise
                if lower and program.differentiate(trial):
                    return trial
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
