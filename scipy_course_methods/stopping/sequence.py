"""The one sequence that ends every run: estimate, refine, rescue, verify, finish.

A kind of problem brings a `Run`, which keeps its state and measures the decrease that is left, and
ordered lists of `Rules`. A rule can claim convergence. Only `TerminationTest._succeed` makes a
claim into a success, and only after `decide` has verified it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from ..problem.interruptions import Progress
from . import statuses
from .actions import CONTINUE, WITHDRAW, Estimate, Outcome, P, Restart, Signal, Stop
from .statuses import Status
from .twin import TwinTest


class Run(Protocol[P]):
    """What the sequence needs to know of a run, whatever its kind."""

    def begin(self, start: P) -> P | Status:
        """Return the starting point with its derivatives, or a failure if it is unusable."""

    def observe(self, point: P) -> None:
        """Take in an iterate."""

    def observe_stall(self, point: P) -> None:
        """Take in that the algorithm has stalled at the latest iterate."""

    def track_progress(self) -> bool:
        """Count the latest iterate, and return whether the run has stagnated."""

    def measure(self, estimate: Estimate[P]) -> Estimate[P]:
        """Estimate the decrease as well as a budget of calls allows, and claim if it is small."""

    def diagnose(self, estimate: Estimate[P]) -> Status:
        """Return the likely cause of a stall that no rule could resolve."""

    def best(self, latest: P) -> P:
        """Return the point for the result of a run that failed."""

    def progress(self) -> Progress:
        """Return the best point so far, at any moment and without a call."""


R = TypeVar("R")

Rule: TypeAlias = Callable[[R, Estimate[P]], Outcome[P] | None]  # None if it does not apply
Log: TypeAlias = Callable[[str, str], None]  # takes a rule's name, and what it did


@dataclass(frozen=True)
class Rules(Generic[R, P]):
    """The heuristics for one kind of problem. Each list is tried in order."""

    estimate: Sequence[Callable[[R, P], Outcome[P] | None]]  # at every iterate
    refine: Sequence[Rule[R, P]] = ()  # make the derivatives and the noise level good enough
    rescue: Sequence[Rule[R, P]] = ()  # find a way on, or a reason why there is none
    verify: Sequence[Rule[R, P]] = ()  # try to refute a claim
    finish: Sequence[Rule[R, P]] = ()  # improve a point whose claim holds


class TerminationTest(Generic[P]):
    """Answers the driver's questions about one run."""

    def __init__(
        self, run: Run[P], rules: Rules[Any, P], log: Log, twin: TwinTest | None = None
    ) -> None:
        self._run, self._log, self._twin = run, log, twin
        self._rules: Rules[Any, P] = rules
        self._verified: Estimate[P] | None = None  # while the closing steps are taken
        self._latest: Estimate[P] | None = None

    def begin(self, start: P) -> P | Stop[P]:
        """Return the first iterate, or end the run at once if the start is unusable."""
        found = self._run.begin(start)
        return self.fail(start, found) if isinstance(found, Status) else found

    def after_step(self, point: P) -> Stop[P] | Restart[P] | None:
        """Test an iterate. None lets the algorithm go on."""
        self._run.observe(point)
        closing = self._verified is not None
        limit = None if self._twin is None else self._twin.note(point)
        action = self._test(point, stalled=False)
        if limit and not isinstance(action, Stop):
            return self.fail(point, limit)
        if action is None and not (closing or self._verified) and self._run.track_progress():
            return self.after_stall(point)
        return action

    def after_stall(self, point: P) -> Stop[P] | Restart[P]:
        """Test a point from which the algorithm makes no more progress."""
        self._run.observe_stall(point)
        return self._test(point, stalled=True) or Restart(point)

    def fail(self, point: P, failure: Status) -> Stop[P]:
        """End the run short of a solution.

        That is no failure if a limit has only cut the closing steps, or if the run stands in for a
        method of SciPy's whose own test is met.
        """
        if self._verified is not None and failure.code == statuses.LIMIT:
            return self._succeed(self._verified.at(point))
        stays = failure in (statuses.STOPPED, statuses.SADDLE, statuses.INFLECTION)
        estimate = self._latest if self._latest and self._latest.point is point else None
        point = point if stays else self._run.best(point)
        if self._twin is not None and (criterion := self._twin.accepts(point, failure)):
            return self._succeed(Estimate(point).meets(criterion))._replace(overruled=failure)
        return Stop(point, failure, estimate)

    def decide(self, point: P, stalled: bool) -> Outcome[P]:
        """Return an estimate whose claim is verified, or else what the run should do."""
        rules, run = self._rules, self._run
        found = Estimate(point, True) if stalled else self._estimate(point)  # 1. at no cost
        if not isinstance(found, Estimate):
            return found
        found = self._apply(rules.refine, found)  # 2. are the derivatives good enough?
        if isinstance(found, Estimate) and not found.claim:
            found = run.measure(found)  # 3. within a budget of calls
        if isinstance(found, Estimate) and not found.claim:
            found = self._apply(rules.rescue, found, until_claim=True)  # 4. is there a way on?
        if not isinstance(found, Estimate):
            return found
        if not found.claim:
            return run.diagnose(found) if stalled else CONTINUE
        return self._apply(rules.verify, found)  # 5. every claim, whoever made it

    def _test(self, point: P, stalled: bool) -> Stop[P] | Restart[P] | None:
        if self._verified is None:
            if (found := self.decide(point, stalled)) is CONTINUE:
                return None
        else:
            found = self._verified.at(point, stalled)
        if isinstance(found, Estimate):
            self._verified = found
            found = self._apply(self._rules.finish, found)  # 6. the closing steps
            if isinstance(found, Estimate):
                return self._succeed(found)
        if isinstance(found, Signal):
            self._verified = None if found is WITHDRAW else self._verified
            return None
        return found if isinstance(found, Restart) else self.fail(point, found)

    def _succeed(self, verified: Estimate[P]) -> Stop[P]:
        """The only exit with success."""
        assert verified.claim is not None
        name, message, _, remark = verified.claim.criterion
        status = Status(statuses.SUCCESS, name, f"{message} {remark}".rstrip())
        return Stop(verified.point, status, verified)

    def _estimate(self, point: P) -> Outcome[P]:
        for rule in self._rules.estimate:
            if (found := rule(self._run, point)) is not None:
                self._log(rule.__name__, _describe(found, point))
                return found
        return CONTINUE

    def _apply(
        self, rules: Sequence[Rule[Any, P]], estimate: Estimate[P], until_claim: bool = False
    ) -> Outcome[P]:
        self._latest = estimate
        for rule in rules:
            if (found := rule(self._run, estimate)) is None:
                continue
            self._log(rule.__name__, _describe(found, estimate.point, estimate))
            if not isinstance(found, Estimate) or (until_claim and found.claim):
                return found
            estimate = found
        return estimate


def _describe(found: Outcome[P], point: P, before: Estimate[P] | None = None) -> str:
    if isinstance(found, Estimate):
        if found.claim and not (before and before.claim):
            return f"claim {found.claim.criterion.name}"
        return "test further" if before is None else "done"
    if isinstance(found, Restart):
        return "restart here" if found.point is point else "restart at another point"
    return found.value if isinstance(found, Signal) else f"fail with {found.name}"
