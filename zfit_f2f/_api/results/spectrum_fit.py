"""The result of a fit of a whole spectrum."""

from __future__ import annotations

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..._data.arguments import Seed, as_option
from ..._math.window import Window
from ..export import sheets
from ..export.publishable import Publishable
from ..export.sheets import Sheet
from ..records.estimates import (
    Breakdown,
    Covariance,
    Estimate,
    Parameters,
    checked_breakdown,
    checked_interval,
    quality_notes,
)
from ..records.listings import (
    NOT_FIRM,
    WHY_NOT_FIRM,
    AlternativeListing,
    BackgroundListing,
    ResonanceListing,
    describe_background,
    with_marks,
)
from ..records.storage import Stored, Unsaved, dictionary_of, needs_data, readable
from ..records.table import Table, TableDisplay
from .conventions import OTHERS_CONVENTION, OWN_CONVENTION, Convertible, PairCovariance
from .fitted import Fitted
from .propagator_pole import PropagatorSummary
from .solutions import Solutions
from .toys import SpectrumToys

if TYPE_CHECKING:
    from ...pdf import F2FTotalPDF, FourierEffectiveSignal, PropagatorEffectiveSignal


_NO_CUSPS = {"cusps": (), "n_cusp_terms": 0, "linear": False}  # what earlier dictionaries lack


class _TriedFields(NamedTuple):
    """The entries of a `TriedBackground` as a tuple. Programs unpack them, so there can be no more."""

    channel: int
    degree: int | None
    log: bool
    weight: float
    m: tuple[Estimate, ...]
    gamma: tuple[Estimate, ...]


@readable
class TriedBackground(_TriedFields):
    """One background within a `SpectrumFit`, and what it gives by itself.

    All but a channel's best are mostly worked out to first order about that one. That gives their values to a
    fraction of an error; the errors of those with little weight can be a quarter off. It is a named
    tuple of the attributes from `channel` to `gamma`.

    Attributes
    ----------
    channel : int
        The channel's place in the call. The other channels keep their best backgrounds.
    degree : int or None
        The degree of the polynomial, which for counts is its exponent; None for a PDF of yours, and for
        no background.
    log : bool
        Whether that is a polynomial in ln x.
    weight : float
        How likely it is, by the search's criterion: -2 ln L plus a penalty for each term. A cusp and
        none are equally likely at the outset. A channel's weights add up to 1.
    m, gamma : tuple of Estimate
        One for each resonance.
    cusps : tuple of float
        The thresholds at which it has a cusp.
    n_cusp_terms : int
        How many parameters those cusps have together.
    linear : bool
        Whether the background is the polynomial with its cusps itself, kept above zero, and not their
        exponential. That suits a cusp which digs a deep dip.
    """

    _format_version: ClassVar[int] = 3  # that of a `SpectrumFit`
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {3: _NO_CUSPS}

    cusps: tuple[float, ...] = ()
    n_cusp_terms: int = 0
    linear: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain JSON types, which `from_dict` reads."""
        return dictionary_of(self)


@dataclass(frozen=True)
class ChannelSummary:
    """What a result's table and dictionary say of a channel."""

    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {3: _NO_CUSPS}

    label: str
    data: str
    window: tuple[float, float]
    degree: int | None
    log: bool
    cusps: tuple[float, ...] = ()
    n_cusp_terms: int = 0
    linear: bool = False

    @property
    def has_background(self) -> bool:
        """Whether it was fitted with one. `Source.describe` writes the ending that says otherwise."""
        return not self.data.endswith(", no background")

    def __str__(self) -> str:
        window = Window(*self.window)
        if not self.data:  # an earlier release's dictionary has neither the data nor the background
            return f"{self.label}: on {window}"
        if not self.has_background:
            return f"{self.label}: {self.data}, on {window}"
        if self.degree is None:
            return f"{self.label}: {self.data} on {window}, over your background"
        shape = describe_background(self.degree, self.log, self.cusps, self.n_cusp_terms, self.linear)
        return f"{self.label}: {self.data} on {window}, over a background of {shape}"


