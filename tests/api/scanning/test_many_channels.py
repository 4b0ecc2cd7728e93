"""Scans of many channels: their memory, their results and the limits on their size."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings("ignore:At .* too few events")


def flat_channels(n_channels, level=100.0, n_bins=100):
    rng = np.random.default_rng(1)
    edges = np.linspace(60, 120, n_bins + 1)
    return [f2f.Channel((rng.poisson(level, n_bins), edges)) for _ in range(n_channels)]


def scan(channels, degree, masses, **options):
    return f2f.scan(channels, degree, masses, [2], progress=False, **options)


def with_q(result, q):
    return dataclasses.replace(result, q=np.full(result.q.shape, q))


def most_bytes(call, *arguments):
    tracemalloc.start()
    try:
        call(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("interference", [True, False])
def test_memory_grows_no_faster_than_the_channels(interference):
    def search(n_channels):
        result = scan(flat_channels(n_channels), 2, np.linspace(62, 118, 30), interference=interference)
        with_q(result, 4 * n_channels + 20).global_p0(2, seed=1)
        if not interference:
            result.limits()

    with pytest.warns(f2f.F2FWarning, match="toys"):
        few, many = most_bytes(search, 4), most_bytes(search, 16)
    assert many < 6 * few


def test_q_of_independent_channels_is_the_sum_of_theirs():
    channels = flat_channels(12)
    masses = [70, 90, 110]
    summed = sum(scan([channel], 2, masses).q for channel in channels)
    assert scan(channels, 2, masses).q == pytest.approx(summed, abs=0.02)


def test_that_holds_too_where_many_densities_touch_zero():
    channels = flat_channels(16, level=0.3)
    summed = sum(scan([channel], 1, [75, 100]).q for channel in channels)
    assert scan(channels, 1, [75, 100]).q == pytest.approx(summed, abs=0.1)


@pytest.mark.filterwarnings("ignore:.* hold the same data")
def test_limits_of_alike_channels_are_those_of_their_sum():
    edges = np.linspace(60, 120, 61)
    expected = 300 * np.exp(-np.arange(60) / 40)
    many = scan([f2f.Channel((expected, edges))] * 12, 1, [80, 100], interference=False).limits()
    summed = scan((12 * expected, edges), 1, [80, 100], interference=False).limits()
    assert 12 * many.expected == pytest.approx(summed.expected, rel=0.01)


@pytest.mark.parametrize(("n_channels", "p0"), [(2, 1e-12), (8, 1e-7)])
def test_the_global_p0_of_one_point_follows_the_chi_square_law(n_channels, p0):
    result = scan(flat_channels(n_channels, level=1e4, n_bins=30), 0, [90])
    global_p0 = with_q(result, stats.chi2.isf(p0, 2 * n_channels)).global_p0(375, seed=1)
    assert global_p0.value == pytest.approx(p0, abs=3 * global_p0.error)
    assert global_p0.error < 0.2 * p0


def test_the_bins_of_all_channels_count_against_the_limit():
    with pytest.raises(ValueError, match="bins in all channels together"):
        f2f.scan(
            flat_channels(50, n_bins=200), 0, np.linspace(61, 119, 100), np.ones(200), interference=False
        )


def test_too_many_toys_for_limits_are_refused():
    result = scan(flat_channels(1, level=0.5), 0, np.linspace(62, 118, 101), interference=False)
    with pytest.raises(ValueError, match="n_toys must be between"):
        result.limits(n_toys=10**6 + 1)
    with pytest.raises(ValueError, match=r"101 points have so few events .* 100,000,000"):
        result.limits(n_toys=10**6)


def test_toys_that_are_drawn_in_several_blocks_give_poissons_limit(monkeypatch):
    monkeypatch.setattr("zfit_f2f._fit.scanning.toy_limits._NUMBERS_PER_DRAW", 20_000)
    edges = np.linspace(60, 120, 121)
    counts = np.zeros(120)
    counts[60] = 2
    # With next to no background under a narrow peak, this is a count of two events.
    result = f2f.scan((counts, edges), 0, [90.25], [1e-3], interference=False, progress=False)
    limit = result.limits(n_toys=4000, seed=1).observed.item()
    assert limit == pytest.approx(stats.chi2.isf(0.05, 6) / 2, rel=0.05)
