"""SciPy's versions: where the known ones differ, and how to tell that a later one has changed."""

from __future__ import annotations

from collections.abc import Mapping, Set
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

import scipy

from ..interface import checks
from ..interface.arguments import open_workers
from .hooks import Hook

# The major and minor version of the installed SciPy.
SCIPY = tuple(int(part) for part in scipy.__version__.split(".")[:2])
LATEST_KNOWN = (1, 18)  # the latest version of SciPy whose options the dialects list

# Whether L-BFGS-B is the Fortran code, which prints and words its messages differently.
LBFGSB_IS_FORTRAN = SCIPY < (1, 15)
# Whether L-BFGS-B warns of its options `disp` and `iprint`.
LBFGSB_PRINTING_IS_DEPRECATED = (1, 16) <= SCIPY < (1, 18)
# Whether `max_nfev` and `nfev` of `least_squares` with "lm" count the calls for differences.
LM_COUNTS_DIFFERENCES = SCIPY < (1, 16)
SLSQP_PASSES_RESULT = SCIPY >= (1, 17)  # whether SLSQP supports `callback(intermediate_result)`
POOLS_FORK = SCIPY < (1, 17)  # whether SciPy's pools of workers may be started by forking

# The parameters that `fmin_bfgs`, `fmin_cg` and `fmin_ncg` share.
_DESCENT = "f x0 fprime args epsilon maxiter full_output disp retall callback c1 c2"
# The parameters that `fmin_l_bfgs_b` and `fmin_tnc` share.
_BOUNDED = "func x0 fprime args approx_grad bounds epsilon pgtol maxfun disp callback"
# The parameters that we know of each SciPy function, separated by spaces.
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
# The set of parameters that we know of each SciPy function.
PARAMETERS = {name: frozenset(listed.split()) for name, listed in _LISTED.items()}
# The known defaults of the parameters that decide what the problem is, or the shape of the answer.
DEFAULTS: Mapping[str, tuple[Any, ...]] = {
    **dict.fromkeys(("full_output", "retall", "approx_grad", "col_deriv"), (False,)),
    "method": (None, "trf"),
    "jac": (None, "2-point"),
    "loss": ("linear",),
    "f_scale": (1.0,),
}


def since(version: tuple[int, int], *options: str) -> tuple[str, ...]:
    """Return these options if the installed SciPy has them, given the version that added them."""
    return options if version <= SCIPY else ()


def before(version: tuple[int, int], *options: str) -> tuple[str, ...]:
    """Return these options if the installed SciPy has them, given the version that removed them."""
    return options if version > SCIPY else ()


def start_workers(settings: dict[str, Any], cleanup: ExitStack) -> None:
    """Replace a number of `workers` by the map of processes that are started as SciPy's are."""
    if settings.get("workers") is not None:
        workers = checks.workers("workers", settings["workers"])
        settings["workers"] = open_workers(workers, cleanup, may_fork=POOLS_FORK)


def unknown_part(hook: Hook, given: Mapping[str, Any], known_options: Set[str]) -> str | None:
    """Return why we cannot be sure of what a call means, or None if we can."""
    function = f"{hook.name} of SciPy {scipy.__version__}"
    if new := given.keys() - PARAMETERS[hook.name]:
        return f"the call uses {_names(new)}, which we do not know in {function}"
    if changed := _changed_defaults(hook) - given.keys():
        return f"{function} has a new default for {_names(changed)}"
    options = given.get("options")
    is_later = SCIPY > LATEST_KNOWN
    if is_later and isinstance(options, Mapping) and (new := options.keys() - known_options):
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
