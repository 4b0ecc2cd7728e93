"""The paper's setup1: a chi-square fit to the cosine coefficients."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from .._input.arguments import pdf_window
from .._input.data import FINE_BINS, Data, Events, Histogram
from .._input.reading import own_window, read_data
from .._series.curve import bin_integrals, real
from ..pdf import F2FTotalPDF, TemplateBackground
from ..pdf._resolution import ResolutionLike
from .conclusion import conclude
from .fourier import checked_modes, waves
from .likelihood import CountingObjective
from .minimise import find_minimum
from .model import FitModel, ModelOptions
from .objective import simple_loss
from .parameters import GAMMA, M, borrowed
from .result import ResonanceFit, publish
from .solution import Solution
from .start import find_start

_MOST_MODES = 2000
_DEFAULT_MODES = (24, 512)
_LAST_DAMPING = 5.0  # the default's highest mode is damped by exp(-5), as at the paper's L / sigma
_BINS_PER_MODE = 4
_FEWEST_EVENTS = 1.0  # in the variance of each half wave of the highest mode
_REWEIGHTINGS = 6


def fit_coefficients(
    data: Any,
    background: Any,
    *,
    resolution: ResolutionLike = None,
    m: Any = None,
    gamma: Any = None,
    remainder: int | None = None,
    n_modes: int | None = None,
    envelope: bool = False,
) -> ResonanceFit:
    """Measure a mass and a width by a chi-square fit to the data's cosine coefficients.

    This is the paper's setup1. With ample events it agrees with `fit`; with few, prefer `fit`.

    Parameters
    ----------
    data, resolution, m, gamma, remainder, envelope
        As for `fit`.
    background : zfit PDF, zfit.Data or histogram
        A PDF, as for `fit`; or a simulation, which becomes a `TemplateBackground` on its own range. The
        simulation's statistical error enters the result.
    n_modes : int, optional
        The highest mode, at most 2000. By default the fit takes modes until the structure has died out in
        them: between 24 and 512, and fewer than a histogram has bins.

    Returns
    -------
    ResonanceFit
        ``settings["n_modes"]`` holds the highest mode.

    Warns
    -----
    F2FWarning
        For each doubt about the result.
    """
    simulated = own_window(background, "background")
    if simulated is not None:
        background = TemplateBackground(background, simulated)
    data = read_data(data, pdf_window(background, "background"), background.obs[0])
    model = FitModel(ModelOptions(background, resolution, m, gamma, remainder, envelope), data.total)
    if n_modes is not None:
        n_modes = checked_modes(n_modes, data, 1, _MOST_MODES)
    return publish(_solve(model, data, None, n_modes=n_modes))


def _solve(model: FitModel, data: Data, near: np.ndarray | None, *, n_modes: int | None) -> Solution:
    most = data.counts.size - 1 if isinstance(data, Histogram) else _MOST_MODES
    model.require_enough(min(n_modes or most, most) + 1, "coefficients")
    with borrowed(model.compiled.variables):
        start = find_start(model, data.histogram, near)
        values, modes = start.values, min(n_modes or default_modes(model, data, start.values), most)
        # The covariance comes from the fitted spectrum. The data's own would favour bins that fluctuate down.
        for _ in range(_REWEIGHTINGS):
            objective = CoefficientChi2(model, data, modes, values)
            minimum = find_minimum(objective, values, start.sizes)
            moved, values = minimum.values - values, minimum.values
            if moved[minimum.free] @ minimum.hessian @ moved[minimum.free] < 0.1:
                break
        return conclude(objective, start, minimum, partial(_solve, n_modes=n_modes))


def fine_bins(data: Data, n_modes: int) -> Histogram:
    """Return a histogram that resolves the highest mode, if the data are not binned already."""
    return data.binned(max(FINE_BINS, _BINS_PER_MODE * n_modes)) if isinstance(data, Events) else data


def default_modes(model: FitModel, data: Data, values: np.ndarray) -> int:
    """Return the mode by which the structure has died out."""
    # Half the fitted width, in case the true one is narrower.
    h, sigma = values[GAMMA] / 4, model.resolution.sigma(values[M])
    frequency = 2 * _LAST_DAMPING / (h + math.sqrt(h**2 + 2 * _LAST_DAMPING * sigma**2))
    n_modes = int(np.clip(math.ceil(frequency * data.window.length / math.pi), *_DEFAULT_MODES))
    return min(n_modes, data.histogram.counts.size - 1)


class CoefficientChi2(CountingObjective):
    """Half the chi-square of the coefficients, with the covariance that the model has at `reference`.

    Data and model pass through the same bins and the same transform, so the bins cause no bias.
    """

    method = "coefficient"

    def __init__(self, model: FitModel, data: Data, n_modes: int, reference: np.ndarray) -> None:
        super().__init__(model, data)
        self.n_modes = n_modes
        self._bins = fine_bins(data, n_modes)
        edges, weight = self._bins.edges, data.event_weight
        expected = model.compiled.counts(reference, edges).values
        # A floor keeps the covariance invertible, and lone events from counting as many standard deviations.
        floor = _FEWEST_EVENTS * weight * n_modes * np.diff(edges) / data.window.length
        transform = waves(np.arange(n_modes + 1), self._bins.centres, data.window)
        spreads, directions = np.linalg.eigh(
            (transform * (weight * np.maximum(expected, floor))) @ transform.T
        )
        kept = spreads > 1e-13 * spreads.max()  # uneven bins cannot tell all modes apart
        self._whitening = (directions[:, kept] / np.sqrt(spreads[kept])).T @ transform
        self._is_exact = data.has_equal_weights and bool((expected >= floor).all())
        self._variances = weight * expected if data.has_equal_weights else self._bins.variances

    def information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the expected second derivatives."""
        slopes = self._slopes(values, scales, free)
        return slopes @ slopes.T + self.parameters.constraint_information(free)

    def rough_bins(self, values: np.ndarray) -> Histogram:
        """Return the bins that the transform reads."""
        return self._bins

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return rows of changes to the counts as pulls of the coefficients."""
        return changes @ self._whitening.T

    def gradient_covariance(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray
    ) -> np.ndarray | None:
        """Return the covariance of the gradient, where the floor or weights set it apart."""
        if self._is_exact:
            return None
        scores = self._slopes(values, scales, free) @ self._whitening
        return (scores * self._variances) @ scores.T + self.parameters.constraint_information(free)

    def as_zfit(self, model: F2FTotalPDF, constraints: list[Any]) -> Any:
        """Return the same chi-square as a zfit loss."""

        def half_chi2() -> tf.Tensor:
            curve = model._curve()
            excess = bin_integrals(curve, real(self._bins.edges)) - self._bins.counts
            pulls = tf.linalg.matvec(real(self._whitening), excess)
            return tf.reduce_sum(pulls**2) / 2 + curve.penalty(self.data.event_weight)

        return simple_loss(half_chi2, model, constraints)

    def describe(self) -> str:
        """Return a few words for a table's title."""
        return f"modes 0 to {self.n_modes} of {self.data.describe()}"

    def settings(self) -> dict[str, Any]:
        """Return the highest mode."""
        return {"n_modes": self.n_modes}

    def _slopes(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.counts_and_slopes(values, scales, free, self._bins.edges)[1] @ self._whitening.T

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        compiled, edges, weight = self.model.compiled, self._bins.edges, self.data.event_weight
        expected, penalty = compiled.counts(values, edges, weight)
        pulls = self._whitening @ (expected - self._bins.counts)
        return pulls @ pulls / 2 + penalty, compiled.counts_gradient(
            values, edges, pulls @ self._whitening, weight
        )
