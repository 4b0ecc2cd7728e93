"""CLs limits on a signal's strength from toys, at one mass, width and phase of a scan.

With few events the asymptotic formulas of `cls.py` fail, and toys must give the distribution of the test
statistic. That is the one-sided profile likelihood ratio q-tilde (Cowan et al., arXiv:1007.1727). For a
strength a, with the fitted strength a_hat >= 0 and the nuisance parameters fitted in both terms,

    q(a) = 2 [NLL(a) - NLL(a_hat)] if a > a_hat, and otherwise 0,
    CLs(a) = P(q >= observed q | strength a) / P(q >= observed q | no signal).

The limit is the strength at which CLs falls to ``1 - cl``. The five *bands* are the limits that background
alone would give, at its median and at one and two standard deviations to either side.

The steps
---------
1. `PointModel.of`, in `point_model.py`, reduces the scan's model to a few merged bins, the *cells*, and to a
   few nuisance parameters, the *shifts*, so that thousands of toys can be fitted.
2. `limits_from_toys` chooses the strengths to test, about rough guesses at the limits.
3. `_cls_curves` draws toys of the counts and of the constraints' pulls, computes q for every toy at every
   strength (`_QTilde`), and from that CLs.
4. The limits are interpolated between the strengths. If one lies beyond them, steps 2 to 4 are repeated.

All toys serve every hypothesis
-------------------------------
A *hypothesis* is a strength, with the shifts fitted at that strength: to the data for the observed limit, and
for the bands to the *Asimov data*, which are the expected counts with no signal. If N_k toys are drawn from
the hypothesis k, whose likelihood is L_k, then a toy x has under any hypothesis h the weight

    w_h(x) = L_h(x) / sum over k of N_k L_k(x).

A probability under h is the sum of these weights (multiple importance sampling). That is far more precise
than a separate sample for each hypothesis, and it gives the limit for no events exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._math.arrays import blocks
from ..._model.costs import poisson_terms
from ..._model.minimum import Evaluation
from ..._model.parameters import Parameter, Parameters
from ..cls import BANDS, TIE, in_order, limit_of
from ..minimiser import minimise
from .linearised import with_constraints
from .point_model import PointModel

_TOYS_AT_ONCE = 1024  # are fitted together
_NUMBERS_PER_DRAW = 2**22  # counts and pulls that are drawn together; a seed's numbers depend on this
_EDM_GOAL = 3e-3  # a fit ends when its NLL is estimated to be this near the minimum
_LONGEST_SHIFT_STEP = 30.0  # errors

# The strengths that are tested. Those for the observed limit are in units of the distance from the fitted
# strength to the guessed limit. Those for the bands form a geometric series.
_ABOUT_THE_LIMIT = np.array([0.8, 1.05, 1.35])
_SERIES_START = 0.75  # times the lowest guess
_SERIES_END = 1.3  # times the highest guess at a band
_SERIES_RATIO = 1.45  # between neighbours, at most
_MOST_ATTEMPTS = 3
_FEWEST_IN_TAIL = 10  # toys from which a value of CLs is computed


class _Fits(NamedTuple):
    """Some fits' values, as (fits, parameters), their NLL, and its derivative in the strength."""

    values: np.ndarray
    nll: np.ndarray
    slope: np.ndarray


