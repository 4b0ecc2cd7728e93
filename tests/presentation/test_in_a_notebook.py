"""Results as a notebook shows them: tables, curves, data frames, and figures that appear once."""

import functools
import json
import os
import pickle

import hist
import iminuit
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import rendered
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:Name cannot be empty")

WINDOW = (100.0, 170.0)
EDGES = np.linspace(*WINDOW, 141)
X = np.linspace(*WINDOW, 57)
POLES = (120, 3, 900, -500), (150, 2, -500, 100)
FLAT = reference.BinnedProfile(EDGES, 1.2, 0.2)
COUNTS = np.random.default_rng(1).poisson(FLAT.expected(np.array([2, 125, 1500, 0, 20000, 1.2])))


@functools.cache
def spectrum():
    def density(x):
        return 500 + sum(reference.signal(x, *pole, 1) for pole in POLES)

    return f2f.fit_spectrum((reference.bin_integrals(density, EDGES), EDGES), resolution=1, background=0)


@functools.cache
def constrained():
    sigma = zfit.Parameter("<b>sigma", 1.2, 0.3, 3)
    constraint = zfit.constraint.GaussianConstraint(sigma, 1.2, sigma=0.2)
    return f2f.fit((COUNTS, EDGES), 0, resolution=sigma, constraints=constraint)


@pytest.mark.tensorflow
def test_the_parts_of_a_result_show_as_rounded_tables_and_stay_what_they_were():
    for result in spectrum(), f2f.from_dict(json.loads(json.dumps(spectrum().to_dict()))):
        first = result.resonances[0]
        for part in result.resonances, result.backgrounds, first:
            assert f"<td>{first.m}</td>" in part._repr_html_()
        assert str(first.gamma) in repr(result.resonances)
        value, error = str(first.m).split(" +- ")
        assert f"<td>m_0</td><td>{value}</td><td>{error}</td>" in result.parameters._repr_html_()
        assert f"<td>m_0</td><td>{first.m.error**2:.3g}</td>" in result.covariance._repr_html_()
        assert isinstance(result.resonances, tuple)
        assert (result.parameters | {"more": 1})["m_0"] == result.parameters.copy()["m_0"] == first.m
        with pytest.raises(TypeError):
            result.parameters["m_0"] = 0
    for part in constrained().parameters, constrained().covariance:
        assert "&lt;b&gt;sigma" in part._repr_html_()


def test_what_is_computed_from_a_covariance_has_no_labels():
    covariance = spectrum().covariance
    for plain in covariance[:2, :2], covariance * 2, covariance @ covariance, np.sqrt(np.diag(covariance)):
        assert type(plain) is np.ndarray
    for other in np.linalg.inv(covariance), covariance.T, covariance.diagonal():
        assert "m_0" not in repr(other) + str(other)
    assert isinstance(covariance.max(), float)
    assert not covariance.flags.writeable
    assert repr(pickle.loads(pickle.dumps(covariance))) == repr(covariance)


def test_the_curves_are_the_true_parts():
    curves = spectrum().curves(X)
    assert list(curves) == ["total", "background", "resonance 0", "resonance 1"]
    np.testing.assert_allclose(curves["background"], 500, rtol=1e-4)
    for number, pole in enumerate(POLES):
        np.testing.assert_allclose(curves[f"resonance {number}"], reference.signal(X, *pole, 1), atol=0.2)
    assert list(f2f.fit((COUNTS, EDGES), 0, resolution=1.2, remainder=1).curves(X))[-1] == "remainder"


@given(st.lists(st.floats(*WINDOW), max_size=8))
def test_the_curves_add_up_at_any_places_in_any_order(places):
    total, *parts = spectrum().curves(places).values()
    np.testing.assert_allclose(total, np.sum(parts, axis=0))
    np.testing.assert_allclose(total, [spectrum().curves(x)["total"] for x in places], rtol=1e-9)


def test_curves_of_points_are_in_their_unit_and_each_channel_has_its_own():
    def points(scale):
        return f2f.Points(X, scale * (5 + reference.signal(X, 125, 6, 40, 10)), 0.05 * scale)

    result = f2f.fit([f2f.Channel(points(1)), f2f.Channel(points(1e-3))], 0)
    for channel, scale in enumerate([1, 1e-3]):
        curves = result.curves(X, channel)
        assert list(curves) == ["total", "background", "resonance 0"]
        np.testing.assert_allclose(curves["total"], points(scale).y, rtol=1e-3)
        np.testing.assert_allclose(curves["background"], 5 * scale, rtol=1e-3)


