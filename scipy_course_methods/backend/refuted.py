"""Goes on by finite differences once a function's values have refuted its `jac`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..fitting.linear.jacobians import shaped
from ..problem.arrays import Mask
from ..stopping import statuses

# A gradient by differences costs a call for each variable, which a large problem cannot afford.
MOST_VARIABLES = 2000
COUNTS = ("nit", "niter", "nfev", "njev", "nhev", "execution_time")
COUNTS_BY_CONSTRAINT = ("constr_nfev", "constr_njev", "constr_nhev")
LIMITS = {"maxiter": "nit", "maxfun": "nfev", "max_nfev": "nfev"}
NOTE = "{} disagreed with its function, so the run went on by finite differences"

Arguments = dict[str, Any]


def solve_despite_wrong_jac(
    solve: Callable[[Arguments, OptimizeResult | None], OptimizeResult], arguments: Arguments
) -> tuple[OptimizeResult, str]:
    """Return the result, with the counts of all its runs, and a note for the log.

    ``solve(arguments, so_far)`` makes one run. `arguments` holds `fun`, `x0`, `jac`, any
    `constraints`, and the limits.
    """
    started, refuted = perf_counter(), []
    result = solve(arguments, None)
    start, held = np.ravel(arguments["x0"]), _held_by_jac(arguments, result)
    left = _limits_left(arguments, result, perf_counter() - started) if held.any() else None
    if left is not None:
        fun = arguments["fun"]
        arguments = arguments | {"fun": lambda x, *a, **k: fun(np.where(held, start, x), *a, **k)}
        result = _joined(
            result, solve(arguments | left | {"x0": np.where(held, start, result.x)}, result)
        )
    while _is_refuted(result) and (found := _without_refuted(arguments, result.message)):
        if (left := _limits_left(arguments, result, perf_counter() - started)) is None:
            break
        name, arguments = found
        refuted.append(name)
        result = _joined(result, solve(arguments | left | {"x0": result.x}, result))
    if held.any() and not arguments.get("constraints"):
        result["x"] = np.where(held, start, result.x)
    return result, NOTE.format(" and ".join(refuted)) if refuted else ""


def add_counts(later: OptimizeResult, earlier: OptimizeResult) -> None:
    """Make the counts of a later run's state or result include those of an earlier run."""
    for key in COUNTS:
        if key in later:
            later[key] += earlier.get(key, 0)
    for key in COUNTS_BY_CONSTRAINT:
        if key in later and key in earlier:
            later[key] = [a + b for a, b in zip(earlier[key], later[key], strict=True)]


def _is_refuted(result: OptimizeResult) -> bool:
    test = result.get("termination", {}).get("test")
    return bool(test == statuses.WRONG_JAC.name and result.x.size <= MOST_VARIABLES)


def _held_by_jac(arguments: Arguments, result: OptimizeResult) -> Mask:
    """Return the variables of a refuted run whose `jac` is exactly 0, both at its end and at x0.

    Programs zero an entry on purpose, to hold a parameter, as statsmodels' `free` does.
    """
    jac, is_fit = arguments.get("jac"), "cost" in result
    if not (_is_refuted(result) and (callable(jac) or jac is True)):
        return np.zeros(1, bool)
    held: Mask = (result.grad if is_fit else result.jac) == 0
    if held.any():
        args = arguments.get("args", ())
        at = (
            np.array(arguments["x0"], float).ravel(),
            *(args if isinstance(args, tuple) else (args,)),
        )
        keywords = arguments.get("kwargs") or {}
        first = jac(*at, **keywords) if callable(jac) else arguments["fun"](*at)[1]
        result["njev"] += 1
        if is_fit:
            first = shaped(first, (result.fun.size, held.size)).T @ result.fun
        held &= np.ravel(first) == 0
    return held


def _without_refuted(arguments: Arguments, message: str) -> tuple[str, Arguments] | None:
    """Return the name of the derivative that a message blames, and the arguments without it.

    Second derivatives go with it, as they are likely to share its fault.
    """
    constraints = list(arguments.get("constraints") or ())
    for i, constraint in enumerate(constraints):
        if message == statuses.WRONG_JACOBIAN.format(name=f"constraints[{i}]").message:
            constraints[i] = constraint = copy.copy(constraint)
            parts = constraint if isinstance(constraint, dict) else vars(constraint)
            if not callable(parts.get("jac")):
                return None
            parts.update(dict.fromkeys(parts.keys() & {"jac", "hess"}))
            return f"the jac of constraints[{i}]", arguments | {"constraints": constraints}
    fun, jac = arguments["fun"], arguments.get("jac")
    if not (callable(jac) or jac is True):
        return None
    changes: Arguments = dict.fromkeys(arguments.keys() & {"hess", "hessp"})
    changes["jac"] = None if changes else "2-point"  # how `minimize` and a fit spell the default
    if jac is True:
        changes["fun"] = lambda *at: fun(*at)[0]
    if "workers" in arguments:  # which a run with a jac does not start, and nobody has tried
        changes["workers"] = None
    return "jac", arguments | changes


def _limits_left(
    arguments: Mapping[str, Any], result: OptimizeResult, seconds: float
) -> Arguments | None:
    """Return what remains of each limit, or None if that allows no step."""
    spent = {limit: result[count] for limit, count in LIMITS.items()} | {"maxtime": seconds}
    left = {key: arguments[key] - spent[key] for key in spent if arguments.get(key) is not None}
    needed = dict.fromkeys(("maxfun", "max_nfev"), result.x.size + 1)
    return left if all(left[key] > needed.get(key, 0) for key in left) else None


def _joined(earlier: OptimizeResult, later: OptimizeResult) -> OptimizeResult:
    if not later.nit and "hess_inv" in earlier:  # without a step, it has no model of its own
        later["hess_inv"] = earlier.hess_inv
    add_counts(later, earlier)
    if "allvecs" in later:
        later["allvecs"] = earlier.allvecs + later.allvecs[1:]
    if "history" in later:
        before = {key: earlier.get(key, 0) for key in ("nit", "nfev", "njev", "nhev")}
        before["time"] = earlier.history[-1].time
        later.history[:] = earlier.history + [
            replace(entry, **{key: getattr(entry, key) + before[key] for key in before})
            for entry in later.history[1:]
        ]
    return later
