"""A background from simulation."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from scipy import linalg
from zfit.interface import ZfitParameter

from .._data.arguments import ObsLike, ParameterLike
from .._data.forms import Histogram
from .._data.reading import read_data
from .._math.bases import morphed
from .._math.window import Window
from .._model.parameters import unused_name
from .._pdf_parts.arguments import as_parameter, as_space, present_value, unique_name, value_of, window_of
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.smooth import ExponentialSpline
from .._pdf_parts.private_names import parameter_named
from .._warnings import warn
from ._background import ShapePDF, new_yield
from ._derived import Derived
from ._smoothing import Smoothing, smooth, variation_of

# Templates share the parameter of a variation by its name, for as long as any of them lives.
_shared: weakref.WeakValueDictionary[str, zfit.Parameter] = weakref.WeakValueDictionary()


class TemplateVariation(NamedTuple):
    """What a variation changes at -1 and at +1: the logarithm of the yield, and then each coefficient."""

    name: str
    down: np.ndarray
    up: np.ndarray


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
    variations : dict of str to (down, up), optional
        Simulations with a source of systematic error at -1 and +1 sigma, in any form that `mc` may have. They
        change the shape and the yield. Each is one parameter of that name, with a unit Gaussian constraint,
        which templates share by its name.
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
        variations: Mapping[str, tuple[Any, Any]] | None = None,
        name: str | None = None,
        label: str | None = None,
        _coefficients: Sequence[ZfitParameter] | None = None,
        _shifts: Sequence[ZfitParameter] | None = None,
    ) -> None:
        space, prefix = as_space(obs), unique_name("template")
        window = window_of(space, "obs")
        is_stored = isinstance(variations, list) and all(isinstance(v, TemplateVariation) for v in variations)
        sides = {} if is_stored else _read_variations(variations, window, space.obs[0])
        if not isinstance(mc, Smoothing):
            others = [each for pair in sides.values() for each in pair]
            mc = smooth(read_data(mc, window, space.obs[0], "mc").histogram, others)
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
        stored: Any = variations
        self._variations: list[TemplateVariation] = stored if is_stored else _smoothed(sides, mc)
        self._events, self._coefficients = events, list(coefficients)
        self._shifts = [as_parameter(each, "variations") for each in _shifts or ()] or [
            _shared.setdefault(each.name, parameter_named(each.name, 0.0, stepsize=0.3, floating=False))
            for each in self._variations
        ]
        params = {f"s{j}": coefficient for j, coefficient in enumerate(coefficients)}
        arguments = {"mc": mc, "obs": space, "extended": events, "_coefficients": coefficients}
        if self._variations:
            for each, shift in zip(self._variations, self._shifts, strict=True):
                params[unused_name(each.name, params, "variation ")] = shift
            arguments |= {"variations": self._variations, "_shifts": self._shifts}
            inputs = [each for part in (events, *self._shifts) for each in part.get_params(floating=None)]
            events = Derived(
                f"{name or label or 'template'}_yield",
                lambda: value_of(self._events) * tf.exp(self._changes()[0]),
                inputs,
                owner=self,
            )
        super().__init__(space, params, extended=events, arguments=arguments, name=name, label=label)

    def float_shape(self, *others: TemplateBackground) -> zfit.constraint.GaussianConstraint:
        """Let the shape and the variations float, and return the constraint that holds them in place.

        Parameters
        ----------
        *others : TemplateBackground
            Further templates to do so for. Those that share a variation need one constraint together.

        Returns
        -------
        zfit.constraint.GaussianConstraint
            Every loss that holds this template needs it from now on. Without it the shape is free.
        """
        templates = templates_in(self, *others)
        shifts = list({id(shift): shift for each in templates for shift in each._shifts}.values())
        parameters = [*(coefficient for each in templates for coefficient in each._coefficients), *shifts]
        for parameter in parameters:
            parameter.floating = True
        return zfit.constraint.GaussianConstraint(
            parameters,
            observation=np.concatenate(
                [*(each._smoothing.coefficients for each in templates), np.zeros(len(shifts))]
            ),
            cov=linalg.block_diag(*(each._smoothing.covariance for each in templates), np.eye(len(shifts))),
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
            overrides = {"_coefficients": None, "variations": None, **overrides}
        elif window_of(as_space(overrides.get("obs", self.space)), "obs") != self._window:
            raise ValueError("A template keeps no events, so a copy on another window needs `mc` again.")
        return super().copy(**({"_shifts": None} if "variations" in overrides else {}) | overrides)

    def _stored_arguments(self) -> dict[str, Any]:
        # HS3 would turn fixed coefficients into constants, which could never float again.
        def is_nominal(parameters: Sequence[Any], values: np.ndarray) -> bool:
            pairs = zip(parameters, values, strict=True)
            return all(not each.floating and present_value(each) == value for each, value in pairs)

        nominal = {
            "_coefficients": is_nominal(self._coefficients, self._smoothing.coefficients),
            "_shifts": is_nominal(self._shifts, np.zeros(len(self._shifts))),
        }
        return {key: value for key, value in self._arguments.items() if not nominal.get(key)}

    def _changes(self) -> tf.Tensor:
        pairs = zip(self._variations, self._shifts, strict=True)
        return tf.add_n([morphed(value_of(shift), each.down, each.up)[0] for each, shift in pairs])

    def _curve(self) -> Curve:
        coefficients = tf.stack([value_of(each) for each in self._coefficients])
        if self._variations:
            coefficients += self._changes()[1:]
        return ExponentialSpline(
            coefficients, real(self._smoothing.knots), self._window, log=self._smoothing.log
        )


def _read_variations(given: Any, window: Window, observable: str) -> dict[str, list[Histogram]]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(name, str) and name for name in given)):
        raise TypeError('variations must be a dictionary from names to pairs, as {"jes": (down, up)}.')
    found = {}
    for name, pair in given.items():
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"variations[{name!r}] must be a pair (down, up) of simulations.")
        found[name] = [
            read_data(each, window, observable, f"the {side} variation of {name!r}").histogram
            for side, each in zip(("down", "up"), pair, strict=True)
        ]
        warn([sentence for each in found[name] for sentence in each.warnings])
    return found


def _smoothed(sides: Mapping[str, Sequence[Histogram]], nominal: Smoothing) -> list[TemplateVariation]:
    found = []
    for name, pair in sides.items():
        changes, are_followed = zip(*(variation_of(nominal, each) for each in pair), strict=True)
        if not all(are_followed):
            sentence = (
                f"The template does not follow its variation {name!r}, so that error may be too small. Give "
                "it the bins of mc, and check it for steps or spikes."
            )
            warn([sentence])
        found.append(TemplateVariation(name, *changes))
    return found


def templates_in(*pdfs: Any) -> list[TemplateBackground]:
    """Return the templates that some PDFs are made of, each once."""
    found = []
    for pdf in pdfs:
        parts = (*getattr(pdf, "pdfs", ()), *getattr(pdf, "_parts", ()))
        found += [pdf] if isinstance(pdf, TemplateBackground) else templates_in(*parts)
    return list({id(each): each for each in found}.values())
