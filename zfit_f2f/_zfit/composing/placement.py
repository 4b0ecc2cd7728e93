"""Where to add one resonance to a fit of a caller's loss, and the start values that put it there.

`search.py` has a *null* fit, in which the resonance is switched off, and asks for two things.

1. Candidates for its mass and width. At a fixed mass and width the model is linear in the amplitudes, so the
   gain in -2 ln L from adding the resonance can be estimated with no fit. That is the score test, and the
   *score map* (`_fit/score_map.py`) holds it for a grid of masses and widths. Each `Peak` of the map is a
   candidate. The map needs binned spectra, and `Projections` shows the loss as such: for each channel, the
   data, the null fit's prediction, and its derivatives in the free parameters.
2. Start values at a candidate. The mass and the width are set to the peak's. A propagator gets several line
   shapes that have such a peak, from weak to strong couplings. The amplitudes a minimise

       |r - S^T a - D^T d|^2        in a and d,

   where r holds the residuals of the null fit, the rows of S are the shapes that the amplitudes multiply, the
   rows of D are the derivatives in the null fit's free parameters, and d is the change that a refit would
   make to those. All are *whitened*: each bin is divided by its error. The pulls of the constraints count as
   further bins.

A mass, a width or an amplitude may be any function of the caller's parameters, so none is assigned directly.
`steering.py` finds the parameters that give the wanted value. `values` is the vector of a `Composition`,
whose `places` are the indices of each signal's m, gamma, n_sym and n_asym. A `SignalGroup` is one resonance:
the signals that share a mass, with masks of the parameters that move its mass, width and amplitudes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._fit.linearisation import Linearisation
from ..._fit.spectrum.propagators import threshold_peaks
from ..._fit.start import Peak, Region
from ..._model.minimum import Minimum
from ..._model.parameters import Parameter, Parameters
from ..._model.propagator import PropagatorModel
from ..._model.setup import span_of
from ..._model.simple_pole import SimplePole
from .composition import GAMMA, M, SignalGroup
from .likelihood import Likelihood
from .projection import Projections
from .steering import Steering, steered
from .tabulation import ProjectedData

MOST_CANDIDATES = 8

_LARGEST_PULL = 5.0  # the most errors by which a constrained parameter is steered away from its centre
_POLE_TOLERANCE = 1e-7  # of the window's length; how precisely a mass or a width is steered
_SMALLEST_MASS = 1e-9  # of the window's length; a pole needs a positive mass
# Spread over a channel's bins and added to their variance, so that a lone event where none is expected does
# not decide the amplitudes.
_EXTRA_EVENTS = 10
# The whole estimated amplitudes may take the density below zero. These fractions of them are tried in turn.
_AMPLITUDE_FRACTIONS = (1.0, 0.6, 0.3, 0.1)


class Placement:
    """The candidates and the start values for the resonances of one loss, whose variables must be borrowed.

    The `likelihood` is the loss as a function of `values`, and the `sources` are its data along each
    observable. `parameters` describe the entries of `values`, and hold the loss's Gaussian constraints.
    """

    def __init__(
        self, likelihood: Likelihood, sources: Sequence[ProjectedData], parameters: Parameters
    ) -> None:
        self._likelihood = likelihood
        self._composition = likelihood.composition
        self._sources = sources
        self._parameters = parameters
        self._near_constraints = _limited_by_constraints(parameters)

    def spectra(self, null: Minimum, resonance: SignalGroup, absent: Sequence[SignalGroup]) -> Projections:
        """Return the spectra that hold a resonance, at a null fit that lacks it and the `absent` ones."""
        signals_off = [number for group in (resonance, *absent) for number in group.signals]
        projections = Projections(
            self._likelihood, self._sources, self._parameters, null.free, null.values, signals_off
        )
        return projections.about(resonance.signals)

    # The mass and the width

    def candidates(
        self, spectra: Projections, null: Minimum, resonance: SignalGroup
    ) -> tuple[list[Peak], float]:
        """Return the highest peaks of the score map in falling order, and the number of places searched.

        If the map has no peak, the one candidate is the resonance's present mass and width.
        """
        m, gamma = null.values[self._composition.places[resonance.signals[0], [M, GAMMA]]]
        mass = Parameter("", m, *self.reachable_range(null.values, resonance, M))
        width = Parameter("", gamma, *self.reachable_range(null.values, resonance, GAMMA))

        if self._composition.models[resonance.signals[0]].further:
            # With several decays, gamma says little of the peak's width.
            width = Parameter("", gamma, 0.0, span_of(spectra.channels).length)

        # What cannot move is held, and so is a mass that cannot reach the data.
        window_ends = [end for channel in spectra.channels for end in channel.data.window]
        reaches_data = mass.lower < max(window_ends) and mass.upper > min(window_ends)
        held_mass = None if mass.lower < mass.upper and reaches_data else m
        held_width = None if width.lower < width.upper else gamma

        region = Region(spectra, SimplePole(mass, width), (held_mass, held_width))
        peaks = region.peaks(spectra, null, most=MOST_CANDIDATES)
        return peaks or [Peak(m, gamma, math.inf)], region.trials

    def reachable_range(
        self, values: np.ndarray, resonance: SignalGroup, quantity: int
    ) -> tuple[float, float]:
        """Return the lowest and the highest useful value that the `quantity`, `M` or `GAMMA`, can be given.

        A useful mass lies in the signals' windows, and a useful width is no more than their span. A composed
        quantity has no limits of its own, so we steer towards both ends and see how far it gets.
        """
        windows = [self._composition.signals[number]._window for number in resonance.signals]
        low = min(window.low for window in windows)
        high = max(window.high for window in windows)
        span = high - low
        targets = (max(low, _SMALLEST_MASS * span), high) if quantity == M else (0.0, span)

        place = self._composition.places[resonance.signals[0], quantity]
        reached = [self._steered(values, resonance, quantity, target)[place] for target in targets]
        lowest, highest = sorted(reached)
        return lowest, highest

    def _steered(
        self, values: np.ndarray, resonance: SignalGroup, quantity: int, target: float
    ) -> np.ndarray:
        """Return values with one `quantity` of the line shape as near a target as can be.

        That is the first signal's mass for `M`, and all signals' widths for `GAMMA`. The numbers from there
        on stand for the first signal's ratios.
        """
        composition = self._composition
        first = resonance.signals[0]
        tolerance = _POLE_TOLERANCE * composition.signals[first]._window.length
        if quantity == M:
            places = composition.places[[first], M]
            movable = resonance.mass
        elif quantity == GAMMA:
            places = composition.places[resonance.signals, GAMMA]
            movable = resonance.width
        else:
            places = np.array([composition.line_shape_places(first)[quantity]])
            movable = resonance.ratios
            tolerance = _POLE_TOLERANCE  # a ratio has no unit

        # The solver clips every parameter to its limits, so only those that may move get the narrower ones.
        limits = list(self._parameters)
        for index in np.flatnonzero(movable):
            limits[index] = self._near_constraints[index]
        return steered(composition, values, places, target, tolerance, movable, Parameters(limits))

    # The start values

    def starts_at(
        self, spectra: Projections, null: Minimum, resonance: SignalGroup, peak: Peak
    ) -> Iterator[np.ndarray]:
        """Yield the null fit's values with each line shape that has about this peak, and its amplitudes."""
        for line_shape in self._composition.models[resonance.signals[0]].starts(peak.m, peak.gamma):
            yield self._start_with(spectra, null, resonance, line_shape)

    def further_starts(
        self, spectra: Projections, null: Minimum, resonance: SignalGroup, peaks: Sequence[Peak]
    ) -> Iterator[np.ndarray]:
        """Yield a propagator's starts that the score map, which knows only simple poles, may have missed.

        They are the caller's own line shape, and each threshold that has none of the `peaks`.
        """
        model = self._composition.models[resonance.signals[0]]
        if not isinstance(model, PropagatorModel):
            return
        callers_line_shape = np.array([parameter.start for parameter in model.parameters])
        yield self._start_with(spectra, null, resonance, callers_line_shape)
        for peak in threshold_peaks(model, peaks, self.reachable_range(null.values, resonance, M)):
            yield from self.starts_at(spectra, null, resonance, peak)

    def _start_with(
        self, spectra: Projections, null: Minimum, resonance: SignalGroup, line_shape: np.ndarray
    ) -> np.ndarray:
        """Return the null fit's values with this m, gamma and ratios, and the amplitudes of least squares."""
        values = null.values
        for quantity, target in enumerate(line_shape):
            values = self._steered(values, resonance, quantity, target)
        if not resonance.amplitudes.any():
            return values

        residuals, shapes = self._linear_problem(spectra, null, resonance, values)
        # With S^T = Q R, the sum of squares is |R a - Q^T r|^2 plus a constant: one pull for each amplitude.
        orthonormal, triangular = np.linalg.qr(shapes.T)
        places = self._composition.amplitude_places(resonance.signals)
        for fraction in _AMPLITUDE_FRACTIONS:
            target = (fraction * residuals) @ orthonormal
            steering = Steering(self._composition, places, triangular, target, resonance.amplitudes)
            values = steering.best(values)
            if not self._likelihood.is_touching_zero(values) and not self._likelihood.is_negative(values):
                break
        return values

    def _linear_problem(
        self, spectra: Projections, null: Minimum, resonance: SignalGroup, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return r, as (bins,), and S, as (amplitudes, bins), with the directions of D projected out.

        That projection does the minimisation in d. The shapes are those at the mass and width in `values`.
        """
        n_amplitudes = self._composition.amplitude_places(resonance.signals).size

        # Each block has the rows r, S and D. The first is that of the constraints, which no shape changes.
        pulls = self._parameters.pulls(null.values)
        pull_slopes = self._parameters.pull_slopes.T[null.free]
        blocks = [np.vstack([-pulls, np.zeros((n_amplitudes, pulls.size)), pull_slopes])]
        for channel in spectra.channels:
            histogram = channel.data.histogram
            prediction = channel.fitted(null.values, null.free).rows[0]  # its value, then its derivatives
            expected = prediction[0]
            derivatives = spectra.slopes(channel, prediction[1:])[null.free]
            shapes = []
            for number in resonance.signals:
                of_signal = channel.shapes(number, values)
                shapes.append(of_signal if number in channel.signals else 0 * of_signal)
            rows = np.vstack([histogram.counts - expected, *shapes, derivatives])
            padded_expected = np.abs(expected) + _EXTRA_EVENTS * histogram.event_weight / expected.size
            blocks.append(channel.cost.whitened(rows, padded_expected))

        residuals_and_shapes, directions = np.split(np.hstack(blocks), [1 + n_amplitudes])
        unexplained = Linearisation(residuals_and_shapes[0], directions).unexplained(residuals_and_shapes)
        return unexplained[0], unexplained[1:]


def _limited_by_constraints(parameters: Parameters) -> list[Parameter]:
    """Return the parameters, with each constrained one limited to `_LARGEST_PULL` errors about its centre."""
    limited = list(parameters)
    for constraint in parameters.constraints:
        # For the whitening W the covariance is pinv(W) pinv(W)^T, so an error is the length of a row.
        errors = np.linalg.norm(np.linalg.pinv(constraint.whitening), axis=1)
        for index, centre, error in zip(constraint.indices, constraint.centre, errors, strict=True):
            parameter = limited[index]
            allowed = [centre - _LARGEST_PULL * error, centre + _LARGEST_PULL * error]
            lower, upper = np.clip(allowed, parameter.lower, parameter.upper)
            limited[index] = parameter._replace(lower=lower, upper=upper)
    return limited
