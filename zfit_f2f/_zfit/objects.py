"""A finished fit as zfit's parameters, models, loss and result.

Our own fits run on NumPy and need none of these. Users want them afterwards, to draw or sample the model, or
to go on with zfit and hepstats. They are slow to make, so a result builds them only when it is asked for one.

The input is a `Solved`, the record of a fit: its `problem` (a vector of parameters, and channels that each
have data and a model), its `minimum` and its `errors`. There are two cases.

* `ZfitObjects` translates one of our own fits. Each channel becomes an `F2FTotalPDF`, and the loss is chosen
  to have the fit's minimum. Terms and resonances give their own zfit forms, so a new kind of either needs
  nothing here. A new kind of data registers its form with `_zfit_form`.
* `CallersObjects` serves `fit_loss`, where the caller has made the models and the loss.

Their base class makes zfit's ``FitResult`` from the minimum that is known, and does not minimise again.

Wherever the caller gave a zfit parameter to the fit, these objects hold that very parameter. A later fit may
therefore have moved it, and `at_minimum` puts it back for a while.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, singledispatch
from typing import NamedTuple, TypeAlias

import iminuit
import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitBinnedData, ZfitLoss, ZfitParameter, ZfitPDF

from .._data.channel_data import ChannelData
from .._data.forms import Events, Histogram
from .._data.sorted_points import SortedPoints
from .._fit.solved import AnySolved, Solved
from .._model.channel import ChannelFit
from .._model.costs import ChiSquare, Cost
from .._model.parameters import Constraint, Parameter, among, borrowed, settable, unused_name
from .._model.problem import Problem
from .._model.terms import ZfitTerms
from .._pdf_parts.curves.curve import bin_integrals, real
from .._pdf_parts.private_names import ZfitConstraint, is_constraint, minimizer_holding
from ..loss._effective import EffectiveNLL
from ..loss._graph import constraints_value
from ..loss._samples import Selection, is_binned
from ..pdf import F2FTotalPDF
from ..pdf._background import SeenBackground

# What stands in zfit for one entry of a fit's vector. A fixed parameter of ours is a plain number. A quantity
# that `fit_loss` computes from other parameters has None.
Counterpart: TypeAlias = "ZfitParameter | float | None"

_SAME_WEIGHT = 1e-9  # relative; weights that differ by less count as equal


class BaseZfitObjects:
    """The zfit parameters and the result of any fit. A subclass provides the `models` and the `loss`.

    `counterparts` has one entry for each entry of the fit's vector.
    """

    models: list[ZfitPDF]
    loss: ZfitLoss

    def __init__(self, solved: AnySolved, counterparts: Sequence[Counterpart]) -> None:
        self._solved = solved
        self._counterparts = counterparts

    def parameter(self, name: str) -> Counterpart:
        """Return the zfit parameter behind a name: perhaps a number if it is fixed, and None if composed."""
        index = self._solved.problem.parameters.names.index(name)
        return self._counterparts[index]

    @contextmanager
    def at_minimum(self) -> Iterator[dict[zfit.Parameter, float]]:
        """Set the zfit parameters to this fit's values, yield those values, and then restore the old ones."""
        fitted_values = {
            parameter: settable(value, parameter.lower, parameter.upper)
            for parameter, value in zip(self._counterparts, self._solved.minimum.values, strict=True)
            if isinstance(parameter, zfit.Parameter)
        }
        with borrowed(list(fitted_values)):
            for parameter, value in fitted_values.items():
                parameter.assign(value)
            yield fitted_values

    @cached_property
    def result(self) -> zfit.result.FitResult:
        """The minimum as zfit's result, as if zfit's Minuit had found it."""
        minimum = self._solved.minimum
        loss = self.loss
        free = np.flatnonzero(minimum.free)
        free_parameters = [self._counterparts[index] for index in free]
        with self.at_minimum() as fitted_values:
            lowest_value = float(loss.value(full=False))
            minuit = _minuit_at(loss, free_parameters, lowest_value, minimum.scales[free])
            return zfit.result.FitResult(
                loss=loss,
                params={parameter: fitted_values[parameter] for parameter in free_parameters},
                minimizer=minimizer_holding(minuit),
                valid=self._solved.valid,
                converged=minimum.converged,
                edm=minimum.edm,
                fminopt=lowest_value,
                criterion=None,
                approx={"inv_hessian": self._solved.errors.inverse_hessian[np.ix_(free, free)]},
            )


class CallersObjects(BaseZfitObjects):
    """The objects of a `fit_loss`: the caller's `loss`, and the one `model` that the result shows."""

    def __init__(self, solved: AnySolved, loss: ZfitLoss, model: ZfitPDF) -> None:
        super().__init__(solved, [parameter.source for parameter in solved.problem.parameters])
        self.loss = loss
        self.models = [model]


