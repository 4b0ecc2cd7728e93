"""Where the fit of each solution starts. Vectors are those of the whole problem."""

from __future__ import annotations

import numpy as np

from ..._math.amplitude import all_solutions, couplings_behind
from ..._model.amplitude import AmplitudeChannel

_LEAST_BACKGROUND = 1e-4  # of the events; a start needs some, however little there is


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
