import json
import pickle
import warnings

import iminuit
import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f
from zfit_f2f._model.problem import Problem

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:.*(The data allow|is not significant)"),
]
WINDOW, VETO, EDGES = (50.0, 200.0), [(80.3, 95.1), (131.0, 136.2)], np.linspace(50, 200, 151)


def density(x, m=125.0, gamma=8.0, n_sym=1500.0, n_asym=-1200.0, level=600.0, slope=0.012):
    return level * np.exp(-slope * (x - 50)) + reference.signal(x, m, gamma, n_sym, n_asym, 2.0)


EVENTS = reference.draw(density, WINDOW, np.random.default_rng(4))
KEPT = EVENTS[[not any(low <= x <= high for low, high in VETO) for x in EVENTS]]


def fitted(data, exclude=VETO, **options):
    return f2f.fit(data, f2f.SmoothBackground(WINDOW, 1), resolution=2, exclude=exclude, **options)


def minimum(nll):
    minuit = iminuit.Minuit(nll, [125, 8, 1500, -1200, 600, 0.012])
    minuit.errordef, minuit.strategy = 0.5, 2
    assert minuit.migrad().hesse().valid
    return np.array(minuit.values)[:4], np.array(minuit.errors)[:4]


def assert_same(result, values, errors):
    ours = np.array([result.m, result.gamma, result.n_sym, result.n_asym]).T
    assert (ours[0] - values) / errors == pytest.approx(0, abs=0.02)
    assert ours[1] == pytest.approx(errors, rel=0.01)


def test_events_have_the_minimum_of_an_independent_likelihood():
    ranges = [np.linspace(*ends, 40) for ends in ((50, 80.3), (95.1, 131), (136.2, 200))]

    def nll(p):
        expected = sum(reference.bin_integrals(lambda x: density(x, *p), each).sum() for each in ranges)
        return expected - np.log(density(KEPT, *p) / 300).sum()

    result = fitted(EVENTS)
    assert_same(result, *minimum(nll))
    assert result.gof > 0.01
    assert f"{KEPT.size:,} events, without (80.3, 95.1) and (131, 136.2)" in str(result)


def test_a_bin_that_reaches_into_a_stretch_is_left_out_whole():
    counts, used = np.histogram(EVENTS, EDGES)[0].astype(float), np.ones(150, bool)
    used[30:46] = used[81:87] = False

    def nll(p):
        expected = reference.bin_integrals(lambda x: density(x, *p), EDGES)[used]
        return np.sum(expected - counts[used] - counts[used] * np.log(expected / counts[used]))

    result = fitted((np.where(used, counts, np.nan), EDGES))
    assert_same(result, *minimum(nll))
    assert "in 128 bins, without (80, 96) and (131, 137)" in str(result)


def drawn(result):
    axes = f2f.plot.fit(result).axes
    return [line.get_xydata().tolist() for each in axes for line in each.lines], [
        each.get_ylim() for each in axes
    ]


@settings(max_examples=4)
@given(seed=st.integers(0, 99), binned=st.booleans(), whole=st.booleans())
def test_nothing_depends_on_what_is_excluded(seed, binned, whole):
    rng = np.random.default_rng(seed)
    secret = rng.uniform(*VETO[seed % 2], rng.integers(1, 20_000))
    results = []
    for x, weights in (
        (KEPT, np.ones(KEPT.size)),
        (np.append(KEPT, secret), np.append(np.ones(KEPT.size), rng.normal(1, 3, secret.size))),
    ):
        data = (
            (np.bincount((x - 50).astype(int), weights, 150), EDGES)
            if binned
            else zfit.Data(x, obs=zfit.Space("x", *WINDOW), weights=weights)
        )
        results.append(
            f2f.fit_spectrum(data, WINDOW, resolution=2, exclude=VETO) if whole else fitted(data, VETO[::-1])
        )
    assert len({(str(each), json.dumps(each.to_dict())) for each in results}) == 1
    assert drawn(results[0]) == drawn(results[1])


@pytest.mark.parametrize("binned", [False, True])
def test_the_loss_has_the_same_minimum_and_can_be_tested(binned):
    result = fitted(np.histogram(EVENTS, EDGES) if binned else EVENTS[::4])
    pole = [result.signal.params[name] for name in ("m", "gamma", "n_sym", "n_asym")]
    gradient = np.asarray(result.loss.gradient([*pole, result.model.background.get_yield()]))
    assert gradient * np.sqrt(result.covariance.diagonal()[:5]) == pytest.approx(0, abs=0.02)
    test = f2f.discovery(result.loss, result.signal)
    assert test.significance > 6
    assert not test.warnings
    assert float((result.loss + result.loss).value()) == pytest.approx(2 * float(result.loss.value()))
    # Far from zero, a limit lies 1.645 errors above the best value.
    limit = f2f.width_limit(result.loss, result.signal.params["gamma"])
    assert limit.observed == pytest.approx(result.interval("gamma", 0.9)[1], rel=0.02)


