"""The effective signal: a resonance together with its interference."""

from __future__ import annotations

from typing import Any

import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike, as_count, require_same_observable, require_same_window
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.radiation import Radiation
from .._pdf_parts.arguments import as_parameter, as_space, pdf_window, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve
from .._pdf_parts.curves.modulated import continued, effective_signal
from .._pdf_parts.curves.smooth import curve_coefficients
from .._pdf_parts.sharing import once_per_graph
from ._background import shape_of
from ._base import EventsPDF
from ._derived import Formula
from ._detector import Detector

MAX_MODES = 100_000


class EffectiveSignal(EventsPDF):
    """What `F2FTotalPDF` takes as a signal."""

    @staticmethod
    def _title_of(amplitude: ZfitParameter) -> str:
        """Return what to name the yield of a signal that has no name: after its amplitude's parameter."""
        return next((parameter.name for parameter in amplitude.get_params(floating=None)), "signal")

    def _is_plain_peak(self) -> bool:
        """Tell whether its present shape shows no interference, so that it can be a class of events."""
        return False

    def coefficients(self, n_modes: int) -> tf.Tensor:
        """Return the cosine coefficients on the window, in the paper's normalisation.

        ``c_0`` is the integral of the signal s, and ``c_k = (2/L) int s(x) cos(k pi (x - low) / L) dx``.

        Parameters
        ----------
        n_modes : int
            The highest mode, N.

        Returns
        -------
        tensor of shape (N + 1,)
            ``c_0 .. c_N``. It is differentiable, and `numpy.asarray` converts it.
        """
        return self._coefficients(as_count(n_modes, "n_modes", 0, MAX_MODES))

    def _coefficients(self, n_modes: int) -> tf.Tensor:
        return curve_coefficients(self._curve(), self._window, n_modes)


class FourierEffectiveSignal(EffectiveSignal):
    """A resonance plus its interference with the background, with no model of either amplitude.

    With ``mu - i h = sqrt(m^2 - i m gamma)``, the density in events is
    ``(n_sym h + n_asym (x - mu)) / (pi ((x - mu)^2 + h^2))``, convolved with the resolution.

    It is signed, and so is the yield. `ext_pdf`, `ext_integrate` and `get_yield` hold for any sign and for
    a net yield of zero; `pdf` divides by the yield, and so does not. Add the signal to a background with
    `F2FTotalPDF`, not with ``zfit.pdf.SumPDF``.

    Parameters
    ----------
    m : float or zfit parameter
        The mass.
    gamma : float or zfit parameter
        The full width. It may be zero if there is a resolution. Give a floating width a lower limit of
        zero: only its magnitude enters.
    n_sym : float or zfit parameter
        The area of the symmetric part over the whole line, in events: positive for a peak, negative for
        a dip.
    n_asym : float or zfit parameter
        The size of the antisymmetric part, in events: positive for an excess above the mass.
    obs : zfit.Space or (low, high)
        The window.
    resolution : float, zfit parameter, callable, zfit PDF, FittedResolution or Response, optional
        A Gaussian sigma; a PDF of the residual, measured minus true, which is taken as zero outside its own
        space; or a function from mass to either, such as `RelativeResolution`.
    envelope : zfit PDF, optional
        A background. The signal is multiplied by ``sqrt(envelope(x) / envelope(m))`` before smearing, as
        interference is on a steep spectrum. It is then defined within the window only.
    radiation : FinalStateRadiation or InitialStateRadiation, optional
        It acts on the resonance before the resolution does.
    factor : float, callable, (x, values), zfit parameter, PhaseSpace or a list of them, optional
        What multiplies the density before both. One that varies defines it within the window only.
    per_mass : bool, default False
        Smear each true mass by its own resolution, as the fit functions do, and not all by that at `m`.
    name, label : str, optional
        As for any zfit PDF.
    """

    def __init__(
        self,
        m: ParameterLike,
        gamma: ParameterLike,
        n_sym: ParameterLike,
        n_asym: ParameterLike,
        obs: ObsLike,
        *,
        resolution: ResolutionLike = None,
        envelope: ZfitPDF | None = None,
        radiation: Radiation | None = None,
        factor: FactorLike = None,
        per_mass: bool = False,
        name: str | None = None,
        label: str | None = None,
        _scale: ParameterLike | None = None,
    ) -> None:
        space = as_space(obs)
        params = {
            "m": as_parameter(m, "m", "positive"),
            "gamma": as_parameter(gamma, "gamma", "non-negative"),
            "n_sym": as_parameter(n_sym, "n_sym"),
            "n_asym": as_parameter(n_asym, "n_asym"),
        }
        window = window_of(space, "obs")
        self._detector = Detector(params, window, resolution, radiation, factor, per_mass, _scale)
        self._resolution = self._detector.resolution
        if envelope is not None:
            self._envelope_window = pdf_window(envelope, "envelope")
            if self._resolution.response is None:  # with one, it may be on the true masses
                require_same_window(self._envelope_window, "envelope", window, "the signal")
            require_same_observable(envelope.obs[0], "envelope", space.obs[0], "the signal")
        self._envelope = envelope
        super().__init__(
            space,
            params,
            parts=[*self._detector.parts, *([] if envelope is None else [envelope])],
            title=self._title_of(params["n_sym"]),
            arguments={**params, "obs": space, "envelope": envelope, **self._detector.arguments},
            name=name,
            label=label,
        )

    @classmethod
    def from_polar(
        cls,
        m: ParameterLike,
        gamma: ParameterLike,
        strength: ParameterLike,
        phase: ParameterLike,
        obs: ObsLike,
        **options: Any,
    ) -> FourierEffectiveSignal:
        """Create the signal with ``n_sym = strength cos(phase)`` and ``n_asym = -strength sin(phase)``.

        Use this to test a strength at a known phase. With both free, the phase is undefined at zero
        strength, and fits converge better in `n_sym` and `n_asym`.

        Parameters
        ----------
        m, gamma, obs
            As for the class.
        strength : float or zfit parameter
            In events.
        phase : float or zfit parameter
            In radians: 0 is a peak and pi a dip.
        **options
            `resolution` and the other keywords of the class.

        Returns
        -------
        FourierEffectiveSignal
        """
        polar = as_parameter(strength, "strength"), as_parameter(phase, "phase")
        return cls(m, gamma, Formula("polar_sym", polar), Formula("polar_asym", polar), obs=obs, **options)

    @once_per_graph
    def _curve(self) -> Curve:
        m, gamma, n_sym, n_asym = map(value_of, self.params.values())
        envelope = None
        if self._envelope is not None:
            envelope = continued(
                shape_of(self._envelope, self._envelope_window).density, self._envelope_window
            )
        return self._detector.seen(
            m, gamma, lambda m, pole, smearing: effective_signal(m, pole, n_sym, n_asym, envelope, smearing)
        )

    def _is_plain_peak(self) -> bool:
        return present_value(self.params["n_asym"]) == 0 and present_value(self.params["n_sym"]) >= 0

    def _amplitudes(self) -> list[ZfitParameter]:
        return [self.params["n_sym"], self.params["n_asym"]]
