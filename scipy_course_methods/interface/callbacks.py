"""SciPy's three forms of callback."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..problem.calls import Calls

Callback = Callable[[OptimizeResult], bool]  # returns whether to stop


class ResultCallback:
    """Marks a callable object of ours as ``callback(intermediate_result)``."""


def adapt_callback(callback: Any, calls: Calls, stop_on_true: bool = False) -> Callback:
    """Return a function that hands a state to `callback` in the form that it asks for.

    The forms are ``callback(x)``, ``callback(intermediate_result)`` and trust-constr's
    ``callback(x, state)``. Any may raise StopIteration. The last may also return True to stop,
    and so may the second if `stop_on_true`, which marks the twins of trust-constr.
    """
    calls.guard("callback", callback)  # refuses what cannot be called
    is_ours = isinstance(callback, ResultCallback)  # reading a signature takes 50 microseconds
    parameters = [] if is_ours else parameters_of(callback)
    by_keyword = is_ours or takes_result(parameters)
    required = sum(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in parameters)
    with_state = required == 2 or (stop_on_true and _has_room_for_state(callback, parameters))
    untried = with_state and required < 2

    def ask(state: OptimizeResult) -> Any:
        nonlocal with_state, untried
        if by_keyword:
            answer = callback(intermediate_result=state)
            return stop_on_true and answer
        if with_state:
            first, untried = untried, False
            try:
                return callback(state.x.copy(), state)
            except TypeError:  # such as a wrapper that hands *args on to a callback(x)
                if not first:
                    raise
                with_state = False
        callback(state.x)

    def call(state: OptimizeResult) -> bool:
        try:
            answer = ask(state)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    return calls.guard("callback", call)


def parameters_of(function: Any) -> list[Parameter]:
    """Return the parameters of a user's function. Some built-ins have no signature, and so none."""
    try:
        if sys.version_info >= (3, 14):
            from annotationlib import Format

            # An annotation is evaluated now, and may name what only a type checker imports.
            signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
        else:
            signature = inspect.signature(function)
    except (TypeError, ValueError):
        return []
    return list(signature.parameters.values())


def takes_result(parameters: list[Parameter]) -> bool:
    """Return whether these are the parameters of ``callback(intermediate_result)``."""
    return [each.name for each in parameters] == ["intermediate_result"]


def _has_room_for_state(callback: Any, parameters: list[Parameter]) -> bool:
    """Return whether an optional second argument is meant for the state.

    One with a default of its own is not: ``lambda x, seen=seen: ...`` is written for SLSQP.
    """
    positional = [each for each in parameters if each.kind <= Parameter.VAR_POSITIONAL][:2]
    if any(each.kind == Parameter.VAR_POSITIONAL for each in positional):
        return not inspect.isbuiltin(callback)
    return any(each.default is None or each.name == "state" for each in positional[1:])
