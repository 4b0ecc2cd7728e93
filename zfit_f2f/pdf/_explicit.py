"""The paper's explicit model of a resonance that interferes with its background (Xia, arXiv:1908.04048).

The effective signal assumes no amplitudes. This model does: a background amplitude that is real, and a
relativistic Breit-Wigner of constant width. With B(y) the background in events per unit of the true mass y,
the true spectrum is::

    | sqrt(B(y)) + sqrt(k n_signal) exp(i phase) / (y^2 - m^2 + i m gamma) |^2

k gives the Breit-Wigner's square the area n_signal over all positive y. A `Detector` then adds a factor,
radiation and the resolution.

The class only checks its arguments and assembles a `Curve`, which is a density with its antiderivative, as
tensors. The formula is `explicit_interference`, in `_pdf_parts/curves/modulated.py`, and the base class
`EventsPDF` answers all of zfit's calls from the curve.
"""

from __future__ import annotations

import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ParameterLike
from .._math.line_shape import Pole
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.radiation import Radiation
from .._pdf_parts.arguments import as_parameter, value_of
from .._pdf_parts.curves.curve import Curve
from .._pdf_parts.curves.modulated import Smearing, continued, explicit_interference
from .._pdf_parts.curves.smooth import Scaled
from .._pdf_parts.sharing import once_per_graph
from ._background import extended_window, shape_and_yield
from ._base import EventsPDF
from ._detector import Detector


class ExplicitInterferencePDF(EventsPDF):
    """``abs(sqrt(background) + resonance)^2``, smeared: the truth for toys and a yardstick for precision.

    The resonance is ``sqrt(k n_signal) exp(i phase) / (x^2 - m^2 + i m gamma)``, where k gives its square
    an area of `n_signal` over all positive x. The PDF is extended, and defined within the window only.

    Parameters
    ----------
    m, gamma : float or zfit parameter
        The mass and the full width.
    phase : float or zfit parameter
        In radians.
    n_signal : float or zfit parameter
        The events that the resonance would give alone; the paper's ``b r``.
    background : zfit PDF
        Any extended, unbinned, one-dimensional PDF. Its space is the window. For smearing, it is continued
        beyond each edge as an exponential.
    resolution, radiation, factor, per_mass
        As for `FourierEffectiveSignal`. The background is multiplied and smeared too, but not radiated.
    name, label : str, optional
        As for any zfit PDF.
    """

    def __init__(
        self,
        m: ParameterLike,
        gamma: ParameterLike,
        phase: ParameterLike,
        n_signal: ParameterLike,
        background: ZfitPDF,
        *,
        resolution: ResolutionLike = None,
        radiation: Radiation | None = None,
        factor: FactorLike = None,
        per_mass: bool = False,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        window = extended_window(background)
        if window.low < 0:
            raise ValueError("background must be on a window that does not reach below zero.")
        params = {
            "m": as_parameter(m, "m", "positive"),
            "gamma": as_parameter(gamma, "gamma", "non-negative"),
            "phase": as_parameter(phase, "phase"),
            "n_signal": as_parameter(n_signal, "n_signal", "non-negative"),
        }
        self._background = background
        self._detector = Detector(params, window, resolution, radiation, factor, per_mass)
        self._resolution = self._detector.resolution
        super().__init__(
            background.space,
            params,
            parts=self._detector.parts,
            background=background,
            title="total",
            arguments={**params, "background": background, **self._detector.arguments},
            name=name,
            label=label,
        )

    @property
    def background(self) -> ZfitPDF:
        """The background as it was given: before the interference and the detector."""
        return self._background

    @once_per_graph
    def _curve(self) -> Curve:
        """Build the whole spectrum as it is measured, at the present parameter values."""
        m, gamma, phase, n_signal = map(value_of, self.params.values())
        shape, events = shape_and_yield(self._background, self._window)
        # Smearing brings events in from beyond the window, so the background is needed there too.
        background = continued(Scaled(shape, events).density, self._window)

        def smeared_curve(_m: tf.Tensor, pole: Pole, smearing: Smearing) -> Curve:
            return explicit_interference(pole, phase, n_signal, background, smearing)

        return self._detector.measured_curve(m, gamma, smeared_curve)

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return the one parameter, beside the background's yield, that counts events."""
        return [self.params["n_signal"]]
