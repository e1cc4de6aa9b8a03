"""Makes an algorithm into a ``method=`` callable: from SciPy's arguments to its result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from ..curvature.secant_model import SecantModel
from ..curvature.source import Hessians, refuse_if_oversized
from ..problem.arrays import Matrix, finite_vector
from ..problem.auto_scaling import auto_scale
from ..problem.calls import Calls
from ..problem.objective import Objective, Point
from ..stopping.minimum.rules import RULES
from ..stopping.minimum.run import MinimumRun, OwnFailure, OwnTest
from .arguments import make_objective, open_workers, read_feasible_set
from .callbacks import adapt_callback
from .checkpointing import attach_checkpoint
from .driver import Algorithm, RunSummary, drive
from .monitor import Monitor
from .options import COMMON_OPTIONS, Options
from .strategy import updating

OptionsT = TypeVar("OptionsT", bound=Options)
MethodT = TypeVar("MethodT", bound=Callable[..., OptimizeResult])
Fields = Callable[[Point], dict[str, Any]]


@dataclass(slots=True)
class Problem:
    """What a method is given to plan its run with."""

    objective: Objective
    hess: Any
    hessp: Any
    args: tuple[Any, ...]
    max_dense_size: int

    @property
    def size(self) -> int:
        return self.objective.x0.size

    def require_dense(self) -> None:
        """Refuse the problem if an n x n matrix would be too large."""
        refuse_if_oversized(self.size, self.max_dense_size)

    def hessians(self, form_up_to: float = 0) -> Hessians:
        """Return the source of Hessians; see `Hessians` for `form_up_to`."""
        return Hessians(
            self.objective, self.hess, self.hessp, self.args, form_up_to, self.max_dense_size
        )


@dataclass(slots=True)
class Plan:
    """A method's algorithm, bound to its parts, and what else the run needs to know of it."""

    algorithm: Algorithm[Point]
    hessians: Hessians | None = None  # if the method is of second order
    result_fields: Fields | None = None  # beyond those that every method has
    state_fields: Fields | None = None  # for the callback
    own_test: OwnTest | None = None
    own_failure: OwnFailure | None = None
    secant_model: SecantModel | None = None  # its own model of the curvature, if it has one
    matrix: Callable[[], Matrix] | None = None  # gives a copy of that model, for the history
    in_units: bool = True  # False if the user's options give the steps a scale of their own


@dataclass(frozen=True)
class Method(Generic[OptionsT]):
    """A method that keeps its iterates feasible."""

    name: str
    options: type[OptionsT]
    plan: Callable[[Problem, OptionsT], Plan]
    twin_codes: Mapping[int, int] = field(default_factory=dict)  # where its twin's codes differ
    stop_on_true: bool = False  # whether callback(intermediate_result) can return True to stop

    def solve(
        self, fun: Callable[..., Any], x0: Any, args: Any, keywords: dict[str, Any]
    ) -> OptimizeResult:
        """Run the method on what `minimize` hands over."""
        args = args if isinstance(args, tuple) else (args,)
        jac, hess, hessp, bounds, constraints, callback = split_arguments(keywords)
        options = self.options.read(keywords, self.name)
        with Calls(options.maxfun, options.maxtime, options.catch) as calls, ExitStack() as cleanup:
            x0 = finite_vector("x0", x0)
            feasible = read_feasible_set(bounds, constraints, x0.size, self.name)
            x0 = feasible.nearest(x0)
            workers = open_workers(options.workers, cleanup) if not callable(jac) else None
            problem = feasible.lower, feasible.upper, constraints, callable(jac), hess, hessp
            attach_checkpoint(options.checkpoint, calls, self.name, x0, vars(options), *problem)
            objective = make_objective(fun, x0, args, jac, feasible, options, calls, workers)
            plan = self.plan(Problem(objective, hess, hessp, args, options.max_dense_size), options)
            if callback is not None:
                callback = adapt_callback(callback, calls, self.stop_on_true)
            monitor = Monitor(self.name, options, calls, callback, plan.state_fields, plan.matrix)
            cleanup.callback(monitor.close)
            algorithm = plan.algorithm
            if plan.hessians is not None or plan.state_fields is not None:  # its twin takes hess
                algorithm = updating(hess, algorithm, x0.size, options.max_dense_size)
            run = MinimumRun(
                objective,
                options.tolerances(),
                plan.hessians,
                plan.secant_model,
                plan.own_test,
                plan.own_failure,
            )
            maxiter = options.iteration_limit(x0.size)
            if not options.textbook_steps:
                scales = plan.in_units and not options.fixes_steps
                algorithm = _after_scaling(objective, algorithm, scales)
            summary = drive(algorithm, objective.start(), run, RULES, monitor, maxiter)
            point = summary.point
            # These fields may cost calls, so the counts are read after them.
            fields = {} if plan.result_fields is None else plan.result_fields(point)
            result = basic_result(summary, calls, self.twin_codes)
            result.update(fields, **feasible.result_fields(point.x, point.gradient))
            if plan.state_fields is not None:
                result["niter"] = result.nit  # trust-constr has both
            if plan.hessians is not None:
                result["nhev"] = calls.nhev
        return monitor.finish(result)


def _after_scaling(
    objective: Objective, algorithm: Algorithm[Point], scales: bool
) -> Algorithm[Point]:
    """Return the algorithm with automatic scaling before its very first step."""

    def is_scaled(point: Point) -> Iterator[Point]:
        if not objective.is_scaled:
            with objective.calls.probing():
                auto_scale(objective, point, scales)
        return algorithm(point)

    return is_scaled


def split_arguments(keywords: dict[str, Any]) -> list[Any]:
    """Take `minimize`'s own arguments out of the keywords, which leaves the options."""
    names = ("jac", "hess", "hessp", "bounds", "constraints", "callback")
    return [keywords.pop(name, None) for name in names]


def basic_result(
    summary: RunSummary[Any], calls: Calls, twin_codes: Mapping[int, int]
) -> OptimizeResult:
    """Return the fields that every method's result has."""
    point, status, iterations, termination = summary
    return OptimizeResult(
        x=point.x,
        fun=np.float64(point.value),
        jac=point.gradient,
        success=status.success,
        status=twin_codes.get(status.code, status.code),
        message=status.message,
        nit=iterations,
        nfev=calls.nfev,
        njev=calls.njev,
        termination=termination,
    )


def kkt_fields(point: Point, calls: Calls, method: str = "course_constrained") -> dict[str, Any]:
    """Return the fields of trust-constr's state and result that any point has.

    Those that describe trust-constr's own algorithm have the values that mean "none in use".
    """
    return {
        "method": method,
        "tr_radius": np.inf if point.radius is None else point.radius,
        **dict.fromkeys(("constr_penalty", "barrier_parameter", "barrier_tolerance"), 0.0),
        **dict.fromkeys(("cg_niter", "cg_stop_cond"), 0),
        "grad": point.gradient.copy(),
        "lagrangian_grad": point.reduced.copy(),
        "optimality": point.optimality,
        "constr_violation": point.violation,
        "execution_time": calls.seconds,
        "nhev": calls.nhev,
    }


def scipy_method(**sections: str) -> Callable[[MethodT], MethodT]:
    """Finish a public method: fill in the shared parts of its docstring, and let shgo call it.

    A line of the docstring that reads ``{name}`` is replaced by the section of that name.
    """

    def finish(function: MethodT) -> MethodT:
        text = inspect.cleandoc(function.__doc__ or "")
        for name, section in {
            "arguments": _ARGUMENTS,
            "common": COMMON_OPTIONS,
            **sections,
        }.items():
            text = text.replace(f"{{{name}}}", section)
        function.__doc__ = text
        function.lower = _custom_name  # type: ignore[attr-defined]
        return function

    return finish


class _CustomName(str):
    """The answer to ``method.lower()``.

    shgo looks it up in a table, where "_custom" passes on everything. lmfit matches it against
    SciPy's names with `startswith`, and would silently run Nelder-Mead if none matched.
    """

    def startswith(self, *_: Any) -> NoReturn:
        raise TypeError(
            "This caller reads the method as the name of a SciPy solver and would not call it. "
            "With lmfit, use Minimizer(residual, params).scalar_minimize(method=method)."
        )


def _custom_name() -> str:
    return _CustomName("_custom")


_ARGUMENTS = """\
fun, x0, args, jac, hess, hessp, bounds, constraints, callback
    As in `scipy.optimize.minimize`, which passes them on, followed by the options."""
