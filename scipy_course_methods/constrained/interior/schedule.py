"""The choice of the barrier parameter mu, and of the direction to search along."""

from __future__ import annotations

from typing import NamedTuple

from ...problem.arrays import Vector, dot
from .barrier import Barrier, Direction, Iterate, longest_step
from .primal_dual import NewtonEquations

# mu falls once what is left of its own problem is below a share of count * mu, which is what the
# barrier costs. Here are that share and the smallest factor on mu, for each kind of Hessian. A
# secant or a shifted one hides much of what is left.
EXACT, SECANT, SHIFTED = (1.0, 1e-3), (0.1, 0.1), (0.01, 0.1)
SLOWEST_FALL = 0.2
LEAST_MU = 1e-30  # times the first
# mu was lowered too soon if steps stay short while this many times count * mu is left.
SHORT, JAMMED_STEPS, JAMMED, RISES = 0.5, 3, 1e3, 5
AFTER_RISE = 1e-2  # count * mu, as a share of what is left


class Aim(NamedTuple):
    """A direction, and the equations and the products gap * z that it solves."""

    equations: NewtonEquations
    direction: Direction
    products: Vector | float
    to_solution: Direction  # the nearest at hand to the step for mu = 0


class Schedule:
    """Lowers mu as far as the step for mu = 0 shows to be safe (Mehrotra, 1992)."""

    def __init__(self, barrier: Barrier, mu: float) -> None:
        self._barrier, self.mu, self._first = barrier, mu, mu
        self._short_steps = self._rises = 0

    def aim(self, equations: NewtonEquations, exact: bool) -> Aim:
        """Update mu at an iterate, and return the direction for it."""
        iterate, count = equations.iterate, self._barrier.count
        solved, fastest = SHIFTED if equations.system.shift else EXACT if exact else SECANT
        direction = to_solution = equations.direction(self.mu)
        if not count:
            return Aim(equations, direction, self.mu, direction)
        self._short_steps = self._short_steps + 1 if (iterate.point.step or 1.0) < SHORT else 0
        mu, left = self.mu, self._left(iterate, direction) / count
        if left > JAMMED * mu and self._short_steps >= JAMMED_STEPS and self._rises < RISES:
            self._short_steps, self._rises = 0, self._rises + 1
            self.mu = min(max(self._first, equations.system.scale.f), AFTER_RISE * left)
        elif left <= solved * mu and min(_lengths(iterate, direction)) >= SHORT:
            to_solution = equations.direction(0.0)
            probed = min(_probed_mu(iterate, to_solution), SLOWEST_FALL * mu)
            self.mu = max(probed, fastest * mu, LEAST_MU * self._first)
        if self.mu != mu:
            direction = equations.direction(self.mu)
        return Aim(equations, *self._corrected(equations, direction), to_solution)

    def _left(self, iterate: Iterate, direction: Direction) -> float:
        """Return what the barrier problem could still gain, and what its violation is worth."""
        worth = dot(iterate.y + direction.y, iterate.miss)
        return abs(self._barrier.slope(iterate, direction, self.mu) - worth) + abs(worth)

    def _corrected(
        self, equations: NewtonEquations, plain: Direction
    ) -> tuple[Direction, Vector | float]:
        """Allow for the product of the changes in gap and z, if that lengthens a blocked step."""
        iterate, mu, slope = equations.iterate, self.mu, self._barrier.slope
        primal, dual = _lengths(iterate, plain)
        if min(primal, dual) < 1:
            products = mu - primal * dual * plain.gaps * plain.z
            bent = equations.direction(products)
            descends = slope(iterate, bent, mu) < max(0.0, 2 * slope(iterate, plain, mu))
            if descends and min(_lengths(iterate, bent)) >= min(primal, dual):
                return bent, products
        return plain, mu


def _lengths(iterate: Iterate, direction: Direction) -> tuple[float, float]:
    """Return the longest steps that keep the gaps, and the multipliers, from turning negative."""
    return longest_step(iterate.gaps, direction.gaps), longest_step(iterate.z, direction.z)


def _probed_mu(iterate: Iterate, direction: Direction) -> float:
    """Return the mean of gap * z, times the cube of the share of it that a direction leaves."""
    primal, dual = _lengths(iterate, direction)
    now = dot(iterate.gaps, iterate.z)
    after = dot(iterate.gaps + primal * direction.gaps, iterate.z + dual * direction.z)
    return (after / now) ** 3 * now / iterate.z.size
