"""Checks that every kind of fit shares."""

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
from ..._math.window import Window
from ..._model.fitted import FittedChannel
from ..._model.fitted_resolution import TAIL_NAMES
from ..._model.minimum import Minimum
from ..._model.parameters import ABOUT_DIFFERENCES, Parameters
from ..._model.resolution import FWHM_PER_SIGMA, Core
from ..goodness import POOR_FIT, Goodness
from ..solved import AnySolved

_CHANCE_OF_FALSE_STRUCTURE = 0.01
_CUT_RESOLUTION = 0.02
_MOST_NARROWING = 6.0
_LARGEST_SHIFT = 10.0  # sigmas of the resolution

_EVENTS_MISSED_AT_AN_EDGE = 5.0
_FEWEST_ALIKE = 5  # equal values that chance does not explain


def check_minimum(solved: AnySolved) -> Iterator[str]:
    """Yield warnings about convergence and boundaries."""
    problem, minimum, errors = solved.problem, solved.minimum, solved.errors.standard
    masses, widths = solved.reported.T.tolist()
    at_limit = minimum.at_limit(problem.parameters)
    at_limit[problem.poles[len(masses) :]] = False
    if not minimum.converged:
        yield "The fit did not converge. Do not use its values."
    if np.isnan(errors[problem.poles]).any():
        yield "The data do not determine all parameters, so there are no errors."
    if minimum.touches_zero:
        yield (
            "The fitted density touches zero, where the fit holds it from going negative. The errors are "
            "unreliable; check them with toys."
        )
    which = {
        index: "" if solved.n_reported is None else f" of resonance {pole}"
        for pole, pair in enumerate(problem.poles.tolist())
        for index in pair
    }
    for index in np.flatnonzero(at_limit).tolist():
        name, value = problem.parameters.names[index], minimum.values[index]
        if name.startswith(TAIL_NAMES) and value < 0.1:  # a tail may be absent, or exponential
            continue
        if index in widths:
            advice = f'Quote interval("{name}") and not its error'
            yield f"The width{which[index]} is at its bound, {value:.4g}. {advice}."
        elif index in masses:
            yield f"The mass{which[index]} is at its bound, {value:.6g}, so its error has no meaning."
        else:
            yield f"The parameter {name} is at its bound, {value:.4g}; the errors take it as fixed there."
    for index in widths:
        if not at_limit[index] and minimum.values[index] < 2 * errors[index]:
            advice = f'Quote interval("{problem.parameters.names[index]}")'
            yield f"The width{which[index]} is within two errors of zero, where its error misleads. {advice}."


def check_limits(parameters: Parameters, minimum: Minimum, tested: int) -> Iterator[str]:
    """Yield a warning about each parameter of a test that ends on a limit, other than the tested one."""
    for index in np.flatnonzero(minimum.at_limit(parameters)):
        if index != tested:
            yield (
                f"The fit puts {parameters.names[index]} at its limit, {minimum.values[index]:.4g}, on which "
                "the result then depends."
            )


def check_negative_density(is_negative: bool) -> Iterator[str]:
    """Yield a warning about a test whose best fit would need a negative density."""
    if is_negative:
        yield (
            "The loss falls toward a negative density, which is no minimum. Limit the yields to zero and "
            "above, and add signals to a background with F2FTotalPDF."
        )


def check_failed_toys(failed: int, n_toys: int) -> Iterator[str]:
    """Yield a warning about toys of a p-value that could not be fitted."""
    if failed:
        yield f"{failed} of {n_toys} toys could not be fitted. They count as more extreme than the data."


def check_position(centre: float, gamma: float, sigma: float, window: Window) -> Iterator[str]:
    """Yield a warning about a structure that the window cuts."""
    # The sigma of a Gaussian that is as wide at half height as the resonance, with the resolution.
    spread = math.hypot(sigma, gamma / FWHM_PER_SIGMA)
    if min(centre - window.low, window.high - centre) < 2 * spread:
        yield (
            f"The structure at {centre:.6g} lies within 2 sigma ({2 * spread:.3g}, with the width) "
            "of an edge of the window, so the result leans on the background's shape. Widen the window."
        )


def check_sign(window: Window, masses: np.ndarray) -> Iterator[str]:
    """Yield a warning about a window that reaches places where no mass can be."""
    if window.low < 0 or (window.low == 0 and (masses < window.length / 20).any()):
        yield (
            f"The window reaches {'below zero' if window.low else 'zero'}, but masses must be positive, and "
            "far above their widths. A structure near zero or below is missed or mismeasured. "
            f"{ABOUT_DIFFERENCES}"
        )


def check_exclusion(centre: float, excluded: Stretches) -> Iterator[str]:
    """Yield a warning about a structure whose middle is not seen."""
    if not is_kept(np.array(centre), excluded):
        yield (
            f"The structure at {centre:.6g} lies in an excluded stretch, so only its tails are measured. "
            "They say little of a mass and a width, and the errors may mislead."
        )


