"""Reads `minimize`'s arguments into a checked start, feasible set and objective."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..curvature.model import Model
from ..curvature.source import model_of
from ..problem.arrays import Vector, as_matrix, as_real, as_vector, describe, require_finite
from ..problem.calls import Calls, MapLike
from ..problem.differences import SCHEMES, Differences
from ..problem.feasible import Box, FeasibleSet
from ..problem.function import Function
from ..problem.objective import Objective
from ..subproblems.affine import Affine
from .checks import refuse
from .options import Options


def read_bounds(bounds: Any, size: int) -> FeasibleSet:
    """Return the box for a `Bounds` or a sequence of pairs, or the whole space if it is that."""
    if bounds is None:
        return FeasibleSet()
    if isinstance(bounds, Bounds):
        return box_between(_or_missing(bounds.lb, -np.inf), _or_missing(bounds.ub, np.inf), size)
    try:
        pairs = bounds if isinstance(bounds, np.ndarray) else list(bounds)
        if not len(pairs):
            return FeasibleSet()
        if isinstance(pairs, np.ndarray) and pairs.dtype.kind not in "OV":
            lower, upper = pairs.T
        else:
            lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
            upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    except (TypeError, ValueError):
        refuse("bounds", "a Bounds or a sequence of (lower, upper) pairs", bounds)
    return box_between(_or_missing(lower, -np.inf), _or_missing(upper, np.inf), size)


def _or_missing(side: Any, missing: float) -> Any:
    """Read NaN as no bound: it is what None becomes in an array of floats."""
    given = np.asarray(side)
    return np.where(given != given, missing, given) if given.dtype.kind in "fO" else given


def box_between(lower: Any, upper: Any, size: int) -> FeasibleSet:
    """Return the box with these sides, or the whole space if none is finite."""
    low, high = read_limits("bounds", lower, upper, size)
    return Box(low, high) if np.isfinite(low).any() or np.isfinite(high).any() else FeasibleSet()


def read_limits(name: str, lower: Any, upper: Any, size: int) -> tuple[Vector, Vector]:
    """Return lower and upper limits as vectors of this size. A single number serves for all."""
    sides = []
    for side, missing in ((lower, -np.inf), (upper, np.inf)):
        given = np.asarray(side)
        if given.dtype == object:
            given = np.array([missing if item is None else item for item in given.flat])
        values = as_real(name, given).ravel()
        if values.size not in (1, size):
            raise ValueError(f"{name} must have 1 or {size} entries a side, got {values.size}")
        sides.append(np.full(size, values))
    low, high = sides
    if (bad := ~((low <= high) & (low < np.inf) & (high > -np.inf))).any():
        i = int(bad.argmax())
        raise ValueError(
            f"{name} must have lower <= upper with a finite number in reach, got lower {low[i]} "
            f"and upper {high[i]} at index {i}"
        )
    return low, high


def list_constraints(constraints: Any) -> list[Any]:
    """Return the constraints as a list of dicts and constraint objects."""
    kinds = (Mapping, LinearConstraint, NonlinearConstraint)
    if constraints is None or (isinstance(constraints, tuple | dict) and not constraints):
        return []
    listed = (
        [constraints]
        if isinstance(constraints, kinds) or not np.iterable(constraints)
        else list(constraints)
    )
    for constraint in listed:
        if not isinstance(constraint, kinds):
            raise TypeError(
                "constraints must be dicts, LinearConstraint or NonlinearConstraint objects, "
                f"got {describe(constraint)}"
            )
    return [dict(each) if isinstance(each, Mapping) else each for each in listed]


def is_linear_equality(constraint: Any) -> bool:
    """Return whether a constraint is a `LinearConstraint` with lb == ub."""
    return isinstance(constraint, LinearConstraint) and bool(np.all(constraint.lb == constraint.ub))


def read_feasible_set(bounds: Any, constraints: Any, size: int, method: str) -> FeasibleSet:
    """Return the set for bounds alone or linear equalities alone, and refuse anything else."""
    box, listed = read_bounds(bounds, size), list_constraints(constraints)
    if not listed:
        return box
    if isinstance(box, Box) or not all(map(is_linear_equality, listed)):
        got = "bounds with constraints" if isinstance(box, Box) else "another kind of constraint"
        raise ValueError(
            f"{method} takes either bounds or linear equalities (LinearConstraint with lb == ub), "
            f"got {got}. Use course_constrained.{_as_linear_constraint(box, listed)}"
        )
    blocks = [as_matrix("a LinearConstraint's A", each.A, None, size) for each in listed]
    sizes = [block.shape[0] for block in blocks]
    if not sum(sizes):
        return box
    targets = [
        read_limits("a LinearConstraint", each.lb, each.ub, rows)[0]
        for each, rows in zip(listed, sizes, strict=True)
    ]
    if any(map(sparse.issparse, blocks)):
        matrix: Any = sparse.csr_array(sparse.vstack([sparse.csr_array(b) for b in blocks]))
    else:
        matrix = np.vstack(blocks)
    require_finite("a LinearConstraint's A", matrix)
    return Affine(matrix, np.concatenate(targets), sizes)


def _as_linear_constraint(box: FeasibleSet, listed: list[Any]) -> str:
    """Return what to write instead, if all that is wrong may be the form of the equalities."""

    def is_equality(each: Any) -> bool:
        if isinstance(each, dict):
            return str(each.get("type")).lower() == "eq"
        return bool(np.all(each.lb == each.ub))

    if isinstance(box, Box) or not all(map(is_equality, listed)):
        return ""
    return (
        " Or, if the equalities are linear, write A @ x = b as "
        "constraints=scipy.optimize.LinearConstraint(A, b, b): x[0] + 2 * x[1] = 3 is "
        "LinearConstraint([[1, 2]], 3, 3)."
    )


def read_operator(name: str, value: Any, size: int, calls: Calls) -> Model:
    """Return the model of a user's square matrix, given by its entries or by its products."""
    if isinstance(value, LinearOperator) and value.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, got shape {value.shape}")
    if callable(value):
        call = calls.guard(name, value)
        return Model(lambda v: as_vector(f"a product with {name}", call(v.copy()), size), size)
    matrix = as_matrix(name, value, size, size)
    require_finite(name, matrix)
    return model_of(matrix)