def test_bad_arguments_of_curves_are_named():
    for arguments, message in [
        (([99],), "must lie in the fit's window"),
        ((X, 1), "channel must be between"),
    ]:
        with pytest.raises(ValueError, match=message):
            spectrum().curves(*arguments)
    with pytest.raises(ValueError, match="curves needs the data"):
        f2f.from_dict(spectrum().to_dict()).curves(X)
    with pytest.raises(ValueError, match=r"obs must be one of \['x'\]"):
        f2f.plot.fit(spectrum(), obs="mB")


def test_components_are_drawn():
    figure = f2f.plot.fit(spectrum(), components=True)
    lines = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    for number, pole in enumerate(POLES):
        x, y = lines[f"Resonance {number}"].get_data()
        np.testing.assert_allclose(y, 0.5 * reference.signal(x, *pole, 1), atol=0.1)  # for each bin
    assert rendered.faults(figure) == []


@pytest.mark.filterwarnings("ignore:. of 3 toys had a warning")
def test_data_frames():
    frame = spectrum().to_pandas()
    assert list(frame.columns) == ["value", "error"]
    assert tuple(frame.loc["gamma_1"]) == spectrum().resonances[1].gamma
    frame.iloc[0, 0] = 0  # it is the caller's own

    scan = f2f.scan((COUNTS, EDGES), 0, [125, 126], [0.01, 0.02, 0.03], relative=True, progress=False)
    row = scan.to_pandas().iloc[1]
    assert (row.m, row.gamma, row["gamma / m"], row.q) == (125, 2.5, 0.02, scan.q[0, 1])
    limits = scan.limits()
    row = limits.to_pandas().iloc[5]
    assert (row.m, row.observed, row.expected_m2) == (126, limits.observed[1, 2], limits.expected[0, 1, 2])

    toys = spectrum().toys(3, seed=1, progress=False)
    np.testing.assert_array_equal(toys.to_pandas()["gamma_1_pull"], toys.pulls("gamma_1"))
    np.testing.assert_array_equal(toys.resonances[0].to_pandas()["m"], toys.resonances[0].m)


@pytest.mark.tensorflow
@pytest.mark.parametrize("name", ["gamma", "m"])
def test_the_profile_is_that_of_an_independent_fit_with_and_without_the_constraint(name):
    figure = f2f.plot.profile(constrained(), name, unit="GeV")
    best, index = FLAT.fit(COUNTS, [2, 125, 1500, 0, 20000, 1.2]), int(name == "m")
    for line, holds_sigma in zip(figure.axes[0].lines, (False, True), strict=False):
        x, y = line.get_data()
        assert y[-1] == pytest.approx(9, rel=0.02)
        for at in x.size // 8, 2 * x.size // 3:
            minuit = iminuit.Minuit(best.fcn, np.array(best.values))
            minuit.errordef, minuit.values[index], minuit.fixed[index] = 0.5, x[at], True
            minuit.fixed[5] = holds_sigma
            assert y[at] == pytest.approx(2 * (minuit.migrad().fval - best.fval), abs=0.03)
    assert figure.axes[0].get_xlabel() == f"{name} [GeV]"
    assert rendered.faults(figure) == []


@pytest.mark.tensorflow
def test_the_profile_of_weighted_data_crosses_one_at_the_interval():
    rng = np.random.default_rng(3)
    masses = reference.draw(lambda x: 200 + reference.signal(x, 125, 4, 2000, 0), WINDOW, rng)
    data = zfit.Data(masses, obs=zfit.Space("x", *WINDOW), weights=rng.exponential(3, masses.size))
    result = f2f.fit(data, 0)
    (panel,) = f2f.plot.profile(result, "m").axes
    ends = result.m.value + np.array([-1, 1]) * result.m.error
    np.testing.assert_allclose(np.interp(ends, *panel.lines[0].get_data()), 1, atol=0.06)
    assert len(panel.get_legend().get_texts()) == 1
    with pytest.raises(ValueError, match="name must be one of"):
        f2f.plot.profile(result, "mass")


@pytest.mark.tensorflow
def test_tests_take_a_fit_at_its_own_values_whatever_was_changed_since():
    result = f2f.fit((COUNTS, EDGES), 0, resolution=1.2)
    result.signal.params["m"].set_value(160)
    exact, start = reference.BinnedProfile(EDGES, 1.2), [2, 125, 1500, 0, 20000, 1.2]
    observed, expected = exact.cls_limits(COUNTS, start)
    limit = f2f.width_limit(result)
    assert (limit.observed, *limit.expected) == pytest.approx((observed, *expected), rel=0.01)
    assert limit.to_pandas()["cls"].tolist() == limit.cls.tolist()

    without = special.kl_div(COUNTS, COUNTS.mean()).sum()
    assert f2f.discovery(result).q == pytest.approx(2 * (without - exact.fit(COUNTS, start).fval), abs=0.02)
    on_events = f2f.upper_limit(result, "n_sym")
    assert on_events.name == "n_sym"
    assert on_events.observed == pytest.approx(result.interval("n_sym", 0.9)[1], rel=0.005)
    assert float(result.signal.params["m"]) == 160


