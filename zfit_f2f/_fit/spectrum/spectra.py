"""A channel as the search sees it: its data in fine enough bins, and the backgrounds that it may have.

A background that we choose is the exponential of a polynomial in x or in ln x. Only points that are
themselves negative get a plain polynomial. Each degree has a penalty in the search's criterion, and a
background that has an obvious peak is barred. In points, a hump has a penalty too. Where the caller named
thresholds, the polynomial may have cusp terms beside it, each with the penalty of a degree.
See "The backgrounds" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial, singledispatch
from typing import NamedTuple

import numpy as np

from ..._data.channel_data import ChannelData
from ..._data.exclusion import kept_shares
from ..._data.forms import Events, Histogram
from ..._data.histogram_checks import has_gaps
from ..._data.sorted_points import SortedPoints
from ..._math.cusp import CuspTerms, log_of_positive, thresholds_of
from ..._model.backgrounds import Background
from ..._model.costs import Cost, PointsCost, PoissonCost
from ..._model.cusps import PLACES_PER_TERM, cusp_series, cusp_terms_for
from ..._model.prediction import Readout
from ..._model.setup import Setup, Source
from ..._model.terms import Remainder
from ..background_peaks import GRID, Hump, cusp_places, hump_in, peaks_in
from ..checks.scatter import outlier_threshold

BARRED = 1e10  # the penalty of an obvious peak in a background, so that any other background is better
PER_PARAMETER = 2.0  # the penalty of Akaike's information criterion
_USUAL_DEGREE = 8  # higher terms begin to imitate resonances, and cost twice as much
_HIGHEST_DEGREE = 14
_LOG_FROM = 1.2  # the ratio of a window's ends from which ln x differs from x
_OBVIOUS_PEAK = 5.0  # standard deviations; a lesser peak in a background may be a ripple of its polynomial
# Counts often have a hump from a trigger or from phase space. In a published cross section it is more often a
# resonance. Both numbers were chosen on published tables and on simulations.
_HUMP_IN_POINTS = 15.0
WIDEST_HUMP = 0.45  # of the window; a wider one costs nothing

STRAY_CHANCE = 0.01  # that a table of sound points has one that counts as a stray
_POINTS_PER_STRAY = 12  # where more stand out, it is the model or the errors that are wrong
_NO_WEIGHT = 1e4  # the factor on the error of a point that is set aside

_BINS_PER_SIGMA = 2.5  # of the resolution; the search gains nothing from finer bins
_FEWEST_BINS = 200  # that merging leaves


class Choice(NamedTuple):
    """The form of one channel's background.

    It is the exponential of a polynomial of that `degree`, in ln x if `log`. With `is_plain` it is the
    polynomial itself. With `is_own` it is what the caller gave: a PDF, or no background at all. Any
    `cusp_terms` are added to the polynomial. With `is_linear`, which needs such terms, the background is
    that sum itself, but is kept above zero and gives an envelope.
    """

    degree: int
    log: bool = False
    is_own: bool = False
    is_plain: bool = False
    cusp_terms: CuspTerms = ()
    is_linear: bool = False

    @property
    def n_terms(self) -> int:
        """The number of parameters of its shape."""
        return self.degree + len(self.cusp_terms)

    @property
    def cusps(self) -> tuple[float, ...]:
        """The thresholds at which it has a cusp."""
        return thresholds_of(self.cusp_terms)

    def logarithm(self, series: np.ndarray) -> np.ndarray:
        """Return ln b up to a constant, given the sum of all its terms but the constant. It is not plain."""
        return log_of_positive(1 + series) if self.is_linear else series

    @property
    def described(self) -> tuple[int | None, bool]:
        """The degree, which is None for the caller's own background, and whether it is in ln x."""
        return None if self.is_own else self.degree, self.log

    @property
    def penalty(self) -> float:
        """What its freedom adds to a criterion."""
        n_high_terms = max(self.degree - _USUAL_DEGREE, 0)
        return PER_PARAMETER * (self.n_terms + n_high_terms)


