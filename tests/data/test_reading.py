from types import SimpleNamespace

import awkward as ak
import hist
import numpy as np
import pandas as pd
import pytest
import uproot
import zfit

import zfit_f2f as f2f
from zfit_f2f._data.reading import read_data
from zfit_f2f._math.window import Window

pytestmark = pytest.mark.tensorflow

WINDOW = Window(2.0, 8.0)
EVENTS = np.array([1.0, 2.0, 3.5, 3.75, 7.0, 8.0, 9.5])
WEIGHTS = np.array([1.0, 2.0, -0.5, 3.0, 4.0, 1.0, 9.0])
WIDE = zfit.Space("mass", 0, 10)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        np.float32,
        np.ma.array,
        pd.Series,
        pd.DataFrame,
        ak.Array,
        lambda x: pd.Series(x, dtype="Float64", index=-np.arange(x.size)),
        lambda x: ak.Array(x[:, None]),
        lambda x: ak.mask(x, x > 0),
        lambda x: x[::-1][::-1],
        lambda x: zfit.Data(x, obs=WIDE, weights=np.ones(x.size)),
        lambda x: x.astype(">f8"),
        lambda x: x[:, None],
        lambda x: zfit.Data(x, obs=WIDE),
    ],
)
def test_events_in_any_form(convert):
    data = read_data(convert(EVENTS), WINDOW)
    assert data.x.tolist() == [2.0, 3.5, 3.75, 7.0, 8.0]
    assert (data.weights, data.n_outside) == (None, 2)


def test_the_background_s_observable_is_picked_with_the_weights():
    data = zfit.Data(
        np.column_stack([0 * EVENTS, EVENTS]), obs=zfit.Space("pt", -1, 1) * WIDE, weights=WEIGHTS
    )
    assert read_data(data, WINDOW, "mass").weights.tolist() == WEIGHTS[1:-1].tolist()


def test_histograms_in_any_form_are_cut_to_the_window():
    edges, inside = [0, 2, 3, 7.5, 8, 10], EVENTS != 8
    weighted = hist.Hist.new.Var(edges, name="other").Weight().fill(EVENTS[inside], weight=WEIGHTS[inside])
    for histogram in (weighted, zfit.data.BinnedData.from_hist(weighted)):
        data = read_data(histogram, WINDOW)
        assert (data.counts.tolist(), data.variances.tolist()) == ([2, 6.5, 0], [4, 25.25, 0])
        assert data.edges.tolist() == [2, 3, 7.5, 8]
    plain = hist.Hist.new.Var(edges, name="other").Double().fill(EVENTS[inside])
    square_roots = zfit.data.BinnedData.from_tensor(
        zfit.data.BinnedData.from_hist(plain).space, plain.values(), variances=True
    )
    for histogram in (plain, plain.to_numpy(), plain.to_numpy(flow=True), square_roots):
        data = read_data(histogram, WINDOW)
        assert data.counts.tolist() == data.variances.tolist() == [1, 3, 0]


@pytest.mark.parametrize("bins", [[(2, 4), (5, 8)], [(5, 8), (2, 5)], []], ids=["gap", "falling", "none"])
def test_the_histogram_protocol_allows_bins_that_do_not_tile(bins):
    class Axis(list):
        traits = SimpleNamespace(discrete=False, circular=False)

    counts = np.full(len(bins), 5.0)
    histogram = SimpleNamespace(axes=[Axis(bins)], kind="COUNT", values=counts.copy, variances=counts.copy)
    with pytest.raises(ValueError, match="bins of data must follow one another"):
        read_data(histogram, WINDOW)


def test_the_result_does_not_share_the_caller_s_array():
    events = np.array([3.0, 4.0, 5.0])
    assert not np.shares_memory(read_data(events, WINDOW).x, events)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([3.0, np.nan, 4.0], ValueError, "1 values that are not finite.*index 1"),
        ([3.0, np.inf, 4.0], ValueError, "not finite"),
        (np.ma.array([3.0, 4.0], mask=[0, 1]), ValueError, "masked"),
        (ak.Array([3.0, None, 4.0]), ValueError, "masked"),
        (pd.Series([3.0, None, 4.0], dtype="Float64"), (TypeError, ValueError), "missing values|not finite"),
        (ak.Array([[3.0], [4.0, 5.0]]), ValueError, "jagged"),
        ([[3.0], [4.0, 5.0, 6.0]], ValueError, "jagged"),
        (np.array([3 + 1j, 4, 5]), TypeError, "real numbers"),
        ([], ValueError, "data is empty"),
        ([3000.0, 5000.0, 4000.0], ValueError, "no events in the window.*3000 to 5000.*unit"),
        ([[3.0], [4.0, 5.0], []], ValueError, "jagged"),
        (np.ones((5, 3)), ValueError, "one-dimensional"),
        (["a", "b", "c"], TypeError, "real numbers"),
        (None, TypeError, "real numbers"),
        (zfit.Data(EVENTS, obs=zfit.Space("mass", 3, 10)), ValueError, "does not cover the window"),
        (zfit.Data(EVENTS, obs=WIDE, weights=-WEIGHTS), ValueError, "weights of data sum to"),
        (zfit.Data(EVENTS, obs=WIDE, weights=WEIGHTS * np.inf), ValueError, "weights of data holds"),
        (([1, 2], [2, 8]), ValueError, "2 counts and 2 edges"),
        (([1, 2], [2, 9, 8]), ValueError, "must increase"),
        (([1, 2], [1, 5, 8]), ValueError, "cuts a bin of data at 2"),
        (([1, 2], [3, 5, 8]), ValueError, "reaches beyond"),
        (([1, 2], [2000, 5000, 8000]), ValueError, "no events in the window.*unit"),
        (([0, 0], [2, 5, 8]), ValueError, "no events in the window"),
        (([-1, 5], [2, 5, 8]), ValueError, "negative counts"),
        (([np.nan, 5], [2, 5, 8]), ValueError, "counts of data holds"),
        (hist.Hist.new.Reg(6, 2, 8).Double().fill([3.0], weight=2.5), ValueError, "kept no variances"),
        (hist.Hist.new.Reg(6, 2, 8).Reg(2, 0, 1).Double(), ValueError, "2 axes"),
    ],
)
def test_bad_data_are_refused_by_cause(data, error, message):
    with pytest.raises(error, match=message):
        f2f.fit(data, f2f.SmoothBackground(WINDOW, 1))


