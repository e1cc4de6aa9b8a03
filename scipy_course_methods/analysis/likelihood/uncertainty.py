"""`estimate_uncertainty`: standard errors and profile-likelihood intervals, as a table."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import Bounds, brentq
from scipy.sparse.linalg import LinearOperator

from ...interface import checks
from ...interface.arguments import make_objective, read_bounds
from ...interface.options import Options, warn
from ...methods.bfgs import course_bfgs
from ...problem.arrays import Mask, Matrix, Vector, as_matrix, finite_vector, require_finite
from ...problem.calls import Calls
from ...subproblems.factor import cholesky
from ..table import Column, as_html, as_text
from .information import Information, Surface, measure

# The probability within one standard deviation of a normal distribution's mean.
ONE_SIGMA = float(special.erf(0.5**0.5))
# x is no minimiser if l can fall by more than this, as it does from a tenth of a standard error
# away.
AT_THE_MINIMUM = 5e-3
ROUGH = 1e-2  # the relative error in a variance above which the table has a note
# The note for a point that is not a minimiser; the reason is filled in.
NO_MINIMISER = "x is not a minimiser, so these are not its standard errors: {}. Minimise further."

# The error allowed in the end of a profile interval, as a share of its distance from x.
ACCURACY = 1e-4
FTOL = 1e-6  # the tolerance on l of each minimisation along a profile
# The least factor by which the distance from x grows until an interval's end is passed.
LEAST_GROWTH = 1.05
# The largest factor by which the distance from x grows until an interval's end is passed.
MOST_GROWTH = 4.0
# An interval is unbounded if its end lies beyond this many times both the parameter's standard
# error and its size.
FARTHEST = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """What `estimate_uncertainty` returns. It prints as a table."""

    x: Vector
    errors: Vector
    """The standard errors: inf if undetermined, NaN on a bound, a kink or a maximum."""
    covariance: Matrix
    """The inverse of the information matrix. A parameter's row and column are as its error."""
    correlation: Matrix
    """NaN in the row and column of a parameter without a finite error."""
    on_bound: Mask
    """The parameters that were held on a bound. The others' errors take them as known."""
    undetermined: Mask
    is_minimiser: bool
    intervals: Matrix | None
    """The lower and the upper end of each profile-likelihood interval, if they were asked for."""
    confidence: float | None
    names: tuple[str, ...]
    notes: tuple[str, ...]
    """The warnings that were given."""
    nfev: int
    njev: int

    def __repr__(self) -> str:
        return as_text(self._columns(), self.notes)

    def _repr_html_(self) -> str:
        return as_html(self._columns(), self.notes)

    def _columns(self) -> list[Column]:
        columns = [
            Column("parameter", "s", self.names),
            Column("value", ".6g", self.x.tolist()),
            Column("error", ".3g", self.errors.tolist()),
        ]
        if self.intervals is not None:
            ends = zip((f"{self.confidence:.1%} from", "to"), self.intervals.T, strict=True)
            columns += [Column(heading, ".6g", values.tolist()) for heading, values in ends]
        remarks = np.select([self.on_bound, self.undetermined], ["on a bound", "undetermined"], "")
        return [*columns, Column("", "s", remarks.tolist())] if any(remarks) else columns


