"""A fit to first order, as a linear least-squares problem, and what two more shapes would gain in it.

Everything here is *whitened*: divided by its error, so that the entries are independent with a variance of 1.
The entries are a channel's bins or points, followed by the pulls of its constraints. Let r be the residuals,
and let the rows of J be the model's derivatives in the fitted parameters. A refit removes the part of any
vector that lies in the span of J. With the rows of Q as an orthonormal basis of that span, what is left is::

    v' = v - Q^T Q v

Now add two shapes s and a with free amplitudes, and refit. The chi-square falls by Rao's score statistic::

    delta chi2 = b^T G^-1 b,     b = (s.r', a.r'),     G = [[s'.s', s'.a'], [s'.a', a'.a']]

For a plain peak there is only s, and its amplitude cannot be negative: ``max(s.r', 0)^2 / s'.s'``.
"""

from __future__ import annotations

import numpy as np

from .._model.fitted import FittedChannel, FittedProblem

_INDEPENDENT = 1e-12  # the least eigenvalue, among unit vectors, of a direction that does not repeat others


class Linearisation:
    """The residuals of one or several fits, with the directions that their parameters can move them in.

    Parameters
    ----------
    pulls
        r, the whitened residuals: (..., entries).
    directions
        J, the whitened derivatives: (..., parameters, entries).

    Attributes
    ----------
    axes
        Q, with the shape of J. A direction that repeats others gives a row of zeros.
    residuals
        r', which no refit can explain.
    dof
        The degrees of freedom: the entries less the independent directions.
    """

    def __init__(self, pulls: np.ndarray, directions: np.ndarray) -> None:
        lengths = np.sqrt((directions * directions).sum(axis=-1, keepdims=True))
        directions = directions / (lengths + 1e-300)
        mixing, n_independent = _orthonormal_mixing(directions @ directions.swapaxes(-1, -2))
        self.axes = mixing.swapaxes(-1, -2) @ directions
        self.dof = pulls.shape[-1] - n_independent
        self.residuals = self.unexplained(pulls[..., None, :])[..., 0, :]

    def unexplained(self, changes: np.ndarray) -> np.ndarray:
        """Return v' for each whitened vector v in `changes`, which are (..., vectors, entries)."""
        return changes - (changes @ self.axes.swapaxes(-1, -2)) @ self.axes

    @property
    def rows(self) -> np.ndarray:
        """r', followed by the rows of Q: (..., 1 + parameters, entries)."""
        return np.concatenate([self.residuals[..., None, :], self.axes], axis=-2)

    def delta_chi2s(self, shapes: np.ndarray, *, peak_only: bool = False) -> np.ndarray:
        """Return the score statistic of each pair of whitened shapes, for a single fit.

        `shapes` are (pairs, 2, bins or points). They do not move the constraints, and have no such entries.
        """
        sym, asym = shapes[:, 0], shapes[:, 1]
        rows = self.rows[:, : shapes.shape[-1]]
        overlaps = (shapes @ rows.T).transpose(1, 2, 0)
        products = np.array([sym * sym, sym * asym, asym * asym]).sum(axis=-1)
        return delta_chi2s_from(overlaps, products, peak_only)


def pseudo_inverse_root(products: np.ndarray) -> np.ndarray:
    """Return M with ``M M^T = (J J^T)^-1``, from the `products` ``J J^T``, such as a Fisher information.

    Directions of J that repeat others are left out, whatever their units. The rows of ``M^T J`` are the axes
    Q.
    """
    lengths = np.sqrt(np.abs(products.diagonal()))
    lengths = np.where(lengths > 0, lengths, np.inf)[:, None]
    mixing, _ = _orthonormal_mixing(products / lengths / lengths.T)
    return mixing / lengths


def _orthonormal_mixing(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix M for which ``Q = M^T J`` has orthonormal rows, and how many of those are not zero.

    The rows of J have a length of 1 or 0, and `products` is ``J J^T``. That and M are both
    (..., parameters, parameters).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(products)
    is_independent = eigenvalues > _INDEPENDENT
    lengths = np.sqrt(np.where(is_independent, eigenvalues, np.inf))
    return eigenvectors / lengths[..., None, :], is_independent.sum(axis=-1)


def delta_chi2s_from(overlaps: np.ndarray, products: np.ndarray, peak_only: bool) -> np.ndarray:
    """Return the score statistic from the sums that it needs, so that a caller may find those faster.

    Parameters
    ----------
    overlaps
        The dot products of s and of a with each of `Linearisation.rows`: (2, 1 + parameters, ..., pairs).
    products
        s.s, s.a and a.a: (3, ..., pairs).
    peak_only
        Whether only s is added, with an amplitude that is not negative.
    """
    score_sym, score_asym = overlaps[:, 0]
    sym_on_axes, asym_on_axes = overlaps[:, 1:]
    sym_sym, sym_asym, asym_asym = products

    # A refit may absorb a shape wholly. A small ridge keeps the rounding of what is left from being a gain.
    size = sym_sym + asym_asym
    ridge = 1e-9 * size + 1e-13 * size.max(axis=-1, keepdims=True) + 1e-150
    # The entries of G, since u'.v' = u.v - (Q u).(Q v).
    g_sym = sym_sym + ridge - (sym_on_axes * sym_on_axes).sum(axis=0)
    if peak_only:
        return np.fmax(score_sym * np.abs(score_sym) / g_sym, 0)
    g_asym = asym_asym + ridge - (asym_on_axes * asym_on_axes).sum(axis=0)
    g_mixed = sym_asym - (sym_on_axes * asym_on_axes).sum(axis=0)

    numerator = (
        g_asym * score_sym * score_sym
        - 2 * g_mixed * score_sym * score_asym
        + g_sym * score_asym * score_asym
    )
    determinant = g_sym * g_asym - g_mixed * g_mixed
    return np.fmax(numerator / determinant, 0)


def constraint_rows(
    problem: FittedProblem, channel: FittedChannel, values: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return the entries that constraints add to one channel's linearised fit.

    The result is (1 + the channel's free parameters, constraints' pulls): the residuals, and then their
    derivatives. Constraints that none of those parameters moves are left out.
    """
    free_places = channel.indices[free[channel.indices]]
    slopes = problem.parameters.pull_slopes[:, free_places]
    is_moved = slopes.any(axis=1)
    residuals = -problem.parameters.pulls(values)[is_moved]
    return np.vstack([residuals, slopes[is_moved].T])
