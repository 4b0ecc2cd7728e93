"""A caller's function from mass to sigma, whether it is written for TensorFlow or for NumPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter

from ..._series.curve import real
from ..._series.gaussian import GaussianKernel
from ..._series.kernel import Kernel
from ..parameters import borrowed
from .gaussian import Resolution

TANGENT = "f2f_tangent"  # names the one call of Python in our graphs, whose slope is exact


class SigmaFunction:
    """`parameters` are the zfit parameters that the function read when it was tried at the mass `m`."""

    def __init__(self, function: Callable[[Any], Any], m: float) -> None:
        self._function, self._takes_tensors = function, True
        try:
            tf.function(self.in_graph, autograph=False).get_concrete_function(tf.TensorSpec([], tf.float64))
        except Exception:  # written for NumPy; a fault of its own comes up again below
            self._takes_tensors = False
        with tf.GradientTape() as tape:
            sigma = function(real(m) if self._takes_tensors else m)
        if np.size(sigma) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        self.parameters = tuple(v for v in tape.watched_variables() if isinstance(v, ZfitParameter))
        if self.parameters and not self._takes_tensors:
            raise TypeError("resolution reads zfit parameters, so it must be written with zfit.z.numpy.")

    def __call__(self, m: float) -> float:
        """Return sigma."""
        return np.asarray(self._function(real(m) if self._takes_tensors else m), float).item()

    def in_graph(self, m: tf.Tensor) -> tf.Tensor:
        """Return sigma as a tensor. A plain Python function is replaced by its tangent at the mass."""
        if self._takes_tensors:
            return tf.reshape(real(self._function(m)), [])
        frozen = tf.stop_gradient(m)
        value, slope = tf.unstack(
            tf.reshape(tf.numpy_function(self._tangent, [frozen], tf.float64, name=TANGENT), [2])
        )
        return value + slope * (m - frozen)

    def _tangent(self, m: np.ndarray) -> np.ndarray:
        step = 1e-6 * float(m)
        below, value, above = (self(float(m) + k * step) for k in (-1, 0, 1))
        return np.array([value, (above - below) / (2 * step)])


class FunctionResolution(Resolution):
    def __init__(self, given: Any, function: SigmaFunction, parts: Any) -> None:
        self.given, self._function, self._by_mass = given, function, True
        self._depend_on(parts)

    def kernel(self, m: tf.Tensor) -> Kernel:
        return GaussianKernel(self._function.in_graph(m))

    def _present_sigma(self, m: float) -> float:
        return self._function(m)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = []
        with borrowed(self._variables):
            for masses, row in zip(m.tolist(), values, strict=True):
                for variable, value in zip(self._variables, row, strict=True):
                    variable.assign(value)
                rows.append(list(map(self._function, masses)))
        return np.array(rows)
