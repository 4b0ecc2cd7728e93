"""The map of local p0 over mass and width, and its correction for having looked everywhere."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data.arguments import ObsLike, Seed, as_count, as_flag, entropy_of, stream
from .._data.arrays import read_array
from .._data.exclusion import ExcludeLike
from .._fit.checks.common import check_failed_toys, check_repeats, check_scan_goodness
from .._fit.checks.scatter import with_estimated_errors
from .._fit.checks.unexplained import labelled
from .._fit.checks.verdict import check_channel
from .._fit.checks.wording import range_of
from .._fit.minimiser import FITS_PER_BATCH
from .._fit.parallel import MAX_TOYS, check_executor, run_in_order
from .._fit.scanning.grid import GridFits
from .._fit.scanning.injection import Mixture, toys_at_once
from .._fit.scanning.linearised import BinnedSearch, Linearised
from .._fit.spectrum.point_errors import searched
from .._fit.spectrum.request import Request
from .._math.arrays import make_read_only
from .._math.cusp import thresholds_of
from .._math.digits import format_apart
from .._math.significance import FEW_EVENTS, SMALLEST_P, p_value, significance_of
from .._math.window import Window
from .._model.backgrounds import YIELD, Background
from .._model.constraints import Nuisance
from .._model.cusps import CuspsLike, with_one_order_more
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.fitted_resolution import FreeGaussian
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._model.radiation import Radiation
from .._model.setup import Source, span_of
from .._model.simple_pole import SimplePole
from .._model.sites import NOWHERE
from .._warnings import warn
from .channels import Channel, read_for_one
from .records.listings import describe_background
from .results.scan import GlobalP0, Scan
from .strength_limits import SearchLimits

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

MAX_POINTS = 20_000

_NO_EVENTS = 1e-9  # a background of exactly zero has no logarithm
_ROUGH = 0.25  # a relative error from which the error itself is in doubt


def scan(
    data: Any,
    background: ZfitPDF | int | None,
    masses: ArrayLike,
    widths: ArrayLike,
    *,
    obs: ObsLike | None = None,
    relative: bool = False,
    weights: Any = None,
    resolution: ResolutionLike = None,
    envelope: bool = True,
    radiation: Radiation | None = None,
    factor: FactorLike = None,
    interference: bool = True,
    scale_error: float = 0.0,
    cusps: CuspsLike = None,
    incoherent: Any = None,
    exclude: ExcludeLike = (),
    constraints: Any = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Scan:
    """Search for a peak, dip or step at every mass and width of a grid, refitting the background at each.

    Parameters
    ----------
    data, obs, weights, resolution, radiation, scale_error
        As for `fit_spectrum`, but a channel may hold no events. All parameters are left as they are, and
        those of the resolution are held fixed unless they are constrained.
    background : int, zfit PDF or None
        As for `fit`. With None it has one term more than `fit_spectrum` would choose, since a term that the
        data just fail to ask for can still fake a signal.
    masses, widths : array
        The grid: masses within the window, and full widths. To miss nothing, space the masses by no more
        than the resolution or half the smallest width.
    relative : bool, default False
        Take the widths as fractions of each mass.
    interference : bool, default True
        If False, test for a plain peak, on one side only. Channels then share one amplitude, each times its
        own `factor`. With interference each channel has two of its own, at the masses that lie within two
        widths of its window.
    factor : optional
        As for `fit`. With a luminosity and an efficiency, amplitudes and limits are cross sections.
    envelope : bool, default True
        Scale the signal with the square root of the background.
    cusps : PhaseSpace or a list of them, optional
        As for `fit`. If `background` is None, each cusp has one term more on either side than `fit_spectrum`
        would choose.
    incoherent, exclude, constraints
        As for `fit`. They hold in `Scan.global_p0` and `Scan.limits` too.
    executor : concurrent.futures.Executor, optional
        Where the fits run; by default in this process. It pays only for thousands of points.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    Scan

    Warns
    -----
    F2FWarning
        If points fail, have too few events for the chi-square law, or no fit describes the data.
    """
    check_executor(executor)
    call = Channel(
        data,
        obs,
        weights=weights,
        resolution=resolution,
        background=background,
        radiation=radiation,
        exclude=exclude,
        factor=factor,
        interference=interference,
        scale_error=scale_error,
        cusps=cusps,
        incoherent=incoherent,
    )
    sources = read_for_one(
        call, envelope=envelope, constraints=constraints, may_choose=True, may_be_empty=True
    ).sources
    masses, widths, relative = _axis(masses, "masses"), _axis(widths, "widths"), as_flag(relative, "relative")
    _check_grid(masses, widths, span_of(sources), relative)
    grid = np.stack(np.meshgrid(masses, widths, indexing="ij"), axis=-1).reshape(-1, 2)
    grid[:, 1] *= grid[:, 0] if relative else 1
    sources, notes = _completed(sources)
    shared = None if sources[0].interference else Nuisance("n_sym", math.inf)
    setups = [source.setup(None, envelope)._replace(shared=shared) for source in sources]
    held = SimplePole(
        Parameter("m", grid[0, 0], floating=False), Parameter("gamma", grid[0, 1], floating=False)
    )
    problem = Problem([held], setups, [each.data for each in sources])
    problem.require_enough()
    fits = GridFits(problem, grid)
    n_groups = math.ceil(len(grid) / FITS_PER_BATCH)
    groups = run_in_order(fits, n_groups, executor, progress="Scan" if progress else None, batch=4)
    q, touches_zero, *amplitudes = np.concatenate(groups).T.reshape(-1, masses.size, widths.size)
    valid, log_p = np.isfinite(q), fits.model.log_p(q.ravel()).reshape(q.shape)
    sparse = (fits.events_under.reshape(q.shape) < FEW_EVENTS) | (touches_zero > 0)

    labels = [each.label for each in sources]
    warnings = list(
        labelled([list(check_channel(each, fits.null, NOWHERE)) for each in problem.channels], labels)
    )
    warnings += [f"{each.label} has no events." for each in sources if _is_empty(each)]
    warnings += check_repeats([[each.data] for each in sources], labels)
    if valid.any():
        warnings += check_scan_goodness(fits.goodness(int(np.nanargmax(q))))
    if (hidden := fits.is_excluded[:: widths.size]).any():
        warnings.append(
            f"{hidden.sum()} of the masses lie in an excluded stretch, where only a resonance's tails are "
            "tested."
        )
    sentences = (*warnings, *_check_points(masses, valid, sparse))
    arrays = masses, widths, q, p_value(log_p), significance_of(log_p) + 0.0, valid, sparse
    make_read_only(*arrays, *amplitudes)
    warn(sentences)
    has_factor = any(each.factor.parts for each in sources)
    search = Search(SearchToys(fits.toy_model()), SearchLimits(fits, tuple(warnings)), progress)
    settings = relative, setups[0].interference, notes, has_factor, search
    fields: list[Any] = [*arrays, sentences, *amplitudes, *settings]
    return Scan(*fields)


class Search(NamedTuple):
    """What a scan keeps of its data and its model, and whether it shows progress."""

    global_p0: SearchToys
    limits: SearchLimits
    progress: bool


def _completed(sources: Sequence[Source]) -> tuple[tuple[Source, ...], tuple[str, ...]]:
    """Return the channels with their backgrounds and errors settled, and a note on each chosen background."""
    if any(isinstance(each.resolution, FreeGaussian) for each in sources):
        raise ValueError(
            "scan cannot take a FittedResolution, which is undetermined where there is no signal. Give its "
            "sigma as a number, or as a zfit.Parameter with a constraint."
        )
    if len({each.interference for each in sources}) > 1:
        raise ValueError("interference must be the same in all channels of a scan.")
    if not all(source.has_smooth_part for source in sources):
        raise ValueError(
            "background=False leaves a scan nothing to test a resonance against. Give a degree or a PDF."
        )
    sources, notes = [each._replace(resolution=each.resolution.held(each.priors)) for each in sources], []
    sources = [_without_events(each) if _is_empty(each) else each for each in sources]
    if any(source.background is None or source.data.has_estimated_errors for source in sources):
        # Resonances are fitted along, or the background would be chosen to hide them, and would pass for
        # scatter.
        filled = {index: each for index, each in enumerate(sources) if not _is_empty(each)}
        found = searched(Request(tuple(filled.values()), false_alarm=0.01))
        best = found.best
        fitted = zip(filled, found.request.sources, best.choices, best.problem.channels, strict=True)
        for index, searched_source, choice, channel in fitted:
            source = sources[index]
            if source.data.has_estimated_errors:
                data = with_estimated_errors(searched_source.data, channel, best.minimum)
                sources[index] = source = source._replace(data=data)
            if source.background is None:
                degree, cusp_terms = choice.degree + 1, with_one_order_more(choice.cusp_terms, source)
                background: Background | int = degree
                if not choice.is_plain:
                    background = source.polynomial(
                        degree, log=choice.log, cusp_terms=cusp_terms, linear=choice.is_linear
                    )
                sources[index] = source._replace(background=background, cusp_terms=cusp_terms)
                shape = describe_background(
                    degree, choice.log, thresholds_of(cusp_terms), len(cusp_terms), choice.is_linear
                )
                notes.append(f"{source.label}: over a background of {shape}")
    return tuple(sources), tuple(notes)


def _is_empty(source: Source) -> bool:
    return not source.data.total


def _without_events(source: Source) -> Source:
    """Return an empty channel with the background that a fit finds: none, unless its yield is known."""
    given = source.background
    if isinstance(given, Background) and not (
        (index := given.yield_index) is not None and given.parameters[index].floating
    ):
        return source
    background = source.polynomial(0)
    background.parameters = [Parameter(YIELD, _NO_EVENTS, floating=False)]
    return source._replace(background=background)


def _axis(values: Any, name: str) -> np.ndarray:
    array = read_array(np.atleast_1d(values), name).copy()
    if array.size == 0:
        raise ValueError(f"{name} is empty.")
    return array


def _check_grid(masses: np.ndarray, widths: np.ndarray, window: Window, relative: bool) -> None:
    if masses.min() < window.low or masses.max() > window.high or masses.min() <= 0:
        low, high, lowest, highest = format_apart(*window, masses.min(), masses.max())
        raise ValueError(
            f"masses must be positive and within the window ({low}, {high}), but span {lowest} to {highest}."
        )
    if widths.min() < 0:
        raise ValueError(f"widths must be non-negative, but the smallest is {widths.min():g}.")
    if relative and widths.max() > 1:
        raise ValueError(
            f"With relative, widths are fractions of the mass, such as 0.03, but one is {widths.max():g}."
        )
    if masses.size * widths.size > MAX_POINTS:
        raise ValueError(
            f"masses and widths make {masses.size * widths.size:,} points; the limit is {MAX_POINTS:,}."
        )


def _check_points(masses: np.ndarray, valid: np.ndarray, sparse: np.ndarray) -> Iterator[str]:
    if not valid.all():
        yield f"The fit did not converge at {(~valid).sum()} of {valid.size} points, whose results are NaN."
    if sparse.any():
        affected = masses[sparse.any(axis=1)]
        yield (
            f"At {sparse.sum()} points, with masses {range_of(affected, masses)}, "
            "there are too few events for the chi-square law, and the local p0 is only a guide. "
            "global_p0 uses toys and holds there too."
        )


@dataclass(frozen=True, eq=False)
class SearchToys:
    """Toys of the model with no signal."""

    model: Linearised

    def __call__(self, q: np.ndarray, n_toys: int, seed: Seed, executor: Executor | None) -> GlobalP0:
        """Return the global p0 of the scan that found `q`."""
        n_toys, entropy = as_count(n_toys, "n_toys", 1, MAX_TOYS), entropy_of(seed)
        check_executor(executor)
        if np.isnan(q).all():
            raise ValueError("No point of the scan is valid, so there is no global p0.")
        largest = float(np.nanmax(q))
        log_bound = min(math.log(q.size) + float(self.model.log_p(largest).max()), 0.0)
        if log_bound < math.log(SMALLEST_P):
            return _bound(log_bound, q.size, "The global p0 is below the smallest float")

        if largest == 0:  # every toy reaches that
            return _result(0.0, 1 / n_toys)
        job = partial(self._search, Mixture(self.model, largest), largest, n_toys, entropy)
        n_groups = math.ceil(n_toys / toys_at_once(self.model))
        reached, log_weights = np.hstack(run_in_order(job, n_groups, executor, batch=4))
        counted = reached != 0
        if not counted.any():
            return _bound(log_bound, q.size, f"None of {n_toys} toys is as extreme as the data")
        unit = log_weights[counted].max()
        terms = np.exp(np.where(counted, log_weights - unit, -np.inf))
        log_p = min(unit + math.log(terms.mean()), 0.0)
        relative = max(float(terms.std() / terms.mean()) / math.sqrt(max(n_toys - 1, 1)), 1 / n_toys)

        warnings = list(check_failed_toys(int(np.isnan(reached).sum()), n_toys))
        if relative > _ROUGH:
            warnings.append(
                f"The global p0 rests on few of the {n_toys} toys, so it is rough, and so is its error. "
                "Use more toys."
            )
        warn(warnings)
        return _result(log_p, relative)

    def _search(self, mixture: Mixture, q: float, n_toys: int, entropy: int, group: int) -> np.ndarray:
        """Return whether each toy of a group reaches `q`, and the logarithm of its weight."""
        group_size = toys_at_once(self.model)
        toys = mixture.draw(stream(entropy, group), min(group_size, n_toys - group * group_size))
        reached = BinnedSearch(self.model, toys.counts, toys.pulls).reaches(q)
        # The last digits of a matrix product depend on the number of threads, and so on the executor.
        return np.array([reached, toys.log_weights.round(4)])


def _bound(log_p: float, n_points: int, reason: str) -> GlobalP0:
    warn([f"{reason}, so it is given as an upper bound: the local p0 times the {n_points} points."])
    return _result(log_p, math.nan)


def _result(log_p: float, relative_error: float) -> GlobalP0:
    value = float(p_value(log_p))
    result = GlobalP0(value, value * relative_error)
    result.is_bound, result.significance = math.isnan(relative_error), float(significance_of(log_p))
    return result
