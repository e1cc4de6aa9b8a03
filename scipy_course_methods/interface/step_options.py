"""The options of line searches and trust regions, and the parts that they select."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from ..problem.objective import Objective
from ..steps.region import TrustRegion, TunedTrustRegion
from ..steps.searches import TRIALS, Backtracking, BisectingAtKinks, Search, StrongWolfe
from ..steps.textbook import (
    BisectionStrongWolfe,
    BisectionWeakWolfe,
    FixedSteps,
    PlainBacktracking,
)
from . import checks
from .options import Options, TextbookOptions, option

DESCENDING = ("strong_wolfe", "weak_wolfe", "armijo", "exact", "limited")
EVERY_SEARCH = (*DESCENDING, "constant", "diminishing")
EXACT = 1e-10  # an exact search shrinks the slope by this factor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LineSearchOptions(Options):
    """The options of a line-search method. `LINE_SEARCH_OPTIONS` describes them."""

    SEARCHES: ClassVar[tuple[str, ...]] = DESCENDING  # those with which the method stays sound
    DEFAULT_SEARCH: ClassVar[str] = "strong_wolfe"
    PRINTED_SEARCH: ClassVar[str] = "armijo"
    DEFAULT_C2: ClassVar[float] = 0.9
    CROSSES_KINKS: ClassVar[bool] = False  # whether the default search bisects once it meets one

    line_search: str | None = option(None, checks.anything)
    c1: float = option(1e-4, checks.fraction)
    c2: float | None = option(None, checks.fraction)
    shrink: float = option(0.5, checks.fraction)
    step: float | None = option(None, checks.positive_finite)
    maxls: int = option(TRIALS, checks.count(1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.line_search is not None:
            checks.one_of(*self.SEARCHES)("line_search", self.line_search)
        if self.search_name.endswith("wolfe") and self.c1 >= self.curvature_factor:
            raise ValueError(f"c1 must be below c2, got c1={self.c1}, c2={self.curvature_factor}")

    @property
    def search_name(self) -> str:
        return self.line_search or (
            self.PRINTED_SEARCH if self.textbook_steps else self.DEFAULT_SEARCH
        )

    @property
    def fixes_steps(self) -> bool:
        return self.search_name in ("limited", "constant", "diminishing")

    @property
    def curvature_factor(self) -> float:
        if self.c2 is not None:
            return self.c2
        if self.textbook_steps:
            return 0.9
        return self.DEFAULT_C2 if self.c1 < self.DEFAULT_C2 else (1 + self.c1) / 2

    def search(self) -> Search:
        """Return a fresh line search as the options describe it."""
        c1, c2, length = self.c1, self.curvature_factor, self.step or 1.0
        match self.search_name, self.textbook_steps:
            case "strong_wolfe", False:
                search = StrongWolfe(c1, c2, self.maxls)
                by_default = self.CROSSES_KINKS and self.line_search is None
                return BisectingAtKinks(search) if by_default else search
            case "strong_wolfe", True:
                return BisectionStrongWolfe(c1, c2)
            case "armijo", False:
                return Backtracking(c1, self.shrink, self.maxls)
            case "armijo", True:
                return PlainBacktracking(c1, self.shrink)
            case "weak_wolfe", _:
                return BisectionWeakWolfe(c1, c2)
            case "exact", _:
                return StrongWolfe(0.0, EXACT, self.maxls)
            case "limited", _:
                return StrongWolfe(0.0, EXACT, self.maxls, longest=length)
        return FixedSteps(length, diminishing=self.search_name == "diminishing")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TrustRegionOptions(TextbookOptions):
    """The options of a trust-region method. `TRUST_REGION_OPTIONS` describes them."""

    DEFAULT_ETA: ClassVar[float] = 1e-3
    PRINTED_ETA: ClassVar[float] = 0.15  # the text leaves it open in (0, 1/4); this is SciPy's

    initial_trust_radius: float | None = option(None, checks.positive_finite)
    max_trust_radius: float = option(math.inf, checks.positive)
    eta: float | None = option(None, checks.number("in [0, 0.25)", lambda eta: 0 <= eta < 0.25))

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.initial_trust_radius or 0.0) > self.max_trust_radius:
            expected = f"at most max_trust_radius ({self.max_trust_radius})"
            checks.refuse("initial_trust_radius", expected, self.initial_trust_radius)

    def region(self, objective: Objective) -> TrustRegion:
        """Return a fresh trust region as the options describe it."""
        kind = TrustRegion if self.textbook else TunedTrustRegion
        eta = self.PRINTED_ETA if self.textbook else self.DEFAULT_ETA
        eta = eta if self.eta is None else self.eta
        return kind(objective, eta, self.initial_trust_radius, self.max_trust_radius)


LINE_SEARCH_OPTIONS = """\
c1, c2 : float
    The factors of the Armijo and the curvature condition. c1 is 1e-4 and c2 is 0.9 unless the
    method says otherwise.
shrink : float, default 0.5
    The Armijo search multiplies the step by this; outside textbook mode, by at most this.
step : float, default 1
    The longest step of the "limited" search, the "constant" step, or the first of the
    "diminishing" steps ``step / k``.
maxls : int, default 60
    The most trials in one interpolating search."""

TRUST_REGION_OPTIONS = """\
initial_trust_radius : float
    The first radius. The default suits the size of x0, and is 1 in textbook mode.
max_trust_radius : float, default inf
    The largest radius.
eta : float, default 0.001, or 0.15 in textbook mode
    A step is taken if f falls by more than this share of the predicted decrease."""
