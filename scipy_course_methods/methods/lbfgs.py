"""Limited-memory BFGS: the loop of BFGS with another model of the inverse Hessian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.limited import LimitedInverse
from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import option
from ..interface.step_options import (
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..stopping.statuses import NO_PROGRESS, NOT_FINITE
from ..stopping.tolerances import LBFGSB_FTOL
from .bfgs import quasi_newton

# More pairs mean fewer calls. They cost no time while they fit in the processor's cache.
LEAST_MEMORY, MOST_MEMORY, CACHED_ENTRIES = 10, 30, 30_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LBFGSOptions(LineSearchOptions):
    INERT = frozenset({"iprint"})
    CROSSES_KINKS = True
    TWINS_FTOL = LBFGSB_FTOL

    maxcor: int | None = option(None, checks.count(1))


def plan(problem: Problem, options: LBFGSOptions) -> Plan:
    memory = options.maxcor or min(MOST_MEMORY, max(LEAST_MEMORY, CACHED_ENTRIES // problem.size))
    inverse = LimitedInverse(problem.objective.sizing, memory)
    return Plan(
        partial(quasi_newton, problem.objective, inverse, options.search(), True),
        secant_model=inverse,
        result_fields=lambda point: {"hess_inv": inverse.to_operator()},
    )


METHOD = Method("course_lbfgs", LBFGSOptions, plan, twin_codes={NOT_FINITE: NO_PROGRESS})


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_lbfgs(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by limited-memory BFGS, in O(n) time and memory. Replaces SciPy's L-BFGS-B.

    Each iteration takes ``x+ = x - t H g``, with t from a line search. H is never formed. It is a
    diagonal matrix, updated for each of the latest `maxcor` steps s and gradient changes y by::

        H+ = (I - s y^T / s^T y) H (I - y s^T / s^T y) + s s^T / s^T y

    Parameters
    ----------
    {arguments}
    maxcor : int
        The number of steps remembered. The default falls from 30 to 10 as n grows from 1000 to
        3000.
    line_search : str, default "strong_wolfe"
        Or "weak_wolfe", "armijo", "exact" or "limited".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's L-BFGS-B. `hess_inv` is an operator with ``todense()``.

    Notes
    -----
    `iprint` is accepted and has no effect; use `verbose`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, bounds=[(None, 0.5), (None, None)],
    ...                   method=course_lbfgs)
    >>> result.success, result.x.round(4).tolist()
    (True, [0.5, 0.25])
    """
    return METHOD.solve(fun, x0, args, options)
