import copy
import pickle

import iminuit
import numpy as np
import pytest
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 76)
T = (EDGES[1:] + EDGES[:-1] - 250) / 150
FALLING = 200 * np.exp(-0.4 * T)
BANDS = np.arange(-2, 3)
SEPARATIONS = BANDS + stats.norm.isf(0.05 * stats.norm.cdf(BANDS))


def scan(data, masses, widths, background=None, **options):
    options = {"resolution": 2, "envelope": False, "progress": False} | options
    return f2f.scan(data, background or f2f.SmoothBackground(WINDOW, 1), masses, widths, **options)


def shape(m, gamma, phase):
    return reference.bin_integrals(
        lambda x: reference.signal(x, m, gamma, np.cos(phase), -np.sin(phase), 2), EDGES
    )


def by_brute_force(counts, signal, cl):
    """The observed and the five expected limits, by Minuit and Brent's method."""

    def fit(data, strength=None):
        def nll(p):
            total = np.maximum(np.exp(p[1] + p[2] * T) + p[0] * signal, 1e-100)
            return (total - data - data * np.log(total / np.maximum(data, 1e-9))).sum()

        minuit = iminuit.Minuit(nll, np.array([strength or 0.0, np.log(data.mean()), -0.4]))
        minuit.errordef, minuit.tol, minuit.errors, minuit.fixed[0] = (
            0.5,
            1e-4,
            (10, 0.01, 0.01),
            strength is not None,
        )
        return minuit.migrad()

    null, best = fit(counts, 0.0), fit(counts)
    best, asimov = best if best.values[0] > 0 else null, np.exp(null.values[1] + null.values[2] * T)

    def log_cls(strength):
        q, q_a = 2 * (fit(counts, strength).fval - best.fval), 2 * fit(asimov, strength).fval
        z = np.sqrt(max(q, 0)) if q < q_a else (q + q_a) / (2 * np.sqrt(q_a))
        return stats.norm.logsf(z) - stats.norm.logcdf(np.sqrt(q_a) - z)

    start = best.values[0]
    return [
        optimize.brentq(lambda s: log_cls(s) - np.log(1 - cl), start + 1, start + 500, xtol=0.01),
        *(
            optimize.brentq(lambda s, z=z: 2 * fit(asimov, s).fval - z * z, 1, 500, xtol=0.01)
            for z in BANDS + stats.norm.isf((1 - cl) * stats.norm.cdf(BANDS))
        ),
    ]


@settings(max_examples=12)
@given(
    m=st.floats(65, 185),
    gamma=st.floats(0, 12),
    phase=st.floats(-7, 7),
    injected=st.floats(-400, 400),
    cl=st.sampled_from([0.68, 0.9, 0.95, 0.99]),
)
@pytest.mark.filterwarnings("ignore:Even the best point", "ignore:.*the limit is far below its lowest band")
def test_limits_are_those_of_independent_fits(m, gamma, phase, injected, cl):
    signal = shape(m, gamma, phase)
    counts = np.random.default_rng(1).poisson(FALLING + injected * signal)
    found = scan((counts, EDGES), [m], [gamma]).limits(phase, cl=cl)
    np.testing.assert_allclose(
        [found.observed.item(), *found.expected.ravel()], by_brute_force(counts, signal, cl), rtol=5e-3
    )


