"""The trust-region subproblem by Cholesky factorisations, which cost less than eigenvalues."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import EPS, Matrix, Vector, norm
from .ball import BallSolution, solve_diagonal
from .factor import LOWER, cholesky, cholesky_solve
from .krylov import Lanczos

# The most Cholesky factorisations: about the price of an eigendecomposition, which then takes over.
FACTORISATIONS = 12
# The fewest variables for which a factor is reused to shorten a step; with fewer, factorising again
# is as quick.
REUSE_FROM = 400
# The numbers of solves with a reused factor after which the shortened step is tested.
REUSE_SOLVES = (4, 8, 16)
REUSE_ERROR = 1e-3  # the error allowed in a step from a reused factor, as a share of the radius


def solve_by_cholesky(
    matrix: Matrix, factor: Matrix | None, gradient: Vector, radius: float, tolerance: float
) -> BallSolution | None:
    """Find the multiplier by safeguarded Newton steps on 1/|p(m)| = 1/radius (Moré and Sorensen).

    `factor` is the Cholesky factor of B, if it has one. |p| may miss the radius by `tolerance`,
    relatively. Return None near the hard case, where this iteration is slow.
    """
    multiplier = low = 0.0
    high = np.inf
    if factor is None:
        low = max(0.0, -matrix.diagonal().min())
        gershgorin = (np.abs(matrix).sum(axis=1) - 2 * np.maximum(matrix.diagonal(), 0)).max()
        high = max(gershgorin, 0.0) + norm(gradient) / radius
    for _ in range(FACTORISATIONS):
        if factor is None:
            low = max(low, multiplier)
        else:
            step = -cholesky_solve(factor, gradient)
            length = norm(step)
            if multiplier == 0 and length <= radius:
                return BallSolution(step, 0.0, "interior")
            if abs(length - radius) <= tolerance * radius:
                return BallSolution(step * min(1.0, radius / length), multiplier, "boundary")
            reusable = length > radius and step.size >= REUSE_FROM
            if reusable and (found := _shortened(factor, step, radius)):
                return found._replace(multiplier=multiplier + found.multiplier)
            low, high = (multiplier, high) if length > radius else (low, multiplier)
            slope = norm(blas.dtrsv(factor, step, *LOWER))
            multiplier += (length / slope) ** 2 * (length - radius) / radius
        if not low < multiplier < high:
            multiplier = max(np.sqrt(low * high), low + 0.01 * (high - low))
        if not multiplier < np.inf:
            break
        factor = cholesky(matrix, multiplier)
    return None


def _shortened(factor: Matrix, step: Vector, radius: float) -> BallSolution | None:
    """Bring a step that is too long to the boundary, by solves with its own factor of A.

    Adding d I to A turns the step p into (I + d A^-1)^-1 p, which soon lies in the Krylov space of
    A^-1 and p. Return that step with d as its multiplier, or None if the space is too small.
    """
    lanczos = Lanczos(partial(cholesky_solve, factor), step)
    for solves in REUSE_SOLVES:
        lanczos.grow(solves)
        if not lanczos.diagonal:
            break
        inverses, vectors = lanczos.eigen()
        if not inverses[0] > 0:
            break
        found = solve_diagonal(1 / inverses, -norm(step) * vectors[0] / inverses, radius)
        small = vectors @ found.step
        left_out = abs(lanczos.couplings[-1] * small[-1]) / radius + 10 * EPS * inverses[-1]
        if found.multiplier * left_out <= REUSE_ERROR:
            return found._replace(step=small @ lanczos.basis)
    return None
