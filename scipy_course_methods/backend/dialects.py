"""What a program that names one of `minimize`'s methods may pass, and what it expects back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from scipy.optimize import OptimizeResult, OptimizeWarning

from ..methods.bfgs import course_bfgs
from ..methods.cg import course_cg
from ..methods.constrained import course_constrained
from ..methods.lbfgs import course_lbfgs
from ..methods.newton_cg import course_newton_cg
from ..methods.trust_region import course_trust_region
from ..stopping.statuses import CALLBACK, INFEASIBLE, LIMIT, NO_PROGRESS, NOT_FINITE, SUCCESS
from .versions import LBFGSB_IS_FORTRAN, before, since

Method = Callable[..., OptimizeResult]


@dataclass(frozen=True)
class Dialect:
    """One of SciPy's methods, as its callers know it."""

    name: str
    twin: Method | None  # None leaves it to SciPy, unless the user maps it
    options: tuple[str, ...]  # all that it knows, in the installed SciPy
    takes: tuple[str, ...] = ()  # of hess, hessp, bounds and constraints; others get a warning
    tol_sets: tuple[str, ...] = ("gtol",)
    tuning: tuple[str, ...] = ()  # options about its own algorithm, which only the twin is given
    fields: tuple[str, ...] = ("jac", "njev")  # of the result, beyond those that all have
    statuses: Mapping[int, int] = field(default_factory=dict)  # ours -> its, where they differ
    # Callers compare these with the message. "{}" stands for ours.
    on_success: str = "Optimization terminated successfully."
    on_maxiter: str = "Maximum number of iterations has been exceeded."
    on_maxfun: str = "Maximum number of function evaluations has been exceeded."
    on_failure: str = "{}"
    warns: type[Warning] | None = None  # of a failure, if disp is set
    # Its default tolerances, which decide on a run that the caller's limit has ended.
    gtol: float = 0.0
    ftol: float = 0.0
    # Its default limits: max(a, b n) iterations for the pair (a, b), and a number of calls.
    maxiter: tuple[int, int] = (0, 200)
    maxfun: float = math.inf
    steps_before_limit: bool = False  # whether it takes one step even if maxiter is 0


