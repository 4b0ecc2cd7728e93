"""The one record of a fit, which the checks read and the results are views of."""

from __future__ import annotations

import math
from typing import Generic

import numpy as np
from typing_extensions import NamedTuple, TypeVar

from .._model.fitted import FittedProblem
from .._model.minimum import Errors, Minimum
from .._model.problem import Problem
from .._model.setup import Source
from .goodness import Goodness

# A bare `Solved` is one of our own fits. Code that also serves `fit_loss` takes an `AnySolved`.
ProblemType = TypeVar("ProblemType", covariant=True, bound=FittedProblem, default=Problem)


class Solved(NamedTuple, Generic[ProblemType]):
    """A problem at its minimum, with all that was learnt on the way. It is never changed, but replaced.

    Attributes
    ----------
    problem
        The likelihood of all channels. For `fit_loss`, it is the caller's loss shown as spectra.
    minimum, errors
        The fitted parameters, and their covariance.
    null
        A rough minimum with no resonances, which their significance is measured against.
    trials
        About how many independent masses were searched.
    goodness
        The chi-square test of the fit.
    sources
        The channels as they were read from the caller's arguments. A caller's loss has none.
    n_reported
        For a whole spectrum, how many poles are measurements. They come first. The others only serve the
        model, as does a pole outside the window. It is None if all are reported.
    unwidened
        Where the choice of a background has widened the errors, those on the chosen background alone.
    warnings
        What the checks have said so far.
    """

    problem: ProblemType
    minimum: Minimum
    errors: Errors
    null: Minimum
    trials: float
    goodness: Goodness = Goodness(math.nan, 0)
    sources: tuple[Source, ...] = ()
    n_reported: int | None = None
    unwidened: Errors | None = None
    warnings: tuple[str, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether the fit converged and has errors."""
        return bool(self.minimum.converged and np.isfinite(self.errors.standard[self.problem.poles]).all())

    @property
    def reported(self) -> np.ndarray:
        """Where the mass and the width of each resonance are in the problem's vector: (poles, 2)."""
        return self.problem.poles[: self.n_reported]

    @property
    def labels(self) -> list[str]:
        """What warnings call each channel."""
        unnamed = [f"channel {index}" for index in range(len(self.problem.channels))]
        return [source.label for source in self.sources] or unnamed

    def is_chosen(self, channel: int) -> bool:
        """Tell whether a channel's background was ours to choose."""
        return bool(self.sources) and self.sources[channel].background is None

    def widened(self, covariance: np.ndarray) -> Solved[ProblemType]:
        """Return the same fit with a covariance that holds the choice of the background."""
        return self._replace(errors=self.errors._replace(covariance=covariance), unwidened=self.errors)

    def warned(self, *warnings: str) -> Solved[ProblemType]:
        """Return the same fit with more warnings. None is kept twice."""
        return self._replace(warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))


AnySolved = Solved[FittedProblem]
