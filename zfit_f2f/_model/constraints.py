"""The `constraints` argument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._lazy import zfit_side
from .._math.differences import differences, first_steps
from .parameters import Constraint, Parameter, among, borrowed

_STEP = 1e-2  # of a constraint's width


class Prior(NamedTuple):
    """A caller's constraint on some parameters. Its pulls are ``whitening @ (values - centre)``.

    If it has a `value` of its own, that holds only near the centre. `names` has one for each pull. A toy
    moves the whole constraint by `shift`.
    """

    given: Any
    sources: tuple[Any, ...]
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
        return Constraint(
            list(indices), self.centre + self.shift, self.whitening, measurement=True, prior=self
        )

    def drawn(self, true: np.ndarray, rng: np.random.Generator) -> Prior:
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


class Nuisance:
    """What stands in a constraint for a parameter of ours, as a zfit parameter does for a caller's."""

    floating = True

    def __init__(self, name: str, error: float) -> None:
        self.name, self.error = name, error

    @property
    def parameter(self) -> Parameter:
        """The parameter."""
        return Parameter(self.name, 0.0, token=self)

    @property
    def prior(self) -> Prior:
        """Its Gaussian constraint."""
        return Prior(self, (self,), np.zeros(1), np.full((1, 1), 1 / self.error), (self.name,))


def as_priors(constraints: Any) -> tuple[Prior, ...]:
    """Check the argument."""
    given = (
        [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    )
    for each in given:
        if not zfit_side.is_constraint(each):
            raise TypeError(
                f"constraints must be a zfit constraint or a list of them, not {type(each).__name__}."
            )
    if len(set(map(id, given))) < len(given):
        raise ValueError("constraints holds one constraint twice, which would count its measurement twice.")
    return tuple(zfit_side.prior_of(each) for each in given)


def require_known(priors: Sequence[Prior], parameters: Sequence[Parameter]) -> None:
    """Refuse a constraint on a parameter that the model lacks."""
    for parameter in (each for prior in priors for each in prior.sources):
        if not among(parameter, (each.identity for each in parameters)):
            raise ValueError(
                f"constraints holds one on {parameter.name!r}, which is no parameter of the model. It must "
                "be the same zfit.Parameter as in the background, the resolution or the factor."
            )
