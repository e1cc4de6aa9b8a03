"""Writes formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def _write(translator, node, display):
    formula = convert(node.astext(), display=display)
    if "\\" in formula:  # a command that was not understood is passed through
        logging.getLogger(__name__).warning("unknown LaTeX in %r", node.astext(), location=node)
    for bar in ("&#x0007C;", "&#x02016;"):  # a browser would space a norm's bars as operators
        tight = f'<mo stretchy="false" lspace="0" rspace="0">{bar}</mo>'
        formula = re.sub(
            rf'<mo(?: fence="false")?(?: stretchy="false")?>{bar}</mo>', tight, formula
        )
    is_block = display == "block"
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer(
        "mathml",
        (lambda translator, node: _write(translator, node, "inline"), None),
        (lambda translator, node: _write(translator, node, "block"), None),
    )
