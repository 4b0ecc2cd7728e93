"""Weights beside an array, and events in chunks, with no TensorFlow."""

import gc
import tracemalloc
import warnings
import weakref

import awkward as ak
import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import lazy_zfit as zfit
import zfit_f2f as f2f
from zfit_f2f._data.reading import read_data
from zfit_f2f._math.window import Window

WINDOW = (60.0, 120.0)
RNG = np.random.default_rng(1)
X = RNG.permutation(np.append(RNG.uniform(40, 140, 8000), 91 + 1.25 * RNG.standard_cauchy(3000)))
W = RNG.uniform(0.2, 1.8, X.size)
INSIDE = (WINDOW[0] <= X) & (WINDOW[1] >= X)
TABLE = pd.DataFrame({"mass": X, "w": W})


def fitted(data, **options):
    return f2f.fit(data, 0, obs=WINDOW, **options)


def chunks(values, n=3):
    return (values[part[0] : part[-1] + 1] for part in np.array_split(np.arange(len(values)), n))


@pytest.fixture(scope="module")
def weighted():
    return fitted(X, weights=W)


def test_weighted_events_agree_with_their_fine_histogram(weighted):
    histogram = hist.Hist.new.Reg(3000, *WINDOW).Weight().fill(X, weight=W)
    binned = f2f.fit(histogram, 0)
    for name in ("m", "gamma", "n_sym"):
        ours, theirs = getattr(weighted, name), getattr(binned, name)
        assert ours.value == pytest.approx(theirs.value, abs=0.02 * theirs.error)
        assert ours.error == pytest.approx(theirs.error, rel=0.01)


def test_one_weight_for_all_scales_the_yield_and_leaves_the_mass():
    plain, scaled = fitted(X), fitted(X, weights=0.25)
    assert scaled.m == pytest.approx(plain.m, rel=1e-4)
    assert scaled.n_sym == pytest.approx(np.multiply(plain.n_sym, 0.25), rel=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: (X.tolist(), W.tolist()),
        lambda: (TABLE["mass"], TABLE["w"]),
        lambda: (TABLE, "w"),
        lambda: (TABLE.to_records(index=False), "w"),
        lambda: (ak.Array(X), ak.Array(W)),
        lambda: (chunks(TABLE), "w"),
        lambda: (chunks(X), chunks(W)),
        lambda: (iter(X.tolist()), iter(W.tolist())),
        lambda: ([f2f.Channel(X, weights=W)], None),
        lambda: (f2f.Channel(X), W),
        pytest.param(
            lambda: (zfit.Data(X, obs=zfit.Space("x", -1e9, 1e9), weights=W), None),
            marks=pytest.mark.tensorflow,
        ),
    ],
)
def test_weights_in_any_form(weighted, arguments):
    data, weights = arguments()
    result = fitted(data, weights=weights)
    assert (result.m, result.gamma) == (weighted.m, weighted.gamma)


def test_a_spectrum_and_a_scan_take_weights_too(weighted):
    spectrum = f2f.fit_spectrum(X, WINDOW, weights=W, background=0, resonances=1)
    assert spectrum.resonances[0].m == pytest.approx(weighted.m, rel=0.01)
    # A score is a sum of weights and its variance one of their squares, so a common weight cancels.
    plain, tripled, uneven = (
        f2f.scan(X, 0, [91], [2.5], obs=WINDOW, weights=weights, progress=False).significance.item()
        for weights in (None, 3, W)
    )
    assert tripled == pytest.approx(plain, rel=1e-4)
    assert uneven == pytest.approx(plain * W.mean() / np.sqrt(np.mean(W**2)), rel=0.05)


def test_channels_share_the_name_of_a_column_and_expected_data_drop_the_weights(weighted):
    halves = [f2f.Channel(TABLE[::2]), f2f.Channel(TABLE[1::2], weights="w")]
    spectrum = f2f.fit_spectrum(halves, WINDOW, weights="w", background=0, resonances=1)
    mass = spectrum.resonances[0].m
    assert mass.value == pytest.approx(weighted.m.value, abs=0.2 * mass.error)
    again = f2f.fit_spectrum(spectrum.asimov(), background=0, resonances=1).resonances[0].m
    assert again.value == pytest.approx(mass.value, abs=0.01 * mass.error)


def test_blinded_weights_may_be_missing():
    blinded = np.where((X > 70) & (X < 75), np.nan, W)
    assert fitted(X, weights=blinded, exclude=(70, 75)).m == fitted(X, weights=W, exclude=(70, 75)).m


