"""Restoration from the inside: Levenberg-Marquardt steps on c(x) - s, under a barrier."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...problem.arrays import Vector, dot, largest, norm
from ...problem.objective import Stalled
from ..point import ConstrainedPoint
from ..program import Program
from .barrier import Barrier, Iterate, Scale, flat, longest_step
from .filter_search import TO_BOUNDARY, FilterSearch, Trial
from .primal_dual import Newton

ITERATIONS, HALVINGS = 100, 20
# The share of the violation that may remain is small at first, and grows with each step.
FIRST_GOAL, GOAL_GROWTH, LAST_GOAL = 0.2, 1.1, 0.9
# So many steps in a row that keep a share of the squares end the search: on the way to a solution,
# and where the least violation itself is sought.
PATIENCE, SLOW, SETTLED = 10, 0.99, 1 - 1e-4
PUSH, ENOUGH = 1e-3, 1e-3  # the move off the limits, and the share of the violation that may stay
FIRST_MU, FIRST_DAMPING = 0.1, 1e-2  # times the squares for each side, and the largest violation
FALL, GROWTH = 0.2, 3.0  # of both after a long step, and of the damping for each halving


def restore(barrier: Barrier, newton: Newton, search: FilterSearch, start: Iterate) -> Trial:
    """Return a less infeasible point that the filter admits. f is not called on the way there."""
    here = search.measured(start)
    if not here.violation > search.violation(start.point.rounding):
        raise Stalled
    search.bar(here)
    goal = FIRST_GOAL
    units = np.concatenate([search.units, start.point.sizes])
    steps = _descent(barrier, newton, units, start.w, start.point.values, SLOW)
    for w, values in islice(steps, ITERATIONS):
        if search.violation(values - w[: values.size]) <= goal * here.violation:
            trial = search.trial(w, values)
            if search.admits(trial) and barrier.program.differentiate(trial.point):
                return trial
        goal = min(GOAL_GROWTH * goal, LAST_GOAL)
    raise Stalled


def least_violation(program: Program, x: Vector, units: Vector, sizes: Vector) -> Vector:
    """Return a point whose violation, in these units, is far below x's or locally least."""
    barrier, constraints, m = Barrier(program), program.constraints, units.size
    values, every_unit = constraints.values(x), np.concatenate([units, sizes])
    least = first = norm(constraints.excess(values) / units)
    if not 0 < first < math.inf:
        return x
    push = PUSH * min(first, 1.0)
    w = barrier.inside(np.concatenate([values, x]), push * every_unit, push)
    steps = _descent(barrier, Newton(barrier), every_unit, w, constraints.values(w[m:]), SETTLED)
    with contextlib.suppress(Stalled):
        for w, values in islice(steps, 2 * ITERATIONS):
            if (violation := norm(constraints.excess(values) / units)) < least:
                x, least = w[m:].copy(), violation
            if least <= ENOUGH * first:
                break
    return x


def _descent(
    barrier: Barrier, newton: Newton, units: Vector, w: Vector, values: Vector, slow: float
) -> Iterator[tuple[Vector, Vector]]:
    """Yield w and c(x), until many steps in a row keep a share `slow` of the squares of c - s."""
    program, m, n = barrier.program, barrier.rows, w.size - barrier.rows
    scale, softness, miss = Scale(units, 1.0), units[:m] ** 2, values - w[:m]

    def squares(miss: Vector) -> float:
        return dot(miss, miss / softness) / 2

    mu = FIRST_MU * squares(miss) / max(barrier.count, 1)
    damping, idle, record = FIRST_DAMPING * largest(miss / units[:m]), 0, math.inf
    z = mu / barrier.gaps(w)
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
        idle, record = (0, now) if now < slow * record else (idle + 1, record)
