"""The trust-region method with the exact Hessian (text 1, Algorithm 13)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.model import Model
from ..curvature.source import Hessians
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.step_options import (
    TRUST_REGION_OPTIONS,
    TrustRegionOptions,
)
from ..problem.objective import Point
from ..steps.region import GOOD, POOR, RegionTrial, TrustRegion

FORM_UP_TO = 30  # variables, for which a Hessian by differences is formed as a dense matrix


def trust_region(
    region: TrustRegion,
    model_at: Callable[[Point], Model],
    point: Point,
    update_model: Callable[[Point, RegionTrial, float], None] = lambda *_: None,
) -> Iterator[Point]:
    """Minimise m(p) = f + g^T p + p^T B p / 2 over |p| <= radius, and compare f with m.

    This is Algorithm 13, in which POOR = 1/4, GOOD = 3/4, and the two factors are 1/4 and 2.
    With an `update_model`, which is given each trial and its ratio, it is Algorithm 14.
    """
    while True:
        trial = region.try_step(point, model_at(point))
        ratio = (point.value - trial.value) / trial.predicted
        ratio = region.safeguard(ratio, point, trial)
        if ratio < POOR:
            region.radius = region.shrink_factor(point, trial) * trial.length
        elif ratio > GOOD and trial.on_boundary:
            region.radius = min(region.growth_factor(ratio) * region.radius, region.max_radius)
        update_model(point, trial, ratio)
        if ratio > region.eta and trial.point:
            point = trial.point
        yield point


def with_hessians(hessians: Hessians, region: TrustRegion, point: Point) -> Iterator[Point]:
    """Run the loop with the Hessian as B."""
    region.start(point, hessians.at(point))
    yield from trust_region(region, hessians.at, point)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ExactTrustRegionOptions(TrustRegionOptions):
    INERT = frozenset({"inexact", "subproblem_maxiter"})


def plan(problem: Problem, options: ExactTrustRegionOptions) -> Plan:
    if options.textbook:
        problem.require_dense()
    differenced = problem.hessp is None and not callable(problem.hess)
    hessians = problem.hessians(
        form_up_to=min(FORM_UP_TO, problem.max_dense_size) if differenced else 0
    )
    algorithm = partial(with_hessians, hessians, options.region(problem.objective))
    return Plan(algorithm, hessians, result_fields=hessians.result_fields)


METHOD = Method("course_trust_region", ExactTrustRegionOptions, plan)


@scipy_method(trust_region=TRUST_REGION_OPTIONS)
def course_trust_region(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise in a trust region. Replaces SciPy's trust-exact, trust-ncg and trust-krylov.

    Each iteration minimises ``m(p) = f + g @ p + p @ B @ p / 2`` over ``|p| <= radius``, for the
    Hessian B. With ``ratio = (f(x) - f(x + p)) / (m(0) - m(p))``, the step is taken if
    ``ratio > eta``. The radius shrinks if ``ratio < 1/4``, and grows if ``ratio > 3/4`` and p is on
    the boundary.

    With a dense `hess` the subproblem is solved globally. A sparse one is factorised where that
    pays. With `hessp` or an operator it is solved in a Krylov space. With neither, the gradient is
    differenced.

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithms 12 and 13 exactly as printed.
    {trust_region}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's trust-exact. A rejected step counts as an iteration.

    Notes
    -----
    `inexact` and `subproblem_maxiter` are accepted and have no effect.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess,
    ...                   method=course_trust_region)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
