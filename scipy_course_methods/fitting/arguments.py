"""Reads the arguments of `scipy.optimize.least_squares` into the parts of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from ..interface import checks
from ..interface.arguments import box_between
from ..interface.checks import refuse
from ..problem.arrays import Vector, as_matrix, as_real
from ..problem.calls import Calls
from ..problem.differences import SCHEMES, Differences
from ..problem.feasible import FeasibleSet
from ..problem.function import Function
from .linear.iterative import SparseSolver
from .residuals.cost import Cost
from .residuals.losses import LOSSES, Loss
from .solvers.region import ByJacobian, BySize, ScalingRule

UNBOUNDED = (-np.inf, np.inf)
MOST_BEND = 1e-3  # leaves about 6 digits in the slopes of a narrow peak that lies far from 0
LSMR_OPTIONS = {
    "atol": checks.nonnegative,
    "btol": checks.nonnegative,
    "conlim": checks.nonnegative,
    "maxiter": checks.count(1),
    "show": checks.flag,
}
DAMPING_OPTIONS = ("regularize", "damp")  # SciPy's; here the trust region alone sets the damping
_AT_LEAST_ONE = checks.number("a number, at least 1", lambda value: value >= 1)
_NONZERO = checks.number("a finite number other than 0", lambda value: 0 < abs(value) < np.inf)

P = ParamSpec("P")
T = TypeVar("T")

FROM_MINIMIZE = frozenset({"hess", "hessp", "constraints"})  # it always passes these to a method


def read_box(bounds: Any, size: int) -> FeasibleSet:
    """Return the box for a `Bounds` or a pair of sides."""
    if bounds is UNBOUNDED:
        return FeasibleSet()
    if isinstance(bounds, Bounds):
        return box_between(bounds.lb, bounds.ub, size)
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        refuse("bounds", "a Bounds or a pair (all lower bounds, all upper bounds)", bounds)
    return box_between(lower, upper, size)


def require_inside(box: FeasibleSet, x0: Vector) -> None:
    """Refuse a start outside the bounds, as SciPy does."""
    if box.has_bounds and (outside := box.nearest(x0) != x0).any():
        i = int(outside.argmax())
        raise ValueError(f"the start must lie within the bounds, got {x0[i]} at index {i}")


def read_extras(args: Any, kwargs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the further arguments of `fun` and `jac`."""
    if not (type(args) is tuple or np.iterable(args)):
        refuse("args", "a tuple", args)
    return tuple(args), _read_dict("kwargs", kwargs)


def _read_dict(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a mapping. None and an empty list or tuple stand for an empty one."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return {}
    if not isinstance(value, Mapping):
        refuse(name, "a dict", value)
    return dict(value)


def read_max_nfev(max_nfev: Any) -> int:
    """Return the limit on calls. One that was computed, such as ``budget / 3``, is rounded down."""
    return int(checks.call_limit("max_nfev", _AT_LEAST_ONE("max_nfev", max_nfev)))


def read_loss(loss: Any, f_scale: Any, calls: Calls) -> Loss:
    """Return the loss for a name, or for a function that gives rho and two derivatives."""
    scale = 1.0 if f_scale is None else abs(_NONZERO("f_scale", f_scale))
    if not callable(loss):
        return Loss(LOSSES[checks.one_of(*LOSSES)("loss", loss)], scale)
    call = calls.guard("loss", loss)

    def rho(z: Vector) -> Any:
        values = as_real("the value of loss", call(z.copy()))
        if values.shape != (3, z.size):
            expected = (3, z.size)
            raise ValueError(f"the value of loss must have shape {expected}, got {values.shape}")
        return values

    return Loss(rho, scale)


def read_derivative(
    jac: Any,
    residuals: Function,
    x0: Vector,
    box: FeasibleSet,
    guard: Callable[[Any], Callable[[Vector], Any]],
    step: Any,
    sparsity: Any,
) -> Callable[[Vector], Any] | Differences:
    """Return the user's `jac` or differences, which alone use `step` and `sparsity`."""
    if callable(jac):
        return guard(jac)
    if not (isinstance(jac, str) and jac in SCHEMES):
        refuse("jac", f"callable or one of {SCHEMES}", jac)
    scheme = None if jac == "2-point" else jac  # the default, which turns central at the end
    if step is not None:  # a zero leaves that variable's step to us
        step = np.abs(per_variable("diff_step", step, x0.size))
        step = step if step.any() else None
    if sparsity is not None:
        sparsity = sparse.csr_array(as_matrix("jac_sparsity", sparsity, None, x0.size) != 0)
    differences = Differences(
        residuals, x0, box.lower, box.upper, scheme, relative_step=step, sparsity=sparsity
    )
    differences.most_curvature = MOST_BEND
    return differences


def read_solver(tr_solver: Any, tr_options: Any) -> tuple[SparseSolver, bool | None]:
    """Return the solver for large problems, and whether the user asks for QR or against it."""
    if tr_solver is not None:
        checks.one_of("exact", "lsmr")("tr_solver", tr_solver)
    options = {}
    for name, value in _read_dict("tr_options", tr_options).items():
        checks.one_of(*LSMR_OPTIONS, *DAMPING_OPTIONS)("each key of tr_options", name)
        if name in LSMR_OPTIONS and value is not None:
            options[name] = LSMR_OPTIONS[name](f"tr_options[{name!r}]", value)
    if tr_solver == "exact":
        return SparseSolver(), True
    if options or tr_solver == "lsmr":
        return SparseSolver(may_factorise=False, lsmr_options=options), False
    return SparseSolver(), None


def read_scaling(x_scale: Any, cost: Cost) -> ScalingRule:
    """Return the scaling for None, "jac" or the size of each variable."""
    if x_scale is None:
        return BySize()
    if isinstance(x_scale, str):
        checks.one_of("jac")("x_scale", x_scale)
        return ByJacobian()
    if not ((sizes := per_variable("x_scale", x_scale, cost.x0.size)) > 0).all():
        refuse("x_scale", "positive", x_scale)
    if np.ndim(x_scale) == 0 and x_scale == 1:  # SciPy's default, which libraries spell out
        return BySize()
    scale = 1 / sizes
    return lambda point: scale


def per_variable(name: str, value: Any, size: int) -> Vector:
    """Return one finite number for each variable."""
    values = checks.finite_array(name, value).ravel()
    if values.size not in (1, size):
        refuse(name, f"one number or {size}", value)
    return np.full(size, values)


def not_a_method(usage: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that refuses a call from `minimize`, and shows this `usage`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            if kwargs.keys() >= FROM_MINIMIZE:
                raise TypeError(
                    f"{function.__name__} is not a method for minimize. Call it directly, as "
                    f"{function.__name__}{usage}. To minimise a function that returns one number, "
                    "use method=course_auto."
                )
            return function(*args, **kwargs)

        return checked

    return decorate
