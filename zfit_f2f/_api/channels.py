"""The one reader of what a fit is given: its channels, its resonances and its constraints."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import Observable, ObsLike, as_count, as_flag, as_number, is_number, is_parameter
from .._data.containers import is_histogram
from .._data.events import Region
from .._data.exclusion import (
    ExcludeLike,
    Stretches,
    as_stretches,
    cut_to,
    is_kept,
    joined,
    kept_shares,
    require_reach,
)
from .._data.forms import Data
from .._data.labels import AxisLabels, Label
from .._data.points import CrossSections, Points, one_each, points_in
from .._data.reading import checked, contents_of, observable_of, own_window
from .._data.sorted_points import SortedPoints, order_within
from .._fit.spectrum.request import MAX_RESONANCES, Listed, Request
from .._lazy import is_zfit, zfit_side
from .._math.bases import MAX_DEGREE
from .._model.backgrounds import NoBackground
from .._model.constraints import Prior, as_priors, require_known
from .._model.detector import ResolutionLike, as_resolution, as_scale
from .._model.factor import FactorLike, as_factor, check_list_of_parts
from .._model.parameters import Parameter, mass_parameter
from .._model.radiation import Radiation, as_radiation
from .._model.resolution import PointSpreads, Resolution, require_resolvable
from .._model.response import Response
from .._model.setup import FitArguments, Source, pole_parameters

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

MAX_CHANNELS = 50


@dataclass(frozen=True, eq=False)
class Channel:
    """One spectrum of several that share their masses and widths: a final state, a category or an experiment.

    It has its own amplitudes and background. What it leaves unset comes from the call to `fit_spectrum`.

    Parameters
    ----------
    data, obs, weights, resolution, background, radiation, exclude, factor, interference, scale_error
        As for `fit_spectrum`. Pass ``resolution=0`` or ``factor=1`` for none where the call gives one.
    label : str, optional
        Its name in tables, figures and messages.
    """

    data: Any
    obs: ObsLike | None = None
    _: KW_ONLY
    resolution: ResolutionLike = None
    background: int | ZfitPDF | None = None
    radiation: Radiation | None = None
    exclude: ExcludeLike = ()
    label: str | None = None
    factor: FactorLike = None
    interference: bool | None = None
    scale_error: float | None = None
    weights: Any = None


def read_request(call: Channel, resonances: Any, constraints: Any, false_alarm: Any) -> Request:
    """Return the request. `call` holds the arguments that channels may have of their own."""
    if not (is_number(false_alarm) and 0 < false_alarm <= 0.5):
        error = ValueError if is_number(false_alarm) else TypeError
        raise error(f"false_alarm must be a number above 0 and at most 0.5, not {false_alarm!r}.")
    entries, is_open = _as_entries(resonances)
    sources = _read_channels(call, constraints, [value for entry in entries for value in entry])
    listed = tuple(_as_listed(sources, index, entry) for index, entry in enumerate(entries))
    _require_known(sources, [parameter for resonance in listed for parameter in resonance.model.parameters])
    return Request(sources, float(false_alarm), listed, is_open)


def read_for_one(
    call: Channel,
    m: Any = None,
    gamma: Any = None,
    remainder: Any = None,
    envelope: Any = False,
    constraints: Any = None,
    *,
    may_choose: bool = False,
    may_be_empty: bool = False,
) -> FitArguments:
    """Return the arguments of a fit of one pole, with the values that their parameters have now.

    If it `may_choose`, a background may be left open, and the envelope is for those channels that can have
    one.
    """
    if not isinstance(envelope, bool | np.bool_):
        raise TypeError("envelope must be True or False; the fit takes it from the background.")
    if remainder is not None:
        remainder = as_count(remainder, "remainder", 0, MAX_DEGREE)
    if (
        not may_choose
        and call.background is None
        and any(each.background is None for each in _as_channels(call.data))
    ):
        raise TypeError("background must be a zfit PDF or a degree, not None. fit_spectrum chooses one.")
    sources = _read_channels(call, constraints, [m, gamma], m, may_be_empty)
    if (
        envelope
        and not may_choose
        and any(each.interference and each.has_plain_polynomial for each in sources)
    ):
        raise ValueError("envelope needs a positive background, which a polynomial under points need not be.")
    pole = pole_parameters(sources, m, gamma)
    _require_known(sources, pole.parameters)
    return FitArguments(sources, pole, remainder, bool(envelope))


def read_counts_for_one(call: Channel, *others: Any, **named: Any) -> FitArguments:
    """Return the same for a function that takes only one spectrum of counts."""
    if points_in(call.data) is not None:
        raise TypeError("data holds measured points, and not counts. Fit those with fit or fit_spectrum.")
    if [each.data is call.data for each in _as_channels(call.data)] != [True]:
        raise TypeError("data holds channels, and not one spectrum. Fit those with fit or fit_spectrum.")
    return read_for_one(call, *others, **named)


def _read_channels(
    call: Channel, constraints: Any, elsewhere: list[Any], m: Any = None, may_be_empty: bool = False
) -> tuple[Source, ...]:
    """Return them. Parameters that are used `elsewhere` belong to poles, and `m` is the only pole's range."""
    priors = as_priors(constraints)
    shared_stretches = as_stretches(call.exclude)
    channels = _as_channels(call.data)
    if len(channels) > 1 and not (
        call.weights is None or isinstance(call.weights, str) or is_number(call.weights)
    ):
        raise TypeError(
            "weights cannot be shared by several channels, unless it names a column. Give each its own: "
            "Channel(events, weights=...)."
        )

    sources: list[Source] = []
    variations: dict[str, Prior] = {}
    for index, channel in enumerate(channels):
        unnamed = f"channel {index}" if len(channels) > 1 else "Data"
        label = unnamed if channel.label is None else channel.label
        try:
            source = _read_channel(
                channel,
                call,
                label,
                elsewhere,
                m,
                priors,
                variations,
                n_channels=len(channels),
                may_be_empty=may_be_empty,
            )
        except (TypeError, ValueError) as error:
            if channel.data is call.data:
                raise
            kind = TypeError if isinstance(error, TypeError) else ValueError
            which = f"{index}" if channel.label is None else f"{index} ({channel.label!r})"
            raise kind(f"In channel {which}: {error}") from error
        sources.append(source)

    for stretch in shared_stretches:
        require_reach(stretch, [source.observable.window for source in sources])
    priors += tuple(variations.values())
    priors += tuple(source.scale.prior for source in sources if source.scale is not None)
    return tuple(source._replace(priors=priors) for source in sources)


