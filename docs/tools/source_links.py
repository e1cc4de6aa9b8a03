"""Makes a page's link to a Python file, which a repository browser follows, work on the site."""

import os
import re
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer
from sphinx.util import logging

LINK = re.compile(r"\]\(([\w./-]+\.py)\)")


def point_to_pages(app, name, source):
    root, folder = Path(app.srcdir).resolve(), Path(app.srcdir, name).resolve().parent

    def link(found):
        if not (file := (folder / found[1]).resolve()).is_file():
            logging.getLogger(__name__).warning("%s links to %s, which is missing", name, found[1])
            return found[0]
        page = f"source/{file.relative_to(root).as_posix()}"
        app.env.source_pages = getattr(app.env, "source_pages", {}) | {page: file}
        return f"]({Path(os.path.relpath(root / page, folder)).as_posix()}.html){{.external}}"

    source[0] = LINK.sub(link, source[0])


def write_pages(app):
    for page, file in getattr(app.env, "source_pages", {}).items():
        title = page.removeprefix("source/")
        code = highlight(file.read_text(encoding="utf-8"), PythonLexer(), HtmlFormatter())
        yield (
            page,
            {"title": title, "body": f"<h1>{file.name}</h1><p>{title}</p>{code}"},
            "page.html",
        )


def setup(app):
    app.connect("source-read", point_to_pages)
    app.connect("html-collect-pages", write_pages)
