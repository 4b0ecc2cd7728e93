import os

# Test processes run side by side, and our graphs are too small to gain from threads.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest
from hypothesis.internal.conjecture import providers

import zfit_f2f  # noqa: F401  (first, so that TensorFlow starts quietly)

# isort: split
import zfit

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")
# Hypothesis also draws the literals of whichever modules are loaded, so examples would depend on the order.
providers.is_local_module_file = lambda _: False
zfit.settings.advanced_warnings["all"] = False
zfit.settings.changed_warnings["all"] = False


@pytest.fixture(autouse=True)
def _seeded_zfit():
    zfit.settings.set_seed(11)


@pytest.fixture
def public_data(monkeypatch):
    if not os.environ.get("ZFIT_F2F_DATA"):
        pytest.skip("needs public data: set ZFIT_F2F_DATA to the folder that holds them")
    # Some tests change the working directory.
    monkeypatch.setenv("ZFIT_F2F_DATA", os.path.abspath(os.environ["ZFIT_F2F_DATA"]))
