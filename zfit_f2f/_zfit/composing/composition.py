"""Which resonances a caller's loss holds, and how their quantities follow from its parameters.

A *signal* is one `DetectedSignal` within the loss's models. It has four *quantities*: the mass `m`, the width
`gamma`, and the amplitudes `n_sym` and `n_asym`. A propagator has more: its ratios, which with m and gamma
make its *line shape*, and the amplitude `n_cross`. A *resonance* is a group of signals that share a mass,
such as one particle seen in several channels.

In a loss of the caller's own, a quantity need not be a parameter. It may be *composed*: any function q(theta)
of the loss's variables theta, such as ``m = m_0 + shift`` or ``n_sym = strength * cos(phase)``. The search,
the errors and the result still need to find each quantity at an index of one vector. So a `Composition`
extends the loss's vector:

    values = [theta_0, ..., theta_(size - 1), q_0(theta), q_1(theta), ...].

The *composed entries* at its end are not fitted. `Composition.completed` computes them from theta, and
`Composition.slopes` gives the Jacobian that propagates errors to them. `steering.py` goes the other way, from
wanted quantities to theta.

A *mask* is a boolean array over that extended vector. The parameters *behind* a PDF or a quantity are the
floating variables that it depends on. The loss itself comes as a `ParsedLoss`, which holds its models, its
zfit `variables`, and their names, starts and limits as plain `Parameters`. zfit's objects can be evaluated
only by assigning to those variables, so call all of this within ``with borrowed(parsed.variables)``, which
restores them afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from ..._math.differences import differences
from ..._model.constraints import Prior
from ..._model.parameters import Constraint, Parameter, Parameters, among, unused_name, width_parameter
from ..._model.propagator_argument import floors_of
from ..._model.resolution import Core
from ..._model.resonance import POLE_PARTS
from ..._pdf_parts.arguments import RecentlyUsed, present_value, value_of
from ..._pdf_parts.constraints import prior_of
from ..._pdf_parts.private_names import ZfitConstraint
from ..._pdf_parts.tracing import Traces
from ...pdf import F2FTotalPDF, PropagatorEffectiveSignal
from ...pdf._signal import DetectedSignal
from ...pdf._template import templates_in
from ..losses.parsed import ParsedLoss
from ..units import HIDDEN_UNIT_ADVICE, Unit, hidden_unit_of

# The columns of `Composition.places`, in the order of `POLE_PARTS`: m, gamma, n_sym, n_asym.
M = 0
GAMMA = 1

# Tracing is slow, so the traced functions q(theta) of the last few losses are kept.
_traces: RecentlyUsed[Traces] = RecentlyUsed(8)


def parts_of(pdf: ZfitPDF) -> list[ZfitPDF]:
    """Return the PDFs one level down: a total's signals and background, or those of a sum or a wrapper."""
    if isinstance(pdf, F2FTotalPDF):
        return [*pdf.signals, pdf.background]
    return list(getattr(pdf, "pdfs", ()))


def signals_in(pdfs: Iterable[ZfitPDF]) -> list[DetectedSignal]:
    """Return the signals at any depth within some PDFs, each once, in the order of their first appearance."""
    signals_by_id: dict[int, DetectedSignal] = {}
    for pdf in pdfs:
        signals = [pdf] if isinstance(pdf, DetectedSignal) else signals_in(parts_of(pdf))
        for signal in signals:
            signals_by_id[id(signal)] = signal
    return list(signals_by_id.values())


def backgrounds_in(pdf: ZfitPDF) -> Iterator[ZfitPDF]:
    """Yield the largest parts of a PDF that hold no signal."""
    if not signals_in([pdf]):
        yield pdf
    else:
        for part in parts_of(pdf):
            yield from backgrounds_in(part)


