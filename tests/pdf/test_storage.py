import json
import subprocess
import sys
from pathlib import Path

import asdf
import numpy as np
import pytest
import zfit
from scipy import special

import reference
import zfit_f2f as f2f

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(
        "ignore:.*[Ee]xperimental", "ignore:Name cannot be empty", "ignore:.*EXPERIMENTAL"
    ),
]

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("mass", *WINDOW, label="m")
X = np.linspace(*WINDOW, 31)
SAMPLE = Path(__file__).parent / "samples" / "model_v1.json"


def smooth():
    return f2f.SmoothBackground(OBS, 2, log=True, coeffs=[zfit.Parameter("slope", -0.4, -3, 3), 0.1])


def template():
    edges = np.linspace(*WINDOW, 31)
    return f2f.TemplateBackground((np.rint(40 * np.exp(-edges[1:] / 200)), edges), OBS)


def signal(**options):
    return f2f.FourierEffectiveSignal(
        zfit.Parameter("m", 125.0, 100, 150), zfit.Parameter("gamma", 4.0, 0), 80, -60, OBS, **options
    )


def crystal_ball():
    return zfit.pdf.CrystalBall(
        0.0, zfit.Parameter("sigma", 2.0), 1.2, 3.0, obs=zfit.Space("residual", -30, 20)
    )


def total():
    background, strength = smooth(), zfit.Parameter("strength", 30.0)
    polar = f2f.FourierEffectiveSignal.from_polar(
        90, 2, strength, 1.0, OBS, resolution=f2f.RelativeResolution(0.02)
    )
    return f2f.F2FTotalPDF(
        [signal(resolution=crystal_ball(), envelope=background), polar],
        background,
        remainder=[5, zfit.Parameter("r1", 2.0)],
        label="m",
    )


PDFS = {
    "smooth": smooth,
    "template": template,
    "signal": lambda: signal(resolution=zfit.Parameter("sigma", 2.0)),
    "published": lambda: f2f.PublishedEffectiveSignal.from_polar(
        125, 10, zfit.Parameter("strength", 30.0), 1.0, OBS, c0=5, n_modes=30, a=[0.1]
    ),
    "explicit": lambda: f2f.ExplicitInterferencePDF(
        125,
        10,
        1.0,
        50,
        zfit.pdf.Exponential(zfit.Parameter("slope", -0.01), OBS, extended=zfit.Parameter("n", 900.0)),
        resolution=2,
    ),
    "total": total,
    "fitted": lambda: f2f.fit(reference.expected_histogram(), zfit.pdf.Exponential(-0.005, OBS)).model,
    "over a sum": lambda: f2f.F2FTotalPDF(
        signal(), zfit.pdf.SumPDF([smooth(), zfit.pdf.Gauss(90, 3, OBS, extended=zfit.Parameter("n", 90.0))])
    ),
}


def through(way, pdf, folder):
    kind = type(pdf)
    if way == "json":
        return kind.from_json(pdf.to_json())
    if way == "dict":
        return kind.from_dict(pdf.to_dict())
    if way == "asdf":
        pdf.to_asdf().write_to(folder / "model.asdf")
        with asdf.open(folder / "model.asdf") as file:
            return kind.from_asdf(file)
    if way == "hs3":
        return zfit.hs3.loads(json.loads(json.dumps(zfit.hs3.dumps(pdf))))["distributions"][pdf.name]
    return zfit.dill.loads(zfit.dill.dumps(pdf))


@pytest.mark.parametrize("name", PDFS)
def test_every_pdf_comes_back_the_same_and_alive_in_every_way(name, tmp_path):
    pdf = PDFS[name]()
    copies = {way: through(way, pdf, tmp_path) for way in ("json", "dict", "asdf", "hs3", "dill")}
    ours, before = {param.name: param for param in pdf.get_params()}, pdf.ext_pdf(X)
    for param in ours.values():
        param.set_value(1.01 * float(param))
    after = pdf.ext_pdf(X)
    for way, loaded in copies.items():
        assert (type(loaded), loaded.obs) == (type(pdf), pdf.obs), way
        np.testing.assert_allclose(loaded.ext_pdf(X), before, rtol=1e-12, err_msg=way)
        assert sorted(param.name for param in loaded.get_params()) == sorted(ours), way
        for param in loaded.get_params():
            own = ours[param.name]
            assert (float(param.lower), float(param.upper)) == (float(own.lower), float(own.upper)), way
            param.set_value(1.01 * float(param))
        np.testing.assert_allclose(loaded.ext_pdf(X), after, rtol=1e-12, err_msg=way)