def test_data_far_below_the_background_still_give_a_limit():
    signal = shape(125, 6, 0)
    counts = 30 * FALLING - 6000 * signal
    with pytest.warns(f2f.F2FWarning, match="far below its lowest band"):
        found = scan((counts, EDGES), [125], [6]).limits()
    assert found.observed.item() < 0.5 * found.expected.min()
    # Far below, CLs falls as exp(-strength * deficit / sigma^2).
    sigma = found.expected[2].item() / 1.96
    assert found.observed.item() == pytest.approx(np.log(20) * sigma**2 / 6000, rel=0.06)


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:.*is deprecated", "ignore:Name cannot be empty"
)
def test_events_agree_with_hepstats():
    x = reference.draw(lambda x: 20 * np.exp(-(x - 125) / 60), WINDOW, np.random.default_rng(1))
    found = scan(x, [100, 140], [0], interference=False).limits()
    # zfit's own PDFs, with nothing of ours.
    strength = zfit.Parameter("strength", 1.0, 0, 1000, stepsize=10)
    slope, rest = zfit.Parameter("slope", -0.016, stepsize=1e-3), zfit.Parameter("b", x.size, stepsize=60)
    parts = zfit.pdf.Gauss(140, 2, OBS, extended=strength), zfit.pdf.Exponential(slope, OBS, extended=rest)
    minuit, loss = zfit.minimize.Minuit(), zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF(parts), x)
    calculator = AsymptoticCalculator(minuit.minimize(loss), minuit, asimov_bins=300)
    tested = POIarray(strength, [found.observed[1, 0], *found.expected[:, 1, 0]])
    cls = UpperLimit(calculator, tested, POI(strength, 0), qtilde=True).pvalues()
    names = "cls", "expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2"
    np.testing.assert_allclose([cls[name][at] for at, name in enumerate(names)], 0.05, rtol=0.04)


@pytest.mark.filterwarnings(
    "ignore:.*the limit is far below its lowest band"
)  # at the phase opposite to the signal's
def test_the_weakest_limit_is_the_largest_of_all_phases():
    counts = np.random.default_rng(2).poisson(FALLING + 300 * shape(120, 5, 2.0))
    result = scan((counts, EDGES), [53, 90, 120, 160], [0, 40])
    weakest, each = result.limits(None), [result.limits(phase) for phase in np.linspace(0, 2 * np.pi, 48)]
    assert weakest.phase is None
    largest = np.max([limits.observed for limits in each], axis=0)
    assert (weakest.observed > 0.997 * largest).all()
    np.testing.assert_allclose(weakest.observed, largest, rtol=0.02)
    assert (weakest.expected > 0.99 * np.max([limits.expected for limits in each], axis=0)).all()


@pytest.mark.filterwarnings("ignore:Even the best point")
def test_the_bands_of_the_weakest_limit_are_its_quantiles():
    rng = np.random.default_rng(3)
    toys = [scan((rng.poisson(FALLING), EDGES), np.arange(60, 195, 12), [0]).limits(None) for _ in range(15)]
    below = np.hstack([(each.observed < each.expected)[..., 0] for each in toys]).mean(axis=1)
    wanted = stats.norm.cdf(BANDS)
    assert (np.abs(below - wanted) < 3.5 * np.sqrt(wanted * (1 - wanted) / 180)).all()


def test_a_common_weight_scales_the_limits():
    x = reference.draw(lambda x: 20 + 0 * x, WINDOW, np.random.default_rng(4))
    plain, heavy = (
        scan(data, [80, 150], [4]).limits()
        for data in (x, zfit.Data(x, obs=OBS, weights=np.full(x.size, 1e-3)))
    )
    np.testing.assert_allclose(heavy.observed, 1e-3 * plain.observed, rtol=2e-3)
    np.testing.assert_allclose(heavy.expected, 1e-3 * plain.expected, rtol=2e-3)


def test_weights_that_change_across_the_window_count_where_they_are():
    counts, space = 50 * FALLING, OBS.with_binning(75)
    variances = counts * np.where(T < 0, 0.5, 4.0)
    data = zfit.data.BinnedData.from_tensor(space, counts, variances)
    found = scan(data, [80, 170], [4], f2f.SmoothBackground(OBS, 1)).limits()
    for row, m in enumerate([80, 170]):
        slopes = np.array([shape(m, 4, 0), counts, counts * T])
        response = np.linalg.solve((slopes / counts) @ slopes.T, slopes / counts)[0]
        sigma = np.sqrt(response**2 @ variances)
        np.testing.assert_allclose(found.expected[:, row, 0], SEPARATIONS * sigma, rtol=0.02)
        assert found.observed[row, 0] == pytest.approx(1.96 * sigma, rel=0.02)


