"""The result of one measurement, its stability, and the cosine coefficients of data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np

from ..._fit.goodness import POOR_FIT
from ..._math.window import Window
from ..._warnings import warn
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
from ..records.listings import ParameterListing
from ..records.storage import INLINE, Shape, Stored, Unsaved, dictionary_of, needs_data, readable
from ..records.table import Table, TableDisplay
from .conventions import OWN_CONVENTION, Convertible
from .fitted import Fitted
from .propagator_pole import PropagatorSummary

if TYPE_CHECKING:
    from ...pdf import F2FTotalPDF, FourierEffectiveSignal, PropagatorEffectiveSignal

_UNCORRECTED = (
    "The data have weights. zfit's errors() does not correct for them, nor does its hesse() in bins. Take "
    "errors from this fit's own estimates and interval()."
)


class FitSummary(NamedTuple):
    """What a result's table and dictionary say of the fit beside its numbers."""

    method: str
    title: str
    settings: dict[str, int]
    window: tuple[float, float]
    chi2: float
    dof: int
    is_weighted: bool
    notes: tuple[str, ...] = ()
    propagator: PropagatorSummary | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ResonanceFit(TableDisplay, Fitted, Publishable, Convertible):
    """The mass and width of a resonance. The fit functions return it; it is not created directly.

    Attributes
    ----------
    m, gamma, n_sym, n_asym : Estimate
        The mass, the full width and the two amplitudes, with Hesse errors that are corrected for weights.
        For a propagator, `m` and `gamma` are its own parameters, as are its `ratios`; see also `pole` and
        `sheet`.
    valid : bool
        Whether the fit converged and has errors. A valid fit can still be a poor one: read `warnings`.
    warnings : tuple of str
        Warnings about the result, as sentences. Each was also issued as an `F2FWarning`.
    gof : float
        The p-value of a chi-square test of the fit; NaN if there are too few events for one, or if the
        errors of points come from their own scatter.
    parameters : mapping of str to Estimate
        The four above, then any ratios and ``n_cross``, then the other floating parameters, except for a
        template's shape.
    covariance : numpy.ndarray
        The covariance matrix, in the order of `parameters`. Both show as tables.
    """

    _format_version: ClassVar[int] = 2
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {2: {"propagator": None}}

    m: Estimate
    gamma: Estimate
    n_sym: Estimate
    n_asym: Estimate
    valid: bool
    warnings: tuple[str, ...]
    gof: float
    parameters: Parameters
    covariance: Covariance
    _summary: Annotated[FitSummary, INLINE] = field(repr=False)
    _measurement: Unsaved = field(repr=False)  # it does all the computing
    _which = 0

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return self._measurement.reduced()

    @needs_data
    def interval(self, name: str, cl: float = 0.6827) -> tuple[float, float]:
        """Return a profile-likelihood interval, which is the one to quote when errors are not symmetric.

        Parameters
        ----------
        name : str
            A key of `parameters`, such as ``"m"`` or ``"gamma"``.
        cl : float, default 0.6827
            The confidence level.

        Returns
        -------
        low, high : float
            The ends of the interval, not distances from the value. An end that reaches the parameter's
            limit is that limit, with an `F2FWarning` unless it is a width of zero.
        """
        return checked_interval(self, name, cl)

    @needs_data
    def breakdown(self, name: str = "gamma") -> Breakdown:
        """Return the shares of an error: statistical, from each constraint, and from a simulation.

        A constraint's share is how far the result moves when its centre moves by its width.

        Parameters
        ----------
        name : str, default "gamma"
            A key of `parameters`.

        Returns
        -------
        Breakdown
            A mapping that prints as a table. The squares of the shares add up to that of the error.
        """
        return checked_breakdown(self, name)

    @needs_data
    def stability(self) -> Stability:
        """Refit in three narrower windows and with up to three other backgrounds, and report the shifts.

        Each edge moves a quarter of the way to the resonance, alone and with the other. A free
        `SmoothBackground`, a `remainder` or a cross section's polynomial loses one degree and gains one and
        two; any other background gains a remainder of degree 0, 1 and 2. No parameter is changed.
        After `fit_loss`, each channel in one observable that holds the signal is varied so. If the loss
        cannot be varied, there is a single variation, whose warning gives the reason.

        Returns
        -------
        Stability
            It prints as a table. `m_shift` and `gamma_shift` are the largest shifts.
        """
        return self._measurement.stability()

    @property
    def settings(self) -> dict[str, Any]:
        """What the fit may have chosen by itself: ``n_modes`` or ``degree``."""
        return dict(self._summary.settings)

    @property
    @needs_data
    def model(self) -> F2FTotalPDF:
        """The total zfit PDF; after `fit_loss`, the model of the first channel that holds the signal.

        It holds the caller's background, whose parameters a later fit changes. ``result.update_params()``
        on `result` puts this fit's values back.
        """
        return self._measurement.zfit.models[0]

    @property
    @needs_data
    def signal(self) -> FourierEffectiveSignal | PropagatorEffectiveSignal:
        """The effective signal within `model`."""
        return self._measurement.signal

    @property
    @needs_data
    def loss(self) -> Any:
        """A zfit loss of `model` and the data, with the same minimum; after `fit_loss`, the caller's."""
        return self._measurement.zfit.loss

    @property
    @needs_data
    def result(self) -> Any:
        """The minimum as a ``zfit.result.FitResult`` of `loss`. It warns if the data have weights."""
        if self._summary.is_weighted:
            warn([_UNCORRECTED])
        return self._measurement.zfit.result

    @classmethod
    def _completed(cls, dictionary: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"settings": {}, "title": "", "is_weighted": False, "notes": [], **dictionary}

    def _pair_covariance(self) -> np.ndarray:
        return self.covariance[:2, :2]

    def _summary_of_propagator(self) -> PropagatorSummary | None:
        return self._summary.propagator

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_resonance_fit(self, unit)

    def _table(self) -> Table:
        summary = self._summary
        window = Window(*summary.window)
        propagator = summary.propagator
        convention = [OWN_CONVENTION] if propagator is None else propagator.sentences("The resonance")
        return replace(
            ParameterListing(self.parameters)._table(),
            title=f"F2F {summary.method} fit on {window}: {summary.title}".removesuffix(": "),
            notes=[
                *convention,
                *summary.notes,
                *quality_notes(self, summary.chi2, summary.dof),
            ],
            warnings=self.warnings,
        )


