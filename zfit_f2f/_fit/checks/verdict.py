"""The lists of checks that a finished fit runs, and the checks that look at each of its channels.

`judge` runs a list of checks on a `Solved`, the record of a finished fit, and returns the record with their
warnings. The lists are at the end of this file, and their order is the order of the warnings. To add a
warning, write a generator that takes the `Solved` and yields its sentence, and put it in a list. A check of a
single channel goes into `check_channel`, which `scan` runs too.

A *channel* is one spectrum, with its `data` and its model, the `setup`. A *pole* is a resonance in the model.
``solved.reported`` holds the indices of each measured pole's mass and width among the parameters, as
(poles, 2). A background is *chosen* if the package picked its form, and the caller gave none. The errors then
allow for other backgrounds, so some checks of a given background do not apply.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..._math.significance import weight_factor
from ..._math.window import is_whole
from ..._model.channel import ChannelFit
from ..._model.fitted import FittedChannel
from ..._model.minimum import Minimum
from ..._model.problem import Problem
from ..._model.radiation import check_unit
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.response import check_true_bins
from ..._model.setup import dof_of, span_of
from ..._model.simple_pole import SimplePole
from ..background_peaks import GRID, cusp_places, peaks_in
from ..minimiser import ROUGH_EDM, lowest
from ..solved import AnySolved, ProblemType, Solved
from .common import (
    check_channel_gaps,
    check_exclusion,
    check_goodness,
    check_minimum,
    check_position,
    check_repeats,
    check_resolution,
    check_sign,
    check_significance,
)
from .incoherent import check_incoherent_parts, check_peak_under_envelope
from .interference_bias import largest_bias, log_background_of
from .line_shapes import check_line_shapes, check_threshold
from .resolution_sample import check_resolution_sample
from .scatter import check_correlations
from .unexplained import check_residuals, labelled
from .wording import as_in_table, position_of

_BEYOND_DOUBT = 60.0  # a fall of -2 ln L; twice what chance gives in the largest search
_STEEP_BACKGROUND = 100.0  # the ratio of a background's highest density to its lowest
_VANISHING_LOG_DENSITY = -600  # a background whose logarithm falls this low is zero there
_HARMFUL_BIAS = 0.3  # standard deviations

Check = Callable[[Solved[ProblemType]], Iterable[str]]


def judge(solved: Solved[ProblemType], checks: Sequence[Check[ProblemType]]) -> Solved[ProblemType]:
    """Return the record of a fit with the warnings of some checks added, such as those `OF_ONE_POLE`."""
    warnings: list[str] = []
    for check in checks:
        warnings += check(solved)
    return solved.warned(*warnings)


def _check_channels(solved: Solved) -> Iterator[str]:
    """Yield the warnings about each channel, under its label, and then about data that two channels share."""
    channels = solved.problem.channels
    masses = channels[0].positions(solved.minimum.values)[: len(solved.reported), 0]
    # The estimate of the interference's bias holds only for simple poles.
    are_simple = all(isinstance(resonance, SimplePole) for resonance in channels[0].layout.resonances)
    by_channel = []
    for index, channel in enumerate(channels):
        warnings = list(check_channel(channel, solved.minimum, masses))
        if masses.size and are_simple and not solved.is_chosen(index):
            warnings += check_interference_bias(solved, channel)
        by_channel.append(warnings)
    yield from labelled(by_channel, solved.labels)
    yield from check_repeats([[channel.data] for channel in channels], solved.labels)


def check_channel(channel: ChannelFit, minimum: Minimum, masses: np.ndarray) -> Iterator[str]:
    """Yield the warnings about one channel's data, background and resolution.

    `masses` are those of the reported poles, which come first among the channel's poles. There may be none.
    """
    setup, data = channel.setup, channel.data
    yield from data.warnings
    yield from check_channel_gaps(channel, minimum)
    yield from setup.background.warnings
    yield from check_peak_under_envelope(channel, minimum)
    yield from check_incoherent_parts(channel, minimum)
    yield from check_correlations(channel, minimum)
    yield from check_unit(setup.radiation, data.window)
    yield from check_sign(data.window, masses)
    yield from check_threshold(channel, minimum.values)
    if masses.size:
        yield from _check_peaking_background(channel, minimum)

    widths = channel.positions(minimum.values)[:, 1]
    resolution_values = minimum.values[channel.places("resolution")]
    for m, gamma in zip(masses, widths, strict=False):
        core = setup.resolution.core(m, resolution_values)
        yield from check_resolution(core)
        yield from check_true_bins(setup.resolution.response, m, gamma, core.sigma)


def _check_peaking_background(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about a background that has become a peak, and may hold part of the resonance.

    The remainder, a polynomial that is added to the background, can take over the smooth spectrum. The
    exponential of a polynomial of degree 2 or more is then free to imitate the resonance. The warning comes
    if that background has a peak, as `background_peaks.py` defines it, of over half its own maximum.
    """
    background = channel.setup.background
    if channel.setup.degree < 2 or not channel.setup.n_remainder:
        return
    prediction = channel.binned.fitted(minimum.values, minimum.free)
    x = background.window.grid(GRID.size - 1)
    density = np.interp(x, background.mesh, prediction.background.on_mesh[0])
    cusps = cusp_places(channel.setup.cusp_terms, background.window)
    if any(peak.max() > density.max() / 2 for peak in peaks_in(density, cusps)):
        yield (
            "The background has taken the shape of a peak, and may hold part of the resonance. Lower its "
            "degree, or leave out the remainder."
        )


