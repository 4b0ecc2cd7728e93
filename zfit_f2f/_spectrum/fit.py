"""The one call for a whole spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from zfit.interface import ZfitPDF

from .._input.arguments import ObsLike
from .._input.exclusion import ExcludeLike
from .._input.radiation import InitialStateRadiation
from .._input.resolution.gaussian import ResolutionLike
from .._results.spectrum_fit import SpectrumFit
from .arguments import Channel, read_request
from .conclusion import conclude
from .measurement import SpectrumMeasurement


def fit_spectrum(
    data: Any,
    obs: ObsLike | None = None,
    *,
    resolution: ResolutionLike = None,
    resonances: int | Sequence[Sequence[Any]] | np.ndarray | None = None,
    background: int | ZfitPDF | None = None,
    radiation: InitialStateRadiation | None = None,
    exclude: ExcludeLike = (),
    constraints: Any = None,
    false_alarm: float = 0.01,
) -> SpectrumFit:
    """Find the resonances in a spectrum, choose its background, and measure their masses and widths.

    Peaks, dips and steps all count. The errors include the doubt about the background's choice.

    Parameters
    ----------
    data : array, zfit.Data, histogram, Points, or a list of Channel
        Whatever `fit` takes; measured points; or up to 50 channels, which share their masses and widths.
    obs : zfit.Space or (low, high), optional
        The window. By default that of a background PDF, or else of the histogram, ``zfit.Data`` or points.
    resolution : float, zfit parameter, callable, zfit PDF or array, optional
        As for `fit`. For points it is the energy spread, and an array gives a sigma for each, in their order.
    resonances : int or list of (m, gamma), optional
        By default they are counted, up to 20. An int finds that many. In a list, each mass and width is None
        to search, a number to start from, a range ``(low, high)``, or a ``zfit.Parameter`` to use as it is.
    background : int or zfit PDF, optional
        By default the exponential of a polynomial is chosen, in x or in ln x. An int is the degree of one in
        x. A PDF is used as `fit` uses it; each channel that takes it from here has a yield of its own.
        Points take a plain polynomial. Unless this and `resonances` are both given, points that stray are
        left out, and errors that the points scatter beyond are enlarged, each with a warning.
    radiation : InitialStateRadiation, optional
        For points that are a visible cross section.
    exclude, constraints
        As for `fit`. A channel's own `exclude` replaces that of the call.
    false_alarm : float, default 0.01
        The chance that a spectrum is given one resonance too many, anywhere in the window.

    Returns
    -------
    SpectrumFit

    Warns
    -----
    F2FWarning
        For each doubt about the result.

    Examples
    --------
    >>> for resonance in fit_spectrum(masses, (50, 200), resolution=2).resonances:  # doctest: +SKIP
    ...     print(resonance.m, resonance.gamma, resonance.significance)
    """
    call = Channel(
        data, obs, resolution=resolution, background=background, radiation=radiation, exclude=exclude
    )
    conclusion = conclude(read_request(call, resonances, constraints, false_alarm))
    return SpectrumMeasurement(conclusion.solved, conclusion.verdict, conclusion).publish()
