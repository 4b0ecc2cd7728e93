"""Auxiliary measurements of nuisance parameters: the `constraints` argument, and those that we add.

A `Prior` is such a measurement before its parameters have places in a fit's vector. Despite the name, it is
one more term of the likelihood and nothing Bayesian. `Prior.on` turns it into a `Constraint`, which refers to
the parameters by their indices. A Gaussian one adds ``|pulls|^2 / 2`` to the negative log-likelihood, with

    pulls = whitening @ (values - centre).

Any other zfit constraint is described by the Gaussian that matches it at its minimum, and keeps its exact
function too. The fit uses the exact function, which is differentiated numerically. The Gaussian supplies the
expected curvature, and the fluctuations of toys. `_pdf_parts/constraints.py` makes priors of zfit's objects.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from .._lazy import zfit_side
from .._math.differences import Function, differences, first_steps
from .parameters import Constraint, Parameter, Parameters, among, borrowed

if TYPE_CHECKING:
    import zfit

_STEP = 1e-2  # of a constraint's width, for finite differences


class ExactConstraint(Protocol):
    """A constraint's own term of the negative log-likelihood, with the `limits` of its parameters."""

    limits: Parameters

    def __call__(self, values: np.ndarray) -> float:
        """Return the term. This sets the zfit parameters to the `values`, so they must be `borrowed`."""


class Prior(NamedTuple):
    """A constraint on some parameters, which are known by their identity.

    Attributes
    ----------
    given
        The caller's zfit constraint, or the `Nuisance` that made this one.
    sources
        The parameters that it constrains.
    centre
        (sources,). Where it is lowest.
    whitening
        (pulls, sources). Its curvature at the centre is ``whitening.T @ whitening``.
    names
        For each pull, its name in a breakdown of the errors. An empty name counts as "simulation".
    value
        Its exact function, or None if it is Gaussian.
    shift
        How far a toy has moved the whole constraint, for each source.
    """

    given: zfit.interface.ZfitConstraint | Nuisance
    sources: tuple[zfit.Parameter | Nuisance, ...]
    centre: np.ndarray
    whitening: np.ndarray
    names: tuple[str, ...]
    value: ExactConstraint | None = None
    shift: np.ndarray | float = 0.0

    @property
    def is_gaussian(self) -> bool:
        """Whether its pulls describe it exactly."""
        return self.value is None

    def on(self, indices: Sequence[int]) -> Constraint:
        """Return its Gaussian form, for sources that have these `indices` in a fit's vector."""
        centre = self.centre + self.shift
        return Constraint(list(indices), centre, self.whitening, measurement=True, prior=self)

    def drawn(self, true: np.ndarray, rng: np.random.Generator) -> Prior:
        """Return the constraint of one toy, whose centre is drawn about the `true` values of the sources."""
        pulls_of_truth = self.whitening @ (true - self.centre)
        pulls = pulls_of_truth + rng.standard_normal(len(self.whitening))
        return self._replace(shift=np.linalg.pinv(self.whitening) @ pulls)

    def value_and_gradient(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the exact function's rise above its minimum, and its gradient, at the sources' `values`."""
        exact = self._exact()
        point, steps = self._point_and_steps(values)
        with borrowed(self.sources):
            rise = exact(point) - exact(self.centre)
            return rise, self._derivatives(exact, point, steps)

    def curvature(self, values: np.ndarray) -> np.ndarray:
        """Return the exact function's Hessian at the sources' `values`, as (sources, sources)."""
        exact = self._exact()
        point, steps = self._point_and_steps(values)

        def gradient(nearby: np.ndarray) -> np.ndarray:
            return self._derivatives(exact, nearby, steps)

        with borrowed(self.sources):
            hessian = self._derivatives(gradient, point, steps)
        return (hessian + hessian.T) / 2

    def _exact(self) -> ExactConstraint:
        """Return the exact function, which only a constraint that is not Gaussian may be asked for."""
        assert self.value is not None
        return self.value

    def _point_and_steps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where to evaluate the exact function, which knows of no shift, and steps for differences."""
        unshifted = values - self.shift
        inverse_widths = np.linalg.norm(self.whitening, axis=0)
        # A parameter that the constraint hardly measures has a huge width, so the steps are capped.
        largest_steps = 100 * first_steps(unshifted)
        steps = _STEP / (inverse_widths + _STEP / largest_steps)
        return self._exact().limits.clip(unshifted), steps

    def _derivatives(self, function: Function, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a function's central difference in each source, without crossing the sources' limits."""
        return differences(function, point, steps, self._exact().limits, range(point.size))


class Nuisance:
    """A nuisance parameter of ours, such as an energy scale, that is constrained to 0 within an `error`.

    The object is the parameter's identity, as a zfit parameter is for a caller's. So channels that hold the
    same `Nuisance` share one parameter and one constraint.
    """

    floating = True  # read as that of a zfit parameter is

    def __init__(self, name: str, error: float) -> None:
        self.name = name
        self.error = error

    @property
    def parameter(self) -> Parameter:
        """Its entry in a fit's vector, which starts at 0 and has no limits."""
        return Parameter(self.name, 0.0, token=self)

    @property
    def prior(self) -> Prior:
        """Its Gaussian constraint."""
        whitening = np.full((1, 1), 1 / self.error)
        return Prior(given=self, sources=(self,), centre=np.zeros(1), whitening=whitening, names=(self.name,))


def as_priors(constraints: Any) -> tuple[Prior, ...]:
    """Check the `constraints` argument, which is None, a zfit constraint or several, and return priors."""
    if constraints is None:
        return ()
    if not isinstance(constraints, list | tuple):
        constraints = [constraints]
    for constraint in constraints:
        if not zfit_side.is_constraint(constraint):
            raise TypeError(
                f"constraints must be a zfit constraint or a list of them, not {type(constraint).__name__}."
            )
    if len(set(map(id, constraints))) < len(constraints):
        raise ValueError("constraints holds one constraint twice, which would count its measurement twice.")
    return tuple(zfit_side.prior_of(constraint) for constraint in constraints)


def require_known(priors: Sequence[Prior], parameters: Sequence[Parameter]) -> None:
    """Refuse a constraint on a parameter that is not among the model's `parameters`."""
    identities = [parameter.identity for parameter in parameters]
    for prior in priors:
        for source in prior.sources:
            if not among(source, identities):
                raise ValueError(
                    f"constraints holds one on {source.name!r}, which is no parameter of the model. It must "
                    "be the same zfit.Parameter as in the background, the resolution or the factor."
                )
