"""The method for general constraints: its arguments, and the algorithm that takes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..constrained.run import (
    ConstrainedOptions,
    fields_without_constraints,
    solve_constrained,
)
from ..interface.arguments import list_constraints
from ..interface.method import Method, Plan, Problem, scipy_method
from .choice import choose_method

NAME = "course_constrained"


def plan_without_constraints(has_bounds: bool, problem: Problem, _: ConstrainedOptions) -> Plan:
    """With bounds at most, the iterates can stay feasible, which the other methods do best."""
    limit = problem.max_dense_size
    method = choose_method(problem.size, limit, problem.hess, problem.hessp, wants_operator=False)
    fields = partial(fields_without_constraints, problem.objective.calls, has_bounds)
    return replace(
        method.plan(problem, method.options()), result_fields=fields, state_fields=fields
    )


@scipy_method()
def course_constrained(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise under any bounds and constraints. Replaces SciPy's SLSQP and trust-constr.

    It takes every form of constraint that either takes, mixed. It uses the Hessians that are
    given, and a quasi-Newton model for the rest. Sparse Jacobians keep the algebra sparse.

    For ``lower <= c(x) <= upper`` with the Jacobian J, and B the Hessian of the Lagrangian, SQP
    searches along the p that solves::

        minimise  g^T p + p^T B p / 2  subject to  lower <= c + J p <= upper

    The interior-point method takes Newton steps on the KKT conditions of the barrier problem, while
    mu falls to 0. With d the distances of x and the slacks s from their bounds, that is::

        minimise  f(x) - mu sum(log d)  subject to  c(x) = s

    Under constraints, success needs a violation of at most 1e-8, and a predicted decrease in f too
    small to matter or to see. `gtol` bounds the Lagrangian's gradient instead, and `ftol` bounds
    the decrease absolutely, as in SLSQP. Either is then the tolerance on the violation, up to 1e-6.
    `xtol` and `xrtol` have no effect. `maxiter` defaults to 3000.

    Parameters
    ----------
    {arguments}
    algorithm : {"auto", "sqp", "interior-point"}
        By default, the interior-point method above 200 variables with sparse algebra, and
        otherwise SQP, which needs fewer calls.
    sparse_jacobian : bool
        Whether to use sparse algebra. By default it is used above 200 variables if a Jacobian is
        sparse, and always above 1500.
    {common}

    Returns
    -------
    OptimizeResult
        With SLSQP's fields, `multipliers` among them, and trust-constr's `v`, `optimality`,
        `constr_violation`, `grad`, `lagrangian_grad`, `constr` and counts. `jac` is the gradient.
        Status 0 is success, 1 a limit, 2 no progress, 3 NaN at the start, 4 infeasible.

    Notes
    -----
    These are accepted and have no effect: `iprint`, `barrier_tol`, `initial_tr_radius`,
    `initial_constr_penalty`, `initial_barrier_parameter`, `initial_barrier_tolerance`,
    `factorization_method`.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> result = minimize(sum, [0.5, 0.0], constraints=disc, method=course_constrained)
    >>> result.success, result.x.round(4).tolist(), result.multipliers.round(4).tolist()
    (True, [-1.0, -1.0], [0.5])
    """
    options["constraints"] = list_constraints(options.get("constraints"))
    if options["constraints"]:
        return solve_constrained(NAME, fun, x0, args, options)
    plan = partial(plan_without_constraints, options.get("bounds") is not None)
    return Method(NAME, ConstrainedOptions, plan, stop_on_true=True).solve(fun, x0, args, options)
