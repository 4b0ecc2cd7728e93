"""`fit_loss` on two categories, against a likelihood that is written here in NumPy."""

import json
import pickle
import types

import hypothesis
import hypothesis.strategies as st
import iminuit
import numpy as np
import pytest
import zfit
from scipy import special, stats

import reference
import zfit_f2f as f2f

pytestmark = [pytest.mark.tensorflow, pytest.mark.filterwarnings(reference.BY_CHANCE)]

OBS = zfit.Space("mass", 50, 200)
EDGES = np.linspace(50, 200, 101)
BINS = OBS.with_binning(100)
# The first category sees the mass times a scale, and has polar amplitudes. The two have one resolution.
TRUTH = {
    **{"m": 125, "width": 5, "scale": 1, "sigma": 2, "strength": 2500, "phase": 3.0, "sym": 1500},
    **{"asym": -1500, "n_a": 1e5, "slope_a": -0.008, "n_b": 6e4, "slope_b": -0.004},
}
LIMITS = {"m": (55, 195), "width": (0, 60), "scale": (0.9, 1.1), "sigma": (0.5, 5)}
LIMITS |= {"strength": (0, 2e4), "phase": (-np.pi, np.pi)}
SPREADS = {"sigma": 0.2, "scale": 0.002}


def expected_counts(m, width, scale, sigma, strength, phase, sym, asym, n_a, slope_a, n_b, slope_b):
    def channel(events, slope, *pole):
        background = events * np.diff(np.exp(slope * (EDGES - 50))) / np.expm1(slope * 150)
        return background + reference.bin_integrals(lambda x: reference.signal(x, *pole, sigma), EDGES, 4)

    polar = strength * np.cos(phase), -strength * np.sin(phase)
    return np.array(
        [channel(n_a, slope_a, m * scale, width, *polar), channel(n_b, slope_b, m, width, sym, asym)]
    )


COUNTS = np.random.default_rng(3).poisson(expected_counts(**TRUTH)).astype(float)


def by_hand(*, direct=False, **centres):
    """Fit from the truth. If `direct`, m is the scaled mass, and strength and phase are the amplitudes."""

    def cost(values):
        p = dict(zip(TRUTH, values, strict=True))
        if direct:
            amplitude = complex(p["strength"], -p["phase"])
            p |= {"m": p["m"] / p["scale"], "strength": abs(amplitude), "phase": np.angle(amplitude)}
        pulls = [(p[name] - centres.get(name, TRUTH[name])) / spread for name, spread in SPREADS.items()]
        return special.kl_div(COUNTS, np.maximum(expected_counts(**p), 1e-9)).sum() + np.dot(pulls, pulls) / 2

    start = TRUTH | ({"strength": -2475, "phase": -350} if direct else {})
    minuit = iminuit.Minuit(cost, np.array(list(start.values()), float), name=list(TRUTH))
    minuit.errordef, minuit.tol = 0.5, 1e-3
    assert minuit.migrad().hesse().valid
    return minuit


@pytest.fixture(scope="module")
def own():
    p = {name: zfit.Parameter(name, value, *LIMITS.get(name, ())) for name, value in TRUTH.items()}
    scaled = zfit.ComposedParameter("scaled", lambda m, scale: m * scale, params=[p["m"], p["scale"]])
    signals = [
        f2f.FourierEffectiveSignal.from_polar(
            scaled, p["width"], p["strength"], p["phase"], OBS, resolution=p["sigma"]
        ),
        f2f.FourierEffectiveSignal(p["m"], p["width"], p["sym"], p["asym"], OBS, resolution=p["sigma"]),
    ]
    models = [
        f2f.F2FTotalPDF(
            signal, zfit.pdf.Exponential(p[f"slope_{key}"], OBS, extended=p[f"n_{key}"]), label=label
        ).to_binned(BINS)
        for signal, key, label in zip(signals, "ab", ["$barrel_$", None], strict=True)
    ]
    halves = [
        zfit.loss.ExtendedBinnedNLL(
            model,
            zfit.data.BinnedData.from_tensor(BINS, counts),
            constraints=zfit.constraint.GaussianConstraint(p[name], TRUTH[name], sigma=SPREADS[name]),
        )
        for model, counts, name in zip(models, COUNTS, SPREADS, strict=True)
    ]

    def start(**values):
        for name, value in (TRUTH | {"strength": 0, "phase": 0, "sym": 0, "asym": 0} | values).items():
            p[name].set_value(value)

    return types.SimpleNamespace(p=p, signals=signals, models=models, loss=halves[0] + halves[1], start=start)


