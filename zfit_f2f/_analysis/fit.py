"""The one-call likelihood fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from zfit.interface import ZfitPDF

from ..pdf._arguments import pdf_window
from ..pdf._resolution import ResolutionLike
from . import doubts
from .data import Histogram
from .errors import hesse
from .goodness import binned_goodness
from .likelihood import Likelihood
from .minimise import Metric, find_minimum, migrad
from .model import FitModel, ModelOptions
from .parameters import GAMMA, N_ASYM, N_SYM, M, borrowed
from .reading import read_data
from .result import ResonanceFit, publish
from .solution import Solution
from .start import Start, find_start


def fit(
    data: Any,
    background: ZfitPDF,
    *,
    resolution: ResolutionLike = None,
    m: Any = None,
    gamma: Any = None,
    remainder: int | None = None,
    envelope: bool = False,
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
    data = read_data(data, pdf_window(background, "background"), background.obs[0])
    model = FitModel(ModelOptions(background, resolution, m, gamma, remainder, envelope), data.total)
    return publish(*solve(model, data))


def solve(model: FitModel, data: Any) -> tuple[Solution, list[str]]:
    """Fit data that have been read, and return the solution with the doubts about it."""
    n_floating = int(model.parameters.floating.sum())
    if isinstance(data, Histogram) and data.counts.size < n_floating:
        raise ValueError(
            f"data has {data.counts.size} bins in the window, fewer than the {n_floating} parameters."
        )
    likelihood = Likelihood(model, data)
    with borrowed(model.compiled.variables):
        start = find_start(model, data.histogram)
        minimum = find_minimum(likelihood, start.values, start.sizes)
        values = minimum.values
        no_background = model.yield_index is not None and minimum.at_limit[model.yield_index]
        no_background = no_background and values[model.yield_index] < 0.1 * minimum.scales[model.yield_index]
        unmeasured = model.parameters.only(model.background_indices if no_background else ())
        solution = Solution(
            method="likelihood",
            description=data.describe(),
            model=model,
            data=data,
            objective=likelihood,
            make_loss=likelihood.as_zfit,
            minimum=minimum,
            errors=hesse(likelihood, minimum, unmeasured),
            goodness=binned_goodness(likelihood, minimum),
        )
        found = [
            *data.doubts,
            *doubts.about_minimum(
                model.parameters, minimum, solution.standard_errors, at_wall=likelihood.is_at_wall(values)
            ),
            *doubts.about_significance(_gain(solution, start), start.trials),
            *doubts.about_goodness(solution.goodness),
        ]
        if not (model.options.envelope or no_background):
            bare = np.where(model.parameters.only([N_SYM, N_ASYM, *model.remainder_indices]), 0.0, values)
            found += doubts.about_steepness(
                model.compiled.counts(bare, np.linspace(*model.window, 1001)).values
            )
        model.parameters.store(values)  # the resolution reads the caller's parameters
        sigma, shift = model.resolution.sigma(values[M]), model.resolution.shift()
    return solution, [*found, *doubts.about_position(values[M] + shift, values[GAMMA], sigma, model.window)]


def _gain(solution: Solution, start: Start) -> float:
    """Return twice the log-likelihood that the resonance gains over the background alone."""
    model, objective = solution.model, solution.objective
    free = model.parameters.only([*model.background_indices, *model.remainder_indices])
    metric = Metric.at(objective, start.background_only, start.sizes, free)
    gain = 2 * (migrad(objective, start.background_only, metric, free).value - solution.minimum.value)
    # Where the weights are larger than elsewhere, the likelihood overstates the evidence.
    variances = [np.diag(matrix)[[N_SYM, N_ASYM]].sum() for matrix in solution.errors]
    return gain * variances[1] / variances[0] if variances[0] > 0 else gain
