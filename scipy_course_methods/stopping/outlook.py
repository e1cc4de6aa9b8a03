"""Second-order looks at a point where an algorithm has stopped: is there a way on?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..curvature.dense import DenseModel
from ..curvature.differenced import differenced_hessian, gradient_change
from ..curvature.model import Model
from ..problem.arrays import EPS, Product, Vector, dot, largest, norm
from ..problem.objective import Objective, Point
from ..subproblems.linear_cg import conjugate_gradients

DENSE_UP_TO = 100  # variables; above, the outlook comes from conjugate gradients
STIFF = 1e-6  # smaller relative eigenvalues of a differenced Hessian may be far off
OUTLOOK_PRODUCTS = 100
OUTLOOK_TOLERANCE = 1e-4
ESCAPE_TRIALS = 25
POLISH_STEPS, POLISHED = 6, 1e-5
POLISH_RISE = 100.0  # times the noise, which is measured over distances where errors correlate


class Outlook(NamedTuple):
    """What a Newton step from a point would do."""

    step: Vector
    decrease: float  # in f, leaving out what the rounding of x accounts for; inf if unknown
    solve: Product | None = None  # a cautious Newton step for any gradient, if that costs no call


def newton_outlook(objective: Objective, point: Point, model: Model | None) -> Outlook:
    """Estimate the way to the minimiser, by differences of the gradient if there is no model."""
    n, gradient = point.x.size, point.reduced
    if n <= DENSE_UP_TO:
        matrix = model.to_array() if model else differenced_hessian(objective, point, "3-point")
        if not np.isfinite(matrix).all():
            return Outlook(-gradient, np.inf)
        values, vectors = DenseModel(matrix).restrict(point.face).balanced_decomposition()
        values = np.maximum(np.abs(values), EPS * largest(values) or EPS**2)
        slopes = gradient @ vectors
        rounding = EPS * (np.abs(matrix) @ np.abs(point.x)) @ np.abs(vectors)
        beyond = np.maximum(np.abs(slopes) - rounding, 0.0)
        stiff = np.maximum(values, (0.0 if model else STIFF) * largest(values))

        def solve(vector: Vector, curvatures: Vector = stiff) -> Vector:
            return point.face.project(-vectors @ (vector @ vectors / curvatures))

        return Outlook(solve(gradient, values), 0.5 * dot(beyond, beyond / values), solve)
    model = model or Model(lambda vector: gradient_change(objective, point, vector), n)
    times, slope = model.matrix_free().restrict(point.face).times, norm(gradient)
    found = conjugate_gradients(times, gradient / slope, OUTLOOK_TOLERANCE, OUTLOOK_PRODUCTS)
    step = slope * found.x
    if not step.any() or found.reason == "not finite":
        return Outlook(-gradient, np.inf if slope else 0.0)
    unmoved = (np.abs(step) <= 4 * EPS * np.abs(point.x)).all()
    return Outlook(step, 0.0 if unmoved else -0.5 * dot(gradient, step))


def polish(objective: Objective, point: Point, outlook: Outlook) -> Point | None:
    """Where f is flat to rounding, take Newton steps for the sake of a smaller gradient alone."""
    ceiling = min(point.value + POLISH_RISE * objective.noise(point.value), objective.start_value)
    best = latest = point
    for _ in range(POLISH_STEPS if outlook.solve else 1):
        step = outlook.solve(point.face.project(latest.gradient)) if outlook.solve else outlook.step
        x = objective.feasible.move(latest.x, step)[0]
        if (x == latest.x).all() or not (value := objective.value(x)) <= ceiling:
            break
        latest = objective.point(x, value)
        best = latest if latest.optimality < best.optimality else best
        if not latest.finite or best.optimality <= POLISHED:
            break
    return best if best.optimality < 0.7 * point.optimality else None


def escape_lengths(point: Point, curvature: float, noise: float) -> Iterator[float]:
    """Yield the ever shorter lengths to try along a unit direction with this curvature.

    Beside a valley of minimisers the curvature is slightly negative too. A saddle's curvature
    outweighs both the noise and the gradient that remains, within a distance like x's own.
    """
    shortest = max(np.sqrt(-20 * noise / curvature), -2 * norm(point.reduced) / curvature)
    length = max(1.0, largest(point.x))
    for _ in range(ESCAPE_TRIALS if curvature < 0 else 0):
        if length >= shortest:
            yield length
        length /= 4


def leave_saddle(objective: Objective, point: Point, model: Model) -> Point | None:
    """Return a lower point along a direction of negative curvature, if there is one."""
    direction = model.restrict(point.face).negative_curvature()
    if direction is None:
        return None
    direction = point.face.project(direction)
    direction *= np.copysign(1 / norm(direction), -dot(point.reduced, direction))
    curvature, noise = dot(direction, model.times(direction)), objective.noise(point.value)
    for length in escape_lengths(point, curvature, noise):
        for sign in (1.0, -1.0):
            x, stopped = objective.feasible.move(point.x, sign * length * direction)
            promised = -0.5 * curvature * length**2
            if stopped is not None:
                promised = -0.5 * dot(x - point.x, model.times(x - point.x))
            value = objective.value(x) if promised > noise else np.inf
            if value < point.value - 0.1 * promised and (new := objective.point(x, value)).finite:
                return new
            if stopped is None:  # with no bound in the way, the other side is much the same
                break
    return None
