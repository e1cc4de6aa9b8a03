"""The Taylor test: does f(x + h p) - f(x) agree with h g^T p, for the gradient g that was given?"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..problem.arrays import Vector, dot, largest, pseudo_random
from ..problem.objective import Objective, Point
from ..problem.refinement import update_noise
from . import statuses
from .merit import Merit, lowest_along
from .statuses import Status

SLOPE_SHARE = 1e-3  # of f's scale: an error e in the gradient with a smaller |D e| is harmless
FIRST_TRIAL = 1e-3  # of a variable's size: the first step of a search along a suspect variable
CLEAR_CHANGE = 1e-11  # of f: a step that changes it by less is too near rounding to test a slope
AGREEMENT = 0.1  # two slopes that differ by less than this share are the same


def slope_mismatch(
    objective: Objective, point: Point, direction: Vector, tolerance: float = 0.0
) -> tuple[float, float] | None:
    """Return the slope that `jac` claims and the one that f shows, if they clearly differ.

    With d(h) = f(x + h p) - f(x), both 2 d(h) - d(2h) / 2 and d(2h) - d(4h) / 4 are h g^T p to
    second order. A mismatch is believed only if the two agree. An error of `tolerance` in each
    entry of g is too small to report. A right gradient costs one call, as a rule.
    """
    relative = largest(direction / objective.size(point.x))
    step = direction * (objective.function.precision ** (1 / 3) / relative)
    if not np.isfinite(step).all() or objective.feasible.reach(point.x, 4 * step) is not None:
        return None
    length, claimed = largest(step), dot(point.gradient, step)
    harmless = max(
        AGREEMENT * abs(claimed),
        tolerance * float(np.abs(step).sum()),
        10 * objective.resolution(point.value),
    )

    def changes(*multiples: int) -> list[float]:
        points = (objective.feasible.move(point.x, k * step)[0] for k in multiples)
        return [value - point.value for value in objective.function.values(points, step.size)]

    (near,) = changes(1)
    if abs(near - claimed) <= harmless:
        return None
    middle, far = changes(2, 4)
    shown, shown_wide = 2 * near - middle / 2, middle - far / 4
    mismatch = abs(shown - claimed)
    least = max(abs(shown - shown_wide) / AGREEMENT, AGREEMENT**2 * abs(far), harmless)
    smooth = abs(shown - shown_wide) <= AGREEMENT * abs(near) + objective.resolution(point.value)
    return (claimed / length, shown / length) if smooth and least < mismatch < np.inf else None


def fails_trapezoid_rule(
    objective: Objective, old: Point, new: Point, harmless: float = 0.0
) -> bool:
    """Return whether f(new) - f(old) is far from (g_old + g_new)^T s / 2. This costs no call."""
    step = new.x - old.x
    before, after = (dot(old.face.project(end.gradient), step) for end in (old, new))
    error = abs(new.value - old.value - (before + after) / 2)
    unseen = max(10 * objective.resolution(new.value), AGREEMENT * harmless)
    return error > 0.25 * max(abs(before), abs(after)) + unseen


def wrong_jac(
    objective: Objective, point: Point, direction: Vector, tolerance: float = 0.0
) -> Status | None:
    """Blame the user's `jac` if, along a direction, it is off by well over the tolerance."""
    if objective.differences is not None:
        return None
    direction = objective.feasible.inward(point.x, direction)
    relative = largest(direction / objective.size(point.x))
    step = direction * (2 * objective.function.precision ** (1 / 3) / relative)
    if (reach := objective.feasible.reach(point.x, 2 * step)) is not None:
        direction, step = direction * (reach == 1), step * (reach == 1)  # too near a bound to move
    slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    if slopes and update_noise(objective, point):  # f may have fewer digits than was assumed
        slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    if not slopes:
        return None
    # Just beyond a kink, a right jac has the slope that f showed.
    further = objective.gradient(objective.feasible.move(point.x, step)[0])
    if abs(dot(further, step) / largest(step) - slopes[1]) < 0.5 * abs(slopes[0] - slopes[1]):
        return None
    return statuses.WRONG_JAC.format(claimed=slopes[0], shown=slopes[1])


