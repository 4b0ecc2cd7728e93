"""The colours, words and numbers that all figures share."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import is_math_text
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import ScalarFormatter
from matplotlib.typing import ColorType

from .._api.records.estimates import Estimate
from .._api.records.listings import NOT_FIRM
from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import Resonance
from .._math.digits import EXACT_DIGITS, distinct_format
from .._model.fitted import FittedChannel

GAMMA, SIGMA = "\N{GREEK CAPITAL LETTER GAMMA}", "\N{GREEK SMALL LETTER SIGMA}"
# From the palette of Okabe and Ito, which the colour-blind can tell apart.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#777777"
PURPLE, SKY_BLUE = "#CC79A7", "#56B4E9"
# The field's bands, in shades that differ in lightness too.
GREEN, YELLOW = "#009E73", "#F0E442"
# Users' text is drawn as it is, never read as mathematics or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SMALLEST_FONT = 5.0  # points, to which a text may shrink
_CROWDED = 150  # points, which at their usual size would hide a curve
_PLAIN = 1e-3, 1e6  # the range of the largest tick that needs no power of ten
_DIGIT = 0.64  # of the font's size, in the widest of the usual fonts


def font_size(key: str) -> float:
    """Return one of the style's font sizes, in points."""
    return FontProperties(size=matplotlib.rcParams[key]).get_size_in_points()  # type: ignore[index]


def marker_size(size: float) -> float:
    """Return the size of a marker in this style, given that in matplotlib's own."""
    return size * math.sqrt(font_size("axes.labelsize") / 10)


def ink() -> ColorType:
    """Return the colour of data, which is black unless the style is dark."""
    return matplotlib.rcParams["text.color"]


def points_style(count: int) -> dict[str, Any]:
    """Return how to draw data with their errors."""
    size = marker_size(1.8 if count > _CROWDED else 3)
    return {"fmt": "o", "color": ink(), "markersize": size, "linewidth": marker_size(0.8)}


def require(result: object, *kinds: type) -> None:
    """Refuse to draw a result of another kind."""
    if not isinstance(result, kinds):
        raise TypeError(
            f"result must be a {' or '.join(kind.__name__ for kind in kinds)}, not {type(result).__name__}."
        )


def set_label(axis: Axis, given: str | None, default: str, unit: str = "") -> None:
    """Label an axis. What the caller has `given` may hold mathtext, but the default and the unit never do."""
    ending = f" [{unit}]" if unit else ""
    if given is not None and any(map(is_math_text, str(given).splitlines())):
        axis.set_label_text(str(given) + ending.replace("$", r"\$"), parse_math=True, usetex=False)
        try:
            axis.label.get_window_extent()
        except (ValueError, RecursionError):
            pass  # it is no mathtext after all
        else:
            return
    axis.set_label_text(f"{default if given is None else given}{ending}", **LITERAL)


def joined(*parts: str) -> str:
    """Return a title of those parts that are not empty."""
    return ": ".join(filter(None, parts))


def signal_name(channel: FittedChannel) -> str:
    """Return what to call the poles' part of a fit, which with interference is more than the resonances."""
    return "Effective signal" if channel.setup.interference else "Signal"


def caption_of(result: Resonance | ResonanceFit, unit: str, *, valid: bool) -> str:
    """Return the fitted mass and width, which are marked if the resonance is not firm."""
    lines = [f"m = {with_unit(result.m, unit)}", f"{GAMMA} = {with_unit(result.gamma, unit)}"]
    if result.sheet:  # a propagator's own m and gamma may be far from its pole
        pole = result.pole
        lines += [f"Pole: m = {with_unit(pole.m, unit)}", f"Pole: {GAMMA} = {with_unit(pole.gamma, unit)}"]
    if isinstance(result, Resonance) and not result.is_firm:
        lines.append(NOT_FIRM.capitalize())
    return joined_caption(lines, valid=valid)


def with_unit(estimate: Estimate, unit: str) -> str:
    """Return a value and its error with their unit, which comes before the remark that it was fixed."""
    number, bracket, remark = str(estimate).partition(" (")
    return f"{number} {unit}".rstrip() + bracket + remark


def joined_caption(lines: list[str], *, valid: bool = True) -> str:
    """Return a caption, which says so if its fit is not valid."""
    return "\n".join(lines + ([] if valid else ["FIT NOT VALID"])).replace("+-", "\N{PLUS-MINUS SIGN}")


def pull_panel(panel: Axes, x: np.ndarray, pulls: np.ndarray, widths: float | np.ndarray | None) -> None:
    """Draw pulls as bars, or as points if they have no widths."""
    if widths is None:
        panel.plot(x, pulls, "o", color=GREY, markersize=points_style(x.size)["markersize"])
    else:
        panel.bar(x, pulls, widths, color=GREY, linewidth=0)
    for level in (-2, 2):
        panel.axhline(level, color=GREY, linestyle=":", linewidth=0.8)
    reach = max(3.5, 1.1 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
    tick = max(2, float(f"{0.6 * reach:.1g}"))
    panel.set(ylabel="Pull", ylim=(-reach, reach), yticks=[-tick, 0, tick])


class TickLabels(ScalarFormatter):
    """Numbers that stand by themselves, at as many of the ticks as have room for one.

    A common offset or power of ten would be written where a title, a label or the next panel is. If the axis
    `is_below` another, its top is kept free for the lowest number of that one.
    """

    def __init__(self, *, is_below: bool = False) -> None:
        super().__init__(useOffset=False, useMathText=False, usetex=False)
        self.set_scientific(False)
        self._is_below = is_below

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Return the labels, of which some may be empty."""
        labels = super().format_ticks(list(values))
        axis: Any = self.axis
        is_x = axis is axis.axes.xaxis
        low, high = axis.get_view_interval()
        if not _PLAIN[0] <= max(abs(low), abs(high)) < _PLAIN[1]:
            labels = _with_powers(values, high - low)
        size = axis.majorTicks[0].label1.get_fontsize() * axis.figure.dpi / 72
        length = axis.axes.bbox.size[0 if is_x else 1]
        places = (np.asarray(values) - low) / (high - low) * length
        longest = max((len(re.sub(r"\\mathdefault|imes|[\\${}^]", "", each)) for each in labels), default=0)
        room = size * (_DIGIT * longest + 0.5 if is_x else 1.1)
        last, end = -math.inf, length + 0.5 - 0.6 * size * self._is_below
        for index in np.argsort(places):
            if -0.5 <= places[index] <= end and places[index] - last >= room:
                last = places[index]
            else:
                labels[index] = ""
        return labels


def _with_powers(values: Sequence[float], span: float) -> list[str]:
    """Return ticks in scientific notation, with the digits that tell them apart. The axis is `span` long."""
    spec = distinct_format(values, EXACT_DIGITS)
    labels = []
    for value in values:
        rounded = Decimal(format(value, spec)).normalize()
        power = rounded.adjusted()
        mantissa = ScalarFormatter.fix_minus(f"{rounded.scaleb(-power):f}")
        is_zero = abs(value) < 1e-9 * abs(span)
        labels.append("0" if is_zero else mantissa + rf"$\mathdefault{{\times10^{{{power}}}}}$")
    return labels
