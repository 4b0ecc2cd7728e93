import tracemalloc

import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
SPACE = zfit.Space("x", *WINDOW)


def by_matrix(x, weights, squares, n_modes):
    waves = np.cos(np.outer(np.arange(n_modes + 1), x - 50) * np.pi / 150)
    waves[1:] *= 2 / 150
    return waves @ weights, (waves * squares) @ waves.T


def assert_same(found, exact):
    for ours, theirs in zip((found.values, found.covariance), exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11 * np.abs(theirs).max())


@given(st.integers(0, 2**32), st.integers(0, 70), st.booleans())
def test_coefficients_and_covariance_are_the_plain_sums(seed, n_modes, weighted):
    rng = np.random.default_rng(seed)
    x = np.append(rng.uniform(*WINDOW, 200), WINDOW)
    weights = rng.normal(1, 1, x.size) if weighted else np.ones(x.size)
    data = zfit.Data(x, obs=SPACE, weights=weights) if weighted else x
    assert_same(f2f.fourier_coefficients(data, WINDOW, n_modes), by_matrix(x, weights, weights**2, n_modes))


def test_a_histogram_counts_at_its_bin_centres():
    edges, counts = np.geomspace(*WINDOW, 41), np.arange(40.0)
    space = zfit.Space("x", binning=zfit.binned.VariableBinning(edges, name="x"))
    found = f2f.fourier_coefficients(zfit.data.BinnedData.from_tensor(space, counts, 3 * counts), SPACE, 39)
    assert_same(found, by_matrix((edges[1:] + edges[:-1]) / 2, counts, 3 * counts, 39))
    with pytest.raises(ValueError, match="40 bins hold no more"):
        f2f.fourier_coefficients((counts, edges), SPACE, 40)


def test_the_covariance_is_the_scatter_over_toys():
    rng = np.random.default_rng(0)
    toys = [
        f2f.fourier_coefficients(50 + rng.exponential(40, rng.poisson(300)), WINDOW, 3) for _ in range(400)
    ]
    expected, errors = np.mean([toy.covariance for toy in toys], axis=0), toys[0].errors
    assert (
        np.abs(
            (np.cov([toy.values for toy in toys], rowvar=False) - expected) / np.outer(errors, errors)
        ).max()
        < 0.2
    )


def test_no_array_of_events_by_modes_is_made():
    x = np.random.default_rng(0).uniform(*WINDOW, 200_000)
    tracemalloc.start()
    f2f.fourier_coefficients(x, WINDOW, 300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * x.nbytes


@pytest.mark.filterwarnings("ignore:The width is within two errors")
@pytest.mark.parametrize(("sigma", "degrees"), [(0, 0), (0, 90), (0, 180), (0, 270), (3, 180), (10, 45)])
def test_the_default_modes_lose_nothing_against_the_explicit_model(sigma, degrees):
    truth = {"sigma": sigma, "phase": np.radians(degrees)}
    result = f2f.fit_coefficients(
        reference.expected_histogram(**truth), f2f.SmoothBackground(WINDOW, 1), resolution=sigma
    )
    for estimate, value, error in zip(
        (result.m, result.gamma), (125, 10), reference.explicit_errors(**truth), strict=True
    ):
        assert abs(estimate.value - value) < 0.1 * error
        assert estimate.error == pytest.approx(error, rel=0.03)


def test_too_few_modes_cost_precision_but_no_bias():
    result = f2f.fit_coefficients(
        reference.expected_histogram(b=1e6), f2f.SmoothBackground(WINDOW, 1), n_modes=8
    )
    assert result.settings == result.to_dict()["settings"] == {"n_modes": 8}
    assert result.gamma.error > 1.5 * reference.explicit_errors(b=1e6)[1]
    assert abs(result.gamma.value - 10) < 0.2 * result.gamma.error
    with pytest.raises(ValueError, match="4 coefficients in the window, fewer than the 6"):
        f2f.fit_coefficients(reference.expected_histogram(), f2f.SmoothBackground(WINDOW, 1), n_modes=3)


def test_events_agree_with_an_independent_likelihood_fit_and_with_the_zfit_loss():
    events = reference.draw(
        lambda x: reference.explicit(x, sigma=3, r=0.02), WINDOW, np.random.default_rng(5)
    )
    result = f2f.fit_coefficients(events, f2f.SmoothBackground(WINDOW, 1), resolution=3)
    expected = reference.unbinned_fit([(events, 3)], WINDOW, [125, 10, 500, -1000, 42000, -0.005])
    for estimate, value, error in zip(
        (result.m, result.gamma), expected.values, expected.errors, strict=False
    ):
        assert estimate.value == pytest.approx(value, abs=0.1 * error)
        assert estimate.error == pytest.approx(error, rel=0.03)
    assert np.ptp(result.interval("m")) / 2 == pytest.approx(result.m.error, rel=0.02)
    gamma = result.signal.params["gamma"]
    assert result.result.hesse(gamma)[gamma]["error"] == pytest.approx(result.gamma.error, rel=0.02)


@pytest.mark.parametrize("as_events", [False, True])
def test_a_simulation_may_stand_for_the_background(as_events):
    mc = reference.draw(lambda x: reference.explicit(x, r=0), WINDOW, np.random.default_rng(1))
    simulation = zfit.Data(mc, obs=SPACE) if as_events else np.histogram(mc, 150, WINDOW)
    result = f2f.fit_coefficients(reference.expected_histogram(sigma=3), simulation, resolution=3)
    assert result.m.error > 1.2 * reference.explicit_errors(sigma=3)[0]
    assert abs(result.m.value - 125) < 2 * result.m.error


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_errors_hold_on_a_steep_spectrum_whose_tail_is_empty():
    rng, window, pulls = np.random.default_rng(6), (300, 4000), []
    x = np.linspace(*window, 4001)
    density = reference.dilepton(x, 0.5, n_signal=400, events=1e4)
    for _ in range(40):
        events = reference.draw(lambda at: np.interp(at, x, density), window, rng)
        background = f2f.SmoothBackground(window, 1, log=True)
        result = f2f.fit_coefficients(events, background, resolution=20, envelope=True)
        assert result.valid
        pulls.append(
            [(result.m.value - 1000) / result.m.error, (result.gamma.value - 50) / result.gamma.error]
        )
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.5)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.3)
