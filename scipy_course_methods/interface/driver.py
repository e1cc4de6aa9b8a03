"""The one `solve` of every kind of problem, and its loop, which counts, reports and asks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, Generic, NamedTuple

from scipy.optimize import OptimizeResult

from ..curvature.source import HessianNotFinite
from ..problem.arrays import Matrix, Vector
from ..problem.calls import Calls, LimitReached, MapLike
from ..problem.interruptions import Progress
from ..problem.objective import Stalled
from ..stopping import statuses
from ..stopping.actions import P, Restart, Stop
from ..stopping.sequence import Rules, Run, TerminationTest
from ..stopping.statuses import Status
from ..stopping.twin import TwinTest
from .arguments import open_workers
from .callbacks import adapt_callback
from .monitor import Monitor
from .options import Options, warn

# Yields one point per iteration, without end, or raises Stalled. A rejected step yields the same
# point again. It may be started afresh from any point.
Algorithm = Callable[[P], Iterator[P]]

# These options change what a run shows, and not its path.
WITHOUT_EFFECT = {"checkpoint", "disp", "verbose", "progress", "history", "return_all"}


class RunSummary(NamedTuple, Generic[P]):
    """Where and why a run ended. `termination` is the result's field of that name."""

    point: P
    status: Status
    iterations: int
    termination: OptimizeResult


class Setup(NamedTuple, Generic[P]):
    """An algorithm with its start, the rules that end it, and what is reported of it."""

    algorithm: Algorithm[P]
    start: P  # with its value; `run` adds any derivatives
    run: Run[P]
    rules: Rules[Any, P]
    maxiter: int
    result: Callable[[RunSummary[P]], OptimizeResult]
    state_fields: Callable[[P], dict[str, Any]] | None = None  # for the callback
    matrix: Callable[[], Matrix] | None = None  # a copy of the method's model, for the history


class Task(NamedTuple):
    """A call as `solve` sees it. Nothing here needs a gradient."""

    name: str
    x0: Vector
    options: Options
    set_up: Callable[[Vector, Calls, MapLike | None], Setup[Any]]  # from x0, calls and workers
    identity: tuple[Any, ...] = ()  # what else tells this problem from others in a checkpoint
    has_jac: bool = False  # if so, there are no finite differences to give to workers
    callback: Any = None
    stop_on_true: bool = False  # whether callback(intermediate_result) can return True to stop
    twin: TwinTest | None = None  # if the run stands in for a method of SciPy's


def solve(task: Task) -> OptimizeResult:
    """Run a task under its limits, with its callback, `catch`, `checkpoint` and `workers`."""
    options, callback = task.options, task.callback
    with Calls(options.maxfun, options.maxtime, options.catch) as calls, ExitStack() as cleanup:
        workers = None if task.has_jac else open_workers(options.workers, cleanup)
        if options.checkpoint is not None:
            _attach_checkpoint(task, calls)
        if callback is not None:
            callback = adapt_callback(callback, calls, task.stop_on_true)
        monitor = Monitor(task.name, options, calls, callback)
        cleanup.callback(monitor.close)
        setup = task.set_up(task.x0, calls, workers)
        monitor.describe_by(setup.state_fields, setup.matrix)
        result = setup.result(_drive(setup, monitor, task.twin))
    return monitor.finish(result)


def _attach_checkpoint(task: Task, calls: Calls) -> None:
    """Record the functions that `calls` guards from now on."""
    from ..checkpoints.recorder import Recorder  # SQLite is loaded only for those who use it

    options: Mapping[str, Any] = vars(task.options)
    chosen = {name: value for name, value in options.items() if name not in WITHOUT_EFFECT}
    chosen["workers"] = options["workers"] not in (None, 1)  # how many makes no difference
    identity = [chosen, *task.identity]
    calls.recording = Recorder(options["checkpoint"], calls, task.name, task.x0, identity, warn)


def _drive(setup: Setup[P], monitor: Monitor, twin: TwinTest | None) -> RunSummary[P]:
    """Run an algorithm until the termination test, a limit or the callback ends it."""
    calls = monitor.calls
    if twin is not None:
        twin.count_calls_of(calls)
    test = TerminationTest(setup.run, setup.rules, monitor.note_rule, twin)
    loop = _Loop(setup.algorithm, setup.start, test, monitor, setup.maxiter)
    calls.progress = partial(_progress, setup.run, loop)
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
    is_stuck = (stop.overruled or stop.status).code in (statuses.NO_PROGRESS, statuses.NOT_FINITE)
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
    remark = ""
    if (estimate := stop.estimate) is not None:
        decrease = value = estimate.decrease
        tolerance = estimate.tolerance
        if estimate.claim is not None and stop.status.success:
            criterion, value, tolerance = estimate.claim
            remark = criterion.remark
    return OptimizeResult(
        test=stop.status.name,
        value=float(value),
        tolerance=float(tolerance),
        predicted_decrease=float(decrease),
        rules=list(monitor.rules),
        remark=remark,
        constraint=stop.status.constraint,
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
            first = self.test.begin(self.point)
            stop, self.point = (first, self.point) if isinstance(first, Stop) else (None, first)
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
