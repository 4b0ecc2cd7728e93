"""Counts in bins that are made of several rows of a response, against the matrix with those rows added up."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

EDGES, TRUE_EDGES = np.linspace(80, 120, 121), np.linspace(70, 130, 241)
MATRIX = reference.chances((TRUE_EDGES[1:] + TRUE_EDGES[:-1]) / 2, EDGES, reference.gaussian_cdf(1))
TRUE_COUNTS = 500 + reference.bin_integrals(lambda x: reference.signal(x, 100, 3, 2e4, -5e3), TRUE_EDGES)
COUNTS = np.random.default_rng(1).poisson(MATRIX @ TRUE_COUNTS)
FINE = f2f.Response(MATRIX, TRUE_EDGES, EDGES)
IN_THREES = np.arange(0, 121, 3)


def grouped(cuts):
    """Return the counts and the response with the edges at the indices `cuts`."""
    counts, matrix = (np.add.reduceat(rows, cuts[:-1]) for rows in (COUNTS, MATRIX))
    return (counts, EDGES[cuts]), f2f.Response(matrix, TRUE_EDGES, EDGES[cuts])


def assert_same(one, other):
    for name in ("m", "gamma"):
        ours, theirs = getattr(one, name), getattr(other, name)
        assert ours.value == pytest.approx(theirs.value, abs=0.01 * theirs.error)
        assert ours.error == pytest.approx(theirs.error, rel=0.01)


@settings(max_examples=8)
@given(sizes=st.lists(st.integers(1, 4), min_size=120, max_size=120), exclude=st.sampled_from([(), (85, 87)]))
def test_any_grouping_of_the_rows(sizes, exclude):
    data, added_up = grouped(np.unique(np.minimum(np.cumsum([0, *sizes]), 120)))
    assert_same(*(f2f.fit(data, 0, resolution=response, exclude=exclude) for response in (FINE, added_up)))


def test_a_spectrum_its_expected_data_its_toys_and_its_figure():
    data, added_up = grouped(IN_THREES)
    ours, theirs = (f2f.fit_spectrum(data, resolution=response) for response in (FINE, added_up))
    assert_same(ours.resonances[0], theirs.resonances[0])
    np.testing.assert_allclose(ours.asimov()[0], theirs.asimov()[0], rtol=1e-4)
    toys = [spectrum.toys(2, seed=1, progress=False).to_pandas() for spectrum in (ours, theirs)]
    np.testing.assert_allclose(*(table.filter(like="gamma") for table in toys), rtol=0.1)
    # The curve is drawn in events per bin of the data.
    curve = max(f2f.plot.fit(ours).axes[0].lines, key=lambda line: np.size(line.get_xdata()))
    assert np.median(curve.get_ydata()) == pytest.approx(np.median(data[0]), rel=0.2)


def test_a_scan():
    data, added_up = grouped(IN_THREES)
    ours, theirs = (
        f2f.scan(data, 0, [99, 100], [3], resolution=response, progress=False)
        for response in (FINE, added_up)
    )
    np.testing.assert_allclose(ours.significance, theirs.significance, rtol=1e-3)


@pytest.mark.tensorflow
def test_the_zfit_model():
    data, added_up = grouped(IN_THREES)
    ours, theirs = (f2f.fit(data, 0, resolution=response) for response in (FINE, added_up))
    for limits in (80.0, 99.0), (99.0, 101.0):
        np.testing.assert_allclose(ours.model.ext_integrate(limits), theirs.model.ext_integrate(limits), 1e-4)


def test_bins_that_cut_a_row_are_refused():
    with pytest.raises(ValueError, match=r"a bin of data ends at 80\.8.*whole rows"):
        f2f.fit((np.full(50, 100), np.linspace(80, 120, 51)), 0, resolution=FINE)


@settings(max_examples=10)
@given(sigma=st.floats(0.3, 3), reach=st.floats(5, 70))
def test_far_true_bins_leak_no_warning_of_numpy_s(sigma, reach):
    true_edges = np.linspace(80 - reach, 120 + reach, 721)
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, EDGES, reference.gaussian_cdf(sigma))
    true_counts = 500 + reference.bin_integrals(lambda x: reference.signal(x, 100, 3, 2e4, 0), true_edges)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = f2f.fit((matrix @ true_counts, EDGES), 0, resolution=f2f.Response(matrix, true_edges, EDGES))
    assert result.gamma.value == pytest.approx(3, rel=0.01)
