"""Gives a run its checkpoint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..checkpoints.request import Request
from ..problem.arrays import Vector
from ..problem.calls import Calls
from .options import warn

# These change what a run shows, and not its path.
WITHOUT_EFFECT = {"checkpoint", "callback", "disp", "verbose", "progress", "history", "return_all"}


def attach_checkpoint(
    request: Request | None,
    calls: Calls,
    method: str,
    x0: Vector,
    options: Mapping[str, Any],
    *problem: Any,
) -> None:
    """Record the functions that `calls` guards from now on, if a checkpoint is asked for."""
    if request is None:
        return
    from ..checkpoints.recorder import Recorder  # SQLite is loaded only for those who use it

    chosen = {name: value for name, value in options.items() if name not in WITHOUT_EFFECT}
    chosen["workers"] = options.get("workers") not in (None, 1)  # how many makes no difference
    calls.recording = Recorder(request, calls, method, x0, [chosen, *problem], warn)
