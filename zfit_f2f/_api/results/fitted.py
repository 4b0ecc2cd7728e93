"""What the result of a fit offers, whether it is of one resonance or of a whole spectrum."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..records.listings import CovarianceMatrix, ParameterListing, data_frame
from ..records.storage import needs_data

if TYPE_CHECKING:
    import pandas as pd


class Fitted:
    """A result with `parameters`, their `covariance` and the `_measurement` behind them."""

    if TYPE_CHECKING:  # the subclasses declare them, as their annotations are their stored format
        parameters: Mapping[str, Any]
        covariance: np.ndarray
        _measurement: Any

    def __post_init__(self) -> None:
        covariance = CovarianceMatrix.of(self.covariance, list(self.parameters))
        vars(self).update(parameters=ParameterListing(self.parameters), covariance=covariance)

    @needs_data
    def curves(self, x: ArrayLike, channel: int = 0) -> dict[str, np.ndarray]:
        """Return the fitted model and its parts, to draw them yourself.

        They are as the detector sees them: in events per unit of x, or in the unit of the points. Multiply
        by a bin's width to compare with its count.

        Parameters
        ----------
        x : array
            Places within the channel's window.
        channel : int, default 0
            The channel's place in the call, or in the loss. With several observables, the curves are in that
            of the signal, integrated over the others.

        Returns
        -------
        dict of str to numpy.ndarray
            ``"total"``, and the parts that add up to it: ``"background"``, then ``"resonance 0"`` and so on,
            each with its interference. Further parts are a ``"remainder"``, an ``"unreported pole 0"`` that
            a warning names, and each term of your ``SumPDF`` that holds no signal, by its label.
        """
        return self._measurement.curves(x, channel)

    def to_pandas(self) -> pd.DataFrame:
        """Return `parameters` as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, indexed by its name, with the columns ``value`` and ``error``.
        """
        columns = {
            "value": [estimate.value for estimate in self.parameters.values()],
            "error": [estimate.error for estimate in self.parameters.values()],
        }
        return data_frame(columns, list(self.parameters), "parameter")
