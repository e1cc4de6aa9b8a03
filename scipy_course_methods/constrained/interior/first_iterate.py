"""Where the interior-point method starts: inside the bounds, with slacks and multipliers."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Vector, largest
from ..point import ConstrainedPoint
from .barrier import Barrier, Iterate, magnitudes_at, zero_hessian
from .primal_dual import Newton

BOUND_PUSH = 1e-2  # from each bound, as a share of the entry's unit or of its range
FIRST_MU = 0.1  # in the unit of f
MOST_COMPLEMENTARITY = 10.0  # count * mu is at most this many times sum|gradient * sizes|
# At a point with multipliers, the push is multiplied by this and mu by its square.
WARM_START = 1e-3
HALVINGS = 30  # of a push that leads to where f is not defined or not allowed
# First multipliers are dropped if |y| * row norm exceeds this many units of f.
MOST_MULTIPLIER = 1e3


def first_iterate(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint
) -> tuple[Iterate, float]:
    """Return an iterate near a point, and the first mu."""
    warm_factor = WARM_START if point.multipliers.any() else 1.0
    point = _off_the_bounds(barrier, point, BOUND_PUSH * warm_factor)
    scales = barrier.program.scales
    typical = magnitudes_at(point, least_f=WARM_START * scales.gradient_scale)
    # The barrier's gradient is this large even where f is flat.
    scales.note_gradient_scale(typical.f)
    margins = BOUND_PUSH * warm_factor * typical.w
    margins[barrier.rows :] = 0.0
    w = barrier.inside(np.concatenate([point.values, point.x]), margins, BOUND_PUSH * warm_factor)
    total = max(np.abs(point.gradient * point.sizes).sum(), typical.f)
    mu = warm_factor**2 * min(
        FIRST_MU * typical.f, MOST_COMPLEMENTARITY * total / max(barrier.count, 1)
    )
    return centred(barrier, newton, point, w, mu), mu


def centred(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint, w: Vector, mu: float
) -> Iterate:
    """Return the iterate with d * z = mu, and least-squares multipliers on the equalities."""
    m, typical, distances = barrier.rows, magnitudes_at(point), barrier.distances(w)
    barrier.damp(distances, typical)
    iterate = barrier.iterate(point, w, np.zeros(m), mu / distances, mu)
    if not (barrier.fixed[:m] & ~barrier.program.constraints.linear).any():
        return iterate  # the first step does not depend on them
    system = newton.at(iterate, zero_hessian(point.x.size), typical, least_shift=1.0).system
    y = system.solve(-point.reduced, np.zeros(m))[1]
    moderate = largest(y * typical.w[:m]) <= MOST_MULTIPLIER * typical.f
    return barrier.iterate(point, w, y, iterate.z, mu) if moderate else iterate


def _off_the_bounds(barrier: Barrier, point: ConstrainedPoint, push: float) -> ConstrainedPoint:
    """Return a new point a little inside the bounds, or the same one if there is no need or way."""
    program, units = barrier.program, magnitudes_at(point).w
    w = np.concatenate([point.values, point.x])
    for _ in range(HALVINGS):
        x = barrier.inside(w, push * units, push)[barrier.rows :]
        if np.array_equal(x, point.x):
            break
        moved = program.trial(x)
        if moved.value < math.inf and program.differentiate(moved):
            return moved
        push /= 2
    return point
