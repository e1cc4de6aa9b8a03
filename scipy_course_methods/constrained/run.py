"""A run under general constraints: from SciPy's arguments to SLSQP's and trust-constr's result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..curvature.source import Hessians
from ..interface import checks
from ..interface.arguments import list_constraints, read_bounds
from ..interface.driver import RunSummary, Setup, solve
from ..interface.method import Arguments, basic_result, kkt_fields, updating
from ..interface.options import Options, option
from ..problem.arrays import Vector, finite_vector
from ..problem.calls import Calls, MapLike
from ..problem.columns import GroupedColumns
from ..problem.differences import Differences
from ..problem.feasible import FeasibleSet
from ..problem.objective import Point
from ..stopping.tolerances import SLSQP_FTOL
from .constraints import Block, Constraints, free_rows, read_block, slsqp_multipliers
from .hessians import GivenHessians, LagrangianHessian, quasi_newton_model
from .interior.loop import InteriorPoint
from .point import ConstrainedAlgorithm, ConstrainedPoint
from .program import Program
from .sqp.loop import SQP
from .termination.rules import RULES
from .termination.run import ConstrainedRun

ALWAYS_DENSE, NEVER_DENSE = 200, 1500  # variables; between them, the Jacobian's format decides
MAXITER = 3000  # the default limit on iterations under general constraints


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ConstrainedOptions(Options):
    """The options of `course_constrained`."""

    INERT = frozenset(
        {"iprint", "barrier_tol", "initial_tr_radius", "initial_constr_penalty"}
        | {"initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method"}
    )
    TWINS_FTOL = SLSQP_FTOL

    sparse_jacobian: bool | None = option(None, checks.flag)
    algorithm: str = option("auto", checks.one_of("auto", "sqp", "interior-point"))


def solve_constrained(
    name: str,
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    keywords: dict[str, Any],
) -> OptimizeResult:
    """Run an algorithm on what `minimize` hands over, which includes a constraint."""
    given = Arguments.take(fun, args, keywords)
    options, x0 = ConstrainedOptions.read(keywords, name), finite_vector("x0", x0)
    box = read_bounds(given.bounds, x0.size)
    set_up = partial(_set_up, given, box, options)
    return solve(given.task(name, box.nearest(x0), box, options, set_up, stop_on_true=True))


def _set_up(
    given: Arguments,
    box: FeasibleSet,
    options: ConstrainedOptions,
    x0: Vector,
    calls: Calls,
    workers: MapLike | None,
) -> Setup[ConstrainedPoint]:
    objective = given.objective(x0, box, options, calls, workers)
    blocks = [
        read_block(each, f"constraints[{i}]", x0, box, options, calls)
        for i, each in enumerate(list_constraints(given.constraints))
    ]
    count = len(blocks)
    if not any(block.lower.size for block in blocks):  # the algebra needs at least one row
        blocks.append(read_block(free_rows(1, x0.size), "", x0, box, options, calls))
    dense, most = _is_dense(blocks, x0, options), options.max_dense_size
    program = Program(objective, Constraints(blocks, dense))
    hessians = Hessians(objective, given.hess, given.hessp, given.args, x0.size * dense, most)
    exact = hessians.given or any(block.hessian for block in blocks)
    hessian = GivenHessians(program, hessians) if exact else quasi_newton_model(program)
    fields = partial(_fields, program, count, given.bounds is not None)

    def result(summary: RunSummary[ConstrainedPoint]) -> OptimizeResult:
        found = basic_result(summary, calls, {})
        found.update(fields(summary.point), niter=found.nit)
        return found

    algorithm, start = _algorithm(program, hessian, options.algorithm), program.start()
    run = ConstrainedRun(program, algorithm, hessian, options.tolerances(), start)
    maxiter = MAXITER if options.maxiter is None else options.maxiter
    steps = updating(given.hess, algorithm, x0.size, most)
    return Setup(steps, start, run, RULES, maxiter, result, fields)


def _algorithm(program: Program, hessian: LagrangianHessian, name: str) -> ConstrainedAlgorithm:
    name = _suited_to(program) if name == "auto" else name
    return SQP(program, hessian) if name == "sqp" else InteriorPoint(program, hessian)


def _suited_to(program: Program) -> str:
    """SQP needs fewer calls. But each of its steps can cost dozens of factorisations."""
    is_small = program.constraints.dense or program.objective.x0.size <= ALWAYS_DENSE
    return "sqp" if is_small else "interior-point"


def _is_dense(blocks: list[Block], x0: Vector, options: ConstrainedOptions) -> bool:
    if options.sparse_jacobian is not None or x0.size > options.max_dense_size:
        return options.sparse_jacobian is False and x0.size <= options.max_dense_size
    if not ALWAYS_DENSE < x0.size <= NEVER_DENSE:
        return x0.size <= ALWAYS_DENSE
    differenced = (block.jacobian for block in blocks if isinstance(block.jacobian, Differences))
    if any(isinstance(each.columns, GroupedColumns) for each in differenced):
        return False
    given = (block for block in blocks if block.is_linear or callable(block.jacobian))
    return not any(sparse.issparse(block.jacobian_at(x0, block.lower)) for block in given)


def _fields(
    program: Program, count: int, has_bounds: bool, point: ConstrainedPoint
) -> dict[str, Any]:
    blocks, slices = program.constraints.blocks[:count], program.constraints.slices[:count]
    v = [point.multipliers[rows].copy() for rows in slices]
    fields = kkt_fields(point, program.objective.calls)
    fields["multipliers"] = slsqp_multipliers([(block.lower, block.upper) for block in blocks], v)
    fields["v"] = v + [point.multipliers[point.values.size :].copy()] * has_bounds
    fields["constr"] = [point.values[rows].copy() for rows in slices] + [
        point.x.copy()
    ] * has_bounds
    if point.jacobian is not None:
        fields["constr_jac"] = [point.jacobian[rows].copy() for rows in slices]
    for key in ("nfev", "njev", "nhev"):
        fields[f"constr_{key}"] = [block.counts[key] for block in blocks] + [0] * has_bounds
    return fields


def fields_without_constraints(calls: Calls, has_bounds: bool, point: Point) -> dict[str, Any]:
    """Return the same fields for a run that had bounds at most."""
    return {
        **kkt_fields(point, calls),
        "multipliers": np.zeros(0),
        "v": [point.reduced - point.gradient] * has_bounds,
        "constr": [point.x.copy()] * has_bounds,
        **{f"constr_{key}": [0] * has_bounds for key in ("nfev", "njev", "nhev")},
    }
