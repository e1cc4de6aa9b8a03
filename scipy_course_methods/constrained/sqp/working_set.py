"""The plain step of SQP: Newton's step on the KKT conditions of the rows that are active.

Near a solution the active set stays the same, and this is all that an iteration needs (Nocedal and
Wright, sections 18.1 and 18.2). The elastic quadratic program takes over where it fails.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ...problem.arrays import Mask, Matrix, Vector

ROUNDS = 3  # guesses at the active set, each corrected by what the last one showed


class WorkingSet:
    """Minimises g^T p + p^T B p / 2 over below <= (J p, p) <= above, for a definite B.

    `states` marks the rows and bounds that are held: -1 at the lower limit and +1 at the upper one.
    """

    def __init__(
        self, hessian: Matrix, gradient: Vector, jacobian: Matrix, states: Vector, equality: Mask
    ) -> None:
        m, n = jacobian.shape
        self._m, self._gradient, self._equality, self.states = m, gradient, equality, states
        # This matrix takes (multipliers, p) to (J p, J^T multipliers + B p).
        self._matrix = matrix = np.zeros((m + n, m + n))
        matrix[:m, m:], matrix[m:, :m], matrix[m:, m:] = jacobian, jacobian.T, hessian

    def solve(self, below: Vector, above: Vector) -> tuple[Vector, Vector] | None:
        """Return the step and the multipliers, or None if the guesses do not settle."""
        for _ in range(ROUNDS):
            states, held = self.states, self.states != 0
            if (
                found := self._held_as_equalities(held, np.where(states > 0, above, below))
            ) is None:
                return None
            changes, multipliers = found
            crossed = ((changes > above) | (changes < below)) & ~held
            released = (states * multipliers < 0) & ~self._equality
            if not np.count_nonzero(crossed | released):
                return changes[self._m :], multipliers
            self.states = np.where(crossed, np.sign(changes - above), states * ~released)
        return None

    def _held_as_equalities(self, held: Mask, limits: Vector) -> tuple[Vector, Vector] | None:
        """Solve the KKT system; return (J p, p) and the multipliers, unless it is singular."""
        m, matrix = self._m, self._matrix
        target = np.where(held, limits, 0.0)
        solution = target.copy()
        solution[:m], target[m:] = 0.0, -self._gradient
        is_unknown = held.copy()
        is_unknown[m:] = ~held[m:]
        if (unknown := is_unknown.nonzero()[0]).size:
            system = matrix.take(unknown, 0).take(unknown, 1)
            right = (target - matrix.dot(solution)).take(unknown)
            _, _, solution[unknown], is_singular = lapack.dgesv(system, right, 1, 1)
            if is_singular:
                return None
        changes = matrix.dot(solution)
        on_bounds = (target[m:] - changes[m:]) * held[m:]
        changes[m:], solution[m:] = solution[m:], on_bounds
        return changes, solution
