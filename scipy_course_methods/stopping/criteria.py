"""The convergence tests, by the names and messages that users see."""

from __future__ import annotations

from typing import NamedTuple

_SUCCESS = "Optimization terminated successfully"


class Criterion(NamedTuple):
    """A convergence test, as the user is told of it."""

    name: str
    message: str
    is_callers: bool = False  # whether the caller's tolerance accepts whatever slope is left
    remark: str = ""  # a warning that goes with the success

    def format(self, **details: object) -> Criterion:
        """Return the criterion with the blanks in its message filled in."""
        return self._replace(message=self.message.format(**details))


DECREASE = Criterion("predicted decrease", f"{_SUCCESS}.")
GTOL = Criterion("gtol", f"{_SUCCESS}.", is_callers=True)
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
    return Criterion(option, f"{_SUCCESS}: the minimum is within {option}.", is_callers=True)


def with_diverging(criterion: Criterion, indices: list[int]) -> Criterion:
    """Return the criterion with a warning that the minimum lies at infinity in some variables."""
    names = ", ".join(f"x[{i}]" for i in indices[:5]) + (" and others" if indices[5:] else "")
    remark = f"f has levelled off along {names}: the minimum may lie at infinity there."
    return criterion._replace(remark=remark)
