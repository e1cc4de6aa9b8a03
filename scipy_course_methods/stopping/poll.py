"""The test that every claim faces: is the merit function lower a little way off?

It uses values alone, at lengths that come from x and the bounds. So it does not share the errors of
the derivatives, the sizes or the model on which the claim rests. It costs one call with a gradient.
Where the slopes are differences that nothing else has tested, it costs about n + 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Generic

import numpy as np

from ..problem.arrays import Vector, dot, largest, norm, pseudo_random
from .actions import Estimate, P
from .merit import extended
from .run import MeritRun
from .tolerances import LOOSE, SCIPYS_GTOL

POLL_LENGTH = 1e-2  # of each variable: long enough to show a curvature, and within one basin
MARGIN = 10.0  # a decrease refutes a claim if it is this many times the tolerance
MOST_AXES = 10  # variables that are tried singly because they never moved, or lie on a weak bound
UNMOVED = 1e-6  # of each variable: the errors of differences alone can move it this far
TOWARDS_ZERO = (0.2, 0.5, 0.8, 0.95, 0.99, 0.999)  # shares by which an insensitive variable shrinks
UNEXPLORED = 1e-3  # the steps have not taken a direction in which they span less than this share


class Poll(Generic[P]):
    """The steps from a claimed point: along some axes, and along one line."""

    def __init__(self, run: MeritRun[P], estimate: Estimate[P]) -> None:
        assert estimate.claim is not None
        self._run, self._merit, self._point = run, run.merit, estimate.point
        point, feasible = estimate.point, run.objective.feasible
        lengths = np.maximum(np.abs(point.x), np.minimum(run.merit.sizes(point), 1.0))
        if feasible.has_bounds:
            lengths = np.minimum(lengths, feasible.upper - feasible.lower)
        self.lengths = lengths
        self.curvatures = np.zeros(lengths.size)  # f_ii, for the axes that were tried
        # A slope up to this, over `lengths`, is outweighed by the curvature within the poll.
        self._weak = POLL_LENGTH**2 * run.scale(point)
        self._face = run.merit.open_directions(point, lengths, self._weak)
        self._tolerance = run.tolerance(point)
        descent = abs(run.objective.start_value - point.value)
        self._claimed = (
            0.0  # the claim's own tolerance, if that is larger than the one for any step
        )
        if estimate.tolerance > self._tolerance:
            self._claimed = min(estimate.tolerance, LOOSE.relative * descent)
        self._accepted_slope = None
        if estimate.claim.criterion.is_callers:
            self._accepted_slope = max(run.gtol, point.optimality)

    def lower(self) -> P | None:
        """Return a trial that refutes the claim, if one is found."""
        for step, rise in self._tried():
            if rise < 0 and rise < -self._margin(step):
                trial = self._merit.trial(self._point, step)
                if self._merit.rise(trial, self._point) < 0:
                    return extended(self._merit, self._point, trial)
        return None

    def _margin(self, step: Vector) -> float:
        """Return the decrease over a step that the claim cannot account for.

        A tolerance that is a share of the descent is far too large after a start like 1e30. Over a
        whole length of the poll, it excuses no more than a gradient of 1e-5 would.
        """
        length, excused = np.abs(step).sum(), self._claimed
        if self._accepted_slope is not None:
            excused += self._accepted_slope * length
        elif (np.abs(step) > POLL_LENGTH / 2 * self.lengths).any():
            excused = min(excused, SCIPYS_GTOL * length / MARGIN)
        return float(MARGIN * (self._tolerance + excused))

    def _tried(self) -> Iterator[tuple[Vector, float]]:
        """Yield each step with the rise over it."""
        merit, point = self._merit, self._point
        steps = {i: step for i in self._axes() if (step := self._along_axis(i)) is not None}
        insensitive, rises = [], merit.rises(point, steps.values()) if steps else ()
        for (i, step), rise in zip(steps.items(), rises, strict=True):
            self.curvatures[i] = 2 * (rise - dot(point.gradient, step)) / step[i] ** 2
            yield step, rise
            if abs(rise) <= MARGIN * self._tolerance and abs(point.x[i]) >= self.lengths[i]:
                insensitive.append(i)
        # A rate in exp(-rate t) that has overshot lies on a plateau, which ends nearer to 0.
        for i in insensitive[:MOST_AXES]:
            for share in TOWARDS_ZERO:
                step = -share * point.x * (np.arange(point.x.size) == i)
                yield step, (rise := next(merit.rises(point, [step])))
                if rise > MARGIN * self._tolerance:
                    break
        if (step := self._along_line()) is not None:
            yield from self._on_line(step, self._run.unproven_variables(point) is not False)

    def _on_line(self, step: Vector, both_ways: bool) -> Iterator[tuple[Vector, float]]:
        """Try a step, and if asked its reverse and the minimiser of the parabola through them.

        A jump, a ripple or a step of the wrong size can make differences vanish on a slope.
        """
        merit, point = self._merit, self._point
        yield step, (ahead := next(merit.rises(point, [step])))
        if both_ways and merit.objective.feasible.reach(point.x, -step) is None:
            yield -step, (behind := next(merit.rises(point, [-step])))
            share = 0.5 * (behind - ahead) / (ahead + behind)
            if abs(share) < 1 and 0.25 * (behind - ahead) * share > self._margin(share * step):
                yield share * step, next(merit.rises(point, [share * step]))

    def _axes(self) -> list[int]:
        """Return the variables to try singly.

        The first-order conditions say nothing of one that never left its start, or that lies on a
        bound with next to no slope. If f is even in it, it may be at a maximum.
        """
        run, point, lengths = self._run, self._point, self.lengths
        doubtful = np.abs(point.x - run.objective.x0) <= UNMOVED * lengths
        if run.objective.feasible.has_bounds:
            doubtful |= self._merit.on_bounds(point, POLL_LENGTH**2 * lengths)
            doubtful &= lengths > 0
        if self._face.free is not None:
            doubtful &= self._face.free
        if (unproven := run.unproven_variables(point)) is False:
            return list(doubtful.nonzero()[0][:MOST_AXES])
        doubtful &= doubtful.cumsum() <= MOST_AXES
        return list((doubtful | (unproven & (lengths > 0))).nonzero()[0])

    def _along_axis(self, i: int) -> Vector | None:
        unit = np.zeros(self.lengths.size)
        unit[i] = -1.0 if self._point.gradient[i] > 0 else 1.0
        return self._step(unit if self._face.rows is None else self._face.project(unit), 1.0)

    def _along_line(self) -> Vector | None:
        """Return a step in a fixed direction, but at a symmetric point one that no step has taken.

        From a symmetric start all steps keep the symmetry, and may end at a saddle across it.
        """
        point, recent = self._point, self._run.history.recent
        direction = self._face.project(pseudo_random(point.x.size) * (self.lengths > 0))
        if recent and self._is_symmetric():
            steps = np.array([each.x for each in recent]) - point.x
            steps /= np.where(self.lengths > 0, self.lengths, 1.0)
            spanned = np.linalg.lstsq(steps, steps @ direction, UNEXPLORED)[0]
            unexplored = self._face.project(direction - spanned)
            direction = unexplored if norm(unexplored) > UNEXPLORED * norm(direction) else direction
        downhill = -1.0 if dot(point.reduced, direction * self.lengths) > 0 else 1.0
        return self._step(direction, downhill)

    def _is_symmetric(self) -> bool:
        """Return whether two free variables are equal, up to their signs."""
        free = self._face.free
        values = sorted(np.abs(self._point.x if free is None else self._point.x[free]).tolist())
        return any(b - a <= UNMOVED * b for a, b in pairwise(values))

    def _step(self, direction: Vector, sign: float) -> Vector | None:
        if not (most := largest(direction)) > UNMOVED:
            return None
        return self._merit.inward(
            self._point, self.lengths * direction * (sign * POLL_LENGTH / most)
        )
