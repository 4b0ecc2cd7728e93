"""`fit_loss`: the maximum-likelihood fit of a zfit loss that the caller has composed.

The steps, each with the file that does the work:

1. Read the loss, and check its data (`losses/reading.py`).
2. Find its signals, and lay out one vector (`composition.py`). The vector holds the loss's parameters, and
   then a *composed entry* for each mass, width or amplitude that is a function of those. Signal 0 is the one
   to report.
3. Search for the lowest minimum (`search.py`) of the negative log-likelihood (`likelihood.py`).
4. Show each channel at that minimum as binned spectra (`projection.py`), and test the goodness of fit. If the
   fit is poor or has not converged, search once more from other starts.
5. Compute the errors. The covariance C of the parameters is the inverse Hessian, with the sandwich correction
   if weights are unequal. It is propagated to the composed entries as ``J C J^T``, with J their Jacobian.
6. Collect the warnings and the notes (`checks.py`).

The outcome is a `LossMeasurement` (`measurement.py`), which makes the result and answers its later questions.
Until that is published, the caller's zfit parameters are only borrowed: an error leaves them as they were.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from zfit.interface import ZfitLoss

from ..._api.results.resonance_fit import ResonanceFit
from ..._fit.checks.common import check_goodness, check_minimum
from ..._fit.checks.verdict import judge
from ..._fit.goodness import POOR_FIT, goodness_of
from ..._fit.minimiser import ROUGH_EDM, rank
from ..._fit.solved import Solved
from ..._model.minimum import Errors, Minimum
from ..._model.parameters import among, borrowed
from ..._model.problem import information_of
from ..._warnings import warn
from ...loss._samples import Selection
from ...pdf._propagator import MeasuredSignal
from ...pdf._signal import DetectedSignal
from ..losses.reading import ReadLoss, read_loss
from .checks import check_loss, check_rivals, check_signals, notes_on
from .composition import Composition, signals_in
from .likelihood import Likelihood
from .measurement import LossMeasurement
from .projection import Projections
from .search import LossSearch
from .tabulation import ProjectedData, projected_data


def fit_loss(loss: ZfitLoss, signal: MeasuredSignal) -> ResonanceFit:
    """Measure a resonance in a zfit likelihood of your own. It needs no start values for the resonance.

    The floating mass, width and amplitudes are sought within their limits, as are those of the loss's other
    signals. All floating parameters are left at the minimum, as a zfit minimiser leaves them.

    Parameters
    ----------
    loss : zfit loss
        Extended; binned or unbinned. It may have several channels, shared and composed parameters,
        constraints, weights and PDFs of your own. Each channel counts in its effective events.
    signal : FourierEffectiveSignal or PropagatorEffectiveSignal
        The one to report, as it is in one of the loss's models. The result's `m`, `gamma`, `n_sym` and
        `n_asym` are its own, whether they are parameters or composed of others. The amplitudes count
        events, also within a product or a sum that has a yield of its own. A propagator's ratios and
        `n_cross` follow those four in `parameters`, and `pole` is its pole.

    Returns
    -------
    ResonanceFit
        The other floating parameters keep their names in `parameters`. One that has the name of one of the
        signal's gets ``"parameter "`` before it.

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
    _check_arguments(loss, signal)
    read = read_loss(loss, ())
    # A fit to a stretch that was cut away can take minutes, so the caller hears of that stretch first.
    about_gaps = read.check_blinding()
    warn(about_gaps)
    measurement = _measure(loss, read, signal, is_near=False)
    if any(measurement.likelihood.composition.hidden_units):
        # The curves then depend on a yield that is not in the loss, and that the caller may change later. So
        # they are computed at once, and kept.
        measurement.spectra()
    return measurement.publish(issued=about_gaps)


