"""The shapes and the poles of a propagator, against brute-force folding and mpmath."""

import numpy as np
import propagators
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import read_for_one
from zfit_f2f._api.results.propagator_pole import pole_of
from zfit_f2f._model.parameters import Parameter
from zfit_f2f._model.problem import Problem
from zfit_f2f._model.propagator import PropagatorModel
from zfit_f2f._model.resonance import AMPLITUDES, RESOLUTION
from zfit_f2f._model.sites import NOWHERE

PIONS, KAONS = f2f.PhaseSpace(0.13957, 0.13957), f2f.PhaseSpace(0.4957, 0.4957)
ETA_PION = f2f.PhaseSpace(0.54786, 0.13957)
CHARGED, NEUTRAL = f2f.PhaseSpace(0.493677, 0.493677), f2f.PhaseSpace(0.497611, 0.497611)
CHARMONIUM, OPEN_CHARM = f2f.PhaseSpace(3096.9, 500), f2f.PhaseSpace(1864.84, 2006.85)
KAON_PION = f2f.PhaseSpace(0.4937, 0.1396, 1, radius=3)

LIGHT, CHARM = (0.8, 1.2), (3840.0, 3900.0)
F0 = (PIONS, KAONS), (0.965, 0.1637, 4.21)
# The decays, then m, gamma and the ratios; the window; and any further place where the shape is sharp.
CASES = {
    "f0": (*F0, LIGHT, 1.0),
    "narrow": ((PIONS, KAONS), (0.95, 1e-5, 0.0), LIGHT, 0.95),
    "half taken out": ((PIONS, KAONS), (0.9893, 0.02, 0.5), LIGHT, 0.99),
    "two near thresholds": ((PIONS, CHARGED, NEUTRAL), (0.965, 0.16, 2, 2), LIGHT, 1.0),
    "bound": ((CHARMONIUM, OPEN_CHARM), (3860, 2, 200), CHARM, 3871.25),
    "virtual": ((CHARMONIUM, OPEN_CHARM), (3890, 2, 300), CHARM, 3871.0),
    "barrier": ((KAON_PION,), (0.8955, 0.047), (0.7, 1.2), 0.89),
}
AMPLITUDE_VALUES = np.array([100.0, -50.0, 30.0])
SLOPE = -0.5  # of the background's logarithm, over half the window


def fitted_channel(decays, line_shape, window, **detector):
    """Return a channel with that propagator under the envelope, and a vector of its parameters."""
    edges = np.linspace(*window, 61)
    data = np.full(60, 100), edges
    if isinstance(detector.get("radiation"), f2f.InitialStateRadiation):
        data = f2f.Points(edges, np.ones(61), np.ones(61))
    (source,) = read_for_one(f2f.Channel(data, background=1, **detector)).sources
    setup = source._replace(background=source.polynomial(1)).setup(envelope=True)
    m, gamma, *ratios = (Parameter(f"p{index}", value) for index, value in enumerate(line_shape))
    problem = Problem([PropagatorModel(m, gamma, tuple(ratios), decays, True)], [setup], [source.data])
    (channel,) = problem.channels
    values = problem.parameters.start.copy()
    values[channel.places("amplitudes", "background")] = *AMPLITUDE_VALUES, 1e-30, SLOPE
    return channel, values, edges


def true_shapes(decays, line_shape, window, slope=SLOPE, stretch=1.0):
    def shapes(y):
        envelope = np.exp(slope * (y - line_shape[0] * stretch) / (window[1] - window[0]))
        return propagators.three_shapes(y / stretch, decays, *line_shape, envelope=envelope) / stretch

    return shapes


def places_of(decays, peak):
    return np.array([peak, *(decay.threshold for decay in decays)])


def assert_close(found, wanted, share):
    assert np.abs(found - wanted).max() < share * np.abs(wanted).max()


@pytest.mark.parametrize("sigma", [0, 1e-3, 0.03])
@pytest.mark.parametrize("case", CASES)
def test_the_shapes_are_those_of_a_brute_force_folding(case, sigma):
    decays, line_shape, window, peak = CASES[case]
    sigma *= window[1] - window[0]
    channel, values, edges = fitted_channel(decays, line_shape, window, resolution=sigma)
    shapes = channel.predictor(edges)(values[None], AMPLITUDES).rows[0, 1:][channel.layout.amplitudes]
    cdf = reference.gaussian_cdf(sigma) if sigma else None
    wanted = propagators.folded(true_shapes(decays, line_shape, window), edges, places_of(decays, peak), cdf)
    assert_close(shapes, wanted, 1e-4)


