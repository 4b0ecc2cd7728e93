"""A caller's zfit loss, taken apart so that the same model can face Asimov data and toys."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import zfit

from ..._model.parameters import Parameter, Parameters, among
from ..._pdf_parts.arguments import RecentlyUsed, present_value, unique_name
from ..._pdf_parts.constraints import parameters_in, parameters_of, prior_of
from ..._pdf_parts.private_names import given_arguments, loss_option, parameter_named
from ...loss._graph import Intensity, LikelihoodGraph
from ...loss._samples import ExactSample, Sample, Selection, Weighing, is_binned, ranges_in
from ...pdf import F2FTotalPDF
from .quadrature import (
    Meshes,
    all_combinations,
    can_cover,
    check_integral,
    meshes_of,
    quadrature_of,
    resolved,
)

_KINDS = (
    zfit.constraint.GaussianConstraint,
    zfit.constraint.PoissonConstraint,
    zfit.constraint.LogNormalConstraint,
)

_graphs: RecentlyUsed[tuple[list[Auxiliary], LikelihoodGraph]] = RecentlyUsed(8)


class Expectation(NamedTuple):
    """The events expected at points of each channel, and the values of the parameters that gave them.

    The points are bins, or quadrature nodes so close that counting events at them loses nothing.
    """

    values: np.ndarray
    points: list[np.ndarray]
    counts: list[np.ndarray]


class ParsedLoss:
    """The models, parameters and constraints of a loss. It holds no data, and can be pickled.

    `bins` holds the edges of each channel that has a pedestal, and None for the others.
    """

    def __init__(
        self,
        loss: Any,
        samples: Sequence[Sample],
        weighings: Sequence[Weighing],
        selections: Sequence[Selection],
        *,
        chi_square: bool = False,
        bins: Sequence[tuple[float, ...] | None] = (),
    ) -> None:
        own = list(loss.get_params(floating=None))
        floating = set(loss.get_params())
        kind: dict[str, Any] = {
            "extended": bool(getattr(loss, "is_extended", False)),
            "chi_square": chi_square,
        }

        def trace() -> tuple[list[Auxiliary], LikelihoodGraph]:
            auxiliaries = [Auxiliary(each) for each in loss.constraints if Auxiliary.can_copy(each, own)]
            constraints = [
                *(each.constraint for each in auxiliaries),
                *(each for each in loss.constraints if not Auxiliary.can_copy(each, own)),
            ]
            variables = [*own, *(p for each in auxiliaries for p in each.observations)]
            models = list(loss.model)
            signed = [index for index, edges in enumerate(bins) if edges]
            for index in signed:
                if not is_binned(model := models[index]):
                    models[index] = model.to_binned(
                        zfit.binned.VariableBinning(bins[index], name=model.obs[0])
                    )
            return auxiliaries, LikelihoodGraph(
                models, constraints, variables, signed=signed, selections=selections, **kind
            )

        # A graph holds the limits of the parameters that it reads, and its models' ranges, as constants.
        limits = tuple((id(p), float(p.lower), float(p.upper)) for p in own)
        ranges = tuple(tuple(ranges_in(m, each)) for m in loss.model if not is_binned(m) for each in m.obs)
        key = (
            tuple(map(id, (*loss.model, *loss.constraints))),
            limits,
            ranges,
            *kind.values(),
            *bins,
            *selections,
        )
        self._auxiliaries, self.graph = _graphs.get(key, trace)
        self.variables, self._n_own = self.graph.variables, len(own)
        self.has_unknown_constraints = len(self._auxiliaries) < len(loss.constraints)
        observed = [
            Parameter("observed", value, floating=False)
            for each in self._auxiliaries
            for value in each.observed()
        ]
        self.parameters = Parameters(
            [*(Parameter.of(p)._replace(floating=p in floating) for p in own), *observed]
        )
        constrained = {p for each in loss.constraints for p in parameters_of(each)}
        self.constrained = np.array([p in constrained for p in self.variables])

        self.is_rebuilt, self._kind = bool(loss.model), type(loss).__name__
        self.numerical = bool(loss_option(loss, "numgrad"))
        self.weighings = list(weighings)
        self.mesh_warnings: dict[int, list[str]] = {}  # by channel, about its latest `meshes`
        self.unit = 1.0  # the size that a parameter near zero is taken to have
        self.event_weights = [each.event_weight for each in weighings]
        self.totals = [float(sample.weights.sum()) for sample in samples]
        self.has_unequal_weights = not all(
            selection.points
            or np.allclose(
                sample.squares, weight * sample.weights, rtol=1e-6, atol=1e-9 * weight * abs(total)
            )
            for sample, weight, total, selection in zip(
                samples, self.event_weights, self.totals, selections, strict=True
            )
        )
        # With unequal weights, only the data know the variances that a chi-square divides by.
        self._variances = (
            [each.squares for each in samples] if chi_square and self.has_unequal_weights else []
        )

    @property
    def may_go_negative(self) -> list[bool]:
        """Whether each channel's data can be negative."""
        pairs = zip(self.weighings, self.graph.selections, strict=True)
        return [bool(weighing.pedestal.size or selection.points) for weighing, selection in pairs]

    def constraint_curvature(self, values: np.ndarray) -> np.ndarray:
        """Return the second derivatives of all constraints there. The variables must be borrowed."""
        self.assign(values)
        curvature = np.zeros((values.size, values.size))
        for prior in map(prior_of, self.graph.constraints):
            indices = [self.index_of(each) for each in prior.sources]
            rows = prior.whitening[:, [index is not None for index in indices]]
            places = [index for index in indices if index is not None]
            curvature[np.ix_(places, places)] += self.graph.constraint_weight * rows.T @ rows
        return curvature

    def index_of(self, parameter: Any) -> int | None:
        """Return a parameter's place among the variables."""
        return next((index for index, variable in enumerate(self.variables) if variable is parameter), None)

    def indices_behind(self, *parameters: Any) -> list[int]:
        """Return the places of the independent parameters that the given ones are made of."""
        found = (self.index_of(p) for parameter in parameters for p in parameter.get_params(floating=None))
        return sorted({index for index in found if index is not None})

    def assign(self, values: np.ndarray) -> None:
        """Set the variables, which must be borrowed."""
        for variable, value in zip(self.variables, values, strict=True):
            variable.assign(value)

    def expectation(self, values: np.ndarray) -> Expectation:
        """Return what the model expects, with the constraints' observations at their expected values too."""
        self.require_rebuilt()
        self.assign(values)
        values = np.concatenate([values[: self._n_own], *(each.expected() for each in self._auxiliaries)])
        points, counts = self._expected(values)
        return Expectation(
            values,
            points,
            [
                each if signed else np.maximum(each, 0)
                for each, signed in zip(counts, self.may_go_negative, strict=True)
            ],
        )

    def expected_in_space(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return places in each channel's observables, with a row for each, and the events expected there."""
        self.assign(values)
        points, counts = self._expected(values)
        for index, model in enumerate(self.graph.models):
            if is_binned(model):
                edges = map(np.ravel, model.space.binning.edges)
                points[index] = all_combinations([(each[1:] + each[:-1]) / 2 for each in edges])
        return list(zip(points, counts, strict=True))

    @functools.cached_property
    def probes(self) -> list[np.ndarray]:
        """Points to look for a negative density at. Our own totals look for themselves."""
        return [
            np.zeros(0)
            if type(model) is F2FTotalPDF or not can_cover(model)
            else quadrature_of(model, Selection(), meshes_of)[0]
            for model in self.graph.models
        ]

    def require_rebuilt(self) -> None:
        """Refuse a loss that we cannot put other data into."""
        if not self.graph.models:
            raise TypeError("loss has no model, so neither Asimov data nor toys can be made for it.")
        if not self.is_rebuilt:
            raise ValueError(
                f"loss is a {self._kind} that computes a value of its own, so neither Asimov data nor toys "
                "can be made for it. Use one of zfit's losses with its default options, and what yours adds "
                "as a zfit.constraint.SimpleConstraint."
            )

    def asimov(self, expectation: Expectation) -> list[Sample]:
        """Return data that equal their expectation."""
        variances = self._variances or [
            weight * counts for counts, weight in zip(expectation.counts, self.event_weights, strict=True)
        ]
        return list(map(ExactSample, expectation.points, expectation.counts, variances))

    def meshes(self, model: Any, values: np.ndarray, finer: int = 1) -> Meshes:
        """Return cells that resolve an unbinned model. `finer` counts only if it has one observable."""
        self.assign(values)
        if model.n_obs == 1:
            return meshes_of(model, finer)

        models = self.graph.models
        channel = models.index(model)

        def expected(points: np.ndarray) -> Intensity:
            return self.graph.expect(values, [points if m is model else np.zeros(0) for m in models])[channel]

        meshes, integral = resolved(meshes_of(model), lambda points: expected(points).at_points)
        self.mesh_warnings[channel] = list(check_integral(integral, float(expected(np.zeros(0)).events)))
        return meshes

    def _expected(self, values: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        rules = [
            quadrature_of(model, selection, lambda model: self.meshes(model, values))
            for model, selection in zip(self.graph.models, self.graph.selections, strict=True)
        ]
        points, volumes = zip(*rules, strict=True)
        counts = [
            each.at_points * volume
            for each, volume in zip(self.graph.expect(values, points), volumes, strict=True)
        ]
        if not self.graph.extended:
            counts = [each * total / each.sum() for each, total in zip(counts, self.totals, strict=True)]
        return list(points), counts

    def toy(self, expectation: Expectation, rng: np.random.Generator) -> tuple[np.ndarray, list[Sample]]:
        """Return start values that hold new observations for the constraints, and new data."""
        values, start = expectation.values.copy(), self._n_own
        for each in self._auxiliaries:
            part = slice(start, start := start + len(each.observations))
            values[part] = each.draw(values[part], rng, self.graph.constraint_weight)
        samples: list[Sample] = []
        channels = zip(
            expectation.points, expectation.counts, self.event_weights, self.graph.selections, strict=True
        )
        for x, counts, weight, (_, points) in channels:
            if points is not None:
                samples.append(ExactSample(x, counts + points.scale * points.noise(rng), points.errors**2))
                continue
            total = counts.sum() / weight
            drawn = (
                rng.poisson(counts / weight)
                if self.graph.extended
                else rng.multinomial(round(total), counts / counts.sum())
            )
            samples.append(ExactSample(x[drawn > 0], weight * drawn[drawn > 0], weight**2 * drawn[drawn > 0]))
        return values, samples

    def check_toys(self) -> list[str]:
        """Refuse data that toys cannot imitate, and return the warnings about the rest."""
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


class Auxiliary:
    """A copy of one of zfit's probability constraints, with parameters in place of its observations."""

    def __init__(self, original: Any) -> None:
        self._original = original
        self._kind = type(original)
        self._params = list(original.params.values())
        numbers = self.observed()
        self.observations = [
            parameter_named(unique_name("observed"), number, floating=False) for number in numbers
        ]
        options: dict[str, Any] = {}
        self._spread = np.zeros((len(numbers), len(numbers)))
        if self._kind is zfit.constraint.GaussianConstraint:
            options["cov"] = np.array(original.covariance)
            self._spread = np.linalg.cholesky(options["cov"])
        elif self._kind is zfit.constraint.LogNormalConstraint:
            options["uncertainty"] = np.broadcast_to(
                np.ravel(given_arguments(original)["uncertainty"]), len(numbers)
            ).tolist()
            self._spread = np.diag(options["uncertainty"])
        self.constraint = self._kind(self._params, self.observations, **options)

    @staticmethod
    def can_copy(constraint: Any, variables: Sequence[Any]) -> bool:
        """Tell whether a constraint's distribution is known, and does not move with a loss's `variables`."""
        if type(constraint) not in _KINDS:
            return False
        spread = parameters_in(given_arguments(constraint).get("uncertainty"))
        return not spread and not any(
            among(each, variables) for each in parameters_in(constraint.observation)
        )

    def observed(self) -> list[float]:
        """Return the caller's observations."""
        return [present_value(zfit.convert_to_parameter(each)) for each in self._original.observation]

    def expected(self) -> np.ndarray:
        """Return the observations that would favour the parameters' present values."""
        values = np.array([present_value(param) for param in self._params])
        if self._kind is zfit.constraint.LogNormalConstraint:
            return np.log(values) + np.diag(self._spread) ** 2  # its density peaks below exp(observation)
        # zfit takes the parameter as the count and the observation as the rate, which peaks half a
        # count lower.
        return values + 0.5 * (self._kind is zfit.constraint.PoissonConstraint)

    def draw(self, expected: np.ndarray, rng: np.random.Generator, weight: float) -> np.ndarray:
        """Return the observations of one toy, for a constraint that enters its loss with that `weight`."""
        if self._kind is zfit.constraint.PoissonConstraint:
            return rng.poisson(weight * np.maximum(expected - 0.5, 0)) / weight + 0.5
        return expected + self._spread @ rng.standard_normal(expected.size) / np.sqrt(weight)
