"""The incremental gradient method: one step for each block of data (text 4, 6.5)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ...interface import checks
from ...interface.driver import Setup, Task, solve
from ...interface.method import basic_result
from ...interface.options import Options
from ...problem.arrays import Vector, dot, finite_vector, largest, norm
from ...problem.calls import Calls
from ...problem.feasible import EVERY_DIRECTION
from ...problem.interruptions import Progress
from ...problem.objective import Point, Stalled
from ...stopping import criteria, statuses
from ...stopping.actions import Estimate
from ...stopping.sequence import Rules
from ...stopping.statuses import Status
from ..linear.jacobians import column_norms
from .batches import Block

# By default a run ends once the sum of the blocks' gradients is this share of their root sum
# square.
CANCELLED = 0.01
# A run on data that can be fitted exactly ends once the cost is this share of the first.
VANISHED = 1e-16
CYCLING = 0.5  # a pass is going in circles if it moves x less than this share of step * |gradient|
# The most halvings of the step in a row, each after a pass that did not lower the cost.
HALVINGS = 60

# The status of a run whose passes no longer lower the cost.
DIVERGED = Status(
    statuses.NO_PROGRESS,
    "no progress",
    "The passes no longer lead to a lower, finite cost. Check jac, or choose a shorter step.",
)


class FullPoint(Point):
    """A point with the cost and gradient of all the blocks."""

    __slots__ = ("curvature", "spread")

    def __init__(self, blocks: Iterable[Block], x: Vector) -> None:
        value, gradient = 0.0, np.zeros(x.size)
        self.spread = np.zeros(x.size)  # the root sum of squares of the blocks' gradients
        self.curvature = 0.0  # a bound on the greatest of any one block
        for block in blocks:
            residuals, jacobian = block.linearise(x)
            part = jacobian.T @ residuals
            value += 0.5 * dot(residuals, residuals)
            gradient += part
            self.spread = np.hypot(self.spread, part)
            self.curvature = max(self.curvature, norm(column_norms(jacobian)) ** 2)
        super().__init__(x, value, gradient, EVERY_DIRECTION)


Blocks = Callable[[], Iterable[Block]]


def one_pass(blocks: Blocks, x: Vector, step: float) -> FullPoint | None:
    """Take x -= step * J_i^T r_i for each block i in turn. Return None at NaN or inf."""
    for block in blocks():
        residuals, jacobian = block.linearise(x)
        x = x - step * (jacobian.T @ residuals)
        if not largest(x) < math.inf:
            return None
    point = FullPoint(blocks(), x)
    point.step = step
    return point if point.finite else None


def with_given_steps(
    blocks: Blocks, steps: Iterator[float], point: FullPoint
) -> Iterator[FullPoint]:
    """Make the passes as printed."""
    while new := one_pass(blocks, point.x, next(steps)):
        yield (point := new)
    raise Stalled


def with_halving(blocks: Blocks, point: FullPoint) -> Iterator[FullPoint]:
    """Keep a step for as long as it helps. A constant one ends in a cycle near the minimiser."""
    share, failures = 1.0, 0  # of the longest step that overshoots in no block
    while failures < HALVINGS and point.curvature > 0:
        step = share / point.curvature
        new = one_pass(blocks, point.x, step)
        if new is None or not new.value < point.value:
            share, failures = share / 2, failures + 1
        else:
            if norm(new.x - point.x) < CYCLING * step * norm(point.gradient):
                share /= 2
            point, failures = new, 0
        yield point
    raise Stalled


class PassRun:
    """What the stopping sequence knows of the passes. It has nothing to refine or to measure."""

    def __init__(self, gtol: float | None, start: FullPoint) -> None:
        self.gtol, self._best = gtol, start

    def begin(self, start: FullPoint) -> FullPoint | Status:
        self.start_value = start.value
        return start if start.finite else statuses.BAD_START.format(what="A residual or its slope")

    def observe(self, point: FullPoint) -> None:
        self._best = min(self._best, point, key=lambda each: each.value)

    def observe_stall(self, point: FullPoint) -> None:
        pass

    def track_progress(self) -> bool:
        return False

    def measure(self, estimate: Estimate[FullPoint]) -> Estimate[FullPoint]:
        return estimate

    def diagnose(self, estimate: Estimate[FullPoint]) -> Status:
        return DIVERGED

    def best(self, latest: FullPoint) -> FullPoint:
        return self._best

    def progress(self) -> Progress:
        return Progress(self._best.x, self._best.value)


def small_gradient(run: PassRun, point: FullPoint) -> Estimate[FullPoint] | None:
    """Claim |g| <= gtol, or by default that the blocks' gradients cancel in every entry."""
    value, tolerance, criterion = point.optimality, run.gtol, criteria.GTOL
    if tolerance is None:
        value = largest(point.gradient / np.where(point.spread, point.spread, 1.0))
        tolerance, criterion = CANCELLED, criterion._replace(name="gradients cancel")
    return Estimate(point).meets(criterion, value, tolerance) if value <= tolerance else None


