"""The trust-region subproblem in a space spanned by solves with B + shift I.

With a shift near the multiplier a few solves are enough, however ill-conditioned B is. The space
holds the gradient, so the step is at least as good as Cauchy's wherever the search ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..problem.arrays import EPS, Product, Vector, dot, norm
from .ball import BallSolution, solve_in_ball

SHIFTS, SOLVES = 5, 3  # shifts that prove definite, and solves with each
NEAR = 3.0  # a shift within this factor of the multiplier serves as well as the multiplier
GROWTH, ATTEMPTS = 4.0, 60  # of a shift that leaves the matrix indefinite
SHORTENINGS = 6  # each by a factor of 10
TOLERANCE = 1e-2  # the share of the model's decrease that may be left

ShiftedSolver = Callable[[float], Product | None]  # None if B + shift I is not positive definite


class _Space:
    """An orthonormal basis that starts with the gradient, and its products with B."""

    def __init__(self, times: Product, gradient: Vector) -> None:
        self._times, self._gradient, self._size = times, gradient, 0
        self._basis, self._products = np.empty((2, 1 + SHIFTS * SOLVES, gradient.size))
        self.extend(gradient)

    def extend(self, vector: Vector) -> Vector:
        """Add what is new in a vector, and return the latest vector of the basis."""
        basis = self._basis[: self._size]
        for _ in range(2):  # once is not enough for a vector that is nearly in the space
            vector = vector - (basis @ vector) @ basis
            vector /= (left := norm(vector))
        if left > 0.5:
            self._basis[self._size], self._products[self._size] = vector, self._times(vector)
            self._size += 1
        latest: Vector = self._basis[self._size - 1]
        return latest

    def solve(self, radius: float) -> tuple[BallSolution, Vector, float]:
        """Return the solution in the space, its residual (B + m I) p + g, and its decrease."""
        basis, products, g = self._basis[: self._size], self._products[: self._size], self._gradient
        small = solve_in_ball(basis @ products.T, basis @ g, radius)
        step, product = small.step @ basis, small.step @ products
        return (
            small._replace(step=step),
            g + product + small.multiplier * step,
            -dot(g + product / 2, step),
        )


def solve_by_shifts(
    times: Product, solver: ShiftedSolver, least: float, gradient: Vector, radius: float
) -> BallSolution:
    """Minimise 1/2 p^T B p + gradient^T p in the ball. No shift below `least` is definite."""
    if (solve := solver(0.0)) and norm(newton := -solve(gradient)) <= radius:
        return BallSolution(newton, 0.0, "interior")
    space, slope = _Space(times, gradient), norm(gradient) / radius
    if is_definite := solve is not None:
        shift, correction = 0.0, newton
    else:
        found, residual, _ = space.solve(radius)
        shift = max(found.multiplier, 1.5 * least, math.sqrt(EPS) * slope)
    for _ in range(SHIFTS):
        if solve is None:
            solve, shift, least = _definite(solver, shift, least)
            correction = solve(residual)
        latest = space.extend(correction)
        for _ in range(SOLVES - 1):
            latest = space.extend(solve(latest))
        found, residual, decrease = space.solve(radius)
        correction = solve(residual)
        better = max(found.multiplier, math.sqrt(least * shift), EPS * slope)
        if shift <= NEAR * better and not dot(correction, residual) > TOLERANCE * decrease:
            break
        if not shift / NEAR <= better <= NEAR * shift:
            solve, shift = None, better
    return found if is_definite else _no_longer_than_useful(space, found, decrease, radius)


def _no_longer_than_useful(
    space: _Space, found: BallSolution, decrease: float, radius: float
) -> BallSolution:
    """Shorten a step that negative curvature took to the boundary for next to no decrease."""
    matters = found.multiplier * radius**2 > 10 * TOLERANCE * decrease  # d decrease / d log radius
    for _ in range(0 if matters else SHORTENINGS):
        shorter, _, shorter_decrease = space.solve(radius := radius / 10)
        if not shorter_decrease >= (1 - TOLERANCE) * decrease:
            break
        found = shorter._replace(case="interior")
    return found


def _definite(solver: ShiftedSolver, shift: float, least: float) -> tuple[Product, float, float]:
    """Raise a shift until it is definite. Return its solver, itself, and the last that was not."""
    for _ in range(ATTEMPTS):
        if solve := solver(shift):
            return solve, shift, least
        least, shift = shift, GROWTH * shift
    return lambda vector: vector / shift, shift, least
