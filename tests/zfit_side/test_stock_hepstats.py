import functools

import numpy as np
import pytest
import zfit
from hepstats.hypotests import ConfidenceInterval, Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI, POIarray
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*is deprecated"),
]

WINDOW = (100.0, 170.0)
OBS = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 701)
PROFILE = reference.BinnedProfile(EDGES, 1.19)
MINUIT = zfit.minimize.Minuit(gradient="zfit")


def data_of(counts):
    return zfit.Data(np.repeat((EDGES[1:] + EDGES[:-1]) / 2, counts), obs=OBS)


@functools.cache  # so that each loss is traced once
def dip_test(kind):
    counts = np.random.default_rng(3).poisson(PROFILE.expected(np.array([2, 125, -60, 0, 7000, 1.19])))
    strength = zfit.Parameter("strength", 30.0, stepsize=20)
    signal = f2f.FourierEffectiveSignal.from_polar(125, 2, strength, np.pi, OBS, resolution=1.19)
    model = f2f.F2FTotalPDF(
        signal, f2f.SmoothBackground(OBS, 0, extended=zfit.Parameter("events", 7000.0, stepsize=80))
    )
    minuit = PROFILE.fit(counts, [2, 125, 0, 0, 7000, 1.19], 2.0)
    minuit.values[1:4], minuit.fixed[1:4] = (125, 0, 0), True
    null, minuit.fixed[2] = minuit.migrad().fval, False
    return MINUIT.minimize(kind(model, data_of(counts))), strength, np.sqrt(2 * (null - minuit.migrad().fval))


@functools.cache
def width_fit(kind):
    counts = np.random.default_rng(1).poisson(PROFILE.expected(np.array([0.6, 125, 1000, 0, 3500, 1.19])))
    gamma = zfit.Parameter("gamma", 0.7, 0, 30)
    amplitudes = zfit.Parameter("n_sym", 1000.0, stepsize=30), zfit.Parameter("n_asym", 0.0, stepsize=30)
    signal = f2f.FourierEffectiveSignal(
        zfit.Parameter("m", 125.0, 120, 130), gamma, *amplitudes, OBS, resolution=1.19
    )
    return (
        MINUIT.minimize(kind(f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0)), data_of(counts))),
        gamma,
        counts,
    )


def test_asymptotic_discovery_of_a_strength_at_a_fixed_phase():
    result, strength, exact = dip_test(zfit.loss.ExtendedUnbinnedNLL)
    assert Discovery(AsymptoticCalculator(result, MINUIT), POI(strength, 0)).result(printlevel=0)[
        1
    ] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("kind", [zfit.loss.ExtendedUnbinnedNLL, f2f.loss.CompressedNLL])
def test_frequentist_toys_follow_half_a_chi_square(kind):
    result, strength, _ = dip_test(kind)
    calculator, null = FrequentistCalculator(result, MINUIT, ntoysnull=16), POI(strength, 0)
    toys = calculator.qnull(null, onesided=False, onesideddiscovery=True)[null]
    assert 3 <= np.sum(toys == 0) <= 13
    assert stats.kstest(toys[toys > 0], stats.chi2(1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", [zfit.loss.ExtendedUnbinnedNLL, f2f.loss.CompressedNLL])
def test_an_upper_limit_on_the_width(kind):
    result, gamma, counts = width_fit(kind)
    observed, expected = PROFILE.cls_limits(counts, [0.3, 125, 1000, 0, 3500, 1.19])
    calculator = AsymptoticCalculator(result, MINUIT, asimov_bins=700)
    found = UpperLimit(
        calculator, POIarray(gamma, [expected[2], observed]), POI(gamma, 0), qtilde=True
    ).pvalues()
    assert (found["expected"][0], found["cls"][1]) == pytest.approx((0.05, 0.05), abs=0.004)


def test_a_confidence_interval_on_the_width():
    result, gamma, counts = width_fit(zfit.loss.ExtendedUnbinnedNLL)
    minuit = PROFILE.fit(counts, [0.6, 125, 1000, 0, 3500, 1.19]).minos("x0")
    ends = minuit.values[0] + np.array([minuit.merrors["x0"].lower, minuit.merrors["x0"].upper])
    grid = POIarray(gamma, np.linspace(ends[0] - 0.1, ends[1] + 0.1, 7))
    found = ConfidenceInterval(AsymptoticCalculator(result, MINUIT), grid).interval(
        alpha=0.3173, printlevel=0
    )
    assert [found["lower"], found["upper"]] == pytest.approx(ends, abs=0.015)
