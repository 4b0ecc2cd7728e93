"""A resolution that is taken from a sample: of simulated residuals, or of the events' own sigmas.

A *residual* is the measured less the true mass. If event i has its own sigma_i, and those do not depend on
the mass, the spectrum's resolution is exactly the mean of their Gaussians::

    K(r) = (1 / n) sum_i  phi(r / sigma_i) / sigma_i

For either kind of sample, `_math/mixture.py` finds a few Gaussians that stand in for K. So a pole keeps its
closed form, as the sum of its line shapes under each. Callers pass an `EmpiricalResolution`. A fit turns it
into a `FixedMixture`, which is a kind of `Resolution` (see `resolution.py`).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._data.containers import Bins
from .._data.events import Region
from .._data.reading import contents_of, own_window, read_bins
from .._math.arrays import make_read_only
from .._math.line_shape import Pole
from .._math.mixture import NARROWEST, Mixture, MixtureFit, fit_mixture, sample_cells
from .._math.smearing import FEW_OFFSETS
from .._math.window import Window
from .._warnings import warn
from .radiation import Radiator
from .resolution import Core, Quadrature, Resolution, ShapeAndSlope, ShapeRequest, Smeared

_FEWEST_RESIDUALS = 10
_EXACT_EVENTS = 1e6  # a shape with no noise is described as well as a sample of this size would be
_SIGMA_STEP = 0.01  # in ln(sigma); sigmas that are nearer are taken together
_ONE_SIGMA_LEVELS = special.ndtr([-1.0, 0.0, 1.0])

# The Gaussians describe a sample badly if chance would seldom leave their deviance, and if that is large too.
_RARE_CHANCE = 1e-4
_LARGEST_MISFIT = 0.03  # the root mean square of the density's relative error
_LARGEST_HEIGHT_AT_ENDS = 0.02  # of a histogram's peak
_FEWEST_BINS_IN_SPREAD = 1.0


@dataclass(frozen=True, eq=False, init=False, repr=False)
class EmpiricalResolution:
    """A resolution from simulated residuals, or from each event's own sigma, to pass as `resolution`.

    A few Gaussians are fitted to the sample, and stand in for it at every mass. Give one of the arguments.

    Parameters
    ----------
    residuals : array or histogram, optional
        Measured less true masses, in the unit of x, in any form that ``data`` takes. They may have a shift, a
        skew and long tails. A histogram must hold those tails. If its contents are no whole numbers and it
        has no variances, it is taken as an exact shape.
    sigmas : array or histogram, optional
        The uncertainty of each event's mass. The resolution is the mixture of their Gaussians. That is exact
        if the sigmas do not depend on the mass, and are distributed alike for signal and background.

    Attributes
    ----------
    shares, shifts, widths : numpy.ndarray
        Each Gaussian's part of the area, its mean and its standard deviation. They are read-only.
    n_residuals : float or None
        The effective size of the sample, ``(sum w)^2 / sum w^2`` for the weights w. A fit warns if the noise
        of so few residuals matters. It is None for sigmas, and for an exact shape.
    warnings : tuple of str
        Doubts about the sample. Each fit that takes the resolution repeats them.

    Warns
    -----
    F2FWarning
        If the Gaussians describe the sample badly, or if a histogram is too coarse or cuts off a tail.
    """

    shares: np.ndarray
    shifts: np.ndarray
    widths: np.ndarray
    n_residuals: float | None
    warnings: tuple[str, ...]

    def __init__(self, residuals: Any = None, *, sigmas: Any = None) -> None:
        if (residuals is None) == (sigmas is None):
            given = "neither" if sigmas is None else "both"
            raise TypeError(
                f"EmpiricalResolution needs either residuals or sigmas, but got {given}. Pass measured less "
                "true masses from a simulation, or sigmas= with each event's own uncertainty."
            )
        if sigmas is None:
            self._hold(*_from_residuals(_read_sample(residuals, "residuals")))
        else:
            self._hold(*_from_sigmas(_read_sample(sigmas, "sigmas")))
        warn(self.warnings)

    @classmethod
    def _restored(
        cls,
        shares: np.ndarray,
        shifts: np.ndarray,
        widths: np.ndarray,
        warnings: Sequence[str],
        n_residuals: float | None = None,
    ) -> EmpiricalResolution:
        """Return the resolution that had these attributes when it was stored."""
        resolution = cls.__new__(cls)
        resolution._hold(Mixture(shares, shifts, widths), n_residuals, warnings)
        return resolution

    def _hold(self, mixture: Mixture, n_residuals: float | None, warnings: Sequence[str]) -> None:
        """Set the attributes. The class is frozen, so plain assignment is refused."""
        make_read_only(*mixture)
        vars(self).update(mixture._asdict(), n_residuals=n_residuals, warnings=tuple(warnings))

    def __repr__(self) -> str:
        shares, shifts, widths = self.shares, self.shifts, self.widths
        mean = shares @ shifts
        deviation = math.sqrt(shares @ (widths**2 + (shifts - mean) ** 2))
        _, core = Mixture(shares, shifts, widths).peak()
        count = "1 Gaussian" if shares.size == 1 else f"{shares.size} Gaussians"
        origin = "" if self.n_residuals is None else f" for {self.n_residuals:,.0f} residuals"
        return (
            f"<EmpiricalResolution: {count}{origin}, mean {mean:.3g}, standard deviation {deviation:.3g}, "
            f"core {core:.3g}>"
        )


class _Sample(NamedTuple):
    """A caller's events or bins. `values` are the centres of the bins, if there are `edges`."""

    values: np.ndarray
    weights: np.ndarray
    size: float | None  # the effective number of events, or None for an exact shape
    edges: np.ndarray | None
    warnings: tuple[str, ...]


