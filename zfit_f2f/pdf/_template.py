"""A background whose shape comes from simulation, with its statistical and systematic errors.

`_smoothing.py` fits the simulated histogram with ``exp(sum_j s_j B_j)``, where B_j are cubic B-splines in x
or in ln x. Its result, a `Smoothing`, holds the knots, the coefficients s_j and their covariance. This module
makes a zfit PDF of that, with two kinds of nuisance parameter:

* The coefficients s_j. Their Gaussian constraint, with the fitted covariance, is the statistical error.
* One *shift* alpha_v for each *variation* v, which is a source of systematic error that was simulated
  at -1 and +1 sigma (see `_variations.py`). A shift has a unit Gaussian constraint.

The shifts change the coefficients to ``s_j + sum_v d_vj(alpha_v)``, and multiply the yield by
``exp(sum_v d_v(alpha_v))``. Each d is zero at alpha = 0, and at -1 and +1 it is the difference that was
fitted to that simulation. `morphed` interpolates it as HistFactory does.

Both kinds of parameter are fixed until `float_shape` frees them, since a zfit loss without their constraint
would leave the shape free. See also "How a template is made" in docs/method.md.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard, TypeVar

import numpy as np
import tensorflow as tf
import zfit
from scipy import linalg
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike
from .._data.reading import read_data
from .._math.bases import morphed
from .._model.parameters import unused_name
from .._pdf_parts.arguments import as_parameter, as_space, present_value, unique_name, value_of, window_of
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.smooth import ExponentialSpline
from .._pdf_parts.private_names import parameter_named
from .._warnings import warn
from ._background import ShapePDF, yield_parameter
from ._derived import Derived
from ._smoothing import Smoothing, smooth
from ._variations import TemplateVariation, check_directions, fit_variations, read_variations

Item = TypeVar("Item")

_SHIFT_STEP = 0.3  # a minimiser's first step, in standard deviations

# Templates share the shift of a variation by its name, for as long as any of them lives.
_shifts_by_name: weakref.WeakValueDictionary[str, zfit.Parameter] = weakref.WeakValueDictionary()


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
    variations : dict of str to (down, up) or to one simulation, optional
        Simulations with a source of systematic error at -1 and +1 sigma, in any form that `mc` may have. They
        change the shape and the yield. One simulation, such as another generator's, is the side at +1 sigma,
        and is mirrored; so is a side whose partner is None. Each variation is one parameter of that name,
        with a unit Gaussian constraint, which templates share by its name.
    name, label : str, optional
        As for any zfit PDF.

    Warns
    -----
    F2FWarning
        If the spline cannot follow the simulation, or the simulation leaves part of the window empty. Also
        if both sides of a variation change the spectrum alike.
    """

    def __init__(
        self,
        mc: Any,
        obs: ObsLike,
        *,
        extended: ParameterLike | None = None,
        variations: Mapping[str, Any] | None = None,
        name: str | None = None,
        label: str | None = None,
        _coefficients: Sequence[ZfitParameter] | None = None,
        _shifts: Sequence[ZfitParameter] | None = None,
    ) -> None:
        # `copy` and the storage pass what has been fitted already: a `Smoothing` as `mc`, and a list of
        # `TemplateVariation` as `variations`. With `_coefficients` and `_shifts` they pass the parameters.
        space = as_space(obs)
        prefix = unique_name("template")
        window = window_of(space, "obs")
        observable = space.obs[0]

        sides_by_name = {} if _are_fitted(variations) else read_variations(variations, mc, window, observable)
        if isinstance(mc, Smoothing):
            self._smoothing = mc
        else:
            histogram = read_data(mc, window, observable, "mc").histogram
            all_varied = [side for sides in sides_by_name.values() for side in sides if side is not None]
            self._smoothing = smooth(histogram, all_varied)
            warn(self._smoothing.warnings)

        coefficients = _coefficients or _new_coefficients(self._smoothing, prefix)
        self._coefficients = list(coefficients)
        self._events = yield_parameter(extended, prefix, self._smoothing.events)  # at shifts of zero

        self._variations: list[TemplateVariation]
        if _are_fitted(variations):
            self._variations = variations
        else:
            self._variations = fit_variations(sides_by_name, self._smoothing)
            warn(check_directions(self._variations, self._smoothing))
        if _shifts:
            self._shifts = [as_parameter(shift, "variations") for shift in _shifts]
        else:
            self._shifts = [_shared_shift(variation.name) for variation in self._variations]

        params = {f"s{j}": coefficient for j, coefficient in enumerate(coefficients)}
        arguments = {
            "mc": self._smoothing,
            "obs": space,
            "extended": self._events,
            "_coefficients": coefficients,
        }
        events = self._events
        if self._variations:
            for variation, shift in zip(self._variations, self._shifts, strict=True):
                key = unused_name(variation.name, params, "variation ")  # a variation may be named "s0"
                params[key] = shift
            arguments |= {"variations": self._variations, "_shifts": self._shifts}
            events = self._varied_yield(name or label or "template")
        super().__init__(space, params, extended=events, arguments=arguments, name=name, label=label)

    @property
    def _warnings(self) -> list[str]:
        """The doubts about the template that every fit with it repeats."""
        return [*self._smoothing.warnings, *check_directions(self._variations, self._smoothing)]

    def _varied_yield(self, stem: str) -> Derived:
        """Return the yield as a parameter that follows the shifts, and is named after `stem`."""
        inputs = []
        for parameter in (self._events, *self._shifts):
            inputs.extend(parameter.get_params(floating=None))
        return Derived(
            f"{stem}_yield",
            lambda: value_of(self._events) * tf.exp(self._changes()[0]),
            inputs,
            owner=self,
        )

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
        coefficients = [coefficient for template in templates for coefficient in template._coefficients]
        shifts = _distinct(shift for template in templates for shift in template._shifts)
        parameters = [*coefficients, *shifts]
        for parameter in parameters:
            parameter.floating = True

        # The simulations are independent of each other, and each shift is a unit Gaussian about zero.
        means = [template._smoothing.coefficients for template in templates]
        covariances = [template._smoothing.covariance for template in templates]
        return zfit.constraint.GaussianConstraint(
            parameters,
            observation=np.concatenate([*means, np.zeros(len(shifts))]),
            cov=linalg.block_diag(*covariances, np.eye(len(shifts))),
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
            # The coefficients and the variations belong to the spline of the old simulation.
            overrides = {"_coefficients": None, "variations": None, **overrides}
        else:
            space = as_space(overrides.get("obs", self.space))
            if window_of(space, "obs") != self._window:
                raise ValueError("A template keeps no events, so a copy on another window needs `mc` again.")
        if "variations" in overrides:
            overrides = {"_shifts": None, **overrides}
        return super().copy(**overrides)

    def _stored_arguments(self) -> dict[str, object]:
        """Return the arguments to save, without nuisance parameters that the constructor would make alike.

        HS3, zfit's format for models, would turn fixed parameters into constants, which could never float.
        """
        arguments = dict(self._arguments)
        if _are_fixed_at(self._coefficients, self._smoothing.coefficients):
            arguments.pop("_coefficients")
        if _are_fixed_at(self._shifts, np.zeros(len(self._shifts))):
            arguments.pop("_shifts", None)
        return arguments

    def _changes(self) -> tf.Tensor:
        """Return what all shifts together add to the logarithm of the yield, and then to each coefficient."""
        changes = []
        for variation, shift in zip(self._variations, self._shifts, strict=True):
            change, _slope = morphed(value_of(shift), variation.down, variation.up)
            changes.append(change)
        return tf.add_n(changes)

    def _curve(self) -> Curve:
        """Return the shape, of unit area, at the present coefficients and shifts."""
        coefficients = tf.stack([value_of(coefficient) for coefficient in self._coefficients])
        if self._variations:
            coefficients += self._changes()[1:]
        knots = real(self._smoothing.knots)
        return ExponentialSpline(coefficients, knots, self._window, log=self._smoothing.log)


def _new_coefficients(smoothing: Smoothing, prefix: str) -> list[zfit.Parameter]:
    """Return a fixed parameter for each coefficient of the spline, with its error as the step size."""
    parameters = []
    for j, value in enumerate(smoothing.coefficients):
        error = np.sqrt(smoothing.covariance[j, j])
        parameters.append(parameter_named(f"{prefix}_s{j}", value, stepsize=error, floating=False))
    return parameters


def _shared_shift(name: str) -> zfit.Parameter:
    """Return the shift that other templates have for a variation of this name, or a new one, fixed at 0."""
    new_shift = parameter_named(name, 0.0, stepsize=_SHIFT_STEP, floating=False)
    return _shifts_by_name.setdefault(name, new_shift)


def _are_fixed_at(parameters: Sequence[ZfitParameter], values: np.ndarray) -> bool:
    """Tell whether all parameters are fixed, each exactly at its entry of `values`."""
    pairs = zip(parameters, values, strict=True)
    return all(not parameter.floating and present_value(parameter) == value for parameter, value in pairs)


def _are_fitted(variations: object) -> TypeGuard[list[TemplateVariation]]:
    """Tell whether the argument `variations` comes from another template, and not from a user."""
    return isinstance(variations, list) and all(isinstance(item, TemplateVariation) for item in variations)


def templates_in(*pdfs: ZfitPDF) -> list[TemplateBackground]:
    """Return the templates that some PDFs are made of, at any depth, each once."""
    templates = []
    for pdf in pdfs:
        if isinstance(pdf, TemplateBackground):
            templates.append(pdf)
        else:
            # zfit's sums and wrappers keep their components in `pdfs`, and our PDFs keep theirs in `_parts`.
            components = (*getattr(pdf, "pdfs", ()), *getattr(pdf, "_parts", ()))
            templates.extend(templates_in(*components))
    return _distinct(templates)


def _distinct(items: Iterable[Item]) -> list[Item]:
    """Return each object once, in order. It goes by identity, since ``==`` compares parameters' values."""
    return list({id(item): item for item in items}.values())
