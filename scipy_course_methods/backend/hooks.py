"""Diverts the calls of a Python function, under whatever name anybody holds it.

Rebinding ``scipy.optimize.minimize`` would miss each ``from scipy.optimize import minimize``, each
`partial` and each default argument, and names bound meanwhile would keep the substitute for ever.
So the function object stays, and its ``__code__`` is exchanged, as a notebook's autoreload does.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import CodeType, FrameType, FunctionType, ModuleType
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
        # `inspect` finds the signature and the source through these.
        added = {"__signature__": self.signature, "__wrapped__": self.original}
        self._added = {key: value for key, value in added.items() if key not in vars(function)}

    def install(self) -> None:
        """Divert the calls. After each line the function is whole, as other threads may call it."""
        function = self._function
        vars(function).update(self._added)
        function.__kwdefaults__ = {**(function.__kwdefaults__ or {}), "_diverted_to": self._handle}
        function.__code__ = _forwarding_code(self.name, len(function.__closure__ or ()))

    def remove(self) -> None:
        """Leave the function as it was found."""
        self._function.__code__ = self.original.__code__
        self._function.__kwdefaults__ = self.original.__kwdefaults__
        for key in self._added:
            vars(self._function).pop(key, None)

    def original_from(self, caller: FrameType) -> Callable[..., Any]:
        """Return `original`, to be called as if from that frame, where its warnings then point."""
        code = _calling_code(caller.f_code.co_filename, caller.f_lineno or 1)
        return partial(FunctionType(code, caller.f_globals), self.original)

    def _handle(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._handler(self, args, kwargs)


def scipys_function(name: str) -> FunctionType | None:
    """Return a public function of `scipy.optimize`, even if a tracer or a mock has taken its name.

    Such a stand-in leads to the real one in the end, which the module that defined it still holds.
    None means that SciPy has no Python function of this name.
    """
    submodules = (each for each in list(vars(optimize).values()) if isinstance(each, ModuleType))
    for module in (optimize, *submodules):
        found = vars(module).get(name)
        home = found.__globals__.get("__name__", "") if type(found) is FunctionType else ""
        if home.startswith("scipy."):
            return found
    return None


_signature_of = cache(inspect.signature)


@lru_cache(maxsize=256)
def _calling_code(filename: str, line: int) -> CodeType:
    tree = ast.parse("lambda function, /, *args, **kwargs: function(*args, **kwargs)", mode="eval")
    for node in ast.walk(tree):  # without columns, which a traceback would underline
        vars(node).update(lineno=line, end_lineno=line, col_offset=-1, end_col_offset=-1)
    code: CodeType = eval(compile(tree, filename, "eval")).__code__
    return code.replace(co_name="<SciPy's own>")


@cache
def _forwarding_code(name: str, free_variables: int) -> CodeType:
    source = _TEMPLATE.format(name=name, free=", ".join(f"_{i}" for i in range(free_variables)))
    namespace: dict[str, Any] = {}
    exec(compile(source, f"<{name} under use_course_methods>", "exec"), namespace)
    code: CodeType = namespace["enclosing"](*range(free_variables)).__code__
    return code
