"""Calling TensorFlow code from the NumPy fits at the least cost.

To *trace* a function is to run it once on symbolic tensors, so that TensorFlow records its operations as a
graph. Later calls run the graph, which is far faster than running the Python code. Our graphs are small, and
a fit calls them thousands of times, so what remains is mostly TensorFlow's overhead for each call. Three
classes keep that low, each built on the one before:

* `PackedFunction` is one traced function that takes and returns NumPy arrays.
* `Traces` holds the `PackedFunction` of each method that has been called, so that none is traced twice.
* `TracedPDF` is the density of any zfit PDF, as a function of its parameters' values.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from zfit.interface import ZfitPDF

from .._model.parameters import Parameter, Parameters, borrowed
from .arguments import RecentlyUsed, value_of
from .curves.curve import real
from .private_names import ArrayFunction, call_in_this_thread, unchecked_call

TensorFunction = Callable[..., Sequence[tf.Tensor]]


class PackedFunction:
    """A TensorFlow function of scalars and of vectors of any length, traced once.

    `ranks` has 0 for each argument that is a scalar, and 1 for each vector. The arguments travel as one
    vector of floats that the graph takes apart, which costs less than passing each::

        [size of argument 0, size of argument 1, ..., *argument 0, *argument 1, ...]
    """

    def __init__(self, function: TensorFunction, ranks: Sequence[int]) -> None:
        n_arguments = len(ranks)

        def unpack_and_call(packed: tf.Tensor) -> Sequence[tf.Tensor]:
            sizes = tf.cast(packed[:n_arguments], tf.int32)
            vectors = tf.split(packed[n_arguments:], sizes, num=n_arguments)
            arguments = [
                vector if rank else tf.reshape(vector, [])
                for vector, rank in zip(vectors, ranks, strict=True)
            ]
            return function(*arguments)

        def call_untraced(packed: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(output) for output in unpack_and_call(tf.constant(packed))]

        self._call: ArrayFunction
        any_vector = tf.TensorSpec([None], tf.float64)
        try:
            self._traced = tf.function(unpack_and_call, autograph=False).get_concrete_function(any_vector)
        except (TypeError, NotImplementedError):
            # A user's PDF may be NumPy code, as zfit's eager mode allows, and that cannot be traced.
            # A fault of another kind comes up again at the call.
            self._call = call_untraced
        else:
            self._call = _fastest_call(self._traced)

    def __call__(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """Return the function's outputs as arrays."""
        vectors = [np.asarray(argument).ravel() for argument in arguments]
        sizes = [vector.size for vector in vectors]
        return self._call(np.concatenate([sizes, *vectors], dtype=float))


def _fastest_call(traced: tf.types.experimental.ConcreteFunction) -> ArrayFunction:
    """Return the fastest way to run a traced function of one vector. All ways give the same numbers."""

    def documented_call(packed: np.ndarray) -> list[np.ndarray]:
        return [output.numpy() for output in traced(tf.constant(packed))]

    # Handing a graph this small to TensorFlow's threads costs as much as running it.
    shortcut = call_in_this_thread if _is_self_contained(traced) else unchecked_call
    try:
        return shortcut(traced)
    except AttributeError:  # both shortcuts use undocumented names, which a release may drop
        return documented_call


def _is_self_contained(traced: tf.types.experimental.ConcreteFunction) -> bool:
    """Tell whether a graph reads nothing but its argument, and has no state, branches or loops."""
    if traced.captured_inputs:
        return False
    one_of_each_type = {operation.type: operation for operation in traced.graph.get_operations()}
    for operation in one_of_each_type.values():
        definition = operation.op_def
        # A branch or a loop holds its body as an attribute of the type "func" or "list(func)".
        runs_a_subgraph = any("func" in attribute.type for attribute in definition.attr)
        if definition.is_stateful or runs_a_subgraph:
            return False
    return True


class Traces:
    """A cache of traced functions, each traced at its first call. A pickled copy starts empty.

    Functions are told apart by their names alone. So one `Traces` serves either the methods of one object,
    or plain functions. It keeps the object `keeping` alive, so that a cache may find it by that object's id.
    """

    def __init__(self, keeping: object = None) -> None:
        self._functions: dict[tuple[Hashable, ...], PackedFunction] = {}
        self._kept = keeping

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Traces, ()

    def call(self, method: TensorFunction, *arguments: ArrayLike, **constants: object) -> list[np.ndarray]:
        """Return the outputs of ``method(*arguments, **constants)`` as arrays.

        The `arguments` are scalars or vectors, and reach the method as tensors. The `constants` reach it as
        they are. They must be hashable, since each set of their values has a trace of its own.
        """
        key = (method.__name__, *constants.items())
        if key not in self._functions:
            ranks = [np.ndim(argument) for argument in arguments]
            self._functions[key] = PackedFunction(partial(method, **constants), ranks)
        return self._functions[key](*arguments)

    def call_guarded(self, method: TensorFunction, *arguments: ArrayLike) -> list[np.ndarray]:
        """Call a method that differentiates a model with a guard against negative densities.

        The guard of an `F2FTotalPDF` adds a penalty where the density comes near zero, and differentiating
        the guard is half the cost of a gradient. Where the penalty is zero the guard has no slope. So the
        method is first called with ``hold_guard=True``, which treats the guard as a constant, and most fits
        never trace the other half. Its first output must be the penalty; the rest are returned.
        """
        penalty, *outputs = self.call(method, *arguments, hold_guard=True)
        if penalty == 0:
            return outputs
        return self.call(method, *arguments, hold_guard=False)[1:]


# Our own formulas read nothing but their arguments, so one trace of each serves every fit.
formulas = Traces()

_traces_by_pdf: RecentlyUsed[Traces] = RecentlyUsed(8)


class TracedPDF:
    """The density of a one-dimensional zfit PDF, as a NumPy function of its parameters' values and of x.

    Only the density is traced, and no gradient. That takes a tenth of a second, and makes each call 30 times
    faster. With `in_events`, the density is multiplied by the PDF's yield.

    Attributes
    ----------
    variables : list of zfit.Parameter
        The PDF's independent parameters, floating or fixed. With `in_events`, those of the yield too.
    parameters : Parameters
        Their names, values and limits, as the fits take them.
    """

    def __init__(self, pdf: ZfitPDF, *, in_events: bool) -> None:
        self._pdf = pdf
        self._in_events = in_events
        self.variables = list(pdf.get_params(floating=None, is_yield=None if in_events else False))
        self.parameters = Parameters([Parameter.of(variable) for variable in self.variables])
        # A graph holds the parameters' limits as constants, so new limits need a new trace.
        key = (id(pdf), in_events, self.parameters.lower.tobytes(), self.parameters.upper.tobytes())
        self._traces = _traces_by_pdf.get(key, lambda: Traces(keeping=pdf))

    def __call__(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the density at `x`, and the yield that it includes, which is 1 without `in_events`.

        `values` has an entry for each of the `variables`, which are left as they were.
        """
        with borrowed(self.variables):
            density, events = self._traces.call(self._density_and_yield, values, x)
        return density * events, float(events)

    def _density_and_yield(self, values: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        """Assign the values, since a zfit PDF reads its own parameters, and evaluate it."""
        for index, variable in enumerate(self.variables):
            variable.assign(values[index])
        events = value_of(self._pdf.get_yield()) if self._in_events else real(1.0)
        density = real(self._pdf.pdf(x[:, None]))
        return [tf.reshape(density, [-1]), events]
