"""f along a direction, projected onto the bounds: step -> f(P(x + step * direction))."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import TINY, Mask, Vector, dot, largest
from ..problem.objective import Objective, Point, Stalled, StepRecord

VISIBLE = 1e3  # a change in f of this many times the noise can be measured
LEAP = 10.0  # the most by which a step that is longer than x may exceed the one before


class LineTrial:
    """One step length that was tried. Its slope is NaN until `Line.slope` is asked for it."""

    __slots__ = ("point", "slope", "step", "stopped", "value", "x")

    def __init__(self, step: float, x: Vector, value: float, stopped: Mask | None = None) -> None:
        self.step, self.x, self.value = step, x, value
        self.stopped = stopped  # the variables that a bound has stopped, if any
        self.slope = math.nan
        self.point: Point | None = None


class Line:
    """The function step -> f(x + step * direction)."""

    __slots__ = (
        "direction",
        "has_kink",
        "noise",
        "objective",
        "origin",
        "record",
        "start",
        "tried",
    )

    def __init__(self, objective: Objective, start: Point, direction: Vector) -> None:
        self.objective, self.start, self.direction = objective, start, direction
        self.tried: list[float] = []  # the step lengths, in order
        self.record = StepRecord(direction, self.tried)
        self.has_kink = False  # whether a search has found one
        self.noise = objective.resolution(start.value)
        self.origin = LineTrial(0.0, start.x, start.value)
        self.origin.slope = dot(start.reduced, direction)

    def require_descent(self) -> None:
        """Raise `Stalled` unless f falls along the line at first."""
        if not -math.inf < self.origin.slope < 0:
            raise Stalled

    def probe(self, step: float, is_wary: bool = False) -> LineTrial:
        """Evaluate f at a step length. If `is_wary`, believe no leap; see `value_from`."""
        self.tried.append(step)
        move = self.direction if step == 1 else step * self.direction
        x, stopped = self.objective.feasible.move(self.start.x, move)
        predicted = -step * self.origin.slope
        objective = self.objective
        value = objective.value_from(self.start, x, predicted) if is_wary else objective.value(x)
        return LineTrial(step, x, value, stopped)

    def slope(self, trial: LineTrial) -> float:
        """Evaluate the gradient at a trial. If it is not finite, the trial's value becomes inf."""
        if trial.point is None and trial.value < math.inf:
            point = trial.point = self.objective.point(trial.x, trial.value)
            point.step, point.record = trial.step, self.record
            heading = self.direction if trial.stopped is None else self.direction * ~trial.stopped
            trial.slope = dot(point.gradient if point.face.rows is None else point.reduced, heading)
            if not math.isfinite(trial.slope):
                trial.value, trial.slope = math.inf, math.nan
        return trial.slope

    def usable(self, trial: LineTrial) -> Point | None:
        """Return the trial as a point, unless f or its gradient is not finite there."""
        return trial.point if math.isfinite(self.slope(trial)) else None

    def linear_change(self, trial: LineTrial) -> float:
        """Return g^T s, for the step s to a trial."""
        if trial.stopped is None:
            return trial.step * self.origin.slope
        return min(dot(self.start.reduced, trial.x - self.start.x), -TINY)

    def decreases_enough(self, trial: LineTrial, c1: float) -> bool:
        """Test the Armijo condition f(x + s) <= f(x) + c1 g^T s."""
        return trial.value <= self.start.value + c1 * self.linear_change(trial)

    def has_ended(self, trial: LineTrial) -> bool:
        """Return whether bounds have stopped every variable by this trial."""
        return trial.stopped is not None and not self.direction[~trial.stopped].any()

    def is_flat(self, trial: LineTrial) -> bool:
        """Return whether f is flat to rounding up to a trial, so only slopes can test it."""
        value, noise = self.start.value, self.noise
        flat = value - noise <= trial.value <= value + noise
        return flat and self.objective.is_no_higher(trial.value, self.start)

    def negligible(self, length: float) -> bool:
        """Return whether step lengths that differ by `length` are the same for our purposes."""
        return self.objective.negligible(length * self.direction, self.start.x)


def first_step(objective: Objective, point: Point, direction: Vector) -> float:
    """Return a step length for a direction whose own length means nothing.

    The step is small beside x, but changes f by more than its noise. It is cut, at most a
    hundredfold, to 2 f / |slope|: the minimiser of a parabola with this slope and least value 0.
    """
    slope = -dot(point.reduced, direction)
    whole = objective.sizing.length(point.x, direction)
    step = objective.sizing.first_step_share(point.x) * whole
    visible = min(VISIBLE * objective.resolution(point.value) / slope, 1 / largest(direction))
    to_zero = 2 * point.value / slope
    return max(visible, min(step, max(to_zero, 0.01 * step)) if to_zero > 0 else step)


def unit_step(objective: Objective, point: Point, direction: Vector, last: float) -> float:
    """Return 1, the length of a model's own step, unless that would leap into the unknown.

    A step may exceed the size of x only if it is at most ten times as long as the `last` one. The
    search goes further only while f keeps falling.
    """
    if not (length := blas.dnrm2(direction)) > LEAP * last:
        return 1.0
    return min(1.0, max(LEAP * last / length, objective.sizing.length(point.x, direction)))


def interpolate(low: LineTrial, high: LineTrial, noise: float) -> float:
    """Return the minimiser of a polynomial through two trials; `low` has a slope. May be NaN."""
    width = high.step - low.step
    chord = (high.value - low.value) / width
    if math.isnan(high.slope):
        return low.step - 0.5 * width * low.slope / (chord - low.slope)
    if abs(high.value - low.value) <= 100 * noise:  # the values say nothing: a secant on the slopes
        return low.step + width * low.slope / (low.slope - high.slope)
    theta = low.slope + high.slope - 3 * chord
    scale = max(abs(theta), abs(low.slope), abs(high.slope))
    root = scale * np.sqrt((theta / scale) ** 2 - low.slope / scale * high.slope / scale)
    share = (root + theta - low.slope) / (high.slope - low.slope + 2 * root)
    return cast(float, low.step + width * share)