def check_interference_bias(solved: AnySolved, channel: FittedChannel) -> Iterator[str]:
    """Yield a warning if a given background cannot absorb what the model leaves of the interference.

    Interference is proportional to the root of the background, which the model follows only if it has the
    *envelope*. So the first warning is for a background that varies by over a factor of 100, with no
    envelope. Every other fit gets the estimate of `interference_bias.py`, and the second warning is for a
    bias of a mass or a width above 0.3 of its error.
    """
    if not _has_interfering_background(solved, channel):
        return
    has_envelope = channel.setup.envelope
    is_unbinned = channel.cost.nodes is not None
    binned = channel.binned if is_unbinned else channel
    log_background = log_background_of(binned, solved.minimum)

    # A caller's own loss has no sources, and takes its envelope from the signal's PDF.
    with_envelope = "envelope=True" if solved.sources else "the background as the signal's envelope"
    if not has_envelope and np.ptp(log_background) > np.log(_STEEP_BACKGROUND):
        yield (
            f"The background varies by more than a factor of {_STEEP_BACKGROUND:.0f} across the window, and "
            f"interference varies with it. Fit with {with_envelope}, or narrow the window."
        )
    elif log_background.min() > _VANISHING_LOG_DENSITY:
        bias = largest_bias(solved, binned, log_background)
        if bias > _HARMFUL_BIAS:
            if solved.n_reported is not None:
                advice = "Leave background unset, to have it chosen"
            else:
                advice = "Add a degree or a remainder" + ("" if has_envelope else f", try {with_envelope}")
            yield (
                "The background is too stiff to absorb the interference's long tails. For a relativistic "
                f"Breit-Wigner, that biases the mass or the width by about {bias:.1f} of its error. "
                f"{advice}, or narrow the window."
            )


def _has_interfering_background(solved: AnySolved, channel: FittedChannel) -> bool:
    """Tell whether a channel holds counts, with a fitted background that its resonances interfere with."""
    if channel.data.histogram is None or not channel.setup.interference:
        return False
    if solved.problem.has_no_background(channel, solved.minimum):
        return False
    if channel.data.pedestal is None:
        return True
    # Weights that cancel, such as sWeights, may have subtracted the background. It counts if its yield is
    # over three errors above zero.
    yield_index = channel.yield_place
    if yield_index is None:
        return True
    return bool(solved.minimum.values[yield_index] > 3 * solved.errors.standard[yield_index])


