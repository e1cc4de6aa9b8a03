"""The record of the calls that a backend took over. It holds numbers and text, within a bound."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ..analysis.table import Column, as_html, as_text

MOST_SITES, MOST_RECENT = 500, 1000
LONGEST_MESSAGE = 300  # characters; an exception's text can hold a whole array
LEVEL = 1e-6  # two values of f that agree to this share count as equal

_lock = threading.Lock()  # one for all logs, so that a log can be pickled


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()  # a thread that held the old one does not exist in a forked child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Attempt(NamedTuple):
    """How one solver did on one call."""

    fun: float  # half the sum of squares, for a fit
    success: bool | None  # None if an exception ended it
    message: str
    calls: int = 0  # of the objective, those for differences included
    seconds: float = 0.0
    feasible: bool = True  # as far as is known

    @classmethod
    def ended_by(cls, error: BaseException) -> Attempt:
        """Return the attempt that an exception ended."""
        return cls(math.nan, None, f"{type(error).__name__}: {error}"[:LONGEST_MESSAGE])

    @property
    def merit(self) -> float:
        """f, if it can be set against another solver's."""
        return self.fun if self.feasible and not math.isnan(self.fun) else math.inf


class Call(NamedTuple):
    """One call of a SciPy function. `scipy` is None unless SciPy solved it too."""

    caller: str
    scipy_method: str
    our_method: str
    variables: int
    ours: Attempt | None  # None if SciPy's run, which comes first, ended in an exception
    scipy: Attempt | None = None


@dataclass
class Totals:
    """The sums over one solver's attempts at one site."""

    calls: int = 0
    seconds: float = 0.0
    succeeded: int = 0
    failed: int = 0
    raised: int = 0
    lower: int = 0  # how often it reached a lower f than the other solver
    fun: float = math.nan  # the latest
    complaint: str = ""  # the message of the latest attempt that did not succeed

    def add(self, attempt: Attempt) -> None:
        self.calls += attempt.calls
        self.seconds += attempt.seconds
        self.succeeded += attempt.success is True
        self.failed += attempt.success is False
        self.raised += attempt.success is None
        self.fun = attempt.fun
        if not attempt.success:
            self.complaint = attempt.message

    @property
    def outcome(self) -> str:
        counts = {"succeeded": self.succeeded, "failed": self.failed, "raised": self.raised}
        return ", ".join(f"{count} {word}" for word, count in counts.items() if count) or "-"


@dataclass
class Site:
    """The calls from one line of code that name one method."""

    caller: str
    scipy_method: str
    our_method: str
    runs: int = 0
    variables: int = 0  # the most in any run
    ours: Totals = field(default_factory=Totals)
    scipy: Totals = field(default_factory=Totals)
    compared: int = 0
    declined: int = 0  # calls that went to SciPy after all; they are not among the runs
    reason: str = ""  # for the latest of those

    def add(self, call: Call) -> None:
        self.runs += 1
        self.variables = max(self.variables, call.variables)
        for totals, attempt in ((self.ours, call.ours), (self.scipy, call.scipy)):
            if attempt is not None:
                totals.add(attempt)
        self.compared += call.scipy is not None
        if call.ours is not None and call.scipy is not None:
            ours, theirs = call.ours.merit, call.scipy.merit
            if not math.isclose(ours, theirs, rel_tol=LEVEL):
                (self.ours if ours < theirs else self.scipy).lower += 1


class BackendLog:
    """The calls that `use_course_methods` took over. `len` counts them, and it prints as a table.

    Attributes
    ----------
    sites : list
        The table's rows, one for each calling line and method: `caller`, `scipy_method`,
        `our_method`, `runs`, `variables`, and `declined` with its `reason`. `ours`, and in compare
        mode `scipy`, hold the totals `calls`, `seconds`, `succeeded`, `failed`, `raised` and
        `lower`, and the latest `fun`. Sites beyond 500 share one row.
    recent : deque
        The latest 1000 calls. Their `ours` and `scipy` hold `fun`, `success`, `message`, `calls`
        and `seconds`.
    """

    def __init__(self) -> None:
        self.recent: deque[Call] = deque(maxlen=MOST_RECENT)
        self._sites: dict[tuple[str, str, str], Site] = {}

    @property
    def sites(self) -> list[Site]:
        with _lock:
            return list(self._sites.values())

    def __len__(self) -> int:
        return sum(site.runs for site in self.sites)

    def _add(self, call: Call) -> None:
        with _lock:
            self._site(call[:3]).add(call)
            self.recent.append(call)

    def _add_declined(self, key: tuple[str, str, str], reason: str) -> None:
        with _lock:
            site = self._site(key)
            site.declined, site.reason = site.declined + 1, reason[:LONGEST_MESSAGE]

    def _site(self, key: tuple[str, str, str]) -> Site:
        if key not in self._sites and len(self._sites) >= MOST_SITES:
            key = ("elsewhere", "-", "-")
        if key not in self._sites:
            self._sites[key] = Site(*key)
        return self._sites[key]

    def __repr__(self) -> str:
        return as_text(*self._table()) if self._sites else "No call was taken over."

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[list[Column], list[str]]:
        sites = self.sites
        compared = any(site.compared for site in sites)
        rows = [row for site in sites for row in (_both if compared else _ours_alone)(site)]
        headings = _COMPARED_COLUMNS if compared else _COLUMNS
        columns = [
            Column(heading, form, [row[i] for row in rows])
            for i, (heading, form) in enumerate(headings.items())
        ]
        return columns, [note for site in sites for note in _notes(site)]


_COLUMNS = {"caller": "s", "SciPy's": "s", "ours": "s", "runs": "d", "variables": "d"}
_COLUMNS |= {"calls": "d", "last f": ".7g", "outcome": "s"}
_COMPARED_COLUMNS = {"caller": "s", "method": "s", "runs": "d", "variables": "d", "lower f": "d"}
_COMPARED_COLUMNS |= {"calls": "d", "seconds": ".3f", "last f": ".9g", "outcome": "s"}


def _ours_alone(site: Site) -> list[tuple[object, ...]]:
    names, ours = (site.caller, site.scipy_method, site.our_method), site.ours
    return [(*names, site.runs, site.variables, ours.calls, ours.fun, ours.outcome)]


def _both(site: Site) -> list[tuple[object, ...]]:
    sides = (site.caller, site.scipy_method, site.scipy), ("", site.our_method, site.ours)
    return [
        (caller, name, site.runs, site.variables, t.lower, t.calls, t.seconds, t.fun, t.outcome)
        for caller, name, t in sides
    ]


def _notes(site: Site) -> list[str]:
    sides = (site.scipy_method, site.scipy), (site.our_method, site.ours)
    notes = [f"{site.caller}, {name}: {t.complaint}" for name, t in sides if t.complaint]
    if site.declined:
        notes.append(f"{site.caller}: {site.declined} left to SciPy, because {site.reason}")
    return notes
