import ast
import json
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

X = np.linspace(3.9, 4.5, 81)
POLES = [(4.05, 0.03, 0.6, -0.5), (4.3, 0.045, -0.3, 1.0)]
GEV = f2f.InitialStateRadiation("GeV")


def curve(x, poles=POLES, sigma=0.0):
    """The poles on a flat background, which is both an exponential and a plain polynomial."""
    return 40 + 0 * x + sum(np.vectorize(reference.signal)(x, *each, sigma) for each in poles)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return f2f.fit_spectrum(*arguments, **options)


def found(result):
    return np.reshape([[r.m, r.gamma] for r in result.resonances], (-1, 2)).T


def truth(poles=POLES):
    return np.ravel([each[:2] for each in poles])


@pytest.mark.filterwarnings("ignore:.*(not significant|more freedom|better with initial)")
@pytest.mark.parametrize("kind", ["vector", "matrix", "bins", "spreads", "spreads in bins"])
def test_a_given_model_has_the_minimum_of_an_independent_fit(kind):
    rng = np.random.default_rng(3)
    x = np.append(X, X[19:22]) if kind == "spreads" else rng.permutation(X)  # energies that occur twice
    widths = 0.0075 * ("bins" in kind)
    sigma = rng.uniform(0.003, 0.015, x.size) if "spreads" in kind else np.zeros(x.size)
    covariance = np.diag(rng.uniform(0.2, 0.4, x.size) ** 2) + (kind == "matrix") * 0.2 * np.exp(
        -np.abs(x - x[:, None]) / 0.1
    )
    t, w = np.polynomial.legendre.leggauss(5 if widths else 1)

    def model(p):
        at = x[:, None] + widths * t / 2
        return (curve(at, p[:8].reshape(2, 4), sigma[:, None]) + p[8] + p[9] * (at - 4.2)) @ w / 2

    root, start = np.linalg.cholesky(covariance), np.append(POLES, [0.0, 0.0])
    y = model(start) + root @ rng.standard_normal(x.size)
    best = optimize.least_squares(lambda p: np.linalg.solve(root, model(p) - y), start, x_scale="jac")
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())[[0, 1, 4, 5]]

    points = f2f.Points(x, y, covariance if kind == "matrix" else covariance.diagonal() ** 0.5, widths=widths)
    result = f2f.fit_spectrum(points, resonances=2, background=1, resolution=sigma if sigma.any() else None)
    values, ours = found(result)
    assert (values - best.x[[0, 1, 4, 5]]) / errors == pytest.approx(0, abs=0.02)
    assert ours == pytest.approx(errors, rel=0.06)
    assert result.to_dict()["chi2"] == pytest.approx(2 * best.cost, abs=0.01)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 99), x_unit=st.sampled_from([1.0, 1e3]), y_unit=st.sampled_from([1e-30, 1.0, -1e6])
)
def test_neither_order_nor_units_matter(seed, x_unit, y_unit):
    order = np.random.default_rng(seed).permutation(X.size)
    result = f2f.fit_spectrum(f2f.Points(x_unit * X[order], y_unit * curve(X)[order], 0.3 * abs(y_unit)))
    assert found(result)[0] / x_unit == pytest.approx(truth(), abs=1e-5)
    assert result.backgrounds[0].degree == (0 if y_unit < 0 else 1)  # the stiffest plain one, or exponential


def test_a_window_picks_points_with_their_spreads():
    sigma = np.where(X < 4.2, 0.02, 0.004)[::-1]
    result = f2f.fit_spectrum(
        f2f.Points(X[::-1], curve(X[::-1], POLES[1:], sigma), 0.1), (4.1, 4.5), resolution=sigma
    )
    assert found(result)[0] == pytest.approx(truth(POLES[1:]), abs=1e-5)
    assert "54 points on (4.1025, 4.5)" in str(result)


def test_errors_cover_and_chance_gives_few_resonances():
    rng = np.random.default_rng(5)
    smooth = 20 * np.exp(-2 * (X - 4.2)) + 12 * (X - 4.2) - curve(X, [])
    fits = [quietly(f2f.Points(X, rng.normal(curve(X) + smooth, 0.3), 0.3)) for _ in range(60)]
    pulls = np.ravel([(found(r)[0] - truth()) / found(r)[1] for r in fits if len(r.resonances) == 2])
    assert pulls.size >= 4 * 57
    assert 0.6 < np.mean(np.abs(pulls) < 1) < 0.78
    alarms = [
        quietly(f2f.Points(X, rng.normal(curve(X, []), 0.3), 0.3), false_alarm=0.2).resonances
        for _ in range(150)
    ]
    assert 0.11 < np.mean(list(map(bool, alarms))) < 0.3


