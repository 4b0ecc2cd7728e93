"""The kernel of an `EmpiricalResolution`, which is a fixed sum of Gaussians, in TensorFlow."""

from __future__ import annotations

import tensorflow as tf

from ..._model.empirical_resolution import FixedMixture
from .curve import real
from .poles import GaussianKernel


class MixtureKernel(GaussianKernel):
    """The Gaussians of a `resolution`. Its sigma is that of their core."""

    def __init__(self, resolution: FixedMixture) -> None:
        super().__init__(real(resolution.factor))
        self._gaussians = resolution.gaussians
        self._shares = real(resolution.shares[:, None])
        self._rule = resolution.fine_rule

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        residuals_in_sigmas, weights = self._rule
        return self._sigma * real(residuals_in_sigmas), real(weights)
