"""Feasibility restoration: Levenberg-Marquardt steps on c(x) - s, under a barrier."""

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
from .barrier import Barrier, Iterate, Sizes, longest_step, zero_hessian
from .filter_search import TO_BOUNDARY, FilterSearch, FilterTrial
from .primal_dual import Newton

# The most steps of a restoration for the filter. A search for the least violation may take twice as
# many.
ITERATIONS = 100
HALVINGS = 20  # the most halvings of one restoration step
# The share of its violation at which a restoration for the filter may end after its first step.
FIRST_TARGET = 0.2
# The factor by which each step relaxes the violation that a restoration must reach.
TARGET_GROWTH = 1.1
# The largest share of its violation at which a restoration for the filter may end.
LAST_TARGET = 0.9
PATIENCE = 10  # the most steps without progress in |c - s|^2 before a descent ends
SLOW = 0.99  # in a restoration for the filter, progress is a cut of |c - s|^2 to this share
# In a search for the least violation, progress is a cut of |c - s|^2 to this share.
STAGNANT = 1 - 1e-4
# `least_violation` starts inside the bounds by at most this share of each entry's size.
BOUND_PUSH = 1e-3
REDUCTION = 1e-3  # `least_violation` ends once the violation is this share of the first
FIRST_MU = 0.1  # the first mu, as a share of |r|^2 / 2 for each bound, where r = (c - s) / sizes
FIRST_DAMPING = 1e-2  # the first damping, as a share of max|r|, where r = (c - s) / sizes
FALL = 0.2  # the factor on mu after a long step, and on the damping after a step without halvings
GROWTH = 3.0  # the factor on the damping for each halving of a step


def restore_for_filter(
    barrier: Barrier, newton: Newton, search: FilterSearch, start: Iterate
) -> FilterTrial:
    """Return a less infeasible point that the filter admits. f is not called on the way there."""
    here = search.measured(start)
    if not here.violation > search.violation(start.point.rounding):
        raise Stalled
    search.add_to_filter(here)
    target = FIRST_TARGET
    w_sizes = np.concatenate([search.row_sizes, start.point.sizes])
    steps = _descent(barrier, newton, w_sizes, start.w, start.point.values, SLOW)
    for w, values in islice(steps, ITERATIONS):
        if search.violation(values - w[: values.size]) <= target * here.violation:
            trial = search.trial(w, values)
            if search.admits(trial) and barrier.program.differentiate(trial.point):
                return trial
        target = min(TARGET_GROWTH * target, LAST_TARGET)
    raise Stalled


def least_violation(program: Program, x: Vector, row_sizes: Vector, sizes: Vector) -> Vector:
    """Return a point whose violation over `row_sizes` is far below x's, or locally least."""
    barrier, constraints, m = Barrier(program), program.constraints, row_sizes.size
    values, w_sizes = constraints.values(x), np.concatenate([row_sizes, sizes])
    least = first = norm(constraints.excess(values) / row_sizes)
    if not 0 < first < math.inf:
        return x
    push = BOUND_PUSH * min(first, 1.0)
    w = barrier.inside(np.concatenate([values, x]), push * w_sizes, push)
    steps = _descent(barrier, Newton(barrier), w_sizes, w, constraints.values(w[m:]), STAGNANT)
    with contextlib.suppress(Stalled):
        for w, values in islice(steps, 2 * ITERATIONS):
            if (violation := norm(constraints.excess(values) / row_sizes)) < least:
                x, least = w[m:].copy(), violation
            if least <= REDUCTION * first:
                break
    return x


def _descent(
    barrier: Barrier, newton: Newton, w_sizes: Vector, w: Vector, values: Vector, slow: float
) -> Iterator[tuple[Vector, Vector]]:
    """Yield w and c(x), until `PATIENCE` steps fail to cut |c - s|^2 by the factor `slow`."""
    program, m, n = barrier.program, barrier.rows, w.size - barrier.rows
    sizes, squared_sizes, residual = Sizes(w_sizes, 1.0), w_sizes[:m] ** 2, values - w[:m]

    def squares(residual: Vector) -> float:
        return dot(residual, residual / squared_sizes) / 2

    mu = FIRST_MU * squares(residual) / max(barrier.count, 1)
    damping, stagnant_steps, lowest = FIRST_DAMPING * largest(residual / w_sizes[:m]), 0, math.inf
    z = mu / barrier.distances(w)
    while stagnant_steps <= PATIENCE:
        point = ConstrainedPoint(w[m:], math.nan, values, values)
        point.gradient, point.jacobian = np.zeros(n), program.constraints.jacobian(w[m:], values)
        here = Iterate(point, w, barrier.distances(w), np.zeros(m), z)
        direction = newton.at(here, zero_hessian(n), sizes, damping, squared_sizes).direction(mu)
        length = longest_step(here.distances, direction.distances, TO_BOUNDARY)
        merit = squares(here.primal_residual) + barrier.term(here.distances, mu)
        for halvings in range(HALVINGS + 1):
            if halvings == HALVINGS:
                return
            w = np.fmin(np.fmax(here.w + length * direction.w, program.lower), program.upper)
            w = barrier.slacks(values := program.constraints.values(w[m:]), w)
            now = squares(values - w[:m])
            if (
                program.constraints.admit(values)
                and now + barrier.term(barrier.distances(w), mu) < merit
            ):
                break
            length /= 2
        yield w, values
        z = z + longest_step(z, direction.z, TO_BOUNDARY) * direction.z
        damping *= GROWTH**halvings if halvings else FALL
        mu *= FALL if length > 0.5 else 1.0
        stagnant_steps, lowest = (0, now) if now < slow * lowest else (stagnant_steps + 1, lowest)
