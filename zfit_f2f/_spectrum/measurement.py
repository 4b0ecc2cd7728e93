"""A finished fit of a spectrum, which answers its result's later questions."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import zfit

from .._input.seeds import Seed
from .._measuring.conversion import converted
from .._measuring.profiles import profile_interval
from .._measuring.shares import shares_of
from .._measuring.zfit_objects import ZfitObjects, likelihood_loss
from .._pickling import pickled
from .._results.conventions import MassAndWidth
from .._results.estimate import Estimate
from .._results.spectrum_fit import ChannelSummary, Resonance, SpectrumFit, TriedBackground
from .._results.spectrum_toys import SpectrumToys
from .conclusion import Conclusion
from .toys import toys_of


class SpectrumMeasurement:
    """A finished fit of a spectrum, which answers its result's later questions."""

    def __init__(self, conclusion: Conclusion) -> None:
        self.conclusion, self.solved = conclusion, conclusion.solved

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        if self.conclusion.request.has_points:
            raise ValueError(
                "The fit holds measured points, which have no zfit PDF or likelihood. Only a fit of events "
                "and histograms has models, signals and a loss."
            )
        return ZfitObjects(self.solved, likelihood_loss)

    def converted(self, pole: int, running: Any, *, to_pole: bool) -> MassAndWidth:
        """Return a resonance in another convention."""
        return converted(self.solved, pole, running, to_pole=to_pole)

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any doubts about them."""
        return profile_interval(self.solved, self.solved.problem.parameters.names.index(name), cl)

    def name_of(self, pole: int, part: str) -> str:
        """Return the key of a resonance's "m" or "gamma"."""
        return self.solved.problem.parameters.names[self.solved.problem.poles[pole, int(part == "gamma")]]

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        problem, minimum, errors, *_ = self.solved
        index, widened = problem.parameters.names.index(name), errors if self.conclusion.tried else None
        return shares_of(
            problem.parameters.constraints, minimum.values, problem.errors(minimum), index, widened
        )

    def toys(self, n_toys: int, seed: Seed, executor: Executor | None, progress: bool) -> SpectrumToys:
        """Return the study."""
        return toys_of(self.conclusion, n_toys, seed, executor, progress)

    def reduced(self, resonance: int | None = None) -> tuple[Any, tuple[Any, ...]]:
        """Return how to pickle its result, or one resonance of that. The zfit objects stay behind."""
        return _unpickled, (pickled(self.conclusion, "The fit's model cannot be copied or sent"), resonance)

    def frozen(self) -> SpectrumFit:
        """Return the result."""
        conclusion, (problem, minimum, errors, *_) = self.conclusion, self.solved
        parameters, count = problem.parameters, len(conclusion.significances)
        estimates = list(map(Estimate, minimum.values.tolist(), errors.standard.tolist()))
        resonances = tuple(
            Resonance(
                estimates[problem.poles[pole, 0]],
                estimates[problem.poles[pole, 1]],
                tuple(estimates[each.places("n_sym")[pole]] for each in problem.channels),
                tuple(estimates[each.places("n_asym")[pole]] for each in problem.channels),
                significance,
                pole,
                self,
            )
            for pole, significance in enumerate(conclusion.significances)
        )
        first = dict.fromkeys(problem.poles[:count].ravel().tolist())
        shown = list(first | dict.fromkeys(np.flatnonzero(parameters.floating & parameters.shown).tolist()))
        covariance = errors.covariance[np.ix_(shown, shown)]
        covariance.setflags(write=False)
        channels = tuple(
            ChannelSummary(
                source.label,
                source.data.describe() + " with radiation" * bool(source.radiation),
                source.data.window,
                *choice.described,
            )
            for source, choice in zip(conclusion.request.sources, conclusion.choices, strict=True)
        )
        goodness, doubts = conclusion.verdict
        return SpectrumFit(
            resonances,
            self.solved.valid,
            doubts,
            goodness.p_value,
            MappingProxyType({parameters.names[index]: estimates[index] for index in shown}),
            covariance,
            self._backgrounds(),
            channels,
            {"chi2": goodness.chi2, "dof": goodness.dof, "false_alarm": conclusion.request.false_alarm},
            self,
        )

    def _backgrounds(self) -> tuple[TriedBackground, ...]:
        conclusion, solved = self.conclusion, self.solved
        poles = solved.problem.poles[: len(conclusion.significances)].T
        found = [(each.channel, each.alternative.choice, *each[2:]) for each in conclusion.tried]
        found += [
            (channel, choice, 1.0, solved.minimum.values, solved.errors.standard)
            for channel, choice in enumerate(conclusion.choices)
            if not any(each.channel == channel for each in conclusion.tried)
        ]
        return tuple(
            TriedBackground(
                channel,
                *choice.described,
                weight,
                *(tuple(map(Estimate, values[at].tolist(), errors[at].tolist())) for at in poles),
            )
            for channel, choice, weight, values, errors in sorted(found, key=lambda each: (each[0], -each[2]))
        )


def _unpickled(payload: bytes, resonance: int | None) -> SpectrumFit | Resonance:
    result = SpectrumMeasurement(zfit.dill.loads(payload)).frozen()
    return result if resonance is None else result.resonances[resonance]
