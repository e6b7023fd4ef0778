import nbclient
import nbformat
import pytest
from support import ROOT

FOLDER = ROOT / "notebooks"


def shows_a_figure(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("JAXLP_CACHE", "off")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert shows_a_figure(notebook) and path.stat().st_size < 300_000  # as a visitor sees it
    nbclient.NotebookClient(notebook, timeout=400).execute(cwd=FOLDER)
    assert shows_a_figure(notebook)