def _check_arguments(loss: Any, signal: Any) -> None:
    """Refuse a loss that is not extended, does not hold the signal, or has nothing to fit."""
    if not isinstance(loss, ZfitLoss):
        return  # `read_loss` refuses it
    if not isinstance(signal, DetectedSignal):
        raise TypeError(
            "signal must be one FourierEffectiveSignal or PropagatorEffectiveSignal, not "
            f"{type(signal).__name__}. The loss's other signals are found and fitted too."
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


def _measure_nearby(
    loss: ZfitLoss, signal: DetectedSignal, selections: Sequence[Selection]
) -> LossMeasurement:
    """Refit a loss from near its minimum. `selections` replace what each channel excludes."""
    return _measure(loss, read_loss(loss, selections), signal, is_near=True)


def _measure(loss: ZfitLoss, read: ReadLoss, signal: DetectedSignal, *, is_near: bool) -> LossMeasurement:
    """Fit a loss that has been `read` and judge the result, but leave its parameters as they were.

    If the start `is_near` the minimum, as in a refit, the fit only goes downhill from there.
    """
    with borrowed(read.parsed.variables):
        composition = Composition(read.parsed, signal)
        likelihood = Likelihood(composition, read.data)
        sources = projected_data(composition, loss, read.spectra)
        if not any(0 in source.signals for source in sources):
            raise ValueError(
                "signal cannot be searched for: its channel must have events, and at most 3 observables, "
                "each in a finite range. Measured points are for fit and fit_spectrum."
            )
        start = composition.parameters.start
        with_gaussian_constraints = composition.constraints(loss.constraints, start, only_gaussian=True)
        search = LossSearch(likelihood, sources, with_gaussian_constraints)

        solved = _solve(loss, likelihood, sources, search, is_near)
        solved = _with_warnings(solved, read, likelihood, search.visited)
        notes = tuple(notes_on(composition, loss, sources, solved.minimum))
    return LossMeasurement(solved, "loss", loss, likelihood, notes, _measure_nearby)


def _solve(
    loss: ZfitLoss,
    likelihood: Likelihood,
    sources: Sequence[ProjectedData],
    search: LossSearch,
    is_near: bool,
) -> Solved[Projections]:
    """Find the minimum, with its goodness of fit and its errors. `sources` are the data's spectra."""
    composition = likelihood.composition

    def projections_at(minimum: Minimum) -> Projections:
        parameters = composition.constraints(loss.constraints, minimum.values, only_gaussian=False)
        quiet = search.quiet(minimum.values, composition.resonances)
        all_signals = range(len(composition.signals))
        return Projections(likelihood, sources, parameters, minimum.free, quiet, all_signals, minimum.values)

    rough_minimum = search.nearest() if is_near else search.lowest()
    minimum = search.finished(rough_minimum)
    projections = projections_at(minimum)
    goodness = goodness_of(projections.independent(), minimum)

    may_be_local_minimum = goodness.p_value < POOR_FIT and not is_near
    if may_be_local_minimum or not minimum.converged:
        second_try = search.again(minimum)
        if rank(second_try) < rank(minimum) - ROUGH_EDM:  # lower by more than a rough fit's precision
            minimum = search.finished(second_try)
            projections = projections_at(minimum)
            goodness = goodness_of(projections.independent(), minimum)

    # Each fit of the search adapts the likelihood's steps to its own place, so they are set anew after it.
    likelihood.focus(minimum.values)
    errors = _errors(likelihood, projections, minimum)
    null = search.null(minimum)
    likelihood.focus(minimum.values)
    return Solved(projections, minimum, errors, null, search.trials, goodness)


def _errors(likelihood: Likelihood, projections: Projections, minimum: Minimum) -> Errors:
    """Return the covariance and the inverse Hessian of all entries, the composed ones too."""
    composition = likelihood.composition

    # A parameter on a limit, or without effect, is taken as fixed. A signal's own parameters never are.
    quantities = [quantity for signal in composition.signals for quantity in signal.params.values()]
    moves_a_signal = composition.behind(*quantities)
    is_measured = ~minimum.at_limit(projections.parameters) & (minimum.curvature.diagonal() != 0)
    kept = minimum.free & (moves_a_signal | is_measured)

    def fisher_information() -> np.ndarray:
        return information_of(projections.independent(), minimum)

    gradient_covariance = None
    if not likelihood.is_calibrated:
        gradient_covariance = likelihood.spread(minimum.values, minimum.free)
    errors = minimum.errors(projections.parameters, kept, fisher_information, gradient_covariance)

    jacobian = composition.slopes(minimum.values, minimum.free)
    return Errors(
        covariance=_propagated(errors.covariance, jacobian, composition.size),
        inverse_hessian=_propagated(errors.inverse_hessian, jacobian, composition.size),
    )


def _propagated(covariance: np.ndarray, jacobian: np.ndarray, n_parameters: int) -> np.ndarray:
    """Return ``J C J^T``, which fills in the composed entries. All three matrices are (entries, entries).

    The first `n_parameters` entries keep their covariance. Any entry that depends on a parameter of unknown
    variance gets an unknown variance, which is NaN.
    """
    propagated = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    propagated[:n_parameters, :n_parameters] = covariance[:n_parameters, :n_parameters]
    is_unknown = np.isnan(covariance.diagonal())
    depends_on_unknown = jacobian[:, is_unknown].any(axis=1)
    propagated[np.diag(depends_on_unknown)] = np.nan
    return propagated


def _with_warnings(
    solved: Solved[Projections], read: ReadLoss, likelihood: Likelihood, visited: Sequence[Minimum]
) -> Solved[Projections]:
    """Add the warnings about the data, and then those about the fit. `visited` are the search's minima."""
    data_warnings = read.check_data(solved.minimum.values[: likelihood.composition.size])
    checks = (
        check_minimum,
        check_goodness,
        partial(check_loss, likelihood),
        partial(check_signals, likelihood),
        partial(check_rivals, likelihood, visited),
    )
    return judge(solved.warned(*data_warnings), checks)
