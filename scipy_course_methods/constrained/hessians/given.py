"""The Hessian of the Lagrangian from the Hessians that the user gave."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...curvature.rank_one import SymmetricRankOne
from ...curvature.source import HessianNotFinite, Hessians
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.kkt_system import Curvature
from .secant import LagrangianHessian, quasi_newton_model

SKIP_BELOW = 1e-6


class GivenHessians:
    """The sum of the given Hessians, plus an SR1 model of those that are missing.

    A quasi-Newton model replaces the whole after `use_quasi_newton`. It also does so in a sparse
    problem if a Hessian is missing or has no entries.
    """

    def __init__(self, program: Program, hessians: Hessians) -> None:
        self._program, self._hessians = program, hessians
        blocks = program.constraints.blocks
        self._unknown = np.concatenate(
            [np.full(b.lower.size, not b.is_linear and b.hessian is None) for b in blocks]
        )
        self.complete = hessians.given and not self._unknown.any()
        self.definite = False
        self._quasi_newton: LagrangianHessian | None = None
        self._remainder: SymmetricRankOne | None = None
        if not (self.complete or program.constraints.dense):
            self.use_quasi_newton()
        self.reset()

    def use_quasi_newton(self) -> LagrangianHessian:
        """Use a quasi-Newton model from now on."""
        self._quasi_newton, self.definite = quasi_newton_model(self._program), True
        return self._quasi_newton

    def reset(self) -> None:
        if self._quasi_newton:
            self._quasi_newton.reset()
        elif not self.complete:
            self._remainder = SymmetricRankOne(self._program.objective.x0.size, SKIP_BELOW)
            self._remainder.matrix[:] = 0.0

    def magnify(self, point: ConstrainedPoint, factor: float) -> None:
        if self._quasi_newton:
            self._quasi_newton.magnify(point, factor)

    def at(self, point: ConstrainedPoint) -> Curvature:
        if self._quasi_newton:
            return self._quasi_newton.at(point)
        return self.summed(point) or self.use_quasi_newton().at(point)

    def summed(self, point: ConstrainedPoint) -> Curvature | None:
        """Return the sum at a point, or None if a part has no entries and cannot be formed."""
        constraints = self._program.constraints
        parts: list[Any] = [self._remainder.matrix] if self._remainder else []
        if self._hessians.given:
            parts.append(self._hessians.at(point).matrix)
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if block.hessian is not None:
                part = block.hessian_at(point.x, point.multipliers[rows])
                if isinstance(part, LinearOperator):
                    part = part @ np.eye(point.x.size) if constraints.dense else None
                parts.append(part)
        if any(part is None for part in parts):
            return None
        total = sum(map(constraints.in_format, parts[1:]), constraints.in_format(parts[0]))
        if not np.isfinite(total if constraints.dense else total.data).all():
            raise HessianNotFinite
        return Curvature(total)

    def update(self, old: ConstrainedPoint, new: ConstrainedPoint) -> None:
        if self._quasi_newton:
            self._quasi_newton.update(old, new)
        elif self._remainder:
            weights = new.multipliers[: self._unknown.size] * self._unknown
            change = weights @ (new.jacobian - old.jacobian)
            if not self._hessians.given:
                change += new.gradient - old.gradient
            self._remainder.learn(new.x - old.x, change)
