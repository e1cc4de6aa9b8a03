"""Restates the result of one of our methods in the dialect of the SciPy method that was named."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..interface.arguments import read_bounds
from ..interface.monitor import print_summary
from ..interface.options import warn
from ..problem.arrays import Matrix, Vector, largest
from ..problem.operators import BatchedOperator
from ..stopping import criteria, statuses
from .dialects import LBFGSB_ON_GTOL, Dialect
from .versions import LBFGSB_IS_FORTRAN

# The fields of our result that are passed on in every dialect.
COMMON_FIELDS = ("x", "fun", "nit", "nfev", "allvecs", "history")


def tolerance(dialect: Dialect, options: Mapping[str, Any], name: str) -> float:
    """Return the caller's gtol or ftol, or else the named method's default."""
    return float(getattr(dialect, name) if options.get(name) is None else options[name])


def ended_by(result: OptimizeResult, test: str) -> bool:
    """Return whether the test or failure of this name ended one of our runs."""
    return bool(result.get("termination", {}).get("test") == test)


def meets_gtol(dialect: Dialect, x: Vector, gradient: Vector, problem: Mapping[str, Any]) -> bool:
    """Return whether the named method would stop at a point with this gradient."""
    gtol = tolerance(dialect, problem, "gtol")
    if not dialect.gtol or "constraints" in dialect.takes:
        return False
    box = read_bounds(problem["bounds"], x.size)
    return bool(largest(np.clip(gradient, x - box.upper, x - box.lower)) < gtol)


def restate(dialect: Dialect, result: OptimizeResult, problem: Mapping[str, Any]) -> OptimizeResult:
    """Return the result with the named method's fields, status code and message.

    `problem` holds the arguments and the options that our method was given.
    """
    found = dict(result)
    if dialect.name == "trust-constr":
        found |= with_constraint_jacobians(result)
    elif "bounds" in dialect.takes and problem["bounds"] is not None:
        found["jac"] = _without_fixed(dialect, result, problem)
    for name in dialect.fields:
        if name in _SUPPLIED:
            found[name] = _SUPPLIED[name](dialect, result)
    answer = OptimizeResult(
        {name: found[name] for name in (*COMMON_FIELDS, *dialect.fields) if name in found},
        success=bool(result.success),
        status=dialect.statuses.get(result.status, result.status),
        message=_message(dialect, result),
    )
    by_gtol = ended_by(result, criteria.GTOL.name)
    # By its forward differences, SciPy seldom reaches pgtol before its other test is met.
    by_gtol |= bool(callable(problem["jac"]) or problem["jac"] is True) and meets_gtol(
        dialect, result.x, result.jac, problem
    )
    if answer.success and dialect.name == "L-BFGS-B" and by_gtol:
        answer["message"] = LBFGSB_ON_GTOL
    if answer.success and (remark := result.get("termination", {}).get("remark")):
        answer["message"] += f" {remark}"
    if answer.success and answer.get("optimality", -1.0) >= (problem.get("gtol") or 0.0):
        # trust-constr's other success: short of gtol, but with no step left that helps.
        answer.update(status=2, tr_radius=0.0, message=result.message)
    return answer


def with_constraint_jacobians(state: OptimizeResult) -> dict[str, Any]:
    """Return trust-constr's `grad`, and its `jac`: a Jacobian for each constraint, bounds last."""
    jacobians = list(state.get("constr_jac", ()))
    if len(state.get("constr", ())) > len(jacobians):
        is_dense = any(isinstance(each, np.ndarray) for each in jacobians)
        size = state.x.size
        jacobians.append(np.eye(size) if is_dense else sparse.csr_array(sparse.identity(size)))
    return {"grad": state.get("grad", state.get("jac")), "jac": jacobians}


def announce(dialect: Dialect, answer: OptimizeResult, options: Mapping[str, Any]) -> None:
    """Print and warn where the named method would."""
    wanted = options.get("disp")
    if dialect.name == "SLSQP":
        wanted = wanted and options.get("iprint", 1) >= 1
    elif dialect.name == "trust-constr":
        wanted = options.get("verbose") == 1 or (wanted and not options.get("verbose"))
    elif dialect.name == "L-BFGS-B":
        level = options.get("iprint", -1) if wanted is None else wanted or -1
        wanted = LBFGSB_IS_FORTRAN and level >= 0
    if not wanted:
        return
    if dialect.warns is not None and not answer.success:
        warn(answer.message, dialect.warns)
    print_summary(answer)


def _message(dialect: Dialect, result: OptimizeResult) -> str:
    ours: str = result.message
    if result.status == statuses.CALLBACK:
        return ours
    if result.status == statuses.LIMIT and not ended_by(result, statuses.CREEPING.name):
        by_iterations = ended_by(result, statuses.MAXITER.name) and dialect.name != "TNC"
        return dialect.on_maxiter if by_iterations else dialect.on_maxfun
    return (dialect.on_success if result.success else dialect.on_failure).format(ours)


def _without_fixed(dialect: Dialect, result: OptimizeResult, problem: Mapping[str, Any]) -> Any:
    """Return `jac` with NaN for the fixed variables, wherever SciPy would have set them aside."""
    dicts = (
        each if isinstance(each, dict) else vars(each) for each in problem["constraints"] or ()
    )
    derivatives = [problem["jac"], *(each.get("jac") for each in dicts if "fun" in each)]
    if dialect.name != "TNC" and all(callable(each) or each is True for each in derivatives):
        return result.jac
    box = read_bounds(problem["bounds"], result.x.size)
    return np.where(box.lower == box.upper, np.nan, result.jac)


class _InverseHessian(BatchedOperator):
    """A matrix in the shape of L-BFGS-B's `hess_inv`."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(float, matrix.shape)
        self._matrix = matrix

    def _times(self, columns: Matrix) -> Matrix:
        return self._matrix @ columns

    def todense(self) -> Matrix:
        return np.array(self._matrix)


def _hess_inv(dialect: Dialect, result: OptimizeResult) -> Any:
    """Return an array for BFGS and an operator for L-BFGS-B; of NaN if our method keeps none."""
    found = result.get("hess_inv")
    if found is None:
        found = np.broadcast_to(np.nan, (result.x.size,) * 2)
    if isinstance(found, np.ndarray):
        return found if dialect.name == "BFGS" else _InverseHessian(found)
    return found.todense() if dialect.name == "BFGS" else found


def _final_simplex(_: Dialect, result: OptimizeResult) -> Any:
    """Return a simplex that has shrunk to x."""
    vertices = result.x.size + 1
    return np.tile(result.x, (vertices, 1)), np.full(vertices, result.fun)


# The fields that our method may lack or hold in another form, if it is not the twin.
_SUPPLIED: Mapping[str, Callable[[Dialect, OptimizeResult], Any]] = {
    "hess_inv": _hess_inv,
    "nhev": lambda _, result: result.get("nhev", 0),
    "multipliers": lambda _, result: result.get("multipliers", np.zeros(0)),
    "final_simplex": _final_simplex,
    "direc": lambda _, result: np.eye(result.x.size),
}
