"""A caller's zfit loss as binned spectra in one observable, to first order in the parameters.

The score map, the goodness of fit, the checks and the figures all work on spectra in one observable. A
caller's loss may have several observables and any PDFs. So each of its channels is *projected*: the data are
counted in fine bins of one observable x, and the model is summed over its other observables. The expected
count of bin i is then linearised about one vector of parameters theta_0,

    mu_i(theta) = mu_i(theta_0) + sum_k (theta_k - theta_0k) d mu_i / d theta_k,

with derivatives by central differences. A channel has one spectrum for each range of each observable that may
hold a resonance. The fit itself never uses these spectra: it minimises the caller's loss.

`Projection` meets the protocol `FittedChannel` of `_model/fitted.py`, and `Projections` meets
`FittedProblem`. That is how `fit_loss` shares the code named above with our own fits. The counts and curves
are arrays that were taken at theta_0, so the methods that return them ignore their `values` and `free`. For
another point, make new `Projections`.

The `Composition` lays out the vector of parameters and numbers the loss's signals. Its `places` are the
indices of each signal's mass, width and two amplitudes, as (signals, 4). A *source*, or `ProjectedData`,
holds the data of one spectrum. A `DensityGrid` evaluates the models at the quadrature nodes in the cells of a
*mesh*, and a `Tabulated` interpolates and integrates such values.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._math.differences import differences
from ..._model.costs import PoissonCost
from ..._model.factor import NO_FACTOR, Factor
from ..._model.fitted import FittedChannel
from ..._model.minimum import Minimum
from ..._model.parameters import Parameter, Parameters
from ..._model.prediction import Prediction
from ..._model.resolution import Core, Resolution
from ..._model.resonance import POLE_PARTS
from ..._model.simple_pole import trial_shapes
from ..._model.sites import NOWHERE
from ..._model.terms import Density, polynomials
from ..._pdf_parts.curves.curve import bin_integrals, real
from ...loss._graph import curves_in
from ...pdf import PropagatorEffectiveSignal
from .composition import GAMMA, Composition, M, backgrounds_in
from .likelihood import Likelihood
from .tabulation import DensityGrid, ProjectedData, Tabulated

_BACKGROUND_ROW = 1  # of a projection's densities, after the total and before the derivatives
_VISIBLE_BACKGROUND = 3  # standard deviations of the noise that cancelling weights leave


class _BackgroundOutline(NamedTuple):
    """The protocol `BackgroundOutline`, for all parts of a caller's model that hold no signal."""

    parameters: list[Parameter]  # the floating ones
    mesh: np.ndarray
    log: bool
    yield_index: int = 0  # the checks only count the shape's parameters, so any one may stand for the yield
    is_true: bool = False


class _ModelOutline(NamedTuple):
    """The protocol `ModelOutline`. Each signal has its own factor and resolution, so the model has none."""

    background: _BackgroundOutline
    n_remainder: int
    envelope: bool
    interference: bool = True
    factor: Factor = NO_FACTOR
    resolution: Resolution = Resolution(None, 0.0)
    cusp_terms: tuple[()] = ()


def _outline_of(composition: Composition, source: ProjectedData, mesh: np.ndarray) -> _ModelOutline:
    """Describe the model of one spectrum, whose background's density is given at the points `mesh`."""
    model = composition.parsed.graph.models[source.channel]
    backgrounds = list(backgrounds_in(model))
    if model.n_obs > 1:
        backgrounds = [pdf for pdf in backgrounds if model.obs[source.axis] in pdf.obs]
    indices = np.flatnonzero(composition.behind(*backgrounds))
    background = _BackgroundOutline(
        parameters=[composition.parameters[index] for index in indices],
        mesh=mesh,
        log=any(getattr(pdf, "log", None) is True for pdf in backgrounds),
    )
    remainder_sizes = [len(getattr(pdf, "_remainder", ())) for pdf in curves_in(model)]
    has_envelope = any(composition.signals[number]._envelope is not None for number in source.signals)
    return _ModelOutline(background, max(remainder_sizes, default=0), has_envelope)


