"""The benchmarks still run. Their figures are no concern here."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"

# In a process of its own, since some benchmarks share their names with modules of the tests.
SMOKE = """
import importlib, pathlib
for path in sorted(pathlib.Path().glob("*.py")):
    importlib.import_module(path.stem)

import breadth, clusters, crawl, features, hard, real_defaults, real_designs
print(real_defaults.measures("df=6", real_designs.DESIGNS["wage1"], 0))
print(clusters.measures("df=6", "unequal", 10, 0))
print(crawl.run_jobs(crawl.case(0, 0)).findings)
print(hard.measures("rates", 0))
breadth.report(["small"])
features.report(["small"], wanted=["from"])
"""


def test_the_benchmarks_import_and_take_a_sample():
    run = subprocess.run([sys.executable, "-c", SMOKE], cwd=FOLDER, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "times as long" in run.stdout
