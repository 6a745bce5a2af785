import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import sysid

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "name", ["identify", "physics", "nonlinear", "soft-sensor", "figure4", "sweep"]
)


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


def check_outputs(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    messages = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert "Warning" not in messages


@pytest.mark.slow
@each_notebook
def test_it_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline, as a user's does
    notebook = read(name)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    check_outputs(notebook)


@each_notebook
def test_it_is_saved_with_its_plots_and_uses_only_public_names(name):
    notebook = read(name)
    check_outputs(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert not re.search(r"from (sysid|experiments)|import sysid\.", code)
    assert set(re.findall(r"\bsysid\.(\w+)", code)) <= set(sysid.__all__)
