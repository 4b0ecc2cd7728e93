"""Run notebooks from their text sources, and store them with their output: ``python notebooks/build.py``."""

import sys
from pathlib import Path

import jupytext
import nbclient
import nbformat

SOURCES = sorted(Path(__file__).parent.glob("[0-9]_*.py"))


def executed(source):
    notebook = jupytext.read(source)
    nbclient.NotebookClient(
        notebook, kernel_name="python3", timeout=600, record_timing=False, coalesce_streams=True
    ).execute()
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    for index, cell in enumerate(notebook.cells):
        cell.id = f"cell-{index}"
    return notebook


if __name__ == "__main__":
    for source in map(Path, sys.argv[1:] or SOURCES):
        nbformat.write(executed(source), source.with_suffix(".ipynb"))
