"""A background of ours times a factor is smeared as a whole, as a brute-force convolution has it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import Channel, read_for_one
from zfit_f2f._model.layout import Layout
from zfit_f2f._model.positivity import positivity_bounds
from zfit_f2f._model.prediction import Predictor
from zfit_f2f._model.resonance import AMPLITUDES, NO_POLES

EDGES = np.linspace(60, 120, 61)
POINTS = np.linspace(60.2, 119.7, 35)
STEPS = np.array([20, 71.3, 71.30001, 90, 90.00001, 104, 170]), np.array([0.2, 0.2, 0.5, 0.6, 0.3, 0.8, 0.8])


def turn_on(y):
    return 0.3 + 0.5 * special.ndtr((y - 90) / 0.4)


# Each factor as an argument, as an independent function, and with the places where it is not smooth.
FACTORS = {
    "turn-on": (turn_on, turn_on, []),
    "steps": (STEPS, lambda y: np.interp(y, *STEPS), STEPS[0]),
    "threshold": (f2f.PhaseSpace(35, 35.2), lambda y: reference.phase_space(y, 35, 35.2, 0), [70.2]),
    "threshold outside": (f2f.PhaseSpace(29, 30), lambda y: reference.phase_space(y, 29, 30, 0), [59]),
}


def falling(y):
    """The exponential of a Legendre series with the coefficients -1.5 and 0.2."""
    t = (np.clip(y, 60 / 2**0.25, 135) - 90) / 30
    return np.exp(-1.5 * t + 0.2 * (1.5 * t**2 - 0.5))


def fine_rule(breaks, cells=800, low=20.0, high=170.0):
    """Gauss's nodes and weights on even cells, which are cut ever finer toward each of the breaks."""
    near = np.add.outer(breaks, np.outer([-1, 1], 0.5 ** np.arange(30)).ravel()).ravel()
    edges = np.unique(np.clip([*np.linspace(low, high, cells + 1), *breaks, *near], low, high))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (1 + nodes) / 2).ravel(), (widths * weights / 2).ravel()


def brute_force(true, breaks, kernel, cells=800):
    """One event in the window, in the bins and at the points. `kernel` maps true masses to a PDF."""
    y, weights = fine_rule(breaks, cells)
    contents = weights * true(y)
    bins = np.diff(kernel(y).cdf(EDGES[:, None] - y) @ contents)
    return np.append(bins, kernel(y).pdf(POINTS[:, None] - y) @ contents) / bins.sum()


def predicted(factor, resolution, resolution_values=()):
    """The rows of our background with one event, and a function that gives them at other values."""
    call = Channel((np.ones(60), EDGES), background=2, factor=factor, resolution=resolution)
    (setup,) = read_for_one(call).setups
    predictor = Predictor(setup, Layout([], setup.parts), EDGES, POINTS)
    values = np.array([1.0, -1.5, 0.2, *resolution_values])
    return values, lambda at: predictor(at[None], NO_POLES).rows[0]


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize(
    ("resolution", "sigma"),
    [
        (0.1, lambda y: 0.1),
        (1.5, lambda y: 1.5),
        (5.0, lambda y: 5.0),
        (f2f.RelativeResolution(0.03), lambda y: 0.03 * y),
        (lambda m: 0.2 * np.sqrt(m), lambda y: 0.2 * np.sqrt(y)),
    ],
    ids=["narrow", "usual", "wide", "relative", "a function"],
)
def test_the_product_is_smeared(name, resolution, sigma):
    argument, factor, breaks = FACTORS[name]
    exact = brute_force(lambda y: factor(y) * falling(y), breaks, lambda y: stats.norm(0, sigma(y)), 1500)
    values, rows_at = predicted(argument, resolution)
    # Beyond the window, a function's sigma is taken to be straight.
    tolerance = 2e-4 if "<lambda>" in repr(resolution) else 1e-5
    np.testing.assert_allclose(rows_at(values)[0], exact, atol=tolerance * exact.max())