def estimate_uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Callable[..., Any] | None = None,
    bounds: Any = None,
    scale: float = 1.0,
    names: Iterable[str] | None = None,
    profile: bool | float = False,
) -> Uncertainty:
    """Return the standard errors at the minimiser of a negative log-likelihood.

    The covariance is the inverse of the Hessian at x. That is measured by second differences over a
    hundredth of a standard error, along its own eigenvectors, and so in any units.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` is the negative log-likelihood, summed and not averaged over the data.
    x : array_like or OptimizeResult
        Its minimiser, or the result that holds it. Another point gives an `OptimizeWarning`.
    args, jac, hess, bounds
        As in `scipy.optimize.minimize`. Without `jac` or `hess`, the calls grow as n^2 and not n.
    scale : float
        `fun` is this times the negative log-likelihood: 2 for a chi-square, and 1 / m for a mean
        over m observations.
    names : sequence of str, optional
        The parameters' names in the table.
    profile : bool or float
        A confidence level, or True for that of one standard error, 68.3%. It asks for
        profile-likelihood intervals, which take about ten minimisations for each parameter.

    Returns
    -------
    Uncertainty
        With `errors`, `covariance` and `correlation`, and `intervals` for `profile`.

    Examples
    --------
    >>> import numpy as np
    >>> data = np.array([4.0, 6.0, 4.0, 6.0])
    >>> def normal(p):
    ...     return np.sum(np.log(p[1]) + 0.5 * ((data - p[0]) / p[1]) ** 2)
    >>> estimate_uncertainty(normal, [5, 1], names=["mean", "spread"])
    parameter  value  error
    mean           5    0.5
    spread         1  0.354
    """
    x = finite_vector("x", x["x"] if isinstance(x, dict) and "x" in x else x)
    args, scale = (
        args if isinstance(args, tuple) else (args,),
        checks.positive_finite("scale", scale),
    )
    labels, confidence = _read_names(names, x.size), _read_confidence(profile)
    box = read_bounds(bounds, x.size)
    if not np.allclose(box.nearest(x), x, rtol=1e-8, atol=0):
        checks.refuse("x", "within the bounds", x)
    with Calls() as calls:
        surface = Surface(
            make_objective(fun, box.nearest(x), args, jac, box, Options(), calls), scale
        )
        found = measure(surface, None if hess is None else _hessian(hess, x, args, calls))
        notes, intervals = _doubts(found, labels), None
        if confidence is not None:
            intervals = _intervals(surface, found, confidence, labels, notes)
    for note in notes:
        warn(note)
    covariance, errors, correlation = _marked(found)
    is_minimiser = not any(note.startswith(NO_MINIMISER[:20]) for note in notes)
    return Uncertainty(
        x=x,
        errors=errors,
        covariance=covariance,
        correlation=correlation,
        on_bound=found.on_bound,
        undetermined=found.undetermined & ~found.kinked,
        is_minimiser=is_minimiser,
        intervals=intervals,
        confidence=confidence,
        names=labels,
        notes=tuple(notes),
        nfev=calls.nfev,
        njev=calls.njev,
    )


