"""From the arguments of a fit to a traced model and its parameters."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitPDF

from .._cache import RecentlyUsed
from .._input.arguments import as_count, pdf_window
from .._series.curve import Window
from .._series.modulated import effective_signal
from .._series.smooth import Polynomial, Sum
from .._series.total import Total
from ..pdf import F2FTotalPDF, FourierEffectiveSignal
from ..pdf._background import MAX_DEGREE
from ..pdf._resolution import FixedGaussian, Resolution, ResolutionLike, as_resolution, require_resolvable
from .background import YIELD, background_part
from .compiled import CompiledModel
from .parameters import GAMMA, N_ASYM, N_SYM, SIGNAL_NAMES, Constraint, M, Parameters, Slot, among, borrowed
from .resonance import mass_slot, width_slot

_traced_models: RecentlyUsed[CompiledModel] = RecentlyUsed(16)


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments that say what is fitted. A `signed` model has no background, and may go negative."""

    background: ZfitPDF
    resolution: ResolutionLike = None
    m: Any = None
    gamma: Any = None
    remainder: int | None = None
    envelope: bool = False
    signed: bool = False


class FitModel:
    """Background, one resonance and a remainder, ready to be fitted. `events` is the size of the data.

    Unless it is `searching`, the mass, the width and the resolution are held wherever they are put.

    Tracing takes far longer than a fit, so traced models are kept, and shared between models of one form.
    """

    def __init__(self, options: ModelOptions, events: float, *, searching: bool = True) -> None:
        self.options, self._searching = options, searching
        self.window = pdf_window(options.background, "background")
        if not isinstance(options.envelope, bool | np.bool_):
            raise TypeError("envelope must be True or False; the fit takes it from the background.")
        mass = mass_slot(options.m, self.window)
        self.resolution: Resolution = as_resolution(options.resolution, mass.start)
        require_resolvable(self.resolution.sigma(mass.start), "resolution", self.window)
        width = width_slot(options.gamma, self.window, smeared=self.resolution.sigma(mass.start) > 0)
        slots = [mass, width, Slot("n_sym", 0.0), Slot("n_asym", 0.0)]

        def add(more: list[Slot]) -> range:
            slots.extend(more)
            return range(len(slots) - len(more), len(slots))

        n_remainder = (
            0 if options.remainder is None else as_count(options.remainder, "remainder", 0, MAX_DEGREE) + 1
        )
        # Signed models of every degree share one graph, with the higher terms held at zero.
        n_terms = MAX_DEGREE + 1 if options.signed else n_remainder
        self._terms = add([Slot(f"r{order}", 0.0, floating=order < n_remainder) for order in range(n_terms)])
        self.remainder_indices = self._terms[:n_remainder]

        smearing = _independent(*self.resolution.parts)
        self.background = background_part(options.background, [mass.source, width.source], smearing)
        self.background_indices = add(self.background.slots)
        known = [slot.source for slot in slots]
        self.resolution_indices = add([Slot.of(p) for p in smearing if not among(p, known)])
        # Numbers that travel in the vector, so that one graph serves all their values.
        given = self.window._asdict()
        if isinstance(self.resolution, FixedGaussian):
            given["resolution"] = self.resolution.number
        self._given = add([Slot(name, number, floating=False) for name, number in given.items()])

        constraints = [
            each._replace(indices=[self.background_indices[index] for index in each.indices])
            for each in self.background.constraints
        ]
        if n_remainder and not options.signed:
            # A remainder can trade places with a floating background without end. This very loose
            # tie stops it.
            tie = np.eye(n_remainder) / events
            constraints.append(
                Constraint(self.remainder_indices, np.zeros(n_remainder), tie, measurement=False)
            )
        if not searching:
            for index in (M, GAMMA, *self.resolution_indices):
                slots[index] = slots[index]._replace(floating=False)
            slots[GAMMA] = slots[GAMMA]._replace(lower=0.0, upper=np.inf)
        self.parameters = Parameters(slots, constraints)
        self.compiled = self._compiled(held=[*self.background.held, *smearing])

    @property
    def yield_index(self) -> int | None:
        """The place of the background's yield, if that is a parameter of its own."""
        names = self.parameters.names
        return names.index(YIELD) if YIELD in names else None

    @property
    def n_smooth_bins(self) -> int:
        """The number of even bins that resolve the background and the remainder."""
        return max(
            64, 4 * int(self.parameters.only([*self.background_indices, *self.remainder_indices]).sum())
        )

    def require_enough(self, size: int, what: str) -> None:
        """Refuse data with fewer numbers than the parameters that they must determine."""
        needed = int(self.parameters.floating.sum() - self.parameters.measured.sum())
        if size < needed:
            raise ValueError(f"data has {size} {what} in the window, fewer than the {needed} parameters.")

    def without_signal(self, values: np.ndarray) -> np.ndarray:
        """Return the values with both amplitudes at zero."""
        return np.where(self.parameters.only([N_SYM, N_ASYM]), 0.0, values)

    def background_alone(self, values: np.ndarray) -> np.ndarray:
        """Return the values with both amplitudes and the remainder at zero."""
        return np.where(self.parameters.only(self.remainder_indices), 0.0, self.without_signal(values))

    def expected_counts(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the events in each bin, leaving the caller's parameters alone."""
        with borrowed(self.compiled.variables):
            return self.compiled.counts(values, edges).values

    def total_and_background(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the total density and the density less the resonance, leaving parameters alone."""
        with borrowed(self.compiled.variables):
            total = self.compiled.density(values, x)
            return total, total - self.compiled.curve(tf.constant(values)).signed[0].density(x).numpy()

    def as_zfit(self, values: np.ndarray, errors: np.ndarray) -> tuple[F2FTotalPDF, list[Any]]:
        """Return the model on the caller's objects, and the zfit parameter or number behind each slot."""
        behind = [
            slot.source if slot.source is not None else _new_parameter(slot, value, error)
            for slot, value, error in zip(self.parameters.slots, values, errors, strict=True)
        ]
        background = self.background.as_zfit([behind[index] for index in self.background_indices])
        m, gamma, n_sym, n_asym = behind[: len(SIGNAL_NAMES)]
        envelope = background if self.options.envelope else None
        signal = FourierEffectiveSignal(
            m, gamma, n_sym, n_asym, background.space, resolution=self.options.resolution, envelope=envelope
        )
        return F2FTotalPDF(signal, background, remainder=[behind[i] for i in self.remainder_indices]), behind

    def _curve(self, values: tf.Tensor, amplitudes: tuple[tf.Tensor, tf.Tensor] | None) -> Total | Sum:
        low, high, *sigma = tf.unstack(tf.stop_gradient(values)[self._given.start :])
        window, resolution, part = Window(low, high), self.resolution, self.background_indices
        if isinstance(resolution, FixedGaussian):
            resolution = FixedGaussian(*sigma, relative=resolution.relative)
        background = self.background.curve(values[part.start : part.stop], window)
        # Gradients that no fit needs are left out of the graph.
        m, gamma = (
            values[index] if self._searching else tf.stop_gradient(values[index]) for index in (M, GAMMA)
        )
        n_sym, n_asym = amplitudes or (values[N_SYM], values[N_ASYM])
        envelope = background.shape if self.options.envelope else None
        signed = [effective_signal(m, gamma, n_sym, n_asym, resolution.kernel(m), envelope, window)]
        if self._terms:
            signed.append(Polynomial(tf.unstack(values[self._terms.start : self._terms.stop]), window))
        return Sum(signed) if self.options.signed else Total(background, signed, window)

    def _compiled(self, held: list[zfit.Parameter]) -> CompiledModel:
        options, slots = self.options, self.parameters.slots
        places = {index: slot.source for index, slot in enumerate(slots) if among(slot.source, held)}
        if isinstance(self.resolution, FixedGaussian):
            smearing: Hashable = "fraction" if self.resolution.relative else "sigma"
        else:
            smearing = None if type(self.resolution) is Resolution else id(options.resolution)
        # A graph holds the limits of the parameters that it reads as constants.
        limits = tuple(
            (index, id(slots[index].source), slots[index].lower, slots[index].upper) for index in places
        )
        form = len(self._terms), bool(options.envelope), options.signed, self._searching
        key = self.background.key, smearing, self.resolution.fingerprint, limits, form

        def build() -> CompiledModel:
            parts = (
                p
                for part in self.resolution.parts
                if isinstance(part, ZfitPDF)
                for p in part.get_params(floating=None, autograd=False)
            )
            numerical = [*self.background.without_gradient, *parts]
            # The bound method keeps alive the objects whose ids are in the key.
            return CompiledModel(
                self._curve, len(slots), places, {i for i, p in places.items() if among(p, numerical)}
            )

        return _traced_models.get(key, build)


def _independent(*parts: Any) -> list[zfit.Parameter]:
    found = (p for part in parts for p in part.get_params(floating=None, is_yield=False))
    return list({id(p): p for p in found}.values())


def _new_parameter(slot: Slot, value: float, error: float) -> Any:
    if not slot.floating:
        return float(value)
    lower, upper = (None if np.isinf(limit) else limit for limit in (slot.lower, slot.upper))
    parameter = zfit.Parameter(slot.name.replace(" ", "_"), value, stepsize=error if error > 0 else None)
    # Set afterwards, since zfit refuses to create a parameter at its limit.
    parameter.lower, parameter.upper = lower, upper
    return parameter
