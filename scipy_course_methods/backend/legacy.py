"""Replaces `fmin_bfgs` and its kin: other spellings of `minimize`, with tuples as results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..problem.arrays import EPS, Vector
from ..stopping.statuses import CALLBACK
from .dialects import DIALECTS, Method
from .minimize import attempt_of, minimize_as, scalar_value, violation_of
from .replacement import Given, Reply, Settings

# The name in `minimize` of each argument of the `fmin_` functions that states the problem.
PROBLEM = {"args": "args", "fprime": "jac", "fhess": "hess", "fhess_p": "hessp"}
PROBLEM |= {"bounds": "bounds", "callback": "callback"}
# The name among `minimize`'s options of each argument that the `fmin_` functions spell otherwise.
OPTIONS = {"epsilon": "eps", "retall": "return_all", "avextol": "xtol", "pgtol": "gtol"}
OPTIONS |= {"m": "maxcor", "iter": "maxiter", "acc": "ftol", "fmin": "minfev"}
# The argument of `fmin_slsqp` for each type of constraint.
CONSTRAINTS = {"eq": "eqcons", "ineq": "ieqcons"}
# The arguments of the `fmin_` functions that are not passed on as options.
READ_APART = {"x0", "full_output", "approx_grad", "factr", "messages"} | {
    prefix + name for name in CONSTRAINTS.values() for prefix in ("", "f_", "fprime_")
}


@dataclass(frozen=True)
class Legacy:
    """A function that returns x, or with `full_output` the `fields` of the result."""

    name: str  # of the method
    objective: str
    fields: tuple[str, ...]

    def method(self, given: Given) -> str:
        return self.name

    def value_of(self, output: Any) -> float:
        return scalar_value(output)

    def violation(self, given: Given, x: Vector) -> float:
        return violation_of(DIALECTS[self.name.lower()], self.restated(given), x)

    def by_ours(self, given: Given, method: Method, settings: Settings) -> Reply:
        reply = minimize_as(DIALECTS[self.name.lower()], method, self.restated(given), settings)
        return reply._replace(answer=self.packed(reply.answer, given))

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        full = function(**{**given, "full_output": True})
        result = OptimizeResult(zip((*self.fields, "allvecs"), full, strict=False))
        result.setdefault("message", f"warnflag {result.status}")
        result["success"] = result.status == 0
        attempt = attempt_of(result, bool(_constraints(given)))
        return Reply(self.packed(result, given), attempt, np.asarray(result.x))

    def restated(self, given: Given) -> dict[str, Any]:
        """Return the arguments of `minimize` that mean the same."""
        problem = {PROBLEM[name]: value for name, value in given.items() if name in PROBLEM}
        apart = {self.objective, *READ_APART, *PROBLEM}
        options = {OPTIONS.get(name, name): given[name] for name in given if name not in apart}
        if "factr" in given:
            options["ftol"] = given["factr"] * EPS
        if self.name == "SLSQP":
            level = given.get("iprint", 1) if given.get("disp") is None else given["disp"]
            options.update(disp=level != 0, iprint=level)
        if self.name not in ("TNC", "L-BFGS-B"):
            options.setdefault("disp", True)
        return problem | {
            "fun": given[self.objective],
            "x0": np.ravel(given["x0"]),
            "args": tuple(problem.get("args", ())),
            "constraints": _constraints(given),
            "options": options,
        }

    def packed(self, result: OptimizeResult, given: Given) -> Any:
        """Return what the function returns."""
        names = self.fields if given.get("full_output") else ("x",)
        values = tuple(result[name] for name in names + ("allvecs",) * bool(given.get("retall")))
        return values if len(values) > 1 else values[0]


class Bounded(Legacy):
    """`fmin_l_bfgs_b` or `fmin_tnc`, whose function returns the gradient too unless told not to."""

    def restated(self, given: Given) -> dict[str, Any]:
        jac = True if given.get("fprime") is None else given["fprime"]
        return super().restated(given) | {"jac": None if given.get("approx_grad") else jac}

    def packed(self, result: OptimizeResult, given: Given) -> Any:
        if self.name == "TNC":
            return result.x, result.nfev, result.status
        details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev}
        details |= {
            "nit": result.nit,
            "warnflag": 2 if result.status == CALLBACK else result.status,
        }
        return result.x, result.fun, details

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        answer = function(**given)
        if self.name == "TNC":  # which does not say what f it reached
            value = given[self.objective].value_at(answer[0])
            found = value, 0 <= answer[2] <= 2, f"return code {answer[2]}"
        else:
            found = answer[1], answer[2]["warnflag"] == 0, answer[2]["task"]
        result = OptimizeResult(zip(("fun", "success", "message"), found, strict=True))
        return Reply(answer, attempt_of(result, is_constrained=False), answer[0])


def _constraints(given: Given) -> list[dict[str, Any]]:
    """Return those of `fmin_slsqp` as dicts."""
    listed = []
    for kind, name in CONSTRAINTS.items():
        listed += [{"type": kind, "fun": function} for function in given.get(name, ())]
        if function := given.get(f"f_{name}"):
            listed.append({"type": kind, "fun": function, "jac": given.get(f"fprime_{name}")})
    return [each | {"args": given.get("args", ())} for each in listed]


# The replacement for each `fmin_` function.
LEGACY: Mapping[str, Legacy] = {
    "fmin_bfgs": Legacy("BFGS", "f", ("x", "fun", "jac", "hess_inv", "nfev", "njev", "status")),
    "fmin_cg": Legacy("CG", "f", ("x", "fun", "nfev", "njev", "status")),
    "fmin_ncg": Legacy("Newton-CG", "f", ("x", "fun", "nfev", "njev", "nhev", "status")),
    "fmin_slsqp": Legacy("SLSQP", "func", ("x", "fun", "nit", "status", "message")),
    "fmin_l_bfgs_b": Bounded("L-BFGS-B", "func", ()),
    "fmin_tnc": Bounded("TNC", "func", ()),
}
