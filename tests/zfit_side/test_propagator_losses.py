"""`fit_loss`, `discovery` and the limits with a `PropagatorEffectiveSignal` in the loss."""

import json
from typing import NamedTuple

import hist
import numpy as np
import propagators
import pytest
import zfit
from scipy import optimize

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = 0.8, 1.2
EDGES = np.linspace(*WINDOW, 81)
SIGMA = 0.003
PIONS, KAONS = f2f.PhaseSpace(0.13957, 0.13957), f2f.PhaseSpace(0.4957, 0.4957)
F0 = 0.965, 0.1637, 4.21  # m, gamma and the ratio, from BES (Phys. Lett. B 607 (2005) 243)
DECAYS = PIONS, KAONS


def smeared(function, *line_shape):
    """Return the bins' contents for a function of the propagator."""

    def density(y):
        return function(propagators.propagator(y, DECAYS, *line_shape))

    return propagators.folded(density, EDGES, [KAONS.threshold], reference.gaussian_cdf(SIGMA))


# The expected counts of an f0 that interferes with a flat background
COUNTS = smeared(lambda p: 2e6 * np.abs(1 + 0.04 * np.exp(2j) * p) ** 2, *F0)


class Fitted(NamedTuple):
    loss: zfit.loss.ExtendedBinnedNLL
    signal: f2f.PropagatorEffectiveSignal
    result: f2f.ResonanceFit


@pytest.fixture(scope="module")
def fitted():
    obs = zfit.Space("x", *WINDOW)
    m, gamma = zfit.Parameter("mass", 0.85, *WINDOW), zfit.Parameter("width", 0.02, 0, 2)
    n_sym, n_asym, n_cross = (zfit.Parameter(name, 0.0) for name in "abc")
    ratios = [zfit.Parameter("to_kaons", 0.5, 0, 50)]
    signal = f2f.PropagatorEffectiveSignal(
        m, gamma, n_sym, n_asym, obs, decays=DECAYS, ratios=ratios, n_cross=n_cross, resolution=SIGMA
    )
    background = f2f.SmoothBackground(obs, 0, extended=zfit.Parameter("events", 5e4))
    histogram = hist.Hist(hist.axis.Variable(EDGES, name="x", flow=False), storage="weight")
    histogram[...] = np.column_stack([COUNTS, COUNTS])
    data = zfit.data.BinnedData.from_hist(histogram)
    model = f2f.F2FTotalPDF(signal, background).to_binned(data.space)
    loose = zfit.constraint.GaussianConstraint(n_cross, 0.0, sigma=1e9)  # as in the loss of a `SpectrumFit`
    loss = zfit.loss.ExtendedBinnedNLL(model, data, constraints=loose)
    return Fitted(loss, signal, f2f.fit_loss(loss, signal))


def test_fit_loss_finds_the_parameters_and_the_pole_from_a_poor_start(fitted):
    result = fitted.result
    assert result.valid
    assert list(result.parameters) == ["m", "gamma", "n_sym", "n_asym", "ratio", "n_cross", "events"]
    assert result.ratios == (result.parameters["ratio"],)
    for estimate, truth in zip((result.m, result.gamma, *result.ratios), F0, strict=True):
        assert estimate.value == pytest.approx(truth, abs=0.05 * estimate.error)

    pole_m, pole_gamma = propagators.pole(1 - 0.02j, "-+", DECAYS, *F0)
    assert result.sheet == "-+"
    assert result.pole.m.value == pytest.approx(pole_m, abs=0.05 * result.pole.m.error)
    assert result.pole.gamma.value == pytest.approx(pole_gamma, abs=0.05 * result.pole.gamma.error)


def test_the_errors_are_those_of_the_fisher_information(fitted):
    def counts(values):
        level, square, real, imaginary = 2e6 * values[3:]
        return smeared(
            lambda p: level + square * abs(p) ** 2 + real * p.real + imaginary * p.imag, *values[:3]
        )

    truth = np.array([*F0, 1, 0.04**2, 0.08 * np.cos(2), -0.08 * np.sin(2)])
    jacobian = np.array([(counts(truth + step) - counts(truth - step)) / 2e-6 for step in 1e-6 * np.eye(7)])
    errors = np.sqrt(np.linalg.inv((jacobian / COUNTS) @ jacobian.T).diagonal())
    found = [fitted.result.parameters[name].error for name in ("m", "gamma", "ratio")]
    np.testing.assert_allclose(found, errors[:3], rtol=0.03)


def test_the_result_says_what_was_fitted_and_keeps_it_in_its_dictionary(fitted):
    result = fitted.result
    restored = f2f.from_dict(json.loads(json.dumps(result.to_dict())))
    assert (restored.ratios, restored.sheet, restored.pole.m) == (result.ratios, "-+", result.pole.m)
    table = " ".join(str(restored).split())
    assert "the propagator's own parameters" in table
    assert "constant width" not in table


def test_discovery_counts_three_amplitudes_and_holds_the_line_shape(fitted):
    test = f2f.discovery(fitted.result)
    q = 2 * COUNTS @ np.log(COUNTS / COUNTS.mean())
    assert (test.dof, test.q) == (3, pytest.approx(q, rel=1e-5))

    peak = smeared(lambda p: abs(p) ** 2, *F0)

    def deviance(values):
        expected = COUNTS.mean() * (values[0] + values[1] * peak / peak.max())
        return 2 * np.sum(expected - COUNTS + COUNTS * np.log(COUNTS / expected))

    least = optimize.minimize(deviance, [1, 0.1], bounds=[(0.1, None), (0, None)]).fun
    plain = f2f.discovery(fitted.loss, fitted.signal, interference=False)
    assert (plain.dof, plain.q) == (1, pytest.approx(q - least, rel=2e-3, abs=1e-3))


def test_the_gamma_of_several_decays_has_no_width_limit(fitted):
    with pytest.raises(ValueError, match="does not apply to a Propagator with several decays"):
        f2f.width_limit(fitted.result)
