"""A solved problem as zfit's models, loss and result. They are slow to make, so they wait to be asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import iminuit
import numpy as np
import tensorflow as tf
import zfit

from .._fit.start import Solved
from .._model.channel import ChannelFit
from .._model.parameters import Slot, borrowed, settable, unused_name
from .._model.prediction import POLE_PARTS
from .._model.resolution import PointSpreads
from ..loss._effective import EffectiveNLL, ExcludingNLL
from ..loss._samples import is_binned
from ..pdf import F2FTotalPDF, FourierEffectiveSignal
from .curves.curve import bin_integrals, bin_means, real
from .private_names import minimizer_holding


class ZfitObjects:
    """They hold the caller's own parameters, wherever the fit had those."""

    def __init__(self, solved: Solved, method: str) -> None:
        self._solved, self._method = solved, method
        problem = solved.problem
        # zfit refuses two parameters of one name, and it counts the composed ones too.
        theirs = [slot.source for slot in problem.parameters.slots if slot.source is not None]
        for setup in (channel.setup for channel in problem.channels):
            for part in (
                each for each in (setup.background.pdf, *setup.resolution.parts) if each is not None
            ):
                theirs += [part, *part.get_params(floating=None, is_yield=None, extract_independent=None)]
        taken = {each.name for each in theirs}
        triples = zip(problem.parameters.slots, solved.minimum.values, solved.errors.standard, strict=True)
        self._behind = [
            slot.source if slot.source is not None else _new_parameter(slot, value, error, taken)
            for slot, value, error in triples
        ]
        self.models = list(map(self._total, problem.channels))

    @cached_property
    def loss(self) -> Any:
        """The zfit loss."""
        constraints = [
            each.prior.given
            if each.prior
            else zfit.constraint.GaussianConstraint(
                [self._behind[index] for index in each.indices],
                observation=each.centre,
                cov=np.linalg.inv(each.whitening.T @ each.whitening),
            )
            for each in self._solved.problem.parameters.constraints
        ]
        if self._method == "coefficient":
            return _coefficient_loss(self._solved, self.models, constraints)
        if any(each.has_points for each in self._solved.problem.channels):
            return _loss_with_points(self._solved, self.models, constraints)
        return _likelihood_loss(
            self._solved.problem.channels, self.models, constraints, self._solved.minimum.at_wall
        )

    @cached_property
    def result(self) -> Any:
        """The minimum as zfit's result."""
        minimum, loss = self._solved.minimum, self.loss
        free = np.flatnonzero(minimum.free)
        params = [self._behind[index] for index in free]
        settings = {
            each: settable(value, each.lower, each.upper)
            for each, value in zip(self._behind, minimum.values, strict=True)
            if isinstance(each, zfit.Parameter)
        }
        with borrowed(list(settings)):
            for parameter, value in settings.items():
                parameter.assign(value)
            lowest = float(loss.value(full=False))
            return zfit.result.FitResult(
                loss=loss,
                params={each: settings[each] for each in params},
                minimizer=minimizer_holding(_minuit_at(loss, params, lowest, minimum.scales[free])),
                valid=self._solved.valid,
                converged=minimum.converged,
                edm=minimum.edm,
                fminopt=lowest,
                criterion=None,
                approx={"inv_hessian": self._solved.errors.curvature[np.ix_(free, free)]},
            )

    def _total(self, channel: ChannelFit) -> F2FTotalPDF:
        def behind(part: str) -> list[Any]:
            return [self._behind[index] for index in channel.places(part)]

        setup = channel.setup
        if setup.radiation is not None or isinstance(setup.resolution, PointSpreads):
            raise ValueError(
                "The fit holds points with radiation, or with a spread for each, which our zfit PDFs lack. "
                "So it has no models, signals or loss."
            )
        background = setup.background.as_zfit(behind("background"))
        options: dict[str, Any] = {
            "resolution": setup.resolution.given,
            "envelope": background if setup.envelope else None,
        }
        signals = [
            FourierEffectiveSignal(m, gamma, n_sym, n_asym, background.space, **options)
            for m, gamma, n_sym, n_asym in zip(*map(behind, POLE_PARTS), strict=True)
        ]
        return F2FTotalPDF(signals, background, remainder=behind("remainder") or [0.0] * (not signals))