@readable
class Variation(NamedTuple):
    """One refit within a `Stability`.

    Attributes
    ----------
    label : str
        What was changed.
    window : (float, float)
    m, gamma : Estimate
        NaN if the refit could not be made.
    gof : float
    valid : bool
    warnings : tuple of str
    """

    label: str
    window: tuple[float, float]
    m: Estimate
    gamma: Estimate
    gof: float
    valid: bool
    warnings: tuple[str, ...]

    @property
    def counts(self) -> bool:
        """Whether the refit is valid and not ruled out by its goodness of fit (p below 0.001)."""
        return self.valid and not self.gof < POOR_FIT

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain JSON types, which `from_dict` reads."""
        return dictionary_of(self)


@dataclass(frozen=True, repr=False)
class Stability(TableDisplay, Stored):
    """Refits under other windows and backgrounds. `ResonanceFit.stability` returns it.

    Attributes
    ----------
    nominal : Variation
        The fit itself.
    variations : tuple of Variation
        Every refit, failed ones too.
    """

    nominal: Variation
    variations: tuple[Variation, ...]

    @property
    def m_shift(self) -> float:
        """The largest change of the mass, in size, among the refits that count; NaN if none does."""
        return self._largest("m")

    @property
    def gamma_shift(self) -> float:
        """The largest change of the width, in size, among the refits that count; NaN if none does."""
        return self._largest("gamma")

    def _shift(self, variation: Variation, name: str) -> float:
        return getattr(variation, name).value - getattr(self.nominal, name).value

    def _largest(self, name: str) -> float:
        return max(
            (abs(self._shift(each, name)) for each in self.variations if each.counts), default=math.nan
        )

    def _table(self) -> Table:
        def row(each: Variation) -> list[str]:
            if math.isnan(each.m.value):  # a note below says why it could not be made
                return [each.label, *["-"] * 5, "NO"]
            m, gamma = (f"{self._shift(each, name):+.2g}" for name in ("m", "gamma"))
            return [
                each.label,
                str(each.m),
                m,
                str(each.gamma),
                gamma,
                "not tested" if math.isnan(each.gof) else f"{each.gof:.2g}",
                "yes" if each.counts else "NO",
            ]

        news = [
            (each.label, w)
            for each in self.variations
            for w in each.warnings
            if w not in self.nominal.warnings
        ]
        return Table(
            title="Stability under other windows and backgrounds",
            header=("fit", "m", "shift", "gamma", "shift", "gof", "counts"),
            rows=[row(each) for each in (self.nominal, *self.variations)],
            notes=[
                "No refit counts, so there are no shifts."
                if math.isnan(self.m_shift)
                else f"Largest shifts: {self.m_shift:.2g} in m and {self.gamma_shift:.2g} in gamma. They "
                "include the statistical scatter that comes with fewer events or more parameters.",
                *(f"Warning ({label}): {sentence}" for label, sentence in news),
            ],
        )


@dataclass(frozen=True, eq=False)
class FourierCoefficients(Stored):
    """The cosine coefficients of a spectrum. `fourier_coefficients` returns it.

    Attributes
    ----------
    values : numpy.ndarray
        ``c_0 .. c_N``: the sum of weights, then ``(2/L) sum_i w_i cos(k pi (x_i - low) / L)``.
    covariance : numpy.ndarray
        Their covariance, for a total that is Poisson distributed.
    window : (float, float)
        The range that they refer to.
    """

    values: Annotated[np.ndarray, Shape(("modes",))]
    covariance: Annotated[np.ndarray, Shape(("modes", "modes"))]
    window: tuple[float, float]

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each coefficient."""
        return np.sqrt(np.diag(self.covariance))
