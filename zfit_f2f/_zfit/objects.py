"""A solved problem as zfit's models, loss and result. They are slow to make, so they wait to be asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import iminuit
import numpy as np
import tensorflow as tf
import zfit

from .._data.channel_data import ChannelData
from .._data.forms import Events, Histogram
from .._data.sorted_points import SortedPoints
from .._fit.solved import Solved
from .._model.channel import ChannelFit
from .._model.costs import Cost
from .._model.parameters import Parameter, among, borrowed, settable, unused_name
from .._model.terms import ZfitTerms
from .._pdf_parts.curves.curve import bin_integrals, real
from .._pdf_parts.private_names import is_constraint, minimizer_holding
from ..loss._effective import EffectiveNLL
from ..loss._graph import constraints_value
from ..loss._samples import Selection, is_binned
from ..pdf import F2FTotalPDF
from ..pdf._background import SeenBackground


class ZfitObjects:
    """They hold the caller's own parameters, wherever the fit had those."""

    def __init__(self, solved: Solved, method: str) -> None:
        self._solved, self._method = solved, method
        problem = solved.problem
        # zfit refuses two parameters of one name, and it counts the composed ones too.
        theirs = [parameter.source for parameter in problem.parameters if parameter.source is not None]
        for setup in (channel.setup for channel in problem.channels):
            for part in (
                each
                for each in (setup.background.pdf, *setup.resolution.parts, *setup.factor.given)
                if each is not None
            ):
                theirs += [part, *part.get_params(floating=None, is_yield=None, extract_independent=None)]
        ours = [
            shift for each in problem.channels for shift in getattr(each.setup.background.pdf, "_shifts", ())
        ]
        taken = {each.name for each in theirs if not among(each, ours)}  # the fit has those for itself
        triples = zip(problem.parameters, solved.minimum.values, solved.errors.standard, strict=True)
        self._behind = [
            parameter.source
            if parameter.source is not None
            else _new_parameter(parameter, value, error, taken)
            for parameter, value, error in triples
        ]
        self.models = list(map(self._total, problem.channels))

    @cached_property
    def loss(self) -> Any:
        """The zfit loss."""
        constraints = [
            each.prior.given
            if each.prior and is_constraint(each.prior.given)
            else zfit.constraint.GaussianConstraint(
                [self._behind[index] for index in each.indices],
                observation=each.centre,
                cov=np.linalg.inv(each.whitening.T @ each.whitening),
            )
            for each in self._solved.problem.parameters.constraints
        ]
        if self._method == "coefficient":
            return _coefficient_loss(self._solved, self.models, constraints)
        return _likelihood_loss(
            self._solved.problem.channels, self.models, constraints, self._solved.minimum.touches_zero
        )

    @cached_property
    def result(self) -> Any:
        """The minimum as zfit's result."""
        minimum, loss = self._solved.minimum, self.loss
        free = np.flatnonzero(minimum.free)
        params = [self._behind[index] for index in free]
        with self.at_minimum() as settings:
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

    @contextmanager
    def at_minimum(self) -> Iterator[dict[zfit.Parameter, float]]:
        """Lend the zfit parameters at this fit's values, whatever a later fit did, and yield those."""
        settings = {
            each: settable(value, each.lower, each.upper)
            for each, value in zip(self._behind, self._solved.minimum.values, strict=True)
            if isinstance(each, zfit.Parameter)
        }
        with borrowed(list(settings)):
            for parameter, value in settings.items():
                parameter.assign(value)
            yield settings

    def parameter(self, name: str) -> Any:
        """Return the zfit parameter behind a name: perhaps a number if it is fixed, and None if composed."""
        return self._behind[self._solved.problem.parameters.names.index(name)]

    def _total(self, channel: ChannelFit) -> F2FTotalPDF:
        def behind(part: str) -> list[Any]:
            return [self._behind[index] for index in channel.places(part)]

        setup = channel.setup
        resolution = setup.resolution.as_argument(behind("resolution"))
        terms = ZfitTerms()
        for name, term in setup.terms.items():
            term.enter(terms, behind(name))
        background = terms.background
        options: dict[str, Any] = {
            "resolution": resolution,
            "envelope": (background.true if isinstance(background, SeenBackground) else background)
            if setup.envelope
            else None,
            "radiation": setup.radiation,
            "factor": setup.factor.as_argument(),
            "per_mass": True,
            "_scale": next(iter(behind("scale")), None),
        }
        signals = [
            resonance.as_zfit(
                [self._behind[at] for at in channel.places_of(number)], background.space, options
            )
            for number, resonance in enumerate(channel.layout.resonances)
        ]
        # A total must have a signal or a remainder.
        remainder = terms.remainder or ([] if signals else [0.0])
        return F2FTotalPDF(signals, background, remainder=remainder, _terms=terms.further)


