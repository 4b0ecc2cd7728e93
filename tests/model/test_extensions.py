"""A term and a kind of resonance that the package knows nothing of, each added in one place."""

import numpy as np
import pytest
import tensorflow as tf
import zfit
from iminuit import Minuit
from scipy import special, stats

import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import read_for_one
from zfit_f2f._api.fit import measure
from zfit_f2f._fit.start import solve
from zfit_f2f._math.window import Feature
from zfit_f2f._model.parameters import Parameter
from zfit_f2f._model.problem import Problem
from zfit_f2f._model.resonance import RESOLUTION, LinearShapes, ResonanceModel
from zfit_f2f._model.setup import Setup
from zfit_f2f._model.terms import Density, Term
from zfit_f2f._pdf_parts.arguments import as_parameter, value_of
from zfit_f2f.pdf._signal import EffectiveSignal

pytestmark = pytest.mark.tensorflow

WINDOW = 50.0, 200.0
EDGES, X = np.linspace(*WINDOW, 151), np.linspace(55, 195, 29)


def least_deviance(counts, density, start, steps):
    """Return the values and errors of an independent binned fit."""

    def deviance(p):
        return 2 * special.kl_div(counts, reference.bin_integrals(lambda x: density(x, p), EDGES, 3)).sum()

    minuit = Minuit(deviance, start)
    minuit.errors, minuit.tol, minuit.strategy = steps, 1e-4, 2
    assert minuit.migrad().hesse().valid
    return np.array(minuit.values), np.array(minuit.errors)


def assert_parameters(result, names, values, errors):
    fitted = [result.parameters[name] for name in names]
    assert (np.abs([estimate.value for estimate in fitted] - values) < 0.01 * errors).all()
    assert [estimate.error for estimate in fitted] == pytest.approx(errors, rel=0.01)


def exponential(x, height, slope):
    return height * np.exp(slope * (x - 125) / 75)


class ReflectionInNumPyAlone(Term):
    """A Gaussian with a sigma of 8. Its first parameter counts its events in the window."""

    def __init__(self, mesh):
        super().__init__([Parameter("reflected", 100.0), Parameter("centre", 88.0)])
        self.mesh = mesh

    def at(self, sites):
        def rows(values, x):  # the window holds all but 1e-6 of it
            events, pull = values[:, :1], (x - values[:, 1:]) / 8
            shape = stats.norm.pdf(pull) / 8
            return np.stack([events * shape, shape, events * shape * pull / 8], axis=1)

        return lambda values: Density(
            sites.collect(rows(values, sites.nodes)), rows(values, self.mesh)[:, 0], np.array([1e3, 4.0])
        )


class Reflection(ReflectionInNumPyAlone):
    def as_zfit(self, parameters):
        events, centre = parameters
        return zfit.pdf.Gauss(centre, 8.0, obs=zfit.Space("x", *WINDOW), extended=events)


def add_term(monkeypatch, kind):
    usual = Setup.terms.fget
    terms = property(lambda setup: {**usual(setup), "reflection": kind(setup.background.mesh)})
    monkeypatch.setattr(Setup, "terms", terms)


def with_reflection(x, p):
    return reference.signal(x, *p[:4]) + p[4] * stats.norm.pdf(x, p[5], 8) + exponential(x, *p[6:])


REFLECTED = [135, 6, 2700, -4500, 9000, 90, 1800, -0.5]


@pytest.mark.filterwarnings("ignore:The background is too stiff")
@pytest.mark.parametrize("factor", [None, lambda x: 0.5 + x / 400])
def test_a_new_term_is_in_the_fit_the_model_and_the_curves(monkeypatch, factor):
    def density(x, p):
        return with_reflection(x, p) * (1 if factor is None else factor(x))

    add_term(monkeypatch, Reflection)
    counts = np.random.default_rng(1).poisson(reference.bin_integrals(lambda x: density(x, REFLECTED), EDGES))
    result = f2f.fit((counts, EDGES), 1, factor=factor)

    values, errors = least_deviance(counts, density, REFLECTED, [0.3, 0.6, 90, 90, 200, 0.5, 3, 0.01])
    assert_parameters(result, ["m", "gamma", "centre"], values[[0, 1, 5]], errors[[0, 1, 5]])
    reflection = density(X, values * [1, 1, 0, 0, 1, 1, 0, 1])
    assert result.curves(X)["reflection"] == pytest.approx(reflection, abs=0.3)
    assert result.curves(X)["total"] == pytest.approx(density(X, values), rel=2e-4)
    assert np.asarray(result.model.ext_pdf(X)) == pytest.approx(result.curves(X)["total"], rel=1e-5)
    assert {"reflected", "centre"} <= {parameter.name for parameter in result.model.get_params()}
    signal, rest = result.model._components()
    assert np.asarray(signal.ext_pdf(X) + rest.ext_pdf(X)) == pytest.approx(
        result.curves(X)["total"], rel=1e-5
    )


@pytest.mark.filterwarnings("ignore:The background is too stiff")
def test_a_term_with_no_zfit_form_is_refused_and_not_left_out(monkeypatch):
    add_term(monkeypatch, ReflectionInNumPyAlone)
    result = f2f.fit((reference.bin_integrals(lambda x: with_reflection(x, REFLECTED), EDGES), EDGES), 1)
    with pytest.raises(NotImplementedError, match="ReflectionInNumPyAlone has no zfit form"):
        _ = result.model


def hump_shapes(x, m, gamma, ratio, exp=np.exp):
    """Return the three shapes of a made-up resonance, which have their mass, width and ratio in common."""
    pull = (x - m) / gamma
    core, halo = exp(-(pull**2) / 2), exp(-((pull / ratio) ** 2) / 2) / ratio
    return [shape / (gamma * np.sqrt(2 * np.pi)) for shape in (core, pull * core, halo)]


