"""Plots of steps over f itself: paths over its contours, and a line search along its line."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..blocks.line_searches import strong_wolfe_search
from ..interface import checks
from ..interface.checks import positive_finite
from ..interface.monitor import Iteration
from ..problem.arrays import Matrix, Vector, dot, finite_vector
from ..problem.calls import Calls
from .canvas import axes, draw, histories, legend
from .subject import Statement, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 120  # the number of points along each side of the grid on which f is sampled
MARGIN = 0.15  # the border around the paths, as a share of their extent
# An iterate is left outside the window if it is this many times further from the start than the end
# of any path.
STRAY = 2.0
# Contours enclose these shares of the picture, so they suit any f and crowd round its minimum.
LEVELS = np.linspace(0.07, 0.98, 14) ** 2
MOST_MARKERS = 200  # the most iterates of a path that has markers; a longer one is a bare line

SAMPLES = 400  # the number of points at which f is sampled along the line of a search
# The longest step shown of a line search, relative to the chosen one. On a parabola, f is back at
# its start after twice the best step.
REACH = 2.5


def plot_paths(
    fun: Callable[..., Any],
    runs: Any,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    limits: ArrayLike | None = None,
    trust_regions: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the iterates of runs in two variables over the contours of f.

    Parameters
    ----------
    fun, args, bounds, constraints
        As in `scipy.optimize.minimize`. What is infeasible is shaded, and an equality is a line.
        `fun` gives f alone. It is called at 14,400 points, but not outside the bounds.
    runs : Comparison, OptimizeResult or mapping
        As in `plot_convergence`.
    limits : ((left, right), (bottom, top)), optional
        The window. The default holds the paths, but for iterates that stray far.
    trust_regions : bool
        Also draw the region within which each step of a course method was sought.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from scipy_course_methods import compare
    >>> ax = plot_paths(rosen, compare(rosen, [-1.2, 1], ["course_sr1", "BFGS"]))
    """
    runs = histories(runs)
    paths = {label: np.array([entry.x for entry in history]) for label, history in runs.items()}
    if sizes := {path.shape[1] for path in paths.values()} - {2}:
        checks.refuse("the number of variables in runs", "2", sizes.pop())
    window = _window(list(paths.values()), limits)
    grid = np.stack(np.meshgrid(*(np.linspace(window[:, 0], window[:, 1], GRID).T)), axis=-1)
    statement = Statement(fun, args, bounds=bounds, constraints=constraints)
    ax = axes(ax)
    with np.errstate(all="ignore"), Calls() as calls:
        subject = Subject(statement, next(iter(paths.values()))[0], calls)
        _contours(ax, subject, grid)
        _constraints(ax, subject, grid)
    for label, path in paths.items():
        marker = "o" if len(path) <= MOST_MARKERS else ""
        line = draw(ax, path[:, 0], path[:, 1], label, marker=marker, markersize=3, linewidth=1.3)
        colour = line.get_color()
        ax.plot(*path[0], "s", color="black", markersize=5, zorder=3)
        ax.plot(*path[-1], "*", color=colour, markersize=13, markeredgecolor="black", zorder=3)
        if checks.flag("trust_regions", trust_regions):
            _regions(ax, runs[label], colour)
    ax.set(xlim=window[0], ylim=window[1], xlabel="x[0]", ylabel="x[1]")
    legend(ax)
    return ax


def _window(paths: list[Matrix], limits: Any) -> Matrix:
    if limits is not None:
        window: Matrix = checks.finite_array("limits", limits)
        if window.shape != (2, 2) or (window[:, 0] >= window[:, 1]).any():
            checks.refuse("limits", "((left, right), (bottom, top)), each pair rising", limits)
        return window
    points = np.vstack(paths)
    distances = np.linalg.norm(points - points[0], axis=1)
    usual = np.nanmax([np.linalg.norm(path[-1] - path[0]) for path in paths], initial=0.0)
    points = points[distances < (STRAY * usual or np.inf)]
    low, high = points.min(axis=0), points.max(axis=0)
    margin = MARGIN * np.where(high > low, high - low, (high - low).max() or 1.0)
    return np.column_stack([low - margin, high + margin])


def _sample(function: Callable[[Any], Any], subject: Subject, grid: Matrix, size: int) -> Matrix:
    """Return a function's values on the grid, with NaN where it is out of bounds or undefined."""
    values = np.full((GRID, GRID, size), np.nan)
    inside = (subject.box.nearest(grid) == grid).all(axis=-1)
    for row, column in np.argwhere(inside):
        with suppress(ArithmeticError):
            values[row, column] = function(grid[row, column])
    return np.where(np.isfinite(values), values, np.nan)