@pytest.mark.tensorflow
def test_a_spectrum_says_which_resonance():
    result = spectrum()
    second = result.resonances[1]
    limit = f2f.width_limit(result, 1)
    assert limit.observed == pytest.approx(result.interval("gamma_1", 0.9)[1], rel=0.01)
    assert f2f.discovery(result, second).significance == pytest.approx(second.significance, rel=0.02)
    fixed = f2f.fit((COUNTS, EDGES), 0, resolution=1.2, gamma=f2f.Fixed(2))
    for call, message in [
        (lambda: f2f.discovery(result), "Say which one"),
        (lambda: f2f.width_limit(result, 2), "must be between 0 and 1"),
        (lambda: f2f.width_limit(fixed), "gamma was fixed"),
        (lambda: f2f.discovery(fixed, second), "belongs to another fit"),
        (lambda: f2f.upper_limit(result, "width"), "must be one of"),
        (lambda: f2f.width_limit(f2f.from_dict(result.to_dict()), 0), "needs the data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.tensorflow
def test_a_test_says_where_the_choice_of_the_background_matters():
    counts = reference.bin_integrals(lambda x: 800 + reference.signal(x, 135, 14, 6000, 0, 1), EDGES)
    result = f2f.fit_spectrum((counts, EDGES), resolution=1)
    with pytest.warns(f2f.F2FWarning, match="best background alone. With the background chosen anew"):
        test = f2f.discovery(result)

    # The fit with the signal is exact, so q is the deviance of the best exponential. Its slope starts near 0.
    def deviance(slope):
        shares = np.diff(np.exp(slope * np.linspace(-1, 1, EDGES.size)))
        return 2 * np.sum(counts * np.log(counts / counts.sum() * shares.sum() / shares))

    best = optimize.minimize_scalar(deviance, bounds=(1e-6, 0.1), method="bounded", options={"xatol": 1e-9})
    assert test.q == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.tensorflow
def test_a_fit_in_two_observables_is_drawn_in_each():
    rng, P = np.random.default_rng(5), zfit.Parameter
    obs, b_mass = zfit.Space("x", *WINDOW), zfit.Space("mB", 5000, 5600, label="B mass")
    x = reference.draw(lambda x: 60 + reference.signal(x, 125, 4, 800, -200), WINDOW, rng)
    random = np.c_[rng.uniform(5000, 5600, 3000), rng.uniform(*WINDOW, 3000)]
    data = zfit.Data(np.r_[np.c_[rng.normal(5280, 10, x.size), x], random], obs=b_mass * obs)
    signal = f2f.FourierEffectiveSignal(
        P("m", 120, 110, 160), P("gamma", 3, 0, 30), P("s", 0), P("a", 0), obs
    )
    total = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(obs, 0, extended=P("b", 4000)))
    flat = [zfit.pdf.Uniform(5000, 5600, b_mass), zfit.pdf.Uniform(*WINDOW, obs)]
    terms = [
        zfit.pdf.ProductPDF([zfit.pdf.Gauss(5280.0, 10.0, b_mass), total], extended=total.get_yield()),
        zfit.pdf.ProductPDF(flat, extended=P("n_random", 3000), name="combinatorial"),
    ]
    result = f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF(terms), data), signal)
    fitted = result.to_pandas()["value"]

    curves = result.curves(X)
    np.testing.assert_allclose(curves["combinatorial"], fitted["n_random"] / 70, rtol=1e-5)
    np.testing.assert_allclose(curves["background"], fitted["b"] / 70, rtol=1e-3)
    np.testing.assert_allclose(curves["resonance 0"], reference.signal(X, *fitted[:4]), atol=0.05)

    figure = f2f.plot.fit(result, obs="mB", bins=60, components=True)
    top, _, bottom = figure.axes
    places, drawn = next(line for line in top.lines if line.get_label() == "Total").get_data()
    n_b = fitted["b"] + reference.signal_integral(*WINDOW, *fitted[:4])
    expected = fitted["n_random"] / 600 + n_b * stats.norm(5280, 10).pdf(places)
    np.testing.assert_allclose(drawn, 10 * expected, rtol=2e-3)
    np.testing.assert_array_equal(
        top.lines[0].get_ydata().round(), np.histogram(data["mB"], 60, (5000, 5600))[0]
    )
    assert bottom.get_xlabel() == "B mass"
    assert rendered.faults(figure) == []

    stability = result.stability()
    assert str(stability).count("several observables") == len(stability.variations) == 1
    assert "nan" not in str(stability)


