"""What a quasi-Newton method's model offers to its loop and to the termination test."""

from __future__ import annotations

from typing import Protocol

from ..problem.arrays import Vector
from ..problem.feasible import Face
from ..problem.objective import Point


class SecantModel(Protocol):
    """A model of the curvature that is built from steps."""

    is_updated: bool  # whether it has learnt from a step, so that its own step has a length

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the step to the model's minimiser on a face."""
        raise NotImplementedError

    def best_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the most accurate such step that the model can give, at any cost in time."""
        return self.newton_step(face, gradient)

    def update(self, old: Point, new: Point) -> None:
        """Learn from a step."""

    def reset(self) -> None:
        """Forget what was learnt."""
