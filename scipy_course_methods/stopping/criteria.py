"""The convergence tests of `minimize`'s methods, by the names and messages that users see."""

from __future__ import annotations

from ..problem.objective import Objective, Point
from .actions import Criterion

_SUCCESS = "Optimization terminated successfully"
LEVELLED_OFF = "f has levelled off along"

DECREASE = Criterion("predicted decrease", f"{_SUCCESS}.")
GTOL = Criterion("gtol", f"{_SUCCESS}.")
ROUNDING = Criterion(
    "rounding",
    f"{_SUCCESS}: x is a minimiser as far as rounding in f and x lets one tell, although the "
    "gradient norm is {norm:.1e}.",
)
NOISE = Criterion(
    "noise",
    f"{_SUCCESS}: x is a minimiser as far as the noise in f, about {{noise:.1e}}, lets one tell.",
)
KINK = Criterion(
    "kink", f"{_SUCCESS}: x is a minimiser at a kink of f, where the gradients on its sides cancel."
)


def within(option: str) -> Criterion:
    """Return the criterion of the caller's `ftol`, `xtol` or `xrtol`."""
    return Criterion(option, f"{_SUCCESS}: the minimum is within {option}.")


def too_small_to_see(objective: Objective, point: Point) -> Criterion:
    """Return the criterion for a decrease that errors in f would hide."""
    if objective.is_noisy(point):
        return NOISE.format(noise=objective.function.noise(point.value))
    return ROUNDING.format(norm=point.optimality)


def with_diverging(criterion: Criterion, indices: list[int]) -> Criterion:
    """Return the criterion with a warning that the minimum lies at infinity in some variables."""
    names = ", ".join(f"x[{i}]" for i in indices[:5]) + (" and others" if indices[5:] else "")
    remark = f"{LEVELLED_OFF} {names}: the minimum may lie at infinity there."
    return criterion._replace(message=f"{criterion.message} {remark}")
