"""The multipliers of SQP, and the penalty on violation that must exceed them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...problem.arrays import Vector, largest
from ..hessians import LagrangianHessian, quasi_newton_model
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.elastic_qp import ACTIVE, States
from ..qp.kkt_system import Curvature, equality_qp
from .merit import CUT_SHORT
from .quadratic_model import Linearisation, Proposal, scaling_at

MODERATE = 100.0  # the largest |multiplier| * row norm that is kept, relative to f's gradient

LEAST_PENALTY, MOST_PENALTY, PENALTY_GROWTH = 1e2, 1e10, 1e2  # relative to the slope of f
LONGEST_STEP = 10.0  # a step of this many times the size of x is not worth a trial
SHORT_IN_A_ROW = 3  # a definite model is damped after so many steps in a row that were cut short
MOST_DAMPING = 1e4  # the largest multiple of the identity that is added to the scaled Hessian


def fit_multipliers(
    program: Program, point: ConstrainedPoint, states: States, guess: Vector
) -> None:
    """Give a point's active rows the least-squares multipliers, or `guess` if that fits better.

    A violated row gets none. Its multiplier in the model is just the penalty, and would feed a
    larger Hessian, which calls for a larger penalty.
    """
    sizes, units, rows = scaling_at(point, point.sizes)
    active = np.abs(states) == ACTIVE
    guess = guess * active
    identity = np.eye(sizes.size) if program.constraints.dense else sparse.identity(sizes.size)
    projection = equality_qp(Curvature(identity), point.gradient * sizes, rows)
    fitted = projection.solve(active, np.zeros(units.size), guess * units)[1] / units
    fitted[~program.equality & (fitted * states < 0)] = 0.0
    misfits = [largest(point.lagrangian_gradient(each) * sizes) for each in (fitted, guess)]
    program.set_multipliers(point, fitted if misfits[0] <= misfits[1] else guess)


def refit_multipliers(program: Program, point: ConstrainedPoint) -> None:
    """Fit a point's multipliers afresh, on the rows that have one and on the equalities."""
    states = np.where(program.equality, ACTIVE, np.sign(point.multipliers))
    fit_multipliers(program, point, states.astype(int), point.multipliers)


def estimate_first_multipliers(program: Program, point: ConstrainedPoint) -> None:
    """Give a point without multipliers some. A quasi-Newton step shows which rows are active."""
    if point.multipliers.any():
        return
    if (program.equality | ((program.lower == -np.inf) & (program.upper == np.inf))).all():
        refit_multipliers(program, point)
    else:
        _, first = PenaltyUpdate(program, quasi_newton_model(program)).propose(point)
        fit_multipliers(program, point, first.states, first.multipliers)


def carry_multipliers(
    program: Program, point: ConstrainedPoint, proposal: Proposal, exact: bool
) -> None:
    """Give multipliers to the point that a proposal led to.

    The proposal's own serve, unless they are huge: then they would inflate the Hessian, which
    would inflate the next multipliers. An `exact` Hessian also needs better ones after a shortened
    step.
    """
    largest_term = largest(proposal.multipliers[: point.row_scales.size] * point.row_scales)
    if (
        (point.step == 1 or not exact)
        and largest_term < MODERATE * point.gradient_scale
        and not proposal.is_elastic
    ):
        point.set_multipliers(proposal.multipliers)
    else:
        fit_multipliers(program, point, proposal.states, proposal.multipliers)


class PenaltyUpdate:
    """Proposes a step that makes fair progress towards feasibility and is not far too long.

    The penalty is chosen in the manner of Nocedal and Wright, section 18.5.
    """

    def __init__(self, program: Program, hessian: LagrangianHessian) -> None:
        self._program, self._hessian = program, hessian
        # In a chain of constraints, as in a control problem, multipliers add up along the chain.
        self._penalty = self._least_penalty = max(LEAST_PENALTY, program.constraints.lower.size)
        self._damping, self._short = 0.0, 0

    def propose(self, point: ConstrainedPoint) -> tuple[Linearisation, Proposal]:
        """Return the model at a point, and its step."""
        program, definite = self._program, self._hessian.definite
        curvature = self._hessian.at(point)
        model = Linearisation(program, point, curvature, definite, self._damping)
        proposal = self._with_enough_penalty(model)
        for _ in range(3):
            if proposal.relative_length <= LONGEST_STEP:
                break
            damping = max(
                10 * self._damping, min(1 / LONGEST_STEP, 1e-4 * proposal.relative_length)
            )
            damped = Linearisation(program, point, curvature, definite, damping)
            shorter = self._with_enough_penalty(damped)
            if (
                shorter.relative_length > 0.9 * proposal.relative_length
                and damping >= 1 / LONGEST_STEP
            ):
                break  # the constraints make the step long, not f
            model, proposal, self._damping = damped, shorter, damping
        return model, proposal

    def observe(self, proposal: Proposal, length: float) -> None:
        """Damp the next step more if the search had to shorten this one much, and else less.

        A quasi-Newton model learns from a shortened step by itself, unless it is the constraints
        that are curved: then short steps come in a row.
        """
        self._short = self._short + 1 if length < CUT_SHORT else 0
        if length == 1 or (self._hessian.definite and self._short < SHORT_IN_A_ROW):
            self._damping = self._damping / 10 if self._damping > 1e-9 else 0.0
        elif length < CUT_SHORT:
            suited = min(1.0, 1e-3 / (length * proposal.relative_length))
            self._damping = min(max(4 * self._damping, suited), MOST_DAMPING)

    def _with_enough_penalty(self, model: Linearisation) -> Proposal:
        """Raise the penalty while that cuts the linearised violation much with a short step."""
        penalty = max(self._least_penalty, self._penalty / 2)
        proposal = model.propose(penalty)
        while proposal.is_elastic and penalty < MOST_PENALTY:
            penalty *= PENALTY_GROWTH
            stricter = model.propose(penalty)
            now, after, after_stricter = map(
                model.violation, (model.point.excess, proposal.excess, stricter.excess)
            )
            if after < now and stricter.relative_length > 2 * max(1.0, proposal.relative_length):
                break
            if after_stricter < 0.5 * after or now - after < 0.5 * (now - after_stricter):
                proposal = stricter
            elif after < 0.9 * now:
                break
        self._penalty = proposal.penalty
        return proposal