def open_workers(workers: Any, cleanup: ExitStack, may_fork: bool = True) -> MapLike | None:
    """Return a map-like callable for the option `workers`. `cleanup` shuts down our own pool.

    A start method that the program has set is kept, whatever `may_fork` says.
    """
    if workers is None or callable(workers):
        return cast(MapLike | None, workers)
    if workers == 1:
        return None
    import multiprocessing  # slow to import, and seldom needed

    chosen = multiprocessing.get_start_method(allow_none=True)
    method = chosen or multiprocessing.get_all_start_methods()[0]  # the first is the default
    if chosen is None and method == "fork" and not (may_fork and _fork_is_best()):
        method = "forkserver"
    try:
        pool = multiprocessing.get_context(method).Pool(None if workers == -1 else int(workers))
    finally:
        # Starting a process fixes the default, which the next run would take for a choice.
        multiprocessing.set_start_method(chosen, force=True)
    return cleanup.enter_context(pool).map


def _fork_is_best() -> bool:
    """Return whether to fork, which takes milliseconds where a new interpreter takes a second.

    Python 3.12 deprecates it beside other threads, whose locks the child would inherit. But
    nothing else can carry a function that was defined in a notebook or at the prompt.
    """
    is_deprecated = sys.version_info >= (3, 12) and threading.active_count() > 1
    return not (is_deprecated and os.path.isfile(getattr(sys.modules["__main__"], "__file__", "")))


def make_differences(
    function: Function,
    x0: Vector,
    feasible: FeasibleSet,
    options: Options,
    scheme: str | None = None,
    relative_step: Any = None,
) -> Differences:
    """Return the finite differences of a function as the options ask for them."""
    for name in ("eps", "finite_diff_rel_step"):
        if np.size(steps := getattr(options, name)) not in (1, x0.size):
            refuse(name, f"one number or {x0.size}", steps)
    return Differences(
        function,
        x0,
        feasible.lower,
        feasible.upper,
        options.finite_diff or scheme,
        options.eps,
        options.finite_diff_rel_step if relative_step is None else relative_step,
    )


def make_objective(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...],
    jac: Any,
    feasible: FeasibleSet,
    options: Options,
    calls: Calls,
    workers: MapLike | None = None,
) -> Objective:
    """Return the counted objective. `x0` is feasible already."""
    if jac is True:  # `minimize` splits such a function itself; a direct caller does not
        fun = _ValueAndGradient(fun)
        jac = fun.gradient
    if callable(jac):
        function = Function("fun", fun, args, calls)
        # For jac=True, `jac` is a method of the object that is `fun`.
        paired = getattr(jac, "__self__", None) is fun and _is_split(fun)
        return Objective(
            function, calls.guard_trials("jac", jac, args), x0, feasible, calls, paired
        )
    if not (jac is None or jac is False or (isinstance(jac, str) and jac in SCHEMES)):
        refuse("jac", f"callable, True, None or one of {SCHEMES}", jac)
    function = Function("fun", fun, args, calls, workers=workers)
    differences = make_differences(function, x0, feasible, options, jac or None)
    return Objective(function, differences, x0, feasible, calls)


def _is_split(fun: object) -> bool:
    return isinstance(fun, _ValueAndGradient) or type(fun).__module__.startswith("scipy.optimize")


class _ValueAndGradient:
    """Splits a function that returns (f, gradient), remembering the latest point."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._x: Any = None

    def __call__(self, x: Vector, *args: Any) -> Any:
        at, pair = x.copy(), self._function(x, *args)
        try:
            value, self._gradient = pair[0], pair[1]  # SciPy ignores any further items
        except (IndexError, KeyError, TypeError):
            refuse("with jac=True, the value of fun", "a pair (f, gradient)", pair)
        self._x = at
        return value

    def gradient(self, x: Vector, *args: Any) -> Any:
        if not np.array_equal(x, self._x):
            self(x, *args)
        return self._gradient
