"""Which method suits a problem that has bounds at most."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..curvature.sparse import SparseModel
from ..interface.method import Method, Plan, Problem
from ..interface.options import Options
from ..problem.objective import Point
from . import bfgs, lbfgs, newton, trust_region

BFGS_UP_TO = 1000  # variables; above, a dense update costs more than most gradients


def _plan_by_hessian(problem: Problem, options: trust_region.ExactTrustRegionOptions) -> Plan:
    """Plan a trust region, but take Newton's line search if the Hessian turns out to be sparse.

    That needs one factorisation an iteration where the trust region needs several. An option that
    only the trust region has keeps it.
    """
    plan = trust_region.plan(problem, options)
    hessians, chosen = plan.hessians, {"method": trust_region.METHOD.name}
    defaults, own = type(options)(), set(options.names()) - set(Options.names()) | {"textbook"}
    if hessians is None or any(getattr(options, n) != getattr(defaults, n) for n in own):
        return plan

    def algorithm(point: Point) -> Iterator[Point]:
        model = hessians.at(point)
        if isinstance(model, SparseModel) and model.restrict(point.face).is_cheap_to_factorise:
            chosen["method"] = newton.METHOD.name
            yield from newton.plan(problem, newton.NewtonOptions(), hessians).algorithm(point)
        yield from plan.algorithm(point)

    return replace(
        plan, algorithm=algorithm, result_fields=lambda p: hessians.result_fields(p) | chosen
    )


SECOND_ORDER = replace(trust_region.METHOD, plan=_plan_by_hessian)


def choose_method(
    size: int, max_dense_size: float, hess: Any, hessp: Any, wants_operator: bool
) -> Method[Any]:
    """Use second derivatives if there are any, and else BFGS, with limited memory if n is large."""
    if callable(hess) or (hess is None and callable(hessp)):
        return SECOND_ORDER
    if wants_operator or size > min(BFGS_UP_TO, max_dense_size):
        return lbfgs.METHOD
    return bfgs.METHOD
