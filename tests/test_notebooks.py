import json
import os
import shutil
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parent.parent / "notebooks").glob("*.ipynb"))


def test_notebooks_are_committed_without_outputs():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        for cell in json.loads(path.read_bytes())["cells"]:
            assert not cell.get("outputs"), path
            assert cell.get("execution_count") is None, path


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_figures(path, workflows, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    shutil.copytree(workflows, tmp_path / "workflows", ignore=shutil.ignore_patterns("*.zarr"))
    (folder := tmp_path / "notebooks").mkdir()
    monkeypatch.setenv("STOCHUPD_SMALL", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    nbformat.write(notebook, folder / path.name)  # To look at, if an assertion fails.

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    shown = [output.get("data", {}) for cell in code for output in cell.outputs]
    assert any("· complete ·" in one.get("text/html", "") for one in shown)
    assert not any("could not be drawn" in one.get("text/html", "") for one in shown)
    figures = sum("stochupd.figures." in cell.source for cell in code)
    assert sum("image/png" in one for one in shown) >= figures > 0
