"""The merit function by which the stopping rules compare points, and searches on its values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, cast

import numpy as np

from ..problem.arrays import EPS, Mask, Matrix, Vector, dot, largest, row_norms
from ..problem.differences import Differences
from ..problem.feasible import Face, FreeVariables
from ..problem.objective import Objective, Point
from .actions import P

EXPANSION = 4.0  # the factor between the lengths that a search tries
MOST_TRIALS = 45  # of a search, which then spans 27 powers of ten
SAMPLING_RADIUS = 1e-5  # of each variable's size: gradients this near are taken to meet at a kink
SAMPLING_STEP = 1e-8  # of each variable's size: a difference so short seldom crosses a kink


class Combination(NamedTuple):
    """The shortest convex combination of some gradients, in the merit function's metric."""

    vector: Vector
    weights: Vector  # one for each gradient


class Merit(Generic[P]):
    """f itself. Under constraints a subclass adds a penalty, and in a fit it is the cost."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def trial(self, point: P, step: Vector) -> P:
        """Return the end of a step within the bounds, with its value but no derivatives."""
        x = self.objective.feasible.move(point.x, step)[0]
        return cast(P, Point.without_gradient(x, self.objective.value(x)))

    def rise(self, trial: P, point: P) -> float:
        """Return by how much a trial is worse than a point."""
        return trial.value - point.value

    def rises(self, point: P, steps: Iterable[Vector]) -> Iterator[float]:
        """Yield the rise over each of some steps."""
        return (self.rise(self.trial(point, step), point) for step in steps)

    def differentiated(self, trial: P) -> P | None:
        """Return a trial with its derivatives, if they are finite."""
        found = self.objective.point(trial.x, trial.value)
        return cast(P, found) if found.finite else None

    def resolution(self, point: P) -> float:
        """Return the rise below which a trial cannot be ranked against a point."""
        return self.objective.resolution(point.value)

    def sizes(self, point: P) -> Vector:
        """Return the scale on which each variable is taken to vary near a point."""
        return self.objective.size(point.x)

    def open_directions(self, point: P, lengths: Vector, weak: float) -> Face:
        """Return the directions that no constraint blocks, for the variables x / lengths.

        A bound does not block if f's slope against it is at most `weak` in those variables.
        """
        if (free := point.face.free) is None:
            return point.face.scaled(lengths)
        return FreeVariables(free | (np.abs(point.gradient) * lengths <= weak))

    def inward(self, point: P, step: Vector) -> Vector:
        """Return a step with each entry reversed that a bound would cut to less than half."""
        reach = self.objective.feasible.reach(point.x, step)
        return step if reach is None else np.where(reach < 0.5, -step, step)

    def on_bounds(self, point: P, margins: Vector) -> Mask:
        """Return the variables that lie within these margins of a bound."""
        feasible = self.objective.feasible
        near: Mask = np.minimum(point.x - feasible.lower, feasible.upper - point.x) < margins
        return near

    # What the test at a kink needs.

    def lagrangian(self, each: P, point: P) -> tuple[float, Vector]:
        """Return the value and the gradient of the Lagrangian, with a point's multipliers."""
        return each.value, each.gradient

    def shortest(self, bundle: Sequence[P], point: P) -> Combination:
        """Combine the gradients near a point, less what its constraints absorb."""
        rows = np.array([point.face.project(each.gradient) for each in bundle])
        return Combination(*shortest_in_hull(rows * self.sizes(point)))

    def step_against(self, point: P, combination: Vector) -> Vector:
        """Return the first step to try against a combination of gradients."""
        step = self.sizes(point) * combination * (-SAMPLING_RADIUS / largest(combination))
        return point.face.project(step)

    def descent_along(self, point: P, combination: Vector, step: Vector) -> float:
        """Return the decrease that a combination predicts over the step against it."""
        return -dot(combination, step / self.sizes(point))

    def sampling_radius(self, point: P) -> float:
        """Return the relative distance from a kink at which a gradient belongs to one side."""
        return SAMPLING_RADIUS

    def sampled(self, trial: P) -> P | None:
        """Do as `differentiated`, but with differences that do not span a kink nearby."""
        gradient = self._one_sided_gradient(trial)
        sample = Point(trial.x, trial.value, gradient, trial.face)
        return cast(P, sample) if sample.finite else None

    def _one_sided_gradient(self, trial: P) -> Vector:
        """Return the gradient, by short central differences if there is no `jac`.

        Forward ones have a relative error of step / radius = 1e-3 next to the tip of a cone, which
        is too much to show that slopes cancel.
        """
        objective, x = self.objective, trial.x
        if objective.differences is None:
            return objective.gradient(x, trial.value)
        box, steps = objective.feasible, SAMPLING_STEP * objective.size(x)
        short = Differences(objective.function, x, box.lower, box.upper, "3-point", steps)
        objective.calls.njev += 1
        return short.derivative(x, trial.value)


def lowest_along(merit: Merit[P], point: P, step: Vector, enough: float, slope: float) -> P | None:
    """Return a trial along a descent step that is lower by `enough`, if any is.

    The step grows while the merit does not rise, and otherwise shrinks. `slope` is -g^T step.
    """
    longest = 1 / largest(step / np.maximum(merit.sizes(point), 1.0))
    length, noise = min(1.0, longest), merit.resolution(point)
    best, least, factor = point, 0.0, EXPANSION
    for count in range(MOST_TRIALS if slope > 0 else 0):
        trial = merit.trial(point, length * step)
        if (rise := merit.rise(trial, point)) < least:
            best, least = trial, rise
        if not count and rise > least + noise:
            factor = 1 / EXPANSION
        length *= factor
        if factor < 1 and (least < -enough or length * slope < enough):
            break
        if factor > 1 and (rise > least + noise or length > longest):
            break
    return best if least < -enough else None


def extended(merit: Merit[P], point: P, trial: P) -> P:
    """Lengthen the step to a lower trial for as long as the merit falls about linearly, or more."""
    rise = merit.rise(trial, point)
    for _ in range(MOST_TRIALS):
        further = merit.trial(point, EXPANSION * (trial.x - point.x))
        if not -math.inf < (more := merit.rise(further, point)) < 0.9 * EXPANSION * rise:
            break
        trial, rise = further, more
    return trial


def shortest_in_hull(rows: Matrix) -> tuple[Vector, Vector]:
    """Return the shortest convex combination of the rows, and its weights (Wolfe, 1976)."""
    lengths = row_norms(rows)
    weights = np.zeros(len(rows))
    weights[lengths.argmin()] = 1.0
    for _ in range(3 * len(rows)):
        shortest = weights @ rows
        products = rows @ shortest
        entering = int(products.argmin())
        if weights[entering] or not products[entering] < (1 - 1e3 * EPS) * dot(shortest, shortest):
            break
        used = np.append(np.flatnonzero(weights), entering)
        while (target := _shortest_in_span(rows[used])).min() < 0:
            now = weights[used]
            shares = np.where(target < 0, now / np.where(target < 0, now - target, 1.0), np.inf)
            weights[used] = np.maximum(now + shares.min() * (target - now), 0.0)
            weights[used[shares.argmin()]] = 0.0
            used = np.delete(used, shares.argmin())
        weights[used] = target
    return weights @ rows, weights


def _shortest_in_span(rows: Matrix) -> Vector:
    """Return the weights, of any sign and with sum 1, that make the combination shortest."""
    others = np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0], rcond=None)[0]
    return np.append(1 - others.sum(), others)
