"""SciPy's three forms of callback."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..problem.calls import Calls

Callback = Callable[[OptimizeResult], bool]  # returns whether to stop


def adapt_callback(callback: Any, calls: Calls, stop_on_true: bool = False) -> Callback:
    """Return a function that hands a state to `callback` in the form that it asks for.

    The forms are ``callback(x)``, ``callback(intermediate_result)`` and trust-constr's
    ``callback(x, state)``. Any may raise StopIteration. The last may also return True to stop,
    and so may the second if `stop_on_true`.
    """
    calls.guard("callback", callback)  # refuses what cannot be called
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-ins have no signature
        parameters = inspect.Signature().parameters
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    by_keyword = set(parameters) == {"intermediate_result"}
    required = sum(p.default is p.empty for p in positional)
    with_state = required == 2 or (stop_on_true and [p.name for p in positional[1:2]] == ["state"])

    def call(state: OptimizeResult) -> bool:
        try:
            if by_keyword:
                answer = callback(intermediate_result=state)
            else:
                answer = callback(state.x.copy(), state) if with_state else callback(state.x)
        except StopIteration:
            return True
        return (with_state or (stop_on_true and by_keyword)) and (
            answer is True or answer is np.True_
        )

    return calls.guard("callback", call)
