"""`course_least_squares`: from the arguments of SciPy's `least_squares` to its result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..interface import checks
from ..interface.driver import RunSummary, Setup, Task, solve
from ..interface.options import TextbookOptions, option
from ..problem.arrays import EPS, Vector, finite_vector
from ..problem.calls import Calls, MapLike
from ..problem.feasible import FeasibleSet
from ..problem.function import Function
from ..stopping import statuses
from ..stopping.tolerances import Tolerances
from ..stopping.twin import AT_STALL, TwinTest
from . import algorithms, arguments
from .arguments import not_a_method
from .linear.jacobians import for_result
from .residuals.cost import Cost, FitPoint
from .residuals.noise import ResidualNoise
from .termination import criteria
from .termination.run import FitRun

LEAST_MAXITER, MAXITER_PER_VARIABLE = 5000, 100  # the limit on iterations without max_nfev
LIMIT, FAILED, STOPPED = 0, -1, -2  # the values of `status` in SciPy's `least_squares`
STATUSES = {
    criteria.GTOL.name: 1,
    criteria.EXACT.name: 1,
    criteria.XTOL.name: 3,
    criteria.BOTH.name: 4,
    statuses.STOPPED.name: STOPPED,
    AT_STALL.name: 3,  # as SciPy reports steps that have dried up
}
SMALL_GAIN = 2  # the code of every other success
_VERBOSITY = checks.number("0, 1 or 2", (0, 1, 2).__contains__)
OUT_OF_CALLS = (
    "The maximum number of function evaluations is exceeded. Raise max_nfev, which counts the "
    "calls for finite differences too, or start again from x."
)
OUT_OF_ITERATIONS = (
    "The fit has not converged in {} iterations; a parameter may be running off to infinity. "
    "Start elsewhere, add bounds, or set max_nfev, which replaces this limit."
)


# The arguments that are options as they stand, and those that tell fits apart in a checkpoint.
PLAIN_OPTIONS = ("ftol", "xtol", "gtol", "textbook", "workers", "catch", "checkpoint")
SHAPE_THE_STEPS = (
    *("jac", "x_scale", "loss", "f_scale", "diff_step", "tr_solver", "tr_options"),
    *("jac_sparsity", "longest_first_step", "last_move"),
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitOptions(TextbookOptions):
    """The arguments of `course_least_squares` that `solve` and the stopping rules read."""

    method: str = option("lm", checks.one_of(*algorithms.METHODS))


@not_a_method("(residuals, x0), where residuals(x) returns a vector")
def course_least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = arguments.UNBOUNDED,
    method: str = "lm",
    ftol: float | None = None,
    xtol: float | None = 1e-8,
    gtol: float | None = None,
    x_scale: ArrayLike | str | None = None,
    loss: Callable[..., Any] | str = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    catch: Any = (),
    checkpoint: str | os.PathLike[str] | None = None,
    history: bool = False,
    textbook: bool = False,
) -> OptimizeResult:
    """Minimise half the sum of squares of ``fun(x)``. Replaces `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the m residuals. NaN or inf leads to a shorter step.
    x0 : array_like, shape (n,)
        The start, within the bounds. n may exceed m.
    jac : callable or {"2-point", "3-point", "cs"}
        A function that returns the m x n Jacobian as an array, a sparse matrix or a
        `LinearOperator`, or a difference scheme. "2-point" turns central at the end if need be.
    bounds : `Bounds` or (lower, upper)
        `fun` is never called outside them. Equal bounds fix a variable.
    method : {"lm", "gauss-newton", "newton", "trf", "dogbox"}
        Levenberg-Marquardt, or Gauss-Newton with a line search. "trf" and "dogbox" mean "lm".
        "newton" solves n equations ``fun(x) = 0`` by full steps ``J p = -r`` (text 4, 5.3). It may
        diverge, and it succeeds only at a root.
    ftol : float, optional
        Stop once the last step lowered the cost by less than this share of it, and a Gauss-Newton
        step would too.
    xtol : float or None
        Stop once a Gauss-Newton step would change each variable by less than this share of it.
        Whatever the tolerances, a run ends where rounding or noise stops its progress.
    gtol : float, optional
        Stop once `optimality` is below this.
    x_scale : array_like or "jac", optional
        The size of each variable, which shapes the trust region. "jac" takes it from the columns
        of the Jacobian. The default takes it from x, and so does 1.0.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        The rho in the cost ``sum(f_scale**2 * rho((r / f_scale)**2)) / 2``. A function maps z to
        an array of shape (3, m): rho and its first two derivatives.
    f_scale : float
        The size of residual at which outliers begin.
    diff_step : array_like, optional
        The difference step, relative to x; 0 leaves it to us. It is used for as long as it makes
        progress.
    tr_solver : {"exact", "lsmr"}, optional
        "exact" solves by QR and SVD, which is the default for a dense Jacobian and a sparse one of
        up to 50 columns. The default for others is LSMR, and a factorisation if that is slow.
    tr_options : dict, optional
        `atol`, `btol`, `conlim` and `maxiter` for LSMR. They make "lsmr" the default solver.
        `regularize` and `damp` have no effect, as the trust region sets the damping.
    jac_sparsity : array_like or sparse matrix, shape (m, n), optional
        Nonzero where the Jacobian may be. Variables that share no residual are then differenced
        in one call, and the Jacobian is sparse.
    max_nfev : int, optional
        The most calls of `fun`, finite differences included. Without it the limit is
        max(5000, 100 n) iterations.
    verbose : {0, 1, 2}
        1 prints a summary, and 2 the iterations and the stopping rules that act as well.
    args, kwargs : tuple and dict
        Further arguments of `fun` and `jac`.
    callback : callable, optional
        Called after each iteration as ``callback(x)`` or ``callback(intermediate_result)``. It may
        raise StopIteration to end the run.
    workers : int or map-like callable, optional
        Spreads the calls of a finite difference over processes.
    catch : exception class or tuple of them, optional
        Exceptions that mean "undefined here" when a function raises them at a trial point, which
        leads to a shorter step. One at the start passes, as does one that blocks the fit.
    checkpoint : str or path-like, optional
        A file that keeps every evaluation. The same call made again replays them and goes on, and
        ``result.replayed`` counts them. See `read_checkpoint`.
    history : bool
        Put an `Iteration` for each iteration in ``result.history``. Its `fun` is the cost. Rejected
        trust-region steps are not iterations of a fit, and have no entry.
    textbook : bool
        Take the steps of text 4 as printed. For "lm" (6.3), ``(J^T J + delta I) p = -J^T r`` and
        ``x+ = x + t p``, with t halved from 1 until the Armijo condition holds. The text leaves
        delta open; it is ``min(1, |J^T r|)`` here. "gauss-newton" (6.2) takes full steps, with
        delta = 0. `x_scale` has no effect.

    Returns
    -------
    OptimizeResult
        With SciPy's `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`, `nfev`, `njev`,
        `status`, `message` and `success`, and with `nit` and `termination`, which names the test
        that ended the run. The status is 1 for `gtol` or zero residuals, 2 for `ftol` or a
        minimiser at a kink, at rounding or at noise, 3 for `xtol`, 4 for both, 0 for a limit, -1
        for no progress and -2 for the callback. If `max_nfev` left no calls for the Jacobian at x,
        `jac` is None and `grad` is NaN.

    Examples
    --------
    >>> result = course_least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    return fit(**locals())[0]


def fit(
    fun: Callable[..., Any], x0: ArrayLike, twin: TwinTest | None = None, **given: Any
) -> tuple[OptimizeResult, Cost, FitPoint]:
    """Run a fit, given every argument of `course_least_squares`. Return its parts as well.

    `given` may also hold `maxiter`, and `longest_first_step` and `last_move`, which are relative to
    the size of x; see `FitRun`.
    """
    options, start = _read_options(given), finite_vector("x0", x0)
    box = arguments.read_box(given["bounds"], start.size)
    arguments.require_inside(box, start)
    parts: list[Any] = []

    def set_up(x0: Vector, calls: Calls, workers: MapLike | None) -> Setup[FitPoint]:
        cost = _make_cost(fun, x0, box, given, calls, workers)

        def result(summary: RunSummary[FitPoint]) -> OptimizeResult:
            parts[:] = cost, summary.point
            return _result(cost, summary)

        scaling, first = arguments.read_scaling(given["x_scale"], cost), cost.start()
        longest = given.get("longest_first_step", np.inf)
        steps, rules = algorithms.select(
            options.method, options.textbook, cost, first, scaling, longest
        )
        asked = Tolerances(gtol=options.gtol, ftol=options.ftol, xtol=options.xtol)
        run = FitRun(cost, asked, given.get("last_move", 0.0))
        maxiter = options.maxfun or max(LEAST_MAXITER, MAXITER_PER_VARIABLE * x0.size)
        maxiter = given.get("maxiter", maxiter)  # SciPy's max_nfev leaves differences out
        return Setup(steps, first, run, rules, maxiter, result, partial(_state_fields, cost.unit))

    identity = box.lower, box.upper, [given.get(name) for name in SHAPE_THE_STEPS]
    has_jac, callback = callable(given["jac"]), given["callback"]
    task = Task("course_least_squares", start, options, set_up, identity, has_jac, callback)
    return solve(task._replace(twin=twin)), *parts


def _read_options(given: Mapping[str, Any]) -> FitOptions:
    verbose, limit = _VERBOSITY("verbose", given["verbose"] or 0.0), given["max_nfev"]
    chosen = {name: given[name] for name in PLAIN_OPTIONS if given[name] is not None}
    if callable(given["jac"]):
        chosen.pop("workers", None)
    if verbose:
        chosen.update(disp=verbose == 1, verbose=verbose == 2)
    return FitOptions(
        method=given["method"],
        history=bool(checks.history("history", given["history"] or False)),
        maxfun=None if limit is None else arguments.read_max_nfev(limit),
        **chosen,
    )


def _state_fields(unit: float, point: FitPoint) -> dict[str, Any]:
    return {"fun": point.residuals * unit, "cost": point.value * unit * unit}


def _make_cost(
    fun: Callable[..., Any],
    x0: Vector,
    box: FeasibleSet,
    given: Mapping[str, Any],
    calls: Calls,
    workers: MapLike | None,
) -> Cost:
    args, kwargs = arguments.read_extras(given["args"], given["kwargs"])

    def bound(function: Any) -> Any:
        return partial(function, **kwargs) if kwargs and callable(function) else function

    residuals = Function(
        "fun", bound(fun), args, calls, scalar=False, workers=workers, noise=ResidualNoise()
    )
    jac = arguments.read_derivative(
        given["jac"],
        residuals,
        x0,
        box,
        lambda function: calls.guard_trials("jac", bound(function), args),
        given["diff_step"],
        given["jac_sparsity"],
    )
    loss = arguments.read_loss(given["loss"], given["f_scale"], calls)
    solver, by_qr = arguments.read_solver(given["tr_solver"], given["tr_options"])
    return Cost(residuals, jac, x0, box, calls, loss, solver, by_qr)


def _result(cost: Cost, summary: RunSummary[FitPoint]) -> OptimizeResult:
    point, status, iterations, termination = summary
    code, message = (
        STATUSES.get(status.name, SMALL_GAIN if status.success else FAILED),
        status.message,
    )
    if status.code == statuses.LIMIT:
        code = LIMIT
        message = (
            OUT_OF_ITERATIONS.format(iterations) if status is statuses.MAXITER else OUT_OF_CALLS
        )
    weights = cost.loss.derivatives(point.residuals, EPS)[1]
    x, box, unit = point.x, cost.feasible, cost.unit
    if unit != 1:
        weights = unit * (np.ones(point.residuals.size) if weights is None else weights)
    return OptimizeResult(
        x=x,
        cost=np.float64(point.value * unit * unit),
        fun=point.residuals * unit,
        jac=None if point.jacobian is None else for_result(point.jacobian, weights),
        grad=point.gradient * unit * unit,
        optimality=point.optimality * unit * unit,
        active_mask=np.where(x == box.lower, -1, x == box.upper),
        nit=iterations,
        nfev=cost.calls.nfev,
        njev=cost.calls.njev,
        status=code,
        message=message,
        success=status.success,
        termination=termination,
    )
