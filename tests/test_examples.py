"""Every example runs, and says something."""

import pytest
from scripts import ROOT, run_script


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    done = run_script(script, tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout and "Warning" not in done.stderr
