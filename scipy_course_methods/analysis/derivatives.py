"""Checks a user's gradient and Hessian against their function, entry by entry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..interface import checks
from ..interface.arguments import make_differences
from ..problem.arrays import EPS, Mask, Matrix, Vector, as_matrix, as_vector, finite_vector, norm
from ..problem.calls import Calls
from ..problem.differences import Differences
from ..problem.function import Function
from ..problem.sizes.sizing import Sizing
from .optimality import MOST_VARIABLES
from .subject import CENTRAL, Statement, Subject

MARGIN = 10.0  # an entry is wrong only if it is off by this many times the estimate's own error
# An entry of x below this in magnitude is taken for a zero, which says nothing of its size.
SMALLEST_SIZE = 1e-6
SHOWN = 10  # the most mismatches that a report prints


class Mismatch(NamedTuple):
    """An entry of a derivative that disagrees with the function."""

    name: str
    entry: tuple[int, ...]
    given: float
    estimate: float


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """What `check_derivatives` found. It is true if nothing is wrong.

    Attributes
    ----------
    checked : tuple of str
        The arguments that were checked.
    mismatches : list of (name, entry, given, estimate)
        The entries that are wrong, as named tuples.
    """

    checked: tuple[str, ...]
    mismatches: list[Mismatch]

    def __bool__(self) -> bool:
        return not self.mismatches

    def __repr__(self) -> str:
        wrong = {each.name for each in self.mismatches}
        lines = [f"{name} agrees with fun" for name in self.checked if name not in wrong]
        lines += [
            f"{name}{list(entry)} is {given:.8g}, but fun gives {estimate:.8g}"
            for name, entry, given, estimate in self.mismatches[:SHOWN]
        ]
        if len(self.mismatches) > SHOWN:
            lines.append(f"and {len(self.mismatches) - SHOWN} more entries")
        return "\n".join(lines)


def check_derivatives(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    rtol: float = 1e-5,
) -> DerivativeReport:
    """Name the entries of `jac`, `hess` or `hessp` that disagree with `fun` at a point.

    Parameters
    ----------
    fun, args, jac, hess, hessp, bounds
        As in `scipy.optimize.minimize`. Nothing is called outside the bounds, and a variable that
        they fix is not checked.
    constraints
        As in `minimize`. The `jac` of each is checked against its own function.
    x : array_like
        The point. Many mistakes vanish where variables are 0, 1 or equal, so avoid such points.
    rtol : float, default 1e-5
        The relative error that an entry may have, beyond that of the differences.

    Returns
    -------
    DerivativeReport

    Examples
    --------
    >>> check_derivatives(lambda x: x[0] * x[1] ** 2, [2, 3], jac=lambda x: x[1] * x[::-1])
    jac[1] is 6, but fun gives 12
    """
    x, rtol = finite_vector("x", x), checks.nonnegative("rtol", rtol)
    given = {"jac": jac, "hess": hess, "hessp": hessp}
    given = {name: each for name, each in given.items() if each is not None}
    if given.keys() - {"jac"} and x.size > MOST_VARIABLES:
        checks.refuse("the size of x", f"at most {MOST_VARIABLES} to check a Hessian", x.size)
    if jac is True:
        both = fun
        fun, given["jac"] = (lambda *at: both(*at)[0]), (lambda *at: both(*at)[1])
    statement = Statement(fun, args, bounds=bounds, constraints=constraints)
    with Calls() as calls:
        functions = {name: calls.guard(name, given[name], statement.arguments) for name in given}
        scale = np.minimum(Sizing(np.where(np.abs(x) < SMALLEST_SIZE, 0.0, x)).least_sizes, 1.0)
        subject = Subject(statement, x, calls, scale)
        if (subject.x != x).any():
            checks.refuse("x", "inside the bounds", x)
        blocks = {f"{b.name}.jac": b for b in subject.rows.blocks if callable(b.jacobian)}
        if not (given or blocks):
            raise ValueError("one of jac, hess and hessp, or a constraint's jac, must be given")
        found = _check(subject, functions, rtol) if given else []
        for name, block in blocks.items():
            assert isinstance(block.values, Function)
            estimate = _jacobian(subject, block.values)
            found += _mismatches(name, _dense(block.jacobian_at(x, block.lower)), *estimate, rtol)
    return DerivativeReport((*given, *blocks), found)


def _check(subject: Subject, given: dict[str, Callable[..., Any]], rtol: float) -> list[Mismatch]:
    x, objective, point = subject.x, subject.objective, subject.point()
    if not point.finite:
        checks.refuse("x", "a point at and near which fun is finite", x)
    assert objective.differences is not None
    gradient_error = subject.gradient_error(point)
    slope, error = _estimate(objective.differences, x, point.value)
    found = []
    if "jac" in given:
        claimed = as_vector("the value of jac", given["jac"](x.copy()), x.size)
        found = _mismatches("jac", claimed, slope, np.where(_fixed(subject), np.inf, error), rtol)
    if given.keys() == {"jac"}:
        return found
    # A jac that has passed gives a far better Hessian than fun does.
    trusted = "jac" in given and not found
    source = given["jac"] if trusted else np.errstate(all="ignore")(objective.gradient)
    gradient = Function("jac", source, (), subject.calls, scalar=False)
    if not trusted:
        gradient.noise.assume(precision=EPS ** (2 / 3), level=norm(gradient_error))
    hessian, error = _jacobian(subject, gradient)
    error[_fixed(subject)] = np.inf
    for name in sorted(given.keys() - {"jac"}):
        found += _mismatches(name, _matrix(name, given[name], x), hessian, error, rtol)
    return found


def _fixed(subject: Subject) -> Mask:
    return np.full(subject.x.size, np.equal(subject.box.lower, subject.box.upper))


def _jacobian(subject: Subject, function: Function) -> tuple[Matrix, Matrix]:
    """Return the Jacobian of a vector function, and the likely error of each entry."""
    differences = make_differences(function, subject.size, subject.box, CENTRAL)
    columns, error = _estimate(differences, subject.x, function(subject.x))
    # A value that is small by cancellation still has the rounding error of its terms.
    error += function.precision * np.outer(1 / differences.steps, subject.size @ np.abs(columns))
    error[_fixed(subject)] = np.inf
    return columns.T, error.T


def _estimate(differences: Differences, x: Vector, value: Any) -> tuple[Matrix, Matrix]:
    """Return a derivative by differences of fourth order, and the likely error of each entry."""
    central = differences.derivative(x, value)
    differences.extrapolate()
    better = differences.derivative(x, value)
    rounding = differences.function.noise(value) / differences.steps
    return better, (np.abs(better - central).T + rounding).T


def _matrix(name: str, function: Callable[..., Any], x: Vector) -> Matrix:
    value: Any
    if name == "hessp":
        products = (function(x.copy(), unit) for unit in np.eye(x.size))
        return np.column_stack([as_vector("the value of hessp", p, x.size) for p in products])
    if isinstance(value := function(x.copy()), LinearOperator):
        value = np.column_stack([value @ unit for unit in np.eye(value.shape[1])])
    return _dense(as_matrix("the value of hess", value, x.size, x.size))


def _dense(matrix: Any) -> Matrix:
    dense: Matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    return dense


def _mismatches(
    name: str, given: Matrix, estimate: Matrix, error: Matrix, rtol: float
) -> list[Mismatch]:
    wrong = np.abs(given - estimate) > rtol * np.abs(estimate) + MARGIN * error
    entries = (tuple(map(int, entry)) for entry in np.argwhere(wrong | ~np.isfinite(given)))
    return [Mismatch(name, at, float(given[at]), float(estimate[at])) for at in entries]
