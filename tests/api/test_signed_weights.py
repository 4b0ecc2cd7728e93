"""sWeights take the background away, and leave its noise."""

import numpy as np
import pytest
import zfit
from scipy import optimize

import reference
import zfit_f2f as f2f

WINDOW = (100, 150)
OBS = zfit.Space("mass", *WINDOW)
pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore:The parameter background yield is at its bound"),
]


def sweighted(seed, **options):
    x, weights = reference.sweighted(np.random.default_rng(seed), **options)
    return zfit.Data(x, obs=OBS, weights=weights)


def least_squares(data):
    """Return the width and its error, from the bins' own variances."""
    edges, x, weights = np.linspace(*WINDOW, 101), np.ravel(data.value()), np.array(data.weights)
    counts, squares = (np.histogram(x, edges, weights=each)[0] for each in (weights, weights**2))

    def model(_, *p):
        return reference.bin_integrals(lambda at: p[4] + reference.signal(at, *p[:4], 1.0), edges)

    best, covariance = optimize.curve_fit(model, None, counts, [125, 2, 3000, 0, 0], np.sqrt(squares), True)
    return best[1], np.sqrt(covariance[1, 1])


@pytest.mark.parametrize(
    ("measure", "degree", "options"),
    [(f2f.fit, 0, {}), (f2f.fit, 2, {"slope": -0.1, "n_background": 4e4}), (f2f.fit_coefficients, 1, {})],
)
@pytest.mark.filterwarnings("ignore:The (background varies|background is too stiff|goodness|peak near)")
def test_errors_cover(measure, degree, options):
    results = [
        measure(sweighted(seed, **options), f2f.SmoothBackground(OBS, degree), resolution=1.0)
        for seed in range(40)
    ]
    pulls = np.array([[(r.m.value - 125) / r.m.error, (r.gamma.value - 2) / r.gamma.error] for r in results])
    assert all(each.valid for each in results)
    assert sum("lopsided" in " ".join(each.warnings) for each in results) <= 2  # as chance gives
    assert np.abs(pulls.mean(axis=0)).max() < 0.65
    assert pulls.std(axis=0) == pytest.approx([1, 1], abs=0.35)
    assert 0.35 < np.mean([each.gof for each in results]) < 0.65


def test_the_fit_is_as_good_as_least_squares_and_its_loss_agrees():
    data, background = sweighted(3), f2f.SmoothBackground(OBS, 0)
    result, (width, error) = f2f.fit(data, background, resolution=1.0), least_squares(data)
    assert result.gamma.value == pytest.approx(width, abs=0.7 * error)
    assert result.gamma.error == pytest.approx(error, rel=0.2)
    assert np.diff(result.interval("gamma"))[0] == pytest.approx(2 * result.gamma.error, rel=0.1)

    width, lowest = result.signal.params["gamma"], float(result.loss.value())
    for sign in (-1, 1):
        with width.set_value(result.gamma.value + sign * 0.01 * error):
            assert float(result.loss.value()) > lowest


def test_a_scan_of_mere_noise_follows_the_chi_square_law():
    rng, q = np.random.default_rng(1), []
    for _ in range(12):
        x, weights = rng.uniform(*WINDOW, 20_000), rng.normal(0.03, 1, 20_000)
        data = zfit.Data(x, obs=OBS, weights=weights)
        q += [f2f.scan(data, f2f.SmoothBackground(OBS, 0), np.arange(104, 148, 4), [0.5], progress=False).q]
    assert np.mean(q) == pytest.approx(2, abs=0.55)


def test_both_searches_give_the_gain_of_least_squares():
    data, edges = sweighted(1, n_signal=300, n_background=40_000), np.linspace(*WINDOW, 101)
    x, weights = np.ravel(data.value()), np.array(data.weights)
    counts, errors = np.histogram(x, edges, weights=weights)[0], np.sqrt(np.sum(weights**2) / 100)
    shapes = [np.ones(100)] + [
        reference.bin_integrals(lambda at, a=a: reference.signal(at, 125, 2, *a, 1.0), edges)
        for a in np.eye(2)
    ]
    null, best = (np.linalg.lstsq(np.transpose(shapes[:n]) / errors, counts / errors)[1][0] for n in (1, 3))

    background = f2f.SmoothBackground(OBS, 0, extended=zfit.Parameter("events", 100.0))
    signal = f2f.FourierEffectiveSignal(125, 2, *(zfit.Parameter(n, 0.0) for n in "ab"), OBS, resolution=1.0)
    loss = zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, background), data)
    assert f2f.discovery(loss, signal).q == pytest.approx(null - best, rel=0.2)
    found = f2f.scan(data, background, [125], [2], resolution=1.0, progress=False)
    assert found.q[0, 0] == pytest.approx(null - best, rel=0.2)
