"""Where the fit of each solution starts, its numbers, and what can be said against a set of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._math.amplitude import all_solutions, couplings_behind
from ..._model.amplitude import AmplitudeChannel
from ..._model.factor import PhaseSpace
from ..._model.minimum import Minimum
from ..._model.problem import Problem

WORSE = float(special.chdtri(1, 0.01))  # in -2 ln L, than the fit that assumed no amplitude
_APART = 6.0  # errors between two solutions; halfway between them they would merge

_LEAST_BACKGROUND = 1e-4  # of the events; a start needs some, however little there is


class Amplitude(NamedTuple):
    """One solution: rows of yields, phases, masses and widths, with a column for each resonance.

    `covariance` is that of those numbers, row after row. `delta_chi2` is how much worse it fits than the
    spectrum did.
    """

    values: np.ndarray
    covariance: np.ndarray
    delta_chi2: float
    converged: bool
    has_negative_background: bool = False

    @property
    def errors(self) -> np.ndarray:
        """The error of each of the `values`."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.values.shape)

    @property
    def valid(self) -> bool:
        """Whether its fit converged, has errors, and describes the data about as well as the spectrum."""
        return bool(self.converged and np.isfinite(self.covariance).all() and self.delta_chi2 < WORSE)

    def distance(self, other: Amplitude, pick: np.ufunc) -> float:
        """Return the largest difference of a yield or a phase, in the errors that are picked of the two."""
        roots = np.sqrt(np.abs([self.values[0], other.values[0]]))
        differences = np.abs(
            [(roots[0] - roots[1]) * 2 * roots.min(axis=0), _wrapped(self.values[1] - other.values[1])]
        )
        errors = np.nan_to_num(pick(self.errors, other.errors)[:2], nan=1e-3)
        return float((differences / np.where(errors > 0, errors, np.inf)).max())


def amplitude_at(
    problem: Problem, minimum: Minimum, covariance: np.ndarray, index: int, count: int, delta_chi2: float
) -> Amplitude:
    """Return the numbers of the first resonances. A yield takes in a factor's phase space at its mass."""
    channel, values = problem.channels[index], minimum.values
    places = np.reshape(channel.places("n_sym", "n_asym", "m", "gamma"), (4, -1))[:, :count].ravel()
    size, phase, m, gamma = values[places].reshape(4, count)
    by_size = np.ones(count)
    if isinstance(channel, AmplitudeChannel):
        size, by_size, phase = size**2, 2 * size, np.angle(channel.roots(values)[:count]) * (size != 0) + 0.0
    parts = [each for each in channel.setup.factor.parts if isinstance(each, PhaseSpace)]
    below, space, above = math.prod(
        (each(m * np.array([[1 - 1e-7], [1], [1 + 1e-7]])) for each in parts), start=np.ones((3, count))
    )
    slopes = np.eye(places.size)
    slopes[:count, :count] = np.diag(by_size * space)
    slopes[:count, 2 * count : 3 * count] = np.diag(size * (above - below) / (2e-7 * m))
    found = np.array([size * space, phase, m, gamma])
    return Amplitude(
        found, slopes @ covariance[np.ix_(places, places)] @ slopes.T, delta_chi2, minimum.converged
    )


def _wrapped(phase: np.ndarray) -> np.ndarray:
    return np.pi - (np.pi - phase) % math.tau