@pytest.mark.parametrize("sigma", [0.0, 0.008])
@pytest.mark.parametrize("places", [[5], [21], [80], [10, 40, 70]])
def test_strays_are_named_and_fitted_and_are_no_resonances(places, sigma):
    y = curve(X, sigma=sigma)
    y[places] += np.array([4.5, -3, 3.3])[: len(places)]
    points = f2f.Points(X, y, 0.3)
    result = quietly(points, resolution=sigma)
    (warning,) = (each for each in result.warnings if each.startswith("Stray points"))
    assert "at " + ", ".join(f"{x:g}" for x in X[places]) + ", and" in warning
    assert "81 points" in str(result)
    assert all(len(reading.resonances) == 2 for reading in (result, *result.alternatives))
    assert found(result)[0] == pytest.approx(truth(), abs=0.01)  # a stray is fitted, and pulls
    # Every point is in the chi-square.
    pulls = (y - result.curves(X)["total"]) / 0.3
    assert result.to_dict()["chi2"] == pytest.approx(pulls @ pulls, rel=1e-3)

    if len(places) == 1:  # the way out that the warning names
        stretch = ast.literal_eval(re.search(r"exclude=(\(.*?\))", warning)[1])
        clean = f2f.fit_spectrum(points, resolution=sigma, exclude=stretch)
        assert "80 points" in str(clean)
        assert found(clean)[0] == pytest.approx(truth(), abs=1e-5)


def test_a_model_that_is_given_whole_keeps_every_point():
    y = curve(X) + 1.8 * (np.arange(81) == 70)
    result = quietly(f2f.Points(X, y, 0.3), resonances=2, background=1)
    assert result.to_dict()["dof"] == 81 - 10
    assert [each[:45] for each in result.warnings] == ["Stray points are in the fit, at 4.425, and ma"]


def test_a_resonance_that_was_not_asked_for_is_no_stray():
    result = quietly(f2f.Points(X, np.random.default_rng(1).normal(curve(X), 0.3), 0.3), resonances=1)
    assert "Data: 81 points" in str(result)
    assert any("There is another structure near" in each for each in result.warnings)


def test_a_resonance_on_few_points_is_no_stray():
    narrow = [(4.2037, 0.012, 0.3, 0.1)]
    assert found(f2f.fit_spectrum(f2f.Points(X, curve(X, narrow), 0.3)))[0] == pytest.approx(
        truth(narrow), abs=1e-5
    )


@pytest.mark.parametrize("count", [0, 2])
def test_scatter_widens_the_errors_and_is_no_resonance(count):
    rng, extra = np.random.default_rng(7), 0
    for _ in range(5):
        y = rng.normal(curve(X, POLES[:count]), 0.3)
        result, honest = (quietly(f2f.Points(X, y, error)) for error in (0.1, 0.3))
        extra += len(result.resonances) != count
        assert any("times as much as their errors say" in each for each in result.warnings)
        assert result.gof < 1e-20
        if len(result.resonances) == len(honest.resonances):
            assert found(result)[1] == pytest.approx(found(honest)[1], rel=0.35)
    assert extra <= 1


def test_broad_resonances_are_not_buried_in_a_polynomial():
    broad = [(4.02, 0.12, 4.0, -2.0), (4.2, 0.15, -2.0, 5.0), (4.38, 0.11, 3.0, 2.0)]
    assert found(quietly(f2f.Points(X, curve(X, broad), 0.05)))[0] == pytest.approx(truth(broad), abs=1e-4)
    wavy = quietly(f2f.Points(X, 40 + 3 * np.sin(25 * X), 0.3))
    assert wavy.alternatives or any("cannot be told from the background" in each for each in wavy.warnings)
    assert not any("as large as the points" in each for each in wavy.warnings)


def test_points_and_counts_share_a_resonance():
    rng, edges, weak = np.random.default_rng(2), np.linspace(3.9, 4.5, 121), [(4.3, 0.04, 0.02, 0.03)]
    counts = np.rint(
        reference.bin_integrals(
            lambda x: 1e6 * np.exp(4.2 - x) + reference.signal(x, 4.3, 0.04, 2500, 0), edges
        )
    )
    points = f2f.Points(X, curve(X, weak), 0.3)
    assert not f2f.fit_spectrum(points).resonances
    result = f2f.fit_spectrum([f2f.Channel(points), f2f.Channel((counts, edges))])
    assert found(result)[0] == pytest.approx([4.3, 0.04], abs=5e-4)
    assert result.resonances[0].n_asym[0].value == pytest.approx(0.03, rel=0.05)
    assert len(f2f.plot.fit(result).axes) == 6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        assert result.toys(2, seed=rng, progress=False).valid.all()


@pytest.mark.tensorflow
def test_a_background_of_one_s_own():
    slope = zfit.Parameter("slope", -1.0)
    y = 30 * np.exp(-3 * (X - 4.2)) + reference.signal(X, *POLES[0])
    result = f2f.fit_spectrum(
        f2f.Points(X, y, 0.3), background=zfit.pdf.Exponential(slope, zfit.Space("e", 3.8, 4.6))
    )
    assert [*found(result)[0], float(slope)] == pytest.approx([4.05, 0.03, -3], abs=1e-4)


