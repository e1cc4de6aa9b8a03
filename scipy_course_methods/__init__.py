"""The algorithms of five optimisation courses as methods for `scipy.optimize.minimize`."""

from importlib import import_module
from typing import TYPE_CHECKING

from . import moved as _moved

if TYPE_CHECKING:
    from .analysis.comparison import Comparison, compare
    from .analysis.derivatives import DerivativeReport, check_derivatives
    from .analysis.likelihood.uncertainty import Uncertainty, estimate_uncertainty
    from .analysis.optimality import OptimalityReport, check_optimality
    from .analysis.plot_paths import plot_line_search, plot_paths
    from .analysis.plot_progress import plot_convergence, plot_performance_profile
    from .analysis.rate import estimate_rate
    from .backend.adapters import (
        distribution_optimizer,
        gaussian_process_optimizer,
        statsmodels_method,
    )
    from .backend.log import BackendLog
    from .backend.switch import Backend, use_course_methods
    from .blocks.line_searches import backtracking_search, strong_wolfe_search
    from .blocks.quadratics import (
        conjugate_directions,
        conjugate_gradient,
        solve_equality_qp,
        solve_trust_region_subproblem,
    )
    from .checkpoints.database import read_checkpoint
    from .fitting.curve_fit import course_curve_fit
    from .fitting.least_squares import course_least_squares
    from .fitting.many.curve_fit_many import course_curve_fit_many
    from .fitting.recursive.incremental import incremental_gradient
    from .fitting.recursive.kalman import ExtendedKalmanFilter, KalmanFilter
    from .interface.monitor import Iteration
    from .methods.auto import course_auto
    from .methods.bfgs import course_bfgs
    from .methods.cg import course_cg
    from .methods.constrained import course_constrained
    from .methods.heavy_ball import course_heavy_ball
    from .methods.lbfgs import course_lbfgs
    from .methods.newton import course_newton
    from .methods.newton_cg import course_newton_cg
    from .methods.sr1 import course_sr1
    from .methods.steepest_descent import course_steepest_descent
    from .methods.trust_region import course_trust_region

__version__ = "0.3.0"

__all__ = [
    "Backend",
    "BackendLog",
    "Comparison",
    "DerivativeReport",
    "ExtendedKalmanFilter",
    "Iteration",
    "KalmanFilter",
    "OptimalityReport",
    "Uncertainty",
    "backtracking_search",
    "check_derivatives",
    "check_optimality",
    "compare",
    "conjugate_directions",
    "conjugate_gradient",
    "course_auto",
    "course_bfgs",
    "course_cg",
    "course_constrained",
    "course_curve_fit",
    "course_curve_fit_many",
    "course_heavy_ball",
    "course_lbfgs",
    "course_least_squares",
    "course_newton",
    "course_newton_cg",
    "course_sr1",
    "course_steepest_descent",
    "course_trust_region",
    "distribution_optimizer",
    "estimate_rate",
    "estimate_uncertainty",
    "gaussian_process_optimizer",
    "incremental_gradient",
    "plot_convergence",
    "plot_line_search",
    "plot_paths",
    "plot_performance_profile",
    "read_checkpoint",
    "solve_equality_qp",
    "solve_trust_region_subproblem",
    "statsmodels_method",
    "strong_wolfe_search",
    "use_course_methods",
]

# Each name loads on first use, so that nobody waits for the parts that they do not need.
_HOMES = {
    "backend.adapters": (
        "distribution_optimizer",
        "gaussian_process_optimizer",
        "statsmodels_method",
    ),
    "backend.log": ("BackendLog",),
    "backend.switch": ("Backend", "use_course_methods"),
    "analysis.comparison": ("Comparison", "compare"),
    "analysis.derivatives": ("DerivativeReport", "check_derivatives"),
    "analysis.likelihood.uncertainty": ("Uncertainty", "estimate_uncertainty"),
    "analysis.optimality": ("OptimalityReport", "check_optimality"),
    "analysis.plot_paths": ("plot_line_search", "plot_paths"),
    "analysis.plot_progress": ("plot_convergence", "plot_performance_profile"),
    "analysis.rate": ("estimate_rate",),
    "checkpoints.database": ("read_checkpoint",),
    "fitting.curve_fit": ("course_curve_fit",),
    "fitting.many.curve_fit_many": ("course_curve_fit_many",),
    "fitting.recursive.incremental": ("incremental_gradient",),
    "fitting.recursive.kalman": ("ExtendedKalmanFilter", "KalmanFilter"),
    "fitting.least_squares": ("course_least_squares",),
    "interface.monitor": ("Iteration",),
    "blocks.quadratics": (
        "conjugate_directions",
        "conjugate_gradient",
        "solve_equality_qp",
        "solve_trust_region_subproblem",
    ),
    "blocks.line_searches": ("backtracking_search", "strong_wolfe_search"),
    "methods.auto": ("course_auto",),
    "methods.bfgs": ("course_bfgs",),
    "methods.cg": ("course_cg",),
    "methods.constrained": ("course_constrained",),
    "methods.heavy_ball": ("course_heavy_ball",),
    "methods.lbfgs": ("course_lbfgs",),
    "methods.newton": ("course_newton",),
    "methods.newton_cg": ("course_newton_cg",),
    "methods.sr1": ("course_sr1",),
    "methods.steepest_descent": ("course_steepest_descent",),
    "methods.trust_region": ("course_trust_region",),
}
_LAZY = {name: module for module, names in _HOMES.items() for name in names}

_moved.forward_old_names(__name__)

if not TYPE_CHECKING:  # a type checker would take any misspelt name for a lazy one

    def __getattr__(name):
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f".{_LAZY[name]}", __name__), name)
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
