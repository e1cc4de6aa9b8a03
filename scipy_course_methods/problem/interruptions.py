"""The best point of a run so far, which an exception carries out of it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from .arrays import Vector

NOTE = "The best point so far is in this exception's attribute best_result. There "


class Progress(NamedTuple):
    """The best point so far. It is known without a call."""

    x: Vector
    value: float
    violation: float = 0.0
    residuals: Vector | None = None  # of a fit, whose cost is the value
    iterations: int = 0

    def as_result(self, error: BaseException, **counts: int) -> OptimizeResult:
        """Return it as the result of a run that an exception has ended."""
        values: dict[str, Any] = {"fun": self.value, "constr_violation": self.violation}
        if self.residuals is not None:
            values = {"fun": self.residuals.copy(), "cost": self.value}
        message = f"The run was interrupted by {type(error).__name__}."
        return OptimizeResult(
            x=self.x.copy(), **values, success=False, message=message, nit=self.iterations, **counts
        )


def carry(error: BaseException, result: OptimizeResult, remark: str | None = None) -> None:
    """Attach a result to an exception, with a note. An inner run's gives way to the outer one's."""
    if remark is None:
        remark = (
            f"f = {result.fun:.10g}" if "cost" not in result else f"the cost is {result.cost:.10g}"
        )
        if violation := result.get("constr_violation"):
            remark += f", and the constraints are violated by {violation:.2g}"
    with suppress(AttributeError, TypeError):  # its class may be frozen
        error.best_result = result  # type: ignore[attr-defined]
        notes = [note for note in getattr(error, "__notes__", ()) if not str(note).startswith(NOTE)]
        error.__notes__ = [*notes, f"{NOTE}{remark}."]
