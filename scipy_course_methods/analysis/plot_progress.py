"""Plots of what methods gain for their cost: on one problem, and over many."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.monitor import Iteration
from ..problem.arrays import EPS, Matrix, Vector, as_real, as_vector
from .canvas import axes, draw, histories, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The costs that the horizontal axis can show, and their labels.
COSTS = {"iterations": "iterations", "calls": "calls of f and its derivatives", "time": "seconds"}
# The quantities that the vertical axis can show, and their labels.
MEASURES = {
    "fun": "|f - best f|",
    "gradient_norm": "largest entry of the gradient",
    "constr_violation": "constraint violation",
    "step_norm": "length of the step",
    "step": "step length t",
    "radius": "trust radius",
    "ratio": "actual / predicted decrease",
    "cg_iterations": "conjugate-gradient iterations",
    "nit": "iterations",
    "nfev": "calls of f",
    "njev": "gradients",
    "nhev": "Hessians",
    "time": "seconds",
}
# The quantities that are drawn on a linear axis by default.
LINEAR = ("ratio", "cg_iterations", "nit", "nfev", "njev", "nhev", "time")
SCALES = ("linear", "log")  # the choices for `xscale` and `yscale`
FEASIBLE = 1e-6  # the largest final constraint violation of a run that may set the best f
# A logarithmic axis has no place for 0, so 0 is drawn at this share of the least positive value.
ZERO_AT = 0.01

Curves = dict[str, tuple[list[float], Vector]]  # label -> the costs, and the values or NaN


def plot_convergence(
    runs: Any,
    *,
    x: str = "iterations",
    y: str = "fun",
    best: float | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a column of each run's history, or a sequence of errors, against the cost.

    Parameters
    ----------
    runs : Comparison, OptimizeResult, array_like or mapping
        A comparison, a result with `history`, a sequence of errors with one for each iteration, or
        a mapping from labels to results or such sequences.
    x : {"iterations", "calls", "time"}
        The cost. "calls" adds up ``nfev + njev + nhev`` of the history.
    y : str
        A numeric field of `Iteration`: "fun", "gradient_norm", "constr_violation", "step_norm",
        "step", "radius", "ratio", "cg_iterations", "nit", "nfev", "njev", "nhev" or "time". "fun"
        is drawn as its distance from `best`. An entry without the field leaves a gap.
    best : float, optional
        The least f. The default is the lowest at which a feasible run ended.
    xscale : {"linear", "log"}, optional
        The scale of the cost. By default it is linear, unless `ax` has been given another.
    yscale : {"linear", "log"}, optional
        The default is "linear" for the ratio, the counts and the time, and otherwise "log", on
        which exact zeros are drawn at the very bottom.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from scipy_course_methods import compare
    >>> ax = plot_convergence(compare(rosen, [-1.2, 1], ["course_bfgs", "BFGS"]), x="calls")
    >>> ax = plot_convergence({"linear": [1, 0.1, 0.01], "quadratic": [0.1, 0.01, 1e-4]})
    """
    checks.one_of(*COSTS)("x", x)
    checks.one_of(*MEASURES)("y", y)
    if xscale is not None:
        checks.one_of(*SCALES)("xscale", xscale)
    yscale = checks.one_of(*SCALES)("yscale", yscale or ("linear" if y in LINEAR else "log"))
    curves, ylabel = _curves(runs, x, y, best)
    every = np.concatenate([values for _, values in curves.values()])
    is_log = yscale == "log" and np.isfinite(every).any()
    floor = ZERO_AT * min(every[(every > 0) & (every < np.inf)], default=EPS) if is_log else -np.inf
    ax = axes(ax)
    for label, (costs, values) in curves.items():
        draw(ax, costs, np.maximum(values, floor), label, marker="o", markersize=4, markevery=[-1])
    ax.set_yscale("log" if is_log else "linear")
    if xscale is not None:
        ax.set_xscale(xscale, **({"nonpositive": "mask"} if xscale == "log" else {}))
    ax.set(xlabel=COSTS[x], ylabel=ylabel)
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def _curves(runs: Any, x: str, y: str, best: float | None) -> tuple[Curves, str]:
    """Return what to draw, in the order given, and the name of the vertical axis."""
    runs = {"": runs} if _is_errors(runs) else runs
    is_labelled = isinstance(runs, Mapping) and not hasattr(runs, "x")  # a result is a mapping too
    if not (is_labelled and any(map(_is_errors, runs.values()))):
        return _columns(histories(runs), x, y, best), MEASURES[y]
    if x != "iterations":
        checks.refuse("x", "'iterations' for a sequence of errors", x)
    results = {label: run for label, run in runs.items() if not _is_errors(run)}
    curves = _columns(histories(results), x, y, best) if results else {}
    for label in runs.keys() - results.keys():
        errors = np.abs(as_real("a sequence of errors", runs[label]))
        if errors.ndim != 1 or not errors.size:
            checks.refuse("a sequence of errors", "a vector with at least one entry", runs[label])
        curves[str(label)] = list(range(errors.size)), errors
    return {str(label): curves[str(label)] for label in runs}, MEASURES[y] if results else "error"