@pytest.fixture(scope="module")
def j_psi():
    x = 3096.9 + np.concatenate([[-15, -8], np.linspace(-4, 4, 17), [6, 10, 20]])
    y = 20 + reference.visible(x, 3096.9, 0.0926, 9000, -300, 0.9, gev=1e-3)
    return f2f.Points(x, y, 0.002 * y)


@pytest.mark.tensorflow
def test_a_visible_cross_section_gives_the_born_pole(j_psi):
    spread = zfit.Parameter("spread", 1.5, 0.1, 5)
    result = f2f.fit_spectrum(j_psi, resolution=spread, radiation=f2f.InitialStateRadiation("MeV"))
    (born,) = result.resonances
    assert [born.m.value, born.gamma.value, float(spread)] == pytest.approx([3096.9, 0.0926, 0.9], abs=1e-4)
    assert born.n_sym[0].value == pytest.approx(9000, rel=1e-4)
    assert "points with radiation" in str(result)
    low, high = result.interval("gamma_0")
    assert (high - low) / 2 == pytest.approx(born.gamma.error, rel=0.05)

    again = pickle.loads(pickle.dumps(result))
    assert json.dumps(again.to_dict()) == json.dumps(result.to_dict())
    assert again.resonances[0].pole.m == born.pole.m
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        study = result.toys(12, seed=1, executor=pool, progress=False)
    assert study.count_right.value > 0.9  # one toy in a hundred has a false alarm
    assert 0.4 < study.pulls("m_0").std() < 1.6


def test_forgotten_radiation_and_a_wrong_unit_are_noticed(j_psi):
    assert any(
        "fit better with initial-state radiation" in each for each in quietly(j_psi, resolution=0.9).warnings
    )
    assert any(
        "3116.9 GeV. If that is not their unit" in each
        for each in quietly(j_psi, resolution=0.9, radiation=GEV).warnings
    )


@pytest.mark.tensorflow
def test_points_with_a_spread_each_have_no_zfit_model():
    with pytest.raises(ValueError, match="a spread for each"):
        quietly(f2f.Points(X, curve(X), 0.3), resolution=np.full(X.size, 1e-3)).models  # noqa: B018


POINTS = f2f.Points(X, curve(X), 0.3)


@pytest.mark.parametrize(
    ("data", "options", "error", "text"),
    [
        (X, {"obs": (4, 5), "radiation": GEV}, ValueError, "not for events or histograms"),
        (
            [f2f.Channel(POINTS), f2f.Channel(X, (4, 5))],
            {"radiation": GEV},
            ValueError,
            "In channel 1: radiation",
        ),
        (POINTS, {"radiation": "GeV"}, TypeError, "radiation must be None or an InitialStateRadiation"),
        (POINTS, {"radiation": f2f.InitialStateRadiation("MeV")}, ValueError, "Is that their unit"),
        (POINTS, {"resolution": [0.01, 0.02]}, ValueError, "resolution has 2 entries, but x has 81"),
        (POINTS, {"resolution": -X}, ValueError, "resolution must be non-negative"),
        (f2f.Points(X, X, 1, widths=0.1), {"resolution": X / 100}, ValueError, "bins that overlap"),
        (POINTS, {"obs": (3900, 4500)}, ValueError, "No point lies between 3900 and 4500"),
        (POINTS, {"obs": (4, 4.05), "resonances": 2}, ValueError, "only enough bins, events or points for 1"),
        (POINTS, {"obs": (4, 4.05), "background": 9}, ValueError, "points at 7 places"),
        ([POINTS, POINTS], {}, TypeError, "Make each entry a Channel"),
    ],
)
def test_bad_input_is_named(data, options, error, text):
    with pytest.raises(error, match=text):
        f2f.fit_spectrum(data, **options)


@pytest.mark.tensorflow
def test_other_functions_say_where_points_go():
    with pytest.raises(ValueError, match='unit must be "GeV" or "MeV"'):
        f2f.InitialStateRadiation("gev")
    with pytest.raises(TypeError, match=r"measured points.*fit_spectrum"):
        f2f.fit_coefficients(POINTS, f2f.SmoothBackground((3.9, 4.5), 1))


def test_fit_cross_section_warns_of_a_further_resonance_but_not_of_a_stray():
    def about_it(y, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", f2f.F2FWarning)
            return [
                each
                for each in f2f.fit_cross_section(X, y, 0.3, **options).warnings
                if "fit_spectrum" in each
            ]

    strong, buried = (4.05, 0.03, 3.0, 0.0), (4.3, 0.12, 0.5, 0.0)
    for options in ({}, {"degree": 1}):
        assert "another structure near 4.3," in about_it(curve(X, [strong, buried]), **options)[0]
        assert not about_it(curve(X, [strong]) + 3 * (np.arange(81) == 60), **options)
