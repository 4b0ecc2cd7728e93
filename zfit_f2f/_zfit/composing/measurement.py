"""A finished `fit_loss`, which makes the result and answers the questions that users later put to it.

A `ResonanceFit` holds only numbers. For curves, intervals, contours, a breakdown of the errors, refits and
zfit objects it asks the finished fit behind it. `FinishedFit` has what all kinds of fit share, and
`LossMeasurement` adds what is particular to a caller's zfit loss.

The loss can be evaluated only by setting the caller's zfit parameters, and the caller may have moved them
since the fit. So each method that evaluates it works within `_at_minimum`, which puts them back afterwards.

A *channel* is one model of the loss with its data. It can have several *spectra*, one for each range of each
observable. A `ProjectedData`, or *source*, holds the data of a spectrum, and a `Projection` adds the model.
Signals are known by their numbers in the `Composition`, and signal 0 is the one that the result reports.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from zfit.interface import ZfitLoss

from ..._api.finished import FinishedFit, FittedSpectrum, require_observable
from ..._api.results.propagator_pole import pole_of
from ..._api.results.resonance_fit import FitSummary, ResonanceFit, Stability
from ..._data.arguments import as_count
from ..._data.labels import AxisLabels, Label
from ..._model.minimum import Objective
from ..._model.parameters import borrowed
from ...loss._channels import AxisData, spectra_in
from ...loss._samples import Selection
from ...pdf import PropagatorEffectiveSignal
from ...pdf._signal import DetectedSignal
from ..objects import CallersObjects
from .checks import HALVED_CONSTRAINTS
from .components import drawn_channels
from .likelihood import Likelihood, ProfiledLikelihood
from .projection import Projection, Projections
from .tabulation import ProjectedData, projected_data
from .variations import LossVariations


@dataclass(frozen=True, eq=False)
class LossMeasurement(FinishedFit[ResonanceFit, Projections]):
    """The fit of a caller's loss. The problem of `solved` is the loss's spectra at the minimum.

    Attributes
    ----------
    loss
        The caller's own object.
    likelihood
        The same loss as our solver takes it.
    notes
        Sentences for the result's table, on how the loss was read.
    measure_nearby
        Fits a varied loss, downhill from its parameters' present values. It takes the loss, the signal to
        report, and what each channel excludes.
    """

    loss: ZfitLoss
    likelihood: Likelihood
    notes: tuple[str, ...]
    measure_nearby: Callable[[ZfitLoss, DetectedSignal, Sequence[Selection]], LossMeasurement]

    def frozen(self) -> ResonanceFit:
        """Return the result, with the reported signal's mass, width and amplitudes first."""
        projections = self.solved.problem.channels
        n_channels = len(self.loss.model)
        if n_channels > 1:
            title = f"{n_channels} channels"
        elif len(projections) > 1:
            title = "1 channel"
        else:
            title = self.channel.data.describe()

        chi2, dof = self.solved.goodness
        is_weighted = any(projection.data.is_weighted for projection in projections)
        summary = FitSummary(self.method, title, {}, self.signal._window, chi2, dof, is_weighted, self.notes)

        composition = self.likelihood.composition
        if isinstance(self.signal, PropagatorEffectiveSignal):
            places = composition.line_shape_places(0)
            covariance = self.solved.errors.covariance[np.ix_(places, places)]
            propagator = pole_of(self.signal.decays, self.solved.minimum.values[places], covariance)
            summary = summary._replace(propagator=propagator)
        return self._resonance_fit(list(composition.places_by_name[0].values()), summary)

    @property
    def settings(self) -> dict[str, int]:
        """What the fit chose by itself, which is nothing: the model is the caller's."""
        return {}

    @contextmanager
    def _at_minimum(self) -> Iterator[None]:
        """Set the caller's zfit parameters to the fitted values, and restore them afterwards."""
        parsed = self.likelihood.parsed
        with borrowed(parsed.variables):
            parsed.assign(self.solved.minimum.values[: self.likelihood.composition.size])
            yield

    # zfit's objects

    @property
    def signal(self) -> DetectedSignal:
        """The signal that the caller asked to have reported."""
        return self.likelihood.composition.signals[0]

    def signals_of(self, pole: int) -> list[DetectedSignal]:
        """Return the caller's signals that belong to one resonance, which are those that share its mass."""
        composition = self.likelihood.composition
        return [composition.signals[number] for number in composition.resonances[pole].signals]

    @cached_property
    def zfit(self) -> CallersObjects:
        """The caller's loss, the model that holds the signal, and the minimum as zfit's result."""
        model = self.loss.model[self.channel.source.channel]
        return CallersObjects(self.solved, self.loss, model)

    # Spectra, for curves and figures

    @cached_property
    def channel(self) -> Projection:
        """The spectrum of the first channel that holds the signal; of several ranges, the nearest to it."""
        problem = self.solved.problem
        m, _ = self.likelihood.composition.position(0, self.solved.minimum.values)
        with_signal = [projection for projection in problem.channels if 0 in projection.signals]
        return min(with_signal, key=lambda projection: (projection.source.channel, projection.distance_to(m)))

    def spectra(self, obs: str | None = None) -> list[FittedSpectrum]:
        """Return each channel along `obs`, or else along each observable that may hold a resonance."""
        require_observable(obs, [name for model in self.loss.model for name in model.obs])
        if obs not in self._spectra_by_observable:
            with self._at_minimum():
                sources = self._sources_along(obs)
                projections = drawn_channels(self.likelihood, sources, self.solved.minimum.values)
            self._spectra_by_observable[obs] = [_as_spectrum(projection) for projection in projections]
        return self._spectra_by_observable[obs]

    @cached_property
    def _spectra_by_observable(self) -> dict[str | None, list[FittedSpectrum]]:
        """What `spectra` has computed so far. It is no field, so that a pickled fit leaves it behind."""
        return {}

    def _sources_along(self, obs: str | None) -> list[ProjectedData]:
        """Return the data projected onto one observable, or else the projections that the fit used."""
        if obs is None:
            return [projection.source for projection in self.solved.problem.channels]

        selections = self.likelihood.parsed.graph.selections
        spectra_by_channel: list[list[AxisData]] = []
        for data, model, selection in zip(self.loss.data, self.loss.model, selections, strict=True):
            if selection.points:  # measured points are no events
                spectra_by_channel.append([])
            else:
                spectra_by_channel.append(spectra_in(data, model, "data", selection.excluded, obs))
        sources = projected_data(self.likelihood.composition, self.loss, spectra_by_channel)
        if not sources:
            raise ValueError(f"No channel can be drawn in {obs!r}: it needs events, and finite ranges.")
        return sources

    def _spectra_of(self, channel: int) -> list[FittedSpectrum]:
        """Return a channel's spectra in one observable: the first that has a signal, or else the first."""
        number = as_count(channel, "channel", 0, len(self.loss.model) - 1)
        spectra = [spectrum for spectrum in self.spectra() if spectrum.number == number]
        if not spectra:
            raise ValueError(f"Channel {number} has no spectrum: it needs events, and an observable of ours.")
        sources = [source for source in self._sources_along(None) if source.channel == number]
        with_signal = [source for source in sources if source.signals]
        axis = (with_signal or sources)[0].axis
        return [spectrum for spectrum, source in zip(spectra, sources, strict=True) if source.axis == axis]

    # Profiles, the breakdown of errors, and refits

    @contextmanager
    def _objective_holding(self, held: Sequence[int]) -> Iterator[Objective]:
        """Lend the caller's loss for a profile in the `held` entries, which may be composed."""
        with self._at_minimum():
            yield ProfiledLikelihood(self.likelihood, self.solved, held)

    def _profiled_index(self, name: str, request: str) -> int:
        """Return the index of an entry to profile. A composed one needs an error to scale its penalty."""
        index = self._index_of(name)
        is_composed = index >= self.likelihood.composition.size
        has_error = self.solved.errors.inverse_hessian[index, index] > 0
        if is_composed and not has_error:
            raise ValueError(f"{name} is composed and has no error, so it has no {request}.")
        return index

    def shares(self, name: str) -> dict[str, float]:
        """Return what the statistics and each constraint contribute to one parameter's error."""
        with self._at_minimum():
            return super().shares(name)

    def stability(self) -> Stability:
        """Return the fit beside its refits in narrower windows and on other backgrounds."""
        with self._at_minimum():
            variations = LossVariations(self.loss, self.likelihood.composition, self._refit)
            return variations.stability(self.frozen())

    def _refit(self, loss: ZfitLoss, selections: Sequence[Selection]) -> ResonanceFit:
        """Return the result of a varied loss. Only the nominal fit warns of halved constraints."""
        result = self.measure_nearby(loss, self.signal, selections).frozen()
        warnings = tuple(warning for warning in result.warnings if warning != HALVED_CONSTRAINTS)
        return replace(result, warnings=warnings)


def _as_spectrum(projection: Projection) -> FittedSpectrum:
    """Return a projection with the labels and the range that a figure needs."""
    name, observable = projection.labels
    axes = AxisLabels(Label(observable))
    return FittedSpectrum(projection.source.channel, projection, name, axes, projection.data.window)
