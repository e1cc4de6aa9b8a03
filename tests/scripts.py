"""Runs a user's script as a user would: in a new interpreter and an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPTIONAL = (
    "autograd|dask|distributed|joblib|lmfit|matplotlib|pandas|sklearn|statsmodels|tqdm|xarray"
)
PATIENCE = 600  # seconds; only there to end a script that hangs
ENVIRONMENT = os.environ | {
    "MPLBACKEND": "Agg",
    "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
}


def run_script(script, folder):
    """Return the finished process. Outside CI, skip if an optional package is missing."""
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    missing = re.search(rf"ModuleNotFoundError: No module named '({OPTIONAL})'", done.stderr)
    if done.returncode and missing and "CI" not in os.environ:
        pytest.skip(f"needs {missing[1]}")
    return done
