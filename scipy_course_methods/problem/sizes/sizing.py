"""The size of each variable. Everything asks here, and only `Sizing` changes it."""

from __future__ import annotations

import numpy as np

from ..arrays import EPS, Mask, Matrix, Vector, largest
from ..feasible import Face

MODEST, MOST_MODEST = 0.2, 0.03  # a first step as a share of x's size: in a metric, and at least
MISFIT = 4.0  # a metric is revised if that improves the conditioning by this factor
PLAUSIBLE = 1e-3, 1e4  # a start between these is believed as a size
OFFSET = 1e-3  # a variable that varies on less than this share of its value has an offset
RANGE = 200  # powers of two that a metric may span; its square is still far from underflow
THROUGH_ZERO = 0.1  # steps may be this share of a start, so that they can carry it through 0
BLOCK = 4096  # the steps of this many variables are squared at a time, to spare memory
SHRINKAGE = 100.0  # a variable may end this many times smaller than it starts, and be no nearer 0


class Sizing:
    """A variable's size is the length on which it varies: max(|x_i|, least_sizes_i).

    `least_sizes` is Dennis and Schnabel's typx. It starts as 1, or as near to that as the start and
    the bounds make plausible. A start of 0 or 1e-25 says nothing, so an estimate from a function's
    response may `revise` it. A variable whose size is far below its value, like a time stamp, is
    measured from where it was.

    `metric` is None while the variables share a unit. Otherwise it holds the shape of a step that
    is equally long for each: powers of two, so that scaling is exact, of which the largest is 1.

    `span` is None unless every variable has bounds on both sides of 0, as a control has. They then
    state its range, even while it rests near 0. A bound beyond 1 may be careless, and counts as 1.
    """

    def __init__(
        self, x0: Vector, lower: Vector | float = -np.inf, upper: Vector | float = np.inf
    ) -> None:
        start, self.span = np.abs(x0), _span(lower, upper)
        if self.span is not None:
            start[start < EPS * self.span] = 0.0  # what rounding has left of an earlier answer
        self.unknown = start == 0  # the variables of whose size nothing has been seen
        self.least_sizes: Vector = np.minimum(np.maximum(start / SHRINKAGE, 1.0), start)
        if np.count_nonzero(self.unknown):
            width = np.where(upper > lower, upper - lower, 1.0)
            self.least_sizes = np.where(self.unknown, np.minimum(width, 1.0), self.least_sizes)
        self.metric: Vector | None = None
        self._first_sizes, self._step_floor = self.least_sizes, THROUGH_ZERO * start
        self._reach = 0.0  # the step that is as long as the variables, over `metric`
        self._origin: Vector | None = None

    @property
    def has_offsets(self) -> bool:
        """Whether some variable's size is far below its value."""
        return self._origin is not None

    def sizes(self, x: Vector) -> Vector:
        """Return the size of each variable near x."""
        return np.maximum(np.abs(x if self._origin is None else x - self._origin), self.least_sizes)

    def step_sizes(self, x: Vector) -> Vector:
        """Return the sizes in which a constrained method measures its steps."""
        return np.maximum(self.sizes(x), self._step_floor)

    def unrevised(self) -> Mask | None:
        """Return the variables whose least size is still that of the start, or None if all are."""
        return (
            None if self.least_sizes is self._first_sizes else self.least_sizes == self._first_sizes
        )

    def doubtful(self, sizes: Vector) -> Mask:
        """Return the variables whose size is not to be believed on the start's word alone."""
        implausible: Mask = (sizes < PLAUSIBLE[0]) | (sizes > PLAUSIBLE[1])
        implausible |= self.unknown
        return implausible

    def length(self, x: Vector, direction: Vector) -> float:
        """Return the multiple of a direction that moves the variables by about their size."""
        if self.metric is None:
            return largest(self.sizes(x)) / largest(direction)
        return self._reach / largest(direction / self.metric)

    def first_step_share(self, x: Vector) -> float:
        """Return the share of `length` that a first step should take.

        That is a step of 1 where x is near 1, as in SciPy. The less plausible that unit, the less
        is known of how far f keeps its shape.
        """
        if self.metric is not None:
            return MODEST
        size = largest(self.sizes(x))
        return max(min(size, 1 / size), MOST_MODEST)

    def scaled_gradient(self, face: Face, gradient: Vector) -> Vector:
        """Return a gradient on a face for the variables x / metric."""
        if self.metric is None:
            return gradient
        return face.scaled(self.metric).project(self.metric * gradient)

    def unscaled(self, step: Vector) -> Vector:
        """Return a step in x / metric as one in x."""
        return step if self.metric is None else self.metric * step

    def steepest(self, face: Face, gradient: Vector) -> Vector:
        """Return the direction of steepest descent in the metric, for a gradient on a face."""
        return -self.unscaled(self.scaled_gradient(face, gradient))

    def set_metric(self, lengths: Vector) -> None:
        """Take these lengths to be equally long."""
        self._reach = largest(lengths)
        self.metric = np.exp2(np.round(np.fmax(np.log2(lengths / self._reach), -RANGE)))

    def learn(self, steps: Matrix, changes: Matrix, curvatures: Vector, x: Vector) -> bool:
        """Revise the metric if steps and their changes in the gradient, as rows, show it poor.

        The new one multiplies length i by (sum s_i^2 / sum y_i^2)^(1/4), each pair over s^T y.
        """
        weights, metric = 1 / curvatures, 1.0 if self.metric is None else self.metric
        moved, changed = np.empty((2, x.size))
        for start in range(0, x.size, BLOCK):
            part = slice(start, start + BLOCK)
            moved[part], changed[part] = (
                weights @ steps[:, part] ** 2,
                weights @ changes[:, part] ** 2,
            )
        moved, changed = moved / metric**2, changed * metric**2
        # The product of the sums gauges the condition number, and is least if the two are alike.
        if not moved.sum() * changed.sum() > MISFIT * np.sqrt(moved * changed).sum() ** 2:
            return False
        factors = (moved / changed) ** 0.25
        if not (seen := (factors > 0) & (factors < np.inf)).any():
            return False
        lengths = metric * np.where(seen, factors, np.exp(np.log(factors[seen]).mean()))
        self.set_metric(lengths * largest(self.sizes(x)) / largest(lengths))
        return True

    def share(self) -> None:
        """Note that the variables share a unit, so that one near 0 is no smaller than the rest."""
        self.least_sizes = np.maximum(self.least_sizes, largest(self.least_sizes) / SHRINKAGE)

    def share_span(self, x: Vector) -> None:
        """Measure steps against the span, so that a variable near 0 is no smaller than the rest."""
        if self.span is not None:
            least = min(largest(x / self.span), 1.0) * self.span
            self._step_floor = np.maximum(self._step_floor, least)
            self.least_sizes = np.maximum(self.least_sizes, least * self.unknown)

    def limit(self, most: Vector | float, which: Mask | bool = True) -> bool:
        """Let no variable among these count as larger than `most`; say if any did."""
        too_large = (self.least_sizes > most) & (most > 0) & which
        if is_any := bool(too_large.any()):
            self.least_sizes = np.where(too_large, most, self.least_sizes)
        if which is True:
            self.limit_step_floor(most)
        return is_any

    def limit_step_floor(self, most: Vector | float) -> None:
        """Keep a large start from raising `step_sizes` above these."""
        self._step_floor = np.minimum(self._step_floor, most)

    def set_least_sizes(self, sizes: Vector) -> None:
        """Take on sizes that balance the terms of the first derivatives."""
        self.least_sizes = sizes

    def shrink(self, x: Vector, shown: Vector) -> bool:
        """Revise the large variables that vary on a far shorter length; say if there are any.

        `shown` is the distance within which f curves through its whole range. For coordinates on
        the Earth that may be metres, and |x_i| millions.
        """
        sizes = self.step_sizes(x)
        which = np.flatnonzero((sizes > PLAUSIBLE[1]) & (shown > 0) & (shown < OFFSET * sizes))
        for i in which.tolist():
            self.revise(i, shown[i], x)
        if which.size:
            self._step_floor = self._step_floor.copy()
            self._step_floor[which] = 0.0
        return bool(which.size)

    def revise(self, index: int, size: float, x: Vector) -> None:
        """Note that near x a variable has been seen to vary on this length."""
        self.least_sizes = self.least_sizes.copy()
        self.least_sizes[index], self.unknown[index] = size, False
        if SHRINKAGE * size < abs(x[index]):
            self._origin = np.zeros(x.size) if self._origin is None else self._origin
            self._origin[index] = x[index]


def _span(lower: Vector | float, upper: Vector | float) -> Vector | None:
    if not (isinstance(lower, np.ndarray) and np.max(upper - lower) < np.inf):
        return None
    span: Vector = np.minimum(np.minimum(-lower, upper), 1.0)
    return span if span.min() > 0 else None
