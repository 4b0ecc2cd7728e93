"""A background from simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter

from .._data.arguments import ObsLike, ParameterLike
from .._data.reading import read_data
from .._warnings import warn
from .._zfit.arguments import as_parameter, as_space, present_value, unique_name, value_of, window_of
from .._zfit.curves.curve import Curve, real
from .._zfit.curves.spline import ExponentialSpline
from .._zfit.private_names import parameter_named
from ._background import ShapePDF, new_yield
from ._smoothing import Smoothing, smooth


class TemplateBackground(ShapePDF):
    """A background whose shape comes from simulation. It is extended, smooth and positive.

    The shape is the exponential of a cubic spline, fitted to the simulation, with more knots the more events
    there are. The spline's covariance is the simulation's statistical error. The fit functions include it
    by themselves. In a zfit loss of your own, pass ``constraints=template.float_shape()``.

    Parameters
    ----------
    mc : array, zfit.Data or histogram
        Simulated events, after detector effects, in any form that `fit` takes. Weights may be negative.
    obs : zfit.Space or (low, high)
        The window.
    extended : float or zfit parameter, optional
        The yield in the window. By default it floats, from the simulation's sum of weights.
    name, label : str, optional
        As for any zfit PDF.

    Warns
    -----
    F2FWarning
        If the spline cannot follow the simulation, or the simulation leaves part of the window empty.
    """

    def __init__(
        self,
        mc: Any,
        obs: ObsLike,
        *,
        extended: ParameterLike | None = None,
        name: str | None = None,
        label: str | None = None,
        _coefficients: Sequence[ZfitParameter] | None = None,
    ) -> None:
        space, prefix = as_space(obs), unique_name("template")
        window = window_of(space, "obs")
        if not isinstance(mc, Smoothing):
            mc = smooth(read_data(mc, window, space.obs[0], "mc").histogram)
            warn(mc.warnings)
        self._smoothing: Smoothing = mc
        coefficients = _coefficients or [
            parameter_named(f"{prefix}_s{j}", value, stepsize=np.sqrt(mc.covariance[j, j]), floating=False)
            for j, value in enumerate(mc.coefficients)
        ]
        events = (
            new_yield(prefix, mc.events)
            if extended is None
            else as_parameter(extended, "extended", "non-negative")
        )
        super().__init__(
            space,
            {f"s{j}": coefficient for j, coefficient in enumerate(coefficients)},
            extended=events,
            arguments={"mc": mc, "obs": space, "extended": events, "_coefficients": coefficients},
            name=name,
            label=label,
        )

    def float_shape(self) -> zfit.constraint.GaussianConstraint:
        """Let the shape float, and return the constraint that holds it to the simulation.

        Returns
        -------
        zfit.constraint.GaussianConstraint
            Every loss that holds this template needs it from now on. Without it the shape is free.
        """
        for coefficient in self.params.values():
            coefficient.floating = True
        return zfit.constraint.GaussianConstraint(
            list(self.params.values()),
            observation=self._smoothing.coefficients,
            cov=self._smoothing.covariance,
        )

    def copy(self, **overrides: Any) -> TemplateBackground:
        """Return a template with the same parameters, except for the constructor arguments given.

        Parameters
        ----------
        **overrides
            Constructor arguments to replace. Another window needs `mc` too.

        Returns
        -------
        TemplateBackground
        """
        if "mc" in overrides:
            overrides = {"_coefficients": None, **overrides}
        elif window_of(as_space(overrides.get("obs", self.space)), "obs") != self._window:
            raise ValueError("A template keeps no events, so a copy on another window needs `mc` again.")
        return super().copy(**overrides)

    def _stored_arguments(self) -> dict[str, Any]:
        # HS3 would turn fixed coefficients into constants, which could never float again.
        pairs = zip(self.params.values(), self._smoothing.coefficients, strict=True)
        is_nominal = all(not each.floating and present_value(each) == value for each, value in pairs)
        return {**self._arguments, "_coefficients": None} if is_nominal else self._arguments

    def _curve(self) -> Curve:
        coefficients = tf.stack([value_of(each) for each in self.params.values()])
        return ExponentialSpline(
            coefficients, real(self._smoothing.knots), self._window, log=self._smoothing.log
        )


def templates_in(*pdfs: Any) -> list[TemplateBackground]:
    """Return the templates that some PDFs are made of, each once."""
    found = []
    for pdf in pdfs:
        parts = (*getattr(pdf, "pdfs", ()), *getattr(pdf, "_parts", ()))
        found += [pdf] if isinstance(pdf, TemplateBackground) else templates_in(*parts)
    return list({id(each): each for each in found}.values())
