"""One pair of amplitudes is many strengths and phases. This picks the one that a caller would expect."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._input.parameters import Parameters
from .likelihood import Likelihood


def with_usual_phases(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return the same amplitudes with positive strengths, and phases as near their starts as can be."""
    composition = likelihood.composition
    for amplitude in (each.params["n_sym"] for each in composition.signals):
        if getattr(amplitude, "key", None) != "polar_sym":
            continue
        strength, phase = map(likelihood.experiment.index_of, amplitude.inputs)
        if strength is None or phase is None or not composition.free[[strength, phase]].all():
            continue
        for other in _turned(composition.parameters, values, strength, phase):
            if abs(likelihood(other)[0] - likelihood(values)[0]) < 1e-6:
                values = composition.completed(other)
                break
    return values


def _turned(parameters: Parameters, values: np.ndarray, strength: int, phase: int) -> Iterator[np.ndarray]:
    start = parameters.start[phase]
    turned = values[phase] + math.pi * (values[strength] < 0)
    for centre in (start, start + math.pi, start - math.pi):
        other = values.copy()
        other[strength] = abs(values[strength])
        other[phase] = centre + math.remainder(turned - centre, 2 * math.pi)
        if np.array_equal(other, parameters.clip(other)):
            yield other