def _read_sample(argument: Any, name: str) -> _Sample:
    """Check a sample in any form that a fit's data take."""
    contents = contents_of(argument, None, Region(Window(-math.inf, math.inf), None, ()), name)
    if isinstance(contents, Bins):
        window = own_window(argument, name)
        assert window is not None
        histogram = read_bins(contents, window, name)
        counts = histogram.counts
        is_exact = np.array_equal(histogram.variances, counts) and (counts % 1).any()
        size = None if is_exact else float(counts.sum() ** 2 / histogram.variances.sum())
        return _Sample(histogram.centres, counts, size, histogram.edges, histogram.warnings)

    if contents.x.size == 0:
        raise ValueError(f"{name} is empty.")
    weights = np.ones(contents.x.size) if contents.weights is None else contents.weights
    if not weights.sum() > 0:
        raise ValueError(f"the weights of {name} sum to {weights.sum():g}; it must be positive.")
    return _Sample(
        contents.x, weights, float(weights.sum() ** 2 / (weights @ weights)), None, contents.warnings
    )


def _quantiles(sample: _Sample) -> np.ndarray:
    """Return the median, between the values that would lie one sigma below and above it for a Gaussian."""
    if sample.edges is not None:
        places, below = sample.edges, np.append(0, sample.weights.cumsum())
    else:
        order = np.argsort(sample.values)
        places, below = sample.values[order], sample.weights[order].cumsum() - sample.weights[order] / 2
    return np.interp(_ONE_SIGMA_LEVELS * sample.weights.sum(), np.maximum.accumulate(below), places)


def _from_residuals(sample: _Sample) -> tuple[Mixture, float | None, list[str]]:
    """Return the Gaussians of some residuals, the sample's size and any warnings."""
    if sample.size is not None and sample.size < _FEWEST_RESIDUALS:
        raise ValueError(
            f"residuals holds {sample.size:.3g} effective events, but a resolution needs at least "
            f"{_FEWEST_RESIDUALS}. For a Gaussian, pass its sigma as resolution."
        )
    low, median, high = _quantiles(sample)
    spread = (high - low) / 2
    if not spread > 0:
        raise ValueError(
            f"residuals has no spread: most or all of it is {median:g}. It must hold the measured less the "
            "true masses. For no smearing, pass resolution=None."
        )

    edges = sample_cells()
    narrowest = NARROWEST
    warnings = list(sample.warnings)
    if sample.edges is not None:
        # Fine bins are merged. Beyond a histogram there is nothing.
        own_edges = (sample.edges - median) / spread
        kept = np.unique(np.searchsorted(own_edges[:-1], edges))
        edges = np.array([-np.inf, *own_edges[kept], np.inf])
        narrowest = max(narrowest, np.diff(own_edges).min() / 4)
        warnings += _check_histogram(sample.weights, sample.edges, median, spread)
    cells = np.searchsorted(edges[1:-1], (sample.values - median) / spread)
    contents = np.maximum(np.bincount(cells, sample.weights, edges.size - 1), 0)

    size = sample.size or _EXACT_EVENTS
    fit = fit_mixture(contents * (size / contents.sum()), edges, narrowest, is_centred=False)
    warnings += _check_description(fit, size, "residuals")
    return fit.mixture.scaled(spread, median), sample.size, warnings


def _from_sigmas(sample: _Sample) -> tuple[Mixture, None, list[str]]:
    """Return the Gaussians that stand in for those of some sigmas, no size, and any warnings."""
    is_used = sample.weights != 0
    sigmas, weights = sample.values[is_used], sample.weights[is_used]
    if sigmas.min() < 0:
        raise ValueError(
            f"sigmas must be non-negative, but the smallest is {sigmas.min():g}. If they are "
            "measured less true masses, pass them as residuals."
        )
    if not sigmas.any():
        raise ValueError("sigmas are all zero. For no smearing, pass resolution=None.")
    typical = float(np.median(sigmas[sigmas > 0]))

    # The exact mixture, with one Gaussian for each group of nearly equal sigmas.
    ratios = np.maximum(sigmas / typical, NARROWEST)
    _, groups = np.unique(np.rint(np.log(ratios) / _SIGMA_STEP), return_inverse=True)
    widths = np.bincount(groups, ratios) / np.bincount(groups)
    exact = Mixture(np.bincount(groups, weights) / weights.sum(), 0 * widths, widths)

    edges = sample_cells()
    counts = _EXACT_EVENTS * np.maximum(exact.chances(edges), 0)
    fit = fit_mixture(counts, edges, NARROWEST, is_centred=True)
    warnings = [*sample.warnings, *_check_description(fit, _EXACT_EVENTS, "sigmas")]
    return fit.mixture.scaled(typical), None, warnings


