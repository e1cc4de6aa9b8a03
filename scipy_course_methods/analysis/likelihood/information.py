"""The Hessian of a negative log-likelihood, by second differences along its own eigenvectors.

Along the coordinates, the small eigenvalues of a matrix with strong correlations are lost in the
errors of its entries. So each pass measures Z^T H Z for the steps Z of the last one, until that is
nearly diagonal and every eigenvalue is known well.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...problem.arrays import EPS, Mask, Matrix, Vector, largest
from ...problem.noise import measure_noise
from ...problem.objective import Objective

RISE = 1e-4  # the usual second difference of l, that over a step of 0.01 / sqrt(H_ii)
NOISE_GAIN = 20.0  # the error of an extrapolated second difference, as a multiple of the noise in l
# The share of a second difference of 1 that higher terms are expected to make up.
USUAL_QUARTIC = 0.03
LEAST_RISE = 1e-11  # no step is shortened until its second difference of l is below this
# No step is shortened until its second difference is below this many times the noise in l.
LEAST_SIGNAL = 1e3
TRUNCATION = 1e-4  # the share of a second difference that higher terms may make up
# An axis has no curvature if higher terms make up this share of even its shortest step's second
# difference.
NO_PARABOLA = 0.2
MOST_FACTOR = 100.0  # the most by which one trial lengthens a step
TRIALS = 24  # the most trials in a search for the length of a step

PASSES = 6  # the most measurements of the Hessian, each along the eigenvectors of the one before
ACCURATE = 5e-4  # the relative error of each eigenvalue at which the passes end
FIRST_STEP = 1e-4  # the first step along a coordinate, relative to the variable's size
# The longest step along a coordinate, relative to the larger of 1 and the variable's size.
FARTHEST = 1e9
# The longest step along an eigenvector, relative to the steps along the coordinates. It resolves a
# condition number of 1e12.
LONGEST = 1e6
# A parameter has no part in a direction if its component is below this share of the largest.
INVOLVED = 1e-3
# A parameter may be on its bound if the longest step that fits has a second difference below this
# many times the least one allowed.
NEAR_A_BOUND = 1e3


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


class Information(NamedTuple):
    """What the second differences show."""

    covariance: Matrix  # the inverse Hessian, over the directions of positive curvature
    on_bound: Mask
    undetermined: Mask  # the parameters that have a part in a flat direction
    concave: Mask  # the parameters that have a part in a direction of negative curvature
    kinked: Mask  # the parameters that have a part in a direction along which l has a kink
    decrease: float  # that a Newton step would bring
    accuracy: float  # the likely relative error of a variance
    sizes: Vector  # each parameter's error if the others were known, or else a step that moves l


def measure(surface: Surface, hessian: Any) -> Information:
    """Measure the curvature at the surface's point. `hessian` is the user's, if there is one."""
    on_bound, axes, sizes, inwards = _along_coordinates(surface)
    for left in reversed(range(PASSES)):
        steps = np.reshape([axis.step for axis in axes], (-1, sizes.size)).T
        matrix, flat = _matrix(surface, axes, hessian), np.array([a.is_flat for a in axes], bool)
        values, vectors, errors, lengths = _spectrum(surface, axes, matrix)
        curved = steps[:, ~flat] / lengths @ vectors
        slopes = np.array([axis.slope for axis in axes])[~flat] / lengths @ vectors
        is_clear = np.abs(values) > 3 * errors
        convex = is_clear & (values > 0)
        decrease = float(np.sum(slopes[convex] ** 2 / values[convex]) / 2)
        # The part of a flat step that the others explain is an error in its direction.
        coupling = vectors.T @ (matrix[np.ix_(~flat, flat)] / lengths[:, None])
        flats = steps[:, flat] - curved[:, is_clear] @ (coupling / values[:, None])[is_clear]
        needed = max(ACCURATE, 100 * surface.noise / surface.rise)
        is_settled = (values > 0).all() or (np.abs(np.abs(values) - 1) < 0.5).all()  # or diagonal
        if (is_settled and (errors <= needed * np.abs(values)).all()) or not left:
            break
        # Away from the minimiser, a curved valley has a curvature of its own at this scale.
        least_rise = min(max(surface.least_rise, 100 * decrease), surface.rise)
        guesses = curved * np.sqrt(surface.rise / np.maximum(np.abs(values), errors))
        axes = [
            surface.axis(z, LONGEST * surface.rise**0.5 / largest(z / sizes), least_rise)
            for z in (*guesses.T, *flats.T)
            if z.any()
        ]
    root = curved[:, convex] / np.sqrt(values[convex])
    unseen = ~(on_bound | steps.any(axis=1))
    return Information(
        root @ root.T,
        on_bound,
        _involved(np.hstack([flats, curved[:, ~is_clear]]), sizes) | unseen,
        _involved(curved[:, is_clear & ~convex], sizes),
        _involved(steps[:, [axis.is_kinked for axis in axes]], sizes),
        decrease + max([inwards, *(axis.fall for axis in axes if axis.is_flat)]),
        float((errors / values)[convex].max(initial=0.0)),
        sizes,
    )


def _along_coordinates(surface: Surface) -> tuple[Mask, list[Axis], Vector, float]:
    """Return the parameters on a bound, the others' axes, each one's size, the fall off a bound."""
    guessed, axes, inwards = surface.sizes, [], 0.0
    on_bound, sizes = np.zeros(guessed.size, bool), guessed.copy()
    for i, step in enumerate(np.diag(FIRST_STEP * guessed)):
        most, room = FARTHEST * max(guessed[i], 1.0) / step[i], surface.room(step)
        axis = surface.axis(step, most, surface.least_rise) if room else None
        if axis is not None and abs(axis.step[i]) > 0.9 * room * step[i]:
            is_near = abs(axis.curvature) < min(
                NEAR_A_BOUND * surface.least_rise, surface.rise / 10
            )
            axis = None if is_near and _is_at_one_end(surface, i) else axis
        if axis is None:
            length, change = surface.inward_step(i)
            on_bound[i], sizes[i], inwards = True, length or guessed[i], max(inwards, -change)
            continue
        axes.append(axis)
        if axis.step[i]:
            sizes[i] = abs(axis.step[i]) / np.sqrt(
                surface.rise if axis.is_flat else abs(axis.curvature)
            )
    return on_bound, axes, sizes, inwards


def _is_at_one_end(surface: Surface, i: int) -> bool:
    """Return whether l changes over a parameter's range, so that only the near bound hides that."""
    return abs(surface.inward_step(i)[1]) > surface.rise