class _QTilde:
    """The statistic q-tilde of several spectra at several strengths. All fits are made at once.

    A *spectrum* is one set of data, real or toy. This is also the `Objective` of its own fits: Poisson's
    negative log-likelihood (NLL) in the cells, plus half the sum of the squared pulls.

    Parameters
    ----------
    model
        The model. Its own data are not used.
    counts, pulls
        (spectra, cells) and (spectra, pulls).
    strengths
        The strengths to test, which are positive and rising.

    Attributes
    ----------
    q
        (strengths, spectra).
    values
        (1 + strengths, spectra, parameters). The fits with no signal, and then at each strength.
    has_poor_fit
        A mask of the spectra for which some fit did not converge.
    """

    def __init__(
        self, model: PointModel, counts: np.ndarray, pulls: np.ndarray, strengths: np.ndarray
    ) -> None:
        self._model = model
        self._counts = counts
        self._pulls = pulls
        self._pull_jacobian = np.pad(model.pull_slopes, ((0, 0), (0, 1)))
        n_shifts = len(model.basis)
        shifts = [Parameter("shift", 0.0)] * n_shifts
        self.parameters = Parameters([*shifts, Parameter("strength", 0.0, lower=0.0)])
        self._longest_steps = np.append(np.full(n_shifts, _LONGEST_SHIFT_STEP), 3 * strengths[-1])
        self.has_poor_fit = np.zeros(len(counts), bool)

        # Fit the shifts at each fixed strength, starting from the fit at the strength before.
        spectra = np.arange(len(counts))
        is_shift = np.arange(n_shifts + 1) < n_shifts
        values = np.zeros((spectra.size, n_shifts + 1))
        profile = []
        for strength in (0.0, *strengths):
            profile.append(self._fit(spectra, np.where(is_shift, values, strength), is_shift))
            values = profile[-1].values
        self.values = np.array([fits.values for fits in profile])
        nll = np.array([fits.nll for fits in profile])

        # The lowest of those serves as the best fit, unless the slopes put the minimum between the two ends.
        # A minimum beyond the highest strength need not be found, since q is then 0 at all of them.
        lowest = np.nan_to_num(nll, nan=np.inf).argmin(axis=0)
        best_values = self.values[lowest, spectra]
        best_nll = nll[lowest, spectra]
        interior = spectra[(profile[0].slope < 0) & (profile[-1].slope > 0)]
        if interior.size:
            starts = best_values[interior]
            starts[:, -1] = np.maximum(starts[:, -1], strengths[0] / 3)  # off the strength's limit at 0
            free_fits = self._fit(interior, starts, self.parameters.floating)
            best_values[interior] = free_fits.values
            best_nll[interior] = np.fmin(best_nll[interior], free_fits.nll)

        is_above_best = strengths[:, None] > best_values[:, -1]
        self.q = 2 * (nll[1:] - best_nll) * is_above_best

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the NLL and its derivatives. `values` are (fits, parameters), and `cases` index spectra."""
        expected, jacobian = self._model.expectation(values)
        terms = poisson_terms(self._counts[cases], expected, exact=exact)
        pulls = self._pulls[cases] + values @ self._pull_jacobian.T
        gradient, curvature = terms.applied(jacobian)
        return with_constraints(
            terms.value, gradient, curvature, pulls, self._pull_jacobian, self._longest_steps
        )

    def _fit(self, spectra: np.ndarray, starts: np.ndarray, free: np.ndarray) -> _Fits:
        """Fit some spectra from `starts`, which are (fits, parameters), and update `has_poor_fit`."""
        minima = minimise(self, starts, free, cases=spectra, goal=_EDM_GOAL)

        # The few that did not converge go on with the observed curvature. Minuit would be too slow.
        slow = [index for index, minimum in enumerate(minima) if not minimum.converged]
        restarts = np.array([minima[index].values for index in slow])
        retries = minimise(self, restarts, free, cases=spectra[slow], goal=3 * _EDM_GOAL, exact=True)
        for index, retry in zip(slow, retries, strict=True):
            minima[index] = retry
            self.has_poor_fit[spectra[index]] |= not retry.converged
        return _Fits(
            values=np.array([minimum.values for minimum in minima]),
            nll=np.array([minimum.value for minimum in minima]),
            slope=np.array([minimum.gradient[-1] for minimum in minima]),
        )


def limits_from_toys(
    model: PointModel, best: float, guesses: np.ndarray, cl: float, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return the observed limit followed by the five bands, and the number of toys that had a poor fit.

    `best` is the strength fitted to the data, and `guesses` are rough values of the six limits. A limit that
    lies beyond all tested strengths is infinite. The toys are then drawn anew at higher strengths, a few
    times at most, unless that limit's guess was infinite too.
    """
    alpha = 1 - cl
    is_wanted = np.isfinite(guesses)
    guesses = np.where(is_wanted, guesses, guesses[is_wanted].max())
    lowest_strength = _SERIES_START * guesses.min()
    curve_starts = best, *np.zeros(BANDS.size)  # up to these strengths, CLs counts as 1

    for _ in range(_MOST_ATTEMPTS):
        strengths, is_for_data = _strengths_to_test(best, guesses, lowest_strength)
        curves, n_poor_fits = _cls_curves(model, strengths, is_for_data, n_toys, rng)
        limits = np.array(
            [
                limit_of(strengths, curve, alpha, floor=alpha / 10, start=start)
                for curve, start in zip(curves, curve_starts, strict=True)
            ]
        )
        if np.isfinite(limits[is_wanted]).all():
            break
        raised_guesses = np.where(is_wanted, 2 * strengths[-1], guesses)
        guesses = np.where(np.isfinite(limits), limits, raised_guesses)

    if not model.has_dip:
        # With an uncertain efficiency, toys with no events differ in its measurement alone. CLs can then
        # give a lower limit than for a known efficiency, and an uncertainty should not tighten a limit. So no
        # limit is put below Poisson's for no events, which is -ln(alpha) signal events.
        limit_for_no_events = -math.log1p(-cl) / (model.signal[0].sum() + 1e-300)
        limits = np.maximum(limits, limit_for_no_events)
    return np.append(limits[0], in_order(limits[1:])), n_poor_fits


