"""The test statistic of an upper limit: q-tilde, the one-sided profile likelihood ratio.

With NLL(w) the negative log-likelihood at the width w, minimised over all other parameters,

    q(w) = 2 (NLL(w) - NLL(w_best))    for w > w_best,    and otherwise 0,

where the best width is bounded at zero (Cowan et al., arXiv:1007.1727). The tested parameter is called a
width here, but may be any other.

A weak signal has several minima. A fit that follows too high a one overstates q, and makes the limit too
tight. So each fit starts from that at the nearest width, is replaced if a later one is lower, and may itself
replace the best fit.

An `objective` is the NLL of one data set, as a function of all parameters. It assigns to the user's zfit
parameters, so use it within `borrowed`. A *metric* is its Hessian near a minimum, which the solver starts
from, and which takes many evaluations to measure.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..._fit.minimiser import rank
from ..._fit.profile import Profile
from ..._model.minimum import Minimum
from ..losses.objective import LossObjective, Metric
from ..losses.parsed import Expectation, ParsedLoss

GROWTH = 1.5  # the ratio of neighbouring widths, at which the fit at one is a good start at the next
_MOST_DESCENTS = 20

# These four are differences in the NLL.
_NEW_METRIC_BEYOND = 3.0  # so far above the best fit, its metric no longer describes a minimum
_SAFE_JUMP = 12.5  # 5 standard deviations; a fit that starts no higher keeps its resonance
_LOWER_MINIMUM = 2e-3  # by which a refit must be lower, to count as another minimum
_NEW_BEST = 1e-4  # by which a fit at a fixed width must be lower than the best fit, to replace it

# A `Profile` handles a batch of data sets, its "cases". There is only one here, with the index 0.
_ONLY_CASE = np.zeros(1, int)


class WidthProfile(Profile):
    """q of one data set, as a function of the width. The base class keeps the fits that have been made.

    Parameters
    ----------
    objective
        The NLL. The width must float in it.
    index
        The width's index among the parameters.
    start
        The values of all parameters, from which the best fit starts.
    metric
        If it is given, as for toys and Asimov data, all fits start from it. Otherwise it is measured at the
        best fit, and fits far from that one measure their own.
    """

    def __init__(
        self, objective: LossObjective, index: int, start: np.ndarray, metric: Metric | None = None
    ) -> None:
        self._nll = objective
        self._width_index = index
        self._is_metric_given = metric is not None
        floating = objective.parameters.floating
        if metric is None:
            # The start may be a user's, with no signal. The width means nothing until there is one.
            all_but_width = floating & (np.arange(start.size) != index)
            start = objective.fit(start, all_but_width).values
        best_fit = objective.fit(start, floating, metric)
        no_slopes = np.zeros((1, start.size))
        super().__init__(objective, [best_fit], [index], no_slopes)
        self.metric = objective.metric(best_fit.values, floating) if metric is None else metric

    @property
    def best_fit(self) -> Minimum:
        """The lowest minimum so far, with the width floating."""
        return self.best[0]

    @property
    def best_width(self) -> float:
        """The width in the best fit."""
        return self.best_places.item()

    @property
    def converged(self) -> bool:
        """Whether the best fit, and the fit at each width so far, have converged."""
        return all(fit.converged for fit in (self.best_fit, *self._fits_by_width.values()))

    @property
    def _fits_by_width(self) -> dict[float, Minimum]:
        return self.fits[0]

    def __call__(self, widths: np.ndarray) -> np.ndarray:
        """Return q at each width."""
        # Fit one width at a time, upward: each fit starts from the last, and may move the best width.
        while True:
            unfitted = [
                width for width in widths if width > self.best_width and width not in self._fits_by_width
            ]
            if not unfitted:
                break
            self.values_at(min(unfitted))

        q = np.zeros(len(widths))
        is_above_best = widths > self.best_width
        cases = np.zeros(is_above_best.sum(), int)
        q[is_above_best] = self.q(cases, widths[is_above_best])
        return q

    def values_at(self, width: float) -> np.ndarray:
        """Return the values of all parameters in the fit at one width. The fit is made only once."""
        (fit,) = self.at(_ONLY_CASE, np.array([width]))
        return fit.values

    def descend_to(self, lowest: float) -> np.ndarray:
        """Return ``values_at(lowest)``, reached in steps from the best width.

        Amplitudes that suit a broad dip make a narrow one far too deep. A fit that started there would drop
        the resonance and take some fluctuation. So the width shrinks in steps, until setting it to `lowest`
        raises the NLL by less than `_SAFE_JUMP`.
        """
        width = self.best_width
        for _ in range(_MOST_DESCENTS):
            values = self.values_at(width)
            after_jump = values.copy()
            after_jump[self._width_index] = lowest
            rise = self._nll(after_jump)[0] - self._nll(values)[0]
            if rise < _SAFE_JUMP:
                break
            width = lowest + (width - lowest) / GROWTH
        return self.values_at(lowest)

    def refit_from_neighbours(self) -> bool:
        """Refit each width from the one above, then from the one below. Tell whether any minimum fell."""
        earlier_fits = dict(self._fits_by_width)
        widths = sorted(earlier_fits)
        downward = itertools.pairwise(reversed(widths))
        upward = itertools.pairwise(widths)
        for neighbour, width in itertools.chain(downward, upward):
            self._fit_from(_ONLY_CASE, np.array([width]), [neighbour])
        return any(_is_lower(self._fits_by_width[width], fit) for width, fit in earlier_fits.items())

    def _fitted(self, cases: np.ndarray, extrapolated: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        """Return the fit to keep at one width, as a list of one. The base class calls this for each fit.

        It offers two starts, ``(1, parameters)``, with the width already set. Only `nearest` is used, which
        has the values of a fit at another width. `extrapolated` moves those along their slopes.
        """
        start = nearest[0]
        fit = self._nll.fit(start, self.free, self.metric)
        earlier_fit = self._fits_by_width.get(start[self._width_index].item())
        if earlier_fit is not None and earlier_fit.converged and not _is_lower(fit, earlier_fit):
            return [earlier_fit]

        if not self._is_metric_given and fit.value - self.best_fit.value > _NEW_METRIC_BEYOND:
            fit = self._nll.fit(fit.values, self.free)
        if fit.value < self.best_fit.value - _NEW_BEST:  # the best fit was only a local minimum
            with_free_width = self._nll.fit(fit.values, self._nll.parameters.floating, self.metric)
            self.best = [min(with_free_width, fit, key=rank)]
        return [fit]


def _is_lower(fit: Minimum, earlier_fit: Minimum) -> bool:
    """Tell whether a fit has found a lower minimum, and not merely the same one more precisely."""
    return fit.value < earlier_fit.value - _LOWER_MINIMUM


def asimov_profile(parsed: ParsedLoss, expectation: Expectation, index: int) -> WidthProfile:
    """Return q of the Asimov data: data that equal an `expectation` of the loss's models exactly."""
    objective = LossObjective(parsed, parsed.asimov(expectation))
    if parsed.has_unknown_constraints:
        # Their observations cannot be set to the expected ones, so they would pull the minimum away.
        objective.centre_on(expectation.values)
    metric = objective.metric(expectation.values, parsed.parameters.floating)
    return WidthProfile(objective, index, expectation.values, metric)
