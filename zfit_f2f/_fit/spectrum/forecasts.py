"""What every other background would give, to first order about one fit.

A small change of a background's logarithm changes the model linearly. So does any change of a plain
polynomial, and a small change of the poles. The fit on another background is then a linear least-squares
problem in the whitened quantities::

    minimise over d and c:   | r + p - J d - B c |^2  +  | R d - t |^2

r holds the pulls of the present fit, and p the part of the model that the present background stands for. J is
the Jacobian in the channel's other parameters, which shift by d. B holds the new background's polynomials,
with the coefficients c. R and t are what the other channels and the constraints say of d.

The backgrounds of one family are nested: each degree adds a column to B. So one QR factorisation gives the
gain, the shifts and their errors for all degrees. Each set of cusp terms makes a family of its own, in which
they stand in B between the constant and the other polynomials. With cusp terms, the background may also be
*linear*: the series itself, and not its exponential.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._math.cusp import LEAST_LEVEL
from ..._model.channel import ChannelFit
from ..._model.minimum import Minimum
from ..._model.problem import LOOSE_EXPONENT, Problem
from .spectra import Choice, Spectrum

# Loose constraints keep the problem regular where the data measure nothing. These are their widths.
_LOOSE_SHIFT = 5.0  # times the change of a parameter that would alter the model wholly
_FREE_EXPONENT = 1e4
_FREE_POLYNOMIAL = 1e6  # times the area under the points

_LARGEST_LOG_GROWTH = 30  # of a background's yield; the cap prevents an overflow


class Forecast(NamedTuple):
    """What one channel would give on another background.

    Attributes
    ----------
    choice
        That background.
    change
        What it would add to the criterion.
    background
        Its parameters, as (2, parameters). The first row is the forecast. The second gives the shape that is
        nearest to the present background, which is a start that needs no trust in the first order.
    places, shift
        The places of the channel's other parameters in the problem's vector, and how far each would move.
    root
        A matrix U with a row for each of those parameters, whose covariance would be ``U U^T``.
    """

    choice: Choice
    change: float
    background: np.ndarray
    places: np.ndarray
    shift: np.ndarray
    root: np.ndarray


class _Whitened(NamedTuple):
    """One channel's fit in units of its errors."""

    expected: np.ndarray  # the model, which sets the errors of counts: (sites,)
    pulls: np.ndarray  # r: (pulls,)
    jacobian: np.ndarray  # in all of the problem's parameters: (parameters, pulls)
    background: np.ndarray  # its part of the model: (sites,)
    by_logarithm: np.ndarray  # the model's derivative in ln(background), which is not whitened: (sites,)


class _Family(NamedTuple):
    """One family of backgrounds, in the terms of the module's equation."""

    stiffest: Choice
    basis: np.ndarray  # B: (terms, pulls)
    inverse_widths: np.ndarray  # of the loose constraints on c: (terms,)
    present: np.ndarray  # p: (pulls,)
    cautious_target: np.ndarray  # what the second row of `Forecast.background` describes: (pulls,)


def forecasts_of(
    problem: Problem, minimum: Minimum, spectra: Sequence[Spectrum], choices: Sequence[Choice]
) -> list[dict[Choice, Forecast]]:
    """Return each channel's forecasts, that for its present background included. A given one has none."""
    forecasts: list[dict[Choice, Forecast]] = [{} for _ in spectra]
    if not any(spectrum.is_chosen for spectrum in spectra):
        return forecasts
    parameters, sizes = problem.parameters, minimum.sizes
    is_moving = minimum.free & ~minimum.at_limit(parameters)
    whitened = [_whitened(problem, channel, minimum) for channel in problem.channels]

    # The curvature and the gradient of half the chi-square, with the parameters in units of their sizes.
    jacobians = [fit.jacobian * sizes[:, None] for fit in whitened]
    curvatures = [jacobian @ jacobian.T for jacobian in jacobians]
    gradients = [-jacobian @ fit.pulls for jacobian, fit in zip(jacobians, whitened, strict=True)]
    constraint_slopes = parameters.pull_slopes * sizes
    curvature = (
        sum(curvatures) + constraint_slopes.T @ constraint_slopes + np.eye(sizes.size) / _LOOSE_SHIFT**2
    )
    gradient = sum(gradients) + parameters.pulls(minimum.values) @ constraint_slopes

    for index, (channel, spectrum) in enumerate(zip(problem.channels, spectra, strict=True)):
        if not spectrum.is_chosen:
            continue
        is_in_channel = parameters.only(channel.indices)
        places = np.flatnonzero(is_moving & is_in_channel & ~parameters.only(channel.background_places))
        rows, targets = _known_from_elsewhere(
            curvature - curvatures[index], gradient - gradients[index], places, is_moving & ~is_in_channel
        )
        elsewhere = rows / sizes[places], targets

        present = choices[index]
        fits_of = _plain_fits if present.is_plain else _positive_fits
        values = minimum.values[channel.background_places]
        families = {
            fits.stiffest._replace(degree=0): fits
            for fits in fits_of(spectrum, channel, present, values, whitened[index], places, elsewhere)
        }
        zero = present.penalty - families[present._replace(degree=0)].gains[present.n_terms]
        for fits in families.values():
            forecasts[index].update((forecast.choice, forecast) for forecast in fits.forecasts(zero))
    return forecasts


