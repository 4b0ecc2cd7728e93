"""Figures in a collaboration's style and in the caller's axes, measured as they are drawn."""

import contextlib
import dataclasses
import functools
import io
import itertools
import pickle
import warnings

import matplotlib
import matplotlib.style
import mplhep
import numpy as np
import pytest
import two_readings
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1 import make_axes_locatable
from rendered import drawn_texts, faults, holds, meet

import zfit_f2f as f2f
from zfit_f2f._api.results.hypotheses import UpperLimit

EDGES = np.linspace(50, 200, 76)
X = EDGES[1:] - 1
STYLES = {"default": "default", "CMS": mplhep.style.CMS, "ATLAS": mplhep.style.ATLAS}


def counts(*masses, size=3000, slope=100):
    peaks = sum(0.6 / (1 + ((X - m) / 3) ** 2) for m in masses)
    return np.random.default_rng(3).poisson(size * np.exp(-X / slope) * (1 + peaks)), EDGES


def upper_limit():
    values = np.linspace(0.1, 4, 20)
    bands = np.exp(-((values / np.array([[0.3], [0.5], [0.8], [1.2], [1.7]])) ** 2))
    expected = (0.5, 0.9, 1.4, 2.1, 2.9)
    return UpperLimit(2.1, expected, 0.95, 0.3, values, bands[3], bands, None, True, (), "$coupling_")


def search(widths=(0, 0.02, 0.05), **options):
    options |= {"relative": True, "interference": False, "resolution": 1, "progress": False}
    return f2f.scan(counts(70, slope=25), 1, np.linspace(60, 190, 14), widths, **options)


RESULTS = {
    "one": lambda: f2f.fit(counts(125, size=3e6), 1),
    "three": lambda: f2f.fit_spectrum(counts(62, 150, 160), resonances=3, background=1, exclude=(90, 110)),
    "readings": two_readings.fitted,
    "channels": lambda: f2f.fit([f2f.Channel(counts(125), label=name) for name in ("barrel", "end cap")], 1),
    "toys": lambda: f2f.fit_spectrum(counts(125), resonances=1, background=1).toys(5, seed=1, progress=False),
    "scan": lambda: search(factor=50, exclude=[(100, 114), (126, 140)]),
    "limits": lambda: result("scan").limits(),
    "upper limit": upper_limit,
}
FIGURES = {
    "fit": (f2f.plot.fit, "one", {}),
    "spectrum": (f2f.plot.fit, "three", {"log": True}),
    "alternatives": (f2f.plot.alternatives, "readings", {}),
    "coefficients": (f2f.plot.coefficients, "one", {"n_modes": 30}),
    "contour": (f2f.plot.contour, "one", {}),
    "scan": (f2f.plot.scan, "scan", {}),
    "limits": (f2f.plot.limit, "limits", {}),
    "upper limit": (f2f.plot.limit, "upper limit", {}),
    "toys": (f2f.plot.toys, "toys", {}),
}


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        yield


@functools.cache
def result(name):
    with quietly():
        return RESULTS[name]()


def draw(name, **options):
    function, of, own = FIGURES[name]
    return function(result(of), **own | options)


def add_label(style, ax):
    if style != "default":
        getattr(mplhep, style.lower()).label("Preliminary", data=True, lumi=139, ax=ax)


def appearing(figure):
    return [text.get_text() for text in drawn_texts(figure)[0]]


@pytest.mark.parametrize("style", ["CMS", "ATLAS"])
@pytest.mark.parametrize("name", FIGURES)
def test_nothing_collides_in_the_axes_of_a_plain_figure(name, style):
    with matplotlib.style.context(STYLES[style]):
        ax, settings = Figure().subplots(), dict(matplotlib.rcParams)
        assert draw(name, ax=ax, unit="GeV", title="A title") is ax.figure
        assert dict(matplotlib.rcParams) == settings
        assert ax.figure.gca() is ax  # which is where mplhep writes by default
        add_label(style, ax)
        assert faults(ax.figure) == []
    assert ax.lines
    whole = ax.get_subplotspec().get_position(ax.figure).transformed(ax.figure.transFigure)
    assert all(holds(whole, each.bbox) for each in ax.figure.axes)


@pytest.mark.parametrize(
    ("name", "style"), [*((name, "default") for name in FIGURES), ("fit", "CMS"), ("limits", "ATLAS")]
)
def test_nothing_collides_in_a_new_figure(name, style):
    with matplotlib.style.context(STYLES[style]):
        figure = draw(name, unit="GeV", title="A title")
        add_label(style, figure.axes[0])
        assert faults(figure) == []


