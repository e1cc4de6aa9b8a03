"""Where the interior-point method starts: inside the bounds, with slacks and multipliers."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Vector, largest
from ..point import ConstrainedPoint
from ..program import Program
from .barrier import Barrier, Iterate, flat, scale_at
from .primal_dual import Newton

PUSH = 1e-2  # from each limit, as a share of the entry's unit or of its range
FIRST_MU = 0.1  # in the unit of f
FIRST_GAP = 10.0  # count * mu is at most this many times what all variables together do to f
WARM = 1e-3  # the factor on both, for a point that has multipliers
FAR = 1e4  # sizes; a first step this long would leave every gap and mu out of scale
HALVINGS = 30  # of a push that leads to where f is not defined or not allowed
BELIEVABLE = 1e3  # the strongest pull of a first multiplier, in the unit of f


def first_iterate(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint
) -> tuple[Iterate, float]:
    """Return an iterate near a point, and the first mu."""
    warmth = WARM if point.multipliers.any() else 1.0
    _outgrow_small_sizes(barrier.program, point)
    point = _off_the_bounds(barrier, point, PUSH * warmth)
    scales = barrier.program.scales
    scale = scale_at(point, least_f=WARM * scales.largest_gradient_norm)
    scales.largest_gradient_norm = max(
        scales.largest_gradient_norm, scale.f
    )  # the barrier pulls this hard even if f is flat
    margins = PUSH * warmth * scale.w
    margins[barrier.rows :] = 0.0
    w = barrier.inside(np.concatenate([point.values, point.x]), margins, PUSH * warmth)
    total = max(np.abs(point.gradient * point.sizes).sum(), scale.f)
    mu = warmth**2 * min(FIRST_MU * scale.f, FIRST_GAP * total / max(barrier.count, 1))
    return centred(barrier, newton, point, w, mu), mu


def centred(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint, w: Vector, mu: float
) -> Iterate:
    """Return the iterate with gap * z = mu, and least-squares multipliers on the equalities."""
    m, scale, gaps = barrier.rows, scale_at(point), barrier.gaps(w)
    barrier.damp(gaps, scale)
    iterate = barrier.iterate(point, w, np.zeros(m), mu / gaps, mu)
    if not (barrier.fixed[:m] & ~barrier.program.constraints.linear).any():
        return iterate  # the first step does not depend on them
    system = newton.at(iterate, flat(point.x.size), scale, least_shift=1.0).system
    y = system.solve(-point.reduced, np.zeros(m))[1]
    believable = largest(y * scale.w[:m]) <= BELIEVABLE * scale.f
    return barrier.iterate(point, w, y, iterate.z, mu) if believable else iterate


def _outgrow_small_sizes(program: Program, point: ConstrainedPoint) -> None:
    """Raise sizes below 1 if the violations show that x has to move by far more than them."""
    moves = np.abs(point.excess) / point.scaled_row_norms
    moves = moves[(moves > 1) & (moves < math.inf)]
    if moves.size and (needed := np.median(moves)) > FAR:
        units, widths = (
            program.objective.units,
            (program.upper - program.lower)[point.scaled_row_norms.size :],
        )
        raised = np.minimum(needed * units.typical, np.minimum(widths, 1.0))
        units.typical = np.maximum(units.typical, raised)
        point.sizes = program.sizes(point.x)


def _off_the_bounds(barrier: Barrier, point: ConstrainedPoint, push: float) -> ConstrainedPoint:
    """Return a new point a little inside the bounds, or the same one if there is no need or way."""
    program, w, units = barrier.program, np.concatenate([point.values, point.x]), scale_at(point).w
    for _ in range(HALVINGS):
        x = barrier.inside(w, push * units, push)[barrier.rows :]
        if np.array_equal(x, point.x):
            break
        moved = program.trial(x)
        if moved.value < math.inf and program.differentiate(moved):
            return moved
        push /= 2
    return point
