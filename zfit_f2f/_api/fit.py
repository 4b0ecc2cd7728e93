"""The one-call likelihood fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import ObsLike
from .._data.exclusion import ExcludeLike
from .._fit.checks.scatter import with_estimated_errors
from .._fit.checks.verdict import OF_ONE_POLE, judge
from .._fit.spectrum.conclusion import check_further_pole
from .._fit.start import solve
from .._math.cusp import name_cusps, thresholds_of
from .._model.backgrounds import NoBackground
from .._model.cusps import CuspsLike
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.parameters import RangeLike
from .._model.problem import Problem
from .._model.radiation import Radiation
from .._model.setup import FitArguments
from .channels import Channel, read_for_one
from .measurement import Measurement
from .results.resonance_fit import ResonanceFit

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF


def fit(
    data: Any,
    background: ZfitPDF | int | None = None,
    *,
    obs: ObsLike | None = None,
    weights: Any = None,
    resolution: ResolutionLike = None,
    m: RangeLike = None,
    gamma: RangeLike = None,
    remainder: int | None = None,
    envelope: bool = False,
    radiation: Radiation | None = None,
    factor: FactorLike = None,
    interference: bool = True,
    scale_error: float = 0.0,
    cusps: CuspsLike = None,
    incoherent: Any = None,
    exclude: ExcludeLike = (),
    constraints: Any = None,
) -> ResonanceFit:
    """Measure the mass and width of a peak, dip or step by extended maximum likelihood.

    This is the paper's setup2. It needs no start values.

    Parameters
    ----------
    data : array, zfit.Data, iterator, histogram, Points, or a list of Channel
        Events, also as an iterator over chunks of them, such as ``uproot.iterate``; or a histogram:
        ``zfit.data.BinnedData``, any UHI histogram, or numpy's ``(counts, edges)``. What lies outside the
        window is left out. Points get a chi-square. Channels share the mass and the width; the result's
        amplitudes are the first one's.
    background : int, zfit PDF or False
        A degree is that of a polynomial for points, and of its exponential for counts; it loads no
        TensorFlow. A PDF's space is the window. Its floating parameters are fitted, and left at their fitted
        values. If it is not extended it gets a floating yield. False means no background at all. Channels
        may each have their own.
    obs : zfit.Space or (low, high), optional
        The window, if the background is a degree. By default the data's own.
    weights : array, str or iterator, optional
        A weight for each event, or the name of the column that holds them. Beside an iterator of chunks it
        may be an iterator too, which yields the weights of each chunk. The errors are corrected for weights.
    resolution : float, zfit parameter, callable, zfit PDF, FittedResolution or Response, optional
        As for `FourierEffectiveSignal`, with each true mass smeared by its own. Floating parameters in it are
        fitted.
    m, gamma : (low, high), Fixed or zfit.Parameter, optional
        A range to search. By default the mass is sought across the window, and the width up to the
        window's length. A parameter is used as it is: from its value, within its limits, or fixed.
    remainder : int, optional
        The degree of a polynomial that is added for what the background misses.
    envelope : bool, default False
        Scale the signal with the square root of the background, which steep spectra need.
    radiation : FinalStateRadiation or InitialStateRadiation, optional
        For the masses of bare lepton pairs; or for points that are a visible e+ e- cross section.
    factor : float, callable, (x, values), zfit.Parameter, PhaseSpace or a list of them, optional
        What multiplies the spectrum before it is smeared: an efficiency, a luminosity, phase space.
        Amplitudes are per unit of it. A background that is a PDF is taken as it is seen, and not multiplied.
        A parameter is held, unless it is constrained.
    interference : bool, default True
        If False, a resonance is a plain peak: `n_asym` is zero, `n_sym` is not negative, and there is no
        envelope.
    scale_error : float, default 0
        The relative error of the calibration of x, for each channel. It is ``"scale"`` in a breakdown.
    cusps : PhaseSpace or a list of them, optional
        Pairs of bodies at whose thresholds the background has a cusp. It must then be a degree d. On each
        side of a threshold the polynomial gains the terms ``|x - threshold|^(l + j + 1/2)`` with j = 0, 1,
        ..: d of them, but at least one and at most three. A side with few bins or points gets fewer.
    incoherent : zfit PDF, TemplateBackground, histogram, or a list of them, optional
        What does not interfere: reflections, and peaking or combinatorial backgrounds, as they are measured.
        A PDF must be on the window. A histogram must cover it, in any bins, and loads no TensorFlow; the
        errors include its statistical noise. Each part has a yield, such as ``"incoherent 0 yield"``, which
        floats unless the PDF brings its own. The parts stand beside the background, and take no part in the
        envelope.
    exclude : (low, high) or a list of them, optional
        Stretches that are vetoed or blinded. Data in them are ignored, as is all of a bin that reaches into
        one, and the likelihood expects no events there. Yields still refer to the whole window.
    constraints : zfit constraint or a list of them, optional
        On parameters of the background, the incoherent parts, the resolution or the factor.
        `ResonanceFit.breakdown` gives their shares.

    Returns
    -------
    ResonanceFit

    Warns
    -----
    F2FWarning
        For each warning about the result.

    Examples
    --------
    >>> result = fit(masses, 1, obs=(60, 120), resolution=1.3)  # doctest: +SKIP
    """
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
    arguments = read_for_one(call, m, gamma, remainder, envelope, constraints)
    return with_neighbours(measure(arguments), arguments).publish()


def with_neighbours(found: Measurement, arguments: FitArguments) -> Measurement:
    """Return a fit of one table with a warning of any other resonance. Other data were checked already."""
    solved = found.solved
    if [each.data.has_quoted_errors for each in arguments.sources] != [True] or not solved.minimum.converged:
        return found
    sources = arguments.sources if arguments.remainder is None else arguments.changed(background=None).sources
    return found.warned(*check_further_pole(sources, solved.minimum.values[solved.problem.poles[0, 0]]))


def measure(arguments: FitArguments, near: np.ndarray | None = None) -> Measurement:
    """Fit one pole, anywhere or `near` the values of an earlier fit, and judge the result."""
    sources, setups = arguments.sources, arguments.setups
    problem = Problem([arguments.pole], setups, [each.data for each in sources])
    problem.require_enough()
    solved = solve(problem, near)
    if any(source.data.has_estimated_errors for source in sources):
        data = [with_estimated_errors(channel.data, channel, solved.minimum) for channel in problem.channels]
        sources = tuple(source._replace(data=points) for source, points in zip(sources, data, strict=True))
        solved = solve(Problem([arguments.pole], setups, data), solved.minimum.values)
    solved = judge(solved._replace(sources=sources), OF_ONE_POLE)
    title, settings = "; ".join(each.describe() for each in sources), {}
    if len(sources) == 1 and isinstance(setups[0].background, NoBackground) and setups[0].n_remainder:
        settings = {"degree": setups[0].n_remainder - 1}
        title += f" over a polynomial of degree {settings['degree']}"
    thresholds = thresholds_of([term for setup in setups for term in setup.cusp_terms])
    if thresholds:
        title += f", with {name_cusps(thresholds)}"
    method = "cross-section" if all(each.data.is_cross_section for each in sources) else "likelihood"
    return Measurement(solved, method, measure, arguments, title, settings)