def check_solutions(
    found: list[Amplitude], n_resonances: int, has_unreported: bool, coherent: bool
) -> Iterator[str]:
    """Yield warnings about solutions that fit worse than the spectrum, that failed, or that merge."""
    least = min(each.delta_chi2 for each in found)
    if not least < WORSE and coherent:
        yield (
            f"No amplitude gives the fitted spectrum: the nearest is worse by {least:.0f} in -2 ln L, so "
            "these yields and phases are not valid. The spectrum may go below zero, a width may run, or "
            "part of the background may not interfere."
        )
    elif not least < WORSE:
        yield (
            f"An incoherent background fits significantly worse, by {least:.0f} in -2 ln L, so these yields "
            "and phases are not valid. The background may interfere, or a width may run. Try coherent=True."
        )
    elif worse := [at for at, each in enumerate(found) if not each.delta_chi2 < WORSE]:
        yield (
            f"{_named(worse)}: significantly worse than the spectrum's fit, and not valid. This takes "
            "another shape of the background than it was allowed."
        )
    if failed := [
        at for at, each in enumerate(found) if not (each.converged and np.isfinite(each.covariance).all())
    ]:
        yield f"{_named(failed)}: the fit did not converge or has no errors. Do not use those values."
    if len(found) < (expected := 2 ** (n_resonances - (not coherent))):
        yield (
            f"Of {expected} solutions only {len(found)} {'are' if len(found) > 1 else 'is'} distinct. "
            "Solutions merge where the amplitude has a zero on the real axis, as where the spectrum touches "
            "or goes below zero. Their errors are then not Gaussian, and are only a guide."
        )
    pairs = itertools.combinations(range(len(found)), 2)
    if close := sorted(
        {at for pair in pairs if found[pair[0]].distance(found[pair[1]], np.fmax) < _APART for at in pair}
    ):
        yield (
            f"{_named(close)}: each lies within {_APART:g} errors of another, and nearly merges with it. "
            "Their errors are not Gaussian, and are only a guide."
        )
    if loose := [at for at, each in enumerate(found) if (each.errors[1] > 1).any()]:
        yield (
            f"{_named(loose)}: a phase is not known to within a radian, so the errors are only a guide. The "
            "background may be near zero there, or a width not measured."
        )
    if any(each.has_negative_background for each in found):
        yield (
            "The incoherent background goes significantly below zero, which makes the yields too large. A "
            "threshold as factor, or a narrower window, may mend that."
        )
    if has_unreported:
        yield (
            "The fit holds a pole that is not reported as a resonance. It is taken as part of the amplitude, "
            "which changes the yields and phases, and may add solutions."
        )


def _named(indices: list[int]) -> str:
    return f"Solution{'s' * (len(indices) > 1)} {', '.join(map(str, indices))}"


def from_spectrum(channel: AmplitudeChannel, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return one for each choice of the zeros, from the `values` of a fit that assumed no amplitude."""
    values, own, layout = values.copy(), values[None, channel.indices], channel.layout
    m, pole, unit = channel.poles(own)
    z, (level, *slopes) = pole.z[0], channel.level(own)[0]
    residues = 1j / np.pi * unit[0] * (own[0, layout.n_sym] - 1j * own[0, layout.n_asym])
    # That fit's background holds the mirror images too.
    level = level + (residues[:, None] / (channel.grid + z[:, None])).real.sum(axis=0)
    least = 0.1 * np.abs(level).mean() if channel.has_polynomial else _LEAST_BACKGROUND * np.abs(level).min()
    b = np.sqrt(np.maximum(level, least + 1e-9 * channel.root_of_level**2))
    if channel.has_polynomial:
        basis = np.transpose(slopes[layout.remainder])
        values[channel.smooth] = np.linalg.lstsq(basis, b * channel.root_of_level)[0]
    elif (place := channel.yield_place) is not None and channel.parameters.floating[place]:
        values[place] = max(values[place], _LEAST_BACKGROUND * channel.data.total)
    poles, at_masses = z[seen] ** 2, channel.at_masses(b[None], m)[0, seen]
    couplings = couplings_behind((residues * z)[seen], poles, at_masses)
    return _with_couplings(channel, values, seen, all_solutions(couplings, poles, at_masses))


def from_amplitude(channel: AmplitudeChannel, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the same from the `values` of one solution."""
    own = values[None, channel.indices]
    m, pole, _ = channel.poles(own)
    b = channel.at_masses(channel.background_amplitude(channel.level(own)[:, 0]), m)[0, seen]
    found = all_solutions(
        channel.couplings(own)[0, seen], pole.z[0, seen] ** 2, b if channel.coherent else None
    )
    return _with_couplings(channel, values, seen, found)


def _with_couplings(
    channel: AmplitudeChannel, values: np.ndarray, seen: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """Return a vector for each row of couplings. With no background among them, the first phase is zero."""
    _, pole, unit = channel.poles(values[None, channel.indices])
    starts, phases = np.tile(values, (len(couplings), 1)), np.angle(couplings)
    roots_at, phases_at = np.reshape(channel.places("n_sym", "n_asym"), (2, -1))[:, seen]
    starts[:, roots_at] = np.abs(couplings) / pole.coupling(unit)[0, seen]
    starts[:, phases_at] = phases if channel.coherent else phases - phases[:, :1]
    return starts
