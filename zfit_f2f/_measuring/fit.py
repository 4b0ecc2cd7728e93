"""The one-call likelihood fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from zfit.interface import ZfitPDF

from .._diagnostics.verdict import judge
from .._engine.problem import Problem
from .._engine.setup import FitArguments, PoleSlots, Setup
from .._engine.start import Solved, solve
from .._input.arguments import pdf_window
from .._input.data.forms import Data, Histogram
from .._input.data.reading import read_data
from .._input.exclusion import ExcludeLike, as_stretches
from .._input.mass_and_width import RangeLike
from .._input.resolution.gaussian import ResolutionLike
from .._results.resonance_fit import ResonanceFit
from .measurement import Measurement, Method
from .zfit_objects import likelihood_loss


def fit(
    data: Any,
    background: ZfitPDF,
    *,
    resolution: ResolutionLike = None,
    m: RangeLike = None,
    gamma: RangeLike = None,
    remainder: int | None = None,
    envelope: bool = False,
    exclude: ExcludeLike = (),
    constraints: Any = None,
) -> ResonanceFit:
    """Measure the mass and width of a peak, dip or step by extended maximum likelihood.

    This is the paper's setup2. It needs no start values.

    Parameters
    ----------
    data : array, zfit.Data or histogram
        Events, as a ``zfit.Data`` if they have weights; or a histogram: ``zfit.data.BinnedData``, any UHI
        histogram, or numpy's ``(counts, edges)``. What lies outside the window is left out.
    background : zfit PDF
        Its space is the window. Its floating parameters are fitted, and left at their fitted values. If it
        is not extended it gets a floating yield.
    resolution : float, zfit parameter, callable or zfit PDF, optional
        As for `FourierEffectiveSignal`. Floating parameters in it are fitted.
    m, gamma : (low, high) or zfit.Parameter, optional
        A range to search. By default the mass is sought across the window, and the width up to the
        window's length. A parameter is used as it is: from its value, within its limits, or fixed.
    remainder : int, optional
        The degree of a polynomial that is added for what the background misses.
    envelope : bool, default False
        Scale the signal with the square root of the background, which steep spectra need.
    exclude : (low, high) or a list of them, optional
        Stretches that are vetoed or blinded. Data in them are ignored, as is all of a bin that reaches into
        one, and the likelihood expects no events there. Yields still refer to the whole window.
    constraints : zfit constraint or a list of them, optional
        On parameters of the background or the resolution. `ResonanceFit.breakdown` gives their shares.

    Returns
    -------
    ResonanceFit

    Warns
    -----
    F2FWarning
        For each doubt about the result.

    Examples
    --------
    >>> result = fit(masses, SmoothBackground((60, 120), degree=1), resolution=1.3)  # doctest: +SKIP
    """
    window = pdf_window(background, "background")
    data = read_data(data, window, background.obs[0], exclude=as_stretches(exclude, window))
    arguments = FitArguments(background, resolution, m, gamma, remainder, envelope, constraints=constraints)
    return _measure(arguments, data, None).publish()


def solve_counts(pole: PoleSlots, setup: Setup, data: Data, near: np.ndarray | None = None) -> Solved:
    """Fit one pole to data that have been read."""
    problem = Problem([pole], [setup], [data])
    if isinstance(data, Histogram):
        problem.require_enough(data.n_bins, "bins")
    return solve(problem, near)


def _measure(arguments: FitArguments, data: Data, near: np.ndarray | None) -> Measurement:
    solved = solve_counts(*arguments.read(), data, near)
    method = Method("likelihood", _measure, likelihood_loss)
    return Measurement(solved, judge(solved), method, arguments, data.describe())