@pytest.mark.parametrize("tails", [(), (0.3, 0.2, 0.1, 0.4)])
@pytest.mark.parametrize("name", ["steps", "threshold"])
def test_derivatives_in_the_background_and_in_a_fitted_resolution(name, tails):
    values, rows_at = predicted(FACTORS[name][0], f2f.FittedResolution(tails=bool(tails)), [1.3, *tails])
    slopes = rows_at(values)[1:]
    for slope, step in zip(slopes, 1e-3 * np.eye(values.size), strict=True):
        difference = (rows_at(values + step)[0] - rows_at(values - step)[0]) / 2e-3
        np.testing.assert_allclose(slope, difference, atol=2e-3 * np.abs(difference).max())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(55, 125), st.floats(-5, 0.5))
def test_a_step_anywhere_under_any_sigma_becomes_an_error_function(place, log_sigma):
    sigma = 10**log_sigma
    step = [20, place, place + 1e-10, 170], [0.2, 0.2, 1, 1]
    _, rows_at = predicted(step, sigma)
    t = (EDGES - place) / sigma
    bins = np.diff(0.2 * EDGES + 0.8 * sigma * (t * special.ndtr(t) + stats.norm.pdf(t)))
    points = 0.2 + 0.8 * special.ndtr((POINTS - place) / sigma)
    np.testing.assert_allclose(
        rows_at(np.array([1.0, 0, 0]))[0], np.append(bins, points) / bins.sum(), rtol=1e-4
    )


def expected_counts(name, signal=lambda y: 0, cdf=reference.gaussian_cdf(1.5), events=1e8):  # noqa: B008
    """An exponential with a `signal` that follows its root, times a factor, and smeared."""
    _, factor, breaks = FACTORS[name]
    y, weights = fine_rule(breaks)
    true = factor(y) * (np.exp(-(y - 90) / 40) + np.exp(-(y - 90) / 80) * signal(y))
    counts = reference.chances(y, EDGES, cdf) @ (weights * true)
    return counts * events / counts.sum(), EDGES


@pytest.mark.parametrize("name", ["steps", "threshold"])
@pytest.mark.parametrize(("m", "gamma"), [(80, 3), (90.3, 0.1), (71, 0.5)])
def test_a_pole_beside_a_step_or_a_threshold(name, m, gamma):
    argument, factor, breaks = FACTORS[name]
    arguments = read_for_one(Channel((np.ones(60), EDGES), background=0, factor=argument, resolution=1.5))
    (setup,) = arguments.setups
    predictor = Predictor(setup, Layout([arguments.pole], setup.parts), EDGES, POINTS)
    y, weights = fine_rule([*breaks, m])
    contents = weights * factor(y) * reference.signal(y, m, gamma, 1, 1)
    bins = np.diff(special.ndtr((EDGES[:, None] - y) / 1.5) @ contents)
    exact = np.append(bins, stats.norm.pdf(POINTS[:, None] - y, 0, 1.5) @ contents)
    signal = predictor(np.array([[m, gamma, 1, 1, 0.0]]), AMPLITUDES).rows[0, 0]
    np.testing.assert_allclose(signal, exact, atol=1e-5 * exact.max())


@pytest.mark.parametrize("name", ["turn-on", "steps", "threshold"])
@pytest.mark.parametrize("resolution", [1.5, f2f.FittedResolution()], ids=["known", "fitted"])
def test_a_hundred_million_events_of_background_hold_no_resonance(name, resolution):
    counts, _ = expected_counts(name)
    toy = np.random.default_rng(1).poisson(counts), EDGES
    result = f2f.fit_spectrum(toy, factor=FACTORS[name][0], resolution=resolution)
    assert not result.resonances
    if resolution != 1.5:
        sigma = result.parameters["sigma"]
        assert abs(sigma.value - 1.5) < 3 * sigma.error < 0.02


