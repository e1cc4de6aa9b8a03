"""Gradients next to a kink, for the tests with and without constraints."""

from __future__ import annotations

from typing import NamedTuple

from ..problem.arrays import Vector, norm
from ..problem.differences import Differences
from ..problem.objective import Objective, Point

RADIUS = 1e-5  # of each variable's size: gradients this near are taken to meet at the point
SPREAD = 0.1  # of the radius: how far a sample is moved off the line, and so off a kink on it
DIFFERENCE_STEP = 1e-8  # of each variable's size: so short that it seldom crosses a kink
CANCELLED = 1e-4  # a combination that is this much shorter than the gradients counts as zero


class Stationary(NamedTuple):
    """What shows a kink to be stationary: as a rule, the length of the shortest combination."""

    value: float
    tolerance: float


def sample_gradient(objective: Objective, x: Vector, value: float) -> Vector:
    """Return the gradient at a sample, by short central differences if there is no `jac`.

    The usual central steps would span the kink. Forward ones have a relative error of
    step / radius = 1e-3 next to the tip of a cone, which is too much to show that slopes cancel.
    """
    if objective.differences is None:
        return objective.gradient(x, value)
    box, steps = objective.feasible, DIFFERENCE_STEP * objective.size(x)
    short = Differences(objective.function, x, box.lower, box.upper, "3-point", steps)
    objective.calls.njev += 1
    return short.derivative(x, value)


def noise_hides_kinks(objective: Objective, point: Point) -> bool:
    """Return whether the noise in f would spoil such gradients."""
    least_change = CANCELLED * DIFFERENCE_STEP * norm(point.gradient * objective.size(point.x))
    return objective.is_noisy(point) and objective.function.noise(point.value) > least_change