def _is_errors(run: Any) -> bool:
    if isinstance(run, list | tuple):
        return all(isinstance(each, Real) for each in run)
    return hasattr(run, "__array__")


def _columns(runs: dict[str, list[Iteration]], x: str, y: str, best: float | None) -> Curves:
    if all(getattr(entry, y) is None for run in runs.values() for entry in run):
        checks.refuse("y", "a column that at least one of the runs has recorded", y)
    if best is None:
        ends = [history[-1] for history in runs.values() if np.isfinite(history[-1].fun)]
        feasible = [end for end in ends if end.constr_violation <= FEASIBLE]
        best = min((end.fun for end in feasible or ends), default=0.0)
    curves: Curves = {}
    for label, history in runs.items():
        values = np.array([getattr(entry, y) for entry in history], dtype=float)  # None gives NaN
        if y == "fun":
            values = np.abs(values - checks.number("a finite number", np.isfinite)("best", best))
        curves[label] = [_cost(entry, x) for entry in history], values
    return curves


def _cost(entry: Iteration, kind: str) -> float:
    calls = entry.nfev + entry.njev + entry.nhev
    return {"iterations": entry.nit, "calls": calls, "time": entry.time}[kind]


def plot_performance_profile(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Plot the share of problems that each method solves within a factor of the least cost.

    This is the performance profile of Dolan and Moré. Higher is better.

    Parameters
    ----------
    costs : mapping
        For each method's label, its positive cost on every problem, with inf where it failed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = plot_performance_profile({"one": [10, 30, float("inf")], "other": [20, 15, 80]})
    """
    table = _cost_table(costs)
    solved = np.isfinite(table)
    ratios = np.divide(table, table.min(axis=0), out=np.full(table.shape, np.inf), where=solved)
    right = 1.5 * ratios[solved].max(initial=2.0)  # leaves room to see where each curve ends
    ax = axes(ax)
    for label, own in zip(costs, ratios, strict=True):
        corners = np.unique(np.r_[1.0, own[own < np.inf], right])
        shares = np.searchsorted(np.sort(own), corners, side="right") / own.size
        draw(ax, corners, shares, str(label), drawstyle="steps-post")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(0, 1.02))
    ax.set(xlabel="cost, as a multiple of the least", ylabel="share of the problems solved")
    ax.grid(alpha=0.3)
    legend(ax, "lower right")
    return ax


def _cost_table(costs: Any) -> Matrix:
    if not (isinstance(costs, Mapping) and costs):
        checks.refuse("costs", "a mapping from each method's label to its costs", costs)
    rows: list[Matrix] = []
    for label, given in costs.items():
        name = f"costs[{label!r}]"
        rows.append(as_vector(name, given, rows[0].size if rows else None))
        if not (rows[-1] > 0).all():
            checks.refuse(name, "positive, or inf for a failure", given)
    return np.array(rows)
