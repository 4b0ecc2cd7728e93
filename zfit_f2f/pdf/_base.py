"""The base classes of our zfit PDFs, which answer all that zfit asks of a PDF from one curve.

A `Curve` is a signed density f(x) with its antiderivative, as tensors, at the present parameter values (see
`_pdf_parts/curves/curve.py`). A subclass builds it in `_curve`. The *window* is the range of the PDF's space,
and the *area* A is the integral of f over it. `norm` is zfit's name for the range that a PDF is normalised
on, by default the window. With I the integral of f over `norm`,

    pdf(x) = f(x) / I    and    ext_pdf(x) = f(x) yield / I.

There are two kinds of PDF:

* A plain `CurvePDF`, such as a background, is given its yield as a parameter.
* An `EventsPDF` has a curve in events per unit of x, so its yield is A. On the window, ``ext_pdf`` is then f
  itself. Nothing is divided by A, which for a signal with interference may be zero or negative.

An `EventsPDF` may also have a *penalty* P, which keeps a fit away from a negative density (see
`_pdf_parts/curves/total.py`). zfit's losses have no place for it, so it enters through the yield, which
becomes A + P, and through ``pdf``, which becomes f / (A + P). The extended negative log-likelihood is then
``A + P - sum_i ln f(x_i)``.

The methods marked ``@zfit.supports`` are zfit's hooks for subclasses. `HookedPDF` adds two hooks that zfit
does not offer, `_sample_size` and `_further_params`.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike
from .._math.window import Window
from .._pdf_parts.arguments import is_one_range, known_limits, value_of, window_of
from .._pdf_parts.curves.curve import Curve, integral, is_negative_somewhere, quantiles, real
from .._pdf_parts.private_names import HookedPDF, with_values
from ._binned import BinnedCurvePDF
from ._derived import Derived

# The range to normalise on. False, or a space with no limits, asks for no normalisation.
Norm: TypeAlias = "zfit.Space | Literal[False]"
SamePDF = TypeVar("SamePDF", bound="CurvePDF")

_NEGATIVE_SAMPLE = "Cannot sample: at these parameter values the density is negative within the limits."


def ranges_of(space: zfit.Space) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """Return the lower and the upper limit of each range of a space, as scalars. They may be symbolic."""
    ranges = []
    for subspace in space:
        low, high = subspace.v1.limits
        ranges.append((tf.reshape(real(low), []), tf.reshape(real(high), [])))
    return ranges


def _has_limits(norm: Norm | None) -> bool:
    """Tell whether `norm` is a range, and not one of zfit's ways to say that there is none."""
    return norm is not False and norm is not None and norm.has_limits


def _values_of(x: zfit.Data) -> tf.Tensor:
    """Return the data of one observable as a tensor of one dimension."""
    return tf.reshape(real(x.value()), [-1])


