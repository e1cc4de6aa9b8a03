"""The objective as the algorithms see it, and the points that they pass along."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas

from .arrays import EPS, Vector, as_vector, is_finite, largest
from .calls import Calls
from .cancellation import SUDDEN, CancellationGuard
from .differences import Differences
from .feasible import EVERY_DIRECTION, Face, FeasibleSet
from .function import Function
from .noise_level import VANISHED
from .sizes.sizing import Sizing

RESOLUTION = 10.0  # values of f within this many times the noise cannot be ranked


@dataclass(slots=True)
class StepRecord:
    """It refers to arrays that the algorithm has anyway. `Iteration` describes the fields."""

    direction: Vector
    trial_steps: list[float] | None = None
    ratio: float | None = None
    rejected: Vector | None = None
    cg_iterations: int | None = None


class Stalled(Exception):
    """An algorithm can find no lower point. The driver decides what that means."""


class Point:
    """A point with its value and gradient. Its arrays are never changed in place."""

    __slots__ = (
        "face",
        "gradient",
        "optimality",
        "radius",
        "record",
        "reduced",
        "step",
        "value",
        "x",
    )

    @property
    def violation(self) -> float:
        """How far x is from feasible. Only a method with infeasible iterates overrides this."""
        return 0.0

    def __init__(self, x: Vector, value: float, gradient: Vector, face: Face) -> None:
        self.x = x
        self.value = value
        self.step: float | None = None  # the step length that led here
        self.radius: float | None = None  # the trust radius of the latest step to or from here
        self.record: StepRecord | None = None  # of that step, until the driver has reported it
        self.set_gradient(gradient, face)

    @staticmethod
    def without_gradient(x: Vector, value: float) -> Point:
        """Return a point of which only the value is known. Its gradient is NaN."""
        return Point(x, value, np.full(x.size, np.nan), EVERY_DIRECTION)

    def set_gradient(self, gradient: Vector, face: Face) -> None:
        """Replace the gradient, as when finite differences have been refined."""
        self.gradient = gradient
        self.face = face
        self.reduced = face.project(gradient)  # the part that the constraints do not absorb
        self.optimality = largest(self.reduced)

    @property
    def finite(self) -> bool:
        """Whether an algorithm can go on from here."""
        return math.isfinite(self.value) and math.isfinite(self.optimality)


class Objective:
    """f and its gradient on a feasible set.

    `jac` is the user's gradient, already guarded, or the `Differences` that stand in for it.
    `paired` says that `jac` calls f unless x is where f was last evaluated (``jac=True``).
    """

    def __init__(
        self,
        function: Function,
        jac: Callable[[Vector], Any] | Differences,
        x0: Vector,
        feasible: FeasibleSet,
        calls: Calls,
        paired: bool = False,
        sizing: Sizing | None = None,
    ) -> None:
        self.function = function
        self.feasible = feasible
        self.calls = calls
        self.x0 = x0
        self.jac = jac
        self.differences = jac if isinstance(jac, Differences) else None
        self.sizing = sizing or (
            jac.sizing
            if isinstance(jac, Differences)
            else Sizing(x0, feasible.lower, feasible.upper)
        )
        self.guard = CancellationGuard(function, feasible, self.sizing)
        self.is_scaled = False
        self.has_metric = False  # whether the run's steps follow `sizing.metric`
        self.start_value = math.inf
        self.lowest_x, self.lowest_value = x0, math.inf  # over all trial points
        self._paired = paired
        self._latest: Vector | None = None

    def value(self, x: Vector) -> float:
        """Return f(x), or inf where it is not finite or is spurious: a point to back away from."""
        if not is_finite(x):
            return math.inf
        value: float = self.function(x)
        self._latest = x
        if not math.isfinite(value):
            return math.inf
        if value < self.guard.threshold:
            self._latest = None  # the guard calls f elsewhere
            if self.guard.rejects(x, value):
                return math.inf
        if value < self.lowest_value:
            self.lowest_x, self.lowest_value = x, value
        return value

    def value_from(self, origin: Point, x: Vector, predicted: float) -> float:
        """Return f(x), or inf if a leap from `origin` falls far more than the `predicted` decrease.

        Out there a formula may have broken down. If the fall is true, shorter steps lead to it.
        Under bounds it usually is, since a concave f falls like that all the way to one.
        """
        if self.feasible.has_bounds:
            return self.value(x)
        lowest = self.lowest_x, self.lowest_value
        if (value := self.value(x)) >= origin.value - SUDDEN * predicted:
            return value
        if not largest((x - origin.x) / self.size(origin.x)) > 1:
            return value
        self.lowest_x, self.lowest_value = lowest
        return math.inf

    def gradient(self, x: Vector, value: float | None = None) -> Vector:
        """Return the gradient at x. Finite differences need f(x), and take it if it is given."""
        if isinstance(self.jac, Differences):
            gradient = self.jac.derivative(x, self.function(x) if value is None else value)
            self.calls.njev += 1
            return gradient
        gradient = as_vector("the value of jac", self.call_jac(x), x.size)
        return (
            self.feasible.with_finite_slopes(x, gradient) if self.feasible.has_bounds else gradient
        )

    def call_jac(self, x: Vector) -> Any:
        """Return whatever the user's `jac` gives at x, and count the call."""
        assert not isinstance(self.jac, Differences)
        if self._paired and not (x is self._latest or np.array_equal(x, self._latest)):  # type: ignore[arg-type]
            self.calls.count_values()
            self._latest = x
        self.calls.check_time()
        self.calls.njev += 1
        return self.jac(x.copy())

    def point(self, x: Vector, value: float) -> Point:
        """Return the point x, whose value is known, with its gradient."""
        gradient = self.gradient(x, value)
        return Point(x, value, gradient, self.feasible.face(x, gradient))

    def refresh(self, point: Point) -> None:
        """Work out a point's gradient, or work it out again after the differences changed."""
        gradient = self.gradient(point.x, point.value)
        point.set_gradient(gradient, self.feasible.face(point.x, gradient))

    def start(self) -> Point:
        """Return the starting point with f as the user gave it. Its gradient awaits `refresh`."""
        value = self.function(self.x0)
        self._latest = self.x0
        self.start_value = self.lowest_value = value
        return Point.without_gradient(self.x0, value)

    def start_again(self, value: float) -> None:
        """Measure the descent from this value, and forget the noise seen at the first."""
        self.start_value = value
        if not self.lowest_value < math.inf:  # it may be NaN, from the first start
            self.lowest_value = math.inf
        self.function.noise.forget()

    def resolution(self, value: float) -> float:
        """Return the difference in f below which two values near this one cannot be ranked."""
        return RESOLUTION * self.function.noise(value)

    def is_noisy(self, point: Point) -> bool:
        """Return whether the noise that was measured in f is more than rounding."""
        return self.function.noise.exceeds_rounding(point.value, self.start_value - point.value)

    def is_no_higher(self, value: float, point: Point) -> bool:
        """Return whether a value is no higher than a point's, as far as noise lets us tell.

        Gradients decide on such steps. They may not add up to a climb, or pass the start.
        """
        noise = self.resolution(point.value)
        return value <= min(point.value + noise, self.lowest_value + 3 * noise, self.start_value)

    def scale(self, value: float) -> float:
        """Return the size of f near a value: |f|, or the descent if a constant makes that less."""
        return min(abs(value), abs(self.start_value - value))

    def least_scale(self, value: float) -> float:
        """Return `scale`, but where f goes to 0 no less than a thousandth of the descent."""
        return max(self.scale(value), VANISHED * abs(self.start_value - value))

    def size(self, x: Vector) -> Vector:
        """Return the scale on which each variable is taken to vary near x."""
        return self.sizing.sizes(x)

    def learn_metric(self, path: Sequence[Point]) -> bool:
        """Revise the metric if the steps between these iterates contradict it; say if they do."""
        if len(path) < 3 or not self.has_metric:
            return False
        steps = np.diff([each.x for each in path], axis=0)
        changes = np.diff([each.reduced for each in path], axis=0)
        curvatures = np.einsum("ki,ki->k", steps, changes)
        bent = curvatures > 0
        return self.sizing.learn(steps[bent], changes[bent], curvatures[bent], path[-1].x)

    def negligible(self, step: Vector, x: Vector) -> bool:
        """Return whether a step is too short for the gradient to say anything about it."""
        if self.differences is not None and self.differences.scheme == "2-point":
            return bool((np.abs(step) <= self.differences.steps).all())
        if blas.dnrm2(step) > EPS * (blas.dnrm2(x) + 1):  # `norm` would double the time
            return False
        return bool((np.abs(step) <= EPS * np.maximum(np.abs(x), EPS * self.size(x))).all())
