"""What a caller asks for with `checkpoint`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from ..problem.arrays import describe


class Request(NamedTuple):
    """A checkpoint file, and how to report on it. The backend fills in the last two."""

    path: str
    since: float = math.inf  # runs begun from this time on are the same program's other runs
    tell: Callable[[str], None] | None = None  # takes the place of warnings, and hears more


def read_request(name: str, value: Any) -> Request:
    """Check for a path. It is made absolute, because the program may change its directory."""
    if isinstance(value, Request):
        return value
    if not (isinstance(value, str | bytes | os.PathLike) and os.fspath(value)):
        raise ValueError(f"{name} must be the path of a file, got {describe(value)}")
    return Request(os.path.abspath(os.path.expanduser(os.fsdecode(value))))
