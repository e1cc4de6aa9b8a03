"""Lets pickles from earlier releases find the modules that have moved since."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "analysis.adapters": "backend.adapters",
    "analysis.compare": "analysis.comparison",
    "analysis.plot_line_search": "analysis.plot_paths",
    "checkpoints.reading": "checkpoints.database",
    "fitting.incremental": "fitting.recursive.incremental",
    "fitting.kalman": "fitting.recursive.kalman",
    "interface.public_quadratics": "blocks.quadratics",
    "interface.public_searches": "blocks.line_searches",
    "problem.undefined": "problem.calls",
}


class _Forwarder(ModuleType):
    """Stands under an old name, and loads the new module when something is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module must not set off an import
            raise AttributeError(name)
        package, _, old = self.__name__.partition(".")
        return getattr(import_module(f"{package}.{MOVED[old]}"), name)


def forward_old_names(package: str) -> None:
    """Make each old module importable."""
    for old in MOVED:
        sys.modules.setdefault(f"{package}.{old}", _Forwarder(f"{package}.{old}"))
