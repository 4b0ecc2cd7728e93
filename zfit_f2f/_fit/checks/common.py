"""Simple checks that fits, scans and hypothesis tests share. Each yields a warning for each fault it finds.

They come in three groups: the minimum and its statistics, the place of a resonance and its resolution, and
faults of the data. None of them refits anything.

A `Solved` is the record of a finished fit: its `problem` (the channels, which are spectra with their models,
and one vector of parameters), its `minimum` and its `errors`. Its `n_reported` is None, unless the fit is a
search for a whole spectrum. The *window* is the range of x that is fitted, and *sigma* is the width of the
resolution's core. What the warnings call a parameter's bound, the code calls its limit.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from ..._data.channel_data import ChannelData
from ..._data.exclusion import Stretches, is_kept
from ..._data.forms import Histogram
from ..._data.histogram_checks import empty_stretches
from ..._math.digits import format_apart, format_position
from ..._math.window import Window
from ..._model.fitted import FittedChannel
from ..._model.fitted_resolution import TAIL_NAMES
from ..._model.minimum import Minimum
from ..._model.parameters import ABOUT_DIFFERENCES, Parameters
from ..._model.resolution import FWHM_PER_SIGMA, Core
from ..goodness import POOR_FIT, Goodness
from ..solved import AnySolved
from .wording import LEAST_DIGITS, as_in_table

_VANISHING_TAIL = 0.1  # a parameter of a fitted tail that is on a limit below this is on its lower limit
_CHANCE_OF_FALSE_STRUCTURE = 0.01  # a global p-value

_LARGEST_SHIFT = 10.0  # sigmas between zero and the peak of a resolution
_LARGEST_HEIGHT_AT_ENDS = 0.02  # of a resolution's peak, where its space cuts it off
_MOST_NARROWING = 6.0  # times narrower than a resolution's grid was laid out for

_FEWEST_EQUAL_VALUES = 5  # that two channels must share; chance might explain fewer
_STEPS_IN_WINDOW = 1e6  # two bin edges are the same if they round to the same one of so many steps
_EVENTS_MISSED_AT_AN_EDGE = 5.0  # effective events; chance leaves such a stretch empty in exp(-5) = 0.7%


# The minimum and its statistics


def check_minimum(solved: AnySolved) -> Iterator[str]:
    """Yield a warning for each reason why the errors from the Hessian may not hold.

    Those errors assume a converged fit with a parabolic likelihood. That fails if the Hessian has no inverse,
    if the barrier against a negative density holds the fit back, if a parameter ends on a limit, or if a
    width is less than two errors above zero.
    """
    minimum = solved.minimum
    if not minimum.converged:
        yield "The fit did not converge. Do not use its values."
    if np.isnan(solved.errors.standard[solved.problem.poles]).any():
        yield "The data do not determine all parameters, so there are no errors."
    if minimum.touches_zero:
        yield (
            "The fitted density touches zero, where the fit holds it from going negative. The errors are "
            "unreliable; check them with toys."
        )
    yield from _check_near_limits(solved)


def _check_near_limits(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about each parameter on a limit, and then about each width below twice its error."""
    problem, minimum = solved.problem, solved.minimum
    names = problem.parameters.names
    errors = solved.errors.standard
    mass_indices, width_indices = solved.reported.T.tolist()

    # A pole that is not reported is no measurement, so its mass and width may end where they like.
    at_limit = minimum.at_limit(problem.parameters)
    unreported = problem.poles[len(mass_indices) :]
    at_limit[unreported] = False
    # A background that we chose may vanish, as it does under a pure resonance.
    for number, channel in enumerate(problem.channels):
        if solved.is_chosen(number) and channel.yield_place is not None:
            at_limit[channel.yield_place] = False

    # The words that tell the resonances of a whole spectrum apart, by the index of a mass or a width.
    which: dict[int, str] = {}
    for pole, mass_and_width in enumerate(problem.poles.tolist()):
        for index in mass_and_width:
            which[index] = "" if solved.n_reported is None else f" of resonance {pole}"

    for index in np.flatnonzero(at_limit).tolist():
        name = names[index]
        value = minimum.values[index]
        if name.startswith(TAIL_NAMES) and value < _VANISHING_TAIL:
            continue  # a resolution's tail may be absent, or exponential, and neither is a fault
        bound = (
            as_in_table(solved, index)
            if index in mass_indices
            else _limit_of(solved.problem.parameters, minimum, index)
        )
        if index in width_indices:
            advice = f'Quote interval("{name}") and not its error'
            yield f"The width{which[index]} is at its bound, {bound}. {advice}."
        elif index in mass_indices:
            yield f"The mass{which[index]} is at its bound, {bound}, so its error has no meaning."
        else:
            yield f"The parameter {name} is at its bound, {bound}; the errors take it as fixed there."

    for index in width_indices:
        if not at_limit[index] and minimum.values[index] < 2 * errors[index]:
            advice = f'Quote interval("{names[index]}")'
            yield f"The width{which[index]} is within two errors of zero, where its error misleads. {advice}."


