import re

import numpy as np
import pytest
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f
from zfit_f2f._data.reading import read_data
from zfit_f2f._math.window import Window
from zfit_f2f.pdf._smoothing import smooth

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
SPACE = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 301)


def falling(x, events=1e5):
    return events / 200 * np.exp(-x / 200)


def simulation(seed=1, events=1e5):
    return reference.draw(lambda x: falling(x, events), WINDOW, np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("window", "density"),
    [
        (WINDOW, falling),
        ((100, 2000), lambda x: 1e6 * (x / 100) ** -4.5),
        (WINDOW, lambda x: falling(x) + 5e4 * stats.norm.pdf(x, 91, 2)),
    ],
    ids=["exponential", "steep", "peaked"],
)
def test_an_expected_histogram_gives_back_its_density(window, density):
    edges = np.linspace(*window, 501)
    counts = reference.bin_integrals(density, edges)
    template = f2f.TemplateBackground((counts, edges), window)
    assert float(template.get_yield()) == pytest.approx(counts.sum())
    assert list(template.get_params()) == [template.get_yield()]
    smoothed = reference.bin_integrals(lambda x: np.asarray(template.ext_pdf(x)), edges)
    assert np.sum((smoothed - counts) ** 2 / counts) < 25
    np.testing.assert_allclose(template.to_binned(500).counts(), smoothed, rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_error_that_it_remembers_is_the_scatter_between_simulations(weighted):
    rng, x, pulls = np.random.default_rng(2), np.array([55.0, 100.0, 150.0, 195.0]), []
    for seed in range(150):
        events = simulation(seed, 2e4)
        weights = rng.normal(1, 0.01 * events) if weighted else None  # up to a third are negative
        smoothing = smooth(
            read_data(zfit.Data(events, obs=SPACE, weights=weights), Window(*WINDOW)).histogram
        )
        basis = smoothing.basis(x, WINDOW)
        fitted = np.log(smoothing.events / 150) + smoothing.coefficients @ basis
        pulls.append(
            (fitted - np.log(falling(x, 2e4))) / np.sqrt(np.diag(basis.T @ smoothing.covariance @ basis))
        )
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.3)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.2)


@pytest.mark.parametrize("fit", [f2f.fit, f2f.fit_coefficients])
@pytest.mark.parametrize("size", [1.0, 0.25])
def test_the_simulation_s_error_adds_to_the_data_s(fit, size):
    # A wide, weak structure, so that the spline can mimic it and the data are nearly the background.
    data = reference.expected_histogram(sigma=3, gamma=20.0, b=4e6, r=1e-4)
    small, huge = (
        f2f.TemplateBackground((reference.bin_integrals(lambda x, n=n: falling(x, n), EDGES), EDGES), WINDOW)
        for n in (4e6 * size, 4e10)
    )
    with_error, without = (fit(data, template, resolution=3) for template in (small, huge))
    for name in ("m", "gamma"):
        ratio = getattr(with_error, name).error / getattr(without, name).error
        assert ratio == pytest.approx(np.sqrt(1 + 1 / size), rel=0.03)


@pytest.mark.parametrize("fit", [f2f.fit, f2f.fit_coefficients])
@pytest.mark.filterwarnings("ignore:The goodness of fit is poor")
@pytest.mark.filterwarnings(reference.BY_CHANCE)
def test_pulls_over_toys_with_a_new_simulation_each(fit):
    rng, results = np.random.default_rng(3), []
    data, background = (reference.expected_histogram(sigma=3, r=r, b=2e5)[0] for r in (0.005, 0))
    for _ in range(60):
        template = f2f.TemplateBackground((rng.poisson(background / 2), EDGES), WINDOW)
        results.append(fit((rng.poisson(data), EDGES), template, resolution=3))
    pulls = np.array([[(r.m.value - 125) / r.m.error, (r.gamma.value - 10) / r.gamma.error] for r in results])
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=0.4)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.25)
    assert stats.kstest([result.gof for result in results], "uniform").pvalue > 1e-3


