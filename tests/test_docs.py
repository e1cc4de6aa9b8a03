"""The Python blocks of every page run, in order and in one namespace."""

import re
import textwrap

import pytest
from scripts import ROOT, run_script

BLOCK = re.compile(r"(?ms)^ *```python\n(.*?)^ *```")


def code_of(text):
    """Return a page's Python blocks as one script, in which each line keeps its number."""
    code = ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n"))
        code += textwrap.dedent(block[1])
    return code


PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := code_of(page.read_text(encoding="utf-8")))
}


def test_blocks_are_found():
    page = "a\n```python\nx = 1\n```\n```text\nb\n```\n  ```python\n  y = 2\n  ```\n"
    assert code_of(page) == "\n\nx = 1\n\n\n\n\n\ny = 2\n"


@pytest.mark.parametrize("name", PAGES)
def test_page(name, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(PAGES[name], encoding="utf-8")
    done = run_script(script, tmp_path)
    assert done.returncode == 0, done.stderr
