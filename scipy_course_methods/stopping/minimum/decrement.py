"""The decrease g^T B^-1 g / 2 that is left: by the method's model, and by measurement."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...curvature.secant import SecantModel
from ...curvature.source import HessianNotFinite, Hessians, gradient_change
from ...problem.arrays import EPS, Product, Vector, dot, is_finite, largest, norm
from ...problem.feasible import Face
from ...problem.objective import RESOLUTION, Objective, Point
from ..actions import Estimate
from ..tolerances import Accuracy, Tolerances

SAFETY = 30.0  # the last step predicts the decrease that is left to within about this factor
FEW, SHARE = 3, 0.05  # a measurement may take so many gradients, and this share of the run's
AT_A_STALL = 4  # a measurement at a stall may take this many times the usual number of gradients
FREE_PRODUCTS = 100  # the most products in a measurement whose Hessian has its entries at hand
KEPT_ENTRIES = 30_000  # of earlier directions, against which each new one is made conjugate
UNRELIABLE = 1e5  # times the tolerance: the most that the residual of CG may seem to be worth
LONGEST_PROBE = 0.1  # of each variable's size: the most that a difference of gradients spans


class Decrement:
    """Predicts the decrease from a point, with the best curvature that the method has."""

    def __init__(
        self,
        objective: Objective,
        asked: Tolerances,
        start_value: float,
        hessians: Hessians | None,
        secant_model: SecantModel | None,
    ) -> None:
        self._objective, self._asked = objective, asked
        self.accuracy = Accuracy(asked, start_value, objective.sizing.span)
        self._hessians, self._secant_model = hessians, secant_model
        self._products = 0  # those that have cost a call
        self._ftol = self._xtol = 0.0  # the caller's, if the last step met them

    def observe(self, previous: Point, point: Point) -> None:
        """Note which of the caller's tolerances a step has met."""
        asked = self._asked
        differences = self._objective.differences
        if differences is not None and differences.user_fixed:
            self.accuracy.note_gradient(point.optimality)
        if asked.twins_ftol.absolute:
            self.accuracy.note_step(previous, point)
            self.accuracy.has_met_gtol |= self.accuracy.has_met_ftol and differences is not None
        if asked.ftol:
            self._ftol = self.accuracy.by_ftol(point.value, previous.value - point.value)
        if asked.xtol or asked.xrtol:
            xtol = (asked.xtol or 0.0) + asked.xrtol * norm(point.x)
            self._xtol = xtol * (norm(point.x - previous.x) < xtol)

    def option_met(self) -> str | None:
        """Return the name of the caller's tolerance that the last step met, if any."""
        if self._xtol:
            return "xtol" if self._asked.xtol else "xrtol"
        return "ftol" if self._ftol else None

    def tolerance(self, point: Point, step: Vector | None = None, stalled: bool = False) -> float:
        """Return the decrease that is too small to matter or to see, for a step or for any.

        It is inf for a step that is lost in the rounding of x, or is within the caller's `xtol`.
        """
        objective = self._objective
        move = 1.0 if step is None else largest(step / objective.size(point.x))
        if step is not None and (move <= 4 * EPS or norm(step) <= self._xtol):
            return math.inf
        tolerance = max(self.accuracy.tolerance(point.value, point.optimality, move), self._ftol)
        if stalled or objective.differences is not None or objective.is_noisy(point):
            return max(
                tolerance, objective.resolution(point.value) / (1 if stalled else RESOLUTION)
            )
        return tolerance  # an exact gradient resolves more than the values of f do

    def budget(self, stalled: bool = False) -> int:
        """Return how many gradients one measurement may take."""
        calls = self._objective.calls
        usual = FEW + int(SHARE * (calls.njev + calls.nhev - self._products))
        return AT_A_STALL * usual if stalled else usual

    def is_affordable(self) -> bool:
        """Return whether the measurements so far leave room for one before a stall."""
        return self._products <= 2 * self.budget()

    def last_step_predicts_little(self, previous: Point, point: Point) -> bool:
        """Extrapolate the last decrease by (|g| / |g_old|)^2, as holds on a round quadratic."""
        if self._ftol or self._xtol:
            return True
        rate = min(1.0, point.optimality / previous.optimality) / SAFETY**0.5
        guess, value = abs(float(previous.value) - float(point.value)) * rate**2, point.value
        if guess > self.accuracy.upper_bound(value) and guess > self._objective.resolution(value):
            return False
        step = point.x - previous.x  # one that overshot has hardly changed f, and says nothing
        guess = max(guess, -0.5 * dot(previous.reduced, step) * rate**2)
        return bool(guess <= self.tolerance(point, rate * step))

    def model_predicts_little(self, point: Point) -> bool:
        """Return whether g^T H g / 2 is within the tolerance. True without a quasi-Newton H."""
        if self._secant_model is None or not self._secant_model.is_updated:
            return True
        step = self.model_step(point)(point.reduced)
        return -0.5 * dot(point.reduced, step) <= self.tolerance(point, step)

    def model_step(self, point: Point) -> Product:
        """Return the map from a gradient to the model's step; steepest descent without a model."""
        face, sizing = point.face, self._objective.sizing
        rule: Callable[[Face, Vector], Vector] = sizing.steepest
        if self._secant_model is not None and self._secant_model.is_updated:
            rule = self._secant_model.newton_step
        elif self._hessians is not None and (model := self._hessians.at(point)).matrix is not None:
            rule = model.rule(sizing.metric, lambda part, g: part.newton_step(g, "eigenvalues"))

        def step(gradient: Vector) -> Vector:
            found = face.project(rule(face, gradient))  # rounding can spoil a model
            return (
                found if -math.inf < dot(found, gradient) < 0 else sizing.steepest(face, gradient)
            )

        return step

    def hidden_by(self, point: Point, errors: Vector) -> bool:
        """Return whether errors e in the gradient could hide a decrease that counts.

        The model must make little of them, and so must the bound that `measure` uses where the
        model is blind. That bound is no more than |f| if f has all but vanished.
        """
        value = point.value
        if not errors.any():
            return False
        tolerance = self.tolerance(point)
        is_small = norm(errors * self._objective.size(point.x)) ** 2 <= (
            2 * tolerance * self._objective.scale(value)
        )
        if self._secant_model is None or not self._secant_model.is_updated:
            return not (is_small or abs(value) <= self.tolerance(point, errors * 0 + EPS**0.5))
        step = self.model_step(point)(errors)
        tolerance = self.tolerance(point, step)
        return not (
            -SAFETY * dot(errors, step) <= tolerance and (is_small or abs(value) <= tolerance)
        )

    def measure(self, point: Point, stalled: bool, briefly: bool = False) -> Estimate[Point]:
        """Run CG on B p = -g until the decrease exceeds its tolerance, or the residual r is small.

        The decrease outside the directions so far is taken to be |D r|^2 / (2 scale(f)), with D the
        variables' sizes. That holds if f curves by its own scale over each variable's size.
        At a stall it goes on past the tolerance, to give a good step, unless it is to be brief.
        """
        objective, value, noisy = self._objective, point.value, self._objective.is_noisy(point)
        thorough = stalled or noisy
        model_step, for_any_step = self.model_step(point), self.tolerance(point, None, thorough)
        times, free = self._hessian_times(
            point, 10 * max(for_any_step, objective.resolution(value))
        )
        most = FREE_PRODUCTS if free else self.budget(thorough or bool(self._xtol))
        # A model that has learnt from steps may be believed, unless some size is a mere guess.
        modelled = self._secant_model is not None and self._secant_model.is_updated and not thorough
        is_guess = objective.differences is None and objective.sizing.unknown.any()
        least = int(not modelled or (is_guess and not self._ftol))
        leeway = SAFETY if self._ftol else 1.0  # whoever gives ftol wants a cheap answer
        iterates = cg_iterates(point.reduced, objective.size(point.x), model_step, times)
        for count, (step, decrease, residual) in enumerate(iterates):
            if modelled and not count:
                step = model_step(point.reduced)
                decrease = -0.5 * dot(point.reduced, step)
            has_length = step.any() and decrease < math.inf
            tolerance = self.tolerance(point, step if has_length else None, thorough)
            # If the step would take f to about 0, as at a root, the residual is worth no more.
            reaches_zero = 0.25 <= decrease / value <= 4 and not noisy
            small_residual = residual**2 <= 2 * leeway * for_any_step * objective.scale(value)
            if decrease > tolerance and not ((thorough and not briefly) or free):
                break
            is_lost = tolerance == math.inf and count >= point.x.size
            if count >= most or is_lost or ((reaches_zero or small_residual) and count >= least):
                break
        reliable = reaches_zero or abs(value) <= tolerance or leeway > 1 or noisy
        reliable = reliable or residual**2 <= 2 * UNRELIABLE * for_any_step * abs(value)
        return Estimate(point, stalled, decrease, tolerance, step, bool(reliable))

    def _hessian_times(self, point: Point, visible: float) -> tuple[Product, bool]:
        """Return products with the Hessian on the point's face, and whether they cost no call.

        A difference of gradients spans at least a step s with |g^T s| = `visible`.
        """
        given = self._hessians is not None and self._hessians.given
        hessian = None if self._hessians is None else self._hessians.at(point)
        free = hessian is not None and hessian.matrix is not None

        def times(direction: Vector) -> Vector:
            self._products += not free
            if hessian is not None and (free or given):
                if not is_finite(product := hessian.times(direction)):
                    raise HessianNotFinite
                return point.face.project(product).copy()
            least = min(LONGEST_PROBE, visible / abs(dot(point.reduced, direction)))
            return point.face.project(
                gradient_change(self._objective, point, direction, least=least)
            )

        return times, free


