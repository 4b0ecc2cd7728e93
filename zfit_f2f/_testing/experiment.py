"""A caller's zfit loss, taken apart so that the same model can face Asimov data and toys."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from .._cache import RecentlyUsed
from .._input.arguments import known_limits
from .._input.parameters import Parameters, Slot
from .._series.curve import Window, resolving_mesh
from .._series.piecewise import gauss_nodes
from .._tracing import PackedFunction
from ..loss import CompressedNLL
from ..loss._graph import ExactSample, LikelihoodGraph, Sample, curves_in, is_binned
from ..loss._samples import check_ranges, sample_of
from .auxiliary import Auxiliary

_LIKELIHOODS = (
    zfit.loss.UnbinnedNLL,
    zfit.loss.ExtendedUnbinnedNLL,
    zfit.loss.BinnedNLL,
    zfit.loss.ExtendedBinnedNLL,
)
# By the number of observables: cells along one that holds a resonance, and along any other.
_CELLS = {1: (64, 256), 2: (12, 6), 3: (6, 2)}

_graphs: RecentlyUsed[tuple[list[Auxiliary], LikelihoodGraph]] = RecentlyUsed(8)


class Expectation(NamedTuple):
    """The events expected at points of each channel, and the values of the parameters that gave them.

    The points are bins, or quadrature nodes so close that counting events at them loses nothing.
    """

    values: np.ndarray
    points: list[np.ndarray]
    counts: list[np.ndarray]


class Experiment:
    """The models, parameters and constraints of a loss. It holds no data, and can be pickled."""

    def __init__(self, loss: Any, samples: Sequence[Sample]) -> None:
        own, floating = list(loss.get_params(floating=None)), set(loss.get_params())
        extended = bool(getattr(loss, "is_extended", False))

        def trace() -> tuple[list[Auxiliary], LikelihoodGraph]:
            auxiliaries = [Auxiliary(each) for each in loss.constraints if Auxiliary.can_copy(each)]
            constraints = [
                *(each.constraint for each in auxiliaries),
                *(c for c in loss.constraints if not Auxiliary.can_copy(c)),
            ]
            variables = [*own, *(p for each in auxiliaries for p in each.observations)]
            return auxiliaries, LikelihoodGraph(loss.model, constraints, variables, extended=extended)

        # A graph holds the limits of the parameters that it reads as constants.
        limits = tuple((id(p), float(p.lower), float(p.upper)) for p in own)
        key = tuple(map(id, (*loss.model, *loss.constraints))), limits, extended
        self._auxiliaries, self.graph = _graphs.get(key, trace)
        self.variables, self._n_own = self.graph.variables, len(own)
        self.has_unknown_constraints = len(self._auxiliaries) < len(loss.constraints)
        observed = [
            Slot("observed", value, floating=False) for each in self._auxiliaries for value in each.observed()
        ]
        self.parameters = Parameters([*(Slot.of(p)._replace(floating=p in floating) for p in own), *observed])
        constrained = {p for each in loss.constraints for p in each.get_params(floating=None)}
        self.constrained = np.array([p in constrained for p in self.variables])

        self._spaces = [data.space for data in loss.data]
        self._totals = [float(sample.weights.sum()) for sample in samples]
        self.event_weights = [
            float(sample.squares.sum() / total) if total > 0 else 1.0
            for sample, total in zip(samples, self._totals, strict=True)
        ]
        self.has_unequal_weights = not all(
            np.allclose(sample.squares, weight * sample.weights, rtol=1e-6, atol=1e-9 * weight * abs(total))
            for sample, weight, total in zip(samples, self.event_weights, self._totals, strict=True)
        )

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
        if not self.graph.models:
            raise TypeError("loss has no model, so neither Asimov data nor toys can be made for it.")
        self.assign(values)
        values = np.concatenate([values[: self._n_own], *(each.expected() for each in self._auxiliaries)])
        points, volumes = zip(*map(_quadrature, self.graph.models, self._spaces), strict=True)
        counts = [
            each.at_points * volume
            for each, volume in zip(self.graph.expect(values, points), volumes, strict=True)
        ]
        if not self.graph.extended:
            counts = [each * total / each.sum() for each, total in zip(counts, self._totals, strict=True)]
        return Expectation(values, list(points), [np.maximum(each, 0) for each in counts])

    def asimov(self, expectation: Expectation) -> list[Sample]:
        """Return data that equal their expectation."""
        return [
            ExactSample(x, counts, weight * counts)
            for x, counts, weight in zip(
                expectation.points, expectation.counts, self.event_weights, strict=True
            )
        ]

    def toy(self, expectation: Expectation, rng: np.random.Generator) -> tuple[np.ndarray, list[Sample]]:
        """Return start values that hold new observations for the constraints, and new data."""
        values, start = expectation.values.copy(), self._n_own
        for each in self._auxiliaries:
            part = slice(start, start := start + len(each.observations))
            values[part] = each.draw(values[part], rng)
        samples: list[Sample] = []
        for x, counts, weight in zip(expectation.points, expectation.counts, self.event_weights, strict=True):
            total = counts.sum() / weight
            drawn = (
                rng.poisson(counts / weight)
                if self.graph.extended
                else rng.multinomial(round(total), counts / counts.sum())
            )
            samples.append(ExactSample(x[drawn > 0], weight * drawn[drawn > 0], weight**2 * drawn[drawn > 0]))
        return values, samples

    def doubts_about_toys(self) -> list[str]:
        """Refuse data that toys cannot imitate, and return the doubts about the rest."""
        if self.has_unequal_weights:
            raise ValueError(
                "n_toys cannot be used with unequal weights, since the model does not say how to draw them."
            )
        if self.has_unknown_constraints:
            return ["A constraint is not Gaussian, Poisson or log-normal, so the toys do not fluctuate it."]
        return []


def _quadrature(model: Any, space: zfit.Space) -> tuple[np.ndarray, np.ndarray]:
    """Return points that cover a channel, with a row for each, and the volume that each stands for."""
    if is_binned(model):
        size = int(np.prod(model.space.binning.size))
        return np.arange(size, dtype=float)[:, None], np.ones(size)
    if model.n_obs not in _CELLS:
        raise ValueError(f"Asimov data and toys need at most 3 observables in a channel, not {model.n_obs}.")
    axes = []
    for name in model.obs:
        features = tuple(
            f
            for part in curves_in(model)
            if part.obs == (name,) or model.n_obs == 1
            for f in part._curve().features
        )
        ranges = [
            Window(*known_limits(part) or ())
            for part in (space if space.has_limits else model.space).with_obs(name)
        ]
        rules = [
            gauss_nodes(resolving_mesh(features, each, _CELLS[model.n_obs][not features])) for each in ranges
        ]
        axes.append([np.concatenate([np.ravel(rule[part]) for rule in rules]) for part in (0, 1)])
    points = np.stack(np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij"), axis=-1).reshape(
        -1, model.n_obs
    )
    return points, np.ravel(functools.reduce(np.multiply.outer, (weights for _, weights in axes)))


def take_apart(loss: Any) -> tuple[Experiment, Any]:
    """Return a loss's experiment and its data: samples, or for other than a likelihood, its own function."""
    if not isinstance(loss, zfit.interface.ZfitLoss):
        raise TypeError(
            f"loss must be a zfit loss, not {type(loss).__name__}. For a fit's result, pass result.loss."
        )
    for data, model, fit_range in zip(loss.data, loss.model, loss.fit_range, strict=True):
        if fit_range is not None:
            raise ValueError(
                "loss has a fit_range, which is not supported. Give the model and the data that range."
            )
        check_ranges(data, model)
    samples = list(map(sample_of, loss.data, loss.model))
    experiment = Experiment(loss, samples)
    is_plain = type(loss) in (*_LIKELIHOODS, CompressedNLL)
    return experiment, samples if is_plain else _OwnValue(loss, experiment)


class _OwnValue:
    """A loss that we cannot rebuild, such as a chi-square, scaled to rise by one half at one error."""

    def __init__(self, loss: Any, experiment: Experiment) -> None:
        self._loss, self._experiment = loss, experiment
        self.without_gradient = set(range(len(experiment.variables)))
        self._traced = None
        if loss.model:
            loss.value(full=False)  # sets its offset, which a graph cannot
            self.without_gradient = set(experiment.graph.without_gradient)
            self._traced = PackedFunction(self._with_gradient, [1])

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        if self._traced is None:
            self._experiment.assign(values)
            value, gradient = self._loss.value(full=False), np.zeros(values.size)
        else:
            value, gradient = self._traced(values)
        return float(value) / (2 * self._loss.errordef), gradient / (2 * self._loss.errordef)

    def _with_gradient(self, values: tf.Tensor) -> list[tf.Tensor]:
        variables = self._experiment.variables
        self._experiment.assign(tf.unstack(values, len(variables)))
        with tf.GradientTape() as tape:
            tape.watch(variables)
            value = tf.reshape(self._loss.value(full=False), [])
        return [value, tf.stack(tape.gradient(value, variables, unconnected_gradients="zero"))]