def check_limits(parameters: Parameters, minimum: Minimum, tested: int) -> Iterator[str]:
    """Yield a warning about each nuisance parameter of a hypothesis test that ends on a limit.

    The likelihood ratio then depends on where the caller put that limit. `tested` is the index of the
    parameter of interest, which may end on its limit.
    """
    for index in np.flatnonzero(minimum.at_limit(parameters)):
        if index != tested:
            limit = _limit_of(parameters, minimum, index)
            name = parameters.names[index]
            yield f"The fit puts {name} at its limit, {limit}, on which the result then depends."


def _limit_of(parameters: Parameters, minimum: Minimum, index: int) -> str:
    """Return the value of a parameter on a limit, with the digits that tell it from its other limit."""
    allowed_range = parameters.upper[index] - parameters.lower[index]
    return format_position(minimum.values[index], allowed_range, least_digits=4)


def check_negative_density(is_negative: bool) -> Iterator[str]:
    """Yield a warning if the fit of a caller's loss has run into a negative density.

    An extended likelihood gains without end from a density that is negative between the events, so such a
    fit has no minimum to report.
    """
    if is_negative:
        yield (
            "The loss falls toward a negative density, which is no minimum. Limit the yields to zero and "
            "above, and add signals to a background with F2FTotalPDF."
        )


def check_failed_toys(failed: int, n_toys: int) -> Iterator[str]:
    """Yield a warning if any toy of a p-value could not be fitted, which makes the p-value conservative."""
    if failed:
        yield f"{failed} of {n_toys} toys could not be fitted. They count as more extreme than the data."


def check_goodness(solved: AnySolved) -> Iterator[str]:
    """Yield a warning if the chi-square test of `goodness.py` has p < 0.001, or no degree of freedom.

    A model that does not describe the data biases masses and widths, and their errors do not show it.
    """
    goodness = solved.goodness
    is_whole_spectrum = solved.n_reported is not None
    if goodness.dof <= 0:
        yield "There are too few events or points to test the goodness of fit, or to trust the errors."
    elif goodness.p_value < POOR_FIT and is_whole_spectrum:
        has_quoted_errors = any(channel.data.has_quoted_errors for channel in solved.problem.channels)
        uncertainties = "points' errors" if has_quoted_errors else "variances"
        yield (
            f"No model describes the data: the best has a goodness of fit of p = {goodness.p_value:.2g}. "
            "The count may be wrong, and masses and widths off by more than their errors. Check the "
            f"resolution and the {uncertainties}."
        )
    elif goodness.p_value < POOR_FIT:
        yield (
            f"The goodness of fit is poor (p = {goodness.p_value:.2g}), so mass and width may be biased by "
            "more than their errors. Check the resolution, the background and the window."
        )


def check_scan_goodness(goodness: Goodness) -> Iterator[str]:
    """Yield a warning if the `goodness` of fit at a scan's most significant point has p < 0.001.

    The scan's significances may then measure a misfit of the background, and no resonance.
    """
    if goodness.p_value < POOR_FIT:
        yield (
            f"Even the best point fits the data poorly (p = {goodness.p_value:.2g}). A background that "
            "is too stiff fakes structures, and so does a resonance between the grid's points."
        )


