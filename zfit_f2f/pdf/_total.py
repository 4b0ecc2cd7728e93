"""The whole model of a spectrum as a zfit PDF: a background, effective signals and a remainder.

This is "setup2" of the paper (Xia, arXiv:1908.04048). Its density, in events per unit of x, is::

    nu(x) = B(x) + sum_k S_k(x) + (1/L) sum_j r_j P_j(t)

B is the background. Each *effective signal* S_k is a resonance with its interference, and may be negative.
The last sum is the *remainder*, a Legendre series for what B misses. t runs from -1 to 1 across the *window*,
the fitted range of x, whose length is L.

zfit's ``SumPDF`` would divide each part by its yield, which for S_k may be zero, and would let nu go
negative. So `F2FTotalPDF` adds the parts' *curves*, which are densities in events with their antiderivatives.
`Total`, in `_pdf_parts/curves/total.py`, does the sum and guards it. Where nu would be negative, it adds
background (the *lift*), and there and just short of there it gives the loss a *penalty*. The base class
`EventsPDF` answers all of zfit's calls from that one curve.
"""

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

_ASIMOV_CELLS = 256  # of each grid that makes up the Asimov bins: an even one, and one around each peak
_NEGLIGIBLE_LIFT = 1e-9  # of all events: a lift up to this does not count as a negative density