class Projection:
    """One spectrum with its model at some `values`. It is a `FittedChannel`.

    Parameters
    ----------
    free
        A mask of the parameters in which `densities` has derivatives.
    mesh
        The edges of the cells in which the densities are tabulated.
    densities
        (2 + free parameters, nodes): the total, the background, and then the total's derivatives.
    components
        The density at the nodes of each part of the total, by its label. Only curves and figures need them.

    Attributes
    ----------
    signals
        The numbers of the signals that the score map and the checks are about. `about` narrows them.
    labels
        What a figure calls the channel and the observable.
    indices
        Those of the free parameters that this spectrum depends on.
    """

    yield_place = None  # we cannot tell which of a caller's parameters is the background's yield

    def __init__(
        self,
        composition: Composition,
        source: ProjectedData,
        values: np.ndarray,
        free: np.ndarray,
        mesh: np.ndarray,
        densities: np.ndarray,
        *,
        components: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._composition = composition
        self._values = values
        self._mass_offset = 0.0  # see `about`
        self.source = source
        self.data = source.data
        self.signals = source.signals
        self.labels = source.labels
        self.cost = PoissonCost(self.data.histogram, locally=True)

        self._total_and_background = Tabulated(mesh, densities[:2])
        self._components = {
            label: Tabulated(mesh, density[None]) for label, density in (components or {}).items()
        }

        has_effect = densities[2:].any(axis=1)
        self.indices = np.flatnonzero(free)[has_effect]
        kept_rows = np.append([True, True], has_effect)
        counts = Tabulated(mesh, densities[kept_rows]).between(self.cost.edges, self.data.excluded)

        # A prediction has a leading axis of fits, here of length 1.
        cell_centres = (mesh[1:] + mesh[:-1]) / 2
        background = Density(
            rows=counts[_BACKGROUND_ROW][None, None],
            on_mesh=self._total_and_background.at(cell_centres)[_BACKGROUND_ROW][None],
        )
        total_rows = np.delete(counts, _BACKGROUND_ROW, axis=0)
        self._prediction = Prediction(total_rows[None], {"background": background})
        self.setup = _outline_of(composition, source, cell_centres)

    def about(self, signals: Sequence[int]) -> Projection:
        """Return the same spectrum, with only those of its signals that are among `signals`.

        The signals of one resonance may have masses that differ, say by a shift in each channel. A mass that
        is passed to the copy's `core` is that of ``signals[0]``, and the difference counts as a shift.
        """
        narrowed = copy.copy(self)
        narrowed.signals = [number for number in signals if number in self.signals]
        masses = self._values[self._composition.places[:, M]]
        narrowed._mass_offset = masses[narrowed.signals[0]] - masses[signals[0]]
        return narrowed

    def distance_to(self, x: float) -> float:
        """Return how far a value lies outside the spectrum's window. Inside, that is negative."""
        window = self.data.window
        return max(window.low - x, x - window.high)

    # The prediction in bins

    @property
    def binned(self) -> Projection:
        """Itself, since it is in bins already."""
        return self

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the counts in the finest bins. Their `rows` are (1, 1 + `indices`, bins)."""
        return self._prediction

    def next_polynomials(self, count: int) -> np.ndarray:
        """Return what polynomials of the next degrees beyond the smooth terms would add: (count, bins)."""
        n_present = len(self.setup.background.parameters) + self.setup.n_remainder
        bins = self.data.histogram
        densities = polynomials(bins.window, n_present + count, bins.centres)
        return densities[n_present:] * np.diff(bins.edges)

    # The signals

    def places(self, *roles: str) -> list[int]:
        """Return the indices of "m", "gamma", "n_sym" or "n_asym" of each signal, or of "resolution"."""
        if roles == ("resolution",):
            return self._resolution_places()
        places = self._composition.places
        return [int(places[number, POLE_PARTS.index(role)]) for role in roles for number in self.signals]

    def _resolution_places(self) -> list[int]:
        """Return the indices of those parameters of the signals' resolutions that are in the vector."""
        places = []
        for number in self.signals:
            for parameter in self._composition.signals[number]._resolution.parameters:
                index = self._composition.parsed.index_of(parameter.source)
                if index is not None:
                    places.append(index)
        return places

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the width and the shift of the first signal's resolution, for a resonance of mass `m`."""
        signal_mass = max(m + self._mass_offset, 1e-300)  # a mass must be positive
        core = self._composition.core(self.signals[0], signal_mass, values)
        return core._replace(shift=core.shift + self._mass_offset)

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return where each signal is seen and its half width there, with the resolution."""
        scales = []
        for number in self.signals:
            m, gamma = self._composition.position(number, values)
            core = self._composition.core(number, m, values)
            scales.append(core.seen(m, gamma, self.data.window))
        return scales

    def shapes(self, number: int, values: np.ndarray) -> np.ndarray:
        """Return roughly what one event of each of a signal's amplitudes adds: (amplitudes, bins).

        A propagator's PDF gives its own. A simple pole's are the real and the imaginary part of the line
        shape, smeared by the Gaussian core of the resolution. Its tails and any radiation are left out, since
        the shapes only give start values.
        """
        signal = self._composition.signals[number]
        bins = self.data.histogram
        if isinstance(signal, PropagatorEffectiveSignal):
            self._composition.parsed.assign(values[: self._composition.size])
            curves = [signal._curve_with(list(map(real, amplitudes))) for amplitudes in np.eye(3)]
            edges = real(np.clip(bins.edges, *signal._window))
            return np.array([bin_integrals(curve, edges) for curve in curves]) * bins.shares

        m, gamma = values[self._composition.places[number, [M, GAMMA]]]
        core = self._composition.core(number, m, values)
        gaussian = Resolution(None, core.sigma)
        (shape,) = trial_shapes(gaussian, np.array([m]), np.array([gamma]), bins.edges - core.shift)

        # A factor, such as an efficiency, has a size and perhaps a shape in x.
        factor = signal._detector.factor
        factor_values = np.array([[parameter.start for parameter in factor.parameters]])
        factor_size, _ = factor.size(factor_values)
        shape = shape * bins.shares * factor_size.item()  # `shares` leave out what is excluded
        if factor.shape is not None:
            shape = shape * factor.shape(bins.centres)

        if self.setup.envelope:  # it is sqrt(B(x) / B(m)), with B the background
            background = self._total_and_background.at(np.append(m, bins.centres))[_BACKGROUND_ROW]
            background = np.maximum(background, 1e-100)
            shape = shape * np.sqrt(background[1:] / background[0])
        return np.array([shape.real, shape.imag])

    # Curves

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return values of x to draw the model through. A binned model is drawn in steps."""
        mesh = self._total_and_background.mesh
        is_stepped = self._total_and_background.degree == 0
        if is_stepped:
            just_below_edges = mesh[1:] - 1e-6 * np.diff(mesh)
            return np.union1d(mesh, just_below_edges)
        return np.union1d(mesh, self.data.window.grid(cells))

    def drawn(self, values: np.ndarray, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE) -> np.ndarray:
        """Return the total, and the total without signals, in bins and then at points: (2, sites)."""
        in_bins = self._total_and_background.between(edges, self.data.excluded)
        at_points = self._total_and_background.at(x)
        return np.hstack([in_bins, at_points])

    def parts(self, values: np.ndarray, x: np.ndarray, n_reported: int | None) -> dict[str, np.ndarray]:
        """Return the density at `x` of each of the `components`, by its label."""
        return {label: table.at(x)[0] for label, table in self._components.items()}


class Projections:
    """All spectra of a loss at one point. It is a `FittedProblem`, whose `channels` are the spectra.

    Making it sets the caller's zfit parameters, so they must be `borrowed`.

    Parameters
    ----------
    parameters
        The entries of the vector, with their constraints as Gaussians.
    free
        A mask of the parameters to take derivatives in.
    quiet, off
        The values with some signals switched off as far as their parameters allow, and the numbers of those
        signals. The *background* is the model there, less whatever is left of them.
    values
        The point theta_0. Without it, the point is `quiet` and the total is the background, as the search for
        a signal needs.

    Attributes
    ----------
    poles
        (1, 2). The indices of the reported signal's mass and width.
    constrained
        A mask of the floating parameters that the caller has constrained.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        sources: Sequence[ProjectedData],
        parameters: Parameters,
        free: np.ndarray,
        quiet: np.ndarray,
        off: Sequence[int],
        values: np.ndarray | None = None,
    ) -> None:
        composition = likelihood.composition
        self.parameters = parameters
        self.poles = composition.places[:1, [M, GAMMA]]
        self.constrained = composition.constrained

        point = quiet if values is None else values
        grid = DensityGrid(likelihood, sources, point)

        # If a PDF around the signal has a yield of its own, the background would grow to replace a signal
        # that is switched off. The signals are then subtracted at their full size.
        has_outer_yield = any(unit is not None for unit in composition.hidden_units)
        background_point = point if has_outer_yield else quiet
        background = grid.densities(background_point) - grid.of_signals(background_point, off)
        derivatives = differences(grid.densities, point, likelihood.steps, parameters, np.flatnonzero(free))
        total = background if values is None else grid.densities(point)

        densities_by_source = grid.split(np.vstack([total, background, *derivatives]))
        self.channels = [
            Projection(composition, source, point, free, mesh, densities)
            for source, mesh, densities in zip(sources, grid.meshes, densities_by_source, strict=True)
        ]

    # Selections of the spectra

    def only(self, channels: Sequence[Projection]) -> Projections:
        """Return a copy that has these spectra in place of its own."""
        selected = copy.copy(self)
        selected.channels = list(channels)
        return selected

    def about(self, signals: Sequence[int]) -> Projections:
        """Return the spectra that hold any of some signals, each with only those signals."""
        holding = [channel for channel in self.channels if set(signals) & set(channel.signals)]
        return self.only([channel.about(signals) for channel in holding])

    def independent(self) -> Projections:
        """Return spectra that count each event once: those in the first observable that each channel has."""
        first_axes: dict[int, int] = {}
        independent = []
        for projection in self.channels:
            source = projection.source
            first_axis = first_axes.setdefault(source.channel, source.axis)
            if source.axis == first_axis:
                independent.append(projection)
        return self.only(independent)

    # The rest of the protocol

    @property
    def binned(self) -> Projections:
        """Itself, since the spectra are in bins already."""
        return self

    @property
    def locally_weighted(self) -> Projections:
        """Itself, since in each spectrum's cost an effective event weighs as much as the events near it."""
        return self

    def mask(self, *roles: str) -> np.ndarray:
        """Return a mask of the floating parameters among the spectra's `places` of some roles."""
        return self.parameters.only(index for channel in self.channels for index in channel.places(*roles))

    def slopes(self, channel: FittedChannel, rows: np.ndarray) -> np.ndarray:
        """Spread derivatives in a spectrum's `indices` over all parameters: (parameters, bins)."""
        jacobian = np.zeros((len(self.parameters), rows.shape[-1]))
        jacobian[channel.indices] = rows
        return jacobian

    def has_no_background(self, channel: FittedChannel, minimum: Minimum) -> bool:
        """Tell whether a background is below one effective event, or lost in the noise of the weights.

        Its shape then has no effect. There is such noise only where weights cancel, as sWeights do.
        """
        background_events = channel.fitted(minimum.values, minimum.free).background.rows.sum()
        bins = channel.data.histogram
        assert bins is not None
        noise = np.sqrt(np.sum(bins.noise_between(bins.edges)) * bins.event_weight)
        return bool(background_events < max(_VISIBLE_BACKGROUND * noise, bins.event_weight))