class CurvePDF(HookedPDF):
    """An extended PDF of one observable, whose shape is ``_curve()``.

    Parameters
    ----------
    obs
        The window.
    params
        The PDF's own parameters, by their keys in ``pdf.params``.
    extended
        The yield.
    parts
        The other PDFs and parameters that the curve depends on, such as a resolution.
    arguments
        The keyword arguments with which the subclass's constructor would make this PDF again. `copy` and
        the storage use them.
    name, label
        As for any zfit PDF.
    """

    def __init_subclass__(cls, **options: object) -> None:
        """Give each subclass the signature of its constructor, without the private arguments."""
        super().__init_subclass__(**options)
        # zfit's metaclass would show (*args, obs=None, **kwargs) in help() and in a notebook's tooltips.
        _self, *arguments = inspect.signature(cls.__init__).parameters.values()
        public_arguments = [argument for argument in arguments if not argument.name.startswith("_")]
        cls.__signature__ = inspect.Signature(public_arguments)

    def __init__(
        self,
        obs: zfit.Space,
        params: Mapping[str, ZfitParameter],
        *,
        extended: ZfitParameter | None,
        parts: Iterable[ZfitPDF | ZfitParameter] = (),
        arguments: Mapping[str, object],
        name: str | None,
        label: str | None,
    ) -> None:
        self._window = window_of(obs, "obs")
        self._parts = tuple(parts)
        self._arguments: dict[str, Any] = {**arguments, "name": name, "label": label}
        super().__init__(
            obs=obs,
            params=dict(params),
            extended=extended,
            name=name or type(self).__name__,
            label=label,
        )
        self._depend_on(self._parts)

    # What a subclass must, or may, override

    def _curve(self) -> Curve:
        """Build the curve from the present values of the parameters."""
        raise NotImplementedError

    def _area(self, curve: Curve) -> tf.Tensor:
        """Integrate the curve over the window. A subclass that knows the result can save the work."""
        return integral(curve, *self._window)

    def _events_per_area(self, curve: Curve, norm: Norm | None = None) -> tf.Tensor:
        """Return the factor from the curve to events, when the yield is the number of events in `norm`."""
        if norm is None:
            norm = self.space
        return value_of(self.get_yield()) / self._normalisation(curve, norm)

    def _penalty(self, curve: Curve) -> tf.Tensor | None:
        """Return what a loss must add to keep the density physical, or None if this PDF has no penalty."""
        return None

    def _is_negative(self, curve: Curve, window: Window) -> tf.Tensor:
        """Tell whether the density is negative somewhere in `window`, so that it cannot be sampled."""
        return is_negative_somewhere(curve, window)

    def _stored_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments that `_storage.py` saves."""
        return self._arguments

    # Densities and integrals

    def _is_window(self, space: Norm | None) -> bool:
        """Tell whether a space is known to be exactly the window. Symbolic limits are not."""
        return _has_limits(space) and is_one_range(space) and known_limits(space) == self._window

    def _integral(self, curve: Curve, limits: zfit.Space) -> tf.Tensor:
        """Integrate the curve over all ranges of a space."""
        if self._is_window(limits):
            return self._area(curve)
        return sum(integral(curve, low, high) for low, high in ranges_of(limits))

    def _normalisation(self, curve: Curve, norm: Norm | None) -> tf.Tensor:
        """Return the integral of the curve over `norm`, or 1 if there is to be no normalisation."""
        if _has_limits(norm):
            return self._integral(curve, norm)
        return real(1.0)

    @zfit.supports()
    def _unnormalized_pdf(self, x: zfit.Data) -> tf.Tensor:
        return self._pdf(x, False)

    @zfit.supports(norm=True, multiple_limits=True)
    def _pdf(self, x: zfit.Data, norm: Norm) -> tf.Tensor:
        """Return f / I, and with a penalty ``f / (I (1 + P / A))``."""
        curve = self._curve()
        normalisation = self._normalisation(curve, norm)
        penalty = self._penalty(curve)
        if penalty is not None:
            # The yield grows by the same factor, so an extended loss rises by exactly the penalty.
            normalisation *= 1 + tf.math.divide_no_nan(penalty, self._area(curve))
        return curve.density(_values_of(x)) / normalisation

    @zfit.supports(norm=True, multiple_limits=True)
    def _ext_pdf(self, x: zfit.Data, norm: Norm) -> tf.Tensor:
        """Return the density in events. zfit's ``pdf * yield`` would be undefined at a yield of zero."""
        curve = self._curve()
        return curve.density(_values_of(x)) * self._events_per_area(curve, norm)

    @zfit.supports(norm=True, multiple_limits=True)
    def _ext_log_pdf(self, x: zfit.Data, norm: Norm) -> tf.Tensor:
        return tf.math.log(self._ext_pdf(x, norm))

    @zfit.supports(norm=True, multiple_limits=True)
    def _analytic_integrate(self, limits: zfit.Space, norm: Norm) -> tf.Tensor:
        """Integrate by the curve's antiderivative. zfit's numerical integral could miss a narrow peak."""
        curve = self._curve()
        return self._integral(curve, limits) / self._normalisation(curve, norm)

    def ext_integrate(
        self,
        limits: ObsLike,
        norm: ObsLike | bool | None = None,
        *,
        options: Mapping[str, object] | None = None,
        params: Any = None,
    ) -> tf.Tensor:
        """Return the number of events within `limits`, whatever the sign of the yield.

        Parameters
        ----------
        limits : zfit.Space or (low, high)
            The range to integrate over.
        norm, options, params
            As for any zfit PDF.

        Returns
        -------
        tensor of shape (1,)
        """
        space, norm_space = self._checked_spaces(limits, norm)
        with with_values(self, params):
            curve = self._curve()
            events = self._integral(curve, space) * self._events_per_area(curve, norm_space)
            return tf.reshape(events, [1])

    def log_normalization(
        self, norm: ObsLike, *, options: Mapping[str, object] | None = None, params: Any = None
    ) -> tf.Tensor:
        """Return the logarithm of `normalization`. zfit's own method leaves the logarithm out.

        Parameters
        ----------
        norm, options, params
            As for any zfit PDF.

        Returns
        -------
        tensor
        """
        return tf.math.log(self.normalization(norm, options=options, params=params))

    # Sampling

    def sample(
        self,
        n: int | tf.Tensor | None = None,
        limits: ObsLike | None = None,
        *,
        x: zfit.Data | None = None,
        params: Any = None,
    ) -> zfit.Data:
        """Draw events.

        Parameters
        ----------
        n : int, optional
            The number of events. By default it is Poisson distributed about the yield within `limits`.
        limits, x, params
            As for any zfit PDF.

        Returns
        -------
        zfit.Data

        Raises
        ------
        ValueError
            If the density is negative somewhere.
        """
        try:
            return super().sample(n, limits, x=x, params=params)
        except tf.errors.InvalidArgumentError as error:
            # `_sample` may run in a graph, where a check can only fail as one of TensorFlow's errors.
            if _NEGATIVE_SAMPLE not in error.message:
                raise
            raise ValueError(_NEGATIVE_SAMPLE) from None

    def _sample_size(self, limits: zfit.Space) -> tf.Tensor:
        """Draw a Poisson number about the events in `limits`. zfit would take the whole yield as its mean."""
        expected = tf.nn.relu(self.ext_integrate(limits)[0])
        n_events = zfit.z.random.poisson(lam=expected, shape=(), dtype=tf.float64)
        return tf.cast(n_events, tf.int32)

    @zfit.supports()
    def _sample(self, n: tf.Tensor, limits: zfit.Space) -> tf.Tensor:
        """Draw `n` events, as (events, 1), by inverting the distribution function."""
        curve = self._curve()
        window = window_of(limits, "limits")
        is_physical = tf.logical_not(self._is_negative(curve, window))
        check = tf.debugging.Assert(is_physical, [_NEGATIVE_SAMPLE])
        with tf.control_dependencies([check]):
            uniform = zfit.z.random.uniform(shape=tf.reshape(n, [1]), dtype=tf.float64)
            return quantiles(curve, window, uniform)[:, None]

    # Other PDFs from this one

    def to_binned(
        self,
        space: zfit.Space | zfit.interface.ZfitBinning | int,
        extended: ParameterLike | None = None,
        norm: ObsLike | None = None,
        name: str | None = None,
        label: str | None = None,
    ) -> BinnedCurvePDF:
        """Return the binned PDF, which integrates all bins at once.

        Parameters
        ----------
        space : zfit.Space, binning or int
            The bins.
        extended : float or zfit parameter, optional
            Another yield. By default each bin holds the events that this PDF expects in it.
        norm, name, label
            As for any zfit PDF.

        Returns
        -------
        binned zfit PDF
        """
        is_space = isinstance(space, zfit.interface.ZfitSpace)
        binned_space: zfit.Space = space if is_space else self.space.with_binning(space)
        if not binned_space.is_binned:
            raise ValueError("space has no binning.")
        own_yield = extended is None
        if own_yield:
            extended = self._yield_within(binned_space.with_binning(None))
        return BinnedCurvePDF(
            self, binned_space, extended, own_yield=own_yield, norm=norm, name=name, label=label
        )

    def _yield_within(self, limits: zfit.Space) -> ZfitParameter:
        """Return the expected number of events within `limits`, as a parameter."""
        if self._is_window(limits):
            return self.get_yield()
        inputs = self.get_params(floating=None, is_yield=None)
        return Derived("binned_yield", lambda: self.ext_integrate(limits)[0], inputs)

    def copy(self: SamePDF, **overrides: Any) -> SamePDF:
        """Return a PDF with the same parameters, except for the constructor arguments given.

        Parameters
        ----------
        **overrides
            Constructor arguments to replace.

        Returns
        -------
        PDF of the same class
        """
        if "obs" in overrides and "obs" not in self._arguments:
            raise TypeError(
                f"{type(self).__name__} takes its window from its parts. Copy those with obs=, and pass "
                "them to copy(); or use to_truncated()."
            )
        arguments = self._arguments | overrides
        return type(self)(**arguments)

    def _further_params(self, is_yield: bool | None, **options: bool | None) -> list[Iterable[ZfitParameter]]:
        """Return the sets of parameters that ``get_params`` adds to zfit's own: those of the parts' shapes.

        As in zfit, `is_yield` is True to ask for the yield's parameters only, False for the shape's only,
        and None for both.
        """
        if is_yield is True:
            return []
        return [part.get_params(is_yield=False, **options) for part in self._parts]