# The default limit on iterations in place of the 100 of SLSQP and TNC: runs that go on to converge
# can be that long on a plateau.
_PATIENCE = 1000
_WOLFE = ("c1", "c2")  # the options of SciPy's Wolfe line search
_COMMON = ("maxiter", "disp")  # the options that most of SciPy's methods have
_WORKERS = since((1, 16), "workers")  # the option for parallel differences, if this SciPy has it
# The options of SciPy's finite differences.
_DIFFERENCES = ("eps", "finite_diff_rel_step", *_WORKERS)
# The options that BFGS and CG share.
_DESCENT = (*_COMMON, *_DIFFERENCES, "gtol", "norm", "return_all", *since((1, 12), *_WOLFE))
# The options that tune SciPy's unconstrained trust-region methods.
_RADIUS = ("initial_trust_radius", "max_trust_radius", "eta", "inexact")
# The options that tune TNC.
_TNC = ("maxCGit", "scale", "offset", "eta", "stepmx", "accuracy", "minfev", "rescale")
# The options that tune trust-constr.
_BARRIER = (
    *("barrier_tol", "sparse_jacobian", "factorization_method", "initial_tr_radius"),
    *("initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance"),
)
_SIMPLEX = ("xatol", "fatol", "adaptive", "initial_simplex")  # the options that tune Nelder-Mead
_SWEEP = ("xtol", "ftol", "direc")  # the options that tune Powell
# The words of L-BFGS-B's messages on limits that differ between its Fortran and its C.
_OF, _F_AND_G = ("of", "f AND g") if LBFGSB_IS_FORTRAN else ("OF", "F,G")
# How L-BFGS-B names its two convergence tests, in its Fortran or its C.
_BY_FTOL, _BY_GTOL = (
    ("REL_REDUCTION_OF_F_<=_FACTR*EPSMCH", "NORM_OF_PROJECTED_GRADIENT_<=_PGTOL")
    if LBFGSB_IS_FORTRAN
    else ("RELATIVE REDUCTION OF F <= FACTR*EPSMCH", "NORM OF PROJECTED GRADIENT <= PGTOL")
)
# The message of L-BFGS-B when its test on the gradient ends a run.
LBFGSB_ON_GTOL = f"CONVERGENCE: {_BY_GTOL}"
# The dialect of trust-ncg, from which the other trust-region methods' are derived.
_TRUST = Dialect(
    "trust-ncg",
    course_trust_region,
    options=(
        *(*_COMMON, *_WORKERS, *_RADIUS, "gtol", "return_all"),
        *since((1, 17), "subproblem_maxiter"),
    ),
    takes=("hess", "hessp"),
    tuning=(*_RADIUS, "subproblem_maxiter"),
    fields=("jac", "njev", "hess", "nhev"),
    warns=RuntimeWarning,
    gtol=1e-4,
    steps_before_limit=True,
)
# The dialect of Nelder-Mead, from which Powell's is derived.
_BY_VALUES = Dialect(
    "Nelder-Mead",
    None,
    options=(*_COMMON, *_SIMPLEX, "maxfev", "return_all"),
    takes=("bounds",),
    tol_sets=(),  # their tolerances measure a simplex or a sweep, and say nothing of a gradient
    tuning=(*_SIMPLEX, *_SWEEP),
    fields=("final_simplex",),
    statuses={LIMIT: 2, NO_PROGRESS: 3},
    maxiter=(0, 0),
    warns=RuntimeWarning,
)
# The dialect of every method that the backend can take over.
_LISTED = (
    Dialect(
        "BFGS",
        course_bfgs,
        options=(*_DESCENT, "xrtol", *since((1, 12), "hess_inv0")),
        tuning=(*_WOLFE, "hess_inv0"),
        fields=("jac", "njev", "hess_inv"),
        warns=OptimizeWarning,
        gtol=1e-5,
    ),
    Dialect("CG", course_cg, options=_DESCENT, tuning=_WOLFE, warns=OptimizeWarning, gtol=1e-5),
    Dialect(
        "Newton-CG",
        course_newton_cg,
        options=(*_COMMON, *_WORKERS, "xtol", "eps", "return_all", *since((1, 12), *_WOLFE)),
        takes=("hess", "hessp"),
        tol_sets=("xtol",),
        tuning=_WOLFE,
        fields=("jac", "njev", "nhev"),
        on_maxiter="Warning: Maximum number of iterations has been exceeded.",
        warns=OptimizeWarning,
    ),
    Dialect(
        "L-BFGS-B",
        course_lbfgs,
        options=(
            *(*_DIFFERENCES, "maxiter", "maxfun", "ftol", "gtol", "maxcor", "maxls"),
            *before((1, 18), "disp", "iprint"),
        ),
        takes=("bounds",),
        tol_sets=("ftol", "gtol"),
        tuning=("maxcor", "maxls"),
        fields=("jac", "njev", "hess_inv"),
        statuses={NOT_FINITE: 2},
        on_success=f"CONVERGENCE: {_BY_FTOL}",
        on_maxiter=f"STOP: TOTAL NO. {_OF} ITERATIONS REACHED LIMIT",
        on_maxfun=f"STOP: TOTAL NO. {_OF} {_F_AND_G} EVALUATIONS EXCEEDS LIMIT",
        on_failure="ABNORMAL: {}",
        gtol=1e-5,
        ftol=2.22e-9,
        maxiter=(15_000, 0),
        maxfun=15_000,
        steps_before_limit=True,
    ),
    Dialect(
        "TNC",
        course_newton_cg,
        options=(*_DIFFERENCES, *_TNC, "disp", "mesg_num", "maxfun", "xtol", "ftol", "gtol"),
        takes=("bounds",),
        tol_sets=("xtol", "ftol", "gtol"),
        tuning=_TNC,
        fields=("jac",),
        statuses={LIMIT: 3, NO_PROGRESS: 4, NOT_FINITE: 6, CALLBACK: 7},
        on_success="Local minimum reached (|pg| ~= 0)",
        on_maxfun="Max. number of function evaluations reached",
        gtol=1e-6,
        maxiter=(_PATIENCE, 10),  # its maxfun, which leaves differences out
    ),
    _TRUST,
    replace(_TRUST, name="trust-krylov"),
    replace(_TRUST, name="trust-exact", takes=("hess",)),
    replace(_TRUST, name="dogleg", takes=("hess",)),
    Dialect(
        "SLSQP",
        course_constrained,
        options=(*_COMMON, *_DIFFERENCES, "ftol", "iprint"),
        takes=("bounds", "constraints"),
        tol_sets=("ftol",),
        fields=("jac", "njev", "multipliers"),
        statuses={LIMIT: 9, NO_PROGRESS: 8, NOT_FINITE: 5},
        on_success="Optimization terminated successfully",
        on_maxiter="Iteration limit reached",
        ftol=1e-6,
        maxiter=(_PATIENCE, 0),
    ),
    Dialect(
        "trust-constr",
        course_constrained,
        options=(*_COMMON, *_WORKERS, *_BARRIER, "xtol", "gtol", "verbose", "finite_diff_rel_step"),
        takes=("hess", "hessp", "bounds", "constraints"),
        tol_sets=("xtol", "gtol"),
        tuning=_BARRIER,
        fields=(
            *("jac", "njev", "nhev", "niter", "grad", "lagrangian_grad", "optimality", "v"),
            *("constr", "constr_nfev", "constr_njev", "constr_nhev", "constr_violation"),
            *("method", "tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"),
            *("cg_niter", "cg_stop_cond", "execution_time"),
        ),
        # Its 1 and 2 are successes, and 0 is its only failure at a feasible point.
        statuses={SUCCESS: 1, LIMIT: 0, NO_PROGRESS: 0, NOT_FINITE: 0, INFEASIBLE: 4, CALLBACK: 3},
        on_success="`gtol` termination condition is satisfied.",
        on_maxiter="The maximum number of function evaluations is exceeded.",
        gtol=1e-8,
        maxiter=(1000, 0),
        steps_before_limit=True,
    ),
    _BY_VALUES,
    replace(
        _BY_VALUES,
        name="Powell",
        options=(*_COMMON, *_SWEEP, "maxfev", "return_all"),
        fields=("direc",),
    ),
)
# Each dialect by its method's name in lower case.
DIALECTS = {dialect.name.lower(): dialect for dialect in _LISTED}
# The options of every dialect in any version of SciPy. Others are ours alone, or misspelt.
SCIPYS_OPTIONS = {name for each in _LISTED for name in each.options + each.tuning} | {
    "workers",
    "tol",
}