def _likelihood_loss(
    channels: Sequence[ChannelFit], models: Sequence[F2FTotalPDF], constraints: list[Any], touches_zero: bool
) -> Any:
    """Return the loss of events, bins or points: zfit's own, unless that would have another minimum."""
    forms = [
        _zfit_form(channel.data, channel.cost, model) for channel, model in zip(channels, models, strict=True)
    ]
    pdfs = [form.pdf for form in forms]
    data = [form.data for form in forms]
    selections = [form.selection for form in forms]
    if any(map(any, selections)):
        return EffectiveNLL(pdfs, data, constraints, selections=selections)
    weights = [channel.data.event_weight for channel in channels]
    if constraints or touches_zero:
        weights.append(1.0)  # that of a constraint, and of the guard against negative densities
    kinds = set(map(is_binned, pdfs))
    if (
        len(kinds) > 1
        or np.ptp(weights) > 1e-9 * weights[0]
        or any(each.data.may_go_negative for each in channels)
        or len({np.shape(each.value()) for each in constraints}) > 1  # zfit cannot stack those
    ):
        return EffectiveNLL(pdfs, data, constraints)
    stock = zfit.loss.ExtendedBinnedNLL if kinds.pop() else zfit.loss.ExtendedUnbinnedNLL
    return stock(pdfs, data, constraints=constraints)


class _ZfitForm(NamedTuple):
    """One channel as a zfit loss takes it. The `selection` holds what zfit's data cannot."""

    pdf: Any
    data: Any
    selection: Selection


@singledispatch
def _zfit_form(data: ChannelData, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    """Return a channel's data as zfit's, with the form of its model that suits them."""
    raise NotImplementedError(f"{type(data).__name__} has no zfit form.")


@_zfit_form.register(SortedPoints)
def _of_points(data: SortedPoints, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    places = zfit.Data(data.x, obs=model.space, weights=data.y, guarantee_limits=True)
    return _ZfitForm(model, places, Selection(points=data))


@_zfit_form.register(Events)
def _of_events(data: Events, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    if cost.nodes is None:  # they were fitted in bins
        return _of_histogram(data.histogram, cost, model)
    events = zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
    return _ZfitForm(model, events, Selection(data.excluded))


@_zfit_form.register(Histogram)
def _of_histogram(data: Histogram, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    space = model.space.with_binning(zfit.binned.VariableBinning(data.edges, name=model.obs[0]))
    counts = zfit.data.BinnedData.from_tensor(space, data.counts, variances=data.variances)
    return _ZfitForm(model.to_binned(space), counts, Selection(data.excluded))


def _coefficient_loss(solved: Solved, models: list[F2FTotalPDF], constraints: list[Any]) -> Any:
    (channel,), (model,) = solved.problem.channels, models
    cost: Any = channel.cost

    def value(params: Any) -> tf.Tensor:
        curve = model._curve()
        if channel.data.may_go_negative:
            curve = curve.with_guard_off()
        pulls = tf.linalg.matvec(real(cost.whitening), bin_integrals(curve, real(cost.edges)) - cost.observed)
        return (
            tf.reduce_sum(pulls**2) / 2
            + curve.penalty(channel.data.event_weight)
            + constraints_value(constraints)
        )

    return zfit.loss.SimpleLoss(value, list(model.get_params(is_yield=None)), errordef=0.5)


def _new_parameter(parameter: Parameter, value: float, error: float, taken: set[str]) -> Any:
    if not parameter.floating:
        return float(value)
    lower, upper = (None if np.isinf(limit) else limit for limit in (parameter.lower, parameter.upper))
    name = unused_name(parameter.name.replace(" ", "_"), taken, "f2f_")
    value = settable(value, parameter.lower, parameter.upper)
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