class CGIterate(NamedTuple):
    """The minimiser p of g^T p + p^T B p / 2 over the directions so far."""

    step: Vector
    decrease: float  # inf if the last direction has no positive curvature
    residual: float  # |D (g + B p)|, with D the variables' sizes


def cg_iterates(
    gradient: Vector, sizes: Vector, model_step: Product, times: Product
) -> Iterator[CGIterate]:
    """Yield p = 0, and then a better iterate for each product with the true Hessian B.

    The preconditioner is the method's model. So the first direction tests the model's own step,
    and the later ones turn to the part of the gradient that the model failed to explain.
    """
    step, residual, decrease = np.zeros_like(gradient), gradient, 0.0
    earlier: deque[tuple[Vector, Vector]] = deque(maxlen=max(1, KEPT_ENTRIES // gradient.size))
    first = norm(gradient * sizes)
    yield CGIterate(step, decrease, first)
    for _ in range(gradient.size + 1):
        direction = model_step(residual)
        if len(earlier) == gradient.size:  # solve afresh for what rounding has left
            earlier.clear()
        for old, scaled_product in earlier:  # d -= (d^T B old / old^T B old) old
            direction = direction - dot(scaled_product, direction) * old
        direction = direction / largest(direction / sizes)
        if not (slope := dot(residual, direction)) < 0:
            return
        product = times(direction)
        curvature = dot(direction, product)
        if not 0 < curvature < math.inf:
            yield CGIterate(step + direction, math.inf, norm(residual * sizes))
            return
        length = -slope / curvature
        step, residual = step + length * direction, residual + length * product
        decrease -= 0.5 * length * slope
        earlier.append((direction, product / curvature))
        yield CGIterate(step, decrease, left := norm(residual * sizes))
        if left <= EPS * first:
            return