def _strengths_to_test(best: float, guesses: np.ndarray, lowest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return rising strengths that span the `guesses`, and a mask of those about the observed limit."""
    for_data = best + (guesses[0] - best) * _ABOUT_THE_LIMIT
    highest = _SERIES_END * guesses[1:].max()
    n_steps = math.ceil(math.log(highest / lowest, _SERIES_RATIO))
    series = np.geomspace(lowest, highest, n_steps + 1)
    # Each strength costs a fit of every toy, so the series leaves out the range that is covered already.
    is_needed = (series < 0.9 * for_data[0]) | (series > 1.1 * for_data[-1])
    strengths = np.union1d(for_data, series[is_needed])
    return strengths, np.isin(strengths, for_data)


def _cls_curves(
    model: PointModel, strengths: np.ndarray, is_for_data: np.ndarray, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return CLs as (1 + bands, strengths), with the data's first, and the number of toys with a poor fit.

    The mask `is_for_data` marks the strengths about the observed limit.
    """
    asimov_counts = model.background + model.pedestal
    data_and_asimov = _QTilde(
        model, np.array([model.counts, asimov_counts]), np.array([model.pulls, 0 * model.pulls]), strengths
    )
    # As (hypotheses, parameters): the data's fits with no signal and at each strength, and then Asimov's.
    hypotheses = np.concatenate(data_and_asimov.values.swapaxes(0, 1))
    sources = _toy_sources(is_for_data, n_toys)
    sample_sizes = np.bincount(sources, minlength=len(hypotheses))

    # Of each toy only its weights and its q are kept, whatever the number of its cells.
    weights = np.empty((len(hypotheses), n_toys))
    q = np.empty((strengths.size, n_toys))
    n_poor_fits = 0
    numbers_per_toy = model.counts.size + model.pulls.size + len(hypotheses)
    for drawn in blocks(n_toys, max(_NUMBERS_PER_DRAW // numbers_per_toy, 1)):
        toys = _draw_toys(model, hypotheses, sources[drawn], sample_sizes, rng)
        weights[:, drawn] = toys.weights
        for block in blocks(len(toys.counts), _TOYS_AT_ONCE):
            fitted_toys = _QTilde(model, toys.counts[block], toys.pulls[block], strengths)
            q[:, drawn][:, block] = fitted_toys.q
            n_poor_fits += int(fitted_toys.has_poor_fit.sum())

    data_weights, asimov_weights = np.split(weights, 2)
    cls_by_strength = []
    for index, toy_q in enumerate(q):
        observed_q = data_and_asimov.q[index, :1]
        observed = _cls(toy_q, data_weights[index + 1], data_weights[0], observed_q)
        bands = _cls(toy_q, asimov_weights[index + 1], asimov_weights[0])
        cls_by_strength.append(np.append(observed, bands))
    return np.transpose(cls_by_strength), n_poor_fits


def _toy_sources(is_for_data: np.ndarray, n_toys: int) -> np.ndarray:
    """Return the hypothesis from which each toy is drawn, as an index into those of `_cls_curves`.

    A third of the toys have no signal. A third serve the observed limit, and come from the data's fits at the
    strengths about it. A third serve the bands, and come from the Asimov fits at the remaining strengths, or
    at all strengths if none remain.
    """
    n_strengths = is_for_data.size
    data_hypotheses = 1 + np.arange(n_strengths)
    asimov_hypotheses = data_hypotheses + n_strengths + 1
    is_for_bands = ~is_for_data | is_for_data.all()
    groups = np.array([0]), data_hypotheses[is_for_data], asimov_hypotheses[is_for_bands]

    sources = []
    for index, group in enumerate(groups):
        third = len(range(index, n_toys, 3))  # rounded so that the three add up to n_toys
        sources.append(np.resize(group, third))  # cycles through the group
    return np.concatenate(sources)


class _WeightedToys(NamedTuple):
    """The toys' counts, as (toys, cells), their pulls, as (toys, pulls), and w_h, as (hypotheses, toys)."""

    counts: np.ndarray
    pulls: np.ndarray
    weights: np.ndarray


def _draw_toys(
    model: PointModel,
    hypotheses: np.ndarray,
    sources: np.ndarray,
    sample_sizes: np.ndarray,
    rng: np.random.Generator,
) -> _WeightedToys:
    """Draw a toy for each of the `sources`, and weight it under each of the `hypotheses`.

    The `hypotheses` are (hypotheses, parameters), and the `sources` are indices into them. The `sample_sizes`
    are the N_k, which count these toys and all others.
    """
    expected = np.maximum(model.expectation(hypotheses)[0], 1e-300)
    # Pulls are given at zero shifts. With these means, they are standard normal at the true shifts.
    pull_means = -hypotheses[:, :-1] @ model.pull_slopes.T
    counts = rng.poisson(expected[sources]).astype(float)
    pulls = rng.normal(pull_means[sources])

    # ln L as (hypotheses, toys), up to a term that all hypotheses share.
    added_events = (expected - expected[0]).sum(axis=1, keepdims=True)
    log_likelihoods = np.log(expected / expected[0]) @ counts.T - added_events
    log_likelihoods += pull_means @ pulls.T - (pull_means * pull_means).sum(axis=1, keepdims=True) / 2

    sampled = np.flatnonzero(sample_sizes)
    log_mixture = special.logsumexp(log_likelihoods[sampled], axis=0, b=sample_sizes[sampled, None])
    return _WeightedToys(counts, pulls, np.exp(log_likelihoods - log_mixture))


def _cls(
    toy_q: np.ndarray,
    signal_weights: np.ndarray,
    background_weights: np.ndarray,
    observed_q: np.ndarray | None = None,
) -> np.ndarray:
    """Return CLs at one strength, from the toys' q and their weights with that signal and with none.

    There is a value for each `observed_q`. By default these are the five bands' quantiles of q, under
    background alone.
    """
    # A toy whose q is NaN counts in the signal's tail and never in the background's, which raises the limit.
    failed = np.isnan(toy_q)
    toy_q = np.nan_to_num(toy_q, nan=np.inf)
    order = np.argsort(-toy_q)
    falling_q = toy_q[order]
    signal_tail = np.cumsum(signal_weights[order])
    background_tail = np.cumsum((background_weights * ~failed)[order])
    if observed_q is None:
        band_tails = special.ndtr(BANDS) * background_tail[-1]
        observed_q = falling_q[np.searchsorted(background_tail, band_tails)]

    n_in_tail = np.searchsorted(-falling_q, TIE - observed_q, side="right")  # toys with q >= observed - TIE
    # Data beyond nearly all toys take the ratio of the most extreme ones, which errs toward a higher limit.
    fewest = min(_FEWEST_IN_TAIL + failed.sum(), toy_q.size)
    last = np.maximum(n_in_tail, fewest) - 1
    return np.minimum(signal_tail[last] / (background_tail[last] + 1e-300), 1)