def test_weights_that_cancel_give_limits_that_follow_their_noise():
    rng = np.random.default_rng(5)
    x = rng.uniform(*WINDOW, 40_000)
    weights = np.where(np.arange(x.size) < 20_300, 1.0, -1.0)
    found = scan(zfit.Data(x, obs=OBS, weights=weights), [125], [0], f2f.SmoothBackground(OBS, 0)).limits()
    # A matched filter, less what the background's level takes of it.
    sigma = np.sqrt(x.size / 150 / (1 / (4 * np.sqrt(np.pi)) - 1 / 150))
    # A large signal is taken to add noise of its own, which errs toward a higher limit.
    ratios = found.expected.ravel() / (SEPARATIONS * sigma)
    assert 0.99 < ratios[0] < 1.05
    assert (ratios[0] <= ratios).all()
    assert ratios.max() < 1.2


@pytest.mark.filterwarnings("ignore:Even the best point")
def test_a_template_s_error_widens_the_limits_and_its_pull_does_not_bend_them():
    rng, limits = np.random.default_rng(6), []
    counts = rng.poisson(30 * FALLING)
    for size in (10, 30_000):
        template = f2f.TemplateBackground((rng.poisson(size * FALLING), EDGES), WINDOW)
        limits.append(scan((counts, EDGES), [100], [15], template).limits().expected.ravel() / SEPARATIONS)
        np.testing.assert_allclose(limits[-1], limits[-1][2], rtol=0.015)
    known = 30 * FALLING
    signal = shape(100, 15, 0)
    assert limits[1][2] == pytest.approx(
        (signal**2 @ (1 / known) - signal.sum() ** 2 / known.sum()) ** -0.5, rel=0.02
    )
    assert limits[0][2] > 1.4 * limits[1][2]


def test_another_s_pdfs_give_the_same_whatever_happens_to_their_parameters_later():
    data = np.random.default_rng(7).poisson(FALLING), EDGES
    slope, sigma = zfit.Parameter("slope", -0.001), zfit.Parameter("sigma", 2.0)
    resolution = zfit.pdf.Gauss(0, sigma, zfit.Space("u", -14, 14))
    result = scan(data, [90, 150], [4], zfit.pdf.Exponential(slope, OBS), resolution=resolution)
    zfit.param.set_values([slope, sigma], [0.01, 1.0])
    theirs, ours = result.limits(0.5), scan(data, [90, 150], [4]).limits(0.5)
    np.testing.assert_allclose(theirs.observed, ours.observed, rtol=3e-3)
    np.testing.assert_allclose(theirs.expected, ours.expected, rtol=3e-3)
    assert (float(slope), float(sigma)) == (0.01, 1.0)


def test_few_events_are_flagged_and_hatched():
    counts = np.random.default_rng(8).poisson(300 * np.exp(-4 * (T + 1)))
    with pytest.warns(f2f.F2FWarning, match="too few events for the chi-square law"):
        result = scan((counts, EDGES), [60, 80, 180, 190], [0], envelope=True)
    with pytest.warns(
        f2f.F2FWarning, match="At 2 of 4 points, with masses from 180 to 190, there are too few"
    ):
        found = result.limits()
    assert found.sparse.ravel().tolist() == [False, False, True, True]
    assert found.valid.all()
    assert "sparse" in str(found)
    (hatched,) = (
        each for each in f2f.plot.limit(found).axes[0].collections if each.get_label() == "Few events"
    )
    assert hatched.get_paths()[0].vertices[:, 0].min() == 130


