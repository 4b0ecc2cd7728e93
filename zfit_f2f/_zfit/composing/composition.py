"""Which resonances a caller's loss holds, and how their four quantities follow from its parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from ..._math.differences import differences
from ..._model.parameters import Constraint, Parameter, Parameters, among, unused_name, width_parameter
from ..._model.resolution import Core
from ..._model.resonance import POLE_PARTS
from ..._pdf_parts.arguments import RecentlyUsed, present_value, value_of
from ..._pdf_parts.constraints import prior_of
from ..._pdf_parts.tracing import Traces
from ...pdf import F2FTotalPDF, FourierEffectiveSignal
from ...pdf._template import templates_in
from ..losses.parsed import ParsedLoss
from ..units import RIGHT_FORM, Unit, hidden_unit_of

M, GAMMA, AMPLITUDE_PAIR = 0, 1, slice(2, 4)

_traces: RecentlyUsed[Traces] = RecentlyUsed(8)


def parts_of(pdf: Any) -> list[Any]:
    """Return the PDFs that one is put together from."""
    if isinstance(pdf, F2FTotalPDF):
        return [*pdf.signals, pdf.background]
    return list(getattr(pdf, "pdfs", ()))


def signals_in(pdfs: Iterable[Any]) -> list[FourierEffectiveSignal]:
    """Return the effective signals within some PDFs, each once."""
    found = (
        signal
        for pdf in pdfs
        for signal in ([pdf] if isinstance(pdf, FourierEffectiveSignal) else signals_in(parts_of(pdf)))
    )
    return list({id(each): each for each in found}.values())


def backgrounds_in(pdf: Any) -> Iterator[Any]:
    """Yield the largest parts of a PDF that hold no signal."""
    if not signals_in([pdf]):
        yield pdf
    else:
        for part in parts_of(pdf):
            yield from backgrounds_in(part)


def _quantities_of(signal: FourierEffectiveSignal, hidden: Unit | None) -> list[Any]:
    """Return a signal's mass and width, and its two amplitudes in events."""
    m, gamma, *amplitudes = (signal.params[role] for role in POLE_PARTS)
    if hidden is None:
        return [m, gamma, *amplitudes]
    if not hidden.is_known:
        raise ValueError(
            f"A {type(hidden.model).__name__} gives the signal a yield of its own and changes its shape, so "
            f"the amplitudes cannot be given in events. {RIGHT_FORM} An efficiency can be the "
            "signal's factor."
        )
    are_zero = [not amplitude.get_params() and present_value(amplitude) == 0 for amplitude in amplitudes]
    pairs = zip(amplitudes, are_zero, strict=True)
    return [
        m,
        gamma,
        *(amplitude if is_zero else hidden.in_events(amplitude) for amplitude, is_zero in pairs),
    ]


class SignalGroup(NamedTuple):
    """The signals, by their numbers, that share a mass. The masks hold what moves each of its quantities.

    `own` are all parameters that mean nothing without it.
    """

    signals: list[int]
    mass: np.ndarray
    width: np.ndarray
    amplitudes: np.ndarray
    own: np.ndarray


