"""Constraints as auxiliary measurements, whose observations can be replaced.

A constraint on a nuisance parameter theta is the likelihood of another measurement, whose result is the
constraint's *observation* a. A toy must draw a anew, as it draws the data, and Asimov data must set a to the
value that favours the true theta. In a caller's constraint a is fixed. So we copy the constraint, with a
zfit parameter in the place of each observation. The graph of the loss then takes those as arguments.

That needs the constraint's distribution, which we know for three of zfit's classes:

    class       the constraint's density            is largest in theta for
    Gaussian    theta ~ Normal(a, covariance)       a = theta
    LogNormal   ln theta ~ Normal(a, sigma^2)       a = ln theta + sigma^2
    Poisson     theta ~ Poisson(a)                  a = theta + 1/2, nearly

Note that zfit takes the parameter as Poisson's count, and the observation as the rate.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import zfit
from zfit.constraint import GaussianConstraint, LogNormalConstraint, PoissonConstraint

from ..._model.parameters import among
from ..._pdf_parts.arguments import present_value, unique_name
from ..._pdf_parts.constraints import parameters_in
from ..._pdf_parts.private_names import given_arguments, parameter_named

_KNOWN_CLASSES = (GaussianConstraint, PoissonConstraint, LogNormalConstraint)
_POISSON_OFFSET = 0.5  # as a function of a continuous count, Poisson's density peaks this far below the rate


class Auxiliary:
    """A copy of one of zfit's probability constraints, with parameters in place of its observations.

    `constraint` is the copy, and `observations` are those parameters.
    """

    def __init__(self, original: GaussianConstraint | PoissonConstraint | LogNormalConstraint) -> None:
        self._original = original
        self._kind = type(original)
        self._params = list(original.params.values())
        self.observations = [
            parameter_named(unique_name("observed"), value, floating=False) for value in self.observed()
        ]
        size = len(self.observations)

        # `_spread` is (observations, observations): the Cholesky factor of their covariance, if Gaussian.
        if self._kind is GaussianConstraint:
            covariance = np.array(original.covariance)
            self._spread = np.linalg.cholesky(covariance)
            self.constraint = GaussianConstraint(self._params, self.observations, cov=covariance)
        elif self._kind is LogNormalConstraint:
            uncertainty = np.ravel(given_arguments(original)["uncertainty"])
            sigmas = np.broadcast_to(uncertainty, size).tolist()
            self._spread = np.diag(sigmas)
            self.constraint = LogNormalConstraint(self._params, self.observations, uncertainty=sigmas)
        else:
            self._spread = np.zeros((size, size))
            self.constraint = PoissonConstraint(self._params, self.observations)

    @staticmethod
    def can_copy(constraint: Any, variables: Sequence[zfit.Parameter]) -> bool:
        """Tell whether a constraint's distribution is known, and does not move with a loss's `variables`."""
        if type(constraint) not in _KNOWN_CLASSES:
            return False
        uncertainty = given_arguments(constraint).get("uncertainty")
        if parameters_in(uncertainty):
            return False
        return not any(among(parameter, variables) for parameter in parameters_in(constraint.observation))

    def observed(self) -> list[float]:
        """Return the present values of the observations in the caller's constraint."""
        observations = self._original.observation
        return [present_value(zfit.convert_to_parameter(observation)) for observation in observations]

    def expected(self) -> np.ndarray:
        """Return the observations for which the constraint is lowest at the parameters' present values."""
        values = np.array([present_value(param) for param in self._params])
        if self._kind is LogNormalConstraint:
            return np.log(values) + np.diag(self._spread) ** 2
        if self._kind is PoissonConstraint:
            return values + _POISSON_OFFSET
        return values

    def draw(self, expected: np.ndarray, rng: np.random.Generator, weight: float) -> np.ndarray:
        """Return the observations of one toy, scattered about the `expected` ones.

        A constraint that enters its loss times a `weight` stands for a variance that is divided by it.
        """
        if self._kind is PoissonConstraint:
            mean_counts = weight * np.maximum(expected - _POISSON_OFFSET, 0)
            return rng.poisson(mean_counts) / weight + _POISSON_OFFSET
        deviations = self._spread @ rng.standard_normal(expected.size)
        return expected + deviations / np.sqrt(weight)
