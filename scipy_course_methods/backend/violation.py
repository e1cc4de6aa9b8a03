"""Measures how far a point is from meeting the bounds and constraints of a call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from ..interface.arguments import list_constraints, read_bounds
from ..problem.arrays import Vector
from .dialects import Dialect

FEASIBLE = 1e-6  # SLSQP's default tolerance


def violation_of(dialect: Dialect, given: Mapping[str, Any], x: Vector) -> float:
    """Return the largest violation. Methods that take no constraints keep to their bounds."""
    if "constraints" not in dialect.takes:
        return 0.0
    box = read_bounds(given.get("bounds"), x.size)
    rows = [_row(each, x.copy()) for each in list_constraints(given.get("constraints"))]
    excesses = [
        np.max(np.maximum(lower - np.ravel(value), np.ravel(value) - upper), initial=0.0)
        for lower, value, upper in [(box.lower, x, box.upper), *rows]
    ]
    return float(np.nan_to_num(np.max(excesses), nan=np.inf))


def _row(constraint: Any, x: Vector) -> tuple[Any, Any, Any]:
    if isinstance(constraint, dict):
        upper = 0.0 if constraint["type"].lower() == "eq" else np.inf
        return 0.0, constraint["fun"](x, *constraint.get("args", ())), upper
    value = constraint.A @ x if isinstance(constraint, LinearConstraint) else constraint.fun(x)
    return constraint.lb, value, constraint.ub
