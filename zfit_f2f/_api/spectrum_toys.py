"""Toys of a fitted spectrum, each taken through the whole procedure."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import astuple, replace
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import Seed, as_count
from .._data.channel_data import ChannelData
from .._data.containers import Columns
from .._data.exclusion import Stretches, kept_shares
from .._data.forms import Data, Events, Histogram
from .._data.reading import read_columns
from .._data.sorted_points import SortedPoints
from .._fit.parallel import MAX_TOYS
from .._fit.solved import Solved
from .._fit.spectrum.conclusion import Conclusion, conclude
from .._fit.spectrum.request import Request
from .._math.window import SAMPLING_CELLS, Window
from .._model.channel import ChannelFit
from .._model.minimum import Minimum
from .._model.propagator import PropagatorModel
from .._model.resolution import FWHM_PER_SIGMA
from .._model.setup import Source
from .._warnings import warn
from .records.estimates import plain
from .results.toys import SpectrumToys, collect_spectra
from .toys import Toys, Truth, masses_and_widths


class _Expected(NamedTuple):
    """A channel's effective events, what each weighs, and the pedestal that is among them."""

    truth: Truth
    weight: Any
    pedestal: Any
    excluded: Stretches

    @classmethod
    def of(cls, data: Data, channel: ChannelFit, minimum: Minimum) -> _Expected:
        values = minimum.values
        in_bins = not (isinstance(data, Events) and data.has_equal_weights)
        edges = data.histogram.edges if in_bins else channel.resolving_mesh(values, SAMPLING_CELLS)
        counts, _ = channel.drawn(values, edges)
        weight = data.histogram.local_weights
        pedestal = data.histogram.noise_between(edges) * kept_shares(edges[:-1], edges[1:], data.excluded)
        return cls(
            Truth(np.maximum(counts + pedestal, 0) / weight, edges, in_bins), weight, pedestal, data.excluded
        )

    def draw(self, rng: np.random.Generator) -> Data:
        drawn, edges = self.truth.draw(rng), self.truth.edges
        if not self.truth.binned:
            columns = Columns(drawn, None if self.weight == 1 else np.full(drawn.size, self.weight))
            return read_columns(columns, Window(float(edges[0]), float(edges[-1])), "the toy", self.excluded)
        if not (counts := self.weight * drawn[0] - self.pedestal).sum() > 0:
            raise ValueError("the toy has no events in the window.")
        return Histogram(counts, self.weight**2 * drawn[0].astype(float), edges, excluded=self.excluded)


class _ExpectedPoints(NamedTuple):
    """A channel's points on the fitted curve. They scatter as the fit took them to."""

    points: SortedPoints

    @classmethod
    def of(cls, data: SortedPoints, channel: ChannelFit, minimum: Minimum) -> _ExpectedPoints:
        return cls(replace(data, y=channel.at_points(minimum)))

    def draw(self, rng: np.random.Generator) -> SortedPoints:
        points = self.points
        noise = points.noise(rng)
        return replace(points, y=points.y + points.scatter * noise, warnings=(), scale=1.0)


@singledispatch
def _expected(data: ChannelData, channel: ChannelFit, minimum: Minimum) -> _Expected | _ExpectedPoints:
    """Return what a channel's toys are drawn from, which depends on its kind of data."""
    raise NotImplementedError(f"{type(data).__name__} has no toys.")


_expected.register(Events, _Expected.of)
_expected.register(Histogram, _Expected.of)
_expected.register(SortedPoints, _ExpectedPoints.of)


def _refit(request: Request, sources: tuple[Source, ...]) -> Solved:
    return conclude(request._replace(sources=sources), most_alternatives=0).solved


def _settings(conclusion: Conclusion) -> dict[str, Any]:
    """Return what decides a study's numbers: the fit that is its truth, and what the fits are told."""
    request, solved = conclusion.request, conclusion.solved
    channels, values = solved.problem.channels, solved.minimum.values
    places = [each.data.window.grid(32) for each in channels]
    cusps = [[[cusp.threshold, cusp.l] for cusp in source.cusps] for source in request.sources]
    decays = [
        [list(astuple(decay)) for decay in listed.model.decays]
        for listed in request.listed
        if isinstance(listed.model, PropagatorModel)
    ]
    return {
        **({"cusps": cusps} if any(cusps) else {}),
        **({"decays": decays} if decays else {}),
        "kind of study": "spectrum",
        "truth": [each.drawn(values, x=x)[0].tolist() for each, x in zip(channels, places, strict=True)],
        "data": [[*each.data.window, each.data.describe()] for each in channels],
        "precision": list(map(plain, solved.errors.standard)),
        "background": [
            each.background if isinstance(each.background, int | None) else "PDF" for each in request.sources
        ],
        "resonances": _list_as_saved(request),
        "false_alarm": request.false_alarm,
    }


def _list_as_saved(request: Request) -> list[Any] | None:
    """Return the limits of each listed resonance, with a closing "..." if the list is open."""
    if request.is_open and not request.listed:
        return None
    entries: list[Any] = [
        [
            [plain(parameter.lower), plain(parameter.upper), bool(parameter.floating)]
            for parameter in resonance.model.parameters
        ]
        for resonance in request.listed
    ]
    return [*entries, "..."] if request.is_open else entries


def toys_of(
    conclusion: Conclusion,
    n_toys: int,
    seed: Seed,
    executor: Executor | None,
    progress: bool,
    checkpoint: Any,
) -> SpectrumToys:
    """Return the study."""
    n_toys = as_count(n_toys, "n_toys", 1, MAX_TOYS)
    request, solved = conclusion.request, conclusion.solved
    channels, values = solved.problem.channels, solved.minimum.values
    true, true_poles = masses_and_widths(solved)[..., ::2].swapaxes(0, 1)  # each is (resonances, 2)
    resonances = solved.problem.resonances[: len(true)]
    propagators = tuple(
        number for number, model in enumerate(resonances) if isinstance(model, PropagatorModel)
    )
    extents = [
        math.hypot(gamma, FWHM_PER_SIGMA * max(each.core(m, values).sigma for each in channels))
        for m, gamma in true_poles
    ]
    fitted = {id(each.identity): value for each, value in zip(solved.problem.parameters, values, strict=True)}
    expected = [_expected(each.data, each, solved.minimum) for each in channels]
    toys = Toys(
        request.sources,
        [each.draw for each in expected],
        [np.array([fitted[id(each)] for each in prior.sources]) for prior in request.sources[0].priors],
        partial(_refit, request._replace(sources=())),
        np.column_stack([true_poles[:, 0], extents]),
        propagators,
    )
    records, entropy = toys.run(n_toys, seed, executor, progress, checkpoint, partial(_settings, conclusion))
    study = collect_spectra(records, true, {number: true_poles[number] for number in propagators}, entropy)
    warn(study.warnings)
    return study
