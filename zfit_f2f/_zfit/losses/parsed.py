"""A caller's zfit loss, taken apart so that the same model can face the data, Asimov data and toys.

A zfit loss is tied to its data. A `ParsedLoss` keeps only its models, parameters and constraints, as a
`LikelihoodGraph`: a traced function of the parameters' values and of one `Sample` of weighted points for each
*channel*, which is one model of the loss. This module also makes such samples:

* Asimov data equal their expectation (Cowan et al., arXiv:1007.1727). Point i has the weight
  nu_i = v_i nu(x_i), for the model's density nu(x) and the points x_i and volumes v_i of a quadrature rule.
  For a binned model, nu_i is a bin's content.
* A toy has the weight w Poisson(nu_i / w) at the same points, where w is what one event of the channel
  weighs. Without a yield the counts are multinomial, and measured points get Gaussian noise.

So neither has more entries than there are points, however many events it stands for.

Two kinds of data are special. *Measured points*, held in ``selection.points``, are values with errors, such
as cross sections; any other `points` here are the x_i. Data whose weights cancel, as sWeights do, are fitted
in bins on a *pedestal*: a known count that is added to the data and the model alike, to stand for their
noise.

A vector of `values` has an entry for each of the `variables`. First come the loss's independent parameters,
floating or not. Then come the observations of its constraints, which are fixed in a fit but differ from toy
to toy (see below). zfit's PDFs read nothing but their parameters, so most methods assign to those.
The variables must therefore be *borrowed*: call within ``with borrowed(parsed.variables)``, which locks them
against other threads and puts their values back.

Constraints
-----------
A constraint is the likelihood of another measurement, whose result is its *observation*. Toys and Asimov data
must replace that result, but the caller's constraint holds it fixed. So `_graph_of` puts an `Auxiliary` in
the constraint's place: a copy whose observations are zfit parameters. It can do so for zfit's Gaussian,
Poisson and log-normal constraints, if their observations and widths are fixed.

Any other zfit constraint can be fitted as it is. The graph needs only its ``value()``, and `prior_of` finds
its minimum and curvature numerically. But its observation stays fixed, of which `check_toys` warns.

To let toys fluctuate a new kind, add its class to `_KNOWN_CLASSES` in `auxiliary.py`, and give it a branch in
three methods of `Auxiliary`: `__init__` builds the copy, `expected` gives the Asimov observations, and `draw`
gives a toy's. Here, only the list of kinds in the warning of `check_toys` changes.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import zfit
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF

from ..._model.parameters import Parameter, Parameters
from ..._pdf_parts.arguments import RecentlyUsed
from ..._pdf_parts.constraints import parameters_of, prior_of
from ..._pdf_parts.private_names import loss_option
from ...loss._graph import Intensity, LikelihoodGraph
from ...loss._samples import ExactSample, Sample, Selection, Weighing, is_binned, ranges_in
from ...pdf import F2FTotalPDF
from .auxiliary import Auxiliary
from .quadrature import (
    Meshes,
    all_combinations,
    can_cover,
    check_integral,
    meshes_of,
    quadrature_of,
    refine_meshes,
)

# The edges of the bins of a channel whose weights cancel, and None for any other channel.
PedestalEdges: TypeAlias = tuple[float, ...] | None

# Tracing is slow, so the graphs of the last few losses are kept.
_graphs: RecentlyUsed[tuple[list[Auxiliary], LikelihoodGraph]] = RecentlyUsed(8)


class Expectation(NamedTuple):
    """The events expected at points of each channel, and the values of the variables that gave them.

    The points are bins, or quadrature nodes so close that counting events at them loses nothing.
    """

    values: np.ndarray
    points: list[np.ndarray]  # for each channel: (points, observables), or one column of indices
    counts: list[np.ndarray]


class ParsedLoss:
    """The models, parameters and constraints of a loss. It holds no events, and can be pickled.

    `samples`, `weighings`, `selections` and `bins` have an entry for each channel. A `Weighing` holds the
    weight of an effective event and any pedestal, and a `Selection` any excluded stretches or measured
    points. A channel with edges in `bins` is fitted in those bins, on its pedestal.
    """

    def __init__(
        self,
        loss: ZfitLoss,
        samples: Sequence[Sample],
        weighings: Sequence[Weighing],
        selections: Sequence[Selection],
        *,
        chi_square: bool = False,
        bins: Sequence[PedestalEdges] = (),
    ) -> None:
        loss_parameters = list(loss.get_params(floating=None))
        self._auxiliaries, self.graph = _graph_of(
            loss, loss_parameters, selections, bins, chi_square=chi_square
        )

        # `variables` are zfit's objects, and `parameters` describe the same ones in plain numbers.
        self.variables = self.graph.variables
        self._n_loss_parameters = len(loss_parameters)
        self.parameters = _described(loss, loss_parameters, self._auxiliaries)
        self.unit = 1.0  # the size that a parameter near zero is taken to have
        in_constraints = {
            parameter for constraint in loss.constraints for parameter in parameters_of(constraint)
        }
        self.constrained = np.array([variable in in_constraints for variable in self.variables])
        self.has_unknown_constraints = len(self._auxiliaries) < len(loss.constraints)

        # Whether the graph computes what the loss does. `read_loss` tests that for a custom loss.
        self.is_reproduced_by_graph = bool(loss.model)
        self._kind = type(loss).__name__
        self.numerical = bool(loss_option(loss, "numgrad"))  # the caller wants gradients by differences
        self.mesh_warnings: dict[int, list[str]] = {}  # by channel, about its latest `meshes`

        # What Asimov data and toys need to know of the observed data.
        self.weighings = list(weighings)
        self.event_weights = [weighing.event_weight for weighing in weighings]
        self.totals = [float(sample.weights.sum()) for sample in samples]
        channels = zip(samples, self.event_weights, selections, strict=True)
        self.has_unequal_weights = not all(
            selection.points or _has_equal_weights(sample, event_weight)
            for sample, event_weight, selection in channels
        )
        # With unequal weights, only the data know the variances that a chi-square divides by.
        self._variances: list[np.ndarray] = []
        if chi_square and self.has_unequal_weights:
            self._variances = [sample.squares for sample in samples]

    # The variables

    def index_of(self, parameter: ZfitParameter | None) -> int | None:
        """Return a parameter's index among the variables, or None if it is not one of them."""
        for index, variable in enumerate(self.variables):
            if variable is parameter:
                return index
        return None

    def indices_behind(self, *parameters: ZfitParameter | ZfitPDF) -> list[int]:
        """Return the indices of the variables that some parameters or PDFs depend on, in rising order."""
        indices = {
            self.index_of(independent)
            for parameter in parameters
            for independent in parameter.get_params(floating=None)
        }
        return sorted(index for index in indices if index is not None)

    def assign(self, values: np.ndarray) -> None:
        """Set the variables, which must be borrowed."""
        for variable, value in zip(self.variables, values, strict=True):
            variable.assign(value)

    def constraint_curvature(self, values: np.ndarray) -> np.ndarray:
        """Return the Hessian of all constraints together, as (variables, variables).

        Each constraint is taken as Gaussian about its own minimum. It counts with the `constraint_weight`,
        its factor in the graph's value: 1 in a likelihood, and 1/2 in a chi-square, where the graph is half
        of zfit's loss. The variables must be borrowed.
        """
        self.assign(values)
        curvature = np.zeros((values.size, values.size))
        for constraint in self.graph.constraints:
            # A `Prior` has the pulls ``whitening @ (sources - centre)``, and half their squares as value.
            prior = prior_of(constraint)
            indices = [self.index_of(source) for source in prior.sources]
            is_variable = [index is not None for index in indices]
            jacobian = prior.whitening[:, is_variable]
            places = [index for index in indices if index is not None]
            curvature[np.ix_(places, places)] += self.graph.constraint_weight * jacobian.T @ jacobian
        return curvature

    # What the models expect

    @property
    def may_go_negative(self) -> list[bool]:
        """Whether each channel's data and model may be negative: on a pedestal, or as measured points."""
        channels = zip(self.weighings, self.graph.selections, strict=True)
        return [bool(weighing.pedestal.size or selection.points) for weighing, selection in channels]

    @functools.cached_property
    def probes(self) -> list[np.ndarray]:
        """Points of each channel at which to look for a negative density, as (points, observables).

        An `F2FTotalPDF` needs none, since its penalty tells when it is negative.
        """
        probes = []
        for model in self.graph.models:
            if type(model) is F2FTotalPDF or not can_cover(model):
                probes.append(np.zeros(0))
            else:
                points, _ = quadrature_of(model, Selection(), meshes_of)
                probes.append(points)
        return probes

    def meshes(self, model: ZfitPDF, values: np.ndarray, finer: int = 1) -> Meshes:
        """Return the edges of cells that resolve an unbinned model at some values.

        In one observable, `finer` multiplies the number of cells. In several, cells are halved until the
        integral converges, and `mesh_warnings` notes it if that integral is not the model's yield.
        """
        self.assign(values)
        if model.n_obs == 1:
            return meshes_of(model, finer)

        channel = self.graph.models.index(model)
        nowhere = np.zeros(0)

        def intensity_at(points: np.ndarray) -> Intensity:
            points_by_channel = [points if candidate is model else nowhere for candidate in self.graph.models]
            return self.graph.expect(values, points_by_channel)[channel]

        meshes, integral = refine_meshes(meshes_of(model), lambda points: intensity_at(points).at_points)
        events = float(intensity_at(nowhere).events)
        self.mesh_warnings[channel] = list(check_integral(integral, events))
        return meshes

    def expectation(self, values: np.ndarray) -> Expectation:
        """Return what the model expects, with the constraints' observations at their expected values too."""
        self.require_rebuilt()
        self.assign(values)
        observations = [auxiliary.expected() for auxiliary in self._auxiliaries]
        values = np.concatenate([values[: self._n_loss_parameters], *observations])
        points, counts = self._expected_counts(values)
        for channel, may_be_negative in enumerate(self.may_go_negative):
            if not may_be_negative:
                counts[channel] = np.maximum(counts[channel], 0)
        return Expectation(values, points, counts)

    def expected_in_space(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return places of each channel, as (points, observables), and the events expected at them.

        Unlike `expectation`, it gives a bin by its centre and not by its index.
        """
        self.assign(values)
        points, counts = self._expected_counts(values)
        for channel, model in enumerate(self.graph.models):
            if is_binned(model):
                edges_by_axis = [np.ravel(edges) for edges in model.space.binning.edges]
                centres_by_axis = [(edges[1:] + edges[:-1]) / 2 for edges in edges_by_axis]
                points[channel] = all_combinations(centres_by_axis)
        return list(zip(points, counts, strict=True))

    def _expected_counts(self, values: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return each channel's quadrature points, and the events nu_i = v_i nu(x_i) that they stand for."""
        meshes_for = functools.partial(self.meshes, values=values)
        rules = [
            quadrature_of(model, selection, meshes_for)
            for model, selection in zip(self.graph.models, self.graph.selections, strict=True)
        ]
        points_by_channel = [points for points, _ in rules]
        intensities = self.graph.expect(values, points_by_channel)

        counts_by_channel = []
        for (_, volumes), predicted, observed_total in zip(rules, intensities, self.totals, strict=True):
            counts = predicted.at_points * volumes
            if not self.graph.extended:  # a model with no yield expects as many events as were observed
                counts = counts * observed_total / counts.sum()
            counts_by_channel.append(counts)
        return points_by_channel, counts_by_channel

    # Asimov data and toys

    def require_rebuilt(self) -> None:
        """Refuse a loss that our graph does not reproduce, since we cannot put other data into it."""
        if not self.graph.models:
            raise TypeError("loss has no model, so neither Asimov data nor toys can be made for it.")
        if not self.is_reproduced_by_graph:
            raise ValueError(
                f"loss is a {self._kind} that computes a value of its own, so neither Asimov data nor toys "
                "can be made for it. Use one of zfit's losses with its default options, and what yours adds "
                "as a zfit.constraint.SimpleConstraint."
            )

    def check_toys(self) -> list[str]:
        """Refuse data that toys cannot imitate, and return a warning if they leave out a constraint."""
        self.require_rebuilt()
        if self.has_unequal_weights:
            raise ValueError(
                "n_toys cannot be used with unequal weights, since the model does not say how to draw them."
            )
        if self.has_unknown_constraints:
            return [
                "A constraint is not Gaussian, Poisson or log-normal about a fixed observation, so the toys "
                "do not fluctuate it."
            ]
        return []

    def asimov(self, expectation: Expectation) -> list[Sample]:
        """Return data that equal their expectation nu. Events that weigh w give it the variance w nu.

        Only a chi-square of counts divides by a sample's variances. Measured points keep their own errors.
        """
        samples: list[Sample] = []
        for channel, (points, counts) in enumerate(zip(expectation.points, expectation.counts, strict=True)):
            variances = self._variances[channel] if self._variances else self.event_weights[channel] * counts
            samples.append(ExactSample(points, counts, variances))
        return samples

    def toy(self, expectation: Expectation, rng: np.random.Generator) -> tuple[np.ndarray, list[Sample]]:
        """Return start values that hold new observations for the constraints, and new data."""
        values = expectation.values.copy()
        start = self._n_loss_parameters
        for auxiliary in self._auxiliaries:
            stop = start + len(auxiliary.observations)
            values[start:stop] = auxiliary.draw(values[start:stop], rng, self.graph.constraint_weight)
            start = stop
        samples = [
            self._draw_channel(channel, points, counts, rng)
            for channel, (points, counts) in enumerate(
                zip(expectation.points, expectation.counts, strict=True)
            )
        ]
        return values, samples

    def _draw_channel(
        self, channel: int, x: np.ndarray, expected: np.ndarray, rng: np.random.Generator
    ) -> Sample:
        """Draw one channel's data about what is `expected` at `x`.

        Points with no event are left out. They add nothing to a likelihood's sum, and have no variance for a
        chi-square. Measured points scatter by their errors times the `scale` that the fit gave those.
        """
        measured = self.graph.selections[channel].points
        if measured is not None:
            return ExactSample(x, expected + measured.scale * measured.noise(rng), measured.errors**2)
        weight = self.event_weights[channel]
        if self.graph.extended:
            events = rng.poisson(expected / weight)
        else:
            n_events = round(expected.sum() / weight)
            events = rng.multinomial(n_events, expected / expected.sum())
        is_filled = events > 0
        events = events[is_filled]
        return ExactSample(x[is_filled], weight * events, weight**2 * events)


def _graph_of(
    loss: ZfitLoss,
    loss_parameters: list[zfit.Parameter],
    selections: Sequence[Selection],
    bins: Sequence[PedestalEdges],
    *,
    chi_square: bool,
) -> tuple[list[Auxiliary], LikelihoodGraph]:
    """Return the copies of a loss's constraints and its graph. A loss with the same parts shares them."""
    extended = bool(getattr(loss, "is_extended", False))

    def build() -> tuple[list[Auxiliary], LikelihoodGraph]:
        auxiliaries = []
        uncopied_constraints = []
        for constraint in loss.constraints:
            if Auxiliary.can_copy(constraint, loss_parameters):
                auxiliaries.append(Auxiliary(constraint))
            else:
                uncopied_constraints.append(constraint)
        copied_constraints = [auxiliary.constraint for auxiliary in auxiliaries]
        observations = [observation for auxiliary in auxiliaries for observation in auxiliary.observations]

        models = list(loss.model)
        on_pedestal = [channel for channel, edges in enumerate(bins) if edges]
        for channel in on_pedestal:
            model = models[channel]
            if not is_binned(model):
                binning = zfit.binned.VariableBinning(bins[channel], name=model.obs[0])
                models[channel] = model.to_binned(binning)

        graph = LikelihoodGraph(
            models,
            [*copied_constraints, *uncopied_constraints],
            [*loss_parameters, *observations],
            extended=extended,
            chi_square=chi_square,
            signed=on_pedestal,
            selections=selections,
        )
        return auxiliaries, graph

    # A graph holds the limits of the parameters that it reads, and its models' ranges, as constants.
    parts = tuple(id(part) for part in (*loss.model, *loss.constraints))
    limits = tuple((id(param), float(param.lower), float(param.upper)) for param in loss_parameters)
    unbinned_models = [model for model in loss.model if not is_binned(model)]
    ranges = tuple(
        tuple(ranges_in(model, observable)) for model in unbinned_models for observable in model.obs
    )
    key = (parts, limits, ranges, extended, chi_square, *bins, *selections)
    return _graphs.get(key, build)


def _described(
    loss: ZfitLoss, loss_parameters: list[zfit.Parameter], auxiliaries: list[Auxiliary]
) -> Parameters:
    """Return the names, values and limits of all variables, and which of them float."""
    floating = set(loss.get_params())
    parameters = [Parameter.of(param)._replace(floating=param in floating) for param in loss_parameters]
    for auxiliary in auxiliaries:
        parameters += [Parameter("observed", value, floating=False) for value in auxiliary.observed()]
    return Parameters(parameters)


def _has_equal_weights(sample: Sample, event_weight: float) -> bool:
    """Tell whether sum w^2 = event_weight * sum w at every point, as it is if all events weigh the same."""
    rounding = 1e-9 * event_weight * abs(float(sample.weights.sum()))
    return np.allclose(sample.squares, event_weight * sample.weights, rtol=1e-6, atol=rounding)
