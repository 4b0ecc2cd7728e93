"""The binned form of our PDFs, which their ``to_binned`` returns.

zfit's generic wrapper would build the model anew for every bin. Here the unbinned `CurvePDF` builds its
curve once: a density with its antiderivative (see `_base.py`). The *contents* of all bins are differences of
that antiderivative. zfit's binned losses ask for them through two hooks:

* `_counts` gives the expected events: the contents times ``yield / (integral over norm)``.
* `_rel_counts` gives the fractions: the contents over that integral.

An unbinned PDF may have a *penalty*, which a loss must add to keep the density from going negative (see
`_pdf_parts/curves/total.py`). A binned loss sees nothing but the counts. So when it passes its data to a
hook, the counts are moved away from the data until the loss has risen by about the penalty.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitBinnedData

from .._data.arguments import ObsLike, ParameterLike
from .._pdf_parts.arguments import is_one_range, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve, bin_integrals, real
from .._pdf_parts.curves.total import penalised_counts
from .._pdf_parts.private_names import with_values
from .._warnings import warn

if TYPE_CHECKING:
    from ._base import CurvePDF, Norm

_LARGEST_FLUCTUATION = 5.0  # standard deviations, within which a Poisson number may lie from its mean


class BinnedCurvePDF(zfit.pdf.BaseBinnedFunctorPDF):
    """The contents of a `CurvePDF` in the bins of `space`.

    `own_yield` says that the yield `extended` is what `pdf` itself expects in those bins, and not another
    that the user gave.
    """

    def __init__(
        self,
        pdf: CurvePDF,
        space: zfit.Space,
        extended: ParameterLike | None,
        *,
        own_yield: bool,
        norm: ObsLike | None,
        name: str | None,
        label: str | None,
    ) -> None:
        self._unbinned = pdf
        self._own_yield = own_yield
        self._edges = np.asarray(space.binning.edges[0], dtype=float).ravel()
        super().__init__(
            models=pdf,
            obs=space,
            params={},
            extended=extended,
            norm=norm,
            name=name or f"Binned{pdf.name}",
            label=label or pdf.label,
        )

    def sample(
        self, n: int | None = None, limits: ObsLike | None = None, *, params: Any = None
    ) -> zfit.data.BinnedData:
        """Draw a histogram. zfit would draw the total about the yield before `params` are set."""
        with with_values(self, params):
            return super().sample(n, limits)

    def create_sampler(
        self, n: int | None = None, limits: ObsLike | None = None, **options: object
    ) -> zfit.data.BinnedSamplerData:
        """Return a histogram that can be resampled. With no `n`, each has a Poisson total of its own."""
        sampler = super().create_sampler(n, limits, **options)
        n_bins = self._edges.size - 1
        events = present_value(self.get_yield())
        if n is None:
            sampler.n = None  # zfit would keep the first total for good
        elif _is_compatible(n, mean=n_bins) and not _is_compatible(n, mean=events):
            sentence = (
                f"These toys have {int(n)} events in {n_bins} bins, where the model expects {events:.0f}. "
                "hepstats takes the number of bins for the number of events, which makes its result wrong. "
                "Pass its calculator sampler=lambda models, _: [m.create_sampler() for m in models]."
            )
            warn([sentence])
        return sampler

    @zfit.supports(norm=True, multiple_limits=True)
    def _counts(self, x: ZfitBinnedData | zfit.Space | None, norm: Norm) -> tf.Tensor:
        """Return the expected events in each bin, with the penalty if `x` holds data."""
        curve = self._unbinned._curve()
        contents = self._contents(curve)
        if self._own_yield and self._spans_all_bins(norm):
            # This does not divide by the sum of the contents, which for a signal may be zero.
            counts = contents * self._unbinned._events_per_area(curve)
        else:
            counts = contents * value_of(self.get_yield()) / self._area(curve, contents, norm)

        penalty = self._unbinned._penalty(curve)
        if penalty is None or not isinstance(x, ZfitBinnedData):
            return counts
        observed = real(x.values())
        # A curve that would be negative is lifted, by about as many events as the penalty. Take those out
        # again: a chi-square would grow with their square, too steeply for Minuit.
        n_observed = tf.reduce_sum(tf.nn.relu(observed))
        counts /= 1 + tf.math.divide_no_nan(penalty, n_observed)
        return penalised_counts(counts, observed, penalty)

    @zfit.supports(norm=True, multiple_limits=True)
    def _rel_counts(self, x: ZfitBinnedData | zfit.Space | None, norm: Norm) -> tf.Tensor:
        """Return the expected fraction of events in each bin, with the penalty if `x` holds data."""
        curve = self._unbinned._curve()
        contents = self._contents(curve)
        fractions = contents / self._area(curve, contents, norm)

        penalty = self._unbinned._penalty(curve)
        if penalty is None or not isinstance(x, ZfitBinnedData):
            return fractions
        observed = real(x.values())
        observed_fractions = tf.math.divide_no_nan(observed, tf.reduce_sum(observed))
        return penalised_counts(fractions, observed_fractions, penalty)

    def _contents(self, curve: Curve) -> tf.Tensor:
        """Integrate the curve over each bin."""
        contents = bin_integrals(curve, real(self._edges))
        if self._unbinned._penalty(curve) is None:
            return contents
        # A density with a penalty is never negative, but the difference of two integrals can be, by rounding.
        return tf.nn.relu(contents)

    def _is_plain(self) -> bool:
        """Tell whether the counts are the unbinned PDF's events in each bin, with no other yield or norm."""
        return self._own_yield and self._spans_all_bins(self.norm)

    def _spans_all_bins(self, norm: Norm) -> bool:
        """Tell whether `norm` is the one range from the first edge to the last."""
        if norm is False or not norm.has_limits or not is_one_range(norm):
            return False
        return window_of(norm, "norm") == window_of(self.space, "space")

    def _area(self, curve: Curve, contents: tf.Tensor, norm: Norm) -> tf.Tensor:
        """Return the curve's integral over `norm`, from its bin `contents` if they cover just that range."""
        if self._spans_all_bins(norm):
            return tf.reduce_sum(contents)
        return self._unbinned._normalisation(curve, norm)


def _is_compatible(count: float, mean: float) -> bool:
    """Tell whether a count could have been drawn from a Poisson distribution of that mean."""
    standard_deviation = np.sqrt(max(mean, 1.0))
    return bool(abs(count - mean) <= _LARGEST_FLUCTUATION * standard_deviation)
