import gc
import warnings
import weakref

import hist
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
START = [125, 10, 500, -1000, 12000, -0.005]


def exponential(window=WINDOW):
    return f2f.SmoothBackground(window, 1)


def toy(seed=5, sigma=3.0, **options):
    options = {"b": 3e4, "r": 0.02} | options
    return reference.draw(
        lambda x: reference.explicit(x, sigma=sigma, **options), WINDOW, np.random.default_rng(seed)
    )


def assert_as_good_as_the_explicit_model(window=WINDOW, bins=300, envelope=False, **truth):
    truth = {"m": 125.0, "gamma": 10.0} | truth
    histogram = reference.expected_histogram(window, bins, **truth)
    result = f2f.fit(histogram, exponential(window), resolution=truth["sigma"], envelope=envelope)
    assert result.valid
    for name, error in zip(("m", "gamma"), reference.explicit_errors(window, bins, **truth), strict=True):
        estimate = getattr(result, name)
        assert abs(estimate.value - truth[name]) < 0.1 * estimate.error
        assert estimate.error == pytest.approx(error, rel=0.03)


def assert_same(result, values, errors, tolerance=0.01):
    assert result.valid
    for estimate, value, error in zip((result.m, result.gamma), values, errors, strict=False):
        assert estimate.value == pytest.approx(value, abs=tolerance * error)
        assert estimate.error == pytest.approx(error, rel=tolerance)


@pytest.mark.filterwarnings("ignore:The width is within two errors")
@pytest.mark.parametrize("degrees", range(0, 360, 45))
@pytest.mark.parametrize("sigma", [0, 3, 6, 10])
def test_the_paper_s_toy_at_any_phase_and_resolution(sigma, degrees):
    assert_as_good_as_the_explicit_model(phase=np.radians(degrees), sigma=sigma)


@pytest.mark.filterwarnings("ignore:The width is within two errors")
@pytest.mark.parametrize("degrees", [0, 90, 200, 290])
@pytest.mark.parametrize(
    "case",
    [
        {"window": (100, 170), "sigma": 3},
        {"window": (200, 900), "m": 600, "gamma": 25, "sigma": 8, "envelope": True},
        {"m": 70, "gamma": 3, "sigma": 1},
        {"m": 180, "gamma": 6, "sigma": 2},
        {"m": 140, "gamma": 0.5, "sigma": 0, "bins": 3000},
        {"window": (400, 800), "m": 600, "gamma": 25, "sigma": 8, "tau": 600.0},
        {"window": (2.9, 3.3), "m": 3.097, "gamma": 0.02, "sigma": 0.01, "tau": 3.0, "r": 0.002},
    ],
    ids=str,
)
def test_other_masses_widths_and_windows(case, degrees):
    assert_as_good_as_the_explicit_model(phase=np.radians(degrees), **case)


@pytest.mark.parametrize("sigma", [0, 3])
def test_events_give_the_minimum_and_errors_of_an_independent_fit(sigma):
    events = toy(sigma=sigma)
    expected = reference.unbinned_fit([(events, sigma)], WINDOW, START)
    result = f2f.fit(events, exponential(), resolution=sigma)
    assert_same(result, expected.values, expected.errors)
    np.testing.assert_allclose(
        result.covariance[:5, :5], np.array(expected.covariance)[:5, :5], rtol=0.1, atol=0.02
    )
    expected.minos("x1", cl=0.9)
    ends = expected.values[1] + np.array([expected.merrors["x1"].lower, expected.merrors["x1"].upper])
    np.testing.assert_allclose(result.interval("gamma", cl=0.9), ends, atol=0.02 * result.gamma.error)


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e9])
def test_the_unit_does_not_matter(unit):
    events = toy()
    expected = reference.unbinned_fit([(events, 3)], WINDOW, START)
    result = f2f.fit(unit * events, exponential(unit * np.array(WINDOW)), resolution=3 * unit)
    assert_same(result, unit * np.array(expected.values), unit * np.array(expected.errors))


