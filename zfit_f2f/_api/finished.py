"""What every finished fit does: it is published, and answers its result's later questions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import dill
import numpy as np
from numpy.typing import ArrayLike

from .._data.arguments import as_count
from .._data.arrays import read_array
from .._data.labels import AxisLabels
from .._fit.intervals import ProfileCurve, contours_of, profile_curves, profile_interval
from .._fit.parallel import pickled
from .._fit.shares import shares_of
from .._fit.solved import ProblemType, Solved
from .._lazy import zfit_side
from .._math.arrays import blocks, make_read_only
from .._math.digits import format_apart
from .._math.window import Window
from .._model.fitted import FittedChannel
from .._model.minimum import Objective
from .._model.problem import Problem
from .._model.terms import TOTAL
from .._warnings import warn
from .records.estimates import Estimate
from .results.resonance_fit import FitSummary, ResonanceFit

if TYPE_CHECKING:
    from .._zfit.objects import BaseZfitObjects

Result = TypeVar("Result")

_ROUNDING = 1e-9  # of the window
_PLACES_AT_ONCE = 4096


class FittedSpectrum(NamedTuple):
    """The data and the model of the channel with that `number`, along one observable.

    `name` is what a figure calls it, which may be nothing, and the model is defined across `extent`.
    """

    number: int
    channel: FittedChannel
    name: str
    axes: AxisLabels
    extent: Window


def require_observable(obs: str | None, known: Sequence[str]) -> None:
    """Refuse the name of an observable that no channel has."""
    if obs is not None and obs not in known:
        raise ValueError(f"obs must be one of {list(dict.fromkeys(map(str, known)))}, not {obs!r}.")


@dataclass(frozen=True, eq=False)
class FinishedFit(Generic[Result, ProblemType]):
    """A solved problem that has been judged. A subclass says which result it is `frozen` into."""

    solved: Solved[ProblemType]
    method: str

    def frozen(self) -> Result:
        """Return the result."""
        raise NotImplementedError

    def spectra(self, obs: str | None = None) -> list[FittedSpectrum]:
        """Return each channel as it is drawn. `obs` names the observable, of which a channel has only one."""
        sources = self.solved.sources
        require_observable(obs, [source.observable.name for source in sources])
        return [
            FittedSpectrum(
                number, channel, source.label if len(sources) > 1 else "", source.axes, source.extent
            )
            for number, (channel, source) in enumerate(
                zip(self.solved.problem.channels, sources, strict=True)
            )
        ]

    def curves(self, x: ArrayLike, channel: int) -> dict[str, np.ndarray]:
        """Return the total and its parts in one channel, each with the shape of `x`."""
        spectra = self._spectra_of(channel)
        places = read_array(np.ravel(x), "x")
        low, high = min(each.extent.low for each in spectra), max(each.extent.high for each in spectra)
        outside = np.abs(places - np.clip(places, low, high)) > _ROUNDING * (high - low)
        if outside.any():
            start, end, stray = format_apart(low, high, places[outside][0])
            raise ValueError(f"x must lie in the fit's window, ({start}, {end}), but holds {stray}.")
        places = np.clip(places, low, high)
        parts: dict[str, np.ndarray] = {}
        for spectrum in spectra:  # a truncated model has one for each range, and is zero between them
            inside = np.flatnonzero((places >= spectrum.extent.low) & (places <= spectrum.extent.high))
            for block in blocks(inside.size, _PLACES_AT_ONCE):
                for label, density in self.parts(spectrum, places[inside[block]]).items():
                    parts.setdefault(label, np.zeros(places.size))[inside[block]] = density
        if not parts:
            parts = {label: np.zeros(places.size) for label in self.parts(spectra[0], np.array([low]))}
        curves = {TOTAL: np.sum(list(parts.values()), axis=0), **parts}
        return {label: curve.reshape(np.shape(x)) for label, curve in curves.items()}

    def parts(self, spectrum: FittedSpectrum, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the curves that add up to the total of one of the `spectra`."""
        return spectrum.channel.parts(self.solved.minimum.values, x, self.solved.n_reported)

    def _spectra_of(self, channel: int) -> list[FittedSpectrum]:
        spectra = self.spectra()
        return [spectra[as_count(channel, "channel", 0, len(spectra) - 1)]]

    def signals_of(self, pole: int) -> list[Any]:
        """Return one resonance's zfit signal in each channel."""
        return [model.signals[pole] for model in self.zfit.models]

    @cached_property
    def zfit(self) -> BaseZfitObjects:
        """The same fit in zfit's terms."""
        raise NotImplementedError

    def publish(self, issued: Sequence[str] = ()) -> Result:
        """Issue the warnings not yet `issued`, set the caller's parameters, and return the result."""
        warn(sentence for sentence in self.solved.warnings if sentence not in issued)
        # Last, so that a warning turned into an error leaves the caller's parameters as they were.
        self.solved.problem.parameters.store(self.solved.minimum.values)
        return self.frozen()

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any warnings about them."""
        index = self._profiled_index(name, "interval")
        with self._objective_holding([index]) as objective:
            return profile_interval(self.solved, objective, index, cl)

    def profiles(self, name: str) -> tuple[list[ProfileCurve], tuple[str, ...]]:
        """Return one parameter's profile, then that with the constraints held; and any warnings."""
        index = self._profiled_index(name, "profile")
        with self._objective_holding([index]) as objective:
            return profile_curves(self.solved, objective, index)

    def contours(self, levels: list[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of one pole's mass and width, and any warnings about them."""
        mass_and_width = self.solved.problem.poles[pole].tolist()
        with self._objective_holding(mass_and_width) as objective:
            return contours_of(self.solved, objective, levels, pole)

    def _objective_holding(self, held: Sequence[int]) -> AbstractContextManager[Objective]:
        """Lend the negative log-likelihood, for a profile in the parameters with the indices `held`."""
        raise NotImplementedError

    def _profiled_index(self, name: str, request: str) -> int:
        """Return the index of a parameter to profile. A subclass may refuse, and name the `request`."""
        return self._index_of(name)

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        return shares_of(self.solved, self._index_of(name))

    def reduced(self) -> tuple[Any, tuple[bytes]]:
        """Return how to pickle its result. Our zfit objects stay behind, since some cannot travel."""
        return _unpickled, (pickled(replace(self), "The fit's model cannot be copied or sent"),)

    def _index_of(self, name: str) -> int:
        return self.solved.problem.parameters.names.index(name)

    def _estimates(self, places: Any) -> tuple[Estimate, ...]:
        values, errors = self.solved.minimum.values[places], self.solved.errors.standard[places]
        return tuple(map(Estimate, values.tolist(), errors.tolist()))

    def _listed(
        self, first: Sequence[int], kept: Sequence[int] = ()
    ) -> tuple[Mapping[str, Estimate], np.ndarray]:
        """Return the parameters that a result shows, and their covariance.

        Those at the places `first` lead the list. They and the `kept` ones are listed even if they were held.
        """
        parameters = self.solved.problem.parameters
        is_listed = parameters.floating & parameters.shown
        is_listed[list(kept)] = True
        shown = list(dict.fromkeys([*first, *np.flatnonzero(is_listed)]))
        covariance = self.solved.errors.covariance[np.ix_(shown, shown)]
        make_read_only(covariance)
        named = dict(zip((parameters.names[index] for index in shown), self._estimates(shown), strict=True))
        return named, covariance

    def _resonance_fit(self, own: list[int], summary: FitSummary, kept: Sequence[int] = ()) -> ResonanceFit:
        """Return the result for the resonance whose m, gamma, n_sym and n_asym lead the places `own`."""
        m, gamma, n_sym, n_asym = self._estimates(own[:4])
        parameters, covariance = self._listed(own, kept)
        quality = self.solved.valid, self.solved.warnings, self.solved.goodness.p_value
        return ResonanceFit(m, gamma, n_sym, n_asym, *quality, parameters, covariance, summary, self)


@dataclass(frozen=True, eq=False)
class FinishedProblem(FinishedFit[Result, Problem]):
    """A finished fit of one of our own `Problem`s."""

    @cached_property
    def zfit(self) -> BaseZfitObjects:
        """The same fit in zfit's terms."""
        return zfit_side.ZfitObjects(self.solved, self.method)

    def _objective_holding(self, held: Sequence[int]) -> AbstractContextManager[Objective]:
        """Lend the problem, which is its own likelihood and can hold any parameter."""
        return nullcontext(self.solved.problem)


def _unpickled(payload: bytes) -> Any:
    return dill.loads(payload).frozen()
