"""The manual names every failure, and every stopping rule."""

import importlib
import pkgutil
import re
from dataclasses import fields

import pytest
from scripts import ROOT

import scipy_course_methods
from scipy_course_methods.stopping.sequence import Rules
from scipy_course_methods.stopping.statuses import Status

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(scipy_course_methods.__path__, "scipy_course_methods.")
    if not module.name.endswith("__main__")
]


def defined(kind):
    """Return the package's constants of a class."""
    found = (value for module in MODULES for value in vars(module).values())
    return list({id(value): value for value in found if isinstance(value, kind)}.values())


def rows_of(page):
    lines = (ROOT / "docs" / page).read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line.startswith("|")]


def test_the_constants_are_found():
    assert {"maxiter", "plateau", "infeasible"} <= {status.name for status in defined(Status)}
    assert len(defined(Rules)) >= 3


@pytest.mark.parametrize("status", defined(Status), ids=lambda status: status.name)
def test_each_failure_has_a_row_with_its_name_and_first_words(status):
    opening = re.split(r"[.:,]", re.sub(r"\{.*?\}", "…", status.message))[0]
    name = "maxfun" if status.name == "{name}" else status.name
    assert any(f"`{name}`" in row and opening in row for row in rows_of("failures.md")), opening


def test_each_stopping_rule_has_a_row():
    rows = rows_of("stopping.md")
    steps = {"estimate": 1, "refine": 2, "rescue": 4, "verify": 5, "finish": 6}
    missing = [
        rule.__name__
        for rules in defined(Rules)
        for step in fields(rules)
        for rule in getattr(rules, step.name)
        if not any(
            row.startswith(f"| {steps[step.name]} |") and f"`{rule.__name__}`" in row
            for row in rows
        )
    ]
    assert not missing