@pytest.mark.parametrize("extended", [False, True])
def test_a_zfit_background_from_a_far_start(extended):
    events, slope = toy(), zfit.Parameter("slope", 0.03)
    own_yield = zfit.Parameter("events", 1.0) if extended else None
    result = f2f.fit(
        events, zfit.pdf.Exponential(slope, zfit.Space("q", *WINDOW), extended=own_yield), resolution=3
    )
    expected = reference.unbinned_fit([(events, 3)], WINDOW, START)
    assert_same(result, expected.values, expected.errors)
    assert float(slope) == pytest.approx(expected.values[5], abs=0.01 * expected.errors[5])
    assert result.parameters["background yield"].error == pytest.approx(expected.errors[4], rel=0.01)


def test_a_background_that_tensorflow_cannot_differentiate():
    class InNumPy(zfit.pdf.ZPDF):
        _PARAMS = ("slope",)

        def _unnormalized_pdf(self, x):
            exponent = x.value()[:, 0] * self.params["slope"]
            return tf.reshape(tf.numpy_function(np.exp, [exponent], tf.float64), tf.shape(exponent))

    events = toy(sigma=0)
    background = InNumPy(obs=zfit.Space("x", *WINDOW), slope=zfit.Parameter("slope", -0.001))
    expected = reference.unbinned_fit([(events, 0)], WINDOW, START)
    assert_same(f2f.fit(events, background), expected.values, expected.errors)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_dominant_peak_is_found_under_a_flexible_background(degree):
    truth = {"m": 150.0, "gamma": 3.0, "phase": 0.3, "sigma": 2, "b": 3e3, "r": 5.0}
    result = f2f.fit(
        reference.expected_histogram(**truth), f2f.SmoothBackground(WINDOW, degree), resolution=2
    )
    assert abs(result.m.value - 150) < result.m.error
    assert abs(result.gamma.value - 3) < result.gamma.error


@pytest.mark.filterwarnings(reference.BY_CHANCE)
def test_a_resonance_far_narrower_than_the_search_grid():
    rng = np.random.default_rng(8)
    events = np.append(rng.uniform(*WINDOW, 3000), stats.cauchy.rvs(77.7, 0.002, size=300, random_state=rng))
    result = f2f.fit(events, exponential())
    assert abs(result.m.value - 77.7) < 3 * result.m.error < 1e-3
    assert abs(result.gamma.value - 0.004) < 3 * result.gamma.error < 0.002


def test_a_range_or_a_parameter_picks_one_of_two_resonances():
    def density(x):
        return 400 + reference.signal(x, 80, 2, 1500, 0, 1) + reference.signal(x, 170, 3, -500, 0, 1)

    edges = np.linspace(*WINDOW, 301)
    histogram, mass = (reference.bin_integrals(density, edges), edges), zfit.Parameter("mass", 169)
    with pytest.warns(f2f.F2FWarning, match="goodness of fit is poor|another structure near 80"):
        found = [f2f.fit(histogram, exponential(), resolution=1, m=m) for m in ((150, 190), mass)]
    assert [result.m.value for result in found] == pytest.approx([170, 170], abs=1.5)
    assert float(mass) == found[1].m.value
    assert found[1].signal.params["m"] is mass


def test_fixed_parameters_stay_fixed():
    gamma = zfit.Parameter("width", 10, floating=False)
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[-0.375])
    result = f2f.fit(reference.expected_histogram(sigma=3), background, resolution=3, gamma=gamma)
    assert result.gamma == (10, 0)
    assert list(result.parameters) == ["m", "gamma", "n_sym", "n_asym", "background yield"]
    assert abs(result.m.value - 125) < 0.2 * result.m.error
    with pytest.raises(ValueError, match="fixed"):
        result.interval("gamma")


