"""The fit of a caller's own zfit loss."""

from __future__ import annotations

from typing import Any

import numpy as np
import zfit
from zfit.interface import ZfitLoss

from ..._api.results.resonance_fit import ResonanceFit
from ..._fit.checks.goodness import POOR_FIT, goodness_of
from ..._fit.minimiser import NEAR
from ..._fit.start import Solved, rank
from ..._model.minimum import Errors, Minimum
from ..._model.parameters import among, borrowed
from ..._model.prediction import POLE_PARTS
from ..._model.problem import information_of
from ...pdf import FourierEffectiveSignal
from ..losses.reading import ReadLoss, read_loss
from .checks import check_loss_fit, check_rivals, notes_on
from .composition import Composition, signals_in
from .likelihood import Likelihood
from .measurement import LossMeasurement
from .projection import Projections
from .search import LossSearch
from .tabulation import projected_data


def fit_loss(loss: ZfitLoss, signal: FourierEffectiveSignal) -> ResonanceFit:
    """Measure a resonance in a zfit likelihood of your own. It needs no start values for the resonance.

    The floating mass, width and amplitudes are sought within their limits, as are those of the loss's other
    signals. All floating parameters are left at the minimum, as a zfit minimiser leaves them.

    Parameters
    ----------
    loss : zfit loss
        Extended; binned or unbinned. It may have several channels, shared and composed parameters,
        constraints, weights and PDFs of your own. Each channel counts in its effective events.
    signal : FourierEffectiveSignal
        The one to report, as it is in one of the loss's models. The result's `m`, `gamma`, `n_sym` and
        `n_asym` are its own, whether they are parameters or composed of others.

    Returns
    -------
    ResonanceFit
        The other floating parameters keep their names in `parameters`. One that has the name of one of the
        four gets ``"parameter "`` before it.

    Warns
    -----
    F2FWarning
        For each warning about the result.

    Raises
    ------
    TypeError, ValueError
        If the loss cannot be read, or does not hold the signal. No parameter has then changed.

    Examples
    --------
    >>> result = fit_loss(zfit.loss.ExtendedUnbinnedNLL(models, data, constraints), signal)  # doctest: +SKIP
    >>> result.breakdown("gamma")  # doctest: +SKIP
    """
    _check(loss, signal)
    read = read_loss(loss)
    with borrowed(read.experiment.variables):
        measurement = _measure(loss, signal, read)
    return measurement.publish()


def _check(loss: Any, signal: Any) -> None:
    if not isinstance(loss, zfit.interface.ZfitLoss):
        return  # reading it says so
    if not isinstance(signal, FourierEffectiveSignal):
        raise TypeError(
            f"signal must be one FourierEffectiveSignal, not {type(signal).__name__}. The loss's other "
            "signals are found and fitted too."
        )
    kind = type(loss).__name__
    if not loss.model:
        raise TypeError(
            f"loss is a {kind} with no model and no data, so there is nothing to search. Use one of zfit's "
            "extended losses, with what yours adds as a zfit.constraint.SimpleConstraint."
        )
    if not getattr(loss, "is_extended", False):
        raise ValueError(f"loss must be extended, since amplitudes are in events, but a {kind} is not.")
    if not among(signal, signals_in(loss.model)):
        raise ValueError(
            f"signal ({signal.name}) is not part of the loss. Pass the very object that a model was built "
            "from. A PDF of your own that wraps it must list it in .pdfs, as zfit's functors do."
        )
    if not loss.get_params():
        raise ValueError("loss has no floating parameter, so there is nothing to fit.")


def _measure(loss: Any, signal: FourierEffectiveSignal, read: ReadLoss) -> LossMeasurement:
    composition = Composition(read.experiment, signal)
    likelihood = Likelihood(composition, read.data)
    sources = projected_data(composition, loss, read.spectra)
    if not any(0 in source.signals for source in sources):
        raise ValueError(
            "signal cannot be searched for: its channel must have events, and at most 3 observables, each in "
            "a finite range."
        )
    gaussian = composition.constraints(loss.constraints, composition.parameters.start, only_gaussian=True)
    search = LossSearch(likelihood, sources, gaussian)

    def projected(minimum: Minimum) -> Any:
        parameters = composition.constraints(loss.constraints, minimum.values, only_gaussian=False)
        quiet = search.quiet(minimum.values, composition.resonances)
        all_signals = range(len(composition.signals))
        return Projections(likelihood, sources, parameters, minimum.free, quiet, all_signals, minimum.values)

    minimum = search.finished(search.lowest())
    goodness = goodness_of((problem := projected(minimum)).independent(), minimum)
    is_in_doubt = goodness.p_value < POOR_FIT or not minimum.converged
    if is_in_doubt and rank(other := search.again(minimum)) < rank(minimum) - NEAR:
        minimum = search.finished(other)
        goodness = goodness_of((problem := projected(minimum)).independent(), minimum)
    likelihood.focus(minimum.values)
    errors = _errors(likelihood, problem, minimum)
    solved = Solved(problem, minimum, errors, search.null(minimum), search.trials)
    likelihood.focus(minimum.values)
    warnings = [
        *read.check_data(minimum.values[: composition.size]),
        *check_loss_fit(likelihood, solved, goodness),
    ]
    warnings += check_rivals(likelihood, solved, search.visited)
    solved = solved._replace(goodness=goodness).warned(*warnings)
    return LossMeasurement(solved, loss, likelihood, tuple(notes_on(composition, loss, sources)))


def _errors(likelihood: Likelihood, problem: Projections, minimum: Minimum) -> Errors:
    """Return those of all entries, composed ones too."""
    composition, values, free = likelihood.composition, minimum.values, minimum.free
    own = composition.behind(*(each.params[role] for each in composition.signals for role in POLE_PARTS))
    kept = free & (own | ~minimum.at_limit(problem.parameters) & (minimum.curvature.diagonal() != 0))
    spread = None if likelihood.is_calibrated else likelihood.spread(values, free)
    errors = minimum.errors(
        problem.parameters, kept, lambda: information_of(problem.independent(), minimum), spread
    )
    slopes, size = composition.slopes(values, free), composition.size

    def propagated(matrix: np.ndarray) -> np.ndarray:
        whole = slopes @ np.nan_to_num(matrix) @ slopes.T
        whole[:size, :size] = matrix[:size, :size]
        whole[np.diag(slopes[:, np.isnan(matrix.diagonal())].any(axis=1))] = np.nan
        return whole

    return Errors(*map(propagated, errors))
