"""Checks of single option values. Each returns the value in its normal form or raises."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ..problem.arrays import as_real, describe, require_finite

Check = Callable[[str, Any], Any]


def refuse(name: str, expected: str, value: Any) -> NoReturn:
    """Raise the error for a bad value."""
    raise ValueError(f"{name} must be {expected}, got {describe(value)}")


def _unboxed(value: Any) -> Any:
    """Return the only entry of an array, a list or a tuple. Anything else stays as it is."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    boxed = not isinstance(value, Real) and hasattr(value, "__array__") and np.size(value) == 1
    return np.asarray(value).item() if boxed else value


def number(expected: str, holds: Callable[[float], bool]) -> Check:
    """Return a check for a real number of which `holds` is true."""

    def check(name: str, value: Any) -> float:
        if type(value) is float and holds(value):  # spares the slow test for any kind of number
            return value
        scalar = _unboxed(value)
        if not (isinstance(scalar, Real) and holds(float(scalar))):
            refuse(name, expected, value)
        return float(scalar)

    return check


def count(least: int) -> Check:
    """Return a check for a whole number. 1e3 is one, and inf means no limit."""
    whole = number(
        f"a whole number, at least {least}",
        lambda value: value >= least and (value == math.inf or value.is_integer()),
    )
    return lambda name, value: int(min(whole(name, value), 2.0**62))


def limit(least: int, rounded: Callable[[float], int]) -> Check:
    """Return a check for a limit on a count. As in SciPy, any number serves, and inf is none."""
    real = number("a number", lambda value: not math.isnan(value))
    return lambda name, value: rounded(min(max(real(name, value), least), 2.0**62))


def one_of(*choices: str, or_else: Check | None = None) -> Check:
    """Return a check for one of some names; anything but a string goes to `or_else`."""

    def check(name: str, value: Any) -> Any:
        if or_else is not None and not isinstance(value, str):
            return or_else(name, value)
        if not (isinstance(value, str) and value in choices):
            refuse(name, "one of " + ", ".join(map(repr, choices)), value)
        return value

    return check


def flag(name: str, value: Any) -> bool:
    """Check for True or False; numbers count as in Python."""
    if isinstance(value, list | tuple) or not isinstance(_unboxed(value), Real):
        refuse(name, "True or False", value)
    return bool(value)


def history(name: str, value: Any) -> bool | str:
    """Check for True, False or "matrices"."""
    if not isinstance(value, str):
        return flag(name, value)
    return value if value == "matrices" else refuse(name, "True, False or 'matrices'", value)


def step_sizes(name: str, value: Any) -> Any:
    """Check for a positive number or a vector of them."""
    steps = as_real(name, value)
    if steps.ndim > 1 or not ((steps > 0) & (steps < np.inf)).all():
        refuse(name, "positive", value)
    return steps


def difference_steps(name: str, value: Any) -> Any:
    """Check for a number or a vector. We choose the side, and where it is 0, the step too."""
    steps = np.abs(finite_array(name, value))
    if steps.size != max(steps.shape, default=1):
        refuse(name, "a number or a vector", value)
    return (steps.ravel() if steps.ndim else steps) if steps.any() else None


def finite_array(name: str, value: Any) -> Any:
    """Check for an array of finite numbers."""
    array = as_real(name, value)
    require_finite(name, array)
    return array


def workers(name: str, value: Any) -> Any:
    """Check for a map-like callable or a number of processes."""
    if not (
        callable(value) or (isinstance(value, int | np.integer) and (value > 0 or value == -1))
    ):
        refuse(name, "a map-like callable, a number of processes, or -1 for one per core", value)
    return value


def exceptions(name: str, value: Any) -> tuple[type[Exception], ...]:
    """Check for a class of exception, or a tuple or list of them."""
    classes = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not all(isinstance(each, type) and issubclass(each, Exception) for each in classes):
        refuse(name, "a subclass of Exception, or a tuple of them", value)
    return classes


def anything(name: str, value: Any) -> Any:
    """Leave the check to the code that knows the problem's size."""
    return value


nonnegative = number("a number, at least 0", lambda value: value >= 0)
positive = number("a positive number", lambda value: value > 0)
positive_finite = number("a positive finite number", lambda value: 0 < value < math.inf)
fraction = number("between 0 and 1", lambda value: 0 < value < 1)
iteration_limit = limit(0, math.ceil)  # SciPy goes on while its count is below the limit
call_limit = limit(1, math.floor)  # a result needs one value of f
norm_order = number("the order of a norm, such as 2 or inf", lambda value: abs(value) > 0)
