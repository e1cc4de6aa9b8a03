"""The global minimiser of 1/2 p^T B p + g^T p over |p| <= radius (text 1, sections 6.1, 6.2).

p is that minimiser exactly when, for some multiplier m >= 0,

    (B + m I) p = -g,    B + m I is positive semidefinite,    m (radius - |p|) = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..problem.arrays import EPS, Matrix, Vector, dot, largest, norm
from .factor import eigen

NEWTON_STEPS = 100  # the most Newton steps on the secular equation
# The most bisections of the multiplier: enough to cross the whole range of floating point.
BISECTIONS = 2200
# Bisection ends once |p| is within this share of the radius: the epsilon of Algorithm 12.
BISECTION_PRECISION = 1e-10


class BallSolution(NamedTuple):
    """The solution of a trust-region subproblem."""

    step: Vector
    """The minimiser p."""
    multiplier: float
    """The m with ``(B + m I) p = -g``."""
    case: Literal["interior", "boundary", "hard"]
    """"hard" if p needed an eigenvector of the lowest eigenvalue to reach the boundary."""


# Finds how far the multiplier lies above its least value, from (shifted_values, gradient,
# radius). The shifted values are the eigenvalues of B plus that least multiplier.
RootFinder = Callable[[Vector, Vector, float], float]


def secular_root(
    shifted_values: Vector, gradient: Vector, radius: float, tolerance: float = 4 * EPS
) -> float:
    """Solve |gradient / (shifted_values + t)| = radius by Newton steps, which rise to the root."""
    excess = max(0.0, (np.abs(gradient) / radius - shifted_values).max())
    for _ in range(NEWTON_STEPS):
        shifted = shifted_values + excess
        step = gradient / shifted / radius
        length = norm(step)
        if not length > 1 + tolerance:
            break
        excess += (length - 1) * length**2 / dot(step, step / shifted)
    return excess


def bisection_root(
    shifted_values: Vector, gradient: Vector, radius: float, least: float = 0.0
) -> float:
    """Solve the same equation as in Algorithm 12: double the multiplier least + t, then bisect."""
    low, high = 0.0, 1.0
    while norm(gradient / (shifted_values + high)) > radius:
        low, high = high, least + 2 * high
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        length = norm(gradient / (shifted_values + middle))
        if 0 <= radius - length < BISECTION_PRECISION * radius:
            return middle
        low, high = (middle, high) if length > radius else (low, middle)
    return high


def solve_diagonal(
    values: Vector, gradient: Vector, radius: float, root: RootFinder = secular_root
) -> BallSolution:
    """Solve the subproblem in the basis of eigenvectors, where B is diag(values).

    The multiplier is sought as its excess over the least value allowed. A tiny excess then keeps
    all its digits, so problems near the hard case need no treatment of their own.
    """
    lowest = int(values.argmin())
    least = max(0.0, -values[lowest])
    shifted_values = values + least
    # A part of the gradient that is mere rounding must not count as a slope along a flat direction.
    present = (gradient != 0) & (
        (shifted_values > 0) | (np.abs(gradient) > EPS**2 * largest(gradient))
    )
    step = np.zeros_like(gradient)
    step[present] = -gradient[present] / shifted_values[present]
    length = norm(step)
    if length <= radius:
        if least == 0:
            return BallSolution(step, 0.0, "interior")
        step[lowest] = radius * np.sqrt(1 - (length / radius) ** 2)
        return BallSolution(step, least, "hard")
    excess = root(shifted_values[present], gradient[present], radius)
    step[present] = -gradient[present] / (shifted_values[present] + excess)
    return BallSolution(step, least + excess, "boundary")


def solve_by_eigenvalues(
    decomposition: tuple[Vector, Matrix],
    gradient: Vector,
    radius: float,
    root: RootFinder = secular_root,
) -> BallSolution:
    """Solve the subproblem to rounding, given the eigenvalues and eigenvectors of B."""
    values, vectors = decomposition
    step, multiplier, case = solve_diagonal(values, gradient @ vectors, radius, root)
    return BallSolution(vectors @ step, multiplier, case)


def solve_in_ball(matrix: Matrix, gradient: Vector, radius: float) -> BallSolution:
    """Solve the subproblem to rounding, for a finite symmetric matrix."""
    return solve_by_eigenvalues(eigen(matrix), gradient, radius)


def solve_by_bisection(matrix: Matrix, gradient: Vector, radius: float) -> BallSolution:
    """Algorithm 12. In the hard case, where that would never end, an eigenvector completes p."""
    values, vectors = eigen(matrix)
    root = partial(bisection_root, least=max(0.0, -values[0]))
    return solve_by_eigenvalues((values, vectors), gradient, radius, root)
