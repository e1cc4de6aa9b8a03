"""The trust-region method with symmetric rank-1 updates (text 1, Algorithm 14)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.rank_one import SymmetricRankOne
from ..interface import checks
from ..interface.method import Method, Plan, Problem, kkt_fields, scipy_method
from ..interface.options import option
from ..interface.step_options import (
    TRUST_REGION_OPTIONS,
    TrustRegionOptions,
)
from ..problem.objective import Point
from ..steps.region import RegionTrial, TrustRegion
from .trust_region import trust_region

LEAST_RATIO = -1.0  # a step with a lower ratio went too far to show the curvature near x
FACTORISE_UP_TO = 100  # variables; above, the subproblem is solved in a Krylov space


def sr1(
    hessian: SymmetricRankOne, region: TrustRegion, least_ratio: float, point: Point
) -> Iterator[Point]:
    """Run the trust-region loop with B+ = B + r r^T / r^T s, where r = y - B s.

    s is the step and y the change in g over it. B is updated after rejected steps too.
    """

    def update(point: Point, trial: RegionTrial, ratio: float) -> None:
        if ratio > least_ratio and (new := region.differentiate(trial)):
            hessian.update(point, new)

    region.start(point)
    hessian.guess_scale(point, region.radius, region.metric)
    yield from trust_region(region, lambda _: hessian.model(), point, update)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SR1Options(TrustRegionOptions):
    ALIASES: ClassVar[Mapping[str, str]] = {"initial_tr_radius": "initial_trust_radius"}
    INERT = frozenset(
        {"barrier_tol", "sparse_jacobian", "initial_constr_penalty", "factorization_method"}
        | {"initial_barrier_parameter", "initial_barrier_tolerance"}
    )

    skip_below: float = option(1e-8, checks.fraction)


def plan(problem: Problem, options: SR1Options) -> Plan:
    problem.require_dense()
    tuned = not options.textbook
    hessian = SymmetricRankOne(
        problem.size, options.skip_below, tuned, FACTORISE_UP_TO if tuned else math.inf
    )
    region, calls = options.region(problem.objective), problem.objective.calls

    def state(point: Point) -> dict[str, Any]:
        return {**kkt_fields(point, calls, "course_sr1"), "tr_radius": region.radius}

    return Plan(
        partial(sr1, hessian, region, LEAST_RATIO if tuned else -math.inf),
        secant_model=hessian,
        matrix=lambda: hessian.matrix.copy(),
        state_fields=state,
        result_fields=lambda point: {**state(point), "hess": hessian.estimate()},
    )


METHOD = Method("course_sr1", SR1Options, plan, stop_on_true=True)


@scipy_method(trust_region=TRUST_REGION_OPTIONS)
def course_sr1(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise in a trust region with an SR1 model. Replaces trust-constr without constraints.

    The iteration is that of `course_trust_region`, with a model B for the Hessian. For a step s,
    taken or not, and the change y in the gradient over it::

        B+ = B + (y - B s) (y - B s)^T / (y - B s)^T s

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithm 14 exactly as printed.
    skip_below : float, default 1e-8
        The text's epsilon_B: skip an update whose denominator is relatively smaller.
    {trust_region}
    initial_tr_radius : float
        trust-constr's name for `initial_trust_radius`.
    {common}

    Returns
    -------
    OptimizeResult
        With the gradient as both `jac` and `grad`, the model as `hess`, and trust-constr's
        `optimality`, `lagrangian_grad`, `tr_radius` and `execution_time`. The status codes are
        those of BFGS, because callers take any status but 0 for a failure.

    Notes
    -----
    trust-constr's options for constraints are accepted and have no effect: `barrier_tol`,
    `sparse_jacobian`, `initial_constr_penalty`, `factorization_method`,
    `initial_barrier_parameter`, `initial_barrier_tolerance`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=course_sr1)
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
