"""Reading one channel's `data`, which are counts or measured points, and the window to fit them in."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import Observable, is_number, is_parameter
from .._data.containers import Bins
from .._data.events import Region
from .._data.exclusion import Stretches, cut_to, is_kept, joined, kept_shares
from .._data.forms import Data
from .._data.labels import AxisLabels
from .._data.point_checks import one_each
from .._data.points import Points, points_in
from .._data.reading import checked, contents_of, observable_of, own_window
from .._data.sorted_points import SortedPoints, order_within
from .._lazy import is_zfit, zfit_side
from .._model.resolution import PointSpreads
from .._model.response import Response


class GivenData(NamedTuple):
    """What a channel's `data` turned out to be.

    Attributes
    ----------
    data
        What is fitted: the part in the window that is not excluded.
    observable, axes
        The window, and what the caller's container calls the axes.
    n_entries
        How many bins or points a list with one number for each would have.
    points
        For measured points, the caller's own that lie in the window, in the caller's order.
    spreads
        For measured points, their resolution if it is given for each.
    """

    data: Data | SortedPoints
    observable: Observable
    axes: AxisLabels
    n_entries: int
    points: Points | None = None
    spreads: PointSpreads | None = None


def read_data_argument(
    data: Any,
    weights: Any,
    obs: Any,
    background: Any,
    resolution: Any,
    exclude: Stretches,
    *,
    may_be_empty: bool,
) -> GivenData:
    """Read a caller's `data`. The other arguments are the caller's too, and may set the window."""
    points = points_in(data)
    if points is None:
        return _read_counts(data, weights, obs, background, resolution, exclude, may_be_empty=may_be_empty)
    if weights is not None:
        raise TypeError("weights are for events, but data holds measured points, which have errors.")
    return _read_points(points, obs, background, resolution, exclude)


def _read_counts(
    given: Any,
    weights: Any,
    obs: Any,
    background: Any,
    resolution: Any,
    exclude: Stretches,
    *,
    may_be_empty: bool,
) -> GivenData:
    """Return the events or bins in the window. A gap that both they and their background have is excluded."""
    has_pdf = is_zfit(background, "interface.ZfitPDF")
    if obs is None and not has_pdf and isinstance(resolution, Response) and own_window(given, "data") is None:
        obs = resolution.edges[[0, -1]]
    observable = observable_of(given, obs, background)
    contents = contents_of(given, weights, Region(observable.window, observable.name, exclude), "data")
    data = checked(contents, observable.window, "data", exclude, may_be_empty=may_be_empty)

    gaps = zfit_side.gaps_of(background) if has_pdf else ()
    if gaps:
        bins = data.histogram
        is_in_a_gap = kept_shares(bins.edges[:-1], bins.edges[1:], gaps) == 0
        if not bins.variances[is_in_a_gap].any():
            exclude = joined([*exclude, *gaps])
            data = checked(contents, observable.window, "data", exclude, may_be_empty=may_be_empty)
    n_bins = data.histogram.counts.size if isinstance(contents, Bins) else 0
    return GivenData(data, observable, AxisLabels(contents.label), n_bins)


def _read_points(points: Points, obs: Any, background: Any, resolution: Any, exclude: Stretches) -> GivenData:
    """Return the points in the window. A point whose bin reaches into an excluded stretch is left out."""
    if isinstance(resolution, Response):
        raise TypeError(
            "A Response acts on events in bins, but data holds measured points. If they are counts, pass "
            "points.as_counts()."
        )
    has_pdf = not (background is None or isinstance(background, numbers.Integral))
    given_observable = observable_of(points, obs, background) if has_pdf or obs is not None else None
    in_window = order_within(points.x, None if given_observable is None else given_observable.window)
    span = SortedPoints.of(points, in_window).window
    observable = given_observable or Observable(span)

    x = points.x[in_window]
    half_widths = points.widths[in_window] / 2
    is_fitted = is_kept(x, exclude) & (kept_shares(x - half_widths, x + half_widths, exclude) == 1)
    fitted = in_window[is_fitted]  # indices of the caller's points, by increasing x
    if fitted.size < 2:
        raise ValueError("exclude leaves fewer than two points in the window.")
    data = replace(SortedPoints.of(points, fitted), excluded=cut_to(exclude, span))

    if has_pdf and np.ptp([*data.window, *observable.window]) > (1 + 1e-9) * observable.window.length:
        raise ValueError(f"background ends within a bin: the points' bins cover {data.window}.")
    n_places = np.unique(data.x).size
    if is_number(background) and background >= n_places:
        raise ValueError(
            f"background has degree {background}, but the window holds points at {n_places} places."
        )

    spreads = None
    is_one_for_all = callable(resolution) or is_parameter(resolution) or isinstance(resolution, str)
    if not is_one_for_all and np.ndim(resolution) > 0:
        sigmas = one_each(resolution, "resolution", points.x.size)
        if (sigmas < 0).any():
            raise ValueError(f"resolution must be non-negative, but the smallest is {sigmas.min():g}.")
        spreads = PointSpreads(data.x, data.widths, sigmas[fitted])
    points_in_window = points if given_observable is None else points.between(*observable.window)
    return GivenData(data, observable, points._axes, points.x.size, points_in_window, spreads)
