"""The one reader of what a fit is given: its channels, its resonances and its constraints."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import ObsLike, as_count, as_flag, is_number
from .._data.containers import is_histogram
from .._data.exclusion import (
    ExcludeLike,
    as_stretches,
    require_reach,
)
from .._data.forms import Data, Histogram
from .._data.points import CrossSections, Points, points_in
from .._data.reading import MAX_BINS
from .._fit.spectrum.request import MAX_RESONANCES, Listed, Request
from .._lazy import is_zfit, zfit_side
from .._math.bases import MAX_DEGREE
from .._model.backgrounds import NoBackground
from .._model.constraints import Prior, as_priors, require_known
from .._model.cusps import CuspsLike, as_cusps, require_near, with_cusps
from .._model.detector import ResolutionLike, as_resolution, as_scale
from .._model.factor import FactorLike, as_factor, check_list_of_parts
from .._model.incoherent import with_incoherent
from .._model.parameters import Parameter, mass_parameter, start_of
from .._model.phase_space import PhaseSpace
from .._model.propagator_argument import Propagator, model_of
from .._model.radiation import Radiation, as_radiation
from .._model.resolution import require_resolvable
from .._model.setup import FitArguments, Source, pole_parameters, span_of
from .data_argument import read_data_argument

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

MAX_CHANNELS = 50

_INHERITED = (
    "weights",
    "background",
    "resolution",
    "radiation",
    "factor",
    "interference",
    "scale_error",
    "cusps",
    "incoherent",
)


@dataclass(frozen=True, eq=False)
class Channel:
    """One spectrum of several that share their masses and widths: a final state, a category or an experiment.

    It has its own amplitudes and background. What it leaves unset comes from the call to `fit_spectrum`.

    Parameters
    ----------
    data, obs, weights, resolution, background, radiation, exclude, factor, interference, scale_error
        As for `fit_spectrum`. Pass ``resolution=0`` or ``factor=1`` for none where the call gives one.
    cusps, incoherent
        As for `fit_spectrum`. Pass ``[]`` for none where the call gives some.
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
    cusps: CuspsLike = None
    incoherent: Any = None


def read_request(call: Channel, resonances: Any, constraints: Any, false_alarm: Any) -> Request:
    """Return the request. `call` holds the arguments that channels may have of their own."""
    if not (is_number(false_alarm) and 0 < false_alarm <= 0.5):
        error = ValueError if is_number(false_alarm) else TypeError
        raise error(f"false_alarm must be a number above 0 and at most 0.5, not {false_alarm!r}.")
    entries, is_open = _as_entries(resonances)
    propagators = [entry for entry in entries if isinstance(entry, Propagator)]
    arguments = [entry._arguments if isinstance(entry, Propagator) else entry for entry in entries]
    decays = [decay for propagator in propagators for decay in propagator.decays[1:]]
    sources = _read_channels(
        call, constraints, [value for entry in arguments for value in entry], decays=decays
    )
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
    call: Channel,
    constraints: Any,
    elsewhere: list[Any],
    m: Any = None,
    may_be_empty: bool = False,
    decays: Sequence[PhaseSpace] = (),
) -> tuple[Source, ...]:
    """Return the channels, read and checked.

    Parameters that are used `elsewhere` belong to poles, `m` is the only pole's range, and `decays` are those
    of the listed propagators at whose thresholds a background may have a cusp.
    """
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
                decays,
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
        _require_few_bins(sources)

    require_near(as_cusps(call.cusps), sources)
    for stretch in shared_stretches:
        require_reach(stretch, [source.observable.window for source in sources])
    priors += tuple(variations.values())
    priors += tuple(source.scale.prior for source in sources if source.scale is not None)
    return tuple(source._replace(priors=priors) for source in sources)


def _require_few_bins(sources: Sequence[Source]) -> None:
    """Refuse channels whose histograms together have more bins than one may have."""
    n_bins = sum(source.data.counts.size for source in sources if isinstance(source.data, Histogram))
    if n_bins > MAX_BINS:
        raise ValueError(
            f"The first {len(sources)} channels have {n_bins:,} bins in their windows; the limit for all is "
            f"{MAX_BINS:,}. Merge bins, or narrow the windows."
        )


