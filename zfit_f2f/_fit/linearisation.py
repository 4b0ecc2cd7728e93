"""A fit to first order: its residuals, and what its parameters could still absorb of them."""

from __future__ import annotations

import numpy as np

from .._model.fitted import FittedChannel, FittedProblem


class Linearisation:
    """Residuals and fitted directions, both whitened. Leading axes hold several fits.

    Constraints are further entries at the end. `axes` are the directions made orthonormal, with zeros for
    those that repeat others, and `residuals` are what none of them explains.
    """

    def __init__(self, pulls: np.ndarray, directions: np.ndarray) -> None:
        directions = directions / (np.sqrt((directions * directions).sum(axis=-1, keepdims=True)) + 1e-300)
        lengths, mixing = np.linalg.eigh(directions @ directions.swapaxes(-1, -2))
        mixing /= np.sqrt(np.where(lengths > 1e-12, lengths, np.inf))[..., None, :]
        self.axes = mixing.swapaxes(-1, -2) @ directions
        self.dof = pulls.shape[-1] - (lengths > 1e-12).sum(axis=-1)
        self.residuals = self.unexplained(pulls[..., None, :])[..., 0, :]

    def unexplained(self, changes: np.ndarray) -> np.ndarray:
        """Return rows of whitened changes, less what a refit would absorb."""
        return changes - (changes @ self.axes.swapaxes(-1, -2)) @ self.axes

    @property
    def rows(self) -> np.ndarray:
        """The residuals, and then the axes."""
        return np.concatenate([self.residuals[..., None, :], self.axes], axis=-2)

    def delta_chi2s(self, shapes: np.ndarray, *, peak_only: bool = False) -> np.ndarray:
        """Return the chi-square that each pair of whitened shapes would gain, as (pairs, 2, entries)."""
        sym, asym = shapes[:, 0], shapes[:, 1]
        overlaps = (shapes @ self.rows[:, : shapes.shape[-1]].T).transpose(1, 2, 0)
        return delta_chi2s_from(
            overlaps, np.array([sym * sym, sym * asym, asym * asym]).sum(axis=-1), peak_only
        )


def delta_chi2s_from(overlaps: np.ndarray, products: np.ndarray, peak_only: bool) -> np.ndarray:
    """Return them from each shape's overlap with each of the `rows`, and the shapes' three products."""
    (sym, asym), (by_sym, by_asym), (ss, sa, aa) = overlaps[:, 0], overlaps[:, 1:], products
    ridge = 1e-9 * (ss + aa) + 1e-13 * (ss + aa).max(axis=-1, keepdims=True) + 1e-150
    ss = ss + ridge - (by_sym * by_sym).sum(axis=0)
    if peak_only:
        return np.fmax(sym * np.abs(sym) / ss, 0)
    aa = aa + ridge - (by_asym * by_asym).sum(axis=0)
    sa = sa - (by_sym * by_asym).sum(axis=0)
    return np.fmax((aa * sym * sym - 2 * sa * sym * asym + ss * asym * asym) / (ss * aa - sa * sa), 0)


def constraint_rows(
    problem: FittedProblem, channel: FittedChannel, values: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return the residuals of the constraints on a channel, and their slopes in its free parameters."""
    slopes = problem.parameters.pull_slopes[:, channel.indices[free[channel.indices]]]
    own = slopes.any(axis=1)
    return np.vstack([-problem.parameters.pulls(values)[own], slopes[own].T])
