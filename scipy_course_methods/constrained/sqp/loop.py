"""Sequential quadratic programming: Newton's method on the KKT conditions (text 1, chapter 6)."""

from __future__ import annotations

from collections.abc import Iterator

from ...curvature.source import HessianNotFinite
from ...problem.arrays import dot
from ...problem.calls import LimitReached
from ...problem.objective import Stalled
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint, Prediction
from ..program import Program
from .merit import MeritSearch
from .multipliers import carry_multipliers, estimate_first_multipliers, fit_multipliers
from .penalty_update import PenaltyUpdate
from .quadratic_model import Linearisation, Proposal


def sqp(
    program: Program, hessian: LagrangianHessian, point: ConstrainedPoint
) -> Iterator[ConstrainedPoint]:
    """Minimise a quadratic model under the linearised constraints, and search along that step.

    p minimises g^T p + p^T B p / 2 + penalty * violation(c + J p), and x+ = x + t p with t from a
    search on the l1 merit function (Nocedal and Wright, chapter 18).
    """
    if not hessian.definite:  # an exact Hessian depends on the multipliers
        estimate_first_multipliers(program, point)
    penalty_update, search = PenaltyUpdate(program, hessian), MeritSearch(program)

    def remodel(point: ConstrainedPoint) -> tuple[Linearisation, Proposal]:
        """Give a point the multipliers of the model there, and its predicted decrease."""
        model, proposal = penalty_update.propose(point)
        if proposal.is_elastic:
            fit_multipliers(program, point, proposal.states, proposal.multipliers)
        else:
            program.set_multipliers(point, proposal.multipliers)
            curvature = (
                proposal.curvature if hessian.definite else dot(point.reduced, proposal.step)
            )
            point.prediction = Prediction(proposal.step, abs(curvature) / 2)
        return model, proposal

    program.remodel = remodel
    model, proposal = remodel(point)
    first_model = hessian.definite
    while True:
        previous, point = point, search(model, proposal, first_model)
        carry_multipliers(program, point, proposal, not hessian.definite)
        hessian.update(previous, point)
        if first_model and program.shrink_sizes(previous, point):
            hessian.reset()
        first_model = False
        if hessian.definite and (null_step := search.find_null_step(previous, point)):
            hessian.update(point, null_step)
            point.null_step = null_step
        penalty_update.observe(proposal, 1.0 if point.null_step else point.step or 1.0)
        try:
            model, proposal = remodel(point)
        except (Stalled, HessianNotFinite, LimitReached):  # the step that led here still counts
            program.set_multipliers(point, point.multipliers)
            yield point
            raise
        yield point
