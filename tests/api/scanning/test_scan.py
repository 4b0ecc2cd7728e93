import numpy as np
import pytest
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 151)
FALLING = reference.bin_integrals(lambda x: 100 * np.exp(-(x - 125) / 200), EDGES)
SEARCH = (100, 2000)


def scan(data, masses, widths, background=None, **options):
    options = {"resolution": 2, "envelope": False, "progress": False} | options
    return f2f.scan(data, background or f2f.SmoothBackground(WINDOW, 1), masses, widths, **options)


def events(seed=1):
    def density(x):
        return 60 * np.exp(-(x - 125) / 200) + reference.signal(x, 125, 6, -200, 100, 2)

    return reference.draw(density, WINDOW, np.random.default_rng(seed))


def paper_s_search(phase, seed):
    x = np.geomspace(*SEARCH, 3001)
    density = reference.dilepton(x, phase, n_signal=60, events=2e6, low=100)
    drawn = reference.draw(
        lambda at: np.exp(np.interp(np.log(at), np.log(x), np.log(density))),
        SEARCH,
        np.random.default_rng(seed),
    )
    background = f2f.SmoothBackground(SEARCH, 1, log=True)
    return scan(
        drawn,
        np.arange(200, 2000, 100),
        [5, 25, 50, 100],
        background,
        resolution=f2f.RelativeResolution(0.02),
        envelope=True,
    )


@pytest.mark.parametrize("own", [True, False])
def test_each_point_is_an_independent_likelihood_ratio(own):
    x, masses, widths = events(), [70, 125, 190], [0, 6, 30]
    slope = zfit.Parameter("slope", -0.001)
    result = scan(x, masses, widths, None if own else zfit.pdf.Exponential(slope, zfit.Space("x", *WINDOW)))
    exact = [[reference.local_q(x, WINDOW, m, gamma, 2, -0.005) for gamma in widths] for m in masses]
    np.testing.assert_allclose(result.q, exact, atol=3e-3)
    np.testing.assert_allclose(result.p0, stats.chi2.sf(result.q, 2))
    assert result.valid.all()
    assert result.best == (125, 6)
    assert float(slope) == -0.001


def test_structures_narrower_than_the_finest_histogram():
    x = np.append(events(), 77.7 + 0.002 * np.random.default_rng(0).standard_normal(12))
    with pytest.warns(f2f.F2FWarning, match="too few events"):
        result = scan(x, [77.7], [0.001], resolution=0.002)
    assert result.q.item() == pytest.approx(reference.local_q(x, WINDOW, 77.7, 0.001, 0.002, -0.005), rel=0.1)


def test_with_the_envelope_it_agrees_with_discovery():
    x, background = events(), f2f.SmoothBackground(WINDOW, 2)
    amplitudes = zfit.Parameter("n_sym", 0.0), zfit.Parameter("n_asym", 0.0)
    signal = f2f.FourierEffectiveSignal(125, 6, *amplitudes, WINDOW, resolution=2, envelope=background)
    loss = zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, background), x)
    assert scan(x, [125], [6], background, envelope=True).q.item() == pytest.approx(
        f2f.discovery(loss, signal).q, abs=3e-3
    )


@pytest.mark.filterwarnings("ignore:Even the best point")
def test_local_p0_is_uniform_and_global_p0_matches_brute_force():
    rng, masses, widths = np.random.default_rng(2), np.linspace(62, 188, 8), [3]
    scans = [scan((rng.poisson(FALLING), EDGES), masses, widths) for _ in range(150)]
    assert stats.kstest(np.ravel([each.p0 for each in scans]), "uniform").pvalue > 0.01
    largest = np.array([each.q.max() for each in scans])
    for quantile in (0.5, 0.9):
        chosen = scans[np.argsort(largest)[int(quantile * 150)]]
        found = chosen.global_p0(500, seed=3)
        assert isinstance(found, f2f.Estimate)
        assert found.value == pytest.approx(
            1 - quantile, abs=3 * np.hypot(found.error, np.sqrt(quantile * (1 - quantile) / 150))
        )


@pytest.mark.filterwarnings("ignore:Even the best point")
def test_a_template_s_error_keeps_p0_uniform():
    rng = np.random.default_rng(4)
    found = [
        scan(
            (rng.poisson(FALLING), EDGES),
            [80, 125, 170],
            [15],
            f2f.TemplateBackground((rng.poisson(FALLING / 3), EDGES), WINDOW),
        ).p0
        for _ in range(35)
    ]
    assert stats.kstest(np.ravel(found), "uniform").pvalue > 0.01


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_the_paper_s_search_finds_the_resonance_at_any_phase(degrees):
    result = paper_s_search(np.radians(degrees), degrees)
    assert result.best[0] == 1000
    found = result.global_p0(250, seed=1)
    assert not found.is_bound
    assert 3 * result.p0.min() < found.value < 72 * result.p0.min()
    assert found.significance > 5


