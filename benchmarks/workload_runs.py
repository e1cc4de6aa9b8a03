"""Catches a workload's call of SciPy, and solves that problem with SciPy and with our twin."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import scipy_course_methods as course
from scipy_course_methods.backend.dialects import DIALECTS
from scipy_course_methods.backend.hooks import Hook
from scipy_course_methods.backend.legacy import LEGACY
from scipy_course_methods.backend.minimize import named_method

SECONDS = 15  # a safety net; it is normally the budget of calls that cuts a run
CLOSE = 1e-6  # to SciPy's final f, relatively, and to feasibility
FITS = ("least_squares", "curve_fit")
FIT_OPTIONS = ("method", "ftol", "xtol", "gtol", "x_scale", "max_nfev", "maxfev", "diff_step")
FIT_OPTIONS += ("tr_solver", "tr_options", "verbose")
PRINTING = ("disp", "iprint", "return_all")

Given = dict[str, Any]


class Workload(NamedTuple):
    """A function that leads to a call of SciPy."""

    function: Callable[[], None]
    budget: int = 20_000  # calls for each run
    skip: int = 0  # the earlier calls of SciPy to let pass
    noisy: bool = False
    sampler: Any = None  # with reset() and exact(x), if the objective draws samples


class Cut(BaseException):
    """Ends a run that has used up its budget."""


class Caught(BaseException):
    """Leaves the library once its problem has been solved."""


@dataclass
class Run:
    """What one solver did. The status is ok, LIM (its own limit), FAIL, CUT (ours) or EXC."""

    budget: int
    status: str = "CUT"
    message: str = ""
    f: float = math.nan
    calls: int = 0
    seconds: float = 0.0
    reach: int | None = None  # the calls until f was as low as SciPy's final value
    trace: list[tuple[int, float, Any]] = field(default_factory=list)  # calls, f, x if constrained

    def counted(self, function: Any, note: Callable[[Any, Any], None] | None = None) -> Any:
        """Return the function, with its calls counted and its values passed to `note`."""

        def call(*args: Any, **kwargs: Any) -> Any:
            if self.calls >= self.budget or time.thread_time() - self._started > SECONDS:
                raise Cut
            self.calls += 1
            value = function(*args, **kwargs)
            if note is not None:
                note(args[0], value)
            return value

        return call if callable(function) else function

    def execute(self, solve: Callable[[], tuple[Any, float, str, str]]) -> Any:
        """Run a solver, which gives x, f, status and message. Return x, or None."""
        x, self._started = None, time.thread_time()
        try:
            x, self.f, self.status, self.message = solve()
        except Cut:
            pass
        except Exception as error:
            self.status, self.message = "EXC", f"{type(error).__name__}: {error}"
        self.seconds = time.thread_time() - self._started
        return x


def race(workload: Workload) -> tuple[str, int, list[Run]]:
    """Return the method, the size, and three runs: SciPy's, and ours with and without options."""
    passed = 0

    def catch(hook: Hook, args: tuple[Any, ...], kwargs: Given) -> Any:
        nonlocal passed
        given = dict(hook.signature.bind(*args, **kwargs).arguments)
        name, given = _restated(hook.name, given)
        has_twin = name in FITS or getattr(DIALECTS.get(name.lower()), "twin", None) is not None
        passed += has_twin
        if has_twin and passed > workload.skip:
            _remove(hooks)
            size = np.size(given.get("x0", given.get("p0")))
            raise Caught(name, size, _three_runs(workload, name, given))
        return hook.original(*args, **kwargs)

    hooks = [Hook(name, getattr(optimize, name), catch) for name in ("minimize", *LEGACY, *FITS)]
    try:
        for hook in hooks:
            hook.install()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            workload.function()
    except Caught as caught:
        return caught.args
    finally:
        _remove(hooks)
    raise RuntimeError("the workload did not call SciPy")


