"""Fits a method's step to the feasible set, so that no method has to know about constraints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..curvature.metrics import DirectionRule
from ..curvature.model import Model
from ..problem.arrays import Vector, dot, norm
from ..problem.feasible import EVERY_DIRECTION, FeasibleSet, FreeVariables
from ..problem.objective import Point
from ..subproblems.ball import BallSolution

ROUNDS = 4  # the most times that a step is solved again, with more variables held at bounds
FEW = 4  # up to so many variables that meet their bounds are dealt with one by one
BLOCKING_SHARE = 0.1  # a variable that meets its bound within this share of the step is held
MODEL_SHARES = (1.0, 0.5, 0.25, 0.1)  # of a step that crosses bounds, tried on the model
CAUCHY_TRIALS = 40  # the most step lengths in the search for the Cauchy point

BallSolver = Callable[[Model, Vector, float], BallSolution]  # (model, gradient, radius)


def feasible_direction(
    feasible: FeasibleSet, point: Point, rule: DirectionRule, linear: bool = False
) -> Vector:
    """Return the rule's direction on the point's face, holding variables that are next to a bound.

    The direction assumes that every variable moves. If a bound stops one at once, the others' moves
    are wrong, so that variable is held (or sent to its bound, if downhill) and the rule is asked
    again. Bounds met later are left to the projected line search. For a `linear` rule, such as
    -H g, a few blocking bounds are handled exactly.
    """
    face = point.face
    direction = rule(face, point.reduced)
    if face is not EVERY_DIRECTION:
        direction = face.project(direction)
    if not feasible.has_bounds:
        return direction
    to_bounds: Vector | None = None
    for _ in range(ROUNDS):
        reach = feasible.reach(point.x, direction)
        if reach is None:
            break
        if linear and to_bounds is None and np.count_nonzero(reach < 1) <= FEW:
            return _onto_bounds(feasible, point, rule, direction, reach)
        if not (blocked := reach < BLOCKING_SHARE).any():
            break
        downhill = np.where(blocked & (direction * point.gradient < 0), direction, 0.0)
        to_bounds = downhill * reach if to_bounds is None else to_bounds + downhill * reach
        face = FreeVariables(~blocked if face.free is None else face.free & ~blocked)
        direction = face.project(rule(face, face.project(point.gradient)))
    return direction if to_bounds is None else direction + to_bounds


def _onto_bounds(
    feasible: FeasibleSet, point: Point, rule: DirectionRule, direction: Vector, reach: Vector
) -> Vector:
    """Walk towards the model's minimiser; at each bound on the way, hold that variable there.

    The rule is -H g, so rule(e_i) gives column i of H. Holding variable i changes the minimiser by
    a multiple of that column.
    """
    step = np.zeros_like(direction)
    columns: list[tuple[int, Vector]] = []
    for _ in range(2 * FEW):
        first = int(reach.argmin())
        step = step + reach[first] * (direction - step)
        unit = np.zeros_like(step)
        unit[first] = 1.0
        column = point.face.project(rule(point.face, unit))
        for held, earlier in columns:
            column -= column[held] * earlier
        if not column[first] < 0:
            break
        columns.append((first, column := column / column[first]))
        direction = direction + (step[first] - direction[first]) * column
        direction[first] = step[first]
        if (found := feasible.reach(point.x + step, direction - step)) is None:
            break
        reach = found
        reach[[held for held, _ in columns]] = 1.0
        if not reach.min() < 1:
            break
    return direction


def feasible_step(
    feasible: FeasibleSet, point: Point, model: Model, radius: float, solve: BallSolver
) -> tuple[Vector, float, bool]:
    """Minimise the model over the trust region within the feasible set.

    Return the step, the decrease that the model predicts, and whether the radius held it back.
    """
    solution = solve(model.restrict(point.face), point.reduced, radius)
    step = point.face.project(solution.step)
    if feasible.reach(point.x, step) is None:
        return step, _decrease(model, point, step), solution.case != "interior"
    step, decrease = _along_bounds(feasible, point, model, radius, solve, step)
    return step, decrease, norm(step) >= 0.8 * radius


def _along_bounds(
    feasible: FeasibleSet,
    point: Point,
    model: Model,
    radius: float,
    solve: BallSolver,
    target: Vector,
) -> tuple[Vector, float]:
    """Project a step onto the bounds, hold the variables that met them, and solve for the rest."""
    x = point.x
    best, most = _cauchy_step(feasible, point, model, radius)
    free = np.ones(x.size, dtype=bool) if point.face is EVERY_DIRECTION else point.face.free
    assert free is not None
    step = np.zeros_like(x)
    for remaining in range(2 * ROUNDS, -1, -1):
        reach = feasible.reach(x + step, target - step)
        shares = (1.0,) if reach is None else {*MODEL_SHARES, reach.min()}
        moves = (feasible.move(x, step + share * (target - step))[0] for share in shares)
        decrease, end = max(
            ((_decrease(model, point, e - x), e) for e in moves), key=lambda m: m[0]
        )
        heading, step = target - step, end - x
        if decrease > most:
            best, most = step, decrease
        if reach is None or not remaining:
            break
        met = (reach <= reach.min()) | (
            np.where(heading > 0, feasible.upper, feasible.lower) == end
        )
        face = FreeVariables(free := free & ~(met & (reach < 1)))
        held = step * ~free
        remaining_radius = np.sqrt(radius**2 - dot(held, held))
        if not (free.any() and remaining_radius > 0):
            break
        gradient = face.project(point.gradient + model.times(held))
        target = held + face.project(solve(model.restrict(face), gradient, remaining_radius).step)
    return best, most


def _cauchy_step(
    feasible: FeasibleSet, point: Point, model: Model, radius: float
) -> tuple[Vector, float]:
    """Backtrack along the projected gradient; matching this step ensures convergence."""
    move = -radius / norm(point.reduced) * point.reduced
    for _ in range(CAUCHY_TRIALS):
        step = feasible.move(point.x, move)[0] - point.x
        linear, decrease = -dot(point.reduced, step), _decrease(model, point, step)
        if not decrease < 0.1 * linear:
            break
        move = move * min(0.5, max(0.01, 0.5 * linear / (linear - decrease)))
    return (step, decrease) if decrease > 0 else (np.zeros_like(step), 0.0)


def _decrease(model: Model, point: Point, step: Vector) -> float:
    return -dot(point.reduced, step) - 0.5 * dot(step, model.times(step))
