"""The solvers of quadratic problems as public functions on plain arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.arguments import read_operator
from ..problem.arrays import (
    EPS,
    Matrix,
    Vector,
    as_matrix,
    dot,
    finite_vector,
    largest,
    norm,
    require_finite,
)
from ..problem.calls import Calls
from ..subproblems.affine import Affine
from ..subproblems.ball import BallSolution, solve_by_bisection, solve_in_ball
from ..subproblems.krylov import solve_globally
from ..subproblems.linear_cg import CGResult, conjugate_gradients

KRYLOV_TOLERANCE = 1e-10  # the default residual at which a Krylov iteration ends, relative to |g|
# A quadratic has no minimiser if its projected gradient at the solution found exceeds this share of
# the gradient's terms.
KKT_TOLERANCE = 1e-7


class ConjugateDirectionsResult(NamedTuple):
    """The course of the method of conjugate directions."""

    x: Vector
    iterates: Matrix
    directions: Matrix


class QPSolution(NamedTuple):
    """The minimiser of a quadratic under equalities."""

    x: Vector
    multipliers: Vector
    """The vector m with ``Q x + g + A^T m = 0``; one of many if rows are redundant."""


def conjugate_gradient(
    matrix: Any,
    gradient: ArrayLike,
    tol: float | None = None,
    *,
    maxiter: int | None = None,
    preconditioner: Any = None,
    history: bool = False,
) -> CGResult:
    """Minimise ``x @ Q @ x / 2 + g @ x``, that is, solve ``Q x = -g`` (text 1, Algorithm 5).

    Parameters
    ----------
    matrix : array_like, sparse matrix, LinearOperator or callable
        The symmetric Q. The iteration stops if it meets a direction without positive curvature.
    gradient : array_like
        The vector g.
    tol : float, default 1e-10 |g|
        Stop once ``|Q x + g| <= tol``.
    maxiter : int, default 20 n
        The most iterations.
    preconditioner : array_like, sparse matrix, LinearOperator or callable
        A positive definite approximation of the inverse of Q.
    history : bool
        Keep every iterate, from the zero vector on, as a row of the result's `iterates`.

    Returns
    -------
    CGResult
        The last iterate `x`, the number of `iterations`, and the `reason` why they ended.

    Examples
    --------
    >>> conjugate_gradient([[2.0, 0.0], [0.0, 4.0]], [-2.0, -2.0]).x.round(8).tolist()
    [1.0, 0.5]
    """
    g = finite_vector("gradient", gradient)
    tol = KRYLOV_TOLERANCE * norm(g) if tol is None else checks.nonnegative("tol", tol)
    limit = 20 * g.size if maxiter is None else checks.count(0)("maxiter", maxiter)
    iterates: list[Vector] | None = [] if checks.flag("history", history) else None
    with Calls() as calls:
        times = read_operator("matrix", matrix, g.size, calls).times
        if preconditioner is not None:
            preconditioner = read_operator("preconditioner", preconditioner, g.size, calls).times
        found = conjugate_gradients(times, g, tol, limit, preconditioner, iterates)
    if iterates is not None:
        found.iterates = np.array(iterates)
    return found


def conjugate_directions(
    matrix: Any,
    gradient: ArrayLike,
    directions: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> ConjugateDirectionsResult:
    """Minimise ``x @ Q @ x / 2 + g @ x`` along Q-conjugate directions in turn (text 5, 4.3).

    After k steps, x is the minimiser over x0 plus the span of the first k directions.

    Parameters
    ----------
    matrix, gradient
        The positive definite Q and the vector g, as in `conjugate_gradient`.
    directions : array_like, default the identity
        Independent vectors, as rows. Gram-Schmidt makes them conjugate if they are not.
    x0 : array_like, default 0
        The start.

    Returns
    -------
    ConjugateDirectionsResult
        The last iterate `x`, all `iterates` from x0 on, and the conjugate `directions`.

    Examples
    --------
    >>> conjugate_directions([[2.0, 1.0], [1.0, 2.0]], [-3.0, -3.0]).iterates.tolist()
    [[0.0, 0.0], [1.5, 0.0], [1.0, 1.0]]
    """
    g = finite_vector("gradient", gradient)
    iterates = [np.zeros(g.size) if x0 is None else finite_vector("x0", x0, g.size)]
    given = np.eye(g.size) if directions is None else directions
    rows = as_matrix("directions", checks.finite_array("directions", given), None, g.size)
    with Calls() as calls:
        times = read_operator("matrix", matrix, g.size, calls).times
        duals = np.empty_like(rows)  # Q d / (d^T Q d) for each direction d
        for k, direction in enumerate(rows):
            before = abs(dot(direction, times(direction)))
            direction -= (duals[:k] @ direction) @ rows[:k]
            product = times(direction)
            curvature = dot(direction, product)
            if not curvature > 100 * EPS * before:
                raise ValueError(
                    "directions must be independent and matrix positive definite, got the "
                    f"curvature {curvature:.3g} along conjugate direction {k}"
                )
            duals[k] = product / curvature
            x = iterates[-1]
            iterates.append(x - dot(times(x) + g, direction) / curvature * direction)
    return ConjugateDirectionsResult(iterates[-1], np.array(iterates), rows)


def solve_trust_region_subproblem(
    matrix: Any, gradient: ArrayLike, radius: float, *, textbook: bool = False
) -> BallSolution:
    """Minimise ``p @ B @ p / 2 + g @ p`` over ``|p| <= radius``, globally (text 1, section 6.1).

    Parameters
    ----------
    matrix : array_like, sparse matrix, LinearOperator or callable
        The symmetric B, which may be indefinite or singular. Anything but a dense array is used
        through its products, in a Krylov space of at most 500 dimensions.
    gradient : array_like
        The vector g, which may be zero.
    radius : float
        Positive.
    textbook : bool
        Find the multiplier as text 1, Algorithm 12 does, by doubling and bisection, with B as a
        dense array. The step then ends inside the boundary, by less than 1e-10 of the radius. In
        the hard case, where that algorithm never ends, an eigenvector completes the step.

    Returns
    -------
    BallSolution
        The `step`, its `multiplier`, and the `case`: "interior", "boundary" or "hard".

    Examples
    --------
    >>> found = solve_trust_region_subproblem([[1.0, 0.0], [0.0, -2.0]], [3.0, 0.0], 2.0)
    >>> found.case, found.multiplier, abs(found.step).round(3).tolist()
    ('hard', 2.0, [1.0, 1.732])
    """
    g, radius = finite_vector("gradient", gradient), checks.positive_finite("radius", radius)
    with Calls() as calls:
        model = read_operator("matrix", matrix, g.size, calls)
        if checks.flag("textbook", textbook):
            dense = model.to_array()
            found = solve_by_bisection((dense + dense.T) / 2, g, radius)
        elif isinstance(model.matrix, np.ndarray):
            found = solve_in_ball((model.matrix + model.matrix.T) / 2, g, radius)
        else:
            found = solve_globally(model.times, g, radius, KRYLOV_TOLERANCE)
    return found._replace(multiplier=float(found.multiplier))


def solve_equality_qp(matrix: Any, gradient: ArrayLike, A: Any, b: ArrayLike) -> QPSolution:
    """Minimise ``x @ Q @ x / 2 + g @ x`` subject to ``A @ x = b`` (text 1, section 5.1).

    Parameters
    ----------
    matrix, gradient
        The symmetric Q and the vector g, as in `conjugate_gradient`. Q may be indefinite, as long
        as it is not so on the null space of A.
    A : array_like or sparse matrix
        Rows may be redundant.
    b : array_like
        The right-hand side.

    Raises
    ------
    ValueError
        If the equalities are inconsistent, or the quadratic is unbounded below on them.

    Examples
    --------
    >>> x, multipliers = solve_equality_qp([[1.0, 0.0], [0.0, 1.0]], [0, 0], [[1.0, 1.0]], [2.0])
    >>> x.round(8).tolist(), multipliers.round(8).tolist()
    ([1.0, 1.0], [-1.0])
    """
    g = finite_vector("gradient", gradient)
    rows = as_matrix("A", A, None, g.size)
    require_finite("A", rows)
    with Calls() as calls:
        model = read_operator("matrix", matrix, g.size, calls)
        plane = Affine(rows, finite_vector("b", b, rows.shape[0]))
        x = plane.nearest(np.zeros(g.size))
        if conflict := plane.conflict(x):
            raise ValueError(f"A x = b must have a solution, but it is inconsistent: {conflict}")
        on_plane, scale = model.restrict(plane), largest(g) + largest(model.times(x))
        for _ in range(3):  # one step solves it; the others clean up after a singular Q
            x = x + plane.project(on_plane.newton_step(plane.project(model.times(x) + g)))
        slope = model.times(x) + g
        stationary = largest(plane.project(slope)) <= KKT_TOLERANCE * scale
        if not stationary or on_plane.negative_curvature() is not None:
            raise ValueError(
                "matrix must be positive definite on the null space of A, got a quadratic that is "
                "unbounded below there"
            )
        return QPSolution(x, plane.multipliers(slope))
