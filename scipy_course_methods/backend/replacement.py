"""What a replacement for one of SciPy's functions is given, must do, and returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from ..checkpoints.request import Request
from ..problem.arrays import Vector
from ..problem.calls import Exceptions, NumericError
from .log import Attempt

Given = Mapping[str, Any]  # the arguments that the caller passed, by name


class Settings(NamedTuple):
    """The checked arguments of `use_course_methods`.

    Pickles hold them in this order, so a new one goes last and has a default.
    """

    methods: Mapping[str, Any]  # the name of SciPy's method in lower case -> ours, or None
    compare: bool = False
    keep: str = "ours"
    catch: Exceptions = (NumericError,)
    checkpoint: Request | None = None


class Declined(ValueError):
    """Our method can make no start on this call."""


class Reply(NamedTuple):
    """What the program gets, and what the log keeps."""

    answer: Any
    attempt: Attempt
    x: Vector


class Replacement(Protocol):
    """Answers the calls of one of SciPy's functions."""

    @property
    def objective(self) -> str:
        """The name of the argument that is minimised."""

    def method(self, given: Given) -> Any:
        """Return the SciPy method that this call asks for."""

    def by_ours(self, given: Given, method: Any, settings: Settings) -> Reply:
        """Answer the call with a method of ours."""

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        """Answer the call with SciPy's own function."""

    def value_of(self, output: Any) -> float:
        """Return f, given what the objective returned."""

    def violation(self, given: Given, x: Vector) -> float:
        """Return how far x is from meeting the call's constraints."""
