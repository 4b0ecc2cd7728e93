"""What a fit minimises."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
import zfit

from ..pdf import F2FTotalPDF
from .derivatives import with_numerical_slopes
from .goodness import Goodness
from .model import FitModel

if TYPE_CHECKING:
    from .minimise import CheckedMinimum


class Objective(ABC):
    """One data set under one model, as a function that rises by one half at one standard deviation.

    `scales` are rough errors of the parameters, which size any finite differences.
    """

    method: str

    def __init__(self, model: FitModel, data: Any) -> None:
        self.model, self.data, self.parameters = model, data, model.parameters

    def __call__(self, values: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient, constraints included."""
        numerical = self.model.compiled.without_gradient
        value, gradient = with_numerical_slopes(self._evaluate, values, scales, numerical, self.parameters)
        pulls = self.parameters.pulls(values)
        return value + pulls @ pulls / 2, gradient + pulls @ self.parameters.pull_slopes

    @property
    def has_numerical_gradient(self) -> bool:
        """Whether TensorFlow has no gradient for some floating parameter."""
        return any(self.parameters.floating[index] for index in self.model.compiled.without_gradient)

    @abstractmethod
    def information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the expected second derivatives, which are never negative."""

    def rough_information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return them well enough to steer a minimiser."""
        return self.information(values, scales, free)

    def gradient_covariance(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray
    ) -> np.ndarray | None:
        """Return the covariance of the gradient, or None if it equals the second derivatives."""
        return None

    def is_at_wall(self, values: np.ndarray) -> bool:
        """Tell whether the density is held back from going negative."""
        return self.model.compiled.counts(values, np.array(self.model.window)).penalty > 0

    @abstractmethod
    def goodness(self, minimum: CheckedMinimum) -> Goodness:
        """Return a chi-square test of the fit."""

    @abstractmethod
    def as_zfit(self, model: F2FTotalPDF, constraints: list[Any]) -> Any:
        """Return a zfit loss with the same minimum."""

    def describe(self) -> str:
        """Return a few words for a table's title."""
        return self.data.describe()

    def settings(self) -> dict[str, Any]:
        """Return the choices that the fit may have made by itself."""
        return {}

    @abstractmethod
    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient of the data's term."""


def simple_loss(half_chi2: Callable[[], tf.Tensor], model: F2FTotalPDF, constraints: list[Any]) -> Any:
    """Return a zfit loss for a chi-square that zfit has no class for."""

    def value(params: Any) -> tf.Tensor:
        return half_chi2() + sum(constraint.value() for constraint in constraints)

    return zfit.loss.SimpleLoss(value, list(model.get_params(is_yield=None)), errordef=0.5)
