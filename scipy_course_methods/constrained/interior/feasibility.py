"""Restoration from the inside: Levenberg-Marquardt steps on c(x) - s, under a barrier."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...problem.arrays import Vector, dot, largest
from ...problem.objective import Stalled
from ..point import ConstrainedPoint
from .barrier import Barrier, Iterate, Scale, flat, longest_step
from .filter_search import TO_BOUNDARY, FilterSearch, Trial
from .primal_dual import Newton

ITERATIONS, HALVINGS = 100, 20
# The share of the violation that may remain is small at first, and grows with each step.
FIRST_GOAL, GOAL_GROWTH, LAST_GOAL = 0.2, 1.1, 0.9
PATIENCE, SLOW = 10, 0.99  # steps in a row that keep this share of the squares end the search
FIRST_MU, FIRST_DAMPING = 0.1, 1e-2  # times the squares for each side, and the largest violation
FALL, GROWTH = 0.2, 3.0  # of both after a long step, and of the damping for each halving


def restore(barrier: Barrier, newton: Newton, search: FilterSearch, start: Iterate) -> Trial:
    """Return a less infeasible point that the filter admits. f is not called on the way there."""
    here = search.measured(start)
    if not here.violation > search.violation(start.point.rounding):
        raise Stalled
    search.bar(here)
    goal = FIRST_GOAL
    for w, values in islice(_descent(barrier, newton, search.units, start), ITERATIONS):
        if search.violation(values - w[: values.size]) <= goal * here.violation:
            trial = search.trial(w, values)
            if search.admits(trial) and barrier.program.differentiate(trial.point):
                return trial
        goal = min(GOAL_GROWTH * goal, LAST_GOAL)
    raise Stalled


def _descent(
    barrier: Barrier, newton: Newton, units: Vector, start: Iterate
) -> Iterator[tuple[Vector, Vector]]:
    """Yield w and c(x) for as long as half the sum of the squared violations falls."""
    program, m, n = barrier.program, barrier.rows, start.point.x.size
    scale, softness = Scale(np.concatenate([units, start.point.sizes]), 1.0), units**2

    def squares(miss: Vector) -> float:
        return dot(miss, miss / softness) / 2

    mu = FIRST_MU * squares(start.miss) / max(barrier.count, 1)
    damping, idle, record = FIRST_DAMPING * largest(start.miss / units), 0, math.inf
    w, values, z = start.w, start.point.values, mu / start.gaps
    while idle <= PATIENCE:
        point = ConstrainedPoint(w[m:], math.nan, values, values)
        point.gradient, point.jacobian = np.zeros(n), program.constraints.jacobian(w[m:], values)
        here = Iterate(point, w, barrier.gaps(w), np.zeros(m), z)
        direction = newton.at(here, flat(n), scale, damping, softness).direction(mu)
        length = longest_step(here.gaps, direction.gaps, TO_BOUNDARY)
        height = squares(here.miss) + barrier.height(here.gaps, mu)
        for halvings in range(HALVINGS + 1):
            if halvings == HALVINGS:
                return
            w = np.fmin(np.fmax(here.w + length * direction.w, program.lower), program.upper)
            w = barrier.slacks(values := program.constraints.values(w[m:]), w)
            now = squares(values - w[:m])
            if (
                program.constraints.admit(values)
                and now + barrier.height(barrier.gaps(w), mu) < height
            ):
                break
            length /= 2
        yield w, values
        z = z + longest_step(z, direction.z, TO_BOUNDARY) * direction.z
        damping *= GROWTH**halvings if halvings else FALL
        mu *= FALL if length > 0.5 else 1.0
        idle, record = (0, now) if now < SLOW * record else (idle + 1, record)
