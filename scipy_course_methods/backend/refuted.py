"""Goes on by finite differences once a function's values have refuted its `jac`.

An entry that stays at exactly 0 is not taken for a mistake. It is how a program holds a variable
still under a method without bounds, as statsmodels' `MixedLM.fit(free=...)` does.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult

from ..fitting.arguments import read_box
from ..interface.arguments import read_bounds
from ..problem.arrays import Mask, Vector, as_vector
from ..stopping import statuses

# The most variables for which a run goes on by differences, as each costs a call per gradient.
MOST_VARIABLES = 2000
# The fields of a result that add up over a run and its continuation.
COUNTS = ("nit", "niter", "nfev", "njev", "nhev", "execution_time")
# The fields of a result that hold a count for each constraint, and add up over runs.
COUNTS_BY_CONSTRAINT = ("constr_nfev", "constr_njev", "constr_nhev")
# The field of a result that counts against each limit.
LIMITS = {"maxiter": "nit", "maxfun": "nfev", "max_nfev": "nfev"}
# The log's note on a run that went on without the derivatives that are filled in.
NOTE = "{} disagreed with its function, so the run went on by finite differences"
# The log's note on a run whose `jac` holds some variables fixed.
HELD_NOTE = "jac is 0 for some variables on which f depends, so they were held at their start"

Arguments = dict[str, Any]


def solve_despite_wrong_jac(
    solve: Callable[[Arguments, OptimizeResult | None], OptimizeResult], arguments: Arguments
) -> tuple[OptimizeResult, str]:
    """Return the result, with the counts of all its runs, and a note for the log.

    ``solve(arguments, so_far)`` makes one run. `arguments` holds `fun`, `x0`, `jac`, any
    `constraints`, and the limits.
    """
    started, refuted = perf_counter(), []
    zeros = _Zeros(arguments)
    result = solve(zeros.arguments, None)
    is_refuted = _is_refuted(result)
    if is_refuted and zeros.are_a_mask():
        if (left := _limits_left(arguments, result, perf_counter() - started)) is None:
            return result, ""
        held = zeros.count()
        result = _joined(result, solve(zeros.holding(result.x) | left, result))
        if not _is_refuted(result) and zeros.count() == held:
            return result, HELD_NOTE
    while is_refuted and (found := _without_refuted(arguments, result.termination.constraint)):
        if (left := _limits_left(arguments, result, perf_counter() - started)) is None:
            break
        name, arguments = found
        refuted.append(name)
        result = _joined(result, solve(arguments | left | {"x0": result.x}, result))
        is_refuted = _is_refuted(result)
    return result, NOTE.format(" and ".join(refuted)) if refuted else ""


def add_counts(later: OptimizeResult, earlier: OptimizeResult) -> None:
    """Make the counts of a later run's state or result include those of an earlier run."""
    for key in COUNTS:
        if key in later:
            later[key] += earlier.get(key, 0)
    for key in COUNTS_BY_CONSTRAINT:
        if key in later and key in earlier:
            pairs = zip_longest(earlier[key], later[key], fillvalue=0)  # bounds may have been added
            later[key] = [a + b for a, b in pairs]


def can_use_differences(variables: int) -> bool:
    """Return whether a run of this size goes on by differences once its `jac` is refuted."""
    return variables <= MOST_VARIABLES


def _is_refuted(result: OptimizeResult) -> bool:
    test = result.get("termination", {}).get("test")
    return bool(test == statuses.WRONG_JAC.name and can_use_differences(result.x.size))


class _Zeros:
    """Stands in for `jac`, and notes the variables whose slopes have been 0 in every call.

    It does not watch a problem with constraints, where f need not depend on every variable.
    """

    def __init__(self, arguments: Arguments) -> None:
        jac = arguments.get("jac")
        self._is_paired = jac is True
        name = "fun" if self._is_paired else "jac"
        self._is_fit = "hess" not in arguments
        self._is_watching = (callable(jac) or jac is True) and not arguments.get("constraints")
        self._function: Any = arguments.get(name)
        self._entries: Mask = np.full(np.size(arguments["x0"]), self._is_watching)
        self.arguments = arguments | {name: self} if self._is_watching else arguments

    def __call__(self, *at: Any, **keywords: Any) -> Any:
        value = self._function(*at, **keywords)
        if self._is_watching:
            with suppress(LookupError, TypeError, ValueError):  # the solver says what is amiss
                self._entries &= self._zeros_in(value[1] if self._is_paired else value)
            self._is_watching = bool(self._entries.any())
        return value

    def _zeros_in(self, slopes: Any) -> Any:
        if sparse.issparse(slopes):
            slopes = abs(slopes).sum(axis=0)
        return ~np.asarray(slopes).reshape(-1, self._entries.size).any(axis=0)

    def count(self) -> int:
        return int(np.count_nonzero(self._entries))

    def are_a_mask(self) -> bool:
        """Return whether some entries have always been 0, and others have not."""
        return 0 < self.count() < self._entries.size

    def holding(self, x: Vector) -> Arguments:
        """Return the arguments for a run from x, with bounds that hold those variables at x0."""
        read = read_box if self._is_fit else read_bounds
        held, box = self._entries, read(self.arguments["bounds"], x.size)
        x0 = np.clip(as_vector("x0", self.arguments["x0"]), box.lower, box.upper)
        bounds = Bounds(np.where(held, x0, box.lower), np.where(held, x0, box.upper))
        return self.arguments | {"x0": np.where(held, x0, x), "bounds": bounds}


def _without_refuted(arguments: Arguments, index: int | None) -> tuple[str, Arguments] | None:
    """Return the name of the derivative that is to blame, and the arguments without it.

    That is the Jacobian of the constraint with this index, or else the gradient. Second derivatives
    go with it, as they are likely to share its fault.
    """
    if index is not None:
        constraints = list(arguments["constraints"])
        constraints[index] = constraint = copy.copy(constraints[index])
        parts = constraint if isinstance(constraint, dict) else vars(constraint)
        if not callable(parts.get("jac")):
            return None
        parts.update(dict.fromkeys(parts.keys() & {"jac", "hess"}))
        return f"the jac of constraints[{index}]", arguments | {"constraints": constraints}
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
