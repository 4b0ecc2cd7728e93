"""What the search is asked, and each channel as it sees it: in fine enough bins, with its backgrounds."""

from __future__ import annotations

from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import numpy as np

from ..._data.channel_data import ChannelData
from ..._data.exclusion import kept_shares
from ..._data.forms import Events, Histogram
from ..._data.histogram_checks import empty_stretches
from ..._data.sorted_points import SortedPoints
from ..._math.window import Window
from ..._model.backgrounds import Background
from ..._model.costs import Cost, PointsCost, PoissonCost
from ..._model.resonance import ResonanceModel
from ..._model.setup import Setup, Source, span_of
from ..._model.sites import Sites
from ..._model.terms import polynomials
from ..background_peaks import GRID, peaks_in
from ..checks.scatter import points_of

_USUAL_DEGREE, _HIGHEST_DEGREE = 8, 14
_USUAL_PLAIN_DEGREE = 4  # a scan covers little beside its resonances
_PER_TERM, _PER_HIGH_TERM = 2.0, 4.0  # Akaike's penalty; and more where terms begin to imitate resonances
_LOG_FROM = 1.2  # the ratio of a window's ends from which ln x differs from x
_BINS_PER_SIGMA = 2.5
_POINTS_PER_TERM = 5
_CLEAR_PEAK = 5.0  # sigmas; a lesser one in a background may be a ripple of its polynomial
_FEWEST_BINS = 200

MAX_RESONANCES = 20


class Choice(NamedTuple):
    """The exponential of a polynomial in x or ln x; for points a plain one. Or else the caller's PDF."""

    degree: int
    log: bool = False
    is_own: bool = False
    is_plain: bool = False

    @property
    def described(self) -> tuple[int | None, bool]:
        """The degree, which is None for the caller's PDF, and whether it is in ln x."""
        return None if self.is_own else self.degree, self.log

    @property
    def penalty(self) -> float:
        """What its freedom adds to a criterion."""
        usual = min(self.degree, _USUAL_PLAIN_DEGREE if self.is_plain else _USUAL_DEGREE)
        return _PER_TERM * usual + _PER_HIGH_TERM * (self.degree - usual)


class Spectrum:
    """A channel of counts. `bins` are the data in the search, `size` their number, and `cost` judges them."""

    stiffest = Choice(1)

    def __init__(self, source: Source) -> None:
        self.source, self.window = source, source.data.window
        self._backgrounds: dict[Choice, Background] = {}
        self._read()

    def _read(self) -> None:
        self.bins: Any = _search_bins(self.source)
        self.size, self.events = self.bins.n_bins, self.bins.total / self.bins.event_weight
        self.cost: Cost = PoissonCost(self.bins, locally=True)

    @property
    def is_chosen(self) -> bool:
        """Whether its background is ours to choose."""
        return self.source.background is None

    @cached_property
    def has_gaps(self) -> bool:
        """Whether a stretch is emptier than chance explains."""
        gaps, at_edges, *_ = empty_stretches(self.bins)
        return len(gaps) + len(at_edges) > 0

    @property
    def first_choice(self) -> Choice:
        """The background to start from."""
        given = self.source.background
        if isinstance(given, Background):
            return Choice(0, is_own=True)
        return self.stiffest if given is None else self.stiffest._replace(degree=given)

    @cached_property
    def bases(self) -> dict[bool, np.ndarray]:
        """The polynomials at the bins' centres, for x and perhaps for ln x, from degree 0 on."""
        highest = min(
            _HIGHEST_DEGREE, int(np.count_nonzero(self.bins.variances)) // 3, most_terms(self.events)
        )
        low, high = self.background(self.stiffest).window
        families = [False, True] if high > _LOG_FROM * low > 0 else [False]
        centres = self.bins.centres[None]
        return {
            log: np.vstack(
                [1 + 0 * centres, self.background(Choice(max(highest, 1), log)).prepare(centres)[0]]
            )
            for log in families
        }

    def is_peaked(self, choice: Choice, values: np.ndarray) -> bool:
        """Tell whether one of our backgrounds, with these parameters, has a clear peak of its own."""
        if not self.is_chosen or choice.degree < 2:
            return False
        density = self._on_grid(choice, values)
        return bool(np.isfinite(density).all()) and any(
            np.linalg.norm(self._pulls(peak, density)) > _CLEAR_PEAK for peak in peaks_in(density)
        )

    @cached_property
    def grid(self) -> np.ndarray:
        """The places where a background's shape is judged."""
        return self.window.low + self.window.length * GRID

    @cached_property
    def _grid_bases(self) -> dict[bool, np.ndarray]:
        return {
            log: self.background(Choice(_HIGHEST_DEGREE, log)).prepare(self.grid[None])[0]
            for log in self.bases
        }

    def _on_grid(self, choice: Choice, values: np.ndarray) -> np.ndarray:
        exponent = values[1:] @ self._grid_bases[choice.log][: choice.degree]
        shape = np.exp(exponent - exponent.max())
        return values[0] * shape / (shape.mean() * self.window.length)

    def _pulls(self, change: np.ndarray, density: np.ndarray) -> np.ndarray:
        edges = self.bins.edges
        widths = np.diff(edges) * kept_shares(edges[:-1], edges[1:], self.bins.excluded)
        in_bins = (np.interp(self.bins.centres, self.grid, each) * widths for each in (change, density))
        return self.cost.whitened(*in_bins)

    def background(self, choice: Choice) -> Background:
        """Return one of its backgrounds."""
        if isinstance(self.source.background, Background):
            return self.source.background
        if choice not in self._backgrounds:
            self._backgrounds[choice] = self.source.polynomial(choice.degree, log=choice.log)
        return self._backgrounds[choice]

    def setup(self, choice: Choice, *, has_poles: bool) -> Setup:
        """Return its model. With no pole, nothing measures the resolution."""
        source = self.source._replace(background=self.background(choice))
        if not has_poles:
            source = source._replace(resolution=source.resolution.held(source.priors))
        # The polynomial under points is a remainder on no background.
        return source.setup(choice.degree if choice.is_plain else None, envelope=not self.stiffest.is_plain)


