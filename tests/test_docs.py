"""The manual's code runs, and the outputs and figures that it shows are those of the code."""

import importlib.util
import re
import subprocess
import sys

import pytest
from scripts import ENVIRONMENT, PATIENCE, ROOT

_spec = importlib.util.spec_from_file_location("pages", ROOT / "docs/tools/pages.py")
pages = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(pages)

NEEDED = (
    "sphinx myst_parser numpydoc latex2mathml furo matplotlib dask xarray statsmodels sklearn lmfit"
)


def test_a_block_is_found_with_its_output_and_figure():
    page = "a\n```python\nx = 1\n```\n\n```text\nb\n```\n\n![c](images/d.png)\n```py\ny\n```\n"
    [example] = pages.EXAMPLE.finditer(page)
    assert example.group("code", "output", "path") == ("x = 1\n", "b\n", "images/d.png")


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("True after 105 calls, 7 steps: x = 1.001, f = 4e-14", True),
        ("False after 100 calls, 7 steps: x = 1.000, f = 2e-12", False),
        ("True after 130 calls, 7 steps: x = 1.000, f = 2e-12", False),
        ("True after 100 calls, 8 steps: x = 1.000, f = 2e-12", False),
        ("True after 100 calls, 7 steps: x = 1.100, f = 2e-12", False),
        ("True after 100 calls, 7 steps: x = 1.000, f = 2e-06", False),
        ("", False),
    ],
)
def test_only_what_processors_differ_in_is_tolerated(printed, is_same):
    shown = "True after 100 calls, 7 steps: x = 1.000, f = 2e-12"
    assert pages.same_output(shown, printed) == is_same


def test_every_page_is_in_the_contents_and_every_picture_on_a_page():
    docs = ROOT / "docs"
    texts = {
        page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *docs.rglob("*.md")]
    }
    contents, everything = texts.pop(docs / "README.md"), "".join(texts.values())
    del texts[ROOT / "README.md"]
    assert [
        page for page in texts if f"({page.relative_to(docs).as_posix()})" not in contents
    ] == []
    assert [
        file for file in docs.glob("images/*") if f"images/{file.name})" not in everything
    ] == []


@pytest.mark.parametrize("page", ["README.md", "docs/start.md"])
def test_a_page_shows_what_run_prints(page, tmp_path):
    """The script is the page's first block. Seconds are left out, and so is what SciPy has got."""
    text = (ROOT / page).read_text(encoding="utf-8")
    commands = re.findall(r"(?s)```console\n\$ python (-m \w+ run .*?)\n(.*?)```", text)
    assert commands
    for command, shown in commands:
        (tmp_path / command.split()[-1]).write_text(pages.EXAMPLE.search(text)["code"])
        done = subprocess.run(
            [sys.executable, *command.split()],
            cwd=tmp_path,
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        ours = [
            re.sub(r" \d\.\d{3} ", " ", "\n".join(re.findall(r"(?m)^c.*|.*course_.*", each)))
            for each in (shown, done.stdout + done.stderr)
        ]
        assert "succeeded" in ours[0] and pages.same_output(*ours), ours[1]


def test_outputs_and_figures_are_not_stale(tmp_path):
    """After a change, `python docs/tools/refresh.py` writes the new ones."""
    if missing := [name for name in NEEDED.split() if not importlib.util.find_spec(name)]:
        pytest.skip(f"needs the extras docs and pipelines: {', '.join(missing)}")
    done = subprocess.run(
        [sys.executable, "-m", "sphinx", "-q", "-b", "doctest", "-c", "docs", ".", tmp_path],
        cwd=ROOT,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    report = (tmp_path / "output.txt").read_text(encoding="utf-8")
    assert done.returncode == 0, report + done.stderr
    assert report.count("Document: ") == len(pages.all_pages())
