"""What a constrained algorithm offers to the driver and to the termination test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from .point import ConstrainedPoint


class ConstrainedAlgorithm(Protocol):
    """Each point that it yields has multipliers and, as a rule, a `prediction`."""

    def __call__(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Yield the iterates from a point."""

    @property
    def is_interior(self) -> bool:
        """Whether the iterates keep off their bounds, so that steps are short and f may rise."""

    @property
    def has_active_set(self) -> bool:
        """Whether the nonzero multipliers mark the active rows, and `update_model` has a model."""

    def update_model(self, point: ConstrainedPoint) -> None:
        """Work out a point's multipliers and prediction again, after its derivatives changed."""

    def crossover(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the solution next to the latest iterate that lies on its active bounds exactly."""
