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
from .penalty_update import Steering
from .quadratic_model import Linearisation, Proposal


def sqp(
    program: Program, hessian: LagrangianHessian, point: ConstrainedPoint
) -> Iterator[ConstrainedPoint]:
    """Minimise a quadratic model under the linearised constraints, and search along that step."""
    if not hessian.definite:  # an exact Hessian depends on the multipliers
        estimate_first_multipliers(program, point)
    steering, search = Steering(program, hessian), MeritSearch(program)

    def remodel(point: ConstrainedPoint) -> tuple[Linearisation, Proposal]:
        """Give a point the multipliers of the model there, and the gain that the model expects."""
        model, proposal = steering.propose(point)
        if proposal.is_elastic:
            fit_multipliers(program, point, proposal.states, proposal.multipliers)
        else:
            program.set_multipliers(point, proposal.multipliers)
            bend = proposal.curvature if hessian.definite else dot(point.reduced, proposal.step)
            point.prediction = Prediction(proposal.step, abs(bend) / 2)
        return model, proposal

    program.remodel = remodel
    model, proposal = remodel(point)
    untried = hessian.definite
    while True:
        previous, point = point, search(model, proposal, untried)
        carry_multipliers(program, point, proposal, not hessian.definite)
        hessian.update(previous, point)
        if untried and program.shrink_sizes(previous, point):
            hessian.reset()
        untried = False
        if hessian.definite and (beyond := search.wall(previous, point)):
            hessian.update(point, beyond)
            point.null_step = beyond
        steering.observe(proposal, 1.0 if point.null_step else point.step or 1.0)
        try:
            model, proposal = remodel(point)
        except (Stalled, HessianNotFinite, LimitReached):  # the step that led here still counts
            program.set_multipliers(point, point.multipliers)
            yield point
            raise
        yield point