class PointSpectrum(Spectrum):
    """A channel of measured points. Its `events` are as many as would give their precision."""

    stiffest, has_gaps = Choice(0, is_plain=True), False

    def _read(self) -> None:
        points = self.bins = points_of(self.source.data)
        self.size, self.events = points.kept.size, float(np.sum((points.y / points.errors) ** 2))
        self.cost = PointsCost(points)

    @cached_property
    def bases(self) -> dict[bool, np.ndarray]:
        """The polynomials as pulls, from degree 0 on."""
        highest = min(_HIGHEST_DEGREE, np.unique(self.bins.x[self.bins.kept]).size // _POINTS_PER_TERM)
        background = self.background(self.first_choice)
        sites = Sites(
            self.cost.edges, self.cost.x, background.mesh, background.order, self.source.factor.breaks
        )
        sites = sites.times(background.shape)
        return {False: self.cost.view(sites.collect(polynomials(self.window, highest + 1, sites.nodes))[0])}

    def _on_grid(self, choice: Choice, values: np.ndarray) -> np.ndarray:
        return values @ polynomials(self.window, values.size, self.grid)

    def _pulls(self, change: np.ndarray, density: np.ndarray) -> np.ndarray:
        return self.bins.whitening @ np.interp(self.bins.x, self.grid, change)


@singledispatch
def _class_for(data: ChannelData) -> type[Spectrum]:
    raise NotImplementedError(f"{type(data).__name__} cannot be searched.")


_class_for.register(Events, lambda _: Spectrum)
_class_for.register(Histogram, lambda _: Spectrum)
_class_for.register(SortedPoints, lambda _: PointSpectrum)


def spectrum_of(source: Source) -> Spectrum:
    """Return a channel as the search sees it."""
    return _class_for(source.data)(source)


def most_terms(events: float) -> int:
    """Return the highest degree for a background. With few events, more terms could take any peak's shape."""
    return max(int(max(events, 0) ** (1 / 3)), 1)


def _search_bins(source: Source) -> Histogram:
    """Return the finest histogram, less what the resolution makes needless."""
    fine, resolution = source.data.histogram, source.resolution
    assert fine is not None
    if (
        fine.counts.size < 2 * _FEWEST_BINS
        or fine.pedestal is not None
        or resolution.parameters.floating.any()
    ):
        return fine
    x = np.linspace(fine.window.low, fine.window.high, 9)
    sigmas = [
        resolution.core(max(m, 1e-9 * fine.window.length), resolution.parameters.start).sigma for m in x
    ]
    wanted = np.clip(np.interp(fine.centres, x, sigmas) / _BINS_PER_SIGMA, np.diff(fine.edges), None)
    progress = np.append(
        0, np.cumsum(np.diff(fine.edges) / np.minimum(wanted, fine.window.length / _FEWEST_BINS))
    )
    if np.ptp(wanted) < 1e-6 * wanted[0]:  # even bins stay even
        group = max(int(fine.counts.size / progress[-1] + 1e-6), 1)
        group = next(size for size in range(group, 0, -1) if fine.counts.size % size == 0)
        return fine.merged(np.arange(0, fine.counts.size + 1, group)) if group > 1 else fine
    return fine.merged(fine.cuts_near(np.interp(np.arange(progress[-1]), progress, fine.edges)))


class Wanted(NamedTuple):
    """A resonance that the caller asks for. `start` holds a mass and a width, each None for a search."""

    model: ResonanceModel
    start: tuple[float | None, float | None] = (None, None)

    def is_placed(self, window: Window) -> bool:
        """Tell whether the caller has said where in a window it is."""
        return (
            self.start[0] is not None or self.model.mass.upper - self.model.mass.lower < 0.99 * window.length
        )


class Request(NamedTuple):
    """All arguments. `wanted` is None if the resonances are to be counted."""

    sources: tuple[Source, ...]
    wanted: tuple[Wanted, ...] | None
    false_alarm: float

    @property
    def window(self) -> Window:
        """The range that the channels span together."""
        return span_of(self.sources)

    @property
    def has_quoted_errors(self) -> bool:
        """Whether any channel's errors are the caller's, and may be misjudged."""
        return any(each.data.has_quoted_errors for each in self.sources)
