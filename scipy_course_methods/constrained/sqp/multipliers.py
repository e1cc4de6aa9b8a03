"""Estimates of the Lagrange multipliers at a point."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...problem.arrays import Vector, largest
from ..hessians.secant import quasi_newton_model
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.elastic_qp import ACTIVE, States
from ..qp.kkt_system import Curvature, equality_qp
from .penalty_update import PenaltyUpdate
from .quadratic_model import Proposal, scaling_at

MODERATE = 100.0  # the largest |multiplier| * row norm that is kept, relative to f's gradient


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
