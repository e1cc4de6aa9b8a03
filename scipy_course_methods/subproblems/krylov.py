"""The trust-region subproblem in a Krylov space: of products with B, or of shifted solves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..problem.arrays import EPS, Matrix, Product, Vector, dot, norm, pseudo_random
from .ball import BallSolution, solve_by_eigenvalues, solve_in_ball
from .factor import eigen
from .linear_cg import conjugate_gradients

BASIS_ENTRIES = 30_000_000  # the most entries of the stored Lanczos vectors, which then take 240 MB
MOST_VECTORS = 500  # the most Lanczos vectors that are stored, however few the variables
# The most variables for which Lanczos vectors are reorthogonalised; with more, that would cost more
# than the products it saves.
REORTHOGONALISE_UP_TO = 5_000
# The factor by which the Lanczos space grows between solves of the small problem.
CHECK_GROWTH = 1.3

SHIFTS = 5  # the most shifts with B + shift I positive definite that one subproblem uses
SOLVES = 3  # the number of solves with each shift, each of which adds a vector to the space
NEAR = 3.0  # a shift within this factor of the multiplier serves as well as the multiplier
GROWTH = 4.0  # the factor on a shift that leaves B + shift I indefinite
ATTEMPTS = 60  # the most shifts that are tried in a search for a definite B + shift I
# The most tenfold cuts of a step that negative curvature took to the boundary for little gain.
SHORTENINGS = 6
TOLERANCE = 1e-2  # the share of the model's decrease that a step by shifted solves may leave

ShiftedSolver = Callable[[float], Product | None]  # None if B + shift I is not positive definite


class Lanczos:
    """An orthonormal basis of span(v, B v, B^2 v, ...), in which B is tridiagonal."""

    def __init__(self, times: Product, start: Vector) -> None:
        n = start.size
        self.capacity = max(2, min(n, MOST_VECTORS, BASIS_ENTRIES // n))
        self.diagonal: list[float] = []
        self.couplings: list[float] = []  # the last one leads out of the space
        self.exhausted = False
        self._times, self._scale = times, 0.0
        self._vectors = np.empty((self.capacity, n))  # memory is claimed only as rows are written
        self._next = start / norm(start)

    @property
    def basis(self) -> Matrix:
        """The basis vectors, as rows."""
        return self._vectors[: len(self.diagonal)]

    def grow(self, size: int) -> None:
        """Extend the basis to `size` vectors, or as far as it goes."""
        while len(self.diagonal) < size and not self.exhausted:
            k = len(self.diagonal)
            vector = self._vectors[k] = self._next
            product = self._times(vector)
            curvature = dot(vector, product)
            if not np.isfinite(curvature):
                self.exhausted = True
                break
            self.diagonal.append(curvature)
            rest = product - curvature * vector
            if k:
                rest -= self.couplings[-1] * self._vectors[k - 1]
            if vector.size <= REORTHOGONALISE_UP_TO:
                rest -= (self.basis @ rest) @ self.basis
            coupling = norm(rest)
            self._scale = max(self._scale, norm(product))
            invariant = coupling <= 10 * EPS * self._scale or k + 1 == vector.size
            self.couplings.append(0.0 if invariant else coupling)
            self.exhausted = invariant or k + 1 == self.capacity
            rest /= coupling
            self._next = rest

    def eigen(self) -> tuple[Vector, Matrix]:
        """Return the eigenvalues and eigenvectors of the tridiagonal matrix."""
        couplings = np.array(self.couplings[:-1] or [0.0])  # LAPACK wants one even for size 1
        values, vectors, failed = lapack.dstev(self.diagonal, couplings)
        return (
            eigen(np.diag(self.diagonal) + np.diag(couplings, -1)) if failed else (values, vectors)
        )


def solve_in_krylov_space(
    times: Product,
    gradient: Vector,
    radius: float,
    tolerance: float,
    instead: tuple[int, Callable[[], BallSolution]] | None = None,
) -> BallSolution:
    """Grow the space until the residual |(B + m I) p + g| is below `tolerance` times |g|.

    `instead` is a number of products, and another solver to turn to if they are not enough.
    """
    slope = norm(gradient)
    if slope == 0:
        return BallSolution(np.zeros_like(gradient), 0.0, "interior")
    lanczos = Lanczos(times, gradient)
    while True:
        lanczos.grow(int(CHECK_GROWTH * len(lanczos.diagonal)) + 1)
        if not lanczos.diagonal:
            return BallSolution(np.full_like(gradient, np.nan), np.nan, "interior")
        first = np.zeros(len(lanczos.diagonal))
        first[0] = slope
        small = solve_by_eigenvalues(lanczos.eigen(), first, radius)
        converged = abs(lanczos.couplings[-1] * small.step[-1]) <= tolerance * slope
        if instead and not converged and len(lanczos.diagonal) >= instead[0]:
            return instead[1]()
        if converged or lanczos.exhausted:
            break
    step = small.step @ lanczos.basis
    if not converged and small.case == "interior":
        del lanczos  # out of room for vectors; conjugate gradients need none
        rest = conjugate_gradients(times, gradient + times(step), tolerance * slope, step.size)
        if norm(step + rest.x) <= radius:
            step = step + rest.x
    return small._replace(step=step * min(1.0, radius / norm(step)))


def solve_globally(
    times: Product, gradient: Vector, radius: float, tolerance: float
) -> BallSolution:
    """Solve in a Krylov space, then treat the hard case, whose eigenvector that space lacks."""
    found = solve_in_krylov_space(times, gradient, radius, tolerance)
    lanczos = Lanczos(times, pseudo_random(gradient.size))
    lanczos.grow(lanczos.capacity)
    if not lanczos.diagonal:
        return found
    values, vectors = lanczos.eigen()
    least = -values[0]
    if found.multiplier >= least - tolerance * np.abs(values).max():
        return found
    lowest = vectors[:, 0] @ lanczos.basis
    lowest /= norm(lowest)
    across = gradient - dot(gradient, lowest) * lowest
    step = conjugate_gradients(
        lambda v: times(v) + least * v, across, tolerance * norm(gradient), 10 * gradient.size
    ).x
    step -= dot(step, lowest) * lowest
    along = np.sqrt(max(radius**2 - dot(step, step), 0.0))
    return BallSolution(step - np.copysign(along, dot(gradient, lowest)) * lowest, least, "hard")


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
    """Minimise 1/2 p^T B p + gradient^T p in the ball. No shift below `least` is definite.

    The space is spanned by solves with B + shift I. With a shift near the multiplier a few are
    enough, however ill-conditioned B is. The space holds the gradient, so the step is at least as
    good as Cauchy's wherever the search ends.
    """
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
