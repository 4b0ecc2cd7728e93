"""The unbinned likelihood at a cost that does not grow with the events."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from .._math.differences import first_steps, second_derivatives, with_numerical_slopes
from .._model.parameters import Parameter, Parameters, borrowed
from .._pdf_parts.curves.curve import real
from .._pdf_parts.private_names import HookedUnbinnedNLL, loss_option, tensors_in, with_values
from .._warnings import warn
from ._graph import LikelihoodGraph
from ._samples import Sample, Weighing, events_outside, require_same_cuts, sample_of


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
        self, model: Any, data: Any, constraints: Any = None, *, fit_range: Any = None, options: Any = None
    ) -> None:
        if fit_range is not None and any(
            each is not None for each in np.atleast_1d(np.array(fit_range, object))
        ):
            raise ValueError("fit_range is not supported. Give the model and the data the range to fit.")
        self._state: dict[str, tuple[Any, Any]] = {}
        self._shift = tf.Variable(0.0, dtype=tf.float64, trainable=False)
        super().__init__(model=model, data=data, constraints=constraints, options=options)
        for pdf, events in zip(self.model, self.data, strict=True):
            require_same_cuts(events, pdf)
            if isinstance(pdf, zfit.interface.ZfitBinnedPDF) or not pdf.is_extended:
                raise ValueError(f"model must be extended and unbinned, but {pdf.name} is not.")
            warn(filter(None, [events_outside(events, pdf)]))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_state": {}}

    def __add__(self, other: Any) -> Any:
        if type(other) not in (CompressedNLL, zfit.loss.ExtendedUnbinnedNLL):
            return NotImplemented  # the loss of a fit takes over
        return _joined(self, other)

    def __radd__(self, other: Any) -> Any:
        return _joined(other, self) if type(other) is zfit.loss.ExtendedUnbinnedNLL else NotImplemented

    def value(self, *, params: Any = None, full: bool | None = None) -> tf.Tensor:
        """Return the negative log-likelihood. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            # zfit_errors compares values from a graph of its own with ours, so both need the same offset.
            value = super().value(params=params, full=True)
            return value if full is None or full else value - self._shift
        with with_values(self, params):
            return real(self._evaluate(self._values(), full=full)[0])

    def gradient(
        self, params: Any = None, *, numgrad: bool | None = None, paramvals: Any = None
    ) -> tf.Tensor:
        """Return the gradient. The arguments are those of any zfit loss."""
        return self.value_gradient(params, full=False, numgrad=numgrad, paramvals=paramvals)[1]

    def value_gradient(
        self,
        params: Any = None,
        *,
        full: bool | None = None,
        numgrad: bool | None = None,
        paramvals: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the value and the gradient. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            return super().value_gradient(params, full=full, numgrad=numgrad, paramvals=paramvals)
        with with_values(self, paramvals):
            indices = self._indices(params)
            value, gradient = self._with_slopes(self._values(), indices, numgrad, full=full)
        return real(value), real(gradient[indices])

    def hessian(
        self, params: Any = None, hessian: Any = None, *, numgrad: bool | None = None, paramvals: Any = None
    ) -> tf.Tensor:
        """Return the second derivatives. The arguments are those of any zfit loss."""
        return self.value_gradient_hessian(params, hessian=hessian, numgrad=numgrad, paramvals=paramvals)[2]

    def value_gradient_hessian(
        self,
        params: Any = None,
        *,
        hessian: Any = None,
        full: bool | None = None,
        numgrad: bool | None = None,
        paramvals: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the value and two orders of derivatives. The arguments are those of any zfit loss."""
        if not tf.executing_eagerly():
            return super().value_gradient_hessian(
                params, hessian=hessian, full=full, numgrad=numgrad, paramvals=paramvals
            )
        with with_values(self, paramvals):
            values, indices = self._values(), self._indices(params)
            with borrowed(self._variables):
                matrix, _ = second_derivatives(
                    lambda at: self._with_slopes(at, indices, numgrad)[1],
                    values,
                    first_steps(values),
                    self._limits(),
                    indices,
                )
            value, gradient = self.value_gradient(params, full=full, numgrad=numgrad)
        return value, gradient, real(np.diag(matrix) if hessian == "diag" else matrix)

    def _kept(self, name: str, key: Any, make: Callable[[], Any]) -> Any:
        """Return what was made for this key, or make it anew."""
        if name not in self._state or self._state[name][0] != key:
            self._state[name] = key, make()
        self._state[name] = key, self._state[name][1]  # the newer of two equal keys compares faster
        return self._state[name][1]

    @property
    def _variables(self) -> list[zfit.Parameter]:
        return self._kept(
            "variables", len(self.constraints), lambda: list(self.get_params(floating=None, is_yield=None))
        )

    def _forget_graphs(self) -> None:
        for name in ("graph", "variables"):
            self._state.pop(name, None)

    def _values(self) -> np.ndarray:
        return np.array([variable.read_value().numpy() for variable in self._variables])

    def _indices(self, params: Any) -> list[int]:
        if params is None:
            params = [variable for variable in self._variables if variable.floating]
        places = {id(variable): index for index, variable in enumerate(self._variables)}
        params = (
            list(params)
            if isinstance(params, Iterable) and not isinstance(params, zfit.interface.ZfitParameter)
            else [params]
        )
        unknown = [param.name for param in params if id(param) not in places]
        if unknown:
            raise ValueError(f"{unknown} are not independent parameters of this loss.")
        return [places[id(param)] for param in params]

    def _evaluate(self, values: np.ndarray, *, full: bool | None = False) -> tuple[float, np.ndarray]:
        graph, version = self._graph(), _Contents(self.data)
        samples: list[Sample] = self._kept(
            "samples", version, lambda: list(map(sample_of, self.data, self.model))
        )
        value, gradient = graph(values, samples, [Weighing()] * len(samples))
        whole = value + sum(_log_factorial(sample.weights.sum()) for sample in samples)

        def new_shift() -> float:
            self._shift.assign(shift := whole if math.isfinite(whole) else 0.0)
            return shift

        shift = self._kept("shift", version, new_shift)
        return whole if full is None or full else whole - shift, gradient

    def _graph(self) -> LikelihoodGraph:
        # A graph holds the parameters' limits as constants. Setting one replaces its tensor.
        limits = [limit.ref() for variable in self._variables for limit in (variable.lower, variable.upper)]
        return self._kept(
            "graph",
            (len(self.constraints), limits),
            lambda: LikelihoodGraph(self.model, self.constraints, self._variables, extended=True),
        )

    def _with_slopes(
        self, values: np.ndarray, indices: list[int], numgrad: bool | None, *, full: bool | None = False
    ) -> tuple[float, np.ndarray]:
        graph, evaluate = self._graph(), partial(self._evaluate, full=full)
        numerical = loss_option(self, "numgrad") if numgrad is None else numgrad
        found = with_numerical_slopes(
            evaluate,
            values,
            first_steps(values),
            self._limits(),
            lambda: indices if numerical else graph.without_gradient & set(indices),
        )
        for index in indices if numerical else graph.without_gradient:
            self._variables[index].assign(values[index])
        return found

    def _limits(self) -> Parameters:
        return self._kept(
            "limits", self._graph(), lambda: Parameters(list(map(Parameter.of, self._variables)))
        )


def _joined(*losses: Any) -> CompressedNLL:
    model, data, constraints, ranges = (
        [each for loss in losses for each in getattr(loss, name)]
        for name in ("model", "data", "constraints", "fit_range")
    )
    return CompressedNLL(model, data, constraints, fit_range=ranges)


class _Contents:
    """Data sets as they are now, to compare with what they were. zfit's own hash has only 4096 values."""

    def __init__(self, data: Sequence[zfit.Data]) -> None:
        # TensorFlow never writes to memory that is still in use, so new contents have a new address.
        self._arrays = [np.asarray(memoryview(_present(each))) for one in data for each in tensors_in(one)]

    def __eq__(self, other: Any) -> bool:
        return len(self._arrays) == len(other._arrays) and all(
            one.shape == two.shape and (one.ctypes.data == two.ctypes.data or np.array_equal(one, two))
            for one, two in zip(self._arrays, other._arrays, strict=True)
        )


def _present(held: Any) -> tf.Tensor:
    return held.value() if isinstance(held, tf.Variable) else tf.convert_to_tensor(held)


def _log_factorial(events: float) -> float:
    """Return Stirling's ln N!, which zfit's full value includes."""
    return events * math.log(events) - events + math.log(2 * math.pi * events) / 2 if events > 1 else 0.0
