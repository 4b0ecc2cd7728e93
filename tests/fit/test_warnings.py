import re
import warnings

import numpy as np
import pytest
import zfit

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 301)


def warned(data, background=None, **options):
    """Fit, and check that the result keeps exactly the warnings that were issued at our line."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", f2f.F2FWarning)
        result = f2f.fit(data, background or f2f.SmoothBackground(WINDOW, 1), **options)
    assert [str(each.message) for each in issued] == list(result.warnings)
    assert {each.filename for each in issued} <= {__file__}
    return result, " ".join(result.warnings)


def spectrum(*shape, level=400):
    return reference.bin_integrals(lambda x: level + reference.signal(x, *shape), EDGES), EDGES


def test_a_good_fit_has_no_warnings():
    result, text = warned(reference.expected_histogram(sigma=3), resolution=3)
    assert result.valid
    assert not text


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_not_a_resonance(seed):
    _, text = warned(np.random.default_rng(seed).uniform(*WINDOW, 5000), resolution=3)
    assert "no significant structure" in text


def test_a_width_of_zero_is_at_its_bound_and_its_interval_starts_there():
    result, text = warned(spectrum(125, 0, 1500, 0, 2.9), resolution=3)
    assert "width is at its bound" in text
    assert result.valid
    assert result.gamma.value == 0
    low, high = result.interval("gamma")
    assert low == 0 < high < 1.5 * result.gamma.error


def test_a_width_above_its_range_is_at_its_bound():
    result, text = warned(spectrum(125, 10, 1500, 0, 3), resolution=3, gamma=(1, 8))
    assert "width is at its bound, 8" in text
    with pytest.warns(f2f.F2FWarning, match="does not close"):
        assert result.interval("gamma")[1] == 8


def test_a_structure_at_the_edge():
    assert "edge of the window" in warned(spectrum(196, 3, 2500, 0, 3), resolution=3)[1]


def test_a_wrong_background_gives_a_poor_fit():
    result, text = warned(
        reference.expected_histogram(sigma=3, tau=60), f2f.SmoothBackground(WINDOW, 0), resolution=3
    )
    assert "goodness of fit is poor" in text
    assert result.gof < 1e-3


def test_twenty_events_with_a_gap_give_warnings_and_no_negative_density():
    rng = np.random.default_rng(1)
    result, text = warned(np.append(rng.uniform(50, 105, 10), rng.uniform(145, 200, 10)), resolution=3)
    assert "no significant structure" in text
    assert "too few events" in text
    assert np.isnan(result.gof)
    assert result.model.is_physical


def test_a_hole_in_ample_data_is_held_at_zero_and_says_so():
    events = np.random.default_rng(1).uniform(*WINDOW, 3000)
    result, text = warned(events[np.abs(events - 125) > 6], resolution=1)
    assert "touches zero" in text
    assert result.model.is_physical


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("zfit_f2f._fit.minimiser._EDM_GOAL", -1.0)
    result, text = warned(reference.expected_histogram())
    assert not result.valid
    assert "did not converge" in text
    assert "NOT VALID" in str(result)


def test_a_peak_with_no_background_still_has_errors():
    result, text = warned(spectrum(125, 6, 5000, 0, 2, level=-0.05), resolution=2)
    assert "background yield is at its bound" in text
    assert result.valid
    assert abs(result.m.value - 125) < result.m.error < 0.2


def test_sums_of_weights_without_variances():
    counts, edges = reference.expected_histogram()
    assert "not whole numbers" in warned((0.37 * np.random.default_rng(0).poisson(counts), edges))[1]


def test_a_steep_background_without_the_envelope():
    histogram = reference.expected_histogram(sigma=3, tau=30, b=1e6, r=1e-4)
    assert "envelope=True" in warned(histogram, resolution=3)[1]
    assert not warned(histogram, resolution=3, envelope=True)[1]
    result, text = warned(reference.expected_histogram(sigma=3, tau=35), resolution=3)
    assert abs(result.gamma.value - 10) > 0.3 * result.gamma.error
    assert "try envelope=True" in text
    assert "factor of 100" not in text


def test_a_resolution_that_its_space_cuts_off():
    cut = zfit.pdf.Gauss(0, 3, zfit.Space("residual", -6, 6))
    assert "where its space ends" in warned(spectrum(125, 10, 1500, 0, 3), resolution=cut)[1]


@pytest.mark.parametrize(
    ("m", "gamma", "sigma"),
    [
        (50.5, 4, 1),
        (199.9, 0.5, 2),
        (203, 10, 2),
        (125, 600, 2),
        (125, 3000, 0),
        (125, 1e-4, 3),
        (125, 1e-3, 0),
    ],
)
@pytest.mark.parametrize("phase", [0.3, 2.0])
def test_extreme_resonances_give_a_right_answer_or_a_warning(m, gamma, sigma, phase):
    strength = 100 * np.pi * np.hypot(gamma / 2, sigma + 0.05)
    shape = m, gamma, strength * np.cos(phase), strength * np.sin(phase), sigma
    counts = 600 + np.array([reference.signal_integral(low, low + 1.5, *shape) for low in EDGES[:-1:3]])
    result, text = warned((np.random.default_rng(1).poisson(counts), EDGES[::3]), resolution=sigma)
    causes = "at its bound|of an edge of the window|no significant structure|within two errors of zero"
    assert re.search(causes, text) or (
        abs(result.m.value - m) < 3 * result.m.error
        and abs(result.gamma.value - gamma) < 3 * result.gamma.error
    )


@pytest.mark.parametrize(
    ("window", "truth", "envelope"),
    [
        (WINDOW, {"m": 125, "gamma": 10, "sigma": 3, "b": 5e7}, False),
        (WINDOW, {"m": 125, "gamma": 30, "sigma": 3, "b": 5e7}, True),
        ((200, 900), {"m": 600, "gamma": 25, "sigma": 8, "phase": 0}, False),
    ],
)
def test_a_bias_from_a_stiff_background_is_announced_with_its_size(window, truth, envelope):
    histogram = reference.expected_histogram(window, **truth)

    def bias_and_text(degree):
        background = f2f.SmoothBackground(window, degree)
        result, text = warned(histogram, background, resolution=truth["sigma"], envelope=envelope)
        estimates = {name: getattr(result, name) for name in ("m", "gamma")}
        return max(abs(value - truth[name]) / error for name, (value, error) in estimates.items()), text

    bias, text = bias_and_text(1)
    assert bias > 0.5
    assert float(re.search(r"too stiff.*by about (\S+) of its error", text)[1]) == pytest.approx(
        bias, abs=0.12
    )
    bias, text = bias_and_text(2)
    assert bias < 0.2
    assert not text


def toy_events():
    return reference.draw(lambda x: reference.explicit(x, r=0.02), WINDOW, np.random.default_rng(3))


@pytest.mark.parametrize("cut", [(50.5, 200), (50, 199.5)])
@pytest.mark.parametrize("form", ["events", "histogram", "weights"])
def test_data_that_were_cut_more_tightly_than_the_window(cut, form):
    x = toy_events()
    x = x[(x > cut[0]) & (x < cut[1])]
    weighted = zfit.Data(x, obs=zfit.Space("x", *WINDOW), weights=np.full(x.size, 1e-3))
    data = {"events": x, "histogram": np.histogram(x, EDGES), "weights": weighted}[form]
    start, end, expected = map(
        float,
        re.search(r"between (\S+) and (\S+), at an edge .* expects (\S+)\. If", warned(data)[1]).groups(),
    )
    assert (start, end) == pytest.approx((50, 50.5) if cut[0] > 50 else (199.5, 200), abs=0.08)
    missing = (end - start) * reference.explicit(np.array([start]), r=0.02)[0]
    assert expected == pytest.approx(missing * (1e-3 if form == "weights" else 1), rel=0.25)


def test_a_scan_says_so_too():
    x = toy_events()
    with pytest.warns(f2f.F2FWarning) as issued:
        f2f.scan(x[x > 50.5], f2f.SmoothBackground(WINDOW, 1), [125], [10], progress=False)
    assert any("at an edge of the window" in str(each.message) for each in issued)


def test_an_empty_edge_that_the_background_expects_is_no_doubt():
    counts = reference.bin_integrals(lambda x: 400 * (x > 60) + reference.signal(x, 125, 0.5, 500, 0), EDGES)
    parts = [zfit.pdf.Uniform(start, 200.0, zfit.Space("x", *WINDOW)) for start in (60.0, 50.0)]
    result, text = warned((counts * (EDGES[:-1] >= 60), EDGES), zfit.pdf.SumPDF(parts, fracs=0.9995))
    assert result.valid
    assert "no events" not in text


def test_rounded_values_are_named_and_the_advice_mends_them():
    rounded = np.floor(toy_events())
    assert "as if the values were rounded" in warned(rounded)[1]
    result, text = warned(np.histogram(rounded, 150, WINDOW))
    assert not re.search("no events|goodness", text)
    assert result.m.value == pytest.approx(125, abs=2 * result.m.error)


def test_a_resolution_that_is_far_off_centre():
    resolution = zfit.pdf.Gauss(40.0, 2.0, zfit.Space("residual", 20, 60))
    result, text = warned(spectrum(125, 10, 3000, 0, 2), resolution=resolution)
    assert result.m.value == pytest.approx(85, abs=0.1)
    assert "The resolution peaks at 40" in text


def test_a_veto_is_seen_among_rounded_values():
    x = toy_events().round(0)
    _, text = warned(x[(x < 140) | (x > 150)])
    assert "as if the values were rounded" in text
    assert re.search(r"no events between 139\.\d+ and 15[01]", text)
