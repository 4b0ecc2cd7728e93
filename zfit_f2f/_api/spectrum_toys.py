"""Toys of a fitted spectrum, each taken through the whole procedure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import Seed, as_count, stream
from .._data.containers import Columns
from .._data.exclusion import Stretches, kept_shares
from .._data.forms import Data, Events, Histogram
from .._data.reading import read_columns
from .._data.sorted_points import SortedPoints
from .._fit.parallel import MAX_TOYS
from .._fit.spectrum.conclusion import Conclusion, conclude
from .._fit.spectrum.request import Request
from .._math.window import SAMPLING_CELLS, Window
from .._model.channel import ChannelFit
from .._model.minimum import Minimum
from .._model.resolution import FWHM_PER_SIGMA
from .._warnings import warn
from .checkpoint import run_toys
from .results.estimates import plain
from .results.toys import SpectrumToys, collect_spectra


class _Expected(NamedTuple):
    """A channel's effective events, what each weighs, and the pedestal that is among them."""

    truth: Truth
    weight: Any
    pedestal: Any
    excluded: Stretches

    @classmethod
    def of(cls, channel: ChannelFit, values: np.ndarray) -> _Expected:
        data = channel.data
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
    def of(cls, channel: ChannelFit, minimum: Minimum) -> _ExpectedPoints:
        return cls(replace(channel.data, y=channel.at_points(minimum)))

    def draw(self, rng: np.random.Generator) -> SortedPoints:
        points = self.points
        noise = points.noise(rng)
        return replace(points, y=points.y + points.scatter * noise, warnings=(), outliers=(), scale=1.0)


@dataclass(frozen=True)
class _Toy:
    """`request` holds no data, so that it travels light.

    `truths` has each resonance's mass and extent, and `constrained` the true values behind each constraint.
    """

    request: Request
    expected: list[_Expected | _ExpectedPoints]
    truths: np.ndarray
    constrained: list[np.ndarray]
    entropy: int = 0
    keys = "count", "numbers"

    def __call__(self, index: int) -> dict[str, Any]:
        rng = stream(self.entropy, index)
        numbers = np.full((len(self.truths), 4), math.nan)
        try:
            pairs = zip(self.request.sources, self.expected, strict=True)
            priors = tuple(
                prior.drawn(true, rng)
                for prior, true in zip(self.request.sources[0].priors, self.constrained, strict=True)
            )
            sources = tuple(source._replace(data=each.draw(rng), priors=priors) for source, each in pairs)
            found = conclude(self.request._replace(sources=sources))
        except (ValueError, ArithmeticError) as error:
            return _record(index, -1, numbers, False, [f"The fit could not be made: {error}"])
        solved, count = found.solved, len(found.significances)
        places = solved.problem.poles[:count]
        fitted = np.hstack([solved.minimum.values[places], solved.errors.standard[places]])
        if count == len(self.truths):
            numbers = fitted
        elif count:
            distances = np.abs(self.truths[:, :1] - fitted[:, 0])
            numbers = np.where(
                distances.min(axis=1)[:, None] < self.truths[:, 1:],
                fitted[distances.argmin(axis=1)],
                math.nan,
            )
        return _record(index, count, numbers, solved.valid, found.solved.warnings)


def _record(
    index: int, count: int, numbers: np.ndarray, valid: bool, warnings: Sequence[str]
) -> dict[str, Any]:
    rows = [list(map(plain, row)) for row in numbers]
    return {"toy": index, "count": count, "numbers": rows, "valid": valid, "warnings": list(warnings)}


def _settings(conclusion: Conclusion) -> dict[str, Any]:
    """Return what decides a study's numbers: the fit that is its truth, and what the fits are told."""
    request, solved = conclusion.request, conclusion.solved
    channels, values = solved.problem.channels, solved.minimum.values
    places = [each.data.window.grid(32) for each in channels]
    return {
        "kind of study": "spectrum",
        "truth": [each.drawn(values, x=x)[0].tolist() for each, x in zip(channels, places, strict=True)],
        "data": [[*each.data.window, each.data.describe()] for each in channels],
        "precision": list(map(plain, solved.errors.standard)),
        "background": [
            each.background if isinstance(each.background, int | None) else "PDF" for each in request.sources
        ],
        "resonances": None
        if request.wanted is None
        else [
            [
                [plain(parameter.lower), plain(parameter.upper), bool(parameter.floating)]
                for parameter in each.parameters
            ]
            for each in request.wanted
        ],
        "false_alarm": request.false_alarm,
    }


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
    request, problem, values = conclusion.request, conclusion.solved.problem, conclusion.solved.minimum.values
    true = values[problem.poles[: len(conclusion.significances)]]
    extents = [
        math.hypot(gamma, FWHM_PER_SIGMA * max(c.core(m, values).sigma for c in problem.channels))
        for m, gamma in true
    ]
    light = request._replace(sources=tuple(each._replace(data=None) for each in request.sources))
    fitted = {
        id(parameter.identity): value for parameter, value in zip(problem.parameters, values, strict=True)
    }
    job = _Toy(
        light,
        [
            _ExpectedPoints.of(each, conclusion.solved.minimum)
            if each.has_points
            else _Expected.of(each, values)
            for each in problem.channels
        ],
        np.column_stack([true[:, 0], extents]),
        [np.array([fitted[id(each)] for each in prior.sources]) for prior in request.sources[0].priors],
    )
    records, entropy = run_toys(
        job, n_toys, seed, executor, progress, checkpoint, lambda: _settings(conclusion), batch=5
    )
    study = collect_spectra(records, true, entropy)
    warn(study.warnings)
    return study


class Truth(NamedTuple):
    """Expected events in cells. A toy is those cells' counts if `binned`, and otherwise events."""

    counts: np.ndarray
    edges: np.ndarray
    binned: bool

    def draw(self, rng: np.random.Generator) -> Any:
        """Return one toy, in a form that `fit` takes."""
        if self.binned:
            return rng.poisson(self.counts), self.edges
        cell = np.repeat(np.arange(self.counts.size), rng.poisson(self.counts))
        return self.edges[cell] + np.diff(self.edges)[cell] * rng.random(cell.size)

    def describe(self) -> list[Any]:
        """Return a few numbers that tell it from another."""
        totals = np.interp(
            np.linspace(self.edges[0], self.edges[-1], 65)[1:],
            self.edges,
            np.append(0, np.cumsum(self.counts)),
        )
        return [
            self.counts.size if self.binned else None,
            float(self.edges[0]),
            float(self.edges[-1]),
            *totals.tolist(),
        ]
