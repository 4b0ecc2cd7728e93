import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import reference
import zfit_f2f as f2f
from zfit_f2f._fit.profile import delta_chi2_of
from zfit_f2f._fit.scanning.linearised import BinnedSearch

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore:At .* too few events", "ignore:Even the best point"),
]

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 76)
T = (EDGES[1:] + EDGES[:-1] - 250) / 150
FALLING = 2000 * np.exp(-0.4 * T)


def scan(data, masses, widths, background=None, **options):
    options = {"resolution": 2, "envelope": False, "progress": False} | options
    return f2f.scan(data, background or f2f.SmoothBackground(WINDOW, 1), masses, widths, **options)


def with_q(result, q):
    return dataclasses.replace(result, q=np.full(result.q.shape, q))


def planes(masses, gamma):
    """Orthonormal pairs of the whitened shapes, with the background's two directions taken out."""
    root, found = np.sqrt(FALLING), []
    for m in masses:
        shapes = [
            reference.bin_integrals(lambda x, m=m, u=u: reference.signal(x, m, gamma, *u, 2), EDGES) / root
            for u in ((1, 0), (0, 1))
        ]
        found.append(np.linalg.qr(np.transpose([root, root * T, *shapes]))[0].T[2:])
    return np.array(found)


def by_sampling_the_union(planes, q, rng, size=8000):
    """Owen, Maximov and Chertkov's estimate, which is exact for Gaussian scores."""
    noise, own = rng.normal(size=(size, T.size)), planes[rng.integers(len(planes), size=size)]
    scores = np.einsum("tij,tj->ti", own, noise)
    noise += np.einsum("ti,tij->tj", scores * (np.sqrt(1 + q / (scores**2).sum(axis=1))[:, None] - 1), own)
    exceeding = (((planes @ noise.T) ** 2).sum(axis=1) >= q).sum(axis=0)
    return len(planes) * np.exp(-q / 2) * np.mean(1 / exceeding)


@settings(max_examples=3)
@given(q=st.floats(6, 80), n_masses=st.integers(1, 50), gamma=st.floats(0, 10))
def test_with_many_events_it_is_the_gaussian_chance(q, n_masses, gamma):
    masses = np.linspace(90, 160, n_masses)
    found = with_q(scan((FALLING, EDGES), masses, [gamma]), q).global_p0(seed=1)
    exact = by_sampling_the_union(planes(masses, gamma), q, np.random.default_rng(1))
    assert not found.is_bound
    assert found.error < 0.1 * found.value
    assert found.value == pytest.approx(exact, abs=3.5 * found.error)
    assert found.significance == pytest.approx(stats.norm.isf(found.value))


def test_with_few_events_it_is_poisson_s_chance():
    # With a known background in three bins, the outer two of them alike, the chance is a finite sum.
    edges, level = np.array([50, 120, 130, 200.0]), 3e-4
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[0.0], extended=150 * level)
    result = scan((np.array([0, 1, 0]), edges), [125], [0], background, resolution=0.5)
    mean = 10 * level
    # The threshold lies between what three events and four would gain.
    found = with_q(result, 2 * (3.5 * np.log(3.5 / mean) - 3.5 + mean)).global_p0(125, seed=1)
    assert found.error < 0.14 * found.value
    assert found.value == pytest.approx(stats.poisson.sf(3, mean), abs=3.5 * found.error)


@pytest.mark.parametrize("chance", [0.4, 0.03])
def test_a_nearly_empty_channel_hides_no_excess_of_the_other(chance):
    edges, levels, shares = np.array([50, 120, 130, 200.0]), np.array([30, 1e-4]), np.array([1, 0.1])
    channels = [
        f2f.Channel(
            (np.rint(level * np.diff(edges) / 10) + np.eye(3)[0], edges),
            background=f2f.SmoothBackground(WINDOW, 0, extended=15 * level),
            factor=share,
        )
        for level, share in zip(levels, shares, strict=True)
    ]
    result = f2f.scan(channels, None, [125], [0], resolution=0.5, interference=False, progress=False)
    # With no event in the second channel, q has a closed form. The threshold lies between two counts.
    count = stats.poisson.isf(chance, 30) + 3.5
    q = 2 * (count * np.log(count / 33) - count + 33)
    found = with_q(result, q).global_p0(500, seed=1)
    assert found.value == pytest.approx(stats.poisson.sf(count, 30), abs=3.5 * found.error)
    assert found.error < 0.25 * found.value


def test_an_empty_tail_hides_no_wide_peak():
    rng, steep = np.random.default_rng(1), 3e3 * np.exp((50 - EDGES[1:]) / 6)
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[-12.5], extended=steep.sum())
    result = scan((steep, EDGES), [70], [4], background, interference=False)
    shape = reference.bin_integrals(lambda x: reference.signal(x, 70, 4, 1, 0, 2), EDGES)
    strengths = np.linspace(0, 200, 101)[:, None]
    logs = np.log1p(strengths * shape / steep) @ rng.poisson(steep, (20_000, 75)).T - strengths * shape.sum()
    found = with_q(result, np.quantile(2 * logs.max(axis=0), 0.9)).global_p0(500, seed=1)
    assert found.value == pytest.approx(0.1, abs=3.5 * found.error)


