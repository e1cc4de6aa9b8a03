"""The norms in which a descent can be steepest (text 3)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..problem.arrays import EPS, Vector, as_matrix, as_real, finite_vector, largest, require_finite
from ..problem.feasible import Face
from ..problem.objective import Objective, Point
from .source import gradient_change, model_of

DirectionRule = Callable[[Face, Vector], Vector]  # (face, gradient on it) -> descent direction
Metric = Callable[[Objective, Point], DirectionRule]


def euclidean(objective: Objective, point: Point) -> DirectionRule:
    """Go against the gradient, with each variable in its own unit."""
    return objective.sizing.steepest


def l1(objective: Objective, point: Point) -> DirectionRule:
    """Move only the variable with the steepest slope."""
    return lambda face, g: np.where(np.arange(g.size) == np.abs(g).argmax(), -g, 0.0)


def diagonal(objective: Objective, point: Point) -> DirectionRule:
    """Divide each slope by that variable's second derivative (text 4, 3.2)."""
    curvatures = np.empty(point.x.size)
    for i in range(point.x.size):
        unit = np.zeros(point.x.size)
        unit[i] = 1.0
        curvatures[i] = abs(gradient_change(objective, point, unit)[i])
    curvatures[~np.isfinite(curvatures)] = 0.0
    curvatures = np.maximum(curvatures, EPS * largest(curvatures) or 1.0)
    return lambda face, gradient: -gradient / curvatures


METRICS: dict[str, Metric] = {"euclidean": euclidean, "l1": l1, "diagonal": diagonal}


def quadratic_metric(given: Any, size: int) -> Metric:
    """Return the metric of the norm sqrt(p^T P p), for P or its diagonal."""
    if not sparse.issparse(given) and as_real("metric", given).ndim == 1:
        given = sparse.diags(finite_vector("metric", given, size))
    matrix = as_matrix("metric", given, size, size)
    require_finite("metric", matrix)
    model = model_of((matrix + matrix.T) / 2)
    if not model.is_definite():
        raise ValueError("metric must be positive definite, got a matrix that is not")
    return lambda objective, point: lambda face, g: model.restrict(face).newton_step(g)
