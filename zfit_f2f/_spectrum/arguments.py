"""The arguments of `fit_spectrum`, read and checked."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import zfit
from zfit.interface import ZfitPDF

from .._engine.backgrounds import background_of
from .._input.arguments import (
    ObsLike,
    as_count,
    as_number,
    as_space,
    as_window,
    is_number,
    pdf_window,
    require_same_observable,
    require_same_window,
)
from .._input.constraints import as_ties, require_known
from .._input.data.reading import own_window, read_data
from .._input.exclusion import (
    ExcludeLike,
    Stretches,
    as_stretches,
    cut_to,
    is_kept,
    kept_shares,
    require_reach,
)
from .._input.mass_and_width import mass_slot
from .._input.points.given import CrossSections, Points, one_each, points_in
from .._input.points.sorted import SortedPoints, order_within
from .._input.radiation import InitialStateRadiation, as_radiation
from .._input.resolution.gaussian import Resolution, ResolutionLike
from .._input.resolution.reading import as_resolution, require_resolvable
from .._input.resolution.spreads import PointSpreads
from ..pdf import SmoothBackground, TemplateBackground
from ..pdf._background import MAX_DEGREE, WithYield
from .request import MAX_RESONANCES, Request, Source, Wanted

MAX_CHANNELS = 50


@dataclass(frozen=True, eq=False)
class Channel:
    """One spectrum of several that share their masses and widths: a final state, a category or an experiment.

    It has its own amplitudes and background. What it leaves unset comes from the call to `fit_spectrum`.

    Parameters
    ----------
    data, obs, resolution, background, radiation, exclude
        As for `fit_spectrum`. Pass ``resolution=0`` for none where the call gives one.
    label : str, optional
        Its name in tables, figures and messages.
    """

    data: Any
    obs: ObsLike | None = None
    _: KW_ONLY
    resolution: ResolutionLike = None
    background: int | ZfitPDF | None = None
    radiation: InitialStateRadiation | None = None
    exclude: ExcludeLike = ()
    label: str | None = None


def read_request(call: Channel, resonances: Any, constraints: Any, false_alarm: Any) -> Request:
    """Return the request. `call` holds the arguments that channels may have of their own."""
    if not (is_number(false_alarm) and 0 < false_alarm <= 0.5):
        error = ValueError if is_number(false_alarm) else TypeError
        raise error(f"false_alarm must be a number above 0 and at most 0.5, not {false_alarm!r}.")
    ties, shared = as_ties(constraints), as_stretches(call.exclude)
    channels, entries = _as_channels(call.data), _as_entries(resonances)
    elsewhere = [each for entry in entries or () for each in entry]
    sources = []
    for index, channel in enumerate(channels):
        unnamed = f"channel {index}" if len(channels) > 1 else "Data"
        label = unnamed if channel.label is None else channel.label
        try:
            sources.append(_read_channel(channel, call, label, elsewhere, is_alone=len(channels) == 1))
        except (TypeError, ValueError) as error:
            if channel.data is call.data:
                raise
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"In channel {index}{'' if channel.label is None else f' ({label!r})'}: {error}"
            ) from error
    for stretch in shared:
        require_reach(stretch, [as_window(each.space) for each in sources])
    request = Request(tuple(each._replace(ties=ties) for each in sources), None, float(false_alarm))
    if entries is not None:
        request = request._replace(wanted=tuple(_wanted(request, *each) for each in enumerate(entries)))
    slots = [slot for each in request.wanted or () for slot in each.slots]
    for source in sources:
        slots += [*source.resolution.parameters.slots, *getattr(source.background, "slots", ())]
    require_known(ties, slots)
    return request


def _as_channels(data: Any) -> list[Channel]:
    if isinstance(data, Channel):
        return [data]
    if not isinstance(data, list | tuple) or isinstance(data, CrossSections):
        return [Channel(data)]
    if not data:
        raise ValueError("data is an empty list. Give events, a histogram or at least one Channel.")
    kinds = set(map(type, data))
    if kinds & {Points, CrossSections}:
        raise TypeError(
            "data is a list that holds points. Make each entry a Channel: [Channel(points), ...]."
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


def _as_entries(resonances: Any) -> list[Any] | None:
    if resonances is None:
        return None
    if isinstance(resonances, numbers.Integral):
        return [(None, None)] * as_count(resonances, "resonances", 0, MAX_RESONANCES)
    if not isinstance(resonances, list | tuple | np.ndarray):
        raise TypeError(f"resonances must be None, an integer or a list of (m, gamma), not {resonances!r}.")
    if len(resonances) == 0:
        raise ValueError(
            "resonances is an empty list. Pass 0 for the background alone, or None to count them."
        )
    if len(resonances) > MAX_RESONANCES:
        raise ValueError(f"resonances has {len(resonances)} entries; the limit is {MAX_RESONANCES}.")
    for index, each in enumerate(resonances):
        if not (isinstance(each, list | tuple | np.ndarray) and len(each) == 2):
            raise TypeError(f"resonances[{index}] must be a pair (m, gamma), not {each!r}.")
    return list(resonances)


def _wanted(request: Request, index: int, entry: Any) -> Wanted:
    try:
        slots = request.slots(*(None if is_number(each) else each for each in entry))
        starts = [
            as_number(each, slot.name) if is_number(each) else None if slot.source is None else slot.start
            for each, slot in zip(entry, slots, strict=True)
        ]
        for start, slot in zip(starts, slots, strict=True):
            if start is not None and not slot.lower <= start <= slot.upper:
                raise ValueError(
                    f"{slot.name} starts at {start:g}, outside ({slot.lower:g}, {slot.upper:g})."
                )
    except (TypeError, ValueError) as error:
        raise type(error)(f"In resonances[{index}]: {error}") from error
    return Wanted(slots, (starts[0], starts[1]))


def _read_channel(
    channel: Channel, call: Channel, label: str, elsewhere: list[Any], *, is_alone: bool
) -> Source:
    if not isinstance(label, str):
        raise TypeError(f"label must be text, not {type(label).__name__}.")
    own = as_stretches(channel.exclude)
    exclude = own or as_stretches(call.exclude)
    background, given, radiation = (
        getattr(call if getattr(channel, name) is None else channel, name)
        for name in ("background", "resolution", "radiation")
    )
    has_own_pdf = isinstance(channel.background, zfit.interface.ZfitPDF)
    obs = call.obs if channel.obs is None and not has_own_pdf else channel.obs
    if (points := points_in(channel.data)) is not None:
        data, space, resolution = _read_points(points, obs, background, given, exclude)
        radiation = as_radiation(radiation, data.window)
    elif radiation is not None:
        raise ValueError(
            "radiation is for Points that are a visible cross section, not for events or histograms. In a "
            "measured mass, radiation is a tail of the resolution: give that as a PDF. If other channels "
            "hold points, give radiation to those alone."
        )
    else:
        space = _space_of(channel.data, obs, background)
        data = read_data(channel.data, as_window(space), space.obs[0], exclude=exclude)
        resolution = None
    for stretch in own:
        require_reach(stretch, [as_window(space)])
    centre = mass_slot(None, data.window).start
    resolution = resolution or as_resolution(given, centre)
    require_resolvable(resolution.core(centre, resolution.parameters.start).sigma, "resolution", data.window)
    if isinstance(background, numbers.Integral):
        background = as_count(background, "background", 0, MAX_DEGREE)
    elif background is not None:
        pdf = background if is_alone or has_own_pdf else _for_one_of_several(background)
        background = background_of(pdf, [*elsewhere, *(slot.source for slot in resolution.parameters.slots)])
    return Source(data, space, resolution, background, label, radiation)


def _read_points(
    points: Points, obs: Any, background: Any, spread: Any, exclude: Stretches
) -> tuple[Any, zfit.Space, Resolution | None]:
    """Return the points in the window, and their resolution if it is given for each."""
    has_pdf = not (background is None or isinstance(background, numbers.Integral))
    space = _space_of(points, obs, background) if has_pdf or obs is not None else None
    order = order_within(points.x, None if space is None else as_window(space))
    whole = SortedPoints.of(points, order).window
    x, half = points.x[order], points.widths[order] / 2
    order = order[is_kept(x, exclude) & (kept_shares(x - half, x + half, exclude) == 1)]
    if order.size < 2:
        raise ValueError("exclude leaves fewer than two points in the window.")
    data = replace(SortedPoints.of(points, order), excluded=cut_to(exclude, whole))
    if has_pdf and np.ptp([*data.window, *(own := as_window(space))]) > (1 + 1e-9) * own.length:
        raise ValueError(
            f"background ends within a bin: the points' bins cover ({data.window.low:g}, "
            f"{data.window.high:g})."
        )
    if is_number(background) and background >= (places := np.unique(data.x).size):
        raise ValueError(
            f"background has degree {background}, but the window holds points at {places} places."
        )
    space = as_space(whole) if space is None else space
    if callable(spread) or isinstance(spread, zfit.interface.ZfitParameter | str) or not np.ndim(spread):
        return data, space, None
    if ((sigmas := one_each(spread, "resolution", points.x.size)) < 0).any():
        raise ValueError(f"resolution must be non-negative, but the smallest is {sigmas.min():g}.")
    return data, space, PointSpreads(data.x, data.widths, sigmas[order])


def _space_of(data: Any, obs: Any, background: Any) -> zfit.Space:
    if isinstance(obs, zfit.Space) and obs.is_binned:
        obs = obs.with_binning(None)
    if not (background is None or isinstance(background, numbers.Integral)):
        if is_number(background):
            raise TypeError(f"background must be None, an integer degree or a zfit PDF, not {background!r}.")
        window = pdf_window(background, "background")
        if obs is not None:
            require_same_window(window, "background", as_window(obs), "obs")
            require_same_observable(background.obs[0], "background", as_space(obs).obs[0], "obs")
        return background.space
    if obs is not None:
        return as_space(obs)
    if (own := own_window(data, "data")) is None:
        raise ValueError("obs is missing: bare events have no window of their own. Pass obs=(low, high).")
    return data.space.with_binning(None) if hasattr(data, "space") else as_space(own)


def _for_one_of_several(pdf: Any) -> Any:
    """Return the call's background with a yield, and if it is ours a shape, that no other channel shares."""
    if type(pdf) is SmoothBackground:
        return pdf.copy(extended=None, **({"coeffs": None} if pdf.get_params(is_yield=False) else {}))
    if type(pdf) is TemplateBackground:
        return pdf.copy(extended=None, _coefficients=None)
    return WithYield(pdf) if pdf.is_extended else pdf
