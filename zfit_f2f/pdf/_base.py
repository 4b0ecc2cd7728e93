"""The bridge from a curve of the series layer to a zfit PDF. zfit's subclassing hooks live here."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._math.window import Window
from .._pdf_parts.arguments import is_one_range, known_limits, value_of, window_of
from .._pdf_parts.curves.curve import Curve, integral, is_negative_somewhere, quantiles, real
from .._pdf_parts.private_names import HookedPDF, with_values
from ._binned import BinnedCurvePDF
from ._derived import Derived

_NEGATIVE_SAMPLE = "Cannot sample: at these parameter values the density is negative within the limits."


def ranges_of(space: zfit.Space) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """Return the limits of each range of a space. They may be symbolic."""
    return [
        (tf.reshape(real(low), []), tf.reshape(real(high), [])) for low, high in (s.v1.limits for s in space)
    ]


def _is_set(norm: Any) -> bool:
    return norm is not False and norm is not None and norm.has_limits


class CurvePDF(HookedPDF):
    """An extended PDF whose shape is `_curve()`.

    `parts` are the PDFs and parameters that it depends on beside `params`, and `arguments` rebuild it.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # zfit's metaclass would show (*args, obs=None, **kwargs) in help() and in a notebook's tooltips.
        _, *arguments = inspect.signature(cls.__init__).parameters.values()
        cls.__signature__ = inspect.Signature([each for each in arguments if not each.name.startswith("_")])

    def __init__(
        self,
        obs: zfit.Space,
        params: Mapping[str, ZfitParameter],
        *,
        extended: ZfitParameter | None,
        parts: Iterable[ZfitPDF | ZfitParameter] = (),
        arguments: Mapping[str, Any],
        name: str | None,
        label: str | None,
    ) -> None:
        self._window = window_of(obs, "obs")
        self._parts = tuple(parts)
        self._arguments = {**arguments, "name": name, "label": label}
        super().__init__(
            obs=obs, params=dict(params), extended=extended, name=name or type(self).__name__, label=label
        )
        self._depend_on(self._parts)

    def _curve(self) -> Curve:
        raise NotImplementedError

    def _area(self, curve: Curve) -> tf.Tensor:
        """Integrate the curve over the window."""
        return integral(curve, *self._window)

    def _events_per_area(self, curve: Curve, norm: Any = None) -> tf.Tensor:
        """Return the factor from the curve to events, when the yield refers to `norm`."""
        return value_of(self.get_yield()) / self._normalisation(curve, self.space if norm is None else norm)

    def _penalty(self, curve: Curve) -> tf.Tensor | None:
        """Return what a loss must add to keep the density physical, if that is a concern."""
        return None

    def _is_negative(self, curve: Curve, window: Window) -> tf.Tensor:
        return is_negative_somewhere(curve, window)

    def _is_window(self, space: Any) -> bool:
        return _is_set(space) and is_one_range(space) and known_limits(space) == self._window

    def _integral(self, curve: Curve, limits: zfit.Space) -> tf.Tensor:
        if self._is_window(limits):
            return self._area(curve)
        return sum(integral(curve, low, high) for low, high in ranges_of(limits))

    def _normalisation(self, curve: Curve, norm: Any) -> tf.Tensor:
        return self._integral(curve, norm) if _is_set(norm) else real(1.0)

    @zfit.supports()
    def _unnormalized_pdf(self, x: zfit.Data) -> tf.Tensor:
        return self._pdf(x, False)

    @zfit.supports(norm=True, multiple_limits=True)
    def _pdf(self, x: zfit.Data, norm: Any) -> tf.Tensor:
        curve = self._curve()
        scale = self._normalisation(curve, norm)
        penalty = self._penalty(curve)
        if penalty is not None:
            # The yield grows by the same factor, so an extended loss rises by exactly the penalty.
            scale *= 1 + tf.math.divide_no_nan(penalty, self._area(curve))
        return curve.density(_column(x)) / scale

    @zfit.supports(norm=True, multiple_limits=True)
    def _ext_pdf(self, x: zfit.Data, norm: Any) -> tf.Tensor:
        curve = self._curve()
        return curve.density(_column(x)) * self._events_per_area(curve, norm)

    @zfit.supports(norm=True, multiple_limits=True)
    def _ext_log_pdf(self, x: zfit.Data, norm: Any) -> tf.Tensor:
        return tf.math.log(self._ext_pdf(x, norm))

    @zfit.supports(norm=True, multiple_limits=True)
    def _analytic_integrate(self, limits: zfit.Space, norm: Any) -> tf.Tensor:
        curve = self._curve()
        return self._integral(curve, limits) / self._normalisation(curve, norm)

    def ext_integrate(
        self, limits: Any, norm: Any = None, *, options: Any = None, params: Any = None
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
        limits, norm = self._checked_spaces(limits, norm)
        with with_values(self, params):
            curve = self._curve()
            return tf.reshape(self._integral(curve, limits) * self._events_per_area(curve, norm), [1])

    def log_normalization(self, norm: Any, *, options: Any = None, params: Any = None) -> tf.Tensor:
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

    def sample(self, n: Any = None, limits: Any = None, *, x: Any = None, params: Any = None) -> zfit.Data:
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
            if _NEGATIVE_SAMPLE not in error.message:
                raise
            raise ValueError(_NEGATIVE_SAMPLE) from None

    def _sample_size(self, limits: zfit.Space) -> tf.Tensor:
        # zfit would draw the whole yield, even within part of the window.
        expected = tf.nn.relu(self.ext_integrate(limits)[0])
        return tf.cast(zfit.z.random.poisson(lam=expected, shape=(), dtype=tf.float64), tf.int32)

    @zfit.supports()
    def _sample(self, n: tf.Tensor, limits: zfit.Space) -> tf.Tensor:
        curve, window = self._curve(), window_of(limits, "limits")
        check = tf.debugging.Assert(tf.logical_not(self._is_negative(curve, window)), [_NEGATIVE_SAMPLE])
        with tf.control_dependencies([check]):
            uniform = zfit.z.random.uniform(shape=tf.reshape(n, [1]), dtype=tf.float64)
            return quantiles(curve, window, uniform)[:, None]

    def to_binned(
        self,
        space: Any,
        extended: Any = None,
        norm: Any = None,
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
        if not isinstance(space, zfit.interface.ZfitSpace):
            space = self.space.with_binning(space)
        if not space.is_binned:
            raise ValueError("space has no binning.")
        own_yield = extended is None
        if own_yield:
            limits = space.with_binning(None)
            extended = self.get_yield()
            if not self._is_window(limits):
                inputs = self.get_params(floating=None, is_yield=None)
                extended = Derived("binned_yield", lambda: self.ext_integrate(limits)[0], inputs)
        return BinnedCurvePDF(self, space, extended, own_yield=own_yield, norm=norm, name=name, label=label)

    def copy(self, **overrides: Any) -> Any:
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
        return type(self)(**{**self._arguments, **overrides})

    def _stored_arguments(self) -> dict[str, Any]:
        return self._arguments

    def _further_params(self, is_yield: bool | None, **options: Any) -> list[Any]:
        return (
            [] if is_yield is True else [part.get_params(is_yield=False, **options) for part in self._parts]
        )


class EventsPDF(CurvePDF):
    """A PDF whose curve is in events, so that its yield follows from its parameters and may have any sign.

    That yield is named after the PDF's name or label, or else after `title`, since sWeights are keyed by it.
    """

    def __init__(
        self,
        obs: zfit.Space,
        params: Mapping[str, ZfitParameter],
        *,
        parts: Iterable[ZfitPDF | ZfitParameter] = (),
        background: ZfitPDF | None = None,
        title: str,
        **options: Any,
    ) -> None:
        self._yield_source = background
        parts = (*parts, *([] if background is None else [background]))
        inputs = dict.fromkeys(params.values())
        for part in parts:
            # The yield of a PDF that only lends its shape must not float along.
            is_yield = None if part is background else False
            inputs |= dict.fromkeys(part.get_params(floating=None, is_yield=is_yield))
        title = options["name"] or options["label"] or title
        extended = Derived(f"{title}_yield", self._penalised_area, inputs, owner=self)
        super().__init__(obs, params, extended=extended, parts=parts, **options)

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return the parameters, other than a background's yield, that are in events."""
        raise NotImplementedError

    def _penalised_area(self) -> tf.Tensor:
        curve = self._curve()
        penalty = self._penalty(curve)
        return self._area(curve) if penalty is None else self._area(curve) + penalty

    def _events_per_area(self, curve: Curve, norm: Any = None) -> tf.Tensor:
        if norm is None or self._is_window(norm):
            return real(1.0)
        return self._area(curve) / self._normalisation(curve, norm)

    def _further_params(self, is_yield: bool | None, **options: Any) -> list[Any]:
        further = super()._further_params(is_yield, **options)
        # Without a yield only ratios are measured. The background's yield then stays put and sets the unit,
        # unless a fixed amplitude has set it already.
        if is_yield is False and self._yield_source is not None and self._has_fixed_amplitude():
            further.append(self._yield_source.get_params(is_yield=None, **options))
        return further

    def _has_fixed_amplitude(self) -> bool:
        with tf.init_scope():
            return any(
                not p.get_params(floating=True) and float(value_of(p)) != 0 for p in self._amplitudes()
            )


def _column(x: zfit.Data) -> tf.Tensor:
    return tf.reshape(real(x.value()), [-1])
