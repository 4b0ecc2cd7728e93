"""zfit and TensorFlow take 10 s and 1 GB to load, so they wait until their objects are needed."""

from __future__ import annotations

import importlib
import os
import sys
from importlib.machinery import ModuleSpec
from operator import attrgetter
from typing import TYPE_CHECKING, Any

__all__ = ["is_loaded", "is_zfit", "join_zfit", "zfit_side"]


class _ZfitSide:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as pickling and inspection ask
            raise AttributeError(name)
        return getattr(importlib.import_module("._zfit.exports", __package__), name)


if TYPE_CHECKING:
    from ._zfit import exports as zfit_side
else:
    zfit_side = _ZfitSide()


def is_loaded(package: str) -> bool:
    """Tell whether a package has been imported. If not, none of its objects can exist."""
    return package in sys.modules


def is_zfit(value: Any, *classes: str) -> bool:
    """Tell whether a value is of one of zfit's classes, such as "interface.ZfitPDF", without loading it."""
    if not is_loaded("zfit"):
        return False
    zfit = importlib.import_module("zfit")  # this waits for another thread that is still loading it
    return isinstance(value, tuple(attrgetter(name)(zfit) for name in classes))


def join_zfit() -> None:
    """Make our PDFs known to zfit's loaders: now, or as soon as it has been imported."""
    # Unset, zfit silences TensorFlow too, but warns that it does. A user's own setting wins.
    os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")
    # Importing this package afresh, as a notebook's reload does, leaves the finder of the earlier import.
    sys.meta_path[:] = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
    if is_loaded("zfit"):
        importlib.import_module(".pdf", __package__)
    else:
        sys.meta_path.insert(0, _AfterZfit())


class _AfterZfit:
    """A finder that leaves zfit to the finders after it, and imports our PDFs once zfit has run."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != "zfit":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None)
        if spec is not None:
            spec.loader = _ThenOurPDFs(spec.loader)  # type: ignore[assignment]
        return spec


class _ThenOurPDFs:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        importlib.import_module(".pdf", __package__)
