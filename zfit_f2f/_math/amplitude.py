"""An amplitude ``b + sum_k c_k / (s - p_k)`` in ``s = x^2``: the poles of its square, and its solutions.

It is a ratio of polynomials, so conjugating any of its zeros leaves its square on the real axis as it is
(Bai and Chen, arXiv:1901.01394). The last axis of each array runs over the resonances.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import polynomial


def residues_of_square(couplings: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return R, where the resonances alone square to ``2 Re sum_k R_k / (s - p_k)``."""
    return couplings * (couplings.conj()[..., None, :] / (poles[..., None] - poles.conj()[..., None, :])).sum(
        -1
    )


def zeros_of(level: float, residues: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return those of ``level + sum_k residues_k / (s - poles_k)``. At a level of zero there is one less."""
    centre = poles.real.mean()
    unit = np.abs(poles - centre).max()
    places = (poles - centre) / unit
    numerator = level * polynomial.polyfromroots(places)
    for index, residue in enumerate(residues / unit):
        numerator[:-1] += residue * polynomial.polyfromroots(np.delete(places, index))
    return centre + unit * polynomial.polyroots(numerator)


def all_solutions(couplings: np.ndarray, poles: np.ndarray, background: np.ndarray | None) -> np.ndarray:
    """Return the couplings for each choice of zeros, from the given ones on.

    `background` is b at each resonance, or None. If it varies, the result is only a start for a fit.
    """
    zeros = (
        zeros_of(0, couplings, poles) if background is None else zeros_of(1, couplings / background, poles)
    )
    turns = (poles - zeros.conj()[:, None]) / (poles - zeros[:, None])
    choices = np.array(list(itertools.product([False, True], repeat=zeros.size)), bool)
    return couplings * np.where(choices[..., None], turns, 1).prod(axis=1)


def couplings_behind(residues: np.ndarray, poles: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return those of one amplitude whose square is ``background^2 + 2 Re sum_k residues_k / (s - p_k)``.

    A spectrum that goes below zero has none. Each such stretch gets a zero just off its middle instead.
    """
    relative = residues / background**2
    roots = zeros_of(1, np.append(relative, relative.conj()), np.append(poles, poles.conj()))
    is_real = np.abs(roots.imag) < 1e-6 * np.abs(roots[:, None] - poles).min(axis=1)
    ends = np.sort(roots[is_real].real)[: is_real.sum() // 2 * 2].reshape(-1, 2)
    lowest = roots[~is_real][np.argsort(roots[~is_real].imag)][: poles.size - len(ends)]
    zeros = np.append(lowest, ends.mean(axis=1) - 0.1j * np.ptp(ends, axis=1))
    others = poles[:, None] - poles + np.eye(poles.size)
    return background * (poles[:, None] - zeros).prod(axis=1) / others.prod(axis=1)
