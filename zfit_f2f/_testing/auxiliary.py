"""Auxiliary measurements: constraints whose observed values can be set, as Asimov data and toys need."""

from __future__ import annotations

from typing import Any

import numpy as np
import zfit

from .._input.arguments import present_value, unique_name
from .._private_names import parameter_named

_KINDS = (
    zfit.constraint.GaussianConstraint,
    zfit.constraint.PoissonConstraint,
    zfit.constraint.LogNormalConstraint,
)


class Auxiliary:
    """A copy of one of zfit's probability constraints, with parameters in place of its observations."""

    def __init__(self, original: Any) -> None:
        self._original, self._kind, self._params = original, type(original), list(original.params.values())
        numbers = self.observed()
        self.observations = [
            parameter_named(unique_name("observed"), number, floating=False) for number in numbers
        ]
        options: dict[str, Any] = {}
        self._spread = np.zeros((len(numbers), len(numbers)))
        if self._kind is zfit.constraint.GaussianConstraint:
            options["cov"] = np.array(original.covariance)
            self._spread = np.linalg.cholesky(options["cov"])
        elif self._kind is zfit.constraint.LogNormalConstraint:
            options["uncertainty"] = np.broadcast_to(original.distribution.scale, len(numbers)).tolist()
            self._spread = np.diag(options["uncertainty"])
        self.constraint = self._kind(self._params, self.observations, **options)

    @staticmethod
    def can_copy(constraint: Any) -> bool:
        """Tell whether a constraint is of a kind whose distribution is known."""
        return type(constraint) in _KINDS

    def observed(self) -> list[float]:
        """Return the caller's observations."""
        return [present_value(zfit.convert_to_parameter(each)) for each in self._original.observation]

    def expected(self) -> np.ndarray:
        """Return the observations that would favour the parameters' present values."""
        values = np.array([present_value(param) for param in self._params])
        if self._kind is zfit.constraint.LogNormalConstraint:
            return np.log(values) + np.diag(self._spread) ** 2  # its density peaks below exp(observation)
        # zfit takes the parameter as the count and the observation as the rate, which peaks half a
        # count lower.
        return values + 0.5 * (self._kind is zfit.constraint.PoissonConstraint)

    def draw(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the observations of one toy."""
        if self._kind is zfit.constraint.PoissonConstraint:
            return rng.poisson(np.maximum(expected - 0.5, 0)) + 0.5
        return expected + self._spread @ rng.standard_normal(expected.size)
