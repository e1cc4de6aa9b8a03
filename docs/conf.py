"""Builds the manual as a site, with no network: python -m sphinx -W -c docs . build/site

The sources are the README and the pages that it links to, so that the same links work in both.
"""

import importlib
import posixpath
import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS
from sphinx.util import logging

import scipy_course_methods

project = "scipy_course_methods"
release = scipy_course_methods.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "build"]

sys.path.insert(0, str(Path(__file__).parent / "tools"))
extensions = [
    *("myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"),
    *("sphinx.ext.doctest", "checked_outputs", "mathml", "source_links"),
]
myst_enable_extensions = ["attrs_inline", "dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types, in the words of a user
autodoc_default_options = {"members": True}
numpydoc_class_members_toctree = False
numpydoc_show_inherited_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {
    **{name: name for name in DEFAULT_LINKS},  # these point into inventories that we do not fetch
    "OptimizeResult": "scipy.optimize.OptimizeResult",
    **{name: f"{project}.{name}" for name in scipy_course_methods.__all__},
}
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["tools/static"]
html_css_files = ["manual.css"]

SCIPY_PAGE = "https://docs.scipy.org/doc/scipy/reference/generated/{}.html"
# What the docstrings mention without its module.
FROM_OPTIMIZE = r"minimize|least_squares|leastsq|curve_fit|fmin_\w+|[A-Z][a-z]\w+"


def link_into_scipy(app, env, reference, text):
    """Resolve a name of SciPy's. Its pages are named after it, so no inventory is needed."""
    name = reference["reftarget"]
    if name == "LinearOperator":
        name = f"scipy.sparse.linalg.{name}"
    elif re.fullmatch(FROM_OPTIMIZE, name):
        name = f"scipy.optimize.{name}"
    module, _, member = name.rpartition(".")
    is_scipys = reference["refdomain"] == "py" and module.startswith("scipy.")
    if is_scipys and hasattr(importlib.import_module(module), member):
        return nodes.reference("", "", text, refuri=SCIPY_PAGE.format(name))
    return None


def escape_norms(app, kind, name, value, options, lines):
    """Keep a bare |x| from being read as a substitution, so that docstrings stay plain text."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"(``.*?``)|\|\w+\|", lambda found: found[1] or f"\\{found[0]}", line)


def complete_page(app, name, source):
    """Make the tables of docs/README.md the site's contents, and check that the API is whole."""
    if name == root_doc:
        source[0] += "\n```{toctree}\n:hidden:\n\nContents <docs/README>\n```\n"
        contents = Path(app.srcdir, "docs/README.md").read_text(encoding="utf-8")
        for section in contents.split("\n## ")[1:]:
            pages = re.findall(r"(?m)^\| \[.*?\]\(([\w./-]+)\.(?:md|rst)\)", section)
            entries = "\n".join(posixpath.normpath(f"docs/{page}") for page in pages)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    elif name == "docs/api":
        for missing in sorted(set(scipy_course_methods.__all__) - set(source[0].split())):
            logging.getLogger(__name__).warning("docs/api.rst does not list %s", missing)


def add_index(app, error):
    """Make the README the page that a server shows first."""
    if error is None and (page := Path(app.outdir, f"{root_doc}.html")).exists():
        shutil.copy(page, page.with_stem("index"))


def setup(app):
    app.connect("missing-reference", link_into_scipy)
    app.connect("autodoc-process-docstring", escape_norms, priority=400)  # before numpydoc
    app.connect("source-read", complete_page)
    app.connect("build-finished", add_index)
