"""A channel whose window lies far from the resonance neither spoils a fit nor changes its result."""

import numpy as np
import pytest
from scipy import stats

import lazy_zfit as zfit
import zfit_f2f as f2f

EDGES = np.linspace(60, 120, 61)
POLE = np.sqrt(91**2 - 1j * 91 * 2.5)
FAR = 200, 220


def peak(edges, events=2e4):
    return events * np.diff(np.arctan((edges - POLE.real) / -POLE.imag)) / np.pi


def channel(expected, edges, rng, form="counts"):
    if form == "points":
        errors = np.sqrt(expected)
        return f2f.Channel(f2f.Points((edges[1:] + edges[:-1]) / 2, rng.normal(expected, errors), errors))
    counts = rng.poisson(expected)
    if form == "events":
        x = rng.uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts))
        return f2f.Channel(x, obs=(edges[0], edges[-1]))
    return f2f.Channel((counts, edges))


def channels(windows, seed, form="counts", events=2e4):
    """Return the channel with the peak, and then a flat one in each window."""
    rng = np.random.default_rng(seed)
    edges = np.linspace(60, 120, 241)
    near = channel(750 + peak(edges, events), edges, rng, form)
    return [near, *(channel(np.full(20, 500.0), np.linspace(*window, 21), rng, form) for window in windows)]


def assert_same_pole(result, alone):
    assert result.valid
    for joint, single in (result.m, alone.m), (result.gamma, alone.gamma):
        assert joint.value == pytest.approx(single.value, abs=0.03 * single.error)
        assert joint.error == pytest.approx(single.error, rel=0.01)


@pytest.mark.parametrize(
    ("windows", "form", "options"),
    [
        ([FAR], "counts", {}),
        ([(20, 40)], "counts", {}),
        ([(125, 145), (20, 40), (1000, 1100)], "counts", {}),
        ([FAR], "counts", {"interference": False}),
        ([FAR], "counts", {"resolution": 0.2, "envelope": True}),
        ([FAR], "events", {}),
        ([FAR], "points", {}),
    ],
)
def test_the_pole_is_that_of_the_near_channel_alone(windows, form, options):
    for seed in range(3):
        data = channels(windows, seed, form)
        assert_same_pole(f2f.fit(data, 1, **options), f2f.fit(data[:1], 1, **options))


def test_intervals_and_the_far_background_are_right():
    data = channels([FAR], 0)
    result, alone = f2f.fit(data, 1), f2f.fit(data[:1], 1)
    assert result.interval("gamma") == pytest.approx(alone.interval("gamma"), abs=0.02 * alone.gamma.error)
    n_events = data[1].data[0].sum()
    assert result.parameters["n_sym in channel 1"] == (0, 0)
    background = result.parameters["background yield in channel 1"]
    assert (background.value, background.error) == pytest.approx((n_events, np.sqrt(n_events)), rel=0.01)


def test_a_far_channel_that_comes_first_is_warned_of():
    near, far = channels([FAR], 0)
    with pytest.warns(f2f.F2FWarning, match="first channel lies far"):
        result = f2f.fit([far, near], 1)
    assert_same_pole(result, f2f.fit([near], 1))


@pytest.mark.filterwarnings("ignore:In channel 1")
def test_a_tail_that_the_data_show_is_fitted():
    edges = np.linspace(100, 120, 21)
    tail = f2f.Channel((1000 + peak(edges, 2e6), edges))
    result = f2f.fit([channels([], 0)[0], tail], 0)
    assert result.valid
    assert result.parameters["n_sym in channel 1"].value == pytest.approx(2e6, rel=0.05)


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:In channel")
def test_a_tail_is_fitted_where_a_shared_parameter_ties_it_to_the_pole():
    """The sideband's tail is too weak to be seen, but would bias the slope that it shares."""
    slope = zfit.Parameter("slope", -0.02)
    data = []
    for window, level in ((86, 96), 1e3), ((110, 130), 1e4):
        edges = np.linspace(*window, 21)
        expected = -level * 2000 * np.diff(np.exp(-0.025 * edges)) + peak(edges)
        data.append(
            f2f.Channel((expected, edges), background=zfit.pdf.Exponential(slope, zfit.Space("x", *window)))
        )
    result = f2f.fit(data, interference=False)
    assert result.parameters["n_sym in channel 1"].error > 0
    assert result.parameters["slope"].value == pytest.approx(
        -0.025, abs=0.1 * result.parameters["slope"].error
    )


def test_a_scan_tests_each_mass_in_the_channels_near_it():
    data = channels([FAR], 1, events=500)
    options = {"widths": [2.5], "progress": False}
    both = f2f.scan(data, 1, [70, 91, 210], **options)
    low, high = f2f.scan(data[:1], 1, [70, 91], **options), f2f.scan(data[1:], 1, [210], **options)
    assert both.q == pytest.approx(np.vstack([low.q, high.q]), abs=0.01)
    assert both.p0 == pytest.approx(stats.chi2.sf(both.q, 2))
    assert both.n_sym_error[:2] == pytest.approx(low.n_sym_error, rel=0.01)
    assert np.isnan(both.n_sym[2])
    # The three points are nearly independent.
    global_p0 = both.global_p0(300, seed=1)
    assert global_p0.value == pytest.approx(3 * both.p0.min(), abs=3 * global_p0.error)
    assert global_p0.error < 0.2 * global_p0.value