def _require_known(sources: Sequence[Source], of_poles: Sequence[Parameter]) -> None:
    parameters = list(of_poles)
    for source in sources:
        parameters += [*source.resolution.parameters, *getattr(source.background, "parameters", ())]
        parameters += [*source.factor.parameters, *([] if source.scale is None else [source.scale.parameter])]
    require_known(sources[0].priors, parameters)


def _as_channels(data: Any) -> list[Channel]:
    if isinstance(data, Channel):
        return [data]
    if not isinstance(data, list | tuple) or isinstance(data, CrossSections):
        return [Channel(data)]
    if not data:
        raise ValueError(
            "data is an empty list. Nothing can be fitted while data is empty: give events, a histogram or "
            "at least one Channel."
        )
    kinds = set(map(type, data))
    if kinds & {Points, CrossSections}:
        raise TypeError(
            "data is a list that holds points. Make each entry a Channel: [Channel(points), ...]."
        )
    if is_histogram(data[0]):
        raise TypeError(
            "data is a list that holds a histogram. Add histograms up, or make each a Channel: "
            "[Channel(histogram), ...]."
        )
    if not any(issubclass(kind, Channel) for kind in kinds):
        return [Channel(data)]
    for index, each in enumerate(data):
        if not isinstance(each, Channel):
            raise TypeError(
                f"data mixes channels with other things: data[{index}] is a {type(each).__name__}."
            )
    if len(data) > MAX_CHANNELS:
        raise ValueError(f"data has {len(data)} channels; the limit is {MAX_CHANNELS}.")
    return list(data)


