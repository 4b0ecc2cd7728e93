"""zfit, imported at its first use, for modules in which only some tests are marked `tensorflow`."""

import importlib


def __getattr__(name):
    if name.startswith("_"):  # pytest asks every global for such names while it collects
        raise AttributeError(name)
    return getattr(importlib.import_module("zfit"), name)