def check_significance(delta_chi2: float, trials: float, dof: int) -> Iterator[str]:
    """Yield a warning if the fitted structure may be a fluctuation, given the look-elsewhere effect.

    This is a likelihood-ratio test with Bonferroni's correction. `delta_chi2` is the fall of -2 ln L that the
    resonance brings with its `dof` amplitudes, and `trials` counts the places that were searched. The warning
    comes if

        trials * P(chi-square of dof degrees of freedom > delta_chi2) > 0.01.
    """
    needed = special.chdtri(dof, _CHANCE_OF_FALSE_STRUCTURE / trials)
    if not delta_chi2 >= needed:  # NaN warns too
        yield (
            "There is no significant structure: the resonance improves -2 ln L by "
            f"{max(delta_chi2, 0):.1f}, and chance can give {needed:.0f} in a search of this size. The "
            "result may describe a fluctuation."
        )


# The place of a resonance, and its resolution


def check_position(centre: float, gamma: float, sigma: float, window: Window, mass: str) -> Iterator[str]:
    """Yield a warning if the structure at `centre` is so near an edge that the window cuts it.

    No sideband then holds the background on that side. The structure needs a distance of twice
    ``sqrt(sigma^2 + (gamma / 2.355)^2)``, which is the standard deviation of a Gaussian that is about as wide
    at half height. The warning names it by its `mass`, as the table shows that.
    """
    spread = math.hypot(sigma, gamma / FWHM_PER_SIGMA)
    distance_to_edge = min(centre - window.low, window.high - centre)
    if distance_to_edge < 2 * spread:
        yield (
            f"The structure at {mass} lies within 2 sigma ({2 * spread:.3g}, with the width) "
            "of an edge of the window, so the result leans on the background's shape. Widen the window."
        )


def check_sign(window: Window, masses: np.ndarray) -> Iterator[str]:
    """Yield a warning if the window goes below zero, or starts at zero with a mass in its first twentieth.

    The pole ``sqrt(m^2 - i m gamma)`` needs a positive mass, and lies near m only if m is far above gamma. A
    spectrum in a difference of masses breaks both conditions.
    """
    if window.low < 0 or (window.low == 0 and (masses < window.length / 20).any()):
        reached = "below zero" if window.low < 0 else "zero"
        yield (
            f"The window reaches {reached}, but masses must be positive, and "
            "far above their widths. A structure near zero or below is missed or mismeasured. "
            f"{ABOUT_DIFFERENCES}"
        )


def check_exclusion(centre: float, excluded: Stretches, mass: str | None = None) -> Iterator[str]:
    """Yield a warning if the `centre` of a structure lies in a stretch of x that the caller left out.

    The warning names the structure by its `mass`, if a table shows one.
    """
    if not is_kept(np.array(centre), excluded):
        shortest = min(high - low for low, high in excluded)
        position = mass or format_position(centre, shortest)
        yield (
            f"The structure at {position} lies in an excluded stretch, so only its tails are measured. "
            "They say little of a mass and a width, and the errors may mislead."
        )


def check_resolution(core: Core) -> Iterator[str]:
    """Yield warnings about a caller's resolution PDF, which `core` summarises at a resonance's mass.

    - It peaks over 10 sigma from zero. It then probably describes the measured mass, and not the residual.
    - It is above 2% of its peak where its space ends, so its tails are lost.
    - The fit has made it over 6 times narrower than its grid was laid out for, so the grid is too coarse.
    """
    if abs(core.shift) > _LARGEST_SHIFT * core.sigma:
        yield (
            f"The resolution peaks at {core.shift:.4g}, far from zero, and the mass is moved by as much. "
            "It must describe the residual, measured minus true, and not the measured mass."
        )
    if core.height_at_ends > _LARGEST_HEIGHT_AT_ENDS:
        yield (
            f"The resolution is still at {core.height_at_ends:.0%} of its peak where its space ends, "
            "and is taken as zero beyond. Widen its space, unless that cut is meant."
        )
    if core.narrowing > _MOST_NARROWING:
        yield (
            "The resolution has become too narrow for the grid that was laid out at its start values, so the "
            "line shape is imprecise. Fit again with a new resolution PDF that starts from the fitted values."
        )


# Faults of the data


