"""Settings for all tests, and the quick run, ``-m "not tensorflow"``, which never loads TensorFlow."""

import os
import re
import sys
from pathlib import Path

# Test processes run side by side, and our graphs are too small to gain from threads.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest
from hypothesis.internal.conjecture import providers

import lazy_zfit as zfit
import zfit_f2f  # noqa: F401  (before zfit, so that TensorFlow starts quietly)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")
# Hypothesis also draws the literals of whichever modules are loaded, so examples would depend on the order.
providers.is_local_module_file = lambda _: False

# `pytestmark = ...`, with any indented lines that continue it, names the mark.
_MARKS_WHOLE_MODULE = re.compile(r"^pytestmark = (.|\n )*pytest\.mark\.tensorflow\b", re.MULTILINE)


def _is_quick_run(config):
    return config.getoption("markexpr") == "not tensorflow"


def pytest_configure(config):
    if _is_quick_run(config):
        # The stand-in comes first on the path, here and in the subprocesses and notebooks that tests start.
        stand_in = str(Path(__file__).parent / "without_tensorflow")
        sys.path.insert(0, stand_in)
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [stand_in, os.environ.get("PYTHONPATH")]))
    else:
        zfit.settings.advanced_warnings["all"] = False
        zfit.settings.changed_warnings["all"] = False


class _LeftOutModule(pytest.File):
    def collect(self):
        return []


def pytest_pycollect_makemodule(module_path, parent):
    """Keep the quick run from importing a module that is marked as a whole, only to read that mark."""
    if _is_quick_run(parent.config) and _MARKS_WHOLE_MODULE.search(module_path.read_text(encoding="utf-8")):
        return _LeftOutModule.from_parent(parent, path=module_path)
    return None


@pytest.fixture(autouse=True)
def _seeded_zfit(pytestconfig):
    if not _is_quick_run(pytestconfig):
        zfit.settings.set_seed(11)


@pytest.fixture
def public_data(monkeypatch):
    if not os.environ.get("ZFIT_F2F_DATA"):
        pytest.skip("needs public data: set ZFIT_F2F_DATA to the folder that holds them")
    # Some tests change the working directory.
    monkeypatch.setenv("ZFIT_F2F_DATA", os.path.abspath(os.environ["ZFIT_F2F_DATA"]))
