"""A finished fit of a spectrum."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

from .._input.seeds import Seed
from .._measuring.finished import FinishedFit
from .._measuring.zfit_objects import ZfitObjects, likelihood_loss
from .._results.estimate import Estimate
from .._results.spectrum_fit import ChannelSummary, Resonance, SpectrumFit, TriedBackground
from .._results.spectrum_toys import SpectrumToys
from .._solver.errors import Errors
from .conclusion import Conclusion
from .toys import toys_of


@dataclass(frozen=True, eq=False)
class SpectrumMeasurement(FinishedFit[SpectrumFit]):
    """The first poles of its problem are the resonances, by mass."""

    conclusion: Conclusion

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each channel's label if there are several, and its observable."""
        sources = self.conclusion.request.sources
        return [(each.label if len(sources) > 1 else "", each.space.labels[0]) for each in sources]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        if self.conclusion.request.has_points:
            raise ValueError(
                "The fit holds measured points, which have no zfit PDF or likelihood. Only a fit of events "
                "and histograms has models, signals and a loss."
            )
        return ZfitObjects(self.solved, likelihood_loss)

    def name_of(self, pole: int, part: str) -> str:
        """Return the key of a resonance's "m" or "gamma"."""
        return self.solved.problem.parameters.names[self.solved.problem.poles[pole, int(part == "gamma")]]

    def toys(self, n_toys: int, seed: Seed, executor: Executor | None, progress: bool) -> SpectrumToys:
        """Return the study."""
        return toys_of(self.conclusion, n_toys, seed, executor, progress)

    def frozen(self) -> SpectrumFit:
        """Return the result."""
        conclusion, problem = self.conclusion, self.solved.problem
        resonances = tuple(map(self._resonance, range(len(conclusion.significances))))
        parameters, covariance = self._listed(problem.poles[: len(resonances)].ravel().tolist())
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
            parameters,
            covariance,
            self._backgrounds(),
            channels,
            goodness.chi2,
            goodness.dof,
            conclusion.request.false_alarm,
            self,
        )

    def _errors_without_choice(self, index: int) -> Errors | None:
        return self.solved.problem.errors(self.solved.minimum) if self.conclusion.tried else None

    def _resonance(self, pole: int) -> Resonance:
        problem = self.solved.problem
        m, gamma = self._estimates(problem.poles[pole])
        n_sym = self._estimates([each.places("n_sym")[pole] for each in problem.channels])
        n_asym = self._estimates([each.places("n_asym")[pole] for each in problem.channels])
        return Resonance(m, gamma, n_sym, n_asym, self.conclusion.significances[pole], pole, self)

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
