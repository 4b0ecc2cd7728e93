"""A background of ours times a factor is smeared as a whole, as a brute-force convolution has it."""

import numpy as np
import pytest
from scipy import special, stats

import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import Channel, read_for_one
from zfit_f2f._model.layout import Layout
from zfit_f2f._model.prediction import Predictor
from zfit_f2f._model.resonance import NO_POLES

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


def fine_rule(breaks, low=20.0, high=170.0, cells=6000):
    """Gauss's nodes and weights on even cells, which are cut ever finer toward each of the breaks."""
    near = np.add.outer(breaks, np.outer([-1, 1], 0.5 ** np.arange(30)).ravel()).ravel()
    edges = np.unique(np.clip([*np.linspace(low, high, cells + 1), *breaks, *near], low, high))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (1 + nodes) / 2).ravel(), (widths * weights / 2).ravel()


def brute_force(true, breaks, kernel):
    """One event in the window, in the bins and at the points. `kernel` maps true masses to a PDF."""
    y, weights = fine_rule(breaks)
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
        (0.03, lambda y: 0.03),
        (1.5, lambda y: 1.5),
        (5.0, lambda y: 5.0),
        (f2f.RelativeResolution(0.03), lambda y: 0.03 * y),
        (lambda m: 0.2 * np.sqrt(m), lambda y: 0.2 * np.sqrt(y)),
    ],
    ids=["narrow", "usual", "wide", "relative", "a function"],
)
def test_the_product_is_smeared(name, resolution, sigma):
    argument, factor, breaks = FACTORS[name]
    exact = brute_force(lambda y: factor(y) * falling(y), breaks, lambda y: stats.norm(0, sigma(y)))
    values, rows_at = predicted(argument, resolution)
    # Beyond the window, a function's sigma is taken to be straight.
    tolerance = 2e-4 if "<lambda>" in repr(resolution) else 2e-6
    np.testing.assert_allclose(rows_at(values)[0], exact, atol=tolerance * exact.max())


@pytest.mark.parametrize("tails", [(), (0.3, 0.2, 0.1, 0.4)])
@pytest.mark.parametrize("name", ["steps", "threshold"])
def test_derivatives_in_the_background_and_in_a_fitted_resolution(name, tails):
    values, rows_at = predicted(FACTORS[name][0], f2f.FittedResolution(tails=bool(tails)), [1.3, *tails])
    slopes = rows_at(values)[1:]
    for slope, step in zip(slopes, 1e-3 * np.eye(values.size), strict=True):
        difference = (rows_at(values + step)[0] - rows_at(values - step)[0]) / 2e-3
        np.testing.assert_allclose(slope, difference, atol=2e-3 * np.abs(difference).max())