def _contours(ax: Axes, subject: Subject, grid: Matrix) -> None:
    values = _sample(subject.objective.function, subject, grid, 1)[..., 0]
    if (known := values[np.isfinite(values)]).size and known.min() < known.max():
        levels = np.unique(np.quantile(known, LEVELS))
        style: dict[str, Any] = {"colors": "0.72", "linewidths": 0.7, "linestyles": "solid"}
        ax.contour(grid[..., 0], grid[..., 1], values, levels, zorder=1, **style)


def _constraints(ax: Axes, subject: Subject, grid: Matrix) -> None:
    """Draw the edge of every constraint and bound, and shade what lies beyond an inequality."""
    rows, mesh = subject.rows, (grid[..., 0], grid[..., 1])
    values = _sample(rows.values, subject, grid, rows.lower.size)
    values[..., rows.slices[-1]] = grid
    excess = np.concatenate([rows.lower - values, values - rows.upper], axis=-1)
    for side in np.moveaxis(excess, -1, 0):
        if (side < 0).any() and (side > 0).any():
            ax.contour(*mesh, side, [0.0], colors="black", linewidths=1.0, zorder=1.5)
    sides = excess[..., np.tile(rows.lower < rows.upper, 2)]
    worst = np.fmax.reduce(sides, axis=-1, initial=-np.inf)
    if (worst > 0).any():
        ax.contourf(*mesh, worst, [0.0, np.inf], colors="black", alpha=0.12, zorder=1.2)


def _regions(ax: Axes, history: list[Iteration], colour: Any) -> None:
    from matplotlib.patches import Circle

    for start, entry in pairwise(history):
        if entry.radius is not None:
            style: dict[str, Any] = {"fill": False, "color": colour, "alpha": 0.4, "linewidth": 0.7}
            ax.add_patch(Circle((start.x[0], start.x[1]), entry.radius, **style))


def plot_line_search(
    fun: Callable[[Vector], Any],
    jac: Callable[[Vector], Any] | None,
    x: ArrayLike,
    direction: ArrayLike,
    *,
    step: float = 1.0,
    c1: float = 1e-4,
    c2: float = 0.9,
    longest: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot f along a line, the steps that meet each Wolfe condition, and the one that is chosen.

    Parameters
    ----------
    fun, jac, x, direction, step, c1, c2
        As in `strong_wolfe_search`.
    longest : float, optional
        The longest step to show. The default is 2.5 times the one that is chosen.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = plot_line_search(lambda x: x @ x, lambda x: 2 * x, [1.0], [-4.0], c1=0.2, c2=0.7)
    """
    found = strong_wolfe_search(fun, jac, x, direction, step=step, c1=c1, c2=c2)
    longest = REACH * (found.step or step) if longest is None else longest
    steps = np.linspace(0.0, positive_finite("longest", longest), SAMPLES)
    values, slopes = _along(Statement(fun, jac=jac), x, direction, steps)
    ceiling = values[0] + c1 * slopes[0] * steps
    lower, flatter = values <= ceiling, np.abs(slopes) <= -c2 * slopes[0]
    ax = axes(ax)
    draw(ax, steps, values, "f along the line", color="black")
    draw(ax, steps, ceiling, f"sufficient decrease, c1 = {c1:g}", color="C0", linestyle="--")
    # Each condition is a strip along the bottom; where both hold, the whole height is shaded.
    strip: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "linewidth": 5}
    strip["solid_capstyle"] = "butt"
    draw(ax, steps, np.where(lower, 0.05, np.nan), "steps that lower f enough", color="C0", **strip)
    label = f"steps that flatten it enough, c2 = {c2:g}"
    draw(ax, steps, np.where(flatter, 0.02, np.nan), label, color="C1", **strip)
    ax.fill_between(
        steps, 0, 1, where=lower & flatter, color="C2", alpha=0.15, transform=strip["transform"]
    )
    label = f"{'chosen' if found.success else 'best, but not a Wolfe'} step, {found.step:.3g}"
    draw(ax, [found.step], [found.fun], label, color="C2", marker="o", linestyle="")
    depth = values[0] - np.nanmin(values) or 1.0
    ax.set(xlim=(0, longest), ylim=(values[0] - 1.2 * depth, values[0] + 0.7 * depth))
    ax.set(xlabel="step length", ylabel="f")
    ax.locator_params(axis="x", nbins=5)  # short steps have long labels
    legend(ax, "upper left")
    return ax


def _along(statement: Statement, x: Any, direction: Any, steps: Vector) -> tuple[Vector, Vector]:
    """Return f and its slope at each step, with NaN where f is not finite."""
    x, direction = finite_vector("x", x), finite_vector("direction", direction)
    values, slopes = np.full((2, steps.size), np.nan)
    with np.errstate(all="ignore"), Calls() as calls:
        objective = Subject(statement, x, calls).objective
        for k, point in enumerate(x + np.outer(steps, direction)):
            if (value := objective.value(point)) < np.inf:
                values[k], slopes[k] = value, dot(objective.gradient(point, value), direction)
    return values, slopes
