"""The map of local p0 over mass and width."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from zfit.interface import ZfitPDF

from .._arrays import make_read_only
from .._diagnostics.doubts import about_background
from .._diagnostics.gaps import about_channel_gaps
from .._engine.problem import Problem
from .._engine.setup import FitArguments
from .._hypotheses.significance import FEW_EVENTS, log_chi2_tail, p_value, significance_of
from .._input.arguments import pdf_window
from .._input.data.reading import read_array, read_data
from .._input.exclusion import ExcludeLike, as_stretches, is_kept
from .._input.parameters import Slot
from .._input.resolution.gaussian import ResolutionLike
from .._results.hypotheses.scan import Scan
from .._series.curve import Window
from .._toys.execution import check_executor, run_in_order
from .._warnings import warn
from .global_p0 import SearchToys
from .grid import GROUP, GridFits
from .strength_limits import SearchLimits

MAX_POINTS = 20_000


def scan(
    data: Any,
    background: ZfitPDF,
    masses: ArrayLike,
    widths: ArrayLike,
    *,
    resolution: ResolutionLike = None,
    envelope: bool = True,
    exclude: ExcludeLike = (),
    constraints: Any = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Scan:
    """Search for a peak, dip or step at every mass and width of a grid, refitting the background at each.

    Parameters
    ----------
    data, background, resolution
        As for `fit`. All parameters are left as they are, and those of the resolution are held fixed unless
        they are constrained.
    masses, widths : array
        The grid: masses within the window, and full widths. To miss nothing, space the masses by no more
        than the resolution or half the smallest width.
    envelope : bool, default True
        Scale the signal with the square root of the background.
    exclude, constraints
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
    window = pdf_window(background, "background")
    check_executor(executor)
    masses, widths = _axis(masses, "masses"), _axis(widths, "widths")
    _check_grid(masses, widths, window)
    data = read_data(data, window, background.obs[0], exclude=as_stretches(exclude, window))
    _, setup = FitArguments(background, resolution, envelope=envelope, constraints=constraints).read()
    setup = setup._replace(resolution=setup.resolution.held(setup.ties))
    held = Slot("m", masses[0], floating=False), Slot("gamma", widths[0], floating=False)
    problem = Problem([held], [setup], [data])
    fits = GridFits(problem, masses, widths)
    n_groups = math.ceil(masses.size * widths.size / GROUP)
    groups = run_in_order(fits, n_groups, executor, progress="Scan" if progress else None, batch=4)
    q, at_wall = np.concatenate(groups).T.reshape(2, masses.size, widths.size)

    valid = np.isfinite(q)
    sparse = (fits.events_under < FEW_EVENTS) | (at_wall > 0)
    log_p = log_chi2_tail(q, 2)
    doubts = [*data.doubts, *about_channel_gaps(problem.channels[0], fits.null), *setup.background.doubts]
    if valid.any():
        doubts += about_background(fits.goodness(int(np.nanargmax(q))))
    if (hidden := ~is_kept(masses, data.excluded)).any():
        doubts.append(
            f"{hidden.sum()} of the masses lie in an excluded stretch, where only a resonance's tails are "
            "tested."
        )
    sentences = (*doubts, *_about_points(masses, valid, sparse))
    arrays = masses, widths, q, p_value(log_p), significance_of(log_p), valid, sparse
    make_read_only(*arrays)
    warn(sentences)
    return Scan(*arrays, sentences, SearchToys(fits.toy_model()), SearchLimits(fits, tuple(doubts)))


def _axis(values: Any, name: str) -> np.ndarray:
    array = read_array(np.atleast_1d(values), name).copy()
    if array.size == 0:
        raise ValueError(f"{name} is empty.")
    return array


def _check_grid(masses: np.ndarray, widths: np.ndarray, window: Window) -> None:
    if masses.min() < window.low or masses.max() > window.high or masses.min() <= 0:
        raise ValueError(
            f"masses must be positive and within the window ({window.low:g}, {window.high:g}), but span "
            f"{masses.min():g} to {masses.max():g}."
        )
    if widths.min() < 0:
        raise ValueError(f"widths must be non-negative, but the smallest is {widths.min():g}.")
    if masses.size * widths.size > MAX_POINTS:
        raise ValueError(
            f"masses and widths make {masses.size * widths.size:,} points; the limit is {MAX_POINTS:,}."
        )


def _about_points(masses: np.ndarray, valid: np.ndarray, sparse: np.ndarray) -> Iterator[str]:
    if not valid.all():
        yield f"The fit did not converge at {(~valid).sum()} of {valid.size} points, whose results are NaN."
    if sparse.any():
        affected = masses[sparse.any(axis=1)]
        yield (
            f"At {sparse.sum()} points, with masses from {affected.min():g} to {affected.max():g}, "
            "there are too few events for the chi-square law, and the local p0 is only a guide. "
            "global_p0 uses toys and holds there too."
        )
