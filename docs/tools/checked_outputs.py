"""Hands each page's code and outputs to sphinx.ext.doctest: python -m sphinx -b doctest ..."""

import doctest
from pathlib import Path

from pages import EXAMPLE, Checker

SETUP = """
import os as _os, tempfile as _tempfile, pages as _pages
_pages.prepare()
_home, _folder = _os.getcwd(), _tempfile.TemporaryDirectory()
_os.chdir(_folder.name)
"""
CLEANUP = "_os.chdir(_home); _folder.cleanup()"


def as_directives(app, name, source):
    folder = Path(app.srcdir, name).parent

    def directives(example):
        text = f"```{{testcode}}\n\n{example['code']}```\n"
        if example["output"]:
            text += f"\n```{{testoutput}}\n\n{example['output']}```\n"
        if example["image"]:
            stored = str(folder / example["path"])
            check = f"assert not (_why := _pages.figure_differs({stored!r})), _why"
            text += f"\n```{{testcode}}\n:hide:\n\n{check}\n```\n{example['image']}"
        return text

    if app.builder.name == "doctest":
        doctest.OutputChecker = Checker  # the extension has no setting for that
        source[0] = EXAMPLE.sub(directives, source[0])


def configure(app, config):
    config.doctest_global_setup, config.doctest_global_cleanup = SETUP, CLEANUP
    config.doctest_test_doctest_blocks = ""  # the tests run the examples of the docstrings


def setup(app):
    app.connect("config-inited", configure)
    app.connect("source-read", as_directives)
