"""The search along an SQP step for a point that lowers f + sum_i weight_i * violation_i."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Vector, dot, norm
from ..problem.objective import Stalled
from .program import ConstrainedPoint, Program
from .quadratic_model import Linearisation, Proposal

ARMIJO = 1e-4
TRIALS = 40
LEVEL = 100.0  # a promise of less than this many times the noise cannot be checked
HARMLESS = 0.25  # the share of the promised decrease that curved constraints may take back
CORRECTIONS = 3
SAFETY = 1.2  # weights exceed the multipliers by this factor, which makes the penalty exact
LONGEST = 5.0  # no variable moves by more than this many times its size at a first trial


class MeritSearch:
    """Backtracks on the l1 penalty function, along an arc that follows curved constraints."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.weights = np.zeros(program.constraints.lower.size)
        self._searches = 0

    def merit(self, value: float, excess: Vector) -> float:
        """Return the penalty function for a value of f and the constraints' excess."""
        return value + dot(self.weights, np.abs(excess))

    def noise(self, point: ConstrainedPoint) -> float:
        """Return the change in merit that rounding can account for."""
        return self._program.objective.noise(point.value) + dot(self.weights, point.rounding)

    def __call__(self, model: Linearisation, proposal: Proposal) -> ConstrainedPoint:
        """Return the first acceptable point on the arc x + t step + t^2 bend, from t = 1 down."""
        program, point, step = self._program, model.point, proposal.step
        promised = self._adapt_weights(model, proposal)
        start, noise = self.merit(point.value, point.excess), self.noise(point)
        if not promised > -noise:
            raise Stalled
        length = min(1.0, LONGEST / proposal.reach)
        bend, values = np.zeros_like(step), None
        if length == 1 and not program.constraints.linear.all():
            bend, values = self._correction(model, proposal, promised)
        for _ in range(TRIALS):
            x = program.objective.feasible.move(point.x, length * step + length**2 * bend)[0]
            if (x == point.x).all() or (
                length < 1 and program.objective.negligible(x - point.x, x)
            ):
                break
            ceiling = max(program.most_violation, norm(point.excess))
            trial, values = program.trial(x, values, ceiling), None
            rise = self.merit(trial.value, trial.excess) - start
            level = rise <= noise and promised <= LEVEL * noise
            if (level or rise <= -ARMIJO * length * promised) and program.differentiate(trial):
                trial.step = length
                return trial
            guess = 0.5 * promised * length / (rise + promised * length)
            length *= min(0.5, max(0.1, guess)) if rise < np.inf else 0.5
        raise Stalled

    def _adapt_weights(self, model: Linearisation, proposal: Proposal) -> float:
        """Set weights for which the step descends, and return the decrease that it promises.

        Weights follow the multipliers up at once, and down ever more slowly, so no cycle lasts.
        """
        point, m = model.point, self.weights.size
        self._searches += 1
        needed = SAFETY * np.abs(proposal.multipliers[:m])
        keep = max(0.5, 1 - 30 / self._searches)
        self.weights = np.maximum(needed, keep * self.weights + (1 - keep) * needed)
        progress = np.abs(point.excess) - np.abs(proposal.excess)
        slope = dot(point.gradient, proposal.step)
        shortfall = slope + 0.5 * max(proposal.curvature, 0.0) - 0.9 * dot(self.weights, progress)
        units = model.scaling.units[:m]
        if (
            shortfall > 0
            and (gain := (progress / units).sum()) > 0
            and (progress > point.rounding).any()
        ):
            self.weights = self.weights + shortfall / (0.9 * gain) / units
        return dot(self.weights, progress) - slope

    def _correction(
        self, model: Linearisation, proposal: Proposal, promised: float
    ) -> tuple[Vector, Vector]:
        """Return a second-order correction of the step, and c where the corrected step ends.

        Without it, a good step along a curved constraint raises the merit (the Maratos effect).
        It is made only if the constraints alone, before f is evaluated, show the need.
        """
        constraints, point = self._program.constraints, model.point
        move = self._program.objective.feasible.move

        def harm(values: Vector) -> float:
            scaled = np.abs(constraints.excess(values)) - np.abs(proposal.excess)
            return dot(self.weights, scaled)

        step = proposal.step
        values = constraints.values(move(point.x, step)[0])
        for _ in range(CORRECTIONS):
            if not np.isfinite(values).all() or (
                constraints.admit(values) and harm(values) <= HARMLESS * promised
            ):
                break
            error = (values - point.values - point.jacobian @ step) * ~constraints.linear
            corrected = model.propose(proposal.penalty, error).step
            sizes = model.scaling.sizes
            if norm((corrected - proposal.step) / sizes) > norm(proposal.step / sizes):
                break
            found = constraints.values(move(point.x, corrected)[0])
            if not (harm(found) < harm(values) or not constraints.admit(values)):
                break
            step, values = corrected, found
        return step - proposal.step, values
