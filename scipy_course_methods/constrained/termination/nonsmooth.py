"""A minimiser at a kink of f or of a constraint, told from the derivatives on its sides."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from ...problem.arrays import Mask, Matrix, Vector, dot, largest, norm, pseudo_random
from ...stopping.hull import shortest_in_hull
from ...stopping.sampling import RADIUS, SPREAD, Stationary, noise_hides_kinks, sample_gradient
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest

KEPT, MOST_VECTORS = 16, 400  # iterates, and vectors in a hull
NEAR = 1e-3  # of the variables' sizes: the distance to a neighbour, at most
MOST_SAMPLES = 60
LENIENCE = 100.0  # progress along a kink is slow, so this many times the tolerance may be left
HELPS = 0.9  # a kink shows itself by neighbours that shorten the slope to less than this share
CANCELLED = 1e-3  # and if to this share, the model's prediction is not needed
VANISHED = 1e-4  # a constraint whose slope has shrunk to this share is singular, not kinked
JUMP = 1e-3  # of the scale of f: a smooth f's scaled gradient changes by less within the radius
LOPSIDED = 1e6  # the most that the gradients on two sides of a kink differ in length
ROOM = 10.0  # multipliers are sought up to this many times their present total


class Bundle:
    """Keeps the latest points of a dense problem, and combines the derivatives of those nearby."""

    def __init__(self, program: Program, test: KKTTest) -> None:
        self._program, self._test = program, test
        self._points: deque[ConstrainedPoint] = deque(maxlen=KEPT * program.constraints.dense)
        self.seen = False  # whether the latest samples showed a kink

    def remember(self, point: ConstrainedPoint) -> None:
        """Keep a point that has its derivatives."""
        if point.null_step:
            self._points.appendleft(point.null_step)
        self._points.appendleft(point)

    def forget(self) -> None:
        """Drop the points so far, whose derivatives have proved wrong."""
        self._points.clear()

    def stationarity(self, point: ConstrainedPoint) -> Stationary | None:
        """Test whether the gradients at the latest iterates cancel. This costs no call.

        They must shorten the point's own to a thousandth, or the model must predict little.
        """
        test = self._test
        last = next((each for each in self._points if each is not point), None)
        if last is None or largest((point.x - last.x) / point.sizes) > NEAR:
            return None
        if not self._is_eligible(point):
            return None
        allowed = LENIENCE * test.tolerance(point)
        near = [
            each for each in self._points if each is not point and _is_near(each, point, allowed)
        ]
        if not near:
            return None
        least = self._shortest([point, *near], point)
        if not norm(least) < HELPS * norm(self._shortest([point], point)):
            return None
        if not test.is_reliable(point, least / point.sizes):
            return None
        own = min(largest(point.reduced * point.sizes), point.gradient_scale)
        tests = (largest(least), CANCELLED * own), (test.remainder(point).decrease, allowed)
        return next((Stationary(value, bound) for value, bound in tests if value <= bound), None)

    def sample(self, point: ConstrainedPoint) -> Stationary | ConstrainedPoint | None:
        """Show by new gradients that a point is stationary at a kink, or find a lower one.

        Each sample lies one radius along -v, for the shortest combination v so far. Either its
        gradient shortens v, which is a null step, or -v is a direction of descent. If f falls only
        a little along that, the next sample is taken beyond the kink that stopped it.
        """
        program, n, self.seen = self._program, point.x.size, False
        if not (self._points and self._is_eligible(point)) or noise_hides_kinks(
            program.objective, point
        ):
            return None
        samples: list[ConstrainedPoint] = []
        least, longest = point.reduced * point.sizes, 0.0
        smooth = JUMP * max(point.gradient_scale, program.scales.value_range / 10)
        count, distance = min(3 * n + 2, MOST_SAMPLES), RADIUS
        for offset in pseudo_random(count * n).reshape(count, n):
            if not (
                near := self._sample_at(point, distance * least / (largest(least) or 1.0), offset)
            ):
                break
            samples.append(near)
            before, least, distance = least, self._shortest(samples, point), RADIUS
            longest = max(longest, norm(self._shortest([near], point)))
            self.seen |= len(samples) > 1 and norm(least - before) > smooth
            if norm(least) <= CANCELLED * longest:
                return Stationary(norm(least), CANCELLED * longest) if self.seen else None
            if len(samples) > 1 and not norm(least) < (1 - 1e-3) * norm(before):
                lower, distance = self._search(point, least) if self.seen else (None, np.inf)
                if lower or distance > NEAR:
                    return lower
        return None

    def _active(self, point: ConstrainedPoint) -> tuple[Mask, Mask]:
        """Return the rows and variables within the radius of their lower and their upper limits."""
        radius = RADIUS * np.concatenate([point.row_scales, point.sizes])
        return -point.below <= radius, point.above <= radius

    def _is_eligible(self, point: ConstrainedPoint) -> bool:
        """Return whether stationarity is all that a point lacks, under regular constraints."""
        test = self._test
        if not (test.by_default and test.is_feasible(point, NEARLY_FEASIBLE)):
            return False
        flat = point.row_scales < VANISHED * self._program.scales.row_scales
        if point.multipliers[: flat.size][flat].any():  # near there, normals point every way
            return False
        return test.violation_cost(point) <= LENIENCE * test.tolerance(point)

    def _search(
        self, point: ConstrainedPoint, least: Vector
    ) -> tuple[ConstrainedPoint | None, float]:
        """Search along -v on f + 2 |multipliers|^T violation.

        Return a point that is lower by enough, if any, and the distance at which the search ended.
        """
        program, weights = self._program, 2 * np.abs(point.multipliers[: point.values.size])
        best, lowest = point, point.value + dot(weights, np.abs(point.excess))
        enough = lowest - self._test.tolerance(point)
        for length in RADIUS * 4.0 ** np.arange(8):
            step = -length * point.sizes * least / largest(least)
            trial = program.trial(program.objective.feasible.move(point.x, step)[0])
            if not (merit := trial.value + dot(weights, np.abs(trial.excess))) < lowest:
                break
            best, lowest = trial, merit
        best.multipliers = point.multipliers
        return best if lowest < enough and program.differentiate(best) else None, length

    def _sample_at(
        self, point: ConstrainedPoint, against: Vector, offset: Vector
    ) -> ConstrainedPoint | None:
        program, objective, sizes = self._program, self._program.objective, point.sizes
        free = ~np.logical_or(*self._active(point))[point.values.size :]
        step = sizes * (RADIUS * SPREAD * offset * free - against)
        near = program.trial(objective.feasible.move(point.x, step)[0])
        if not near.value < np.inf:
            return None
        near.gradient = sample_gradient(objective, near.x, near.value)
        near.jacobian = program.constraints.jacobian(near.x, near.values)
        return (
            near if np.isfinite(near.gradient).all() and np.isfinite(near.jacobian).all() else None
        )

    def _shortest(self, bundle: Sequence[ConstrainedPoint], point: ConstrainedPoint) -> Vector:
        """Return the shortest scaled gradient of the Lagrangian in the hull of some points'.

        An entry that presses against an active bound is left out.
        """
        m, parts = point.values.size, [self._generators(bundle[0], point)]
        parts += [
            self._generators(each, point) for each in bundle[1 : MOST_VECTORS // len(parts[0])]
        ]
        vectors = np.vstack(parts) * point.sizes
        at_lower, at_upper = (each[m:] for each in self._active(point))
        held = at_lower | at_upper
        while True:
            shortest, weights = shortest_in_hull(vectors * ~held)
            released = held & ~np.where(weights @ vectors > 0, at_lower, at_upper)
            if not released.any():
                return shortest
            held &= ~released

    def _generators(self, each: ConstrainedPoint, point: ConstrainedPoint) -> Matrix:
        """Return a neighbour's gradient, alone and plus each long generator of the normal cone."""
        m = point.values.size
        multipliers, flat = point.multipliers[:m], point.row_scales == 0
        reach = ROOM * max(dot(np.abs(multipliers), point.row_scales), point.gradient_scale)
        normals = each.jacobian * (reach / np.where(flat, np.inf, point.row_scales))[:, None]
        down, up = (side[:m] for side in self._active(point))
        cone: Matrix = np.vstack([np.zeros(point.x.size), normals[up], -normals[down]])
        return each.gradient + cone


def _is_near(other: ConstrainedPoint, point: ConstrainedPoint, error: float) -> bool:
    step = point.x - other.x
    if largest(step / point.sizes) > NEAR:
        return False
    # At a kink the slopes of the two sides are alike in size. A wild one would cancel anything.
    steep, gentle = sorted(
        (norm(each.gradient * point.sizes) for each in (point, other)), reverse=True
    )
    if steep > LOPSIDED * gentle > 0:
        return False
    errors = point.values - other.values - other.jacobian @ step
    error_in_f = point.value - other.value - dot(other.gradient, step)
    return abs(error_in_f) + dot(np.abs(point.multipliers[: errors.size]), np.abs(errors)) <= error