def test_a_template_s_simulation_fluctuates_too():
    template = f2f.TemplateBackground((np.random.default_rng(2).poisson(FALLING / 3), EDGES), WINDOW)
    found = with_q(scan((FALLING, EDGES), [125], [15], template), 30).global_p0(375, seed=1)
    assert found.value == pytest.approx(stats.chi2.sf(30, 2), abs=3.5 * found.error)


def test_weights_that_cancel():
    obs, rng = zfit.Space("x", *WINDOW), np.random.default_rng(3)
    data = zfit.Data(
        rng.uniform(*WINDOW, 40_000), obs=obs, weights=np.where(np.arange(40_000) < 20_300, 1.0, -1)
    )
    found = with_q(scan(data, [125], [3], f2f.SmoothBackground(obs, 0)), 10).global_p0(seed=1)
    assert found.value == pytest.approx(stats.chi2.sf(10, 2), abs=3.5 * found.error)


def test_small_weights_in_a_tail_are_many_events():
    obs, counts = zfit.Space("x", *WINDOW), np.exp(-6 * T)
    data = zfit.data.BinnedData.from_tensor(obs.with_binning(75), counts, counts**2 / 1e4)
    found = with_q(scan(data, [180], [0], f2f.SmoothBackground(obs, 1)), 30).global_p0(seed=1)
    assert found.value == pytest.approx(stats.chi2.sf(30, 2), abs=3.5 * found.error)


@pytest.mark.parametrize("q", [5, 30])
def test_its_error_is_its_scatter(q):
    result = with_q(scan((FALLING, EDGES), np.linspace(60, 190, 5), [5]), q)
    values, errors = np.transpose([result.global_p0(60, seed=seed) for seed in range(40)])
    assert values.std(ddof=1) / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.3)


def test_no_point_that_is_passed_over_would_have_counted():
    rng = np.random.default_rng(4)
    model = scan(
        (rng.poisson(FALLING / 2000), EDGES), np.linspace(60, 190, 15), [0, 8]
    )._measurement.global_p0.model
    search = BinnedSearch(model, rng.poisson(model.level, (30, model.n_bins)), np.zeros((30, 0)))
    spectra, points = np.indices((30, 30)).reshape(2, -1)
    gains = [
        delta_chi2_of(search.nulls[each], fit)
        for each, fit in zip(spectra, search.fit(spectra, points), strict=True)
    ]
    largest = np.reshape(gains, (30, 30)).max(axis=1)
    for q in np.sort(largest)[[3, 10, 17, 24, 28]] - 1e-3:
        np.testing.assert_array_equal(search.reaches(q), largest >= q)


def test_a_seed_gives_the_same_on_an_executor():
    result = with_q(scan((FALLING, EDGES), [80, 125], [5]), 40)
    with ThreadPoolExecutor(1) as pool:
        assert result.global_p0(300, seed=5, executor=pool) == result.global_p0(300, seed=5)
    assert result.global_p0(300, seed=6) != result.global_p0(300, seed=5)


def test_data_with_no_structure_at_all():
    found = scan((FALLING, EDGES), [80, 125], [5]).global_p0(100, seed=1)
    assert found == (1, 0.01)


def test_bounds_and_rough_estimates_say_so():
    result = scan((FALLING, EDGES), [80, 125], [5])
    with pytest.warns(f2f.F2FWarning, match="below the smallest float, so it is given as an upper bound"):
        huge = with_q(result, 5000).global_p0()
    assert huge.is_bound
    assert huge.significance == pytest.approx(70.6, abs=0.1)
    with pytest.warns(f2f.F2FWarning, match="None of 1 toys .* upper bound: the local p0 times the 2 points"):
        bound = next(
            each for seed in range(9) if (each := with_q(result, 40).global_p0(1, seed=seed)).is_bound
        )
    assert bound.value == pytest.approx(2 * np.exp(-20))
    with pytest.warns(f2f.F2FWarning, match="rests on few of the 12 toys"):
        with_q(result, 40).global_p0(12, seed=1)


def test_a_toy_that_fails_counts_against_the_claim(monkeypatch):
    result = with_q(scan((FALLING, EDGES), [80, 125], [5]), 1)
    monkeypatch.setattr(BinnedSearch, "reaches", lambda self, q: np.where(np.arange(100) < 30, np.nan, 0))
    with pytest.warns(f2f.F2FWarning, match="30 of 100 toys could not be fitted"):
        found = result.global_p0(100, seed=1)
    assert found.value == pytest.approx(0.3)
