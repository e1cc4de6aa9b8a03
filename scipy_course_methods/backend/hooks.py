"""Diverts the calls of a Python function, under whatever name anybody holds it.

Rebinding ``scipy.optimize.minimize`` would miss each ``from scipy.optimize import minimize``, each
`partial` and each default argument, and names bound meanwhile would keep the substitute for ever.
So the function object stays, and its ``__code__`` is exchanged, as a notebook's autoreload does.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from scipy import optimize

Handler = Callable[["Hook", tuple[Any, ...], dict[str, Any]], Any]

# The new code runs in the function's own globals, so it gets its handler as a default argument.
# It must name as many free variables as the function has, if that is the wrapper of a decorator.
_TEMPLATE = """
def enclosing({free}):
    def {name}(*args, _diverted_to, **kwargs):
        return _diverted_to(args, kwargs)
        [{free}]
    return {name}
"""


class Hook:
    """While installed, calls of `function` go to ``handler(hook, args, kwargs)``.

    `original` behaves as the function did.
    """

    def __init__(self, name: str, function: FunctionType, handler: Handler) -> None:
        self.name, self.signature = name, _signature_of(function)
        self._function, self._handler = function, handler
        self.original = FunctionType(
            function.__code__,
            function.__globals__,
            function.__name__,
            function.__defaults__,
            function.__closure__,
        )
        self.original.__kwdefaults__ = function.__kwdefaults__
        self._had_signature = "__signature__" in vars(function)

    def install(self) -> None:
        """Divert the calls. After each line the function is whole, as other threads may call it."""
        function = self._function
        function.__signature__ = self.signature  # type: ignore[attr-defined]
        function.__kwdefaults__ = {**(function.__kwdefaults__ or {}), "_diverted_to": self._handle}
        function.__code__ = _forwarding_code(self.name, len(function.__closure__ or ()))

    def remove(self) -> None:
        """Leave the function as it was found."""
        self._function.__code__ = self.original.__code__
        self._function.__kwdefaults__ = self.original.__kwdefaults__
        if not self._had_signature:
            del vars(self._function)["__signature__"]

    def _handle(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._handler(self, args, kwargs)


def scipys_function(name: str) -> FunctionType:
    """Return a public function of `scipy.optimize`, even if a tracer or a mock has taken its name.

    Such a stand-in leads to the real one in the end, which the module that defined it still holds.
    """
    submodules = (each for each in list(vars(optimize).values()) if isinstance(each, ModuleType))
    for module in (optimize, *submodules):
        found = vars(module).get(name)
        if isinstance(found, FunctionType) and found.__globals__["__name__"].startswith("scipy."):
            return found
    raise RuntimeError(f"scipy.optimize.{name} is not a Python function, so it cannot be diverted")


_signature_of = cache(inspect.signature)


@cache
def _forwarding_code(name: str, free_variables: int) -> CodeType:
    source = _TEMPLATE.format(name=name, free=", ".join(f"_{i}" for i in range(free_variables)))
    namespace: dict[str, Any] = {}
    exec(compile(source, f"<{name} under use_course_methods>", "exec"), namespace)
    code: CodeType = namespace["enclosing"](*range(free_variables)).__code__
    return code
