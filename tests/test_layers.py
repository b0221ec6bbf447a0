"""Imports go one way, and heavy ones wait until they are needed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import plvc

LAYERS = ["series", "inference", "kernel", "formula", "fitting", "report", "storage", "spectests"]


@pytest.mark.parametrize("position", range(len(LAYERS)), ids=LAYERS)
def test_a_layer_imports_only_those_below(position):
    banned = {f"plvc.{name}" for name in [*LAYERS[position + 1 :], "model", "results", "curve"]}
    banned |= {"pandas", "patsy", "statsmodels"} if position < 3 else set()
    files = (Path(plvc.__file__).parent / LAYERS[position]).glob("*.py")
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    imported = set(re.findall(r"^\s*(?:from|import) (plvc\.\w+|\w+)", text, re.M))
    assert imported
    assert not imported & banned


def test_importing_plvc_leaves_out_plots_and_dask():
    script = "import sys, plvc; print({'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
