"""The state of a run under general constraints, as its stopping rules see it."""

from __future__ import annotations

import math

import numpy as np

from ...curvature.source import model_of
from ...problem.arrays import EPS, Vector, is_finite, largest, norm
from ...problem.feasible import EVERY_DIRECTION
from ...problem.interruptions import Progress
from ...problem.refinement import update_noise
from ...stopping import criteria, statuses
from ...stopping.actions import Estimate, Outcome, Restart
from ...stopping.run import MeritRun
from ...stopping.saddles import leave_saddle
from ...stopping.statuses import Status
from ...stopping.tolerances import Tolerances
from ...subproblems.affine import Affine
from ..hessians import GivenHessians, LagrangianHessian
from ..point import ConstrainedAlgorithm, ConstrainedPoint
from ..program import Program
from ..qp.convexify import is_definite_along
from ..qp.kkt_system import rescaled, row_sizes
from ..restoration import less_infeasible
from ..sqp.merit import CUT_SHORT
from ..sqp.quadratic_model import scaling_at
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest
from .merit import PenaltyMerit
from .precision import Precision, refute_derivatives

FEW, SHARE = 3, 0.25  # the iterations that may go to accuracy alone: a few, and a share of all
PATIENCE = 25  # iterations without a record in f, the violation or the KKT error
ROUGHLY_FEASIBLE = 1e-4  # below this violation, a run's trouble is not with feasibility
FAR_FROM_FEASIBLE = 1e-3  # above this violation, restoration must not lead back to where it began
MOST_SHORT = 3  # short steps in a row that hardly lower the violation, or are blocked
BLOCKED = 1e-5  # a step length that no poor model accounts for, time after time
UNBOUNDED = 1e9  # multipliers above this many times the gradient will not come back
VANISHED = 1e-4  # a constraint whose slope has shrunk to this share is singular, not kinked
STRONG = 1e-8  # a multiplier that carries less than this share of the gradient holds nothing
SAME = 1e-8  # the relative distance within which two points are one minimiser
PERTURBATIONS = (0.1, -0.3, 1.0)  # relative moves away from a singular point of the constraints
NAMED = 3  # violated constraints in the message of an infeasible run


