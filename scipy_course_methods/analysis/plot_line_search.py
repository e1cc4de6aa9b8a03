"""Draws a line search with its Wolfe conditions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..blocks.line_searches import strong_wolfe_search
from ..interface.checks import positive_finite
from ..problem.arrays import Vector, dot, finite_vector
from ..problem.calls import Calls
from .canvas import axes, draw, legend
from .subject import Statement, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLES = 400
REACH = 2.5  # times the step found: on a parabola, f is back at its start after twice the best step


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
