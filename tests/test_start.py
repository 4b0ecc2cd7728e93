"""What a fresh process loads."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.tensorflow

MODEL = Path(__file__).parent / "pdf" / "samples" / "model_v1.json"
PLAIN_USE = """
import pickle, sys, warnings
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import zfit_f2f as f2f

warnings.simplefilter("ignore", f2f.F2FWarning)
rng = np.random.default_rng(0)
masses = rng.normal(np.append(rng.uniform(40, 160, 30_000), 100 + 2 * rng.standard_cauchy(4000)), 1)
counts, edges = np.histogram(masses, 100, (50, 150))
points = f2f.Points(edges[1:] - 0.5, counts, np.sqrt(counts), widths=1)

spectrum = f2f.fit_spectrum((counts, edges), resolution=lambda m: 0.01 * m)
one = f2f.fit(masses, 1, obs=(50, 150), resolution=f2f.RelativeResolution(0.01), exclude=(60, 70))
found = [*spectrum.resonances, one, f2f.fit(points, 1, resolution=1), *f2f.fit_spectrum(points).resonances]
found.append(f2f.fit_cross_section(points.x, points.y, np.sqrt(counts), resolution=1))
found.append(pickle.loads(pickle.dumps(one)))
assert len(found) == 6 and all(abs(each.m.value - 100) < 0.5 for each in found)

one.interval("m"), one.stability(), one.breakdown(), str(one), spectrum.to_dict()
f2f.fourier_coefficients(masses, (50, 150), 10)
search = f2f.scan(masses, 1, [80, 100], [4], obs=(50, 150), resolution=1, progress=False)
search.global_p0(20, seed=1)
f2f.plot.fit(spectrum), f2f.plot.contour(one), f2f.plot.profile(one, "m")
spectrum.curves([100]), one.to_pandas()
assert "matplotlib.pyplot" not in sys.modules
with ProcessPoolExecutor(1) as pool:
    assert spectrum.toys(2, seed=1, executor=pool, progress=False).valid.all()
assert not {"tensorflow", "zfit"} & sys.modules.keys()
assert one.model.signals[0].params["m"].value() == one.m.value
"""


def run(code):
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("ZFIT_DIS", "TF_CPP"))
    }
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr


def test_fits_load_no_tensorflow_until_a_zfit_object_is_asked_for():
    run(PLAIN_USE)


@pytest.mark.parametrize("imports", ["zfit_f2f, zfit", "zfit, zfit_f2f"])
def test_zfit_loads_our_pdfs_after_either_order_of_imports(imports):
    run(
        f"import json, {imports}\n"
        f"stored = json.load(open({str(MODEL)!r}))\n"
        "whole = {'metadata': {'HS3': {'version': 'experimental'}}, 'variables': {}, 'loss': {}}\n"
        "whole |= {'distributions': {'total': stored}, 'data': {}, 'constraints': {}}\n"
        "assert type(zfit.hs3.loads(whole)['distributions']['total']).__name__ == 'F2FTotalPDF'"
    )


AFRESH = (
    "[sys.modules.pop(name) for name in list(sys.modules) if name.startswith('zfit_f2f')]; import zfit_f2f\n"
)


def test_the_package_can_be_imported_afresh_before_and_after_zfit_has_saved_something():
    run(
        f"import importlib, sys, zfit_f2f\nimportlib.reload(zfit_f2f)\n{AFRESH}"
        "import zfit\n"
        "obs = zfit.Space('x', 1, 2)\n"
        f"zfit.pdf.Gauss(0, 1, obs).to_json()\n{AFRESH}"
        "signal = zfit_f2f.FourierEffectiveSignal.from_polar(1.5, 0.1, zfit.Parameter('n', 5), 0, obs)\n"
        "total = zfit_f2f.F2FTotalPDF(signal, zfit_f2f.SmoothBackground(obs, 0))\n"
        "other = zfit.pdf.Gauss(0, 1, zfit.Space('y', 0, 1))\n"
        "stored = zfit.pdf.ProductPDF([total, other], extended=total.get_yield()).to_json()\n"
        "assert type(zfit.pdf.ProductPDF.from_json(stored).pdfs[0]) is zfit_f2f.F2FTotalPDF"
    )
