"""The negative log-likelihood near its minimiser, and its second differences along one axis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...problem.arrays import EPS, Vector, largest
from ...problem.noise import measure_noise
from ...problem.objective import Objective

RISE = 1e-4  # the second difference over a step of 0.01 / sqrt(H_ii)
NOISE_GAIN = 20.0  # times the noise: the error of an extrapolated second difference
USUAL_QUARTIC = 0.03  # the share of a rise of 1 that higher terms are expected to make up
LEAST_RISE, LEAST_SIGNAL = 1e-11, 1e3  # no step is shortened below this rise, or this many noises
TRUNCATION = 1e-4  # the share of a second difference that higher terms may make up
NO_PARABOLA = 0.2  # if they make up this share even at the least rise, there is no curvature
MOST_FACTOR, TRIALS = 100.0, 24  # of a step in one trial


class Axis(NamedTuple):
    """A step z, with l(x + t z) = slope t + curvature t^2 / 2."""

    step: Vector
    slope: float
    curvature: float
    second: float  # the plain second difference
    error: float  # what higher terms add to that
    is_flat: bool  # whether no curvature could be shown

    @property
    def is_kinked(self) -> bool:
        """Whether l rises as |t| does, whose extrapolation is 7/3 of the second difference."""
        return self.is_flat and self.curvature > 2 * self.second > 0

    @property
    def fall(self) -> float:
        """By how much l is lower at one end of the step."""
        return max(abs(self.slope) - self.second / 2, 0.0)


class Surface:
    """l(x) = (f(x) - f(x*)) / scale, which rises by 1/2 over one standard error."""

    def __init__(self, objective: Objective, scale: float) -> None:
        self.objective, self.scale, self.x = objective, scale, objective.x0
        box, self.value = objective.feasible, objective.start().value
        if not math.isfinite(self.value):
            raise ValueError(f"fun must be finite at x, got {self.value}")
        objective.calls.probe(True)  # every other point is one that only we ask for
        self.lower, self.upper = np.full(self.x.size, box.lower), np.full(self.x.size, box.upper)
        self.sizes = objective.size(self.x)
        measured = measure_noise(objective.function, box, self.x, self.value, self.sizes)
        measured = measured if math.isfinite(measured) else 0.0
        self.noise = max(max(measured, objective.function.noise(self.value)) / scale, EPS)
        self.rise = min(max(RISE, math.sqrt(NOISE_GAIN * self.noise / USUAL_QUARTIC)), 1.0)
        self.least_rise = min(max(LEAST_RISE, LEAST_SIGNAL * self.noise), self.rise)

    def at(self, x: Vector) -> float:
        """Return l(x), or inf where it is undefined."""
        return (self.objective.value(x) - self.value) / self.scale

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient of l, from the user's `jac`."""
        return self.objective.gradient(x) / self.scale

    def second_difference(self, step: Vector) -> tuple[float, float]:
        """Return l(x + z) + l(x - z), and half their difference."""
        move = self.objective.feasible.move
        ahead, behind = self.at(move(self.x, step)[0]), self.at(move(self.x, -step)[0])
        return ahead + behind, (ahead - behind) / 2

    def room(self, step: Vector) -> float:
        """Return the multiple of a step that fits both ways, with as much left for another."""
        moves = step != 0
        distances = np.minimum(self.x - self.lower, self.upper - self.x)[moves]
        return float((distances / np.abs(step[moves])).min(initial=np.inf)) / 2

    def axis(self, step: Vector, most: float, least_rise: float) -> Axis:
        """Scale a step, by at most `most`, until l is a parabola over it with the usual rise.

        Where higher terms count, the step is shortened until its rise is the least allowed.
        """
        farthest, most, target = most, min(most, self.room(step)), self.rise
        length, found = min(1.0, most), Axis(0 * step, 0.0, 0.0, 0.0, 0.0, True)
        for _ in range(TRIALS):
            z = self._representable(length * step)
            whole, slope = self.second_difference(z)
            if not math.isfinite(whole):
                length = most = length / 4
                continue
            found = Axis(z, slope, whole, whole, abs(whole), True)
            if abs(whole) > 10 * target or (abs(whole) < target / 10 and length < most):
                factor = math.sqrt(target / max(abs(whole), target / MOST_FACTOR**2))
                most = length / 2 if factor < 1 else most  # so that the search cannot cycle
                length = min(length * max(factor, MOST_FACTOR**-2), most)
                continue
            if abs(whole) < (target if length == farthest else self.least_rise) / 10:
                break
            half, half_slope = self.second_difference(z / 2)
            higher = abs(whole - 4 * half)  # 3/4 of the quartic term
            is_flat = not higher <= NO_PARABOLA * abs(whole)
            # Richardson's extrapolation removes the cubic and the quartic term.
            slope, curvature = (8 * half_slope - slope) / 3, (16 * half - whole) / 3
            found = Axis(z, slope, curvature, whole, higher, is_flat)
            if higher <= TRUNCATION * abs(whole) or target <= least_rise:
                break
            balanced = math.sqrt(NOISE_GAIN * self.noise / higher)  # where both errors are alike
            share = max(TRUNCATION * abs(whole) / higher / 10, balanced, 1e-4)
            if share > 0.5:
                break
            target = max(share * abs(whole), least_rise)
            length = most = length * min(0.5, (target / abs(whole)) ** (0.25 if is_flat else 0.5))
        return found if np.isfinite(found[1:5]).all() else Axis(0 * step, 0.0, 0.0, 0.0, 0.0, True)

    def inward_step(self, i: int) -> tuple[float, float]:
        """Return a step away from a variable's nearer bound that changes l visibly, and by what."""
        above, below = self.upper[i] - self.x[i], self.x[i] - self.lower[i]
        room, unit = max(above, below), np.copysign(np.arange(self.x.size) == i, above - below)
        length, change = min(1e-9 * self.sizes[i], room), 0.0
        for _ in range(TRIALS if room else 0):
            change = self.at(self.objective.feasible.move(self.x, length * unit)[0])
            if abs(change) > 100 * self.rise or length == room:
                break
            length = min(10 * length, room)
        return length, change

    def _representable(self, step: Vector) -> Vector:
        """Round a step so that x + z / 2 is exact, unless that would leave nothing of it."""
        rounded: Vector = 2 * ((self.x + step / 2) - self.x)
        return rounded if largest(rounded) else step
