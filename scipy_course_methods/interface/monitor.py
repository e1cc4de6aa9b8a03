"""Lets the user watch a run: callback, history, iteration table, progress bar and summary."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from ..problem.arrays import Matrix, Vector, norm
from ..problem.calls import Calls
from ..problem.objective import Point, StepRecord
from .callbacks import Callback
from .options import Options


@dataclass(frozen=True, eq=False)
class Iteration:
    """One entry of ``result.history``: an iterate, and the step that led to it.

    Entry 0 is the start. Counts and time are running totals. A field is None where the method has
    no such thing, and so are those of the step at the start, or if a stopping rule made the step.
    """

    nit: int
    x: Vector
    fun: float
    """f at x. In a fit, that is the cost."""
    gradient_norm: float
    """The largest absolute entry of the gradient, less what the constraints absorb.

    It is not the Euclidean norm, which is ``numpy.linalg.norm(entry.gradient)``.
    """
    constr_violation: float
    step_norm: float
    """The distance from the previous entry; 0 after a rejected trust-region step."""
    step: float | None
    """The step length that the line search chose."""
    radius: float | None
    """The trust radius within which this iteration's step was sought."""
    nfev: int
    njev: int
    nhev: int
    time: float
    gradient: Vector | None = None
    """The gradient of f at x."""
    direction: Vector | None = None
    """The search direction or the trust-region step p, from the previous entry's x."""
    trial_steps: tuple[float, ...] | None = None
    """The step lengths that the line search tried, in order."""
    ratio: float | None = None
    """A trust-region step's actual decrease over its predicted one; -inf where f is undefined."""
    rejected: Vector | None = None
    """The trial point x + p, if this iteration rejected its trust-region step."""
    cg_iterations: int | None = None
    """The conjugate-gradient iterations that `course_newton_cg` spent on the direction."""
    matrix: Matrix | None = None
    """With ``history="matrices"``: H of `course_bfgs` or B of `course_sr1`, after the update."""


class History(list[Iteration]):
    """A list of iterations that prints briefly, so that printing a result stays readable."""

    def __repr__(self) -> str:
        return f"<history of {len(self)} entries>"


class Monitor:
    """Passes each iteration on to whatever the options ask for."""

    def __init__(
        self, name: str, options: Options, calls: Calls, callback: Callback | None = None
    ) -> None:
        self._options, self.calls, self._callback = options, calls, callback
        self._records = bool(options.history or options.return_all or options.verbose)
        self._history = History()
        self.replayed: int | None = None  # the calls that a checkpoint answered
        self.rules: dict[str, None] = {}  # the stopping rules that have acted, as an ordered set
        self._bar = progress_bar(name, options.maxiter) if options.progress else None
        self.active = self._records or callback is not None or self._bar is not None

    def describe_by(
        self, describe: Callable[[Any], dict[str, Any]] | None, matrix: Callable[[], Matrix] | None
    ) -> None:
        """Take the sources of the callback's further fields, and of the quasi-Newton matrix."""
        self._describe = describe
        self._matrix = matrix if self._options.history == "matrices" else None

    def begin(self, start: Point) -> None:
        """Note the starting point, for which there is no callback."""
        self._previous = start
        if self._options.verbose:
            print(f"{'iter':>6}{'nfev':>8}{'f':>17}", *(f"{title:>10}" for title in _COLUMNS))
        if self._records:
            self._record(start, 0)

    def report(self, point: Point, iteration: int) -> bool:
        """Note an iteration; return whether the callback wants to stop."""
        if self._records:
            self._record(point, iteration)
        if self._bar is not None:
            self._bar.set_postfix_str(f"f={point.value:.6g} |g|={point.optimality:.1e}", False)
            self._bar.update()
        if self._callback is None:
            return False
        calls = self.calls
        state = OptimizeResult(
            x=point.x.copy(), fun=point.value, nit=iteration, nfev=calls.nfev, njev=calls.njev
        )
        if self._describe is not None:
            state.update(self._describe(point), niter=iteration)
        return self._callback(state)

    def note_rule(self, name: str, action: str) -> None:
        """Note that a stopping rule has acted."""
        self.rules[name] = None
        if self._options.verbose:
            print(f"{'':6}  rule {name}: {action}")

    def close(self) -> None:
        """Take down the progress bar."""
        if self._bar is not None:
            self._bar.close()

    def finish(self, result: OptimizeResult) -> OptimizeResult:
        """Add the records to the result, and print the summary."""
        options = self._options
        if self.replayed is not None:
            result["replayed"] = self.replayed
        if options.history:
            result["history"] = self._history
        if options.return_all:
            result["allvecs"] = [entry.x.copy() for entry in self._history]
        if options.disp or options.verbose:
            print_summary(result)
        if options.verbose:
            _print_termination(result.termination)
        return result

    def _record(self, point: Point, iteration: int) -> None:
        calls, options = self.calls, self._options
        entry = Iteration(
            nit=iteration,
            x=point.x.copy(),
            fun=float(point.value),
            gradient_norm=float(point.optimality),
            constr_violation=float(point.violation),
            step_norm=float(norm(point.x - self._previous.x)),
            step=None if point.step is None else float(point.step),
            radius=None if point.radius is None else float(point.radius),
            nfev=calls.nfev,
            njev=calls.njev,
            nhev=calls.nhev,
            time=calls.seconds,
            gradient=point.gradient.copy() if options.history else None,
            matrix=None if self._matrix is None else self._matrix(),
            **_step_fields(point.record if options.history or options.verbose else None),
        )
        self._previous = point
        if options.history or options.return_all:
            self._history.append(entry)
        if options.verbose:
            numbers = (getattr(entry, attribute) for attribute in _COLUMNS.values())
            cells = (f"{'-':>10}" if number is None else f"{number:10.2e}" for number in numbers)
            print(f"{entry.nit:6d}{entry.nfev:8d}{entry.fun:17.8e}", *cells)


def _step_fields(record: StepRecord | None) -> dict[str, Any]:
    if record is None:
        return {}
    return {
        "direction": record.direction.copy(),
        "trial_steps": None
        if record.trial_steps is None
        else tuple(map(float, record.trial_steps)),
        "ratio": None if record.ratio is None else float(record.ratio),
        "rejected": None if record.rejected is None else record.rejected.copy(),
        "cg_iterations": record.cg_iterations,
    }


_COLUMNS = {
    "gradient": "gradient_norm",
    "violation": "constr_violation",
    "moved": "step_norm",
    "step": "step",
    "radius": "radius",
    "ratio": "ratio",
}
_SUMMARY = {
    "nit": "Iterations",
    "nfev": "Function evaluations",
    "njev": "Gradient evaluations",
    "nhev": "Hessian evaluations",
}


def print_summary(result: OptimizeResult) -> None:
    """Print how a run ended, and what it cost."""
    print(result.message if result.success else f"Warning: {result.message}")
    print(f"         Current function value: {result.get('cost', result.fun):f}")
    for key, label in _SUMMARY.items():
        if key in result:
            print(f"         {label}: {result[key]}")


def _print_termination(termination: OptimizeResult) -> None:
    test, value, tolerance = (termination[key] for key in ("test", "value", "tolerance"))
    numbers = "" if math.isnan(value) else f", with {value:.2e} for a tolerance of {tolerance:.2e}"
    print(f"         Ended by: {test}{numbers}")


def progress_bar(name: str, total: int | None) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("the option progress needs tqdm: pip install tqdm") from error
    return tqdm(desc=name, total=total)
