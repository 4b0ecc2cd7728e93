"""Warnings about a fitted `Propagator` whose ratios or sheet the data leave open, or whose smearing is poor.

Near a threshold, scaling all terms of the denominator alike hardly changes the shape (Baru et al., Eur. Phys.
J. A 23 (2005) 523). So the data may fix the pole and not m or gamma. And where two poles are about equally
near the physical region, or one lies near an axis of k, chance decides which sheet is quoted (see
`_model/nearest_pole.py`).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..._math.digits import format_position
from ..._math.smearing import MANY_OFFSETS
from ..._model.channel import ChannelFit
from ..._model.nearest_pole import NearbyPoles, distance_from_physical, nearby_poles
from ..._model.phase_space import PhaseSpace
from ..._model.propagator import PropagatorModel
from ..solved import AnySolved, Solved
from .wording import LEAST_DIGITS

_MEASURED = 2.0  # errors between a parameter and zero
_N_DRAWS = 400
_OTHER_SHEET = 0.025  # the share of the draws from which another sheet is named: about two errors
_PLACES = 2048  # cells across the window
_LARGEST_RIPPLE = 0.01  # of a factor; the threshold of an S wave leaves less


def check_propagators(solved: Solved) -> Iterator[str]:
    """Yield the warnings about each propagator that a fit of a spectrum reports."""
    problem = solved.problem
    for number, resonance in enumerate(problem.resonances[: len(solved.reported)]):
        if isinstance(resonance, PropagatorModel):
            places = problem.line_shape_places[number]
            yield from check_propagator(solved, resonance.decays, places, f" of resonance {number}")
    if any(isinstance(resonance, PropagatorModel) for resonance in problem.resonances):
        for channel in problem.channels:
            yield from _check_steps(channel, solved.minimum.values)


def _check_steps(channel: ChannelFit, values: np.ndarray) -> Iterator[str]:
    """Yield a warning about a step in a factor, which a propagator's quadrature smears with ripples.

    That rule has evenly spaced residuals. The rule halfway between them has the opposite ripples.
    """
    factor, window = channel.setup.factor, channel.data.window
    if factor.shape is None or not factor.is_sharp:
        return
    x = window.grid(_PLACES)
    sigma = np.full(x.size, channel.core(x.mean(), values).sigma)
    residuals = MANY_OFFSETS[0]
    between = (residuals[1:] + residuals[:-1]) / 2
    smeared = factor.shape.smeared_by_quadrature(x, sigma, MANY_OFFSETS)
    other = factor.shape.smeared_by_quadrature(x, sigma, (between, special.softmax(-(between**2) / 2)))
    ripples = np.abs(smeared - other) / (2 * smeared.max())
    if ripples.max() > _LARGEST_RIPPLE:
        position = format_position(x[ripples.argmax()], window.length, LEAST_DIGITS)
        yield (
            f"factor has a step near {position} that is far sharper than the resolution. A Propagator is "
            f"smeared there with errors of about {ripples.max():.0%} of its size. Give the resolution as a "
            "Response, or exclude that place."
        )


def check_propagator(
    solved: AnySolved, decays: Sequence[PhaseSpace], places: Sequence[int], which: str = ""
) -> Iterator[str]:
    """Yield them for the propagator whose m, gamma and ratios are at `places`. `which` follows its nouns."""
    if not solved.valid:
        return
    places = list(places)
    names = [solved.problem.parameters.names[place] for place in places]
    values = solved.minimum.values[places]
    covariance = solved.errors.covariance[np.ix_(places, places)]
    is_at_limit = solved.minimum.at_limit(solved.problem.parameters)[places]
    is_open = is_at_limit | (values < _MEASURED * np.sqrt(covariance.diagonal()))

    if len(decays) > 1 and is_open[:2].any():
        yield (
            f"The data do not fix m and gamma{which}, which can grow together while the shape stays the "
            "same. Their errors mislead. Quote the pole, and check its errors with toys."
        )
    for name, is_ratio_open in zip(names[2:], is_open[2:], strict=True):
        if is_ratio_open:
            yield (
                f'The data do not fix the ratio {name}, so its error misleads. Quote interval("{name}"), or '
                "fix the ratio at a value that is known from elsewhere."
            )

    poles = nearby_poles(decays, values, covariance)
    if poles is None:
        yield f"No pole{which} was found near the physical region, so its pole is NaN."
    else:
        yield from _check_sheet(poles, covariance, which)


def _check_sheet(poles: NearbyPoles, covariance: np.ndarray, which: str) -> Iterator[str]:
    """Yield a warning if the nearest pole changes its sheet when the parameters move within their errors.

    The parameters are drawn from their Gaussian, with a fixed seed, and each k follows to first order.
    """
    rng = np.random.default_rng(0)
    shifts = rng.multivariate_normal(np.zeros(len(covariance)), covariance, _N_DRAWS, check_valid="ignore")
    k = poles.k + shifts @ poles.slopes  # (draws, poles)
    nearest = distance_from_physical(k).argmin(axis=1)
    nearest_k = k[np.arange(_N_DRAWS), nearest]
    is_pole = ~(
        (nearest_k.real > 0) & (nearest_k.imag > 0)
    )  # only the first order reaches the physical sheet

    sheet = poles.sheet
    drawn = zip(poles.sheets(nearest_k[is_pole]), nearest[is_pole].tolist(), strict=True)
    others = Counter(pair for pair in drawn if pair[0] != sheet)
    if others.total() < _OTHER_SHEET * _N_DRAWS:
        return
    (other_sheet, other_pole), _ = others.most_common(1)[0]
    warning = (
        f"The data do not fix the sheet of the pole{which}. It is quoted on {sheet}, but within the errors "
        f"the nearest pole may lie on {other_sheet}"
    )
    if other_pole == 0:
        yield f"{warning}. So they do not tell a bound state, a virtual state and a resonance apart."
    else:
        (m, gamma), _ = poles.mass_and_width(other_pole)
        yield (
            f"{warning}, at about m = {format_position(m, gamma, 4)} and gamma = {gamma:.2g}. The pole's "
            "errors do not include that choice."
        )
