from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")


def test_the_tour_runs_and_shows_formulas_and_plots(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "examples" / "tour.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    for cell in cells:
        (shown,) = [output.data for output in cell.outputs if "data" in output]
        assert ("image/png" if ".plot(" in cell.source else "text/html") in shown, cell.source
    assert "svg" in cells[0].outputs[0].data["text/html"]
    assert "2.4" in cells[1].outputs[0].data["text/html"]
