"""Reads dicts, `LinearConstraint` and `NonlinearConstraint` into blocks, and reports on them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from ..interface.arguments import make_differences, read_limits
from ..interface.checks import refuse
from ..interface.options import Options
from ..problem.arrays import EPS, Vector, as_matrix, describe, require_finite
from ..problem.calls import Calls
from ..problem.differences import SCHEMES, Differences
from ..problem.feasible import FeasibleSet
from ..problem.function import Function
from ..problem.grouped import GroupedColumns
from .constraints import Block


def read_block(
    given: Any,
    name: str,
    x0: Vector,
    box: FeasibleSet,
    options: Options,
    calls: Calls,
) -> Block:
    """Return the block for one constraint. A nonlinear one is evaluated at x0 to learn its size."""
    counts = {"nfev": 0, "njev": 0, "nhev": 0}
    if isinstance(given, LinearConstraint):
        matrix = as_matrix(f"{name}.A", given.A, None, x0.size)
        require_finite(f"{name}.A", matrix)
        limits = _limits(name, given.lb, given.ub, given.keep_feasible, matrix @ x0)
        return Block(name, matrix.__matmul__, matrix, None, *limits, counts)

    def count(number: int) -> None:
        calls.check_time()
        counts["nfev"] += number

    if isinstance(given, dict):
        fun, jac, args, upper = _read_dict(given, name)
        hess, lower, keep = None, 0.0, False
    else:
        fun, jac, hess, args = given.fun, given.jac, given.hess, ()
        lower, upper, keep = given.lb, given.ub, given.keep_feasible
    function = Function(name, fun, args, calls, scalar=False, count=count, flatten=True)
    if callable(jac):
        jacobian: Any = calls.guard_trials(f"the jac of {name}", jac, args)
    elif jac is None or (isinstance(jac, str) and jac in SCHEMES):
        scheme = None if jac == "2-point" else jac  # SciPy's default leaves the choice to us
        jacobian = _differences(given, function, scheme, x0, box, options)
    else:
        refuse(f"the jac of {name}", f"callable or one of {SCHEMES}", jac)
    label, hessian = f"the hess of {name}", None
    if callable(hess):
        hessian = calls.recorded(label, calls.guard(label, hess), has_vector=True)
    limits = _limits(name, lower, upper, keep, function(x0))
    if not (rows := limits[0].size):
        return read_block(free_rows(0, x0.size), name, x0, box, options, calls)
    if isinstance(jacobian, Differences) and isinstance(jacobian.columns, GroupedColumns):
        as_matrix(f"finite_diff_jac_sparsity of {name}", jacobian.columns.pattern, rows, x0.size)
    return Block(name, function, jacobian, hessian, *limits, counts)


def _differences(
    given: Any,
    function: Function,
    scheme: str | None,
    x0: Vector,
    box: FeasibleSet,
    options: Options,
) -> Differences:
    """Return a constraint's differences, by groups of columns if it has a sparsity pattern."""
    step = getattr(given, "finite_diff_rel_step", None)
    if (sparsity := getattr(given, "finite_diff_jac_sparsity", None)) is None:
        return make_differences(function, x0, box, options, scheme, step)
    marks = as_matrix(f"finite_diff_jac_sparsity of {function.name}", sparsity, None, x0.size)
    step = options.finite_diff_rel_step if step is None else step
    scheme, pattern = options.finite_diff or scheme, sparse.csr_array(marks != 0)
    return Differences(
        function, x0, box.lower, box.upper, scheme, relative_step=step, sparsity=pattern
    )


def free_rows(rows: int, size: int) -> LinearConstraint:
    """Return a constraint that constrains nothing."""
    return LinearConstraint(np.zeros((rows, size)), -np.inf, np.inf)


def _read_dict(given: dict[str, Any], name: str) -> tuple[Any, Any, tuple[Any, ...], float]:
    kind = given.get("type")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        refuse(f"the type of {name}", "'eq' or 'ineq'", kind)
    if "fun" not in given:
        raise ValueError(f"{name} must have the key 'fun', got {describe(list(given))}")
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list | range | np.ndarray) else (args,)
    return given["fun"], given.get("jac"), args, 0.0 if kind.lower() == "eq" else np.inf


def _limits(name: str, lower: Any, upper: Any, keep: Any, values: Vector) -> tuple[Any, Any, Any]:
    low, high = read_limits(name, lower, upper, values.size)
    if np.size(keep) not in (1, values.size):
        refuse(f"keep_feasible of {name}", f"one flag or {values.size}", keep)
    kept = np.full(values.size, np.ravel(keep), dtype=bool) & (low < high)
    just_outside = kept & np.isclose(values, np.clip(values, low, high), rtol=8 * EPS, atol=0)
    low, high = np.where(
        just_outside, (np.minimum(low, values), np.maximum(high, values)), (low, high)
    )
    if (outside := kept & ~((low <= values) & (values <= high))).any():
        row = int(outside.argmax())
        raise ValueError(
            f"x0 must satisfy {name}, which has keep_feasible, got {values[row]} outside "
            f"[{low[row]}, {high[row]}] in row {row}"
        )
    return low, high, kept


def slsqp_multipliers(limits: list[tuple[Vector, Vector]], v: list[Vector]) -> Vector:
    """Return trust-constr's multipliers `v` in SLSQP's convention and order.

    SLSQP subtracts them. It lists equalities first, then each constraint's lower sides and upper
    sides; the inequalities of a constraint that also has equalities come last of all.
    """
    equalities: list[Vector] = []
    inequalities: list[Vector] = []
    last: list[Vector] = []
    for (lower, upper), weights in zip(limits, v, strict=True):
        equal = lower == upper
        equalities.append(-weights[equal])
        sides = [
            np.maximum(-weights, 0.0)[~equal & (lower > -np.inf)],
            np.maximum(weights, 0.0)[~equal & (upper < np.inf)],
        ]
        (last if equal.any() else inequalities).extend(sides)
    return np.concatenate([np.zeros(0), *equalities, *inequalities, *last])
