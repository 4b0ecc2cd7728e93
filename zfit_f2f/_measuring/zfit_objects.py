"""A solved problem as zfit's models, loss and result. They are slow to make, so they wait to be asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import iminuit
import numpy as np
import tensorflow as tf
import zfit

from .._engine.channel import Channel
from .._engine.start import Solved
from .._input.data import Events
from .._input.parameters import Slot, borrowed
from .._private_names import minimizer_holding
from ..pdf import F2FTotalPDF, FourierEffectiveSignal

# From a channel, its PDF and the constraints to a zfit loss with the same minimum.
LossMaker: TypeAlias = Callable[[Channel, F2FTotalPDF, list[Any]], Any]


class ZfitObjects:
    """They hold the caller's own parameters, wherever the fit had those."""

    def __init__(self, solved: Solved, make_loss: LossMaker) -> None:
        self._solved, self._make_loss = solved, make_loss
        triples = zip(
            solved.problem.parameters.slots, solved.minimum.values, solved.errors.standard, strict=True
        )
        self._behind = [
            slot.source if slot.source is not None else _new_parameter(slot, *fitted)
            for slot, *fitted in triples
        ]
        (self._channel,) = solved.problem.channels
        self.model = self._total(self._channel)

    @cached_property
    def loss(self) -> Any:
        """The zfit loss."""
        constraints = [
            zfit.constraint.GaussianConstraint(
                [self._behind[index] for index in each.indices],
                observation=each.centre,
                cov=np.linalg.inv(each.whitening.T @ each.whitening),
            )
            for each in self._solved.problem.parameters.constraints
        ]
        return self._make_loss(self._channel, self.model, constraints)

    @cached_property
    def result(self) -> Any:
        """The minimum as zfit's result."""
        minimum, loss = self._solved.minimum, self.loss
        free = np.flatnonzero(minimum.free)
        params = [self._behind[index] for index in free]
        settings = [
            pair
            for pair in zip(self._behind, minimum.values, strict=True)
            if isinstance(pair[0], zfit.Parameter)
        ]
        with borrowed([parameter for parameter, _ in settings]):
            for parameter, value in settings:
                parameter.assign(value)
            lowest = float(loss.value(full=False))
            return zfit.result.FitResult(
                loss=loss,
                params=dict(zip(params, minimum.values[free].tolist(), strict=True)),
                minimizer=minimizer_holding(_minuit_at(loss, params, lowest, minimum.scales[free])),
                valid=self._solved.valid,
                converged=minimum.converged,
                edm=minimum.edm,
                fminopt=lowest,
                criterion=None,
                approx={"inv_hessian": self._solved.errors.curvature[np.ix_(free, free)]},
            )

    def _total(self, channel: Channel) -> F2FTotalPDF:
        def behind(part: str) -> list[Any]:
            return [self._behind[index] for index in channel.places(part)]

        setup = channel.setup
        background = setup.background.as_zfit(behind("background"))
        options: dict[str, Any] = {
            "resolution": setup.resolution.given,
            "envelope": background if setup.envelope else None,
        }
        signals = [
            FourierEffectiveSignal(m, gamma, n_sym, n_asym, background.space, **options)
            for m, gamma, n_sym, n_asym in zip(*map(behind, ("m", "gamma", "n_sym", "n_asym")), strict=True)
        ]
        return F2FTotalPDF(signals, background, remainder=behind("remainder"))


def likelihood_loss(channel: Channel, model: F2FTotalPDF, constraints: list[Any]) -> Any:
    """Return the stock zfit loss of events or bins."""
    data = channel.data
    if isinstance(data, Events):
        events = zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
        return zfit.loss.ExtendedUnbinnedNLL(model, events, constraints=constraints)
    space = model.space.with_binning(zfit.binned.VariableBinning(data.edges, name=model.obs[0]))
    counts = zfit.data.BinnedData.from_tensor(space, data.counts, variances=data.variances)
    return zfit.loss.ExtendedBinnedNLL(model.to_binned(space), counts, constraints=constraints)


def simple_loss(half_chi2: Callable[[], tf.Tensor], model: F2FTotalPDF, constraints: list[Any]) -> Any:
    """Return a zfit loss for a chi-square that zfit has no class for."""

    def value(params: Any) -> tf.Tensor:
        return half_chi2() + sum(constraint.value() for constraint in constraints)

    return zfit.loss.SimpleLoss(value, list(model.get_params(is_yield=None)), errordef=0.5)


def _new_parameter(slot: Slot, value: float, error: float) -> Any:
    if not slot.floating:
        return float(value)
    lower, upper = (None if np.isinf(limit) else limit for limit in (slot.lower, slot.upper))
    parameter = zfit.Parameter(slot.name.replace(" ", "_"), value, stepsize=error if error > 0 else None)
    # Set afterwards, since zfit refuses to create a parameter at its limit.
    parameter.lower, parameter.upper = lower, upper
    return parameter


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