class ZfitObjects(BaseZfitObjects):
    """The objects of one of our own fits, with a model for each channel.

    `method` is "coefficient" for a fit to cosine coefficients. Any other method has a likelihood.
    """

    def __init__(self, solved: Solved, method: str) -> None:
        super().__init__(solved, _counterparts_of(solved))
        self._problem = solved.problem
        self._method = method
        self.models = [self._model_of(channel) for channel in solved.problem.channels]

    @cached_property
    def loss(self) -> ZfitLoss:
        """A zfit loss of the `models`, the data and the constraints, whose minimum is the fit's."""
        channels = self._problem.channels
        constraints = [self._as_zfit(constraint) for constraint in self._problem.parameters.constraints]
        if self._method == "coefficient":
            (channel,) = channels
            return _coefficient_loss(channel, self.models[0], constraints)
        return _likelihood_loss(channels, self.models, constraints, self._solved.minimum.touches_zero)

    def _counterparts_at(self, indices: Sequence[int]) -> list[Counterpart]:
        return [self._counterparts[index] for index in indices]

    def _as_zfit(self, constraint: Constraint) -> ZfitConstraint:
        """Return the caller's own zfit constraint if there is one, and otherwise a new Gaussian one."""
        if constraint.prior is not None and is_constraint(constraint.prior.given):
            return constraint.prior.given
        precision = constraint.whitening.T @ constraint.whitening
        return zfit.constraint.GaussianConstraint(
            self._counterparts_at(constraint.indices),
            observation=constraint.centre,
            cov=np.linalg.inv(precision),
        )

    def _model_of(self, channel: ChannelFit) -> F2FTotalPDF:
        """Build one channel's extended PDF from its smooth terms and its resonances."""

        def parameters_of(part: str) -> list[Counterpart]:
            return self._counterparts_at(channel.places(part))

        setup = channel.setup
        resolution = setup.resolution.as_argument(parameters_of("resolution"))

        terms = ZfitTerms(resolution=resolution)
        for name, term in setup.terms.items():
            term.enter(terms, parameters_of(name))
        background = terms.background

        envelope = None
        if setup.envelope:
            # Interference follows the background as it is before the detector.
            envelope = background.true if isinstance(background, SeenBackground) else background
        mass_scales = parameters_of("scale")
        signal_options = {
            "resolution": resolution,
            "envelope": envelope,
            "radiation": setup.radiation,
            "factor": setup.factor.as_argument(),
            "per_mass": True,
            "_scale": mass_scales[0] if mass_scales else None,
        }
        signals = []
        for number, resonance in enumerate(channel.layout.resonances):
            parameters = self._counterparts_at(channel.places_of(number))
            signals.append(resonance.as_zfit(parameters, background.space, signal_options))

        remainder = terms.remainder or []
        if not signals and not remainder:
            remainder = [0.0]  # a total must have a signal or a remainder
        return F2FTotalPDF(
            signals, background, remainder=remainder, _terms=terms.further, _incoherent=terms.incoherent
        )


# Parameters


def _counterparts_of(solved: Solved) -> list[Counterpart]:
    """Return the caller's zfit parameter for each entry that has one, and make the rest."""
    taken_names = _callers_names(solved.problem)
    entries = zip(solved.problem.parameters, solved.minimum.values, solved.errors.standard, strict=True)
    counterparts: list[Counterpart] = []
    for parameter, value, error in entries:
        if parameter.source is not None:
            counterparts.append(parameter.source)
        elif parameter.floating:
            counterparts.append(_new_parameter(parameter, value, error, taken_names))
        else:
            counterparts.append(float(value))
    return counterparts


def _callers_names(problem: Problem) -> set[str]:
    """Return the names of the caller's objects that the models will hold.

    zfit refuses two parameters of one name in a model, and it counts the composed ones too.
    """
    named_objects = [parameter.source for parameter in problem.parameters if parameter.source is not None]
    template_shifts: list[zfit.Parameter] = []
    for channel in problem.channels:
        setup = channel.setup
        pdfs = [term.pdf for term in setup.terms.values()]
        for part in (*pdfs, *setup.resolution.parts, *setup.factor.given):
            if part is not None:
                named_objects.append(part)
                named_objects += part.get_params(floating=None, is_yield=None, extract_independent=None)
        for pdf in pdfs:
            template_shifts += getattr(pdf, "_shifts", ())
    # A shift is the nuisance parameter of a template's variation. The fit has its own under the same name.
    return {named.name for named in named_objects if not among(named, template_shifts)}


def _new_parameter(parameter: Parameter, value: float, error: float, taken_names: set[str]) -> zfit.Parameter:
    """Return a floating zfit parameter at its fitted value, with its error as the step."""
    name = unused_name(parameter.name.replace(" ", "_"), taken_names, "f2f_")
    lower = None if np.isinf(parameter.lower) else parameter.lower
    upper = None if np.isinf(parameter.upper) else parameter.upper
    start = settable(value, parameter.lower, parameter.upper)
    return zfit.Parameter(name, start, lower, upper, stepsize=error if error > 0 else None)


# Losses


