"""Where the Gauss-Newton model is blind: the null space of J, and valleys that run to infinity."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import linalg

from ...problem.arrays import Mask, Matrix, Vector, dot, largest, pseudo_random
from ...problem.feasible import FreeVariables
from ...problem.sizes.lost_steps import LATE_REACH
from ..linear.jacobians import column_norms
from ..linear.linearised import Factored, Linearised
from ..residuals.cost import Cost, FitPoint

PROBE_RADII = (0.9, 0.3, 0.1, 1e-2, 1e-3, 1e-5)  # of x: the steps along negative curvature
CURVATURE_STEP = 1e-2  # of x: the step over which a curvature in the null space is measured
MOST_DIRECTIONS = 5  # so many directions of the null space are examined, at a call for each pair
IDLE_LENGTHS = (1e-2, LATE_REACH)  # of max(1, size): the probes of variables without effect
INWARDS = (-0.5, -0.9, -0.99, -0.999)  # of x: steps back to where a variable had an effect
OUTWARDS = 9.0  # of x: the step out to where a variable may have an effect
VANISHING = 1e-6  # of its size: a variable that is this near to 0 is tried at exactly 0

DIVERGED = 100.0  # growth that suggests such a valley; after a failed attempt, this much more again
RETURN = 10.0  # the search goes on where the growth is this much, on the other side
LOGARITHMIC = 0.02  # a smaller power of the distance than this shows no part in the valley
REFITS = 5  # Jacobians, at most, to find the valley there


def zero_columns(point: FitPoint) -> Mask | None:
    """Return the variables whose columns of J are exactly 0, if they are all of its null space."""
    model = point.model
    if not (isinstance(model, Factored) and model.deficient):
        return None
    zero = column_norms(model.jacobian) == 0
    rank, free = model.root.shape[1], zero[model.free]
    return zero if 0 < rank == free.size - np.count_nonzero(free) else None


def have_no_effect(cost: Cost, point: FitPoint, which: Mask) -> bool:
    """Return whether r stays the same to the bit when these variables move, a little and then far.

    They move together, so that a product a b at a = b = 0 shows, and away from 0 and the bounds.
    """
    x, box = point.x, cost.feasible
    sizes = np.maximum(cost.size(x), 1.0) * (0.9 + 0.1 * pseudo_random(x.size)) * which
    below, above = x - box.lower, box.upper - x
    goes_up = np.where(x < 0, below < np.minimum(sizes, above), above >= np.minimum(sizes, below))
    rooms = np.where(goes_up, above, below) / 2
    for length in IDLE_LENGTHS:
        trial = cost.trial(x + np.where(goes_up, 1, -1) * np.minimum(length * sizes, rooms))
        if trial.value == np.inf:
            return length != IDLE_LENGTHS[0]
        if not np.array_equal(trial.residuals, point.residuals):
            return False
    return True


def at_zero(cost: Cost, point: FitPoint) -> FitPoint | None:
    """Return the point with its vanishing variables at 0, where most kinks lie, if no higher."""
    x = cost.feasible.nearest(
        np.where(np.abs(point.x) * point.model.scale < VANISHING, 0.0, point.x)
    )
    if np.array_equal(x, point.x) or not (trial := cost.trial(x)).value <= point.value:
        return None
    cost.refresh(trial)
    return trial if trial.finite else None


def null_space_basis(model: Linearised) -> Matrix:
    """Return up to five orthonormal directions of the null space, as columns."""
    vectors = pseudo_random(MOST_DIRECTIONS * model.size).reshape(MOST_DIRECTIONS, -1)
    basis: Matrix = linalg.orth(np.transpose([model.null_space_part(v) for v in vectors]), 1e-8)
    return basis


def null_space_hessian(cost: Cost, point: FitPoint, basis: Matrix) -> Matrix:
    """Return Z^T (sum_i r_i H_i) Z for a basis Z of the null space, which is the Hessian there.

    For a step p = h (z_i + z_j), r^T (r(x + p) - r - J p) is p^T (sum_i r_i H_i) p / 2.
    """
    slopes = cost.loss.derivatives(point.residuals, 1.0)[0]
    forms = np.zeros((basis.shape[1],) * 2)
    for i, j in combinations_with_replacement(range(len(forms)), 2):
        step = CURVATURE_STEP * (basis[:, i] + basis[:, j]) / point.model.scale
        ends = (cost.feasible.move(point.x, each)[0] for each in (step, -step))
        x = max(ends, key=lambda end: np.count_nonzero(end != point.x))
        if (trial := cost.trial(x)).value < np.inf:
            second_order = trial.residuals - point.residuals - point.jacobian @ (x - point.x)
            forms[i, j] = forms[j, i] = dot(slopes, second_order) / CURVATURE_STEP**2
    own = forms.diagonal() / 4
    curvature: Matrix = forms - np.add.outer(own, own)
    return curvature


def negative_curvature_steps(
    basis: Matrix, curvature: Matrix, least_decrease: float
) -> Iterator[Vector]:
    """Yield ever shorter steps, both ways, along the direction that curves down most."""
    if curvature.size:
        values, vectors = np.linalg.eigh(curvature)
        for radius in PROBE_RADII:
            if -0.5 * values[0] * radius**2 > least_decrease:
                yield from (sign * radius * (basis @ vectors[:, 0]) for sign in (1, -1))


def insensitive_steps(point: FitPoint) -> list[list[Vector]]:
    """Return scaled steps that shrink, and that stretch, the part of x in the null space of J.

    A rate in exp(-rate t) that is far too large has no effect until it is brought back.
    """
    part = point.model.null_space_part(point.x * point.model.scale)
    return [[k * part for k in INWARDS], [OUTWARDS * part]] if largest(part) > 0.1 else []


class Valleys:
    """Leaves a valley that runs off to infinity, once a run ends far from its start.

    Fitted to data that bend the other way, a exp(b t) + c has b go to 0, and a and -c to infinity.
    Each variable is then a power of the distance along the valley, and the fit lies where that
    distance is negative. If a exp(-k t) has come to fit only the first observation, k goes with the
    logarithm of a instead, and the fit lies back where k is far smaller.
    """

    def __init__(self, cost: Cost) -> None:
        self._cost, self._least_growth = cost, DIVERGED

    def cross(self, point: FitPoint, target: float) -> FitPoint | None:
        """Return a point on the other side whose cost is below the target, if one is found."""
        cost, model = self._cost, point.model
        growth = np.abs(point.x) / np.maximum(
            np.abs(cost.x0), np.minimum(cost.sizing.least_sizes, 1)
        )
        if not (isinstance(model, Factored) and largest(growth) > self._least_growth):
            return None
        grown = growth > largest(growth) / DIVERGED**0.5
        along, rank = model.gauss_newton.step, model.root.shape[1] - 1
        if model.deficient and not model.gauss_newton.decrease > point.value - target:
            along, rank = model.null_space_part(np.sign(point.x) * grown) / model.scale, rank + 1
        powers = np.where(point.x != 0, along / point.x, 0.0)
        if not largest(powers * grown) > 0.1:
            return None
        powers /= powers[np.abs(powers * grown).argmax()]
        halves = np.round(2 * powers).clip(-4, 4) / 2
        back = point.x * (RETURN / largest(growth)) ** halves
        found = self._refitted(np.where(np.abs(halves) == 1, -back, back), rank, target)
        if found is None and (logarithmic := (halves == 0) & (np.abs(powers) > LOGARITHMIC)).any():
            found = self._refitted(
                np.where(logarithmic, back / RETURN, back), 0, target, logarithmic
            )
        self._least_growth = self._least_growth if found else DIVERGED * largest(growth)
        return found

    def _refitted(
        self, x: Vector, rank: int, target: float, held: Mask | None = None
    ) -> FitPoint | None:
        """Take Gauss-Newton steps across the valley.

        They keep some variables `held`, or else lie in the first `rank` singular vectors.
        """
        cost = self._cost
        if (cost.feasible.nearest(x) != x).any():
            return None
        trial = cost.trial(x)
        for _ in range(REFITS):
            cost.refresh(trial)
            if not trial.finite or trial.value < target:
                return trial if trial.finite else None
            model = cast(Factored, trial.model)
            if held is not None:
                model = model.restrict(FreeVariables(~held))
            elif rank < model.root.shape[1]:
                rank_tolerance = 2 * float(model.resolved.values[rank])
                model = model.remade(model.scale, model.face, rank_tolerance)
            trial = cost.trial(cost.feasible.move(trial.x, model.gauss_newton.step)[0])
        return None
