"""What every other background would give, to first order about one fit.

Changing the background's logarithm by a little is linear, as is any change of the polynomial under points,
and so are small changes of the poles. So one factorisation for each family gives the criterion, the poles and
their covariance for all its degrees.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._model.channel import ChannelFit
from ..._model.minimum import Minimum
from ..._model.problem import LOOSE_EXPONENT, Problem
from .spectra import Choice, Spectrum, most_terms

_REACH = 5.0  # times the change that would alter the model wholly; it holds what the data do not measure
_FREE_EXPONENT = 1e4
_FREE_POLYNOMIAL = 1e6  # times the area under the points


class Alternative(NamedTuple):
    """Another background for one channel, with its parameters' values and what it adds to the criterion.

    The parameters at `places`, which are the channel's others, would move by `shift`. The second row of
    `background` is the nearest to the present shape, for a start that needs no trust in the first order.
    """

    choice: Choice
    change: float
    background: np.ndarray
    places: np.ndarray
    shift: np.ndarray
    covariance: np.ndarray


class _Whitened(NamedTuple):
    """A channel's residuals, with their slopes in all parameters and in the background's logarithm."""

    pulls: np.ndarray
    slopes: np.ndarray
    by_logarithm: np.ndarray


def alternatives(
    problem: Problem, minimum: Minimum, spectra: Sequence[Spectrum], choices: Sequence[Choice]
) -> list[dict[Choice, Alternative]]:
    """Return them for each channel, the present one included. There are none for a given background."""
    if not any(each.is_chosen for each in spectra):
        return [{} for _ in spectra]
    parameters, units = problem.parameters, minimum.sizes
    moving = minimum.free & ~minimum.at_limit(parameters)
    seen = [_whitened(problem, channel, minimum) for channel in problem.channels]
    # In units of the sizes: the curvature and the gradient of half the chi-square.
    shares = [((s := each.slopes * units[:, None]) @ s.T, -s @ each.pulls) for each in seen]
    constraint_slopes = parameters.pull_slopes * units
    curvature = (
        sum(each[0] for each in shares)
        + constraint_slopes.T @ constraint_slopes
        + np.eye(units.size) / _REACH**2
    )
    gradient = sum(each[1] for each in shares) + parameters.pulls(minimum.values) @ constraint_slopes

    found: list[dict[Choice, Alternative]] = []
    for channel, spectrum, choice, own, share in zip(
        problem.channels, spectra, choices, seen, shares, strict=True
    ):
        if not spectrum.is_chosen:
            found.append({})
            continue
        inside = np.isin(np.arange(units.size), channel.indices)
        places = np.setdiff1d(np.flatnonzero(moving & inside), channel.smooth)
        rows, targets = _elsewhere(curvature - share[0], gradient - share[1], places, moving & ~inside)
        tried = _of_points if spectrum.stiffest.is_plain else _of_counts
        each = tried(channel, minimum, spectrum, own, places, rows / units[places], targets)
        by_choice = {one.choice: one for one in each}
        zero = by_choice[choice].change
        found.append({key: one._replace(change=one.change - zero) for key, one in by_choice.items()})
    return found


def _whitened(problem: Problem, channel: ChannelFit, minimum: Minimum) -> _Whitened:
    seen = channel.fitted(minimum.values, minimum.free)
    rows, background = seen.rows[0], seen.background.rows[0, 0]
    # The envelope makes the poles grow with the root of the background.
    by_logarithm = (rows[0] + background) / 2 if channel.setup.interference else background
    pulls = channel.cost.whitened(np.vstack([by_logarithm, rows[1:]]), rows[0])
    return _Whitened(channel.cost.pulls(rows[0]), problem.slopes(channel, pulls[1:]), pulls[0])


def _elsewhere(
    curvature: np.ndarray, gradient: np.ndarray, places: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the other channels say of some parameters, as rows and targets for least squares."""
    block, slope = curvature[np.ix_(places, places)], gradient[places]
    if others.any() and places.size:
        across = curvature[np.ix_(others, places)]
        following = np.linalg.solve(curvature[np.ix_(others, others)], across)
        block = block - across.T @ following
        slope = slope - gradient[others] @ following
    values, axes = np.linalg.eigh(block)
    roots = np.sqrt(np.maximum(values, _REACH**-2))
    return (axes * roots).T, -(slope @ axes) / roots


