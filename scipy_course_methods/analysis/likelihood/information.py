"""The Hessian of a negative log-likelihood, by second differences along its own eigenvectors.

Along the coordinates, the small eigenvalues of a matrix with strong correlations are lost in the
errors of its entries. So each pass measures Z^T H Z for the steps Z of the last one, until that is
nearly diagonal and every eigenvalue is known well.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...problem.arrays import Mask, Matrix, Vector, largest
from .surface import NOISE_GAIN, TRUNCATION, Axis, Surface

PASSES = 6
ACCURATE = 5e-4  # the relative error of each eigenvalue at which the passes end
FIRST_STEP, FARTHEST = 1e-4, 1e9  # of a variable's size; and of that or 1, whichever is more
LONGEST = 1e6  # times the steps along the coordinates: this resolves a condition number of 1e12
INVOLVED = 1e-3  # a parameter with a smaller share in every flat direction has no part in it
NEAR_A_BOUND = 1e3  # times the least rise: with less room than that, a parameter is on its bound


class Information(NamedTuple):
    """What the second differences show."""

    covariance: Matrix  # the inverse Hessian, over the directions of positive curvature
    on_bound: Mask
    undetermined: Mask  # the parameters that have a part in a flat direction
    concave: Mask  # and those with a part in one of negative curvature
    kinked: Mask  # or in one along which l has a kink
    decrease: float  # that a Newton step would bring
    accuracy: float  # the likely relative error of a variance
    units: Vector  # each parameter's error if the others were known, or another measure of size


def measure(surface: Surface, hessian: Any) -> Information:
    """Measure the curvature at the surface's point. `hessian` is the user's, if there is one."""
    on_bound, axes, units, inwards = _along_coordinates(surface)
    for left in reversed(range(PASSES)):
        steps = np.reshape([axis.step for axis in axes], (-1, units.size)).T
        matrix, flat = _matrix(surface, axes, hessian), np.array([a.is_flat for a in axes], bool)
        values, vectors, errors, lengths = _spectrum(surface, axes, matrix)
        curved = steps[:, ~flat] / lengths @ vectors
        slopes = np.array([axis.slope for axis in axes])[~flat] / lengths @ vectors
        is_clear = np.abs(values) > 3 * errors
        convex = is_clear & (values > 0)
        decrease = float(np.sum(slopes[convex] ** 2 / values[convex]) / 2)
        # The part of a flat step that the others explain is an error in its direction.
        coupling = vectors.T @ (matrix[np.ix_(~flat, flat)] / lengths[:, None])
        flats = steps[:, flat] - curved[:, is_clear] @ (coupling / values[:, None])[is_clear]
        needed = max(ACCURATE, 100 * surface.noise / surface.rise)
        is_settled = (values > 0).all() or (np.abs(np.abs(values) - 1) < 0.5).all()  # or diagonal
        if (is_settled and (errors <= needed * np.abs(values)).all()) or not left:
            break
        # Away from the minimiser, a curved valley has a curvature of its own at this scale.
        least_rise = min(max(surface.least_rise, 100 * decrease), surface.rise)
        guesses = curved * np.sqrt(surface.rise / np.maximum(np.abs(values), errors))
        axes = [
            surface.axis(z, LONGEST * surface.rise**0.5 / largest(z / units), least_rise)
            for z in (*guesses.T, *flats.T)
            if z.any()
        ]
    root = curved[:, convex] / np.sqrt(values[convex])
    unseen = ~(on_bound | steps.any(axis=1))
    return Information(
        root @ root.T,
        on_bound,
        _involved(np.hstack([flats, curved[:, ~is_clear]]), units) | unseen,
        _involved(curved[:, is_clear & ~convex], units),
        _involved(steps[:, [axis.is_kinked for axis in axes]], units),
        decrease + max([inwards, *(axis.fall for axis in axes if axis.is_flat)]),
        float((errors / values)[convex].max(initial=0.0)),
        units,
    )


def _along_coordinates(surface: Surface) -> tuple[Mask, list[Axis], Vector, float]:
    """Return the parameters on a bound, the others' axes, the units, and the fall off a bound."""
    sizes, axes, inwards = surface.sizes, [], 0.0
    on_bound, units = np.zeros(sizes.size, bool), sizes.copy()
    for i, step in enumerate(np.diag(FIRST_STEP * sizes)):
        most, room = FARTHEST * max(sizes[i], 1.0) / step[i], surface.room(step)
        axis = surface.axis(step, most, surface.least_rise) if room else None
        if axis is not None and abs(axis.step[i]) > 0.9 * room * step[i]:
            is_near = abs(axis.curvature) < min(
                NEAR_A_BOUND * surface.least_rise, surface.rise / 10
            )
            axis = None if is_near and _is_at_one_end(surface, i) else axis
        if axis is None:
            length, change = surface.inward_step(i)
            on_bound[i], units[i], inwards = True, length or sizes[i], max(inwards, -change)
            continue
        axes.append(axis)
        if axis.step[i]:
            units[i] = abs(axis.step[i]) / np.sqrt(
                surface.rise if axis.is_flat else abs(axis.curvature)
            )
    return on_bound, axes, units, inwards


def _is_at_one_end(surface: Surface, i: int) -> bool:
    """Return whether l changes over a parameter's range, so that only the near bound hides that."""
    return abs(surface.inward_step(i)[1]) > surface.rise


def _matrix(surface: Surface, axes: list[Axis], hessian: Any) -> Matrix:
    """Return Z^T H Z, from the highest derivative that is given."""
    steps, x = np.reshape([axis.step for axis in axes], (-1, surface.x.size)), surface.x
    if hessian is not None:
        given: Matrix = steps @ (hessian @ steps.T) / surface.scale
        return given
    matrix = np.diag([axis.curvature for axis in axes])
    if surface.objective.differences is None:
        changes = [surface.gradient(x + z) - surface.gradient(x - z) for z in steps]
        products = np.reshape(changes, steps.shape) @ steps.T / 2
        np.fill_diagonal(products, 0.0)
        matrix += (products + products.T) / 2
    else:
        for i, j in combinations(range(len(axes)), 2):
            both = surface.second_difference(steps[i] + steps[j])[0]
            matrix[i, j] = matrix[j, i] = (both - axes[i].second - axes[j].second) / 2
    # The sum of two steps may lie where f is undefined. A flat one's entries hardly matter.
    flat = np.array([axis.is_flat for axis in axes], bool)
    if not np.isfinite(matrix[np.ix_(~flat, ~flat)]).all():
        raise ValueError("fun and jac must be finite near x, got NaN or inf. Give bounds.")
    return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)


def _spectrum(
    surface: Surface, axes: list[Axis], matrix: Matrix
) -> tuple[Vector, Matrix, Vector, Vector]:
    """Scale the curved axes to unit curvature; return eigenvalues, vectors, errors and scales."""
    curved = [i for i, axis in enumerate(axes) if not axis.is_flat]
    lengths = np.sqrt(np.abs([axes[i].curvature for i in curved]))
    values, vectors = np.linalg.eigh(matrix[np.ix_(curved, curved)] / np.outer(lengths, lengths))
    by_axis = (np.array([axes[i].error for i in curved]) + NOISE_GAIN * surface.noise) / lengths**2
    by_axis += TRUNCATION  # mixed terms, as in (x y)^2, show along no axis
    return values, vectors, by_axis @ vectors**2, lengths


def _involved(directions: Matrix, units: Vector) -> Mask:
    shares = np.abs(directions) / units[:, None]
    involved: Mask = np.any(shares > INVOLVED * shares.max(axis=0, initial=0.0), axis=1)
    return involved
