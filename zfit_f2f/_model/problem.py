"""Poles shared by channels, as one objective of one vector of parameters."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.channel_data import ChannelData
from .._data.forms import Events
from .._math.arrays import cached_variant
from .channel import ChannelFit
from .constraints import Prior
from .costs import Cost, PoissonCost, cost_of
from .fitted import FittedChannel, FittedProblem
from .layout import Layout
from .minimum import Errors, Evaluation, Minimum, PositivityBound
from .parameters import Constraint, Parameter, Parameters, unused_name
from .resonance import ResonanceModel
from .setup import Setup
from .sites import NOWHERE
from .terms import Part

LOOSE_EXPONENT = 5.0  # a coefficient this large changes a background by a factor of thousands


class Problem:
    """The vector holds each pole's mass and width, and then what each channel adds.

    A zfit parameter has one place, however often it is used. `poles` has a row of two places for each pole.
    `suffixes` end the names of each pole's parameters. A pole has no amplitudes in a channel that it is not
    `seen_in`.
    """

    def __init__(
        self,
        poles: Sequence[ResonanceModel],
        setups: Sequence[Setup],
        data: Sequence[ChannelData],
        costs: Sequence[Cost] | None = None,
        *,
        suffixes: Sequence[str] | None = None,
        seen_in: Sequence[Sequence[bool]] | None = None,
    ) -> None:
        vector = _Vector()
        numbers = suffixes or [f"_{k}" * (len(poles) > 1) for k in range(len(poles))]
        places = [vector.place(pole.parameters, number) for pole, number in zip(poles, numbers, strict=True)]
        self._resonances = list(zip(poles, places, strict=True))
        self.poles = np.array([own[:2] for own in places], int).reshape(-1, 2)
        line_shapes = [*self.poles.T.ravel(), *(place for own in places for place in own[2:])]
        constraints: list[Constraint] = []
        found = []
        for count, (setup, each) in enumerate(zip(setups, data, strict=True)):
            are_seen = [seen_in is None or seen_in[k][count] for k in range(len(poles))]
            own = setup.amplitudes(poles, numbers, are_seen)
            parts = setup.parts
            own += [parameter for part in parts.values() for parameter in part.parameters]
            suffix = f" in channel {count}" * (len(setups) > 1)
            indices = np.array([*line_shapes, *vector.place(own, suffix)], int)
            layout = Layout(poles, parts)
            found.append((setup, layout, indices))
            constraints += _constraints_of(setup, parts, layout, indices, each)
        self.given_start = np.array([parameter.start for parameter in vector.parameters])
        priors = {id(prior.given): prior for setup in setups for prior in setup.priors}.values()
        constraints += [vector.constrained(prior) for prior in priors if vector.holds(prior)]
        self.parameters = Parameters(_named_apart(vector.parameters, found), constraints)
        self.channels = [
            ChannelFit(*model, self.parameters, each, cost)
            for model, each, cost in zip(found, data, costs or map(cost_of, data), strict=True)
        ]
        self._is_one_vector = len(found) == 1 and np.array_equal(
            found[0][2], np.arange(len(vector.parameters))
        )

    @property
    def resonances(self) -> list[ResonanceModel]:
        """The resonances, with their parameters as this problem names and starts them."""
        return [
            model.with_parameters(*(self.parameters[place] for place in places))
            for model, places in self._resonances
        ]

    @cached_variant
    def binned(self) -> Problem:
        """The same with each channel `binned`."""
        return self.with_channels([channel.binned for channel in self.channels])

    @cached_variant
    def locally_weighted(self) -> Problem:
        """The same, which must be binned, with gains that hold where weights change across the window."""
        return self.with_channels(
            [
                each
                if each.data.has_equal_weights or each.data.histogram is None
                else each.with_cost(PoissonCost(each.data.histogram, locally=True))
                for each in self.channels
            ]
        )

    def with_channels(self, channels: list[ChannelFit]) -> Problem:
        """Return the same with other channels, which have the same parameters."""
        if all(new is old for new, old in zip(channels, self.channels, strict=True)):
            return self
        problem = copy.copy(self)
        problem.channels = channels
        for name in ("binned", "locally_weighted"):
            vars(problem).pop(name, None)
        return problem

    def with_setups(self, setups: Sequence[Setup]) -> Problem:
        """Return the same poles in other models of the channels."""
        floating = self.parameters.floating
        return Problem(
            self.resonances,
            setups,
            [each.data for each in self.channels],
            [each.cost for each in self.channels],
            seen_in=np.transpose([floating[each.places("n_sym")] for each in self.channels]).tolist(),
        )

    def mask(self, *parts: str) -> np.ndarray:
        """Return the floating parameters among some parts of the channels' layouts."""
        return self.parameters.only(index for channel in self.channels for index in channel.places(*parts))

    @property
    def smooth(self) -> np.ndarray:
        """The floating parameters of all terms but the poles."""
        return self.parameters.only(index for channel in self.channels for index in channel.smooth)

    @property
    def constrained(self) -> np.ndarray:
        """The floating parameters that the caller has constrained."""
        return self.parameters.only(
            i for each in self.parameters.constraints if each.prior for i in each.indices
        )

    def require_enough(self, size: int | None = None, what: str = "") -> None:
        """Refuse data with fewer numbers than the parameters that they must determine. Events are enough."""
        if size is None:
            data = [each.data for each in self.channels]
            if any(isinstance(each, Events) for each in data):
                return
            size, what = sum(each.n_places for each in data), data[0].entry_name
        needed = int(self.parameters.floating.sum() - self.parameters.measured.sum())
        if size < needed:
            raise ValueError(f"data has {size} {what} in the window, fewer than the {needed} parameters.")

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the sum of the channels' costs and the constraints."""
        if self._is_one_vector:
            total = self.channels[0].evaluate(values, free, exact=exact)
        else:
            shape = values.shape
            total = Evaluation(
                np.zeros(len(values)),
                np.zeros(shape),
                np.zeros((*shape, shape[1])),
                np.full(shape, np.inf),
                {},
            )
            for channel in self.channels:
                own = channel.evaluate(values[:, channel.indices], free[channel.indices], exact=exact)
                _add(total, own, channel.indices)
        self._add_constraints(total, values, exact)
        return total

    def constraint_forces(self, values: np.ndarray) -> np.ndarray:
        """Return the gradient of all constraints at one vector."""
        size = values.size
        total = Evaluation(np.zeros(1), np.zeros((1, size)), np.zeros((1, size, size)), NOWHERE, {})
        self._add_constraints(total, values[None], False)
        return total.gradient[0]

    def _add_constraints(self, total: Evaluation, values: np.ndarray, exact: bool) -> None:
        if self.parameters.constraints:
            pulls = self.parameters.pulls(values)
            total.value[:] += (pulls * pulls).sum(axis=1) / 2
            total.gradient[:] += pulls @ self.parameters.pull_slopes
            total.curvature[:] += self.parameters.pull_curvature
        for each in self.parameters.constraints:
            if each.prior is not None and not each.prior.is_gaussian:
                _make_exact(total, each, values, exact)

    def slopes(self, channel: FittedChannel, rows: np.ndarray) -> np.ndarray:
        """Return derivatives in a channel's own parameters as rows for all parameters."""
        if self._is_one_vector:
            return rows
        spread = np.zeros((len(self.parameters), rows.shape[-1]))
        np.add.at(spread, channel.indices, rows)
        return spread

    def errors(self, minimum: Minimum) -> Errors:
        """Return the errors at a minimum that was confirmed."""
        values = minimum.values
        free = minimum.free
        at_limit = minimum.at_limit(self.parameters)
        # A nuisance parameter at its limit stays there. The poles' own parameters still need an error.
        kept = free & (~at_limit | self.mask("line_shape", "amplitudes"))
        for channel in self.channels:
            if self.has_no_background(channel, minimum):
                kept[channel.places("background")] = False
        spread = None
        if not all(channel.cost.is_calibrated for channel in self.channels):
            spread = self.parameters.pull_curvature.copy()
            for channel in self.channels:
                own = channel.cost.spread(channel.fitted(values, free).rows[0])
                np.add.at(spread, np.ix_(channel.indices, channel.indices), own)
        errors = minimum.errors(self.parameters, kept, lambda: information_of(self, minimum), spread)
        for channel in self.channels:
            if channel.cost.omits_normalisation:
                errors = self._with_normalisation(errors, channel, minimum)
        return errors

    def _with_normalisation(self, errors: Errors, channel: ChannelFit, minimum: Minimum) -> Errors:
        """Return errors that hold each source's whole shift, where the fit knew only of the rest."""
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        response = np.nan_to_num(errors.curvature) @ self.slopes(channel, channel.cost.view(rows[1:]))
        whole, rest = (response @ channel.cost.normalisation_pulls(share * rows[0]) for share in (1, 0))
        return errors._replace(covariance=errors.covariance + whole @ whole.T - rest @ rest.T)

    def carried(self, values: np.ndarray, other: Problem, kept: Sequence[int]) -> np.ndarray:
        """Return its `values` as a start for another problem, whose first poles are those that are `kept`."""
        start = other.parameters.start.copy()
        for old, new in zip(self.channels, other.channels, strict=True):
            new_places = [place for pole in range(len(kept)) for place in new.places_of(pole)]
            start[new_places] = values[[place for pole in kept for place in old.places_of(pole)]]
            start[new.places("factor", "scale")] = values[old.places("factor", "scale")]
            if type(old.setup.resolution) is type(new.setup.resolution):
                size = min(len(each.places("resolution")) for each in (old, new))
                start[new.places("resolution")[:size]] = values[old.places("resolution")[:size]]
            if old.setup.background is new.setup.background:
                start[new.smooth] = values[old.smooth]
        return start

    def has_no_background(self, channel: FittedChannel, minimum: Minimum) -> bool:
        """Tell whether a fit took a channel's background down to nothing, where its shape has no effect."""
        if (index := channel.yield_place) is None:
            return False
        return bool(
            minimum.values[index] < 0.1 * minimum.scales[index] and minimum.at_limit(self.parameters)[index]
        )


