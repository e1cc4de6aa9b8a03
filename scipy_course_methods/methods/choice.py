"""Which method suits a problem that has bounds at most."""

from __future__ import annotations

from typing import Any

from ..interface.method import Method
from . import bfgs, lbfgs, trust_region

BFGS_UP_TO = 1000  # variables; above, a dense update costs more than most gradients


def choose_method(
    size: int, max_dense_size: float, hess: Any, hessp: Any, wants_operator: bool
) -> Method[Any]:
    """Use second derivatives if there are any, and else BFGS, with limited memory if n is large."""
    if callable(hess) or (hess is None and callable(hessp)):
        return trust_region.METHOD
    if wants_operator or size > min(BFGS_UP_TO, max_dense_size):
        return lbfgs.METHOD
    return bfgs.METHOD
