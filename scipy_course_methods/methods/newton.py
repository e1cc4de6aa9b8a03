"""Newton's method, modified where the Hessian is not definite (text 1, Algorithms 4 and 10)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.dense import DenseModel
from ..curvature.metrics import DirectionRule
from ..curvature.model import Model
from ..curvature.source import Hessians
from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import TextbookOptions, option
from ..interface.step_options import (
    EVERY_SEARCH,
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Vector, dot
from ..problem.feasible import Face
from ..problem.objective import Objective, Point
from ..problem.sizes.sizing import Sizing
from ..steps.faces import feasible_direction
from ..steps.line import Line
from ..steps.searches import Search
from ..stopping.minimum.run import OwnTest
from ..stopping.statuses import NOT_DEFINITE, Status

EIGENVALUES_UP_TO = 200  # variables; above, an eigendecomposition costs ten factorisations


def newton(
    objective: Objective, hessians: Hessians, solve: NewtonRule, search: Search, point: Point
) -> Iterator[Point]:
    """Take x+ = x + t p with B p = -g, and t from a search that starts at 1.

    B is the Hessian, made positive definite if need be. `newton_step` in `curvature/dense.py` and
    `curvature/sparse.py` solves the system.
    """
    while True:
        rule = solve(hessians.at(point))
        direction = feasible_direction(objective.feasible, point, rule)
        point = search(Line(objective, point, direction), 1.0)
        yield point


NewtonRule = Callable[[Model], DirectionRule]  # from the Hessian


def modified_step(modification: str, sizing: Sizing, hessian: Model) -> DirectionRule:
    """Solve on the face, modifying the Hessian only if it is not definite there."""
    return hessian.rule(sizing.metric, lambda model, g: model.newton_step(g, modification))


def printed_step(hessian: Model) -> DirectionRule:
    """Take absolute eigenvalues of the whole Hessian, then solve on the face."""
    absolute = DenseModel(hessian.to_array()).absolute()
    return lambda face, gradient: absolute.restrict(face).newton_step(gradient, "eigenvalues")


def plain_step(hessian: Model) -> DirectionRule:
    """Solve with the Hessian as it is. If it is singular the step is NaN, and the run stalls."""
    whole = DenseModel(hessian.to_array())

    def solve(face: Face, gradient: Vector) -> Vector:
        try:
            return cast(Vector, -np.linalg.solve(whole.restrict(face).matrix, gradient))
        except np.linalg.LinAlgError:
            return np.full_like(gradient, np.nan)

    return solve


def not_definite(hessians: Hessians, point: Point) -> Status | None:
    """Return the reason why `plain_step` gets no further from a point, if it is the Hessian."""
    on_face = DenseModel(hessians.at(point).to_array()).restrict(point.face)
    return None if on_face.is_definite() else NOT_DEFINITE


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NewtonOptions(LineSearchOptions, TextbookOptions):
    SEARCHES = EVERY_SEARCH
    INERT = frozenset(
        {"initial_trust_radius", "max_trust_radius", "eta", "subproblem_maxiter", "inexact"}
    )

    modification: str | None = option(None, checks.one_of("eigenvalues", "shift", "none"))
    decrement_tol: float | None = option(None, checks.nonnegative)

    @property
    def textbook_steps(self) -> bool:
        return self.textbook or self.modification == "none"

    @property
    def replaces_default_test(self) -> bool:
        return super().replaces_default_test or self.decrement_tol is not None


def plan(problem: Problem, options: NewtonOptions, hessians: Hessians | None = None) -> Plan:
    hessians = hessians or problem.hessians(form_up_to=math.inf)
    default = "eigenvalues" if problem.size <= EIGENVALUES_UP_TO else "shift"
    solve: NewtonRule = partial(
        modified_step, options.modification or default, problem.objective.sizing
    )
    if options.textbook_steps and options.modification != "shift":
        problem.require_dense()
        solve = plain_step if options.modification == "none" else printed_step

    def decrement(point: Point) -> float:
        step = solve(hessians.at(point))(point.face, point.reduced)
        return abs(dot(point.reduced, step)) / 2

    tolerance = options.decrement_tol
    return Plan(
        partial(newton, problem.objective, hessians, solve, options.search()),
        hessians,
        result_fields=hessians.result_fields,
        own_test=None if tolerance is None else OwnTest("decrement_tol", decrement, tolerance),
        own_failure=partial(not_definite, hessians) if options.modification == "none" else None,
    )


METHOD = Method("course_newton", NewtonOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_newton(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by Newton's method with a line search. Replaces SciPy's dogleg.

    Each iteration solves ``B p = -g`` and takes ``x+ = x + t p``, trying t = 1 first. B is the
    Hessian, modified if it is not positive definite.

    A sparse Hessian is factorised sparsely. Without `hess`, a dense one is built from `hessp` or
    from differences of the gradient.

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithm 4 (10 with equalities) exactly as printed.
    modification : {"eigenvalues", "shift", "none"}
        What to do if Cholesky's factorisation fails: take absolute eigenvalues (the default up to
        200 variables), or add a multiple of the identity. A sparse Hessian is always shifted.
        "none" uses the Hessian as it is, as a dense matrix, and implies `textbook`. With
        ``line_search="constant"`` that is plain Newton (text 5, Algorithms 4.1 and 4.2), which may
        end at a maximum or a saddle. That is reported as a failure.
    decrement_tol : float
        Stop once half the squared Newton decrement, ``g @ inv(H) @ g / 2``, is at most this.
    line_search : str, default "strong_wolfe", or "armijo" in textbook mode
        Or "weak_wolfe", "exact", "limited", "constant" (full steps) or "diminishing".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's dogleg.

    Notes
    -----
    The options of SciPy's trust regions are accepted and have no effect: `initial_trust_radius`,
    `max_trust_radius`, `eta`, `subproblem_maxiter`, `inexact`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, method=course_newton)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