def test_the_measure_sees_each_kind_of_fault():
    ax = Figure().subplots()
    ax.plot([0, 1], [1, 0], label="line")
    assert faults(ax.figure) == []
    ax.legend(loc="center")
    ax.set_ylabel("long " * 30)
    ax.set_title("left " * 9, loc="left"), ax.set_title("right " * 9, loc="right")
    assert all(fault in str(faults(ax.figure)) for fault in ("covers data", "is clipped", "meets"))


@pytest.mark.parametrize("style", STYLES)
def test_real_data(style, public_data):
    histogram, edges = f2f.datasets.atlas_dilepton("ee")
    muons = {"radiation": f2f.FinalStateRadiation("mu", "GeV"), "resolution": f2f.FittedResolution()}
    with quietly():
        fits = [
            (f2f.fit(np.histogram(f2f.datasets.cms_z_mumu(), 60, (60, 120)), 1, **muons), False),
            (f2f.fit_spectrum(f2f.datasets.babar_pipi(), (0.6, 0.95), resonances=2, background=0), False),
            (f2f.fit_spectrum((histogram, edges), edges[[9, 79]], resonances=0, background=4), True),
        ]
    with matplotlib.style.context(STYLES[style]):
        for each, log in fits:
            f2f.plot.fit(each, ax=(ax := Figure().subplots()), unit="GeV", log=log)
            add_label(style, ax)
            assert faults(ax.figure) == []


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_the_callers_other_axes_stay_as_they_are(layout):
    figure = Figure((12, 9), layout=layout)
    (first, second), (other, third) = figure.subplots(2, 2)
    other.plot([1, 2], [3, 4])

    def described():
        place = None if layout else other.get_position().bounds
        return place, other.axis(), other.xaxis.get_major_formatter(), other.get_children()

    before = described()
    f2f.plot.fit(result("channels"), ax=[first, second], unit="GeV")
    draw("scan", ax=third, unit="GeV")
    assert faults(figure) == []
    assert described() == before
    assert [each.get_title("left") for each in (first, second)] == ["barrel", "end cap"]


@pytest.mark.parametrize("kind", ["subfigure", "added", "inset", "shared"])
def test_any_axes_will_do(kind):
    figure = Figure((12, 6), layout="constrained" if kind == "subfigure" else None)
    if kind == "subfigure":
        ax = figure.subfigures(1, 2)[1].subplots()
    elif kind == "shared":
        ax, larger = figure.subplots(1, 2, sharey=True)
        with quietly():
            f2f.plot.fit(f2f.fit(counts(125, size=9e6), 1), ax=larger)
    else:
        ax = figure.add_axes((0.55, 0.1, 0.4, 0.8))
    if kind == "inset":
        ax.set_axis_off()
        ax = ax.inset_axes((0.1, 0.1, 0.8, 0.8))
    assert draw("fit", ax=ax) is figure
    assert [each for each in faults(figure) if kind != "inset" or "Axes(0.55,0.1;" not in each] == []
    *_, middle, bottom = figure.axes
    assert ax.bbox.y0 > middle.bbox.y1 > middle.bbox.y0 > bottom.bbox.y1
    assert ax.bbox.intervalx == pytest.approx(bottom.bbox.intervalx)
    if kind == "shared":
        assert ax.get_ylim()[1] > larger.lines[0].get_ydata().max()
    else:
        assert ax.bbox.x0 > figure.bbox.width / 2


def test_channels_share_one_axes():
    ax = Figure((11, 5)).subplots()
    figure = f2f.plot.fit(result("channels"), ax=ax)
    assert faults(figure) == []
    first, second = figure.axes[::3]
    assert first is ax
    assert first.bbox.size == pytest.approx(second.bbox.size)


def test_later_changes_are_followed_and_the_callers_choices_kept():
    figure = draw("spectrum", ax=(ax := Figure().subplots()), log=False)
    figure.set_size_inches(5, 7)
    ax.set(xscale="log", xlabel="Mass")
    ax.text(0.95, 0.95, "A remark\nin two lines", transform=ax.transAxes, ha="right", va="top")
    figure.tight_layout()
    assert faults(figure) == []
    assert figure.axes[-1].get_xlabel() == "Mass"
    ax.set_ylim(0, 2000)
    own = ax.legend(loc="lower left")
    for kind in ("pdf", "svg"):
        figure.savefig(io.BytesIO(), format=kind, bbox_inches="tight")
    assert (ax.get_ylim(), ax.get_legend()) == ((0, 2000), own)
    assert own.get_bbox_to_anchor().bounds == ax.bbox.bounds


