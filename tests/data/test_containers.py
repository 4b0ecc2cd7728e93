"""The same data give the same result in any container, or a message that names what was lost."""

import hist
import numpy as np
import pandas as pd
import pytest
import uproot
import zfit
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import zfit_f2f as f2f
from zfit_f2f._data.forms import Events
from zfit_f2f._data.reading import read_data
from zfit_f2f._math.window import Window

WINDOW = Window(100.0, 150.0)
OBS = zfit.Space("mass", *WINDOW)
pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore:Name cannot be empty"),  # zfit warns about itself
]
RNG = np.random.default_rng(3)
X = np.append(RNG.uniform(*WINDOW, 20_000), np.clip(125 + RNG.standard_cauchy(2000), 101, 149))
WEIGHTS = RNG.uniform(0.2, 1.8, X.size)
COUNTS, EDGES = np.histogram(X, 100, WINDOW)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2


def read(data):
    return read_data(data, WINDOW, "mass")


def empty(**options):
    return hist.Hist(hist.axis.Regular(100, *WINDOW, name="mass", **options), storage=hist.storage.Weight())


def with_errors_for_variances():
    return zfit.data.BinnedData.from_tensor(OBS.with_binning(100), COUNTS, variances=True)


HISTOGRAMS = {
    "matplotlib's hist": lambda: Figure().subplots().hist(X, EDGES),
    "matplotlib's stairs": lambda: Figure().subplots().stairs(COUNTS, EDGES).get_data(),
    "pandas' cut": lambda: pd.Series(pd.cut(X, EDGES, right=False)).value_counts(),
    "zfit's variances=True": with_errors_for_variances,
    "that through hist": lambda: with_errors_for_variances().to_hist(),
    "filled with counts as weights": lambda: empty().fill(CENTRES, weight=COUNTS),
    "zfit's to_unbinned": lambda: zfit.Data(X, obs=OBS).to_binned(100).to_unbinned(),
    "that through pandas": lambda: zfit.Data(X, obs=OBS).to_binned(100).to_unbinned().to_pandas(),
}


@pytest.mark.parametrize("name", HISTOGRAMS)
def test_poisson_counts_survive(name):
    found = read(HISTOGRAMS[name]())
    np.testing.assert_allclose([found.counts, found.variances], [COUNTS, COUNTS])
    np.testing.assert_allclose(found.edges, EDGES)
    assert found.warnings == ()


@given(
    edges=st.sampled_from(
        [
            EDGES,
            np.geomspace(*WINDOW, 81),
            np.append(EDGES[:39:3], EDGES[39:]),
            np.append(EDGES[:40:4], EDGES[40:]),
            np.array([100, *np.quantile(X, np.arange(1, 60) / 60).round(1), 150]),
        ]
    ),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 99),
)
def test_centres_with_counts_as_weights_are_that_histogram(edges, dtype, seed):
    counts, order = np.histogram(X, edges)[0], np.random.default_rng(seed).permutation(edges.size - 1)
    centres = ((edges[1:] + edges[:-1]) / 2).astype(dtype)
    found = read(pd.DataFrame({"mass": centres[order], "": counts[order]}))
    np.testing.assert_array_equal(found.variances, counts)
    np.testing.assert_allclose(found.edges, edges, atol=1e-3)


def test_centres_without_their_empty_bins_get_them_back():
    counts = np.histogram(X[:150], EDGES)[0]
    found = read(zfit.Data(CENTRES[counts > 0], obs=OBS, weights=counts[counts > 0] * 1.0))
    np.testing.assert_array_equal(found.counts, counts)


@given(size=st.integers(10, 3000), decimals=st.integers(0, 6), seed=st.integers(0, 999))
def test_weighted_events_stay_events(size, decimals, seed):
    chosen = np.random.default_rng(seed).choice(X.size, size, replace=False)
    found = read(pd.DataFrame({"mass": X[chosen].round(decimals), "": WEIGHTS[chosen]}))
    assert isinstance(found, Events)
    assert found.warnings == ()
    np.testing.assert_array_equal(found.weights, WEIGHTS[chosen])


@given(bins=st.integers(8, 500), size=st.integers(50, X.size), power=st.floats(0.1, 4))
def test_honest_variances_are_kept_and_not_doubted(bins, size, power):
    histogram = hist.Hist(hist.axis.Regular(bins, *WINDOW), storage=hist.storage.Weight())
    found = read(histogram.fill(X[-size:], weight=WEIGHTS[-size:] ** power))
    np.testing.assert_array_equal(found.variances, histogram.variances())
    assert found.warnings == ()


def with_variances(variances):
    return zfit.data.BinnedData.from_tensor(OBS.with_binning(100), COUNTS, variances=variances)


LOSSES = {
    "has a column 'sWeight', which was not used": lambda: pd.DataFrame({"mass": X, "sWeight": WEIGHTS}),
    "not whole numbers": lambda: empty().fill(X, weight=WEIGHTS).to_numpy(),
    "not whole numbers and come with no": lambda: (
        zfit.Data(X, obs=OBS, weights=WEIGHTS).to_binned(100).to_unbinned()
    ),
    "all multiples of 10": lambda: (10 * COUNTS, EDGES),
    "normalised to 1": lambda: np.histogram(X, EDGES, density=True),
    "grow as the square root": lambda: with_errors_for_variances().to_hist() * 2.0,
    "zero in 50 bins": lambda: with_variances(np.where(CENTRES < 125, COUNTS, 0)),
    "scatter by 0.1": lambda: with_variances(50.0 * COUNTS),
    "spaced too regularly": lambda: zfit.Data(
        np.append(EDGES[:42:2] + 0.4, CENTRES[42:]), obs=OBS, weights=COUNTS[21:] * 1.0
    ),
}


@pytest.mark.parametrize("text", LOSSES)
def test_what_a_container_lost_is_noticed(text):
    data = LOSSES[text]()
    with pytest.warns(f2f.F2FWarning, match=text):
        f2f.fourier_coefficients(data, OBS, 3)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_a_doubt_about_the_data_reaches_every_result():
    data, text = pd.DataFrame({"mass": X, "weight": WEIGHTS}), "column 'weight'"
    background = f2f.SmoothBackground(OBS, 0)
    result = f2f.fit(data, background)
    found = [
        result,
        *result.stability().variations,
        f2f.fit_coefficients(data, background, n_modes=60),
        f2f.scan(data, background, [125], [2], progress=False),
        f2f.fit(X, f2f.TemplateBackground(data[:5000], OBS)),
    ]
    assert all(text in " ".join(each.warnings) for each in found)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (lambda: empty(circular=True).fill(X), "circular axis"),
        (lambda: pd.Series(X.round()).value_counts(), "value_counts"),
        (lambda: (COUNTS, EDGES, COUNTS), "three arrays"),
        (lambda: zfit.Data(CENTRES, obs=OBS, weights=COUNTS - 200.0), "negative counts but no variances"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_cause(data, text):
    with pytest.raises(ValueError, match=text):
        read(data())


def test_a_tree_gives_the_branch_of_the_observable(tmp_path):
    with uproot.recreate(tmp_path / "t.root") as file:
        file.mktree("events", {"mass": "f8", "pt": "f8"}).extend({"mass": X, "pt": WEIGHTS})
    with uproot.open(tmp_path / "t.root") as file:
        np.testing.assert_array_equal(read(file["events"]).x, X)
        with pytest.raises(ValueError, match=r"columns \['mass', 'pt'\].*'m'"):
            read_data(file["events"], WINDOW, "m")
        with pytest.raises(TypeError, match="'events;1', which has columns of its own"):
            read(file)
