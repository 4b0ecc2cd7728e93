"""Run notebooks from their text sources, and store them with their output. By default it runs all."""

import os
import sys
from pathlib import Path

import jupytext
import nbclient
import nbformat

SOURCES = sorted(Path(__file__).parent.glob("[0-9]*_*.py"))


def executed(source: Path) -> nbformat.NotebookNode:
    """Return a notebook with its output. A cell's `caption` describes its figure on the site."""
    notebook = jupytext.read(source)
    nbclient.NotebookClient(
        notebook, kernel_name="python3", timeout=600, record_timing=False, coalesce_streams=True
    ).execute(env={**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"})
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
        "language_info": {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"},
    }
    for index, cell in enumerate(notebook.cells):
        cell.id = f"cell-{index}"
        caption = cell.metadata.get("caption")
        cell.metadata = {"mystnb": {"image": {"alt": caption}}} if caption else {}
    return notebook


if __name__ == "__main__":
    for source in map(Path, sys.argv[1:] or SOURCES):
        nbformat.write(executed(source), source.with_suffix(".ipynb"))
