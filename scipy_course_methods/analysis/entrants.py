"""The methods that `compare` runs: which suit a problem, and one counted run of each."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy, OptimizeResult, minimize

from ..interface.arguments import is_linear_equality, open_workers, read_bounds
from ..interface.checks import refuse, workers
from ..problem.arrays import Vector
from ..problem.calls import MapLike
from .subject import Statement

# The package that holds a module for each of our methods.
METHODS = f"{__name__.partition('.')[0]}.methods"

# SciPy's methods that use no gradient.
WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
WITH_MATRIX = {"dogleg", "trust-exact"}  # SciPy's methods that need the Hessian as a dense matrix
# SciPy's methods that need a Hessian, but only its products with vectors.
WITH_PRODUCTS = {"trust-ncg", "trust-krylov"}
# SciPy's methods that can use a Hessian in any form.
WITH_HESSIAN = {*WITH_MATRIX, *WITH_PRODUCTS, "newton-cg", "trust-constr"}
# Every method that `minimize` knows by name.
SCIPY_METHODS = {*WITHOUT_GRADIENT, *WITH_HESSIAN, "bfgs", "cg", "l-bfgs-b", "tnc", "slsqp"}
# SciPy's gradient-based methods that take bounds.
WITH_BOUNDS = {"l-bfgs-b", "tnc", "slsqp", "trust-constr"}

# Each course method with SciPy's nearest relatives. The first that can run is its twin.
TWINS = {
    "course_bfgs": ["BFGS"],
    "course_lbfgs": ["L-BFGS-B"],
    "course_sr1": ["trust-constr"],
    "course_cg": ["CG"],
    "course_newton": ["dogleg"],
    "course_newton_cg": ["Newton-CG", "TNC"],
    "course_trust_region": ["trust-exact", "trust-ncg"],
    "course_heavy_ball": [],
    "course_steepest_descent": [],
}
# The methods that run by default on a problem with constraints.
CONSTRAINED = ["course_constrained", "SLSQP", "trust-constr"]
LARGE = 1000  # above this many variables, no method that keeps a dense matrix runs by default
# Our methods that keep no dense matrix, and so run by default on a large problem.
MATRIX_FREE = ["course_lbfgs", "course_cg", "course_newton_cg"]

# Options that no method of SciPy's has. Among the shared options they are for ours alone.
OURS_ALONE = {"finite_diff", "gtol_rel", "max_dense_size", "maxtime", "progress", "textbook"}

# Whether SciPy's names mean SciPy's own solvers here, whatever backend is in use.
_WANTED = ContextVar("real_scipy", default=False)


class Entrant(NamedTuple):
    """A method with its label and its own options."""

    label: str
    method: Any
    options: dict[str, Any]

    @property
    def scipy_name(self) -> str | None:
        """The method's name in lower case if it is one of SciPy's."""
        return self.method.lower() if isinstance(self.method, str) else None

    @property
    def is_ours(self) -> bool:
        return getattr(self.method, "__module__", "").startswith(f"{METHODS}.")


def read_entrants(methods: Any) -> list[Entrant]:
    """Return the entrants for one method, a sequence of them, or a mapping from labels."""
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if not (np.iterable(methods) and (listed := list(methods))):
        refuse("methods", "a method, or a sequence or mapping with at least one", methods)
    if isinstance(methods, Mapping):
        return [_entrant(each)._replace(label=str(label)) for label, each in methods.items()]
    entrants: dict[str, Entrant] = {}
    for entrant in map(_entrant, listed):
        label, count = entrant.label, 1
        while label in entrants:
            count += 1
            label = f"{entrant.label} ({count})"
        entrants[label] = entrant._replace(label=label)
    return list(entrants.values())


def our_method_named(name: Any) -> Any:
    """Return the course method of this name, or None if there is none."""
    if isinstance(name, str) and name in (*TWINS, "course_constrained", "course_auto"):
        return getattr(import_module(f"{METHODS}.{name.removeprefix('course_')}"), name)
    return None


def _entrant(given: Any) -> Entrant:
    paired = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)
    method, options = given if paired else (given, {})
    method = our_method_named(method) or method
    if callable(method):
        return Entrant(getattr(method, "__name__", type(method).__name__), method, dict(options))
    if not (isinstance(method, str) and method.lower() in SCIPY_METHODS):
        expected = "a callable, the name of a course or SciPy method, or a pair (method, options)"
        refuse("each of methods", expected, given)
    return Entrant(method, method, dict(options))


def suitable_methods(statement: Statement, size: int) -> list[str]:
    """Return the names of the course methods that suit a problem, each followed by its twin."""
    bounded = np.ndim(read_bounds(statement.bounds, size).lower) > 0
    ours = list(TWINS) if size <= LARGE else MATRIX_FREE
    if statement.constraints:
        general = [name for name in CONSTRAINED if size <= LARGE or name != "SLSQP"]
        simple = not bounded and all(map(is_linear_equality, statement.constraints))
        return general + ours if simple else general

    def can_run(name: str) -> bool:
        if bounded and name not in WITH_BOUNDS:
            return False
        if name in WITH_MATRIX and not callable(statement.hess):
            return False
        return statement.has_gradient or name not in WITH_HESSIAN - {"trust-constr"}

    names = []
    for name in ours:
        names += [name, *[twin for twin in TWINS[name] if can_run(twin.lower())][:1]]
    return names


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


@contextmanager
def real_scipy() -> Iterator[None]:
    """Leave every call in this block, and in this thread alone, to SciPy."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


def real_scipy_wanted() -> bool:
    """Return whether this is inside such a block."""
    return _WANTED.get()