class F2FTotalPDF(EventsPDF):
    """A background plus signed signals and a polynomial remainder. It is extended and never negative.

    Parameters
    ----------
    signal : effective signal, or a list of them
        `FourierEffectiveSignal`, `PropagatorEffectiveSignal` or `PublishedEffectiveSignal`, on the
        background's window.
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
    includes a penalty, which shows in `get_yield` and `pdf`. A fit thus ends on the physical side.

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
        _incoherent: Sequence[ZfitPDF] = (),
    ) -> None:
        window = extended_window(background)
        self._signals = tuple(signal) if isinstance(signal, list | tuple) else (signal,)
        for candidate in self._signals:
            _check_signal(candidate, background, window)
        self._background = background
        self._remainder = as_parameters(remainder, "remainder")
        # Further extended PDFs to add. Our fits pass any terms beside their background and remainder here.
        # The `_terms` take the background's way through the detector, and the `_incoherent` are as measured.
        self._terms = tuple(_terms)
        self._incoherent = tuple(_incoherent)
        self._further = (*self._terms, *self._incoherent)
        if not (self._signals or self._remainder):
            raise ValueError("signal is an empty list; give at least one, or a remainder.")
        if len(self._remainder) > MAX_DEGREE + 1:
            raise ValueError(f"remainder may have at most {MAX_DEGREE + 1} coefficients.")

        # A window that was given as (low, high) has no name, so prefer the space of a part that has one.
        named_spaces = [pdf.space for pdf in (background, *self._signals) if not is_unnamed(pdf.obs[0])]
        space = named_spaces[0] if named_spaces else background.space
        # Of a PDF among the `parts` only the shape counts, so the terms' yields are listed too.
        term_yields = [term.get_yield() for term in self._further]
        arguments = {"signal": self._signals, "background": background, "remainder": self._remainder}
        if self._terms:
            arguments["_terms"] = self._terms
        if self._incoherent:
            arguments["_incoherent"] = self._incoherent
        super().__init__(
            space,
            {f"r{order}": coefficient for order, coefficient in enumerate(self._remainder)},
            parts=[*self._signals, *self._further, *term_yields],
            background=background,
            title="total" if self._signals else "background",
            arguments=arguments,
            name=name,
            label=label,
        )
        if self._signals:
            self._plot_with(self._components)

    @property
    def signals(self) -> tuple[EffectiveSignal, ...]:
        """The effective signals, in the order in which they were given."""
        return self._signals

    @property
    def background(self) -> ZfitPDF:
        """The background as it was given, without the remainder."""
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
        """Return each signal, and then one extended PDF for all the rest."""
        if self._remainder or self._further:
            return [*self._signals, self._without_signals]
        return [*self._signals, self._background]

    @cached_property
    def _without_signals(self) -> F2FTotalPDF:
        """The background plus the remainder and any further terms.

        The remainder is no component by itself, since its yield may be zero. The sum is made only once,
        since users look up their sWeights by its yield.
        """
        if not self._signals:
            return self
        remainder = self._remainder or [0.0]  # the constructor needs a signal or a remainder
        return self.copy(signal=[], remainder=remainder, name=None, label=None)

    def to_binneddata(self) -> zfit.data.BinnedData:
        """Return the expected events in bins that resolve every signal. hepstats takes them as Asimov data.

        Returns
        -------
        zfit.data.BinnedData
        """
        curve = self._curve()
        edges = np.unique(resolving_mesh(curve.features, self._window, _ASIMOV_CELLS))
        binning = zfit.binned.VariableBinning(edges, name=self.obs[0])
        space = self.space.with_binning(binning)
        expected = bin_integrals(curve.unguarded, real(edges))  # the plain sum, with no lift
        return zfit.data.BinnedData.from_tensor(space, expected)

    @once_per_graph
    def _curve(self) -> Total:
        """Build the guarded sum of all parts, at the present parameter values."""
        signals = [signal._curve() for signal in self._signals]
        # A `SeenBackground` is a true shape, multiplied by a factor and folded with a response matrix. The
        # other smooth terms are then defined on its true window, and take the same way through the detector.
        background = self._background
        if isinstance(background, SeenBackground):
            true_curves = self._smooth_curves(background._true_window)
            smooth = [background._seen(curve) for curve in true_curves]
        else:
            smooth = self._smooth_curves(self._window)
        incoherent = [Scaled(*shape_and_yield(part, extended_window(part))) for part in self._incoherent]
        added = [*signals, *smooth, *incoherent]
        return Total(shape_and_yield(background, self._window), added, self._window)

    def _smooth_curves(self, window: Window) -> list[Curve]:
        """Build the further terms and the remainder on `window`, in events."""
        curves: list[Curve] = []
        for term in self._terms:
            shape, events = shape_and_yield(term, window)
            curves.append(Scaled(shape, events))
        if self._remainder:
            coefficients = [value_of(coefficient) for coefficient in self._remainder]
            curves.append(Polynomial(coefficients, window))
        return curves

    # In the next three methods `curve` is the `Total` of `_curve`. An override may not narrow its type.

    def _area(self, curve: Any) -> tf.Tensor:
        """Return the events in the window, with those of the lift."""
        return curve.events

    def _penalty(self, curve: Any) -> tf.Tensor:
        """Return what a loss must add; zero unless the plain sum is negative or nearly so."""
        return curve.penalty()

    def _is_negative(self, curve: Any, window: Window) -> tf.Tensor:
        """Tell whether the sum needs a lift. That is judged on the PDF's whole window, whatever `window`."""
        return curve.lift > _NEGLIGIBLE_LIFT * curve.events

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return all parameters that count events, but for the background's yield."""
        of_signals = [amplitude for signal in self._signals for amplitude in signal._amplitudes()]
        term_yields = [term.get_yield() for term in self._further]
        return [*of_signals, *self._remainder, *term_yields]


def _check_signal(signal: object, background: ZfitPDF, window: Window) -> None:
    """Refuse anything but an effective signal on the background's `window`, and in its observable."""
    if not isinstance(signal, EffectiveSignal):
        raise TypeError(
            "signal must be an unbinned FourierEffectiveSignal, PropagatorEffectiveSignal or "
            f"PublishedEffectiveSignal, or a list of them, not {type(signal).__name__}."
        )
    require_same_window(signal._window, "signal", window, "background")
    require_same_observable(signal.obs[0], "signal", background.obs[0], "background")
