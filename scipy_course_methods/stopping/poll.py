"""The test that every claim faces: is the merit function lower a little way off?

It uses values alone, at lengths that come from x and the bounds. So it does not share the errors of
the derivatives, the sizes or the model on which the claim rests. It costs one call with a gradient.
Where the slopes are differences that nothing else has tested, it costs about n + 2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Generic

import numpy as np

from ..problem.arrays import Vector, dot, largest, norm, pseudo_random
from .actions import Estimate, P
from .merit import extended
from .run import MeritRun
from .tolerances import SCIPYS_GTOL

POLL_LENGTH = (
    1e-2  # of each variable: far enough for a curvature to show, and within the same basin
)
MARGIN = 10.0  # a decrease refutes a claim if it is this many times the tolerance
MOST_AXES = 10  # variables that are tried singly because they never moved, or lie on a weak bound
UNMOVED = 1e-6  # of each variable: the errors of differences alone can move it this far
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
        self._claimed = estimate.tolerance if estimate.tolerance > self._tolerance else 0.0
        self._accepted_slope = None
        if estimate.claim.criterion.is_callers:
            self._accepted_slope = max(run.gtol, point.optimality)

    def lower(self) -> P | None:
        """Return a trial that refutes the claim, if one is found."""
        for step, rise in self._tried():
            if rise < -self._margin(step):
                trial = self._merit.trial(self._point, step)
                if self._merit.rise(trial, self._point) < 0:
                    return extended(self._merit, self._point, trial)
        return None

    def _margin(self, step: Vector) -> float:
        """Return the decrease over a step that the claim cannot account for.

        A tolerance that is a share of the descent is far too large after a start like 1e30. It
        excuses no more than a gradient of 1e-5 would.
        """
        length = np.abs(step).sum()
        if self._accepted_slope is None:
            excused = min(self._claimed, SCIPYS_GTOL * length / MARGIN)
        else:
            excused = self._accepted_slope * length + self._claimed * (self._claimed < math.inf)
        return float(MARGIN * (self._tolerance + excused))

    def _tried(self) -> Iterator[tuple[Vector, float]]:
        """Yield each step with the rise over it."""
        merit, point = self._merit, self._point
        axes = self._axes()
        steps = [step for i in axes if (step := self._along_axis(i)) is not None]
        for step, rise in zip(steps, merit.rises(point, steps), strict=True):
            i = np.abs(step).argmax()
            self.curvatures[i] = 2 * (rise - dot(point.gradient, step)) / step[i] ** 2
            yield step, rise
        if (step := self._along_line()) is None:
            return
        (ahead,) = merit.rises(point, [step])
        yield step, ahead
        if self._run.unproven_variables(point) is False:
            return
        # A jump, a ripple or a step of the wrong size can make differences vanish on a slope.
        if merit.objective.feasible.reach(point.x, -step) is None:
            (behind,) = merit.rises(point, [-step])
            yield -step, behind
            share = 0.5 * (behind - ahead) / (ahead + behind)  # the minimiser of their parabola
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
        """Return a step in a direction that no step has taken, or else in any.

        From a symmetric start all steps keep the symmetry, and may end at a saddle across it.
        """
        point, recent = self._point, self._run.history.recent
        direction = self._face.project(pseudo_random(point.x.size) * (self.lengths > 0))
        if recent and point.x.size > 1:
            steps = np.array([each.x for each in recent]) - point.x
            steps /= np.where(self.lengths > 0, self.lengths, 1.0)
            spanned = np.linalg.lstsq(steps, steps @ direction, UNEXPLORED)[0]
            unexplored = self._face.project(direction - spanned)
            direction = unexplored if norm(unexplored) > UNEXPLORED * norm(direction) else direction
        downhill = -1.0 if dot(point.reduced, direction * self.lengths) > 0 else 1.0
        return self._step(direction, downhill)

    def _step(self, direction: Vector, sign: float) -> Vector | None:
        if not (most := largest(direction)) > UNMOVED:
            return None
        return self._merit.inward(
            self._point, self.lengths * direction * (sign * POLL_LENGTH / most)
        )