def test_the_paper_s_search_finds_nothing_in_background_alone():
    assert paper_s_search(None, 1).global_p0(200, seed=1).value > 0.05


def test_an_empty_tail_is_marked_and_gives_no_false_discovery():
    window, rng = (300, 4000), np.random.default_rng(1)
    x = reference.draw(lambda at: reference.dilepton(at, events=2e3), window, rng, cells=2000)
    with pytest.warns(f2f.F2FWarning, match="too few events for the chi-square law"):
        result = scan(
            x,
            np.arange(400, 4000, 200),
            [10, 100],
            f2f.SmoothBackground(window, 1, log=True),
            resolution=f2f.RelativeResolution(0.02),
            envelope=True,
        )
    assert result.valid.all()
    assert result.sparse[-1].all()
    assert not result.sparse[0].any()
    assert result.global_p0(200, seed=1).value > 0.02


def test_a_failed_point_is_marked(monkeypatch):
    fit_group = f2f._fit.scanning.grid.GridFits.__call__
    monkeypatch.setattr(
        "zfit_f2f._fit.scanning.grid.GridFits.__call__",
        lambda self, group: fit_group(self, group) * [[np.nan], [1]],
    )
    with pytest.warns(f2f.F2FWarning, match="did not converge at 1 of 2 points"):
        result = scan(events(), [70, 125], [6])
    assert result.valid.tolist() == [[False], [True]]
    assert np.isnan(result.significance[0, 0])
    assert result.best == (125, 6)
    crosses = next(line for line in f2f.plot.scan(result).axes[0].lines if line.get_label() == "Failed")
    assert crosses.get_xydata().tolist() == [[70, 6]]


def test_a_stiff_background_is_a_doubt():
    with pytest.warns(f2f.F2FWarning, match="Even the best point fits the data poorly"):
        scan((100 * FALLING, EDGES), [125], [6], f2f.SmoothBackground(WINDOW, 0))


def test_atlas_dielectrons(public_data):
    counts, edges = f2f.datasets.atlas_dilepton("ee")
    background = f2f.SmoothBackground((edges[9], edges[79]), 4, log=True)
    with pytest.warns(f2f.F2FWarning, match="too few events"):
        result = scan(
            (counts, edges),
            np.geomspace(350, 2700, 60),
            [4, 23, 76],
            background,
            resolution=f2f.RelativeResolution(0.012),
            envelope=True,
        )
    assert result.best[0] == pytest.approx(765, abs=20)
    assert result.significance.max() == pytest.approx(2.7, abs=0.2)
    assert result.global_p0(300, seed=1).value > 0.05
    relative = f2f.RelativeResolution(0.012)
    assert scan(
        (counts, edges), [765], [0.005 * 765], background, resolution=relative, envelope=True
    ).q.item() == pytest.approx(11.3, abs=0.1)


def test_a_dip_to_zero_within_wide_bins_agrees_with_discovery():
    edges, counts = np.linspace(*WINDOW, 16), np.array([5, 4, 6, 5, 5, 4, 3, 0, 4, 6, 5, 4, 5, 6, 4.0])
    background, amplitudes = (
        f2f.SmoothBackground(WINDOW, 0),
        (zfit.Parameter("n_sym", 0.0), zfit.Parameter("n_asym", 0.0)),
    )
    signal, space = (
        f2f.FourierEffectiveSignal(124, 3, *amplitudes, WINDOW, resolution=2),
        background.space.with_binning(15),
    )
    loss = zfit.loss.ExtendedBinnedNLL(
        f2f.F2FTotalPDF(signal, background).to_binned(space), zfit.data.BinnedData.from_tensor(space, counts)
    )
    with pytest.warns(f2f.F2FWarning, match="too few"):
        found, exact = scan((counts, edges), [124], [3], background), f2f.discovery(loss, signal)
    assert found.q.item() == pytest.approx(exact.q, rel=0.05)


@pytest.mark.parametrize(
    ("masses", "widths", "message"),
    [
        ([], [1], "masses is empty"),
        ([300], [1], "within the window"),
        ([100], [-1], "widths must be non-negative"),
        ([100], [0], "needs a resolution"),
        ([100] * 200, [1] * 200, "the limit is 20,000"),
    ],
)
def test_bad_grids_are_named(masses, widths, message):
    with pytest.raises(ValueError, match=message):
        scan([100.0, 110.0], masses, widths, resolution=None)


def test_a_resolution_that_turns_negative_within_the_search_is_refused():
    def resolution(m):
        return 0.1 * (m - 100)

    with pytest.raises(ValueError, match="non-negative, but is -3 at m = 70"):
        scan((FALLING, EDGES), [70, 125], [6], resolution=resolution)
    with pytest.raises(ValueError, match="non-negative, but is -5 at m = 50"):
        f2f.fit((FALLING, EDGES), f2f.SmoothBackground(WINDOW, 1), resolution=resolution)
