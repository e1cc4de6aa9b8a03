"""First derivatives by finite differences, for scalar and vector functions, inside the bounds."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .arrays import EPS, Mask, Sparse, Vector, is_finite, largest, norm
from .columns import Block, Columns, Indices
from .coordinate_probe import RESOLVED, revise_sizes
from .function import Function
from .grouped import GroupedColumns
from .units import Units

SCHEMES = ("2-point", "3-point", "cs")
GROWTH = 30.0  # for a central step whose change in f was lost in the noise
LONGEST = 0.03  # no central step is longer than this share of max(1, |x_i|, |x0_i|)
ATTEMPTS = 8  # at one entry; enough for a step to grow by 1e10
TRUNCATION = 1e3  # extrapolation is trusted with an error of this many times the noise
RETRY, SMOOTH = 0.7, (1e-3, 0.9)  # over that share of a step, a smooth f shows these of its change
SHORTEST = EPS**0.75  # of x, so that a step is still thousands of roundings long
ADDITIVE = 1e-4  # the changes over forward steps add up to within this share, unless f is noisy
CALIBRATIONS = 3  # a variable may have no effect until others have moved
COMPLEX_STEP = 1e-20  # nothing is subtracted, so the step can be far below rounding


class Differences:
    """Differentiates a function, by forward differences at first and central ones later.

    Forward steps are sqrt(precision) times each variable's size in `units`. The first of them
    also show whether that size is far off, and then it is revised. Central steps balance noise
    against truncation, using the second derivatives that central differences give for free.
    After `extrapolate`, a second central difference cancels the truncation error of the first.

    A `scheme` or a step that the user names is kept until `sharpen` is called. With a pattern
    of `sparsity`, variables that share no row move in one call, and the derivative is sparse.
    """

    # A central step is shortened if the slope changes by more than this share over it. That suits
    # the residuals of a fit, whose slopes, unlike that of f, do not vanish at the solution.
    most_bend = np.inf

    def __init__(
        self,
        function: Function,
        x0: Vector,
        lower: Vector | float = -np.inf,
        upper: Vector | float = np.inf,
        scheme: str | None = None,
        absolute_step: Vector | float | None = None,
        relative_step: Vector | float | None = None,
        units: Units | None = None,
        sparsity: Sparse | None = None,
    ) -> None:
        self.function = function
        self.columns = Columns(function) if sparsity is None else GroupedColumns(function, sparsity)
        self.scheme = scheme or "2-point"
        self.user_fixed = not (scheme is None and absolute_step is None and relative_step is None)
        self.steps = np.zeros(x0.size)  # those of the latest derivative
        self._lower, self._upper = np.full(x0.size, lower), np.full(x0.size, upper)
        self._movable = ((self._lower < self._upper) & self.columns.may_be_nonzero()).nonzero()[0]
        self._bounded = np.count_nonzero((self._lower > -np.inf) | (self._upper < np.inf)) > 0
        self.units = units or Units(x0, lower, upper)
        self._x0, self._calibrations = x0, CALIBRATIONS
        self._absolute_step, self._relative_step = absolute_step, relative_step
        self._curvature: Vector | None = None
        self._extrapolating = self._kinked = False
        self._forward_steps = self.steps  # the last that were taken before the scheme changed
        self.all_lost = False  # whether no central step changed the function beyond its noise
        self._longest_smooth: Vector | float = np.inf  # steps over which f is nearly a parabola
        self._latest: tuple[Vector, float, Block] | None = None  # x, noise, central derivative

    def sharpen(self) -> bool:
        """Move on to central differences with steps of our own; return whether that is new."""
        if (
            self.scheme == "cs"
            or self._kinked
            or (self.scheme == "3-point" and not self.user_fixed)
        ):
            return False
        self._forward_steps = self.steps * (self.scheme == "2-point")
        self.scheme, self.user_fixed = "3-point", False
        self._absolute_step = self._relative_step = None
        return True

    def extrapolate(self) -> bool:
        """Move on from central differences to those of fourth order; return whether that is new."""
        if self.scheme != "3-point" or self._extrapolating:
            return False
        self._extrapolating = True
        return True

    def suffice(self, value: Any, tolerance: float) -> bool:
        """Return whether the user's own scheme could have shown a slope as large as `tolerance`."""
        return self.user_fixed and (
            self.scheme == "cs" or self.function.noise(value) <= tolerance * self.steps.min()
        )

    def seem_noisy(self, x: Vector, value: Any, derivative: Any) -> bool:
        """Return whether all the latest forward steps at once do other than their sum. One call."""
        if self.user_fixed or self.scheme != "2-point":
            return not self.user_fixed
        steps = np.where(x + self.steps <= self._upper, self.steps, -self.steps)
        moved = np.clip(x + steps, self._lower, self._upper)
        changes = (moved - x) * derivative.T
        (found,) = self.function.values([moved], x.size)
        miss = norm(np.atleast_1d(found - value - changes.sum(axis=-1)))
        return miss > max(RESOLVED * self.function.noise(value), ADDITIVE * norm(changes.ravel()))

    def retreat_from_kink(self, value: float, forward: Vector, central: Vector) -> bool:
        """Return to forward differences for good if the central ones at a point crossed a kink.

        They then differ by about half as much as the slope turns over a central step. On a smooth
        function it is far less, and on a rough one more.
        """
        short, gap = self._forward_steps, np.abs(forward - central)
        clear = (gap * short > RESOLVED * self.function.noise(value)) & (
            GROWTH * short < self.steps
        )
        turn = self.steps * (0.0 if self._curvature is None else self._curvature)
        if (0.1 * turn < gap)[clear].any() and (gap < turn)[clear].all():
            self.scheme, self._kinked = "2-point", True
        return self._kinked

    def numb(self, sizes: Vector, effect: float) -> Indices:
        """Return the variables over whose size the function is known to bend by less than this."""
        return np.flatnonzero(self._curvature is not None and self._curvature * sizes**2 < effect)

    def are_outrun(self, start: Vector, end: Vector) -> bool:
        """Return whether a step was so short that forward differences are too coarse for it."""
        coarse = self.scheme == "2-point" and not self.user_fixed and start is not end
        return coarse and largest(end - start) < largest(self.steps)

    def derivative(self, x: Vector, value: Any) -> NDArray[np.float64]:
        """Return the derivative at x, one entry or row per variable; 0 for a fixed variable."""
        columns, movable = self.columns, self._movable
        result, size = columns.zeros(x, value), self.units.sizes(x)
        if self.scheme == "cs":
            steps = COMPLEX_STEP * size[movable]
            changes = columns.changes(x.astype(complex), value, movable, x[movable] + 1j * steps)
            result[columns.at(movable)] = changes.imag / columns.spread(steps, movable)
        elif self.scheme == "2-point":
            self._forward(x, value, size, movable, result)
            if not self.user_fixed:
                if self._calibrations:
                    self._calibrate(x, value, size, result)
                if not self._shows(result, RESOLVED * self.function.noise(value)):
                    self.sharpen()
                    size = self.units.sizes(x)
        if self.scheme == "3-point":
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
            self._latest = None if self._extrapolating else (x, noise, result)
            if self._extrapolating:
                self._remove_truncation(x, value, noise, result)
        return columns.transposed_jacobian(result, value)

    def _shows(self, slopes: Block, least: float) -> bool:
        """Return whether some step changed the function by more than this. Mostly the first did."""
        if slopes.ndim == 2 and self.steps[0] * norm(slopes[0]) > least:
            return True
        return not largest(self.steps * self.columns.norms(slopes)) <= least

    def _calibrate(self, x: Vector, value: Any, size: Vector, result: Block) -> None:
        """Revise the sizes that the forward steps show to be far off, and mend those slopes."""
        first, self._calibrations = self._calibrations == CALIBRATIONS, self._calibrations - 1
        if not np.count_nonzero(self.units.doubtful(size)):
            self._calibrations = 0
            return
        sides = self._lower, self._upper
        if revised := revise_sizes(
            self.columns, self.units, sides, x, value, self.steps, result, first
        ):
            self._forward(x, value, self.units.sizes(x), np.array(revised), result)

    def _slopes(self, x: Vector, value: Any, which: Indices, steps: Vector) -> Any:
        """Return the steps as they came out in floating point, and the slope over each.

        Some users return a value like 1e30 where f is undefined. If a shorter step shows a jump to
        or from such a value, the slope is NaN, as it is outside a domain.
        """
        taken, slopes = self._differences(x, value, which, steps)
        if type(value) is not np.ndarray and (wild := _swamping(value, slopes[:, 0])).size:
            share = self._differences(x, value, which[wild], RETRY * taken[wild])[1] / slopes[wild]
            slopes[wild] = np.where((SMOOTH[0] < share) & (share < SMOOTH[1]), slopes[wild], np.nan)
        slopes /= self.columns.spread(taken, which)
        return taken, slopes

    def _differences(self, x: Vector, value: Any, which: Indices, steps: Vector) -> Any:
        """Return the steps as they came out in floating point, and the change over each."""
        here = x[which]
        entries = here + steps
        if self._bounded:
            entries = np.minimum(np.maximum(entries, self._lower[which]), self._upper[which])
        return entries - here, self.columns.changes(x, value, which, entries)

    def _given_steps(self, x: Vector, default: Vector) -> Vector:
        """Return the user's steps, except where they would vanish in rounding."""
        if self._relative_step is not None:
            steps = self._relative_step * np.abs(x)
        elif self._absolute_step is not None:
            steps = np.full(x.size, self._absolute_step)
        else:
            return default
        return np.where(x + steps != x, steps, default)

    def _forward(self, x: Vector, value: Any, size: Vector, which: Indices, result: Block) -> None:
        """Fill in some variables' slopes, each to the side that has room."""
        steps = np.maximum(self.function.precision**0.5 * size, SHORTEST * np.abs(x))
        steps = self.steps = self._given_steps(x, steps)
        if self._bounded:
            above = self._upper - x
            steps = np.where((above >= steps) | (above >= x - self._lower), steps, -steps)
        columns = self.columns
        slopes = result[columns.at(which)] = self._slopes(x, value, which, steps[which])[1]
        if slopes.size and not is_finite(slopes.ravel()):  # the other side may still serve
            room = np.where(steps < 0, self._upper - x, x - self._lower)[which]
            again = which[~np.isfinite(columns.norms(slopes, which)) & (room > 0)]
            result[columns.at(again)] = self._slopes(x, value, again, -steps[again])[1]

    def _central(self, x: Vector, value: Any, size: Vector, noise: float, result: Block) -> None:
        longest = LONGEST * np.maximum(size, np.maximum(self.units.sizes(self._x0), 1.0))
        steps = self._given_steps(x, np.minimum(self._balanced_steps(x, size, noise), longest))
        steps = np.maximum(np.minimum(steps, self._longest_smooth), SHORTEST * np.abs(x))
        curvature, sides = np.zeros(x.size), np.zeros(x.size)
        which, lost = self._movable, np.zeros(x.size, dtype=bool)
        for attempt in range(ATTEMPTS):
            first, second, change = self._parabolas(x, value, which, steps, sides[which])
            finite = np.isfinite(change)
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
                bent = self._too_bent(which, steps, first, second) & (
                    change > GROWTH**2 * RESOLVED * noise
                )
                shrink = np.union1d(shrink, which[bent])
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
        floor = np.maximum(self.columns.norms(result) / size, noise / steps**2)
        self._curvature = np.fmax(curvature, floor)

    def _too_bent(self, which: Indices, steps: Vector, first: Block, second: Vector) -> Mask:
        """Noise looks like a bend too, so only a step that is long for a large x counts."""
        usual = self.function.precision ** (1 / 3) * self.units.typical[which]
        bent: Mask = steps[which] > GROWTH * usual
        bent &= second * steps[which] > self.most_bend * self.columns.norms(first, which)
        return bent

    def _remove_truncation(self, x: Vector, value: Any, noise: float, result: Block) -> None:
        """Apply Richardson's extrapolation, and shorten the steps that it shows to be too long."""
        steps, columns = self.steps, self.columns
        which = np.flatnonzero(np.minimum(self._upper - x, x - self._lower) >= 2 * steps)
        places = columns.at(which)
        error = (self._parabolas(x, value, which, 2 * steps)[0] - result[places]) / 3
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
        visible = np.sqrt(10 * RESOLVED * noise / self._curvature)
        balanced = np.maximum(np.cbrt(3 * noise * size / self._curvature), visible)
        return cast(Vector, np.fmax(balanced, shortest))

    def _parabolas(
        self,
        x: Vector,
        value: Any,
        which: Indices,
        steps: Vector,
        sides: Vector | float = 0.0,
    ) -> tuple[Block, Vector, Vector]:
        """Return f', |f''| and the change in f from three points, on one side if need be."""
        above, below, step = (self._upper - x)[which], (x - self._lower)[which], steps[which]
        above, below = np.where(sides < 0, 0.0, above), np.where(sides > 0, 0.0, below)
        one_sided = np.copysign(np.minimum(step, np.maximum(above, below) / 2), above - below)
        centred = np.minimum(above, below) >= step
        a, slope_a = self._slopes(x, value, which, np.where(centred, step, one_sided))
        b, slope_b = self._slopes(x, value, which, np.where(centred, -step, 2 * one_sided))
        norms, spread = self.columns.norms, self.columns.spread
        change = np.maximum(norms(slope_a, which) * abs(a), norms(slope_b, which) * abs(b))
        slope_b -= slope_a
        slope_b /= spread(b - a, which)  # half the second derivative
        second = 2 * norms(slope_b, which)
        slope_b *= spread(a, which)
        slope_a -= slope_b
        return slope_a, second, change


def _swamping(value: float, changes: Vector) -> Indices:
    """Return the changes of f over which one end's value is lost in the other's rounding."""
    if changes.size and largest(changes) < abs(value):
        return np.empty(0, np.intp)
    rises = (abs(value) < EPS * changes) & (changes < np.inf)
    return np.flatnonzero((rises | (changes == -value)) & (value != 0))
