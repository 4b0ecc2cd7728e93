"""What every finished fit does: it is published, and answers its result's later questions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import dill
import numpy as np

from .._fit.intervals import contours_of, profile_interval
from .._fit.parallel import pickled
from .._fit.shares import shares_of
from .._fit.solved import Solved
from .._lazy import zfit_side
from .._math.arrays import make_read_only
from .._warnings import warn
from .results.estimates import Estimate
from .results.resonance_fit import FitSummary, ResonanceFit

if TYPE_CHECKING:
    from .._zfit.objects import ZfitObjects

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class FinishedFit(Generic[Result]):
    """A solved problem that has been judged. A subclass says which result it is `frozen` into."""

    solved: Solved
    method: str

    def frozen(self) -> Result:
        """Return the result."""
        raise NotImplementedError

    @property
    def labels(self) -> list[tuple[str, str]]:
        """What a figure calls each channel, which may be nothing, and its observable."""
        sources = self.solved.sources
        return [(each.label if len(sources) > 1 else "", each.observable.label) for each in sources]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        return zfit_side.ZfitObjects(self.solved, self.method)

    def publish(self) -> Result:
        """Issue the warnings, set the caller's parameters, and return the result."""
        warn(self.solved.warnings)
        # Last, so that a warning turned into an error leaves the caller's parameters as they were.
        self.solved.problem.parameters.store(self.solved.minimum.values)
        return self.frozen()

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any warnings about them."""
        return profile_interval(self.solved, self._index_of(name), cl)

    def contours(self, levels: list[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of one pole's mass and width, and any warnings about them."""
        return contours_of(self.solved, levels, pole)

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

    def _listed(self, first: Sequence[int]) -> tuple[Mapping[str, Estimate], np.ndarray]:
        """Return the parameters that a result shows, and their covariance. Some come `first`."""
        parameters = self.solved.problem.parameters
        shown = list(dict.fromkeys([*first, *np.flatnonzero(parameters.floating & parameters.shown)]))
        covariance = self.solved.errors.covariance[np.ix_(shown, shown)]
        make_read_only(covariance)
        named = dict(zip((parameters.names[index] for index in shown), self._estimates(shown), strict=True))
        return MappingProxyType(named), covariance

    def _resonance_fit(self, own: list[int], summary: FitSummary) -> ResonanceFit:
        """Return the result for the one resonance whose mass, width and amplitudes are at `own`."""
        m, gamma, n_sym, n_asym = self._estimates(own)
        parameters, covariance = self._listed(own)
        quality = self.solved.valid, self.solved.warnings, self.solved.goodness.p_value
        return ResonanceFit(m, gamma, n_sym, n_asym, *quality, parameters, covariance, summary, self)


def _unpickled(payload: bytes) -> Any:
    return dill.loads(payload).frozen()
