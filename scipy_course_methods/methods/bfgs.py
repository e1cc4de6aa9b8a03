"""BFGS with a strong Wolfe search (text 1, Algorithm 9)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.inverse import FORMULAS, DenseInverse, RankOneInverse, TextbookBFGS
from ..curvature.secant import SecantModel
from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import TextbookOptions, option
from ..interface.step_options import (
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Matrix, as_matrix, norm
from ..problem.objective import Objective, Point
from ..problem.sizes.sizing import Sizing
from ..steps.faces import feasible_direction
from ..steps.line import Line, first_step, unit_step
from ..steps.searches import Search
from ..subproblems.factor import cholesky


def quasi_newton(
    objective: Objective, inverse: SecantModel, search: Search, scaled: bool, point: Point
) -> Iterator[Point]:
    """Take x+ = x - t H g, then update H so that H+ y = s, for s = x+ - x and y = g+ - g.

    `bfgs_update` in `curvature/inverse.py` is that update in plain NumPy. The search starts from
    t = 1; but if `scaled`, from `first_step` until H has been updated, and never from afar.
    """
    last = 10 * norm(objective.size(point.x))  # the length of the latest step; at first a guess
    while True:
        direction = feasible_direction(
            objective.feasible, point, inverse.newton_step, scaled and inverse.is_updated
        )
        if not scaled:
            step = 1.0
        elif inverse.is_updated:
            step = unit_step(objective, point, direction, last)
        else:
            step = first_step(objective, point, direction)
        new = search(Line(objective, point, direction), step)
        inverse.update(point, new)
        point, last = new, (new.step or 1.0) * norm(direction)
        yield point


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BFGSOptions(LineSearchOptions, TextbookOptions):
    CROSSES_KINKS = True
    PRINTED_SEARCH = "strong_wolfe"
    INERT = frozenset({"maxcor", "iprint"})

    hess_inv0: Any = option(None, checks.anything)
    update: str = option("bfgs", checks.one_of(*FORMULAS))


def plan(problem: Problem, options: BFGSOptions) -> Plan:
    problem.require_dense()
    first = None if options.hess_inv0 is None else _definite(options.hess_inv0, problem.size)
    tuned = not options.textbook
    inverse = _inverse(options.update, problem.objective.sizing, tuned, first)
    return Plan(
        partial(quasi_newton, problem.objective, inverse, options.search(), tuned),
        secant_model=inverse,
        matrix=inverse.to_array,
        result_fields=lambda point: {"hess_inv": inverse.estimate()},
    )


def _inverse(update: str, sizing: Sizing, tuned: bool, first: Matrix | None) -> DenseInverse:
    match update, tuned:
        case "sr1", _:
            return RankOneInverse(sizing, tuned, first)
        case "bfgs", False:
            return TextbookBFGS(sizing, first)
    return DenseInverse(sizing, FORMULAS[update], tuned, first)


def _definite(given: Any, size: int) -> Matrix:
    dense = given.todense() if hasattr(given, "todense") else given
    matrix = as_matrix("hess_inv0", checks.finite_array("hess_inv0", dense), size, size)
    matrix = (matrix + matrix.T) / 2
    # The hess_inv of an ill-conditioned run may be definite only to rounding.
    if cholesky(matrix + np.diag(1e-8 * matrix.diagonal())) is None:
        checks.refuse("hess_inv0", "positive definite", given)
    return matrix


METHOD = Method("course_bfgs", BFGSOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_bfgs(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by BFGS, in O(n^2) time an iteration. Replaces SciPy's BFGS.

    Each iteration takes ``x+ = x - t H g``, with t from a line search. With ``s = x+ - x`` and
    ``y = g+ - g``, the inverse Hessian H is then updated::

        H+ = (I - s y^T / s^T y) H (I - y s^T / s^T y) + s s^T / s^T y

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithm 9 exactly as printed.
    hess_inv0 : array_like
        A positive definite first inverse Hessian, such as an earlier result's `hess_inv`.
    update : {"bfgs", "dfp", "sr1"}
        The update formula. "sr1" gives text 1, Algorithm 7 with ``H+ = H + r r^T / r^T y``, where
        ``r = s - H y``. The update is skipped if ``r^T y`` is about 0. H may become indefinite, so
        a direction that ascends is reversed, and one along which f is level gives way to -g.
    line_search : str, default "strong_wolfe"
        Or "weak_wolfe", "armijo", "exact" or "limited".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's BFGS, `hess_inv` among them.

    Notes
    -----
    L-BFGS-B's `maxcor` and `iprint` are accepted and have no effect.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> result = minimize(rosen, [-1.2, 1], method=course_bfgs)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
