"""Building a PDF's curve only once in each TensorFlow graph.

A *curve* is the object that one of our PDFs builds from its parameters, and that then gives its density and
its integrals. To *trace* a function is to run it once on symbolic tensors, so that TensorFlow records its
operations as a graph.

An extended loss asks a PDF for its density and then for its yield, and a ``SumPDF`` asks for the yield again
in each of its fractions. Each answer needs the same curve, which is most of the cost of tracing. So a graph
keeps the curve, and uses it again unless one of two things has happened since it was built:

* The graph has changed some state. ``pdf(x, params=...)`` does, as it assigns to the parameters.
* Other gradient tapes are recording. A tape that did not see the curve built would miss its gradient.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import tensorflow as tf
from zfit.interface import ZfitPDF

from .private_names import MANY_TAPES, tapes_watching

CurveType = TypeVar("CurveType")

# TensorFlow calls these operations stateful, but they change nothing.
_READ_ONLY = frozenset({"ReadVariableOp", "Assert"})


@dataclass
class _CachedCurve(Generic[CurveType]):
    """A curve in a graph, with what is needed to tell whether it can be used again.

    Attributes
    ----------
    curve
        What the PDF built.
    readings
        The tensors of the PDF's parameters, read just before the curve was built.
    tapes
        For each reading, what `tapes_watching` then said of the gradient tapes that recorded it.
    n_checked
        How many of the graph's operations, from its first, are known to leave the curve valid.
    """

    curve: CurveType
    readings: list[tf.Tensor]
    tapes: list[int]
    n_checked: int

    def is_valid(self, graph: tf.Graph, tapes_now: list[int]) -> bool:
        """Tell whether a new curve would have the same value and the same gradients.

        `tapes_now` is what `tapes_watching` says of new readings of the parameters.
        """
        # TensorFlow counts tapes only as none, one or many, so two sets of many cannot be compared.
        if MANY_TAPES in tapes_now or tapes_now != self.tapes:
            return False
        # A tape that has taken the place of the earlier one watches the new readings, but not the old.
        if tapes_watching(self.readings) != self.tapes:
            return False
        new_operations = graph.get_operations()[self.n_checked :]
        self.n_checked += len(new_operations)
        return not any(map(_changes_state, new_operations))


def _changes_state(operation: tf.Operation) -> bool:
    """Tell whether an operation might change a variable, and with it a parameter."""
    return operation.op_def.is_stateful and operation.type not in _READ_ONLY


def once_per_graph(build: Callable[[ZfitPDF], CurveType]) -> Callable[[ZfitPDF], CurveType]:
    """Decorate the method that builds a PDF's curve, so that a graph reuses the curve where that is safe.

    Callers then share one curve, and must never change it. Outside a graph, each call builds a new curve.
    """

    @functools.wraps(build)
    def build_or_reuse(pdf: ZfitPDF) -> CurveType:
        if tf.executing_eagerly():
            return build(pdf)
        graph = tf.compat.v1.get_default_graph()
        parameters = pdf.get_params(floating=None, is_yield=None)
        readings = [parameter.read_value() for parameter in parameters]
        tapes = tapes_watching(readings)

        # A collection is a list that lives as long as the graph does. This one holds at most one curve.
        cache: list[_CachedCurve[CurveType]] = graph.get_collection_ref(pdf)
        if not (cache and cache[0].is_valid(graph, tapes)):
            curve = build(pdf)
            cache[:] = [_CachedCurve(curve, readings, tapes, n_checked=len(graph.get_operations()))]
        return cache[0].curve

    return build_or_reuse