def check_repeats(spectra: Sequence[Sequence[ChannelData]], labels: Sequence[str]) -> Iterator[str]:
    """Yield a warning about the first two spectra that hold the same data where their windows overlap.

    The likelihood takes its channels as independent, so it would count those data twice. `spectra` holds a
    list for each channel, since a channel of a caller's loss may have several. `labels` names the channels.
    """
    labelled_spectra: list[tuple[str, ChannelData]] = []
    for label, channel_spectra in zip(labels, spectra, strict=True):
        labelled_spectra += [(label, data) for data in channel_spectra]

    for (first_label, first), (second_label, second) in itertools.combinations(labelled_spectra, 2):
        low = max(first.window.low, second.window.low)
        high = min(first.window.high, second.window.high)
        overlap = Window(low, high)
        if overlap.length > 0 and _hold_same_data(first, second, overlap):
            start, end = format_apart(low, high)
            warning = (
                f"{first_label} and {second_label} hold the same data from {start} to {end}. "
                "They count twice, so errors are too small and significances too large. Give each just "
                "once."
            )
            # Our own labels get a capital, to begin the sentence.
            yield warning.replace("data[", "Data[", 1).replace("channel 0", "Channel 0", 1)
            return


def _hold_same_data(first: ChannelData, second: ChannelData, overlap: Window) -> bool:
    """Tell whether two spectra agree to rounding throughout `overlap`, in at least five non-zero values.

    If either is a histogram, counts are compared in the bins that both can form. Otherwise the events, or the
    values of the points, are compared one by one.
    """
    histograms = [data for data in (first, second) if isinstance(data, Histogram)]
    edges = _common_edges(histograms, overlap) if histograms else None
    first_contents = first.contents_in(overlap, edges)
    second_contents = second.contents_in(overlap, edges)
    if first_contents.shape != second_contents.shape:
        return False
    are_equal = np.allclose(first_contents, second_contents, rtol=1e-9, atol=0)
    return bool(are_equal and np.count_nonzero(first_contents) >= _FEWEST_EQUAL_VALUES)


def _common_edges(histograms: Sequence[Histogram], window: Window) -> np.ndarray:
    """Return the bin edges within a window that one or two histograms have in common."""

    def rounded(edges: np.ndarray) -> np.ndarray:
        return np.rint((edges - window.low) / window.length * _STEPS_IN_WINDOW)

    edges = histograms[0].edges
    steps = rounded(edges)
    is_shared = np.isin(steps, rounded(histograms[-1].edges))
    is_inside = (steps >= 0) & (steps <= _STEPS_IN_WINDOW)
    return edges[is_shared & is_inside]


def check_channel_gaps(channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield the warnings of `check_gaps` for a channel of counts, with its fitted background."""
    histogram = channel.data.histogram
    if histogram is None:
        return

    def background_between(low: float, high: float) -> float:
        prediction = channel.binned.fitted(minimum.values, minimum.free)
        in_bins = prediction.background.rows[0, 0]  # the only fit of the batch, and the row of its values
        start, stop = np.searchsorted(histogram.edges, [low, high])
        return in_bins[start:stop].sum()

    yield from check_gaps(histogram, background_between)


def check_gaps(
    histogram: Histogram, expected_between: Callable[[float, float], float], harmless_step: float = 0.0
) -> Iterator[str]:
    """Yield warnings about empty stretches beside well-filled ones, which a fit would take for physics.

    `empty_stretches` finds those that chance does not explain. There are three kinds:

    - Many of them show that the values were rounded. The warning comes if the step of the rounding exceeds
      `harmless_step`.
    - One between two well-filled stretches was probably blinded or vetoed.
    - One at an edge of the window was probably cut away. The warning comes if the background's events there,
      ``expected_between(low, high)``, amount to over five effective events.
    """
    gaps, at_edges, n_rounded, step = empty_stretches(histogram)
    if step > harmless_step:
        yield (
            f"There are no events in {n_rounded} stretches that have many on both sides, as if the values "
            "were rounded. That spoils the goodness of fit and may bias the result. Fit a histogram whose "
            "bins each hold whole steps of the rounding."
        )
    for gap in gaps:
        start, end = format_apart(*gap, least_digits=LEAST_DIGITS)
        yield (
            f"There are no events between {start} and {end}, though there are many on both "
            "sides. If that stretch was blinded or vetoed, the result is wrong: the fit takes it for a "
            f"dip. Pass exclude=({start}, {end}), with its true ends, to fit, fit_spectrum or scan. "
            "In a loss, call to_truncated on the whole model."
        )
    for gap in at_edges:
        # A background that ends at a threshold expects nothing there.
        expected = expected_between(*gap)
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            start, end = format_apart(*gap, least_digits=LEAST_DIGITS)
            yield (
                f"There are no events between {start} and {end}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )
