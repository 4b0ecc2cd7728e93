"""zfit's constraints, in our terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import iminuit
import numpy as np
import tensorflow as tf
import zfit

from .._math.differences import differences, first_steps, second_derivatives
from .._model.constraints import Prior
from .._model.parameters import Parameter, Parameters, among, borrowed
from .arguments import present_value
from .curves.curve import real
from .tracing import Traces


class _Value:
    """A constraint's value as a function of its parameters' values. Tracing makes it far faster."""

    def __init__(self, constraint: Any, sources: Sequence[zfit.Parameter]) -> None:
        self._constraint = constraint
        self._sources = sources
        self._traces = Traces()
        self.limits = Parameters([Parameter.of(each) for each in sources])

    def __call__(self, values: np.ndarray) -> float:
        """Return it. The parameters must be borrowed."""
        return float(self._traces.call(self._at, values)[0])

    def _at(self, values: tf.Tensor) -> list[tf.Tensor]:
        for index, parameter in enumerate(self._sources):
            parameter.assign(values[index])
        return [tf.reduce_sum(real(self._constraint.value()))]


def prior_of(constraint: Any) -> Prior:
    """Return one of zfit's constraints in our terms."""
    own = list(constraint.params.values())
    read = {id(each): each for each in parameters_of(constraint)}
    # A fixed parameter that only holds an observation is a number, and no part of the model.
    sources = tuple(each for each in read.values() if each.floating or among(each, own))
    is_plain = len(own) == len(sources) and all(among(each, sources) for each in own)
    if is_plain and type(constraint) is zfit.constraint.GaussianConstraint:
        centre = np.array([present_value(zfit.convert_to_parameter(each)) for each in constraint.observation])
        whitening = _root(np.linalg.inv(np.asarray(constraint.covariance, float)), lambda _: True)
        return Prior(constraint, tuple(own), centre, whitening, tuple(each.name for each in own))

    centre, curvature = _lowest_point(value := _Value(constraint, sources), sources)
    with borrowed(sources):
        # Differences leave a small curvature where there is none. A real one shows in the value.
        whitening = _root(curvature, lambda step: 0.25 < value(centre + step) - value(centre) < 1)
    if is_plain and len(whitening) == len(sources):
        names = tuple(each.name for each in sources)
    else:
        names = (" and ".join(each.name for each in own),) * len(whitening)
    return Prior(constraint, sources, centre, whitening, names, value)


def parameters_of(constraint: Any) -> list[Any]:
    """Return the independent parameters that a constraint reads. zfit leaves out those in its observation."""
    return [*constraint.get_params(floating=None), *parameters_in(getattr(constraint, "observation", ()))]


def parameters_in(given: Any) -> list[Any]:
    """Return the independent parameters behind some numbers and zfit parameters."""
    found = [each for each in tf.nest.flatten(given) if isinstance(each, zfit.interface.ZfitParameter)]
    return [parameter for each in found for parameter in each.get_params(floating=None)]


def _lowest_point(value: _Value, sources: Sequence[zfit.Parameter]) -> tuple[np.ndarray, np.ndarray]:
    """Return where a constraint is lowest, and its curvature there."""
    limits, size = value.limits, len(sources)
    if not size:
        return np.zeros(0), np.zeros((0, 0))
    with borrowed(sources):
        if not np.isfinite(value(limits.start)):
            raise ValueError(
                f"constraints holds one on {sources[0].name!r} that is not finite at its present value."
            )
        minuit = iminuit.Minuit(value, limits.start)
        minuit.errordef, minuit.tol, minuit.print_level = iminuit.Minuit.LIKELIHOOD, 1e-6, 0
        minuit.limits = list(zip(limits.lower, limits.upper, strict=True))
        # On a limit, or where a constraint is flat, Migrad finds no slope. The simplex needs none.
        centre = np.array(minuit.migrad().simplex().migrad().values)
        # A centre near zero says nothing of a wide constraint's scale.
        steps = np.maximum(10 * first_steps(centre), 1e-3 * np.array(minuit.errors) * minuit.accurate)

        def gradient(at: np.ndarray) -> np.ndarray:
            return differences(value, at, steps, limits, range(size))

        return centre, second_derivatives(gradient, centre, steps, limits, range(size))[0]


def _root(curvature: np.ndarray, is_real: Callable[[np.ndarray], bool]) -> np.ndarray:
    """Return rows whose squares make up a curvature. Each stays as near to one parameter as it can.

    A direction that it hardly measures is kept if a step of one error along it `is_real`.
    """
    units = np.sqrt(np.abs(curvature.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature / np.outer(units, units)))
    rows = (axes * np.sqrt(np.maximum(sizes, 0))).T * units
    pairs = zip(sizes, axes.T, strict=True)
    kept = [size > 1e-5 or (size > 0 and is_real(axis / units / math.sqrt(size))) for size, axis in pairs]
    return axes @ rows if all(kept) else rows[kept]
