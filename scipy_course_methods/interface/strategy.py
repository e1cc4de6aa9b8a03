"""Keeps the user's `HessianUpdateStrategy` up to date, for programs that read it after the run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from scipy.optimize import HessianUpdateStrategy

from ..problem.arrays import is_finite
from ..stopping.actions import P
from .driver import Algorithm


def updating(hess: Any, algorithm: Algorithm[P], size: int, max_dense_size: int) -> Algorithm[P]:
    """Return the algorithm, with each step shown to `hess` if that is a strategy.

    The strategy only watches. A method that steps by it works on a copy, which it may restart.
    """
    if not isinstance(hess, HessianUpdateStrategy) or size > max_dense_size:
        return algorithm
    hess.initialize(size, "hess")

    def watched(previous: P) -> Iterator[P]:
        for point in algorithm(previous):
            step, change = point.x - previous.x, point.gradient - previous.gradient
            if step.any() and change.any() and is_finite(change):
                hess.update(step, change)
            previous = point
            yield point

    return watched
