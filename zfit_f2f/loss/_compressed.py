"""The extended unbinned likelihood, at a cost that does not grow with the number of events.

For events x_j with weights w_j, a model that expects nu events in all and nu(x) per unit of x has

    -ln L = nu - sum_j w_j ln nu(x_j) + ln N! + constraints,    N = sum_j w_j.

ln nu(x) is smooth, so the sum over events can be replaced by one over a few hundred *nodes*: quadrature
points whose weights reproduce the events' moments in each of many small cells (`_data/nodes.py`).
`sample_of` makes the nodes. A `LikelihoodGraph` evaluates the sum and its gradient on them, and adds nodes
wherever they do not resolve the model.

This module makes a zfit loss of that. Nodes are added by NumPy code between runs of the graph, which is
possible only when the loss is called eagerly. Within another ``tf.function``, each method falls back on
zfit's own sum over all events. The nodes and the graph are cached, and made anew when the data, the
constraints or the parameters' limits change.

With ``full=False`` a zfit loss may subtract any constant, so that a minimiser works on small numbers. Ours is
the *shift*: the first value that was computed for the present data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF

from .._math.differences import first_steps, second_derivatives, with_numerical_slopes
from .._model.parameters import Parameter, Parameters, borrowed
from .._pdf_parts.curves.curve import real
from .._pdf_parts.private_names import HookedUnbinnedNLL, loss_option, tensors_in, with_values
from .._warnings import warn
from ._graph import LikelihoodGraph
from ._samples import Sample, Weighing, events_outside, is_binned, require_same_cuts, sample_of

Cached = TypeVar("Cached")
# zfit's two kinds of argument: the parameters to differentiate in, and values to evaluate at.
ParameterList: TypeAlias = "ZfitParameter | Iterable[ZfitParameter] | None"
ParameterValues: TypeAlias = "Mapping[str | ZfitParameter, float] | zfit.result.FitResult | None"


class CompressedNLL(HookedUnbinnedNLL):
    """``zfit.loss.ExtendedUnbinnedNLL``, at a cost per step that does not depend on the number of events.

    One pass replaces the events by a few hundred weighted nodes. Each evaluation checks that the nodes
    resolve the model at the present parameters, and adds nodes where they do not. Near the minimum the
    value is that of the full sum to better than 1e-3; further up, to 1e-4 of the rise.

    Parameters
    ----------
    model : zfit PDF, or a list of them
        Extended and unbinned; one for each channel.
    data : zfit.Data, or a list of them
        They may have weights. They are compressed anew whenever they change, as a sampler's do.
    constraints : zfit constraint, or a list of them, optional
    fit_range, options
        zfit passes these when it copies a loss. `fit_range` is not supported.

    Notes
    -----
    A channel in several observables is summed in full, and so is the whole loss when it is called from
    within another ``tf.function``. ``zfit.minimize.Minuit(gradient="zfit")`` uses the exact gradient,
    which comes with each value.
    """

    def __init__(
        self,
        model: ZfitPDF | Sequence[ZfitPDF],
        data: zfit.Data | Sequence[zfit.Data],
        constraints: Any = None,
        *,
        fit_range: Any = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        # zfit passes a list with None for each channel when it copies a loss.
        channel_ranges = np.atleast_1d(np.array(fit_range, object))
        if any(limits is not None for limits in channel_ranges):
            raise ValueError("fit_range is not supported. Give the model and the data the range to fit.")
        self._state: dict[str, tuple[object, Any]] = {}  # see `_cached`
        self._shift = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        super().__init__(model=model, data=data, constraints=constraints, options=options)
        for pdf, events in zip(self.model, self.data, strict=True):
            require_same_cuts(events, pdf)
            if is_binned(pdf) or not pdf.is_extended:
                raise ValueError(f"model must be extended and unbinned, but {pdf.name} is not.")
            complaint = events_outside(events, pdf)
            if complaint is not None:
                warn([complaint])

    def __getstate__(self) -> dict[str, object]:
        """Leave the cache out of a pickle. The copy fills its own."""
        return {**self.__dict__, "_state": {}}

    def __add__(self, other: ZfitLoss) -> CompressedNLL:
        if type(other) not in (CompressedNLL, zfit.loss.ExtendedUnbinnedNLL):
            return NotImplemented  # so that `EffectiveNLL.__radd__` can take over
        return _joined(self, other)

    def __radd__(self, other: ZfitLoss) -> CompressedNLL:
        if type(other) is not zfit.loss.ExtendedUnbinnedNLL:
            return NotImplemented
        return _joined(other, self)

    def value(self, *, params: ParameterValues = None, full: bool | None = None) -> tf.Tensor:
        """Return the negative log-likelihood. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            # zfit_errors compares values from a graph of its own with ours, so both need the same shift.
            value = super().value(params=params, full=True)
            return value if _wants_full(full) else value - self._shift
        with with_values(self, params):
            value, _ = self._evaluate(self._present_values(), full=full)
            return real(value)

    def gradient(
        self, params: ParameterList = None, *, numgrad: bool | None = None, paramvals: ParameterValues = None
    ) -> tf.Tensor:
        """Return the gradient. The arguments are those of any zfit loss."""
        _, gradient = self.value_gradient(params, full=False, numgrad=numgrad, paramvals=paramvals)
        return gradient

    def value_gradient(
        self,
        params: ParameterList = None,
        *,
        full: bool | None = None,
        numgrad: bool | None = None,
        paramvals: ParameterValues = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the value and the gradient. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            return super().value_gradient(params, full=full, numgrad=numgrad, paramvals=paramvals)
        with with_values(self, paramvals):
            indices = self._indices_of(params)
            value, gradient = self._value_and_gradient(self._present_values(), indices, numgrad, full=full)
        return real(value), real(gradient[indices])

    def hessian(
        self,
        params: ParameterList = None,
        hessian: str | None = None,
        *,
        numgrad: bool | None = None,
        paramvals: ParameterValues = None,
    ) -> tf.Tensor:
        """Return the second derivatives. The arguments are those of any zfit loss."""
        *_, matrix = self.value_gradient_hessian(
            params, hessian=hessian, numgrad=numgrad, paramvals=paramvals
        )
        return matrix

    def value_gradient_hessian(
        self,
        params: ParameterList = None,
        *,
        hessian: str | None = None,
        full: bool | None = None,
        numgrad: bool | None = None,
        paramvals: ParameterValues = None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the value and two orders of derivatives. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            return super().value_gradient_hessian(
                params, hessian=hessian, full=full, numgrad=numgrad, paramvals=paramvals
            )
        with with_values(self, paramvals):
            matrix = self._hessian_by_differences(self._present_values(), self._indices_of(params), numgrad)
            value, gradient = self.value_gradient(params, full=full, numgrad=numgrad)
        if hessian == "diag":
            matrix = np.diag(matrix)
        return value, gradient, real(matrix)

    # Evaluation in NumPy. `values` and gradients have an entry for each of `_variables`.

    def _evaluate(self, values: np.ndarray, *, full: bool | None = False) -> tuple[float, np.ndarray]:
        """Return the value, less the shift unless it is `full`, and the gradient as TensorFlow gives it."""
        graph = self._graph()
        contents = _DataContents(self.data)
        samples = self._cached("samples", contents, self._compress)
        # Like zfit's loss, this one takes the weights as they are, and does not count in effective events.
        unit_weighings = [Weighing()] * len(samples)
        value, gradient = graph(values, samples, unit_weighings)
        full_value = value + sum(_log_factorial(sample.weights.sum()) for sample in samples)
        shift = self._cached("shift", contents, partial(self._set_shift, full_value))
        if _wants_full(full):
            return full_value, gradient
        return full_value - shift, gradient

    def _compress(self) -> list[Sample]:
        """Replace each channel's events by nodes. This is the one pass over all events."""
        return [sample_of(events, pdf) for events, pdf in zip(self.data, self.model, strict=True)]

    def _set_shift(self, full_value: float) -> float:
        """Make this value the shift, if it is finite, also for the graphs that read `_shift`. Return it."""
        shift = full_value if math.isfinite(full_value) else 0.0
        self._shift.assign(shift)
        return shift

    def _value_and_gradient(
        self, values: np.ndarray, indices: list[int], numgrad: bool | None, *, full: bool | None = False
    ) -> tuple[float, np.ndarray]:
        """Return the value and a gradient that is right at `indices`.

        Central differences give the entries that TensorFlow cannot, and with `numgrad` all of them.
        """
        graph = self._graph()
        if numgrad is None:
            numgrad = loss_option(self, "numgrad")

        def needing_differences() -> Iterable[int]:
            # The graph knows which derivatives it lacks only after its first run.
            return indices if numgrad else graph.without_gradient & set(indices)

        evaluate = partial(self._evaluate, full=full)
        value, gradient = with_numerical_slopes(
            evaluate, values, first_steps(values), self._limits(), needing_differences
        )
        # The graph leaves the variables at its last values, which differences have displaced.
        maybe_displaced = indices if numgrad else graph.without_gradient
        for index in maybe_displaced:
            self._variables[index].assign(values[index])
        return value, gradient

    def _hessian_by_differences(
        self, values: np.ndarray, indices: list[int], numgrad: bool | None
    ) -> np.ndarray:
        """Return the Hessian as (indices, indices), from central differences of the gradient."""

        def gradient_at(trial_values: np.ndarray) -> np.ndarray:
            return self._value_and_gradient(trial_values, indices, numgrad)[1]

        with borrowed(self._variables):  # which puts their values back afterwards
            matrix, _ = second_derivatives(gradient_at, values, first_steps(values), self._limits(), indices)
        return matrix

    def _present_values(self) -> np.ndarray:
        return np.array([variable.read_value().numpy() for variable in self._variables])

    def _indices_of(self, params: ParameterList) -> list[int]:
        """Return the indices of some parameters among `_variables`; by default, of all floating ones."""
        if params is None:
            chosen = [variable for variable in self._variables if variable.floating]
        elif isinstance(params, Iterable) and not isinstance(params, ZfitParameter):
            chosen = list(params)
        else:
            chosen = [params]
        index_by_id = {id(variable): index for index, variable in enumerate(self._variables)}
        unknown = [param.name for param in chosen if id(param) not in index_by_id]
        if unknown:
            raise ValueError(f"{unknown} are not independent parameters of this loss.")
        return [index_by_id[id(param)] for param in chosen]

    # The cache. A zfit loss can only gain constraints, so their number tells whether they have changed.

    def _cached(self, name: str, key: object, make: Callable[[], Cached]) -> Cached:
        """Return what is stored under `name`, after making it anew if it was made for another `key`."""
        if name not in self._state or self._state[name][0] != key:
            cached = make()
        else:
            _, cached = self._state[name]
        # Of two equal keys the newer is stored, since `_DataContents` compare fastest by their addresses.
        self._state[name] = key, cached
        return cached

    def _forget_graphs(self) -> None:
        """Drop the graph and the list of its variables, when zfit clears its own graphs."""
        for name in ("graph", "variables"):
            self._state.pop(name, None)

    @property
    def _variables(self) -> list[zfit.Parameter]:
        """All independent parameters of the loss, whether they float or not."""

        def collect() -> list[zfit.Parameter]:
            return list(self.get_params(floating=None, is_yield=None))

        return self._cached("variables", len(self.constraints), collect)

    def _graph(self) -> LikelihoodGraph:
        """Return the graph for the present constraints and limits."""

        def build() -> LikelihoodGraph:
            return LikelihoodGraph(self.model, self.constraints, self._variables, extended=True)

        # A graph holds the parameters' limits as constants. Setting a limit replaces its tensor.
        limits = [limit.ref() for variable in self._variables for limit in (variable.lower, variable.upper)]
        return self._cached("graph", (len(self.constraints), limits), build)

    def _limits(self) -> Parameters:
        """Return the variables' limits as the arrays `lower` and `upper`, which differences stay within."""

        def read() -> Parameters:
            return Parameters([Parameter.of(variable) for variable in self._variables])

        return self._cached("limits", self._graph(), read)


def _wants_full(full: bool | None) -> bool:
    """Read zfit's argument `full`, whose default of None asks for the value with no shift."""
    return full is None or full


def _joined(first: ZfitLoss, second: ZfitLoss) -> CompressedNLL:
    """Return one loss with the channels and the constraints of both."""
    return CompressedNLL(
        [*first.model, *second.model],
        [*first.data, *second.data],
        [*first.constraints, *second.constraints],
        fit_range=[*first.fit_range, *second.fit_range],
    )


class _DataContents:
    """The events and weights of some data sets at one moment, to tell later whether they have changed.

    zfit's own hash has only 4096 values, so it would miss some changes. No array is copied: TensorFlow never
    writes to memory that is still in use, so new contents have a new address.
    """

    def __init__(self, data_sets: Sequence[zfit.Data]) -> None:
        self._arrays = [_view_of(stored) for data in data_sets for stored in tensors_in(data)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _DataContents) or len(self._arrays) != len(other._arrays):
            return False
        return all(map(_hold_the_same, self._arrays, other._arrays))


def _view_of(stored: tf.Variable | tf.Tensor) -> np.ndarray:
    """Return an array that shares its memory with a tensor, or with a variable's present value."""
    tensor = stored.value() if isinstance(stored, tf.Variable) else tf.convert_to_tensor(stored)
    return np.asarray(memoryview(tensor))


def _hold_the_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two arrays are equal, without reading them if they lie at one address."""
    if first.shape != second.shape:
        return False
    return first.ctypes.data == second.ctypes.data or np.array_equal(first, second)


def _log_factorial(events: float) -> float:
    """Return Stirling's ln N!, which zfit's full value includes. It is zero up to N = 1."""
    if events > 1:
        return events * math.log(events) - events + math.log(2 * math.pi * events) / 2
    return 0.0
