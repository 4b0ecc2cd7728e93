"""The fit of a caller's own zfit loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import zfit
from zfit.interface import ZfitLoss

from ..._api.finished import FinishedFit, FittedSpectrum, require_observable
from ..._api.results.resonance_fit import FitSummary, ResonanceFit, Stability
from ..._data.arguments import as_count
from ..._data.labels import AxisLabels, Label
from ..._fit.checks.common import check_goodness, check_minimum
from ..._fit.checks.verdict import judge
from ..._fit.goodness import POOR_FIT, goodness_of
from ..._fit.intervals import ProfileCurve, contours_of, profile_curves, profile_interval
from ..._fit.minimiser import NEAR, rank
from ..._fit.solved import Solved
from ..._model.minimum import Errors, Minimum
from ..._model.parameters import among, borrowed
from ..._model.problem import information_of
from ..._model.resonance import POLE_PARTS
from ...loss._channels import spectra_in
from ...loss._samples import Selection
from ...pdf import FourierEffectiveSignal
from ..losses.reading import ReadLoss, read_loss
from ..objects import ZfitObjects
from .checks import HALVED_CONSTRAINTS, check_loss, check_rivals, check_signals, notes_on
from .components import drawn_channels
from .composition import Composition, signals_in
from .likelihood import Likelihood, Profiled
from .projection import Projection, Projections
from .search import LossSearch
from .tabulation import ProjectedData, projected_data
from .variations import LossVariations


def fit_loss(loss: ZfitLoss, signal: FourierEffectiveSignal) -> ResonanceFit:
    """Measure a resonance in a zfit likelihood of your own. It needs no start values for the resonance.

    The floating mass, width and amplitudes are sought within their limits, as are those of the loss's other
    signals. All floating parameters are left at the minimum, as a zfit minimiser leaves them.

    Parameters
    ----------
    loss : zfit loss
        Extended; binned or unbinned. It may have several channels, shared and composed parameters,
        constraints, weights and PDFs of your own. Each channel counts in its effective events.
    signal : FourierEffectiveSignal
        The one to report, as it is in one of the loss's models. The result's `m`, `gamma`, `n_sym` and
        `n_asym` are its own, whether they are parameters or composed of others. The amplitudes count
        events, also within a product or a sum that has a yield of its own.

    Returns
    -------
    ResonanceFit
        The other floating parameters keep their names in `parameters`. One that has the name of one of the
        four gets ``"parameter "`` before it.

    Warns
    -----
    F2FWarning
        For each warning about the result.

    Raises
    ------
    TypeError, ValueError
        If the loss cannot be read, or does not hold the signal. No parameter has then changed.

    Examples
    --------
    >>> result = fit_loss(zfit.loss.ExtendedUnbinnedNLL(models, data, constraints), signal)  # doctest: +SKIP
    >>> result.breakdown("gamma")  # doctest: +SKIP
    """
    _check(loss, signal)
    measurement = _measure(loss, signal)
    if any(measurement.likelihood.composition.hidden_units):
        measurement.spectra()  # they depend on a yield that is not in the loss, and that may change later
    return measurement.publish()


def _check(loss: Any, signal: Any) -> None:
    if not isinstance(loss, zfit.interface.ZfitLoss):
        return  # reading it says so
    if not isinstance(signal, FourierEffectiveSignal):
        raise TypeError(
            f"signal must be one FourierEffectiveSignal, not {type(signal).__name__}. The loss's other "
            "signals are found and fitted too."
        )
    kind = type(loss).__name__
    if not loss.model:
        raise TypeError(
            f"loss is a {kind} with no model and no data, so there is nothing to search. Use one of zfit's "
            "extended losses, with what yours adds as a zfit.constraint.SimpleConstraint."
        )
    if not getattr(loss, "is_extended", False):
        raise ValueError(f"loss must be extended, since amplitudes are in events, but a {kind} is not.")
    if not among(signal, signals_in(loss.model)):
        raise ValueError(
            f"signal ({signal.name}) is not part of the loss. Pass the very object that a model was built "
            "from. A PDF of your own that wraps it must list it in .pdfs, as zfit's functors do."
        )
    if not loss.get_params():
        raise ValueError("loss has no floating parameter, so there is nothing to fit.")


def _measure(
    loss: Any, signal: FourierEffectiveSignal, selections: Sequence[Selection] = (), *, is_near: bool = False
) -> LossMeasurement:
    """Fit a loss and judge the result. Its resonances are searched for, unless they are near already."""
    read = read_loss(loss, selections)
    with borrowed(read.parsed.variables):
        return _judged(loss, signal, read, is_near)


def _judged(loss: Any, signal: FourierEffectiveSignal, read: ReadLoss, is_near: bool) -> LossMeasurement:
    composition = Composition(read.parsed, signal)
    likelihood = Likelihood(composition, read.data)
    sources = projected_data(composition, loss, read.spectra)
    if not any(0 in source.signals for source in sources):
        raise ValueError(
            "signal cannot be searched for: its channel must have events, and at most 3 observables, each in "
            "a finite range. Measured points are for fit and fit_spectrum."
        )
    gaussian = composition.constraints(loss.constraints, composition.parameters.start, only_gaussian=True)
    search = LossSearch(likelihood, sources, gaussian)

    def projected(minimum: Minimum) -> Projections:
        parameters = composition.constraints(loss.constraints, minimum.values, only_gaussian=False)
        quiet = search.quiet(minimum.values, composition.resonances)
        all_signals = range(len(composition.signals))
        return Projections(likelihood, sources, parameters, minimum.free, quiet, all_signals, minimum.values)

    minimum = search.finished(search.nearest() if is_near else search.lowest())
    goodness = goodness_of((problem := projected(minimum)).independent(), minimum)
    is_in_doubt = (goodness.p_value < POOR_FIT and not is_near) or not minimum.converged
    if is_in_doubt and rank(other := search.again(minimum)) < rank(minimum) - NEAR:
        minimum = search.finished(other)
        goodness = goodness_of((problem := projected(minimum)).independent(), minimum)
    likelihood.focus(minimum.values)
    errors = _errors(likelihood, problem, minimum)
    solved = Solved(problem, minimum, errors, search.null(minimum), search.trials, goodness)
    likelihood.focus(minimum.values)
    own = partial(check_loss, likelihood), partial(check_signals, likelihood)
    checks = check_minimum, check_goodness, *own, partial(check_rivals, likelihood, search.visited)
    solved = judge(solved.warned(*read.check_data(minimum.values[: composition.size])), checks)
    notes = tuple(notes_on(composition, loss, sources, minimum))
    return LossMeasurement(solved, "loss", loss, likelihood, notes)


def _errors(likelihood: Likelihood, problem: Projections, minimum: Minimum) -> Errors:
    """Return those of all entries, composed ones too."""
    composition, values, free = likelihood.composition, minimum.values, minimum.free
    own = composition.behind(*(each.params[role] for each in composition.signals for role in POLE_PARTS))
    kept = free & (own | ~minimum.at_limit(problem.parameters) & (minimum.curvature.diagonal() != 0))
    spread = None if likelihood.is_calibrated else likelihood.spread(values, free)
    errors = minimum.errors(
        problem.parameters, kept, lambda: information_of(problem.independent(), minimum), spread
    )
    slopes, size = composition.slopes(values, free), composition.size

    def propagated(matrix: np.ndarray) -> np.ndarray:
        whole = slopes @ np.nan_to_num(matrix) @ slopes.T
        whole[:size, :size] = matrix[:size, :size]
        whole[np.diag(slopes[:, np.isnan(matrix.diagonal())].any(axis=1))] = np.nan
        return whole

    return Errors(*map(propagated, errors))


def _as_spectrum(channel: Projection) -> FittedSpectrum:
    name, observable = channel.labels
    return FittedSpectrum(
        channel.source.channel, channel, name, AxisLabels(Label(observable)), channel.data.window
    )


class _CallersObjects(ZfitObjects):
    """Nothing needs to be made but the result."""

    def __init__(self, solved: Any, loss: Any, model: Any) -> None:
        self._solved, self.loss, self.models = solved, loss, [model]
        self._behind = [parameter.source for parameter in solved.problem.parameters]


@dataclass(frozen=True, eq=False)
class LossMeasurement(FinishedFit[ResonanceFit, Projections]):
    """The problem of `solved` is the `Projections` at the minimum."""

    loss: Any
    likelihood: Likelihood
    notes: tuple[str, ...]

    @property
    def settings(self) -> dict[str, Any]:
        """The fit chooses nothing by itself."""
        return {}

    @property
    def signal(self) -> Any:
        """The caller's signal."""
        return self.likelihood.composition.signals[0]

    @cached_property
    def channel(self) -> Projection:
        """The first spectrum that holds the signal; of several ranges, the nearest to it."""
        channels = self.solved.problem.channels
        m = self.solved.minimum.values[self.solved.problem.poles[0, 0]]
        return min(
            (each for each in channels if 0 in each.signals),
            key=lambda each: (each.source.channel, max(each.data.window.low - m, m - each.data.window.high)),
        )

    def spectra(self, obs: str | None = None) -> list[FittedSpectrum]:
        """Return each channel along `obs`, or else along each observable that may hold a resonance."""
        require_observable(obs, [name for model in self.loss.model for name in model.obs])
        if obs not in self._drawn:
            with self._at_minimum():
                channels = drawn_channels(
                    self.likelihood, self._sources_along(obs), self.solved.minimum.values
                )
            self._drawn[obs] = [_as_spectrum(channel) for channel in channels]
        return self._drawn[obs]

    @cached_property
    def _drawn(self) -> dict[str | None, list[FittedSpectrum]]:
        return {}

    def _sources_along(self, obs: str | None) -> list[ProjectedData]:
        channels = self.solved.problem.channels
        if obs is None:
            return [channel.source for channel in channels]
        spectra = [
            [] if selection.points else spectra_in(data, model, "data", selection.excluded, obs)
            for data, model, selection in zip(
                self.loss.data, self.loss.model, self.likelihood.parsed.graph.selections, strict=True
            )
        ]
        sources = projected_data(self.likelihood.composition, self.loss, spectra)
        if not sources:
            raise ValueError(f"No channel can be drawn in {obs!r}: it needs events, and finite ranges.")
        return sources

    def _spectra_of(self, channel: int) -> list[FittedSpectrum]:
        number = as_count(channel, "channel", 0, len(self.loss.model) - 1)
        spectra = [spectrum for spectrum in self.spectra() if spectrum.number == number]
        if not spectra:
            raise ValueError(f"Channel {number} has no spectrum: it needs events, and an observable of ours.")
        sources = [source for source in self._sources_along(None) if source.channel == number]
        axis = min(sources, key=lambda source: not source.signals).axis
        return [spectrum for spectrum, source in zip(spectra, sources, strict=True) if source.axis == axis]

    def signals_of(self, pole: int) -> list[Any]:
        """Return the caller's signals that share the mass."""
        composition = self.likelihood.composition
        return [composition.signals[number] for number in composition.resonances[pole].signals]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        return _CallersObjects(self.solved, self.loss, self.loss.model[self.channel.source.channel])

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any warnings about them."""
        index = self._profiled_index(name, "interval")
        with self._at_minimum():
            return profile_interval(self._holding([index]), index, cl)

    def profiles(self, name: str) -> tuple[list[ProfileCurve], tuple[str, ...]]:
        """Return one parameter's profile, then that with the constraints held; and any warnings."""
        index = self._profiled_index(name, "profile")
        with self._at_minimum():
            return profile_curves(self._holding([index]), index)

    def _profiled_index(self, name: str, what: str) -> int:
        index = self._index_of(name)
        if index >= self.likelihood.composition.size and not self.solved.errors.curvature[index, index] > 0:
            raise ValueError(f"{name} is composed and has no error, so it has no {what}.")
        return index

    def contours(self, levels: list[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of mass and width, and any warnings about them."""
        with self._at_minimum():
            return contours_of(self._holding(self.solved.problem.poles[0].tolist()), levels, pole)

    def _holding(self, indices: Sequence[int]) -> Any:
        problem: Any = Profiled(self.likelihood, self.solved, indices)
        return self.solved._replace(problem=problem)

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        with self._at_minimum():
            return super().shares(name)

    def stability(self) -> Stability:
        """Return the refits."""

        def refit(loss: Any, selections: Sequence[Selection]) -> ResonanceFit:
            found = _measure(loss, self.signal, selections, is_near=True).frozen()
            return replace(found, warnings=tuple(w for w in found.warnings if w != HALVED_CONSTRAINTS))

        with self._at_minimum():
            return LossVariations(self.loss, self.likelihood.composition, refit).stability(self.frozen())

    @contextmanager
    def _at_minimum(self) -> Iterator[None]:
        with borrowed(self.likelihood.parsed.variables):
            self.likelihood.parsed.assign(self.solved.minimum.values[: self.likelihood.composition.size])
            yield

    def frozen(self) -> ResonanceFit:
        """Return the result."""
        channels, count = self.solved.problem.channels, len(self.loss.model)
        title = f"{count} channel{'s' * (count > 1)}"
        if count == len(channels) == 1:
            title = self.channel.data.describe()
        is_weighted = any(each.data.is_weighted for each in channels)
        summary = FitSummary(
            self.method, title, {}, self.signal._window, *self.solved.goodness, is_weighted, self.notes
        )
        return self._resonance_fit(self.likelihood.composition.places[0].tolist(), summary)
