"""The `constraints` argument: zfit's constraints, as the engine's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from scipy import optimize

from .._differences import differences, first_steps, second_derivatives
from .._private_names import is_constraint
from .arguments import present_value
from .parameters import Constraint, Parameters, Slot, among, borrowed

_STEP = 1e-2  # of a constraint's width


class Tie(NamedTuple):
    """A caller's constraint on some parameters. Its pulls are ``whitening @ (values - centre)``.

    Unless it `is_gaussian`, that holds only near the centre. `names` has one for each pull. A toy moves the
    whole constraint by `shift`.
    """

    given: Any
    sources: tuple[zfit.Parameter, ...]
    centre: np.ndarray
    whitening: np.ndarray
    names: tuple[str, ...]
    is_gaussian: bool
    shift: Any = 0.0

    def on(self, indices: Sequence[int]) -> Constraint:
        """Return it for the places that its parameters have in a problem."""
        return Constraint(list(indices), self.centre + self.shift, self.whitening, measurement=True, tie=self)

    def drawn(self, true: np.ndarray, rng: np.random.Generator) -> Tie:
        """Return it as another measurement of the `true` values would have made it."""
        inverse = np.linalg.pinv(self.whitening)
        pulls = self.whitening @ (true - self.centre) + rng.standard_normal(len(self.whitening))
        return self._replace(shift=inverse @ pulls)

    def exactly(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return its own value above that at the centre, with the gradient and the curvature."""
        limits, at = _limits(self.sources), values - self.shift
        steps = _STEP / (np.linalg.norm(self.whitening, axis=0) + _STEP / (100 * first_steps(at)))
        with borrowed(self.sources):

            def gradient(point: np.ndarray) -> np.ndarray:
                return differences(self._value, point, steps, limits, range(at.size))

            curvature = differences(gradient, at := limits.clip(at), steps, limits, range(at.size))
            return self._value(at) - self._value(self.centre), gradient(at), (curvature + curvature.T) / 2

    def _value(self, values: np.ndarray) -> float:
        return _value_of(self.given, self.sources, values)


def as_ties(constraints: Any) -> tuple[Tie, ...]:
    """Check the argument."""
    given = (
        [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    )
    for each in given:
        if not is_constraint(each):
            raise TypeError(
                f"constraints must be a zfit constraint or a list of them, not {type(each).__name__}."
            )
    if len(set(map(id, given))) < len(given):
        raise ValueError("constraints holds one constraint twice, which would count its measurement twice.")
    return tuple(map(tie_of, given))


def require_known(ties: Sequence[Tie], slots: Sequence[Slot]) -> None:
    """Refuse a constraint on a parameter that the model lacks."""
    for parameter in (each for tie in ties for each in tie.sources):
        if not among(parameter, (slot.source for slot in slots)):
            raise ValueError(
                f"constraints holds one on {parameter.name!r}, which is no parameter of the model. It must "
                "be the same zfit.Parameter as in the background or the resolution."
            )


def tie_of(constraint: Any) -> Tie:
    """Return one of zfit's constraints in our terms."""
    own = list(constraint.params.values())
    read = {id(each): each for each in parameters_of(constraint)}
    # A fixed parameter that only holds an observation is a number, and no part of the model.
    sources = tuple(each for each in read.values() if each.floating or among(each, own))
    is_plain = len(own) == len(sources) and all(among(each, sources) for each in own)
    if is_plain and type(constraint) is zfit.constraint.GaussianConstraint:
        centre = np.array([present_value(zfit.convert_to_parameter(each)) for each in constraint.observation])
        whitening = _root(np.linalg.inv(np.asarray(constraint.covariance, float)))
        return Tie(
            constraint, tuple(own), centre, whitening, tuple(each.name for each in own), is_gaussian=True
        )

    centre, curvature = _lowest_point(constraint, sources)
    whitening = _root(curvature)
    if is_plain and len(whitening) == len(sources):
        names = tuple(each.name for each in sources)
    else:
        names = (" and ".join(each.name for each in own),) * len(whitening)
    return Tie(constraint, sources, centre, whitening, names, is_gaussian=False)


def parameters_of(constraint: Any) -> list[Any]:
    """Return the independent parameters that a constraint reads. zfit leaves out those in its observation."""
    return [*constraint.get_params(floating=None), *parameters_in(getattr(constraint, "observation", ()))]


def parameters_in(given: Any) -> list[Any]:
    """Return the independent parameters behind some numbers and zfit parameters."""
    found = [each for each in tf.nest.flatten(given) if isinstance(each, zfit.interface.ZfitParameter)]
    return [parameter for each in found for parameter in each.get_params(floating=None)]


def _limits(sources: Sequence[zfit.Parameter]) -> Parameters:
    return Parameters([Slot.of(each) for each in sources])


def _value_of(constraint: Any, sources: Sequence[zfit.Parameter], values: np.ndarray) -> float:
    for parameter, value in zip(sources, values, strict=True):
        parameter.assign(value)
    return float(np.sum(constraint.value()))


def _lowest_point(constraint: Any, sources: Sequence[zfit.Parameter]) -> tuple[np.ndarray, np.ndarray]:
    """Return where a constraint is lowest, and its curvature there."""
    limits, size = _limits(sources), len(sources)
    if not size:
        return np.zeros(0), np.zeros((0, 0))
    with borrowed(sources):

        def value(at: np.ndarray) -> float:
            return _value_of(constraint, sources, at)

        if not np.isfinite(value(limits.start)):
            raise ValueError(
                f"constraints holds one on {sources[0].name!r} that is not finite at its present value."
            )
        bounds, options = list(zip(limits.lower, limits.upper, strict=True)), {"xatol": np.inf, "fatol": 1e-8}
        centre = optimize.minimize(
            value, limits.start, method="Nelder-Mead", bounds=bounds, options=options
        ).x
        steps = 10 * first_steps(centre)

        def gradient(at: np.ndarray) -> np.ndarray:
            return differences(value, at, steps, limits, range(size))

        return centre, second_derivatives(gradient, centre, steps, limits, range(size))[0]


def _root(curvature: np.ndarray) -> np.ndarray:
    """Return rows whose squares make up a curvature. Each stays as near to one parameter as it can."""
    units = np.sqrt(np.abs(curvature.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature / np.outer(units, units)))
    rows = (axes * np.sqrt(np.maximum(sizes, 0))).T * units
    return axes @ rows if (sizes > 1e-5).all() else rows[sizes > 1e-5]
