"""The joint likelihood of spectra that share resonances, and the covariance of its parameters.

A *channel* is one spectrum with its model (a `ChannelFit`), and a *pole* is a resonance. A `Problem` offers
the solver one function of one vector of parameters::

    -ln L  =  sum over channels of C   +   sum over constraints of |pulls|^2 / 2

C is the channel's *cost*, the negative log-likelihood of its data (see `costs.py`). A *constraint* is a
Gaussian term for some nuisance parameters, whose pulls are ``whitening @ (values - centre)``. A caller's
constraint that is not Gaussian adds its own value instead.

The vector holds each pole's line-shape parameters, mass and width first, which all channels share. Then it
holds each channel's amplitudes, background and detector parameters. A *place* is an index into the vector,
and ``channel.indices`` are the places of one channel's parameters. `vector.py` assigns them.

At the minimum, the covariance is the inverse Hessian ``H^-1``. If some cost is not a true likelihood, as for
events of unequal weights, it is the sandwich estimate ``H^-1 G H^-1``, where G is the gradient's covariance.
Normalisation errors of measured points are kept out of the fit, and then propagated to the covariance.
"""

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
from .minimum import Errors, Evaluation, Minimum
from .parameters import Constraint, Parameters
from .resonance import ResonanceModel
from .setup import Setup
from .sites import NOWHERE
from .terms import Part
from .vector import PlacedModel, Vector

# The width of the loose constraint on each coefficient in a background's exponent. A coefficient this large
# changes the background by a factor of thousands across the window.
LOOSE_EXPONENT = 5.0
_LOOSE_AMPLITUDE = 30.0  # times all events; the cross term of a strongly coupled propagator can have several
_NEGLIGIBLE_YIELD = 0.1  # of the yield's error with all other parameters held


