"""A resolution of any shape, given as a zfit PDF of the residual."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitPDF

from ..._series.gridded import GriddedKernel, gridded_shapes, sample_points
from ..._series.kernel import Kernel
from ..._series.radiation import STRETCHES
from ..._tracing import formulas
from ..arguments import pdf_window
from ..traced_pdf import TracedPDF
from .gaussian import Core, Resolution, Smeared, radiated_sum

_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13


class PDFResolution(Resolution):
    def __init__(self, pdf: ZfitPDF) -> None:
        self.given = self._pdf = pdf
        self._support, self._size = pdf_window(pdf, "resolution"), 1
        self._depend_on([pdf])
        with tf.init_scope():
            self._traced = TracedPDF(pdf, in_events=False)
        needed = self.core(0.0).narrowing
        if needed > _MOST_POINTS:
            raise ValueError(
                f"resolution spans {needed / _POINTS_PER_CORE_WIDTH:.0f} times the width of its core; the "
                f"limit is {_MOST_POINTS // _POINTS_PER_CORE_WIDTH}. Define it on a narrower space."
            )
        self._size = max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(needed)))

    def kernel(self, m: tf.Tensor) -> Kernel:
        return GriddedKernel(
            self._pdf.pdf(sample_points(self._support, self._size)), self._support, self._size
        )

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        x = sample_points(self._support, _SURVEY_POINTS)
        density = np.asarray(self._pdf.pdf(x)) if values is None else self._traced(values, x)[0]
        peak = density.max()
        if not (np.isfinite(density).all() and peak > 0 and density.min() >= -1e-6 * peak):
            raise ValueError("resolution must be finite and non-negative on its space, and not all zero.")
        sigma = float(density.mean() * self._support.length / (math.sqrt(2 * math.pi) * peak))
        narrowing = _POINTS_PER_CORE_WIDTH * self._support.length / sigma / self._size
        return Core(sigma, float(x[density.argmax()]), float(density[[0, -1]].max() / peak), narrowing)

    def smear(
        self,
        m: np.ndarray,
        gamma: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: np.ndarray | None = None,
    ) -> Smeared:
        points, known = sample_points(self._support, self._size), {}
        stretches = STRETCHES[: 1 if radiator is None else None].view(float).reshape(-1, 2)

        def of_pole(*pole: float, given: tuple[Any, ...]) -> list[np.ndarray]:
            found = [
                formulas.call(gridded_shapes, *pole, each, *given, size=self._size) for each in stretches
            ]
            for order in (0, 1):
                found[0][1 + order] = radiated_sum(
                    np.array([each[1 + order] for each in found]), radiator, order == 1
                )[0]
            return found[0]

        def of_member(member: int, at: np.ndarray) -> list[np.ndarray]:
            if at.tobytes() not in known:
                known[at.tobytes()] = self._traced(at, points)[0]
            given = known[at.tobytes()], *self._support, edges, x[member % len(x)]
            poles = zip(m[member], gamma[member], strict=True)
            found = [of_pole(*pole, given=given) for pole in poles]
            return list(map(np.array, zip(*found, strict=True)))

        members = [of_member(member, row) for member, row in enumerate(values)]
        poles, shape, slope, weights, residuals, sigma, shift = map(np.array, zip(*members, strict=True))
        changes, varied = [None], [None]
        if depth > 1:
            both = self._changes(lambda member, at: np.hstack(of_member(member, at)[1:4:2]), values)
            changes = [None, *both[..., : shape.shape[-1]]]
            varied = [None, *both[..., shape.shape[-1] :].real]
        return Smeared(
            np.moveaxis(poles, -1, 0),
            shape,
            slope,
            changes,
            residuals[:1, :1],
            [weights, *varied],
            sigma,
            shift,
        )