def vanished_cost(run: PassRun, point: FullPoint) -> Estimate[FullPoint] | None:
    """By default, claim a cost that has all but vanished: exact data leave nothing to cancel."""
    estimate = Estimate(point, False, point.value, VANISHED * run.start_value)
    return estimate.meets(criteria.DECREASE) if run.gtol is None and estimate.is_small else None


# The stopping rules, which are applied after each pass.
RULES: Rules[PassRun, FullPoint] = Rules(estimate=[small_gradient, vanished_cost])


def incremental_gradient(
    fun: Callable[..., Any],
    x0: ArrayLike,
    blocks: Iterable[Any],
    jac: Callable[..., Any] | None = None,
    *,
    step: float | Callable[[int], float] | None = None,
    gtol: float | None = None,
    maxiter: int = 1000,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> OptimizeResult:
    """Minimise half the sum of squared residuals, with one gradient step per block of data.

    Block i takes the step ``x -= step * J_i.T @ r_i``. The first passes lower the cost much and
    later ones little, so this suits a rough fit to data that do not fit in memory. Each pass is
    followed by one that measures the cost and its gradient.

    Parameters
    ----------
    fun : callable
        ``fun(x, *block)`` returns the residuals of a block.
    x0 : array_like, shape (n,)
        The start.
    blocks : iterable
        Gives the same blocks each time it is iterated. A block that is no tuple is one argument.
    jac : callable, optional
        ``jac(x, *block)`` returns the block's Jacobian. The default is central differences.
    step : float or callable, optional
        The step length, or a function that gives it for pass 0, 1, ... The default starts at the
        inverse of the blocks' greatest curvature, and is halved whenever the passes stop helping.
    gtol : float, optional
        Stop once no entry of the whole gradient exceeds this. The default is to stop once each
        entry is 1% of the root sum of squares of the blocks' own, or the residuals have shrunk by
        1e-8. Strongly correlated parameters may then still be far off.
    maxiter : int
        The most passes.
    callback : callable, optional
        Called after each pass, as in `scipy.optimize.minimize`.
    history : bool
        Put a record of each pass in ``result.history``.
    progress : bool
        Show a progress bar. Needs tqdm.

    Returns
    -------
    OptimizeResult
        With the fields and status codes of `minimize`: `fun` is the cost and `jac` its gradient.
        `nit` counts passes, and `nfev` and `njev` count calls for single blocks.

    Examples
    --------
    >>> blocks = [(t, 1 + 2 * t) for t in (-1.0, 0.0, 1.0)]
    >>> result = incremental_gradient(lambda x, t, z: x[0] + x[1] * t - z, [0, 0], blocks)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 2.0])
    """
    options = Options(gtol=gtol, maxiter=maxiter, history=history, progress=progress)
    start = finite_vector("x0", x0)
    if not isinstance(blocks, Iterable) or isinstance(blocks, Iterator):
        checks.refuse("blocks", "a list or another iterable that can be read again", blocks)

    def set_up(x0: Vector, calls: Calls, _: object) -> Setup[FullPoint]:
        def each_block() -> Iterator[Block]:
            for block in blocks:
                yield Block(fun, jac, block if isinstance(block, tuple) else (block,), x0, calls)

        algorithm = partial(with_halving, each_block)
        if step is not None:
            algorithm = partial(with_given_steps, each_block, _read_steps(step, calls))
        first = FullPoint(each_block(), x0)
        if not calls.nfev:
            checks.refuse("blocks", "at least one block", blocks)
        run, limit = PassRun(options.gtol, first), options.iteration_limit(x0.size)
        result = partial(basic_result, calls=calls, twin_codes={})
        return Setup(algorithm, first, run, RULES, limit, result)

    return solve(Task("incremental_gradient", start, options, set_up, callback=callback))


def _read_steps(step: Any, calls: Calls) -> Iterator[float]:
    if not callable(step):
        return itertools.repeat(checks.positive_finite("step", step))
    schedule = calls.guard("step", step)
    return (checks.positive_finite("the value of step", schedule(k)) for k in itertools.count())