def test_a_floating_resolution_is_measured():
    sigma = zfit.Parameter("sigma", 2.0, 0, 10)
    result = f2f.fit(reference.expected_histogram(sigma=3, gamma=4.0, r=0.2), exponential(), resolution=sigma)
    assert float(sigma) == pytest.approx(3, abs=0.3 * result.parameters["sigma"].error)


def test_a_remainder_takes_up_what_a_fixed_background_misses():
    def density(x):
        return 400 - 0.8 * (x - 125) + reference.signal(x, 140, 8, -300, 900, 2)

    edges = np.linspace(*WINDOW, 151)
    flat = f2f.SmoothBackground(WINDOW, 0, extended=50000)
    result = f2f.fit((reference.bin_integrals(density, edges), edges), flat, resolution=2, remainder=1)
    fitted = [result.parameters[name].value for name in ("m", "gamma", "n_sym", "n_asym", "r0", "r1")]
    np.testing.assert_allclose(fitted, [140, 8, -300, 900, 10000, -9000], rtol=1e-3)


def test_a_remainder_beside_a_floating_yield_of_the_same_shape_still_gives_errors():
    result = f2f.fit(
        reference.expected_histogram(sigma=3), f2f.SmoothBackground(WINDOW, 0), resolution=3, remainder=2
    )
    assert result.valid
    assert abs(result.m.value - 125) < 0.5 * result.m.error


@pytest.mark.parametrize("weight", [1e-4, 30.0])
def test_a_common_weight_changes_neither_values_nor_errors(weight):
    events = toy()
    expected = reference.unbinned_fit([(events, 3)], WINDOW, START)
    data = zfit.Data(events, obs=zfit.Space("x", *WINDOW), weights=np.full(events.size, weight))
    result = f2f.fit(data, exponential(), resolution=3)
    assert_same(result, expected.values, expected.errors, tolerance=0.01)
    assert result.n_asym.error == pytest.approx(weight * expected.errors[3], rel=0.01)


@pytest.mark.parametrize("binned", [False, True])
def test_errors_intervals_and_goodness_hold_over_weighted_toys(binned):
    # The weights are large at the resonance and some are negative, so no single factor corrects them.
    def mean_weight(x):
        return 1 + 4 * np.exp(-(((x - 120) / 12) ** 2))

    rng, space, results = np.random.default_rng(4), zfit.Space("x", *WINDOW), []
    edges = np.linspace(*WINDOW, 3001)
    density = reference.explicit(edges, sigma=3, b=5e4, r=0.1) / mean_weight(edges)
    for _ in range(60):
        x = reference.draw(lambda x: np.interp(x, edges, density), WINDOW, rng, cells=3000)
        data = zfit.Data(x, obs=space, weights=mean_weight(x) * rng.normal(1, 0.7, x.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", f2f.F2FWarning)
            results.append(
                f2f.fit(
                    data.to_binned(space.with_binning(150)) if binned else data, exponential(), resolution=3
                )
            )
    assert all(result.valid for result in results)
    pulls = np.array([[(r.m.value - 125) / r.m.error, (r.gamma.value - 10) / r.gamma.error] for r in results])
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=0.4)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.25)
    assert stats.kstest([result.gof for result in results], "uniform").pvalue > 1e-3
    assert np.ptp(results[0].interval("m")) / 2 == pytest.approx(results[0].m.error, rel=0.05)


