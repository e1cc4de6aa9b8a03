"""The parameters of SciPy's functions as we know them, to tell when a later SciPy has changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any

import scipy

from ..interface.options import Options
from . import versions
from .dialects import SCIPYS_OPTIONS
from .hooks import Hook

_DESCENT = "f x0 fprime args epsilon maxiter full_output disp retall callback c1 c2"
_BOUNDED = "func x0 fprime args approx_grad bounds epsilon pgtol maxfun disp callback"
_LISTED = {
    "minimize": "fun x0 args method jac hess hessp bounds constraints tol callback options",
    "fmin_bfgs": f"{_DESCENT} gtol norm xrtol hess_inv0",
    "fmin_cg": f"{_DESCENT} gtol norm",
    "fmin_ncg": f"{_DESCENT} fhess_p fhess avextol",
    "fmin_slsqp": "func x0 eqcons f_eqcons ieqcons f_ieqcons bounds fprime fprime_eqcons "
    "fprime_ieqcons args iter acc iprint disp full_output epsilon callback",
    "fmin_l_bfgs_b": f"{_BOUNDED} m factr iprint maxiter maxls",
    "fmin_tnc": f"{_BOUNDED} scale offset messages maxCGit eta stepmx accuracy fmin ftol xtol "
    "rescale",
    "least_squares": "fun x0 jac bounds method ftol xtol gtol x_scale loss f_scale diff_step "
    "tr_solver tr_options jac_sparsity max_nfev verbose args kwargs callback workers",
    "leastsq": "func x0 args Dfun full_output col_deriv ftol xtol gtol maxfev epsfcn factor diag",
}
PARAMETERS = {name: frozenset(listed.split()) for name, listed in _LISTED.items()}
# The defaults that decide what the problem is, or the shape of the answer.
DEFAULTS: Mapping[str, tuple[Any, ...]] = {
    **dict.fromkeys(("full_output", "retall", "approx_grad", "col_deriv"), (False,)),
    "method": (None, "trf"),
    "jac": (None, "2-point"),
    "loss": ("linear",),
    "f_scale": (1.0,),
}
OPTIONS = SCIPYS_OPTIONS | {each.name for each in fields(Options)}


def unknown_part(hook: Hook, given: Mapping[str, Any]) -> str | None:
    """Return why we cannot be sure of what a call means, or None if we can."""
    function = f"{hook.name} of SciPy {scipy.__version__}"
    if new := given.keys() - PARAMETERS[hook.name]:
        return f"the call uses {_names(new)}, which we do not know in {function}"
    if changed := _changed_defaults(hook) - given.keys():
        return f"{function} has a new default for {_names(changed)}"
    options = given.get("options")
    is_later = versions.SCIPY > versions.LATEST_KNOWN
    if is_later and isinstance(options, Mapping) and (new := options.keys() - OPTIONS):
        return f"the call uses the option {_names(new)}, which may be new in {function}"
    return None


@lru_cache(maxsize=len(PARAMETERS))
def _changed_defaults(hook: Hook) -> frozenset[str]:
    parameters = hook.signature.parameters
    return frozenset(
        name
        for name in DEFAULTS.keys() & parameters.keys()
        if parameters[name].default not in DEFAULTS[name]
    )


def _names(names: Any) -> str:
    return ", ".join(sorted(map(str, names)))