def _as_entries(resonances: Any) -> tuple[list[Any], bool]:
    """Return a pair (m, gamma) for each resonance that is asked for, and whether to search for more."""
    if resonances is None:
        return [], True
    if isinstance(resonances, numbers.Integral):
        return [(None, None)] * as_count(resonances, "resonances", 0, MAX_RESONANCES), False
    if not isinstance(resonances, list | tuple | np.ndarray):
        raise TypeError(f"resonances must be None, an integer or a list of (m, gamma), not {resonances!r}.")
    if len(resonances) == 0:
        raise ValueError(
            "resonances is an empty list. Pass 0 for the background alone, or None to count them."
        )
    is_open = resonances[-1] is ...
    entries = list(resonances[:-1] if is_open else resonances)
    if len(entries) > MAX_RESONANCES:
        raise ValueError(f"resonances has {len(entries)} entries; the limit is {MAX_RESONANCES}.")
    for index, entry in enumerate(entries):
        if entry is ...:
            raise ValueError(f"resonances[{index}] is ..., which may only close the list.")
        if not (isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2):
            raise TypeError(f"resonances[{index}] must be a pair (m, gamma), not {entry!r}.")
    return entries, is_open


def _as_listed(sources: Sequence[Source], index: int, entry: Any) -> Listed:
    try:
        pole = pole_parameters(sources, *(None if is_number(each) else each for each in entry))
        parameters = pole.parameters
        starts = [
            as_number(each, parameter.name)
            if is_number(each)
            else parameter.start
            if parameter.is_placed
            else None
            for each, parameter in zip(entry, parameters, strict=True)
        ]
        for start, parameter in zip(starts, parameters, strict=True):
            if start is not None and not parameter.lower <= start <= parameter.upper:
                raise ValueError(
                    f"{parameter.name} starts at {start:g}, outside ({parameter.lower:g}, "
                    f"{parameter.upper:g})."
                )
    except (TypeError, ValueError) as error:
        raise type(error)(f"In resonances[{index}]: {error}") from error
    return Listed(pole, (starts[0], starts[1]))


def _read_channel(
    channel: Channel,
    call: Channel,
    label: str,
    elsewhere: list[Any],
    m: Any,
    priors: Sequence[Prior],
    variations: dict[str, Prior],
    *,
    n_channels: int,
    may_be_empty: bool,
) -> Source:
    if not isinstance(label, str):
        raise TypeError(f"label must be text, not {type(label).__name__}.")
    is_alone = n_channels == 1
    own = as_stretches(channel.exclude)
    exclude = own or as_stretches(call.exclude)
    background, given, radiation, factor, interference, scale_error, weights = (
        getattr(call if getattr(channel, name) is None else channel, name)
        for name in (
            "background",
            "resolution",
            "radiation",
            "factor",
            "interference",
            "scale_error",
            "weights",
        )
    )
    has_own_pdf = is_zfit(channel.background, "interface.ZfitPDF")
    obs = call.obs if channel.obs is None and not has_own_pdf else channel.obs
    if (points := points_in(channel.data)) is not None:
        if weights is not None:
            raise TypeError("weights are for events, but data holds measured points, which have errors.")
        data, observable, resolution = _read_points(points, obs, background, given, exclude)
        axes = points._axes
    else:
        data, observable, x_label = _read_counts(
            channel.data, weights, obs, background, given, exclude, may_be_empty
        )
        resolution = None
        axes = AxisLabels(x_label)
    radiation = as_radiation(radiation, data.window, may_be_initial=points is not None)
    for stretch in own:
        require_reach(stretch, [observable.window])
    centre = mass_parameter(m if is_alone else None, data.window).start
    resolution = resolution or as_resolution(given, centre, data.window)
    require_resolvable(resolution.core(centre, resolution.parameters.start).sigma, "resolution", data.window)
    n_sharing = n_channels if channel.factor is None else 1
    n_entries = data.n_places if points is None else points.x.size
    doubts = tuple(check_list_of_parts(factor, n_sharing, n_entries))
    factor = as_factor(factor, data.window, getattr(resolution.response, "window", None))
    data = replace(data, warnings=(*data.warnings, *doubts, *factor.warnings))
    if background is False:
        background = NoBackground(data.window, factor.under_background)
    elif isinstance(background, numbers.Integral):
        background = as_count(background, "background", 0, MAX_DEGREE)
    elif background is not None:
        pdf = background if is_alone or has_own_pdf else zfit_side.background_for_channel(background)
        background = zfit_side.background_of(
            pdf,
            [*elsewhere, *(parameter.source for parameter in (*resolution.parameters, *factor.parameters))],
            variations,
        )
    return Source(
        resolution.binned(data),
        observable,
        resolution,
        background,
        label,
        radiation,
        factor=factor.for_fit(resolution, priors),
        interference=interference is None or as_flag(interference, "interference"),
        scale=as_scale(scale_error),
        given=None if channel.data is call.data else replace(channel, data=None, weights=None),
        places=points
        and (
            points
            if obs is None and not is_zfit(background, "interface.ZfitPDF")
            else points.between(*observable.window)
        ),
        own_axes=axes,
    )


