import nbformat
import pytest
from nbclient import NotebookClient

from helpers import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SHORTEN = f"import runpy; runpy.run_path({str(ROOT / 'tests/short_chains.py')!r});"


def run(notebook, folder):
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("length", ["short", pytest.param("full", marks=pytest.mark.validation)])
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, length, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    if length == "short":
        notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORTEN))
    run(notebook, tmp_path)
