"""What stands between a true resonance and the spectrum that is measured, for our zfit PDFs.

A resonance's density s(y) in the true mass y passes through these steps ("Through a detector" in
docs/method.md). A step whose argument is not given is skipped.

1. The mass scale delta multiplies the mass and the width by ``1 + delta``.
2. The factor f(y), such as an efficiency or a phase space, multiplies s.
3. Radiation gives the line a tail.
4. The resolution smears it. A response matrix may take its place, and folds true bins into measured ones.

`Detector` checks those arguments and turns them into tensors. It does step 1, multiplies by the factor's
overall size, and folds. The rest depends on the form of s, so the PDF does that, with the formulas of
`_pdf_parts/curves/modulated.py`. For them `Detector` prepares a `Smearing`: the factor's variation with y,
the radiation, and the resolution's kernel.

The result is a `Curve`: a density with its antiderivative, as tensors.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace

import tensorflow as tf
from zfit.interface import ZfitParameter

from .._data.arguments import ParameterLike, as_flag
from .._math.convolution import TrueCells
from .._math.line_shape import Pole
from .._math.window import Window
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike, as_factor
from .._model.fitted_resolution import FittedResolution, FreeGaussian, Tailed
from .._model.radiation import Radiation, as_radiation
from .._model.sites import NOWHERE
from .._pdf_parts.arguments import as_parameter, present_value, unique_name, value_of
from .._pdf_parts.curves.convolved import TableConvolution
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.modulated import Smearing
from .._pdf_parts.curves.smooth import Folded, Scaled
from .._pdf_parts.private_names import parameter_named
from .._pdf_parts.resolution import kernel_of, pdf_resolution, require_some_width, residual_density_of
from .._warnings import warn

# The zfit parameters that each `FittedResolution` has become, so that all PDFs that get it share them.
_parameters_by_resolution: weakref.WeakKeyDictionary[FittedResolution, ZfitParameter | Tailed] = (
    weakref.WeakKeyDictionary()
)
_DEFAULT_SIGMA = 0.01  # of the window's length: where a fitted sigma starts if the user gives no start


class Detector:
    """The mass scale, factor, radiation and resolution of one PDF.

    Parameters
    ----------
    params
        The PDF's parameters. The present values of ``"m"`` and ``"gamma"`` serve to check the resolution.
    window
        The range of the measured mass.
    resolution, radiation, factor, per_mass
        The user's arguments, as for `FourierEffectiveSignal`. A fitted or a loaded model may also pass a
        `Tailed`, which holds the parameters of a Gaussian with Crystal Ball tails.
    scale
        The mass scale delta. Only the models that our fits return have one.
    cusps
        The thresholds at which the PDF's envelope has a cusp.

    Attributes
    ----------
    resolution : Resolution
    factor : Factor
        The checked arguments, in the form that the NumPy fits use too.
    true_window : Window
        The range of the true masses.
    parts : list
        The zfit parameters and PDFs within the arguments. The PDF must declare that it depends on them.
    arguments : dict
        The keywords with which the PDF's constructor would make this detector again.
    """

    def __init__(
        self,
        params: Mapping[str, ZfitParameter],
        window: Window,
        resolution: ResolutionLike | Tailed,
        radiation: Radiation | None,
        factor: FactorLike,
        per_mass: bool,
        scale: ParameterLike | None = None,
        cusps: tuple[float, ...] = (),
    ) -> None:
        m = present_value(params["m"])
        if isinstance(resolution, FittedResolution):
            resolution = _parameters_of(resolution, window)
        self.resolution = pdf_resolution(resolution, m, window)
        require_some_width(params["gamma"], self.resolution, params["m"], window)

        # Under a response matrix, the true curve is needed on the true bins that feed the window.
        response = self.resolution.response
        self.true_window = window if response is None else response.window
        self._radiation = as_radiation(radiation, window)
        self.factor = as_factor(factor, window, self.true_window)
        warn(self.factor.warnings)
        self._cusps = cusps
        self._per_mass = as_flag(per_mass, "per_mass")
        with tf.init_scope():
            is_sharp = self.factor.for_fit(self.resolution, ()).is_sharp
        # A convolution smears each true mass by its own kernel, so it cannot take the one at m for all.
        self._needs_convolution = is_sharp and (self._per_mass or not self.resolution.by_mass)
        self._scale = None if scale is None else as_parameter(scale, "scale")

        self.parts = [*self.resolution.parts, *self.factor.given]
        self.arguments: dict[str, object] = {
            "resolution": resolution,
            "radiation": radiation,
            "factor": self.factor.parts or None,  # a function is there as its table, which can be stored
            "per_mass": self._per_mass,
        }
        if self._scale is not None:
            self.parts.append(self._scale)
            self.arguments["_scale"] = self._scale

    def measured_curve(
        self, m: tf.Tensor, gamma: tf.Tensor, smeared_curve: Callable[[tf.Tensor, Pole, Smearing], Curve]
    ) -> Curve:
        """Return a resonance of mass `m` and full width `gamma` as it is measured.

        ``smeared_curve(m, pole, smearing)`` must build the PDF's own density, with the `smearing` applied.
        The mass and the pole, ``sqrt(m^2 - i m gamma)``, reach it with the mass scale in them.
        """
        if self._scale is not None:
            m = m * self.stretch()
            gamma = gamma * self.stretch()
        pole = Pole.of(m, gamma)
        return self.recorded(smeared_curve(m, pole, self.smearing(m, pole)))

    def stretch(self) -> tf.Tensor:
        """Return ``1 + delta``."""
        return real(1.0) if self._scale is None else 1 + value_of(self._scale)

    def smearing(self, m: tf.Tensor, pole: Pole) -> Smearing:
        """Return what acts on a `pole` of a resonance of mass `m`. Both have the mass scale in them."""
        kernel = kernel_of(self.resolution, m, pole, per_mass=self._per_mass)
        convolution = self._convolution if self._needs_convolution else None
        return Smearing(
            self.true_window, self.factor.shape, self._radiation, kernel, convolution, self._cusps
        )

    def _convolution(self) -> TableConvolution:
        """Return what smears a smooth function times the factor's shape."""
        assert self.factor.shape is not None
        cells = TrueCells.of(self.true_window, NOWHERE, self.factor.shape.cells).for_any_envelope()
        return TableConvolution(residual_density_of(self.resolution, self.true_window), cells)

    @property
    def follows_the_pole(self) -> bool:
        """Whether poles at different masses are smeared by different kernels."""
        return self._per_mass and self.resolution.by_mass

    @property
    def is_constant(self) -> bool:
        """Whether the `smearing` of a given pole depends on no parameter, not even on the mass `m`."""
        follows_the_mass = self.resolution.by_mass and not self._per_mass
        return self._scale is None and not len(self.resolution.parameters) and not follows_the_mass

    def recorded(self, curve: Curve) -> Curve:
        """Return a smeared curve times the factor's size, and folded with any response matrix."""
        if self.factor.parts:
            curve = Scaled(curve, self._factor_size())
        if self.resolution.response is not None:
            curve = Folded(curve, self.resolution.response)
        return curve

    def _factor_size(self) -> tf.Tensor:
        """Return all of the factor that does not vary with the mass. Its `shape`, the rest, has mean 1."""
        shape = self.factor.shape
        constant = self.factor.number * (1.0 if shape is None else shape.mean)
        return math.prod(map(value_of, self.factor.given), start=real(constant))


def _parameters_of(resolution: FittedResolution, window: Window) -> ZfitParameter | Tailed:
    """Return a fitted resolution as floating zfit parameters: a sigma, or a sigma with tails.

    They are made when the resolution is first used, with the limits that our own fits would give them.
    """
    if resolution not in _parameters_by_resolution:
        start = resolution.sigma or _DEFAULT_SIGMA * window.length
        gaussian = FreeGaussian(replace(resolution, sigma=start), window)
        prefix = unique_name("resolution")
        variables = []
        for parameter in gaussian.parameters:
            suffix = parameter.name.replace(" ", "_")
            variable = parameter_named(
                f"{prefix}_{suffix}",
                parameter.start,
                lower=parameter.lower,
                upper=parameter.upper,
                stepsize=parameter.start / 10,
            )
            variables.append(variable)
        _parameters_by_resolution[resolution] = gaussian.as_argument(variables)
    return _parameters_by_resolution[resolution]
