"""Sequential quadratic programming: Newton's method on the KKT conditions (text 1, chapter 6)."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ...curvature.source import HessianNotFinite
from ...problem.arrays import dot
from ...problem.calls import LimitReached
from ...problem.objective import Stalled
from ..hessians import LagrangianHessian
from ..point import ConstrainedPoint, Prediction
from ..program import Program
from .merit import MeritSearch
from .multipliers import (
    PenaltyUpdate,
    carry_multipliers,
    estimate_first_multipliers,
    fit_multipliers,
)
from .quadratic_model import Linearisation, Proposal


class SQP:
    """The algorithm; see `ConstrainedAlgorithm`."""

    is_interior = False

    def __init__(self, program: Program, hessian: LagrangianHessian) -> None:
        self._program, self._hessian = program, hessian
        self._penalty: PenaltyUpdate | None = None  # until the first start

    def __call__(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Minimise a quadratic model under the linearised constraints, and search along that step.

        p minimises g^T p + p^T B p / 2 + penalty * violation(c + J p), and x+ = x + t p with t from
        a search on the l1 merit function (Nocedal and Wright, chapter 18).
        """
        program, hessian, search = self._program, self._hessian, MeritSearch(self._program)
        model, proposal = self._first_model(point, search)
        is_first = hessian.definite
        while True:
            previous, point = point, search(model, proposal, is_first)
            carry_multipliers(program, point, proposal, not hessian.definite)
            hessian.update(previous, point)
            self._adjust(previous, point, proposal, search, is_first)
            is_first = False
            try:
                model, proposal = self._solve_model(point)
            except (Stalled, HessianNotFinite, LimitReached):  # the step to here still counts
                program.set_multipliers(point, point.multipliers)
                yield point
                raise
            yield point

    def _first_model(
        self, point: ConstrainedPoint, search: MeritSearch
    ) -> tuple[Linearisation, Proposal]:
        """Solve the model at a start. Its Hessian needs multipliers if exact, and else a scale."""
        program, hessian = self._program, self._hessian
        if not hessian.definite:
            estimate_first_multipliers(program, point)
        self._penalty = PenaltyUpdate(program, hessian)
        model, proposal = self._solve_model(point)
        if hessian.definite and (factor := search.missing_curvature(model, proposal)) > 1:
            hessian.magnify(point, factor)
            return self._solve_model(point)
        return model, proposal

    def _adjust(
        self,
        previous: ConstrainedPoint,
        point: ConstrainedPoint,
        proposal: Proposal,
        search: MeritSearch,
        is_first: bool,
    ) -> None:
        """Act on what a first or a shortened step has shown: sizes, a kink, or a need to damp."""
        assert self._penalty is not None
        hessian = self._hessian
        if is_first and self._program.shrink_sizes(previous, point):
            hessian.reset()
        if hessian.definite and (null_step := search.find_null_step(previous, point)):
            hessian.update(point, null_step)
            point.null_step = null_step
        self._penalty.observe(proposal, 1.0 if point.null_step else point.step or 1.0)

    @property
    def has_active_set(self) -> bool:
        return self._penalty is not None

    def update_model(self, point: ConstrainedPoint) -> None:
        if self._penalty is not None:
            with contextlib.suppress(Stalled):  # the point then has no prediction
                self._solve_model(point)

    def crossover(self, point: ConstrainedPoint) -> None:
        return None

    def _solve_model(self, point: ConstrainedPoint) -> tuple[Linearisation, Proposal]:
        """Give a point the multipliers of the model there, and its predicted decrease."""
        assert self._penalty is not None
        model, proposal = self._penalty.propose(point)
        if proposal.is_elastic:
            fit_multipliers(self._program, point, proposal.states, proposal.multipliers)
        else:
            self._program.set_multipliers(point, proposal.multipliers)
            definite = self._hessian.definite
            curvature = proposal.curvature if definite else dot(point.reduced, proposal.step)
            point.prediction = Prediction(proposal.step, abs(curvature) / 2)
        return model, proposal
