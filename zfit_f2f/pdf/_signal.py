"""The effective signal as a zfit PDF: a resonance together with its interference with the background.

A resonance of mass m and full width gamma has its *pole* at ``z = mu - i h = sqrt(m^2 - i m gamma)``. Near
the pole, its own square and its cross term with any smooth background add up to (Xia, arXiv:1908.04048)::

    s(y) = (n_sym h + n_asym (y - mu)) / (pi ((y - mu)^2 + h^2))

in events per unit of the true mass y. The *amplitudes* n_sym and n_asym may have either sign, and so may s.
On a steep background b, s may be multiplied by the *envelope* ``sqrt(b(y) / b(m))``. A `Detector` then adds
a factor, radiation and the resolution. See "The model" in docs/method.md.

`FourierEffectiveSignal` is this s. It only checks its arguments and assembles a `Curve`, which is a density
with its antiderivative, as tensors. The formulas are in `_pdf_parts/curves/poles.py` and `modulated.py`, and
the base class `EventsPDF` answers all of zfit's calls from the curve. `EffectiveSignal` says what another
kind of resonance must provide, and `DetectedSignal` holds what this one shares with `_propagator.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike, as_count, require_same_observable, require_same_window
from .._math.line_shape import Pole
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.parameters import Parameter
from .._model.radiation import Radiation
from .._model.resonance import ResonanceModel
from .._model.simple_pole import SimplePole
from .._pdf_parts.arguments import as_parameter, as_space, pdf_window, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve
from .._pdf_parts.curves.modulated import Function, Smearing, continued, effective_signal
from .._pdf_parts.curves.smooth import curve_coefficients
from .._pdf_parts.sharing import once_per_graph
from ._background import shape_of
from ._base import EventsPDF
from ._cusped import CuspedBackground
from ._derived import Formula
from ._detector import Detector

MAX_MODES = 100_000  # the highest cosine mode that may be asked for


class EffectiveSignal(EventsPDF):
    """The base of all that `F2FTotalPDF` takes as a signal: a signed density in events, on a window.

    A new kind of resonance is a subclass with three methods. `HumpSignal`, in
    tests/model/test_extensions.py, is a complete example.

    ``__init__``
        Passes to that of `EventsPDF` the window as a ``zfit.Space``, and the zfit parameters by name. Any
        other zfit objects that the curve reads go into `parts`, or a fit would miss their parameters.
    ``_curve()``
        Returns an object with ``density(x)``, an antiderivative ``cumulative(x)``, and ``features``, which
        hold the centre and the scale of each narrow peak (see `Curve`). The density is in events per unit of
        x, as measured, and its integral over the window becomes the yield. Read the parameters by
        `value_of` at each call, and use only TensorFlow's operations, since zfit traces and differentiates
        the method. Decorate it with `once_per_graph` if it is costly. A `Detector` can supply the factor,
        the radiation and the resolution.
    ``_amplitudes()``
        Returns the parameters that count events. The density must be doubled when they all are.

    A subclass may also override `_is_plain_peak`, and `_area` or `_coefficients` if it has a closed form for
    them. `copy` and the storage call the constructor with the `arguments` that ``__init__`` passed on, and
    the storage needs the class in the call of `make_storable` in `pdf/__init__.py`.

    Our own fits do not evaluate this PDF. They need the same shapes in NumPy, as a `ResonanceModel`
    (`_model/resonance.py`), whose `as_zfit` returns the subclass. `fit_loss` and `discovery` take only a
    `DetectedSignal` as the signal to measure or to test.
    """

    @staticmethod
    def _title_of(amplitude: ZfitParameter) -> str:
        """Return what to name the yield after, if a signal has no name: the amplitude's first parameter."""
        names = (parameter.name for parameter in amplitude.get_params(floating=None))
        return next(names, "signal")  # a constant has no parameters

    def _is_plain_peak(self) -> bool:
        """Tell whether the present shape has no interference. Only then do its sWeights have a meaning."""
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
        """Compute c_0 .. c_N by quadrature of the curve, for a checked `n_modes`."""
        return curve_coefficients(self._curve(), self._window, n_modes)


