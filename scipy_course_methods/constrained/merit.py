"""The search along an SQP step for a point that lowers f + sum_i weight_i * violation_i."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Vector, dot, is_finite, largest, norm
from ..problem.objective import Stalled
from .program import ConstrainedPoint, Program
from .quadratic_model import Linearisation, Proposal

ARMIJO = 1e-4
TRIALS = 40
LEVEL = 100.0  # a promise of less than this many times the noise cannot be checked
HARMLESS = 0.25  # the share of the promised decrease that curved constraints may take back
CORRECTIONS = 3
SAFETY = 1.2  # weights exceed the multipliers by this factor, which makes the penalty exact
MODEST = 0.01  # the share of their sizes by which variables move to try out a first model
NEARLY = 0.7  # if the merit seems to fall for this share of that model's step, all of it is tried
LONGEST = 5.0  # no variable moves by more than this many times its size at a first trial


class MeritSearch:
    """Backtracks on the l1 penalty function, along an arc that follows curved constraints."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._curved = 1.0 - program.constraints.linear
        self._any_curved = bool(np.count_nonzero(self._curved))
        self._weights = np.zeros(self._curved.size)
        self._searches = 0

    def __call__(self, model: Linearisation, proposal: Proposal, untried: bool) -> ConstrainedPoint:
        """Return the first acceptable point on the arc x + t step + t^2 bend, from t = 1 down.

        If the model is `untried`, a short trial comes first, and shows how far the merit falls.
        """
        program, objective, point = self._program, self._program.objective, model.point
        promised = self._adapt_weights(model, proposal)
        start = point.value + self._cost(point.excess)
        noise = objective.noise(point.value) + dot(self._weights, point.rounding)
        if not promised > -noise:
            raise Stalled
        length = min(1.0, LONGEST / proposal.reach)
        step = whole = proposal.step
        x = objective.feasible.move(point.x, step if length == 1 else length * step)[0]
        values, ceiling = None, max(program.most_violation, norm(point.excess))
        if length == 1 and self._any_curved:
            whole, x, values = self._corrected(model, proposal, promised, x)

        def along(length: float) -> Vector:
            return objective.feasible.move(point.x, length * step + length**2 * (whole - step))[0]

        if (
            untried
            and (short := MODEST / proposal.reach) < 0.5
            and model.violation(point.excess) < MODEST
        ):
            trial = program.trial(along(short), None, ceiling)
            bend = trial.value + self._cost(trial.excess) - start + promised * short
            if bend > noise and (lowest := 0.5 * promised * short**2 / bend) < NEARLY * length:
                length = lowest or short / 2
                x, values = along(length), None
        for _ in range(TRIALS):
            moved = x - point.x
            if not largest(moved) or (length < 1 and objective.negligible(moved, x)):
                break
            trial, values = program.trial(x, values, ceiling), None
            rise = trial.value + self._cost(trial.excess) - start
            level = rise <= noise and promised <= LEVEL * noise
            if (level or rise <= -ARMIJO * length * promised) and program.linearise(trial):
                trial.step = length
                return trial
            guess = 0.5 * promised * length / (rise + promised * length)
            length *= min(0.5, max(0.1, guess)) if rise < np.inf else 0.5
            x = along(length)
        raise Stalled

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
            if (gain := (progress / units).sum()) > 0:
                self._weights = self._weights + shortfall / (0.9 * gain) / units
                relief += shortfall / 0.9
        return relief - slope

    def _corrected(
        self, model: Linearisation, proposal: Proposal, promised: float, x: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Return the step to x with a second-order correction, where that ends, and c there.

        Without it, a good step along a curved constraint raises the merit (the Maratos effect).
        It is made only if the constraints alone, before f is evaluated, show the need.
        """
        program, constraints, point = self._program, self._program.constraints, model.point
        step, values, sizes = proposal.step, constraints.values(x), model.scaling.sizes
        cost, harmless = (
            self._cost(constraints.excess(values)),
            HARMLESS * promised + self._cost(proposal.excess),
        )
        for _ in range(CORRECTIONS):
            barred = program.keeps_any and not constraints.admit(values)
            if (cost <= harmless and not barred) or not is_finite(values):
                break
            error = (values - point.values - point.jacobian.dot(step)) * self._curved
            corrected = model.propose(proposal.penalty, error).step
            if norm((corrected - proposal.step) / sizes) > norm(proposal.step / sizes):
                break
            end = program.objective.feasible.move(point.x, corrected)[0]
            found = constraints.values(end)
            if not ((lower := self._cost(constraints.excess(found))) < cost or barred):
                break
            step, x, values, cost = corrected, end, found, lower
        return step, x, values
