"""Imports go one way, and use neither private names nor SciPy's own minimisers."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import scipy_course_methods

PACKAGE = scipy_course_methods.__name__
ROOT = Path(scipy_course_methods.__file__).parent
LAYERS = {
    "backend": 11,
    "analysis": 10,
    "methods": 9,
    "constrained": 8,
    "fitting": 7,
    "blocks": 6,
    "interface": 5,
    "stopping": 4,
    "steps": 3,
    "curvature": 2,
    "subproblems": 1,
    "checkpoints": 1,
    "problem": 0,
}
# What the solvers may take from scipy.optimize: containers and protocols, but no algorithm.
OPTIMIZE_TYPES = {
    "Bounds",
    "HessianUpdateStrategy",
    "LbfgsInvHessProduct",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
}
FILES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))
LAYERED = [path for path in FILES if len(path.parts) > 1]


def over_files(paths):
    return pytest.mark.parametrize("path", paths, ids=Path.as_posix)


def names_used(path):
    """Return the parts of every dotted name that a file imports, or reaches through an import."""
    nodes = list(ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))))
    home, names, bound = ".".join([PACKAGE, *path.parts[:-1]]), set(), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), home) + "."
            for alias in node.names:
                names.add(prefix + alias.name)
                head = alias.name.partition(".")[0]
                bound[alias.asname or head] = prefix + (alias.name if alias.asname else head)
    for node in nodes:
        if isinstance(node, ast.Attribute):
            head, _, rest = ast.unparse(node).partition(".")
            if head in bound and rest.replace(".", "").isidentifier():
                names.add(f"{bound[head]}.{rest}")
    return [name.split(".") for name in sorted(names)]


def test_every_folder_is_a_layer():
    assert {path.parts[0] for path in LAYERED} <= set(LAYERS)
    assert [PACKAGE, "methods", "bfgs", "course_bfgs"] in names_used(Path("__init__.py"))


@over_files(LAYERED)
def test_imports_go_down(path):
    own = path.parts[0]
    used = {name[1] for name in names_used(path) if name[0] == PACKAGE and name[1:]} - {own}
    assert [layer for layer in used if not LAYERS.get(layer, 99) < LAYERS[own]] == []
    assert [PACKAGE] not in names_used(path)


@over_files(FILES)
def test_nothing_private_from_scipy_or_numpy(path):
    foreign = [name for name in names_used(path) if name[0] in ("scipy", "numpy")]
    private = [n for n in foreign if any(p.startswith("_") and not p.endswith("__") for p in n)]
    assert private == []


@over_files([path for path in LAYERED if path.parts[0] not in ("analysis", "backend")])
def test_no_scipy_minimiser(path):
    used = {name[2] for name in names_used(path) if name[:2] == ["scipy", "optimize"] and name[2:]}
    assert used <= OPTIMIZE_TYPES


def test_importing_loads_no_optional_dependency():
    script = (
        "import sys, scipy.optimize; before = set(sys.modules); "
        f"import {PACKAGE}; print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT.parent)
    tops = {name.partition(".")[0] for name in loaded.split()}
    assert tops - sys.stdlib_module_names - {"numpy", "scipy"} == {PACKAGE}