class _Vector:
    """A problem's parameters while they are being gathered. A zfit parameter gets one place."""

    def __init__(self) -> None:
        self.parameters: list[Parameter] = []
        self._places: dict[int, int] = {}

    def place(self, parameters: Sequence[Parameter], suffix: str) -> list[int]:
        """Return the places of some parameters. Those that are new are added, and ours gain the `suffix`."""
        places = []
        for parameter in parameters:
            end = len(self.parameters)
            places.append(
                end if parameter.identity is None else self._places.setdefault(id(parameter.identity), end)
            )
            if places[-1] == end:
                is_renamed = suffix and not parameter.named_by_caller
                self.parameters.append(
                    parameter._replace(name=parameter.name + suffix) if is_renamed else parameter
                )
        return places

    def holds(self, prior: Prior) -> bool:
        """Tell whether all of a constraint's parameters have a place."""
        return bool(prior.sources) and all(id(each) in self._places for each in prior.sources)

    def constrained(self, prior: Prior) -> Constraint:
        """Return a caller's constraint in these places, and start its parameters from its centre.

        With no pole to measure it, a parameter must not pull on its constraint.
        """
        constraint = prior.on([self._places[id(each)] for each in prior.sources])
        for index, centre, source in zip(constraint.indices, constraint.centre, prior.sources, strict=True):
            if source.floating:
                parameter = self.parameters[index]
                self.parameters[index] = parameter._replace(
                    start=min(max(centre, parameter.lower), parameter.upper)
                )
        return constraint