@dataclass(frozen=True, eq=False)
class Resonance(Stored, Convertible):
    """One resonance of a `SpectrumFit`.

    Attributes
    ----------
    m, gamma : Estimate
        The mass and the full width. Their errors include the choice of the background. For a `Propagator`
        they are its own parameters, as are its `ratios`; see also `pole` and `sheet`.
    n_sym, n_asym : tuple of Estimate
        The amplitudes in each channel. They are fixed at zero in one whose window is far away.
    significance : float
        The local one, in Gaussian deviations, against the best fit without it, on backgrounds chosen anew.
    is_firm : bool
        Whether every reading of the spectrum has it, at about this mass and width: the first reading and all
        of its `SpectrumFit.alternatives`. Tables and exports mark one that is "not firm".
    """

    _format_version: ClassVar[int] = 3
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {2: {"is_firm": True}, 3: {"propagator": None}}

    m: Estimate
    gamma: Estimate
    n_sym: tuple[Estimate, ...]
    n_asym: tuple[Estimate, ...]
    significance: float
    is_firm: bool
    _covariance: PairCovariance = field(repr=False)
    _propagator: PropagatorSummary | None = field(repr=False)
    _which: Unsaved = field(repr=False)
    _measurement: Unsaved = field(repr=False)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return _resonance_in, (self._measurement.frozen(), self._which)

    def __str__(self) -> str:
        numbers = f"m = {self.m}, gamma = {self.gamma}, {self.significance:.1f} sigma"
        if self._propagator is not None:
            numbers += f"; a propagator, whose pole has m = {self.pole.m}, gamma = {self.pole.gamma}"
            numbers += f" on the sheet {self.sheet}"
        return numbers if self.is_firm else f"{numbers} ({NOT_FIRM}: {WHY_NOT_FIRM})"

    def _repr_html_(self) -> str:
        row = str(self.m), str(self.gamma), f"{self.significance:.1f}"
        table = Table("Resonance", ("m", "gamma", "local significance"), [row], notes=self._notes("This"))
        return with_marks(table, [self]).html()

    def _notes(self, subject: str) -> list[str]:
        """Return what a table must say of it, which is nothing for a simple pole."""
        return [] if self._propagator is None else self._propagator.sentences(subject)

    def _summary_of_propagator(self) -> PropagatorSummary | None:
        return self._propagator

    @needs_data
    def breakdown(self, name: str = "gamma") -> Breakdown:
        """Return the shares of an error: statistical, from each constraint and from the background.

        A constraint's share is how far the result moves when its centre moves by its width.

        Parameters
        ----------
        name : str, default "gamma"
            ``"m"`` or ``"gamma"``.

        Returns
        -------
        Breakdown
            A mapping that prints as a table. The squares of the shares add up to that of the error.
        """
        as_option(name, "name", ("m", "gamma"))
        return checked_breakdown(self._measurement.frozen(), self._measurement.name_of(self._which, name))

    @property
    @needs_data
    def signals(self) -> tuple[FourierEffectiveSignal | PropagatorEffectiveSignal, ...]:
        """Its effective signal in each channel's model."""
        return tuple(model.signals[self._which] for model in self._measurement.zfit.models)

    def _pair_covariance(self) -> np.ndarray:
        return self._covariance


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumFit(TableDisplay, Fitted, Publishable):
    """The resonances of a spectrum. `fit_spectrum` returns it; it is not created directly.

    Its `resonances`, `alternatives`, `parameters`, `covariance` and `backgrounds` each show as a table too.

    Attributes
    ----------
    resonances : tuple of Resonance
        By mass; empty if there is none.
    valid : bool
        Whether the fit converged and has errors. A valid fit can still be a poor one: read `warnings`.
    warnings : tuple of str
        Warnings about the result, as sentences. Each was also issued as an `F2FWarning`, unless this is one
        of another fit's `alternatives`.
    gof : float
        The p-value of a chi-square test of all channels; NaN if there are too few events for one, or if
        the errors of any channel's points come from their own scatter.
    parameters : mapping of str to Estimate
        ``m_0``, ``gamma_0``, ``m_1`` and so on, then the other floating parameters.
    covariance : numpy.ndarray
        The covariance matrix, in the order of `parameters`. It includes the choice of the background.
    backgrounds : tuple of TriedBackground
        Those with a weight of at least 0.001, by channel and then from the best on.
    criterion : float
        -2 ln L plus the penalties for its backgrounds and its resonances. Lower is better, and only the
        differences between readings of one spectrum mean anything. It is NaN if the fit was read from a
        dictionary of format version 1.
    alternatives : tuple of SpectrumFit
        Up to three other readings that the data allow, by their `criterion`. One that makes another
        assumption, such as plain peaks, may lie slightly below this fit. Each is a whole fit with its own
        `warnings`, and its table says how it differs. Its own `alternatives` are empty.
    """

    _format_version: ClassVar[int] = 3
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {
        2: {"criterion": None, "alternatives": (), "difference": ""}
    }

    resonances: tuple[Resonance, ...]
    valid: bool
    warnings: tuple[str, ...]
    gof: float
    parameters: Parameters
    covariance: Covariance
    backgrounds: tuple[TriedBackground, ...]
    criterion: float
    alternatives: tuple[SpectrumFit, ...]
    _difference: str = field(repr=False)  # from the first reading; empty unless this is an alternative
    _channels: tuple[ChannelSummary, ...] = field(repr=False)
    _chi2: float = field(repr=False)
    _dof: int = field(repr=False)
    _false_alarm: float = field(repr=False)
    _measurement: Unsaved = field(repr=False)  # it does all the computing
    _method: str = "spectrum"  # how programs tell its dictionary from a ResonanceFit's

    def __post_init__(self) -> None:
        super().__post_init__()
        with_none = [number for number, channel in enumerate(self._channels) if not channel.has_background]
        vars(self).update(
            resonances=ResonanceListing(self.resonances),
            backgrounds=BackgroundListing.of(self.backgrounds, with_none),
            alternatives=AlternativeListing.of(self.alternatives, self.criterion),
        )

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return self._measurement.reduced()

    @property
    @needs_data
    def models(self) -> tuple[F2FTotalPDF, ...]:
        """The total zfit PDF of each channel, on its best background.

        Any zfit parameters that you gave to the fit are in them, and were set to the first reading's values.
        So the models of an alternative hold copies of your parameters and PDFs, at its own values.
        """
        return tuple(self._measurement.zfit.models)

    @property
    @needs_data
    def loss(self) -> Any:
        """A zfit loss of `models` and the data, with the same minimum. It knows of no other background."""
        return self._measurement.zfit.loss

    @needs_data
    def interval(self, name: str, cl: float = 0.6827) -> tuple[float, float]:
        """Return a profile-likelihood interval, widened for the choice of the background as the error is.

        Parameters
        ----------
        name : str
            A key of `parameters`, such as ``"gamma_0"``.
        cl : float, default 0.6827
            The confidence level.

        Returns
        -------
        low, high : float
            As for `ResonanceFit.interval`.
        """
        return checked_interval(self, name, cl)

    @needs_data
    def solutions(self, channel: int = 0, *, coherent: bool = True) -> Solutions:
        """Return every set of yields and phases that gives the fitted spectrum.

        K resonances have ``2^K`` with a coherent background, and half as many without. The data cannot tell
        them apart. Unlike masses and widths, they assume a model: that of `ExplicitInterferencePDF`, with a
        Breit-Wigner of constant width for each resonance. The limit is 6 poles.

        Parameters
        ----------
        channel : int, default 0
            Its place in the call. One that was fitted with ``interference=False`` has one solution, whose
            phases are fixed at zero.
        coherent : bool, default True
            Whether the background is part of the amplitude. If not, the model has one parameter less. It is
            then refitted, masses, widths and background included, with the first phase zero.

        Returns
        -------
        Solutions
            A tuple of `Solution`, which prints as a table.

        Warns
        -----
        F2FWarning
            If solutions merge or fail, or if no amplitude fits as well as the spectrum does.
        """
        return self._measurement.solutions(channel, coherent)

    @needs_data
    def asimov(self, resonances: bool = True) -> Any:
        """Return the data that the fit expects, excluded stretches included.

        Scan them for the limits that are expected, before a blinded stretch is opened.

        Parameters
        ----------
        resonances : bool, default True
            If False, they hold the fitted background alone.

        Returns
        -------
        (counts, edges), Points, or a list of Channel
            What every function takes as `data`. Events become fine bins, which keep their weight. A channel
            keeps its own arguments, but for `exclude`.
        """
        return self._measurement.asimov(resonances)

    @needs_data
    def toys(
        self,
        n_toys: int,
        *,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> SpectrumToys:
        """Repeat the whole procedure on toys of the fitted spectrum.

        Data with unequal weights get toys in bins, whose events have the typical weight of those nearby.

        Parameters
        ----------
        n_toys : int
        seed, executor, progress, checkpoint
            As for `toy_study`.

        Returns
        -------
        SpectrumToys
            How often the count is right, and the pulls and coverage of each resonance.

        Warns
        -----
        F2FWarning
            Once for each kind of warning that the fits gave, and if any fit failed.
        """
        return self._measurement.toys(n_toys, seed, executor, progress, checkpoint)

    @classmethod
    def _completed(cls, dictionary: Mapping[str, Any]) -> Mapping[str, Any]:
        values = [each["value"] for each in dictionary["parameters"]]

        def with_covariance(resonance: Mapping[str, Any]) -> dict[str, Any]:
            places = [values.index(resonance[name]["value"]) for name in ("m", "gamma")]
            return {
                "covariance": [[dictionary["covariance"][i][j] for j in places] for i in places],
                **resonance,
            }

        return {
            **dictionary,
            "resonances": list(map(with_covariance, dictionary["resonances"])),
            "channels": [
                {"data": "", "degree": None, "log": False, **each} for each in dictionary["channels"]
            ],
        }

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_spectrum_fit(self, unit)

    def _table(self) -> Table:
        resonances = ResonanceListing(self.resonances)._table()
        alternatives = AlternativeListing.of(self.alternatives, self.criterion)
        kind = "F2F spectrum fit, an alternative reading" if self._difference else "F2F spectrum fit"
        return replace(
            resonances,
            title=f"{kind}: {resonances.title}",
            notes=[
                *self._notes_on_reading(),
                *self._convention(OWN_CONVENTION) * bool(self.resonances),
                *map(str, self._channels),
                *quality_notes(self, self._chi2, self._dof),
            ],
            warnings=self.warnings,
            appendix=alternatives._table() if alternatives else None,
        )

    def _notes_on_reading(self) -> list[str]:
        """Return sentences on how it differs, if it is an alternative, and on the marks of its resonances."""
        notes = [f"How it differs from the first reading: {self._difference}."] if self._difference else []
        for number, resonance in enumerate(self.resonances):
            notes += resonance._notes(f"Resonance {number}")
        return [*notes, *ResonanceListing(self.resonances)._table().notes]

    def _convention(self, without_propagators: str) -> list[str]:
        """Return the sentence on the convention of its simple poles. Each propagator has its own notes."""
        is_simple = [resonance._propagator is None for resonance in self.resonances]
        return [without_propagators] if all(is_simple) else [OTHERS_CONVENTION] * any(is_simple)


def _resonance_in(spectrum: SpectrumFit, which: int) -> Resonance:
    return spectrum.resonances[which]
