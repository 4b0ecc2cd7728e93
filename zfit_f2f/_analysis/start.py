"""Start values: fit the background to a histogram, search what is left, and refine the best finds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._input.data import FINE_BINS, Histogram
from .._series.curve import Window
from .compiled import Prediction
from .derivatives import natural_scale
from .model import FitModel
from .parameters import GAMMA, N_ASYM, N_SYM, M
from .search import find_candidates
from .slopes import count_slopes

_WIDTH_RATIO = 2.0  # between neighbouring widths of the search


class Start(NamedTuple):
    """Where to start, with and without a resonance. `sizes` are changes that would alter the model wholly."""

    values: np.ndarray
    background_only: np.ndarray
    sizes: np.ndarray
    trials: float


class Region:
    """The masses and widths to search, for data that resolve nothing below `finest`.

    Given the values of an earlier fit as `near`, it holds that structure alone.
    """

    def __init__(self, model: FitModel, window: Window, finest: float, near: np.ndarray | None) -> None:
        mass, width = model.parameters.slots[M], model.parameters.slots[GAMMA]
        known = model.parameters.start if near is None else near
        self.masses = max(mass.lower, window.low), min(mass.upper, window.high)
        if mass.source is not None or near is not None:
            self.masses = known[M], known[M]
        self.sigma = min(map(model.resolution.sigma, {*self.masses, known[M]}))
        self.shift, self.finest = model.resolution.shift(), max(self.sigma, finest)

        widest = min(width.upper, max(window.length / 2, width.lower))
        narrowest = min(max(width.lower, self.finest), widest)
        if width.source is not None or near is not None:
            self.widths = known[[GAMMA]]
        else:
            self.widths = np.geomspace(
                narrowest, widest, math.ceil(math.log(widest / narrowest, _WIDTH_RATIO)) + 1
            )
        self.trials = 1 + 2 * (self.masses[1] - self.masses[0]) / max(self.widths[0], self.sigma)


def natural_sizes(model: FitModel, values: np.ndarray, structure: float, events: float) -> np.ndarray:
    """Return the changes that would alter the model wholly, where no evaluation is needed to tell."""
    sizes = np.array([slot.size or events for slot in model.parameters.slots])
    sizes[[M, GAMMA]] = structure
    for index in model.resolution_indices:
        sizes[index] = max(abs(values[index]), 0.1 * min(model.resolution.sigma(values[M]), 1.0)) or structure
    return sizes


def find_start(model: FitModel, histogram: Histogram, near: np.ndarray | None = None) -> Start:
    """Return start values for all parameters."""
    return _Starter(model, histogram, near).run()


def fit_background(model: FitModel, histogram: Histogram) -> tuple[np.ndarray, np.ndarray]:
    """Return rough values of the background alone, and the changes that would alter the model wholly."""
    starter = _Starter(model, histogram, None)
    values = starter.background_alone()
    return values, starter.sizes(values)


class _Starter:
    def __init__(self, model: FitModel, histogram: Histogram, near: np.ndarray | None) -> None:
        self._model, self._parameters, self._histogram = model, model.parameters, histogram
        self._weight, window = histogram.event_weight, histogram.window
        self._edges = np.linspace(*window, FINE_BINS + 1)
        self._bin = window.length / FINE_BINS
        self._smooth = self._parameters.only([*model.background_indices, *model.remainder_indices])
        self._coarse = histogram.merged(histogram.cuts_near(np.linspace(*window, model.n_smooth_bins + 1)))
        self._predictions: dict[tuple[bytes, bytes], Prediction] = {}
        self._region = Region(model, window, max(self._bin, float(np.diff(histogram.edges).min())), near)

    def background_alone(self) -> np.ndarray:
        return self._refine(
            self._first_guess(), self._parameters.only(self._model.background_indices), self._coarse
        )

    def run(self) -> Start:
        null = self.background_alone()
        best = self._best_of(self._search_from(null))
        if not self._describes_data(best):
            # A flexible background can swallow a dominant peak and so hide it. Look again from a stiffer one.
            level = self._parameters.only(
                [] if self._model.yield_index is None else [self._model.yield_index]
            )
            stiffer = self._refine(self._flattened(self._first_guess()), level, self._coarse)
            best = self._best_of([best, *self._search_from(stiffer)])
        return Start(best, null, self.sizes(best), self._region.trials)

    def _first_guess(self) -> np.ndarray:
        values, index = self._parameters.start.copy(), self._model.yield_index
        if index is not None and self._parameters.floating[index]:
            values[index] = self._histogram.total
        values = self._parameters.clip(values)
        counts = self._predict(values, self._coarse).values
        if not np.isfinite(counts).all():
            raise ValueError("background is not finite at its parameters' present values. Start from others.")
        return values

    def _flattened(self, values: np.ndarray) -> np.ndarray:
        flat = [i for i, name in enumerate(self._parameters.names) if name.startswith("background c")]
        return self._parameters.clip(np.where(self._parameters.only(flat), 0.0, values))

    def _best_of(self, fits: list[np.ndarray]) -> np.ndarray:
        return fits[0] if len(fits) == 1 else min(fits, key=lambda fit: self._cost(fit, self._histogram))

    def _search_from(self, null: np.ndarray) -> list[np.ndarray]:
        """Return each candidate, refined."""
        parameters, smooth, weight = self._parameters, self._smooth, self._weight
        background, _, basis, _ = count_slopes(
            self._model, null, 1e-6 * self.sizes(null), smooth, self._edges
        )
        masses = (self._edges[1:] + self._edges[:-1]) / 2 - self._region.shift
        distance = np.abs(masses - np.clip(masses, *self._region.masses))
        candidates = find_candidates(
            self._histogram.spread_over(self._edges) / weight,
            background / weight,
            np.hstack([basis / weight, parameters.pull_slopes[:, smooth].T]),
            pulls=parameters.pulls(null),
            allowed=distance == distance.min(),
            widths=self._region.widths / self._bin,
            sigma=self._region.sigma / self._bin,
            envelope=np.sqrt(background / background.max())
            if self._model.options.envelope
            else np.ones(FINE_BINS),
        )

        fits = []
        for candidate in candidates:
            values, step = null.copy(), np.zeros_like(null)
            values[M] = np.clip(masses[int(candidate.position)], *self._region.masses)
            values[GAMMA] = candidate.width * self._bin
            step[smooth], step[[N_SYM, N_ASYM]] = candidate.solution[:-2], weight * candidate.solution[-2:]
            histogram = self._around(values)
            trials = [parameters.clip(values + fraction * step) for fraction in (1.0, 0.9, 0.6, 0.3, 0.05)]
            start = min(trials, key=lambda trial: self._cost(trial, histogram))
            fits.append(self._refine(start, parameters.floating, histogram))
        return fits

    def _around(self, values: np.ndarray) -> Histogram:
        centre, size = values[M] + self._region.shift, self._structure_size(values)
        return self._histogram.around(centre, size, self._model.n_smooth_bins)

    def _structure_size(self, values: np.ndarray) -> float:
        return math.hypot(values[GAMMA], 2 * self._region.sigma)

    def _describes_data(self, values: np.ndarray) -> bool:
        histogram = self._around(values)
        return self._cost(values, histogram) < histogram.counts.size + 4 * math.sqrt(
            2 * histogram.counts.size
        )

    def sizes(self, values: np.ndarray) -> np.ndarray:
        sizes = natural_sizes(self._model, values, self._structure_size(values), self._histogram.total)
        for index in np.flatnonzero(self._parameters.only(self._model.background_indices)).tolist():
            if self._parameters.slots[index].size is None and index != self._model.yield_index:
                sizes[index] = natural_scale(
                    lambda at: self._counts(at, self._coarse.edges), values, index, self._parameters
                )
        return sizes

    def _counts(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return self._model.compiled.counts(values, edges).values

    def _predict(self, values: np.ndarray, histogram: Histogram) -> Prediction:
        """Return the expected counts. The solver and the searches often ask for the same point twice."""
        key = values.tobytes(), histogram.edges.tobytes()
        if key not in self._predictions:
            self._predictions[key] = self._model.compiled.counts(values, histogram.edges, self._weight)
        return self._predictions[key]

    def _deviances(self, counts: np.ndarray, histogram: Histogram) -> tuple[np.ndarray, ...]:
        """Return expected and observed effective events, and the signed roots of their deviances."""
        expected = np.fmin(np.fmax(counts / self._weight, 1e-30), 1e30)
        observed = np.maximum(histogram.counts / self._weight, 0)
        deviance = 2 * np.maximum(special.kl_div(observed, expected), 0)
        return expected, observed, np.sign(expected - observed) * np.sqrt(deviance)

    def _residuals(self, values: np.ndarray, histogram: Histogram) -> np.ndarray:
        """Return numbers whose squares sum to twice the negative log-likelihood."""
        counts, penalty = self._predict(values, histogram)
        signed = self._deviances(counts, histogram)[2]
        return np.concatenate([signed, self._parameters.pulls(values), [np.fmin(2 * penalty, 1e30) ** 0.5]])

    def _cost(self, values: np.ndarray, histogram: Histogram) -> float:
        return float(np.sum(self._residuals(values, histogram) ** 2))

    def _refine(self, start: np.ndarray, free: np.ndarray, histogram: Histogram) -> np.ndarray:
        """Fit a histogram by Gauss-Newton steps, which cope with a far start better than Minuit does."""
        if not free.any():
            return start
        parameters, sizes = self._parameters, self.sizes(start)
        lower = parameters.lower.copy()
        # A histogram cannot tell widths far below its bins apart.
        lower[GAMMA] = max(lower[GAMMA], min(start[GAMMA], self._region.finest) / 10)

        def place(point: np.ndarray) -> np.ndarray:
            values = start.copy()
            values[free] += (point - 1) * sizes[free]
            return parameters.clip(values)

        def residuals(point: np.ndarray) -> np.ndarray:
            return self._residuals(place(point), histogram)

        def slopes(point: np.ndarray) -> np.ndarray:
            at = place(point)
            found = count_slopes(
                self._model,
                at,
                1e-6 * sizes,
                free,
                histogram.edges,
                self._weight,
                self._predict(at, histogram),
            )
            expected, observed, signed = self._deviances(found.counts, histogram)
            with np.errstate(divide="ignore", invalid="ignore"):
                per_count = np.where(
                    np.abs(signed) > 1e-4, (1 - observed / expected) / signed, expected**-0.5
                )
            per_penalty = (2 * found.penalty) ** -0.5 if found.penalty > 0 else 0.0
            rows = [
                found.of_counts * per_count / self._weight,
                parameters.pull_slopes[:, free].T,
                found.of_penalty[:, None] * per_penalty,
            ]
            return np.nan_to_num(np.hstack(rows).T, posinf=0, neginf=0) * sizes[free]

        # The solver's first step is as long as the point, so the start is put at one.
        bounds = [1 + ((limit - start) / sizes)[free] for limit in (lower, parameters.upper)]
        ones = np.ones(free.sum())
        return place(optimize.least_squares(residuals, ones, slopes, bounds, ftol=1e-3, max_nfev=40).x)