class DetectedSignal(EffectiveSignal):
    """The base of the signals that have a mass, a width, an envelope and a `Detector`.

    These are the signals that `fit_loss` measures, and that `discovery` and the limits test.

    Parameters
    ----------
    params
        The zfit parameters by name. They begin with m, gamma, n_sym and n_asym.
    obs, resolution, envelope, radiation, factor, per_mass, name, label
        As for `FourierEffectiveSignal`.
    scale
        The mass scale of a fit with `scale_error`; see `Detector`.
    arguments
        The keywords with which the subclass's constructor would be given the same `params` again.
    """

    _amplitude_names: tuple[str, ...] = "n_sym", "n_asym"

    def __init__(
        self,
        params: Mapping[str, ZfitParameter],
        obs: ObsLike,
        arguments: Mapping[str, object],
        *,
        resolution: ResolutionLike,
        envelope: ZfitPDF | None,
        radiation: Radiation | None,
        factor: FactorLike,
        per_mass: bool,
        name: str | None,
        label: str | None,
        scale: ParameterLike | None,
    ) -> None:
        space = as_space(obs)
        window = window_of(space, "obs")
        cusps = envelope.thresholds if isinstance(envelope, CuspedBackground) else ()
        self._detector = Detector(params, window, resolution, radiation, factor, per_mass, scale, cusps)
        self._resolution = self._detector.resolution  # `fit_loss` and the hypothesis tests read it
        parts = list(self._detector.parts)

        self._envelope = envelope
        if envelope is not None:
            self._envelope_window = pdf_window(envelope, "envelope")
            # Under a response matrix, the envelope may be on the range of the true masses.
            if self._resolution.response is None:
                require_same_window(self._envelope_window, "envelope", window, "the signal")
            require_same_observable(envelope.obs[0], "envelope", space.obs[0], "the signal")
            parts.append(envelope)

        super().__init__(
            space,
            params,
            parts=parts,
            title=self._title_of(params["n_sym"]),
            arguments={**arguments, "obs": space, "envelope": envelope, **self._detector.arguments},
            name=name,
            label=label,
        )

    @staticmethod
    def _common_params(
        m: ParameterLike, gamma: ParameterLike, n_sym: ParameterLike, n_asym: ParameterLike
    ) -> dict[str, ZfitParameter]:
        """Check the four parameters that every such signal has, and return them by name."""
        return {
            "m": as_parameter(m, "m", "positive"),
            "gamma": as_parameter(gamma, "gamma", "non-negative"),
            "n_sym": as_parameter(n_sym, "n_sym"),
            "n_asym": as_parameter(n_asym, "n_asym"),
        }

    def _line_shape(self) -> dict[str, ZfitParameter]:
        """Return m, gamma and any further parameters that shape the line, by name."""
        return {"m": self.params["m"], "gamma": self.params["gamma"]}

    def _model_of(self, line_shape: Sequence[Parameter]) -> ResonanceModel:
        """Return the same kind of resonance in NumPy, given a description of each of `_line_shape`."""
        mass, width = line_shape
        return SimplePole(mass, width)

    def _position(self) -> tuple[float, float]:
        """Return where the structure is at present, and its full width, both before the detector."""
        values = {name: present_value(parameter) for name, parameter in self._line_shape().items()}
        model = self._model_of([Parameter(name, value) for name, value in values.items()])
        return model.position(np.abs(list(values.values())))

    def _envelope_density(self) -> Function | None:
        """Return the density of the `envelope`, if there is one, at any true masses."""
        if self._envelope is None:
            return None
        shape = shape_of(self._envelope, self._envelope_window)
        # Smearing brings events in from beyond the window, so the envelope is needed there too.
        return continued(shape.density, self._envelope_window)

    def _is_plain_peak(self) -> bool:
        """Tell whether the signal has at present no interference, and is no dip."""
        n_sym, *interference = map(present_value, self._amplitudes())
        return n_sym >= 0 and not any(interference)

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return the parameters that count events, with n_sym first."""
        return [self.params[name] for name in self._amplitude_names]


class FourierEffectiveSignal(DetectedSignal):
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
        It multiplies the density before radiation and resolution. If it varies with x, the signal is
        defined within the window only.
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
        _scale: ParameterLike | None = None,  # the mass scale of a fit with `scale_error`; see `Detector`
    ) -> None:
        params = self._common_params(m, gamma, n_sym, n_asym)
        super().__init__(
            params,
            obs,
            arguments=params,
            resolution=resolution,
            envelope=envelope,
            radiation=radiation,
            factor=factor,
            per_mass=per_mass,
            name=name,
            label=label,
            scale=_scale,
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
        n_sym = Formula("polar_sym", polar)
        n_asym = Formula("polar_asym", polar)
        return cls(m, gamma, n_sym, n_asym, obs=obs, **options)

    @once_per_graph
    def _curve(self) -> Curve:
        """Build the signal as it is measured, at the present parameter values."""
        m, gamma, n_sym, n_asym = map(value_of, self.params.values())
        background = self._envelope_density()

        def smeared_curve(scaled_m: tf.Tensor, pole: Pole, smearing: Smearing) -> Curve:
            return effective_signal(scaled_m, pole, n_sym, n_asym, background, smearing)

        return self._detector.measured_curve(m, gamma, smeared_curve)
