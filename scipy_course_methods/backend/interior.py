"""SciPy's trf never calls a model on a bound, and models that divide by a parameter need that."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..fitting.arguments import read_box, require_inside
from ..problem.arrays import finite_vector

MARGIN = 1e-12  # of the start's distance from a bound
OFF_A_BOUND = 1e-10  # times max(1, |bound|): where SciPy moves a start that lies on one


def strictly_inside(x0: Any, bounds: Any) -> dict[str, Any]:
    """Return `x0` and `bounds` for a fit, with each finite bound moved inwards by a hair."""
    x = finite_vector("x0", x0)
    if not (box := read_box(bounds, x.size)).has_bounds:
        return {}
    require_inside(box, x)
    width, sides = box.upper - box.lower, []
    with np.errstate(invalid="ignore", over="ignore"):
        for bound, other in ((box.lower, box.upper), (box.upper, box.lower)):
            distance, scale = np.abs(x - bound), np.maximum(np.abs(bound), 1.0)
            margin = np.where(
                distance > 0,
                MARGIN * np.minimum(distance, scale),
                OFF_A_BOUND * np.minimum(scale, width),
            )
            moved = np.nextafter(bound + np.copysign(margin, other - bound), other)
            sides.append(np.where(np.isfinite(bound) & (width > 0), moved, bound))
    return {"x0": np.clip(x, *sides), "bounds": tuple(sides)}
