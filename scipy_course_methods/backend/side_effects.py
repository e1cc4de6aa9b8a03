"""Hides a second run from the program: its warnings, printing, random draws and changed state.

A second run would otherwise spend the objective's budget of calls, lengthen its history and draw
from its generator. The state is found by following references from the arguments of the call.
"""

from __future__ import annotations

import os
import random
import site
import sys
import sysconfig
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import islice
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_unseen = ContextVar("unseen", default=False)

# The most objects that the search for state visits, nearest first, to bound its cost.
MOST_OBJECTS = 2000
# The most items of one container that the search for state follows, to bound its cost.
MOST_ITEMS = 100
LARGEST_ARRAY = 10_000  # the most entries of an array that is saved, to bound the cost of copying
# The folders of installed code, as opposed to the program's own.
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
# The types of random generator whose state is saved.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# The types that the search for state does not look into.
_ATOMS = (int, float, str, bytes, type(None), type, ModuleType, np.generic)
_ABSENT = object()  # stands for the value of a name that is not bound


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


class _Global(NamedTuple):
    namespace: dict[str, Any]
    name: str


class ProgramState:
    """Made before SciPy's run, saved after it, and restored after ours.

    The program's own objects are put back, unless another thread may have changed them. So is any
    object, a library's too, that counted exactly the calls of SciPy's run, as it belongs to it.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._found = [(each, own, _read(each)) for each, own in _search(roots)]
        self._saved: list[tuple[Any, Any]] = []

    def save(self, calls: int) -> None:
        """Note the present state, which `calls` calls of the objective have led to."""
        alone = threading.active_count() == 1
        for holder, own, before in self._found:
            now = _read(holder)
            if (own and alone) or _has_counted(before, now, calls):
                self._saved.append((holder, now))

    def restore(self) -> None:
        """Put back what `save` noted."""
        for holder, content in self._saved:
            _write(holder, content)


def _search(roots: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
    """Yield each holder of state, and whether it is the program's own and not a library's."""
    queue: deque[tuple[Any, bool]] = deque((root, True) for root in roots)
    seen: dict[Any, Any] = {}  # it keeps the objects alive, so that their ids stay theirs
    while queue and len(seen) < MOST_OBJECTS:
        thing, own = queue.popleft()
        kind = type(thing)  # `isinstance` would run the code of a proxy
        key = (id(thing.namespace), thing.name) if kind is _Global else id(thing)
        if key in seen or issubclass(kind, _ATOMS):
            continue
        seen[key] = thing
        if _is_holder(thing, own):
            yield thing, own
        with suppress(Exception):  # such as a dict that another thread is changing
            queue.extend(_references(thing, own))


def _is_holder(thing: Any, own: bool) -> bool:
    kind = type(thing)
    if kind is np.ndarray:
        is_small = thing.size <= LARGEST_ARRAY and thing.dtype.kind in "biufc"
        return bool(own and is_small and thing.flags.writeable and thing.flags.owndata)
    if issubclass(kind, _GENERATORS):
        return own and kind is not random.SystemRandom
    is_container = issubclass(kind, dict | list | set | deque) and _is_standard(kind.__module__)
    return is_container or kind in (CellType, _Global)


def _references(thing: Any, own: bool) -> list[tuple[Any, bool]]:
    kind = type(thing)
    found: Iterable[Any] = ()
    if kind in (CellType, _Global):
        found = _read(thing).values()
    elif issubclass(kind, dict):
        found = islice(dict.values(thing), MOST_ITEMS)
    elif kind in (list, tuple, deque):
        found = islice(thing, MOST_ITEMS)
    elif kind is partial:
        found = (thing.func, thing.args, thing.keywords)
    elif kind is MethodType:  # the object whose method is the objective is the program's
        return [(thing.__func__, own), *_attributes(thing.__self__, own)]
    elif kind is FunctionType:
        found = [*(thing.__closure__ or ()), thing.__defaults__, vars(thing)]
        if _is_programs(thing.__globals__.get("__name__")):
            names = thing.__globals__.keys() & thing.__code__.co_names
            found, own = [*found, *(_Global(thing.__globals__, name) for name in names)], True
    else:
        return _attributes(
            thing, _is_programs(kind.__module__) or (own and kind is SimpleNamespace)
        )
    return [(each, own) for each in found]


def _attributes(thing: Any, own: bool) -> list[tuple[Any, bool]]:
    """Return an object's namespace and methods, unless it stands for a resource such as a file."""
    kind = type(thing)
    if hasattr(kind, "__del__") or (_is_standard(kind.__module__) and kind is not SimpleNamespace):
        return []
    methods = vars(kind).values() if _is_programs(kind.__module__) else ()
    found = [each for each in methods if type(each) is FunctionType]
    return [(each, own) for each in (object.__getattribute__(thing, "__dict__"), *found)]


def _is_standard(module: str) -> bool:
    return module.partition(".")[0] in sys.stdlib_module_names and module != "__main__"


@cache
def _is_programs(module: str | None) -> bool:
    if module in (None, "__main__", "__mp_main__"):
        return True
    if _is_standard(str(module)) or str(module).partition(".")[0] == __name__.partition(".")[0]:
        return False
    return not str(getattr(sys.modules.get(str(module)), "__file__", "")).startswith(_LIBRARIES)


def _read(holder: Any) -> Any:
    if isinstance(holder, _Global):
        return {0: holder.namespace.get(holder.name, _ABSENT)}
    if isinstance(holder, CellType):
        try:
            return {0: holder.cell_contents}
        except ValueError:  # not yet assigned
            return {0: _ABSENT}
    if isinstance(holder, np.random.Generator):
        return (holder.bit_generator.state,)
    if isinstance(holder, np.random.RandomState):
        return (holder.get_state(legacy=False),)
    if isinstance(holder, random.Random):
        return (holder.getstate(),)
    if isinstance(holder, np.ndarray):
        return holder.copy()
    return dict(holder) if isinstance(holder, dict) else list(holder)


def _write(holder: Any, content: Any) -> None:
    if isinstance(holder, _Global | CellType):
        if content[0] is _ABSENT:
            return
        if isinstance(holder, _Global):
            holder.namespace[holder.name] = content[0]
        else:
            holder.cell_contents = content[0]
    elif isinstance(holder, np.random.Generator):
        holder.bit_generator.state = content[0]
    elif isinstance(holder, np.random.RandomState):
        holder.set_state(content[0])
    elif isinstance(holder, random.Random):
        holder.setstate(content[0])
    elif isinstance(holder, np.ndarray):
        if holder.flags.writeable and holder.shape == content.shape:
            holder[...] = content
    elif isinstance(holder, dict):
        for key in holder.keys() - content.keys():
            del holder[key]
        for key, value in content.items():
            if holder.get(key, _ABSENT) is not value:
                holder[key] = value
    elif list(map(id, holder)) != list(map(id, content)):
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(content)


def _has_counted(before: Any, now: Any, calls: int) -> bool:
    """Return whether a holder's length, or an integer in it, has grown by `calls`."""
    if not (calls and isinstance(now, dict | list)):
        return False
    if len(now) - len(before) == calls:
        return True
    if isinstance(now, list):
        before, now = (dict(enumerate(each[:MOST_ITEMS])) for each in (before, now))
    pairs = ((before.get(key), value) for key, value in now.items() if type(value) is int)
    return any(type(old) is int and new - old == calls for old, new in pairs)
