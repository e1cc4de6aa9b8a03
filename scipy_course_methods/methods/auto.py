"""The method that picks a method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..constrained.run import ConstrainedOptions
from ..interface import checks
from ..interface.arguments import list_constraints
from ..interface.method import scipy_method
from ..interface.options import Options
from . import bfgs, lbfgs, trust_region
from .choice import choose_method
from .constrained import NAME, course_constrained

CANDIDATES: tuple[type[Options], ...] = (
    bfgs.METHOD.options,
    lbfgs.METHOD.options,
    trust_region.METHOD.options,
    ConstrainedOptions,
)


@scipy_method()
def course_auto(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise with the method that suits the problem. Replaces ``method=None``.

    ======================================  ======================
    The first that applies                  Method
    ======================================  ======================
    constraints                             `course_constrained`
    `hess` is sparse and factorises well    `course_newton`
    `hess` or `hessp` is a function         `course_trust_region`
    bounds, or more than 1000 variables     `course_lbfgs`
    otherwise                               `course_bfgs`
    ======================================  ======================

    With bounds, `hess_inv` is thus an operator, as it is with ``method=None``. The options of these
    methods, Newton's aside, are accepted, and each reaches the chosen method if that method has it.
    An option of the trust region selects it for a sparse Hessian too.

    Parameters
    ----------
    {arguments}
    {common}

    Returns
    -------
    OptimizeResult
        That of the chosen method, whose name is in `method`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> result = minimize(rosen, [-1.2, 1], method=course_auto)
    >>> result.method, result.x.round(4).tolist()
    ('course_bfgs', [1.0, 1.0])
    """
    options["constraints"] = list_constraints(options.get("constraints"))
    if options["constraints"]:
        name = NAME
        result = course_constrained(fun, x0, args, **_meant_for(ConstrainedOptions, options))
    else:
        limit = checks.count(1)("max_dense_size", options.get("max_dense_size") or np.inf)
        hess, hessp, bounds = (options.get(key) for key in ("hess", "hessp", "bounds"))
        method = choose_method(np.size(x0), limit, hess, hessp, wants_operator=bounds is not None)
        name, result = method.name, method.solve(fun, x0, args, _meant_for(method.options, options))
    result.setdefault("method", name)
    return result


def _meant_for(chosen: type[Options], keywords: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that only another candidate has. The chosen one warns of the rest."""
    others = {name for kind in CANDIDATES for name in (*kind.names(), *kind.INERT)}
    others -= {*chosen.names(), "textbook"}  # whoever asks for the text's steps must hear of others
    return {key: value for key, value in keywords.items() if key not in others}
