"""At a kink no gradient is small, but a convex combination of the nearby ones is.

The test is Lewis and Overton's (2013), and the samples follow Burke, Lewis and Overton (2005).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Generic, NamedTuple

from ..problem.arrays import Vector, dot, largest, norm, pseudo_random
from .actions import P
from .merit import SAMPLING_STEP, lowest_along
from .run import MeritRun

CANCELLED = 1e-4  # a combination that is this much shorter than the gradients counts as zero
DIFFERENT = 0.5  # gradients cancel if their combination is below this share of their mean length
LINEAR = 0.1  # on the sides of a kink, tangents account for all but this share of the rise in f
HARMLESS = 10.0  # times the tolerance: the linearisation errors that new samples may have
SPREAD = 0.1  # of the radius: how far a sample is moved off its line, and so off a kink along it
INFORMATIVE = 0.999  # a sample that leaves the combination longer than this share has met no kink
FARTHEST = 1e-3  # of each variable's size: the radius grows up to this while no step helps
MOST_SAMPLES = 60  # in one test; otherwise 3 for each variable, as n + 1 may be needed to cancel


class Stationary(NamedTuple):
    """The length of a combination that counts as zero, and the bound that it meets."""

    value: float
    tolerance: float
    is_kink: bool  # False if the gradients cancel as they do across a smooth, narrow valley


class Bundle(Generic[P]):
    """Gradients near a point, and their shortest convex combination v."""

    def __init__(self, run: MeritRun[P], point: P) -> None:
        self._run, self._merit, self._point = run, run.merit, point
        self._sizes, self._radius = run.merit.sizes(point), run.merit.sampling_radius(point)
        self._members: list[P] = []
        self._lengths: list[float] = []  # of each member's own gradient

    def of_iterates(self) -> Stationary | None:
        """Test the gradients at the latest iterates. This costs no call."""
        if len(near := self._near_iterates()) < 2:
            return None
        found = self._stationarity(*self._add(near), 0.0)
        return found if found and found.is_kink else None

    def of_samples(self, enough: float) -> Stationary | P | None:
        """Show by new gradients that the point is stationary, or find a trial lower by `enough`.

        Each sample lies one radius along -v. Either its gradient shortens v, which is a null step,
        or -v is a direction of descent. If the merit falls only a little along that, the next
        sample is taken further off, beyond the kink that stopped it.
        """
        merit, point, n = self._merit, self._point, self._sizes.size
        if self._noise_hides_kinks():
            return None
        # Differences across a kink mix its sides entry by entry, so only the samples' own count.
        by_differences = merit.objective.differences is not None
        self._members, self._lengths = [], []
        if by_differences:
            shortest, weights = merit.shortest([point], point)
        else:
            shortest, weights = self._add(self._near_iterates())
        count, radius = min(3 * n + 6, MOST_SAMPLES), self._radius
        for offset in pseudo_random(count * n).reshape(count, n):
            if self._members and norm(shortest) <= self._negligible():
                return self._stationarity(shortest, weights, HARMLESS * enough)
            if not 0 < norm(shortest) < math.inf:
                return None
            step = merit.step_against(point, shortest)
            step_to_sample = step * (radius / largest(step / self._sizes))
            aside = point.face.project(SPREAD * self._radius * self._sizes * offset)
            trial = merit.trial(point, step_to_sample + by_differences * aside)
            if merit.rise(trial, point) < -enough:
                return self._search(step, enough) or trial
            if not (trial.value < math.inf and (sample := merit.sampled(trial))):
                return None
            before = norm(shortest) if self._members else math.inf
            shortest, weights = self._add([sample])
            if norm(shortest) > INFORMATIVE * before:
                lower = self._search(merit.step_against(point, shortest), enough)
                if lower or (radius := 10 * radius) > FARTHEST:
                    return lower
        return None

    def _near_iterates(self) -> list[P]:
        point, near = self._point, [self._point]
        for each in reversed(self._run.history.recent):
            if each not in near and largest((each.x - point.x) / self._sizes) <= self._radius:
                near.append(each)
        return near

    def _add(self, members: Iterable[P]) -> tuple[Vector, Vector]:
        """Take in more gradients; return the shortest combination of all, and its weights."""
        for each in members:
            self._members.append(each)
            self._lengths.append(norm(self._merit.shortest([each], self._point).vector))
        return self._merit.shortest(self._members, self._point)

    def _negligible(self) -> float:
        return max(self._run.negligible_slope(self._point), CANCELLED * max(self._lengths))

    def _stationarity(
        self, shortest: Vector, weights: Vector, harmless: float
    ) -> Stationary | None:
        """Test that the gradients cancel, and that their tangents meet near the point.

        The linearisation errors are f(x) - f(y) - g(y)^T (x - y). On each side of a kink f is
        linear, so they are far below f(y) - f(x), unlike on a parabola.
        """
        point, length, bound = self._point, norm(shortest), self._negligible()
        if not (length <= bound < math.inf and length < DIFFERENT * (weights @ self._lengths)):
            return None
        here, rise, error = self._merit.lagrangian(point, point)[0], 0.0, 0.0
        for weight, each in zip(weights, self._members, strict=True):
            value, gradient = self._merit.lagrangian(each, point)
            rise += weight * abs(value - here)
            error += weight * abs(value - here - dot(gradient, each.x - point.x))
        is_kink = error <= LINEAR * rise
        return Stationary(length, bound, is_kink) if is_kink or error <= harmless else None

    def _search(self, step: Vector, enough: float) -> P | None:
        """Search along a step, which descends at about the slope of the gradients' gentlest."""
        members = self._members or [self._point]
        slope = min(
            abs(dot(self._merit.lagrangian(each, self._point)[1], step)) for each in members
        )
        return lowest_along(self._merit, self._point, step, enough, slope)

    def _noise_hides_kinks(self) -> bool:
        objective, point = self._merit.objective, self._point
        least_change = CANCELLED * SAMPLING_STEP * norm(point.gradient * self._sizes)
        return objective.is_noisy(point) and objective.function.noise(point.value) > least_change
