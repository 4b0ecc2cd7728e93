import io
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import rendered
import spectra
from scipy import stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f
from zfit_f2f._api.records.table import Table

WINDOW = reference.PAPER_WINDOW


@pytest.fixture(scope="module")
def events():
    return reference.draw(lambda x: reference.explicit(x, b=1e4, r=0.05), WINDOW, np.random.default_rng(5))


def curves(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


@pytest.mark.tensorflow
def test_it_draws_the_data_and_the_fit_even_after_a_later_fit(events):
    background = f2f.SmoothBackground(WINDOW, 1)
    result = f2f.fit(events, background)
    f2f.fit(events[::2], background)
    settings = dict(matplotlib.rcParams)
    top, middle, bottom = f2f.plot.fit(result, bins=50, unit="GeV").axes
    assert dict(matplotlib.rcParams) == settings
    assert not plt.get_fignums()

    counts, edges = np.histogram(events, 50, WINDOW)
    points, _, (bars,) = top.containers[0]
    np.testing.assert_allclose(points.get_ydata(), counts)
    low, high = np.array(bars.get_segments())[:, :, 1].T
    np.testing.assert_allclose(stats.chi2.cdf(2 * low, 2 * counts), stats.norm.sf(1))
    np.testing.assert_allclose(stats.poisson.cdf(counts, high), stats.norm.sf(1))
    assert top.get_ylabel() == "Events / 3 GeV"

    m, gamma, n_sym, n_asym, n_background, c1 = (estimate.value for estimate in result.parameters.values())

    def smooth(x):
        return n_background * c1 * np.exp(c1 * (x - 125) / 75) / (150 * np.sinh(c1))

    def total(x):
        return smooth(x) + reference.signal(x, m, gamma, n_sym, n_asym)

    for axes, label, exact in [
        (top, "Total", total),
        (top, "Background", smooth),
        (middle, "Effective signal", lambda x: total(x) - smooth(x)),
    ]:
        x, y = curves(axes)[label]
        np.testing.assert_allclose(y, 3 * exact(x), rtol=1e-6, atol=1e-6)
    expected = reference.bin_integrals(total, edges)
    np.testing.assert_allclose(
        [bar.get_height() for bar in bottom.patches], (counts - expected) / np.sqrt(expected), atol=0.25
    )


@pytest.mark.tensorflow
def test_weighted_and_uneven_bins_are_drawn_as_a_density(events):
    edges = np.geomspace(*WINDOW, 41)
    space = zfit.Space("x", binning=zfit.binned.VariableBinning(edges, name="x"))
    counts = np.histogram(events, edges)[0].astype(float)
    result = f2f.fit(
        zfit.data.BinnedData.from_tensor(space, 2 * counts, 4 * counts), f2f.SmoothBackground(WINDOW, 1)
    )
    points, _, (bars,) = f2f.plot.fit(result, bins=40, log=True).axes[0].containers[0]
    np.testing.assert_allclose(points.get_ydata(), 2 * counts / np.diff(edges))
    np.testing.assert_allclose(
        np.ptp(np.array(bars.get_segments())[:, :, 1], axis=1), 4 * counts**0.5 / np.diff(edges)
    )


@pytest.mark.tensorflow
def test_users_text_stays_text(events):
    text = r"$\nosuchcommand{$ <b>"
    result = f2f.fit(events, f2f.SmoothBackground(zfit.Space("x", *WINDOW, label=text), 1))
    figure = f2f.plot.fit(result, unit=text, title=text)
    figure.savefig(io.BytesIO())  # would raise if it were read as mathematics
    assert figure.axes[2].get_xlabel() == f"{text} [{text}]"
    assert "<i>" not in Table("<i>", ["<i>"], [["<i>"]], ["<i>"]).html()


@pytest.mark.parametrize("draw", [getattr(f2f.plot, name) for name in f2f.plot.__all__])
def test_each_plot_refuses_what_is_not_its_result(draw):
    with pytest.raises(TypeError, match="result must be a"):
        draw({"m": 125}, *["m"] * (draw is f2f.plot.profile))


@pytest.mark.tensorflow
def test_coefficients_show_the_data_and_a_damped_oscillation(events):
    result = f2f.fit_coefficients(events, f2f.SmoothBackground(WINDOW, 1), n_modes=40)
    top = f2f.plot.coefficients(result).axes[0]
    m, gamma, n_sym, n_asym, n_background, c1 = (estimate.value for estimate in result.parameters.values())
    x, w = reference.nodes_around(*WINDOW, m, gamma)

    def transform(k, x, weights):
        return np.cos(np.outer(k, x - 50) * np.pi / 150) @ weights / 75

    k, observed = top.containers[0][0].get_xydata().T
    background = n_background * c1 * np.exp(c1 * (x - 125) / 75) / (150 * np.sinh(c1))
    exact = transform(k, events, np.ones(events.size)) - transform(k, x, w * background)
    np.testing.assert_allclose(observed, exact, atol=0.05)
    k, curve = curves(top)["Effective signal"]
    np.testing.assert_allclose(
        curve, transform(k, x, w * reference.signal(x, m, gamma, n_sym, n_asym)), atol=1e-3
    )


@pytest.mark.tensorflow
def test_a_contour_lies_where_an_independent_profile_rises_by_its_level(events):
    result = f2f.fit(events, f2f.SmoothBackground(WINDOW, 1))
    minuit = reference.unbinned_fit(
        [(events, 0)], WINDOW, [*[p.value for p in result.parameters.values()][:5], -0.005]
    )
    lowest, minuit.fixed[:2] = minuit.fval, True
    for point in curves(f2f.plot.contour(result, cl=0.9).axes[0])["90% CL"].T[::9]:
        minuit.values[:2] = point
        assert 2 * (minuit.migrad().fval - lowest) == pytest.approx(stats.chi2.ppf(0.9, 2), abs=0.03)


@pytest.mark.tensorflow
def test_a_contour_stops_at_a_width_of_zero():
    edges = np.linspace(*WINDOW, 151)
    counts = reference.bin_integrals(lambda x: 400 + reference.signal(x, 125, 0.2, 900, 0, 3), edges)
    with pytest.warns(f2f.F2FWarning, match="within two errors of zero"):
        result = f2f.fit((counts, edges), f2f.SmoothBackground(WINDOW, 1), resolution=3)
    widths = curves(f2f.plot.contour(result, cl=0.68).axes[0])["68% CL"][1]
    assert widths.min() == pytest.approx(0, abs=1e-9)
    assert widths.max() > result.interval("gamma")[1]


def test_measured_points_are_drawn_as_given():
    x = np.linspace(1, 2, 30)
    y = 5 + reference.signal(x, 1.5, 0.1, -0.3, 0.1)
    result = f2f.fit_cross_section(x, y, 0.05, degree=0)
    top = f2f.plot.fit(result, ylabel="nb").axes[0]
    np.testing.assert_allclose(top.containers[0][0].get_xydata().T, [x, y])
    at, total = curves(top)["Total"]
    np.testing.assert_allclose(total, 5 + reference.signal(at, 1.5, 0.1, -0.3, 0.1), rtol=1e-5)
    with pytest.raises(ValueError, match="no Fourier coefficients"):
        f2f.plot.coefficients(result)


@pytest.mark.parametrize(("mass", "log"), [(65, True), (125, False), (185, False)])
def test_no_legend_covers_a_peak_wherever_it_is(mass, log):
    edges = np.linspace(50, 200, 151)
    x = (edges[1:] + edges[:-1]) / 2
    counts = np.random.default_rng(3).poisson(3000 + 1500 / (1 + ((x - mass) / 8) ** 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)  # of a structure near an edge
        spectrum = f2f.fit_spectrum((counts, edges), resonances=1, background=0)
    assert rendered.faults(f2f.plot.fit(spectrum, unit="GeV", log=log)) == []


def test_a_fit_through_a_response_and_a_factor_is_drawn_as_it_is_seen():
    (counts, edges), matrix, true_edges = spectra.top_pairs(2.0)
    factor = [spectra.efficiency, f2f.PhaseSpace(spectra.TOP / 2, spectra.TOP / 2)]
    response = f2f.Response(matrix, true_edges, edges)
    result = f2f.fit((counts, edges), 2, resolution=response, factor=factor, envelope=True)
    total = curves(f2f.plot.fit(result, bins=100).axes[0])["Total"]
    for share in (0.05, 0.95):  # it is flat within each bin
        drawn = np.interp(edges[:-1] + share * np.diff(edges), *total)
        assert (np.abs(drawn - counts) < np.sqrt(counts)).all()


def test_a_plain_peak_with_a_fitted_resolution_and_a_fixed_width():
    edges = np.linspace(70, 130, 102)[:-1]
    counts, _ = spectra.peak(reference.gaussian_cdf(3), 2, 2e4, 2e4, edges)
    options = {"resolution": f2f.FittedResolution(), "gamma": f2f.Fixed(2), "interference": False}
    top, middle, _ = f2f.plot.fit(f2f.fit((counts, edges), 1, **options), unit="GeV").axes
    assert top.get_legend().get_title().get_text().endswith("= 2 GeV (fixed)")
    # The default bins are whole groups of the histogram's, so that they show counts.
    centres, shown = top.containers[0][0].get_xydata().T
    np.testing.assert_allclose(shown, counts.reshape(shown.size, -1).sum(axis=1))
    assert shown.size >= 25
    signal, _ = spectra.peak(reference.gaussian_cdf(3), 2, 2e4, 0, edges)
    exact = signal.reshape(shown.size, -1).sum(axis=1)
    np.testing.assert_allclose(np.interp(centres, *curves(middle)["Signal"]), exact, atol=0.02 * exact.max())
