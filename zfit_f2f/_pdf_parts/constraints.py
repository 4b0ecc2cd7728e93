"""A user's zfit constraint as a `Prior`, the form in which the NumPy fits take it.

A constraint adds a term c(theta) to the negative log-likelihood. A `Prior` holds its Gaussian approximation,

    c(theta) = c(centre) + |W (theta - centre)|^2 / 2,     W^T W = H,

where `centre` is the minimum of c, and H is the Hessian there. W is the *whitening* matrix, and the entries
of ``W (theta - centre)`` are the *pulls*. There is a pull for each direction that the constraint measures,
so a constraint on the sum of two parameters has only one.

For a ``GaussianConstraint`` on independent parameters this is exact, with H the inverse of its covariance.
For any other constraint, Minuit finds the centre and finite differences give H. The `Prior` then also holds c
itself, so that a fit can use the true value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import iminuit
import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter

from .._math.differences import differences, first_steps, second_derivatives
from .._model.constraints import Prior
from .._model.parameters import Parameter, Parameters, among, borrowed
from .arguments import present_value
from .curves.curve import real
from .private_names import ZfitConstraint
from .tracing import Traces

# An eigenvalue of the Hessian, scaled to a unit diagonal, below which it may be only numerical noise.
_DOUBTFUL_EIGENVALUE = 1e-5


class _ConstraintFunction:
    """c(theta) as a NumPy function. It is traced, which makes it far faster.

    theta holds the values of the zfit parameters `sources`. `limits` has their present values and limits.
    """

    def __init__(self, constraint: ZfitConstraint, sources: Sequence[zfit.Parameter]) -> None:
        self._constraint = constraint
        self._sources = sources
        self._traces = Traces()
        self.limits = Parameters([Parameter.of(source) for source in sources])

    def __call__(self, values: np.ndarray) -> float:
        """Return c. This assigns to the sources, so call it within `borrowed`, which restores them."""
        return float(self._traces.call(self._assign_and_evaluate, values)[0])

    def _assign_and_evaluate(self, values: tf.Tensor) -> list[tf.Tensor]:
        for index, source in enumerate(self._sources):
            source.assign(values[index])
        return [tf.reduce_sum(real(self._constraint.value()))]


def prior_of(constraint: ZfitConstraint) -> Prior:
    """Return the centre, the whitening matrix and the names of the pulls of any zfit constraint."""
    # The user declared the constraint on these, which may be composed. The sources are independent.
    declared = list(constraint.params.values())
    sources = _sources_of(constraint, declared)
    is_on_sources = len(declared) == len(sources) and all(among(parameter, sources) for parameter in declared)
    if is_on_sources and type(constraint) is zfit.constraint.GaussianConstraint:
        return _gaussian_prior(constraint, declared)

    function = _ConstraintFunction(constraint, sources)
    centre, hessian = _minimum_and_hessian(function, sources)

    def is_measured(one_error: np.ndarray) -> bool:
        # Differences leave a small curvature where there is none. A real one raises c by about 1/2.
        rise = function(centre + one_error) - function(centre)
        return 0.25 < rise < 1

    with borrowed(sources):
        whitening = _whitening_of(hessian, is_measured)

    n_pulls = len(whitening)
    if is_on_sources and n_pulls == len(sources):
        pull_names = tuple(source.name for source in sources)
    else:  # no pull belongs to a single parameter
        joint_name = " and ".join(parameter.name for parameter in declared)
        pull_names = (joint_name,) * n_pulls
    return Prior(constraint, sources, centre, whitening, pull_names, function)


def parameters_of(constraint: ZfitConstraint) -> list[zfit.Parameter]:
    """Return the independent parameters that a constraint reads, perhaps with repeats.

    zfit's ``get_params`` leaves out those in the constraint's observation.
    """
    observation = getattr(constraint, "observation", ())
    return [*constraint.get_params(floating=None), *parameters_in(observation)]


def parameters_in(nested: object) -> list[zfit.Parameter]:
    """Return the independent parameters behind a number, a zfit parameter, or nested lists of those."""
    parameters = [leaf for leaf in tf.nest.flatten(nested) if isinstance(leaf, ZfitParameter)]
    return [source for parameter in parameters for source in parameter.get_params(floating=None)]


def _sources_of(constraint: ZfitConstraint, declared: Sequence[ZfitParameter]) -> tuple[zfit.Parameter, ...]:
    """Return the independent parameters that make up theta, each once."""
    distinct = {id(parameter): parameter for parameter in parameters_of(constraint)}.values()
    # A fixed parameter that only holds an observation is a number, and no part of the model.
    return tuple(parameter for parameter in distinct if parameter.floating or among(parameter, declared))


def _gaussian_prior(
    constraint: zfit.constraint.GaussianConstraint, parameters: Sequence[zfit.Parameter]
) -> Prior:
    """Return the exact prior of a Gaussian constraint on independent parameters."""
    observations = map(zfit.convert_to_parameter, constraint.observation)
    centre = np.array([present_value(observation) for observation in observations])
    hessian = np.linalg.inv(np.asarray(constraint.covariance, float))
    whitening = _whitening_of(hessian, is_measured=lambda _: True)
    pull_names = tuple(parameter.name for parameter in parameters)
    return Prior(constraint, tuple(parameters), centre, whitening, pull_names)


def _minimum_and_hessian(
    function: _ConstraintFunction, sources: Sequence[zfit.Parameter]
) -> tuple[np.ndarray, np.ndarray]:
    """Return where a constraint is lowest, and its Hessian there, ``(sources, sources)``."""
    if not sources:
        return np.zeros(0), np.zeros((0, 0))
    limits = function.limits
    all_indices = range(len(sources))
    with borrowed(sources):
        if not np.isfinite(function(limits.start)):
            raise ValueError(
                f"constraints holds one on {sources[0].name!r} that is not finite at its present value."
            )
        minuit = iminuit.Minuit(function, limits.start)
        minuit.errordef = iminuit.Minuit.LIKELIHOOD
        minuit.tol = 1e-6
        minuit.print_level = 0
        minuit.limits = list(zip(limits.lower, limits.upper, strict=True))
        # On a limit, or where a constraint is flat, Migrad finds no slope. The simplex needs none.
        minuit.migrad().simplex().migrad()
        centre = np.array(minuit.values)

        # A centre near zero says nothing of a wide constraint's scale. Minuit's errors do, if accurate.
        steps_from_errors = 1e-3 * np.array(minuit.errors) * minuit.accurate
        steps = np.maximum(10 * first_steps(centre), steps_from_errors)

        def gradient(values: np.ndarray) -> np.ndarray:
            return differences(function, values, steps, limits, all_indices)

        hessian, _ = second_derivatives(gradient, centre, steps, limits, all_indices)
    return centre, hessian


def _whitening_of(hessian: np.ndarray, is_measured: Callable[[np.ndarray], bool]) -> np.ndarray:
    """Return W, ``(pulls, sources)``, with ``W^T W = H``.

    With D the root of the diagonal of H, let ``D^-1 H D^-1 = V L V^T``, where L holds the eigenvalues. Each
    row of ``sqrt(L) V^T D`` is the pull along one eigenvector. If all directions are measured, W is
    ``V sqrt(L) V^T D``: that symmetric root keeps each pull as near to one parameter as it can be. Otherwise
    W is the rows of the measured directions.

    `is_measured` decides on a direction with a tiny eigenvalue, given a step of one error along it.
    """
    scales = np.sqrt(np.abs(hessian.diagonal())) + 1e-300
    scaled_hessian = np.nan_to_num(hessian / np.outer(scales, scales))
    eigenvalues, eigenvectors = np.linalg.eigh(scaled_hessian)
    rows = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T * scales

    measured = eigenvalues > _DOUBTFUL_EIGENVALUE
    for index in np.flatnonzero((eigenvalues > 0) & ~measured):
        one_error = eigenvectors[:, index] / scales / math.sqrt(eigenvalues[index])
        measured[index] = is_measured(one_error)

    if measured.all():
        return eigenvectors @ rows
    return rows[measured]