class Composition:
    """The loss's vector, and after it one entry for each quantity that is no parameter of its own.

    No fit moves those further entries; `completed` computes them. `places` has a row of four for each signal,
    and the first signal is the one to report. Amplitudes count events there, also for a signal that has one
    of the `hidden_units`. The loss's variables must be borrowed.
    """

    def __init__(self, parsed: ParsedLoss, signal: FourierEffectiveSignal) -> None:
        self.parsed, models = parsed, parsed.graph.models
        self.signals = signals_in([signal, *models])
        self.size = len(parsed.variables)
        self.templates = templates_in(*models)
        parameters = list(parsed.parameters)
        self._composed: list[Any] = []
        places: list[int] = []
        self.hidden_units = [hidden_unit_of(signal, models) for signal in self.signals]
        for quantity in itertools.chain(*map(_quantities_of, self.signals, self.hidden_units)):
            index = parsed.index_of(quantity)
            if index is None or (len(places) < len(POLE_PARTS) and index in places):
                floats = parsed.parameters.only(parsed.indices_behind(quantity)).any()
                index = len(parameters)
                parameters.append(
                    Parameter(quantity.name, present_value(quantity), floating=bool(floats), shown=False)
                )
                self._composed.append(quantity)
            places.append(index)
        self.places = np.reshape(places, (-1, len(POLE_PARTS)))
        self.parameters = Parameters(self._described(parameters))
        self.free = self.parameters.only(range(self.size))
        self.constrained = self.parameters.only(np.flatnonzero(parsed.constrained))
        self.in_background = self.behind(*(part for model in models for part in backgrounds_in(model)))
        self.resonances = self._grouped()

    def _described(self, parameters: list[Parameter]) -> list[Parameter]:
        """Return the parameters with a name each, and with limits that keep a width positive."""
        shapes = [p for each in self.templates for p in each._coefficients]
        taken = set(POLE_PARTS)
        theirs = {parameter.name for parameter in parameters}
        for index, parameter in enumerate(parameters):
            if index in self.places[0]:
                parameters[index] = parameter._replace(name=POLE_PARTS[self.places[0].tolist().index(index)])
            elif parameter.source is not None:
                name = unused_name(parameter.name, taken | theirs - {parameter.name}, "parameter ")
                parameters[index] = parameter._replace(name=name, shown=not among(parameter.source, shapes))
                taken.add(name)
        for signal, (m, gamma, *_) in zip(self.signals, self.places, strict=True):
            parameter = parameters[gamma]
            is_smeared = signal._resolution.core(parameters[m].start).sigma > 0
            floor = width_parameter(None, signal._window, smeared=is_smeared or not parameter.floating).lower
            lower = max(parameter.lower, min(floor, parameter.upper / 1e3))
            parameters[gamma] = parameter._replace(
                lower=lower, start=min(max(abs(parameter.start), lower), parameter.upper)
            )
        return parameters

    def _grouped(self) -> list[SignalGroup]:
        def movers(numbers: Sequence[int], *roles: str) -> np.ndarray:
            return self.behind(*(self.signals[number].params[role] for number in numbers for role in roles))

        def loosest(mask: np.ndarray) -> np.ndarray:
            return mask & ~self.constrained if (mask & ~self.constrained).any() else mask

        def share_mass(one: int, other: int) -> bool:
            first, second = (loosest(movers([each], "m")) for each in (one, other))
            if first.any() or second.any():
                return bool((first & second).any())
            return bool(np.ptp(self.parameters.start[self.places[[one, other], M]]) == 0)

        groups: list[list[int]] = []
        for number in range(len(self.signals)):
            if (group := next((each for each in groups if share_mass(each[0], number)), None)) is None:
                groups.append(group := [])
            group.append(number)
        poles, found = movers(range(len(self.signals)), "m", "gamma"), []
        for group in groups:
            amplitudes = movers(group, "n_sym", "n_asym") & ~(poles | self.in_background | self.constrained)
            mass = loosest(movers(group[:1], "m"))
            width = loosest(movers(group, "gamma"))
            own = self.behind(*(self.signals[number] for number in group)) & ~self.in_background
            found.append(SignalGroup(group, mass, width & ~mass, amplitudes, own))
        return found

    def behind(self, *things: Any) -> np.ndarray:
        """Return a mask of the floating parameters that PDFs or parameters are made of."""
        return self.parameters.only(self.parsed.indices_behind(*things))

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Return values whose further entries agree with the parameters."""
        if not self.parameters.floating[self.size :].any():
            return values
        key = id(self.parsed.graph), *map(id, self._composed)
        traces = _traces.get(key, lambda: Traces((self.parsed.graph, self._composed)))
        values = np.concatenate([values[: self.size], *traces.call(self._quantities, values[: self.size])])
        values[self.places[:, GAMMA]] = np.abs(values[self.places[:, GAMMA]])  # only its magnitude enters
        return values

    def _quantities(self, values: tf.Tensor) -> list[tf.Tensor]:
        self.parsed.assign(tf.unstack(values, self.size))
        return [tf.stack([tf.reshape(value_of(each), []) for each in self._composed])]

    def slopes(self, values: np.ndarray, among_them: np.ndarray) -> np.ndarray:
        """Return how all entries change with some parameters, with a column for each parameter."""
        parameters, slopes = self.parameters, np.diag(among_them.astype(float))
        moving = np.flatnonzero(among_them & self.behind(*self._composed))
        if moving.size:
            steps = 1e-6 * np.maximum(
                np.abs(values), 1e-3 * np.minimum(parameters.upper - parameters.lower, 1)
            )
            rows = differences(self.completed, values, steps, parameters, moving)
            slopes[self.size :, moving] = rows.T[self.size :]
        return slopes

    def core(self, number: int, m: float, values: np.ndarray) -> Core:
        """Return the core of one signal's resolution at a mass."""
        resolution = self.signals[number]._resolution
        own = [
            parameter.start if (index := self.parsed.index_of(parameter.source)) is None else values[index]
            for parameter in resolution.parameters
        ]
        return resolution.core(m, np.array(own, float))

    def constraints(self, given: Sequence[Any], values: np.ndarray, *, only_gaussian: bool) -> Parameters:
        """Return the parameters with the loss's constraints, each as a Gaussian near `values`."""
        self.parsed.assign(values[: self.size])
        chosen = (
            each
            for each in given
            if not only_gaussian
            or (
                type(each) is zfit.constraint.GaussianConstraint
                and all(p.independent for p in each.params.values())
            )
        )
        return Parameters(self.parameters, [found for each in chosen if (found := self._placed(each))])

    def _placed(self, constraint: Any) -> Constraint | None:
        prior, weight = prior_of(constraint), self.parsed.graph.constraint_weight
        indices = [self.parsed.index_of(each) for each in prior.sources]
        known = np.array([index is not None for index in indices], bool)
        if not (known.any() and prior.whitening.size):
            return None
        if weight != 1 or not known.all():
            # zfit holds a parameter that is only in an observation, and halves a chi-square's constraints.
            offsets = (np.array(list(map(present_value, prior.sources))) - prior.centre) * ~known
            centre = (
                prior.centre[known] - np.linalg.pinv(prior.whitening[:, known]) @ prior.whitening @ offsets
            )
            whitening = math.sqrt(weight) * prior.whitening[:, known]
            prior = prior._replace(centre=centre, whitening=whitening, value=None)
        placed = prior.on([index for index in indices if index is not None])
        shown = self.parameters.shown[placed.indices]
        if shown.size == len(prior.names):  # a template's coefficients have no names of their own
            placed = placed._replace(
                prior=prior._replace(
                    names=tuple(each * bool(own) for each, own in zip(prior.names, shown, strict=True))
                )
            )
        return placed if shown.any() else placed._replace(prior=None)
