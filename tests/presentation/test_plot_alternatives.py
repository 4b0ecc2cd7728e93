"""The figure of a spectrum's readings."""

import dataclasses

import numpy as np
import pytest
import two_readings
from matplotlib.figure import Figure
from rendered import faults
from two_readings import BACKGROUND, EDGES

import reference
import zfit_f2f as f2f

TWO_CHANNELS_WEAK = 990  # events; with a second channel, the search asks for more


@pytest.fixture(scope="module")
def spectrum():
    return two_readings.fitted()


@pytest.fixture(scope="module")
def two_channels():
    counts = two_readings.counts(weak=TWO_CHANNELS_WEAK)
    lower, upper = (counts[:75], EDGES[:76]), (counts[75:], EDGES[75:])
    channels = [f2f.Channel(lower, label="$low"), f2f.Channel(upper, label="high")]
    result = two_readings.fitted(channels, background=0)
    assert result.alternatives
    return result


def curve(panel, label):
    (line,) = (line for line in panel.lines if line.get_label() == label)
    return line.get_xydata().T


def marks(panel):
    """Return the position of each vertical line, by its label."""
    return {line.get_label(): line.get_xdata()[0] for line in panel.lines if np.ptp(line.get_xdata()) == 0}


def titles(figure):
    return [panel.get_title("left") for panel in figure.axes]


def caption(panel):
    return panel.get_legend().get_title().get_text()


@pytest.mark.parametrize("kind", ["counts", "points"])
def test_each_reading_is_drawn_over_the_data(kind):
    is_counted = kind == "counts"
    result = two_readings.fitted(None if is_counted else two_readings.points())
    figure = f2f.plot.alternatives(result, unit="GeV")
    assert len(figure.axes) == 1 + len(result.alternatives)
    first, second = figure.axes[:2]
    observed = two_readings.counts() if is_counted else two_readings.points().y
    for panel in first, second:
        np.testing.assert_allclose(panel.containers[0][0].get_ydata(), observed)
        np.testing.assert_allclose(curve(panel, "Background")[1], BACKGROUND, rtol=0.02)
        assert panel.get_xlabel().endswith("[GeV]")
        assert panel.get_ylabel() == ("Events / GeV" if is_counted else "Cross section")

    x, total = curve(second, "Total")
    np.testing.assert_allclose(total, two_readings.density(x), rtol=2e-3)
    x, total = curve(first, "Total")
    np.testing.assert_allclose(total, two_readings.density(x, weak=0), rtol=0.02)
    assert marks(first) == pytest.approx({"Resonance": 90}, abs=0.2)
    assert marks(second) == pytest.approx({"Resonance": 90, "Resonance, not firm": 150}, abs=0.2)
    assert "firm" not in caption(first)
    assert [line.endswith("not firm") for line in caption(second).splitlines()] == [False, True]
    assert faults(figure) == []


def test_titles_give_the_criterion_and_the_whole_difference(spectrum):
    (other,) = spectrum.alternatives
    long = "with $plain$ peaks, " + "and so on " * 15 + "to the end"
    readings = [
        dataclasses.replace(other, criterion=spectrum.criterion - 1.26, _difference=long),
        dataclasses.replace(other, criterion=spectrum.criterion + 3, _difference="short"),
    ]
    figure = f2f.plot.alternatives(dataclasses.replace(spectrum, alternatives=readings), title="Run 2")
    assert [" ".join(title.split()) for title in titles(figure)] == [
        "Run 2: First reading",
        f"Run 2: Alternative 0, criterion \N{MINUS SIGN}1.3 {long}",
        "Run 2: Alternative 1, criterion +3.0 short",
    ]
    assert faults(figure) == []


def test_a_fit_with_no_alternatives_has_one_panel(spectrum):
    flat = two_readings.fitted((np.full(150, BACKGROUND), EDGES))
    figure = f2f.plot.alternatives(flat, log=True)
    (panel,) = figure.axes
    assert (titles(figure), caption(panel), panel.get_yscale()) == (
        ["The only reading"],
        "No resonance",
        "log",
    )
    (title,) = titles(f2f.plot.alternatives(spectrum.alternatives[0]))
    assert title.startswith("An alternative reading\n")


def test_readings_are_rows_and_channels_are_columns(two_channels):
    figure = f2f.plot.alternatives(two_channels)
    assert faults(figure) == []
    assert len(figure.axes) == 2 * (1 + len(two_channels.alternatives))
    assert titles(figure)[:2] == ["$low: First reading", "high: First reading"]
    assert [list(marks(panel)) for panel in figure.axes[:4]] == [
        ["Resonance"],
        [],
        ["Resonance"],
        ["Resonance, not firm"],
    ]
    top_left, top_right, below = (panel.bbox for panel in figure.axes[:3])
    assert (top_left.y0, top_left.x0) == pytest.approx((top_right.y0, below.x0))


def test_one_channel_goes_into_the_caller_s_axes(two_channels):
    axes = Figure((12, 4)).subplots(1, 1 + len(two_channels.alternatives))
    assert f2f.plot.alternatives(two_channels, channel=1, bins=25, ax=axes).axes == list(axes)
    for panel in axes:
        assert panel.get_xlim() == (125, 200)
        merged = two_readings.counts(weak=TWO_CHANNELS_WEAK)[75:].reshape(25, 3).sum(axis=1)
        np.testing.assert_allclose(panel.containers[0][0].get_ydata(), merged)


def test_all_readings_are_drawn_in_the_same_bins():
    def density(x):
        return 200 + reference.signal(x, 120, 30, 20_000, 0)

    def n_bins(panel):
        return panel.containers[0][0].get_xdata().size

    events = reference.draw(density, (50, 200), np.random.default_rng(1))
    fits = [two_readings.fitted(events, obs=(50, 200), resonances=n, background=0) for n in (1, 0)]
    coarse, fine = (n_bins(f2f.plot.fit(result).axes[0]) for result in fits)
    assert coarse < fine  # a broad resonance by itself takes wide bins
    together = f2f.plot.alternatives(dataclasses.replace(fits[0], alternatives=fits[1:]))
    assert list(map(n_bins, together.axes)) == [fine, fine]


def test_the_figure_of_a_fit_takes_an_alternative_and_marks_what_is_not_firm(spectrum):
    top, middle, _ = f2f.plot.fit(spectrum.alternatives[0]).axes
    x, total = curve(top, "Total")
    np.testing.assert_allclose(total, two_readings.density(x), rtol=1e-3)
    assert [text.get_text() for text in middle.texts] == ["#0", "#1"]
    assert caption(top).endswith("not firm")


def test_what_cannot_be_drawn_is_refused(spectrum):
    with pytest.raises(TypeError, match="must be a SpectrumFit, not Resonance"):
        f2f.plot.alternatives(spectrum.resonances[0])
    with pytest.raises(ValueError, match="channel must be"):
        f2f.plot.alternatives(spectrum, channel=1)
    with pytest.raises(ValueError, match="bins must be"):
        f2f.plot.alternatives(spectrum, bins=0)
    with pytest.raises(ValueError, match="needs the data"):
        f2f.plot.alternatives(f2f.from_dict(spectrum.to_dict()))
