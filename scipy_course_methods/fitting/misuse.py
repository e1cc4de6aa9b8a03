"""Tells whoever passes a fitting function to `minimize` as its method what to write instead."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

FROM_MINIMIZE = frozenset({"hess", "hessp", "constraints"})  # it always passes these to a method


def not_a_method(usage: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that refuses a call from `minimize`, and shows this `usage`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            if kwargs.keys() >= FROM_MINIMIZE:
                raise TypeError(
                    f"{function.__name__} is not a method for minimize. Call it directly, as "
                    f"{function.__name__}{usage}. To minimise a function that returns one number, "
                    "use method=course_auto."
                )
            return function(*args, **kwargs)

        return checked

    return decorate