@pytest.mark.parametrize("way", ["json", "hs3"])
def test_a_template_keeps_its_error(way, tmp_path):
    data, original = reference.expected_histogram(bins=30, b=3e3, r=0.3), template()
    loaded = through(way, original, tmp_path)
    assert f2f.fit(data, loaded).m == pytest.approx(f2f.fit(data, original).m, rel=1e-5)
    np.testing.assert_allclose(loaded.float_shape().covariance, original.float_shape().covariance)


def test_hs3_holds_no_pickled_code():
    assert '"func"' not in json.dumps(zfit.hs3.dumps(total()))


def test_a_model_of_format_1_opens_whole_in_a_new_program():
    program = f"""
import zfit_f2f as f2f, json, pathlib
model = f2f.F2FTotalPDF.from_json(pathlib.Path({str(SAMPLE)!r}).read_text())
names = [p.name for pdf in (model, f2f.SmoothBackground((1, 2), 1)) for p in pdf.get_params()]
print(json.dumps([model.ext_pdf({X.tolist()}).numpy().tolist(), len(names) == len(set(names))]))
"""
    values, names_are_unique = json.loads(
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    )
    exact = 1000 / 150 + 7 / 150 + reference.signal(X, 125, 4, 80 * np.cos(1), -80 * np.sin(1), 2.5)
    np.testing.assert_allclose(values, exact, rtol=1e-7)
    assert names_are_unique


def test_a_template_of_format_1_opens_whole():
    loaded = f2f.TemplateBackground.from_json(SAMPLE.with_name("template_v1.json").read_text())
    np.testing.assert_allclose(
        loaded.ext_pdf(X), 20, rtol=1e-4
    )  # it was made from 100 events in each of 30 bins
    assert loaded.float_shape().covariance.shape == (len(loaded.params),) * 2


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="needs a newer"):
        f2f.F2FTotalPDF.from_dict(json.loads(SAMPLE.read_text()) | {"format_version": 99})


def test_what_cannot_be_saved_is_refused_by_name():
    class Mine(zfit.pdf.ZPDF):
        _PARAMS = ()

        def _unnormalized_pdf(self, x):
            return x.value()[:, 0]

    with pytest.raises(TypeError, match=r"resolution cannot be saved.*lambda"):
        signal(resolution=lambda m: 0.01 * m).to_json()
    with pytest.raises(TypeError, match=r"background cannot be saved.*Mine"):
        zfit.hs3.dumps(f2f.F2FTotalPDF(signal(), Mine(obs=OBS, extended=100)))


def stock(kind, **options):
    if kind == "Gauss":
        return zfit.pdf.Gauss(zfit.Parameter("mu", 130.0), 40.0, OBS, **options)
    return zfit.pdf.Exponential(zfit.Parameter(options.pop("slope", "slope"), -0.01), OBS, **options)


def stock_sum(fracs, **options):
    return zfit.pdf.SumPDF([stock("Gauss"), stock("Exponential")], fracs=fracs, **options)


def events():
    return zfit.Parameter("n", 1e4)


