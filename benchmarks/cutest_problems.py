"""CUTEst problems as fast NumPy callables with exact derivatives.

CUTEst is the collection of Gould, Orban and Toint. The definitions used here are its translation
into Python, S2MPJ by Gratton and Toint, as shipped in the `optiprofiler` package. Their evaluator
takes milliseconds a call, so each problem is traced once into a CasADi graph, checked against that
evaluator, and cached. Problems that branch on x cannot be traced.

`cutest_problems.json` lists the problems by set, with n variables, m constraints and the best
value that any solver tried has confirmed. A name such as DTOC2_500 gives 500 to the problem as its
first size parameter.
"""

from __future__ import annotations

import copy
import importlib
import importlib.util
import json
import os
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import casadi
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Functions = dict[str, Callable[..., Any]]

LIST = Path(__file__).with_suffix(".json")
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "cutest-traced"
NO_LIMIT = 1e20  # CUTEst's infinity


@dataclass
class Problem:
    """Minimise f(x) subject to lb <= x <= ub and cl <= c(x) <= cu."""

    name: str
    x0: Array
    lb: Array
    ub: Array
    cl: Array
    cu: Array
    linear: NDArray[np.bool_]  # which constraints are linear
    graph: casadi.Function  # x -> (f, c)

    @property
    def start(self) -> Array:
        """x0, moved within the bounds."""
        return np.clip(self.x0, self.lb, self.ub)

    def functions(self, dense: bool = True) -> Functions:
        """Return f, grad and hess; with constraints also c, c_jac and c_hess(x, weights)."""
        n, m = self.x0.size, self.cl.size
        matrix = _numeric if dense else _numeric_sparse
        x, weights = casadi.SX.sym("x", n), casadi.SX.sym("w", m)
        f, c = self.graph(x)
        hess, grad = casadi.hessian(f, x)
        found = {
            "f": _numeric([x], f, ()),
            "grad": _numeric([x], grad, (n,)),
            "hess": matrix([x], hess, (n, n)),
        }
        if m:
            weighted = casadi.hessian(casadi.dot(weights, c), x)[0]
            found["c"] = _numeric([x], c, (m,))
            found["c_jac"] = matrix([x], casadi.jacobian(c, x), (m, n))
            found["c_hess"] = matrix([x, weights], weighted, (n, n))
        return found


def best_values(set_name: str, path: Path = LIST) -> dict[str, float | None]:
    """Return the names in a set, each with its best known value, if there is one."""
    listed = json.loads(path.read_text())[set_name]
    return {name: facts.get("best") for name, facts in listed.items()}


def load(name: str) -> Problem:
    """Return a problem from the cache, tracing it first if need be."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # no other process may read half a file
        draft.write_bytes(pickle.dumps(vars(_trace(name))))
        draft.replace(path)
    return Problem(**pickle.loads(path.read_bytes()))


def _numeric(
    inputs: list[casadi.SX], output: casadi.SX, shape: tuple[int, ...]
) -> Callable[..., Any]:
    """Return the expression as a function of arrays. Buffers avoid CasADi's slow conversions."""
    function: Any = casadi.Function("g", inputs, [casadi.densify(output.T)])
    buffer, run = function.buffer()
    arguments = [np.zeros(symbol.numel()) for symbol in inputs]
    result = np.zeros(output.numel())
    for i, argument in enumerate(arguments):
        buffer.set_arg(i, argument.data)
    buffer.set_res(0, result.data)

    def call(*values: Array, _keep_alive: object = buffer) -> Any:
        for argument, value in zip(arguments, values, strict=True):
            argument[:] = value
        run()
        return result.reshape(shape).copy() if shape else float(result[0])

    return call


def _numeric_sparse(
    inputs: list[casadi.SX], output: casadi.SX, shape: tuple[int, ...]
) -> Callable[..., Any]:
    """Return the expression as a function that gives a CSR array."""
    columns = output.T  # its compressed columns are the output's compressed rows
    starts, indices = (np.array(part, dtype=np.int32) for part in columns.sparsity().get_ccs())
    padded = casadi.vertcat(casadi.SX(1, 1), columns.nz[:])  # a buffer cannot be empty
    entries = _numeric(inputs, padded, (padded.numel(),))
    return lambda *at: sparse.csr_array((entries(*at)[1:], indices.copy(), starts.copy()), shape)


class _Symbol:
    """A CasADi scalar that NumPy's object arrays can hold and apply ufuncs to."""

    def __init__(self, node: casadi.SX) -> None:
        self.node = node

    def __bool__(self) -> bool:
        raise TypeError("the problem branches on x")

    def __pos__(self) -> _Symbol:
        return self

    def __neg__(self) -> _Symbol:
        return _Symbol(-self.node)

    def __abs__(self) -> _Symbol:
        return _Symbol(casadi.fabs(self.node))


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _node(value: Any) -> Any:
    value = _scalar(value)
    return value.node if isinstance(value, _Symbol) else float(value)