def _read_names(names: Any, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x[{i}]" for i in range(size))
    labels = tuple(map(str, names)) if np.iterable(names) and not isinstance(names, str) else ()
    if len(labels) != size:
        checks.refuse("names", f"a sequence of {size} names", names)
    return labels


def _read_confidence(profile: Any) -> float | None:
    if profile is None or isinstance(profile, bool | np.bool_):
        return ONE_SIGMA if profile else None
    level = checks.number("True, False or a confidence level in (0, 1)", lambda p: 0 < p < 1)
    return float(level("profile", profile))


def _hessian(hess: Any, x: Vector, args: tuple[Any, ...], calls: Calls) -> Any:
    value = calls.guard("hess", hess, args)(x.copy())
    if isinstance(value, LinearOperator):
        value = np.transpose([value.matvec(unit) for unit in np.eye(value.shape[1])])
    matrix = as_matrix("the value of hess", value, x.size, x.size)
    require_finite("the value of hess", matrix)
    return matrix


def _doubts(found: Information, names: tuple[str, ...]) -> list[str]:
    notes = []
    if found.concave.any():
        involved = ", ".join(names[i] for i in np.flatnonzero(found.concave))
        notes.append(NO_MINIMISER.format(f"fun curves downwards in {involved}"))
    elif found.decrease > AT_THE_MINIMUM:
        notes.append(NO_MINIMISER.format(f"the log-likelihood can rise by {found.decrease:.2g}"))
    if found.kinked.any():
        involved = ", ".join(names[i] for i in np.flatnonzero(found.kinked))
        notes.append(f"fun is not smooth in {involved}, and has no Hessian. Use profile=True.")
    if found.accuracy > ROUGH:
        notes.append(
            f"The variances are known only to about {found.accuracy:.0%}, as fun is noisy or not "
            "smooth near x. Compute it more accurately, or use profile=True."
        )
    return notes


def _intervals(
    surface: Surface, found: Information, level: float, names: tuple[str, ...], notes: list[str]
) -> Matrix:
    z = float(special.ndtri((1 + level) / 2))
    profiles = [[Profile(surface, found, i, sign) for sign in (-1, 1)] for i in range(len(names))]
    intervals = np.array([[side.end(z) for side in pair] for pair in profiles])
    if (lowest := min(side.lowest for pair in profiles for side in pair)) < -AT_THE_MINIMUM:
        notes.append(NO_MINIMISER.format(f"a profile found a log-likelihood {-lowest:.2g} higher"))
    for name, pair in zip(names, profiles, strict=True):
        if not all(side.converged for side in pair):
            notes.append(f"The interval of {name} may be too short: a minimisation failed.")
    return intervals


def _marked(found: Information) -> tuple[Matrix, Vector, Matrix]:
    """Return the covariance, the errors and the correlations, with their inf and NaN."""
    covariance = found.covariance.copy()
    meaningless = found.on_bound | found.concave | found.kinked
    for which, mark in ((found.undetermined, np.inf), (meaningless, np.nan)):
        covariance[which] = covariance[:, which] = mark
    errors = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        return covariance, errors, np.clip(covariance / errors / errors[:, None], -1, 1)


class Profile:
    """The profile of one parameter on one side. Each minimisation starts from the ones before."""

    def __init__(self, surface: Surface, information: Information, i: int, sign: float) -> None:
        self._surface, self._i, self._sign = surface, i, sign
        covariance, self._others = information.covariance, np.arange(surface.x.size) != i
        is_known = covariance[i, i] > 0 and not information.undetermined[i]
        self._size = math.sqrt(covariance[i, i]) if is_known else information.sizes[i]
        self._tangent = sign * covariance[i] / covariance[i, i] if is_known else 0 * surface.x
        self._path: dict[float, tuple[Vector, float]] = {0.0: (surface.x, 0.0)}  # by distance
        given = (covariance - np.outer(self._tangent, sign * covariance[i]))[self._others]
        given = given[:, self._others]  # the others' covariance if this parameter is known
        is_usable = given.size and is_known and cholesky(given) is not None
        self._options: dict[str, Any] = {"hess_inv0": given} if is_usable else {}
        self.converged = True

    @property
    def lowest(self) -> float:
        return min(value for _, value in self._path.values())

    def end(self, z: float) -> float:
        """Return the parameter's value where sqrt(2 l) = z, or its bound if that comes first."""
        surface, i = self._surface, self._i
        bound = surface.upper[i] if self._sign > 0 else surface.lower[i]
        room = abs(bound - surface.x[i])
        near, far = 0.0, min(z * self._size, room)
        while (root := self._root(far)) < z:  # which is linear in the distance if l is quadratic
            if far == room or far > FARTHEST * max(self._size, surface.sizes[i]):
                return float(bound)
            growth = min(max(LEAST_GROWTH * z / max(root, 1e-9), LEAST_GROWTH), MOST_GROWTH)
            near, far = far, min(growth * far, room)
        distance = brentq(
            lambda t: min(self._root(t), 10 * z) - z, near, far, rtol=ACCURACY, xtol=1e-300
        )
        return float(surface.x[i] + self._sign * distance)

    def _root(self, distance: float) -> float:
        if distance not in self._path:
            self._path[distance] = self._minimise(distance)
        return math.sqrt(2 * max(self._path[distance][1], 0.0))

    def _minimise(self, distance: float) -> tuple[Vector, float]:
        surface, others = self._surface, self._others
        x, value = self._start(distance)
        if not (others.any() and math.isfinite(value)):
            return x, value

        def whole(part: Vector) -> Vector:
            point = x.copy()
            point[others] = part
            return point

        has_jac = surface.objective.differences is None
        result = course_bfgs(
            lambda part: surface.at(whole(part)),
            x[others],
            jac=(lambda part: surface.gradient(whole(part))[others]) if has_jac else None,
            bounds=Bounds(surface.lower[others], surface.upper[others]),
            ftol=FTOL,
            **self._options,
        )
        self.converged &= bool(result.success)
        return whole(result.x), float(result.fun)

    def _start(self, distance: float) -> tuple[Vector, float]:
        """Start from the path's nearest point or along its secant, whichever is lower."""
        surface, i = self._surface, self._i
        usable = (t for t, (_, value) in self._path.items() if math.isfinite(value))
        first, *rest = sorted(usable, key=lambda t: abs(t - distance))
        x, tangent = self._path[first][0], self._tangent
        if rest:
            tangent = (self._path[rest[0]][0] - x) / (rest[0] - first)
        starts = [x + (distance - first) * tangent, x.copy()]
        for start in starts:
            start[i] = surface.x[i] + self._sign * distance
        inside = [np.clip(start, surface.lower, surface.upper) for start in starts]
        return min(((start, surface.at(start)) for start in inside), key=lambda pair: pair[1])
