"""How well f and the constraints are known: their noise, and the errors of their differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...problem import noise, probes
from ...problem.arrays import largest, norm, pseudo_random
from ...problem.differences import Differences
from ...problem.function import Function
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import KKTTest

FARTHER, AGREEMENT = 1e-5, 1e-2  # over that share of x, a differenced row holds to this share
FLATTEST = 1e-6  # f is taken to bend by at least this share of its descent


class Precision:
    """Finds out whether a point's derivatives are good enough, and makes them better.

    `forget` is called if the derivatives so far prove to have been noise.
    """

    def __init__(self, program: Program, test: KKTTest, forget: Callable[[], None]) -> None:
        self._program, self._test, self._forget = program, test, forget
        self._asked = False  # once is enough: from then on the differences allow for the noise

    def could_hide_a_gain(self, point: ConstrainedPoint) -> bool:
        """Return whether the errors of finite differences could hide what the run still lacks."""
        program, test, sizes = self._program, self._test, point.sizes
        noisy = probes.is_noisy(program.objective, point)
        descent = abs(program.objective.start_value - point.value)
        bend = max(point.scaled_gradient_norm, min(abs(point.value), descent), FLATTEST * descent)
        for each in program.differences:
            if each.scheme == "cs" or (each.scheme == "3-point" and noisy):
                continue  # nothing sharper is to be had
            truncation = (each.steps / sizes) ** (1 if each.scheme == "2-point" else 2)
            errors = test.noise(point) / 10 / each.steps + truncation * program.scales.slopes
            errors[program.equality[-sizes.size :]] = 0.0
            if not test.can_bear(point, largest(errors), largest(errors * sizes) ** 2 / bend):
                return True
        return self._rows_are_coarse(point)

    def _rows_are_coarse(self, point: ConstrainedPoint) -> bool:
        """Return whether the differenced slope of an active row fails over a longer step.

        Where a constraint is flat, its forward differences are all error, and still block the way.
        """
        constraints, box = self._program.constraints, self._program.objective.feasible
        active = point.multipliers[: point.values.size] != 0
        if not (active.any() and any(each.scheme == "2-point" for each in constraints.differences)):
            return False
        step = FARTHER * point.sizes * pseudo_random(point.x.size)
        if (reach := box.reach(point.x, step)) is not None:
            step[reach < 1] *= -1
        x = box.move(point.x, step)[0]
        miss = constraints.values(x) - point.values - point.jacobian @ (x - point.x)
        return not (np.abs(miss) <= AGREEMENT * FARTHER * point.scaled_row_norms)[active].all()

    def review(self, point: ConstrainedPoint, feasible: bool) -> bool:
        """Measure the noise and sharpen the differences; return whether anything changed."""
        objective, changed = self._program.objective, self._note_constraints_noise(point)
        if feasible or objective.differences:
            changed |= probes.note_noise(objective, point)
        if (
            changed
            and self._program.differences
            and (probes.is_noisy(objective, point) or self._program.noise is not None)
        ):
            self._forget()
        if self.sharpen(point):
            return True
        if changed and (self._program.differences or self._program.noise is not None):
            self._refresh(point)
        return changed

    def differences_were_noise(self, point: ConstrainedPoint) -> bool:
        """Return whether f proves too noisy for its differences so far, and then mend them."""
        objective, asked, self._asked = self._program.objective, self._asked, True
        if asked or not (
            objective.differences
            and probes.note_noise(objective, point)
            and probes.is_noisy(objective, point)
        ):
            return False
        self._forget()
        if not self.sharpen(point):
            self._refresh(point)
        return True

    def finds_jumps(self, point: ConstrainedPoint) -> bool:
        """Take small jumps in f along the model's step for noise; return whether there are any."""
        objective, forecast = self._program.objective, point.prediction
        found = forecast is not None and probes.note_noise(objective, point, forecast.step)
        found = found and objective.jump[1] == point.value
        if found and self._program.differences:
            self._refresh(point)
        return found

    def _note_constraints_noise(self, point: ConstrainedPoint) -> bool:
        """Take on any noise in the constraints that is well beyond their rounding."""
        program, constraints, found = self._program, self._program.constraints, False
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if isinstance(block.values, Function):
                box, values = program.objective.feasible, point.values[rows]
                level = noise.measure_noise(block.values, box, point.x, values, point.sizes)
                if level > 10 * norm(point.rounding[rows]):
                    program.noise = (
                        np.zeros(point.values.size) if program.noise is None else program.noise
                    )
                    program.noise[rows], found = 2 * level, True
                    block.values.measured_noise = level
        return found

    def sharpen(self, point: ConstrainedPoint) -> bool:
        """Move on to differences of a higher order; return whether there were any."""
        constraints = self._program.constraints
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if isinstance(block.jacobian, Differences):  # near 0, a value hides its own rounding
                function = block.jacobian.function
                function.measured_noise = max(
                    function.measured_noise, norm(point.rounding[rows]) / 10
                )
        sharper = [each.sharpen() or each.extrapolate() for each in self._program.differences]
        if any(sharper):
            self._refresh(point)
        return any(sharper)

    def _refresh(self, point: ConstrainedPoint) -> None:
        if self._program.differentiate(point) and self._program.remodel:
            self._program.remodel(point)
