"""A few Gaussians that stand in for a distribution of residuals, and their fit to a histogram.

The density of a *mixture* with the shares a_g, the shifts s_g and the widths w_g is::

    K(r) = sum_g  a_g  phi((r - s_g) / w_g) / w_g

where phi is the standard normal density. `fit_mixture` maximises Poisson's likelihood of a histogram. It adds
one Gaussian at a time, for as long as Akaike's criterion (AIC) falls. All its starts follow from the
histogram, so the result is the same every time. The fit's *vector* holds each ln(a_g), up to a common
constant, then each s_g, and then each ln(w_g).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, optimize, special

from .convolution import edges_in_sigmas, standard_normal

MOST_GAUSSIANS = 7

# Lengths in this module's fit are in units of the sample's own spread.
_CELL_STEP = 0.08  # a sample is counted in cells that are even in arcsinh(r), with this step
_REACH = 1e3  # those cells end here, and the first and the last hold all that lies beyond
NARROWEST = 0.02
_LEAST_CHANCE = 1e-13  # of a cell; it keeps the logarithm finite for an outlier that no Gaussian reaches
_LARGEST_LOG_SHARE = 20.0

# A further Gaussian is tried at each of these widths, shifts in its own widths, and shares.
_TRIAL_WIDTHS = 2.0 ** np.arange(-2, 9)
_TRIAL_SHIFTS = np.array([-4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0])
_TRIAL_SHARES = np.array([1e-4, 1e-3, 1e-2, 0.1])
_TRIAL_EVALUATIONS = 12  # for each start; only the best is then taken to its minimum
_FINAL_EVALUATIONS = 100

_PEAK_POINTS = np.linspace(-2, 2, 401)  # in widths about each Gaussian, where the mixture's peak is sought
_NODES_PER_CELL = 4  # of the fine rule
_ZONE_ENDS = np.array([-20.0, -5.0, 5.0, 20.0])  # of the coarse rule, in sigmas of the core
_ZONE_NODES = 2, 2, 5, 2, 2
_LEAST_ZONE_WEIGHT = 1e-5

# Residuals and their weights, for averaging a function over a mixture.
Rule: TypeAlias = tuple[np.ndarray, np.ndarray]


class Mixture(NamedTuple):
    """A sum of Gaussians. Each field has one entry for each, and the shares add up to 1."""

    shares: np.ndarray
    shifts: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, vector: np.ndarray) -> Mixture:
        """Return the mixture that a fit's vector stands for."""
        log_shares, shifts, log_widths = vector.reshape(3, -1)
        return cls(special.softmax(log_shares), shifts, np.exp(log_widths))

    @property
    def vector(self) -> np.ndarray:
        """The inverse of `of`."""
        return np.concatenate([np.log(self.shares), self.shifts, np.log(self.widths)])

    @property
    def units(self) -> np.ndarray:
        """For each entry of the vector, the change that would alter its Gaussian wholly."""
        return np.concatenate([np.ones(self.shares.size), self.widths, np.ones(self.shares.size)])

    def scaled(self, unit: float, origin: float = 0.0) -> Mixture:
        """Return the mixture of ``origin + unit * r``."""
        return Mixture(self.shares, origin + unit * self.shifts, unit * self.widths)

    def density(self, residuals: np.ndarray) -> np.ndarray:
        """Return K at residuals of any shape."""
        return standard_normal((residuals[..., None] - self.shifts) / self.widths) @ (
            self.shares / self.widths
        )

    def peak(self) -> tuple[float, float]:
        """Return the most likely residual, and the sigma of a Gaussian that is as high as the mixture."""
        residuals = (self.shifts + np.outer(_PEAK_POINTS, self.widths)).ravel()
        density = self.density(residuals)
        return float(residuals[density.argmax()]), float(1 / (math.sqrt(math.tau) * density.max()))

    def chances(self, edges: np.ndarray) -> np.ndarray:
        """Return the probability of each cell between some `edges`."""
        return _chances_of_gaussians(self.shifts, self.widths, edges) @ self.shares

    def slopes(self, edges: np.ndarray) -> np.ndarray:
        """Return the derivatives of those `chances` in the vector: (cells, parameters)."""
        chances = _chances_of_gaussians(self.shifts, self.widths, edges)
        by_log_share = self.shares * (chances - (chances @ self.shares)[:, None])
        pulls = np.clip((edges[:, None] - self.shifts) / self.widths, -40, 40)  # an edge may be infinite
        heights = self.shares * standard_normal(pulls)
        by_shift = -np.diff(heights, axis=0) / self.widths
        return np.hstack([by_log_share, by_shift, -np.diff(heights * pulls, axis=0)])

    def fine_rule(self, reach: float) -> Rule:
        """Return a rule that averages a function which may vary within each Gaussian.

        The function is taken as constant beyond a residual of plus or minus `reach`.
        """
        edges = edges_in_sigmas(tuple(self.shifts), tuple(self.widths))
        unit_nodes, unit_weights = np.polynomial.legendre.leggauss(_NODES_PER_CELL)
        lengths = np.diff(edges)[:, None]
        residuals = (edges[:-1, None] + lengths * (1 + unit_nodes) / 2).ravel()
        weights = (lengths * unit_weights).ravel() * self.density(residuals)
        residuals, positions = np.unique(np.clip(residuals, -reach, reach), return_inverse=True)
        return residuals, np.bincount(positions, weights) / weights.sum()

    def coarse_rule(self, reach: float) -> Rule:
        """Return a rule with few residuals, for a smooth function. The core and each tail have their own."""
        residuals, weights = self.fine_rule(reach)
        mode, sigma = self.peak()
        zones = np.searchsorted(_ZONE_ENDS, (residuals - mode) / sigma)
        rules = [
            _gauss_rule(residuals[zones == zone], weights[zones == zone], n_nodes)
            for zone, n_nodes in enumerate(_ZONE_NODES)
            if weights[zones == zone].sum() > _LEAST_ZONE_WEIGHT
        ]
        residuals, weights = np.hstack(rules)
        return residuals, weights / weights.sum()

    def noise(self, n_events: float) -> np.ndarray:
        """Return the independent errors of the vector after a fit to `n_events`: (directions, parameters).

        Their outer products add up to the inverse of Fisher's information.
        """
        mode, sigma = self.peak()
        edges = mode + sigma * sample_cells()
        units = self.units
        errors = np.sqrt((self.chances(edges) + _LEAST_CHANCE) / n_events)
        _, strengths, directions = np.linalg.svd(self.slopes(edges) * units / errors[:, None], False)
        is_measured = strengths > 1e-6 * strengths[0]  # the common constant of the ln(a_g) is not
        return directions[is_measured] * units / strengths[is_measured, None]


