"""The `constraints` argument: zfit's constraints, as the engine's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from scipy import optimize

from .._differences import differences, first_steps, second_derivatives
from .._private_names import is_constraint
from .._series.curve import real
from .._tracing import Traces
from .arguments import present_value
from .parameters import Constraint, Parameters, Slot, among, borrowed

_STEP = 1e-2  # of a constraint's width


class _Value:
    """A constraint's value as a function of its parameters' values. Tracing makes it far faster."""

    def __init__(self, constraint: Any, sources: Sequence[zfit.Parameter]) -> None:
        self._constraint = constraint
        self._sources = sources
        self._traces = Traces()
        self.limits = Parameters([Slot.of(each) for each in sources])

    def __call__(self, values: np.ndarray) -> float:
        """Return it. The parameters must be borrowed."""
        return float(self._traces.call(self._at, values)[0])

    def _at(self, values: tf.Tensor) -> list[tf.Tensor]:
        for index, parameter in enumerate(self._sources):
            parameter.assign(values[index])
        return [tf.reduce_sum(real(self._constraint.value()))]


class Tie(NamedTuple):
    """A caller's constraint on some parameters. Its pulls are ``whitening @ (values - centre)``.

    If it has a `value` of its own, that holds only near the centre. `names` has one for each pull. A toy
    moves the whole constraint by `shift`.
    """

    given: Any
    sources: tuple[zfit.Parameter, ...]
    centre: np.ndarray
    whitening: np.ndarray
    names: tuple[str, ...]
    value: Any = None
    shift: Any = 0.0

    @property
    def is_gaussian(self) -> bool:
        """Whether its pulls are all there is to it."""
        return self.value is None

    def on(self, indices: Sequence[int]) -> Constraint:
        """Return it for the places that its parameters have in a problem."""
        return Constraint(list(indices), self.centre + self.shift, self.whitening, measurement=True, tie=self)

    def drawn(self, true: np.ndarray, rng: np.random.Generator) -> Tie:
        """Return it as another measurement of the `true` values would have made it."""
        inverse = np.linalg.pinv(self.whitening)
        pulls = self.whitening @ (true - self.centre) + rng.standard_normal(len(self.whitening))
        return self._replace(shift=inverse @ pulls)

    def value_and_gradient(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its own value above that at the centre, with the gradient."""
        at, slopes_of = self._near(values)
        with borrowed(self.sources):
            return self.value(at) - self.value(self.centre), slopes_of(self.value, at)

    def curvature(self, values: np.ndarray) -> np.ndarray:
        """Return the second derivatives of its own value."""
        at, slopes_of = self._near(values)
        with borrowed(self.sources):
            curvature = slopes_of(partial(slopes_of, self.value), at)
        return (curvature + curvature.T) / 2

    def _near(self, values: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
        """Return where its own value is to be taken, and how to differentiate a function there."""
        limits, at = self.value.limits, values - self.shift
        steps = _STEP / (np.linalg.norm(self.whitening, axis=0) + _STEP / (100 * first_steps(at)))
        return limits.clip(at), partial(differences, steps=steps, limits=limits, indices=range(at.size))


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
        return Tie(constraint, tuple(own), centre, whitening, tuple(each.name for each in own))

    centre, curvature = _lowest_point(value := _Value(constraint, sources), sources)
    whitening = _root(curvature)
    if is_plain and len(whitening) == len(sources):
        names = tuple(each.name for each in sources)
    else:
        names = (" and ".join(each.name for each in own),) * len(whitening)
    return Tie(constraint, sources, centre, whitening, names, value)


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
        bounds = list(zip(limits.lower, limits.upper, strict=True))
        options = {"xatol": np.inf, "fatol": 1e-8}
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
