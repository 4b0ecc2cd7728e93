"""Calling a traced function from NumPy at the least cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf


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
        self._graph = tf.function(unpacking, autograph=False).get_concrete_function(vector)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        """Return the function's outputs as arrays."""
        parts = [np.ravel(argument) for argument in arguments]
        packed = np.concatenate([[part.size for part in parts], *parts], dtype=float)
        return [output.numpy() for output in self._graph(tf.constant(packed))]