def test_a_dip_ends_where_a_fixed_background_does():
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[0.0], extended=7.5)
    with pytest.warns(f2f.F2FWarning, match="too few events"):
        found = scan((np.full(75, 0.1), EDGES), [125], [0], background).limits(np.pi)
    assert found.sparse.all()
    assert found.observed.item() == pytest.approx(0.05 * 2 * np.sqrt(2 * np.pi), rel=0.01)


def test_a_fit_that_fails_is_marked(monkeypatch):
    result = scan((FALLING, EDGES), [80, 125], [6])
    evaluate = f2f._model.problem.Problem.evaluate

    def broken(self, values, *arguments, **options):
        found = evaluate(self, values, *arguments, **options)
        found.value[values[:, 0] == 80] = np.nan
        return found

    monkeypatch.setattr(f2f._model.problem.Problem, "evaluate", broken)
    for phase in (0.0, None):
        with pytest.warns(f2f.F2FWarning, match="did not converge at 1 of 2 points, whose limits are NaN"):
            found = result.limits(phase)
        assert found.valid.tolist() == [[False], [True]]
        assert np.isnan(found.expected[:, 0]).all()
    crosses = next(line for line in f2f.plot.limit(found).axes[0].lines if line.get_label() == "Failed")
    assert crosses.get_xdata().tolist() == [80]


def test_a_scan_s_doubt_about_the_background_is_one_about_its_limits():
    with pytest.warns(f2f.F2FWarning, match="Even the best point"):
        result = scan((100 * FALLING, EDGES), [125], [6], f2f.SmoothBackground(WINDOW, 0))
    with pytest.warns(f2f.F2FWarning, match="Even the best point fits the data poorly|far below"):
        *inherited, own = result.limits().warnings
    assert tuple(inherited) == result.warnings
    assert "far below its lowest band" in own  # a flat background is too high there


@pytest.mark.parametrize("send", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_scan_can_travel_and_still_answers(send):
    x = reference.draw(lambda x: 20 + 0 * x, WINDOW, np.random.default_rng(4))
    result = scan(x, [80, 125], [6], envelope=True)
    np.testing.assert_allclose(
        send(send(result)).limits().observed, send(result.limits()).observed, rtol=1e-4
    )

    sigmas = (2.0 for _ in iter(int, 1))
    sent = send(scan(x, [80, 125], [6], resolution=lambda m: next(sigmas), envelope=True))
    np.testing.assert_allclose(sent.q, result.q, atol=1e-3)
    with pytest.raises(TypeError, match=r"has no limits: its model stayed behind.*generator"):
        sent.limits()


def test_the_figure_shows_the_numbers():
    found = scan((np.random.default_rng(9).poisson(FALLING), EDGES), [150, 80, 110], np.arange(7.0)).limits()
    figure = f2f.plot.limit(found, unit="$_", title=r"$\bad$")
    figure.canvas.draw()
    assert [panel.get_title("right")[4:] for panel in figure.axes] == ["0 $_", "2 $_", "4 $_", "6 $_"]
    (panel,) = f2f.plot.limit(found, widths=[5]).axes
    np.testing.assert_array_equal(
        panel.lines[0].get_xydata().T, [[80, 110, 150], found.observed[[1, 2, 0], 5]]
    )
    for band, rows in zip(panel.collections, ([1, 3], [0, 4]), strict=True):
        assert set(band.get_paths()[0].vertices[:, 1]) == set(found.expected[rows, :, 5].ravel())
    with pytest.raises(ValueError, match=r"widths must be some of those that were scanned \(0, 1, "):
        f2f.plot.limit(found, widths=[2.5])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"phase": "peak"}, TypeError, "phase must be a number in radians, or None"),
        ({"phase": [0, 1]}, TypeError, "phase must be a number"),
        ({"phase": np.nan}, ValueError, "phase must be finite"),
        ({"cl": 95}, ValueError, "cl must lie between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        scan((FALLING, EDGES), [125], [6]).limits(**arguments)
