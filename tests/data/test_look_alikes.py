"""An argument that looks like one of another kind is read as it was meant, refused, or warned of."""

from itertools import pairwise
from types import SimpleNamespace

import hist
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f
from zfit_f2f._data.reading import MAX_BINS, read_data
from zfit_f2f._math.window import Window

WINDOW = Window(60.0, 120.0)
EDGES = np.linspace(*WINDOW, 61)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
EXPECTED = 1000 + reference.bin_integrals(lambda x: reference.signal(x, 91, 2.5, 2e4, 0), EDGES)
RNG = np.random.default_rng(2)
COUNTS = RNG.poisson(EXPECTED)
MASSES = RNG.uniform(*WINDOW, 20_000)
ENERGIES = np.sort(RNG.uniform(*WINDOW, 60))


def fitted(data=(EXPECTED, EDGES), **options):
    return f2f.fit(data, 0, interference=False, **options)


# Tables of points


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"x": CENTRES, "y": COUNTS, "error": np.sqrt(COUNTS)}),
        pd.DataFrame({"x": RNG.permutation(ENERGIES), "y": COUNTS, "yerr": np.sqrt(COUNTS)}),
        {"x": CENTRES[::-1], "n": COUNTS},
        np.rec.fromarrays([CENTRES, COUNTS], names="x,sigma"),
        pd.DataFrame({"energy": CENTRES, "sigma": COUNTS}),
        (CENTRES, COUNTS),
        (CENTRES, COUNTS, np.sqrt(COUNTS)),
    ],
)
@pytest.mark.parametrize("obs", [WINDOW, None])
def test_a_table_of_points_is_not_fitted_as_events(table, obs):
    with pytest.raises(ValueError, match=r"For measured points, pass Points"):
        f2f.fit_spectrum(table, obs)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"energy": ENERGIES, "sigma": COUNTS}),
        pd.DataFrame({"energy": RNG.permutation(ENERGIES), "sigma": COUNTS, "error": 1.0}),
        pd.Series(COUNTS / 12, index=ENERGIES),
    ],
)
def test_what_may_be_points_is_doubted(table):
    (warning,) = read_data(table, WINDOW, "energy").warnings
    assert "Points.from_table" in warning


@given(size=st.integers(1, 2000), decimals=st.integers(0, 6))
def test_a_table_of_events_stays_one(size, decimals):
    x = MASSES[:size].round(decimals)
    events = read_data(pd.DataFrame({"x": x, "y": x / 2, "x_error": 0.1}), WINDOW, "x")
    np.testing.assert_array_equal(events.x, x)
    assert events.warnings == ()


def test_decimal_commas_are_named():
    with pytest.raises(TypeError, match=r"holds the text '91,2'.*decimal=','"):
        read_data(pd.Series(["90", "91,2"]), WINDOW)


# pandas' labels

JPSI = np.append(RNG.uniform(3.0, 3.2, 60_000), 3.097 + 0.005 * RNG.standard_cauchy(10_000))
JPSI = pd.Series(JPSI[(JPSI > 3) & (JPSI < 3.2)])
COUNTINGS = {
    "cut": lambda x, edges: pd.cut(x, edges).value_counts(),
    "with the lowest": lambda x, edges: pd.cut(x, edges, include_lowest=True).value_counts(),
    "with those outside": lambda x, edges: pd.cut(x, edges).value_counts(dropna=False),
    "value_counts": lambda x, edges: x.value_counts(bins=edges),
    "a frame": lambda x, edges: x.to_frame("m").groupby(pd.cut(x, edges), observed=False).count(),
}


@pytest.mark.parametrize("counting", COUNTINGS)
def test_rounded_labels_are_refused_and_exact_ones_are_the_edges(counting):
    with pytest.raises(ValueError, match=r"precision of 0\.001"):
        f2f.fit(COUNTINGS[counting](JPSI, np.linspace(3, 3.2, 81)), 0)
    edges = np.linspace(3, 3.18, 91)
    histogram = read_data(COUNTINGS[counting](JPSI, edges), Window(3.0, 3.18))
    np.testing.assert_array_equal(histogram.counts, np.histogram(JPSI, edges)[0])
    np.testing.assert_allclose(histogram.edges, edges, atol=1e-12)
    assert histogram.warnings == ()


@given(
    n_bins=st.integers(8, 300),
    scale=st.sampled_from([0.01, 0.1, 1.0, 30.0, 1000.0]),
    spaced=st.sampled_from([np.linspace, np.geomspace]),
    precision=st.sampled_from([3, 4, 12]),
)
def test_labels_are_taken_in_silence_only_if_they_leave_the_chi_square_alone(
    n_bins, scale, spaced, precision
):
    x, edges = scale * JPSI, scale * spaced(3, 3.2, n_bins + 1)
    counts = pd.cut(x, edges, precision=precision).value_counts()
    intervals = counts.sort_index().index
    try:
        histogram = read_data(counts, Window(intervals[0].left, intervals[-1].right))
    except ValueError as refusal:
        assert precision < 12 and "precision" in str(refusal)  # noqa: PT017, PT018
        return
    added_chi2 = histogram.counts @ (np.diff(histogram.edges) / np.diff(edges) - 1) ** 2
    assert added_chi2 < 4 or any("precision" in warning for warning in histogram.warnings)