def _check_histogram(counts: np.ndarray, edges: np.ndarray, median: float, spread: float) -> Iterator[str]:
    """Yield warnings about a histogram of residuals that is too coarse, or that ends within a tail."""
    widths = np.diff(edges)
    central_width = widths[np.searchsorted(edges[1:-1], median)]
    if spread < _FEWEST_BINS_IN_SPREAD * central_width:
        yield (
            f"The bins of residuals are {central_width:.3g} wide, which does not resolve their peak. That "
            "biases a fitted width. Use bins below half of the resolution's sigma, or pass the residuals "
            "themselves."
        )
        return
    # A few events in the last bin are no sign of a tail, since a histogram often ends at the last event.
    density = counts / widths
    at_ends = (counts - 3 * np.sqrt(np.abs(counts)) * (counts % 1 == 0))[[0, -1]] / widths[[0, -1]]
    if at_ends.max() > _LARGEST_HEIGHT_AT_ENDS * density.max():
        height = density[[0, -1]].max() / density.max()
        yield (
            f"The histogram of residuals is still at {height:.0%} of its peak where it ends, and is taken as "
            "zero beyond. Widen its range, unless that cut is meant."
        )


def _check_description(fit: MixtureFit, n_events: float, name: str) -> Iterator[str]:
    """Yield a warning about Gaussians that miss their sample.

    A relative error e(r) of the density raises the deviance by the number of events times the mean of e^2.
    """
    misfit = math.sqrt(max(fit.deviance - fit.dof, 0) / n_events)
    if misfit > _LARGEST_MISFIT and special.chdtrc(fit.dof, fit.deviance) < _RARE_CHANCE:
        yield (
            f"The Gaussians of EmpiricalResolution describe the {name} badly: their density is off by about "
            f"{misfit:.0%}, which biases a fitted mass and width. The sample may have sharp edges, spikes or "
            "rounded values. If those are real, pass a zfit PDF of the residual or a Response."
        )


class FixedMixture(Resolution):
    """An `EmpiricalResolution` as a fit uses it. Its `factor` is the sigma of the core.

    `window` is the fitted range. Another `mixture` may take the place of the argument's own, to see what that
    would change.
    """

    shares: np.ndarray

    def __init__(self, argument: EmpiricalResolution, window: Window, mixture: Mixture | None = None) -> None:
        self.mixture = mixture or Mixture(argument.shares, argument.shifts, argument.widths)
        self._mode, sigma = self.mixture.peak()
        super().__init__(argument, sigma)
        self._in_sigmas = self.mixture.scaled(1 / sigma)
        self.shares = self.mixture.shares
        self.gaussians = self._in_sigmas.shifts, self._in_sigmas.widths
        self._require_within(window)
        # An envelope may grow without end beyond the window, and must not be followed along a far tail.
        self._reach = window.length / sigma

    def _require_within(self, window: Window) -> None:
        """Refuse a resolution that would take a resonance's events out of the `window`."""
        if self.factor > window.length:
            raise ValueError(
                f"resolution is {self.factor:.3g} wide, which is more than the window {window}. Are both in "
                "the same unit?"
            )
        if abs(self._mode) > window.length:
            raise ValueError(
                f"resolution shifts each mass by {self._mode:.4g}, which is more than the window {window}. "
                "Its residuals must be the measured less the true masses, in the unit of the data."
            )

    @cached_property
    def fine_rule(self) -> Quadrature:
        """Residuals in sigmas and their weights, which smear a function that varies within the resolution."""
        return self._in_sigmas.fine_rule(self._reach)

    @cached_property
    def _coarse_rule(self) -> Quadrature:
        """The same with few residuals, for a smooth function."""
        return self._in_sigmas.coarse_rule(self._reach)

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Return the sigma of a Gaussian that is as high as the mixture, and the most likely residual."""
        return Core(self.factor, self._mode)

    def smear(
        self,
        pole: Pole,
        m: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None = None,
        offsets: Quadrature = FEW_OFFSETS,
    ) -> Smeared:
        """Return the line shapes as `Resolution.smear` does, with the shift of the core."""
        return super().smear(pole, m, values, edges, x, depth, radiator, offsets)._replace(shift=self._mode)

    def fixed_rule(self, offsets: Quadrature) -> Quadrature:
        """Return the rule for the whole mixture that is as fine as the `offsets` are for one Gaussian."""
        return self._coarse_rule if offsets[0].size <= FEW_OFFSETS[0].size else self.fine_rule

    def _sum_of_gaussians(
        self,
        values: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        growth: np.ndarray | None,
        request: ShapeRequest,
    ) -> ShapeAndSlope:
        """Return F and -dF/dz under the mixture, as (fits, poles, sites)."""
        shape, slope = self._under_each_gaussian(pole, sigma, growth, request, self.gaussians)
        return self.shares @ shape, None if slope is None else self.shares @ slope
