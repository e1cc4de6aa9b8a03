"""Conjugate gradients for the quadratic 1/2 p^T B p + g^T p (text 1, Algorithm 5)."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from ..problem.arrays import Matrix, Product, Vector, add_multiple, dot, norm

# The most variables for which the residuals are reorthogonalised. Without that, rounding makes an
# ill-conditioned system take many times n steps; with more variables, it costs more than it saves.
REORTHOGONALISE_UP_TO = 300


class _CGFields(NamedTuple):
    x: Vector
    """The last iterate."""
    iterations: int
    """The number of products with the matrix."""
    reason: Literal["converged", "negative curvature", "maxiter", "not finite"]
    """Why the iteration ended."""
    direction: Vector
    """The last search direction. It descends from `x`."""
    curvature: float
    """``direction @ B @ direction`` if `reason` is "negative curvature", else NaN."""


class CGResult(_CGFields):
    """What conjugate gradients found.

    A named tuple ``(x, iterations, reason, direction, curvature)``, with one more attribute.
    """

    iterates: Matrix | None = None
    """With ``history=True``, the iterates as rows, from the zero vector to `x`."""


def conjugate_gradients(
    times: Product,
    gradient: Vector,
    tolerance: float,
    maxiter: int,
    precondition: Product | None = None,
    iterates: list[Vector] | None = None,
) -> CGResult:
    """Iterate from 0 until |B x + g| <= tolerance or a direction has no positive curvature.

    A copy of each iterate is appended to `iterates`, if that is given.
    """
    x = np.zeros_like(gradient)
    residual = gradient.copy()
    direction = np.zeros_like(gradient)
    previous = np.inf
    n = gradient.size
    basis = np.empty((n, n)) if precondition is None and n <= REORTHOGONALISE_UP_TO else None
    for k in range(maxiter + 1):
        if iterates is not None:
            iterates.append(x.copy())
        if basis is not None and k % n:
            residual -= (basis[: k % n] @ residual) @ basis[: k % n]
        elif basis is not None:  # n steps are done; solve afresh for what rounding has left
            previous = np.inf
        squared = dot(residual, residual)
        if np.sqrt(squared) <= tolerance and (squared > 0 or norm(residual) <= tolerance):
            return CGResult(x, k, "converged", direction, np.nan)
        if k == maxiter:
            break
        if basis is not None:
            basis[k % n] = residual / np.sqrt(squared)
        scaled = residual if precondition is None else precondition(residual)
        current = squared if precondition is None else dot(residual, scaled)
        direction *= current / previous
        direction -= scaled
        product = times(direction)
        curvature = dot(direction, product)
        if not np.isfinite(curvature):
            return CGResult(x, k + 1, "not finite", direction, np.nan)
        if curvature <= 0:
            return CGResult(x, k + 1, "negative curvature", direction, curvature)
        step = current / curvature
        add_multiple(residual, step, product)
        add_multiple(x, step, direction)
        previous = current
    return CGResult(x, maxiter, "maxiter", direction, np.nan)