def test_a_scan_over_a_step_finds_nothing():
    options = {"factor": STEPS, "resolution": 1.5, "progress": False}
    assert (
        f2f.scan(expected_counts("steps"), 1, np.arange(65.0, 110, 3), [0, 3], **options).significance.max()
        < 0.1
    )


@pytest.mark.filterwarnings("ignore:The peak near")
def test_a_sigma_and_its_response_agree():
    data = expected_counts("steps", lambda y: reference.signal(y, 91, 2, 0.2, 0.4))
    true_edges = np.linspace(45, 135, 1801)
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, EDGES, reference.gaussian_cdf(1.5))
    smeared, folded = (
        f2f.fit(data, 1, factor=STEPS, resolution=resolution, envelope=True)
        for resolution in (1.5, f2f.Response(matrix, true_edges, EDGES))
    )
    assert abs(smeared.m.value - 91) < 0.05 * smeared.m.error
    assert abs(smeared.gamma.value - 2) < 0.05 * smeared.gamma.error
    for name in "m", "gamma", "n_sym", "background yield":
        ours, theirs = smeared.parameters[name], folded.parameters[name]
        assert ours.value == pytest.approx(theirs.value, abs=0.2 * theirs.error)
        assert ours.error == pytest.approx(theirs.error, rel=0.02)


@pytest.mark.parametrize("width", [0, 1])
def test_points_with_a_spread_each(width):
    x = (EDGES[1:] + EDGES[:-1]) / 2
    sigmas = np.where(np.arange(60) % 2, 0.6, 2.0)
    y, weights = fine_rule(STEPS[0])
    contents = weights * np.interp(y, *STEPS) * (3 - y / 60 + reference.signal(y, 100, 3, 2, 4))
    kernel = stats.norm(y, sigmas[:, None])
    in_bins = kernel.cdf(EDGES[1:, None]) - kernel.cdf(EDGES[:-1, None])
    values = (in_bins if width else kernel.pdf(x[:, None])) @ contents
    result = f2f.fit(f2f.Points(x, values, 1e-4, widths=width), 1, factor=STEPS, resolution=sigmas)
    assert abs(result.m.value - 100) < 0.1 * result.m.error
    assert abs(result.gamma.value - 3) < 0.1 * result.gamma.error


@pytest.mark.tensorflow
@pytest.mark.parametrize("by_mass", [False, True])
def test_a_zfit_pdf_smears_the_product(by_mass):
    def pdf(m):
        return zfit.pdf.Gauss(0.4, m / 60, zfit.Space("residual", -18, 18))

    def kernel(y):
        return stats.norm(0.4, np.clip(y, 60, 120) / 60 if by_mass else 1.5)

    exact = brute_force(lambda y: np.interp(y, *STEPS) * falling(y), STEPS[0], kernel)
    values, rows_at = predicted(STEPS, pdf if by_mass else pdf(90.0))
    np.testing.assert_allclose(rows_at(values)[0], exact, atol=2e-3 * exact.max() if by_mass else 1e-6)


def test_a_dip_that_turns_the_tail_below_a_threshold_negative_is_found():
    call = Channel((np.ones(60), EDGES), background=0, factor=FACTORS["threshold"][0], resolution=1.5)
    arguments = read_for_one(call)
    (setup,) = arguments.setups
    layout = Layout([arguments.pole], setup.parts)
    values = np.array([[70.5, 0.02, -0.1, 0, 1]])
    y, weights = fine_rule([70.2, 70.5])
    factor = reference.phase_space(y, 35, 35.2, 0)
    true = factor * (1 / (weights * factor)[y < 120].sum() + reference.signal(y, *values[0, :4]))
    is_negative = stats.norm.pdf(np.linspace(64, 75, 111)[:, None] - y, 0, 1.5) @ (weights * true) < 0
    assert is_negative.any()
    prediction = Predictor(setup, layout, EDGES, np.zeros(0))(values, AMPLITUDES)
    assert positivity_bounds(setup, layout, values, prediction, AMPLITUDES, EDGES)[0].margin.min() < 0