def two_gaussians(residual, _):
    return (special.ndtr(residual / 0.002) + special.ndtr(residual / 0.008)) / 2


def response():
    true_edges, edges = np.linspace(0.7, 1.3, 1201), np.linspace(*LIGHT, 61)
    centres = (true_edges[1:] + true_edges[:-1]) / 2
    return f2f.Response(reference.chances(centres, edges, two_gaussians), true_edges, edges)


@pytest.mark.parametrize(
    ("detector", "cdf", "factor"),
    [
        ({"resolution": f2f.RelativeResolution(0.008)}, reference.gaussian_cdf(lambda y: 0.008 * y), None),
        ({"resolution": response()}, two_gaussians, None),
        ({"resolution": f2f.EmpiricalResolution(sigmas=[0.002, 0.008])}, two_gaussians, None),
        ({"resolution": 0.005, "factor": KAONS}, reference.gaussian_cdf(0.005), KAONS),
    ],
    ids=["relative", "response", "empirical", "threshold of the factor"],
)
def test_a_flatte_shape_through_other_detectors(detector, cdf, factor):
    channel, values, edges = fitted_channel(*F0, LIGHT, **detector)
    signal = channel.predictor(edges)(values[None], AMPLITUDES).poles[0, 0]
    true_range = channel.setup.background.window

    def density(y):
        shapes = true_shapes(*F0, true_range)(y)
        return AMPLITUDE_VALUES @ shapes * (1 if factor is None else propagators.phase_space(factor, y).real)

    assert_close(signal, propagators.folded(density, edges, places_of(F0[0], 1.0), cdf), 3e-4)


def test_a_flatte_shape_under_fitted_tails():
    resolution = f2f.FittedResolution(0.004, tails=True)
    channel, values, edges = fitted_channel(*F0, LIGHT, resolution=resolution)
    signal = channel.predictor(edges)(values[None], AMPLITUDES).poles[0, 0]

    # The tails start at a height of 0.1, with the power 4.
    residuals = np.linspace(-0.2, 0.2, 8001)
    alpha = np.sqrt(-2 * np.log(0.1))
    heights = np.array([reference.crystal_ball(u, 0, 0.004, alpha, 4, alpha, 4) for u in residuals])
    cumulative = (heights.cumsum() - heights / 2) / heights.sum()
    wanted = propagators.folded(
        lambda y: AMPLITUDE_VALUES @ true_shapes(*F0, LIGHT)(y),
        edges,
        places_of(F0[0], 1.0),
        lambda residual, _: np.interp(residual, residuals, cumulative),
    )
    assert_close(signal, wanted, 2e-3)


def test_all_of_a_flatte_shape_is_radiated():
    """What lies far below the window radiates into it too, as a smooth term that the background takes."""
    channel, values, x = fitted_channel(*F0, LIGHT, radiation=f2f.InitialStateRadiation("GeV"))
    signal = channel.predictor(NOWHERE, x)(values[None], AMPLITUDES).poles[0, 0]

    def born(energy, _=None):
        return AMPLITUDE_VALUES @ true_shapes(*F0, LIGHT)(np.asarray(energy)) * (energy > 0.4)

    wanted = np.array([reference.radiated(born, energy, [(KAONS.threshold, 0.01)]) for energy in x[::3]])

    def beyond_parabola(curve):
        return np.abs(curve - np.polyval(np.polyfit(x[::3], curve, 2), x[::3])).max() / np.abs(wanted).max()

    assert beyond_parabola(born(x[::3]) - wanted) > 0.02
    assert beyond_parabola(signal[::3] - wanted) < 3e-4