def _matrix(surface: Surface, axes: list[Axis], hessian: Any) -> Matrix:
    """Return Z^T H Z, from the highest derivative that is given."""
    steps, x = np.reshape([axis.step for axis in axes], (-1, surface.x.size)), surface.x
    if hessian is not None:
        given: Matrix = steps @ (hessian @ steps.T) / surface.scale
        return given
    matrix = np.diag([axis.curvature for axis in axes])
    if surface.objective.differences is None:
        changes = [surface.gradient(x + z) - surface.gradient(x - z) for z in steps]
        products = np.reshape(changes, steps.shape) @ steps.T / 2
        np.fill_diagonal(products, 0.0)
        matrix += (products + products.T) / 2
    else:
        for i, j in combinations(range(len(axes)), 2):
            both = surface.second_difference(steps[i] + steps[j])[0]
            matrix[i, j] = matrix[j, i] = (both - axes[i].second - axes[j].second) / 2
    # The sum of two steps may lie where f is undefined. A flat one's entries hardly matter.
    flat = np.array([axis.is_flat for axis in axes], bool)
    if not np.isfinite(matrix[np.ix_(~flat, ~flat)]).all():
        raise ValueError("fun and jac must be finite near x, got NaN or inf. Give bounds.")
    return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)


def _spectrum(
    surface: Surface, axes: list[Axis], matrix: Matrix
) -> tuple[Vector, Matrix, Vector, Vector]:
    """Scale the curved axes to unit curvature; return eigenvalues, vectors, errors and scales."""
    curved = [i for i, axis in enumerate(axes) if not axis.is_flat]
    lengths = np.sqrt(np.abs([axes[i].curvature for i in curved]))
    values, vectors = np.linalg.eigh(matrix[np.ix_(curved, curved)] / np.outer(lengths, lengths))
    by_axis = (np.array([axes[i].error for i in curved]) + NOISE_GAIN * surface.noise) / lengths**2
    by_axis += TRUNCATION  # mixed terms, as in (x y)^2, show along no axis
    return values, vectors, by_axis @ vectors**2, lengths


def _involved(directions: Matrix, sizes: Vector) -> Mask:
    shares = np.abs(directions) / sizes[:, None]
    involved: Mask = np.any(shares > INVOLVED * shares.max(axis=0, initial=0.0), axis=1)
    return involved
