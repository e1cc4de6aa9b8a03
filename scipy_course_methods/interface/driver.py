"""The one loop that runs every algorithm: it counts, reports, and asks when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Generic, NamedTuple

from scipy.optimize import OptimizeResult

from ..curvature.source import HessianNotFinite
from ..problem.calls import LimitReached
from ..problem.interruptions import Progress
from ..problem.objective import Stalled
from ..stopping import statuses
from ..stopping.actions import P, Restart, Stop
from ..stopping.sequence import Rules, Run, TerminationTest
from ..stopping.statuses import Status
from .monitor import Monitor

# Yields one point per iteration, without end, or raises Stalled. A rejected step yields the same
# point again. It may be started afresh from any point.
Algorithm = Callable[[P], Iterator[P]]


class RunSummary(NamedTuple, Generic[P]):
    """Where and why a run ended. `termination` is the result's field of that name."""

    point: P
    status: Status
    iterations: int
    termination: OptimizeResult


def drive(
    algorithm: Algorithm[P],
    start: P,
    run: Run[P],
    rules: Rules[Any, P],
    monitor: Monitor,
    maxiter: int,
) -> RunSummary[P]:
    """Run an algorithm from a point until the termination test, a limit or the callback ends it."""
    test = TerminationTest(run, rules, monitor.note_rule)
    loop = _Loop(algorithm, start, test, monitor, maxiter)
    calls = monitor.calls
    calls.progress = partial(_progress, run, loop)
    try:
        if calls.recording is not None:
            calls.recording.begin()
        stop = loop.until_stopped()
    except LimitReached as limit:
        stop = test.fail(loop.point, statuses.OUT_OF.format(name=limit.args[0]))
    except HessianNotFinite:
        stop = test.fail(loop.point, statuses.BAD_HESSIAN)
    finally:
        calls.probe(False)
        monitor.close()
    is_stuck = stop.status.code in (statuses.NO_PROGRESS, statuses.NOT_FINITE)
    if is_stuck and (error := calls.blocking_error()):
        raise error
    if calls.recording is not None:
        calls.recording.end(stop.status.success, stop.status.message)
        monitor.replayed = calls.recording.replayed
    return RunSummary(stop.point, stop.status, loop.iterations, _explained(stop, monitor))


def _progress(run: Run[P], loop: _Loop[P]) -> Progress | None:
    x, value, violation, residuals, _ = run.progress()
    return (
        Progress(x, value, violation, residuals, loop.iterations) if math.isfinite(value) else None
    )


def _explained(stop: Stop[P], monitor: Monitor) -> OptimizeResult:
    decrease = value = tolerance = math.nan
    if (estimate := stop.estimate) is not None:
        decrease = value = estimate.decrease
        tolerance = estimate.tolerance
        if estimate.claim is not None and stop.status.success:
            _, value, tolerance = estimate.claim
    return OptimizeResult(
        test=stop.status.name,
        value=float(value),
        tolerance=float(tolerance),
        predicted_decrease=float(decrease),
        rules=list(monitor.rules),
    )


class _Loop(Generic[P]):
    def __init__(
        self,
        algorithm: Algorithm[P],
        start: P,
        test: TerminationTest[P],
        monitor: Monitor,
        maxiter: int,
    ) -> None:
        self.algorithm, self.test, self.monitor, self.maxiter = algorithm, test, monitor, maxiter
        self.point = start
        self.iterations = 0

    def until_stopped(self) -> Stop[P]:
        try:
            stop = self.test.begin(self.point)
            self.monitor.calls.probe(True)  # from now on, except within the algorithm
        finally:
            self.monitor.begin(self.point)
        while stop is None:
            action = self.iterate()
            if isinstance(action, Stop):
                stop = action
            if action.point is not self.point and (stop is None or stop.status.success):
                stop = self.at_limit() or self.advance(action.point) or stop  # a rule's own step
        return stop

    def iterate(self) -> Stop[P] | Restart[P]:
        """Start the algorithm at the current point, and follow it until a rule acts."""
        calls, test, iterates = self.monitor.calls, self.test, None  # not started if not needed
        action = test.after_step(self.point)
        while action is None:
            if stop := self.at_limit():
                return stop
            previous, caught = self.point, calls.caught
            calls.probe(False)
            try:
                iterates = iterates or self.algorithm(previous)
                point = next(iterates)
            except Stalled:
                break
            finally:
                calls.probe(True)
            if stop := self.advance(point):
                return stop
            if point is not previous:
                if calls.caught is caught:  # this step met none
                    calls.forget_caught()
                action = test.after_step(point)
        return action or test.after_stall(self.point)

    def at_limit(self) -> Stop[P] | None:
        """End the run if it has no iteration left."""
        if self.iterations < self.maxiter:
            return None
        return self.test.fail(self.point, statuses.MAXITER)

    def advance(self, point: P) -> Stop[P] | None:
        """Count and report an iteration; end the run if the callback asks for that."""
        self.point = point
        self.iterations += 1
        is_stopped = self.monitor.active and self.monitor.report(point, self.iterations)
        point.record = None  # the stopping rules keep points, and need none of its vectors
        return self.test.fail(point, statuses.STOPPED) if is_stopped else None
