"""The shortest vector in a convex hull: at a kink, it takes the gradient's place."""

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
        products = rows @ shortest
        entering = int(products.argmin())
        if weights[entering] or not products[entering] < (1 - 1e3 * EPS) * dot(shortest, shortest):
            break
        used = np.append(np.flatnonzero(weights), entering)
        while (target := _shortest_in_span(rows[used])).min() < 0:
            now = weights[used]
            shares = np.where(target < 0, now / np.where(target < 0, now - target, 1.0), np.inf)
            weights[used] = np.maximum(now + shares.min() * (target - now), 0.0)
            weights[used[shares.argmin()]] = 0.0
            used = np.delete(used, shares.argmin())
        weights[used] = target
    return weights @ rows, weights


def _shortest_in_span(rows: Matrix) -> Vector:
    """Return the weights, of any sign and with sum 1, that make the combination shortest."""
    others = np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0], rcond=None)[0]
    return np.append(1 - others.sum(), others)