def _gauss_rule(residuals: np.ndarray, weights: np.ndarray, n_nodes: int) -> Rule:
    """Return the rule of at most `n_nodes` that has the same moments as another, up to the highest order.

    It comes from the Jacobi matrix (Golub and Welsch, Math. Comp. 23 (1969) 221). That is the tridiagonal
    form of the diagonal matrix of the residuals, with the roots of the weights as its first vector.
    """
    bordered = np.diag(np.append(0.0, residuals))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights)
    jacobi = linalg.hessenberg(bordered)[1 : n_nodes + 1, 1 : n_nodes + 1]
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, weights.sum() * vectors[0] ** 2


def _chances_of_gaussians(shifts: np.ndarray, widths: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the probability of each cell under each Gaussian: (cells, Gaussians)."""
    return np.diff(special.ndtr((edges[:, None] - shifts) / widths), axis=0)


def sample_cells() -> np.ndarray:
    """Return the edges of cells for a sample that is centred on zero and has a spread of 1."""
    n_cells = math.ceil(math.asinh(_REACH) / _CELL_STEP)
    return np.array([-np.inf, *np.sinh(_CELL_STEP * np.arange(-n_cells, n_cells + 1)), np.inf])


class MixtureFit(NamedTuple):
    """A fitted mixture, with the likelihood ratio against a perfect fit and its degrees of freedom."""

    mixture: Mixture
    deviance: float
    dof: int


def fit_mixture(counts: np.ndarray, edges: np.ndarray, narrowest: float, *, is_centred: bool) -> MixtureFit:
    """Fit a histogram of effective events, whose centre is about 0 and whose spread is about 1.

    Its `edges` run from minus to plus infinity. No Gaussian is made narrower than `narrowest`. If the mixture
    `is_centred`, all its shifts are zero. The Gaussians come in the order of falling height.
    """
    likelihood = _Likelihood(counts, edges, narrowest, is_centred)
    parameters_per_gaussian = 2 if is_centred else 3
    best, deviance = likelihood.minimum(Mixture(np.ones(1), np.zeros(1), np.ones(1)), _FINAL_EVALUATIONS)
    while best.shares.size < MOST_GAUSSIANS and deviance > 2 * parameters_per_gaussian:
        trials = [likelihood.minimum(start, _TRIAL_EVALUATIONS) for start in likelihood.larger_starts(best)]
        start, _ = min(trials, key=lambda trial: trial[1])
        larger, larger_deviance = likelihood.minimum(start, _FINAL_EVALUATIONS)
        if deviance - larger_deviance < 2 * parameters_per_gaussian:
            break
        best, deviance = larger, larger_deviance

    order = np.argsort(-best.shares / best.widths)
    n_filled = np.count_nonzero(np.maximum(counts, counts.sum() * best.chances(edges)) > 0.5)
    dof = max(int(n_filled) - parameters_per_gaussian * order.size, 1)
    return MixtureFit(Mixture(*(part[order] for part in best)), deviance, dof)


class _Likelihood(NamedTuple):
    """Poisson's likelihood of the arguments of `fit_mixture`."""

    counts: np.ndarray
    edges: np.ndarray
    narrowest: float
    is_centred: bool

    def pulls(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed root of each cell's deviance, and its derivative in the cell's chance."""
        total = self.counts.sum()
        expected = total * (chances + _LEAST_CHANCE)
        pulls = np.sign(expected - self.counts) * np.sqrt(np.abs(2 * special.kl_div(self.counts, expected)))
        is_tiny = np.abs(pulls) < 1e-3  # there the exact derivative would be rounding over rounding
        exact = (1 - self.counts / expected) / np.where(is_tiny, 1.0, pulls)
        return pulls, total * np.where(is_tiny, expected**-0.5, exact)

    def minimum(self, start: Mixture, evaluations: int) -> tuple[Mixture, float]:
        """Return the mixture that some `evaluations` reach from a `start`, and its deviance."""
        size = start.shares.size
        lower = np.repeat([-_LARGEST_LOG_SHARE, -_REACH, math.log(self.narrowest)], size)
        upper = np.repeat([_LARGEST_LOG_SHARE, _REACH, math.log(_REACH)], size)
        is_free = np.repeat([True, not self.is_centred, True], size)
        is_free[start.shares.argmax()] = False  # that share sets the common constant
        vector = np.clip(start.vector, lower, upper)

        def mixture_at(free_values: np.ndarray) -> Mixture:
            moved = vector.copy()
            moved[is_free] = free_values
            return Mixture.of(moved)

        def pulls_at(free_values: np.ndarray) -> np.ndarray:
            return self.pulls(mixture_at(free_values).chances(self.edges))[0]

        def jacobian_at(free_values: np.ndarray) -> np.ndarray:
            mixture = mixture_at(free_values)
            _, by_chance = self.pulls(mixture.chances(self.edges))
            return by_chance[:, None] * mixture.slopes(self.edges)[:, is_free]

        solution = optimize.least_squares(
            pulls_at,
            vector[is_free],
            jacobian_at,
            (lower[is_free], upper[is_free]),
            x_scale=start.units[is_free],
            ftol=1e-5,
            max_nfev=evaluations,
        )
        return mixture_at(solution.x), 2 * float(solution.cost)

    def larger_starts(self, mixture: Mixture) -> Iterator[Mixture]:
        """Yield mixtures with one more Gaussian: the best of a grid, and the largest split in two ways."""
        shares, shifts, widths = mixture
        trial_shifts = np.outer([0.0] if self.is_centred else _TRIAL_SHIFTS, _TRIAL_WIDTHS)
        trial_widths = np.broadcast_to(_TRIAL_WIDTHS, trial_shifts.shape).ravel()
        trial_shifts = trial_shifts.ravel()
        added = _chances_of_gaussians(trial_shifts, trial_widths, self.edges).T  # (trials, cells)
        present = mixture.chances(self.edges)
        pulls, _ = self.pulls(present + _TRIAL_SHARES[:, None, None] * (added - present))
        deviances = (pulls**2).sum(axis=-1)  # (shares, trials)
        row, trial = np.unravel_index(deviances.argmin(), deviances.shape)
        share = _TRIAL_SHARES[row]
        yield Mixture(
            np.append((1 - share) * shares, share),
            np.append(shifts, trial_shifts[trial]),
            np.append(widths, trial_widths[trial]),
        )

        largest = shares.argmax()
        others = [np.delete(part, largest) for part in mixture]
        halves = np.full(2, shares[largest] / 2)
        in_width = halves, np.full(2, shifts[largest]), widths[largest] * np.array([0.7, 1.3])
        in_shift = (
            halves,
            shifts[largest] + widths[largest] * np.array([-0.5, 0.5]),
            0.85 * widths[[largest] * 2],
        )
        for pair in [in_width] if self.is_centred else [in_width, in_shift]:
            yield Mixture(*map(np.append, others, pair))
