"""The stopping rules of a fit: those that only residuals allow, and the whole order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import wraps
from typing import TypeAlias, cast

import numpy as np

from ...problem.arrays import Vector, norm, pseudo_random
from ...stopping import rules
from ...stopping.actions import Estimate, Outcome, Restart
from ...stopping.minimum.rules import RULES as MINIMUM_RULES
from ...stopping.minimum.run import MinimumRun
from ...stopping.sequence import Rule, Rules, TerminationTest
from ...stopping.statuses import NO_PROGRESS, Status
from ...stopping.tolerances import SCIPYS_GTOL, TIGHT, Tolerances
from ..linear.jacobians import column_norms
from ..residuals.cost import FitPoint
from . import criteria, null_space
from .difference_errors import NEGLIGIBLE
from .run import FitRun

Found: TypeAlias = Outcome[FitPoint] | None

GROWTH = 30.0  # each refutation in the null space must gain this much more than the one before
MOST_SHARE = 1e-3  # of the cost: no refutation in the null space need gain more than this

PLATEAU = Status(
    NO_PROGRESS,
    "plateau",
    "The residuals do not change near x, so nothing shows the way to a fit. Start where the model "
    "responds to its parameters.",
)
NO_MINIMISER = Status(
    NO_PROGRESS,
    "no minimiser",
    "The printed method gets no further, although a lower cost can be found. Start elsewhere, or "
    "use method='lm' without textbook.",
)
NO_ROOT = Status(
    NO_PROGRESS,
    "no root",
    "Newton's method found no root: its steps cycle or diverge, or the Jacobian is singular. Start "
    "nearer to a root, or use method='lm'.",
)


def valley(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Try the variables that have all but vanished at 0, and the other end of a valley to infinity.

    Either leaves J singular, or stalls the fit. See `Valleys`.
    """
    point = estimate.point
    if estimate.claim and not _is_singular(run, point):
        return None
    enough = _enough(run, point) if estimate.claim else estimate.tolerance
    found = null_space.at_zero(run.cost, point) or run.valleys.cross(point, point.value - enough)
    return Restart(found) if found else None


def as_a_minimisation(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Put the cost through the rules of a minimisation, which measure its whole Hessian.

    J^T J leaves out sum_i r_i H_i, and that term decides where r is large and J is singular. A fit
    that still creeps downwards goes on, whatever they say.
    """
    point = estimate.point
    if run.general is None:
        ftol = run.ftol * min(point.value, 1.0)  # there, it is absolute below 1
        general = MinimumRun(run.cost, Tolerances(ftol=ftol))
        general.begin(run.history.start)
        run.general = general, TerminationTest(general, MINIMUM_RULES, lambda *_: None)
    run.general[0].observe_stall(point)
    found = cast("Outcome[FitPoint]", run.general[1].decide(point, stalled=True))
    if run.was_creeping and not isinstance(found, Restart):
        return Restart(point)
    if not (isinstance(found, Estimate) and found.claim):
        return found
    criterion, *compared = found.claim
    is_kink = criterion.name == run.KINK.name
    return found.meets(run.KINK if is_kink else run.too_small_to_see(point), *compared)


def stale_noise(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Measure the noise again if |r| has fallen 30-fold since, and restart if it has changed."""
    cost, point = run.cost, estimate.point
    if not point.value or not cost.residual_noise.is_stale(norm(point.residuals)):
        return None
    if not cost.measure_noise(point):
        return None
    cost.refresh(point)
    return Restart(point)


def singular_jacobian(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Look into the null space of J, of which the Gauss-Newton model knows nothing.

    Long differences may show that there is none. Otherwise the cost may curve down in it, as for a
    product a b at a = b = 0, or fall where an insensitive variable has an effect again. If the
    residuals show neither a slope nor a curvature in any variable, the fit has failed.
    """
    cost, point, model = run.cost, estimate.point, estimate.point.model
    if not _is_singular(run, point):
        return None
    is_curved, lists = False, null_space.insensitive_steps(point)
    if run.idle_at is not point:
        if _has_linear_variables(run, point):
            cost.refresh(point)
            return Restart(point)
        basis = null_space.null_space_basis(model)
        hessian = null_space.null_space_hessian(cost, point, basis)
        steps = null_space.negative_curvature_steps(basis, hessian, _enough(run, point))
        is_curved, lists = bool(hessian.any()), [list(steps), *lists]
    for each in lists:
        if lower := _first_lower(run, point, each):
            return Restart(lower)
    is_flat = not (is_curved or column_norms(model.jacobian).any())
    return PLATEAU if is_flat or _all_differences_lost(run, point) else None


def closing_step(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Take the last, short Gauss-Newton step, as SciPy does, if |g| is above 1e-5."""
    assert estimate.claim is not None
    point, is_short = estimate.point, estimate.claim.criterion in (criteria.XTOL, criteria.ROUNDING)
    if not is_short or estimate.stalled or point.optimality <= SCIPYS_GTOL:
        return None
    trial = run.merit.trial(point, point.model.gauss_newton.step)
    if not (run.cost.is_no_higher(trial.value, point) and run.merit.differentiated(trial)):
        return None
    return estimate.at(trial) if trial.optimality < point.optimality else None


def no_root(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
    """Fail once full steps stall, or at a minimiser of |r| where J p = -r has no solution."""
    cost, point = run.cost, estimate.point
    if not estimate.claim:
        return NO_ROOT if estimate.stalled else None
    vanished = max(cost.resolution(point.value), TIGHT.of_descent * cost.start_value)
    unexplained = point.value - point.model.gauss_newton.decrease
    return NO_ROOT if unexplained > max(vanished, point.value / 2) else None


def _has_linear_variables(run: FitRun, point: FitPoint) -> bool:
    """Seek, once, linear variables in the null space: long differences give their columns exactly.

    Short ones leave J singular for a polynomial in dates, say.
    """
    cost, model = run.cost, point.model
    if run.has_sought_linear or not cost.differences:
        return False
    run.has_sought_linear = True
    is_dense = isinstance(point.jacobian, np.ndarray)
    if cost.residual_noise.beyond_rounding or cost.loss.rho or not is_dense:
        return False
    involved = np.abs(model.null_space_part(pseudo_random(model.size))) > 0
    involved &= column_norms(model.jacobian) > model.errors
    errors = np.where(involved, model.errors, np.inf)
    return cost.linear.seek(point.x, point.residuals, point.jacobian, errors)


def _all_differences_lost(run: FitRun, point: FitPoint) -> bool:
    cost = run.cost
    has_descended = cost.residual_noise.beyond_rounding and point.value < cost.start_value / 2
    differences = cost.differences
    is_central = differences is not None and differences.scheme == "3-point"
    return is_central and differences is not None and differences.all_lost and not has_descended


def _is_singular(run: FitRun, point: FitPoint) -> bool:
    """Return whether J has a numerical null space, and r is not about to vanish."""
    _, decrease, relative_error = point.model.gauss_newton
    singular = (point.model.deficient or relative_error > 1) and decrease <= point.value / 2
    return (singular or _all_differences_lost(run, point)) and not run.is_exact(point)


def _enough(run: FitRun, point: FitPoint) -> float:
    """Return the decrease in the null space that refutes a claim."""
    return run.least_share * point.value + 10 * run.merit.resolution(point)


def _first_lower(run: FitRun, point: FitPoint, steps: Iterable[Vector]) -> FitPoint | None:
    """Return the end of the first scaled step that is lower by enough, until one is undefined."""
    for step in steps:
        trial = run.merit.trial(point, step / point.model.scale)
        if trial.value == np.inf:
            break
        if trial.value < point.value - _enough(run, point) and run.merit.differentiated(trial):
            run.least_share = max(run.least_share, min(GROWTH * run.least_share, MOST_SHARE))
            return trial
    return None


def _without_moves(rule: Rule[FitRun, FitPoint], failure: Status) -> Rule[FitRun, FitPoint]:
    """Return a rule that fails where the given one would go on from a clearly lower point.

    A move that changes the cost by less than 1e-8 of it is let through. Where J is singular at a
    minimiser, the rules need such moves to confirm it.
    """

    @wraps(rule)
    def in_place(run: FitRun, estimate: Estimate[FitPoint]) -> Found:
        found = rule(run, estimate)
        clearly_lower = (1 - NEGLIGIBLE) * estimate.point.value
        return (
            failure if isinstance(found, Restart) and found.point.value < clearly_lower else found
        )

    return in_place


RULES: Rules[FitRun, FitPoint] = Rules(
    estimate=[rules.sentinel_start, rules.small_gradient, rules.small_prediction],
    refine=[rules.divergence, rules.noise_at_stall, rules.finer_differences],
    rescue=[valley, rules.kink_at_stall, rules.finer_differences, as_a_minimisation],
    verify=[stale_noise, rules.taylor_test, valley, singular_jacobian, rules.poll],
    finish=[closing_step],
)
# For a fit whose steps must all be the printed algorithm's own, and for Newton's method for a root.
TEXTBOOK_RULES: Rules[FitRun, FitPoint] = replace(
    RULES,
    rescue=[_without_moves(rule, NO_MINIMISER) for rule in RULES.rescue],
    verify=[_without_moves(rule, NO_MINIMISER) for rule in RULES.verify],
    finish=[],
)
ROOT_RULES: Rules[FitRun, FitPoint] = replace(
    TEXTBOOK_RULES,
    refine=[rules.noise_at_stall, rules.finer_differences],
    rescue=[no_root],
    verify=[no_root, *(_without_moves(rule, NO_ROOT) for rule in RULES.verify)],
)
