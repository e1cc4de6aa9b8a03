"""Follows a fit under the backend: its callback, SciPy's default limit, and SciPy's summary."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..fitting.arguments import read_loss
from ..fitting.least_squares import fit
from ..fitting.residuals.cost import FitPoint
from ..interface.callbacks import ResultCallback, adapt_callback
from ..problem.calls import Calls
from ..stopping.twin import TwinTest
from .refuted import Arguments, add_counts

MINPACKS_FTOL = 1.49012e-8


class FitRelay(ResultCallback):
    """Runs a fit, and calls the user's callback with counts that span an earlier run."""

    def __init__(self, callback: Any) -> None:
        self._tell = None if callback is None else adapt_callback(callback, Calls())
        self._earlier: OptimizeResult | None = None

    def solve(self, arguments: Arguments, earlier: OptimizeResult | None) -> OptimizeResult:
        """Run a fit, which may continue an earlier one."""
        self._earlier = earlier
        keywords: Arguments = arguments | {"callback": None if self._tell is None else self}
        return fit(**keywords)[0]

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        if self._earlier is not None:
            add_counts(intermediate_result, self._earlier)
        if self._tell is not None and self._tell(intermediate_result):
            raise StopIteration


def fit_twin_test(ftol: float | None, steps: float, accepts_stall: bool) -> TwinTest:
    """Return SciPy's test on the change in the cost, last or next, and its limit on the steps."""
    share = ftol or MINPACKS_FTOL

    def step_passes(old: FitPoint, new: FitPoint) -> bool:
        return 0 < old.value - new.value < share * new.value

    def point_passes(point: FitPoint) -> bool:
        return point.model.gauss_newton.decrease <= share * point.value

    return TwinTest("ftol", step_passes, point_passes, steps, accepts_stall=accepts_stall)


class FitReport:
    """The summary of a verbose `least_squares`. It changes `arguments` to see the first call."""

    def __init__(self, arguments: Arguments) -> None:
        self._function, self._first = arguments["fun"], np.zeros(0)
        self._loss = arguments.get("loss", "linear"), arguments.get("f_scale", 1.0)
        arguments.update(fun=self, verbose=2 if arguments["verbose"] == 2 else 0)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        residuals = self._function(*args, **kwargs)
        if not self._first.size:
            self._first = np.array(residuals).ravel()
        return residuals

    def print(self, result: OptimizeResult) -> None:
        """Print it in SciPy's words."""
        with Calls() as calls:
            initial = read_loss(*self._loss, calls).cost(self._first.astype(float))
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {initial:.4e}, final cost "
            f"{result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )
