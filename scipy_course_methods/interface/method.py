"""Makes an algorithm into a ``method=`` callable: from SciPy's arguments to its result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeResult

from ..curvature.secant import SecantModel
from ..curvature.source import Hessians, refuse_if_oversized
from ..problem.arrays import Matrix, Vector, finite_vector, is_finite
from ..problem.calls import Calls, MapLike
from ..problem.feasible import FeasibleSet
from ..problem.objective import Objective, Point
from ..problem.sizes.from_gradient import auto_scale
from ..stopping.actions import P
from ..stopping.minimum.rules import RULES
from ..stopping.minimum.run import MinimumRun, OwnFailure, OwnTest
from ..stopping.twin import TwinTest
from .arguments import make_objective, read_feasible_set
from .driver import Algorithm, RunSummary, Setup, Task, solve
from .options import COMMON_OPTIONS, Options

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
        given = Arguments.take(fun, args, keywords)
        options, x0 = self.options.read(keywords, self.name), finite_vector("x0", x0)
        with np.errstate(all="ignore"):
            feasible = read_feasible_set(given.bounds, given.constraints, x0.size, self.name)
            x0 = feasible.nearest(x0)
        set_up = partial(self._set_up, given, feasible, options)
        return solve(given.task(self.name, x0, feasible, options, set_up, self.stop_on_true))

    def _set_up(
        self,
        given: Arguments,
        feasible: FeasibleSet,
        options: OptionsT,
        x0: Vector,
        calls: Calls,
        workers: MapLike | None,
    ) -> Setup[Point]:
        objective = given.objective(x0, feasible, options, calls, workers)
        problem = Problem(objective, given.hess, given.hessp, given.args, options.max_dense_size)
        plan = self.plan(problem, options)
        algorithm = plan.algorithm
        if plan.hessians is not None or plan.state_fields is not None:  # its twin takes hess
            algorithm = updating(given.hess, algorithm, x0.size, options.max_dense_size)
        if not options.textbook_steps:
            scales = plan.in_units and not options.fixes_steps
            algorithm = _after_scaling(objective, algorithm, scales)
        parts = plan.hessians, plan.secant_model, plan.own_test, plan.own_failure
        run = MinimumRun(objective, options.tolerances(), *parts)
        maxiter, result = options.iteration_limit(x0.size), partial(self._result, plan, objective)
        return Setup(
            algorithm,
            objective.start(),
            run,
            RULES,
            maxiter,
            result,
            plan.state_fields,
            plan.matrix,
        )

    def _result(
        self, plan: Plan, objective: Objective, summary: RunSummary[Point]
    ) -> OptimizeResult:
        point = summary.point
        # These fields may cost calls, so the counts are read after them.
        fields = {} if plan.result_fields is None else plan.result_fields(point)
        result = basic_result(summary, objective.calls, self.twin_codes)
        result.update(fields, **objective.feasible.result_fields(point.x, point.gradient))
        if plan.state_fields is not None:
            result["niter"] = result.nit  # trust-constr has both
        if plan.hessians is not None:
            result["nhev"] = objective.calls.nhev
        return result


class Arguments(NamedTuple):
    """`minimize`'s own arguments, as it hands them to a method beside the options."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any
    callback: Any
    twin: TwinTest | None  # the backend adds this

    @classmethod
    def take(cls, fun: Callable[..., Any], args: Any, keywords: dict[str, Any]) -> Arguments:
        """Take them out of the keywords, which leaves the options."""
        others = (keywords.pop(name, None) for name in cls._fields[2:])
        return cls(fun, args if isinstance(args, tuple) else (args,), *others)

    def task(
        self,
        name: str,
        x0: Vector,
        feasible: FeasibleSet,
        options: Options,
        set_up: Callable[[Vector, Calls, MapLike | None], Setup[Any]],
        stop_on_true: bool,
    ) -> Task:
        """Return the task of solving this problem from a start that is within the bounds."""
        has_jac = callable(self.jac)
        identity = feasible.lower, feasible.upper, self.constraints, has_jac, self.hess, self.hessp
        return Task(
            name, x0, options, set_up, identity, has_jac, self.callback, stop_on_true, self.twin
        )

    def objective(
        self,
        x0: Vector,
        feasible: FeasibleSet,
        options: Options,
        calls: Calls,
        workers: MapLike | None,
    ) -> Objective:
        """Return f with its gradient or its finite differences."""
        return make_objective(self.fun, x0, self.args, self.jac, feasible, options, calls, workers)


def updating(hess: Any, algorithm: Algorithm[P], size: int, max_dense_size: int) -> Algorithm[P]:
    """Return the algorithm, with each step shown to `hess` if that is a strategy.

    The strategy only watches. A method that steps by it works on a copy, which it may restart.
    """
    if not isinstance(hess, HessianUpdateStrategy) or size > max_dense_size:
        return algorithm
    hess.initialize(size, "hess")

    def watched(previous: P) -> Iterator[P]:
        for point in algorithm(previous):
            step, change = point.x - previous.x, point.gradient - previous.gradient
            if step.any() and change.any() and is_finite(change):
                hess.update(step, change)
            previous = point
            yield point

    return watched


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
