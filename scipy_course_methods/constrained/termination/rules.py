"""The stopping rules under general constraints: those that only they need, and the whole order."""

from __future__ import annotations

import contextlib
import math
from typing import TypeAlias

import numpy as np

from ...problem.arrays import largest, pseudo_random
from ...problem.calls import LimitReached
from ...problem.refinement import update_noise
from ...stopping import criteria, rules
from ...stopping.actions import Estimate, Outcome, Restart
from ...stopping.sequence import Rules
from ...stopping.taylor import wrong_jac
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.kkt_system import Curvature, equality_qp
from ..sqp.multipliers import refit_multipliers
from ..sqp.quadratic_model import scaling_at
from .precision import refute_derivatives, wrong_jacobian
from .run import ConstrainedRun

Found: TypeAlias = Outcome[ConstrainedPoint] | None

BLOWN_UP = 1e6  # times the violation at the first iterates: the merit function has no lower bound
TINY_STEP = 1e-4  # a search that is cut to this share of x may have been misled by noise
EXACT = 1e-7  # the share of the gradient that multipliers may leave, with no model to vouch for it
PLAUSIBLE = 1e-3  # the largest relative KKT error that rounding may be blamed for
EARLY = 2  # stalls, up to which a point that is only nearly feasible is not accepted at once
OVERSHOOT = 0.01  # a last violation is removed with this share more, so that it stays removed
SLIGHT = 1e-6  # a step that removes a last violation is at most this share of each size
SAME_SLOPES = 1e-10  # over so short a relative step, the derivatives are not worth a call

NO_MULTIPLIERS = (
    "The gradients of the active constraints are dependent there, so x has no multipliers, and "
    "those reported mean nothing."
)


def unbounded_merit(run: ConstrainedRun, point: ConstrainedPoint) -> Found:
    """Go back to the best point, with a limit on the violation, if that has blown up as f fell.

    Where f falls faster than the violation grows, the l1 merit function has no lower bound.
    """
    best, first = run.best_point, run.first_violation
    if not (point.violation > BLOWN_UP * first > 0 and point.value < best.value):
        return None
    if run.program.most_violation < math.inf:
        return None
    run.program.limit_violation(first)
    run.hessian.reset()
    return Restart(best)