def hump(x, m, gamma, ratio, *amplitudes, exp=np.exp):
    return sum(n * shape for n, shape in zip(amplitudes, hump_shapes(x, m, gamma, ratio, exp), strict=True))


class HumpAtSites:
    work = 3

    def __init__(self, sites):
        self.sites = sites

    def __call__(self, values, depth):
        x, collect = self.sites.nodes[:, None], self.sites.collect
        line_shape = np.array(values.line_shape)[..., None]
        amplitudes = np.array(values.amplitudes)[..., None]
        moves = 1e-20j * np.eye(3)[..., None, None, None]  # derivatives by a complex step
        return LinearShapes(
            signals=collect(hump(x, *line_shape, *amplitudes)),
            shapes=[collect(shape) for shape in hump_shapes(x, *line_shape)],
            slopes=[collect(hump(x, *(line_shape + move), *amplitudes).imag / 1e-20) for move in moves],
            centre=values.line_shape[0],
            half_width=values.line_shape[1],
            sigma=np.zeros((1, 1)),
        )


class HumpCurve:
    def __init__(self, *values):
        self.values, self.features = values, (Feature(*values[:2]),)

    def density(self, x):
        return hump(x, *self.values, exp=tf.exp)

    def cumulative(self, x):
        m, gamma, ratio, n_sym, n_asym, n_halo = self.values
        pull = (x - m) / gamma / np.sqrt(2)
        peaks = n_sym * tf.math.erf(pull) + n_halo * tf.math.erf(pull / ratio)
        return peaks / 2 - n_asym * tf.exp(-(pull**2)) / np.sqrt(2 * np.pi)


class HumpSignal(EffectiveSignal):
    def __init__(self, parameters, obs):
        params = {f"p{index}": as_parameter(value, "p") for index, value in enumerate(parameters)}
        super().__init__(obs, params, title="hump", arguments={}, name=None, label=None)

    def _curve(self):
        return HumpCurve(*map(value_of, self.params.values()))

    def _amplitudes(self):
        return list(self.params.values())[3:]


class Hump(ResonanceModel):
    further_amplitudes = ("n_halo",)

    def at(self, setup, sites):
        return HumpAtSites(sites)

    def as_zfit(self, parameters, obs, options):
        return HumpSignal(parameters, obs)


def hump_near(m):
    return Hump(
        Parameter("m", m, m - 9, m + 9), Parameter("gamma", 3.0, 2, 4), (Parameter("ratio", 2.5, 2, 5),)
    )


def test_a_new_kind_of_resonance_is_in_the_fit_the_model_and_the_curves():
    def density(x, p):
        return hump(x, *p[:6]) + exponential(x, *p[6:])

    truth = [120, 3, 3, 3e5, -1e5, 5e5, 6e4, -0.5]
    counts = np.random.default_rng(2).poisson(reference.bin_integrals(lambda x: density(x, truth), EDGES))
    arguments = read_for_one(f2f.Channel((counts, EDGES), background=1))
    result = measure(arguments._replace(pole=hump_near(118.0))).frozen()

    values, errors = least_deviance(counts, density, truth, [0.1, 0.1, 0.1, 1e3, 1e3, 1e3, 30, 0.01])
    assert result.valid
    assert_parameters(result, ["m", "gamma", "ratio", "n_sym", "n_asym", "n_halo"], values[:6], errors[:6])
    assert result.curves(X)["resonance 0"] == pytest.approx(hump(X, *values[:6]), abs=3)
    assert np.asarray(result.model.ext_pdf(X)) == pytest.approx(result.curves(X)["total"], rel=1e-6)


def test_kinds_of_resonance_mix_in_one_channel():
    def density(x, p):
        poles = reference.signal(x, *p[:4]) + reference.signal(x, *p[10:14])
        return poles + hump(x, *p[4:10]) + exponential(x, *p[14:])

    truth = np.array([75, 4, 9e4, 5e4, 120, 3, 3, 3e5, -1e5, 5e5, 170, 5, -4e4, 6e4, 6e4, -0.5])
    counts = reference.bin_integrals(lambda x: density(x, truth), EDGES)
    low, high = (
        read_for_one(f2f.Channel((counts, EDGES), background=1, scale_error=1e-3), m=span)
        for span in [(65, 85), (160, 180)]
    )
    problem = Problem([low.pole, hump_near(118.0), high.pole], low.setups, [low.sources[0].data])
    solved, (channel,) = solve(problem), problem.channels
    places = [place for pole in range(3) for place in channel.places_of(pole)]
    assert (np.abs(solved.minimum.values[places] - truth[:14]) < 0.01 * solved.errors.standard[places]).all()
    parts = channel.parts(solved.minimum.values, X, None)
    assert parts["resonance 1"] == pytest.approx(hump(X, *truth[4:10]), abs=3)
    assert parts["resonance 2"] == pytest.approx(reference.signal(X, *truth[10:14]), abs=3)

    values, predictor = solved.minimum.values[channel.indices], channel.predictor(EDGES)
    steps = 1e-6 * np.diag(np.abs(values) + 1)
    above, below = (predictor(values + sign * steps, RESOLUTION).rows[:, 0] for sign in (1, -1))
    differences = (above - below) / (2 * steps.diagonal()[:, None])
    slopes = predictor(values[None], RESOLUTION).rows[0, 1:]
    assert (np.abs(slopes - differences).max(axis=1) < 1e-5 * np.abs(slopes).max(axis=1)).all()
