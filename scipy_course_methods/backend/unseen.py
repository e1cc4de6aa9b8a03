"""Runs code so that the program sees none of its warnings, printing or random draws."""

from __future__ import annotations

import os
import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_unseen = ContextVar("unseen", default=False)


def unseen(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Call a function in a copy of the context, and hide its effects on global state.

    Only the main thread puts the global generators back, as the threads of a pool would rewind each
    other's draws. Printing is hidden only if there is no other thread, whose output would be lost.
    """
    with ExitStack() as cleanup:
        cleanup.enter_context(_ignoring_warnings())
        cleanup.enter_context(np.errstate(**np.geterr()))
        if threading.current_thread() is threading.main_thread():
            cleanup.callback(random.setstate, random.getstate())
            cleanup.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if threading.active_count() == 1:
            nowhere = cleanup.enter_context(open(os.devnull, "w", encoding="utf-8"))
            cleanup.enter_context(redirect_stdout(nowhere))
            cleanup.enter_context(redirect_stderr(nowhere))
        context = copy_context()
        context.run(_unseen.set, True)
        return context.run(function, *args, **kwargs)


class _WhileUnseen(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _unseen.get() or super().__subclasscheck__(category)


class _UnseenWarning(Warning, metaclass=_WhileUnseen):
    """As a filter's category, it matches any warning of unseen code, and none of other threads."""


@contextmanager
def _ignoring_warnings() -> Iterator[None]:
    """Put a filter straight into the list.

    `catch_warnings` would silence every thread. Like `filterwarnings`, it would also make Python
    forget which warnings it has shown, and show them again.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # the list is then not in use
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    filters: Any = warnings.filters
    entry = ("ignore", None, _UnseenWarning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the code has reset the filters
            filters.remove(entry)