def _of_counts(
    channel: ChannelFit,
    minimum: Minimum,
    spectrum: Spectrum,
    seen: _Whitened,
    places: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
) -> Iterator[Alternative]:
    background, values = channel.setup.background, minimum.values[None, channel.places("background")]
    present = background.logarithm(values, background.prepare(spectrum.bins.centres[None]))[0][0]
    volumes = np.log(np.diff(spectrum.bins.edges))
    if background.shape is not None:
        volumes += np.log(background.shape(spectrum.bins.centres) + 1e-300)
    present -= np.average(present, weights=seen.by_logarithm**2 + 1e-300)
    lifted = seen.by_logarithm * present
    area = np.logaddexp.reduce(present + volumes)
    inverse_width = 1 / (_FREE_EXPONENT if spectrum.bins.pedestal is None else LOOSE_EXPONENT)

    highest = max(most_terms(values[0, 0] / spectrum.bins.event_weight), len(background.exponents))
    for log, basis in ((log, each[: highest + 1]) for log, each in spectrum.bases.items()):
        constraint_slopes = np.diag(np.append(1 / _FREE_EXPONENT, np.full(len(basis) - 1, inverse_width)))
        shapes, solved = _with_basis(
            seen, places, rows, targets, basis * seen.by_logarithm, constraint_slopes, lifted, lifted
        )
        areas = np.logaddexp.reduce(shapes @ basis + volumes, axis=-1)
        shapes[..., 0] = np.exp(np.clip(areas - area, -30, 30)) * values[0, 0]
        yield from _by_degree(Choice(1, log), shapes, places, *solved)


def _of_points(
    channel: ChannelFit,
    minimum: Minimum,
    spectrum: Spectrum,
    seen: _Whitened,
    places: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
) -> Iterator[Alternative]:
    basis, values = spectrum.bases[False], minimum.values[channel.smooth]
    present = values @ basis[: values.size]
    constraint_slopes = np.eye(len(basis)) / (_FREE_POLYNOMIAL * channel.data.total)
    shapes, solved = _with_basis(
        seen, places, rows, targets, basis, constraint_slopes, present, seen.pulls + present
    )
    yield from _by_degree(spectrum.stiffest, shapes, places, *solved)


def _with_basis(
    seen: _Whitened,
    places: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    basis: np.ndarray,
    constraint_slopes: np.ndarray,
    present: np.ndarray,
    unmoved: np.ndarray,
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Refit with a whitened basis in place of the `present` background, for each degree.

    Return its coefficients, beside those that describe `unmoved` alone; and all that `_nested` found.
    """
    data = np.vstack([seen.slopes[places], basis, seen.pulls + present]).T
    others = np.column_stack(
        [linalg.block_diag(rows, constraint_slopes), np.append(targets, np.zeros(len(basis)))]
    )
    solved = _nested(data, others)
    alone = _nested(np.vstack([basis, unmoved]).T, np.pad(constraint_slopes, ((0, 0), (0, 1))))[0]
    return np.array([solved[0][places.size :, places.size :].T, alone.T]), solved


def _by_degree(
    stiffest: Choice,
    shapes: np.ndarray,
    places: np.ndarray,
    solutions: np.ndarray,
    explained: np.ndarray,
    root: np.ndarray,
) -> Iterator[Alternative]:
    for degree in range(stiffest.degree, shapes.shape[1]):
        size = places.size
        last = places.size + degree
        choice = stiffest._replace(degree=degree)
        spread = root[:size, : last + 1]
        background = shapes[:, degree, : degree + 1]
        yield Alternative(
            choice,
            choice.penalty - explained[last],
            background,
            places,
            solutions[:size, last],
            spread @ spread.T,
        )


def _nested(*blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve for the last column by least squares, with the first column, the first two, and so on.

    Return the solutions as columns, what each explains, and a root of the covariance. The leading block of
    that is the root for fewer columns.
    """
    triangle: Any = np.linalg.qr(np.vstack(blocks), mode="r")[:-1]
    root, along = np.linalg.inv(triangle[:, :-1]), triangle[:, -1]
    return np.cumsum(root * along, axis=1), np.cumsum(along**2), root
