"""The elastic quadratic program, solved from a guess at the active set or by Mehrotra's method.

    minimise  g^T p + 1/2 p^T B p + sum_i penalty_i * distance((C p)_i, [lower_i, upper_i])

B is positive definite, and C is A stacked on the identity. The penalties make the program solvable
even if its constraints conflict; those of the bounds are so high that the bounds always hold.

Mehrotra's interior-point method needs no guess. There each finite limit of each row reads
sign * (C p)_i - limit = excess - slack. Its multiplier lies between a floor (0, or -penalty for an
equality) and the penalty. The slack is complementary to the multiplier's distance from the floor,
and the excess to its distance from the penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...problem.arrays import Mask, Matrix, Vector, is_finite, largest
from .kkt_system import ACTIVE_WEIGHT, EqualityQP, KKTSystem

# The error allowed in a row, relative to the step, and in a multiplier's sign, relative to g.
TOLERANCE = 1e-10

# What a row does at a solution, signed as its multiplier: + at the upper limit, - at the lower.
INACTIVE, ACTIVE, VIOLATED = 0, 1, 2
States = NDArray[np.int_]

ITERATIONS = 100  # the most iterations of Mehrotra's method
TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step of Mehrotra's method may go
FIRST_MU = 10.0  # the first value of each complementary product, in the scaled program
# The errors of Mehrotra's method at which the active set is read off and tried.
POLISH_AT = (1e-7, 1e-10, 1e-13)
# The most active-set rounds from the caller's guess, before Mehrotra's method takes over.
WARM_ROUNDS = 8
POLISH_ROUNDS = 3  # the most active-set rounds from a guess that Mehrotra's method has made
# The most iterations without a smaller error, once Mehrotra's method is near the solution.
PATIENCE = 15


class ElasticQP(NamedTuple):
    """The data of the program, scaled so that steps, rows and multipliers are near 1."""

    quadratic: EqualityQP  # B, g and A
    lower: Vector
    upper: Vector
    equality: Mask
    penalties: Vector


class QPStep(NamedTuple):
    """A solution of the program."""

    step: Vector
    multipliers: Vector
    states: States
    meets_all: bool = False  # whether it is known to meet every row


def solve_from_guess(qp: ElasticQP, states: States, guess: Vector, rounds: int) -> QPStep | None:
    """Solve with the guessed rows as equalities, and correct the guess by what that shows.

    This is the primal-dual active-set method. Near a solution of the nonlinear problem it ends in
    one round, but it can cycle: return None if the KKT conditions do not hold after `rounds`.
    `guess` holds multipliers, and `states` must not call an equality inactive.
    """
    m, sign_tolerance = qp.quadratic.rows.shape[0], TOLERANCE * largest(qp.quadratic.gradient)
    for _ in range(rounds):
        active, violated = states.astype(bool), np.abs(states[:m]) == VIOLATED
        limits, known = np.where(states > 0, qp.upper, qp.lower), guess * active
        if is_elastic := bool(np.count_nonzero(violated)):
            active[:m] &= ~violated
            known[:m][violated] = (states * qp.penalties / VIOLATED)[:m][violated]
        values, multipliers = qp.quadratic.solve(active, limits, known)
        row_tolerance = TOLERANCE * largest(values[m:]) + 1e-15
        if not (row_tolerance < np.inf and is_finite(multipliers)):
            return None
        outside = np.maximum(values - qp.upper, qp.lower - values) > row_tolerance
        released = (states * multipliers < -sign_tolerance) & ~qp.equality
        above_penalty = np.abs(multipliers) > qp.penalties
        if not (is_elastic or np.count_nonzero(outside | released | above_penalty)):
            return QPStep(values[m:], multipliers, states, True)
        new = np.where(outside & (states == INACTIVE), np.sign(values - qp.upper), states)
        new[released] = INACTIVE
        if np.count_nonzero(above_penalty := (above_penalty & ~released)[:m]):
            new[:m][above_penalty] = VIOLATED * np.sign(multipliers[:m][above_penalty])
        if is_elastic:
            met = violated & (np.sign(states) * (values - limits) < -row_tolerance)[:m]
            new[:m][met] //= VIOLATED  # they become ACTIVE, with the same sign
        if not np.count_nonzero(new - states):
            exact = (np.abs(values - limits)[active] <= 10 * row_tolerance).all()
            return QPStep(values[m:], multipliers, states) if exact else None
        states = new.astype(int)
    return None


def solve_elastic_qp(qp: ElasticQP, states: States, guess: Vector) -> QPStep:
    """Solve the program: from the guess if it is nearly right, and otherwise from scratch."""
    if found := solve_from_guess(qp, states, guess, WARM_ROUNDS):
        return found
    path = _CentralPath(qp)
    targets = list(POLISH_AT)
    best, least, stagnant_steps = path.solution(), np.inf, 0
    for _ in range(ITERATIONS):
        error = path.advance()
        stagnant_steps += 1
        if error < least:
            best, least, stagnant_steps = path.solution(), error, 0
        if error <= targets[0]:
            if found := solve_from_guess(qp, best.states, best.multipliers, POLISH_ROUNDS):
                return found
            targets = [target for target in targets if target < error]
            if not targets:
                return best
        if np.isnan(error) or (stagnant_steps > PATIENCE and least < 1e-4):
            break
    return solve_from_guess(qp, best.states, best.multipliers, POLISH_ROUNDS) or best


class _CentralPath:
    """The iterate. `primal` holds (slack, excess) and `dual` the two distances, as rows."""

    def __init__(self, qp: ElasticQP) -> None:
        self.qp, equality = qp, qp.equality
        above = np.flatnonzero(qp.upper < np.inf)
        below = np.flatnonzero((qp.lower > -np.inf) & ~equality)
        self.row = np.concatenate([above, below])
        self.sign = np.repeat([1.0, -1.0], [above.size, below.size])
        self.limit = np.concatenate([qp.upper[above], -qp.lower[below]])
        self.equality = equality[self.row]
        penalty = qp.penalties[self.row]
        inside = np.minimum(FIRST_MU / np.maximum(np.abs(self.limit), 1.0), penalty / 2)
        self.multiplier = np.where(self.equality, 0.0, inside)
        self.dual = np.array([np.where(self.equality, penalty, inside), penalty - self.multiplier])
        self.primal = FIRST_MU / self.dual
        self.step = np.zeros_like(qp.quadratic.gradient)

    def by_row(self, values: Vector) -> Vector:
        """Sum over the limits of each row."""
        return np.bincount(self.row, values, self.qp.lower.size).astype(float, copy=False)

    def residuals(self) -> tuple[Vector, Vector]:
        quadratic, (slack, excess) = self.qp.quadratic, self.primal
        dual = quadratic.stationarity(self.step, self.by_row(self.sign * self.multiplier))
        return dual, self.sign * quadratic.apply(self.step)[self.row] - self.limit - excess + slack

    def advance(self) -> float:
        """Take a predictor-corrector step, and return the error that remains."""
        if not self.row.size:
            return np.nan
        stationarity, primal_residual = self.residuals()
        weights = 1 / ((self.primal / self.dual).sum(axis=0) + 1 / ACTIVE_WEIGHT)
        row_weights = self.by_row(weights)
        system = KKTSystem(self.qp.quadratic.hessian, self.qp.quadratic.rows, row_weights)

        def newton(products: Matrix) -> tuple[Vector, Vector, Matrix, Matrix]:
            """Return the step that changes primal * dual by `products`."""
            shares = products / self.dual
            target = shares[1] - shares[0] - primal_residual
            mean = self.by_row(self.sign * weights * target) / np.maximum(row_weights, 1e-300)
            step, y = system.solve(-stationarity, mean)
            own = self.sign * (y / np.maximum(row_weights, 1e-300) + mean)[self.row]
            alone = weights == row_weights[self.row]
            change = np.where(alone, self.sign * y[self.row], weights * (own - target))
            dual = np.array([change, -change])
            return step, change, shares - self.primal / self.dual * dual, dual

        products = self.primal * self.dual
        mu = products.mean()
        _, _, primal, dual = newton(-products)
        length = self.longest(primal, dual)
        centring = (
            ((self.primal + length * primal) * (self.dual + length * dual)).mean() / mu
        ) ** 3
        second_order = primal * dual * (1.0 if length > 0.1 else length)
        step, change, primal, dual = newton(min(centring, 1.0) * mu - products - second_order)
        length = min(1.0, TO_BOUNDARY * self.longest(primal, dual, 2.0))
        self.step = self.step + length * step
        self.multiplier = self.multiplier + length * change
        self.primal, self.dual = self.primal + length * primal, self.dual + length * dual
        sizes = 1 + largest(self.multiplier), 1 + np.abs(self.limit) + largest(self.step)
        infeasible = max(largest(stationarity) / sizes[0], largest(primal_residual / sizes[1]))
        return float(np.maximum((1 - length) * infeasible, (self.primal * self.dual).mean()))

    def longest(self, primal: Matrix, dual: Matrix, most: float = 1.0) -> float:
        """Return the longest step that keeps the complementary pairs positive."""
        return float(1 / max(1 / most, -(primal / self.primal).min(), -(dual / self.dual).min()))

    def solution(self) -> QPStep:
        (slack, excess), (above_floor, below_penalty) = self.primal, self.dual
        states = np.where(self.equality | (slack < above_floor), ACTIVE * self.sign, 0.0)
        states = np.where(excess > below_penalty, VIOLATED * self.sign, states)
        states = np.where(self.equality & (slack > above_floor), -VIOLATED, states)
        multipliers = self.by_row(self.sign * self.multiplier * (states != 0))
        return QPStep(self.step, multipliers, self.by_row(states).astype(int))