@pytest.fixture(scope="module")
def minuit():
    return by_hand()


@pytest.fixture(scope="module")
def result(own):
    own.start(m=70, width=30, n_a=1e3, slope_b=-0.02)
    return f2f.fit_loss(own.loss, own.signals[0])


@hypothesis.settings(max_examples=2, phases=[hypothesis.Phase.generate])
@hypothesis.example(56, 0, 0, 1e-200)
@hypothesis.given(st.floats(56, 194), st.floats(0, 59), st.sampled_from([0.0, 500.0]), st.floats(-3.1, 3.1))
def test_any_start_leaves_the_parameters_at_the_minimum(own, minuit, m, width, size, phase):
    own.start(m=m, width=width, strength=size, phase=phase, asym=size)
    assert f2f.fit_loss(own.loss, own.signals[1]).valid
    for name, parameter in own.p.items():
        difference = float(parameter) - minuit.values[name]
        assert (
            abs(np.angle(np.exp(1j * difference)) if name == "phase" else difference)
            < 0.03 * minuit.errors[name]
        )


def test_composed_quantities_have_the_errors_and_intervals_of_a_fit_in_those(result):
    direct = by_hand(direct=True)
    names = {"m": "m", "gamma": "width", "n_sym": "strength", "n_asym": "phase"}
    assert list(result.parameters)[:4] == list(names)
    for ours, theirs in names.items():
        assert getattr(result, ours).value == pytest.approx(
            direct.values[theirs], abs=0.03 * direct.errors[theirs]
        )
        assert getattr(result, ours).error == pytest.approx(direct.errors[theirs], rel=0.02)
    assert result.covariance[1, 2] == pytest.approx(direct.covariance["width", "strength"], rel=0.04)
    for ours in ("m", "gamma", "n_sym"):
        found = direct.minos(theirs := names[ours]).merrors[theirs]
        ends = direct.values[theirs] + np.array([found.lower, found.upper])
        assert result.interval(ours) == pytest.approx(ends, abs=0.03 * direct.errors[theirs])


def test_a_parameter_with_one_of_our_names_is_kept_apart(result, minuit):
    assert result.parameters["parameter m"].error == pytest.approx(minuit.errors["m"], rel=0.02)
    assert "m is the signal's own, composed of parameter m and scale" in str(result)


@pytest.mark.parametrize(
    ("ours", "theirs", "source"), [("gamma", "width", "sigma"), ("parameter m", "m", "scale")]
)
def test_a_share_is_the_shift_of_a_refit(result, ours, theirs, source):
    shares = result.breakdown(ours)
    up, down = (
        by_hand(**{source: TRUTH[source] + sign * SPREADS[source]}).values[theirs] for sign in (1, -1)
    )
    assert shares[source] == pytest.approx(abs(up - down) / 2, rel=0.04)
    assert set(shares) == {"statistical", "sigma", "scale"}
    assert np.hypot.reduce(list(shares.values())) == pytest.approx(result.parameters[ours].error)