def _require_known(sources: Sequence[Source], of_poles: Sequence[Parameter]) -> None:
    parameters = list(of_poles)
    for source in sources:
        parameters += [*source.resolution.parameters, *getattr(source.background, "parameters", ())]
        parameters += [*source.factor.parameters, *([] if source.scale is None else [source.scale.parameter])]
        parameters += [parameter for term in source.incoherent.values() for parameter in term.parameters]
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
    if any(issubclass(kind, Points | CrossSections) for kind in kinds):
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
    """Return a pair (m, gamma) or a `Propagator` for each listed resonance, and whether to search on."""
    if resonances is None:
        return [], True
    if isinstance(resonances, numbers.Integral):
        return [(None, None)] * as_count(resonances, "resonances", 0, MAX_RESONANCES), False
    if isinstance(resonances, Propagator):
        return [resonances], False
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
        is_pair = isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2
        if not (is_pair or isinstance(entry, Propagator)):
            raise TypeError(f"resonances[{index}] must be a pair (m, gamma) or a Propagator, not {entry!r}.")
    return entries, is_open


def _as_listed(sources: Sequence[Source], index: int, entry: Any) -> Listed:
    """Return the entry of `resonances` with that `index`, checked against the channels."""
    try:
        if isinstance(entry, Propagator):
            propagator = model_of(entry, span_of(sources))
            return Listed(propagator, (propagator.given_starts[0], propagator.given_starts[1]))
        m, gamma = entry
        pole = pole_parameters(sources, *(None if is_number(argument) else argument for argument in entry))
        return Listed(pole, (start_of(m, pole.mass), start_of(gamma, pole.width)))
    except (TypeError, ValueError) as error:
        raise type(error)(f"In resonances[{index}]: {error}") from error


def _read_channel(
    channel: Channel,
    call: Channel,
    label: str,
    elsewhere: list[Any],
    m: Any,
    priors: Sequence[Prior],
    variations: dict[str, Prior],
    decays: Sequence[PhaseSpace],
    *,
    n_channels: int,
    may_be_empty: bool,
) -> Source:
    """Return one channel's data and model. What it leaves unset comes from the `call`."""
    if not isinstance(label, str):
        raise TypeError(f"label must be text, not {type(label).__name__}.")
    is_alone = n_channels == 1
    has_own_pdf = is_zfit(channel.background, "interface.ZfitPDF")
    inherited = {name: getattr(call, name) for name in _INHERITED if getattr(channel, name) is None}
    options = replace(channel, **inherited)
    obs = call.obs if channel.obs is None and not has_own_pdf else channel.obs
    own_stretches = as_stretches(channel.exclude)
    exclude = own_stretches or as_stretches(call.exclude)

    given = read_data_argument(
        channel.data,
        options.weights,
        obs,
        options.background,
        options.resolution,
        exclude,
        may_be_empty=may_be_empty,
    )
    window = given.data.window
    radiation = as_radiation(options.radiation, window, may_be_initial=given.points is not None)
    for stretch in own_stretches:
        require_reach(stretch, [given.observable.window])

    centre = mass_parameter(m if is_alone else None, window).start
    resolution = given.spreads or as_resolution(options.resolution, centre, window)
    require_resolvable(resolution.core(centre, resolution.parameters.start).sigma, "resolution", window)

    true_range = None if resolution.response is None else resolution.response.window
    factor = as_factor(options.factor, window, true_range)
    n_sharing = n_channels if "factor" in inherited else 1
    doubts = (*factor.warnings, *check_list_of_parts(options.factor, n_sharing, given.n_entries))
    data = replace(given.data, warnings=(*given.data.warnings, *doubts))

    elsewhere = [
        *elsewhere,
        *(parameter.source for parameter in (*resolution.parameters, *factor.parameters)),
    ]
    background = options.background
    if background is False:
        background = NoBackground(window, factor.shape)
    elif isinstance(background, numbers.Integral):
        background = as_count(background, "background", 0, MAX_DEGREE)
    elif background is not None:
        pdf = background if is_alone or has_own_pdf else zfit_side.background_for_channel(background)
        background = zfit_side.background_of(pdf, elsewhere, variations)

    source = Source(
        resolution.binned(data) if isinstance(data, Data) else data,
        given.observable,
        resolution,
        background,
        label,
        radiation,
        factor=factor.for_fit(resolution, priors, data if isinstance(background, int | None) else None),
        interference=options.interference is None or as_flag(options.interference, "interference"),
        scale=as_scale(options.scale_error),
        given=None if channel.data is call.data else replace(channel, data=None, weights=None),
        places=given.points,
        own_axes=given.axes,
    )
    shared = () if is_alone else inherited
    source = with_cusps(source, options.cusps, is_shared="cusps" in shared, decays=decays)
    return with_incoherent(
        source, options.incoherent, elsewhere, variations, priors, is_shared="incoherent" in shared
    )
