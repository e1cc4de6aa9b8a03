"""At a kink no gradient is small, but a convex combination of the nearby ones is.

The test is Lewis and Overton's (2013), and the samples follow Burke, Lewis and Overton (2005).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Generic, NamedTuple

import numpy as np

from ..problem.arrays import Vector, largest, norm, pseudo_random
from .actions import P
from .merit import SAMPLING_STEP, lowest_along
from .run import MeritRun

CANCELLED = 1e-4  # a combination that is this much shorter than the gradients counts as zero
LENIENCE = 100.0  # times the negligible slope: what is accepted when nothing shortens it further
DIFFERENT = 0.5  # gradients cancel if their combination is below this share of their mean length
LINEAR = 0.1  # on the sides of a kink, tangents account for all but this share of the rise in f
HARMLESS = 10.0  # times the tolerance: linearisation errors up to this need no step to the kink
SPREAD = 0.1  # of the radius: how far a sample is moved off its line, and so off a kink along it
INFORMATIVE = 0.999  # a sample that leaves the combination longer than this share has met no kink
FARTHEST = 1e-3  # of each variable's size: the radius grows up to this while no step helps
MOST_SAMPLES = 60  # in one test; otherwise 3 for each variable, as n + 1 may be needed to cancel


class Stationary(NamedTuple):
    """The length of a combination that counts as zero, and the bound that it meets."""

    value: float
    tolerance: float
    is_kink: bool  # False if the gradients cancel as they do across a smooth, narrow valley
    to_kink: Vector | None  # the step to where their tangents meet, if that promises a decrease


class Bundle(Generic[P]):
    """Gradients near a point, and their shortest convex combination v."""

    def __init__(self, run: MeritRun[P], point: P) -> None:
        self._run, self._merit, self._point = run, run.merit, point
        self._sizes, self._radius = run.merit.sizes(point), run.merit.sampling_radius(point)
        self._enough = run.tolerance(point)
        self._members: list[P] = []
        self._lengths: list[float] = []  # of each member's own gradient

    def of_iterates(self) -> Stationary | None:
        """Test the gradients at the latest iterates. This costs no call."""
        if len(near := self._near_iterates()) < 2:
            return None
        found = self._stationarity(*self._add(near))
        return found if found and found.is_kink else None

    def of_samples(self) -> Stationary | P | None:
        """Show by new gradients that the point is stationary, or find a trial that is lower.

        Each sample lies one radius along -v. Either its gradient shortens v, which is a null step,
        or -v is a direction of descent. If the merit falls only a little along that, the next
        sample is taken further off, beyond the kink that stopped it. If no sample helps any more,
        a v that is fairly short will do.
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
        count, radius, fair = min(3 * n + 6, MOST_SAMPLES), self._radius, None
        for offset in pseudo_random(count * n).reshape(count, n):
            if self._members:
                fair = self._stationarity(shortest, weights) or fair
                if norm(shortest) <= self._negligible():
                    break
            if not 0 < norm(shortest) < math.inf:
                break
            step = merit.step_against(point, shortest)
            step *= radius / largest(step / self._sizes)
            aside = point.face.project(SPREAD * self._radius * self._sizes * offset)
            trial = merit.trial(point, step + by_differences * aside)
            if merit.rise(trial, point) < -self._enough:
                return self._search(shortest) or trial
            if not (trial.value < math.inf and (sample := merit.sampled(trial))):
                break
            before = norm(shortest) if self._members else math.inf
            shortest, weights = self._add([sample])
            if norm(shortest) > INFORMATIVE * before:
                if lower := self._search(shortest):
                    return lower
                if (radius := 10 * radius) > FARTHEST:
                    break
        return fair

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

    def _stationarity(self, shortest: Vector, weights: Vector) -> Stationary | None:
        """Test that the gradients cancel, and that their tangents meet near the point.

        The linearisation errors are f(x) - f(y) - g(y)^T (x - y). On each side of a kink f is
        linear, so they are far below f(y) - f(x), unlike on a parabola.
        """
        point, length = self._point, norm(shortest)
        bound = max(LENIENCE * self._run.negligible_slope(point), self._negligible())
        if not (length <= bound < math.inf and length < DIFFERENT * (weights @ self._lengths)):
            return None
        used = [each for weight, each in zip(weights, self._members, strict=True) if weight]
        values, gradients = map(
            np.array, zip(*(self._merit.lagrangian(e, point) for e in used), strict=True)
        )
        rises = values - self._merit.lagrangian(point, point)[0]
        steps = np.array([each.x for each in used]) - point.x
        errors, weights = (gradients * steps).sum(axis=1) - rises, weights[weights != 0]
        error = weights @ np.abs(errors)
        is_kink = bool(error <= LINEAR * (weights @ np.abs(rises)))
        if error <= HARMLESS * self._enough:
            return Stationary(length, bound, is_kink, None)
        # Solve g_k^T p - error_k = level for the step p and a common level.
        rows = np.array([point.face.project(each) for each in gradients]) * self._sizes
        step = np.linalg.lstsq(rows - weights @ rows, errors - weights @ errors, rcond=CANCELLED)[0]
        return Stationary(length, bound, True, self._sizes * step) if is_kink else None

    def _search(self, shortest: Vector) -> P | None:
        """Search along -v, on which the merit falls at the slope |v| in its metric."""
        merit, point = self._merit, self._point
        step = merit.step_against(point, shortest)
        return lowest_along(
            merit, point, step, self._enough, merit.descent_along(point, shortest, step)
        )

    def _noise_hides_kinks(self) -> bool:
        objective, point = self._merit.objective, self._point
        least_change = CANCELLED * SAMPLING_STEP * norm(point.gradient * self._sizes)
        return objective.is_noisy(point) and objective.function.noise(point.value) > least_change