def _likelihood_loss(
    channels: Sequence[ChannelFit], models: Sequence[F2FTotalPDF], constraints: list[Any], at_wall: bool
) -> Any:
    """Return the loss of events or bins: zfit's own, unless that would have another minimum."""
    pdfs, data = map(list, zip(*map(_as_zfit_data, channels, models), strict=True))
    weights = [channel.data.event_weight for channel in channels]
    if constraints or at_wall:
        weights.append(1.0)  # that of a constraint, and of the guard against negative densities
    if any(excluded := [channel.data.excluded for channel in channels]):
        return ExcludingNLL(pdfs, data, constraints, excluded=excluded)
    kinds = set(map(is_binned, pdfs))
    if (
        len(kinds) > 1
        or np.ptp(weights) > 1e-9 * weights[0]
        or any(each.may_go_negative for each in channels)
    ):
        return EffectiveNLL(pdfs, data, constraints)
    stock = zfit.loss.ExtendedBinnedNLL if kinds.pop() else zfit.loss.ExtendedUnbinnedNLL
    return stock(pdfs, data, constraints=constraints)


def _as_zfit_data(channel: ChannelFit, model: F2FTotalPDF) -> tuple[Any, Any]:
    data = channel.data
    if channel.cost.nodes is not None:
        return model, zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
    bins = data.histogram
    space = model.space.with_binning(zfit.binned.VariableBinning(bins.edges, name=model.obs[0]))
    counts = zfit.data.BinnedData.from_tensor(space, bins.counts, variances=bins.variances)
    return model.to_binned(space), counts


def _coefficient_loss(solved: Solved, models: list[F2FTotalPDF], constraints: list[Any]) -> Any:
    (channel,), (model,) = solved.problem.channels, models
    cost: Any = channel.cost

    def half_chi2() -> tf.Tensor:
        curve = model._curve()
        if channel.may_go_negative:
            curve.drop_guard()
        pulls = tf.linalg.matvec(real(cost.whitening), bin_integrals(curve, real(cost.edges)) - cost.observed)
        return tf.reduce_sum(pulls**2) / 2 + curve.penalty(channel.data.event_weight)

    return _simple_loss(half_chi2, models, constraints)


def _loss_with_points(solved: Solved, models: list[F2FTotalPDF], constraints: list[Any]) -> Any:
    pairs = list(zip(solved.problem.channels, models, strict=True))
    tables = [(channel.data, model) for channel, model in pairs if channel.has_points]
    counted = [
        (*_as_zfit_data(each, model), each.data.excluded) for each, model in pairs if not each.has_points
    ]
    likelihoods = [ExcludingNLL([pdf], [data], excluded=[excluded]) for pdf, data, excluded in counted]

    def value() -> tf.Tensor:
        total = sum((each.value(full=True) for each in likelihoods), real(0.0))
        for points, model in tables:
            residuals = bin_means(model._curve().unguarded, real(points.x), real(points.widths)) - points.y
            if points.is_correlated:
                pulls = tf.linalg.matvec(real(points.whitening), residuals)
            else:
                pulls = residuals * points.whitening.sum(axis=0)
            total += tf.reduce_sum(pulls**2) / 2
        return total

    return _simple_loss(value, models, constraints)


def _simple_loss(
    half_chi2: Callable[[], tf.Tensor], models: list[F2FTotalPDF], constraints: list[Any]
) -> Any:
    """Return a zfit loss for a chi-square that zfit has no class for."""

    def value(params: Any) -> tf.Tensor:
        return half_chi2() + sum(constraint.value() for constraint in constraints)

    params = {id(each): each for model in models for each in model.get_params(is_yield=None)}
    return zfit.loss.SimpleLoss(value, list(params.values()), errordef=0.5)


def _new_parameter(slot: Slot, value: float, error: float, taken: set[str]) -> Any:
    if not slot.floating:
        return float(value)
    lower, upper = (None if np.isinf(limit) else limit for limit in (slot.lower, slot.upper))
    name = unused_name(slot.name.replace(" ", "_"), taken, "f2f_")
    value = settable(value, slot.lower, slot.upper)
    return zfit.Parameter(name, value, lower, upper, stepsize=error if error > 0 else None)


def _minuit_at(loss: Any, params: list[zfit.Parameter], lowest: float, steps: np.ndarray) -> iminuit.Minuit:
    # Minuit's steps grow with the size of the loss, and zfit's offset of 1e4 can cost errors a few percent.
    def above_lowest(values: np.ndarray) -> float:
        for parameter, value in zip(params, values, strict=True):
            parameter.assign(value)
        return float(loss.value(full=False)) - lowest

    minuit = iminuit.Minuit(above_lowest, np.array([float(p) for p in params]), name=[p.name for p in params])
    minuit.errordef, minuit.errors = loss.errordef, steps
    minuit.limits = [(float(p.lower), float(p.upper)) for p in params]
    return minuit