class SignalGroup(NamedTuple):
    """One resonance: the signals that share a mass, and masks of the parameters that move its quantities.

    Attributes
    ----------
    signals
        The numbers of its signals, which are their indices in `Composition.signals`.
    mass
        The parameters behind the first signal's mass. Constrained ones, such as a mass scale, are left out
        unless there are no others.
    width
        The same for the widths of all its signals, without those in `mass`.
    ratios
        The same for the ratios of its propagators, without those in `mass` or `width`.
    amplitudes
        The parameters behind its amplitudes that are not constrained, and that change no background and no
        signal's line shape. A search may set them freely.
    signal_only
        All parameters behind its signals that no background depends on.
    """

    signals: list[int]
    mass: np.ndarray
    width: np.ndarray
    ratios: np.ndarray
    amplitudes: np.ndarray
    signal_only: np.ndarray


class Composition:
    """The signals of a loss, and the extended vector in which each of their quantities has an entry.

    Attributes
    ----------
    signals
        All signals of the loss. The first is the one to report.
    resonances
        Those signals, grouped by their mass. The first group holds the first signal.
    size
        The number of the loss's variables. The composed entries start at this index.
    parameters
        The name, start and limits of each entry, with no constraints. A composed entry counts as floating if
        any parameter behind it floats.
    places_by_name
        For each signal, the index of each of its quantities. These amplitudes count events.
    places
        (signals, 4). Those of m, gamma, n_sym and n_asym.
    models
        Each signal's kind of resonance in NumPy, with the limits of its line shape.
    hidden_units
        For each signal, None if its own amplitudes count events. If a wrapper's yield rescales them, it is
        the `Unit` that converts them, and their entries are composed.
    templates
        The `TemplateBackground` PDFs within the models.
    free, constrained, in_background
        Masks of the loss's floating variables: all of them, those that a constraint reads, and those behind a
        background.
    """

    def __init__(self, parsed: ParsedLoss, signal: DetectedSignal) -> None:
        models = parsed.graph.models
        self.parsed = parsed
        self.size = len(parsed.variables)
        self.signals = signals_in([signal, *models])
        self.templates = templates_in(*models)
        self.hidden_units = [hidden_unit_of(signal, models) for signal in self.signals]

        self.places_by_name, self._composed = self._assign_places()
        self.places = np.array([[places[name] for name in POLE_PARTS] for places in self.places_by_name])
        parameters = [*parsed.parameters, *map(self._composed_entry, self._composed)]
        parameters = self._with_result_names(parameters)
        self.parameters = Parameters(self._with_floors(parameters))
        self.models = [
            signal._model_of([self.parameters[place] for place in self.line_shape_places(number)])
            for number, signal in enumerate(self.signals)
        ]

        self.free = self.parameters.only(range(self.size))
        self.constrained = self.parameters.only(np.flatnonzero(parsed.constrained))
        backgrounds = [part for model in models for part in backgrounds_in(model)]
        self.in_background = self.behind(*backgrounds)
        self.resonances = [self._resonance_of(numbers) for numbers in self._grouped_by_mass()]

    # Laying out the vector

    def _assign_places(self) -> tuple[list[dict[str, int]], list[ZfitParameter]]:
        """Return the index of each signal's quantities, and the quantities that need a composed entry."""
        places_by_signal = []
        composed: list[ZfitParameter] = []
        for number, (signal, unit) in enumerate(zip(self.signals, self.hidden_units, strict=True)):
            places: dict[str, int] = {}
            for name, quantity in _quantities_of(signal, unit).items():
                index = self.parsed.index_of(quantity)
                # Each reported quantity needs an entry for its name, even if one parameter serves as two.
                is_reported_twice = number == 0 and index in places.values()
                if index is None or is_reported_twice:
                    index = self.size + len(composed)
                    composed.append(quantity)
                places[name] = index
            places_by_signal.append(places)
        return places_by_signal, composed

    def line_shape_places(self, number: int) -> list[int]:
        """Return the indices of one signal's m, gamma and ratios."""
        return [self.places_by_name[number][name] for name in self.signals[number]._line_shape()]

    def amplitude_places(self, numbers: Iterable[int]) -> np.ndarray:
        """Return the indices of all amplitudes of some signals, one signal after the other."""
        return np.array(
            [
                self.places_by_name[number][name]
                for number in numbers
                for name in self.signals[number]._amplitude_names
            ]
        )

    def _composed_entry(self, quantity: ZfitParameter) -> Parameter:
        """Describe a composed quantity as an entry with no limits, at its present value."""
        floating_inputs = self.parsed.parameters.only(self.parsed.indices_behind(quantity))
        floating = bool(floating_inputs.any())
        return Parameter(quantity.name, present_value(quantity), floating=floating, shown=False)

    def _with_result_names(self, parameters: list[Parameter]) -> list[Parameter]:
        """Return the parameters under the names that a result gives them.

        The first signal's quantities are called m, gamma, n_sym and so on. The caller's other parameters
        keep their names, with a prefix where a name is taken. A template's coefficients are not shown.
        """
        reported_names = {place: name for name, place in self.places_by_name[0].items()}
        coefficients = [coefficient for template in self.templates for coefficient in template._coefficients]
        original_names = {parameter.name for parameter in parameters}
        assigned_names = set(reported_names.values())

        renamed = list(parameters)
        for index, parameter in enumerate(parameters):
            if index in reported_names:
                renamed[index] = parameter._replace(name=reported_names[index])
            elif parameter.source is not None:
                taken = assigned_names | (original_names - {parameter.name})
                name = unused_name(parameter.name, taken, "parameter ")
                assigned_names.add(name)
                is_coefficient = among(parameter.source, coefficients)
                renamed[index] = parameter._replace(name=name, shown=not is_coefficient)
        return renamed

    def _with_floors(self, parameters: list[Parameter]) -> list[Parameter]:
        """Return the parameters with the lower limits of each line shape raised to those of our own fits.

        A width's floor is zero, except for a floating width with no resolution: a spike on one event would
        then have an unbounded likelihood. A propagator's first decay must stay open, and its ratios positive.
        """
        limited = list(parameters)
        for number, signal in enumerate(self.signals):
            mass_place, width_place, *ratio_places = self.line_shape_places(number)
            mass = limited[mass_place]
            width = limited[width_place]
            is_smeared = signal._resolution.core(mass.start).sigma > 0
            may_be_zero = is_smeared or not width.floating
            floor = width_parameter(None, signal._window, smeared=may_be_zero).lower
            if isinstance(signal, PropagatorEffectiveSignal):
                least_mass, least_width = floors_of(signal.decays, signal._window)
                limited[mass_place] = _raised_to(min(least_mass, mass.start), mass)
                floor = max(floor, least_width * width.floating)
            floor = min(floor, width.upper / 1e3)  # it must not swallow a range of very narrow widths
            limited[width_place] = _raised_to(floor, width._replace(start=abs(width.start)))
            for place in ratio_places:
                limited[place] = _raised_to(0.0, limited[place])
        return limited

    # Grouping signals into resonances

    def _grouped_by_mass(self) -> list[list[int]]:
        """Return the signals' numbers in groups. A signal joins the first group whose mass it shares."""
        groups: list[list[int]] = []
        for number in range(len(self.signals)):
            for group in groups:
                if self._share_mass(group[0], number):
                    group.append(number)
                    break
            else:
                groups.append([number])
        return groups

    def _share_mass(self, first: int, second: int) -> bool:
        """Tell whether one parameter moves the masses of two signals, or both are fixed at one value."""
        behind_first = self._preferring_unconstrained(self._behind_quantities([first], "m"))
        behind_second = self._preferring_unconstrained(self._behind_quantities([second], "m"))
        if behind_first.any() or behind_second.any():
            return bool((behind_first & behind_second).any())
        masses = self.parameters.start[self.places[[first, second], M]]
        return bool(np.ptp(masses) == 0)

    def _resonance_of(self, numbers: list[int]) -> SignalGroup:
        """Return a group of signals with the masks that `SignalGroup` defines."""
        mass = self._preferring_unconstrained(self._behind_quantities(numbers[:1], "m"))
        width = self._preferring_unconstrained(self._behind_quantities(numbers, "gamma"))

        signals = [self.signals[number] for number in numbers]
        behind_line_shapes = self.behind(
            *(part for signal in signals for part in signal._line_shape().values())
        )
        ratios = behind_line_shapes & ~self._behind_quantities(numbers, "m", "gamma")

        behind_any_pole = self.behind(
            *(part for signal in self.signals for part in signal._line_shape().values())
        )
        has_another_role = behind_any_pole | self.in_background | self.constrained
        behind_amplitudes = self.behind(*(part for signal in signals for part in signal._amplitudes()))

        signal_only = self.behind(*signals) & ~self.in_background
        amplitudes = behind_amplitudes & ~has_another_role
        return SignalGroup(numbers, mass, width & ~mass, ratios, amplitudes, signal_only)

    def _behind_quantities(self, numbers: Sequence[int], *names: str) -> np.ndarray:
        """Return a mask of the parameters behind the named quantities of some signals."""
        quantities = [self.signals[number].params[name] for number in numbers for name in names]
        return self.behind(*quantities)

    def _preferring_unconstrained(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask without its constrained parameters, unless that would leave none.

        Two particles may share a constrained mass scale, and that must not make them one resonance.
        """
        unconstrained = mask & ~self.constrained
        return unconstrained if unconstrained.any() else mask

    def behind(self, *things: ZfitPDF | ZfitParameter) -> np.ndarray:
        """Return a mask of the floating variables that some PDFs or zfit parameters depend on."""
        return self.parameters.only(self.parsed.indices_behind(*things))

    # Functions of the vector

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Return the vector with its composed entries set to q(theta). If none can change, it is `values`."""
        if not self.parameters.floating[self.size :].any():
            return values
        key = id(self.parsed.graph), *map(id, self._composed)
        traces = _traces.get(key, lambda: Traces(keeping=(self.parsed.graph, self._composed)))
        theta = values[: self.size]
        (quantities,) = traces.call(self._composed_quantities, theta)
        values = np.concatenate([theta, quantities])
        widths = self.places[:, GAMMA]
        values[widths] = np.abs(values[widths])  # a signal depends only on its width's magnitude
        return values

    def _composed_quantities(self, theta: tf.Tensor) -> list[tf.Tensor]:
        """Assign theta to the loss's variables, and return q(theta) as the one output of a trace."""
        self.parsed.assign(tf.unstack(theta, self.size))
        scalars = [tf.reshape(value_of(quantity), []) for quantity in self._composed]
        return [tf.stack(scalars)]

    def slopes(self, values: np.ndarray, varied: np.ndarray) -> np.ndarray:
        """Return the Jacobian ``d values[i] / d values[j]`` of the completed vector, as (entries, entries).

        Only the columns j that the mask `varied` marks are filled. Each has 1 on the diagonal, and central
        differences in the rows of the composed entries.
        """
        jacobian = np.diag(varied.astype(float))
        inputs = np.flatnonzero(varied & self.behind(*self._composed))
        if inputs.size:
            # A value near zero says nothing of a parameter's scale, so its range sets a least one.
            ranges = self.parameters.upper - self.parameters.lower
            least_scales = 1e-3 * np.minimum(ranges, 1)
            steps = 1e-6 * np.maximum(np.abs(values), least_scales)
            derivatives = differences(self.completed, values, steps, self.parameters, inputs)
            jacobian[self.size :, inputs] = derivatives.T[self.size :]
        return jacobian

    def position(self, number: int, values: np.ndarray) -> tuple[float, float]:
        """Return where one signal's structure is, and its full width. For a simple pole, m and gamma."""
        return self.models[number].position(values[self.line_shape_places(number)])

    def core(self, number: int, m: float, values: np.ndarray) -> Core:
        """Return the width and the shift of the peak of one signal's resolution, at a mass and `values`."""
        resolution = self.signals[number]._resolution
        resolution_values = []
        for parameter in resolution.parameters:
            index = self.parsed.index_of(parameter.source)
            resolution_values.append(parameter.start if index is None else values[index])
        return resolution.core(m, np.array(resolution_values, float))

    # The loss's constraints

    def constraints(
        self, constraints: Sequence[ZfitConstraint], values: np.ndarray, *, only_gaussian: bool
    ) -> Parameters:
        """Return the `parameters` together with the Gaussian approximations of some zfit constraints.

        Each is expanded about its own minimum, which is sought from `values`. With `only_gaussian`, those
        that would need such a search are left out.
        """
        self.parsed.assign(values[: self.size])
        gaussians = []
        for constraint in constraints:
            if only_gaussian and not _is_plain_gaussian(constraint):
                continue
            gaussian = self._as_gaussian(constraint)
            if gaussian is not None:
                gaussians.append(gaussian)
        return Parameters(self.parameters, gaussians)

    def _as_gaussian(self, constraint: ZfitConstraint) -> Constraint | None:
        """Return a zfit constraint as pulls on entries of the vector, or None if it measures none of them.

        Its `Prior` has the pulls ``whitening @ (sources - centre)``, and a name for each.
        """
        prior = prior_of(constraint)
        indices = [self.parsed.index_of(source) for source in prior.sources]
        is_variable = np.array([index is not None for index in indices], bool)
        if not (is_variable.any() and prior.whitening.size):
            return None
        weight = self.parsed.graph.constraint_weight
        if weight != 1 or not is_variable.all():
            prior = _as_in_loss(prior, is_variable, weight)
        gaussian = prior.on([index for index in indices if index is not None])

        # A breakdown of the errors takes its labels from the prior. A template's coefficients give none.
        is_shown = self.parameters.shown[gaussian.indices]
        if not is_shown.any():
            return gaussian._replace(prior=None)
        if is_shown.size == len(prior.names):
            names = tuple(name if shown else "" for name, shown in zip(prior.names, is_shown, strict=True))
            return gaussian._replace(prior=prior._replace(names=names))
        return gaussian


def _raised_to(floor: float, parameter: Parameter) -> Parameter:
    """Return a parameter whose lower limit is at least `floor`, and whose start is within its limits."""
    lower = max(parameter.lower, floor)
    return parameter._replace(lower=lower, start=min(max(parameter.start, lower), parameter.upper))


def _quantities_of(signal: DetectedSignal, hidden_unit: Unit | None) -> dict[str, ZfitParameter]:
    """Return a signal's quantities in the order in which a result lists them, with amplitudes in events."""
    names = dict.fromkeys([*POLE_PARTS, *signal._line_shape(), *signal._amplitude_names])
    quantities = {name: signal.params[name] for name in names}
    if hidden_unit is None:
        return quantities
    if not hidden_unit.is_known:
        raise ValueError(
            f"A {type(hidden_unit.model).__name__} gives the signal a yield of its own and changes its "
            f"shape, so the amplitudes cannot be given in events. {HIDDEN_UNIT_ADVICE} An efficiency can be "
            "the signal's factor."
        )
    for name in signal._amplitude_names:
        amplitude = quantities[name]
        # Zero is zero in any unit. Converted, it would seem to float with the parameters behind the unit.
        is_fixed_at_zero = not amplitude.get_params() and present_value(amplitude) == 0
        quantities[name] = amplitude if is_fixed_at_zero else hidden_unit.in_events(amplitude)
    return quantities


def _is_plain_gaussian(constraint: ZfitConstraint) -> bool:
    """Tell whether a constraint is zfit's Gaussian one, on parameters that are not composed."""
    if type(constraint) is not zfit.constraint.GaussianConstraint:
        return False
    return all(parameter.independent for parameter in constraint.params.values())


def _as_in_loss(prior: Prior, is_variable: np.ndarray, weight: float) -> Prior:
    """Return a prior as it acts in the loss: on the sources that are variables, and times a `weight`.

    zfit holds a source constant if it appears only in a constraint's observation. Split the whitening into
    its columns W_v for the variables and W_h for such held sources h. The pulls are then least at

        centre_v - pinv(W_v) W_h (h - centre_h).

    The weight is 1/2 for a chi-square, to which zfit adds the constraints with no factor 2. It scales the
    pulls by its root. The result is purely Gaussian. Its `sources` are left as they were.
    """
    source_values = np.array([present_value(source) for source in prior.sources])
    held_offsets = (source_values - prior.centre) * ~is_variable
    whitening = prior.whitening[:, is_variable]
    centre = prior.centre[is_variable] - np.linalg.pinv(whitening) @ prior.whitening @ held_offsets
    return prior._replace(centre=centre, whitening=math.sqrt(weight) * whitening, value=None)