def _whitened(problem: Problem, channel: ChannelFit, minimum: Minimum) -> _Whitened:
    """Return one channel's pulls and derivatives at a minimum."""
    prediction = channel.fitted(minimum.values, minimum.free)
    expected, derivatives = prediction.rows[0, 0], prediction.rows[0, 1:]
    background = prediction.background.rows[0, 0]
    # Under the envelope, the poles grow with the root of the background.
    by_logarithm = background
    if channel.setup.envelope:
        signal = expected - sum(term.rows[0, 0] for term in prediction.terms.values())
        by_logarithm = background + signal / 2
    jacobian = problem.slopes(channel, channel.cost.whitened(derivatives, expected))
    return _Whitened(expected, channel.cost.pulls(expected), jacobian, background, by_logarithm)


def _known_from_elsewhere(
    curvature: np.ndarray, gradient: np.ndarray, places: np.ndarray, is_other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return R and t for the parameters at `places`, from the curvature and gradient of all other terms.

    The parameters that the mask `is_other` marks are profiled out, by the Schur complement.
    """
    own_curvature = curvature[np.ix_(places, places)]
    own_gradient = gradient[places]
    if is_other.any() and places.size:
        mixed = curvature[np.ix_(is_other, places)]
        following = np.linalg.solve(curvature[np.ix_(is_other, is_other)], mixed)
        own_curvature = own_curvature - mixed.T @ following
        own_gradient = own_gradient - gradient[is_other] @ following
    eigenvalues, axes = np.linalg.eigh(own_curvature)
    roots = np.sqrt(np.maximum(eigenvalues, _LOOSE_SHIFT**-2))
    return (axes * roots).T, -(own_gradient @ axes) / roots


def _positive_fits(
    spectrum: Spectrum,
    channel: ChannelFit,
    choice: Choice,
    values: np.ndarray,
    fit: _Whitened,
    places: np.ndarray,
    elsewhere: tuple[np.ndarray, np.ndarray],
) -> Iterator[_NestedFits]:
    """Yield the fits of each exponential or linear family. `values` are the present `choice`'s parameters."""
    background_yield, coefficients = values[0], values[1:]

    def whitened(change_of_logarithm: np.ndarray) -> np.ndarray:
        return channel.cost.whitened(change_of_logarithm * fit.by_logarithm, fit.expected)

    # The present ln b. Its constant is free, and is set so that the loose constraint on c_0 has no effect.
    logarithm = choice.logarithm(coefficients @ spectrum.at_sites(choice)[1:])
    weights = np.abs(fit.by_logarithm) + 1e-300
    constant = -(logarithm @ weights) / weights.sum()
    present = whitened(logarithm + constant)

    def log_area(on_grid: np.ndarray) -> np.ndarray:
        highest = on_grid.max(axis=-1, keepdims=True)
        return highest[..., 0] + np.log(np.exp(on_grid - highest) @ spectrum.area_weights + 1e-300)

    present_log_area = log_area(constant + choice.logarithm(coefficients @ spectrum.on_grid(choice)[1:]))

    for stiffest, freest in spectrum.families(choice, background_yield):
        n_terms = 1 + freest.n_terms
        inverse_widths = np.full(n_terms, 1 / _FREE_EXPONENT)
        if spectrum.data.pedestal is not None:
            inverse_widths[1:] = 1 / LOOSE_EXPONENT  # as in the fit itself

        terms = spectrum.at_sites(freest)
        if stiffest.is_linear:
            # A linear series s changes ln b by s / b - 1. Here b is in units of its mean over the events.
            b = np.maximum(fit.background / spectrum.flat_at_sites, 1e-300)
            relative_terms = terms / np.maximum(b / (b @ (weights / weights.sum())), LEAST_LEVEL)
            whole = whitened(np.ones(b.size))
            family = _Family(stiffest, whitened(relative_terms), inverse_widths, whole, cautious_target=whole)
            solution = _NestedFits(family, fit, places, elsewhere)
            growth = np.maximum(solution.coefficients @ (relative_terms @ (weights / weights.sum())), 0)
            solution.coefficients /= np.maximum(solution.coefficients[..., :1], LEAST_LEVEL)
        else:
            family = _Family(stiffest, whitened(terms), inverse_widths, present, cautious_target=present)
            solution = _NestedFits(family, fit, places, elsewhere)
            log_growth = log_area(solution.coefficients @ spectrum.on_grid(freest)) - present_log_area
            growth = np.exp(np.clip(log_growth, -_LARGEST_LOG_GROWTH, _LARGEST_LOG_GROWTH))
        # The fit's first parameter is the yield, and not c_0.
        solution.coefficients[..., 0] = background_yield * growth
        if stiffest._replace(degree=choice.degree) == choice:
            # A higher degree holds the present background exactly.
            solution.coefficients[1, choice.n_terms :] = np.pad(values, (0, n_terms - values.size))
        yield solution


def _plain_fits(
    spectrum: Spectrum,
    channel: ChannelFit,
    choice: Choice,
    values: np.ndarray,
    fit: _Whitened,
    places: np.ndarray,
    elsewhere: tuple[np.ndarray, np.ndarray],
) -> Iterator[_NestedFits]:
    """Yield the fits of plain polynomials, which are exact at fixed poles. `values` are the present ones."""
    present = values @ channel.cost.view(spectrum.at_sites(choice))
    for stiffest, freest in spectrum.families(choice, np.inf):
        inverse_widths = np.full(1 + freest.n_terms, 1 / (_FREE_POLYNOMIAL * channel.data.total))
        basis = channel.cost.view(spectrum.at_sites(freest))
        family = _Family(stiffest, basis, inverse_widths, present, cautious_target=fit.pulls + present)
        yield _NestedFits(family, fit, places, elsewhere)


class _NestedFits:
    """The solutions of the module's equation, for every degree of one family.

    `coefficients` holds c as (2, fits, terms). Its first axis is that of `Forecast.background`, and its
    second is indexed by `Choice.n_terms`. `gains` holds the fall of the chi-square in each of those fits, up
    to a constant that all families share.
    """

    def __init__(
        self, family: _Family, fit: _Whitened, places: np.ndarray, elsewhere: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.stiffest = family.stiffest
        self._places = places
        rows, targets = elsewhere
        n_shifts, (n_terms, n_pulls) = places.size, family.basis.shape

        # The columns are for d, for c and for the target. The rows are the pulls, R and the loose
        # constraints.
        system = np.zeros((n_pulls + n_shifts + n_terms, n_shifts + n_terms + 1))
        system[:n_pulls] = np.vstack([fit.jacobian[places], family.basis, fit.pulls + family.present]).T
        system[n_pulls:-n_terms, :n_shifts] = rows
        system[n_pulls:-n_terms, -1] = targets
        system[-n_terms:, n_shifts:-1] = np.diag(family.inverse_widths)
        solutions, gains, root = _nested_least_squares(system)
        self.gains = (gains[n_shifts:] - system[:, -1] @ system[:, -1]).tolist()
        self._shifts = solutions[:n_shifts, n_shifts:].T  # (fits, the parameters at `places`)
        self._root = root[:n_shifts]

        # The cautious start has no d, and another target.
        system[:n_pulls, -1] = family.cautious_target
        system[n_pulls:, -1] = 0
        cautious, _, _ = _nested_least_squares(system[:, n_shifts:])
        self.coefficients = np.array([solutions[n_shifts:, n_shifts:].T, cautious.T])

    def forecasts(self, zero: float) -> Iterator[Forecast]:
        """Yield one for each degree. `zero` is the present background's penalty less its gain."""
        lowest_degree, log, is_own, is_plain, cusp_terms, is_linear = self.stiffest
        for degree, fit in enumerate(range(self.stiffest.n_terms, len(self.gains)), start=lowest_degree):
            choice = Choice(degree, log, is_own, is_plain, cusp_terms, is_linear)
            change = choice.penalty - self.gains[fit] - zero
            background = self.coefficients[:, fit, : fit + 1]
            root = self._root[:, : self._places.size + fit + 1]
            yield Forecast(choice, change, background, self._places, self._shifts[fit], root)


def _nested_least_squares(system: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the last column of a matrix with its first column, then with the first two, and so on.

    Return the solutions as (unknowns, fits), the fall of the squared residual in each fit, and a matrix U
    whose leading k by k block gives the covariance of the k-th fit as ``U U^T``.
    """
    factored, *_ = lapack.dgeqrf(system)  # its upper triangle is the R of a QR factorisation
    triangle = np.triu(factored[: system.shape[1] - 1])
    root, _ = lapack.dtrtri(triangle[:, :-1])
    projections = triangle[:, -1]  # of the target on the orthonormalised columns
    return np.cumsum(root * projections, axis=1), np.cumsum(projections**2), root
