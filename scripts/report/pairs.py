"""Each notebook is a `.py` source paired with an `.ipynb` that holds no outputs."""

import os
from pathlib import Path
from typing import Any

import jupytext
import nbformat

from icjm_utils.files import write_text


def read_source(source: Path) -> Any:
    notebook = jupytext.read(source)
    notebook.metadata["jupytext"] = {"formats": "ipynb,py:percent"}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def in_sync(source: Path) -> bool:
    """By content, since file times mean nothing in a fresh clone."""
    paired = source.with_suffix(".ipynb")
    if not paired.is_file():
        return False
    ours, theirs = (
        [(cell.cell_type, cell.source.strip(), cell.metadata.get("tags") or []) for cell in notebook.cells]
        for notebook in (read_source(source), nbformat.read(paired, 4))
    )
    return ours == theirs


def write_pair(source: Path) -> None:
    paired, written = source.with_suffix(".ipynb"), source.stat()
    write_text(paired, nbformat.writes(read_source(source)) + "\n")
    # JupyterLab can refuse to open a notebook that is newer than its source.
    os.utime(paired, (written.st_atime, written.st_mtime))
