"""The algorithms of five optimisation courses as methods for `scipy.optimize.minimize`."""

from importlib import import_module
from typing import TYPE_CHECKING

from .interface.monitor import Iteration
from .interface.public_quadratics import (
    conjugate_directions,
    conjugate_gradient,
    solve_equality_qp,
    solve_trust_region_subproblem,
)
from .interface.public_searches import backtracking_search, strong_wolfe_search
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

if TYPE_CHECKING:
    from .analysis.adapters import (
        distribution_optimizer,
        gaussian_process_optimizer,
        statsmodels_method,
    )
    from .analysis.compare import compare
    from .analysis.comparison import Comparison
    from .analysis.derivatives import DerivativeReport, check_derivatives
    from .analysis.optimality import OptimalityReport, check_optimality
    from .analysis.plot_line_search import plot_line_search
    from .analysis.plot_paths import plot_paths
    from .analysis.plot_progress import plot_convergence, plot_performance_profile
    from .analysis.rate import estimate_rate
    from .fitting.curve_fit import course_curve_fit
    from .fitting.incremental import incremental_gradient
    from .fitting.kalman import ExtendedKalmanFilter, KalmanFilter
    from .fitting.least_squares import course_least_squares

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "DerivativeReport",
    "ExtendedKalmanFilter",
    "Iteration",
    "KalmanFilter",
    "OptimalityReport",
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
    "gaussian_process_optimizer",
    "incremental_gradient",
    "plot_convergence",
    "plot_line_search",
    "plot_paths",
    "plot_performance_profile",
    "solve_equality_qp",
    "solve_trust_region_subproblem",
    "statsmodels_method",
    "strong_wolfe_search",
]

# These load on first use, so that a user of the methods alone does not wait for them.
_LAZY = {
    "distribution_optimizer": "analysis.adapters",
    "gaussian_process_optimizer": "analysis.adapters",
    "statsmodels_method": "analysis.adapters",
    "compare": "analysis.compare",
    "Comparison": "analysis.comparison",
    "DerivativeReport": "analysis.derivatives",
    "check_derivatives": "analysis.derivatives",
    "OptimalityReport": "analysis.optimality",
    "check_optimality": "analysis.optimality",
    "plot_line_search": "analysis.plot_line_search",
    "plot_paths": "analysis.plot_paths",
    "plot_convergence": "analysis.plot_progress",
    "plot_performance_profile": "analysis.plot_progress",
    "estimate_rate": "analysis.rate",
    "course_curve_fit": "fitting.curve_fit",
    "incremental_gradient": "fitting.incremental",
    "ExtendedKalmanFilter": "fitting.kalman",
    "KalmanFilter": "fitting.kalman",
    "course_least_squares": "fitting.least_squares",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for a lazy one

    def __getattr__(name):
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f".{_LAZY[name]}", __name__), name)
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
