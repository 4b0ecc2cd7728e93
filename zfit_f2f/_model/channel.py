"""The negative log-likelihood of one *channel*, which is one spectrum with its model, and its derivatives.

The model nu is a sum of *smooth terms*, such as the background, and of resonances, which are also called
*poles*. ``setup.terms`` and ``prediction.terms`` hold the smooth terms. A `ChannelFit` joins these objects:

- a `Setup`, which says what the model is made of, and a `Layout`, which gives the order of its parameters;
- a `Predictor`, built from both, which computes nu at some *sites*: its integral over some bins, and then its
  density at some points. It returns a `Prediction`, whose *rows* are nu and then its derivative in each
  parameter, as (fits, 1 + parameters, sites). *Fits* counts the parameter vectors that are evaluated at once;
- a `Cost` C, the negative log-likelihood of the data. It is a sum of *cost terms* C_i, which ``cost.terms``
  computes. Each is a function of one number v_i that is linear in nu. For example, v_i is the expected count
  in a bin, and C_i is Poisson's term.

The solver calls `ChannelFit.evaluate`, which applies the chain rule for the parameters a and b::

    gradient_a  =  sum_i  C_i'   dv_i/da
    Hessian_ab  =  sum_i  C_i''  dv_i/da  dv_i/db   +   sum_i  C_i'  d2v_i/(da db)

The first part of the Hessian is the Gauss-Newton approximation, which is enough to steer a fit. The second
part needs finite differences. It is added only when the `exact` Hessian is asked for, as it is for errors.
With a propagator it is always left out. That keeps the errors of the pole the same in any parametrisation.
`exact` also changes the first part: without it, a cost may replace C_i'' by a stand-in that steers better.

An evaluation tells the solver two more things. The *sizes* are the longest step that each parameter may take.
The *positivity bounds* say how near the density is to zero, below which it must not go (see `minimum.py`).

Parameters are counted in two ways. The *channel's vector* holds those of this channel, and a *column* is an
index into it. The *problem's vector* holds those of all channels of a `Problem`, and a *place* is an index
into that. In `evaluate` and the private methods, `values` are the channel's vectors. In the other methods,
which give the fitted curves to the checks and the figures, `values` is one vector of the problem.
"""

from __future__ import annotations

import copy
from functools import partial

import numpy as np

from .._data.channel_data import ChannelData
from .._data.nodes import Nodes
from .._math.arrays import blocks, cached_variant
from .._math.window import Feature, resolving_mesh
from .backgrounds import NoBackground
from .costs import Cost, PoissonCost
from .layout import Layout
from .minimum import BARRIER_MARGIN, Evaluation, Minimum, PositivityBound
from .parameters import Parameters
from .poles import Lines
from .positivity import positivity_bounds
from .prediction import Prediction, Predictor
from .resolution import Core
from .resonance import AMPLITUDES, NO_POLES, POLES, RESOLUTION
from .setup import Setup
from .sites import NOWHERE
from .terms import BACKGROUND, RESONANCE, UNREPORTED, polynomials

# The step for second derivatives, as a fraction of a parameter's size. It must not be much smaller, since
# some of the first derivatives are finite differences themselves.
_DIFFERENCE_STEP = 1e-5

# A batch of fits is evaluated in blocks of about this many numbers, which stay in the processor's cache.
_NUMBERS_PER_BLOCK = 2**18
_FEWEST_FITS_PER_BLOCK = 8  # unless one fit alone fills a block

_SMALLEST_SIZE = 1e-100  # the solver divides by the sizes, so none may be zero


