"""Each notebook runs from the top, with smaller sizes in place of its parameters."""

import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from benchmarks.protocol import DATA

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SLOW = {"8-building-blocks", "9-a-season-of-catchment-rain"}  # their parts have their own quick tests
REDUCED = """
SMALL = {"gauges": 20, "cells": 30, "steps": 1, "days": 32, "rows": 16, "columns": 24}
SIZE = {name: SMALL[name] for name in globals().get("SIZE", ())}
SAMPLING = {"draws": 50, "tune": 30, "chains": 2}
"""


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in NOTEBOOKS]
)
def test_a_notebook_keeps_its_outputs_and_runs_offline(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    kept = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert kept and not any(output.output_type == "error" or ".py:" in output.get("text", "") for output in kept)

    has_data = (DATA / "originals").is_dir()
    for file in (DATA / "originals").glob("openmrg*"):
        shutil.copy(file, tmp_path)
    monkeypatch.setenv("HYETOS_CACHE", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source += f"{REDUCED}REAL_DATA = {has_data}"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    def figures(outputs):
        return sum("image/png" in output.get("data", ()) for output in outputs)

    fresh = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert figures(fresh) >= figures(kept) - (not has_data)
