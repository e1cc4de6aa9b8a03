"""`course_least_squares`: from the arguments of SciPy's `least_squares` to its result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..checkpoints.request import read_request
from ..interface import checks
from ..interface.arguments import open_workers
from ..interface.callbacks import adapt_callback
from ..interface.checkpointing import attach_checkpoint
from ..interface.driver import RunSummary, drive
from ..interface.monitor import Monitor
from ..interface.options import Options
from ..problem.arrays import EPS, finite_vector
from ..problem.calls import Calls
from ..problem.function import Function
from ..stopping import statuses
from . import algorithms, arguments
from .linear.jacobians import for_result
from .misuse import not_a_method
from .residuals.cost import Cost, FitPoint
from .residuals.residual_noise import ResidualNoise
from .termination import criteria
from .termination.run import FitRun, FitTolerances

LEAST_MAXITER, MAXITER_PER_VARIABLE = 5000, 100  # if there is no max_nfev
LIMIT, FAILED, STOPPED = 0, -1, -2  # SciPy's codes
STATUSES = {
    criteria.GTOL.name: 1,
    criteria.EXACT.name: 1,
    criteria.XTOL.name: 3,
    criteria.BOTH.name: 4,
    statuses.STOPPED.name: STOPPED,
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
    return solve(**locals())[0]


def solve(
    fun: Callable[..., Any],
    x0: ArrayLike,
    longest_first_step: float = np.inf,
    last_move: float = 0.0,
    **given: Any,
) -> tuple[OptimizeResult, Cost, FitPoint]:
    """Run a fit, given every argument of `course_least_squares`. Return its parts as well.

    `longest_first_step` and `last_move` are relative to the size of x; see `last_jacobian`.
    """
    method = checks.one_of(*algorithms.METHODS)("method", given["method"])
    textbook = checks.flag("textbook", given["textbook"] or False)
    history = bool(checks.history("history", given["history"] or False))
    tolerances = FitTolerances(
        *(checks.nonnegative(name, given[name] or 0.0) for name in FitTolerances._fields)
    )
    verbose = _VERBOSITY("verbose", given["verbose"] or 0.0)
    max_nfev, callback = given["max_nfev"], given["callback"]
    max_nfev = None if max_nfev is None else arguments.read_max_nfev(max_nfev)
    catch = checks.exceptions("catch", given["catch"] or ())
    with Calls(max_nfev, catch=catch) as calls, ExitStack() as cleanup:
        cost = _make_cost(fun, x0, given, calls, cleanup)
        scaling = arguments.read_scaling(given["x_scale"], cost)
        monitor = Monitor(
            "course_least_squares",
            _display_options(verbose, history),
            calls,
            None if callback is None else adapt_callback(callback, calls),
            lambda point: {"fun": point.residuals.copy(), "cost": point.value},
        )
        maxiter = max_nfev or max(LEAST_MAXITER, MAXITER_PER_VARIABLE * cost.x0.size)
        maxiter = given.get("maxiter", maxiter)  # SciPy's max_nfev leaves differences out
        start = cost.start()
        steps, rules = algorithms.select(method, textbook, cost, start, scaling, longest_first_step)
        summary = drive(steps, start, FitRun(cost, tolerances, last_move), rules, monitor, maxiter)
        result = _result(cost, summary)
    return monitor.finish(result), cost, summary.point


@cache
def _display_options(verbose: float, history: bool) -> Options:
    return Options(disp=verbose == 1, verbose=verbose == 2, history=history)


def _make_cost(
    fun: Callable[..., Any], x0: Any, given: Mapping[str, Any], calls: Calls, cleanup: ExitStack
) -> Cost:
    x0 = finite_vector("x0", x0)
    box = arguments.read_box(given["bounds"], x0.size)
    arguments.require_inside(box, x0)
    args, kwargs = arguments.read_extras(given["args"], given["kwargs"])

    def bound(function: Any) -> Any:
        return partial(function, **kwargs) if kwargs and callable(function) else function

    workers = None if callable(given["jac"]) else given["workers"]
    workers = None if workers is None else open_workers(checks.workers("workers", workers), cleanup)
    if given["checkpoint"] is not None:
        request = read_request("checkpoint", given["checkpoint"])
        options = {**given, "bounds": (box.lower, box.upper), "kwargs": None}
        attach_checkpoint(request, calls, "course_least_squares", x0, options)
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
    x, box = point.x, cost.feasible
    return OptimizeResult(
        x=x,
        cost=np.float64(point.value),
        fun=point.residuals,
        jac=None if point.jacobian is None else for_result(point.jacobian, weights),
        grad=point.gradient,
        optimality=point.optimality,
        active_mask=np.where(x == box.lower, -1, x == box.upper),
        nit=iterations,
        nfev=cost.calls.nfev,
        njev=cost.calls.njev,
        status=code,
        message=message,
        success=status.success,
        termination=termination,
    )
