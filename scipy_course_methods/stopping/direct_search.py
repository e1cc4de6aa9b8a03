"""Searches that use values of f alone, and so still work when the derivatives are wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..problem.arrays import Vector, largest, pseudo_random
from ..problem.objective import Objective, Point

POLL_LENGTHS = (1e-3, 1e-5)  # relative to the variables' sizes
OFF_A_BOUND = 1e-2  # of a variable's size: far enough for its curvature to show
EXPANSION, MOST_TRIALS = 4.0, 45  # of `lowest_along`: together they span 27 powers of ten


def lowest_along(
    objective: Objective, point: Point, step: Vector, enough: float, slope: float
) -> tuple[Vector, float] | None:
    """Return an x along a descent step, and f there, that is lower by `enough`, if any is.

    The step grows while f does not rise, and otherwise shrinks. `slope` is -g^T step.
    """
    longest = 1 / largest(step / np.maximum(objective.size(point.x), 1.0))
    length, noise = min(1.0, longest), objective.resolution(point.value)
    best, lowest, factor = point.x, point.value, EXPANSION
    for trial in range(MOST_TRIALS if slope > 0 else 0):
        x = objective.feasible.move(point.x, length * step)[0]
        if (value := objective.value(x)) < lowest:
            best, lowest = x, value
        if not trial and value > lowest + noise:
            factor = 1 / EXPANSION
        length *= factor
        if factor < 1 and (lowest < point.value - enough or length * slope < enough):
            break
        if factor > 1 and (value > lowest + noise or length > longest):
            break
    return (best, lowest) if lowest < point.value - enough else None


def poll(
    objective: Objective,
    point: Point,
    steps: Iterable[Vector],
    slope: float,
    enough: float = 0.0,
    allowed: Callable[[Vector], bool] | None = None,
) -> tuple[Vector, float] | None:
    """Return the first x + s, and f there, that is below f(x) - 10 enough - slope |s|_1.

    No gradient with entries up to `slope` could explain that. `enough` is at least the noise.
    """
    margin = 10 * max(objective.resolution(point.value), enough)
    for step in steps:
        x = objective.feasible.move(point.x, step)[0]
        if (x != point.x).any() and (allowed is None or allowed(x)):
            value = objective.value(x)
            if value < point.value - margin - slope * np.abs(x - point.x).sum():
                return x, value
    return None


def poll_sizes(objective: Objective, point: Point) -> Vector:
    """Return the variables' sizes, but at least a tenth of |x0|, so that a poll can pass 0."""
    sizes: Vector = np.maximum(objective.size(point.x), 0.1 * np.abs(objective.x0))
    return sizes


def along_a_line(objective: Objective, point: Point) -> Iterator[Vector]:
    """Yield steps both ways along one line. Unless g = 0, f falls along almost every line."""
    face = objective.feasible.face(point.x, point.gradient)
    direction = face.project(poll_sizes(objective, point) * pseudo_random(point.x.size))
    for length in POLL_LENGTHS:
        yield from (length * direction, -length * direction)


def off_each_bound(objective: Objective, point: Point) -> Iterator[Vector]:
    """Yield a step inwards for each variable that is held on a bound."""
    sizes, free = (
        poll_sizes(objective, point),
        objective.feasible.face(point.x, point.gradient).free,
    )
    for held in () if free is None else np.flatnonzero(~free):
        yield POLL_LENGTHS[0] * (sizes * np.sign(point.gradient) * (np.arange(sizes.size) == held))


def towards_zero(objective: Objective, point: Point) -> Iterator[Vector]:
    """Yield long steps towards 0 for each variable to which f is insensitive.

    Those are the ones with f_ii size_i^2 < scale(f) / 10, by the latest central differences.
    """
    assert objective.differences is not None
    sizes = poll_sizes(objective, point)
    for i in objective.differences.insensitive(sizes, 0.1 * objective.scale(point.value)):
        yield from (-share * point.x * (np.arange(sizes.size) == i) for share in (0.2, 0.5, 0.8))


def off_degenerate_bounds(
    objective: Objective, x: Vector, gradient: Vector, scale: float, most: int
) -> Iterator[Vector]:
    """Yield a step inwards for up to `most` variables that sit on a bound with next to no slope.

    The first-order conditions say nothing there. If f is even in a variable whose bound is 0, as in
    a standard deviation, the slope at the bound is 0 whether f rises or falls from it.
    """
    feasible = objective.feasible
    if not feasible.has_bounds:
        return
    sizes = np.minimum(
        np.maximum(objective.size(x), np.abs(objective.x0)), feasible.upper - feasible.lower
    )
    below, above = x - feasible.lower, feasible.upper - x
    slopes = np.abs(gradient) * sizes
    degenerate = (np.minimum(below, above) < OFF_A_BOUND**2 * sizes) & (
        slopes <= OFF_A_BOUND**2 * scale
    )
    for i in sorted(np.flatnonzero(degenerate), key=lambda i: slopes[i])[:most]:
        inwards = np.copysign(OFF_A_BOUND, above[i] - below[i]) * (np.arange(x.size) == i)
        yield sizes[i] * inwards
        if not objective.x0[i] and sizes[i] > 10:  # that size was inferred from a slope of about 0
            yield inwards
