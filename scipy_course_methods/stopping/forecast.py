"""What a run could still gain: by its last step, by its model, and then confirmed on f itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..curvature.differenced import gradient_change
from ..curvature.source import HessianNotFinite, Hessians
from ..problem.arrays import EPS, Product, Vector, dot, is_finite, largest, norm
from ..problem.feasible import Face
from ..problem.objective import FLAT, Objective, Point
from ..problem.probes import is_noisy
from .confirm import explore
from .goal import Goal

FORESIGHT = 30.0  # the last step foretells the gain that is left to within about this factor
FEW, SHARE = 3, 0.05  # a confirmation may take so many gradients, and this share of the run's
THOROUGH = 4  # at a stall it may take this many times as much
FREE_PRODUCTS = 100  # with a Hessian whose entries are at hand
UNEXPLAINED = 1e5  # times the allowance: the most that an unexplored slope may seem to hide
LONGEST_PROBE = 0.1  # of each variable's size


class SecantModel(Protocol):
    """A method's own model of the curvature."""

    is_updated: bool  # whether it has learnt from a step, so that its own step has a length

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the step to the model's minimiser on a face."""

    def update(self, old: Point, new: Point) -> None:
        """Learn from a step."""

    def reset(self) -> None:
        """Forget what was learnt."""


class Forecast(NamedTuple):
    """The best step that is known from a point, and what it is worth."""

    step: Vector
    gain: float  # inf if f does not curve upwards along the step
    allowed: float  # the gain that would be too small to matter or to see
    trusted: bool  # whether the step explains enough of the gradient

    @property
    def is_small(self) -> bool:
        return self.gain <= self.allowed


