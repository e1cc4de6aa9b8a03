"""Checks a model's verdict by a few gradients, aimed where the model may be blind."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..problem.arrays import EPS, Product, Vector, dot, largest, norm

KEPT_ENTRIES = 30_000  # of earlier directions, against which each new one is made conjugate


class Outlook(NamedTuple):
    """What Newton's step within the directions explored so far would do."""

    step: Vector
    gain: float  # inf if f does not curve upwards along the step
    slope: float  # the change in f, over each variable's size, that the step leaves unexplained


def explore(
    gradient: Vector, sizes: Vector, model_step: Product, times: Callable[[Vector], Vector]
) -> Iterator[Outlook]:
    """Yield ever better outlooks, each for one more product with the true Hessian.

    This is the method of conjugate gradients with the model as its preconditioner. So it first
    tests the model's own step, and then turns to the slope that the model failed to explain.
    """
    step, residual, gain = np.zeros_like(gradient), gradient, 0.0
    earlier: deque[tuple[Vector, Vector]] = deque(maxlen=max(1, KEPT_ENTRIES // gradient.size))
    first = norm(gradient * sizes)
    yield Outlook(step, gain, first)
    for _ in range(gradient.size + 1):
        direction = model_step(residual)
        if len(earlier) == gradient.size:  # solve afresh for what rounding has left
            earlier.clear()
        for old, pull in earlier:
            direction = direction - dot(pull, direction) * old
        direction = direction / largest(direction / sizes)
        if not (slope := dot(residual, direction)) < 0:
            return
        product = times(direction)
        curvature = dot(direction, product)
        if not 0 < curvature < math.inf:
            yield Outlook(step + direction, math.inf, norm(residual * sizes))
            return
        length = -slope / curvature
        step, residual = step + length * direction, residual + length * product
        gain -= 0.5 * length * slope
        earlier.append((direction, product / curvature))
        yield Outlook(step, gain, left := norm(residual * sizes))
        if left <= EPS * first:
            return
