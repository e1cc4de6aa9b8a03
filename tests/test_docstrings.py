"""The docstrings name every option, and their examples run."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from problems import BOWL, FEASIBLE_METHODS, METHODS, course_interior_point, over

import scipy_course_methods as course
from scipy_course_methods.interface.options import Options

MINIMIZE_ARGUMENTS = {"fun", "x0", "args", "jac", "hess", "hessp"}
MINIMIZE_ARGUMENTS |= {"bounds", "constraints", "callback"}
MODULES = [
    found.name
    for found in pkgutil.walk_packages(course.__path__, f"{course.__name__}.")
    if not found.name.endswith("__main__")
]

PUBLIC = [method for method in METHODS if method is not course_interior_point]


def documented(function):
    """Return the names in the section Parameters."""
    section = re.search(
        r"(?ms)^Parameters\n-+\n(.*?)(?:^\w[\w ]*\n---|\Z)", inspect.getdoc(function)
    )
    headings = re.findall(r"(?m)^([\w*][\w*, ]*?)(?: :.*)?$", section[1])
    return {name.strip("* ") for heading in headings for name in heading.split(",")}


def options_class(method):
    """Return the options that the method's own file declares."""
    (found,) = (
        value
        for value in vars(inspect.getmodule(method)).values()
        if inspect.isclass(value)
        and issubclass(value, Options)
        and value.__module__ == method.__module__
    )
    return found


@over(FEASIBLE_METHODS)
def test_every_option_is_documented(method):
    options = options_class(method)
    assert set(options.names()) <= documented(method)
    assert [name for name in options.INERT if f"`{name}`" not in method.__doc__] == []


@over(PUBLIC)
def test_every_documented_option_is_known(method):
    """An unknown one would warn."""
    assert BOWL.solve(method, **dict.fromkeys(documented(method) - MINIMIZE_ARGUMENTS)).success


@over(PUBLIC)
def test_docstring_is_complete(method):
    text = inspect.getdoc(method)
    for section in ("Parameters", "Returns", "Examples"):
        assert f"\n{section}\n{'-' * len(section)}\n" in text
    assert f"method={method.__name__}" in text
    assert not re.search(r"(?m)^\{\w+\}$", text)
    assert method.__name__ in course.__all__


@pytest.mark.parametrize("name", course.__all__)
def test_public_name_has_a_docstring(name):
    assert inspect.getdoc(getattr(course, name))


@pytest.mark.parametrize(
    "example",
    [
        example
        for name in MODULES
        for example in doctest.DocTestFinder().find(importlib.import_module(name))
        if example.examples
    ],
    ids=lambda example: example.name.removeprefix(f"{course.__name__}."),
)
def test_example_runs(example):
    if "plot" in example.name:
        pytest.importorskip("matplotlib").use("Agg")
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, report
