"""The methods that `compare` runs: what each can take, and which suit a problem."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..interface.arguments import is_linear_equality, read_bounds
from ..interface.checks import refuse
from .subject import Statement

METHODS = f"{__name__.partition('.')[0]}.methods"  # holds a module for each of our methods

# SciPy's methods, by what they use.
WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
WITH_MATRIX = {"dogleg", "trust-exact"}
WITH_PRODUCTS = {"trust-ncg", "trust-krylov"}
WITH_HESSIAN = {*WITH_MATRIX, *WITH_PRODUCTS, "newton-cg", "trust-constr"}
SCIPY_METHODS = {*WITHOUT_GRADIENT, *WITH_HESSIAN, "bfgs", "cg", "l-bfgs-b", "tnc", "slsqp"}
WITH_BOUNDS = {"l-bfgs-b", "tnc", "slsqp", "trust-constr"}  # of those in TWINS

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
CONSTRAINED = ["course_constrained", "SLSQP", "trust-constr"]
LARGE = 1000  # variables; above this, no method that keeps a dense matrix runs unasked
MATRIX_FREE = ["course_lbfgs", "course_cg", "course_newton_cg"]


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