def test_cms_z(public_data):
    events = f2f.datasets.cms_z_mumu()
    with pytest.warns(f2f.F2FWarning, match="another structure near 89|lopsided"):  # the radiative tail
        result = f2f.fit(events, exponential((60, 120)), resolution=1.3)
    expected = reference.unbinned_fit([(events, 1.3)], (60, 120), [91, 2.5, 9000, -500, 1500, -0.03])
    assert_same(result, expected.values, expected.errors)
    assert (round(result.m.value, 3), round(result.gamma.value, 2)) == (90.985, 2.76)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"m": 125.0}, TypeError, "m must be None"),
        ({"m": (300, 400)}, ValueError, "outside the window"),
        ({"m": (130, 120)}, ValueError, "m is empty"),
        ({"gamma": (-1, 5)}, ValueError, "gamma must be non-negative"),
        ({"resolution": -1}, ValueError, "resolution must be non-negative"),
        ({"remainder": -1}, ValueError, "remainder must be between"),
        ({"remainder": [1.0]}, TypeError, "remainder must be an integer"),
        ({"envelope": "yes"}, TypeError, "envelope must be True or False"),
        ({"background": WINDOW}, TypeError, "background must be a zfit PDF"),
        ({"data": ([5, 6, 7], [50, 100, 150, 200])}, ValueError, "fewer than the 6 parameters"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        f2f.fit(**{"data": [100.0, 110.0, 120.0], "background": exponential()} | options)


def test_an_interrupted_fit_leaves_the_caller_s_parameters_alone(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("zfit_f2f._model.problem.Problem.errors", interrupt)
    slope = zfit.Parameter("slope", -0.002)
    with pytest.raises(KeyboardInterrupt):
        f2f.fit(toy(), zfit.pdf.Exponential(slope, zfit.Space("x", *WINDOW)))
    assert float(slope) == -0.002


def test_every_form_of_the_same_data_gives_the_same_result():
    events = np.float32(toy()).astype(float)
    wide = hist.Hist.new.Reg(400, 0, 200).Double().fill(events)
    groups = [
        [
            events,
            events[::-1].tolist(),
            np.float32(events),
            pd.Series(events),
            zfit.Data(events, obs=zfit.Space("x", 0, 300), weights=np.ones(events.size)),
        ],
        [np.histogram(events, 300, WINDOW), wide, wide.to_numpy(flow=True)],
    ]
    for first, *others in (
        [f2f.fit(data, exponential(), resolution=3) for data in group] for group in groups
    ):
        for other in others:
            assert_same(other, *zip(first.m, first.gamma, strict=True), tolerance=1e-4)


def test_sweights():
    # A second species with a peak of its own is subtracted through a variable that tells the two apart.
    rng, pulls = np.random.default_rng(3), []
    x = np.linspace(*WINDOW, 3001)
    density = reference.explicit(x, sigma=3, r=0.1, b=3e4)
    for _ in range(50):
        wanted = reference.draw(lambda at: np.interp(at, x, density), WINDOW, rng, cells=3000)
        other = np.append(rng.uniform(*WINDOW, rng.poisson(8000)), rng.normal(140, 4, rng.poisson(3000)))
        y = np.append(rng.normal(0, 1, wanted.size), rng.uniform(-5, 5, other.size))
        shapes = np.array([stats.norm.pdf(y), np.full(y.size, 0.1)])
        shares = shapes / ([wanted.size, other.size] @ shapes)
        weights = np.linalg.solve(shares @ shares.T, shares)[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", f2f.F2FWarning)
            r = f2f.fit(
                zfit.Data(np.append(wanted, other), obs=zfit.Space("x", *WINDOW), weights=weights),
                exponential(),
                resolution=3,
            )
        pulls.append([(r.m.value - 125) / r.m.error, (r.gamma.value - 10) / r.gamma.error])
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.45)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.28)


@pytest.mark.filterwarnings(reference.BY_CHANCE)
def test_a_loop_of_fits_traces_nothing_and_keeps_nothing():
    def held():
        gc.collect()
        kinds = (zfit.Parameter, tf.Graph, f2f.SmoothBackground, f2f.ResonanceFit)
        return sum(issubclass(type(each), kinds) for each in gc.get_objects())

    rng, (counts, edges) = np.random.default_rng(0), reference.expected_histogram(sigma=3, r=0.05)

    def loop(n):
        for _ in range(n):
            f2f.fit((rng.poisson(counts), edges), exponential(), resolution=rng.uniform(2.9, 3.1))

    loop(2)
    before = held()
    loop(15)
    assert held() <= before


@pytest.mark.parametrize("function", [f2f.fit, f2f.fit_coefficients])
def test_a_warning_raised_as_an_error_leaves_parameters_and_arrays_alone(function):
    events, background, sigma = (
        np.random.default_rng(0).uniform(*WINDOW, 2000),
        exponential(),
        zfit.Parameter("sigma", 3.0, 2, 4),
    )
    copy, before = events.copy(), [float(p) for p in (*background.get_params(), sigma)]
    with warnings.catch_warnings():
        warnings.simplefilter("error", f2f.F2FWarning)
        with pytest.raises(f2f.F2FWarning):
            function(events, background, resolution=sigma)
    assert [float(p) for p in (*background.get_params(), sigma)] == before
    np.testing.assert_array_equal(events, copy)


@pytest.mark.parametrize("resolution", [3, lambda m: 0.024 * m], ids=["number", "function"])
def test_new_events_with_the_same_zfit_background_trace_nothing(monkeypatch, resolution):
    background = zfit.pdf.Exponential(zfit.Parameter("slope", -0.002), zfit.Space("x", *WINDOW))
    f2f.fit(toy(), background, resolution=resolution)
    monkeypatch.setattr(
        "zfit_f2f._pdf_parts.tracing.PackedFunction.__init__", lambda *_: pytest.fail("traced again")
    )
    assert f2f.fit(toy(6, b=1e5), background, resolution=resolution).valid


@pytest.mark.parametrize("window", [(80, 170), (60.5, 190)])
def test_a_new_window_traces_nothing_and_is_fitted_rightly(monkeypatch, window):
    events = toy()
    f2f.fit(events, exponential(), resolution=2.5)
    monkeypatch.setattr(
        "zfit_f2f._pdf_parts.tracing.PackedFunction.__init__", lambda *_: pytest.fail("traced again")
    )
    inside = events[(events > window[0]) & (events < window[1])]
    expected = reference.unbinned_fit([(inside, 3)], window, [*START[:4], inside.size, START[5]])
    assert_same(f2f.fit(events, exponential(window), resolution=3), expected.values, expected.errors)


@pytest.mark.filterwarnings("ignore:The goodness of fit is poor")
@pytest.mark.parametrize("kind", [np.float64, lambda number: tf.constant([number] * 200, tf.float64)])
def test_a_resolution_function_is_read_anew_for_each_fit(kind):
    settings = {"fraction": kind(0.01)}

    def resolution(m):
        return m * tf.reduce_max(settings["fraction"])

    histogram = reference.expected_histogram(sigma=3, r=0.05)
    assert f2f.fit(histogram, exponential(), resolution=resolution).gamma.value > 10.5
    settings["fraction"] = kind(3 / 125)
    assert f2f.fit(histogram, exponential(), resolution=resolution).gamma.value == pytest.approx(10, abs=0.1)


def test_clearing_zfit_s_graphs_clears_ours():
    settings = {}

    class Falling(zfit.pdf.ZPDF):
        _PARAMS = ()

        def _unnormalized_pdf(self, x):
            return tf.exp(-x.unstack_x() / settings["tau"])

    background = Falling(obs=zfit.Space("x", *WINDOW), name="falling")
    for tau in (200.0, 300.0):
        settings["tau"] = tau
        zfit.run.clear_graph_cache()
        result = f2f.fit(reference.expected_histogram(tau=tau), background)
        assert result.gamma.value == pytest.approx(10, abs=0.1 * result.gamma.error)


def test_a_loop_with_new_zfit_backgrounds_keeps_only_a_few():
    histogram, kept = reference.expected_histogram(), []
    for _ in range(12):
        background = zfit.pdf.Exponential(zfit.Parameter("slope", -0.002), zfit.Space("x", *WINDOW))
        assert f2f.fit(histogram, background).valid
        kept.append(weakref.ref(background))
    gc.collect()
    assert [each() for each in kept[:3]] == [None] * 3