class ChannelFit:
    """One channel's model against its data.

    Attributes
    ----------
    setup, layout
        What the model is made of, and the slices of the channel's vector, such as ``layout.m``.
    indices
        The place of each column, so that ``values[indices]`` turns the problem's vector into the channel's.
    parameters
        The names and limits of the whole problem's parameters.
    data, cost
        The events, bins or points that were measured, and their negative log-likelihood.
    """

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        indices: np.ndarray,
        parameters: Parameters,
        data: ChannelData,
        cost: Cost,
    ) -> None:
        self.setup = setup
        self.layout = layout
        self.indices = indices
        self.parameters = parameters
        self.data = data
        self.cost = cost

        # The column of the background's yield, or None if the yield is no parameter of its own.
        yield_index = setup.background.yield_index
        self._own_yield = None if yield_index is None else layout.background.start + yield_index

        # What `at_data` and `fitted` keep: the points of the last predictor, and the last prediction.
        self._predictor_x: np.ndarray | None = None
        self._last_key: tuple[bytes, int] | None = None
        self._last_prediction: Prediction | None = None

    @cached_variant
    def binned(self) -> ChannelFit:
        """The same channel with Poisson's likelihood of its finest histogram, which is fast to evaluate.

        Measured points, and counts that are fitted in their bins already, stay as they are. Such a cost
        `has_term_per_datum`: it has one term for each of the data's own points or bins.
        """
        histogram = self.data.histogram
        if histogram is None or self.cost.has_term_per_datum:
            return self
        return self.with_cost(PoissonCost(histogram))

    def with_cost(self, cost: Cost) -> ChannelFit:
        """Return a copy with another likelihood, and with nothing that was cached for the present one."""
        channel = copy.copy(self)
        channel.cost = cost
        channel._predictor_x = None
        channel._last_key = None
        channel._last_prediction = None
        vars(channel).pop("binned", None)
        return channel

    # Where the parameters are.

    @property
    def linear(self) -> np.ndarray:
        """A mask of the columns that the prediction is linear in, such as the amplitudes."""
        return self.layout.linear

    def places(self, *parts: str) -> list[int]:
        """Return the places of some parts of the layout, such as "m" or "background", one after the other."""
        return [place for part in parts for place in self.indices[self.layout[part]].tolist()]

    def places_of(self, pole: int) -> list[int]:
        """Return the places of one resonance's line-shape parameters, and then of its amplitudes."""
        line_shape, amplitudes = self.layout.columns_of(pole)
        return self.indices[line_shape + amplitudes].tolist()

    @property
    def smooth(self) -> list[int]:
        """The places of the parameters of all smooth terms: the background and any that are added to it.

        The resolution's count among them if the background measures it, by a turn-on of its factor.
        """
        of_resolution = self.places("resolution") if self.setup.factor.measures_resolution else []
        return self.places(*self.setup.terms) + of_resolution

    @property
    def background_places(self) -> list[int]:
        """The places of what a search chooses as the background: its own parameters, or a remainder's."""
        return self.places("remainder", "background")

    @property
    def yield_place(self) -> int | None:
        """The place of the background's yield, or None if the yield is no parameter of its own."""
        return None if self._own_yield is None else int(self.indices[self._own_yield])

    # The model at given values of the problem's vector.

    def predictor(
        self, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE, *, rough: bool = False
    ) -> Predictor:
        """Return the model in the bins between `edges`, and then at the points `x`.

        Excluded stretches are cut out of the bins. A `rough` predictor integrates with half the nodes.
        """
        return Predictor(self.setup, self.layout, edges, x, rough=rough, excluded=self.data.cut_from_bins)

    @property
    def at_data(self) -> Predictor:
        """The model at the sites that the cost needs. It is rebuilt whenever the cost changes its points."""
        if self._predictor_x is not self.cost.x:
            self._predictor = self.predictor(self.cost.edges, self.cost.x)
            self._predictor_x = self.cost.x
        return self._predictor

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the prediction at the cost's sites, as a batch of one fit.

        Its derivatives are in the channel's vector, and are right for the parameters that the mask `free`
        marks. Many checks ask for the same prediction, so the last one is kept and must not be altered.
        """
        channel_values = values[None, self.indices]
        depth = self._depth(channel_values, free[self.indices])
        key = channel_values.tobytes(), depth
        sites_may_have_changed = self.cost.nodes is not None
        if self._last_prediction is None or key != self._last_key or sites_may_have_changed:
            self._last_prediction = self.at_data(channel_values, depth)
            self._last_key = key
        return self._last_prediction

    def at_points(self, minimum: Minimum) -> np.ndarray:
        """Return what a fit predicts for each measured point: the model's mean over the point's bin."""
        total = self.fitted(minimum.values, minimum.free).rows[0, 0]
        return self.cost.means(total)

    def drawn(self, values: np.ndarray, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE) -> np.ndarray:
        """Return the total, and the total without the poles, in bins and then at points: (2, sites).

        The first row is clipped at zero, unless the data may be negative.
        """
        has_poles = bool(self.places("m"))
        depth = AMPLITUDES if has_poles else NO_POLES
        prediction = self.predictor(edges, x)(values[None, self.indices], depth)
        total = prediction.rows[0, 0]
        signal = prediction.poles[0].sum(axis=0) if has_poles else 0.0
        without_poles = total - signal
        if not self.data.may_go_negative:
            total = np.maximum(total, 0)
        return np.array([total, without_poles])

    def parts(self, values: np.ndarray, x: np.ndarray, n_reported: int | None) -> dict[str, np.ndarray]:
        """Return the density at `x` of the background, of each pole and of each further term, by its label.

        The first `n_reported` poles, or all if it is None, are labelled as resonances. The rest are poles
        that a result does not report, such as those outside the window.
        """
        n_poles = len(self.places("m"))
        depth = AMPLITUDES if n_poles else NO_POLES
        prediction = self.predictor(x=x)(values[None, self.indices], depth)

        labels = [f"{RESONANCE} {number}" for number in range(n_poles)][:n_reported]
        labels += [f"{UNREPORTED} {number}" for number in range(n_poles - len(labels))]
        poles = {label: prediction.poles[0, number] for number, label in enumerate(labels)}

        terms = {name: term.rows[0, 0] for name, term in prediction.terms.items()}
        background = terms.pop(BACKGROUND)
        if isinstance(self.setup.background, NoBackground):
            # A polynomial under measured points is fitted as a remainder, but users know it as background.
            background = background + terms.pop("remainder", 0.0)
        return {BACKGROUND: background, **poles, **terms}

    def is_tall(self, values: np.ndarray, pole: int) -> bool:
        """Tell whether a pole's mass lies in the window, and the signal there exceeds the smooth terms."""
        m, _ = self.positions(values)[pole]
        if not self.data.window.low <= m <= self.data.window.high:
            return False
        total, without_poles = self.drawn(values, x=np.array([m]))[:, 0]
        return bool(total > 2 * without_poles)

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the sigma and the shift of the resolution at a mass. The shift includes the mass scale's."""
        resolution_values = values[self.indices[self.layout.resolution]]
        core = self.setup.resolution.core(m, resolution_values)
        if self.setup.scale is None:
            return core
        relative_shift = values[self.indices[self.layout.scale.start]]
        return core._replace(shift=core.shift + m * relative_shift)

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Return where each resonance is and its full width, before the detector: (poles, 2).

        For a simple pole those are its mass and its width.
        """
        positions = [
            resonance.position(values[self.indices[self.layout.columns_of(number)[0]]])
            for number, resonance in enumerate(self.layout.resonances)
        ]
        return np.reshape(positions, (-1, 2))

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return each pole's position and half width as the detector sees them, with the resolution."""
        window = self.data.window
        return [self.core(m, values).seen(m, gamma, window) for m, gamma in self.positions(values)]

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return sorted x that cut the window into even `cells`, and as many again around each pole."""
        features = tuple(Feature(centre, half_width) for centre, half_width in self.scales(values))
        return np.unique(resolving_mesh(features, self.data.window, cells))

    def next_polynomials(self, count: int) -> np.ndarray:
        """Return the shapes that `count` further smooth terms could add at the cost's sites: (count, sites).

        A background with n parameters is taken to cover the degrees below n. So these are the Legendre
        polynomials from degree n on.
        """
        n_present = len(self.background_places)
        basis = partial(polynomials, self.data.window, n_present + count)
        return self.at_data.readout.smooth_shapes(basis, self.setup.resolution.parameters.start)[n_present:]

    # The likelihood, for the solver. From here on, `values` are a batch of the channel's vectors.

    @property
    def is_bounded(self) -> bool:
        """Whether a fit must hold the density above zero, as it must for counts that cannot be negative."""
        return not self.data.may_go_negative

    def evaluate(self, values: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the cost with its gradient and Hessian, for `values` of shape (fits, parameters).

        Only the derivatives in the parameters that the mask `free` marks need be right. Without `exact`, the
        Hessian is the Gauss-Newton approximation, perhaps with stand-ins for the C_i''.

        With `exact`, `values` must hold exactly one fit. That is not checked: in a larger batch, the first
        fit's second derivatives would be added to the Hessians of the others.
        """
        depth = self._depth(values, free)
        slices = self.batches(self.at_data, len(values))
        if len(slices) == 1:
            return self._evaluate_block(values, free, depth, exact)
        evaluations = [self._evaluate_block(values[block], free, depth, exact) for block in slices]
        return _joined(evaluations, slices)

    def batches(self, predictor: Predictor, n_fits: int) -> list[slice]:
        """Return slices that cut a batch of fits into blocks, for each of which little memory is needed."""
        numbers_per_fit = predictor.work
        fewest_fits = _FEWEST_FITS_PER_BLOCK if numbers_per_fit < _NUMBERS_PER_BLOCK else 1
        fits_per_block = max(_NUMBERS_PER_BLOCK // numbers_per_fit, fewest_fits)
        return blocks(n_fits, fits_per_block)

    def _depth(self, values: np.ndarray, free: np.ndarray) -> int:
        """Return the cheapest *depth* of a prediction that has the derivatives in all `free` parameters.

        The depth says which of the poles' derivatives are computed. Each includes those before it: in the
        `AMPLITUDES`, in the masses and widths of the `POLES`, and in the `RESOLUTION`. If all amplitudes are
        held at zero, `NO_POLES` leaves the poles out altogether.
        """
        layout = self.layout
        is_free = free.tolist()  # short lists are faster to slice and test than arrays
        has_signal = any(is_free[layout.amplitudes]) or values[:, layout.amplitudes].any()
        if not has_signal:
            return NO_POLES
        if any(is_free[layout.resolution]):
            return RESOLUTION
        if any(is_free[layout.line_shape] + is_free[layout.scale]):
            return POLES
        return AMPLITUDES

    def _evaluate_block(self, values: np.ndarray, free: np.ndarray, depth: int, exact: bool) -> Evaluation:
        """Do the work of `evaluate`, for few enough fits to predict in one call."""
        cost = self.cost
        bounds: dict[int, PositivityBound] | None = None if self.is_bounded else {}

        # Unbinned events are summed at weighted nodes. If those prove too coarse for this model, the nodes
        # are refined and the cost is computed again. Bins and points need one pass.
        while True:
            prediction = self.at_data(values, depth)
            rows = cost.view(prediction.rows)  # the v_i and their derivatives: (fits, 1 + parameters, i)
            cost_terms = cost.terms(rows[:, 0], exact=exact)  # C, with each C_i' and C_i''
            if bounds is None:  # they do not depend on the nodes, so the first pass will do
                bounds = positivity_bounds(self.setup, self.layout, values, prediction, depth, cost.edges)
            if cost.nodes is None or not _refine_nodes(cost.nodes, prediction, cost_terms.value, bounds):
                break

        gradient, hessian = cost_terms.applied(rows[:, 1:])
        sizes = self._sizes(values, prediction)
        if exact and not any(resonance.has_curved_valley for resonance in self.layout.resonances):
            # The solver takes a positivity bound as linear. Where the bound holds the fit back, the bound's
            # second derivatives would cancel most of the model's, so those are left out too.
            is_held_back = bool(bounds) and bounds[0].margin.min() < BARRIER_MARGIN
            if not is_held_back:
                hessian += self._second_order_part(
                    values[0], free, depth, sizes[0], cost_terms.first[0], gradient[0]
                )
        # An evaluation lists a bound for each channel, and this is one channel.
        listed_bounds = {fit: [bound] for fit, bound in bounds.items()}
        return Evaluation(cost_terms.value, gradient, hessian, sizes, listed_bounds)

    def _second_order_part(
        self,
        values: np.ndarray,
        free: np.ndarray,
        depth: int,
        sizes: np.ndarray,
        cost_slopes: np.ndarray,
        gradient: np.ndarray,
    ) -> np.ndarray:
        """Return ``sum_i C_i' d2v_i/(da db)``, which Gauss-Newton leaves out, as (parameters, parameters).

        It is the forward difference of the `gradient`, with the `cost_slopes` C_i' held fixed. All arrays are
        those of one fit. Only the nonlinear parameters take a step, since the term is zero if both a and b
        are linear.
        """
        is_nonlinear = free & ~self.linear
        columns = np.flatnonzero(is_nonlinear)
        differences = np.zeros((free.size, free.size))
        if columns.size:
            steps = _DIFFERENCE_STEP * sizes[columns]
            upper_limits = self.parameters.upper[self.indices[columns]]
            steps[values[columns] + steps > upper_limits] *= -1
            stepped_values = values + steps[:, None] * np.eye(free.size)[columns]  # (steps, parameters)

            predictor = self.at_data
            stepped_gradients = [
                self.cost.view(predictor(stepped_values[block], depth).rows[:, 1:]) @ cost_slopes
                for block in self.batches(predictor, columns.size)
            ]
            differences[columns] = (np.concatenate(stepped_gradients) - gradient) / steps[:, None]

        # Make it symmetric. A pair of nonlinear parameters has been estimated twice, and gets the mean.
        n_estimates = 1 + (is_nonlinear[:, None] & is_nonlinear)
        return (differences + differences.T) / n_estimates

    def _sizes(self, values: np.ndarray, prediction: Prediction) -> np.ndarray:
        """Return the change of each parameter that would alter the model wholly: (fits, parameters).

        The sizes are the solver's units and its longest steps. So their rough factors govern how a fit
        travels, and are no part of the likelihood.
        """
        layout = self.layout
        n_events = self.data.total or 1.0

        # A parameter counts events, unless a rule below says otherwise.
        sizes = np.abs(values) + n_events
        for name, term in prediction.terms.items():
            if term.sizes is not None:
                sizes[:, layout[name]] = 2 * term.sizes
        if self._own_yield is not None:
            sizes[:, self._own_yield] = np.abs(values[:, self._own_yield]) + n_events
        if self.setup.factor.parameters or self.setup.scale:
            # A factor, such as a luminosity, may change by half its value, and the mass scale by 10%.
            sizes[:, layout.factor] = np.abs(values[:, layout.factor]) / 2 + _SMALLEST_SIZE
            sizes[:, layout.scale] = 0.1
        if prediction.lines is not None:
            self._set_sizes_from_poles(sizes, values, prediction.lines, n_events)
        elif len(self.setup.resolution.parameters):
            # With no pole, the resolution shows in a turn-on or a cusp, which is taken to be a tenth as wide
            # as the window.
            resolution_values = values[:, layout.resolution]
            sizes[:, layout.resolution] = self.setup.resolution.sizes(
                resolution_values, self.data.window.length / 10
            )
        return sizes

    def _set_sizes_from_poles(
        self, sizes: np.ndarray, values: np.ndarray, lines: Lines, n_events: float
    ) -> None:
        """Overwrite the `sizes` of the parameters that shape the poles, which are seen as the `lines` say."""
        layout = self.layout
        setup = self.setup

        # An amplitude counts events per unit of the factor.
        sizes[:, layout.amplitudes] = np.abs(values[:, layout.amplitudes]) + n_events / np.abs(lines.unit)

        # Each pole's full width with the resolution, kept above zero: (fits, poles).
        full_width = 2 * lines.scale + 1e-12 * setup.background.window.length
        sizes[:, layout.m] = 0.5 * full_width
        # A step of a whole width could end at zero width, and leave a spike that no parabola describes.
        sizes[:, layout.gamma] = 0.7 * full_width
        if layout.further.stop > layout.further.start:
            sizes[:, layout.further] = np.abs(values[:, layout.further]) / 2 + _SMALLEST_SIZE
        for columns, own_sizes in lines.sizes:
            sizes[:, columns] = own_sizes

        if setup.scale is not None:
            # The mass scale may move no pole farther than that pole's own mass could.
            relative_steps = 0.5 * full_width / np.abs(lines.centre)
            sizes[:, layout.scale] = relative_steps.min(axis=1, keepdims=True)
        if len(setup.resolution.parameters):
            resolution_sizes = setup.resolution.sizes(values[:, layout.resolution], full_width[:, :1])
            sizes[:, layout.resolution] = 0.7 * resolution_sizes


def _refine_nodes(
    nodes: Nodes, prediction: Prediction, nll: np.ndarray, bounds: dict[int, PositivityBound]
) -> bool:
    """Add nodes wherever the events' `nll`, of shape (fits,), may be inaccurate. Tell whether any were added.

    The solver refuses a fit whose density is not positive. So such a fit gets an infinite `nll` here, for
    which no nodes are added.
    """
    refused_fits = [fit for fit, bound in bounds.items() if not bound.margin.min() > 0]
    nll = nll.copy()
    nll[refused_fits] = np.inf

    # A narrow pole could hide between the nodes, so they are told each pole's centre and half width.
    lines = prediction.lines
    if lines is None:
        features = np.zeros((0, 2))
    else:
        features = np.stack([lines.centre, lines.scale], axis=-1)[np.isfinite(nll)].reshape(-1, 2)

    # The first site is the whole window as one bin, and the others are the nodes.
    log_density = np.log(np.maximum(prediction.rows[:, 0, 1:], 1e-300))
    return nodes.refine(log_density, features, nll)


def _joined(evaluations: list[Evaluation], slices: list[slice]) -> Evaluation:
    """Return the evaluation of a whole batch of fits, from those of its consecutive `slices`."""
    bounds = {}
    for block, evaluation in zip(slices, evaluations, strict=True):
        for fit, bounds_of_fit in evaluation.bounds.items():
            bounds[block.start + fit] = bounds_of_fit
    return Evaluation(
        value=np.concatenate([evaluation.value for evaluation in evaluations]),
        gradient=np.concatenate([evaluation.gradient for evaluation in evaluations]),
        curvature=np.concatenate([evaluation.curvature for evaluation in evaluations]),
        sizes=np.concatenate([evaluation.sizes for evaluation in evaluations]),
        bounds=bounds,
    )