def is_borne_out(objective: Objective, path: Sequence[Point], scale: float) -> bool:
    """Return whether the steps of a path have tested every entry of the gradient, at no cost.

    An error d in entry i adds d s_i to the error e of the trapezoid rule over a step s. So the step
    has tested that entry if |e| is small beside |g_i s_i|, or shows that d size_i is harmless.
    On a long step errors can cancel by chance, so the last one that changed f must pass as well.
    """
    pairs = pairwise(reversed(path))
    clear = ((b, a) for b, a in pairs if abs(a.value - b.value) > CLEAR_CHANGE * abs(a.value))
    new, old = next(clear, (None, None))
    if new is None or old is None or fails_trapezoid_rule(objective, old, new):
        return False
    xs, gradients = np.array([[each.x, each.gradient] for each in path]).transpose(1, 0, 2)
    values = np.array([each.value for each in path])
    steps = xs[1:] - xs[:-1]
    terms = (gradients[1:] + gradients[:-1]) * steps / 2
    errors = np.abs(values[1:] - values[:-1] - terms.sum(axis=1))
    errors += objective.resolution(path[-1].value)
    harmless = np.abs(steps) * (SLOPE_SHARE * scale / objective.size(xs[-1]))
    tested = (errors[:, None] < np.maximum(AGREEMENT * np.abs(terms), harmless)).any(axis=0)
    return bool((tested | (objective.feasible.lower == objective.feasible.upper)).all())


def refute_gradient(objective: Objective, point: Point, scale: float) -> Status | None:
    """Blame the user's `jac` at a supposed minimiser if an entry is wrong, and f falls along it."""
    direction = hidden_slope(objective, point, scale)
    return None if direction is None else wrong_jac(objective, point, direction)


def hidden_slope(objective: Objective, point: Point, scale: float) -> Vector | None:
    """Return an axis along which the gradient seems wrong, and f falls by over 1e-6 of its `scale`.

    So a gradient that is only approximate passes, as long as x is a minimiser to that accuracy.
    """
    if (direction := _most_suspect(objective, point, scale)) is None:
        return None
    enough = max(SLOPE_SHARE**2 * scale, 10 * objective.resolution(point.value))
    merit: Merit[Point] = Merit(objective)
    for each in (direction, -direction):
        step = FIRST_TRIAL * objective.feasible.inward(point.x, each)
        if step.any() and lowest_along(merit, point, step, enough, FIRST_TRIAL * scale):
            return step
    return None


def _most_suspect(objective: Objective, point: Point, scale: float) -> Vector | None:
    """Return the axis whose entry of `jac` is most in doubt, or None if all seem right.

    One step p moves every variable, away from its bounds. A right gradient leaves the error
    e(p) = f(x + p) - f(x) - g^T p negligible, which takes one call to see, or two if f is strongly
    curved. Otherwise e is linear in p, so bisection finds the variable with the largest share.
    """
    x, feasible = point.x, objective.feasible
    length = 10 * objective.function.precision**0.5
    direction = objective.size(x) * pseudo_random(x.size)
    direction += np.copysign(objective.size(x), direction)
    if (reach := feasible.reach(x, 2 * length * direction)) is not None:
        direction = np.where(reach < 1, -direction, direction)

    def error(step: Vector) -> float:
        moved = feasible.move(x, length * feasible.inward(x, step))[0]
        (value,) = objective.function.values([moved], x.size)
        return float(value - point.value - dot(point.gradient, moved - x))

    negligible = max(SLOPE_SHARE * length * scale, 10 * objective.resolution(point.value))
    if not abs(whole := error(direction)) > negligible:
        return None
    if not abs(2 * whole - error(2 * direction) / 2) > negligible:
        return None
    while (left := np.flatnonzero(direction)).size > 1:
        half = np.where(np.arange(x.size) < left[left.size // 2], direction, 0.0)
        part = error(half)
        direction, whole = (
            (half, part) if 2 * abs(part) >= abs(whole) else (direction - half, whole - part)
        )
    return direction / 2