@given(cuts=st.lists(st.integers(0, X.size), max_size=6))
def test_any_split_into_chunks_gives_the_events_of_the_window(cuts):
    events = read_data(iter(np.split(X, sorted(cuts))), Window(*WINDOW))
    np.testing.assert_array_equal(events.x, X[INSIDE])
    assert events.n_outside == np.count_nonzero(~INSIDE)


@pytest.mark.parametrize("library", ["np", "ak", "pd"])
def test_uproot_s_iteration_over_files(tmp_path, weighted, library):
    for index, part in enumerate(chunks(TABLE)):
        with uproot.recreate(tmp_path / f"{index}.root") as file:
            file.mktree("events", {"mass": "f8", "w": "f8"}).extend(part.to_dict("list"))
    files = [f"{tmp_path / f'{index}.root'}:events" for index in range(3)]
    result = fitted(uproot.iterate(files, ["mass", "w"], step_size=1000, library=library), weights="w")
    assert result.m == weighted.m
    assert f2f.plot.fit(result).axes[-1].get_xlabel() == "mass"


def test_memory_follows_the_events_in_the_window():
    def many():
        for seed in range(50):
            yield np.random.default_rng(seed).uniform(0, 6000, 100_000)  # 0.8 MB, of which 1% is kept

    tracemalloc.start()
    events = read_data(many(), Window(*WINDOW))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert events.x.size + events.n_outside == 5_000_000
    assert peak < 4e6  # a tenth of all events


def test_an_iterator_may_reuse_its_buffer():
    def refilled(buffer):
        for part in X[INSIDE][:3000].reshape(3, -1):
            buffer[:] = part
            yield buffer

    np.testing.assert_array_equal(read_data(refilled(np.empty(1000)), Window(*WINDOW)).x, X[INSIDE][:3000])


def test_a_result_does_not_hold_the_caller_s_weights():
    weights = W.copy()
    result, reference = fitted([f2f.Channel(X, weights=weights)]), weakref.ref(weights)
    del weights
    gc.collect()
    assert result.valid
    assert reference() is None


def test_an_iterator_is_read_only_once():
    once = chunks(X)
    with pytest.raises(ValueError, match=r"In channel 1.*read only once"):
        f2f.scan([f2f.Channel(once), f2f.Channel(once)], 0, [91], [2], obs=WINDOW, progress=False)


def test_an_unused_column_of_weights_is_named_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(chunks(TABLE.rename(columns={"mass": "x"})))
    assert ["weights='w'" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: (X, W[1:]), "11,000 events but 10,999 weights"),
        (lambda: (X, W > 1), "weights of data must be an array of real numbers"),
        (lambda: (X, np.where(X > 100, np.nan, W)), "weights of data holds .* not finite"),
        (lambda: (X, "w"), "names the column 'w', but data has no columns"),
        (lambda: (TABLE, "weight"), r"has the columns \['mass', 'w'\]"),
        (lambda: (TABLE[["w"]], "w"), "leaves no events"),
        (lambda: (TABLE["mass"].sort_values(), TABLE["w"]), "different indices"),
        (lambda: (TABLE.rename(columns={"w": ""}), W), "weights of its own"),
        (lambda: (np.histogram(X, 60, WINDOW), np.ones(60)), "data is a histogram"),
        (lambda: (f2f.Points(np.arange(60, 120), np.ones(60), 1), np.ones(60)), "measured points"),
        (lambda: ([f2f.Channel(X), f2f.Channel(X + 1)], W), "cannot be shared"),
        (lambda: (X, chunks(W)), "weights is an iterator, but data is not"),
        (lambda: (chunks(X), W), "must name a column of its chunks"),
        (lambda: (chunks(X), chunks(W, 4)), "chunk 0 of data has 3,667 events but 2,750 weights"),
        (lambda: (iter([X, X]), iter([W])), "weights ends before chunk 1"),
        (lambda: (iter([X]), iter([W, W])), "weights has more chunks"),
        (lambda: (iter([X, [np.nan]]), None), "chunk 1 of data holds 1 values .* make a new one"),
        (lambda: (iter([{"mass": X}, {"pt": X}]), None), "holds 'pt', but the first holds 'mass'"),
        (lambda: (zip(X, W, strict=True), None), "chunk 0 of data is a tuple"),
        (lambda: (iter([(X, W)]), None), "chunk 0 of data is a tuple"),
        (lambda: (iter([hist.Hist.new.Reg(6, *WINDOW).Double().fill(X)]), None), "is a histogram"),
        (lambda: (chunks(1000 * np.abs(X) + 200), None), "no events in the window.*same unit"),
    ],
)
def test_what_is_refused(arguments, cause):
    data, weights = arguments()
    with pytest.raises((TypeError, ValueError), match=cause):
        fitted(data, weights=weights)