class ConstrainedRun(MeritRun[ConstrainedPoint]):
    """The estimate is the decrease in the algorithm's model plus the complementarity.

    That costs nothing, and the algorithm's next few iterations take the place of a measurement.
    """

    MOST_RESETS = 3  # the interior-point method resumes, then starts afresh, then hands over to SQP

    def __init__(
        self,
        program: Program,
        algorithm: ConstrainedAlgorithm,
        hessian: LagrangianHessian,
        asked: Tolerances,
        start: ConstrainedPoint,
    ) -> None:
        super().__init__(PenaltyMerit(program), asked, remembers=program.constraints.dense)
        self.program, self.algorithm, self.hessian = program, algorithm, hessian
        self.best_point, self._rank = start, (math.inf, math.inf)
        self.first_violation = 0.0  # or the constraints' scale, if that is more
        self.has_measured_noise = False  # after a short step
        self._extra_iterations = 0  # since the last stall, at points whose decrease was small
        self._short_steps = 0  # in a row
        self._perturbations = list(PERTURBATIONS)  # those not yet tried

    def prepare(self, start: ConstrainedPoint) -> Status | None:
        program = self.program
        self.best_point, self._rank = start, (math.inf, math.inf)
        if failure := super().prepare(start):
            return failure
        if not is_finite(start.values):
            row = int(np.isfinite(start.values).argmin())
            return statuses.BAD_START.format(what=program.constraints.label(row))
        if not program.differentiate(start):
            return statuses.BAD_START.format(what="The gradient or a constraint's Jacobian")
        self.gtol = self.asked_gtol(start) if self.asked.replaces_default_test else -math.inf
        self.test = KKTTest(program, self.asked, start, self.gtol)
        self.precision = Precision(program, self.algorithm, self.test)
        return None

    def moved_start(self, start: ConstrainedPoint, step: Vector) -> ConstrainedPoint:
        return self.program.trial(self.objective.feasible.move(start.x, step)[0])

    def observe(self, point: ConstrainedPoint) -> None:
        history = self.history
        history.note(point)
        if point.null_step:
            history.recent.append(point.null_step)
        if history.iterations <= FEW:
            sizes = norm(point.excess), norm(point.row_scales)
            self.first_violation = max(self.first_violation, *sizes)
        self.program.note(point)
        if history.previous is not point and self.is_feasible(point):
            self.test.accuracy.note_step(history.previous, point)
        self.remember(point)

    def observe_stall(self, point: ConstrainedPoint) -> None:
        super().observe_stall(point)
        self._extra_iterations = self._short_steps = 0

    def has_stagnated(self, previous: ConstrainedPoint, point: ConstrainedPoint) -> bool:
        """The steps of an interior-point method are short by design, and its f may rise with mu."""
        test, is_interior, length = self.test, self.algorithm.is_interior, point.step or 1.0
        violation = test.infeasibility(point)
        if violation <= ROUGHLY_FEASIBLE:
            noise, is_short = self.objective.resolution(point.value), length < BLOCKED
        else:
            noise = FAR_FROM_FEASIBLE * abs(point.value)
            is_short = length < 0.1 and point.violation > 0.9 * previous.violation
        if is_interior:
            is_short = length < 1 and largest((point.x - previous.x) / point.sizes) <= EPS
        self._short_steps = self._short_steps + 1 if is_short else 0
        is_lower = point.value < previous.value - noise and length == 1
        error, weight = math.inf if is_lower else point.optimality, 1 / 3 if is_interior else 1.0
        return (
            self.stagnation.count(point.value, noise, error, weight, violation) > PATIENCE
            or self._short_steps >= MOST_SHORT
            or self._extra_iterations > FEW + SHARE * self.history.iterations
            or (not is_lower and test.multiplier_ratio(point) > UNBOUNDED)
        )

    def best(self, latest: ConstrainedPoint) -> ConstrainedPoint:
        if self._rank[0] == math.inf:  # no iterate has had its derivatives
            return latest
        self.remember(latest)
        return self.best_point

    def progress(self) -> Progress:
        return Progress(self.best_point.x, self.best_point.value, self.best_point.violation)

    def remember(self, point: ConstrainedPoint) -> None:
        """Keep the lowest feasible point, or else the least infeasible one."""
        rank = 0.0 if self.test.is_feasible(point) else norm(point.excess), point.value
        if rank <= self._rank:
            self.best_point, self._rank = point, rank

    def predict(self, point: ConstrainedPoint) -> Estimate[ConstrainedPoint] | None:
        """Claim a feasible point by the caller's `ftol`, or once its KKT error is small too.

        After the predicted decrease is small, the run gets 3 iterations plus a quarter of its own
        for that, and then counts as stalled. A step that the line search cut short, as noise or a
        kink would, has its end tested.
        """
        test = self.test
        if test.is_feasible(point):
            if abs(self.history.previous.value - point.value) < self.asked.ftol:
                left = test.remainder(point).decrease + point.complementarity
                left += test.violation_cost(point)
                if left < (tolerance := test.ftol_tolerance(point)):
                    return Estimate(point, False, left, tolerance).meets(criteria.within("ftol"))
            if test.may_be_small(point) and (estimate := test.estimate(point)).is_small:
                if test.is_accurate(point) and test.is_reliable(point):
                    return self.claim(estimate)
                self._extra_iterations += 1
        return Estimate(point) if (point.step or 1.0) < CUT_SHORT else None

    def measure(self, estimate: Estimate[ConstrainedPoint]) -> Estimate[ConstrainedPoint]:
        """If no step could leave x0, one curvature is measured: the first model is a guess."""
        point, test = estimate.point, self.test
        if not (estimate.stalled and self.is_feasible(point)):
            return test.estimate(point, estimate.stalled)
        if point is self.history.start and not test.estimate(point).is_small:
            self.precision.probe_curvature(point, self.hessian)
        estimate = test.estimate(point, stalled=True)
        return self.claim(estimate) if estimate.is_small and test.is_reliable(point) else estimate

    def claim(self, estimate: Estimate[ConstrainedPoint]) -> Estimate[ConstrainedPoint]:
        """Claim that the estimate's decrease is small."""
        plain = self.test.by_default and not self.objective.is_noisy(estimate.point)
        return estimate.meets(criteria.DECREASE if plain else self.too_small_to_see(estimate.point))

    def meets_gtol(self, point: ConstrainedPoint, norm: float) -> Estimate[ConstrainedPoint] | None:
        is_feasible = self.test.is_feasible(point)
        return self.test.estimate(point).meets(self.GTOL, norm, self.gtol) if is_feasible else None

    def gradient_norm(self, point: ConstrainedPoint) -> float:
        return max(point.optimality, super().gradient_norm(point))

    def tolerance(self, point: ConstrainedPoint) -> float:
        return self.test.tolerance(point)

    def scale(self, point: ConstrainedPoint) -> float:
        return max(self.objective.scale(point.value), point.gradient_scale) or abs(point.value)

    def is_feasible(self, point: ConstrainedPoint) -> bool:
        return self.test.is_feasible(point, NEARLY_FEASIBLE)

    def is_the_start(self, point: ConstrainedPoint) -> bool:
        """Return whether a point is x0 to within the accuracy of a solution."""
        return largest((point.x - self.history.start.x) / point.sizes) <= SAME

    def update_noise(self, point: ConstrainedPoint) -> bool:
        program, objective, precision = self.program, self.objective, self.precision
        changed = precision.update_constraint_noise(point)
        if objective.differences or self.is_feasible(point):
            changed |= update_noise(objective, point)
        if changed and program.differences and (objective.is_noisy(point) or program.noisy_blocks):
            self.forget_derivatives()
        if precision.raise_order(point):
            return True
        if changed and (program.differences or program.noisy_blocks):
            precision.refresh(point)
        return changed

    def forget_derivatives(self) -> None:
        """Drop what was learnt from differences that have proved to be noise."""
        self.hessian.reset()
        self.history.recent.clear()

    def errors_could_mislead(self, estimate: Estimate[ConstrainedPoint]) -> bool:
        point, precision = estimate.point, self.precision
        return (
            (self.objective.differences is not None and not point.gradient.any())
            or precision.could_hide_a_decrease(point)
            or precision.active_rows_are_inaccurate(point)
        )

    def refine_derivatives(self, point: ConstrainedPoint) -> bool:
        return self.precision.raise_order(point)

    def refute_derivatives(self, point: ConstrainedPoint) -> Status | None:
        return refute_derivatives(self.program, point, [*self.history.recent, point])

    def off_saddle(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Follow negative curvature of the Lagrangian along the rows that hold the point.

        A sparse problem is spared the factorisation if its last Newton matrix needed no shift.
        """
        program, given = self.program, self.hessian
        if point.prediction and point.prediction.convex and not program.constraints.dense:
            return None
        if not (isinstance(given, GivenHessians) and given.complete):
            return None
        if (summed := given.summed(point)) is None:
            return None
        slopes = np.concatenate([row_sizes(point.jacobian), np.ones(point.x.size)])
        weakest = max(STRONG * largest(point.gradient), point.optimality)
        held = (np.abs(point.multipliers) * slopes > weakest) | program.equality
        hessian, diagonal = summed.base, summed.base.diagonal()
        # A size that is far too small must not hide a negative diagonal entry.
        least = largest(diagonal * point.sizes**2) / np.where(diagonal < 0, -diagonal, np.inf)
        sizes, _, rows = scaling_at(point, np.maximum(point.sizes, np.sqrt(least)))
        if is_definite_along(rescaled(hessian, sizes, sizes), rows, held):
            return None
        face = EVERY_DIRECTION
        if held.any():
            face = Affine(program.normals(point, held), np.zeros(np.count_nonzero(held)))
        noise = self.merit.resolution(point) + self.test.violation_cost(point)
        return leave_saddle(self.merit, point, model_of(hessian), face, noise)

    def may_be_at_kink(self, estimate: Estimate[ConstrainedPoint]) -> bool:
        """It takes a dense problem, and a point that lacks only stationarity under regular rows."""
        point, test = estimate.point, self.test
        if not (self.program.constraints.dense and test.by_default and self.is_feasible(point)):
            return False
        flat = point.row_scales < VANISHED * self.program.scales.row_scales
        return not (point.multipliers[: flat.size][flat].any() or test.is_degenerate(point))

    def reset_model(self, point: ConstrainedPoint) -> None:
        self.hessian.reset()

    def along_kink(self, lower: ConstrainedPoint) -> None:
        """The Hessian stays, as it has learnt where the kink lies."""

    def restored(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Look for a less infeasible point, in several measures of violation and of distance."""
        program, violation = self.program, norm(point.excess)
        scales = np.maximum(point.row_scales, 1e-3 * program.scales.row_scales)
        scales, plain = np.where(scales > 0, scales, 1.0), np.ones(scales.size)
        for units, relative in ((scales, False), (plain, False), (plain, True)):
            if found := less_infeasible(program, point, units, relative=relative):
                self.remember(found)
                if norm(found.excess) < 0.9 * violation:
                    if not self.test.is_feasible(point, FAR_FROM_FEASIBLE):
                        program.limit_violation(0.5 * violation)  # so that the run cannot cycle
                    return found
        return None

    def new_start(self, stuck: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the start of a last resort, while there is one left, and reset the Hessian for it.

        Poor multipliers spoil an exact Hessian, so a quasi-Newton run from x0 comes first. Then
        come perturbations of the best point, which may be a singular point of the constraints.
        """
        program, hessian, test = self.program, self.hessian, self.test
        program.limit_violation(math.inf)
        is_far = not test.is_feasible(self.best_point, FAR_FROM_FEASIBLE)
        if is_far and program.constraints.linear.all():
            return None  # their violation is convex: another start would end the same way
        hessian.reset()
        self.value_at_reset = math.inf
        if isinstance(hessian, GivenHessians) and not hessian.definite:
            hessian.use_quasi_newton()
            self.restarts = 0
            return self.history.start
        units = np.ones(stuck.values.size)
        while self._perturbations and (test.is_degenerate(stuck) or not self.is_feasible(stuck)):
            if found := less_infeasible(
                program, self.best_point, units, self._perturbations.pop(0)
            ):
                self.remember(found)
                if self.best_point is found or self.is_feasible(self.best_point):
                    return found
        return None

    def after_climb(self, estimate: Estimate[ConstrainedPoint]) -> Outcome[ConstrainedPoint] | None:
        if self.is_the_start(estimate.point):
            return None
        found = self.new_start(estimate.point)
        return Restart(found) if found else self.diagnose(estimate)

    def diagnose(self, estimate: Estimate[ConstrainedPoint]) -> Status:
        best = self.best_point
        if self.is_feasible(best):
            if self.diverges(best):
                return statuses.UNBOUNDED.format(value=best.value, size=largest(best.x))
            is_degenerate = self.test.is_degenerate(estimate.point)
            return statuses.DEGENERATE if is_degenerate else self.no_progress(best)
        sizes, label = np.abs(best.excess), self.program.constraints.label
        worst = [int(row) for row in np.argsort(-sizes, kind="stable")[:NAMED]]
        named = (
            f"{label(row)} by {sizes[row]:.3g}" for row in worst if sizes[row] > 1e-3 * sizes.max()
        )
        return statuses.NO_FEASIBLE_POINT.format(detail=", ".join(named))

    def is_as_feasible(self, x: Vector, point: ConstrainedPoint) -> bool:
        constraints = self.program.constraints
        error = (np.abs(point.excess) + point.rounding) * 2 * largest(x) / largest(point.x)
        return bool((np.abs(constraints.excess(constraints.values(x))) <= error).all())