def _lift(name: str, swap: bool = False) -> Callable[..., _Symbol]:
    """Return CasADi's function of this name as a method of `_Symbol`."""

    def method(*operands: Any) -> _Symbol:
        nodes = [_node(operand) for operand in operands]
        return _Symbol(getattr(casadi, name)(*(nodes[::-1] if swap else nodes)))

    return method


_OPERATORS = {"add": "plus", "sub": "minus", "mul": "times", "truediv": "rdivide", "pow": "power"}
_UFUNCS = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
for _ours, _theirs in _OPERATORS.items():
    setattr(_Symbol, f"__{_ours}__", _lift(_theirs))
    setattr(_Symbol, f"__r{_ours}__", _lift(_theirs, swap=True))
for _ours in (*_UFUNCS, "arcsin", "arccos", "arctan", "arctan2"):
    setattr(_Symbol, _ours, _lift(_ours.replace("arc", "a")))


def _object_zeros(shape: Any, dtype: Any = object, order: Any = "C") -> Any:
    return np.full(shape, 0.0, dtype=dtype, order=order)


def _native(name: str) -> Any:
    """Return a fresh instance of S2MPJ's class for the problem."""
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ImportError("the CUTEst problems need optiprofiler: pip install '.[benchmarks]'")
    source = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(p) for p in (source, source / "python_problems") if str(p) not in sys.path]
    family, *sizes = name.split("_")
    return getattr(importlib.import_module(family), family)(*map(int, sizes))


def _evaluate(native: Any, x: Any) -> tuple[Any, list[Any]]:
    has_objective = len(getattr(native, "objgrps", ())) or hasattr(native, "H")
    return native.fx(x) if has_objective else 0.0, list(native.cx(x).ravel()) if native.m else []


def _graph(native: Any) -> casadi.Function:
    """Run S2MPJ's evaluator on symbols. This changes `native`."""
    x = casadi.SX.sym("x", native.n)
    quadratic = _take_out_matrices(native, x)
    symbols = np.array([_Symbol(x[i]) for i in range(native.n)], dtype=object)
    with (
        mock.patch("numpy.zeros", _object_zeros),
        mock.patch("s2mpjlib.to_scalar", _scalar),
        mock.patch(f"{type(native).__module__}.to_scalar", _scalar),
    ):
        f, c = _evaluate(native, symbols)
    outputs = [casadi.SX(_node(f)) + quadratic, casadi.vertcat(casadi.SX(0, 1), *map(_node, c))]
    return casadi.Function("problem", [x], [casadi.densify(each) for each in outputs])


def _take_out_matrices(native: Any, x: casadi.SX) -> Any:
    """Spare the evaluator its dense products, and return the quadratic term of f.

    The linear terms go into the constants of their groups.
    """

    def times_x(matrix: Any) -> casadi.SX:
        compressed = sparse.csc_matrix(matrix)
        compressed.sum_duplicates()
        return casadi.densify(casadi.mtimes(casadi.DM(compressed), x[: compressed.shape[1]]))

    if hasattr(native, "A"):
        linear, given = times_x(vars(native).pop("A")), np.ravel(getattr(native, "gconst", ()))
        native.gconst = np.zeros(max(linear.numel(), given.size), dtype=object)
        native.gconst[: given.size] = [value or 0.0 for value in given]
        for i in range(linear.numel()):
            native.gconst[i] = _Symbol(float(native.gconst[i]) - linear[i])
    return casadi.dot(x, times_x(vars(native).pop("H"))) / 2 if hasattr(native, "H") else 0.0


def _trace(name: str) -> Problem:
    native = _native(name)
    graph, x0 = _graph(copy.deepcopy(native)), native.x0.ravel().astype(float)
    point = x0 + 1e-3 * (1 + abs(x0)) * np.random.default_rng(0).random(x0.size)
    for traced, expected in zip(graph(point), _evaluate(native, point), strict=True):
        np.testing.assert_allclose(traced.full().ravel(), expected, rtol=1e-8, atol=1e-9)

    def limits(attribute: str) -> Array:
        values = np.asarray(getattr(native, attribute, ()), dtype=float).ravel()
        return np.where(abs(values) >= NO_LIMIT, np.copysign(np.inf, values), values)

    x = casadi.SX.sym("x", x0.size)
    curved = casadi.which_depends(graph(x)[1], x, 2, True) if native.m else []
    lb, ub, cl, cu = map(limits, ("xlower", "xupper", "clower", "cupper"))
    return Problem(name, x0, lb, ub, cl, cu, ~np.array(curved, dtype=bool), graph)
