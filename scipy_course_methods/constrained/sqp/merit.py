"""The search along an SQP step for a point that lowers f + sum_i weight_i * violation_i."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.arrays import Vector, dot, is_finite, largest, norm
from ...problem.feasible import FeasibleSet
from ...problem.objective import Stalled, StepRecord
from ..hessians import secant_pair
from ..point import ConstrainedPoint
from ..program import Program
from .quadratic_model import Linearisation, Proposal

ARMIJO = 1e-4  # the share of the predicted decrease in the merit function that a step must bring
TRIALS = 40  # the most step lengths that one search tries
NOISE_FACTOR = 100.0  # a predicted decrease below this many times the noise cannot be checked
# The share of the predicted decrease that the constraints' curvature may cancel.
TOLERATED_LOSS = 0.25
CUT_SHORT = 0.2  # a step length below this shows that the model's step is far too long
# The Lagrangian counts as linear along a step that changes its slope by less.
LINEAR_SLOPE_CHANGE = 0.1
CORRECTIONS = 3  # second-order corrections of one step
FINAL_STEP = 1e-3  # a step of less than this share of x may be the last
SAFETY = 1.2  # weights exceed the multipliers by this factor, which makes the penalty exact
TEST_STEP = 0.01  # the share of their sizes by which variables move to test a first model
NEARLY_FULL = 0.7  # a first step is tried whole if its parabola is least beyond this share of it
FAR_TOO_FLAT = 1e3  # f must curve this many times more than a first model, for that to be replaced
LONGEST = 5.0  # no variable moves by more than this many times its size at a first trial


class Arc(NamedTuple):
    """The path start + t step + t^2 (corrected - step), within the box. At t = 1 it is at `end`."""

    box: FeasibleSet
    start: Vector
    step: Vector
    corrected: Vector
    end: Vector
    values: Vector | None  # of the constraints at the end, if they are known

    def at(self, length: float) -> tuple[Vector, Vector | None]:
        """Return x at a length along the path, and the constraints there if they are known."""
        if length == 1:
            return self.end, self.values
        move = length * (self.step + length * (self.corrected - self.step))
        return self.box.move(self.start, move)[0], None


class MeritSearch:
    """Backtracks on the l1 penalty function, along an arc that follows curved constraints."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._curved = 1.0 - program.constraints.linear
        self._any_curved = bool(np.count_nonzero(self._curved))
        self._weights = np.zeros(self._curved.size)
        self._searches = self._cut_short = 0
        self._rejected: ConstrainedPoint | None = None

    def __call__(
        self, model: Linearisation, proposal: Proposal, first_model: bool
    ) -> ConstrainedPoint:
        """Return the first acceptable point on x + t step + t^2 correction, from t = 1 down.

        For a `first_model`, a short trial comes first, and a parabola through it sets the first t.
        """
        program, objective, point = self._program, self._program.objective, model.point
        predicted = self._adapt_weights(model, proposal)
        start = self._merit(point)
        noise = objective.resolution(point.value) + dot(self._weights, point.rounding)
        if not predicted > -noise:
            raise Stalled
        most_violation = max(program.most_violation, point.violation and norm(point.excess))
        length = min(1.0, LONGEST / proposal.relative_length)
        arc = self._arc(model, proposal, predicted, length)
        tried: list[float] = []
        if first_model and (short := _test_length(model, proposal)):
            tried.append(short)
            trial = program.trial(*arc.at(short), most_violation)
            quadratic_term = self._merit(trial) - start + predicted * short
            if (
                quadratic_term > noise
                and (lowest := 0.5 * predicted * short**2 / quadratic_term) < NEARLY_FULL * length
            ):
                length = lowest or short / 2
        for _ in range(TRIALS):
            x, values = arc.at(length)
            moved = x - point.x
            if not largest(moved) or (length < 1 and objective.negligible(moved, x)):
                break
            tried.append(length)
            trial = program.trial(x, values, most_violation)
            rise = self._merit(trial) - start
            within_noise = rise <= noise and predicted <= NOISE_FACTOR * noise
            if (within_noise or rise <= -ARMIJO * length * predicted) and program.differentiate(
                trial
            ):
                trial.step, trial.record = length, StepRecord(proposal.step, tried)
                self._cut_short = self._cut_short + 1 if length < CUT_SHORT else 0
                return trial
            self._rejected = trial
            guess = 0.5 * predicted * length / (rise + predicted * length)
            length *= min(0.5, max(0.1, guess)) if rise < np.inf else 0.5
        raise Stalled

    def missing_curvature(self, model: Linearisation, proposal: Proposal) -> float:
        """Return by what factor f curves more than a first model says; 1 unless that is very many.

        An infeasible start may be f's own minimiser, as in a projection. Its differences are then
        all error. The model takes its scale from them, and no step along it lowers the merit.
        """
        point, program = model.point, self._program
        if not (point.violation and program.objective.differences and proposal.curvature > 0):
            return 1.0
        if 1 / FAR_TOO_FLAT < point.gradient_scale / abs(point.value) < FAR_TOO_FLAT:
            return 1.0  # f changes by about itself over x's size, so its slopes are real
        length = min(1.0, TEST_STEP / proposal.relative_length)
        trial = program.trial(program.objective.feasible.move(point.x, length * proposal.step)[0])
        rise = trial.value - point.value - length * dot(point.gradient, proposal.step)
        factor = rise / (0.5 * length**2 * proposal.curvature)
        return float(factor) if FAR_TOO_FLAT < factor < np.inf else 1.0

    def find_null_step(
        self, old: ConstrainedPoint, new: ConstrainedPoint
    ) -> ConstrainedPoint | None:
        """Return the last rejected trial, if there seems to be a kink between `new` and it.

        The Lagrangian is then linear from `old` to `new`, but higher at the trial. Backtracking
        stops short of a kink again and again, so the Hessian must learn from the rejected point.
        """
        rejected, multipliers = self._rejected, new.multipliers
        if self._cut_short < 2 or rejected is None or rejected.value == np.inf:
            return None
        s, y = secant_pair(old, new)
        rise = (
            rejected.value
            - new.value
            + dot(multipliers[: new.values.size], rejected.values - new.values)
        )
        if not (rise > 0 and dot(s, y) < LINEAR_SLOPE_CHANGE * abs(dot(s, new.reduced))):
            return None
        rejected.multipliers, self._cut_short = multipliers, 1
        return rejected if self._program.differentiate(rejected) else None

    def _merit(self, point: ConstrainedPoint) -> float:
        return point.value + self._penalty(point.excess) if point.violation else point.value

    def _penalty(self, excess: Vector | None) -> float:
        """Return the penalty on the constraints' excess."""
        return 0.0 if excess is None else dot(self._weights, np.abs(excess))

    def _adapt_weights(self, model: Linearisation, proposal: Proposal) -> float:
        """Set weights for which the step descends, and return its predicted decrease in the merit.

        Weights follow the multipliers up at once, and down ever more slowly, so no cycle lasts.
        """
        point, m = model.point, self._weights.size
        self._searches += 1
        needed = SAFETY * np.abs(proposal.multipliers[:m])
        keep = max(0.5, 1 - 30 / self._searches)
        self._weights = np.maximum(needed, needed + keep * (self._weights - needed))
        if proposal.excess is None and not point.violation:
            return -dot(point.gradient, proposal.step)
        progress = np.abs(point.excess)
        if proposal.excess is not None:
            progress -= np.abs(proposal.excess)
        slope, penalty_decrease = dot(point.gradient, proposal.step), dot(self._weights, progress)
        shortfall = slope + 0.5 * max(proposal.curvature, 0.0) - 0.9 * penalty_decrease
        if shortfall > 0 and np.count_nonzero(progress > point.rounding):
            units = model.scaling.units[:m]
            if (decrease := (progress / units).sum()) > 0:
                self._weights = self._weights + shortfall / (0.9 * decrease) / units
                penalty_decrease += shortfall / 0.9
        return penalty_decrease - slope

    def _arc(
        self, model: Linearisation, proposal: Proposal, predicted: float, length: float
    ) -> Arc:
        """Return the step, with a second-order correction if the constraints show the need.

        Without it, a good step along a curved constraint raises the merit (the Maratos effect), and
        a last step leaves a violation that costs one more iteration. f is not evaluated.
        """
        program, constraints, point = self._program, self._program.constraints, model.point
        box, step, sizes = program.objective.feasible, proposal.step, point.sizes
        x = box.move(point.x, step)[0]
        if length < 1 or not self._any_curved:
            return Arc(box, point.x, step, step, x, None)
        values = constraints.values(x)
        penalty = self._penalty(constraints.excess(values))
        expected = self._penalty(proposal.excess)
        uncertainty = 2 * proposal.relative_length if proposal.relative_length < FINAL_STEP else 0.0
        for count in range(CORRECTIONS):
            inadmissible = program.keeps_any and not constraints.admit(values)
            tolerated = (
                expected if uncertainty and not count else expected + TOLERATED_LOSS * predicted
            )
            if (penalty <= tolerated and not inadmissible) or not is_finite(values):
                break
            error = (values - point.values - point.jacobian.dot(step)) * self._curved
            corrected = model.propose(proposal.penalty, error, uncertainty).step
            if norm((corrected - proposal.step) / sizes) > norm(proposal.step / sizes):
                break
            end = box.move(point.x, corrected)[0]
            found = constraints.values(end)
            if not ((lower := self._penalty(constraints.excess(found))) < penalty or inadmissible):
                break
            step, x, values, penalty = corrected, end, found, lower
        return Arc(box, point.x, proposal.step, step, x, values)


def _test_length(model: Linearisation, proposal: Proposal) -> float | None:
    """Return the length of the short test step; None if the step is short, or x far infeasible."""
    length, point = TEST_STEP / proposal.relative_length, model.point
    is_near = not point.violation or model.violation(point.excess) < TEST_STEP
    return length if length < 0.5 and is_near else None
