"""Damped linear least squares with a large sparse Jacobian: by LSMR, or by a factorisation."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from ...problem.arrays import EPS, Product, Vector, norm
from ...subproblems.symmetric import Factoriser
from .jacobians import Jacobian

BY_LSMR, BY_LDL, BY_LU = range(3)
LSMR_TOLERANCE = 1e-14  # it does not resolve directions that J shrinks by more than this
LSMR_PATIENCE = 100  # iterations after which a sparse factorisation is likely to be cheaper
LSMR_GAVE_UP = (3, 6, 7)  # its codes for the limits on the condition number and the iterations
# Beside columns of length 1. Without pivoting, rounding grows as the inverse square of this.
LEAST_DAMPING = {BY_LDL: 1e-5, BY_LU: 1e-12}


@dataclass
class SparseSolver:
    """How a run solves its linear problems. It moves to the next method when one is too weak.

    LSMR needs no memory, L D L^T copes with any spread of singular values down to its least
    damping, and LU with pivoting goes below that at a cost in fill.
    """

    may_factorise: bool = True
    lsmr_options: dict[str, Any] = field(default_factory=dict)
    method: int = BY_LSMR
    factoriser: Factoriser = field(default_factory=Factoriser)

    def refine(self) -> bool:
        """Move on from L D L^T to LU, which needs less damping; return whether it did."""
        was, self.method = self.method, BY_LU if self.method == BY_LDL else self.method
        return self.method != was


class DampedSystem:
    """Minimises |J p + r|^2 + |damping * p / units|^2, where J * units has unit columns."""

    def __init__(
        self, solver: SparseSolver, jacobian: Jacobian, units: Vector, damping: Vector
    ) -> None:
        self._solver, self._jacobian, self._units = solver, jacobian, units
        self._damping = self._wanted = damping
        self._may_factorise = solver.may_factorise and sparse.issparse(jacobian)
        self._solve: Product | None = None
        self._passes = 0
        self.gave_up = False

    @property
    def is_exact(self) -> bool:
        """Whether the last step is good to rounding, and needs no second pass."""
        return self._solve is None or self._passes > 1

    @property
    def weights(self) -> Vector:
        """The damping in the user's units, with what the factorisation had to add."""
        return np.where(self._units > 0, self._damping / self._units, 0.0)

    def step(self, residuals: Vector) -> Vector:
        """Return the p for these residuals."""
        self._passes += 1
        if not (self._may_factorise and self._solver.method != BY_LSMR):
            step = self._by_lsmr(residuals)
            if not (self.gave_up and self._may_factorise):
                return step * self._units
            self._solver.method, self.gave_up = BY_LDL, False
        self._solve = self._solve or self._factorised()
        whole = self._solve(np.concatenate([-residuals, np.zeros(self._units.size)]))
        return whole[residuals.size :] * self._units

    def descent(self, gradient: Vector) -> Vector | None:
        """Return the p for residuals of which only J^T r is known, if there is a factorisation."""
        if self._solve is None:
            return None
        m = self._jacobian.shape[0]
        target = np.concatenate([np.zeros(m), gradient * self._units / self._corner])
        return self._solve(target)[m:] * self._units

    def _by_lsmr(self, residuals: Vector) -> Vector:
        jacobian, transposed, units, damping = (
            self._jacobian,
            self._jacobian.T,
            self._units,
            self._damping,
        )
        m, n = jacobian.shape
        stacked = LinearOperator(
            (m + n, n),
            lambda v: np.concatenate([jacobian @ (units * v), damping * v]),
            lambda u: units * (transposed @ u[:m]) + damping * u[m:],
            dtype=float,
        )
        options = {"atol": LSMR_TOLERANCE, "btol": LSMR_TOLERANCE, "conlim": 0}
        options["maxiter"] = LSMR_PATIENCE if self._may_factorise else 2 * LSMR_PATIENCE + 10 * n
        target = -np.concatenate([residuals, np.zeros(n)])
        size = norm(target) or 1.0
        step, reason, *_ = lsmr(stacked, target / size, **options | self._solver.lsmr_options)
        self.gave_up = reason in LSMR_GAVE_UP
        return cast(Vector, size * step)

    def _factorised(self) -> Product:
        """Factorise [[a I, A], [A^T, -D^2 / a]], which keeps a dense row of A from filling it."""
        solver, (m, _) = self._solver, self._jacobian.shape
        matrix = sparse.csr_array(self._jacobian, copy=True)
        matrix.data *= self._units[matrix.indices]
        system = sparse.csr_array(sparse.bmat([[None, matrix], [matrix.T, None]], format="csr"))
        self._damping = np.where(
            self._units > 0, np.maximum(self._wanted, LEAST_DAMPING[solver.method]), 1.0
        )
        a = self._corner = max(self._damping.min(), EPS**0.5)
        shift = np.concatenate([np.full(m, a), -(self._damping**2) / a])
        factor = solver.factoriser.ldl(system, shift) if solver.method == BY_LDL else None
        return solver.factoriser.lu(system, shift) if factor is None else factor.solve