def check_resolution(core: Core) -> Iterator[str]:
    """Yield warnings about a PDF of the residual that is far off centre, or that its space or grid cuts."""
    if abs(core.shift) > _LARGEST_SHIFT * core.sigma:
        yield (
            f"The resolution peaks at {core.shift:.4g}, far from zero, and the mass is moved by as much. "
            "It must describe the residual, measured minus true, and not the measured mass."
        )
    if core.height_at_ends > _CUT_RESOLUTION:
        yield (
            f"The resolution is still at {core.height_at_ends:.0%} of its peak where its space ends, "
            "and is taken as zero beyond. Widen its space, unless that cut is meant."
        )
    if core.narrowing > _MOST_NARROWING:
        yield (
            "The resolution has become too narrow for the grid that was laid out at its start values, so the "
            "line shape is imprecise. Fit again with a new resolution PDF that starts from the fitted values."
        )


def check_goodness(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about a model that does not describe the data, or that cannot be tested."""
    goodness = solved.goodness
    if goodness.dof <= 0:
        yield "There are too few events or points to test the goodness of fit, or to trust the errors."
    elif goodness.p_value < POOR_FIT and solved.n_reported is not None:
        yield (
            f"No model describes the data: the best has a goodness of fit of p = {goodness.p_value:.2g}. "
            "The count may be wrong, and masses and widths off by more than their errors. Check the "
            "resolution and the variances."
        )
    elif goodness.p_value < POOR_FIT:
        yield (
            f"The goodness of fit is poor (p = {goodness.p_value:.2g}), so mass and width may be biased by "
            "more than their errors. Check the resolution, the background and the window."
        )


def check_background(goodness: Goodness) -> Iterator[str]:
    """Yield a warning about a search whose best fit does not describe the data."""
    if goodness.p_value < POOR_FIT:
        yield (
            f"Even the best point fits the data poorly (p = {goodness.p_value:.2g}). A background that "
            "is too stiff fakes structures, and so does a resonance between the grid's points."
        )


def check_significance(delta_chi2: float, trials: float, dof: int) -> Iterator[str]:
    """Yield a warning about a structure that chance could give somewhere among `trials` places."""
    needed = special.chdtri(dof, _CHANCE_OF_FALSE_STRUCTURE / trials)
    if not delta_chi2 >= needed:
        yield (
            "There is no significant structure: the resonance improves -2 ln L by "
            f"{max(delta_chi2, 0):.1f}, and chance can give {needed:.0f} in a search of this size. The "
            "result may describe a fluctuation."
        )


def check_repeats(spectra: Sequence[Sequence[ChannelData]], labels: Sequence[str]) -> Iterator[str]:
    """Yield a warning about two channels that hold the same data, where their windows overlap."""
    named = [(label, data) for label, own in zip(labels, spectra, strict=True) for data in own]
    for (label, one), (other_label, other) in itertools.combinations(named, 2):
        shared = Window(max(one.window.low, other.window.low), min(one.window.high, other.window.high))
        if not shared.length > 0:
            continue
        edges = _common_edges([each for each in (one, other) if isinstance(each, Histogram)], shared)
        first, second = one.contents_in(shared, edges), other.contents_in(shared, edges)
        is_same = first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)
        if is_same and np.count_nonzero(first) >= _FEWEST_ALIKE:
            yield (
                (
                    f"{label} and {other_label} hold the same data from {shared.low:g} to {shared.high:g}. "
                    "They count twice, so errors are too small and significances too large. Give each just "
                    "once."
                )
                .replace("data[", "Data[", 1)
                .replace("channel 0", "Channel 0", 1)
            )
            return


def _common_edges(bins: Sequence[Histogram], window: Window) -> np.ndarray | None:
    """Return the edges in a window that one or two histograms share, or None if there is no histogram."""
    if not bins:
        return None
    first, last = (np.rint((each.edges - window.low) / window.length * 1e6) for each in (bins[0], bins[-1]))
    return bins[0].edges[np.isin(first, last) & (first >= 0) & (first <= 1e6)]


def check_channel_gaps(channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield `check_gaps` for a channel at its minimum."""
    histogram = channel.data.histogram
    if histogram is None:
        return

    def background(low: float, high: float) -> float:
        counts = channel.binned.fitted(minimum.values, minimum.free).background.rows[0, 0]
        return counts[slice(*np.searchsorted(histogram.edges, [low, high]))].sum()

    yield from check_gaps(histogram, background)


def check_gaps(
    histogram: Histogram, expected_between: Callable[[float, float], float], harmless_step: float = 0.0
) -> Iterator[str]:
    """Yield warnings about empty stretches beside well-filled ones, as blinding, cuts and rounding leave."""
    gaps, at_edges, n_rounded, step = empty_stretches(histogram)
    if step > harmless_step:
        yield (
            f"There are no events in {n_rounded} stretches that have many on both sides, as if the values "
            "were rounded. That spoils the goodness of fit and may bias the result. Fit a histogram whose "
            "bins each hold whole steps of the rounding."
        )
    for start, end in gaps:
        yield (
            f"There are no events between {start:.5g} and {end:.5g}, though there are many on both "
            "sides. If that stretch was blinded or vetoed, the result is wrong: the fit takes it for a "
            f"dip. Pass exclude=({start:.5g}, {end:.5g}), with its true ends, to fit, fit_spectrum or scan. "
            "In a loss, call to_truncated on the whole model."
        )
    for start, end in at_edges:
        # A background that ends at a threshold expects nothing there.
        expected = expected_between(start, end)
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            yield (
                f"There are no events between {start:.5g} and {end:.5g}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )
