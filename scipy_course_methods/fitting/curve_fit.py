"""`course_curve_fit`: a model and data in, parameters and their covariance out."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.callbacks import parameters_of
from ..interface.options import warn
from ..problem.arrays import (
    Matrix,
    as_real,
    describe,
    finite_vector,
)
from . import minpack
from .arguments import UNBOUNDED, not_a_method, read_box
from .least_squares import course_least_squares, fit
from .residuals.cost import Cost, FitPoint
from .statistics import Misfit, fit_covariance, read_data
from .termination.run import LAST_MOVE

DEFAULTS = {
    name: each.default for name, each in inspect.signature(course_least_squares).parameters.items()
}
del DEFAULTS["fun"], DEFAULTS["x0"]
KEYWORDS = (DEFAULTS.keys() | minpack.KEYWORDS) - {"args", "kwargs"}


@not_a_method("(model, xdata, ydata, p0)")
def course_curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *params)`` to `ydata`. Replaces `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model, called as ``f(xdata, *params)``.
    xdata : array_like or object
        The independent variables. A list, tuple or array becomes a float array, with dates and
        durations counted in their own unit. Anything else reaches `f` as it is.
    ydata : float or array_like, shape (m,)
        The observations. One number stands for all.
    p0 : array_like, optional
        The start. The default is 1 for each parameter in the signature of `f`, or a point inside
        its bounds.
    sigma : float or array_like, shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix. An infinite standard
        deviation gives its observation no weight.
    absolute_sigma : bool
        Whether `sigma` is in the units of `ydata`. If not, `pcov` is scaled to the scatter that
        the fit leaves.
    check_finite : bool, optional
        Whether to refuse NaN and inf in the data. The default is to, unless `nan_policy` is given.
    bounds : `Bounds` or (lower, upper)
        Limits on the parameters. Equal bounds fix one, and its variance is 0.
    method : str, optional
        As in `course_least_squares`.
    jac : callable or str, optional
        ``jac(xdata, *params)`` returns the m x n Jacobian of `f`. A string names a scheme.
    full_output : bool
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {"raise", "omit"}, optional
        Whether NaN in the data is an error, or its observation is left out.
    **kwargs
        Passed to `course_least_squares`. Those of `scipy.optimize.leastsq` work too: `maxfev` is
        `max_nfev`, `epsfcn` is the square of `diff_step`, `diag` is 1 / `x_scale`, `factor` limits
        the first step relative to `p0`, and `col_deriv` says that `jac` returns the transpose.

    Returns
    -------
    popt : ndarray, shape (n,)
        The fitted parameters.
    pcov : ndarray, shape (n, n)
        Their covariance. The row and column of a parameter that the data do not determine are
        inf, and an `OptimizeWarning` names it.
    infodict, mesg, ier : dict, str and int
        With `full_output`: a dict, the message and the status. The dict holds `nfev`, `njev`, the
        weighted residuals `fvec`, and their Jacobian's QR factors `fjac`, `ipvt` and `qtf`. With
        ``history=True`` it holds `history` too, as in `course_least_squares`.

    Raises
    ------
    RuntimeError
        If the fit fails. Its attribute `result` holds the best point that was reached.

    Examples
    --------
    >>> popt, pcov = course_curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7])
    >>> popt.round(4).tolist(), (pcov.diagonal() ** 0.5).round(4).tolist()
    ([1.9, 0.9], [0.2646, 0.495])
    """
    settings = _read_settings(kwargs)
    absolute_sigma = absolute_sigma is not None and checks.flag("absolute_sigma", absolute_sigma)
    full_output = full_output is not None and checks.flag("full_output", full_output)
    by_columns = checks.flag("col_deriv", settings.pop("col_deriv", None) or False)
    if not callable(f):
        raise TypeError(f"f must be callable, got {describe(f)}")
    if p0 is None:
        box = read_box(bounds, size := count_parameters(f))
        p0 = default_start(np.full(size, box.lower), np.full(size, box.upper))
    start = finite_vector("p0", as_real("p0", p0).ravel())
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    residuals = Misfit(f, jac, by_columns, *data)
    settings.update(bounds=bounds, method="lm" if method is None else method)
    if jac is not None:
        settings["jac"] = residuals.jacobian if callable(jac) else jac
    result, cost, point = fit(residuals, start, last_move=LAST_MOVE, **settings)
    if not result.success:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        error.result = result  # type: ignore[attr-defined]
        raise error
    pcov = _covariance(cost, point, absolute_sigma, f)
    if not full_output:
        return result.x, pcov
    details = {"nfev": result.nfev, "njev": result.njev, "fvec": result.fun}
    details |= minpack.qr_fields(result.jac, result.fun)
    if "history" in result:
        details["history"] = result.history
    return result.x, pcov, details, result.message, result.status


def _read_settings(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return every argument of `course_least_squares` but the first two."""
    for name in kwargs.keys() - KEYWORDS:
        from difflib import get_close_matches  # seldom needed

        nearest = get_close_matches(name, sorted(KEYWORDS), n=1, cutoff=0.0)[0]
        raise TypeError(f"course_curve_fit has no argument {name!r}. The nearest is {nearest!r}.")
    return DEFAULTS | minpack.translate_keywords(kwargs)


def parameter_names(f: Any) -> list[str]:
    return [each.name for each in parameters_of(f) if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]


def default_start(lower: Any, upper: Any) -> Any:
    """Return SciPy's: 1, or 1 inside a lone bound, or the middle of two."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(all="ignore"):
        choices = [lower / 2 + upper / 2, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def count_parameters(f: Any) -> int:
    """Return how many parameters a model has, by its signature."""
    if not (size := len(parameter_names(f))):
        raise ValueError("p0 must be given when the signature of f names no parameters, got None")
    return size


def _covariance(cost: Cost, point: FitPoint, absolute: bool, f: Any) -> Matrix:
    """Return the covariance, with a warning for whatever part of it cannot be had."""
    pcov, undetermined, spare = fit_covariance(cost, point, absolute)
    problem = "Covariance of the parameters could not be estimated"
    if undetermined.any():
        names = parameter_names(f)
        listed = (names[i] if i < len(names) else f"p[{i}]" for i in np.flatnonzero(undetermined))
        warn(
            f"{problem} in full: the data do not determine {', '.join(listed)}. Fix or remove a "
            "parameter, or add data that depend on it."
        )
    elif not (spare or absolute):
        warn(
            f"{problem}: no observation is left to show the scatter. Give sigma and absolute_sigma."
        )
    return pcov
