"""Fits a method to the libraries that want an optimiser of another shape than `minimize` takes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult, minimize

from ..interface.checks import flag
from ..interface.options import warn
from ..problem.arrays import Vector, describe

Method = Callable[..., OptimizeResult]


def distribution_optimizer(method: Method, **options: Any) -> Callable[..., Vector]:
    """Return an `optimizer` for the `fit` of a distribution in `scipy.stats`.

    Parameters
    ----------
    method : callable
        A method such as `course_bfgs`. A run that fails gives an `OptimizeWarning`.
    **options
        Its options.

    Examples
    --------
    >>> from scipy import stats
    >>> from scipy_course_methods import course_bfgs
    >>> optimizer = distribution_optimizer(course_bfgs)
    >>> location, scale = stats.cauchy.fit([1, 2, 3, 4, 5], optimizer=optimizer)
    >>> print(f"{location:.3f}")
    3.000
    """
    return partial(_fit_distribution, _checked(method), options)


def gaussian_process_optimizer(
    method: Method, **options: Any
) -> Callable[..., tuple[Vector, float]]:
    """Return an `optimizer` for scikit-learn's Gaussian process regressor and classifier.

    Parameters
    ----------
    method : callable
        A method such as `course_lbfgs`. A run that fails gives an `OptimizeWarning`.
    **options
        Its options.

    Examples
    --------
    >>> from scipy_course_methods import course_lbfgs
    >>> optimizer = gaussian_process_optimizer(course_lbfgs)
    >>> theta, value = optimizer(lambda t: (t @ t, 2 * t), [3.0], bounds=[(1, 5)])
    >>> theta.tolist(), value
    ([1.0], 1.0)
    """
    return partial(_fit_kernel, _checked(method), options)


def statsmodels_method(
    method: Method,
    *,
    bounds: Any = None,
    constraints: Any = (),
    use_hess: bool = True,
    **options: Any,
) -> Method:
    """Return a `min_method` for statsmodels that carries what statsmodels would drop.

    ``fit(method="minimize", min_method=...)`` passes no bounds, constraints or `tol` to a callable.

    Parameters
    ----------
    method : callable
        A method such as `course_bfgs`.
    bounds, constraints
        As in `scipy.optimize.minimize`, on the parameters as the optimiser sees them.
    use_hess : bool, default True
        False withholds the model's Hessian. That of a state-space model raises when called.
    **options
        The method's options, `tol` among them. They overrule those that statsmodels sends.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_course_methods import course_bfgs
    >>> bounded = statsmodels_method(course_bfgs, bounds=[(1, 5)])
    >>> minimize(lambda x: x @ x, [3.0], method=bounded).x.tolist()
    [1.0]
    """
    problem = {"bounds": bounds, "constraints": constraints}
    if not flag("use_hess", use_hess):
        problem["hess"] = None
    return partial(_fit_model, _checked(method), problem, options)


def _checked(method: Method) -> Method:
    if not callable(method):
        raise TypeError(f"method must be a callable such as course_bfgs, got {describe(method)}")
    return method


def _solve(method: Method, options: dict[str, Any], *problem: Any, **keywords: Any) -> Any:
    """Minimise for a caller that has no way to learn of a failure but a warning."""
    result = minimize(*problem, method=method, options=dict(options), **keywords)
    if not result.success:
        warn(f"The fit did not converge: {result.message}")
    return result


def _fit_distribution(
    method: Method, options: dict[str, Any], func: Any, x0: Any, args: Any = (), disp: int = 0
) -> Any:
    return _solve(method, {"disp": disp, **options}, func, x0, args).x


def _fit_kernel(
    method: Method, options: dict[str, Any], objective: Any, theta: Any, bounds: Any
) -> tuple[Vector, float]:
    result = _solve(method, options, objective, theta, jac=True, bounds=bounds)
    return result.x, float(result.fun)


def _fit_model(
    method: Method,
    problem: dict[str, Any],
    options: dict[str, Any],
    /,
    fun: Any,
    x0: Any,
    **sent: Any,
) -> OptimizeResult:
    return method(fun, x0, **{**sent, **problem, **options})