def whitened_jacobian(problem: FittedProblem, minimum: Minimum) -> np.ndarray:
    """Return the slopes of all channels' pulls, with a row for each parameter. Events count in bins."""
    found = []
    for each in problem.channels:
        channel = each if each.cost.nodes is None else each.binned
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        found.append(problem.slopes(channel, channel.cost.whitened(rows[1:], rows[0])))
    return np.hstack(found)


def information_of(problem: FittedProblem, minimum: Minimum) -> np.ndarray:
    """Return the curvature that a fit's channels and constraints are expected to have."""
    jacobian = whitened_jacobian(problem, minimum)
    return problem.parameters.pull_curvature + jacobian @ jacobian.T


def _constraints_of(
    setup: Setup, parts: dict[str, Part], layout: Layout, indices: np.ndarray, data: ChannelData
) -> Iterator[Constraint]:
    def loose_constraint(places: np.ndarray, width: float) -> Constraint:
        return Constraint(places, np.zeros(places.size), np.eye(places.size) / width, measurement=False)

    background = indices[layout.background]
    for name, part in parts.items():
        for each in part.constraints:
            yield each._replace(indices=indices[layout[name]][list(each.indices)])
    if setup.n_remainder and not data.takes_plain_polynomial:
        # It keeps a remainder from trading places with the background without end.
        yield loose_constraint(indices[layout.remainder], data.total)
    exponents = [index for index in setup.background.exponents if setup.background.parameters[index].floating]
    if exponents and data.pedestal is not None:
        # A background that weights have taken away has no shape, and would take that of the resonance.
        yield loose_constraint(background[exponents], LOOSE_EXPONENT)