class Problem:
    """Some poles in some channels, as an `Objective` for the solver.

    Parameters
    ----------
    poles
        The resonances, each with its line-shape parameters.
    setups, data, costs
        Each channel's model, its data and their likelihood. By default a cost is the usual one for its data.
    suffixes
        What ends the names of each pole's parameters. The default for several poles is "_0", "_1" and so on.
    seen_in
        Pole k has amplitudes in channel c only if ``seen_in[k][c]``. By default it has them in all channels.

    Attributes
    ----------
    parameters
        The entries of the vector, with their constraints.
    channels
        A `ChannelFit` for each channel.
    poles
        The places of each pole's mass and width: (poles, 2).
    line_shape_places
        For each pole, the places of all its line-shape parameters.
    given_start
        The start values as they were given. In ``parameters.start``, a parameter with an auxiliary
        measurement has been moved to that measurement's centre.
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
        n_poles = len(poles)
        if not suffixes:
            suffixes = [""] if n_poles == 1 else [f"_{number}" for number in range(n_poles)]
        vector = Vector()
        line_shape_places = self._place_poles(vector, poles, suffixes)

        models = []
        constraints: list[Constraint] = []
        for number, (setup, channel_data) in enumerate(zip(setups, data, strict=True)):
            are_seen = [seen_in is None or seen_in[pole][number] for pole in range(n_poles)]
            parts = setup.parts
            channel_parameters = setup.amplitudes(poles, suffixes, are_seen)
            for part in parts.values():
                channel_parameters += part.parameters
            channel_suffix = f" in channel {number}" if len(setups) > 1 else ""
            indices = np.array(line_shape_places + vector.place(channel_parameters, channel_suffix), int)
            model = PlacedModel(setup, Layout(poles, parts), indices)
            models.append(model)
            constraints += _channel_constraints(model, parts, channel_data)

        self.given_start = np.array([parameter.start for parameter in vector.parameters])
        # Several channels may list the same auxiliary measurement, which must count once.
        priors = {id(prior.given): prior for setup in setups for prior in setup.priors}
        constraints += [vector.constraint_of(prior) for prior in priors.values() if vector.holds(prior)]
        self.parameters = Parameters(vector.with_unique_names(models), constraints)

        costs = costs or [cost_of(channel_data) for channel_data in data]
        self.channels = [
            ChannelFit(model.setup, model.layout, model.indices, self.parameters, channel_data, cost)
            for model, channel_data, cost in zip(models, data, costs, strict=True)
        ]
        # Often the only channel's vector is the problem's, and derivatives need no rearranging.
        self._is_one_vector = len(models) == 1 and np.array_equal(
            models[0].indices, np.arange(len(vector.parameters))
        )

    def _place_poles(
        self, vector: Vector, poles: Sequence[ResonanceModel], suffixes: Sequence[str]
    ) -> list[int]:
        """Put the line-shape parameters into the `vector`, and return their places as a `Layout` orders them.

        That is all masses, then all widths, and then any further parameters of each pole.
        """
        places_by_pole = [
            vector.place(pole.parameters, suffix) for pole, suffix in zip(poles, suffixes, strict=True)
        ]
        self._resonances = list(zip(poles, places_by_pole, strict=True))
        self.line_shape_places = places_by_pole
        self.poles = np.array([places[:2] for places in places_by_pole], int).reshape(-1, 2)
        further = [place for places in places_by_pole for place in places[2:]]
        return [*self.poles.T.ravel(), *further]

    @property
    def resonances(self) -> list[ResonanceModel]:
        """The resonances, with their parameters as this problem names and starts them."""
        return [
            resonance.with_parameters(*(self.parameters[place] for place in places))
            for resonance, places in self._resonances
        ]

    # Related problems.

    @cached_variant
    def binned(self) -> Problem:
        """The same problem with all counts in their finest histograms, which is fast to evaluate."""
        return self.with_channels([channel.binned for channel in self.channels])

    @cached_variant
    def locally_weighted(self) -> Problem:
        """The same problem, which must be binned, with each bin scaled by the weight of the events near it.

        A likelihood ratio then keeps its usual distribution, even if the weights change across the window.
        """
        channels = []
        for channel in self.channels:
            if channel.data.has_equal_weights or channel.data.histogram is None:
                channels.append(channel)
            else:
                channels.append(channel.with_cost(PoissonCost(channel.data.histogram, locally=True)))
        return self.with_channels(channels)

    def with_channels(self, channels: list[ChannelFit]) -> Problem:
        """Return the problem with other channels, which must have the same parameters in the same places."""
        if all(new is old for new, old in zip(channels, self.channels, strict=True)):
            return self
        problem = copy.copy(self)
        problem.channels = channels
        for cached in ("binned", "locally_weighted"):
            vars(problem).pop(cached, None)
        return problem

    def with_fixed(self, fixed: np.ndarray, values: np.ndarray) -> Problem:
        """Return the problem with the parameters in the mask `fixed` held at their `values`."""
        if not fixed.any():
            return self
        listed = list(self.parameters)
        for place in np.flatnonzero(fixed):
            listed[place] = listed[place]._replace(start=values[place], floating=False)
        problem = self.with_channels([channel.with_cost(channel.cost) for channel in self.channels])
        problem.parameters = Parameters(listed, self.parameters.constraints)
        for channel in problem.channels:
            channel.parameters = problem.parameters
        return problem

    def with_setups(self, setups: Sequence[Setup]) -> Problem:
        """Return a problem with the same poles, data and costs, and another model for each channel."""
        # A pole is seen in the channels where its n_sym floats.
        floating = self.parameters.floating
        seen_by_channel = [floating[channel.places("n_sym")] for channel in self.channels]
        return Problem(
            self.resonances,
            setups,
            [channel.data for channel in self.channels],
            [channel.cost for channel in self.channels],
            seen_in=np.transpose(seen_by_channel).tolist(),
        )

    def carried(self, values: np.ndarray, other: Problem, kept: Sequence[int]) -> np.ndarray:
        """Return a start for an `other` problem of the same channels, with what applies of our `values`.

        The first poles of that problem are those of ours whose numbers are `kept`, in that order. The
        resolution is carried over only to one of the same kind, and a background only to itself.
        """
        start = other.parameters.start.copy()
        for old, new in zip(self.channels, other.channels, strict=True):
            old_places = [place for pole in kept for place in old.places_of(pole)]
            new_places = [place for pole in range(len(kept)) for place in new.places_of(pole)]
            start[new_places] = values[old_places]
            start[new.places("factor", "scale")] = values[old.places("factor", "scale")]
            if type(old.setup.resolution) is type(new.setup.resolution):
                old_places = old.places("resolution")
                new_places = new.places("resolution")
                n_common = min(len(old_places), len(new_places))  # one may have tails, and the other none
                start[new_places[:n_common]] = values[old_places[:n_common]]
            if old.setup.background is new.setup.background:
                start[new.background_places] = values[old.background_places]
            for name in old.setup.incoherent:
                start[new.places(name)] = values[old.places(name)]
        return start

    # The parameters.

    def mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the floating parameters in some parts of the channels' layouts, such as "m"."""
        return self.parameters.only(place for channel in self.channels for place in channel.places(*parts))

    @property
    def smooth(self) -> np.ndarray:
        """A mask of the floating parameters of the backgrounds and the other smooth terms."""
        return self.parameters.only(place for channel in self.channels for place in channel.smooth)

    @property
    def constrained(self) -> np.ndarray:
        """A mask of the floating parameters that have a `Prior`, such as a caller's constraint."""
        with_prior = [constraint for constraint in self.parameters.constraints if constraint.prior]
        return self.parameters.only(place for constraint in with_prior for place in constraint.indices)

    def require_enough(self, size: int | None = None, what: str = "") -> None:
        """Refuse data that have fewer entries than there are parameters for them to determine.

        The entries are the bins or points of all channels, and unbinned events are always enough. To count
        something else, give its number as `size`, and say `what` it is.
        """
        if size is None:
            data = [channel.data for channel in self.channels]
            if any(isinstance(channel_data, Events) for channel_data in data):
                return
            size = sum(channel_data.n_places for channel_data in data)
            what = data[0].entry_name
        # Each pull of an auxiliary measurement determines one parameter.
        needed = int(self.parameters.floating.sum() - self.parameters.measured.sum())
        if size < needed:
            raise ValueError(f"data has {size} {what} in the window, fewer than the {needed} parameters.")

    # The likelihood.

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return -ln L with its gradient and Hessian, for a batch of `values` of shape (fits, parameters).

        `free` and `exact` are as for `ChannelFit.evaluate`. `cases` would choose among several data sets,
        and is ignored, since a problem has one.
        """
        if self._is_one_vector:
            total = self.channels[0].evaluate(values, free, exact=exact)
        else:
            n_fits, n_parameters = values.shape
            total = Evaluation(
                value=np.zeros(n_fits),
                gradient=np.zeros(values.shape),
                curvature=np.zeros((n_fits, n_parameters, n_parameters)),
                sizes=np.full(values.shape, np.inf),
                bounds={},
            )
            for channel in self.channels:
                indices = channel.indices
                evaluation = channel.evaluate(values[:, indices], free[indices], exact=exact)
                _add_channel(total, evaluation, indices)
        self._add_constraints(total, values, exact)
        return total

    def constraint_gradient(self, values: np.ndarray) -> np.ndarray:
        """Return the gradient of the constraints' part of -ln L, at one vector."""
        size = values.size
        total = Evaluation(np.zeros(1), np.zeros((1, size)), np.zeros((1, size, size)), NOWHERE, {})
        self._add_constraints(total, values[None], exact=False)
        return total.gradient[0]

    def _add_constraints(self, total: Evaluation, values: np.ndarray, exact: bool) -> None:
        """Add all constraints to the `total` as Gaussians, and then correct those that are not Gaussian."""
        parameters = self.parameters
        if not parameters.constraints:
            return
        pulls = parameters.pulls(values)  # (fits, pulls)
        total.value[:] += (pulls * pulls).sum(axis=1) / 2
        total.gradient[:] += pulls @ parameters.pull_slopes
        total.curvature[:] += parameters.pull_curvature
        for constraint in parameters.constraints:
            prior = constraint.prior
            if prior is not None and not prior.is_gaussian:
                _add_non_gaussian_part(total, constraint, prior, values, exact)

    def slopes(self, channel: FittedChannel, rows: np.ndarray) -> np.ndarray:
        """Turn a Jacobian of shape (the channel's parameters, sites) into one of (all parameters, sites)."""
        if self._is_one_vector:
            return rows
        jacobian = np.zeros((len(self.parameters), rows.shape[-1]))
        np.add.at(jacobian, channel.indices, rows)
        return jacobian

    # The errors.

    def errors(self, minimum: Minimum) -> Errors:
        """Return the covariance of all parameters, at a minimum whose curvature is the exact Hessian."""
        # A nuisance parameter at its limit is held there. The poles' own parameters still need an error.
        at_limit = minimum.at_limit(self.parameters)
        gets_error = minimum.free & (~at_limit | self.mask("line_shape", "amplitudes"))
        for channel in self.channels:
            if self.has_no_background(channel, minimum):
                gets_error[channel.places("background")] = False
        gets_error &= ~self._shapes_without_events(at_limit & (minimum.values <= 0))

        gradient_covariance = self._gradient_covariance(minimum)
        errors = minimum.errors(
            self.parameters, gets_error, lambda: information_of(self, minimum), gradient_covariance
        )
        for channel in self.channels:
            if channel.cost.omits_normalisation:
                errors = self._with_normalisation(errors, channel, minimum)
        return errors

    def _shapes_without_events(self, is_zero: np.ndarray) -> np.ndarray:
        """Return a mask of the parameters that shape only incoherent terms whose yield `is_zero`."""
        n_uses = np.zeros(is_zero.size, int)
        n_idle_uses = np.zeros(is_zero.size, int)
        for channel in self.channels:
            np.add.at(n_uses, channel.indices, 1)
            for label, term in channel.setup.incoherent.items():
                places = np.array(channel.places(label), int)
                if term.yield_index is not None and is_zero[places[term.yield_index]]:
                    n_idle_uses[places[list(term.free_shape)]] += 1
        return (n_idle_uses > 0) & (n_idle_uses == n_uses)

    def has_no_background(self, channel: FittedChannel, minimum: Minimum) -> bool:
        """Tell whether a fit took a channel's background down to nothing, where its shape has no effect."""
        place = channel.yield_place
        if place is None:
            return False
        is_negligible = minimum.values[place] < _NEGLIGIBLE_YIELD * minimum.scales[place]
        return bool(is_negligible and minimum.at_limit(self.parameters)[place])

    def _gradient_covariance(self, minimum: Minimum) -> np.ndarray | None:
        """Return G of the sandwich estimate, (parameters, parameters), or None if G equals the Hessian."""
        if all(channel.cost.is_calibrated for channel in self.channels):
            return None
        covariance = self.parameters.pull_curvature.copy()
        for channel in self.channels:
            rows = channel.fitted(minimum.values, minimum.free).rows[0]
            np.add.at(covariance, np.ix_(channel.indices, channel.indices), channel.cost.spread(rows))
        return covariance

    def _with_normalisation(self, errors: Errors, channel: ChannelFit, minimum: Minimum) -> Errors:
        """Return the `errors` with the normalisation errors of a channel's points propagated to them.

        Each source of error shifts the points by a multiple of the curve, plus a rest. The fit knew only of
        the rest. To first order, a shift d of the pulls moves the parameters by ``H^-1 J d``, where J is the
        pulls' Jacobian. So the rest's variance is taken out, and that of the whole shift is put in.
        """
        cost = channel.cost
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        curve = rows[0]
        inverse_hessian = np.nan_to_num(errors.inverse_hessian)
        response = inverse_hessian @ self.slopes(channel, cost.view(rows[1:]))  # (parameters, pulls)
        whole = response @ cost.normalisation_pulls(curve)  # (parameters, sources)
        rest = response @ cost.normalisation_pulls(0 * curve)
        return errors._replace(covariance=errors.covariance + whole @ whole.T - rest @ rest.T)