def test_a_figure_can_be_pickled_and_its_axes_used_again():
    figure = pickle.loads(pickle.dumps(draw("fit")))
    assert faults(figure) == []
    (ax := figure.axes[0]).clear()
    draw("contour", ax=ax)
    assert figure.axes == [ax]
    assert faults(figure) == []
    assert ax.bbox.height > 0.85 * figure.bbox.height
    assert "m" in appearing(figure)


@pytest.mark.parametrize(
    ("chosen", "error", "message"),
    [
        (lambda axes: axes[0].figure, TypeError, "Axes or a list of them, not Figure"),
        (lambda axes: [axes[0], "b"], TypeError, "not str"),
        (lambda axes: axes, ValueError, "one axes, or 2 different ones.*holds 3"),
        (lambda axes: [axes[0]] * 2, ValueError, "2 different ones"),
        (lambda axes: [axes[0], Figure().subplots()], ValueError, "one figure"),
    ],
)
def test_wrong_axes_are_refused_before_anything_is_drawn(chosen, error, message):
    axes = Figure().subplots(3)
    with pytest.raises(error, match=message):
        f2f.plot.fit(result("channels"), ax=chosen(axes))
    assert axes[0].figure.axes == list(axes)
    assert not any(each.has_data() for each in axes)


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_takes_its_labels_as_mathtext(name):
    labels = {"xlabel": r"$m_{\mu\mu}$", "ylabel": r"$\sigma$"}
    figure = draw(name, ax=Figure().subplots(), unit="$a_$", **labels)
    texts = [axis.label for each in figure.axes for axis in (each.xaxis, each.yaxis)]
    for given_label in labels.values():
        found = [each for each in texts if each.get_text().startswith(given_label)]
        assert found
        assert all(each.get_parse_math() and each.get_visible() for each in found)


def test_a_unit_beside_mathtext_looks_as_it_does_by_itself():
    def width(xlabel, unit):
        panel = draw("upper limit", ax=Figure().subplots(), xlabel=xlabel, unit=unit).axes[0]
        return panel.xaxis.label.get_window_extent().width

    unit = r"$\alpha$"
    assert width("$x$", unit) - width("$x$", "") == pytest.approx(width("x", unit) - width("x", ""), abs=4)
    assert width(unit, "") < width("$x$", "") + 4


@settings(max_examples=12)
@given(texts=st.tuples(*[st.lists(st.sampled_from([*"$$$\\{}_^a\n", r"\mu", r"\no"]), max_size=6)] * 2))
def test_no_label_or_unit_stops_a_figure(texts):
    label, unit = map("".join, texts)
    figure = draw("upper limit", ax=Figure().subplots(), xlabel=label, ylabel=label, unit=unit, title=unit)
    figure.draw_without_rendering()
    assert figure.axes[0].get_ylabel() == label


def test_mathtext_that_does_not_parse_is_drawn_as_it_is():
    figure = draw("upper limit", xlabel=r"$\nosuchcommand$", unit="$")
    assert r"$\nosuchcommand$ [$]" in appearing(figure)


def test_the_names_of_close_resonances_stand_apart_and_around_them():
    middle = draw("spectrum", ax=Figure((2.5, 5)).subplots()).axes[1]
    boxes = drawn_texts(middle.figure)[0]
    _, one, other = (boxes[each] for each in middle.texts)
    assert one.x1 < other.x0
    assert (one.x1 + other.x0) / 2 == pytest.approx(middle.transData.transform((155, 0))[0], abs=2)


def test_an_upper_limit_is_named_by_its_parameter():
    texts = "\n".join(appearing(draw("upper limit")))
    assert "$coupling_ < 2.1" in texts
    assert "\N{GREEK CAPITAL LETTER GAMMA}" not in texts


def test_a_scan_is_drawn_from_its_numbers_alone():
    texts = appearing(f2f.plot.scan(f2f.from_dict(result("scan").to_dict()), unit="GeV"))
    assert {"\N{GREEK CAPITAL LETTER GAMMA} / m", "Local significance, one-sided"} <= set(texts)


def test_limits_name_relative_widths_and_their_factor_and_show_a_point_between_gaps():
    limits = f2f.from_dict(result("limits").to_dict())
    assert limits.valid[5:8, 0].tolist() == [False, True, False]
    figure = f2f.plot.limit(limits, unit="GeV")
    assert [each.get_title("right")[2:] for each in figure.axes] == ["/ m = 0%", "/ m = 2%", "/ m = 5%"]
    assert figure.axes[0].get_ylabel() == "Limit on the strength per unit factor"
    inner = figure.axes[0].collections[0].get_paths()
    assert any(each.contains_point((123, limits.expected[2, 6, 0])) for each in inner)
    assert not any(each.contains_point((110, limits.expected[2, 6, 0])) for each in inner)


