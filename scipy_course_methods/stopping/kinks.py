"""At a kink no gradient is small, but a mix of the gradients around it is (Lewis and Overton)."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import EPS, Matrix, Vector, dot, row_norms


def shortest_in_hull(rows: Matrix) -> tuple[Vector, Vector]:
    """Return the shortest convex combination of the rows, and its weights (Wolfe, 1976)."""
    lengths = row_norms(rows)
    weights = np.zeros(len(rows))
    weights[lengths.argmin()] = 1.0
    for _ in range(3 * len(rows)):
        shortest = weights @ rows
        heights = rows @ shortest
        entering = int(heights.argmin())
        if weights[entering] or not heights[entering] < (1 - 1e3 * EPS) * dot(shortest, shortest):
            break
        used = np.append(np.flatnonzero(weights), entering)
        while (aim := _shortest_in_span(rows[used])).min() < 0:
            now = weights[used]
            shares = np.where(aim < 0, now / np.where(aim < 0, now - aim, 1.0), np.inf)
            weights[used] = np.maximum(now + shares.min() * (aim - now), 0.0)
            weights[used[shares.argmin()]] = 0.0
            used = np.delete(used, shares.argmin())
        weights[used] = aim
    return weights @ rows, weights


def _shortest_in_span(rows: Matrix) -> Vector:
    """Return the weights, of any sign and with sum 1, that make the combination shortest."""
    others = np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0], rcond=None)[0]
    return np.append(1 - others.sum(), others)
