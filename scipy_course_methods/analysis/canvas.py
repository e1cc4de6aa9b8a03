"""What the plots share: Matplotlib on demand, the runs to draw, their styles, a plain legend."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..interface.checks import refuse
from ..interface.monitor import Iteration
from .comparison import Comparison, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

COLOURS = 10  # the length of Matplotlib's default colour cycle
DASHES = ("-", "--", ":", "-.")  # the line styles, taken in turn each time that the colours run out
LEGEND_INSIDE = 6  # the most entries of a legend inside the axes; a longer one would hide the lines


def require_matplotlib() -> None:
    """Raise an ImportError that says what to install, if Matplotlib is missing."""
    try:
        import_module("matplotlib")
    except ImportError as error:
        raise ImportError("the plots need Matplotlib: pip install matplotlib") from error


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    require_matplotlib()
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        refuse("ax", "a Matplotlib Axes or None", ax)
    return ax


def histories(runs: Any) -> dict[str, list[Iteration]]:
    """Return the history of each run by its label. A lone result has the label ""."""
    if isinstance(runs, Comparison):
        runs = {row.method: row for row in runs if row.error is None}
    elif hasattr(runs, "x"):
        runs = {runs.method if isinstance(runs, Row) else "": runs}
    if not (isinstance(runs, Mapping) and runs):
        refuse("runs", "a result, a mapping from labels to results, or a comparison", runs)
    for label, run in runs.items():
        if not getattr(run, "history", None):
            raise ValueError(
                f"runs must have been made with options={{'history': True}}, got {label!r} "
                "without a history. For SciPy's methods, use compare."
            )
    return {str(label): run.history for label, run in runs.items()}


def draw(ax: Axes, x: Any, y: Any, label: str, **style: Any) -> Line2D:
    """Draw a line that differs from the labelled ones before it, and is kept for the legend."""
    count = len(_labelled(ax))
    usual: dict[str, Any] = {
        "color": f"C{count % COLOURS}",
        "linestyle": DASHES[count // COLOURS % len(DASHES)],
    }
    (line,) = ax.plot(x, y, **usual | style)
    line.set_label(label)
    return line


def legend(ax: Axes, place: str = "best") -> None:
    """Add a legend that shows each label as it is, whatever dollars or underscores it holds."""
    lines = [line for line in _labelled(ax) if line.get_label()]
    if not lines:
        return
    where: dict[str, Any] = {"loc": place}
    if len(lines) > LEGEND_INSIDE:
        where = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0.0}
    box = ax.legend(lines, ["label"] * len(lines), fontsize="small", **where)
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)


def _labelled(ax: Axes) -> list[Line2D]:
    unlabelled = ("_child", "_nolegend_")  # Matplotlib's own marks
    return [line for line in ax.get_lines() if not str(line.get_label()).startswith(unlabelled)]
