"""New figures: in a script they belong to the caller alone, and in a notebook each shows exactly once.

A notebook's inline backend shows all of pyplot's open figures when a cell ends, and then closes them. So
there a new figure is one of pyplot's. The cell's last value is shown too, which would make that figure appear
twice. A figure that is shown as a value therefore closes itself.
"""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that a notebook can show as a value, whatever matplotlib's backend is."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@contextlib.contextmanager
def new_figure(**options: Any) -> Iterator[Figure]:
    """Yield an empty figure. If drawing fails, a notebook shows nothing of it."""
    if not _is_inline():
        figure = NotebookFigure(**options)
        FigureCanvasAgg(figure)
        yield figure
        return
    from matplotlib import pyplot

    kept = pyplot.figure(FigureClass=NotebookFigure, **options)
    try:
        yield kept
    except BaseException:
        pyplot.close(kept)
        raise


def show_only_once(figure: Figure) -> None:
    """Keep a notebook from showing a figure both as a cell's value and as one of pyplot's."""
    if _is_inline():
        vars(figure)["_ipython_display_"] = partial(_show_and_close, figure)


def _show_and_close(figure: Figure) -> None:
    from matplotlib import pyplot

    # Without this hook, which would only call itself, IPython draws the figure as it does any other.
    hook = vars(figure).pop("_ipython_display_")
    try:
        sys.modules["IPython"].display.display(figure)
    finally:
        vars(figure)["_ipython_display_"] = hook
    pyplot.close(figure)


def _is_inline() -> bool:
    """Tell whether this is a notebook's kernel with the inline backend. A script that it starts is none."""
    ipython = sys.modules.get("IPython")
    if ipython is None or ipython.get_ipython() is None:
        return False
    return "inline" in (matplotlib.get_backend(auto_select=False) or "")
