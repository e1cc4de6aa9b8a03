"""Runs one method for `compare`, on fresh inputs that suit it, and counts its calls."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy, OptimizeResult, minimize

from ..interface.arguments import open_workers
from ..interface.checks import workers
from ..problem.arrays import Vector
from ..problem.calls import MapLike
from .entrants import WITH_HESSIAN, WITH_MATRIX, WITH_PRODUCTS, WITHOUT_GRADIENT, Entrant
from .subject import Statement

# Options that no method of SciPy's has. Among the shared options they are for ours alone.
OURS_ALONE = {"finite_diff", "gtol_rel", "max_dense_size", "maxtime", "progress", "textbook"}


class Counted:
    """A function that counts its calls, and can be pickled if the function can."""

    def __init__(self, function: Any, convert: Callable[[Any], Any] | None = None) -> None:
        self.function, self.convert, self.calls = function, convert, 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        value = self.function(*arguments)
        return value if self.convert is None else self.convert(value)


class Trial:
    """One run. Afterwards it has a `result` or an `error`, and what was seen on the way."""

    def __init__(self, entrant: Entrant, statement: Statement) -> None:
        self.entrant, self._statement = entrant, statement
        name = entrant.scipy_name
        self._paired = statement.jac is True and name not in WITHOUT_GRADIENT
        drops_gradient = statement.jac is True and not self._paired
        self._fun = Counted(statement.fun, _first if drops_gradient else None)
        self._jac = Counted(statement.jac)
        self._hess = Counted(statement.hess, _dense if name in WITH_MATRIX else None)
        self._hessp = Counted(statement.hessp)
        self.result: OptimizeResult | None = None
        self.error: Exception | None = None
        self.warnings: list[str] = []
        self.seconds = 0.0
        self.trace: list[tuple[Vector, tuple[int, int, int], float]] = []  # x, counts, seconds

    @property
    def counts(self) -> tuple[int, int, int]:
        """The calls so far of f, of its gradient, and of its Hessian or products with it."""
        gradients = self._fun.calls if self._paired else self._jac.calls
        return self._fun.calls, gradients, self._hess.calls + self._hessp.calls

    def run(self, x0: Vector, shared: dict[str, Any], history: bool | str) -> None:
        """Run the method. `shared` holds `minimize`'s tol, callback and options."""
        keywords = self._derivatives() | {"tol": shared["tol"], "callback": shared["callback"]}
        options = self._options(shared["options"])
        if self.entrant.is_ours:
            options["history"] = history
        elif history and keywords["callback"] is None:
            keywords["callback"] = self._note
            self.trace.append((x0, self.counts, 0.0))
        statement = self._statement
        keywords["bounds"] = copy.deepcopy(statement.bounds)
        keywords["constraints"] = [_fresh(constraint) for constraint in statement.constraints]
        with warnings.catch_warnings(record=True) as caught, ExitStack() as cleanup:
            warnings.simplefilter("default")
            if options.get("workers") is not None:
                spread = open_workers(workers("workers", options["workers"]), cleanup)
                options["workers"] = self._counting(spread or map)
            method, self._started = self.entrant.method, perf_counter()
            try:
                self.result = minimize(
                    self._fun, x0.copy(), statement.args, method, options=options, **keywords
                )
            except Exception as error:
                self.error = error
            self.seconds = perf_counter() - self._started
        self.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))

    def _derivatives(self) -> dict[str, Any]:
        """Return the derivatives that the method can use."""
        statement, name = self._statement, self.entrant.scipy_name
        if name in WITHOUT_GRADIENT:
            return {}
        given = {"jac": self._jac if callable(statement.jac) else statement.jac}
        if name is None or name in WITH_HESSIAN:
            given["hess"] = self._hess if callable(statement.hess) else _fresh(statement.hess)
            if statement.hess is None and statement.hessp is not None:
                given["hessp"] = self._hessp
            elif statement.hess is None and name in WITH_PRODUCTS:
                given["hess"] = "2-point"  # ours difference the gradient unasked
        return given

    def _options(self, shared: dict[str, Any]) -> dict[str, Any]:
        options = dict(shared)
        if self.entrant.scipy_name is not None:
            options = {name: value for name, value in shared.items() if name not in OURS_ALONE}
        elif self.entrant.is_ours and isinstance(self._statement.jac, str):
            options.setdefault("finite_diff", self._statement.jac)  # `minimize` would lose it
        return {name: _fresh(value) for name, value in (options | self.entrant.options).items()}

    def _note(self, x: Vector, *_: Any) -> None:
        self.trace.append((np.array(x, dtype=float), self.counts, perf_counter() - self._started))

    def _counting(self, spread: MapLike) -> MapLike:
        """Return a map that also counts the calls made in other processes."""

        def counting(function: Any, points: Iterable[Vector]) -> list[Any]:
            before, batch = self._fun.calls, list(points)
            values = list(spread(function, batch))
            self._fun.calls = before + len(batch)
            return values

        return counting


def _fresh(given: Any) -> Any:
    """Return a copy of whatever a solver might change. Functions and their data are shared."""
    if isinstance(given, HessianUpdateStrategy | np.ndarray | dict):
        return copy.deepcopy(given) if isinstance(given, HessianUpdateStrategy) else given.copy()
    if hasattr(given, "keep_feasible"):
        given = copy.copy(given)
        vars(given).update({name: _fresh(value) for name, value in vars(given).items()})
    return given


def _first(pair: Any) -> Any:
    return pair[0]


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
