"""What a converged Gauss-Newton model cannot show: a wrong J, or a way on that J ignores."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ...problem.arrays import Matrix, Vector, dot, largest, norm, pseudo_random
from ...problem.probes import slope_mismatch
from ...stopping.goal import AMPLE
from ...stopping.statuses import NO_PROGRESS, WRONG_JAC, Status
from ..linear.jacobians import column_norms
from ..linear.linearised import Factored, Linearised
from ..residuals.cost import Cost, FitPoint
from .nonsmooth import at_zero
from .valleys import Valleys

PLATEAU = Status(
    NO_PROGRESS,
    "The residuals do not change near x, so nothing shows the way to a fit. Start where the model "
    "responds to its parameters.",
)

JAC_ALLOWANCE = 1e-3  # a relative error in jac that is not reported
PROBE_RADII = (0.9, 0.3, 0.1, 1e-2, 1e-3, 1e-5)  # as shares of x
SLIDES = (-0.5, -0.9, -0.99, -0.999, 9.0)  # times x: back to where it had an effect, or on
IMPATIENCE, AMPLE_FALL = 30.0, 1e-3  # the gain that is asked for grows so each time, up to this
BEND_STEP = 1e-2  # of x, over which the curvature in an ignored direction is measured
BEND_DIRECTIONS = 5  # at most; every pair of them costs a call


class BlindSpots:
    """Checks a fit that seems to have converged. Each way on must gain more than the last."""

    def __init__(self, cost: Cost, ftol: float) -> None:
        self._cost = cost
        self._share = max(ftol, AMPLE.share)  # of the cost, which a way on must gain
        self._seeks_linear = cost.differences is not None
        self.valleys = Valleys(cost)

    def check(self, point: FitPoint) -> Status | FitPoint | None:
        """Return a failure, or a point that is clearly lower, or None if nothing was overlooked."""
        cost, model = self._cost, point.model
        if point.value <= cost.noise(point.value):
            return None
        if cost.differences is None and (wrong := _wrong_jac(cost, point)):
            return wrong
        has_descended = cost.scatter.level and point.value < cost.start_value / 2
        if cost.differences is not None and cost.differences.all_lost and not has_descended:
            return self._way_on(point) or PLATEAU
        is_blind = model.deficient or model.gauss_newton.relative_error > 1
        return (
            self._way_on(point)
            if is_blind and model.gauss_newton.decrease <= point.value / 2
            else None
        )

    def _way_on(self, point: FitPoint) -> Status | FitPoint | None:
        """Search what J ignores: beyond infinity, down a saddle, along x, and as J has it."""
        cost, model = self._cost, point.model
        model = model.remade(model.scale, point.face, 1.0) if cost.rank_tolerance < 1 else model
        fall = self._share * point.value + 10 * cost.noise(point.value)
        if found := at_zero(cost, point) or self.valleys.beyond(point, point.value - fall):
            return found
        if self._seeks_linear and self._finds_linear(point, model):
            cost.refresh(point)
            return point
        self._share = max(self._share, min(IMPATIENCE * self._share, AMPLE_FALL))
        mixes = pseudo_random(BEND_DIRECTIONS * model.size).reshape(BEND_DIRECTIONS, -1)
        basis = linalg.orth(np.transpose([model.null_space_part(mix) for mix in mixes]), 1e-8)
        curvature = _curvature(cost, point, basis)
        outwards = model.null_space_part(point.x * model.scale)
        slides = (share * outwards for share in SLIDES if largest(outwards) > 0.1)
        return (
            self._lower(point, _falling_steps(basis, curvature, fall), fall, cost.rank_tolerance)
            or self._lower(point, slides, fall, cost.rank_tolerance)
            or self._lower(point, _trusting_steps(point, fall), fall, 0.0)
            or (None if curvature.any() or column_norms(model.jacobian).any() else PLATEAU)
        )

    def _finds_linear(self, point: FitPoint, model: Linearised) -> bool:
        """Seek, once, the variables of the ignored directions whose columns can be had exactly."""
        cost, self._seeks_linear = self._cost, False
        if cost.scatter.level or cost.loss.rho or not isinstance(point.jacobian, np.ndarray):
            return False
        involved = np.abs(model.null_space_part(pseudo_random(model.size))) > 0
        involved &= column_norms(model.jacobian) > model.errors
        errors = np.where(involved, model.errors, np.inf)
        return cost.linear.seek(point.x, point.residuals, point.jacobian, errors)

    def _lower(
        self, point: FitPoint, steps: Iterable[Vector], fall: float, rank_tolerance: float
    ) -> FitPoint | None:
        """Return the end of the first step that gains `fall`. The run keeps this tolerance."""
        cost = self._cost
        for step in steps:
            trial = cost.trial(cost.feasible.move(point.x, step / point.model.scale)[0])
            if trial.value < point.value - fall:
                cost.rank_tolerance = rank_tolerance
                cost.refresh(trial)
                if trial.finite:
                    return trial
        return None


def _wrong_jac(cost: Cost, point: FitPoint) -> Status | None:
    inside = np.minimum(cost.feasible.upper - point.x, point.x - cost.feasible.lower)
    direction = np.minimum(cost.size(point.x), inside) * pseudo_random(point.x.size)
    steepest = norm(point.model.jacobian @ direction) * math.sqrt(2 * point.value)
    allowance = JAC_ALLOWANCE * steepest / np.abs(direction).sum()
    slopes = slope_mismatch(cost, point, direction, allowance)
    return slopes and WRONG_JAC.format(claimed=slopes[0], shown=slopes[1])


def _trusting_steps(point: FitPoint, least_fall: float) -> Iterator[Vector]:
    """Yield ever shorter steps of the model that takes J at its word, while they promise enough."""
    if not isinstance(point.model, Factored):
        return
    model = point.model.remade(point.model.scale, point.face, 0.0)
    for radius in PROBE_RADII:
        step = model.ball_step(model.gradient, radius, 0.0).step
        if -dot(model.gradient, step) > least_fall:
            yield step


def _curvature(cost: Cost, point: FitPoint, basis: Matrix) -> Matrix:
    """Return the cost's Hessian among ignored directions, from how the residuals bend."""
    slopes = cost.loss.derivatives(point.residuals, 1.0)[0]
    bends = np.zeros((basis.shape[1],) * 2)
    for i, j in combinations_with_replacement(range(len(bends)), 2):
        step = BEND_STEP * (basis[:, i] + basis[:, j]) / point.model.scale
        ends = (cost.feasible.move(point.x, each)[0] for each in (step, -step))
        x = max(ends, key=lambda end: np.count_nonzero(end != point.x))
        if (trial := cost.trial(x)).value < np.inf:
            bend = trial.residuals - point.residuals - point.jacobian @ (x - point.x)
            bends[i, j] = bends[j, i] = dot(slopes, bend) / BEND_STEP**2
    own = bends.diagonal() / 4
    curvature: Matrix = bends - np.add.outer(own, own)
    return curvature


def _falling_steps(basis: Matrix, curvature: Matrix, least_fall: float) -> Iterator[Vector]:
    """Yield ever shorter steps, both ways, along the direction that curves down most."""
    if curvature.size:
        values, vectors = np.linalg.eigh(curvature)
        for radius in PROBE_RADII:
            if -0.5 * values[0] * radius**2 > least_fall:
                yield from (sign * radius * (basis @ vectors[:, 0]) for sign in (1, -1))
