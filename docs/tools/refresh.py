"""Run the code of pages, and write its outputs and figures into them.

    python docs/tools/refresh.py [--check | --all] [PAGE ...]

An output or a figure that still nearly agrees is left alone, unless `--all` is given. `--check`
only names those that do not.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path

import pages


def refresh(page, only_check, everything):
    """Return the places in a page at which an output or a figure was stale."""
    text, names, stale = page.read_text(encoding="utf-8"), {}, []

    def run(example):
        line = text.count("\n", 0, example.start()) + 1
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * line + example["code"], page, "exec"), names)
        lines = printed.getvalue().strip("\n").splitlines()
        output = "".join(f"{each.rstrip()}\n" for each in lines)
        if not pages.same_output(example["output"] or "", output):
            stale.append(f"{line}: the output is\n{output}")
        elif not everything:
            output = example["output"]
        if example["image"]:
            if differs := pages.figure_differs(stored := page.parent / example["path"]):
                stale.append(f"{line}: {example['path']}")
            if (differs or everything) and not only_check:
                stored.write_bytes(Path("drawn.png").read_bytes())
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{example['code']}```\n{shown}{example['image'] or ''}"

    pages.prepare()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fresh = pages.EXAMPLE.sub(run, text)
    if fresh != text and not only_check:
        page.write_text(fresh, encoding="utf-8")
    return stale


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--all", action="store_true")
    args, is_stale = parser.parse_args(), False
    sys.path.insert(0, str(pages.ROOT))
    for page in [page.resolve() for page in args.pages] or pages.all_pages():
        with warnings.catch_warnings():
            for place in refresh(page, args.check, args.all):
                print(f"{page.relative_to(pages.ROOT)}:{place}")
                is_stale = True
    sys.exit(args.check and is_stale)


if __name__ == "__main__":
    main()
