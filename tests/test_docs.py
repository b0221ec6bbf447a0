"""The manual's examples and the notebooks run, and the manual is complete."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import plvc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, names)
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", text, re.S):
        assert shown in printed
    for target in re.findall(r"\]\(([\w./]+)[)#]", text):
        assert (page.parent / target).exists()


def test_the_firms_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "firms.py"))
    assert capsys.readouterr().out.count("Wild Bootstrap") == 2
    assert (tmp_path / "returns_to_scale.png").exists()


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    classes = plvc.PLVC, plvc.PLVCResults, plvc.Curve, plvc.SpecTest
    names = {*plvc.__all__, *plvc.datasets.__all__, *(n for one in classes for n in dir(one))}
    assert not {name for name in names if not name.startswith("_") and name not in text}


def pictures(notebook):
    cells = (cell.get("outputs", []) for cell in notebook.cells)
    return [sum("image/png" in output.get("data", {}) for output in cell) for cell in cells]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_show_each_plot_once(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert max(stored) == 1
    NotebookClient(notebook, timeout=600).execute()
    assert pictures(notebook) == stored
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output for output in outputs if "PLVCWarning" in output.get("text", "")]
