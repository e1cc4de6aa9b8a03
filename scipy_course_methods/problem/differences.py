"""First derivatives by finite differences, for scalar and vector functions: schemes and steps."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .arrays import EPS, Mask, Sparse, Vector, is_finite, largest, norm
from .columns import Block, Columns, GroupedColumns, Indices
from .function import Function
from .sizes.lost_steps import LostSteps
from .sizes.probes import RESOLVED, revise_sizes
from .sizes.sizing import Sizing
from .stencils import CorrectedForward, Stencils

SCHEMES = ("2-point", "3-point", "cs")
GROWTH = 30.0  # the factor by which a central step is lengthened or shortened in one attempt
LONGEST = 0.03  # no central step is longer than this share of max(1, size at x, size at x0)
ATTEMPTS = 8  # the most steps for one central difference; enough to grow by 1e10
TRUNCATION = 1e3  # Richardson extrapolation may remove an error of this many times noise / h
SHORTEST = EPS**0.75  # of x, so that a step is still thousands of roundings long
CALIBRATIONS = 3  # Jacobians that may revise sizes: an effect may show only once others move
COMPLEX_STEP = 1e-20  # nothing is subtracted, so the step can be far below rounding


class Differences:
    """Differentiates a function, by forward differences at first and central ones later.

    Forward steps are sqrt(precision) times each variable's size in `sizing`. The first of them
    also show whether that size is far off, and then it is revised. Central steps balance noise
    against truncation, using the second derivatives that central differences give for free.
    After `extrapolate`, a second central difference cancels the truncation error of the first.

    A `scheme` or a step that the user names is kept until `use_central` is called, except that a
    relative step gives way if it is lost in rounding (see `LostSteps`). With a pattern of
    `sparsity`, variables that share no row move in one call, and the derivative is sparse.
    """

    # A central step h is shortened if |f''| h > most_curvature |f'|. That suits the residuals of a
    # fit, whose slopes, unlike that of f, do not vanish at the solution.
    most_curvature = np.inf

    def __init__(
        self,
        function: Function,
        x0: Vector,
        lower: Vector | float = -np.inf,
        upper: Vector | float = np.inf,
        scheme: str | None = None,
        absolute_step: Vector | float | None = None,
        relative_step: Vector | float | None = None,
        sizing: Sizing | None = None,
        sparsity: Sparse | None = None,
    ) -> None:
        self.function = function
        self.columns = Columns(function) if sparsity is None else GroupedColumns(function, sparsity)
        self.scheme = scheme or "2-point"
        self.user_fixed = not (scheme is None and absolute_step is None and relative_step is None)
        self.steps = np.zeros(x0.size)  # those of the latest derivative
        self._lower, self._upper = np.empty(x0.size), np.empty(x0.size)
        self._lower[:], self._upper[:] = lower, upper  # a third of the time of np.full
        self._movable = self.columns.with_entries(self._lower < self._upper).nonzero()[0]
        self._stencils = Stencils(self.columns, self._lower, self._upper)
        self.sizing = sizing or Sizing(x0, lower, upper)
        bounds = self._lower, self._upper
        self._lost_steps = LostSteps(self.columns, self.sizing, bounds, self._movable)
        self._x0, self._calibrations = x0, CALIBRATIONS
        self._absolute_step, self._relative_step = absolute_step, relative_step
        self._curvature: Vector | None = None
        self._extrapolating = self._at_kink = False
        self._resolved_curvature: Vector | float = 0.0  # 0 where it was lost in the noise
        self._forward_steps = self.steps  # the last that were taken before the scheme changed
        self.has_grown = False  # whether lost steps have shown some size to be far too small
        self.all_lost = False  # whether each of the latest differences was lost in the noise
        self._has_been_resolved = False  # whether forward differences have shown any slope
        self._longest_smooth: Vector | float = np.inf  # steps over which f is nearly a parabola
        self._latest: tuple[Vector, float, Block] | None = None  # x, noise, central derivative
        self._is_plain, self._every = False, list(range(x0.size))
        self._has_corrected = False
        self._may_correct = False  # whether central differences leave a `CorrectedForward`
        self._corrected: CorrectedForward | None = None

    @property
    def is_final(self) -> bool:
        """Whether central differences with steps of our own are in use, or would be no better."""
        is_central = self.scheme == "3-point" and not self.user_fixed
        return is_central or self.scheme == "cs" or self._at_kink

    def errors(self, noise: float, curvatures: Vector, sizes: Vector) -> Vector:
        """Return the likely error of each of the latest slopes, given the noise in the values.

        Rounding adds noise / h. Truncation adds h f'' / 2 to a forward difference, and h / size
        times that to a central one, with f''' taken as 3 f'' / size.
        """
        truncation = self.steps * np.abs(curvatures) / 2
        if self.scheme != "2-point":
            truncation *= self.steps / sizes
        return np.where(self._lower < self._upper, noise / self.steps + truncation, 0.0)

    def use_central(self) -> bool:
        """Move on to central differences with steps of our own; return whether that is new."""
        if self.is_final:
            return False
        self._is_plain = False
        self._forward_steps = self.steps * (self.scheme == "2-point")
        self.scheme, self.user_fixed = "3-point", False
        self._absolute_step = self._relative_step = None
        return True

    def allow_correction(self, is_allowed: bool) -> bool:
        """Say if `CorrectedForward` may replace central differences. Return whether it has."""
        was_used, self._may_correct, self._corrected = self._has_corrected, is_allowed, None
        self._has_corrected = False
        return was_used

    def extrapolate(self) -> bool:
        """Move on from central differences to those of fourth order; return whether that is new."""
        if self.scheme != "3-point" or self._extrapolating:
            return False
        self._extrapolating = True
        return True

    def can_resolve(self, value: Any, tolerance: float) -> bool:
        """Return whether the user's own scheme has a rounding error noise / h <= `tolerance`."""
        return self.user_fixed and (
            self.scheme == "cs" or self.function.noise(value) <= tolerance * self.steps.min()
        )

    def mismatch(self, x: Vector, value: Any, gradient: Vector) -> float:
        """Return the relative error of forward slopes, from one step back along all variables.

        That shows noise and truncation alike. It is 0 if rounding accounts for it.
        """
        steps = np.where(x - self.steps >= self._lower, -self.steps, self.steps)
        moved = np.clip(x + steps, self._lower, self._upper)
        changes = (moved - x) * gradient
        (found,) = self.function.values([moved], x.size)
        error = abs(found - value - changes.sum())
        return error / norm(changes) if error > RESOLVED * self.function.noise(value) else 0.0

    def retreat_from_kink(self, value: float, forward: Vector, central: Vector) -> bool:
        """Return to forward differences for good if the central ones at a point crossed a kink.

        With a kink within the central step h, |forward - central| is about |f''| h / 2, where f''
        is the second difference. On a smooth function it is far less, and on a noisy one more.
        """
        short, gap = self._forward_steps, np.abs(forward - central)
        resolved = gap * short > RESOLVED * self.function.noise(value)
        resolved &= GROWTH * short < self.steps
        slope_change = self.steps * (0.0 if self._curvature is None else self._curvature)
        if (0.1 * slope_change < gap)[resolved].any() and (gap < slope_change)[resolved].all():
            self.scheme, self._at_kink = "2-point", True
        return self._at_kink

    def show_noise(self, value: float, forward: Vector, central: Vector) -> bool:
        """Return whether the two gradients differ by far more than noise / h + h f'' explains."""
        short = self._forward_steps
        if self.scheme != "3-point" or self._curvature is None:
            return False
        explained = RESOLVED * (self.function.noise(value) + short**2 * self._curvature)
        return bool((np.abs(forward - central) * short > explained).any())

    def shrink_sizes(self, x: Vector, value_range: float) -> bool:
        """Let `sizing` act on the curvature that central differences have shown; say if it has."""
        if self._curvature is None or not self.sizing.shrink(
            x, np.sqrt(value_range / self._curvature)
        ):
            return False
        self._curvature = None
        return True

    def significant(self, gradient: Vector, value: float) -> Vector:
        """Return a gradient with 0 for each slope that is within its own rounding error."""
        return gradient * (np.abs(gradient) * self.steps > RESOLVED * self.function.noise(value))

    def exceed_step(self, start: Vector, end: Vector) -> bool:
        """Return whether a step was shorter than that of the forward differences that led to it."""
        coarse = self.scheme == "2-point" and not self.user_fixed and start is not end
        return coarse and largest(end - start) < largest(self.steps)

    def derivative(self, x: Vector, value: Any) -> NDArray[np.float64]:
        """Return the derivative at x, one entry or row per variable; 0 for a fixed variable."""
        if self._is_plain and (slopes := self._plain_forward(x, value)) is not None:
            return slopes
        columns, movable = self.columns, self._movable
        result, size = columns.zeros(x, value), self.sizing.sizes(x)
        if self.scheme == "cs":
            steps = COMPLEX_STEP * size[movable]
            changes = columns.changes(x.astype(complex), value, movable, x[movable] + 1j * steps)
            result[columns.at(movable)] = changes.imag / columns.spread(steps, movable)
        elif self.scheme == "2-point":
            self._forward(x, value, size, movable, result)
            if self._calibrations and not self.user_fixed:
                self._calibrate(x, value, size, result)
            self.all_lost = False
            if self._is_resolved(x, value, result):
                self._has_been_resolved = True
            else:
                self.use_central()
                size = self.sizing.sizes(x)
        if self.scheme == "3-point" and not self._correct_forward(x, value, size, result):
            noise = self.function.noise(value)
            if (
                self._extrapolating
                and self._latest
                and self._latest[0] is x
                and self._latest[1] == noise
            ):
                result = self._latest[2].copy()
            else:
                self._central(x, value, size, noise, result)
                if self._lost_steps.is_watching and self._resize(x, value, result):
                    self._curvature, self._longest_smooth = None, np.inf
                    self._central(x, value, self.sizing.sizes(x), noise, result)
            self._latest = None if self._extrapolating else (x, noise, result)
            if self._extrapolating:
                self._remove_truncation(x, value, noise, result)
        self._is_plain = self._may_be_plain()
        return columns.transposed_jacobian(result, value)

    def _may_be_plain(self) -> bool:
        """Return whether the sizes have settled, so that `_plain_forward` can take over."""
        is_settled = not (self._calibrations or self._lost_steps.is_watching or self.user_fixed)
        is_whole = type(self.columns) is Columns and self._movable.size == self.steps.size
        return is_settled and is_whole and self.scheme == "2-point"

    def _plain_forward(self, x: Vector, value: Any) -> NDArray[np.float64] | None:
        """Return (f(x + h e_i) - f(x)) / h, or None at once if a bound is in the way."""
        steps = self.steps = self._forward_steps_at(x, self.sizing.sizes(x))
        ends = x + steps
        if self._stencils.is_bounded and np.count_nonzero(ends > self._upper):
            return None
        is_scalar = type(value) is not np.ndarray
        changes = self.function.along_axes(x, self._every, ends.tolist(), value.size)
        changes -= value
        most = largest(changes.ravel())
        self.all_lost = most <= RESOLVED * self.function.noise(value)
        if most < (abs(value) if is_scalar else np.inf) and (is_scalar or not self.all_lost):
            changes /= (ends - x)[:, None]
            return changes[:, 0] if is_scalar else changes
        self._stencils.known = changes  # undefined, lost or a jump: the general code goes on
        return None

    def _correct_forward(self, x: Vector, value: Any, size: Vector, result: Block) -> bool:
        """Put corrected forward differences in `result`, and return whether they serve here."""
        corrected, movable = self._corrected, self._movable
        if corrected is None or (steps := corrected.steps(x, size)) is None:
            return False
        self._stencils.forward(x, value, movable, np.maximum(steps, SHORTEST * np.abs(x)), result)
        if self._stencils.taken.size != movable.size or not is_finite(result.ravel()):
            return False
        steps[movable] = self._stencils.taken
        result[:, 0] -= corrected.error(steps)
        self._has_corrected = True
        return True

    def _is_resolved(self, x: Vector, value: Any, result: Block) -> bool:
        """Redo forward differences whose steps can grow. Return whether the scheme may stay."""
        noise, lost_steps = self.function.noise(value), self._lost_steps
        if lost_steps.is_watching:
            if lost_steps.all_resolved(self.steps * self.columns.norms(result), noise):
                return True
            if grown := self._resize(x, value, result):
                self._forward(x, value, self.sizing.sizes(x), np.array(grown), result)
        if result.ndim == 2 and self.steps[0] * norm(result[0]) > RESOLVED * noise:
            return True  # a shortcut for dense columns: as a rule, the first is resolved
        self.all_lost = largest(self.steps * self.columns.norms(result)) <= RESOLVED * noise
        # Once it has had a slope, a scalar f may well be at its minimiser. The run then decides.
        may_be_level = self._has_been_resolved and type(value) is not np.ndarray
        return self.user_fixed or may_be_level or not self.all_lost

    def _calibrate(self, x: Vector, value: Any, size: Vector, result: Block) -> None:
        """Revise the sizes that the forward steps show to be far off, and redo those slopes."""
        first, self._calibrations = self._calibrations == CALIBRATIONS, self._calibrations - 1
        if not np.count_nonzero(self.sizing.doubtful(size)):
            self._calibrations = 0
            return
        sides = self._lower, self._upper
        if revised := revise_sizes(
            self.columns, self.sizing, sides, x, value, self.steps, result, first
        ):
            self._forward(x, value, self.sizing.sizes(x), np.array(revised), result)

    def _resize(self, x: Vector, value: Any, result: Block) -> list[int]:
        """Revise the sizes of variables whose steps are lost in rounding, and return those."""
        if self._absolute_step is not None:
            return []
        slopes, sizes = self.columns.norms(result), self.sizing.sizes(x)
        if is_central := self.scheme == "3-point":  # at a minimum the effect is of second order
            slopes = np.fmax(slopes, self._resolved_curvature * sizes)
        steps = self.steps
        if self._relative_step is None:  # central steps have grown, and so would hide a wrong size
            steps = np.minimum(steps, self.function.precision**0.5 * sizes)
        revised = self._lost_steps.review(x, value, slopes, steps, is_central, self.user_fixed)
        self.has_grown |= bool(revised)
        if revised and self._relative_step is not None:
            self._relative_step = np.full(x.size, self._relative_step)
            self._relative_step[revised] = 0.0  # which leaves their steps to us
        return revised

    def _given_steps(self, x: Vector, default: Vector) -> Vector:
        """Return the user's steps, except where they would vanish in rounding."""
        if self._relative_step is not None:
            steps = self._relative_step * np.abs(x)
        elif self._absolute_step is not None:
            steps = np.full(x.size, self._absolute_step)
        else:
            return default
        return np.where(x + steps != x, steps, default)

    def _forward_steps_at(self, x: Vector, size: Vector) -> Vector:
        steps: Vector = self.function.precision**0.5 * size
        return np.maximum(steps, SHORTEST * np.abs(x)) if self.sizing.has_offsets else steps

    def _forward(self, x: Vector, value: Any, size: Vector, which: Indices, result: Block) -> None:
        """Put some variables' forward differences in `result`, with h = sqrt(precision) size."""
        self.steps = self._given_steps(x, self._forward_steps_at(x, size))
        self._stencils.forward(x, value, which, self.steps, result)

    def _central(self, x: Vector, value: Any, size: Vector, noise: float, result: Block) -> None:
        """Put central differences in `result`, trying again where a step proves unsuitable."""
        longest = LONGEST * np.maximum(size, np.maximum(self.sizing.sizes(self._x0), 1.0))
        steps = self._given_steps(x, np.minimum(self._balanced_steps(x, size, noise), longest))
        steps = np.maximum(np.minimum(steps, self._longest_smooth), SHORTEST * np.abs(x))
        curvature, sides, signed = np.zeros((3, x.size))
        which, lost = self._movable, np.zeros(x.size, dtype=bool)
        for attempt in range(ATTEMPTS):
            first, second, change = self._stencils.parabolas(x, value, which, steps, sides[which])
            finite = np.isfinite(change)
            if self._may_correct:
                signed[which] = self._stencils.second[:, 0]
            lost[which] = change <= RESOLVED * noise
            result[self.columns.at(which)], curvature[which] = first, np.where(finite, second, 0.0)
            # Where f is not finite, a shorter step comes first, and then each side alone.
            outside = which[~finite]
            longest[outside] = 0.0
            sides[outside] = (0.0, 1.0, -1.0)[attempt % 3]
            shrink = outside if attempt % 3 == 0 else outside[:0]
            grow = which[:0]
            if not self.user_fixed:
                grow = which[lost[which] & (steps[which] < longest[which])]
                curved = self._too_curved(which, steps, first, second)
                curved &= change > GROWTH**2 * RESOLVED * noise
                shrink = np.union1d(shrink, which[curved])
            steps[grow] = np.minimum(GROWTH * steps[grow], longest[grow])
            steps[shrink] /= GROWTH
            if not attempt:  # a domain most often ends at 0, which a step must stay well clear of
                crossing = outside[
                    (np.abs(x[outside]) > 0) & (np.abs(x[outside]) < GROWTH * steps[outside])
                ]
                steps[crossing] = self.function.precision ** (1 / 3) * np.abs(x[crossing])
            which = np.unique(np.concatenate([grow, shrink, outside]))
            if not which.size:
                break
        undefined = np.flatnonzero(~np.isfinite(self.columns.norms(result)))
        if undefined.size:
            self._forward(x, value, size, undefined, result)
        self.steps, self.all_lost = steps, bool(lost.any() and lost[self._movable].all())
        if self._may_correct:
            is_usable = is_finite(signed) and not sides.any()
            self._corrected = CorrectedForward(x, signed, steps, noise) if is_usable else None
        floor = np.maximum(self.columns.norms(result) / size, noise / steps**2)
        self._curvature = np.fmax(curvature, floor)
        if self._lost_steps.is_watching:
            self._resolved_curvature = curvature * (curvature * steps**2 > RESOLVED * noise)

    def _too_curved(self, which: Indices, steps: Vector, first: Block, second: Vector) -> Mask:
        """Return the steps with |f''| h > most_curvature |f'| that are long because |x| is.

        The others are left alone, as noise would pass for curvature.
        """
        usual = self.function.precision ** (1 / 3) * self.sizing.least_sizes[which]
        curved: Mask = steps[which] > GROWTH * usual
        curved &= second * steps[which] > self.most_curvature * self.columns.norms(first, which)
        return curved

    def _remove_truncation(self, x: Vector, value: Any, noise: float, result: Block) -> None:
        """Apply Richardson's extrapolation, and shorten the steps that it shows to be too long."""
        steps, columns = self.steps, self.columns
        which = np.flatnonzero(np.minimum(self._upper - x, x - self._lower) >= 2 * steps)
        places = columns.at(which)
        error = (self._stencils.parabolas(x, value, which, 2 * steps)[0] - result[places]) / 3
        excess = columns.norms(error, which) * steps[which] / (TRUNCATION * noise)
        known = np.isfinite(excess)
        result[places] -= np.where(columns.spread(known, which), error, 0.0)
        which, excess = which[known], excess[known]
        shortest = self.function.precision ** (2 / 3) * np.maximum(np.abs(x), steps)[which]
        factor = np.clip(excess ** (-1 / 3), 1 / GROWTH, GROWTH)
        self._longest_smooth = np.full(x.size, self._longest_smooth)
        self._longest_smooth[which] = np.maximum(factor * steps[which], shortest)

    def _balanced_steps(self, x: Vector, size: Vector, noise: float) -> Vector:
        """Minimise noise / h + h^2 f''' / 6 over h, guessing f''' as f'' / size."""
        precision = self.function.precision
        if self._curvature is None:
            return cast(Vector, precision ** (1 / 3) * size)
        shortest = np.maximum(
            precision**0.5 * np.minimum(np.abs(x), size), precision ** (2 / 3) * size
        )
        resolved = np.sqrt(10 * RESOLVED * noise / self._curvature)
        balanced = np.maximum(np.cbrt(3 * noise * size / self._curvature), resolved)
        return cast(Vector, np.fmax(balanced, shortest))
