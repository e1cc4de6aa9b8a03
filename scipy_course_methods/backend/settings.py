"""What the user chose for a backend."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..checkpoints.request import Request
from ..problem.undefined import Exceptions, NumericError


class Settings(NamedTuple):
    """The checked arguments of `use_course_methods`.

    Pickles hold them in this order, so a new one goes last and has a default.
    """

    methods: Mapping[str, Any]  # the name of SciPy's method in lower case -> ours, or None
    compare: bool = False
    keep: str = "ours"
    catch: Exceptions = (NumericError,)
    checkpoint: Request | None = None