@pytest.mark.parametrize("case", ["f0", "half taken out", "bound"])
def test_the_derivatives_are_those_of_the_folding(case):
    decays, line_shape, window, peak = CASES[case]
    sigma = (window[1] - window[0]) / 100
    detector = {"resolution": f2f.FittedResolution(sigma), "scale_error": 0.01}
    channel, values, edges = fitted_channel(decays, line_shape, window, **detector)
    places = [*channel.places("line_shape"), channel.places("background")[1]]
    places += channel.places("resolution", "scale")
    values[places[-1]] = 2e-4
    slopes = channel.predictor(edges)(np.array([values, values]), RESOLUTION).rows[1, 1:]

    def signal(m, gamma, ratio, slope, sigma, scale):
        shapes = true_shapes(decays, (m, gamma, ratio), window, slope, 1 + scale)
        sharp = places_of(decays, peak) * (1 + scale)
        return AMPLITUDE_VALUES @ propagators.folded(shapes, edges, sharp, reference.gaussian_cdf(sigma))

    steps = 1e-4 * np.array([line_shape[1], line_shape[1], line_shape[2], 1, sigma, sigma / window[1]])
    # The resolution and the scale move the quadrature's nodes across the cusp, which leaves small ripples.
    tolerances = [1e-4] * 4 + [1e-2] * 2
    for place, step, tolerance in zip(places, np.diag(steps), tolerances, strict=True):
        wanted = (signal(*values[places] + step) - signal(*values[places] - step)) / (2 * step.sum())
        assert_close(slopes[place], wanted, tolerance)


def summary(decays, *line_shape, covariance=None):
    covariance = np.zeros((len(line_shape),) * 2) if covariance is None else covariance
    return pole_of(decays, np.array(line_shape, float), covariance)


@pytest.mark.parametrize(
    ("decays", "line_shape", "start", "sheet", "side"),
    [
        (*F0, 1.0011 - 0.0183j, "-+", "above"),
        ((ETA_PION, KAONS), (0.999, 0.0696, 1.029), 1.0046 - 0.024j, "-+", "above"),
        ((PIONS, KAONS), (1.1, 0.02, 1.0), 1.1 - 0.015j, "--", "above"),
        (*CASES["two near thresholds"][:2], 1.0 - 0.02j, "-++", "above"),
        (*CASES["bound"][:2], 3871.2 - 0.1j, "-+", "bound"),
        (*CASES["virtual"][:2], 3871.0 + 0.1j, "+-", "virtual"),
        ((KAON_PION,), (0.8955, 0.047), 0.89 - 0.02j, "-", "above"),
        ((KAONS,), (1.1, 3.0), 0.99095, "-", "virtual"),
    ],
)
def test_the_nearest_pole_is_that_of_mpmath(decays, line_shape, start, sheet, side):
    found = summary(decays, *line_shape)
    wanted = propagators.pole(start, sheet, decays, *line_shape)
    assert (found.sheet, found.side) == (sheet, side)
    assert [found.pole_m.value, found.pole_gamma.value] == pytest.approx(wanted, rel=1e-8, abs=1e-12)


@given(
    m=st.floats(0.85, 1.15),
    gamma=st.floats(-3, 0).map(lambda power: 10**power),
    ratio=st.floats(-2, 1.5).map(lambda power: 10**power),
)
def test_any_flatte_shape_has_a_zero_on_the_sheet_that_is_named(m, gamma, ratio):
    found = summary((PIONS, KAONS), m, gamma, ratio)
    z = found.pole_m.value - 0.5j * found.pole_gamma.value
    assert abs(propagators.on_sheet(z, found.sheet, (PIONS, KAONS), m, gamma, ratio)) < 1e-9


def test_the_errors_of_the_pole_are_the_scatter_of_its_draws():
    decays, line_shape = F0
    errors = np.array([3e-4, 1e-3, 0.02])
    covariance = np.outer(errors, errors) * [[1, -0.8, 0.3], [-0.8, 1, 0], [0.3, 0, 1]]
    normal = stats.qmc.MultivariateNormalQMC(line_shape, covariance, seed=1)
    poles = [propagators.pole(1.0 - 0.02j, "-+", decays, *draw) for draw in normal.random(256)]
    found = summary(decays, *line_shape, covariance=covariance)
    assert_close(found.pole_covariance, np.cov(np.transpose(poles)), 0.05)


@pytest.mark.parametrize("orbital", range(5))
def test_the_barrier_is_that_of_the_hankel_function(orbital):
    x, radius = np.linspace(0.7, 2, 9), 4.0
    decay = f2f.PhaseSpace(0.4937, 0.1396, orbital, radius=radius)
    u = radius * np.sqrt(propagators.momentum_squared(decay, x))
    hankel_squared = special.spherical_jn(orbital, u) ** 2 + special.spherical_yn(orbital, u) ** 2
    wanted = reference.phase_space(x, 0.4937, 0.1396, orbital) / (u ** (2 * orbital + 2) * hankel_squared)
    assert decay(x) == pytest.approx(wanted, rel=1e-11)
    assert decay(0.6) == 0