@pytest.fixture(scope="module")
def root_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("root") / "events.root"
    edges, inside = [0, 2, 3, 7.5, 8, 9], EVENTS != 8
    with uproot.recreate(path) as file:
        file.mktree("tree", {"mass": np.float32, "muons": "var * float64"})
        file["tree"].extend({"mass": EVENTS.astype(np.float32), "muons": ak.Array([[3.0, 4.0], *[[]] * 6])})
        file["plain"] = hist.Hist.new.Var(edges).Double().fill(EVENTS[inside])
        file["weighted"] = hist.Hist.new.Var(edges).Weight().fill(EVENTS[inside], weight=WEIGHTS[inside])
    with uproot.open(path) as file:
        yield file


def test_a_root_file(root_file):
    branch = root_file["tree"]["mass"]
    for events in (
        branch,
        branch.array(),
        branch.array(library="np"),
        root_file["tree"].arrays(["mass"]),
        root_file["tree"].arrays(["mass"], library="np"),
    ):
        assert read_data(events, WINDOW).x.tolist() == [2.0, 3.5, 3.75, 7.0, 8.0]
    for histogram in (
        root_file["plain"],
        root_file["plain"].to_numpy(flow=True),
        root_file["plain"].to_hist(),
    ):
        assert read_data(histogram, WINDOW).variances.tolist() == [1, 3, 0]
    weighted = read_data(root_file["weighted"], WINDOW)
    assert (weighted.counts.tolist(), weighted.variances.tolist()) == ([2, 6.5, 0], [4, 25.25, 0])
    with pytest.raises(ValueError, match="data is jagged"):
        read_data(root_file["tree"]["muons"], WINDOW)
    with pytest.raises(ValueError, match=r"has the columns \['mass', "):
        read_data(root_file["tree"].arrays(), WINDOW)


def test_a_table_gives_the_column_named_as_the_observable():
    table = pd.DataFrame({"pt": 0 * EVENTS, "mass": EVENTS})
    assert read_data(table, WINDOW, "mass").x.tolist() == [2.0, 3.5, 3.75, 7.0, 8.0]


@pytest.mark.parametrize("spaced", [np.linspace, np.geomspace])
def test_bin_centres_with_counts_as_weights_are_a_histogram(spaced):
    edges, counts = spaced(*WINDOW, 31), np.arange(30.0)
    data = zfit.Data((edges[1:] + edges[:-1]) / 2, obs=WIDE, weights=counts)
    histogram = read_data(data, WINDOW)
    np.testing.assert_allclose(histogram.edges, edges)
    assert histogram.variances.tolist() == counts.tolist()
    with pytest.raises(ValueError, match="weighted points on a grid"):
        read_data(data, Window(2.0, 9.0))


def test_observables_must_match_unless_one_has_no_name():
    x, y = (zfit.Space(name, *WINDOW) for name in "xy")
    with pytest.raises(ValueError, match="data is in the observable 'y' but the model in 'x'"):
        f2f.fit(zfit.Data(EVENTS, obs=y), f2f.SmoothBackground(x, 1))
    with pytest.raises(ValueError, match="signal is in the observable 'x' but background in 'y'"):
        f2f.F2FTotalPDF(f2f.FourierEffectiveSignal(5, 1, 1, 0, x), f2f.SmoothBackground(y, 1))
    with pytest.raises(ValueError, match="envelope is in the observable 'y'"):
        f2f.FourierEffectiveSignal(5, 1, 1, 0, x, envelope=f2f.SmoothBackground(y, 1))
    nameless = f2f.SmoothBackground(WINDOW, 1).copy()
    assert f2f.F2FTotalPDF(f2f.FourierEffectiveSignal(5, 1, 1, 0, y), nameless).obs == ("y",)
    assert read_data(zfit.Data(EVENTS, obs=y), WINDOW, nameless.obs[0]).x.size == 5
    assert read_data(nameless.sample(5), WINDOW, "y").x.size == 5
