"""What stands between a resonance and its PDF: a factor, radiation and a resolution."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import tensorflow as tf
from zfit.interface import ZfitParameter

from .._data.arguments import as_flag
from .._math.line_shape import Pole
from .._math.window import Window
from .._model.detector import as_resolution
from .._model.factor import as_factor
from .._model.fitted_resolution import FittedResolution, FreeGaussian, Tailed
from .._model.radiation import as_radiation
from .._pdf_parts.arguments import as_parameter, present_value, unique_name, value_of
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.modulated import Smearing
from .._pdf_parts.curves.smooth import Folded, Scaled
from .._pdf_parts.private_names import parameter_named
from .._pdf_parts.resolution import kernel_of, require_some_width, tailed_resolution

_fitted: weakref.WeakKeyDictionary[FittedResolution, Any] = weakref.WeakKeyDictionary()
_START = 0.01  # of the window, for a sigma


class Detector:
    """A PDF's arguments of those names, checked. `parts` are the zfit objects in them."""

    def __init__(
        self,
        pole: Mapping[str, ZfitParameter],
        window: Window,
        resolution: Any,
        radiation: Any,
        factor: Any,
        per_mass: Any,
        scale: Any = None,
    ) -> None:
        m = present_value(pole["m"])
        if isinstance(resolution, FittedResolution):
            resolution = _parameters_of(resolution, window)
        is_tailed = isinstance(resolution, Tailed)
        self.resolution = (
            tailed_resolution(resolution, m) if is_tailed else as_resolution(resolution, m, window)
        )
        require_some_width(pole["gamma"], self.resolution, pole["m"], window)
        self._window = getattr(self.resolution.response, "window", window)
        self._radiation, self.factor = (
            as_radiation(radiation, window),
            as_factor(factor, window, self._window),
        )
        self._per_mass = as_flag(per_mass, "per_mass")
        self._scale = None if scale is None else as_parameter(scale, "scale")
        self.parts = [*self.resolution.parts, *self.factor.given, *([] if scale is None else [self._scale])]
        # A function in a factor is kept as its table, which can be stored.
        self.arguments = {
            "resolution": resolution,
            "radiation": radiation,
            "factor": self.factor.parts or None,
            "per_mass": self._per_mass,
            **({} if scale is None else {"_scale": self._scale}),
        }

    def seen(
        self, m: tf.Tensor, gamma: tf.Tensor, curve_of: Callable[[tf.Tensor, Pole, Smearing], Curve]
    ) -> Curve:
        """Return the curve that a function makes of a mass, its pole and what acts on them."""
        if self._scale is not None:
            m, gamma = (each * (1 + value_of(self._scale)) for each in (m, gamma))
        pole, shape = Pole.of(m, gamma), self.factor.shape
        kernel = kernel_of(self.resolution, m, pole, per_mass=self._per_mass)
        curve = curve_of(m, pole, Smearing(self._window, shape, self._radiation, kernel))
        if self.factor.parts:
            size = self.factor.number * getattr(shape, "mean", 1.0)
            curve = Scaled(curve, math.prod(map(value_of, self.factor.given), start=real(size)))
        return curve if self.resolution.response is None else Folded(curve, self.resolution.response)


def _parameters_of(given: FittedResolution, window: Window) -> Any:
    """Return a fitted resolution as floating parameters, which are made when it is first used."""
    if given not in _fitted:
        model = FreeGaussian(replace(given, sigma=given.sigma or _START * window.length), window)
        prefix, parameters = unique_name("resolution"), []
        for parameter in model.parameters:
            limits = {"lower": parameter.lower, "upper": parameter.upper, "stepsize": parameter.start / 10}
            parameters.append(
                parameter_named(f"{prefix}_{parameter.name.replace(' ', '_')}", parameter.start, **limits)
            )
        _fitted[given] = model.as_argument(parameters)
    return _fitted[given]
