"""Setting a caller's parameters so that masses, widths or amplitudes take wanted values.

A search wants to say "put the mass here" or "switch this resonance off". In a caller's loss such a quantity
may be *composed*, a function of several parameters that we can evaluate but not invert. So we *steer* it: we
solve the small least-squares problem

    minimise |A q(theta) - b|^2 / 2        in some of the parameters theta, within their limits,

where q are the quantities, A is a matrix of weights and b is the target. The solver is the one that fits
likelihoods, here with the Gauss-Newton curvature. The data take no part. If the limits keep the target out of
reach, the result is a local minimum within them.

A `Composition` lays out the vector `values`. The first ``composition.size`` entries are the loss's
parameters, and the rest, up to ``values.size``, are the composed quantities. Masks and limits cover the whole
vector. The `places` are the indices of m, gamma, n_sym and n_asym, as (signals, 4). `completed` recomputes
the composed entries, and `slopes` gives their Jacobian. A `SignalGroup` is one resonance: the signals that
share a mass. Its masks `mass`, `width` and `amplitudes` mark the parameters that move those.

There may be more parameters than targets. The solver's damping then favours short steps, so that the
parameters share the move.

Steering never reports a failure: it returns the best values that it reached. `Steering._lowest_from` sets
when one minimisation gives up, and the loop in `Steering.best` sets how many more are tried.

`with_usual_phases` solves a related problem: of the many strengths and phases that give the same amplitudes,
it picks the pair to report.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._fit.minimiser import ROUGH_EDM, lowest, rank
from ..._model.minimum import Evaluation, Minimum
from ..._model.parameters import Parameters
from .composition import Composition, SignalGroup
from .likelihood import Likelihood

_AMPLITUDE_TOLERANCE = 1e-4  # events; how near to zero an amplitude is steered to switch its signal off
_NEGLIGIBLE_AMPLITUDE = 100 * _AMPLITUDE_TOLERANCE
_SAME_LIKELIHOOD = 1e-6  # a difference in the negative log-likelihood that is only rounding

# A parameter's longest step, in units of its magnitude. It is generous, since the target may be far away, but
# keeps the step finite for a parameter without limits.
_LONGEST_RELATIVE_STEP = 1e3

# Jumps that free a phase. It has no slope at zero strength, and a limit may bar the way to its best value.
_PHASE_JUMPS = math.pi * np.array([0.5, -0.5, 1, -1, 2, -2])


class Steering:
    """The least squares of the pulls ``matrix @ values[places] - target``, as an objective of the solver.

    `matrix` is (pulls, places), where `places` is flattened. Only the parameters that the mask `movable`
    marks may change. They stay within `limits`, which are by default the composition's own.
    """

    def __init__(
        self,
        composition: Composition,
        places: np.ndarray,
        matrix: np.ndarray,
        target: np.ndarray,
        movable: np.ndarray,
        limits: Parameters | None = None,
    ) -> None:
        self._composition = composition
        self._places = np.ravel(places)
        self._movable = movable
        self._matrix = matrix
        self._target = target
        self.parameters = limits or composition.parameters

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Answer the solver at `values`, which are (fits, parameters). `cases` and `exact` are not used.

        For the pulls r with the Jacobian J, the value is ``r . r / 2``, the gradient ``r J``, and the
        curvature ``J^T J``.
        """
        pulls = np.array([self._pulls(vector) for vector in values])
        jacobian = np.array([self._jacobian(vector, free) for vector in values])
        value = (pulls * pulls).sum(axis=1) / 2
        gradient = (pulls[:, None] @ jacobian)[:, 0]
        curvature = jacobian.swapaxes(1, 2) @ jacobian

        # The solver takes the `sizes` as each parameter's unit and longest step.
        ranges = self.parameters.upper - self.parameters.lower + 1e-100  # never zero, as sizes are inverted
        magnitudes = np.maximum(np.abs(values), 1.0)
        sizes = np.minimum(ranges, _LONGEST_RELATIVE_STEP * magnitudes)
        return Evaluation(value, gradient, curvature, sizes, bounds={})  # no density must be kept positive

    def _pulls(self, values: np.ndarray) -> np.ndarray:
        """Return ``A q - b`` for one vector."""
        quantities = self._composition.completed(values)[self._places]
        return self._matrix @ quantities - self._target

    def _jacobian(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the derivatives of the pulls in the `free` parameters, as (pulls, parameters)."""
        return self._matrix @ self._composition.slopes(values, free)[self._places]

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the whole vector at the local solution that lies downhill of `values`."""
        if not self._movable.any():
            return values
        solution = self._lowest_from([values])
        return self._composition.completed(solution.values)

    def best(self, values: np.ndarray) -> np.ndarray:
        """Return the whole vector at the best solution from several starts, one of which is `values`.

        Composed quantities can have local minima. We cannot tell which parameters are phases, so each movable
        one is given the jumps that would free a phase, for as long as that improves the solution.
        """
        if not self._movable.any():
            return values
        is_linear = (self._places < self._composition.size).all()  # no quantity is composed
        if is_linear:
            return self.nearest(values)

        callers_start = np.where(self._movable, self.parameters.start, values)
        solution = self._lowest_from([values, callers_start])
        directions = np.eye(values.size)[self._movable]
        jumps = [jump * direction for direction in directions for jump in _PHASE_JUMPS]
        most_rounds = len(directions)  # a round keeps the jump of one parameter, and each may need one
        for _ in range(most_rounds):
            value_before = solution.value
            if value_before < ROUGH_EDM:  # `ROUGH_EDM` is 0.02, so no pull exceeds 0.2 and the target is met
                break
            after_jumps = self._lowest_from([solution.values + jump for jump in jumps])
            solution = min(solution, after_jumps, key=rank)  # `rank` is the value, with NaN as the worst
            has_improved = solution.value < value_before - ROUGH_EDM
            if not has_improved:
                break
        return self._composition.completed(solution.values)

    def _lowest_from(self, starts: list[np.ndarray]) -> Minimum:
        """Minimise from each start, and return the lowest result. Its composed entries are out of date.

        A fit stops once it expects to gain less than 1e-4; pass `lowest` a larger `goal` to stop sooner. It
        gives up after 20 steps (`_SCORING_STEPS` in `_fit/minimiser.py`, which all fits share), after about
        ten poor steps in a row, or at a value of NaN. `lowest` then raises nothing, and returns where the fit
        stood with ``converged=False``, which this class does not read.
        """
        return lowest(self, np.array(starts), self._movable)


def steered(
    composition: Composition,
    values: np.ndarray,
    places: np.ndarray,
    target: float,
    tolerance: float,
    movable: np.ndarray,
    limits: Parameters | None = None,
) -> np.ndarray:
    """Return values at which the quantities at `places` are steered to one target, downhill from `values`.

    Each has the pull ``(quantity - target) / tolerance``.
    """
    weights = np.eye(np.size(places)) / tolerance
    weighted_target = target * weights.diagonal()
    return Steering(composition, places, weights, weighted_target, movable, limits).nearest(values)


def silenced(composition: Composition, values: np.ndarray, resonance: SignalGroup) -> np.ndarray:
    """Return values with a resonance switched off: its amplitudes are as near to zero as they can be."""
    places = composition.amplitude_places(resonance.signals)
    return steered(composition, values, places, 0.0, _AMPLITUDE_TOLERANCE, resonance.amplitudes)


def is_silent(composition: Composition, values: np.ndarray, number: int) -> bool:
    """Tell whether all amplitudes of the signal with this `number` are negligible, as after `silenced`."""
    amplitudes = values[composition.amplitude_places([number])]
    return bool((np.abs(amplitudes) < _NEGLIGIBLE_AMPLITUDE).all())


def with_usual_phases(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return the same amplitudes with positive strengths, and phases as near their starts as can be.

    This concerns signals in polar form, ``n_sym - i n_asym = strength exp(i phase)``, whose strength and
    phase are both floating parameters. The `likelihood` is the caller's loss, which returns its value and
    its gradient.
    """
    composition = likelihood.composition
    for signal in composition.signals:
        n_sym = signal.params["n_sym"]
        is_polar = getattr(n_sym, "key", None) == "polar_sym"
        if not is_polar:
            continue
        strength_index, phase_index = map(likelihood.parsed.index_of, n_sym.inputs)
        if strength_index is None or phase_index is None:
            continue
        if not composition.free[[strength_index, phase_index]].all():
            continue
        for candidate in _equivalent_polar_forms(composition.parameters, values, strength_index, phase_index):
            # A constraint or another signal may read the same parameters, and tell the two forms apart.
            change = likelihood(candidate)[0] - likelihood(values)[0]
            if abs(change) < _SAME_LIKELIHOOD:
                values = composition.completed(candidate)
                break
    return values


def _equivalent_polar_forms(
    parameters: Parameters, values: np.ndarray, strength_index: int, phase_index: int
) -> Iterator[np.ndarray]:
    """Yield vectors within the limits that have the same amplitudes, and a strength that is not negative.

    A change of the strength's sign adds pi to the phase. The phase is then wrapped into the period around its
    start, or else into the period above the start, or the one below.
    """
    strength = values[strength_index]
    phase = values[phase_index]
    if strength < 0:
        phase = phase + math.pi
    start = parameters.start[phase_index]
    for centre in (start, start + math.pi, start - math.pi):
        candidate = values.copy()
        candidate[strength_index] = abs(strength)
        candidate[phase_index] = centre + math.remainder(phase - centre, 2 * math.pi)
        if np.array_equal(candidate, parameters.clip(candidate)):
            yield candidate