def _make_exact(total: Evaluation, constraint: Constraint, values: np.ndarray, exact: bool) -> None:
    """Add what a constraint differs by from the Gaussian that stands for it."""
    indices, whitening = constraint.indices, constraint.whitening
    for batch_index, at in enumerate(values[:, indices]):
        value, gradient = constraint.prior.value_and_gradient(at)
        pulls = whitening @ (at - constraint.centre)
        total.value[batch_index] += value - pulls @ pulls / 2
        total.gradient[batch_index, indices] += gradient - pulls @ whitening
        if exact:
            excess = constraint.prior.curvature(at) - whitening.T @ whitening
            total.curvature[batch_index][np.ix_(indices, indices)] += excess


def _named_apart(
    parameters: list[Parameter], models: Sequence[tuple[Setup, Layout, np.ndarray]]
) -> list[Parameter]:
    """Return them with a name each. Ours keep theirs, and a caller's that is taken gains its role."""
    taken = {parameter.name for parameter in parameters if not parameter.named_by_caller}
    if not any(parameter.named_by_caller for parameter in parameters):
        return parameters
    roles = {
        index: name
        for setup, layout, indices in models
        for name in reversed(setup.parts)
        for index in indices[layout[name]].tolist()
    }
    named = list(parameters)
    for index, parameter in enumerate(parameters):
        if parameter.named_by_caller:
            name = unused_name(parameter.name, taken, roles.get(index, "parameter") + " ")
            named[index] = parameter._replace(name=name)
            taken.add(name)
    return named


def _add(total: Evaluation, own: Evaluation, indices: np.ndarray) -> None:
    """Add a channel's evaluation, which may hold one parameter in several places."""
    total.value[:] += own.value
    columns: Any = slice(None), indices
    np.add.at(total.gradient, columns, own.gradient)
    np.add.at(total.curvature, (columns[0], indices[:, None], indices), own.curvature)
    np.minimum.at(total.sizes, columns, own.sizes)
    for batch_index, (bound,) in own.bounds.items():
        slopes = np.zeros((total.gradient.shape[1], bound.margin.size))
        np.add.at(slopes, indices, bound.slopes)
        total.bounds.setdefault(batch_index, []).append(PositivityBound(bound.margin, slopes))
