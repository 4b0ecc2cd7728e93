"""Auxiliary measurements: constraints whose observed values can be set, as Asimov data and toys need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import zfit

from .._input.arguments import present_value, unique_name
from .._input.constraints import parameters_in
from .._input.parameters import among
from .._private_names import given_arguments, parameter_named

_KINDS = (
    zfit.constraint.GaussianConstraint,
    zfit.constraint.PoissonConstraint,
    zfit.constraint.LogNormalConstraint,
)


class Auxiliary:
    """A copy of one of zfit's probability constraints, with parameters in place of its observations."""

    def __init__(self, original: Any) -> None:
        self._original = original
        self._kind = type(original)
        self._params = list(original.params.values())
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
            options["uncertainty"] = np.broadcast_to(
                np.ravel(given_arguments(original)["uncertainty"]), len(numbers)
            ).tolist()
            self._spread = np.diag(options["uncertainty"])
        self.constraint = self._kind(self._params, self.observations, **options)

    @staticmethod
    def can_copy(constraint: Any, variables: Sequence[Any]) -> bool:
        """Tell whether a constraint's distribution is known, and does not move with a loss's `variables`."""
        if type(constraint) not in _KINDS:
            return False
        spread = parameters_in(given_arguments(constraint).get("uncertainty"))
        return not spread and not any(
            among(each, variables) for each in parameters_in(constraint.observation)
        )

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

    def draw(self, expected: np.ndarray, rng: np.random.Generator, weight: float) -> np.ndarray:
        """Return the observations of one toy, for a constraint that enters its loss with that `weight`."""
        if self._kind is zfit.constraint.PoissonConstraint:
            return rng.poisson(weight * np.maximum(expected - 0.5, 0)) / weight + 0.5
        return expected + self._spread @ rng.standard_normal(expected.size) / np.sqrt(weight)
