"""Newton's method on the values of a noisy f, by differences along the Hessian's eigenvectors.

Differences along the coordinates cannot see down a narrow valley: a step that is short enough for
the walls changes f along the floor by less than the noise. So, as in Brent's principal-axis method
(1973), the steps follow the eigenvectors, each as long as it takes for f to rise clearly. Each pass
measures the Hessian in the axes of the last one, and so resolves curvatures that are smaller still.
"""

from __future__ import annotations

import math
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...problem.arrays import Mask, Matrix, Vector, largest
from ...problem.objective import Objective, Point

RISE = 100.0  # times the resolution of f: the second difference that each axis is scaled to
LESSER_RISE = 10.0  # the second difference, in resolutions, once f has proved far from quadratic
STEEP = 30.0  # times the rise: an axis is shortened if its first difference is more than this
LONGEST = 0.5  # of max(1, size): an axis grows no further, however flat f is
MOST_RESCALINGS, MOST_FACTOR = 5, 10.0  # of an axis in one pass, and by how much each time
EXPANSION = 3.0  # between the lengths that a search tries
VALLEYS, CORRECTIONS = 2, 2  # the flattest axes that are followed, and steps back to the floor


class Quadratic(NamedTuple):
    """f(x + Z t) = f(x) + slopes^T t + t^T diag(curvatures) t / 2, in the axes Z."""

    slopes: Vector
    curvatures: Vector


class PrincipalAxes:
    """A search from a point. `x` and `value` are the lowest that it has clearly reached."""

    def __init__(self, objective: Objective, point: Point) -> None:
        assert objective.differences is not None
        self._objective, self.x, self.value = objective, point.x, point.value
        self._best = point.x, point.value
        self._rise_factor = RISE
        self.predicted = 0.0  # the decrease in the latest model
        steps = np.diag(objective.differences.steps)
        axes = np.transpose([point.face.project(step) for step in steps])
        self._axes: Matrix = axes[:, axes.any(axis=0)]
        if point.face.rows is not None:
            self._axes = linalg.orth(axes, 1e-10) * steps.max()

    @property
    def unresolved_decrease(self) -> float:
        """By how much the lowest value seen is below `value`: at most the resolution of f."""
        return self.value - self._best[1]

    def make_passes(self, most_calls: float) -> bool:
        """Make passes until they find nothing lower; return False if the calls run out first.

        One pass settles a well-conditioned problem. Any other needs two in a row that find nothing,
        or all its curvatures resolved, and then a search for curved valleys.
        """
        calls, well_conditioned, in_vain = self._objective.calls, True, 0
        limit = calls.nfev + most_calls
        while self._axes.size and (in_vain or calls.nfev <= limit):
            model = self._measure()
            self._newton_step(model)
            resolved = bool((model.curvatures > self._objective.resolution(self.value)).all())
            well_conditioned &= resolved
            in_vain = 0 if self._move() else in_vain + 1
            refuted = in_vain and self.predicted > 3 * self._objective.resolution(self.value)
            if refuted and self._rise_factor > LESSER_RISE:
                self._rise_factor, well_conditioned, in_vain = LESSER_RISE, False, 0
            if in_vain >= (1 if resolved else 2):
                if not well_conditioned:
                    self._follow_valleys(model)
                if not self._move():
                    return True
                in_vain = 0
        return not self._axes.size

    @property
    def _rise(self) -> float:
        return self._rise_factor * self._objective.resolution(self.value)

    def _measure(self) -> Quadratic:
        """Take first and second differences along the axes, and turn the axes to eigenvectors."""
        count = self._axes.shape[1]
        ahead, behind = np.transpose([self._rescale(j) for j in range(count)])
        axes, hessian = self._axes, np.diag(ahead + behind)
        for i, j in combinations(range(count), 2):
            hessian[i, j] = hessian[j, i] = (
                self._change(axes[:, i] + axes[:, j]) - ahead[i] - ahead[j]
            )
        hessian = np.where(np.isfinite(hessian), hessian, np.diag(np.full(count, self._rise)))
        curvatures, vectors = np.linalg.eigh(hessian)
        self._axes = axes @ vectors
        return Quadratic(
            np.nan_to_num(ahead - behind, posinf=0, neginf=0) @ vectors / 2, curvatures
        )

    def _rescale(self, j: int) -> tuple[float, float]:
        """Scale an axis until its second difference is about the rise; return f's changes."""
        axis, rise = self._axes[:, j], self._rise
        for left in reversed(range(MOST_RESCALINGS)):
            ahead, behind = self._change(axis), self._change(-axis)
            ratio = max(abs(ahead + behind), abs(ahead - behind) / STEEP) / rise
            factor = min(max(ratio, MOST_FACTOR**-2), MOST_FACTOR**2) ** -0.5
            factor = min(factor, LONGEST / self._length(axis))
            if 0.5 < factor < 2 or not left:
                break
            axis *= factor
        return ahead, behind

    def _newton_step(self, model: Quadratic) -> None:
        """Search along the model's step, with each curvature made positive and resolved."""
        floor = self._objective.resolution(self.value)
        t = -model.slopes / np.maximum(np.abs(model.curvatures), floor)
        self.predicted = float(-model.slopes @ t / 2)
        step, last = self._axes @ t, 0.0
        if not step.any():
            return
        step *= min(1.0, LONGEST / self._length(step))
        if (change := self._change(step)) > 0:
            for _ in range(3):
                if self._change(step := step / EXPANSION) < 0:
                    break
        while change < last and self._length(step) < LONGEST:
            last, change = change, self._change(step := EXPANSION * step)

    def _follow_valleys(self, model: Quadratic) -> None:
        """Go ever further along the flattest axes, for as long as the valley's floor stays low.

        f rises along every straight line from a curved valley, although its floor may fall.
        """
        floor = self._objective.resolution(self.value)
        lengths = np.array([self._length(axis) for axis in self._axes.T])
        flatness = lengths**2 / np.maximum(np.abs(model.curvatures), floor)
        for j, sign in product(np.argsort(-flatness)[:VALLEYS], (1.0, -1.0)):
            walls = (np.arange(lengths.size) != j) & (model.curvatures > floor)
            step, change = sign * self._axes[:, j], 0.0
            while change < 2 * self._rise and self._length(step) < LONGEST:
                step, change = self._down_the_walls(
                    EXPANSION * step, walls, model.curvatures[walls]
                )

    def _down_the_walls(
        self, step: Vector, walls: Mask, curvatures: Vector
    ) -> tuple[Vector, float]:
        """Correct a step by Newton's method in some of the axes; return it and the change in f."""
        axes, change = self._axes[:, walls], self._change(step)
        for _ in range(CORRECTIONS):
            if not self._rise < change < math.inf:
                break
            slopes = [(self._change(step + z) - self._change(step - z)) / 2 for z in axes.T]
            corrected = step - axes @ (slopes / curvatures)
            if not (lower := self._change(corrected)) < change:
                break
            step, change = corrected, lower
        return step, change

    def _move(self) -> bool:
        """Move to the lowest point so far if it is clearly lower; return whether it is."""
        lower = self._best[1] < self.value - self._objective.resolution(self.value)
        if lower:
            self.x, self.value = self._best
        return lower

    def _change(self, step: Vector) -> float:
        x = self._objective.feasible.move(self.x, step)[0]
        if (value := self._objective.value(x)) < self._best[1]:
            self._best = x, value
        return value - self.value

    def _length(self, step: Vector) -> float:
        objective = self._objective
        sizes = np.maximum(objective.size(self.x), objective.size(objective.x0))
        return largest(step / np.maximum(sizes, 1.0))
