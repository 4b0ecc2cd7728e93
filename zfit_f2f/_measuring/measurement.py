"""A finished fit of one pole in one channel, which answers its result's later questions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import zfit

from .._diagnostics.verdict import Verdict
from .._engine.channel import ChannelFit
from .._engine.setup import FitArguments
from .._engine.start import Solved
from .._pickling import pickled
from .._results.conventions import MassAndWidth
from .._results.estimate import Estimate
from .._results.resonance_fit import FitSummary, ResonanceFit
from .._results.stability import Stability
from .._warnings import warn
from .conversion import converted
from .profiles import contours_of, profile_interval
from .refits import stability_of
from .shares import shares_of
from .zfit_objects import LossMaker, ZfitObjects


class Method(NamedTuple):
    """A kind of fit. `measure` repeats it on other data, at the values of an earlier fit or anywhere."""

    name: str
    measure: Callable[[FitArguments, Any, np.ndarray | None], Measurement]
    as_zfit: LossMaker


@dataclass(frozen=True, eq=False)
class Measurement:
    """`title` names the data, and `settings` holds what the fit may have chosen by itself."""

    method: Method
    arguments: FitArguments
    solved: Solved
    verdict: Verdict
    title: str
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def channel(self) -> ChannelFit:
        """The model with its data."""
        return self.solved.problem.channels[0]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        return ZfitObjects(self.solved, self.method.as_zfit)

    @property
    def signal(self) -> Any:
        """The resonance in zfit's terms."""
        return self.zfit.models[0].signals[0]

    def converted(self, pole: int, running: Any, *, to_pole: bool) -> MassAndWidth:
        """Return a resonance in another convention."""
        return converted(self.solved, pole, running, to_pole=to_pole)

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any doubts about them."""
        return profile_interval(self.solved, self.solved.problem.parameters.names.index(name), cl)

    def contours(self, levels: list[float]) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of mass and width, and any doubts about them."""
        return contours_of(self.solved, levels)

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        problem, minimum, errors, *_ = self.solved
        own, index = problem.errors(minimum), problem.parameters.names.index(name)
        widened = (
            errors if errors.covariance[index, index] > (1 + 1e-9) * own.covariance[index, index] else None
        )
        return shares_of(problem.parameters.constraints, minimum.values, own, index, widened)

    def stability(self) -> Stability:
        """Return the refits."""
        return stability_of(self.frozen(), self.arguments, self.channel.data, self._refit)

    def reduced(self) -> tuple[Any, tuple[bytes]]:
        """Return how to pickle its result. The zfit objects stay behind, since some cannot travel."""
        return unpickled, (pickled(replace(self), "The fit's model cannot be copied or sent"),)

    def publish(self) -> ResonanceFit:
        """Issue the warnings, set the caller's parameters, and return the result."""
        warn(self.verdict.doubts)
        # Last, so that a warning turned into an error leaves the caller's parameters as they were.
        self.solved.problem.parameters.store(self.solved.minimum.values)
        return self.frozen()

    def frozen(self) -> ResonanceFit:
        """Return the result."""
        parameters, data = self.solved.problem.parameters, self.channel.data
        own = self.channel.places("m", "gamma", "n_sym", "n_asym")
        shown = sorted({*own, *np.flatnonzero(parameters.floating & parameters.shown).tolist()})
        summary = FitSummary(
            self.method.name, self.title, self.settings, data.window, *self.verdict.goodness, data.is_weighted
        )
        return resonance_fit(self, own, shown, summary)

    def _refit(self, arguments: FitArguments, data: Any) -> ResonanceFit:
        return self.method.measure(arguments, data, self.solved.minimum.values).frozen()


def resonance_fit(measurement: Any, own: list[int], shown: list[int], summary: FitSummary) -> ResonanceFit:
    """Freeze a finished fit. `own` places its mass, width and amplitudes, and `shown` all that is listed."""
    solved, (goodness, doubts) = measurement.solved, measurement.verdict
    estimates = list(map(Estimate, solved.minimum.values.tolist(), solved.errors.standard.tolist()))
    covariance = solved.errors.covariance[np.ix_(shown, shown)]
    covariance.setflags(write=False)
    m, gamma, n_sym, n_asym = (estimates[index] for index in own)
    named = MappingProxyType({solved.problem.parameters.names[index]: estimates[index] for index in shown})
    return ResonanceFit(
        m,
        gamma,
        n_sym,
        n_asym,
        solved.valid,
        doubts,
        goodness.p_value,
        named,
        covariance,
        summary,
        measurement,
    )


def unpickled(payload: bytes) -> ResonanceFit:
    """Return the result of a pickled measurement."""
    return zfit.dill.loads(payload).frozen()
