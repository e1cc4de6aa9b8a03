"""Checks the first- and second-order conditions at a point (text 5, chapter 3)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..curvature.source import HessianNotFinite
from ..interface import checks
from ..problem.arrays import Mask, Vector, finite_vector, largest
from ..problem.calls import Calls
from .conditions import (
    DEPENDENT,
    FLAT_ALLOWANCE,
    Curvature,
    FirstOrder,
    distance_by_products,
    first_order,
    tangent_basis,
)
from .subject import Statement, Subject

# The default distance to a stationary point, relative to each variable's size. SciPy's solvers, at
# their defaults, find x about this well.
TOL = 1e-3
MOST_VARIABLES = 2000  # the most variables for the second-order conditions, which take O(n^3) time
# The verdicts on a stationary point whose curvatures decide its kind.
MINIMUM, SADDLE, MAXIMUM = "strict minimum", "saddle", "maximum"
# The verdicts on a stationary point whose curvatures are in doubt, or were not measured.
INCONCLUSIVE, STATIONARY = "inconclusive", "stationary"
# The verdicts on a point that fails the first-order conditions.
NOT_STATIONARY, INFEASIBLE = "not stationary", "infeasible"


@dataclass(frozen=True, eq=False, repr=False)
class OptimalityReport:
    """What `check_optimality` found. Printing it gives a summary.

    Attributes
    ----------
    verdict : str
        "strict minimum", "saddle", "maximum", "inconclusive", "not stationary" or "infeasible".
        With ``second_order=False``, "stationary" stands for the first four.
    reason : str
        The verdict's grounds in a sentence.
    fun, optimality, constr_violation : float
        f, the largest entry of the Lagrangian's gradient, and the largest violation.
    distance : float
        The estimated distance to a stationary point, relative to ``max(|x|, x_scale)``.
    v : list of ndarray
        The multipliers for ``f + v @ c``, as trust-constr has them: an array for each
        constraint, and last one for the bounds if there are any.
    active : list of str
        The constraints that hold with equality.
    licq : bool or None
        Whether their gradients are linearly independent.
    curvatures : ndarray or None
        The eigenvalues of the Lagrangian's Hessian on the tangent space of the equalities and of
        the inequalities with a multiplier, rising.
    condition : float
        The largest of these over the smallest, in size.
    direction : ndarray or None
        At a saddle or a maximum, a unit tangent along which the Lagrangian curves downwards.
    """

    verdict: str
    reason: str
    fun: float = math.nan
    optimality: float = math.nan
    constr_violation: float = math.nan
    distance: float = math.nan
    v: list[Vector] = field(default_factory=list)
    active: list[str] = field(default_factory=list)
    licq: bool | None = None
    curvatures: Vector | None = None
    condition: float = math.nan
    direction: Vector | None = None

    def __repr__(self) -> str:
        facts = {"f": f"{self.fun:.10g}", "optimality": f"{self.optimality:.2g}"}
        facts["distance"] = f"{self.distance:.2g}"
        if self.v:
            facts["violation"] = f"{self.constr_violation:.2g}"
            more = f" and {len(self.active) - 6} more" if len(self.active) > 6 else ""
            facts["active"] = (", ".join(self.active[:6]) or "none") + more
            facts["multipliers"] = ", ".join(map(_brief, self.v))
            facts["LICQ"] = {True: "holds", False: "fails", None: "not tested"}[self.licq]
        if self.curvatures is not None and self.curvatures.size:
            facts["curvatures"] = _brief(self.curvatures)
            facts["condition"] = f"{self.condition:.3g}"
        lines = (f"  {name:<12}{text}" for name, text in facts.items())
        return "\n".join([f"{self.verdict}: {self.reason}", *lines])


def _brief(vector: Vector) -> str:
    return np.array2string(vector, threshold=6, formatter={"float_kind": "{:.4g}".format})


def check_optimality(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float = TOL,
    x_scale: ArrayLike = 1.0,
    second_order: bool = True,
) -> OptimalityReport:
    """Say whether a point is a local minimiser, whichever solver it came from.

    The test is on the length of the Newton step, so the units of f and of the constraints do not
    matter. Missing derivatives come from central differences inside the bounds.

    Parameters
    ----------
    fun, args, jac, hess, hessp, bounds, constraints
        As in `scipy.optimize.minimize`. Derivatives are believed; see `check_derivatives`.
    x : array_like
        The point.
    tol : float, default 1e-3
        The verdict holds for a point this near x, relative to ``max(|x|, x_scale)``. A constraint
        this near is active. Along a direction without curvature, ten times as much is allowed.
    x_scale : float or array_like, default 1
        The size below which a variable counts as near zero.
    second_order : bool, default True
        False tests only stationarity, and needs no n x n matrix.

    Returns
    -------
    OptimalityReport

    Examples
    --------
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> report = check_optimality(sum, [-1, -1], constraints=circle)
    >>> report.verdict, report.v[0].round(6).tolist()
    ('strict minimum', [0.5])
    >>> check_optimality(sum, [1, 1], constraints=circle).verdict
    'maximum'
    """
    x = finite_vector("x", x)
    if checks.flag("second_order", second_order) and x.size > MOST_VARIABLES:
        raise ValueError(
            f"x must have at most {MOST_VARIABLES} entries for the second-order conditions, "
            f"got {x.size}. Pass second_order=False."
        )
    statement = Statement(fun, args, jac, hess, hessp, bounds, constraints)
    return examine(statement, x, checks.fraction("tol", tol), x_scale, second_order)


def examine(
    statement: Statement, x: Vector, tol: float, x_scale: Any, second_order: bool
) -> OptimalityReport:
    """Do the work of `check_optimality`."""
    with Calls() as calls:
        subject = Subject(statement, x, calls, x_scale)
        first = first_order(subject, x, tol)
        if first is None:
            reason = "f, a constraint or a first derivative is not finite."
            return OptimalityReport(
                NOT_STATIONARY, reason, float(subject.objective.function(subject.x))
            )
        report = _first_report(subject, first, x)
        if first.infeasibility > tol:
            return replace(report, verdict=INFEASIBLE, reason="a constraint or bound is violated.")
        try:
            if second_order:
                return _second_report(report, subject, first, tol)
            distance = max(distance_by_products(subject, first), first.infeasibility)
            if math.isnan(distance):
                raise HessianNotFinite
        except HessianNotFinite:
            verdict = NOT_STATIONARY if (abs(first.residual) > first.error).any() else INCONCLUSIVE
            return replace(report, verdict=verdict, reason="the Hessian is not finite.")
    if distance > tol:
        return replace(report, distance=distance)
    reason = "the first-order conditions hold."
    return replace(report, verdict=STATIONARY, reason=reason, distance=distance)


def _first_report(subject: Subject, first: FirstOrder, x: Vector) -> OptimalityReport:
    """Return the facts of first order, under the verdict that x is not stationary."""
    rows = subject.rows
    v = [first.multipliers[part] for part in rows.slices]
    bounds_start = rows.slices[-1].start
    return OptimalityReport(
        NOT_STATIONARY,
        "the first-order conditions hold nowhere within tol of x.",
        fun=float(first.point.value),
        optimality=float(largest(first.residual / subject.size)),
        constr_violation=subject.violation(x),
        distance=first.infeasibility,
        v=v if np.ndim(subject.box.lower) else v[:-1],
        active=[
            rows.label(row) if row < bounds_start else f"bounds[{row - bounds_start}]"
            for row in first.active
        ],
    )


def _second_report(
    report: OptimalityReport, subject: Subject, first: FirstOrder, tol: float
) -> OptimalityReport:
    curvature = Curvature(subject, first)
    step = np.add(*curvature.newton_step())
    if largest(step) <= FLAT_ALLOWANCE * tol:
        curvature.confirm(tol)
    firm, flat = curvature.newton_step()
    strong, size, normals = curvature.strongly_active(tol), subject.size, curvature.normals
    basis = np.linalg.qr(size[:, None] * tangent_basis(normals[strong]))[0] / size[:, None]
    curvatures = np.linalg.eigvalsh(basis.T @ curvature.hessian @ basis)
    report = replace(
        report,
        distance=max(float(largest(step)), report.distance),
        licq=not len(normals) or bool(np.linalg.matrix_rank(normals, DEPENDENT) == len(normals)),
        curvatures=curvatures,
        condition=float(abs(curvatures).max() / abs(curvatures).min()) if basis.size else math.nan,
    )
    # Under either condition, every minimiser obeys the necessary conditions.
    qualified = report.licq or subject.rows.linear[first.active].all()
    if largest(firm) > tol or largest(flat) > FLAT_ALLOWANCE * tol:
        caveat = "" if qualified else " LICQ fails, so x may be a minimiser all the same."
        return replace(report, reason=report.reason + caveat)
    verdict, reason, direction = _kind(curvature, strong, first.equality, bool(qualified))
    if direction is not None:
        direction = size * direction / np.linalg.norm(size * direction)
    return replace(report, verdict=verdict, reason=reason, direction=direction)


def _kind(
    curvature: Curvature, strong: Mask, equality: Mask, qualified: bool
) -> tuple[str, str, Vector | None]:
    """Return the verdict on a stationary point, its reason, and a way down if there is one."""
    suspects = list(curvature.critical_directions(strong))
    if not suspects:
        return MINIMUM, "the second-order sufficient conditions hold.", None
    down = next((direction for direction in suspects if direction is not None), None)
    if down is None:
        return INCONCLUSIVE, "x is stationary, but a curvature cannot be told from zero.", None
    if not qualified:
        return INCONCLUSIVE, "a curvature is negative, but LICQ fails.", None
    values, _, _, clear = curvature.on(strong)
    if (strong == equality).all() and (clear & (values < 0)).all():
        return MAXIMUM, "x is stationary, and every curvature is negative.", down
    return SADDLE, "x is stationary, but a feasible direction curves downwards.", down
