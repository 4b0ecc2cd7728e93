"""The solver's fallback: Minuit's MIGRAD, for a fit that the steps of `minimiser.py` did not finish.

Minuit minimises the same function as those steps do: the objective, a negative log-likelihood, plus the
barriers that keep its densities positive. It works best on numbers of order 1. So it is given the free
parameters as *offsets* from the start, in units of their errors, and the function as its rise from the start.
"""

from __future__ import annotations

import numpy as np

from .._data.histogram_checks import has_gaps
from .._model.minimum import BARRIER, BARRIER_MARGIN, Minimum, Objective
from .._model.problem import Problem
from .step import barrier_of

_HUGE_VALUE = 1e12  # stands in for a value that is not finite
_INSET = 0.01  # errors; how far inside its limits a parameter starts
_LARGEST_RISE = 0.01  # a result that lies this far above the start is discarded
_MOST_CALLS = 10_000  # Minuit's own limit grows as the square of the parameters, and is hours for 50 channels
_CALLS_WITH_A_GAP = 200


def migrad(
    objective: Objective, start: Minimum, cases: np.ndarray, *, acceptable_edm: float
) -> tuple[np.ndarray, bool]:
    """Return the values at which Minuit ends, and whether they are a minimum.

    They are one if Minuit says so, or if its estimated distance to the minimum is below `acceptable_edm`.
    `start` is where an earlier attempt ended, and `cases` holds the one case of the objective that is fitted.
    """
    if not (start.free.any() and np.isfinite(start.value)):
        return start.values, False
    import iminuit  # late, since few fits need it

    function = _ScaledObjective(objective, start, cases)
    limits = function.limits()
    lower, upper = limits
    # At a limit, Minuit's change of variables has no slope and it would stay there.
    inset = np.minimum(_INSET, (upper - lower) / 100)
    first_offsets = np.clip(0, lower + inset, upper - inset)

    minuit = iminuit.Minuit(function.value, first_offsets, grad=function.gradient)
    minuit.errordef = iminuit.Minuit.LIKELIHOOD
    minuit.errors = 1.0
    minuit.print_level = 0
    minuit.limits = limits.T.tolist()
    minuit.tol = 0.01  # a tenth of Minuit's default
    n_calls = min(200 + 100 * minuit.nfit + 5 * minuit.nfit**2, _MOST_CALLS)
    n_rounds = 3
    if _has_unexcluded_gap(objective):
        # No model fits a stretch that was cut away. Minuit would creep along the barrier of a density of
        # zero for minutes, before the fit could warn of that stretch.
        n_calls, n_rounds = _CALLS_WITH_A_GAP, 1
    with np.errstate(all="ignore"):
        minuit.migrad(ncall=n_calls, iterate=n_rounds)

    if not minuit.fval < _LARGEST_RISE:
        return start.values, False
    is_minimum = minuit.valid or 0 <= minuit.fmin.edm < acceptable_edm
    return function.values_at(np.array(minuit.values)), bool(is_minimum)


def _has_unexcluded_gap(objective: Objective) -> bool:
    """Tell whether one of our own fits has data with an empty stretch, such as one that was blinded."""
    channels = objective.channels if isinstance(objective, Problem) else ()
    return any(has_gaps(channel.data.histogram) for channel in channels)


class _ScaledObjective:
    """The objective plus its barriers, less their value at the start, as a function of the offsets."""

    def __init__(self, objective: Objective, start: Minimum, cases: np.ndarray) -> None:
        self._objective = objective
        self._start = start
        self._cases = cases
        self._scales = start.scales
        # Minuit asks for the value and for the gradient separately, and one evaluation gives both.
        self._cache: dict[bytes, tuple[float, np.ndarray]] = {}

    def limits(self) -> np.ndarray:
        """Return the lowest and the highest offsets, as (2, free parameters)."""
        parameters = self._objective.parameters
        distances = np.array([parameters.lower, parameters.upper]) - self._start.values
        return (distances / self._scales)[:, self._start.free]

    def values_at(self, offsets: np.ndarray) -> np.ndarray:
        """Return the values of all parameters, in their own units."""
        free = self._start.free
        values = self._start.values.copy()
        values[free] += self._scales[free] * offsets
        return self._objective.parameters.clip(values)

    def value(self, offsets: np.ndarray) -> float:
        """Return the rise from the start."""
        return self._cached(offsets)[0]

    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        """Return the derivatives of that rise in the offsets."""
        return self._cached(offsets)[1]

    def _cached(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient, and evaluate no point twice."""
        key = offsets.tobytes()
        if key not in self._cache:
            self._cache[key] = self._evaluate(offsets)
        return self._cache[key]

    def _evaluate(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient. Where either is not finite, return a high plateau."""
        free = self._start.free
        evaluation = self._objective.evaluate(self.values_at(offsets)[None], self._cases, free, exact=False)
        (value,) = evaluation.value
        (gradient,) = evaluation.gradient
        for bound in evaluation.bounds.get(0, ()):
            least_margin = bound.margin.min()
            barrier_slope = BARRIER * (1 / BARRIER_MARGIN - 1 / np.clip(least_margin, 1e-100, BARRIER_MARGIN))
            value += barrier_of(least_margin)
            indices = np.arange(gradient.size)[bound.indices]
            np.add.at(gradient, indices, barrier_slope * bound.slopes[:, bound.margin.argmin()])
        if not np.isfinite(value + gradient.sum()):
            return _HUGE_VALUE, 0 * offsets
        return value - self._start.value, (gradient * self._scales)[free]
