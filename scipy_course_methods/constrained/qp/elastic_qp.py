"""The elastic quadratic program, and its solution from a guess at the active set.

    minimise  g^T p + 1/2 p^T B p + sum_i penalty_i * distance((C p)_i, [lower_i, upper_i])

B is positive definite, and C is A stacked on the identity. The penalties make the program solvable
even if its constraints conflict; those of the bounds are so high that the bounds always hold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...problem.arrays import Mask, Vector, is_finite, largest
from .equality_qp import EqualityQP

TOLERANCE = 1e-10  # relative, on each row and each multiplier

# What a row does at a solution, signed as its multiplier: + at the upper limit, - at the lower.
INACTIVE, ACTIVE, VIOLATED = 0, 1, 2
States = NDArray[np.int_]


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
