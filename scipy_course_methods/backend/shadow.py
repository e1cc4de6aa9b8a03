"""Solves a call twice: SciPy in the open, and then our method unseen.

Compare mode gives the program SciPy's answer, and ``keep="best"`` the better one.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from scipy.optimize import HessianUpdateStrategy

from ..analysis.entrants import real_scipy
from .log import LEVEL, Attempt
from .minimize import FEASIBLE
from .replacement import Given, Replacement, Reply, Settings
from .side_effects import ProgramState, unseen
from .tracking import Meter, Remembering, is_near

# The values that turn off the callback and the printing of the second run.
SILENT = {"callback": None, "disp": 0, "iprint": 0, "verbose": 0}


class BothSolvers:
    """One call. SciPy runs first, so nothing that our run does can change its answer.

    However `answer` ends, `ours`, `theirs`, `kept` and `resolution` hold what the log needs.
    """

    def __init__(
        self, replacement: Replacement, given: Given, method: Any, settings: Settings
    ) -> None:
        self._replacement, self._given, self._method, self._settings = (
            replacement,
            given,
            method,
            settings,
        )
        self._quiet = _quiet_copy(given)
        self._state = ProgramState(
            value for name, value in given.items() if name not in ("x0", "callback")
        )
        self._objective = Remembering(given[replacement.objective], replacement.value_of)
        stops_on_true = replacement.method(given).lower() == "trust-constr"
        self._callback = _Callback(given.get("callback"), stops_on_true)
        self.ours: Attempt | None = None
        self.theirs: Attempt | None = None
        self.kept = ""

    @property
    def resolution(self) -> float:
        """The difference in f that means nothing, even where f goes to 0.

        There f is quadratic in the error of x. Two answers that are both within the share LEVEL of
        the way from x0 thus differ by up to LEVEL^2 f(x0).
        """
        start = abs(self._objective.first_value)
        return LEVEL**2 * start if math.isfinite(start) else 0.0

    def answer(self, function: Callable[..., Any]) -> Any:
        """Return what the program gets. `function` is SciPy's own."""
        keeps_best = self._settings.keep == "best"
        with real_scipy():
            try:
                theirs = self._by_scipy(function)
            except Exception:  # some libraries end a run in this way when they are content
                if keeps_best and (ours := self._by_ours()) and self._keep_ours(ours):
                    return ours.answer
                raise
            ours = self._by_ours(theirs)
            if keeps_best:
                self.kept = "scipy"
                if (
                    ours
                    and self.theirs
                    and is_better(ours.attempt, self.theirs)
                    and self._keep_ours(ours)
                ):
                    return ours.answer
                self._end_at(theirs.x)
            return theirs.answer

    def _by_scipy(self, function: Callable[..., Any]) -> Reply:
        given = {**self._given, self._replacement.objective: self._objective}
        if callable(given.get("callback")):
            given["callback"] = self._callback
        try:
            reply = self._replacement.by_scipy(given, function)
        except BaseException as error:
            self.theirs = self._objective.completing(Attempt.ended_by(error))
            raise
        self.theirs = self._objective.completing(reply.attempt)
        return reply._replace(attempt=self.theirs)

    def _by_ours(self, theirs: Reply | None = None) -> Reply | None:
        """Return our reply, or None if we raised, or the callback has said that it is enough."""
        if self._callback.stopped:
            return None
        self._state.save(self._objective.calls)
        meter = Meter(self._objective.function)
        given = {**self._quiet, self._replacement.objective: meter}
        try:
            reply = unseen(self._replacement.by_ours, given, self._method, self._settings)
            reply = self._measured(reply._replace(attempt=meter.completing(reply.attempt)))
            if theirs is not None:
                self.theirs = self._measured(theirs).attempt
        except BaseException as error:
            self.ours = meter.completing(Attempt.ended_by(error))
            if not isinstance(error, Exception):  # an interrupt is meant for the program
                self._state.restore()
                raise
            self._rewind()
            return None
        self.ours = reply.attempt
        self._rewind()
        return reply

    def _measured(self, reply: Reply) -> Reply:
        """Return the reply with its feasibility measured, and not taken on trust."""
        try:
            violation = unseen(self._replacement.violation, self._given, reply.x)
        except Exception:
            return reply
        attempt = reply.attempt._replace(feasible=violation <= FEASIBLE, violation=violation)
        return reply._replace(attempt=attempt)

    def _rewind(self) -> None:
        """Leave the objective as SciPy's run left it.

        Repeating its last call reaches the state that cannot be saved, such as compiled code's.
        """
        try:
            self._objective.again()
        except Exception:  # our run has spent its budget
            self._state.restore()
            with suppress(Exception):
                self._objective.again()
        finally:
            self._state.restore()

    def _keep_ours(self, ours: Reply) -> bool:
        """Make our answer the one kept, unless the objective refuses a last call there."""
        if self._end_at(ours.x):
            self.kept = "ours"
        return self.kept == "ours"

    def _end_at(self, x: Any) -> bool:
        latest = self._objective.latest
        if latest is None or is_near(latest[0], x):
            return True
        try:
            self._objective.function(x.copy(), *latest[1], **latest[2])
        except Exception:
            self._state.restore()
            return False
        return True


def is_better(ours: Attempt, theirs: Attempt) -> bool:
    """Return whether our answer beats SciPy's: by feasibility, then success, then f.

    A success of SciPy's never gives way to a failure, on which the program might raise. A failure
    of SciPy's gives way to a success that is no higher.
    """
    if not (ours.feasible and theirs.feasible):
        return ours.feasible or (not theirs.feasible and ours.violation < theirs.violation)
    if theirs.success and not ours.success and math.isfinite(theirs.fun):
        return False
    is_level = math.isclose(ours.merit, theirs.merit, rel_tol=LEVEL)
    return ours.merit < theirs.merit or bool(is_level and ours.success and not theirs.success)


class _Callback:
    """The program's callback, with its signature, which notes whether it ended the run."""

    def __init__(self, callback: Any, stops_on_true: bool) -> None:
        self.__wrapped__, self._stops_on_true = callback, stops_on_true
        self.stopped = False

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        self.stopped = True  # which stands if it raises
        answer = self.__wrapped__(*args, **kwargs)
        self.stopped = self._stops_on_true and bool(answer)
        return answer


def _quiet_copy(given: Given) -> dict[str, Any]:
    """Return the arguments without callback or printing, and safe from what SciPy's run changes."""
    quiet = {**given, "x0": copy.copy(given["x0"])}
    quiet |= {name: value for name, value in SILENT.items() if name in given}
    if "fun" not in given:  # the older functions print unless told not to
        quiet["disp"] = 0
    if options := given.get("options"):
        quiet["options"] = {name: options[name] for name in options if name not in SILENT}
    if isinstance(given.get("hess"), HessianUpdateStrategy):
        quiet["hess"] = copy.deepcopy(given["hess"])
    return quiet