class Spectrum:
    """One channel in the search. `spectrum_of` picks the subclass for its kind of data.

    Attributes
    ----------
    source, window
        The channel as the caller gave it, and the range of its data.
    data, cost
        The bins or points that the search fits, and their likelihood.
    size
        The number of those bins or points.
    n_filled
        At how many different places they say something of the background.
    events
        The effective number of events, ``(sum w)^2 / sum w^2``. For points it is ``sum (y / error)^2``,
        the number of events that would give their precision.
    has_gaps
        Whether a stretch of the window is emptier than chance explains.
    strays, stray_penalty
        The indices of the points that `data` gives no weight, and what each adds to the criterion.
    hump_penalty
        What a hump in its background adds to the criterion.
    """

    data: ChannelData
    cost: Cost
    size: int
    n_filled: int
    events: float
    has_gaps = False
    strays: tuple[int, ...] = ()
    stray_penalty = 0.0
    hump_penalty = 0.0

    def __init__(self, source: Source) -> None:
        self.source = source
        self.window = source.data.window
        self.grid = self.window.low + self.window.length * GRID  # where a background's shape is judged
        self._backgrounds: dict[Choice, Background] = {}
        self._on_grid: dict[Choice, np.ndarray] = {}
        self._at_sites: dict[Choice, np.ndarray] = {}

    @property
    def may_have_more_strays(self) -> bool:
        """Whether another of its points may be set aside."""
        return self.data.has_quoted_errors and len(self.strays) < most_strays(self.size)

    def with_stray(self, place: int) -> Spectrum:
        """Return the same channel with one more point set aside."""
        return spectrum_of(self.source, (*self.strays, place))

    # The backgrounds that it may have.

    @property
    def is_chosen(self) -> bool:
        """Whether its background is ours to choose."""
        return self.source.background is None

    @cached_property
    def stiffest(self) -> list[Choice]:
        """The background of the lowest degree in each family. If the caller gave one, it is that alone."""
        given = self.source.background
        if isinstance(given, Background):
            return [Choice(0, is_own=True)]
        if given is not None:
            cusp_terms = cusp_terms_for(given, self.source)
            return [Choice(given, is_plain=self.source.has_plain_polynomial, cusp_terms=cusp_terms)]
        if self.source.data.is_negative:
            return [Choice(0, is_plain=True)]
        low, high = self.background(Choice(1)).window
        return [Choice(1), Choice(1, log=True)] if high > _LOG_FROM * low > 0 else [Choice(1)]

    def most_terms(self, background_yield: float) -> int:
        """Return the most terms for a background. With more, it could take any peak's shape.

        That is the cube root of its effective events, and at most a third of the filled bins or points.
        """
        share = min(max(background_yield / self.source.data.total, 0.0), 1.0)
        by_events = int((share * self.events) ** (1 / 3))
        return max(min(by_events, self.n_filled // PLACES_PER_TERM), 1)

    @cached_property
    def cusp_series(self) -> list[list[CuspTerms]]:
        """For each threshold, the sets of terms that its cusp may have, from none to the most."""
        return [cusp_series(cusp, self.source) for cusp in self.source.cusps]

    def families(self, present: Choice, background_yield: float) -> Iterator[tuple[Choice, Choice]]:
        """Yield the lowest and the highest degree of each family that may follow the `present` background.

        A *family* has one variable, x or ln x, and one set of cusp terms. It is exponential, linear or plain.
        """
        for cusp_terms in self._cusps_beside(present.cusp_terms):
            highest = min(self.most_terms(background_yield) - len(cusp_terms), _HIGHEST_DEGREE)
            if {*cusp_terms} <= {*present.cusp_terms}:
                highest = max(highest, present.degree)
            lowest_choices = [stiffest._replace(cusp_terms=cusp_terms) for stiffest in self.stiffest]
            if cusp_terms and not present.is_plain:
                lowest_choices.append(lowest_choices[0]._replace(is_linear=True))
            for lowest in lowest_choices:
                if highest >= lowest.degree:
                    yield lowest, lowest._replace(degree=highest)

    def _cusps_beside(self, present: CuspTerms) -> list[CuspTerms]:
        """Return the `present` cusp terms, none at all, and every set that differs at one threshold."""
        by_threshold = [tuple(term for term in series[-1] if term in present) for series in self.cusp_series]
        options = [present, ()]
        for index, series in enumerate(self.cusp_series):
            before, after = sum(by_threshold[:index], ()), sum(by_threshold[index + 1 :], ())
            options += [before + terms + after for terms in series]
        return list(dict.fromkeys(options))

    def background(self, choice: Choice) -> Background:
        """Return one of its backgrounds. The same choice always gives the same object."""
        source = self.source
        if isinstance(source.background, Background):
            return source.background
        if choice not in self._backgrounds:
            if choice.is_plain:
                background = source.no_background(choice.cusp_terms)
            else:
                background = source.polynomial(
                    choice.degree, log=choice.log, cusp_terms=choice.cusp_terms, linear=choice.is_linear
                )
            self._backgrounds[choice] = background
        return self._backgrounds[choice]

    def setup(self, choice: Choice, *, has_poles: bool) -> Setup:
        """Return its model on one background.

        With no pole, cusp or turn-on, nothing measures the resolution, so it is held. And counts that were
        given no background would have no model at all, so a flat background stands in for the poles.
        """
        source = self.source._replace(background=self.background(choice), cusp_terms=choice.cusp_terms)
        if not has_poles:
            if not (choice.cusp_terms or source.factor.measures_resolution):
                source = source._replace(resolution=source.resolution.held(source.priors))
            if not (self.source.has_smooth_part or self.data.may_go_negative):
                source = source._replace(background=source.polynomial(0))
        # A plain polynomial is fitted as a remainder, on a background of zero.
        remainder = choice.degree if choice.is_plain else None
        # Under points, a caller's PDF is taken as it is, with no envelope.
        return source.setup(remainder, envelope=not (choice.is_own and self.data.is_cross_section))

    # The shape of a background.

    def terms_at(self, family: Choice, x: np.ndarray) -> np.ndarray:
        """Return the terms of one family, from the constant to the highest degree: (terms, places)."""
        freest = family._replace(degree=_HIGHEST_DEGREE)
        if family.is_plain:
            remainder = self.setup(freest, has_poles=False).terms["remainder"]
            assert isinstance(remainder, Remainder)
            return remainder.basis(x)
        (after_the_constant,) = self.background(freest).prepare(x[None])
        return np.vstack([np.ones(x.size), after_the_constant])

    def on_grid(self, choice: Choice) -> np.ndarray:
        """Return the terms of one background on the `grid`, as (terms, places)."""
        family = choice._replace(degree=0, is_linear=False)
        if family not in self._on_grid:
            self._on_grid[family] = self.terms_at(family, self.grid)
        return self._on_grid[family][: 1 + choice.n_terms]

    def at_sites(self, choice: Choice) -> np.ndarray:
        """Return the terms of one background at the cost's sites, as (terms, sites).

        Those of a plain polynomial are as they are measured. Those of an exponent are means over all that the
        bins and the detector mix at a site, which without a cusp are the values at the sites' centres.
        """
        family = choice._replace(degree=0, is_linear=False)
        if family not in self._at_sites:
            terms_at = partial(self.terms_at, family)
            if family.is_plain:
                terms = self._as_measured(terms_at)
            elif family.cusp_terms:
                terms = self._as_measured(terms_at) / self.flat_at_sites
            else:
                terms = terms_at(self.cost.site_positions)
            self._at_sites[family] = terms
        return self._at_sites[family][: 1 + choice.n_terms]

    def _as_measured(self, functions: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return some smooth functions through the factor and the detector, as (functions, sites)."""
        return self._readout.smooth_shapes(functions, self.source.resolution.parameters.start)

    @cached_property
    def flat_at_sites(self) -> np.ndarray:
        """A true density of 1 as it is measured at the cost's sites. It is infinite where nothing is."""
        (flat,) = self._as_measured(lambda x: np.ones((1, x.size)))
        return np.where(flat > 0, flat, np.inf)

    @cached_property
    def _readout(self) -> Readout:
        """What takes smooth terms to the cost's sites, and follows all the cusps that they may have."""
        first_orders = tuple(term for series in self.cusp_series for term in series[:2][-1])
        setup = self.setup(self.stiffest[0]._replace(cusp_terms=first_orders), has_poles=False)
        return Readout(setup, self.cost.edges, self.cost.x, self.data.cut_from_bins, rough=False)

    @cached_property
    def area_weights(self) -> np.ndarray:
        """The weights that integrate a background over the `grid`: the trapezoid rule's, times any factor."""
        weights = np.convolve(np.diff(self.grid), [0.5, 0.5])
        factor = self.source.factor.shape
        return weights if factor is None else weights * factor(self.grid)

    def density(self, choice: Choice, values: np.ndarray) -> np.ndarray:
        """Return a background that we chose on the `grid`, without any factor."""
        basis = self.on_grid(choice)
        if choice.is_plain:
            return values @ basis
        background_yield, coefficients = values[0], values[1:]
        exponent = choice.logarithm(coefficients @ basis[1:])
        shape = np.exp(exponent - exponent.max())
        return background_yield * shape / (shape.mean() * self.window.length)

    def hump(self, choice: Choice, values: np.ndarray) -> Hump | None:
        """Return the hump of a background that we chose, if it has one."""
        if not self.is_chosen or choice.n_terms < 2:
            return None
        return hump_in(self.density(choice, values), cusp_places(choice.cusp_terms, self.window))

    def shape_penalty(self, choice: Choice, values: np.ndarray) -> float:
        """Return what the shape of a background that we chose adds to the criterion: a peak, or a hump."""
        if not self.is_chosen or choice.n_terms < 2:
            return 0.0
        if not choice.is_plain and self.most_terms(values[0]) == 1:
            return BARRED  # it has next to no events, so its terms would only reshape the poles' envelope
        density = self.density(choice, values)
        if not np.isfinite(density).all():
            return 0.0
        cusps = cusp_places(choice.cusp_terms, self.window)
        for peak in peaks_in(density, cusps):
            if np.linalg.norm(self._pulls_of(peak, density)) > _OBVIOUS_PEAK:
                return BARRED
        hump = hump_in(density, cusps) if self.hump_penalty else None
        return self.hump_penalty if hump is not None and hump.width < WIDEST_HUMP else 0.0

    def _pulls_of(self, excess: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Return an `excess` within a `density`, both on the `grid`, in units of the data's errors."""
        raise NotImplementedError


class _CountSpectrum(Spectrum):
    """Events or a histogram, which the search fits in bins."""

    data: Histogram

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.data = bins = _search_bins(source)
        self.cost = PoissonCost(bins, locally=True)
        self.size = bins.n_bins
        self.n_filled = int(np.count_nonzero(bins.variances))
        self.events = bins.total / bins.event_weight

    @cached_property
    def has_gaps(self) -> bool:  # type: ignore[override]
        """Whether a stretch of the window is emptier than chance explains."""
        return has_gaps(self.data)

    def _pulls_of(self, excess: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Return the excess in each bin, over the root of the events that the density puts there."""
        bins = self.data
        widths = np.diff(bins.edges) * kept_shares(bins.edges[:-1], bins.edges[1:], bins.excluded)
        excess_events = widths * np.interp(bins.centres, self.grid, excess)
        all_events = widths * np.interp(bins.centres, self.grid, density)
        return self.cost.whitened(excess_events, all_events)


class _PointSpectrum(Spectrum):
    """Measured points, which the search fits as they are, but for the `strays`."""

    data: SortedPoints
    hump_penalty = _HUMP_IN_POINTS

    def __init__(self, source: Source, points: SortedPoints, strays: tuple[int, ...]) -> None:
        super().__init__(source)
        if strays:
            factors = np.ones(points.x.size)
            factors[list(strays)] = _NO_WEIGHT
            points = replace(points.with_errors_times(factors), scale=points.scale)
        self.strays = strays
        self.stray_penalty = outlier_threshold(points.x.size, STRAY_CHANCE)
        self.data = points
        self.cost = PointsCost(points)
        self.size = points.x.size
        self.n_filled = points.marks.size
        self.events = float(np.sum((points.y / (points.scale * points.errors)) ** 2))

    def _pulls_of(self, excess: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Return the whitened excess at the points."""
        return self.data.whitening @ np.interp(self.data.x, self.grid, excess)


def most_strays(n_points: int) -> int:
    """Return how many points of a table can count as strays."""
    return 1 + n_points // _POINTS_PER_STRAY


def spectrum_of(source: Source, strays: tuple[int, ...] = ()) -> Spectrum:
    """Return a channel as the search sees it. If it holds points, the `strays` among them get no weight."""
    return _spectrum_of(source.data, source, strays)


@singledispatch
def _spectrum_of(data: ChannelData, source: Source, strays: tuple[int, ...]) -> Spectrum:
    raise NotImplementedError(f"{type(data).__name__} cannot be searched.")


_spectrum_of.register(Events, lambda data, source, strays: _CountSpectrum(source))
_spectrum_of.register(Histogram, lambda data, source, strays: _CountSpectrum(source))
_spectrum_of.register(SortedPoints, lambda data, source, strays: _PointSpectrum(source, data, strays))


def _search_bins(source: Source) -> Histogram:
    """Return the channel's finest histogram, with bins merged as far as a known resolution allows."""
    fine, resolution = source.data.histogram, source.resolution
    assert fine is not None
    n_fine = fine.counts.size
    if n_fine < 2 * _FEWEST_BINS or fine.pedestal is not None or resolution.parameters.floating.any():
        return fine

    # The width that is wanted at each fine bin. A resolution needs a positive mass.
    window, fine_widths = fine.window, np.diff(fine.edges)
    masses = np.linspace(window.low, window.high, 9)
    sigmas = [
        resolution.core(max(m, 1e-9 * window.length), resolution.parameters.start).sigma for m in masses
    ]
    wanted_widths = np.maximum(np.interp(fine.centres, masses, sigmas) / _BINS_PER_SIGMA, fine_widths)

    # How many merged bins lie below each fine edge.
    merged_widths = np.minimum(wanted_widths, window.length / _FEWEST_BINS)
    bins_below = np.append(0, np.cumsum(fine_widths / merged_widths))
    n_merged = bins_below[-1]

    if np.ptp(wanted_widths) < 1e-6 * wanted_widths[0]:
        # Even bins stay even, so the size of a group must divide their number.
        largest_group = max(int(n_fine / n_merged + 1e-6), 1)
        group = next(size for size in range(largest_group, 0, -1) if n_fine % size == 0)
        return fine.merged(np.arange(0, n_fine + 1, group)) if group > 1 else fine
    merged_edges = np.interp(np.arange(n_merged), bins_below, fine.edges)
    return fine.merged(fine.cuts_near(merged_edges))
