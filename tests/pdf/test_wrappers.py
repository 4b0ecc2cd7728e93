"""zfit's public methods on our PDFs, alone and within its wrappers, against formulas."""

import json
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
import zfit
from matplotlib import pyplot
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(
        "ignore:.*[Ee]xperimental", "ignore:Name cannot be empty", "ignore:.*EXPERIMENTAL"
    ),
]

WINDOW = (100.0, 170.0)
OBS, OTHER = zfit.Space("x", *WINDOW), zfit.Space("b", -8, 8)
X = np.array([104.0, 123.0, 126.5, 152.0])
B = 0.3
SAMPLE = Path(__file__).parent / "samples" / "product_v1.json"


def total_of(n_asym=-80.0):
    m, n_sym = zfit.Parameter("m", 125.0), zfit.Parameter("n_sym", 300.0)
    signal = f2f.FourierEffectiveSignal(m, 3.0, n_sym, n_asym, OBS, resolution=2.0)
    return f2f.F2FTotalPDF(signal, zfit.pdf.Exponential(-0.01, OBS, extended=zfit.Parameter("n", 2000.0)))


def background(x):
    return 2000 * stats.truncexpon(0.7, 100, 100).pdf(x)


def density(x, m=125):
    return background(x) + reference.signal(x, m, 3, 300, -80, 2)


def events(m=125):
    return 2000 + reference.signal_integral(*WINDOW, m, 3, 300, -80, 2)


def bump(**options):
    return zfit.pdf.Gauss(140.0, 3.0, OBS, **options)


def product(total, extended):
    return zfit.pdf.ProductPDF([zfit.pdf.Gauss(0.0, 1.0, OTHER), total], extended=extended)


BUMP, PEAK = stats.norm(140, 3).pdf(X), stats.norm.pdf(B)
# Each wrapper, and its normalised density at X for a mass.
WRAPPERS = {
    "product": (lambda total: product(total, total.get_yield()), lambda m: PEAK * density(X, m) / events(m)),
    "product with a yield": (
        lambda total: product(total, zfit.Parameter("N", 50.0)),
        lambda m: PEAK * density(X, m) / events(m),
    ),
    "sum": (
        lambda total: zfit.pdf.SumPDF([total, bump(extended=zfit.Parameter("N", 200.0))]),
        lambda m: (density(X, m) + 200 * BUMP) / (events(m) + 200),
    ),
    "sum with fractions": (
        lambda total: zfit.pdf.SumPDF([total, bump()], zfit.Parameter("f", 0.7)),
        lambda m: 0.7 * density(X, m) / events(m) + 0.3 * BUMP,
    ),
    "sum with a signal": (
        lambda total: total.signals[0] + total.background,
        lambda m: density(X, m) / events(m),
    ),
}
WAYS = {
    "json": lambda pdf: type(pdf).from_json(pdf.to_json()),
    "hs3": lambda pdf: zfit.hs3.loads(json.loads(json.dumps(zfit.hs3.dumps(pdf))))["distributions"][pdf.name],
}


def places(pdf):
    return zfit.Data(np.c_[np.full(X.size, B), X], obs=OTHER * OBS) if pdf.n_obs == 2 else X


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_is_saved_and_comes_back_alive(name, way):
    wrap, expected = WRAPPERS[name]
    pdf = wrap(total_of())
    loaded = WAYS[way](pdf)
    assert {p.name for p in loaded.get_params()} == {p.name for p in pdf.get_params()}
    np.testing.assert_allclose(loaded.pdf(places(pdf)), expected(125), rtol=1e-7)
    np.testing.assert_allclose(loaded.pdf(places(pdf), params={"m": 127.0}), expected(127), rtol=1e-7)


def test_a_stored_product_of_format_1_takes_the_yield_of_the_very_total_that_it_holds():
    loaded = zfit.pdf.ProductPDF.from_json(SAMPLE.read_text())
    assert loaded.get_yield() is loaded.pdfs[1].get_yield()
    np.testing.assert_allclose(loaded.ext_pdf(places(loaded)), PEAK * density(X), rtol=1e-7)
    assert '"func"' not in loaded.to_json()
    newer = json.loads(SAMPLE.read_text())
    newer["extended"]["format_version"] = 99
    with pytest.raises(ValueError, match="needs a newer"):
        zfit.pdf.ProductPDF.from_dict(newer)


@pytest.mark.filterwarnings("ignore:unnormalized_pdf:DeprecationWarning")
def test_the_methods_of_a_total():
    total = total_of()
    np.testing.assert_allclose(total.unnormalized_pdf(X), density(X), rtol=1e-7)
    np.testing.assert_allclose(total.normalization(OBS), events(), rtol=1e-7)
    np.testing.assert_allclose(total.log_normalization(OBS), np.log(events()), rtol=1e-7)
    np.testing.assert_allclose(total.as_func(norm=OBS).func(X), density(X) / events(), rtol=1e-7)
    np.testing.assert_allclose(total.to_positive().ext_pdf(X), density(X), rtol=1e-5)
    projected = product(total, total.get_yield()).create_projection_pdf(obs=OBS)
    np.testing.assert_allclose(projected.ext_pdf(X), density(X), rtol=1e-5)
    with pytest.raises(TypeError, match=r"takes its window from its parts.*to_truncated"):
        total.copy(obs=OBS.with_limits((110, 150)))


@pytest.mark.parametrize("extended", [True, False])
def test_zfit_draws_the_components_even_of_a_signal_with_no_yield(extended):
    signal = f2f.FourierEffectiveSignal(135, 3, 0, 80, OBS, resolution=2.0)
    total, scale = total_of().copy(signal=signal), 1 if extended else 2000
    try:
        whole, own, smooth = total.plot.plotpdf(extended=extended, ax=pyplot.figure().gca()).lines
        assert len(total.plot.comp.plotpdf(ax=pyplot.figure().gca()).lines) == 2
    finally:
        pyplot.close("all")
    x = np.ravel(whole.get_xdata())
    np.testing.assert_allclose(scale * own.get_ydata(), reference.signal(x, 135, 3, 0, 80, 2), atol=1e-3)
    np.testing.assert_allclose(scale * smooth.get_ydata(), background(x), rtol=1e-3)
    np.testing.assert_allclose(whole.get_ydata(), own.get_ydata() + smooth.get_ydata(), rtol=1e-7)


def count_operations(function):
    return len(tf.function(function, autograph=False).get_concrete_function().graph.get_operations())


def test_a_graph_builds_one_curve_for_the_density_and_the_yield():
    total = total_of()
    alone = count_operations(lambda: total.pdf(X))
    assert count_operations(lambda: (total.pdf(X), total.get_yield().value())) < 1.1 * alone


def test_a_graph_builds_it_anew_after_an_assignment_and_for_another_tape():
    total = total_of()
    m = total.signals[0].params["m"]

    @tf.function(autograph=False)
    def traced():
        before = total.ext_pdf(X)
        m.assign(127.0)
        after = total.ext_pdf(X)
        slopes = []
        for _ in range(2):
            with tf.GradientTape() as tape:
                value = total.ext_pdf(X)[1]
            slopes.append(tape.gradient(value, m))
        return before, after, slopes

    before, after, slopes = traced()
    np.testing.assert_allclose([before, after], [density(X), density(X, 127)], rtol=1e-7)
    np.testing.assert_allclose(slopes, (density(X, 127.001) - density(X, 126.999))[1] / 0.002, rtol=1e-5)