def test_the_result_answers_all_that_a_fit_does(own, result, minuit):
    assert (result.signal, result.model, result.loss) == (own.signals[0], own.models[0], own.loss)
    assert result.settings == {}
    assert json.loads(json.dumps(result.to_dict()))["method"] == "loss"
    mu, h = reference.pole(result.m.value, result.gamma.value)
    assert (result.pole.m.value, result.pole.gamma.value) == pytest.approx((mu, 2 * h))
    assert result.pole.m.error == pytest.approx(result.m.error, rel=0.01)
    assert result.breit_wigner(lambda e: e**2).m.value == pytest.approx(
        np.hypot(result.m.value, result.gamma.value)
    )
    own.start(m=80)
    with zfit.run.set_graph_mode(False):  # one evaluation is not worth a trace
        result.result.update_params()
    assert float(own.p["m"]) == pytest.approx(minuit.values["m"], abs=0.01)


def test_a_copy_answers_too_and_questions_change_no_parameter(own, result):
    own.start(m=80)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_dict() == result.to_dict()
    assert copy.interval("m") == pytest.approx(result.interval("m"), abs=1e-3)
    assert dict(copy.breakdown()) == pytest.approx(dict(result.breakdown()))
    assert (float(own.p["m"]), float(own.p["strength"])) == (80, 0)


def test_each_channel_is_drawn_with_its_own_model(result, minuit):
    figure = f2f.plot.fit(result, bins=100, title="$x_$")
    figure.draw_without_rendering()
    assert [each.get_title("left") for each in figure.axes[::3]] == ["$x_$: $barrel_$", "$x_$: channel 1"]
    best = minuit.values.to_dict()
    totals, backgrounds = (
        expected_counts(**best),
        expected_counts(**best | {"strength": 0, "sym": 0, "asym": 0}),
    )
    for panel, *wanted in zip(figure.axes[::3], totals, backgrounds, strict=True):
        for label, counts in zip(("Total", "Background"), wanted, strict=True):
            (line,) = (each for each in panel.lines if each.get_label() == label)
            assert np.interp(EDGES[1:] - 0.75, *line.get_data()) == pytest.approx(counts, rel=1e-3)
    f2f.plot.coefficients(result).draw_without_rendering()
    assert result.gof > 0.01


def test_the_contour_reaches_as_far_as_the_intervals(result):
    (panel,) = f2f.plot.contour(result, cl=stats.chi2.cdf(1, 2)).axes
    for name, coordinates in zip(("m", "gamma"), panel.lines[0].get_data(), strict=True):
        error = result.parameters[name].error
        assert (min(coordinates), max(coordinates)) == pytest.approx(result.interval(name), abs=0.02 * error)


def test_a_refusal_changes_nothing(own):
    own.start(m=80)
    before = [float(each) for each in own.p.values()]
    data, twin = own.loss.data[0], own.signals[0].copy()
    for loss, signal, kind, words in [
        (own.loss, twin, ValueError, "signal .* is not part of the loss"),
        (
            own.loss,
            own.models[0],
            TypeError,
            "signal must be one Fourier.* or Propagator.*, not BinnedCurvePDF",
        ),
        (own.models[0], twin, TypeError, "loss must be a zfit loss"),
        (zfit.loss.BinnedNLL(own.models[0], data), own.signals[0], ValueError, "must be extended.*BinnedNLL"),
        (
            zfit.loss.SimpleLoss(lambda p: p[0] ** 2, [own.p["m"]], errordef=1),
            twin,
            TypeError,
            "SimpleLoss with no model",
        ),
    ]:
        with pytest.raises(kind, match=words):
            f2f.fit_loss(loss, signal)
    assert [float(each) for each in own.p.values()] == before


def test_a_parameter_with_no_effect_and_a_template_with_no_constraint_get_a_warning():
    bins, edges = OBS.with_binning(25), EDGES[::4]
    counts, idle = COUNTS[1].reshape(25, 4).sum(axis=1), zfit.Parameter("idle", 1.0)
    n_sym = zfit.ComposedParameter(
        "sum", lambda n, idle: n + 0 * idle, params=[zfit.Parameter("n", 1500), idle]
    )
    signal = f2f.FourierEffectiveSignal(125.0, 5.0, n_sym, -1500.0, OBS, resolution=2)
    template = f2f.TemplateBackground((np.rint(100 * np.exp(-0.004 * edges[1:])), edges), OBS, extended=6e4)
    template.float_shape()
    data = zfit.data.BinnedData.from_tensor(bins, counts, variances=counts)
    loss = zfit.loss.ExtendedBinnedNLL(f2f.F2FTotalPDF(signal, template).to_binned(bins), data)
    with pytest.warns(f2f.F2FWarning, match="."):
        found = " ".join(f2f.fit_loss(loss, signal).warnings)
    assert "The loss does not depend on idle" in found
    assert "The shape of a template floats with no constraint" in found


