"""`EmpiricalResolution`, against the distributions that its samples were drawn from."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import reference
import zfit_f2f as f2f

# The spectrum here has no mirror pole, and its tails are all there is to the interference.
pytestmark = pytest.mark.filterwarnings("ignore:The background is too stiff", "ignore:The peak near")
EDGES = np.linspace(40, 160, 121)
SKEWED = stats.crystalball(1.0, 6, loc=0.5, scale=2)


def cdf_of(resolution, residuals):
    return special.ndtr((residuals[:, None] - resolution.shifts) / resolution.widths) @ resolution.shares


def spectrum(cdf, events=2e4):
    """A pole at 100, 8 wide, that interferes with a flat background."""

    def true(y):
        return events * (0.03 + reference.signal(y, 100, 8, 1.0, 0.3))

    return reference.folded(true, (-200, 400), EDGES, cdf, 100, 4), EDGES


def sample(size, seed=0):
    return SKEWED.rvs(size, random_state=np.random.default_rng(seed))


@pytest.fixture(scope="module")
def skewed():
    return f2f.EmpiricalResolution(sample(400_000))


@pytest.mark.parametrize("truth", [stats.norm(3, 0.01), SKEWED, stats.t(3), stats.exponnorm(3, scale=1e3)])
def test_the_gaussians_follow_the_distribution(truth):
    resolution = f2f.EmpiricalResolution(truth.rvs(50_000, random_state=np.random.default_rng(1)))
    levels = np.linspace(0.001, 0.999, 200)
    # Kolmogorov's distance of the sample itself exceeds this once in a thousand times.
    assert np.abs(cdf_of(resolution, truth.ppf(levels)) - levels).max() < 1.95 / np.sqrt(50_000)


def test_a_histogram_serves_as_its_events_do():
    edges = np.linspace(-80, 20, 401)
    levels = np.linspace(0.01, 0.99, 50)
    for counts, size in (
        (np.histogram(sample(50_000), edges)[0], 50_000),
        (1e4 * np.diff(SKEWED.cdf(edges)), None),
    ):
        resolution = f2f.EmpiricalResolution((counts, edges))
        assert resolution.n_residuals == (size and pytest.approx(size, abs=10))
        np.testing.assert_allclose(
            cdf_of(resolution, SKEWED.ppf(levels)), levels, atol=0.009 if size else 0.001
        )


def test_it_is_the_same_every_time_and_after_pickling():
    residuals = sample(3000)
    first = f2f.EmpiricalResolution(residuals)
    for other in f2f.EmpiricalResolution(residuals[::-1]), pickle.loads(pickle.dumps(first)):
        np.testing.assert_allclose(other.widths, first.widths, rtol=1e-9)
        assert repr(other) == repr(first)
    assert repr(f2f.EmpiricalResolution(sigmas=[2, 2])) == (
        "<EmpiricalResolution: 1 Gaussian, mean 0, standard deviation 2, core 2>"
    )


def test_sigmas_that_spread_widely_leave_the_width_unbiased():
    sigmas = np.random.default_rng(0).lognormal(1, 0.7, 25)
    data = spectrum(lambda r, _: np.mean([special.ndtr(r / sigma) for sigma in sigmas], axis=0), 1e6)
    result = f2f.fit(data, 0, resolution=f2f.EmpiricalResolution(sigmas=sigmas))
    assert abs(result.gamma.value - 8) < 0.1 * result.gamma.error < 0.02
    assert abs(result.m.value - 100) < 0.1 * result.m.error


def test_a_shift_and_a_tail_are_taken_out(skewed):
    data = spectrum(lambda r, _: SKEWED.cdf(r))
    for result in f2f.fit(data, 0, resolution=skewed), *f2f.fit_spectrum(data, resolution=skewed).resonances:
        assert abs(result.m.value - 100) < 0.2 * result.m.error
        assert abs(result.gamma.value - 8) < 0.2 * result.gamma.error


def test_a_turn_on_under_it_holds_no_resonance(skewed):
    def turn_on(y):
        return 0.2 + special.ndtr(y - 90)

    counts = reference.folded(turn_on, (-200, 400), EDGES, lambda r, _: SKEWED.cdf(r), 90, 1)
    assert not f2f.fit_spectrum((3e3 * counts, EDGES), resolution=skewed, factor=turn_on).resonances


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_the_noise_of_a_small_sample_is_quoted_as_new_samples_scatter():
    data = spectrum(reference.gaussian_cdf(3), 1e6)
    rng = np.random.default_rng(0)
    results = [f2f.fit(data, 0, resolution=f2f.EmpiricalResolution(rng.normal(0, 3, 300))) for _ in range(20)]
    for name, word in ("m", "mass"), ("gamma", "width"):
        sentences = [text for result in results for text in result.warnings if "only 300 residuals" in text]
        quoted = [float(text.split(f"the {word} by ")[1].split()[0]) for text in sentences]
        assert len(quoted) == len(results)
        scatter = np.std([getattr(result, name).value for result in results], ddof=1)
        assert 0.6 < np.median(quoted) / scatter < 1.6


def test_a_small_sample_is_enough_for_a_faint_peak():
    resolution = f2f.EmpiricalResolution(np.random.default_rng(0).normal(0, 1, 300))
    result = f2f.fit(spectrum(reference.gaussian_cdf(1), 1000), 0, resolution=resolution)
    assert "residuals" not in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("residuals", "cause"),
    [
        (lambda x: np.round(x), "describe the residuals badly"),
        (lambda x: np.histogram(x, 30, (-3, 3)), "of its peak where it ends"),
        (lambda x: np.histogram(x, 20, (-60, 60)), "does not resolve their peak"),
    ],
)
def test_a_doubtful_sample_warns_and_so_does_its_fit(residuals, cause):
    with pytest.warns(f2f.F2FWarning) as caught:
        resolution = f2f.EmpiricalResolution(residuals(np.random.default_rng(0).normal(0, 2, 20_000)))
    assert any(cause in str(warning.message) for warning in caught)
    with pytest.warns(f2f.F2FWarning):
        result = f2f.fit(spectrum(reference.gaussian_cdf(2)), 0, resolution=resolution)
    assert cause in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({}, TypeError, "neither"),
        ({"residuals": [1.0] * 20, "sigmas": [1.0]}, TypeError, "both"),
        ({"sigmas": [1.0, -0.5]}, ValueError, "non-negative"),
        ({"sigmas": [0, 0]}, ValueError, "all zero"),
        ({"sigmas": [1.0, np.nan]}, ValueError, "not finite"),
        ({"sigmas": []}, ValueError, "empty"),
        ({"sigmas": 2.0}, TypeError, "array"),
        ({"residuals": []}, ValueError, "empty"),
        ({"residuals": np.zeros(50)}, ValueError, "no spread"),
        ({"residuals": [0.1, -0.2]}, ValueError, "at least 10"),
        ({"residuals": [np.inf] * 20}, ValueError, "not finite"),
    ],
)
def test_a_sample_that_cannot_be_right(arguments, error, cause):
    with pytest.raises(error, match=cause):
        f2f.EmpiricalResolution(**arguments)


@pytest.mark.parametrize(
    ("resolution", "cause"),
    [
        (lambda: f2f.EmpiricalResolution(sigmas=[2000, 3000]), "same unit"),
        (lambda: f2f.EmpiricalResolution(1000 + sample(100)), "measured less the true"),
        (lambda: np.full(50, 2.0), r"EmpiricalResolution\(sigmas"),
    ],
)
def test_a_resolution_that_does_not_suit_the_data(resolution, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        f2f.fit((np.full(120, 100), EDGES), 0, resolution=resolution())
