"""From a minimum to a solution: what every kind of fit does once it has converged."""

from __future__ import annotations

import numpy as np

from . import doubts
from .errors import Errors, hesse
from .gaps import about_gaps
from .leftover import about_leftover
from .minimise import CheckedMinimum, Metric, minimise
from .objective import Objective
from .parameters import GAMMA, N_ASYM, N_SYM, M
from .solution import Solution, Solver
from .start import Start


def conclude(objective: Objective, start: Start, minimum: CheckedMinimum, solver: Solver) -> Solution:
    """Find the errors, the goodness of fit and the doubts. The model's variables must be borrowed."""
    model, values, index = objective.model, minimum.values, objective.model.yield_index
    no_background = (
        index is not None and minimum.at_limit[index] and values[index] < 0.1 * minimum.scales[index]
    )
    errors = hesse(
        objective, minimum, model.parameters.only(model.background_indices if no_background else ())
    )
    goodness = objective.goodness(minimum)
    standard_errors = np.sqrt(np.diag(errors.covariance))
    found = [
        *objective.data.doubts,
        *([] if model.options.signed else about_gaps(objective.data.histogram, model, values)),
        *model.background.doubts,
        *doubts.about_minimum(model.parameters, minimum, standard_errors),
        *doubts.about_significance(_gain(objective, start, minimum, errors), start.trials),
        *doubts.about_goodness(goodness),
        *([] if no_background else about_leftover(objective, minimum, errors)),
    ]
    model.compiled.assign(values)  # the resolution reads the caller's parameters
    sigma, shift = model.resolution.sigma(values[M]), model.resolution.shift()
    found += doubts.about_position(values[M] + shift, values[GAMMA], sigma, objective.data.window)
    found += doubts.about_resolution(model.resolution, sigma, shift)
    return Solution(objective, minimum, errors, goodness, tuple(found), solver)


def _gain(objective: Objective, start: Start, minimum: CheckedMinimum, errors: Errors) -> float:
    """Return twice the log-likelihood that the resonance gains over the background alone."""
    model = objective.model
    free = model.parameters.only([*model.background_indices, *model.remainder_indices])
    metric = Metric.at(objective, start.background_only, start.sizes, free)
    gain = 2 * (minimise(objective, start.background_only, metric, free).value - minimum.value)
    # Where the weights are larger than elsewhere, the likelihood overstates the evidence.
    variances = [np.diag(matrix)[[N_SYM, N_ASYM]].sum() for matrix in errors]
    return gain * variances[1] / variances[0] if variances[0] > 0 else gain