@pytest.mark.parametrize("side", [1, -1])
def test_a_phase_goes_on_from_its_other_limit(side):
    best = reference.histogram_fit(COUNTS[1], EDGES, 2.0, [125, 5, 1500, -1500, 6e4, -0.004])
    true = np.arctan2(-best.values[3], best.values[2])
    # The minimum lies just inside one limit, so for one side the first guess lies just inside the other.
    low, high = sorted(true - side * (0.005 - np.array([0, 2 * np.pi])))
    strength, phase = zfit.Parameter("strength", 0, 0, 2e4), zfit.Parameter("phase", low + 3, low, high)
    m, gamma = zfit.Parameter("m", 100, 55, 195), zfit.Parameter("gamma", 20, 0, 60)
    signal = f2f.FourierEffectiveSignal.from_polar(m, gamma, strength, phase, OBS, resolution=2.0)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 1)).to_binned(BINS)
    loss = zfit.loss.ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(BINS, COUNTS[1]))
    assert f2f.fit_loss(loss, signal).valid
    assert float(phase) == pytest.approx(true, abs=0.003)


def test_against_a_density_of_zero_the_errors_are_those_of_fisher_s_information():
    edges, shape = np.linspace(50, 200, 76), {"m": 125, "gamma": 12, "n_sym": -950, "n_asym": 0, "level": 50}

    def expected(m, gamma, n_sym, n_asym, level):
        return reference.bin_integrals(lambda x: level + reference.signal(x, m, gamma, n_sym, n_asym), edges)

    counts = np.random.default_rng(5).poisson(np.maximum(expected(**shape | {"n_sym": -1100}), 0))
    parameters = [zfit.Parameter(name, shape[name]) for name in ("m", "gamma", "n_sym", "n_asym")]
    signal, bins = f2f.FourierEffectiveSignal(*parameters, OBS), OBS.with_binning(75)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=zfit.Parameter("events", 7500.0)))
    data = zfit.data.BinnedData.from_tensor(bins, counts.astype(float))
    with pytest.warns(f2f.F2FWarning) as caught:
        result = f2f.fit_loss(zfit.loss.ExtendedBinnedNLL(model.to_binned(bins), data), signal)
    assert any("touches zero" in str(each.message) for each in caught)

    best = np.array([each.value for each in result.parameters.values()]) / [1, 1, 1, 1, 150]
    slopes = np.array([(expected(*best + step) - expected(*best - step)) / 2e-4 for step in 1e-4 * np.eye(5)])
    errors = np.sqrt(np.diag(np.linalg.inv(slopes / expected(*best) @ slopes.T)))
    assert [result.m.error, result.gamma.error] == pytest.approx(errors[:2], rel=0.03)


def test_a_blinded_stretch_is_named_before_the_fit(monkeypatch):
    x = np.random.default_rng(1).uniform(50, 200, 5000)
    signal = f2f.FourierEffectiveSignal(zfit.Parameter("m", 100, 55, 195), 5, zfit.Parameter("n", 0), 0, OBS)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=zfit.Parameter("b", 5000)))
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(x[(x < 120) | (x > 130)], obs=OBS))
    monkeypatch.setattr("zfit_f2f._zfit.composing.fit._solve", lambda *_: pytest.fail("The fit came first."))
    with pytest.raises(f2f.F2FWarning, match=r"no events between 12\d"):  # warnings are errors here
        f2f.fit_loss(loss, signal)
