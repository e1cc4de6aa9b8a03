"""The algorithm and the stopping rules that `method` and `textbook` select for a fit."""

from __future__ import annotations

from functools import partial

from ..interface.driver import Algorithm
from ..stopping.sequence import Rules
from .residuals.cost import Cost, FitPoint
from .solvers import textbook
from .solvers.gauss_newton import gauss_newton
from .solvers.levenberg_marquardt import levenberg_marquardt
from .solvers.region import ScalingRule
from .termination.rules import ROOT_RULES, RULES, TEXTBOOK_RULES
from .termination.run import FitRun

_LEVENBERG_MARQUARDT = ("lm", "trf", "dogbox")
ALGORITHMS = {
    **dict.fromkeys(_LEVENBERG_MARQUARDT, levenberg_marquardt),
    "gauss-newton": gauss_newton,
}
PRINTED = {
    **dict.fromkeys(_LEVENBERG_MARQUARDT, textbook.levenberg_marquardt),
    "gauss-newton": textbook.gauss_newton,
}
METHODS = (*ALGORITHMS, "newton")


def select(
    method: str,
    as_printed: bool,
    cost: Cost,
    start: FitPoint,
    scaling: ScalingRule,
    longest_first_step: float,
) -> tuple[Algorithm[FitPoint], Rules[FitRun, FitPoint]]:
    """Return the algorithm, bound to its parts, and the rules that end it."""
    if method == "newton":
        if start.residuals.size != start.x.size:
            raise ValueError(
                "method='newton' needs as many residuals as variables, got "
                f"{start.residuals.size} and {start.x.size}. Use method='gauss-newton' or 'lm'."
            )
        return partial(textbook.gauss_newton, cost), ROOT_RULES
    if as_printed:
        return partial(PRINTED[method], cost), TEXTBOOK_RULES
    return partial(ALGORITHMS[method], cost, scaling, longest_first_step), RULES