def _remove(hooks: list[Hook]) -> None:
    while hooks:
        hooks.pop().remove()


def _restated(function: str, given: Given) -> tuple[str, Given]:
    """Return the fit's name, or the method's, and the arguments for that fit or for `minimize`."""
    if function == "curve_fit":
        given |= given.pop("kwargs", {})
    if function in LEGACY:
        given = LEGACY[function].restated(given) | {"method": LEGACY[function].name}
        given["options"] = {k: v for k, v in given["options"].items() if k not in PRINTING}
        given["bounds"] = given.get("bounds") or None
    return function if function in FITS else named_method(given), given


def _three_runs(workload: Workload, name: str, given: Given) -> list[Run]:
    options = FIT_OPTIONS if name in FITS else ("options", "tol")
    bare = {key: value for key, value in given.items() if key not in options}
    runs = []
    for by_ours, arguments in ((False, given), (True, given), (True, bare)):
        if workload.sampler:
            workload.sampler.reset()
        run = Run(workload.budget)
        x = run.execute((_fit if name in FITS else _minimum)(run, name, by_ours, arguments))
        feasible = [(k, f) for k, f, at in run.trace if _violation(given, at) <= CLOSE]
        if x is None:
            run.f = min((f for _, f in feasible if not math.isnan(f)), default=math.nan)
        runs.append(run)
        target = runs[0].f + CLOSE * abs(runs[0].f)
        run.reach, run.trace = next((k for k, f in feasible if f <= target), None), []
        if workload.sampler:
            run.reach, run.f = None, math.nan if x is None else workload.sampler.exact(x)
    return runs


def _minimum(run: Run, name: str, by_ours: bool, given: Given) -> Callable[[], Any]:
    def note(x: Any, value: Any) -> None:
        f = float(np.squeeze(value[0] if given.get("jac") is True else value))
        run.trace.append((run.calls, f, np.array(x) if given.get("constraints") else None))

    arguments = given | {k: run.counted(given[k]) for k in ("jac", "hess", "hessp") if k in given}
    arguments |= {"fun": run.counted(given["fun"], note), "x0": np.array(given["x0"])}
    arguments["method"] = DIALECTS[name.lower()].twin if by_ours else name

    def solve() -> Any:
        result = optimize.minimize(**arguments)
        at_limit = result.status == (9 if arguments["method"] == "SLSQP" else 1)
        return result.x, float(result.fun), _status(result, at_limit), str(result.message)

    return solve


def _fit(run: Run, name: str, by_ours: bool, given: Given) -> Callable[[], Any]:
    key, data = ("f", given["ydata"]) if name == "curve_fit" else ("fun", 0.0)
    solver = getattr(course, f"course_{name}") if by_ours else getattr(optimize, name)

    def cost(value: Any) -> float:
        return float(np.sum((value - data) ** 2)) / 2

    def note(_: Any, value: Any) -> None:
        run.trace.append((run.calls, cost(value), None))

    arguments = given | {key: run.counted(given[key], note)}
    if "jac" in given:
        arguments["jac"] = run.counted(given["jac"])

    def solve() -> Any:
        result = solver(**arguments)
        if name == "curve_fit":
            return result[0], cost(given["f"](given["xdata"], *result[0])), "ok", ""
        return result.x, float(result.cost), _status(result, result.status == 0), result.message

    return solve


def _status(result: optimize.OptimizeResult, at_limit: bool) -> str:
    return "ok" if result.success else "LIM" if at_limit else "FAIL"


def _violation(given: Given, x: Any) -> float:
    """Return the largest violation of the constraints, which these libraries give as dicts."""
    constraints, worst = given.get("constraints") or (), 0.0
    for each in [constraints] if isinstance(constraints, dict) else constraints:
        value = np.atleast_1d(each["fun"](x, *each.get("args", ())))
        worst = max(worst, np.max(abs(value) if each["type"] == "eq" else -value, initial=0.0))
    return worst
