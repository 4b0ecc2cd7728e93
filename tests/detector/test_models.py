"""`result.model` is the model that was fitted, with exact gradients and a stored form."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import spectra
import tensorflow as tf
import zfit

import reference
import zfit_f2f as f2f

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning", "ignore:.*is EXPERIMENTAL"),
]
EDGES = np.linspace(85, 112, 55)
TRUE_EDGES = np.linspace(75, 122, 236)
MUONS = f2f.FinalStateRadiation("mu", "GeV")
RESPONSE = f2f.Response(
    0.8 * reference.chances((TRUE_EDGES[1:] + TRUE_EDGES[:-1]) / 2, EDGES, reference.gaussian_cdf(1)),
    TRUE_EDGES,
    EDGES,
)
GENTLE_STEP = [85, 99.3, 99.301, 112], [0.95, 0.95, 1, 1]
DETECTORS = {
    "radiation": {"radiation": MUONS, "resolution": f2f.FittedResolution(), "interference": False},
    "tails": {"resolution": f2f.FittedResolution(tails=True), "gamma": f2f.Fixed(2), "envelope": True},
    "per mass": {"resolution": f2f.RelativeResolution(0.01), "envelope": True, "scale_error": 0.001},
    "factor": {"resolution": 1, "factor": [3, f2f.PhaseSpace(40, 40), np.sqrt], "remainder": 1},
    "a step under a fitted sigma": {"resolution": f2f.FittedResolution(), "factor": GENTLE_STEP},
    "a step per mass": {"resolution": f2f.RelativeResolution(0.01), "factor": GENTLE_STEP},
    "empirical": {"resolution": f2f.EmpiricalResolution(sigmas=[0.6, 1, 1.4]), "envelope": True},
    "a narrow peak in a response": {"resolution": RESPONSE, "gamma": f2f.Fixed(0.1), "factor": np.sqrt},
    "response": {
        "resolution": RESPONSE,
        "factor": f2f.PhaseSpace(40, 40, 1),
        "envelope": True,
        "radiation": MUONS,
    },
}


def toy():
    counts, _ = spectra.peak(reference.gaussian_cdf(1), 2, 2e4, 2e4, EDGES)
    return np.random.default_rng(0).poisson(counts), EDGES


def contents(model):
    space = model.space.with_binning(zfit.binned.VariableBinning(EDGES, name=model.obs[0]))
    return np.asarray(model.to_binned(space).counts())


@pytest.mark.parametrize("name", DETECTORS)
def test_the_model_is_the_one_that_was_fitted(name):
    result = f2f.fit(toy(), 2, **DETECTORS[name])
    solved = result._measurement.solved
    fitted = solved.problem.channels[0].drawn(solved.minimum.values, EDGES)[0]
    assert contents(result.model) == pytest.approx(fitted, rel=2e-5)
    assert contents(f2f.F2FTotalPDF.from_json(result.model.to_json())) == pytest.approx(fitted, rel=2e-5)
    assert pickle.loads(pickle.dumps(result)).m == result.m
    # TensorFlow's gradient vanishes where NumPy's does, and is that of the value.
    loss, errors = result.loss, {}
    for parameter in loss.get_params():
        if parameter.lower + 1e-3 < parameter < parameter.upper - 1e-3:
            errors[parameter] = float(parameter.stepsize)
    with zfit.run.set_graph_mode(False):  # a few calls cost less than tracing
        slopes = np.asarray(loss.gradient(list(errors))) * list(errors.values())
        assert np.abs(slopes).max() < 0.02
        at, direction = np.array(list(map(float, errors))), np.random.default_rng(0).normal(size=len(errors))
        step = direction * list(errors.values()) / 100
        zfit.param.set_values(list(errors), at + step)
        slope, values = np.asarray(loss.gradient(list(errors))) @ step, []
        for share in 0.99, 1.01:
            zfit.param.set_values(list(errors), at + share * step)
            values.append(float(loss.value(full=False)))
    assert slope == pytest.approx((values[1] - values[0]) / 0.02, rel=2e-3)


@pytest.mark.parametrize("name", DETECTORS)
def test_toys_figures_and_spectra_take_every_part(name):
    options = {
        key: each for key, each in DETECTORS[name].items() if key not in ("envelope", "remainder", "gamma")
    }
    result = f2f.fit_spectrum(toy(), resonances=[(None, f2f.Fixed(2))], **options)
    assert np.abs(result.toys(2, seed=1, progress=False).pulls("m")).max() < 4
    assert len(f2f.plot.fit(result).axes) == 3
    study = f2f.toy_study(
        result.models[0], 3, 2, seed=1, progress=False, **DETECTORS[name] | {"remainder": None}
    )
    assert np.abs(study.pulls("m")).max() < 4


def test_toys_draw_the_scale_anew():
    result = f2f.fit_spectrum(toy(), resolution=1, resonances=1, background=1, scale_error=0.01)
    toys = result.toys(40, seed=1, progress=False)
    assert 0.7 < toys.pulls("m").std() < 1.3


def test_a_pdf_takes_the_resolution_at_its_mass_unless_asked():
    x, options = np.linspace(700, 1400, 15), {"resolution": f2f.RelativeResolution(0.06)}
    frozen, per_mass = (
        np.asarray(f2f.FourierEffectiveSignal(1000, 50, 1, 2, (600, 1600), **options, **more).ext_pdf(x))
        for more in ({}, {"per_mass": True})
    )
    assert frozen == pytest.approx(reference.signal(x, 1000, 50, 1, 2, 60), abs=1e-9)
    true, weights = reference.nodes_around(300, 3000, 1000, 25)
    kernel = np.exp(-(((x[:, None] - true) / (0.06 * true)) ** 2) / 2) / (0.06 * true * np.sqrt(2 * np.pi))
    assert per_mass == pytest.approx(kernel @ (weights * reference.signal(true, 1000, 50, 1, 2)), abs=1e-8)


def test_the_explicit_model_takes_a_detector_too():
    background = zfit.pdf.Exponential(
        -3.0, zfit.Space("x", 0.98, 1.08), extended=(np.exp(0.06) - np.exp(-0.24)) / 3
    )
    model = f2f.ExplicitInterferencePDF(
        1.0195, 0.0043, 3.1, 0.1, background, factor=f2f.PhaseSpace(0.4937, 0.4937, 1), resolution=0.001
    )
    counts, edges = spectra.p_wave(3.1, 0.001, 0.98)
    found = np.asarray(model.to_binned(zfit.binned.VariableBinning(edges, name="x")).counts())
    assert found / found.sum() == pytest.approx(counts / counts.sum(), rel=1e-4, abs=1e-6)


def test_a_fitted_resolution_floats_in_a_loss_of_one_s_own():
    resolution, obs = f2f.FittedResolution(), zfit.Space("x", 85, 112)
    m, events = zfit.Parameter("m", 95, 90, 110), zfit.Parameter("events", 10.0)
    signal = f2f.FourierEffectiveSignal(m, f2f.Fixed(2), events, 0, obs, resolution=resolution, factor=1000)
    space = obs.with_binning(54)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(obs, 1)).to_binned(space)
    loss = zfit.loss.ExtendedBinnedNLL(
        model, zfit.data.BinnedData.from_tensor(space, tf.constant(toy()[0], tf.float64))
    )
    own, ours = (
        f2f.fit_loss(loss, signal),
        f2f.fit(toy(), 1, gamma=f2f.Fixed(2), resolution=resolution, interference=False, factor=1000),
    )
    assert own.n_sym == pytest.approx(ours.n_sym, rel=2e-3)


def test_points_with_radiation_have_a_loss():
    x = np.linspace(1.0, 1.04, 25)
    y = reference.visible(x, 1.0195, 4.2e-3, 1, 0.1, 3e-4) + 2
    result = f2f.fit(f2f.Points(x, y, 1.0), 0, resolution=3e-4, radiation=f2f.InitialStateRadiation("GeV"))
    assert np.asarray(result.model.ext_pdf(x)) == pytest.approx(y, abs=0.02)
    assert f2f.discovery(result.loss, result.signal).significance > 50


def test_a_model_of_format_3_opens_whole():
    model = f2f.F2FTotalPDF.from_json((Path(__file__).parents[1] / "pdf/samples/model_v3.json").read_text())
    edges, true_edges = np.linspace(85, 112, 4), np.linspace(80, 120, 5)
    (tailed, folded), (sigma,) = model.signals, [p for p in model.get_params() if p.name == "sigma"]
    assert float(sigma) == 1.5
    true = reference.bin_integrals(
        lambda x: reference.signal(x, 100, 20, 500, 0) * 2 * reference.phase_space(x, 30, 30, 1) * x / 100,
        true_edges,
    )
    assert np.asarray(folded.ext_pdf([100.0]))[0] == pytest.approx(true[1:3].sum() * 0.4 / np.diff(edges)[1])
    assert tailed._arguments["radiation"] == MUONS
    assert float(model.background.get_yield().value()) == 1e6
