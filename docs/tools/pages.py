"""The code of a page, with the output and the figure that follow each block.

A page shows them in plain Markdown, so that a repository browser shows them too:

    ```python          runs, in one namespace with the page's earlier blocks
    ```text            right after such a block, is all that it prints
    ![...](....png)    right after either, is the figure that the block has drawn

A block that is fenced as ```py is only shown.
"""

import doctest
import math
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(
    r"(?m)^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]+\.png)\)\n)?"
)
NUMBER = re.compile(r"(?<![\w.])([-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?!\w)")
ROUNDING = 1e-9  # numbers below this are rounding error, which differs between processors
COUNT_SHARE, SHARE = 0.15, 0.02  # by which a count above 20, and any other number, may differ
PIXEL_ERROR = 12.0  # the root mean square difference of two figures, of 255
DPI = 100


def all_pages():
    """Return the Markdown pages that have code."""
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in pages if EXAMPLE.search(page.read_text(encoding="utf-8"))]


def same_output(shown, printed):
    """Return whether two outputs have the same words, and numbers that nearly agree."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    words = ["".join("#".join(parts[::2]).split()) for parts in (first, second)]
    return words[0] == words[1] and all(map(_same_number, first[1::2], second[1::2]))


def _same_number(first, second):
    a, b = float(first), float(second)
    if first.isdigit() and second.isdigit():
        return a == b or (a > 20 and math.isclose(a, b, rel_tol=COUNT_SHARE))
    return math.isclose(a, b, rel_tol=SHARE) or max(abs(a), abs(b)) < ROUNDING


class Checker(doctest.OutputChecker):
    """Compares outputs by `same_output`."""

    def check_output(self, want, got, optionflags):
        return same_output(want, got)


def figure_differs(stored):
    """Save the last block's figure as drawn.png. Say how it differs from the stored one, if so."""
    import matplotlib.pyplot as plt
    from matplotlib.testing.compare import compare_images
    from matplotlib.testing.exceptions import ImageComparisonFailure

    assert plt.get_fignums(), f"the block before {Path(stored).name} draws no figure"
    plt.savefig("drawn.png", dpi=DPI, metadata={"Software": None})
    plt.close("all")
    try:
        return compare_images(str(stored), "drawn.png", PIXEL_ERROR)
    except (ImageComparisonFailure, OSError) as error:
        return str(error)


def prepare():
    """Let a page's code run without a screen, and from the same state as any other page's."""
    import matplotlib.pyplot as plt
    import numpy as np

    plt.rcdefaults()
    plt.switch_backend("agg")
    plt.close("all")
    plt.show = lambda *_, **__: None
    np.set_printoptions(precision=8, suppress=False, linewidth=75)
