"""Newton's equation by preconditioned conjugate gradients, one Hessian product at a time."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.arrays import EPS, Product, Vector, dot, largest, norm

KEPT_ENTRIES = 30_000  # of earlier directions, against which each new one is made conjugate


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