def noise_in_steps(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> Found:
    """Measure the noise in f the first time that a search ends next to where it began.

    The run starts afresh if the differences were mostly noise. Before a claim, a level that was
    measured at a far larger f is measured again, and the run goes on if it has shrunk.
    """
    objective, point, noise = run.objective, estimate.point, run.objective.function.noise
    if estimate.claim:
        assumed = noise(point.value)
        if not (objective.is_noisy(point) and 2 * assumed < noise.measured):
            return None
        if update_noise(objective, point) and noise(point.value) < assumed:
            return Restart(point)
        by_noise = estimate.claim.criterion.name == criteria.NOISE.name
        return run.claim(estimate) if by_noise else None  # its message gives the level
    if estimate.stalled or run.has_measured_noise or not objective.differences:
        return None
    if not largest((point.x - run.history.previous.x) / point.sizes) < TINY_STEP:
        return None
    run.has_measured_noise = True
    if not (update_noise(objective, point) and objective.is_noisy(point)):
        return None
    run.forget_derivatives()
    if not run.precision.raise_order(point):
        run.precision.refresh(point)
    return Restart(point)


def small_kkt_error(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> Found:
    """Claim a stalled point whose KKT conditions hold, although the model does not show it.

    Least-squares multipliers may show what a spoilt Hessian hid. And once a fresh Hessian has
    gained nothing, a small predicted decrease is believed without the test entry by entry.
    """
    point, test, multipliers = estimate.point, run.test, estimate.point.multipliers
    if not (estimate.stalled and run.is_feasible(point)):
        return None
    if run.algorithm.has_active_set:
        refit_multipliers(run.program, point)
        error, bound = largest(point.reduced * point.sizes), EXACT * point.gradient_scale
        is_regular = point.complementarity <= test.tolerance(point) and not test.is_degenerate(
            point
        )
        if error <= bound and is_regular:
            return estimate.meets(criteria.DECREASE._replace(name="KKT error"), error, bound)
        run.program.set_multipliers(point, multipliers)
    if test.is_degenerate(point) or point.value < run.value_at_reset - test.tolerance(point):
        return None
    error, bound = largest(point.reduced * point.sizes), run.program.scales.gradient_scale
    estimate = test.estimate(point, stalled=True)
    return run.claim(estimate) if error <= PLAUSIBLE * bound and estimate.is_small else None


def suspect_derivatives(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> Found:
    """Fail at a stall if the Taylor test refutes the gradient, or the Jacobian of a constraint."""
    point = estimate.point
    if not estimate.stalled:
        return None
    anywhere = pseudo_random(point.x.size) * point.sizes
    along_descent = -point.reduced * point.sizes**2
    return (
        wrong_jacobian(run.program, point, anywhere)
        or wrong_jac(run.objective, point, along_descent)
        or refute_derivatives(run.program, point)
    )


def restoration(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> Found:
    """Minimise the violation alone from an infeasible stall (Fletcher and Leyffer, 2002).

    That is tried, too, before an early claim accepts a violation above the final tolerance. If it
    fails and there is no claim, the run starts elsewhere; see `new_start`.
    """
    point = estimate.point
    if not estimate.stalled:
        return None
    if estimate.claim:
        is_needed = run.restarts <= EARLY and not run.test.is_feasible(point)
        found = run.restored(point) if is_needed else None
    elif run.may_restart and not run.is_feasible(point) and (found := run.restored(point)):
        run.hessian.reset()
    else:
        found = run.new_start(point)
    return Restart(found) if found else None


def exact_constraints(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> Found:
    """Make the bounds and the inequalities hold exactly, and return no worse a point than x0.

    An interior point crosses over to its active bounds. What is left of the inequalities' violation
    is removed, as callers such as `differential_evolution` reject one of any size.
    """
    assert estimate.claim is not None
    point = run.algorithm.crossover(estimate.point) or estimate.point
    inside, start = _just_inside(run.program, point), run.history.start
    if inside and run.test.infeasibility(inside) <= run.test.infeasibility(point):
        point = inside
    if not start.violation and point.value > start.value and run.is_the_start(point):
        run.program.set_multipliers(start, point.multipliers)
        point = start
    if run.test.is_degenerate(estimate.point):
        criterion, *compared = estimate.claim
        return estimate.at(point).meets(criterion._replace(remark=NO_MULTIPLIERS), *compared)
    return None if point is estimate.point else estimate.at(point)


def _just_inside(program: Program, point: ConstrainedPoint) -> ConstrainedPoint | None:
    """Return the nearest point at which every inequality holds exactly, if one does not."""
    m, inequality = point.values.size, ~program.equality[: point.values.size]
    if not (program.constraints.dense and np.count_nonzero(point.excess * inequality)):
        return None
    sizes, units, rows = scaling_at(point, point.sizes)
    margin = (point.rounding / 2 + OVERSHOOT * np.abs(point.excess)) * inequality
    change = np.zeros(units.size)
    change[:m] = np.minimum(np.maximum(point.below[:m] + margin, 0.0), point.above[:m] - margin)
    held = (change != 0) | (point.multipliers != 0) | program.equality
    nearest = equality_qp(Curvature(np.eye(sizes.size)), np.zeros(sizes.size), rows)
    step = nearest.solve(held, change / units, np.zeros(units.size))[0][m:]
    x = program.objective.feasible.move(point.x, step * sizes)[0]
    if not largest(step) <= SLIGHT:
        return None
    values = program.constraints.values(x)
    if np.count_nonzero(program.constraints.excess(values) * inequality):
        return None
    with contextlib.suppress(LimitReached):
        inside = program.trial(x, values)
        inside.multipliers = point.multipliers
        known = point if largest(step) <= SAME_SLOPES else None
        if inside.value < math.inf and program.differentiate(inside, known):
            return inside
    return None


RULES: Rules[ConstrainedRun, ConstrainedPoint] = Rules(
    estimate=[
        rules.sentinel_start,
        unbounded_merit,
        rules.small_gradient,
        rules.small_prediction,
        rules.creeping,
    ],
    refine=[rules.divergence, noise_in_steps],
    rescue=[
        rules.kink_among_iterates,
        rules.noise_at_stall,
        small_kkt_error,
        rules.kink_at_stall,
        suspect_derivatives,
        rules.reset_model,
        restoration,
    ],
    verify=[
        restoration,
        noise_in_steps,
        rules.finer_differences,
        rules.above_the_start,
        rules.taylor_test,
        rules.negative_curvature,
        rules.poll,
        rules.signal_to_noise,
    ],
    finish=[exact_constraints],
)
