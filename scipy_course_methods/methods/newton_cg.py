"""Inexact Newton: conjugate gradients under a forcing sequence (text 1, Algorithm 6)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.model import Model
from ..curvature.source import Hessians
from ..interface import checks
from ..interface.arguments import read_operator
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import TextbookOptions, option
from ..interface.step_options import (
    EVERY_SEARCH,
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Product, Vector, norm
from ..problem.objective import Objective, Point
from ..steps.faces import feasible_direction
from ..steps.line import Line
from ..steps.searches import Search

Forcing = Callable[[Vector], float]  # the gradient -> the relative residual to solve to


def newton_cg(
    objective: Objective,
    hessians: Hessians,
    forcing: Forcing,
    solve: TruncatedCG,
    search: Search,
    point: Point,
) -> Iterator[Point]:
    """Take x+ = x + t p with |B p + g| <= eta |g|, where eta = forcing(g) and B is the Hessian."""
    while True:
        inner = partial(solve, forcing(point.reduced))
        rule = hessians.at(point).matrix_free().rule(objective.sizing.metric, inner)
        line = Line(objective, point, feasible_direction(objective.feasible, point, rule))
        line.record.cg_iterations = solve.take_count()
        point = search(line, 1.0)
        yield point


@dataclass
class TruncatedCG:
    """Conjugate gradients on a face, until the residual is met or the curvature is <= 0."""

    maxiter: int | None
    preconditioner: Product | None
    iterations: int = 0  # since `take_count`; bounds can make one direction need several solves

    def __call__(self, residual: float, hessian: Model, gradient: Vector) -> Vector:
        given = self.preconditioner
        precondition = given and (lambda vector: hessian.face.project(given(vector)))
        step, iterations = hessian.truncated_cg(gradient, residual, self.maxiter, precondition)
        self.iterations += iterations
        return step

    def take_count(self) -> int:
        """Return the iterations so far, and count from 0 again."""
        count, self.iterations = self.iterations, 0
        return count


LOOSEST, TIGHTEST = 0.25, 1e-10  # the range of the forcing term: CG's relative residual
MARGIN = 0.2  # the last system is solved to a residual of this share of gtol
POWERS = {"superlinear": 0.5, "quadratic": 1.0}


def printed_forcing(power: float, gradient: Vector) -> float:
    """The text's sequence, min(1/2, |g|^power) / 2."""
    return 0.5 * min(0.5, float(norm(gradient) ** power))


class RelativeForcing:
    """The same orders with |g| measured against the largest so far, so free of f's scale.

    The last system is solved little further than `gtol` needs, if that is not None.
    """

    def __init__(self, power: float, hessians: Hessians, gtol: float | None, order: float) -> None:
        self._power, self._hessians = power, hessians
        self._gtol, self._order = gtol, order
        self._steepest = 0.0

    def __call__(self, gradient: Vector) -> float:
        slope = norm(gradient)
        self._steepest = max(self._steepest, slope)
        relative = float((slope / self._steepest) ** self._power)
        if self._gtol and (needed := self._gtol / np.linalg.norm(gradient, self._order)) < 1:
            relative = max(relative, MARGIN * float(needed))
        return max(TIGHTEST, self._hessians.forcing_factor * min(LOOSEST, relative))


def _constant_or_callable(name: str, value: Any) -> Any:
    return value if callable(value) else checks.fraction(name, value)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NewtonCGOptions(LineSearchOptions, TextbookOptions):
    TOL_SETS = "xtol"
    SEARCHES = EVERY_SEARCH
    INERT = frozenset(
        {"scale", "offset", "eta", "stepmx", "accuracy", "minfev", "rescale", "mesg_num"}  # TNC's
        | {"initial_trust_radius", "max_trust_radius", "inexact"}
    )
    MINUS_ONE_IS_DEFAULT = frozenset({"gtol", "ftol", "xtol", "maxCGit"})
    ALIASES: ClassVar[Mapping[str, str]] = {"maxCGit": "cg_maxiter"}

    forcing: Any = option(None, checks.one_of(*POWERS, or_else=_constant_or_callable))
    preconditioner: Any = option(None, checks.anything)
    cg_maxiter: int | None = option(None, checks.count(0))

    @property
    def replaces_default_test(self) -> bool:
        return super().replaces_default_test or self.xtol is not None


def plan(problem: Problem, options: NewtonCGOptions) -> Plan:
    objective, hessians = problem.objective, problem.hessians()
    preconditioner = options.preconditioner
    if preconditioner is not None:
        preconditioner = read_operator(
            "preconditioner", preconditioner, problem.size, objective.calls
        ).times
    solve = TruncatedCG(options.cg_maxiter, preconditioner)
    forcing = _forcing(options, hessians)
    return Plan(
        partial(newton_cg, objective, hessians, forcing, solve, options.search()),
        hessians,
        in_units=preconditioner is None,
    )


def _forcing(options: NewtonCGOptions, hessians: Hessians) -> Forcing:
    given = options.forcing
    if callable(given):
        call = hessians.objective.calls.guard("forcing", given)
        return lambda g: checks.nonnegative("the value of forcing", call(float(norm(g))))
    if isinstance(given, float):
        return lambda g: given
    power = POWERS[given or "superlinear"]
    if options.textbook:
        return partial(printed_forcing, power)
    return RelativeForcing(power, hessians, None if given else options.gtol, options.norm)


METHOD = Method("course_newton_cg", NewtonCGOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_newton_cg(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by Newton steps from conjugate gradients. Replaces SciPy's Newton-CG and TNC.

    Each iteration runs conjugate gradients on ``B p = -g``, for the Hessian B, until
    ``|B p + g| <= eta |g|`` or the curvature is negative. It then takes ``x+ = x + t p``, with t
    from a line search. `forcing` sets eta.

    Only products with the Hessian are needed: from `hess`, `hessp` or differences of the gradient.
    As in Newton-CG, `tol` stands for `xtol`, and either replaces the default test of the gradient.

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithm 6 exactly as printed.
    forcing : {"superlinear", "quadratic"}, float or callable
        The relative residual to which each Newton system is solved: of the order of the root of
        the gradient's norm, of that norm, a constant, or ``forcing(norm)``. The default is
        "superlinear", but with the last step no more accurate than a given `gtol` needs.
        The named ones are 1e4 times smaller for a dense `hess` of up to 200 variables.
    preconditioner : array_like, sparse matrix, LinearOperator or callable
        A positive definite approximation of the inverse Hessian.
    cg_maxiter, maxCGit : int, default 20 n
        The most conjugate-gradient iterations in one step.
    line_search : str, default "strong_wolfe", or "armijo" in textbook mode
        Or "weak_wolfe", "exact", "limited", "constant" or "diminishing".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's Newton-CG.

    Notes
    -----
    These options of TNC and trust-ncg are accepted and have no effect: `scale`, `offset`, `eta`,
    `stepmx`, `accuracy`, `minfev`, `rescale`, `mesg_num`, `initial_trust_radius`,
    `max_trust_radius`, `inexact`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, hessp=rosen_hess_prod,
    ...                   method=course_newton_cg)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
