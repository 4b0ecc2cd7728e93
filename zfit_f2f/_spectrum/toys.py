"""Toys of a fitted spectrum, each taken through the whole procedure."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.channel import ChannelFit
from .._input.arguments import as_count
from .._input.data.containers import Columns
from .._input.data.forms import Data, Events, Histogram
from .._input.data.reading import read_columns
from .._input.exclusion import Stretches, kept_shares
from .._input.points.sorted import SortedPoints
from .._input.resolution.gaussian import FWHM_PER_SIGMA
from .._input.seeds import Seed, entropy_of, stream
from .._results.spectrum_toys import SpectrumToys, collect_spectra
from .._series.curve import SAMPLING_CELLS, Window
from .._solver.minimiser import Minimum
from .._toys.execution import MAX_TOYS, run_in_order
from .._toys.truth import Truth
from .._warnings import warn
from .conclusion import Conclusion, conclude
from .request import Request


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
        noise = np.linalg.cholesky(points.covariance) @ rng.standard_normal(points.x.size)
        return replace(points, y=points.y + points.scatter * noise, doubts=(), strays=(), scale=1.0)


@dataclass(frozen=True)
class _Toy:
    """`request` holds no data, so that it travels light.

    `truths` has each resonance's mass and extent, and `tied` the true values behind each constraint.
    """

    request: Request
    expected: list[_Expected | _ExpectedPoints]
    truths: np.ndarray
    entropy: int
    tied: list[np.ndarray]

    def __call__(self, index: int) -> dict[str, Any]:
        rng = stream(self.entropy, index)
        numbers = np.full((len(self.truths), 4), math.nan)
        try:
            pairs = zip(self.request.sources, self.expected, strict=True)
            ties = tuple(
                tie.drawn(true, rng)
                for tie, true in zip(self.request.sources[0].ties, self.tied, strict=True)
            )
            sources = tuple(source._replace(data=each.draw(rng), ties=ties) for source, each in pairs)
            found = conclude(self.request._replace(sources=sources))
        except (ValueError, ArithmeticError) as error:
            return {
                "count": -1,
                "numbers": numbers,
                "valid": False,
                "warnings": [f"The fit could not be made: {error}"],
            }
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
        return {
            "count": count,
            "numbers": numbers,
            "valid": solved.valid,
            "warnings": list(found.verdict.doubts),
        }


def toys_of(
    conclusion: Conclusion, n_toys: int, seed: Seed, executor: Executor | None, progress: bool
) -> SpectrumToys:
    """Return the study."""
    n_toys, entropy = as_count(n_toys, "n_toys", 1, MAX_TOYS), entropy_of(seed)
    request, problem, values = conclusion.request, conclusion.solved.problem, conclusion.solved.minimum.values
    true = values[problem.poles[: len(conclusion.significances)]]
    extents = [
        math.hypot(gamma, FWHM_PER_SIGMA * max(c.core(m, values).sigma for c in problem.channels))
        for m, gamma in true
    ]
    light = request._replace(sources=tuple(each._replace(data=None) for each in request.sources))
    fitted = {id(slot.source): value for slot, value in zip(problem.parameters.slots, values, strict=True)}
    job = _Toy(
        light,
        [
            _ExpectedPoints.of(each, conclusion.solved.minimum)
            if each.has_points
            else _Expected.of(each, values)
            for each in problem.channels
        ],
        np.column_stack([true[:, 0], extents]),
        entropy,
        [np.array([fitted[id(each)] for each in tie.sources]) for tie in request.sources[0].ties],
    )
    study = collect_spectra(
        run_in_order(job, n_toys, executor, progress="Toys" if progress else None, batch=5), true, entropy
    )
    warn(study.warnings)
    return study