def whitened_jacobian(problem: FittedProblem, minimum: Minimum) -> np.ndarray:
    """Return J, the derivatives of the prediction in units of the data's errors: (parameters, pulls).

    The pulls of all channels stand side by side. Unbinned events have none, and are counted in bins for this.
    """
    return np.hstack([problem.slopes(channel, _whitened(channel, minimum)) for channel in problem.channels])


def information_of(problem: FittedProblem, minimum: Minimum) -> np.ndarray:
    """Return the Fisher information, or expected Hessian: ``J J^T`` plus the Hessian of the constraints."""
    information = problem.parameters.pull_curvature.copy()
    for channel in problem.channels:
        jacobian = _whitened(channel, minimum)
        rows = problem.slopes(channel, jacobian @ jacobian.T)  # (all parameters, the channel's)
        information += problem.slopes(channel, rows.T)
    return information


def _whitened(channel: FittedChannel, minimum: Minimum) -> np.ndarray:
    """Return one channel's block of `whitened_jacobian`, as (its parameters, its pulls)."""
    if channel.cost.nodes is not None:
        channel = channel.binned
    rows = channel.fitted(minimum.values, minimum.free).rows[0]
    return channel.cost.whitened(rows[1:], rows[0])


def _channel_constraints(
    model: PlacedModel, parts: dict[str, Part], data: ChannelData
) -> Iterator[Constraint]:
    """Yield the constraints that the `parts` of a channel bring, and loose ones that keep a fit finite."""
    setup, layout, indices = model
    for name, part in parts.items():
        for constraint in part.constraints:
            places_of_part = indices[layout[name]]
            yield constraint._replace(indices=places_of_part[list(constraint.indices)])

    if setup.n_remainder and not data.takes_plain_polynomial:
        # The background, and the polynomial that is added to it, could grow without end with opposite signs.
        yield _loose_constraint(indices[layout.remainder], data.total)

    # With a further decay's ratio at zero, a propagator's n_cross has almost no effect.
    further_amplitudes = indices[layout["further_amplitudes"]]
    if further_amplitudes.size and setup.interference:
        factor_start = np.array([[parameter.start for parameter in setup.factor.parameters]])
        unit, _ = setup.factor.size(factor_start)
        yield _loose_constraint(further_amplitudes, _LOOSE_AMPLITUDE * data.total / unit.item())

    background = setup.background
    exponents = [index for index in background.exponents if background.parameters[index].floating]
    if exponents and data.pedestal is not None:
        # A background that sWeights have subtracted has no shape, and would take that of the resonance.
        yield _loose_constraint(indices[layout.background][exponents], LOOSE_EXPONENT)