def _likelihood_loss(
    channels: Sequence[ChannelFit],
    models: Sequence[F2FTotalPDF],
    constraints: list[ZfitConstraint],
    touches_zero: bool,
) -> ZfitLoss:
    """Return the loss of events, bins or points: one of zfit's if that will do, and else an `EffectiveNLL`.

    `touches_zero` tells whether the guard against a negative density holds the fit back.
    """
    forms = [
        _zfit_form(channel.data, channel.cost, model) for channel, model in zip(channels, models, strict=True)
    ]
    pdfs = [form.pdf for form in forms]
    data = [form.data for form in forms]
    selections = [form.selection for form in forms]
    if any(selection.excluded or selection.points for selection in selections):
        return EffectiveNLL(pdfs, data, constraints, selections=selections)

    # We divide each channel's likelihood by the weight of its effective event, and zfit does not. The minima
    # agree only if all terms have the same weight.
    weights = [channel.data.event_weight for channel in channels]
    if constraints or touches_zero:
        weights.append(1.0)  # that of a constraint, and of the guard
    weights_differ = np.ptp(weights) > _SAME_WEIGHT * weights[0]

    are_binned = [is_binned(pdf) for pdf in pdfs]
    mixes_bins_and_events = any(are_binned) and not all(are_binned)
    may_go_negative = any(channel.data.may_go_negative for channel in channels)
    constraint_shapes = {np.shape(constraint.value()) for constraint in constraints}
    cannot_be_stacked = len(constraint_shapes) > 1  # as zfit would, to add the constraints up
    if weights_differ or mixes_bins_and_events or may_go_negative or cannot_be_stacked:
        return EffectiveNLL(pdfs, data, constraints)
    if all(are_binned):
        return zfit.loss.ExtendedBinnedNLL(pdfs, data, constraints=constraints)
    return zfit.loss.ExtendedUnbinnedNLL(pdfs, data, constraints=constraints)


class _ZfitForm(NamedTuple):
    """One channel as a zfit loss takes it."""

    pdf: ZfitPDF
    data: zfit.Data | ZfitBinnedData
    selection: Selection  # what zfit's data cannot hold: excluded stretches, or measured points


@singledispatch
def _zfit_form(data: ChannelData, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    """Return a channel's data as zfit's, with the form of its model that suits them."""
    raise NotImplementedError(f"{type(data).__name__} has no zfit form.")


@_zfit_form.register(SortedPoints)
def _of_points(data: SortedPoints, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    """Give zfit the points as weighted events. Their errors travel in the selection."""
    as_events = zfit.Data(data.x, obs=model.space, weights=data.y, guarantee_limits=True)
    return _ZfitForm(model, as_events, Selection(points=data))


@_zfit_form.register(Events)
def _of_events(data: Events, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    """Give zfit the events, or their histogram if they were fitted in bins."""
    if cost.nodes is None:
        return _of_histogram(data.histogram, cost, model)
    events = zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
    return _ZfitForm(model, events, Selection(data.excluded))


@_zfit_form.register(Histogram)
def _of_histogram(data: Histogram, cost: Cost, model: F2FTotalPDF) -> _ZfitForm:
    """Give zfit the counts, and the model integrated over the same bins."""
    binning = zfit.binned.VariableBinning(data.edges, name=model.obs[0])
    space = model.space.with_binning(binning)
    counts = zfit.data.BinnedData.from_tensor(space, data.counts, variances=data.variances)
    return _ZfitForm(model.to_binned(space), counts, Selection(data.excluded))


def _coefficient_loss(channel: ChannelFit, model: F2FTotalPDF, constraints: list[ZfitConstraint]) -> ZfitLoss:
    """Return the loss of a fit to cosine coefficients, ``|pulls|^2 / 2`` plus the guard and the constraints.

    The pulls are ``whitening @ (expected - observed)``, with the counts in fine bins. The whitening takes
    those to the coefficients, in units of their errors.
    """
    cost = channel.cost
    assert isinstance(cost, ChiSquare)

    def value(params: Sequence[ZfitParameter]) -> tf.Tensor:
        curve = model._curve()  # it reads the parameters by itself
        if channel.data.may_go_negative:
            curve = curve.with_guard_off()
        residuals = bin_integrals(curve, real(cost.edges)) - cost.observed
        pulls = tf.linalg.matvec(real(cost.whitening), residuals)
        half_chi2 = tf.reduce_sum(pulls**2) / 2
        return half_chi2 + curve.penalty(channel.data.event_weight) + constraints_value(constraints)

    return zfit.loss.SimpleLoss(value, list(model.get_params(is_yield=None)), errordef=0.5)


def _minuit_at(
    loss: ZfitLoss, parameters: list[zfit.Parameter], lowest_value: float, steps: np.ndarray
) -> iminuit.Minuit:
    """Return a Minuit at the parameters' present values, on which zfit can run HESSE and MINOS.

    Its function is zero at the minimum. Minuit's steps grow with the size of the loss, and zfit's offset of
    1e4 can cost the errors a few percent.
    """

    def rise(values: np.ndarray) -> float:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.assign(value)
        return float(loss.value(full=False)) - lowest_value

    start = np.array([float(parameter) for parameter in parameters])
    minuit = iminuit.Minuit(rise, start, name=[parameter.name for parameter in parameters])
    minuit.errordef = loss.errordef
    minuit.errors = steps
    minuit.limits = [(float(parameter.lower), float(parameter.upper)) for parameter in parameters]
    return minuit