def test_a_fit_leaves_the_template_s_shape_and_agrees_with_a_constrained_zfit_loss():
    template = f2f.TemplateBackground(simulation(events=2e3), SPACE)
    data, before = reference.expected_histogram(bins=100, sigma=3, r=0.3, b=5e3), template.pdf(EDGES)
    result = f2f.fit(data, template, resolution=3)
    np.testing.assert_array_equal(template.pdf(EDGES), before)
    assert len(result.loss.constraints) == 1

    space = SPACE.with_binning(100)
    model = f2f.F2FTotalPDF(result.signal, template).to_binned(space)
    loss = zfit.loss.ExtendedBinnedNLL(
        model, zfit.data.BinnedData.from_tensor(space, data[0]), template.float_shape()
    )
    stock, gamma = zfit.minimize.Minuit(gradient="zfit").minimize(loss), result.signal.params["gamma"]
    assert float(gamma) == pytest.approx(result.gamma.value, abs=0.05 * result.gamma.error)
    assert stock.hesse(gamma, method="hesse_np")[gamma]["error"] == pytest.approx(
        result.gamma.error, rel=0.03
    )


@pytest.mark.filterwarnings("ignore:Name cannot be empty")  # zfit's SumPDF warns about itself
def test_a_template_within_a_sum_is_not_silently_taken_as_exact():
    template = f2f.TemplateBackground(simulation(events=2e3), SPACE)
    background = zfit.pdf.SumPDF([template, zfit.pdf.Uniform(*WINDOW, SPACE, extended=10.0)])
    data = reference.expected_histogram(bins=100, sigma=3, r=0.3, b=5e3)
    with pytest.warns(f2f.F2FWarning) as issued:
        exact = f2f.fit(data, background, resolution=3)
    assert any("statistical error of a template" in str(each.message) for each in issued)
    template.float_shape()
    assert f2f.fit(data, background, resolution=3).m.error > 1.1 * exact.m.error


def test_it_samples_and_copies():
    template = f2f.TemplateBackground(simulation(), WINDOW, extended=5000)
    copy = template.copy(label="again")
    assert copy.params == template.params
    cdf = np.append(0, np.cumsum(reference.bin_integrals(lambda x: np.asarray(template.pdf(x)), EDGES)))
    assert stats.kstest(np.ravel(copy.sample().value()), lambda x: np.interp(x, EDGES, cdf)).pvalue > 0.01
    with pytest.raises(ValueError, match="needs `mc` again"):
        template.copy(obs=(60, 100))


@pytest.mark.parametrize(("low", "high", "named"), [(50, 51, "50 and 5"), (124.5, 125.5, r"124\.5")])
def test_a_cut_in_the_simulation_is_a_doubt(low, high, named):
    events = simulation(events=2e4)
    with pytest.warns(f2f.F2FWarning) as issued:
        f2f.TemplateBackground(events[(events < low) | (events > high)], WINDOW)
    assert any(re.search(f"no events between {named}", str(each.message)) for each in issued)


def test_an_empty_stretch_is_a_doubt_and_not_a_zero():
    events = simulation(events=3e3)
    with pytest.warns(f2f.F2FWarning, match="no events between 14"):
        template = f2f.TemplateBackground(events[events < 145], WINDOW)
    assert (np.asarray(template.pdf(EDGES)) > 0).all()


@pytest.mark.parametrize(
    ("mc", "message"),
    [
        ([1.0, 2.0], "mc has no events in the window"),
        ([60, np.nan], "mc holds 1"),
        (([5, 5], [50, 99, 200]), "at least 4"),
    ],
)
def test_bad_simulations_are_named(mc, message):
    with pytest.raises(ValueError, match=message):
        f2f.TemplateBackground(mc, WINDOW)


def test_a_variation_gets_the_knots_that_it_needs_or_a_warning():
    def simulated(bump, bins=140):
        edges = np.linspace(100, 170, bins + 1)
        x = (edges[1:] + edges[:-1]) / 2
        return 1e8 / bins * (1 + bump * np.exp(-(((x - 125) / 0.7) ** 2) / 2)), edges

    variations = {"bump": (simulated(-0.2), simulated(0.2))}
    template = f2f.TemplateBackground(simulated(0), (100, 170), variations=variations)
    with template.params["bump"].set_value(1.0):
        at_bump, beside = np.asarray(template.ext_pdf(np.array([125.0, 150.0])))
    assert at_bump / beside == pytest.approx(1.2, abs=0.01)
    with pytest.warns(f2f.F2FWarning, match="does not follow its variation 'bump'"):
        f2f.TemplateBackground(simulated(0, 70), (100, 170), variations=variations)