BACKGROUNDS = {
    "create_extended": lambda: stock_sum(zfit.Parameter("f", 0.2)).create_extended(events()),
    "all fractions": lambda: stock_sum([0.2, 0.8], extended=events()),
    "nested sums": lambda: zfit.pdf.SumPDF([stock_sum(0.2).create_extended(events()), template()]),
    "a constant yield": lambda: stock("Exponential", extended=1e4),
    "a composed yield": lambda: stock(
        "Exponential", extended=zfit.ComposedParameter("twice", lambda n: 2 * n, params=[events()])
    ),
    "named as the observable": lambda: stock("Exponential", slope="mass", extended=events()),
    "named as a formula": lambda: stock("Exponential", slope="polar_sym", extended=events()),
}


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("name", BACKGROUNDS)
def test_whatever_saves_loads(name):
    model = f2f.F2FTotalPDF(f2f.FourierEffectiveSignal.from_polar(125, 4, 80, 1, OBS), BACKGROUNDS[name]())
    (by_hs3,) = zfit.hs3.loads(zfit.hs3.dumps(model))["distributions"].values()
    expected = model.background.ext_pdf(X) + reference.signal(X, 125, 4, 80 * np.cos(1), -80 * np.sin(1))
    for loaded in (f2f.F2FTotalPDF.from_json(model.to_json()), by_hs3):
        np.testing.assert_allclose(loaded.ext_pdf(X), expected, rtol=1e-6)
        assert {p.name for p in loaded.get_params()} == {p.name for p in model.get_params()}


@pytest.mark.filterwarnings("ignore:As `copy` is not yet")
def test_what_would_not_load_is_refused_when_it_is_saved():
    product = zfit.pdf.ProductPDF([stock("Gauss"), stock("Exponential")]).create_extended(events())
    with pytest.raises(TypeError, match=r"background cannot be saved.*ProductPDF"):
        f2f.F2FTotalPDF(signal(), product).to_json()


def test_a_model_of_format_2_opens_whole():
    loaded = f2f.F2FTotalPDF.from_json(SAMPLE.with_name("model_v2.json").read_text())
    falling = np.exp(-X / 100) / (100 * (np.exp(-0.5) - np.exp(-2)))
    exact = 1e4 * (0.2 / 150 + 0.8 * falling) + reference.signal(X, 125, 4, 80 * np.cos(1), -80 * np.sin(1))
    np.testing.assert_allclose(loaded.ext_pdf(X), exact, rtol=1e-7)


@pytest.mark.parametrize("way", ["json", "hs3"])
def test_a_phase_space_keeps_its_barrier(way, tmp_path):
    loaded = through(way, signal(factor=f2f.PhaseSpace(20, 20, 1, radius=0.1)), tmp_path)
    p = np.sqrt(X**2 / 4 - 20**2)
    exact = p**3 / X / (1 + (0.1 * p) ** 2) * reference.signal(X, 125, 4, 80, -60)
    np.testing.assert_allclose(loaded.ext_pdf(X), exact, rtol=1e-6)


def counts_of_format_4():
    """A Flatte peak on a cusp, times a P wave with a barrier, under two Gaussians; and a reflection."""
    edges = np.linspace(0.8, 1.2, 81)

    def true(y):
        pions = np.sqrt(y**2 / 4 - 0.14**2)
        kaons = np.sqrt(y**2 / 4 - 0.495**2 + 0j)
        peak = np.abs(0.965**2 - y**2 - 0.33j * (pions + 4 * kaons) / y) ** -2
        background = np.exp(-y + 0.5 * np.sqrt(np.maximum(y - 0.99, 0)))
        return 1e8 * pions**3 / y / (1 + (3 * pions) ** 2) * (background + 0.01 * peak)

    def cdf(residual, _):
        return (special.ndtr(residual / 0.003) + special.ndtr(residual / 0.007)) / 2

    reflection = np.diff(special.ndtr((edges - 0.87) / 0.02))
    return reference.folded(true, (0.7, 1.3), edges, cdf, 0.99, 1e-4), reflection, edges


def test_a_model_of_format_4_opens_whole():
    """The file holds the model of a fit to those counts."""
    loaded = f2f.F2FTotalPDF.from_json(SAMPLE.with_name("model_v4.json").read_text())
    counts, reflection, edges = counts_of_format_4()
    expected = reference.bin_integrals(lambda x: loaded.ext_pdf(x.ravel()).numpy().reshape(x.shape), edges)
    np.testing.assert_allclose(expected, counts + 2e4 * reflection, rtol=1e-3)
    np.testing.assert_allclose(loaded.signals[0]._arguments["resolution"].widths, [0.003, 0.007], rtol=1e-3)
