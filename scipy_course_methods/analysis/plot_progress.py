"""Plots of what methods gain for their cost: on one problem, and over many."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.monitor import Iteration
from ..problem.arrays import EPS, Matrix, as_vector
from .canvas import axes, draw, histories, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COSTS = {"iterations": "iterations", "calls": "calls of f and its derivatives", "time": "seconds"}
MEASURES = {
    "fun": "|f - best f|",
    "gradient_norm": "largest entry of the gradient",
    "constr_violation": "constraint violation",
    "step_norm": "length of the step",
}
FEASIBLE = 1e-6  # only a run that ends with no more violation than this can set the best f
ZERO_AT = 0.01  # of the least other value, since a logarithmic scale has no place for 0
UNEVEN = 30.0  # once one run costs this many times another, the cost axis is logarithmic


def plot_convergence(
    runs: Any,
    *,
    x: str = "iterations",
    y: str = "fun",
    best: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the progress of runs on a logarithmic scale, with exact zeros at the very bottom.

    Parameters
    ----------
    runs : Comparison, OptimizeResult or mapping
        A comparison, a result with `history`, or a mapping from labels to such results.
    x : {"iterations", "calls", "time"}
        The cost. "calls" adds up ``nfev + njev + nhev`` of the history.
    y : {"fun", "gradient_norm", "constr_violation", "step_norm"}
        The measure. "fun" is drawn as its distance from `best`.
    best : float, optional
        The least f. The default is the lowest at which a feasible run ended.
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
    """
    checks.one_of(*COSTS)("x", x)
    checks.one_of(*MEASURES)("y", y)
    runs = histories(runs)
    if best is None:
        ends = [history[-1] for history in runs.values() if np.isfinite(history[-1].fun)]
        feasible = [end for end in ends if end.constr_violation <= FEASIBLE]
        best = min((end.fun for end in feasible or ends), default=0.0)
    offset = checks.number("a finite number", np.isfinite)("best", best) if y == "fun" else 0.0
    curves = [np.abs([getattr(entry, y) - offset for entry in run]) for run in runs.values()]
    every = np.concatenate(curves)
    floor = ZERO_AT * min(every[(every > 0) & (every < np.inf)], default=EPS)
    ax, totals = axes(ax), []
    for (label, history), values in zip(runs.items(), curves, strict=True):
        costs = [_cost(entry, x) for entry in history]
        draw(ax, costs, np.maximum(values, floor), label, marker="o", markersize=4, markevery=[-1])
        totals.append(costs[-1])
    if np.isfinite(every).any():
        ax.set_yscale("log")
    if max(totals) > UNEVEN * min(totals) > 0:
        ax.set_xscale("log", nonpositive="mask")
    ax.set(xlabel=COSTS[x], ylabel=MEASURES[y])
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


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
