"""The one loop that runs every algorithm: it counts, reports, and asks a judge when to stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..curvature.source import HessianNotFinite
from ..problem.calls import LimitReached
from ..problem.objective import Point, Stalled
from ..stopping import statuses
from ..stopping.statuses import Status
from .monitor import Monitor

P = TypeVar("P", bound=Point)

# Yields one point per iteration, without end, or raises Stalled. A rejected step yields the same
# point again. It may be started afresh from any point.
Algorithm = Callable[[P], Iterator[P]]


class Judge(Protocol[P]):
    """Knows what a solution is. Where it answers with a point, the algorithm restarts there."""

    def begin(self, point: P) -> Status | None:
        """Complete the starting point, and end the run at once if it is unusable."""

    def assess(self, point: P) -> Status | P | None:
        """Judge a new iterate; None lets the algorithm go on. May raise `Stalled`."""

    def stalled(self, point: P) -> Status | P:
        """Judge a point from which the algorithm found no way on. Must end the run in the end."""

    def salvage(self, latest: P) -> P:
        """Return the best point of a run that failed."""


class Outcome(NamedTuple, Generic[P]):
    """Where and how a run ended."""

    point: P
    status: Status
    iterations: int


def drive(
    algorithm: Algorithm[P], start: P, judge: Judge[P], monitor: Monitor, maxiter: int
) -> Outcome[P]:
    """Run an algorithm from a point until the judge, a limit or the callback ends it."""
    run = _Run(algorithm, start, judge, monitor, maxiter)
    try:
        status = run.until_ended()
    except LimitReached as limit:
        status = statuses.OUT_OF.format(name=limit.args[0])
    except HessianNotFinite:
        status = statuses.BAD_HESSIAN
    finally:
        monitor.close()
    if status.success or status in (statuses.STOPPED, statuses.SADDLE):
        return Outcome(run.point, status, run.iterations)
    return Outcome(judge.salvage(run.point), status, run.iterations)


class _Run(Generic[P]):
    def __init__(
        self, algorithm: Algorithm[P], start: P, judge: Judge[P], monitor: Monitor, maxiter: int
    ) -> None:
        self.algorithm, self.judge, self.monitor, self.maxiter = algorithm, judge, monitor, maxiter
        self.point = start
        self.iterations = 0

    def until_ended(self) -> Status:
        try:
            verdict: Status | P | None = self.judge.begin(self.point)
        finally:
            self.monitor.begin(self.point)
        while not isinstance(verdict, Status):
            if verdict is not None and verdict is not self.point:  # the judge found a way on
                if self.iterations >= self.maxiter:
                    return statuses.MAXITER
                if self.advance(verdict):
                    return statuses.STOPPED
            try:
                verdict = self.iterate()
            except Stalled:
                verdict = self.judge.stalled(self.point)
        return verdict

    def iterate(self) -> Status | P:
        """Start the algorithm at the current point, and follow it until there is a verdict."""
        iterates = None  # it is not started for a point that needs no step
        verdict = self.judge.assess(self.point)
        while verdict is None:
            if self.iterations >= self.maxiter:
                return statuses.MAXITER
            previous, iterates = self.point, iterates or self.algorithm(self.point)
            if self.advance(next(iterates)):
                return statuses.STOPPED
            if self.point is not previous:
                verdict = self.judge.assess(self.point)
        return verdict

    def advance(self, point: P) -> bool:
        """Count and report an iteration; return whether the callback wants to stop."""
        self.point = point
        self.iterations += 1
        return self.monitor.active and self.monitor.report(point, self.iterations)
