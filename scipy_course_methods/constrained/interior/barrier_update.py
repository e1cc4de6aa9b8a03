"""The choice of the barrier parameter mu, and of the direction to search along."""

from __future__ import annotations

from typing import NamedTuple

from ...problem.arrays import Vector, dot
from .barrier import Barrier, Direction, Iterate, longest_step
from .primal_dual import NewtonEquations

# (tolerance, least factor on mu) with an exact Hessian. mu falls once the error of its barrier
# problem is at most tolerance * mu for each bound.
EXACT = (1.0, 1e-3)
# (tolerance, least factor on mu) with a secant Hessian, which underestimates the barrier problem's
# error.
SECANT = (0.1, 0.1)
# (tolerance, least factor on mu) with a shifted Hessian, which underestimates the barrier problem's
# error.
SHIFTED = (0.01, 0.1)
SLOWEST_FALL = 0.2  # the largest factor on mu when it falls
LEAST_MU = 1e-30  # the least mu, relative to the first
# A step is short if it is below this share of the Newton step. mu does not fall at such a step.
SHORT = 0.5
JAMMED_STEPS = 3  # the number of short steps in a row that suggests that mu fell too soon
# Short steps raise mu only if the barrier problem's error exceeds this many times mu for each
# bound.
JAMMED = 1e3
RISES = 5  # the most times that mu is raised in a run
AFTER_RISE = 1e-2  # a raised mu is this share of the barrier problem's error for each bound


class NewtonStep(NamedTuple):
    """A direction, and the equations and the products d * z that it solves."""

    equations: NewtonEquations
    direction: Direction
    products: Vector | float
    affine: Direction  # the affine-scaling step (mu = 0) if it was computed, else a stand-in


class BarrierUpdate:
    """Lowers mu as far as the step for mu = 0 shows to be safe (Mehrotra, 1992)."""

    def __init__(self, barrier: Barrier, mu: float) -> None:
        self._barrier, self.mu, self._first = barrier, mu, mu
        self._short_steps = self._rises = 0

    def next_step(self, equations: NewtonEquations, exact: bool) -> NewtonStep:
        """Update mu at an iterate, and return the direction for it."""
        iterate, count = equations.iterate, self._barrier.count
        tolerance, fastest = SHIFTED if equations.system.shift else EXACT if exact else SECANT
        direction = affine = equations.direction(self.mu)
        if not count:
            return NewtonStep(equations, direction, self.mu, direction)
        self._short_steps = self._short_steps + 1 if (iterate.point.step or 1.0) < SHORT else 0
        mu, error = self.mu, self._barrier_error(iterate, direction) / count
        if error > JAMMED * mu and self._short_steps >= JAMMED_STEPS and self._rises < RISES:
            self._short_steps, self._rises = 0, self._rises + 1
            self.mu = min(max(self._first, equations.system.sizes.f), AFTER_RISE * error)
        elif error <= tolerance * mu and min(_lengths(iterate, direction)) >= SHORT:
            affine = equations.direction(0.0)
            suggested = min(_mehrotra_mu(iterate, affine), SLOWEST_FALL * mu)
            self.mu = max(suggested, fastest * mu, LEAST_MU * self._first)
        if self.mu != mu:
            direction = equations.direction(self.mu)
        return NewtonStep(equations, *self._corrected(equations, direction), affine)

    def _barrier_error(self, iterate: Iterate, direction: Direction) -> float:
        """Return |slope of phi - y @ (c - s)| + |y @ (c - s)|, with y taken after the step."""
        violation_term = dot(iterate.y + direction.y, iterate.primal_residual)
        return abs(self._barrier.slope(iterate, direction, self.mu) - violation_term) + abs(
            violation_term
        )

    def _corrected(
        self, equations: NewtonEquations, plain: Direction
    ) -> tuple[Direction, Vector | float]:
        """Apply Mehrotra's corrector for the product dd * dz, if that lengthens a blocked step."""
        iterate, mu, slope = equations.iterate, self.mu, self._barrier.slope
        primal, dual = _lengths(iterate, plain)
        if min(primal, dual) < 1:
            products = mu - primal * dual * plain.distances * plain.z
            corrected = equations.direction(products)
            descends = slope(iterate, corrected, mu) < max(0.0, 2 * slope(iterate, plain, mu))
            if descends and min(_lengths(iterate, corrected)) >= min(primal, dual):
                return corrected, products
        return plain, mu


def _lengths(iterate: Iterate, direction: Direction) -> tuple[float, float]:
    """Return the longest steps that keep d, and z, from turning negative."""
    return longest_step(iterate.distances, direction.distances), longest_step(
        iterate.z, direction.z
    )


def _mehrotra_mu(iterate: Iterate, direction: Direction) -> float:
    """Return Mehrotra's mu: mean(d * z) times (d @ z after the step / d @ z now)^3."""
    primal, dual = _lengths(iterate, direction)
    now = dot(iterate.distances, iterate.z)
    after = dot(iterate.distances + primal * direction.distances, iterate.z + dual * direction.z)
    return (after / now) ** 3 * now / iterate.z.size
