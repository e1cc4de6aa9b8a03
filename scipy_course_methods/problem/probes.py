"""Experiments on f around a point: how noisy is it, and does it agree with its gradient?"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from . import noise
from .arrays import Vector, dot, largest, pseudo_random
from .objective import Objective, Point

FEW_LENGTHS = (1e-3, 1e-5)  # for `refute`
HELD_LENGTHS = (1e-3,)  # for a variable that seems to press against its bound
ROUNDING = 1e-11  # noise above this share of f is not mere rounding, unless f has all but vanished
DROWNED = 0.1  # noise above this share of the descent hides the minimum itself
RUNG, RUNGS = 4.0, 45  # `lowest_along` stretches or shortens a step by this factor, so often
NUMB, RETREATS = (
    0.1,
    (0.2, 0.5, 0.8),
)  # a variable that hardly bends f is tried so far back towards 0
VANISHED = 1e-3  # of the descent
VISIBLE, JUMP = 1e3, 3.0  # a jump is so many times the scatter, and this many times its noise
AGREEMENT = 0.1  # two measured slopes this close, relatively, are f's own and not noise


def measure_noise(objective: Objective, point: Point) -> float:
    """Estimate the error in f near a point."""
    sizes = objective.size(point.x)
    return noise.measure_noise(objective.function, objective.feasible, point.x, point.value, sizes)


def note_noise(objective: Objective, point: Point, step: Vector | None = None) -> bool:
    """Measure the noise in f and take it on; return whether it is far from what was assumed.

    If a `step` promises a fall that the scatter could not hide, small jumps along it count too.
    """
    function = objective.function
    level = scatter = measure_noise(objective, point)
    blur = VISIBLE * max(scatter, function.precision * abs(point.value))
    if step is not None and -dot(point.reduced, step) > blur:
        sizes = objective.size(point.x)
        jump = noise.measure_jumps(function, objective.feasible, point.x, point.value, sizes, step)
        if jump > blur and is_legible(objective, point, jump):
            objective.jump = jump / JUMP, point.value
    if point.value > objective.jump[1] - JUMP**2 * objective.jump[0]:  # f has not left it behind
        level = max(level, objective.jump[0])
    changed = function.note_noise(level, point.value)
    # However far f falls, noise that has once been seen in its leading digits is no rounding.
    leading = level == scatter and objective.noise(point.value) < DROWNED * abs(point.value)
    objective.was_noisy |= leading and is_noisy(objective, point)
    return changed


def sharpen(objective: Objective, point: Point, again: bool = False, utmost: bool = False) -> bool:
    """Give a point its gradient by better differences, and return whether there were any.

    `again` asks for new ones in any case, and `utmost` for those of fourth order.
    """
    if (differences := objective.differences) is None:
        return False
    central = differences.sharpen()
    if not (central or again or (utmost and differences.extrapolate())):
        return False
    gradient, face = point.gradient, point.face
    objective.refresh(point)
    smooth = central and not is_noisy(objective, point)
    if not point.finite or (
        smooth and differences.retreat_from_kink(point.value, gradient, point.gradient)
    ):
        point.set_gradient(gradient, face)
    return True


def is_legible(objective: Objective, point: Point, level: float) -> bool:
    """Return whether noise of this level leaves the shape of f to be seen."""
    return level <= max(
        DROWNED * (objective.start_value - point.value), DROWNED**3 * abs(point.value)
    )


def is_noisy(objective: Objective, point: Point) -> bool:
    """Return whether the noise that was measured in f is more than rounding."""
    if objective.was_noisy or not objective.function.measured_noise:
        return objective.was_noisy
    span = max(abs(point.value), VANISHED * (objective.start_value - point.value))
    # At a start where f is 0 the span says nothing, but f itself may be exact.
    return objective.function.noise(point.value) > ROUNDING * (span or 1.0)


def slope_mismatch(
    objective: Objective, point: Point, direction: Vector, allowance: float = 0.0
) -> tuple[float, float] | None:
    """Return the slope that `jac` claims and the one that f shows, if they clearly differ.

    The slope of f is measured twice, one-sidedly with steps of two lengths, and is believed
    only if both give the same mismatch. `allowance` is a mismatch too small to report.
    """
    relative = largest(direction / objective.size(point.x))
    step = direction * (objective.function.precision ** (1 / 3) / relative)
    if not np.isfinite(step).all() or objective.feasible.reach(point.x, 4 * step) is not None:
        return None
    length, claimed = largest(step), dot(point.gradient, step)
    harmless = max(
        AGREEMENT * abs(claimed),
        allowance * float(np.abs(step).sum()),
        10 * objective.noise(point.value),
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
    floor = max(abs(shown - shown_wide) / AGREEMENT, AGREEMENT**2 * abs(far), harmless)
    smooth = abs(shown - shown_wide) <= AGREEMENT * abs(near) + objective.noise(point.value)
    return (claimed / length, shown / length) if smooth and floor < mismatch < np.inf else None


def is_surprising(objective: Objective, previous: Point, point: Point) -> bool:
    """Return whether the change in f over a step is far from what the gradients imply."""
    step = point.x - previous.x
    before, after = (dot(previous.face.project(end.gradient), step) for end in (previous, point))
    surprise = abs(point.value - previous.value - (before + after) / 2)
    return surprise > 0.25 * max(abs(before), abs(after)) + 10 * objective.noise(point.value)


def lowest_along(
    objective: Objective, point: Point, step: Vector, enough: float, slope: float
) -> tuple[Vector, float] | None:
    """Return an x along a descending step, and f there, that is lower by `enough`, if any is.

    Only values are asked for. The step grows while f does not rise, and otherwise shrinks.
    `slope` is the fall that the whole step promises to first order.
    """
    longest = 1 / largest(step / np.maximum(objective.size(point.x), 1.0))
    length, blur = min(1.0, longest), objective.noise(point.value)
    best, lowest, factor = point.x, point.value, RUNG
    for rung in range(RUNGS if slope > 0 else 0):
        x = objective.feasible.move(point.x, length * step)[0]
        if (value := objective.value(x)) < lowest:
            best, lowest = x, value
        if not rung and value > lowest + blur:
            factor = 1 / RUNG
        length *= factor
        if factor < 1 and (lowest < point.value - enough or length * slope < enough):
            break
        if factor > 1 and (value > lowest + blur or length > longest):
            break
    return (best, lowest) if lowest < point.value - enough else None


def refute(
    objective: Objective,
    point: Point,
    slope: float,
    lengths: Sequence[float],
    allowed: Callable[[Vector], bool] | None = None,
    enough: float = 0.0,
) -> tuple[Vector, float] | None:
    """Return an x, and f there, that is lower than a slope of this size could explain.

    This needs no derivative, so it holds when they are spoilt. Unless the point is stationary, f
    falls one way or the other along almost any line. `lengths` are relative to the size of x.
    """
    feasible, blur = objective.feasible, objective.noise(point.value)
    for step in _trial_steps(objective, point, lengths):
        x = feasible.move(point.x, step)[0]
        if (x != point.x).any() and (allowed is None or allowed(x)):
            value = objective.value(x)
            if value < point.value - 10 * max(blur, enough) - slope * np.abs(x - point.x).sum():
                return x, value
    return None


def _trial_steps(objective: Objective, point: Point, lengths: Sequence[float]) -> Iterator[Vector]:
    """Yield steps both ways along a line, then off each bound that only differences vouch for."""
    size = np.maximum(objective.size(point.x), 0.1 * np.abs(objective.x0))
    face = objective.feasible.face(point.x, point.gradient)
    direction = face.project(size * pseudo_random(size.size))
    for length in lengths:
        yield from (length * direction, -length * direction)
    if objective.differences is not None and is_noisy(objective, point):
        for i in objective.differences.numb(size, NUMB * objective.scale(point.value)):
            yield from (-share * point.x * (np.arange(size.size) == i) for share in RETREATS)
    if objective.differences is not None and face.free is not None:
        for held in np.flatnonzero(~face.free):
            inwards = size * np.sign(point.gradient) * (np.arange(size.size) == held)
            yield from (length * inwards for length in HELD_LENGTHS)
