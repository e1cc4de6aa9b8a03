"""The search along an SQP step for a point that lowers f + sum_i weight_i * violation_i."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.arrays import Vector, dot, is_finite, largest, norm
from ...problem.feasible import FeasibleSet
from ...problem.objective import Stalled
from ..hessians.secant import secant_pair
from ..point import ConstrainedPoint
from ..program import Program
from .quadratic_model import Linearisation, Proposal

ARMIJO = 1e-4
TRIALS = 40
LEVEL = 100.0  # a promise of less than this many times the noise cannot be checked
HARMLESS = 0.25  # the share of the promised decrease that curved constraints may take back
CUT_SHORT = 0.2  # a step length below this shows that the model overreaches
STRAIGHT = 0.1  # a step that changes the slope by less than this share has met no bend
CORRECTIONS = 3
CLOSING = 1e-3  # a step of less than this share of x may be the last
SAFETY = 1.2  # weights exceed the multipliers by this factor, which makes the penalty exact
MODEST = 0.01  # the share of their sizes by which variables move to try out a first model
NEARLY = 0.7  # if the merit seems to fall for this share of that model's step, all of it is tried
LONGEST = 5.0  # no variable moves by more than this many times its size at a first trial


class Arc(NamedTuple):
    """A path that leaves along `step`, and at length 1 has gone `whole`, to `end`."""

    box: FeasibleSet
    start: Vector
    step: Vector
    whole: Vector
    end: Vector
    values: Vector | None  # of the constraints at the end, if they are known

    def at(self, length: float) -> tuple[Vector, Vector | None]:
        """Return x at a length along the path, and the constraints there if they are known."""
        if length == 1:
            return self.end, self.values
        way = length * (self.step + length * (self.whole - self.step))
        return self.box.move(self.start, way)[0], None


class MeritSearch:
    """Backtracks on the l1 penalty function, along an arc that follows curved constraints."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._curved = 1.0 - program.constraints.linear
        self._any_curved = bool(np.count_nonzero(self._curved))
        self._weights = np.zeros(self._curved.size)
        self._searches = self._cut_short = 0
        self._rejected: ConstrainedPoint | None = None

    def __call__(self, model: Linearisation, proposal: Proposal, untried: bool) -> ConstrainedPoint:
        """Return the first acceptable point on the arc x + t step + t^2 bend, from t = 1 down.

        If the model is `untried`, a short trial comes first, and shows how far the merit falls.
        """
        program, objective, point = self._program, self._program.objective, model.point
        promised = self._adapt_weights(model, proposal)
        start = self._merit(point)
        noise = objective.noise(point.value) + dot(self._weights, point.rounding)
        if not promised > -noise:
            raise Stalled
        ceiling = max(program.most_violation, point.violation and norm(point.excess))
        length = min(1.0, LONGEST / proposal.reach)
        arc = self._arc(model, proposal, promised, length)
        if untried and (short := _modest_length(model, proposal)):
            trial = program.trial(*arc.at(short), ceiling)
            bend = self._merit(trial) - start + promised * short
            if bend > noise and (lowest := 0.5 * promised * short**2 / bend) < NEARLY * length:
                length = lowest or short / 2
        for _ in range(TRIALS):
            x, values = arc.at(length)
            moved = x - point.x
            if not largest(moved) or (length < 1 and objective.negligible(moved, x)):
                break
            trial = program.trial(x, values, ceiling)
            rise = self._merit(trial) - start
            level = rise <= noise and promised <= LEVEL * noise
            if (level or rise <= -ARMIJO * length * promised) and program.differentiate(trial):
                trial.step = length
                self._cut_short = self._cut_short + 1 if length < CUT_SHORT else 0
                return trial
            self._rejected = trial
            guess = 0.5 * promised * length / (rise + promised * length)
            length *= min(0.5, max(0.1, guess)) if rise < np.inf else 0.5
        raise Stalled

    def wall(self, old: ConstrainedPoint, new: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the last rejected trial, if the Lagrangian turns up only between `new` and there.

        Backtracking stops short of a kink again and again, so no step would ever show it.
        """
        beyond, multipliers = self._rejected, new.multipliers
        if self._cut_short < 2 or beyond is None or beyond.value == np.inf:
            return None
        s, y = secant_pair(old, new)
        rise = (
            beyond.value
            - new.value
            + dot(multipliers[: new.values.size], beyond.values - new.values)
        )
        if not (rise > 0 and dot(s, y) < STRAIGHT * abs(dot(s, new.reduced))):
            return None
        beyond.multipliers, self._cut_short = multipliers, 1
        return beyond if self._program.differentiate(beyond) else None

    def _merit(self, point: ConstrainedPoint) -> float:
        return point.value + self._cost(point.excess) if point.violation else point.value

    def _cost(self, excess: Vector | None) -> float:
        """Return the penalty on the constraints' excess."""
        return 0.0 if excess is None else dot(self._weights, np.abs(excess))

    def _adapt_weights(self, model: Linearisation, proposal: Proposal) -> float:
        """Set weights for which the step descends, and return the decrease that it promises.

        Weights follow the multipliers up at once, and down ever more slowly, so no cycle lasts.
        """
        point, m = model.point, self._weights.size
        self._searches += 1
        needed = SAFETY * np.abs(proposal.multipliers[:m])
        keep = max(0.5, 1 - 30 / self._searches)
        self._weights = np.maximum(needed, needed + keep * (self._weights - needed))
        progress = np.abs(point.excess)
        if proposal.excess is not None:
            progress -= np.abs(proposal.excess)
        slope, relief = dot(point.gradient, proposal.step), dot(self._weights, progress)
        shortfall = slope + 0.5 * max(proposal.curvature, 0.0) - 0.9 * relief
        if shortfall > 0 and np.count_nonzero(progress > point.rounding):
            units = model.scaling.units[:m]
            if (decrease := (progress / units).sum()) > 0:
                self._weights = self._weights + shortfall / (0.9 * decrease) / units
                relief += shortfall / 0.9
        return relief - slope

    def _arc(self, model: Linearisation, proposal: Proposal, promised: float, length: float) -> Arc:
        """Return the step, bent by a second-order correction if the constraints show the need.

        Without it, a good step along a curved constraint raises the merit (the Maratos effect), and
        a closing step leaves a violation that costs one more iteration. f is not evaluated.
        """
        program, constraints, point = self._program, self._program.constraints, model.point
        box, step, sizes = program.objective.feasible, proposal.step, model.scaling.sizes
        x = box.move(point.x, step)[0]
        if length < 1 or not self._any_curved:
            return Arc(box, point.x, step, step, x, None)
        values = constraints.values(x)
        cost, expected = self._cost(constraints.excess(values)), self._cost(proposal.excess)
        doubt = 2 * proposal.reach if proposal.reach < CLOSING else 0.0
        for count in range(CORRECTIONS):
            barred = program.keeps_any and not constraints.admit(values)
            harmless = expected if doubt and not count else expected + HARMLESS * promised
            if (cost <= harmless and not barred) or not is_finite(values):
                break
            error = (values - point.values - point.jacobian.dot(step)) * self._curved
            corrected = model.propose(proposal.penalty, error, doubt).step
            if norm((corrected - proposal.step) / sizes) > norm(proposal.step / sizes):
                break
            end = box.move(point.x, corrected)[0]
            found = constraints.values(end)
            if not ((lower := self._cost(constraints.excess(found))) < cost or barred):
                break
            step, x, values, cost = corrected, end, found, lower
        return Arc(box, point.x, proposal.step, step, x, values)


def _modest_length(model: Linearisation, proposal: Proposal) -> float | None:
    """Return the share of a step that is modest, unless it is so already or must be long."""
    length = MODEST / proposal.reach
    return length if length < 0.5 and model.violation(model.point.excess) < MODEST else None