class EventsPDF(CurvePDF):
    """A PDF whose curve is in events, so that its yield follows from its parameters and may have any sign.

    Parameters
    ----------
    obs, params, arguments, name, label
        As for `CurvePDF`.
    parts
        The PDFs and parameters that the curve depends on. Of a PDF here, only the shape enters.
    background
        An extended PDF that enters with its yield too.
    title
        What the yield is named after if the PDF has neither name nor label. Users see that name, since
        sWeights are keyed by the yields.
    """

    def __init__(
        self,
        obs: zfit.Space,
        params: Mapping[str, ZfitParameter],
        *,
        parts: Iterable[ZfitPDF | ZfitParameter] = (),
        background: ZfitPDF | None = None,
        title: str,
        arguments: Mapping[str, object],
        name: str | None,
        label: str | None,
    ) -> None:
        self._yield_source = background
        parts = list(parts)
        if background is not None:
            parts.append(background)

        inputs = list(params.values())
        for part in parts:
            # The yield of a PDF that only lends its shape must not float along.
            is_yield = None if part is background else False
            inputs.extend(part.get_params(floating=None, is_yield=is_yield))
        distinct_inputs = dict.fromkeys(inputs)
        stem = name or label or title
        extended = Derived(f"{stem}_yield", self._penalised_area, distinct_inputs, owner=self)
        super().__init__(
            obs, params, extended=extended, parts=parts, arguments=arguments, name=name, label=label
        )

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return the parameters, other than a background's yield, that are in events."""
        raise NotImplementedError

    def _penalised_area(self) -> tf.Tensor:
        """Return the value of the yield, A + P."""
        curve = self._curve()
        penalty = self._penalty(curve)
        area = self._area(curve)
        return area if penalty is None else area + penalty

    def _events_per_area(self, curve: Curve, norm: Norm | None = None) -> tf.Tensor:
        """Return A / I. On the window that is exactly 1, even if A is zero."""
        if norm is None or self._is_window(norm):
            return real(1.0)
        return self._area(curve) / self._normalisation(curve, norm)

    def _further_params(self, is_yield: bool | None, **options: bool | None) -> list[Iterable[ZfitParameter]]:
        """Count the background's yield as a parameter of the shape, if the shape can determine it.

        A loss that is not extended measures only ratios of the amplitudes and that yield, so one of them
        must set the unit. The background's yield does, by being left out of the fit, unless a fixed
        amplitude has set the unit already.
        """
        parameter_sets = super()._further_params(is_yield, **options)
        if is_yield is False and self._yield_source is not None and self._has_fixed_amplitude():
            parameter_sets.append(self._yield_source.get_params(is_yield=None, **options))
        return parameter_sets

    def _has_fixed_amplitude(self) -> bool:
        """Tell whether some amplitude is fixed at a value other than zero."""
        with tf.init_scope():  # to read the values as numbers, even while a graph is being traced
            for amplitude in self._amplitudes():
                is_fixed = not amplitude.get_params(floating=True)
                if is_fixed and float(value_of(amplitude)) != 0:
                    return True
        return False