def test_a_weighted_loss_can_be_tested_too():
    counts = np.histogram(EVENTS, EDGES)[0].astype(float)
    scaled = zfit.data.BinnedData.from_tensor(
        zfit.Space("x", *WINDOW).with_binning(150), 7 * counts, variances=49 * counts
    )
    plain, weighted = (
        f2f.discovery((r := fitted(data)).loss, r.signal) for data in ((counts, EDGES), scaled)
    )
    assert weighted.significance == pytest.approx(plain.significance, rel=1e-3)


def test_a_gap_points_to_exclude_unless_it_is_excluded():
    with pytest.warns(f2f.F2FWarning, match=".") as caught:
        fitted(KEPT, VETO[1])
    gaps = [str(each.message) for each in caught if "no events between" in str(each.message)]
    assert len(gaps) == 1
    assert "Pass exclude=(80.3" in gaps[0]
    with pytest.warns(f2f.F2FWarning, match=".") as caught:
        fitted(KEPT, [(80.3, 90), VETO[1]])
    assert any("no events between 90" in str(each.message) for each in caught)


def test_a_gap_that_is_not_excluded_is_named_after_few_evaluations(monkeypatch):
    # Minuit's own limit would allow ten thousand evaluations for this fit, which cannot converge.
    x = 100 + np.random.default_rng(1).exponential(40, 1_000_000)
    evaluate, calls = Problem.evaluate, []

    def counted(*arguments, **options):
        calls.append(None)
        return evaluate(*arguments, **options)

    monkeypatch.setattr(Problem, "evaluate", counted)
    with pytest.warns(f2f.F2FWarning, match="."):
        result = f2f.fit_spectrum(x[(x < 120) | (x > 130)], (100, 160), resolution=1.5)
    assert "no events between 120" in result.warnings[0]
    assert len(calls) < 3000


def test_a_blinded_resonance_is_doubted():
    with pytest.warns(f2f.F2FWarning, match=".") as caught:
        fitted(EVENTS, (120, 130), m=(110, 140))
    assert any("lies in an excluded stretch" in str(each.message) for each in caught)


def test_channels_points_refits_and_toys():
    x = np.linspace(50, 200, 76)
    points = f2f.Points(x, reference.signal(x, 125, 8, 100, 50) + 3 + 50 * (np.abs(x - 170) < 5), 0.1)
    channels = [f2f.Channel(KEPT, WINDOW, resolution=2), f2f.Channel(points, exclude=(160, np.inf))]
    spectrum = pickle.loads(pickle.dumps(f2f.fit_spectrum(channels, exclude=VETO)))
    assert [each.m.value for each in spectrum.resonances] == pytest.approx([125], abs=0.05)
    assert "55 points, without (160, 200)" in str(spectrum)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        study = spectrum.toys(4, seed=1, progress=False)
    assert study.count_right.value == 1
    assert not any("no events" in each for each in study.warnings)
    assert all(each.gof > 0.001 for each in fitted(EVENTS).stability().variations[:3])


def test_signed_weights_beside_a_stretch():
    x, weights = reference.sweighted(np.random.default_rng(1))
    data = zfit.Data(x, obs=zfit.Space("x", 100, 150), weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        result = f2f.fit(data, f2f.SmoothBackground((100, 150), 0), exclude=(121, 123))
    assert result.gof > 0.001
    assert result.m.value == pytest.approx(125, abs=3 * result.m.error)
    assert float(result.loss.gradient([result.signal.params["m"]])[0]) * result.m.error == pytest.approx(
        0, abs=0.03
    )


@pytest.mark.parametrize(
    ("exclude", "error", "text"),
    [
        (90, TypeError, r"exclude must be \(low, high\)"),
        ([(1, 2, 3)], TypeError, "but holds"),
        ((95, 80), ValueError, "low below high"),
        ((80, np.nan), ValueError, "low below high"),
        ((0.08, 0.095), ValueError, "outside the window.*same unit"),
        ([(0, 120), (110, 300)], ValueError, "leaves nothing of the window"),
    ],
)
def test_bad_stretches_are_named(exclude, error, text):
    with pytest.raises(error, match=text):
        fitted(EVENTS, exclude)
    with pytest.raises(error, match=text):
        f2f.fit_spectrum(EVENTS, WINDOW, exclude=exclude)
