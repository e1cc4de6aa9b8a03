"""Other points for a constrained run that is stuck to start from."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import norm
from ..hessians.given import GivenHessians
from ..point import ConstrainedPoint
from ..restoration import less_infeasible
from .run import ConstrainedRun

FAR_FROM_FEASIBLE = 1e-3


def restored(run: ConstrainedRun, point: ConstrainedPoint) -> ConstrainedPoint | None:
    """Look for a less infeasible point, in several measures of violation and of distance."""
    program, violation = run.program, norm(point.excess)
    scales = np.maximum(point.row_scales, 1e-3 * program.scales.row_scales)
    scales, plain = np.where(scales > 0, scales, 1.0), np.ones(scales.size)
    for units, relative in ((scales, False), (plain, False), (plain, True)):
        if found := less_infeasible(program, point, units, relative=relative):
            run.remember(found)
            if norm(found.excess) < 0.9 * violation:
                if not run.test.is_feasible(point, FAR_FROM_FEASIBLE):
                    program.limit_violation(0.5 * violation)  # so that the run cannot cycle
                return found
    return None


def new_start(run: ConstrainedRun, stuck: ConstrainedPoint) -> ConstrainedPoint | None:
    """Return the start of a last resort, while there is one left, and reset the Hessian for it.

    Poor multipliers spoil an exact Hessian, so a quasi-Newton run from x0 comes first. Then come
    perturbations of the best point, which may be a singular point of the constraints.
    """
    program, hessian, test, found = run.program, run.hessian, run.test, None
    program.limit_violation(math.inf)
    if program.constraints.linear.all() and not test.is_feasible(run.best_point, FAR_FROM_FEASIBLE):
        return None  # their violation is convex: another start would end the same way
    if isinstance(hessian, GivenHessians) and not hessian.definite:
        hessian.use_quasi_newton()
        found, run.stalls = run.start, 0
    elif test.is_degenerate(stuck) or not run.is_nearly_feasible(stuck):
        found = _perturbed(run)
    hessian.reset()
    run.resets = 0
    return found


def _perturbed(run: ConstrainedRun) -> ConstrainedPoint | None:
    units = np.ones(run.start.values.size)
    while run.perturbations:
        if found := less_infeasible(run.program, run.best_point, units, run.perturbations.pop(0)):
            run.remember(found)
            if run.best_point is found or run.is_nearly_feasible(run.best_point):
                return found
    return None
