"""Someone else's zfit PDF as a function of its parameters' values."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitPDF

from .._cache import RecentlyUsed
from .._series.curve import real
from .._tracing import Traces
from .arguments import value_of
from .parameters import Parameters, Slot, borrowed

_traces: RecentlyUsed[Traces] = RecentlyUsed(8)


class TracedPDF:
    """The density alone is traced. That takes a tenth of a second, and makes each call 30 times faster.

    With `in_events`, the density includes the yield, and `parameters` those behind the yield.
    """

    def __init__(self, pdf: ZfitPDF, *, in_events: bool) -> None:
        self._pdf, self._in_events = pdf, in_events
        self.variables = list(pdf.get_params(floating=None, is_yield=None if in_events else False))
        self.parameters = Parameters([Slot.of(each) for each in self.variables])
        # A graph holds the limits of the parameters that it reads as constants.
        key = id(pdf), in_events, self.parameters.lower.tobytes(), self.parameters.upper.tobytes()
        self._traces = _traces.get(key, lambda: Traces(keeping=pdf))

    def __call__(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the density at `x` and its yield, and leave the parameters as they were."""
        with borrowed(self.variables):
            density, events = self._traces.call(self._density, values, x)
        return density * events, float(events)

    def _density(self, values: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        for index, variable in enumerate(self.variables):
            variable.assign(values[index])
        events = value_of(self._pdf.get_yield()) if self._in_events else real(1.0)
        return [tf.reshape(real(self._pdf.pdf(x[:, None])), [-1]), events]
