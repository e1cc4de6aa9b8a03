"""Sequential quadratic programming: Newton's method on the KKT conditions (text 1, chapter 6)."""

from __future__ import annotations

from collections.abc import Iterator

from ..problem.objective import Stalled
from .merit import MeritSearch
from .multipliers import carry_multipliers, estimate_first_multipliers, fit_multipliers
from .program import ConstrainedPoint, Program
from .secant_hessians import LagrangianHessian
from .steering import Steering


def sqp(
    program: Program, hessian: LagrangianHessian, point: ConstrainedPoint
) -> Iterator[ConstrainedPoint]:
    """Minimise a quadratic model under the linearised constraints, and search along that step."""
    if not hessian.definite:  # an exact Hessian depends on the multipliers
        estimate_first_multipliers(program, point)
    steering, search = Steering(program, hessian), MeritSearch(program)
    while True:
        model, proposal = steering.propose(point)
        try:
            new = search(model, proposal)
        except Stalled:  # x may be a solution that only lacks its multipliers
            fit_multipliers(program, point, proposal.states, proposal.multipliers)
            raise
        carry_multipliers(
            program, new, proposal, is_newton_step=not hessian.definite and new.step == 1
        )
        hessian.update(point, new)
        steering.observe(proposal, new.step or 1.0)
        point = new
        yield point
