"""The algorithms of five optimisation courses as methods for `scipy.optimize.minimize`."""

from .fitting.curve_fit import course_curve_fit
from .fitting.incremental import incremental_gradient
from .fitting.kalman import ExtendedKalmanFilter, KalmanFilter
from .fitting.least_squares import course_least_squares
from .interface.monitor import Iteration
from .interface.public_quadratics import (
    conjugate_directions,
    conjugate_gradient,
    solve_equality_qp,
    solve_trust_region_subproblem,
)
from .interface.public_searches import backtracking_search, strong_wolfe_search
from .methods.bfgs import course_bfgs
from .methods.cg import course_cg
from .methods.heavy_ball import course_heavy_ball
from .methods.lbfgs import course_lbfgs
from .methods.newton import course_newton
from .methods.newton_cg import course_newton_cg
from .methods.sr1 import course_sr1
from .methods.steepest_descent import course_steepest_descent
from .methods.trust_region import course_trust_region

__version__ = "0.1.0"

__all__ = [
    "ExtendedKalmanFilter",
    "Iteration",
    "KalmanFilter",
    "backtracking_search",
    "conjugate_directions",
    "conjugate_gradient",
    "course_bfgs",
    "course_cg",
    "course_curve_fit",
    "course_heavy_ball",
    "course_lbfgs",
    "course_least_squares",
    "course_newton",
    "course_newton_cg",
    "course_sr1",
    "course_steepest_descent",
    "course_trust_region",
    "incremental_gradient",
    "solve_equality_qp",
    "solve_trust_region_subproblem",
    "strong_wolfe_search",
]
