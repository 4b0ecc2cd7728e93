"""The binned form of our PDFs."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from .._pdf_parts.arguments import is_one_range, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve, bin_integrals, real
from .._pdf_parts.curves.total import penalised_counts
from .._pdf_parts.private_names import with_values
from .._warnings import warn

_BY_CHANCE = 5.0  # standard deviations, within which a Poisson number may have been drawn about a mean


class BinnedCurvePDF(zfit.pdf.BaseBinnedFunctorPDF):
    """Bin contents of a `CurvePDF`. zfit's generic wrapper would rebuild the model for every bin."""

    def __init__(
        self,
        pdf: Any,
        space: zfit.Space,
        extended: Any,
        *,
        own_yield: bool,
        norm: Any,
        name: str | None,
        label: str | None,
    ) -> None:
        self._unbinned, self._own_yield = pdf, own_yield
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

    def sample(self, n: Any = None, limits: Any = None, *, params: Any = None) -> zfit.data.BinnedData:
        """Draw a histogram. zfit would draw the total about the yield before `params` are set."""
        with with_values(self, params):
            return super().sample(n, limits)

    def create_sampler(self, n: Any = None, limits: Any = None, **options: Any) -> Any:
        """Return a histogram that can be resampled. With no `n`, each has a Poisson total of its own."""
        sampler = super().create_sampler(n, limits, **options)
        n_bins, events = self._edges.size - 1, present_value(self.get_yield())
        if n is None:
            sampler.n = None  # zfit would keep the first total for good
        elif _may_be_drawn(n, n_bins) and not _may_be_drawn(n, events):
            sentence = (
                f"These toys have {int(n)} events in {n_bins} bins, where the model expects {events:.0f}. "
                "hepstats takes the number of bins for the number of events, which makes its result wrong. "
                "Pass its calculator sampler=lambda models, _: [m.create_sampler() for m in models]."
            )
            warn([sentence])
        return sampler

    @zfit.supports(norm=True, multiple_limits=True)
    def _counts(self, x: Any, norm: Any) -> tf.Tensor:
        curve = self._unbinned._curve()
        contents = self._contents(curve)
        if self._own_yield and self._spans_all_bins(norm):
            counts = contents * self._unbinned._events_per_area(curve)
        else:
            counts = contents * value_of(self.get_yield()) / self._area(curve, contents, norm)
        penalty = self._unbinned._penalty(curve)
        if penalty is None or not isinstance(x, zfit.interface.ZfitBinnedData):
            return counts
        observed = real(x.values())
        # Take the lifted events out again. A chi-square would grow with their square, too steeply for Minuit.
        counts /= 1 + tf.math.divide_no_nan(penalty, tf.reduce_sum(tf.nn.relu(observed)))
        return penalised_counts(counts, observed, penalty)

    @zfit.supports(norm=True, multiple_limits=True)
    def _rel_counts(self, x: Any, norm: Any) -> tf.Tensor:
        curve = self._unbinned._curve()
        contents = self._contents(curve)
        fractions = contents / self._area(curve, contents, norm)
        penalty = self._unbinned._penalty(curve)
        if penalty is None or not isinstance(x, zfit.interface.ZfitBinnedData):
            return fractions
        observed = real(x.values())
        return penalised_counts(fractions, tf.math.divide_no_nan(observed, tf.reduce_sum(observed)), penalty)

    def _contents(self, curve: Curve) -> tf.Tensor:
        contents = bin_integrals(curve, real(self._edges))
        # A guarded density is never negative, but the difference of two integrals can be, by rounding.
        return contents if self._unbinned._penalty(curve) is None else tf.nn.relu(contents)

    def _is_plain(self) -> bool:
        return self._own_yield and self._spans_all_bins(self.norm)

    def _spans_all_bins(self, norm: Any) -> bool:
        if norm is False or not norm.has_limits or not is_one_range(norm):
            return False
        return window_of(norm, "norm") == window_of(self.space, "space")

    def _area(self, curve: Curve, contents: tf.Tensor, norm: Any) -> tf.Tensor:
        return (
            tf.reduce_sum(contents)
            if self._spans_all_bins(norm)
            else self._unbinned._normalisation(curve, norm)
        )


def _may_be_drawn(count: Any, mean: float) -> bool:
    """Tell whether a count can be a Poisson number of that mean."""
    return bool(abs(count - mean) <= _BY_CHANCE * np.sqrt(max(mean, 1.0)))
