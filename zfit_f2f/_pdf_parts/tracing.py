"""Calling a traced function from NumPy at the least cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitPDF

from .._model.parameters import Parameter, Parameters, borrowed
from .arguments import RecentlyUsed, value_of
from .curves.curve import real
from .private_names import call_in_this_thread, unchecked_call


class PackedFunction:
    """A function of scalars (rank 0) and of vectors of any length (rank 1), traced once.

    The arguments travel as one vector that the graph takes apart, which costs less than passing each.
    """

    def __init__(self, function: Callable[..., Sequence[tf.Tensor]], ranks: Sequence[int]) -> None:
        def unpacking(packed: tf.Tensor) -> Sequence[tf.Tensor]:
            sizes = tf.cast(packed[: len(ranks)], tf.int32)
            parts = tf.split(packed[len(ranks) :], sizes, num=len(ranks))
            return function(
                *(part if rank else tf.reshape(part, []) for part, rank in zip(parts, ranks, strict=True))
            )

        vector = tf.TensorSpec([None], tf.float64)
        try:
            self._traced = tf.function(unpacking, autograph=False).get_concrete_function(vector)
        except (TypeError, NotImplementedError):
            # NumPy code, as zfit's eager mode allows. A fault of another kind comes up again at the call.
            self._call: Any = lambda packed: list(map(np.asarray, unpacking(tf.constant(packed))))
            return
        # Handing a graph this small to TensorFlow's threads costs as much as running it.
        route = call_in_this_thread if _is_self_contained(self._traced) else unchecked_call
        try:
            self._call = route(self._traced)
        except AttributeError:  # a TensorFlow without the shortcut gives the same numbers, more slowly
            self._call = _documented_call(self._traced)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        """Return the function's outputs as arrays."""
        parts = [np.asarray(argument).ravel() for argument in arguments]
        return self._call(np.concatenate([[part.size for part in parts], *parts], dtype=float))


def _documented_call(traced: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
    return lambda argument: [output.numpy() for output in traced(tf.constant(argument))]


def _is_self_contained(traced: Any) -> bool:
    kinds = {operation.type: operation for operation in traced.graph.get_operations()}
    definitions = [operation.op_def for operation in kinds.values()]
    return not traced.captured_inputs and not any(
        each.is_stateful or any("func" in attribute.type for attribute in each.attr) for each in definitions
    )


class Traces:
    """Functions or the methods of one object, each traced at its first call. A pickled copy traces anew.

    `keeping` stays alive with them, so that its id may serve as their key.
    """

    def __init__(self, keeping: Any = None) -> None:
        self._functions: dict[tuple[Any, ...], PackedFunction] = {}
        self._kept = keeping

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Traces, ()

    def call(self, method: Callable[..., Any], *arguments: Any, **constants: Any) -> list[np.ndarray]:
        """Return the method's outputs. Each value of the `constants` has a trace of its own."""
        key = method.__name__, *constants.items()
        if key not in self._functions:
            ranks = [np.ndim(argument) for argument in arguments]
            self._functions[key] = PackedFunction(partial(method, **constants), ranks)
        return self._functions[key](*arguments)

    def call_guarded(self, method: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        """Call a method that takes ``hold_guard`` and returns the penalty first. Return its other outputs.

        Half the cost of a gradient lies in the guard against negative densities. Where there is no penalty
        the guard has no slope, so most fits never trace that half.
        """
        penalty, *outputs = self.call(method, *arguments, hold_guard=True)
        return outputs if penalty == 0 else self.call(method, *arguments, hold_guard=False)[1:]


# Our own formulas read nothing but their arguments, so one trace of each serves every fit.
formulas = Traces()

_traces: RecentlyUsed[Traces] = RecentlyUsed(8)


class TracedPDF:
    """The density alone is traced. That takes a tenth of a second, and makes each call 30 times faster.

    With `in_events`, the density includes the yield, and `parameters` those behind the yield.
    """

    def __init__(self, pdf: ZfitPDF, *, in_events: bool) -> None:
        self._pdf, self._in_events = pdf, in_events
        self.variables = list(pdf.get_params(floating=None, is_yield=None if in_events else False))
        self.parameters = Parameters([Parameter.of(each) for each in self.variables])
        # A graph holds the limits of the parameters that it reads as constants.
        key = id(pdf), in_events, self.parameters.lower.tobytes(), self.parameters.upper.tobytes()
        self._traces = _traces.get(key, lambda: Traces(keeping=pdf))

    def __call__(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the density at `x` and its yield, and leave the parameters as they were."""
        with borrowed(self.variables):
            density, events = self._traces.call(self._density, values, x)
        return density * events, float(events)

    def _density(self, values: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        for index, variable in enumerate(self.variables):
            variable.assign(values[index])
        events = value_of(self._pdf.get_yield()) if self._in_events else real(1.0)
        return [tf.reshape(real(self._pdf.pdf(x[:, None])), [-1]), events]
