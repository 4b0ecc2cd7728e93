"""Every fit takes the same description of the data, and every result leads to the same next steps."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:Another count is nearly")
WINDOW = reference.PAPER_WINDOW
EDGES, X = np.linspace(*WINDOW, 151), np.linspace(100, 150, 61)
EXPECTED = reference.bin_integrals(
    lambda x: 900 * np.exp(-x / 90) + reference.signal(x, 125, 6, 900, -500, 2), EDGES
)
COUNTS = np.random.default_rng(1).poisson(EXPECTED), EDGES


def table(x=X, seed=2):
    y = 3 + 0.02 * (x - 125) + reference.signal(x, 125, 6, 20, 12, 2)
    return f2f.Points(x, np.random.default_rng(seed).normal(y, 0.15), 0.15)


def chi_square(points, m, gamma):
    """Return the lowest one of a pole on a straight line, and of the line alone."""
    shapes = [reference.signal(points.x, m, gamma, *unit, 2) for unit in np.eye(2)]
    columns = np.column_stack([np.ones(points.x.size), points.x - 125, *shapes]) / 0.15
    return [np.linalg.lstsq(columns[:, :size], points.y / 0.15)[1][0] for size in (4, 2)]


@pytest.mark.tensorflow
def test_a_degree_is_the_exponential_of_a_polynomial():
    result = f2f.fit(COUNTS, 2, resolution=2)
    pdf = f2f.fit(COUNTS, f2f.SmoothBackground(WINDOW, 2), resolution=2)
    assert np.array([*result.parameters.values()]) == pytest.approx(
        np.array([*pdf.parameters.values()]), rel=1e-3
    )
    assert [each.label for each in result.stability().variations[3:]] == [
        f"background degree {n}" for n in (1, 3, 4)
    ]
    assert result.model.background.degree == 2


@pytest.mark.tensorflow
def test_a_scan_and_toys_take_a_degree_too(tmp_path):
    truth = f2f.fit(COUNTS, 1, resolution=2).model
    options = {"resolution": 2, "progress": False}
    scans, studies = [], []
    for background in 1, f2f.SmoothBackground(WINDOW, 1):
        scans.append(f2f.scan(COUNTS, background, [124, 125], [6], **options).q)
        studies.append(f2f.toy_study(truth, background, 3, seed=1, **options).m)
    assert scans[0] == pytest.approx(scans[1], rel=1e-4)
    assert studies[0] == pytest.approx(studies[1], abs=0.01)


@settings(max_examples=8)
@given(size=st.sampled_from([40, 300, 900, 6000]), seed=st.integers(0, 1000))
def test_any_number_of_points_has_the_minimum_of_an_independent_fit(size, seed):
    points = table(np.sort(np.random.default_rng(seed).uniform(100, 150, size)), seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        result = f2f.fit(points, 1, resolution=2)
    best = optimize.minimize(lambda p: chi_square(points, *p)[0], [125, 6], method="Nelder-Mead")
    values, errors = np.transpose([result.m, result.gamma])
    assert (np.abs(values - best.x) < 0.02 * errors).all()
    assert result.to_dict()["chi2"] == pytest.approx(best.fun, abs=0.01)


@pytest.mark.tensorflow
def test_fit_undoes_radiation(public_data):
    visible = f2f.datasets.cmd3_kskl(visible=True)
    phi = f2f.fit(visible, 1, radiation=f2f.InitialStateRadiation("MeV"))
    assert [phi.m.value, phi.gamma.value] == pytest.approx([1019.265, 4.172], abs=0.003)
    assert float(phi.loss.value(full=True)) / phi.loss.errordef == pytest.approx(
        phi.to_dict()["chi2"], rel=0.01
    )


def test_two_halves_of_a_sample_are_the_whole():
    counts = np.rint(EXPECTED)
    with pytest.warns(f2f.F2FWarning, match="a and b hold the same data"):
        halves = f2f.fit([f2f.Channel((counts, EDGES), label=each) for each in "ab"], 1, resolution=2)
    with pytest.warns(f2f.F2FWarning, match="multiples of 2"):
        whole = f2f.fit((2 * counts, EDGES), 1, resolution=2)
    assert [*halves.m, *halves.gamma] == pytest.approx([*whole.m, *whole.gamma], rel=1e-3)
    assert halves.n_sym.value == pytest.approx(whole.n_sym.value / 2, rel=1e-3)
    assert halves.stability().m_shift == pytest.approx(whole.stability().m_shift, abs=0.01)
    assert [each.get_title("left") for each in f2f.plot.fit(halves).axes[::3]] == ["a", "b"]


def test_channels_are_checked_for_a_neighbour_and_for_a_stiff_background():
    def warnings_with(extra):
        spoilt = np.rint(EXPECTED + reference.bin_integrals(extra, EDGES))
        channels = [f2f.Channel(table(), label="scan"), f2f.Channel((spoilt, EDGES), label="mass")]
        with pytest.warns(f2f.F2FWarning):
            return " ".join(f2f.fit(channels, 1, resolution=2, m=(110, 140)).warnings)

    assert "another structure near 1" in warnings_with(lambda x: reference.signal(x, 170, 2, 400, 0, 2))
    assert "In mass: The background needs more freedom" in warnings_with(lambda x: 0.01 * (x - 125) ** 2)


@pytest.mark.tensorflow
def test_the_loss_of_points_gives_their_chi_square_to_discovery():
    spectrum = f2f.fit_spectrum(points := table(), resolution=2, resonances=1, background=1)
    (found,) = spectrum.resonances
    with_it, without = chi_square(points, found.m.value, found.gamma.value)
    assert 2 * float(spectrum.loss.value(full=True)) == pytest.approx(with_it, abs=0.01)
    assert f2f.discovery(spectrum.loss, found.signals).q == pytest.approx(without - with_it, rel=1e-4)


@pytest.mark.tensorflow
def test_zfit_finds_the_same_minimum_of_points_and_counts_together():
    result = f2f.fit([f2f.Channel(table()), f2f.Channel(COUNTS, exclude=(60, 70))], 1, resolution=2)
    m = result.signal.params["m"]
    m.set_value(result.m.value + result.m.error)
    theirs = zfit.minimize.Minuit().minimize(result.loss)
    assert theirs.params[m]["value"] == pytest.approx(result.m.value, abs=0.1 * result.m.error)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: f2f.fit(COUNTS), TypeError, "fit_spectrum chooses one"),
        (lambda: f2f.fit(X, 1), ValueError, "obs is missing"),
        (lambda: f2f.fit(COUNTS, 1.5), TypeError, "integer degree"),
        (lambda: f2f.fit(table(), 1, envelope=True), ValueError, "envelope needs a positive"),
        (lambda: f2f.fit(COUNTS, 1, radiation=f2f.InitialStateRadiation("GeV")), ValueError, "for Points"),
        (lambda: f2f.fit_coefficients(table(), 1), TypeError, "measured points"),
        (lambda: f2f.fit_coefficients([f2f.Channel(COUNTS)], 1), TypeError, "holds channels"),
    ],
)
def test_what_does_not_go_together_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.fixture(scope="module")
def spectrum():
    second = reference.bin_integrals(lambda x: reference.signal(x, 80, 3, 2000, 0, 2), EDGES)
    return f2f.fit_spectrum((np.rint(5 * (EXPECTED + second)), EDGES), resolution=2)


def test_each_resonance_of_a_spectrum_has_its_contour(spectrum):
    panels = f2f.plot.contour(spectrum, cl=0.6827).axes
    for panel, found in zip(panels, spectrum.resonances, strict=True):
        reach = np.ptp(panel.lines[0].get_xydata(), axis=0) / 2
        errors = np.array([found.m.error, found.gamma.error])
        assert reach == pytest.approx(np.sqrt(stats.chi2(2).ppf(0.6827)) * errors, rel=0.05)


def test_a_spectrum_s_toys_resume_from_a_checkpoint_and_are_drawn(spectrum, tmp_path):
    options = {"progress": False, "checkpoint": (path := tmp_path / "toys.jsonl")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        spectrum.toys(2, seed=3, **options)
        begun = path.read_text()
        resumed, whole = spectrum.toys(4, **options), spectrum.toys(4, seed=3, progress=False)
    assert path.read_text().startswith(begun)
    assert len(path.read_text().splitlines()) == 5
    assert resumed.pulls("m").tolist() == whole.pulls("m").tolist()
    assert [each.get_title("left") for each in f2f.plot.toys(resumed).axes[::4]] == ["#0", "#1"]
    with pytest.raises(ValueError, match="other settings"):
        f2f.fit_spectrum(COUNTS, resolution=2).toys(2, **options)