@pytest.mark.parametrize("suffix", ["yaml", "csv"])
def test_a_figure_takes_its_labels_from_a_table_as_plain_text(suffix, tmp_path):
    rows = list(zip(EDGES[:-1].tolist(), EDGES[1:].tolist(), COUNTS.tolist(), strict=True))
    table = {
        "independent_variables": [
            {
                "header": {"name": r"$\sqrt{s}$", "units": "GeV"},
                "values": [{"low": a, "high": b} for a, b, _ in rows],
            }
        ],
        "dependent_variables": [
            {
                "header": {"name": "SIG", "units": "nb"},
                "values": [{"value": n, "errors": [{"symerror": n**0.5}]} for *_, n in rows],
            }
        ],
    }
    x_name = r"$\sqrt{s}$ [GeV]"
    lines = [f"{x_name},{x_name} LOW,{x_name} HIGH,SIG [nb],stat +,stat -"]
    lines += [f"{(a + b) / 2},{a},{b},{n},{n**0.5},{-(n**0.5)}" for a, b, n in rows]
    (path := tmp_path / f"table.{suffix}").write_text(
        json.dumps(table) if suffix == "yaml" else "\n".join(lines)
    )
    points = f2f.Points.from_hepdata(path).between(105, 165)

    result = pickle.loads(pickle.dumps(f2f.fit(points, 0, resolution=1.2)))
    top, _, bottom = f2f.plot.fit(result).axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == (x_name, "SIG [nb]")
    assert not bottom.xaxis.label.get_parse_math()
    top, _, bottom = f2f.plot.fit(result, xlabel="E", ylabel="y").axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("E", "y")
    top, _, bottom = f2f.plot.fit(f2f.fit(points.as_counts(), 0, resolution=1.2)).axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == (x_name, "Events / 0.5 GeV")


def test_a_histogram_keeps_its_label_and_up_to_200_bins():
    masses = np.repeat((EDGES[1:] + EDGES[:-1]) / 2, COUNTS) + np.random.default_rng(0).uniform(
        -0.25, 0.25, COUNTS.sum()
    )
    for n_bins, is_kept in (200, True), (210, False):
        histogram = hist.new.Reg(n_bins, *WINDOW, label="mass [MeV]").Double().fill(masses)
        top, _, bottom = f2f.plot.fit(f2f.fit(histogram, 0, resolution=1.2)).axes
        assert (top.lines[0].get_xdata().size == n_bins) == is_kept
        assert bottom.get_xlabel() == "mass [MeV]"
    column = f2f.fit(pd.Series(masses, name="m_pipi"), 0, obs=WINDOW, resolution=1.2)
    assert f2f.plot.fit(column).axes[2].get_xlabel() == "m_pipi"


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_figure_shows_exactly_once():
    images_by_cell = {
        "import numpy as np, zfit_f2f as f2f\n"
        "x = np.linspace(1, 3, 30)\n"
        "result = f2f.fit(f2f.Points(x, 1 + 1 / (1 + 50 * (x - 2) ** 2), 0.05), 0)": 0,
        "f2f.plot.fit(result)": 1,
        "f2f.plot.alternatives(f2f.fit_spectrum(f2f.Points(x, 1 + x, 0.05), resonances=0))": 1,
        "f2f.plot.profile(result, 'm');": 1,
        "for name in 'm', 'gamma':\n    f2f.plot.profile(result, name)": 2,
        "figure = f2f.plot.profile(result, 'm')\nfigure": 1,
        "figure": 1,
        "import matplotlib.pyplot as plt\n_, ax = plt.subplots()\nf2f.plot.profile(result, 'm', ax=ax)": 1,
        "display(f2f.plot.profile(result, 'm'))": 1,
        "f2f.plot.profile(result, 'm')\nplt.show()": 1,
        "plt.close(f2f.plot.profile(result, 'm'))": 0,
        "import pickle\nassert pickle.loads(pickle.dumps(figure)).axes and not plt.get_fignums()": 0,
    }
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, images_by_cell)))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, kernel_name="python3", timeout=300).execute(env=environment)
    shown = {
        cell.source: sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    }
    assert shown == images_by_cell
