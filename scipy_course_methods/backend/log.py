"""The record of the calls that a backend took over. It holds numbers and text, within a bound."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..analysis.table import Column, as_html, as_text

MOST_SITES = 500  # the most call sites that a log lists, which bounds its memory in a long program
MOST_RECENT = 1000  # the number of latest calls that a log keeps one by one
# The most characters kept of a message; an exception's text can hold a whole array.
LONGEST_MESSAGE = 300
LEVEL = 1e-6  # two values of f count as equal if they agree to this relative difference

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
    violation: float = math.nan  # of the constraints, if both solvers ran
    note: str = ""  # on a derivative that was set aside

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
    ours: Attempt | None  # None if SciPy's run came first, and a callback or an exception ended it
    scipy: Attempt | None = None
    kept: str = ""  # with keep="best", whose answer the program got: "ours" or "scipy"
    resolution: float = 0.0  # a difference in f up to this counts as none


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
    kept: int = 0  # how often keep="best" chose its answer
    note: str = ""  # the latest

    def add(self, attempt: Attempt) -> None:
        self.calls += attempt.calls
        self.seconds += attempt.seconds
        self.succeeded += attempt.success is True
        self.failed += attempt.success is False
        self.raised += attempt.success is None
        self.fun, self.note = attempt.fun, attempt.note or self.note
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
        self.ours.kept += call.kept == "ours"
        self.scipy.kept += call.kept == "scipy"
        self.compared += call.scipy is not None
        if call.ours is not None and call.scipy is not None:
            ours, theirs = call.ours.merit, call.scipy.merit
            if not math.isclose(ours, theirs, rel_tol=LEVEL, abs_tol=call.resolution):
                (self.ours if ours < theirs else self.scipy).lower += 1


class BackendLog:
    """The calls that `use_course_methods` took over. `len` counts them, and it prints as a table.

    Attributes
    ----------
    sites : list
        The table's rows, one for each calling line and method: `caller`, `scipy_method`,
        `our_method`, `runs`, `variables`, and `declined` with its `reason`. `ours`, and in compare
        mode `scipy`, hold the totals `calls`, `seconds`, `succeeded`, `failed`, `raised`,
        `lower` and `kept`, and the latest `fun` and `note`. Sites beyond 500 share one row.
    recent : deque
        The latest 1000 calls. Their `ours` and `scipy` hold `fun`, `success`, `message`, `calls`
        and `seconds`. With ``keep="best"``, `kept` is "ours" or "scipy".
    left : dict
        Counts the calls that were never offered to our methods, by (caller, method, reason).
    notes : list of str
        What else the report says, such as what the backend could not reach.
    """

    def __init__(self) -> None:
        self.recent: deque[Call] = deque(maxlen=MOST_RECENT)
        self._sites: dict[tuple[str, str, str], Site] = {}
        self.left: dict[tuple[str, str, str], int] = {}
        self.notes: list[str] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"left": {}, "notes": []} | state)  # which older pickles lack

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

    def _add_left(self, caller: str, method: str, reason: str) -> None:
        key = caller, method[:LONGEST_MESSAGE], reason[:LONGEST_MESSAGE]
        with _lock:
            if key not in self.left and len(self.left) >= MOST_SITES:
                key = ("elsewhere", "-", "of reasons that the log has no room for")
            self.left[key] = self.left.get(key, 0) + 1

    def _add_note(self, note: str) -> None:
        with _lock:
            if note not in self.notes:
                self.notes.append(note)

    def _site(self, key: tuple[str, str, str]) -> Site:
        if key not in self._sites and len(self._sites) >= MOST_SITES:
            key = ("elsewhere", "-", "-")
        if key not in self._sites:
            self._sites[key] = Site(*key)
        return self._sites[key]

    def __repr__(self) -> str:
        columns, notes = self._table()
        heading = Column("No call was taken over.", "s", [])
        return as_text(columns if self._sites else [heading], notes)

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
        notes = [note for site in sites for note in _notes(site)]
        for (caller, method, reason), count in self.left.copy().items():
            notes.append(f"{caller}, {method}: {count} left to SciPy, because {reason}")
        return columns, notes + self.notes


# The heading and format of each column of the log when only our methods ran.
_COLUMNS = {"caller": "s", "SciPy's": "s", "ours": "s", "runs": "d", "variables": "d"}
_COLUMNS |= {"calls": "d", "last f": ".7g", "outcome": "s"}
# The heading and format of each column of the log when both solvers ran.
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
    if site.ours.note:
        notes.append(f"{site.caller}, {site.our_method}: {site.ours.note}")
    if site.ours.kept or site.scipy.kept:
        kept = f"{site.ours.kept} of ours and {site.scipy.kept} of SciPy's"
        notes.append(f"{site.caller}, {site.scipy_method}: of the answers, kept {kept}")
    if site.declined:
        notes.append(f"{site.caller}: {site.declined} left to SciPy, because {site.reason}")
    return notes