class Forecaster:
    """Predicts the gain from a point, with the best curvature that the method has."""

    def __init__(
        self,
        objective: Objective,
        goal: Goal,
        hessians: Hessians | None,
        secant_model: SecantModel | None,
    ) -> None:
        self._objective, self._goal, self._hessians, self._secant_model = (
            objective,
            goal,
            hessians,
            secant_model,
        )
        self._spent = 0
        self._by_ftol = self._by_xtol = 0.0  # the caller's, once the last step has met them

    def allowance(self, point: Point, step: Vector | None = None, stalled: bool = False) -> float:
        """Return the gain that is too small to matter or to see, for a step or for any."""
        objective = self._objective
        move = 1.0 if step is None else largest(step / objective.size(point.x))
        if step is not None and (move <= 4 * EPS or norm(step) <= self._by_xtol):
            return math.inf
        allowed = max(self._goal.allowance(point.value, point.optimality, move), self._by_ftol)
        if stalled or objective.differences is not None or is_noisy(objective, point):
            return max(allowed, objective.noise(point.value) / (1 if stalled else FLAT))
        return allowed  # an exact gradient sees further than f does

    def name_of_tolerance(self) -> str | None:
        """Return the caller's tolerance that the last step met, if any."""
        if self._by_xtol:
            return "xtol" if self._goal.tolerances.xtol else "xrtol"
        return "ftol" if self._by_ftol else None

    def budget(self, stalled: bool = False) -> int:
        """Return how many gradients one confirmation may take."""
        calls = self._objective.calls
        usual = FEW + int(SHARE * (calls.njev + calls.nhev - self._spent))
        return THOROUGH * usual if stalled else usual

    def expects_little(self, previous: Point, point: Point) -> bool:
        """Return whether the last step and the method's model both promise no gain that counts."""
        goal, asked = self._goal, self._goal.tolerances
        fall = abs(float(previous.value) - float(point.value))
        self._by_ftol = asked.ftol and goal.ftol_allowance(point.value, fall)
        if asked.xtol or asked.xrtol:
            xtol = (asked.xtol or 0.0) + asked.xrtol * norm(point.x)
            self._by_xtol = xtol * (norm(point.x - previous.x) < xtol)
        if not (self._by_ftol or self._by_xtol):
            rate = min(1.0, point.optimality / previous.optimality) / FORESIGHT**0.5
            guess = fall * rate**2
            if guess > goal.most_allowed(point.value) and guess > self._objective.noise(
                point.value
            ):
                return False
            step = point.x - previous.x  # one that overshot has hardly changed f, and says nothing
            guess = max(guess, -0.5 * dot(previous.reduced, step) * rate**2)
            if not guess <= self.allowance(point, rate * step):
                return False
        return self._spent <= 2 * self.budget() and self.model_agrees(point)

    def model_agrees(self, point: Point, stalled: bool = False) -> bool:
        """Return whether the method's own model, if it has one, predicts no gain that counts."""
        if self._secant_model is None or not self._secant_model.is_updated:
            return True
        step = self.model_step(point)(point.reduced)
        return -0.5 * dot(point.reduced, step) <= self.allowance(point, step, stalled)

    def model_step(self, point: Point) -> Product:
        """Return the map from a gradient to the model's step; steepest descent without a model."""
        face, units = point.face, self._objective.units
        rule: Callable[[Face, Vector], Vector] = units.steepest
        if self._secant_model is not None and self._secant_model.is_updated:
            rule = self._secant_model.newton_step
        elif self._hessians is not None and (model := self._hessians.at(point)).matrix is not None:
            rule = model.rule(units.metric, lambda part, g: part.newton_step(g, "eigenvalues"))

        def step(gradient: Vector) -> Vector:
            found = face.project(rule(face, gradient))  # rounding can spoil a model
            return found if -math.inf < dot(found, gradient) < 0 else units.steepest(face, gradient)

        return step

    def confirm(self, point: Point, stalled: bool = False) -> Forecast:
        """Measure curvatures until the gain is known to count, or the slope left to hide none.

        An unexplored slope is priced as if f bent by its own scale over each variable's size.
        """
        objective, value = self._objective, point.value
        objective.units.settle(point.x)
        model_step, plainly = self.model_step(point), self.allowance(point, None, stalled)
        times, free = self._products(point, 10 * max(plainly, objective.noise(value)))
        noisy = is_noisy(objective, point)
        most = FREE_PRODUCTS if free else self.budget(stalled or bool(self._by_xtol))
        # A model that has learnt from steps may be believed, unless some size is a mere guess.
        modelled = self._secant_model is not None and self._secant_model.is_updated and not stalled
        least = int(not modelled or (objective.units.unknown.any() and not self._by_ftol))
        hasty = FORESIGHT if self._by_ftol else 1.0
        outlooks = explore(point.reduced, objective.size(point.x), model_step, times)
        for count, (step, gain, slope) in enumerate(outlooks):
            if modelled and not count:
                step = model_step(point.reduced)
                gain = -0.5 * dot(point.reduced, step)
            allowed = self.allowance(
                point, step if step.any() and gain < math.inf else None, stalled
            )
            all_of_f = 0.25 <= gain / value <= 4 and not noisy
            explained = all_of_f or slope**2 <= 2 * hasty * plainly * objective.scale(value)
            refuted = gain > allowed and not (stalled or free)
            if refuted or count >= most or (explained and count >= least):
                break
        trusted = all_of_f or abs(value) <= allowed or hasty > 1 or noisy
        return Forecast(
            step, gain, allowed, trusted or slope**2 <= 2 * UNEXPLAINED * plainly * abs(value)
        )

    def _products(self, point: Point, visible: float) -> tuple[Product, bool]:
        """Return products with the Hessian on the point's face, and whether they cost no call.

        A difference of gradients spans a distance over which the slope would change f visibly.
        """
        given = self._hessians is not None and self._hessians.given
        hessian = None if self._hessians is None else self._hessians.at(point)
        free = hessian is not None and hessian.matrix is not None

        def times(direction: Vector) -> Vector:
            self._spent += not free
            if hessian is not None and (free or given):
                if not is_finite(product := hessian.times(direction)):
                    raise HessianNotFinite
                return point.face.project(product).copy()
            least = min(LONGEST_PROBE, visible / abs(dot(point.reduced, direction)))
            return point.face.project(
                gradient_change(self._objective, point, direction, least=least)
            )

        return times, free
