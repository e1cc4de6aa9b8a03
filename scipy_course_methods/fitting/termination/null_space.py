"""The cost in the numerical null space of J, of which the Gauss-Newton model knows nothing."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ...problem.arrays import Matrix, Vector, dot, pseudo_random
from ..linear.linearised import Linearised
from ..residuals.cost import Cost, FitPoint

PROBE_RADII = (0.9, 0.3, 0.1, 1e-2, 1e-3, 1e-5)  # as shares of x
CURVATURE_STEP = 1e-2  # of x
MOST_DIRECTIONS = 5  # every pair of them costs a call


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
