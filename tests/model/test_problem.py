"""Problems that are built by hand: several poles, several channels, and a new term."""

import iminuit
import numpy as np
import pytest
from scipy import special

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import read_for_one
from zfit_f2f._fit.checks.verdict import OF_ONE_POLE, judge
from zfit_f2f._fit.start import solve
from zfit_f2f._math.window import Window
from zfit_f2f._model.problem import Problem

WINDOW = Window(*reference.PAPER_WINDOW)
EDGES = np.linspace(*WINDOW, 151)


def solved(channels, n_poles=1):
    """Each channel is the arguments of a fit."""
    setups = [each.setups[0] for each in channels]
    return solve(Problem([channels[0].pole] * n_poles, setups, [each.sources[0].data for each in channels]))


def counting(data, **options):
    return read_for_one(f2f.Channel(data, background=f2f.SmoothBackground(WINDOW, 1), **options))


def measured(x, y, error, degree):
    return read_for_one(f2f.Channel(f2f.Points(x, y, error), background=degree))


def poles_of(solution):
    places = solution.problem.poles[np.argsort(solution.minimum.values[solution.problem.poles[:, 0]])].ravel()
    return solution.minimum.values[places], solution.errors.standard[places]


def assert_same(solution, values, errors):
    found, found_errors = poles_of(solution)
    assert solution.valid
    np.testing.assert_allclose((found - values) / errors, 0, atol=0.01)
    np.testing.assert_allclose(found_errors, errors, rtol=0.01)


def minimum_of(cost, start, steps):
    minuit = iminuit.Minuit(cost, np.array(start, dtype=float))
    minuit.errordef, minuit.errors, minuit.tol, minuit.strategy = 0.5, steps, 1e-3, 2
    assert minuit.migrad().hesse().valid
    return np.array(minuit.values), np.array(minuit.errors), minuit.fval


def test_babar_s_rho_and_omega(public_data):
    x, y, error, _ = f2f.datasets.babar_pipi().between(0.6, 0.95)
    x = 1e3 * x
    solution = solved([measured(x, y, error, 2)], n_poles=2)

    def half_chi2(p):  # everything else is linear, and is solved for
        shapes = [reference.signal(x, *pole, *unit) for pole in (p[:2], p[2:]) for unit in np.eye(2)]
        columns = np.vstack([shapes, np.vander((x - 775) / 175, 3).T]).T / error[:, None]
        return np.linalg.lstsq(columns, y / error)[1][0] / 2

    values, errors, lowest = minimum_of(half_chi2, [760, 140, 782, 8], [1, 1, 0.2, 0.3])
    assert_same(solution, values, errors)
    assert judge(solution, OF_ONE_POLE).goodness == (pytest.approx(2 * lowest, abs=1e-3), x.size - 11)
    # BaBar's own model gives the omega as 781.91 +- 0.24 and 8.13 +- 0.45 MeV.
    np.testing.assert_array_less(np.abs(poles_of(solution)[0][2:] - [781.91, 8.13]), [0.24, 0.45])


@pytest.mark.tensorflow
def test_one_pole_in_two_channels_of_events():
    rng, shapes = np.random.default_rng(1), [(400, -300, 2.0), (-250, -200, 4.0)]
    samples = [
        reference.draw(
            lambda x, s=s: 80 * np.exp((125 - x) / 200) + reference.signal(x, 130, 6, *s), WINDOW, rng
        )
        for s in shapes
    ]
    solution = solved([counting(x, resolution=s[2]) for x, s in zip(samples, shapes, strict=True)])
    start = [130, 6, *(each for s in shapes for each in (*s[:2], 12000, -0.005))]
    expected = reference.unbinned_fit([(samples[0], 2.0), (samples[1], 4.0)], WINDOW, start)
    # Minuit's own steps are too rough for ten correlated parameters.
    at, steps, nll = np.array(expected.values), np.diag(np.array(expected.errors)) / 100, expected.fcn
    hessian = [
        [nll(at + a + b) - nll(at + a - b) - nll(at - a + b) + nll(at - a - b) for a in steps] for b in steps
    ]
    assert_same(solution, at[:2], (2 * np.sqrt(np.diag(np.linalg.inv(hessian))) * np.diag(steps))[:2])
    assert judge(solution, OF_ONE_POLE).warnings == ()


@pytest.mark.tensorflow
def test_two_poles_in_bins_and_points_at_once():
    def shape(x, p, sigma):
        return reference.signal(x, *p[:2], *p[4:6], sigma) + reference.signal(x, *p[2:4], *p[6:8], sigma)

    def counts(p):
        return reference.bin_integrals(lambda x: p[12] * np.exp(p[13] * (x - 125)) + shape(x, p, 2), EDGES, 4)

    def means(p):
        return p[14] + shape(x, np.append(p[:4], p[8:12]), 0)

    def cost(p):
        return special.kl_div(observed, counts(p)).sum() + np.sum((means(p) - y) ** 2) / 2

    truth, x = (
        np.array([90, 5, 150, 9, 900, -700, -600, 800, 80, 60, -90, 100, 600, -0.004, 3]),
        np.linspace(70, 180, 56),
    )
    rng = np.random.default_rng(2)
    observed, y = rng.poisson(counts(truth)), rng.normal(means(truth))
    solution = solved([counting((observed, EDGES), resolution=2), measured(x, y, 1.0, 0)], n_poles=2)
    values, errors, _ = minimum_of(cost, truth, 0.01 * np.abs(truth))
    assert_same(solution, values[:4], errors[:4])


@pytest.mark.tensorflow
def test_channels_that_share_a_parameter_are_one_larger_sample():
    counts = reference.bin_integrals(lambda x: 300 + reference.signal(x, 125, 4, 3000, -900, 3), EDGES)
    sigma = zfit.Parameter("sigma", 2.0, 0.1, 10)
    halves = solved([counting((counts, EDGES), resolution=sigma) for _ in range(2)])
    whole = solved([counting((2 * counts, EDGES), resolution=sigma)])
    assert_same(halves, np.array([125, 4]), poles_of(whole)[1])


@pytest.mark.tensorflow
def test_a_pole_that_no_channel_shows_alone_is_found_in_their_sum():
    rng = np.random.default_rng(3)
    phases = rng.uniform(0, 2 * np.pi, 12)
    channels = [
        counting(
            (
                rng.poisson(
                    reference.bin_integrals(
                        lambda x, a=a: 400 + reference.signal(x, 140, 4, 280 * np.cos(a), 280 * np.sin(a), 2),
                        EDGES,
                    )
                ),
                EDGES,
            ),
            resolution=2,
        )
        for a in phases
    ]
    values, errors = poles_of(solved(channels))
    assert np.abs((values - [140, 4]) / errors).max() < 3
    assert errors[0] < 1


@pytest.mark.tensorflow
def test_any_number_of_poles_shares_one_trace(monkeypatch):
    def density(x):
        return 400 + sum(reference.signal(x, m, 3, 2000, -800, 1) for m in (80, 120, 170))

    channel = counting((reference.bin_integrals(density, EDGES), EDGES), resolution=1)
    solved([channel], 1)
    monkeypatch.setattr(
        "zfit_f2f._pdf_parts.tracing.PackedFunction.__init__", lambda *_: pytest.fail("traced again")
    )
    np.testing.assert_allclose(poles_of(solved([channel], 3))[0], [80, 3, 120, 3, 170, 3], atol=1e-3)
