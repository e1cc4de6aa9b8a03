"""Follows a fit under the backend: its callback, SciPy's default limit, and SciPy's summary."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..fitting.arguments import read_loss
from ..fitting.least_squares import solve
from ..interface.callbacks import ResultCallback, adapt_callback
from ..problem.calls import Calls
from .limits import DefaultLimits
from .refuted import Arguments, add_counts

MINPACKS_FTOL = 1.49012e-8


class FitWatcher(ResultCallback):
    """The callback of a fit. It calls the user's, and ends a fit that creeps past `steps`."""

    def __init__(self, arguments: Arguments, steps: float) -> None:
        callback = arguments.get("callback")
        self.limits = DefaultLimits(steps)
        self.ever_met_ftol = False  # whether SciPy's test on the change in the cost has held
        self._tell = None if callback is None else adapt_callback(callback, Calls())
        self._ftol, self._cost = arguments.get("ftol") or MINPACKS_FTOL, math.inf
        self._earlier: OptimizeResult | None = None

    def solve(self, arguments: Arguments, earlier: OptimizeResult | None) -> OptimizeResult:
        """Run a fit, which may continue an earlier one."""
        self._earlier = earlier
        return solve(**arguments)[0]

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        state = intermediate_result
        if self._earlier is not None:
            add_counts(state, self._earlier)
        cost, calls = state["cost"], state["nfev"]
        self.ever_met_ftol |= bool(0 < self._cost - cost < self._ftol * cost)
        self._cost = cost
        if self._tell is not None and self._tell(state):
            raise StopIteration
        self.limits.check(cost, calls)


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
