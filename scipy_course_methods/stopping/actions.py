"""What the stopping sequence and its rules say to one another, and to the driver."""

from __future__ import annotations

import math
from enum import Enum
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from ..problem.arrays import Vector
from ..problem.objective import Point
from .criteria import Criterion
from .statuses import Status

P = TypeVar("P", bound=Point)


class Claim(NamedTuple):
    """That a criterion is met, because `value` <= `tolerance`. It is not yet a success."""

    criterion: Criterion
    value: float
    tolerance: float


class Estimate(NamedTuple, Generic[P]):
    """What is known of the decrease in f that is left at a point. NaN stands for unknown."""

    point: P
    stalled: bool = False  # whether the algorithm makes no more progress by itself
    decrease: float = math.nan  # inf if f does not curve upwards along the step
    tolerance: float = math.nan  # a decrease up to this is too small to matter or to see
    step: Vector | None = None  # that would bring the decrease
    reliable: bool = True  # False if much of the gradient lies outside the directions measured
    claim: Claim | None = None

    @property
    def is_small(self) -> bool:
        return self.decrease <= self.tolerance

    def meets(self, criterion: Criterion, *compared: float) -> Estimate[P]:
        """Add a claim on a value and a tolerance, which by default are those of the decrease."""
        return self._replace(claim=Claim(criterion, *(compared or (self.decrease, self.tolerance))))

    def at(self, point: P, stalled: bool = False) -> Estimate[P]:
        """Carry the estimate over to a point that is at least as good."""
        return self._replace(point=point, stalled=stalled)


class Signal(Enum):
    """The actions that need no point."""

    CONTINUE = "continue"  # the algorithm takes its next step
    WITHDRAW = "withdraw the claim"  # so it does, and a verified claim no longer holds


CONTINUE, WITHDRAW = Signal.CONTINUE, Signal.WITHDRAW


class Restart(NamedTuple, Generic[P]):
    """The algorithm starts afresh from this point, which may be the present one."""

    point: P


class Stop(NamedTuple, Generic[P]):
    """The run ends at this point. Only `TerminationTest` makes one."""

    point: P
    status: Status
    estimate: Estimate[P] | None = None
    overruled: Status | None = None  # the failure that SciPy's own test has made a success


# What a rule returns if it applies. With an `Estimate`, the next rule goes on from that. Anything
# else is an action, and ends the sequence. A `Status` is a failure.
Outcome: TypeAlias = Estimate[P] | Signal | Restart[P] | Status
