"""Background plus effective signals: the paper's setup2."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ParameterLike, is_unnamed, require_same_observable, require_same_window
from .._math.bases import MAX_DEGREE
from .._math.window import Window, resolving_mesh
from .._pdf_parts.arguments import as_parameters, value_of
from .._pdf_parts.curves.curve import Curve, bin_integrals, real
from .._pdf_parts.curves.smooth import Polynomial, Scaled
from .._pdf_parts.curves.total import Total
from .._pdf_parts.sharing import once_per_graph
from .._warnings import warn
from ._background import SeenBackground, extended_window, shape_and_yield
from ._base import EventsPDF
from ._signal import EffectiveSignal

_ASIMOV_CELLS = 256


class F2FTotalPDF(EventsPDF):
    """A background plus signed signals and a polynomial remainder. It is extended and never negative.

    Parameters
    ----------
    signal : effective signal, or a list of them
        `FourierEffectiveSignal` or `PublishedEffectiveSignal`, on the background's window.
    background : zfit PDF
        Any extended, unbinned, one-dimensional PDF. Its space is the window.
    remainder : sequence of float or zfit parameter, optional
        Coefficients ``r_j``, in events, of ``(1/L) sum_j r_j P_j(t)``, for what the background misses.
        ``P_j`` are Legendre polynomials and t runs from -1 to 1 across the window, so ``r_0`` is the
        remainder's yield.
    name, label : str, optional
        As for any zfit PDF.

    Notes
    -----
    At parameter values where the sum would be negative somewhere, the background is raised until it is not
    and `is_physical` is false. There, and where the components cancel to within 0.5%, every zfit loss also
    pays a penalty, which shows in `get_yield` and `pdf`. A fit thus ends on the physical side.

    In a loss that is not extended only ratios of yields matter. The background's yield then keeps its
    value and sets the unit of `n_sym` and `n_asym`, unless one of those is fixed and not zero.
    """

    def __init__(
        self,
        signal: EffectiveSignal | Sequence[EffectiveSignal],
        background: ZfitPDF,
        *,
        remainder: Sequence[ParameterLike] = (),
        name: str | None = None,
        label: str | None = None,
        _terms: Sequence[ZfitPDF] = (),
    ) -> None:
        window = extended_window(background)
        self._signals = tuple(signal) if isinstance(signal, list | tuple) else (signal,)
        for each in self._signals:
            _check_signal(each, background, window)
        self._background = background
        self._remainder = as_parameters(remainder, "remainder")
        self._terms = tuple(_terms)  # extended PDFs: a fit's terms beside its background and its remainder
        if not (self._signals or self._remainder):
            raise ValueError("signal is an empty list; give at least one, or a remainder.")
        if len(self._remainder) > MAX_DEGREE + 1:
            raise ValueError(f"remainder may have at most {MAX_DEGREE + 1} coefficients.")
        named = [pdf.space for pdf in (background, *self._signals) if not is_unnamed(pdf.obs[0])]
        super().__init__(
            named[0] if named else background.space,
            {f"r{order}": value for order, value in enumerate(self._remainder)},
            parts=[*self._signals, *self._terms, *(term.get_yield() for term in self._terms)],
            background=background,
            title="total" if self._signals else "background",
            arguments={"signal": self._signals, "background": background, "remainder": self._remainder}
            | ({"_terms": self._terms} if self._terms else {}),
            name=name,
            label=label,
        )
        if self._signals:
            self._plot_with(self._components)

    @property
    def signals(self) -> tuple[EffectiveSignal, ...]:
        """The effective signals."""
        return self._signals

    @property
    def background(self) -> ZfitPDF:
        """The background."""
        return self._background

    @property
    def is_physical(self) -> bool:
        """Whether the components add up to a non-negative density at the present parameter values."""
        return not bool(self._is_negative(self._curve(), self._window))

    def get_models(self, names: None = None) -> list[ZfitPDF]:
        """Return the extended PDFs that add up to it, as a ``SumPDF`` does. ``compute_sweights`` needs them.

        hepstats keys its sWeights by their yields, such as ``signal.get_yield()``. That is the number of
        events in the window, where `n_sym` counts the tails beyond it too.

        Parameters
        ----------
        names : None
            As in zfit, which supports no other value.

        Returns
        -------
        list of zfit PDF
            The signals, and then the background. With a remainder, the last is the sum of both.

        Warns
        -----
        F2FWarning
            If a signal holds interference, since its sWeights then have no meaning.
        """
        if names is not None:
            raise ValueError("names is not supported. Use the attributes signals and background.")
        warn(
            f"The signal with the yield {signal.get_yield().name} is no plain peak. Interference belongs to "
            "neither signal nor background, so sWeights from this model have no meaning. Take them from a "
            "variable with no interference, such as a B mass. To draw the parts, use plot.comp."
            for signal in self._signals
            if not signal._is_plain_peak()
        )
        return self._components()

    def _components(self) -> list[ZfitPDF]:
        is_background_alone = not (self._remainder or self._terms)
        return [*self._signals, self._background if is_background_alone else self._without_signals]

    @cached_property
    def _without_signals(self) -> F2FTotalPDF:
        """The background with the remainder, which alone may have no yield. Its yield is a lasting key."""
        if not self._signals:
            return self
        return self.copy(signal=[], remainder=self._remainder or [0.0], name=None, label=None)

    def to_binneddata(self) -> zfit.data.BinnedData:
        """Return the expected events in bins that resolve every signal. hepstats takes them as Asimov data.

        Returns
        -------
        zfit.data.BinnedData
        """
        curve = self._curve()
        edges = np.unique(resolving_mesh(curve.features, self._window, _ASIMOV_CELLS))
        space = self.space.with_binning(zfit.binned.VariableBinning(edges, name=self.obs[0]))
        return zfit.data.BinnedData.from_tensor(space, bin_integrals(curve.unguarded, real(edges)))

    @once_per_graph
    def _curve(self) -> Total:
        # The other smooth terms take the background's way through the detector.
        background = self._background
        is_seen = isinstance(background, SeenBackground)
        window = background._true_window if is_seen else self._window
        signals = [signal._curve() for signal in self._signals]
        smooth: list[Curve] = [Scaled(*shape_and_yield(term, window)) for term in self._terms]
        if self._remainder:
            smooth.append(Polynomial(list(map(value_of, self._remainder)), window))
        if is_seen:
            smooth = [background._seen(curve) for curve in smooth]
        return Total(shape_and_yield(background, self._window), [*signals, *smooth], self._window)

    def _area(self, curve: Any) -> tf.Tensor:
        return curve.events

    def _penalty(self, curve: Any) -> tf.Tensor:
        return curve.penalty()

    def _is_negative(self, curve: Any, window: Window) -> tf.Tensor:
        return curve.lift > 1e-9 * curve.events

    def _amplitudes(self) -> list[ZfitParameter]:
        of_signals = [value for signal in self._signals for value in signal._amplitudes()]
        return [*of_signals, *self._remainder, *(term.get_yield() for term in self._terms)]


def _check_signal(signal: Any, background: ZfitPDF, window: Window) -> None:
    if not isinstance(signal, EffectiveSignal):
        raise TypeError(
            "signal must be an unbinned FourierEffectiveSignal or PublishedEffectiveSignal, or a list of "
            f"them, not {type(signal).__name__}."
        )
    require_same_window(signal._window, "signal", window, "background")
    require_same_observable(signal.obs[0], "signal", background.obs[0], "background")
