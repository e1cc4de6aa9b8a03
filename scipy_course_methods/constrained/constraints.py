"""General constraints lower <= c(x) <= upper: read from SciPy's three forms into one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..interface.arguments import make_differences, read_limits
from ..interface.checks import refuse
from ..interface.options import Options
from ..problem.arrays import EPS, Mask, Matrix, Sparse, Vector, as_matrix, describe, require_finite
from ..problem.calls import Calls
from ..problem.columns import GroupedColumns
from ..problem.differences import SCHEMES, Differences
from ..problem.feasible import FeasibleSet
from ..problem.function import Function


@dataclass(eq=False)
class Block:
    """One constraint as the user gave it: a vector function with limits."""

    name: str
    values: Callable[[Vector], Vector]
    jacobian: Matrix | Sparse | Callable[[Vector], Any] | Differences  # a matrix if it is linear
    hessian: Callable[[Vector, Vector], Any] | None  # of weights @ c(x)
    lower: Vector
    upper: Vector
    keep: Mask  # the rows outside of which f may not be evaluated
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def is_linear(self) -> bool:
        return not (callable(self.jacobian) or isinstance(self.jacobian, Differences))

    def jacobian_at(self, x: Vector, values: Vector) -> Matrix | Sparse:
        """Return the Jacobian at x, where the block has these values."""
        if self.is_linear:
            return self.jacobian
        self.counts["njev"] += 1
        if isinstance(self.jacobian, Differences):
            return self.jacobian.derivative(x, values).T
        found = self.jacobian(x.copy())  # type: ignore[operator]
        if x.size == 1 and not sparse.issparse(found) and np.ndim(found) < 2:
            found = np.reshape(found, (-1, 1))
        return as_matrix(f"the Jacobian of {self.name}", found, values.size, x.size)

    def hessian_at(self, x: Vector, weights: Vector) -> Matrix | Sparse | LinearOperator:
        """Return the Hessian of weights @ c at x."""
        assert self.hessian is not None
        self.counts["nhev"] += 1
        found = self.hessian(x.copy(), weights.copy())
        if isinstance(found, LinearOperator) and found.shape == (x.size, x.size):
            return found
        return as_matrix(f"the Hessian of {self.name}", found, x.size, x.size)


class Constraints:
    """All blocks as one function. Its Jacobian is a dense array if `dense`, and else CSR."""

    def __init__(self, blocks: Sequence[Block], dense: bool) -> None:
        self.blocks, self.dense = blocks, dense
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self.keep = np.concatenate([block.keep for block in blocks])
        self.linear = np.concatenate([np.full(b.lower.size, b.is_linear) for b in blocks])
        ends = np.cumsum([block.lower.size for block in blocks])
        self.slices = [slice(end - b.lower.size, end) for b, end in zip(blocks, ends, strict=True)]
        self.differences = [b.jacobian for b in blocks if isinstance(b.jacobian, Differences)]

    def values(self, x: Vector) -> Vector:
        """Return c(x)."""
        if len(self.blocks) == 1:
            return self.blocks[0].values(x)
        return np.concatenate([block.values(x) for block in self.blocks])

    def jacobian(self, x: Vector, values: Vector) -> Matrix | Sparse:
        """Return the Jacobian at x, where c has these values."""
        if len(self.blocks) == 1:
            return self.in_format(self.blocks[0].jacobian_at(x, values))
        parts = [
            self.in_format(block.jacobian_at(x, values[rows]))
            for block, rows in zip(self.blocks, self.slices, strict=True)
        ]
        return np.concatenate(parts) if self.dense else self.in_format(sparse.vstack(parts))

    def in_format(self, matrix: Matrix | Sparse) -> Matrix | Sparse:
        """Return a matrix as dense or as CSR, whichever this problem uses."""
        if not self.dense:
            return matrix if type(matrix) is sparse.csr_array else sparse.csr_array(matrix)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def excess(self, values: Vector) -> Vector:
        """Return by how much each value is above (+) or below (-) its limits."""
        return cast(Vector, values - np.minimum(np.maximum(values, self.lower), self.upper))

    def admit(self, values: Vector) -> bool:
        """Return whether f may be evaluated where c has these values."""
        return bool(np.isfinite(values).all() and not self.excess(values)[self.keep].any())

    def label(self, row: int) -> str:
        """Return the user's name for a row."""
        block, rows = next(
            pair for pair in zip(self.blocks, self.slices, strict=True) if row < pair[1].stop
        )
        return block.name if block.lower.size == 1 else f"{block.name} row {row - rows.start}"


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