def test_typed_edges_and_harmless_rounding_pass():
    for edges in np.array([60, 62, 65, 67.5, 70, 80, 85, 90, 91, 92, 100, 120]), np.linspace(*WINDOW, 91):
        histogram = read_data(pd.cut(pd.Series(MASSES), edges).value_counts(), WINDOW)
        np.testing.assert_allclose(histogram.edges, edges, atol=5e-4)
        assert histogram.warnings == ()


# Histograms with no variances


def unweighted(x, **options):
    return hist.Hist.new.Reg(60, *WINDOW).Double().fill(x, **options)


def test_a_sum_of_unweighted_histograms_has_poisson_errors():
    class Axis(list):
        traits = SimpleNamespace(discrete=False, circular=False)

    counts = np.histogram(MASSES, EDGES)[0]
    bare = SimpleNamespace(axes=[Axis(pairwise(EDGES))], values=counts.copy, variances=lambda: None)
    parts = [unweighted(part) for part in np.split(MASSES, 4)]
    for total in bare, parts[0] + parts[1] + parts[2] + parts[3], sum(parts):
        histogram = read_data(total, WINDOW)
        np.testing.assert_array_equal([histogram.counts, histogram.variances], [counts, counts])
        assert histogram.warnings == ()


def test_lost_variances_of_weights_are_not_taken_for_poisson_s():
    for histogram in unweighted(MASSES) * 3, unweighted(MASSES, weight=RNG.uniform(size=MASSES.size)):
        with pytest.raises(ValueError, match="weighted or scaled but kept no variances"):
            read_data(histogram, WINDOW)
    prescaled = unweighted(MASSES, weight=RNG.choice([1, 50], MASSES.size))
    assert "kept no variances, and scatters by" in read_data(prescaled, WINDOW).warnings[0]


@pytest.mark.parametrize("histogram", [(COUNTS, EDGES), unweighted(MASSES)])
def test_a_list_of_histograms_is_not_one(histogram):
    with pytest.raises(TypeError, match=r"Add histograms up, or make each a Channel"):
        fitted([histogram, histogram])


def test_the_limit_on_bins_counts_those_in_the_window():
    histogram = hist.Hist.new.Reg(2 * MAX_BINS, 0, 120).Double().fill(MASSES)
    assert read_data(histogram, WINDOW).counts.size == MAX_BINS
    with pytest.raises(ValueError, match="2,000,000 bins in the window; the limit is 1,000,000"):
        f2f.fit_spectrum(histogram)
    with pytest.raises(ValueError, match="first 2 channels have 2,000,000 bins"):
        f2f.fit_spectrum([f2f.Channel(histogram)] * 50, WINDOW)


# Factors


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (np.linspace(0.5, 0.9, 60).tolist(), r"list of 60 numbers.*factor=\(centres, values\)"),
        (tuple(np.linspace(0.5, 0.9, 60)), "list of 60 numbers"),
        (np.linspace(0.5, 0.9, 60), r"factor=\(centres, values\)"),
        (([60_000, 120_000], [0.5, 0.9]), "same unit"),
        (([60_000, 120_000, 180_000], [0.5, 0.9, 1]), "same unit"),
        (([0.06, 0.12], [0.5, 0.9]), "same unit"),
        ([f2f.Fixed(0.5)] * 60, "list of 60 numbers"),
        ([[70, 0.5], [110, 0.9]], "two rows"),
        (f2f.Estimate(0.5, 0.02), "cannot be an Estimate"),
        ([139.0, f2f.Estimate(0.5, 0.02)], "cannot be an Estimate"),
    ],
)
def test_a_factor_that_would_be_misread_is_refused(factor, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fitted(factor=factor)


def test_a_table_from_zero_in_a_smaller_unit_is_doubted():
    x = np.linspace(0, 200_000, 2001)
    with pytest.warns(f2f.F2FWarning, match="another unit"):
        result = fitted(factor=(x, 0.5 + x / 1e6))
    assert "another unit" in result.warnings[0]


def test_a_number_for_each_channel_or_bin_is_doubted():
    channels = [f2f.Channel((EXPECTED, EDGES)), f2f.Channel((2 * EXPECTED, EDGES))]
    with pytest.warns(f2f.F2FWarning, match="as many parts as there are channels"):
        fitted(channels, factor=[0.3, 0.6])
    assert fitted(channels, factor=[100, 0.5]).n_sym.value == pytest.approx(2e4 / 50, rel=1e-3)
    with pytest.warns(f2f.F2FWarning, match="one number for each bin"):
        fitted((COUNTS[27:35], EDGES[27:36]), factor=[0.9] * 8, gamma=f2f.Fixed(2.5))


def test_two_polynomials_are_two_factors_and_no_table():
    constants = [np.polynomial.Polynomial([0.5, 0]), np.poly1d([0.25])]
    assert fitted(factor=constants).n_sym.value == pytest.approx(2e4 * 8, rel=1e-3)


@pytest.mark.parametrize("name", ["gamma", "exclude"])
def test_an_estimate_is_no_range(name):
    with pytest.raises(TypeError, match=f"{name} cannot be an Estimate"):
        fitted(**{name: f2f.Estimate(30, 70)})
