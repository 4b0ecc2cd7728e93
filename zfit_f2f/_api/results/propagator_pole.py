"""What a result holds of a `Propagator` beside m and gamma: its decays, its ratios and its pole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._fit.solved import Solved
from ..._math.arrays import make_read_only
from ..._model.nearest_pole import nearby_poles
from ..._model.phase_space import PhaseSpace
from ..._model.propagator import PropagatorModel
from ..records.estimates import Estimate

# Where a pole lies from the threshold that is nearest to it.
ABOVE, BOUND, VIRTUAL = "above", "bound", "virtual"


class Decay(NamedTuple):
    """The fields of a `PhaseSpace`, as a dictionary holds them."""

    m1: float
    m2: float
    l: int  # noqa: E741
    radius: float | None

    def __str__(self) -> str:
        barrier = "" if self.radius is None else f", radius {self.radius:g}"
        return f"{self.m1:g} + {self.m2:g}" + (f" (l = {self.l}{barrier})" if self.l else "")


class PropagatorSummary(NamedTuple):
    """A fitted propagator.

    Attributes
    ----------
    decays, ratios
        Its decays, and the ratio of each after the first.
    pole_m, pole_gamma, pole_correlation, sheet
        The pole that is nearest to the physical region, at ``m - i gamma / 2``. With none, the numbers are
        NaN and the sheet is empty.
    threshold, side
        The threshold that is nearest to the pole, and where the pole lies from there: `ABOVE`, `BOUND` or
        `VIRTUAL`.
    """

    decays: tuple[Decay, ...]
    ratios: tuple[Estimate, ...]
    pole_m: Estimate
    pole_gamma: Estimate
    pole_correlation: float
    sheet: str
    threshold: float
    side: str

    @property
    def pole_covariance(self) -> np.ndarray:
        """The covariance of the pole's mass and width."""
        errors = np.array([self.pole_m.error, self.pole_gamma.error])
        covariance = np.outer(errors, errors) * [[1, self.pole_correlation], [self.pole_correlation, 1]]
        make_read_only(covariance)
        return covariance

    def sentences(self, subject: str) -> list[str]:
        """Return what a table says of it. `subject` begins the first sentence, such as "Resonance 0"."""
        decays = "; ".join(map(str, self.decays))
        parameters = f"{subject} is a propagator with the decay{'s' * bool(self.ratios)} {decays}. Its m and "
        parameters += "gamma are the propagator's own parameters"
        if self.ratios:
            parameters += f", with the ratio{'s' * (len(self.ratios) > 1)} {', '.join(map(str, self.ratios))}"
        if not self.sheet:
            return [f"{parameters}.", "No pole of it was found."]

        pole = (
            f"Its pole nearest to the physical region, at m - i gamma / 2 on the sheet {self.sheet}, has "
            f"m = {self.pole_m} and gamma = {self.pole_gamma}."
        )
        remarks = {
            BOUND: f" It lies below the threshold at {self.threshold:g}, on the side of a bound state.",
            VIRTUAL: f" It lies below the threshold at {self.threshold:g}, on the side of a virtual state.",
        }
        return [f"{parameters}.", pole + remarks.get(self.side, "")]


def pole_of(
    decays: Sequence[PhaseSpace], line_shape: np.ndarray, covariance: np.ndarray
) -> PropagatorSummary:
    """Return the summary, given the values of m, gamma and the ratios, and their covariance."""
    errors = np.sqrt(covariance.diagonal())
    ratios = tuple(map(Estimate, line_shape[2:].tolist(), errors[2:].tolist()))
    listed = tuple(Decay(decay.m1, decay.m2, decay.l, decay.radius) for decay in decays)
    poles = nearby_poles(decays, line_shape, covariance)
    if poles is None:
        unknown = Estimate(math.nan, math.nan)
        return PropagatorSummary(listed, ratios, unknown, unknown, math.nan, "", math.nan, "")

    values, jacobian = poles.mass_and_width()
    pole_covariance = jacobian @ covariance @ jacobian.T
    pole_errors = np.sqrt(np.abs(pole_covariance.diagonal()))
    product = pole_errors.prod()
    correlation = float(pole_covariance[0, 1] / product) if product > 0 else 0.0
    m, gamma = map(Estimate, values.tolist(), pole_errors.tolist())

    k = poles.k[0]
    side = ABOVE if m.value >= poles.threshold else BOUND if k.imag > 0 else VIRTUAL
    return PropagatorSummary(listed, ratios, m, gamma, correlation, poles.sheet, poles.threshold, side)


def summary_of(solved: Solved, number: int) -> PropagatorSummary | None:
    """Return the summary of one resonance of a fit, or None if that is a simple pole."""
    model, places = solved.problem.resonances[number], solved.problem.line_shape_places[number]
    if not isinstance(model, PropagatorModel):
        return None
    covariance = solved.errors.covariance[np.ix_(places, places)]
    return pole_of(model.decays, solved.minimum.values[places], covariance)
