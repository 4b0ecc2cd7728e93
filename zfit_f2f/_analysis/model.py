"""From the arguments of a fit to a traced model and its parameters."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._series.curve import Window
from ..pdf import F2FTotalPDF, FourierEffectiveSignal, SmoothBackground
from ..pdf._arguments import as_count, as_parameter, as_range, is_number, pdf_window, unique_name
from ..pdf._background import MAX_DEGREE, WithYield
from ..pdf._resolution import Resolution, ResolutionLike, as_resolution
from .compiled import CompiledModel
from .parameters import SIGNAL_NAMES, Constraint, Parameters, Slot, borrowed

# With no resolution, a spike on any one event has an unbounded likelihood, so the width needs a floor.
_NARROWEST_UNSMEARED = 1e-7  # of the window
_MODELS_KEPT = 16


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments that say what is fitted."""

    background: ZfitPDF
    resolution: ResolutionLike = None
    m: Any = None
    gamma: Any = None
    remainder: int | None = None
    envelope: bool = False


class _Traced(NamedTuple):
    compiled: CompiledModel
    options: ModelOptions  # keeps alive the objects whose ids are in the key


_traced_models: OrderedDict[Hashable, _Traced] = OrderedDict()
_cache_lock = threading.Lock()


class FitModel:
    """Background, one resonance and a remainder, ready to be fitted.

    Tracing takes far longer than a fit, so traced models are kept. Where it can, the traced model holds
    stand-ins for the caller's parameters and numbers, and then serves every model of the same form.
    """

    def __init__(self, options: ModelOptions, events: float) -> None:
        self.options = options
        self.window = pdf_window(options.background, "background")
        if not isinstance(options.envelope, bool | np.bool_):
            raise TypeError("envelope must be True or False; the fit takes it from the background.")
        remainder = options.remainder
        self._n_remainder = 0 if remainder is None else as_count(remainder, "remainder", 0, MAX_DEGREE) + 1

        mass = _mass_slot(options.m, self.window)
        self.resolution: Resolution = as_resolution(options.resolution, mass.start)
        width = _width_slot(options.gamma, self.window, smeared=self.resolution.sigma(mass.start) > 0)
        slots = [mass, width, Slot("n_sym", 0.0), Slot("n_asym", 0.0)]
        slots += [Slot(f"r{order}", 0.0) for order in range(self._n_remainder)]
        self.remainder_indices = range(4, len(slots))

        background = options.background
        self._background_sources = self._sources(background)
        self.background_indices = range(len(slots), len(slots) + len(self._background_sources))
        slots += [Slot.of(source, self._background_name(source)) for source in self._background_sources]
        self._own_yield = not background.is_extended
        if self._own_yield:
            self.background_indices = range(self.background_indices.start, len(slots) + 1)
            slots.append(Slot("background yield", 1.0, lower=0.0))

        known = [slot.source for slot in slots]
        self._resolution_sources = [p for p in _independent(*self.resolution.parts) if not _among(p, known)]
        self.resolution_indices = range(len(slots), len(slots) + len(self._resolution_sources))
        slots += map(Slot.of, self._resolution_sources)
        if self._has_plain_sigma:
            slots.append(Slot("sigma", float(options.resolution), floating=False))  # type: ignore[arg-type]
        # A remainder can trade places with a floating background without end. This very loose tie stops it.
        constraints = [Constraint(self.remainder_indices, np.eye(self._n_remainder) / events, False)]
        self.parameters = Parameters(slots, constraints if self._n_remainder else [])
        self.compiled = _cached(self._key(), lambda: _Traced(self._trace(), options)).compiled

    @property
    def yield_index(self) -> int | None:
        """The place of the background's yield, if that is a parameter of its own."""
        names = self.parameters.names
        return names.index("background yield") if "background yield" in names else None

    def expected_counts(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the events in each bin, leaving the caller's parameters alone."""
        with borrowed(self.compiled.variables):
            return self.compiled.counts(values, edges).values

    def total_and_background(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the total density and the density with no resonance, leaving parameters alone."""
        with borrowed(self.compiled.variables):
            total = self.compiled.density(values, x)
            return total, total - self.compiled.model.signals[0].ext_pdf(x).numpy()

    def as_zfit(self, values: np.ndarray, errors: np.ndarray) -> tuple[F2FTotalPDF, list[Any]]:
        """Return the model on the caller's objects, and the zfit parameter or number behind each slot."""
        parameters = [
            slot.source if slot.source is not None else _new_parameter(slot, value, error)
            for slot, value, error in zip(self.parameters.slots, values, errors, strict=True)
        ]
        return self._assemble(parameters, self.options.background, self.options.resolution), parameters

    @property
    def _has_plain_sigma(self) -> bool:
        return is_number(self.options.resolution) and self.options.resolution != 0

    @property
    def _background_has_stand_in(self) -> bool:
        background = self.options.background
        if type(background) is not SmoothBackground:
            return False
        own = [background.get_yield(), *background.params.values()]
        others = [*_independent(*self.resolution.parts), self.options.m, self.options.gamma]
        plain = all(p.independent or not p.params for p in own)
        return plain and len(set(map(id, own))) == len(own) and not any(_among(p, others) for p in own)

    def _sources(self, background: ZfitPDF) -> list[ZfitParameter]:
        if self._background_has_stand_in:
            return [background.get_yield(), *background.params.values()]
        signal = [self.options.m, self.options.gamma]
        return [p for p in background.get_params(floating=None, is_yield=None) if not _among(p, signal)]

    def _background_name(self, source: ZfitParameter) -> str | None:
        background = self.options.background
        if source is background.get_yield():
            return "background yield"
        if isinstance(background, SmoothBackground):
            return next((f"background {key}" for key, p in background.params.items() if p is source), None)
        return None

    def _key(self) -> Hashable:
        options, background = self.options, self.options.background
        if self._background_has_stand_in:
            shape: Hashable = (self.window, background.degree, background.log)
        else:
            shape = id(background)
        smearing = "sigma" if self._has_plain_sigma else id(options.resolution) if self._is_smeared else None
        # A graph holds the limits of the parameters that it reads as constants.
        held = tuple((id(s.source), s.lower, s.upper) if s else None for s in self._held_slots())
        return shape, smearing, held, bool(options.envelope)

    @property
    def _is_smeared(self) -> bool:
        return type(self.resolution) is not Resolution

    def _held_slots(self) -> list[Slot | None]:
        """Return each slot whose own zfit parameter is in the traced model, and None for the others."""
        stand_ins = self.background_indices if self._background_has_stand_in else ()
        return [
            None if slot.source is None or index in stand_ins else slot
            for index, slot in enumerate(self.parameters.slots)
        ]

    def _trace(self) -> CompiledModel:
        variables = [
            held.source if held else zfit.Parameter(unique_name("stand_in"), slot.start)
            for slot, held in zip(self.parameters.slots, self._held_slots(), strict=True)
        ]
        background = self.options.background
        if self._background_has_stand_in:
            events, *coefficients = (variables[index] for index in self.background_indices)
            background = background.copy(coeffs=coefficients, extended=events)
        resolution = variables[-1] if self._has_plain_sigma else self.options.resolution
        return CompiledModel(self._assemble(variables, background, resolution), variables)

    def _assemble(self, parameters: list[Any], background: ZfitPDF, resolution: Any) -> F2FTotalPDF:
        if self._own_yield:
            background = WithYield(background, parameters[self.background_indices[-1]])
        m, gamma, n_sym, n_asym = parameters[: len(SIGNAL_NAMES)]
        envelope = background if self.options.envelope else None
        signal = FourierEffectiveSignal(
            m, gamma, n_sym, n_asym, background.space, resolution=resolution, envelope=envelope
        )
        return F2FTotalPDF(signal, background, remainder=[parameters[i] for i in self.remainder_indices])


def _cached(key: Hashable, build: Callable[[], _Traced]) -> _Traced:
    with _cache_lock:
        _traced_models[key] = _traced_models.pop(key) if key in _traced_models else build()
        while len(_traced_models) > _MODELS_KEPT:
            _traced_models.popitem(last=False)
        return _traced_models[key]


def _independent(*parts: Any) -> list[zfit.Parameter]:
    found = (p for part in parts for p in part.get_params(floating=None, is_yield=False))
    return list({id(p): p for p in found}.values())


def _among(parameter: Any, others: list[Any]) -> bool:
    # `==` on zfit parameters compares tensors.
    return any(parameter is other for other in others)


def _new_parameter(slot: Slot, value: float, error: float) -> Any:
    if not slot.floating:
        return float(value)
    lower, upper = (None if np.isinf(limit) else limit for limit in (slot.lower, slot.upper))
    parameter = zfit.Parameter(slot.name.replace(" ", "_"), value, stepsize=error if error > 0 else None)
    # Set afterwards, since zfit refuses to create a parameter at its limit.
    parameter.lower, parameter.upper = lower, upper
    return parameter


def _given(argument: Any, name: str) -> Slot | Window | None:
    if argument is None:
        return None
    if isinstance(argument, zfit.Parameter):
        return Slot.of(as_parameter(argument, name, "positive" if name == "m" else "non-negative"), name)
    if isinstance(argument, tuple | list | np.ndarray):
        return as_range(argument, name)
    raise TypeError(
        f"{name} must be None, (low, high) or a zfit.Parameter, not {type(argument).__name__}. "
        f'To fix it, pass zfit.Parameter("{name}", value, floating=False).'
    )


def _mass_slot(argument: Any, window: Window) -> Slot:
    given = _given(argument, "m")
    smallest = 1e-9 * window.length
    if isinstance(given, Slot):
        return given._replace(lower=max(given.lower, min(smallest, given.start)))
    low, high = given or window
    if high <= smallest:
        raise ValueError(f"m must be positive, but its range is ({low:g}, {high:g}).")
    if high <= window.low or low >= window.high:
        raise ValueError(
            f"m is limited to ({low:g}, {high:g}), outside the window ({window.low:g}, {window.high:g})."
        )
    low = max(low, smallest)
    return Slot("m", (max(low, window.low) + min(high, window.high)) / 2, low, high)


def _width_slot(argument: Any, window: Window, *, smeared: bool) -> Slot:
    given = _given(argument, "gamma")
    floor = 0.0 if smeared else _NARROWEST_UNSMEARED * window.length
    if isinstance(given, Slot):
        if given.start == 0 and not smeared:
            raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
        return given._replace(lower=max(given.lower, min(floor, given.start)))
    low, high = given or (0.0, window.length)
    if low < 0:
        raise ValueError(f"gamma must be non-negative, but its range starts at {low:g}.")
    low = max(low, min(floor, high / 1e3))
    return Slot("gamma", (low + high) / 2, low, high)