def _loose_constraint(places: np.ndarray, width: float) -> Constraint:
    """Return independent Gaussians about zero, which count as no measurement in the goodness of fit."""
    return Constraint(places, np.zeros(places.size), np.eye(places.size) / width, measurement=False)


def _add_non_gaussian_part(
    total: Evaluation, constraint: Constraint, prior: Prior, values: np.ndarray, exact: bool
) -> None:
    """Add the difference between a `prior`'s own function and the Gaussian `constraint` that stands for it.

    Unless the `exact` Hessian is asked for, the Gaussian's is kept.
    """
    indices = constraint.indices
    whitening = constraint.whitening
    for fit, constrained_values in enumerate(values[:, indices]):
        value, gradient = prior.value_and_gradient(constrained_values)
        pulls = whitening @ (constrained_values - constraint.centre)
        total.value[fit] += value - pulls @ pulls / 2
        total.gradient[fit, indices] += gradient - pulls @ whitening
        if exact:
            excess = prior.curvature(constrained_values) - whitening.T @ whitening
            total.curvature[fit][np.ix_(indices, indices)] += excess


def _add_channel(total: Evaluation, channel: Evaluation, indices: np.ndarray) -> None:
    """Add one channel's evaluation to the `total`, in which its parameters have the places `indices`.

    A place occurs twice if the channel uses one parameter twice. ``np.add.at`` then adds both derivatives,
    where ``+=`` would drop one. Of a parameter's sizes, which limit the solver's steps, the smallest counts.
    """
    total.value[:] += channel.value
    all_fits: Any = slice(None)  # NumPy's annotations of `at` admit no slice, though it takes one
    np.add.at(total.gradient, (all_fits, indices), channel.gradient)
    np.add.at(total.curvature, (all_fits, indices[:, None], indices), channel.curvature)
    np.minimum.at(total.sizes, (all_fits, indices), channel.sizes)

    for fit, (bound,) in channel.bounds.items():
        total.bounds.setdefault(fit, []).append(bound._replace(indices=indices))