def _read_counts(
    given: Any,
    weights: Any,
    obs: Any,
    background: Any,
    resolution: Any,
    exclude: Stretches,
    may_be_empty: bool,
) -> tuple[Data, Observable, Label]:
    """Return the events or bins in the window. A gap that both they and their background have is excluded."""
    has_pdf = is_zfit(background, "interface.ZfitPDF")
    if obs is None and not has_pdf and isinstance(resolution, Response) and own_window(given, "data") is None:
        obs = resolution.edges[[0, -1]]
    observable = observable_of(given, obs, background)
    contents = contents_of(given, weights, Region(observable.window, observable.name, exclude), "data")
    data = checked(contents, observable.window, "data", exclude, may_be_empty=may_be_empty)
    if has_pdf and (gaps := zfit_side.gaps_of(background)):
        bins = data.histogram
        if not bins.variances[kept_shares(bins.edges[:-1], bins.edges[1:], gaps) == 0].any():
            exclude = joined([*exclude, *gaps])
            data = checked(contents, observable.window, "data", exclude, may_be_empty=may_be_empty)
    return data, observable, contents.label


def _read_points(
    points: Points, obs: Any, background: Any, spread: Any, exclude: Stretches
) -> tuple[Any, Observable, Resolution | None]:
    """Return the points in the window, and their resolution if it is given for each."""
    if isinstance(spread, Response):
        raise TypeError(
            "A Response acts on events in bins, but data holds measured points. If they are counts, pass "
            "points.as_counts()."
        )
    has_pdf = not (background is None or isinstance(background, numbers.Integral))
    observable = observable_of(points, obs, background) if has_pdf or obs is not None else None
    order = order_within(points.x, None if observable is None else observable.window)
    whole = SortedPoints.of(points, order).window
    x, half = points.x[order], points.widths[order] / 2
    order = order[is_kept(x, exclude) & (kept_shares(x - half, x + half, exclude) == 1)]
    if order.size < 2:
        raise ValueError("exclude leaves fewer than two points in the window.")
    data = replace(SortedPoints.of(points, order), excluded=cut_to(exclude, whole))
    own = whole if observable is None else observable.window
    if has_pdf and np.ptp([*data.window, *own]) > (1 + 1e-9) * own.length:
        raise ValueError(
            f"background ends within a bin: the points' bins cover ({data.window.low:g}, "
            f"{data.window.high:g})."
        )
    if is_number(background) and background >= (places := np.unique(data.x).size):
        raise ValueError(
            f"background has degree {background}, but the window holds points at {places} places."
        )
    observable = Observable(whole) if observable is None else observable
    if callable(spread) or is_parameter(spread) or isinstance(spread, str) or not np.ndim(spread):
        return data, observable, None
    if ((sigmas := one_each(spread, "resolution", points.x.size)) < 0).any():
        raise ValueError(f"resolution must be non-negative, but the smallest is {sigmas.min():g}.")
    return data, observable, PointSpreads(data.x, data.widths, sigmas[order])
