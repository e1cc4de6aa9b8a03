"""The elastic quadratic program, and its solution from a guess at the active set.

    minimise  g^T p + 1/2 p^T B p + sum_i penalty_i * distance((C p)_i, [lower_i, upper_i])

B is positive definite, and C is A stacked on the identity. The penalties make the program solvable
even if its constraints conflict; those of the bounds are so high that the bounds always hold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..problem.arrays import Matrix, Sparse, Vector, largest
from .kkt_system import Curvature, KKTSystem

RIGID = 1e11  # the weight of an active row; refinement makes up for its being finite
REFINEMENTS = 6
TOLERANCE = 1e-10  # relative, on each row and each multiplier

# What a row does at a solution, signed as its multiplier: + at the upper limit, - at the lower.
INACTIVE, ACTIVE, VIOLATED = 0, 1, 2
States = NDArray[np.int_]


class ElasticQP(NamedTuple):
    """The data of the program, scaled so that steps, rows and multipliers are near 1."""

    hessian: Curvature
    gradient: Vector
    rows: Matrix | Sparse
    lower: Vector
    upper: Vector
    penalties: Vector
    factorised: dict[bytes, KKTSystem]  # the latest face's system; other limits can reuse it

    def apply(self, step: Vector) -> Vector:
        """Return C @ step."""
        return np.concatenate([self.rows @ step, step])

    def stationarity(self, step: Vector, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian, g + B p + C^T y."""
        m = self.rows.shape[0]
        pull: Vector = multipliers[:m] @ self.rows + multipliers[m:]
        return self.gradient + self.hessian.times(step) + pull


class QPStep(NamedTuple):
    """A solution of the program."""

    step: Vector
    multipliers: Vector
    states: States


def solve_from_guess(qp: ElasticQP, guess: QPStep, rounds: int) -> QPStep | None:
    """Solve with the guessed rows as equalities, and correct the guess by what that shows.

    This is the primal-dual active-set method. Near a solution of the nonlinear problem it ends in
    one round, but it can cycle: return None if the KKT conditions do not hold after `rounds`.
    """
    equality = qp.lower == qp.upper
    states = np.where(equality & (guess.states == INACTIVE), ACTIVE, guess.states)
    for _ in range(rounds):
        active = np.abs(states) == ACTIVE
        limits = np.where(states > 0, qp.upper, np.where(states < 0, qp.lower, 0.0))
        known = np.where(active, guess.multipliers, np.sign(states) * qp.penalties)
        step, multipliers = solve_on_face(qp, active, limits, known)
        if not np.isfinite(multipliers).all():
            return None
        values = qp.apply(step)
        slack, spare = TOLERANCE * largest(step) + 1e-15, TOLERANCE * largest(qp.gradient)
        new = states.copy()
        new[(states == INACTIVE) & (values > qp.upper + slack)] = ACTIVE
        new[(states == INACTIVE) & (values < qp.lower - slack)] = -ACTIVE
        new[active & ~equality & (states * multipliers < -spare)] = INACTIVE
        satisfied = (np.abs(states) == VIOLATED) & (np.sign(states) * (values - limits) < -slack)
        new[satisfied] //= VIOLATED
        costly = active & (np.abs(multipliers) > qp.penalties) & (new != INACTIVE)
        new[costly] = VIOLATED * np.sign(multipliers[costly])
        if np.array_equal(new, states):
            exact = (np.abs(values - limits)[active] <= 10 * slack).all()
            return QPStep(step, multipliers, states) if exact else None
        states = new
    return None


def solve_on_face(
    qp: ElasticQP, active: NDArray[np.bool_], limits: Vector, multipliers: Vector
) -> tuple[Vector, Vector]:
    """Minimise with the active rows at their limits and the other multipliers held as given.

    Where active rows are redundant, their multipliers stay as near to the given ones as they can.
    """
    if (key := active.tobytes()) not in qp.factorised:
        qp.factorised.clear()
        qp.factorised[key] = KKTSystem(qp.hessian, qp.rows, np.where(active, RIGID, 0.0))
    system = qp.factorised[key]
    step, miss = np.zeros_like(qp.gradient), limits * active
    for count in range(REFINEMENTS):
        more, change = system.solve(-qp.stationarity(step, multipliers), miss)
        step, multipliers = step + more, multipliers + change
        before, miss = largest(miss), (limits - qp.apply(step)) * active
        if not 1e-14 * largest(step) < largest(miss) < (0.5 * before if count else np.inf):
            break
    return step, multipliers
