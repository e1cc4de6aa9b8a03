"""Marks the code in which SciPy's names mean SciPy's own solvers, whatever backend is in use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WANTED = ContextVar("real_scipy", default=False)


@contextmanager
def real_scipy() -> Iterator[None]:
    """Leave every call in this block, and in this thread alone, to SciPy."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


def real_scipy_wanted() -> bool:
    """Return whether this is inside such a block."""
    return _WANTED.get()
