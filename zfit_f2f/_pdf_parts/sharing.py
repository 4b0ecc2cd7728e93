"""One curve for all that a traced graph asks of a PDF.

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
from typing import Any, Generic, TypeVar

import tensorflow as tf

from .private_names import MANY_TAPES, tapes_watching

Built = TypeVar("Built")

# TensorFlow calls these operations stateful, but they change nothing.
_READ_ONLY = frozenset({"ReadVariableOp", "Assert"})


@dataclass
class _Kept(Generic[Built]):
    """A curve, with the parameters as they were read for it and the tapes that recorded each.

    The first `n_checked` operations of the graph are known to leave it valid.
    """

    curve: Built
    readings: list[tf.Tensor]
    tapes: list[int]
    n_checked: int

    def is_valid(self, graph: tf.Graph, tapes_now: list[int]) -> bool:
        """Tell whether a curve that was built now would have the same value and the same gradients."""
        if MANY_TAPES in tapes_now or not tapes_now == self.tapes == tapes_watching(self.readings):
            return False
        later = graph.get_operations()[self.n_checked :]
        self.n_checked += len(later)
        return not any(step.op_def.is_stateful and step.type not in _READ_ONLY for step in later)


def once_per_graph(build: Callable[[Any], Built]) -> Callable[[Any], Built]:
    """Let a PDF's method that builds its curve return the same one, where that is safe. Do not change it."""

    @functools.wraps(build)
    def shared(pdf: Any) -> Built:
        if tf.executing_eagerly():
            return build(pdf)
        graph = tf.compat.v1.get_default_graph()
        readings = [parameter.read_value() for parameter in pdf.get_params(floating=None, is_yield=None)]
        tapes = tapes_watching(readings)
        kept: list[_Kept[Built]] = graph.get_collection_ref(pdf)  # it lives as long as the graph does
        if not (kept and kept[0].is_valid(graph, tapes)):
            curve = build(pdf)
            kept[:] = [_Kept(curve, readings, tapes, len(graph.get_operations()))]
        return kept[0].curve

    return shared
