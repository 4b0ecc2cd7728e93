"""The one call for a whole spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import dill
import numpy as np

from .._data.arguments import ObsLike, Seed, as_count, as_flag
from .._data.exclusion import ExcludeLike
from .._fit.parallel import pickled
from .._fit.solutions.search import solutions_of
from .._fit.spectrum.averaging import Weighted
from .._fit.spectrum.conclusion import Conclusion, conclude
from .._lazy import zfit_side
from .._math.arrays import make_read_only
from .._model.cusps import CuspsLike
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.phase_space import PhaseSpace
from .._model.propagator_argument import Propagator
from .._model.radiation import Radiation
from .._warnings import warn
from .asimov import asimov_of
from .channels import Channel, read_request
from .finished import FinishedProblem
from .records.estimates import Estimate
from .results.electronic_width import stated_units
from .results.propagator_pole import summary_of
from .results.solutions import Solution, Solutions
from .results.spectrum_fit import ChannelSummary, Resonance, SpectrumFit, TriedBackground
from .results.toys import SpectrumToys
from .spectrum_toys import toys_of

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

    from .._zfit.objects import BaseZfitObjects


def fit_spectrum(
    data: Any,
    obs: ObsLike | None = None,
    *,
    weights: Any = None,
    resolution: ResolutionLike = None,
    resonances: int
    | Propagator
    | Sequence[Sequence[Any] | Propagator | EllipsisType]
    | np.ndarray
    | None = None,
    background: int | ZfitPDF | None = None,
    radiation: Radiation | None = None,
    factor: FactorLike = None,
    interference: bool = True,
    scale_error: float = 0.0,
    cusps: CuspsLike = None,
    incoherent: Any = None,
    exclude: ExcludeLike = (),
    constraints: Any = None,
    false_alarm: float = 0.01,
) -> SpectrumFit:
    """Find the resonances in a spectrum, choose its background, and measure their masses and widths.

    Peaks, dips and steps all count. The errors include the doubt about the background's choice. Where
    the data allow other readings, such as one with a resonance more, they are in the result's `alternatives`.

    Parameters
    ----------
    data : array, zfit.Data, iterator, histogram, Points, or a list of Channel
        Whatever `fit` takes; measured points; or up to 50 channels, which share their masses and widths.
    obs : zfit.Space or (low, high), optional
        The window. By default that of a background PDF, or else of the histogram, ``zfit.Data`` or points.
    resolution : float, zfit parameter, callable, zfit PDF, FittedResolution, Response or array, optional
        As for `fit`. For points it is the energy spread, and an array gives a sigma for each, in their order.
    resonances : int, or list of (m, gamma) and Propagator, optional
        By default they are counted, up to 20. An int finds that many. In a list, each mass and width is None
        to search, a number to start from, a range ``(low, high)``, `Fixed`, or a ``zfit.Parameter`` to use
        as it is. A resonance stays with the structure at its start. A closing ``...`` keeps the listed
        resonances and searches for more, as simple poles. A `Propagator` is a resonance whose width runs with
        its decays; a chosen background may then have a cusp at the threshold of each but the first.
    background : int, zfit PDF or False, optional
        By default the exponential of a polynomial is chosen, in x or in ln x; for points that are themselves
        negative, a plain polynomial. An int is a degree in x: of the exponent for counts, and of a plain
        polynomial for points. A PDF is used as `fit` uses it; each channel that takes it from here has a
        yield of its own. False means no background at all. Unless this and a closed list or a number of
        `resonances` are both given, errors that points scatter beyond are enlarged, with a warning.
    weights, radiation, factor, interference, scale_error, exclude, constraints
        As for `fit`. A channel's own `exclude` replaces that of the call.
    cusps : PhaseSpace or a list of them, optional
        Pairs of bodies at whose thresholds the background may have a cusp. A chosen background takes as many
        cusp terms as the data call for, which may be none, and a resonance must stand out against those.
        Where a pole at a threshold and a cusp fit about equally well, one of them is in `alternatives`. With
        a degree as `background`, the terms are as for `fit`. Each channel takes the thresholds near its
        window.
    incoherent : zfit PDF, TemplateBackground, histogram, or a list of them, optional
        Reflections and other backgrounds that do not interfere, as for `fit`. Each channel that takes them
        from here has yields of its own, unless a PDF's yield is fixed or constrained.
    false_alarm : float, default 0.01
        The chance that a spectrum is given one resonance too many, anywhere in the window.

    Returns
    -------
    SpectrumFit

    Warns
    -----
    F2FWarning
        For each warning about the result.

    Examples
    --------
    >>> for resonance in fit_spectrum(masses, (50, 200), resolution=2).resonances:  # doctest: +SKIP
    ...     print(resonance.m, resonance.gamma, resonance.significance)
    """
    call = Channel(
        data,
        obs,
        weights=weights,
        resolution=resolution,
        background=background,
        radiation=radiation,
        exclude=exclude,
        factor=factor,
        interference=interference,
        scale_error=scale_error,
        cusps=cusps,
        incoherent=incoherent,
    )
    conclusion = conclude(read_request(call, resonances, constraints, false_alarm))
    return SpectrumMeasurement(conclusion.solved, "spectrum", conclusion).publish()


@dataclass(frozen=True, eq=False)
class SpectrumMeasurement(FinishedProblem[SpectrumFit]):
    """The first poles of its problem are the resonances, by mass."""

    conclusion: Conclusion

    @cached_property
    def zfit(self) -> BaseZfitObjects:
        """The same fit in zfit's terms.

        The caller's floating zfit parameters hold the first reading's values. An alternative must neither
        show those values nor change them, so it works on a copy of all that the caller gave.
        """
        solved = self.solved
        sets_callers_parameters = any(
            parameter.floating and parameter.source is not None for parameter in solved.problem.parameters
        )
        if self.conclusion.difference and sets_callers_parameters:
            refusal = "An alternative's zfit objects need a copy of your model. It cannot be copied"
            solved = dill.loads(pickled(solved, refusal))
            solved.problem.parameters.store(solved.minimum.values)
        return zfit_side.ZfitObjects(solved, self.method)

    def name_of(self, pole: int, part: str) -> str:
        """Return the key of a resonance's "m" or "gamma"."""
        return self.solved.problem.parameters.names[self.solved.problem.poles[pole, int(part == "gamma")]]

    def asimov(self, resonances: bool) -> Any:
        """Return the data that it expects."""
        return asimov_of(self.solved, resonances)

    def solutions(self, channel: int, coherent: bool) -> Solutions:
        """Return the amplitudes that give one channel."""
        sources, count = self.solved.sources, len(self.solved.reported)
        index, coherent = as_count(channel, "channel", 0, len(sources) - 1), as_flag(coherent, "coherent")
        if not self.solved.valid:
            raise ValueError("The fit is not valid, so it has no solutions.")
        if not count:
            raise ValueError("The fit has no resonance, so it has no solutions.")
        found, warnings = solutions_of(self.solved, sources[index], index, count, coherent=coherent)
        warn(warnings)
        source = sources[index]
        is_per_factor = not all(isinstance(part, PhaseSpace) for part in source.factor.parts)
        is_in_events = not (source.data.is_cross_section or is_per_factor)
        x_unit, y_unit = stated_units(source.own_axes)
        units = x_unit, "" if is_per_factor else y_unit  # a factor may bring a unit of its own
        made = []
        for each in found:
            make_read_only(each.covariance)
            rows = (
                tuple(map(Estimate, *pair))
                for pair in zip(each.values.tolist(), each.errors.tolist(), strict=True)
            )
            n_signal, phase, m, gamma = rows
            quality = each.delta_chi2, each.valid
            made.append(Solution(n_signal, phase, m, gamma, each.covariance, *quality, is_in_events, *units))
        return Solutions(made, coherent if source.interference else None, warnings)

    def toys(
        self, n_toys: int, seed: Seed, executor: Executor | None, progress: bool, checkpoint: Any
    ) -> SpectrumToys:
        """Return the study."""
        return toys_of(self.conclusion, n_toys, seed, executor, progress, checkpoint)

    def frozen(self) -> SpectrumFit:
        """Return the result."""
        conclusion = self.conclusion
        resonances = tuple(map(self._resonance, range(len(conclusion.significances))))
        reported = self.solved.problem.line_shape_places[: len(resonances)]
        parameters, covariance = self._listed([place for places in reported for place in places])
        channels = tuple(
            ChannelSummary(
                source.label,
                source.describe(),
                source.data.window,
                *choice.described,
                choice.cusps,
                len(choice.cusp_terms),
                choice.is_linear,
            )
            for source, choice in zip(conclusion.request.sources, conclusion.choices, strict=True)
        )
        alternatives = tuple(
            SpectrumMeasurement(other.solved, self.method, other).frozen()
            for other in conclusion.alternatives
        )
        goodness, warnings = self.solved.goodness, self.solved.warnings
        return SpectrumFit(
            resonances,
            self.solved.valid,
            warnings,
            goodness.p_value,
            parameters,
            covariance,
            self._backgrounds(),
            conclusion.criterion,
            alternatives,
            conclusion.difference,
            channels,
            goodness.chi2,
            goodness.dof,
            conclusion.request.false_alarm,
            self,
        )

    def _resonance(self, pole: int) -> Resonance:
        problem = self.solved.problem
        m, gamma = self._estimates(problem.poles[pole])
        n_sym = self._estimates([each.places("n_sym")[pole] for each in problem.channels])
        n_asym = self._estimates([each.places("n_asym")[pole] for each in problem.channels])
        covariance = self.solved.errors.covariance[np.ix_(problem.poles[pole], problem.poles[pole])]
        significance, is_firm = self.conclusion.significances[pole], self.conclusion.are_firm[pole]
        propagator = summary_of(self.solved, pole)
        return Resonance(m, gamma, n_sym, n_asym, significance, is_firm, covariance, propagator, pole, self)

    def _backgrounds(self) -> tuple[TriedBackground, ...]:
        """Return the backgrounds that went into the errors, by channel and then from the best on."""
        conclusion, solved = self.conclusion, self.solved
        tried = list(conclusion.tried)
        for channel, choice in enumerate(conclusion.choices):
            if not any(background.channel == channel for background in conclusion.tried):
                tried.append(Weighted(channel, choice, 1.0, solved.minimum.values, solved.errors.standard))
        tried.sort(key=lambda background: (background.channel, -background.weight))

        def described(background: Weighted) -> TriedBackground:
            channel, choice, weight, values, errors = background
            m, gamma = (
                tuple(map(Estimate, values[places].tolist(), errors[places].tolist()))
                for places in solved.reported.T
            )
            record = TriedBackground(channel, *choice.described, weight, m, gamma)
            record.cusps = choice.cusps
            record.n_cusp_terms = len(choice.cusp_terms)
            record.linear = choice.is_linear
            return record

        return tuple(map(described, tried))
