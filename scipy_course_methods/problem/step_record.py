"""How an iteration found its step, for the history."""

from __future__ import annotations

from dataclasses import dataclass

from .arrays import Vector


@dataclass(slots=True)
class StepRecord:
    """It refers to arrays that the algorithm has anyway. `Iteration` describes the fields."""

    direction: Vector
    trial_steps: list[float] | None = None
    ratio: float | None = None
    rejected: Vector | None = None
    cg_iterations: int | None = None