def test_limits_from_toys_are_not_marked_as_doubtful():
    with quietly():
        found = f2f.scan(counts(slope=25), 1, [180], [0], interference=False, resolution=2, progress=False)
        asymptotic, toys = found.limits(), found.limits(n_toys=100, seed=1)
    for limits, label in (asymptotic, "Few events"), (toys, "From toys"):
        figure = f2f.plot.limit(limits)
        assert {"Few events", "From toys"} & set(appearing(figure)) == {label}
        assert figure.axes[0].get_ylabel() == "Limit on the strength"


def test_a_scan_in_which_every_point_failed_is_drawn():
    scan = result("scan")
    unknown = np.full(scan.q.shape, np.nan)
    failed = dataclasses.replace(scan, q=unknown, p0=unknown, significance=unknown, valid=unknown > 0)
    assert {"No result", "Largest"} & set(appearing(f2f.plot.scan(failed))) == {"No result"}


@pytest.mark.parametrize("name", FIGURES)
def test_twins_lie_on_their_panels_and_a_figure_outlives_its_panels(name):
    figure = draw(name, ax=Figure(figsize=(8, 8), dpi=50).subplots(), title="A title")
    panels = list(figure.axes)
    twins = {panels[0].twinx(): panels[0], panels[-1].twiny(): panels[-1]}
    boxes, _ = drawn_texts(figure)
    assert all(holds(figure.bbox, box) for box in boxes.values())
    for twin, panel in twins.items():
        np.testing.assert_allclose(twin.bbox.bounds, panel.bbox.bounds)
        labelled = twin.yaxis.get_tightbbox() or twin.bbox
        assert not any(meet(labelled, other.bbox) for other in panels if other is not panel)
        twin.remove()
    assert not any(meet(one.bbox, other.bbox) for one, other in itertools.combinations(panels, 2))

    if len(panels) > 1:
        panels[-1].remove()
    panels[0].clear()
    figure.savefig(io.BytesIO(), format="raw")
    panels[0].remove()
    pickle.loads(pickle.dumps(figure)).savefig(io.BytesIO(), format="raw")


@pytest.mark.parametrize("remove", [Axes.remove, lambda panel: panel.figure.delaxes(panel)])
def test_the_other_panels_take_the_room_and_the_label_of_one_that_is_removed(remove):
    figure = draw("fit", xlabel="Mass", ax=Figure().subplots())
    _, middle, pulls = figure.axes
    foot = pulls.bbox.y0
    remove(pulls)
    assert {"Mass", "100"} <= set(appearing(figure))
    assert middle.bbox.y0 == pytest.approx(foot)
    assert faults(figure) == []


@pytest.mark.parametrize(("layout", "beside"), [("constrained", 0), (None, 2), ("tight", "a divider")])
def test_a_colour_bar_and_an_inset_cover_no_other_panel(layout, beside):
    figure = draw("fit", ax=Figure(layout=layout, dpi=50).subplots())
    top = figure.axes[0]
    inset = top.inset_axes([0.1, 0.1, 0.3, 0.3])
    if beside == "a divider":
        figure.colorbar(ScalarMappable(), cax=make_axes_locatable(top).append_axes("right", "5%", pad=0.1))
    else:
        figure.colorbar(ScalarMappable(), ax=figure.axes[beside])
    drawn_texts(figure)
    assert holds(top.bbox, inset.bbox)
    assert not any(meet(one.bbox, other.bbox) for one, other in itertools.combinations(figure.axes, 2))


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_that_is_cropped_as_in_a_notebook_keeps_its_panels(name):
    figure = draw(name)
    panels = list(figure.axes)
    twin = panels[0].twinx()
    drawn_texts(figure)
    sizes = [panel.bbox.size for panel in (*panels, twin)]
    as_saved = []
    figure.canvas.mpl_connect(
        "draw_event", lambda _: as_saved.append([panel.bbox.size for panel in (*panels, twin)])
    )
    figure.savefig(io.BytesIO(), format="raw", bbox_inches="tight", dpi=figure.dpi)
    np.testing.assert_allclose(as_saved[-1], sizes, atol=3)
    drawn_texts(figure)
    np.testing.assert_allclose([panel.bbox.size for panel in (*panels, twin)], sizes, atol=3)
