"""Exceptions by which a user's function says that it is undefined at a point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

Exceptions: TypeAlias = tuple[type[Exception], ...]


class _IsBuiltIn(type):
    def __instancecheck__(cls, error: object) -> bool:
        is_numeric = isinstance(error, ValueError | ArithmeticError | RuntimeWarning)
        kind = type(error)
        return (is_numeric and kind.__module__ == "builtins") or kind is np.linalg.LinAlgError


class NumericError(Exception, metaclass=_IsBuiltIn):
    """For `isinstance`: Python's own ValueError or ArithmeticError, or NumPy's LinAlgError.

    So is a RuntimeWarning that a filter has made an error. A subclass that the user or a library
    has defined is not: that is a signal to the caller.
    """


@contextmanager
def unless_undefined() -> Iterator[None]:
    """Leave the block if a function breaks at a probe."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, NumericError):
            raise


def nan_like(value: Any) -> Callable[[], Any] | None:
    """Return a maker of NaN in the form of a value, unless that is an operator or malformed."""
    if isinstance(value, LinearOperator):
        return None
    if sparse.issparse(value):
        shape = value.shape
        return lambda: sparse.csr_array(([np.nan], ([0], [0])), shape=shape)
    try:
        shape = np.shape(value)
    except ValueError:
        return None
    return lambda: np.full(shape, np.nan)
