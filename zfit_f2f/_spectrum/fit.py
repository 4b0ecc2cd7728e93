"""The one call for a whole spectrum."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import zfit

from .._input.resolution import ResolutionLike
from .._input.seeds import Seed
from .._measuring.conventions import converted
from .._measuring.profiles import profile_interval
from .._measuring.shares import shares_of
from .._measuring.zfit_objects import ZfitObjects, likelihood_loss
from .._pickling import pickled
from .._results.conventions import MassAndWidth
from .._results.estimate import Estimate
from .._results.spectrum_fit import ChannelSummary, Resonance, SpectrumFit, TriedBackground
from .._results.spectrum_toys import SpectrumToys
from .._warnings import warn
from .arguments import Channel, read_request
from .conclusion import Conclusion, conclude
from .toys import toys_of


def fit_spectrum(
    data: Any,
    obs: Any = None,
    *,
    resolution: ResolutionLike = None,
    resonances: Any = None,
    background: Any = None,
    radiation: Any = None,
    exclude: Any = (),
    constraints: Any = None,
    false_alarm: float = 0.01,
) -> SpectrumFit:
    """Find the resonances in a spectrum, choose its background, and measure their masses and widths.

    Peaks, dips and steps all count. The errors include the doubt about the background's choice.

    Parameters
    ----------
    data : array, zfit.Data, histogram, Points, or a list of Channel
        Whatever `fit` takes; measured points; or up to 50 channels, which share their masses and widths.
    obs : zfit.Space or (low, high), optional
        The window. By default that of a background PDF, or else of the histogram, ``zfit.Data`` or points.
    resolution : float, zfit parameter, callable, zfit PDF or array, optional
        As for `fit`. For points it is the energy spread, and an array gives a sigma for each, in their order.
    resonances : int or list of (m, gamma), optional
        By default they are counted, up to 20. An int finds that many. In a list, each mass and width is None
        to search, a number to start from, a range ``(low, high)``, or a ``zfit.Parameter`` to use as it is.
    background : int or zfit PDF, optional
        By default the exponential of a polynomial is chosen, in x or in ln x. An int is the degree of one in
        x. A PDF is used as `fit` uses it; each channel that takes it from here has a yield of its own.
        Points take a plain polynomial. Unless this and `resonances` are both given, points that stray are
        left out, and errors that the points scatter beyond are enlarged, each with a warning.
    radiation : InitialStateRadiation, optional
        For points that are a visible cross section.
    exclude, constraints
        As for `fit`. A channel's own `exclude` replaces that of the call.
    false_alarm : float, default 0.01
        The chance that a spectrum is given one resonance too many, anywhere in the window.

    Returns
    -------
    SpectrumFit

    Warns
    -----
    F2FWarning
        For each doubt about the result.

    Examples
    --------
    >>> for resonance in fit_spectrum(masses, (50, 200), resolution=2).resonances:  # doctest: +SKIP
    ...     print(resonance.m, resonance.gamma, resonance.significance)
    """
    call = Channel(
        data, obs, resolution=resolution, background=background, radiation=radiation, exclude=exclude
    )
    conclusion = conclude(read_request(call, resonances, constraints, false_alarm))
    warn(conclusion.verdict.doubts)
    # Last, so that a warning turned into an error leaves the caller's parameters as they were.
    conclusion.solved.problem.parameters.store(conclusion.solved.minimum.values)
    return SpectrumMeasurement(conclusion).frozen()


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