def _check_places(solved: Solved) -> Iterator[str]:
    """Yield warnings about a resonance that every channel sees at an edge, or in an excluded stretch.

    One channel with a clear view is enough. The sentences are those for the first channel.
    """
    channels = solved.problem.channels
    values = solved.minimum.values
    are_all_chosen = all(solved.is_chosen(index) for index in range(len(channels)))
    positions = channels[0].positions(values).tolist()
    for pole, mass_index in enumerate(solved.reported[:, 0].tolist()):
        m, gamma = positions[pole]
        if isinstance(channels[0].layout.resonances[pole], SimplePole):
            mass = as_in_table(solved, mass_index)
        else:  # a propagator's own m may be far from where it is seen
            mass = position_of(m, gamma, span_of(channels))
        edge_warnings = []
        exclusion_warnings = []
        shows_half_heights = []
        for channel in channels:
            window = channel.data.window
            core = channel.core(m, values)
            centre = m + core.shift
            visible_width = math.hypot(gamma, FWHM_PER_SIGMA * core.sigma)
            edge_warnings.append(list(check_position(centre, gamma, core.sigma, window, mass)))
            exclusion_warnings.append(list(check_exclusion(centre, channel.data.excluded, mass)))
            shows_half_heights.append(is_whole(centre, visible_width, window))

        # The errors include what a chosen background may do at an edge, provided that a window shows both
        # sides of the peak down to half its height.
        is_in_errors = are_all_chosen and any(shows_half_heights)
        if all(edge_warnings) and not is_in_errors:
            yield from edge_warnings[0]
        if all(exclusion_warnings):
            yield from exclusion_warnings[0]


def _check_significance(solved: Solved) -> Iterator[str]:
    """Yield the warning of `check_significance`, with one degree of freedom for each amplitude of a pole."""
    floating = solved.problem.parameters.floating
    with_amplitudes = [
        channel for channel in solved.problem.channels if floating[channel.places("n_sym")].any()
    ]
    n_signed, n_positive = dof_of(channel.setup for channel in with_amplitudes)
    return check_significance(_delta_chi2_of_poles(solved), solved.trials, n_signed + n_positive)


def _delta_chi2_of_poles(solved: Solved) -> float:
    """Return how far the poles lower -2 ln L below the background alone, corrected for unequal weights.

    ``solved.null`` is a rough fit of the background alone to the *binned* data, so its value cannot be
    compared with a likelihood of events. It is refitted to the events only if the verdict is in doubt.
    """
    problem, null, minimum = solved.problem, solved.null, solved.minimum
    scale = 2 * weight_factor(minimum.values, solved.errors, problem.mask("amplitudes"))
    if null.converged and problem.binned is problem:
        return scale * (null.value - minimum.value)

    are_all_unbinned = all(channel.cost.nodes is not None for channel in problem.channels)
    if null.converged and are_all_unbinned:
        # Events gain about as much as their bins do, which settles most cases with no fit.
        data_nll = _binned_nll(problem, minimum)
        constraint_nll = np.sum(problem.parameters.pulls(minimum.values) ** 2) / 2
        delta_chi2_in_bins = scale * (null.value - data_nll - constraint_nll)
        if delta_chi2_in_bins > _BEYOND_DOUBT:
            return delta_chi2_in_bins

    refitted_null = lowest(problem, null.values, null.free, goal=ROUGH_EDM)
    return scale * (refitted_null.value - minimum.value)


def _binned_nll(problem: Problem, minimum: Minimum) -> float:
    """Return -ln L of all channels' binned data at the values of a `minimum`, without the constraints."""
    nll = 0.0
    for channel in problem.binned.channels:
        expected = channel.fitted(minimum.values, minimum.free).rows[:, 0]  # (1 fit, bins)
        nll += channel.cost.terms(channel.cost.view(expected), exact=False).value[0]
    return nll


OF_ANY_FIT: Sequence[Check] = (
    _check_channels,
    check_minimum,
    check_goodness,
    check_line_shapes,
    check_resolution_sample,
    _check_places,
)
# A search for a whole spectrum has its own tests for significance, further resonances and the background.
OF_ONE_POLE = *OF_ANY_FIT, _check_significance, check_residuals
