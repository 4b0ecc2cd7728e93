"""One channel of a problem: its model against its data, in its own parameters."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._data.channel_data import ChannelData
from .._data.nodes import on_settled_nodes
from .._math.arrays import blocks, cached_variant
from .._math.window import Feature, resolving_mesh
from .backgrounds import NoBackground
from .costs import Cost, PoissonCost
from .layout import Layout
from .minimum import BARRIER_MARGIN, Evaluation, Minimum, PositivityBound
from .parameters import Parameters
from .positivity import positivity_bounds
from .prediction import Prediction, Predictor
from .resolution import Core
from .resonance import AMPLITUDES, NO_POLES, POLES, RESOLUTION
from .setup import Setup
from .sites import NOWHERE
from .terms import BACKGROUND, RESONANCE, UNREPORTED, polynomials

_STEP = 1e-5  # of a parameter's size, for the change of derivatives, some of which are differences themselves
_NUMBERS_AT_ONCE = 2**18  # fits times rows times nodes, which then stay in the processor's cache


class ChannelFit:
    """`indices` are the places of its own parameters in the problem's vector."""

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        indices: np.ndarray,
        parameters: Parameters,
        data: ChannelData,
        cost: Cost,
    ) -> None:
        self.setup, self.layout, self.indices, self.data, self.cost = setup, layout, indices, data, cost
        self.parameters = parameters
        index = setup.background.yield_index
        self._own_yield = None if index is None else layout.background.start + index
        self._x: Any = None
        self._last: tuple[bytes, Any] = b"", None

    @cached_variant
    def binned(self) -> ChannelFit:
        """The same with counts in their finest histogram, under Poisson's law; or with its own points."""
        histogram = self.data.histogram
        if histogram is None or self.cost.follows_places:
            return self
        return self.with_cost(PoissonCost(histogram))

    def with_cost(self, cost: Cost) -> ChannelFit:
        """Return the same with another cost."""
        other = copy.copy(self)
        other.cost, other._x, other._last = cost, None, (b"", None)
        vars(other).pop("binned", None)
        return other

    @property
    def linear(self) -> np.ndarray:
        """A mask of those of its own parameters that the prediction is linear in."""
        return self.layout.linear

    @property
    def is_bounded(self) -> bool:
        """Whether a fit must hold the density above zero."""
        return not self.data.may_go_negative

    def places(self, *parts: str) -> list[int]:
        """Return where parts of the layout, such as "m", are in the problem's vector."""
        return [index for part in parts for index in self.indices[self.layout[part]].tolist()]

    def places_of(self, pole: int) -> list[int]:
        """Return where one resonance's line-shape parameters and amplitudes are in the problem's vector."""
        line_shape, amplitudes = self.layout.columns_of(pole)
        return self.indices[line_shape + amplitudes].tolist()

    @property
    def smooth(self) -> list[int]:
        """Where the parameters of all that is no pole are in the problem's vector."""
        return self.places(*self.setup.terms)

    @property
    def yield_place(self) -> int | None:
        """Where the background's yield is in the problem's vector, if it is a parameter of its own."""
        return None if self._own_yield is None else int(self.indices[self._own_yield])

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the resolution's core at a mass, for the problem's values."""
        core = self.setup.resolution.core(m, values[self.indices[self.layout.resolution]])
        if self.setup.scale is None:
            return core
        return core._replace(shift=core.shift + m * values[self.indices[self.layout.scale.start]])

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return where each pole is seen and its half width there, with the resolution."""
        poles = values[self.places("m", "gamma")].reshape(2, -1).T
        return [self.core(m, values).seen(m, gamma, self.data.window) for m, gamma in poles]

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return points across the window that are dense around each pole."""
        features = tuple(Feature(m, scale) for m, scale in self.scales(values))
        return np.unique(resolving_mesh(features, self.data.window, cells))

    def predictor(
        self, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE, *, rough: bool = False
    ) -> Predictor:
        """Return the model at any sites."""
        return Predictor(self.setup, self.layout, edges, x, rough=rough, excluded=self.data.cut_from_bins)

    @property
    def at_data(self) -> Predictor:
        """The model at the sites that the cost needs."""
        if self._x is not self.cost.x:
            self._x, self._predictor = self.cost.x, self.predictor(self.cost.edges, self.cost.x)
        return self._predictor

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the prediction of the data, for one vector of the problem. The last one is kept."""
        values = values[None, self.indices]
        key = values.tobytes() + bytes([1 + (depth := self._depth(values, free[self.indices]))])
        if key != self._last[0] or self.cost.nodes is not None:
            self._last = key, self.at_data(values, depth)
        return self._last[1]

    def at_points(self, minimum: Minimum) -> np.ndarray:
        """Return what a fit predicts for each measured point."""
        return self.cost.means(self.fitted(minimum.values, minimum.free).rows[0, 0])

    def drawn(self, values: np.ndarray, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE) -> np.ndarray:
        """Return the total in bins and then at points, and below it the same without the poles."""
        has_poles = bool(self.places("m"))
        found = self.predictor(edges, x)(values[None, self.indices], AMPLITUDES if has_poles else NO_POLES)
        total = found.rows[0, 0]
        poles = found.poles[0].sum(axis=0) if has_poles else 0.0
        return np.array([total if self.data.may_go_negative else np.maximum(total, 0), total - poles])

    def parts(self, values: np.ndarray, x: np.ndarray, n_reported: int | None) -> dict[str, np.ndarray]:
        """Return the density at `x` of each term and each pole. The first `n_reported` are resonances."""
        n_poles = len(self.places("m"))
        seen = self.predictor(x=x)(values[None, self.indices], AMPLITUDES if n_poles else NO_POLES)
        labels = [f"{RESONANCE} {number}" for number in range(n_poles)][:n_reported]
        labels += [f"{UNREPORTED} {number}" for number in range(n_poles - len(labels))]
        poles = {label: seen.poles[0, number] for number, label in enumerate(labels)}
        terms = {name: term.rows[0, 0] for name, term in seen.terms.items()}
        if isinstance(self.setup.background, NoBackground):  # a plain polynomial under points
            terms[BACKGROUND] = terms[BACKGROUND] + terms.pop("remainder", 0.0)
        return {BACKGROUND: terms.pop(BACKGROUND), **poles, **terms}

    def next_polynomials(self, count: int) -> np.ndarray:
        """Return what polynomials of the next degrees beyond the smooth terms would add: (count, sites)."""
        n_present, sites = len(self.smooth), self.at_data.readout.smooth
        return sites.collect(polynomials(self.data.window, n_present + count, sites.nodes))[0, n_present:]

    def is_tall(self, values: np.ndarray, pole: int) -> bool:
        """Tell whether a pole lies in the window, and there outweighs its background."""
        m = values[self.places("m")[pole]]
        if not self.data.window.low <= m <= self.data.window.high:
            return False
        total, under = self.drawn(values, x=np.array([m]))[:, 0]
        return bool(total > 2 * under)

    def batches(self, predictor: Predictor, n_fits: int) -> list[slice]:
        """Return how to split a batch so that it needs little memory."""
        per_fit = predictor.work
        size = max(_NUMBERS_AT_ONCE // per_fit, 8 if per_fit < _NUMBERS_AT_ONCE else 1)
        return blocks(n_fits, size)

    def evaluate(self, values: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the cost for a batch of the channel's own vectors. If `exact`, there is one fit."""
        depth = self._depth(values, free)
        parts = self.batches(self.at_data, len(values))
        if len(parts) == 1:
            return self._evaluate(values, free, depth, exact)
        found = [self._evaluate(values[part], free, depth, exact) for part in parts]
        bounds = {
            part.start + place: bound
            for part, each in zip(parts, found, strict=True)
            for place, bound in each.bounds.items()
        }
        value, gradient, curvature, sizes = map(
            np.concatenate, zip(*(each[:4] for each in found), strict=True)
        )
        return Evaluation(value, gradient, curvature, sizes, bounds)

    def _evaluate(self, values: np.ndarray, free: np.ndarray, depth: int, exact: bool) -> Evaluation:
        cost, bounds = self.cost, None

        def at_nodes() -> tuple[Any, list[Any]]:
            nonlocal bounds
            seen = self.at_data(values, depth)
            rows = cost.view(seen.rows)
            terms = cost.terms(rows[:, 0], exact=exact)
            if bounds is None:
                bounds = (
                    positivity_bounds(self.setup, self.layout, values, seen, depth, cost.edges)
                    if self.is_bounded
                    else {}
                )
            checks: list[Any] = [] if cost.nodes is None else [_for_refining(seen, terms.value, bounds)]
            return (seen, rows, terms, bounds), checks

        seen, rows, terms, found = on_settled_nodes([] if cost.nodes is None else [cost.nodes], at_nodes)
        gradient, curvature = terms.applied(rows[:, 1:])
        sizes = self._sizes(values, seen)
        # Against a bound, the bound's own bending would cancel most of the prediction's.
        if exact and not (found and found[0].margin.min() < BARRIER_MARGIN):
            curvature += self._bending(values[0], free, depth, sizes[0], terms.first[0], gradient[0])
        return Evaluation(terms.value, gradient, curvature, sizes, {at: [found[at]] for at in found})

    def _bending(
        self,
        values: np.ndarray,
        free: np.ndarray,
        depth: int,
        sizes: np.ndarray,
        first: np.ndarray,
        gradient: np.ndarray,
    ) -> np.ndarray:
        """Return what the prediction's own second derivatives add to the curvature."""
        curved, bending = free & ~self.linear, np.zeros((free.size, free.size))
        if (places := np.flatnonzero(curved)).size:
            steps = _STEP * sizes[places]
            steps[values[places] + steps > self.parameters.upper[self.indices[places]]] *= -1
            moved = values + steps[:, None] * np.eye(free.size)[places]
            predictor = self.at_data
            slopes = [
                self.cost.view(predictor(moved[part], depth).rows[:, 1:]) @ first
                for part in self.batches(predictor, places.size)
            ]
            bending[places] = (np.concatenate(slopes) - gradient) / steps[:, None]
        return (bending + bending.T) / (1 + (curved[:, None] & curved))

    def _depth(self, values: np.ndarray, free: np.ndarray) -> int:
        layout, is_free = self.layout, free.tolist()
        if not (any(is_free[layout.amplitudes]) or values[:, layout.amplitudes].any()):
            return NO_POLES
        if any(is_free[layout.resolution]):
            return RESOLUTION
        return POLES if any(is_free[layout.line_shape] + is_free[layout.scale]) else AMPLITUDES

    def _sizes(self, values: np.ndarray, seen: Prediction) -> np.ndarray:
        """Return the changes that would alter the model wholly."""
        layout, setup, lines = self.layout, self.setup, seen.lines
        events = self.data.total or 1.0
        sizes = np.abs(values) + events
        for name, term in seen.terms.items():
            if term.sizes is not None:
                sizes[:, layout[name]] = 2 * term.sizes
        if (index := self._own_yield) is not None:
            sizes[:, index] = np.abs(values[:, index]) + events
        if setup.factor.parameters or setup.scale:
            sizes[:, layout.factor] = np.abs(values[:, layout.factor]) / 2 + 1e-100
            sizes[:, layout.scale] = 0.1
        if lines is None:
            return sizes
        sizes[:, layout.amplitudes] = np.abs(values[:, layout.amplitudes]) + events / np.abs(lines.unit)
        structure = 2 * lines.scale + 1e-12 * setup.background.window.length
        # A width that only the limit stopped would leave a spike, far from any parabola.
        sizes[:, layout.m], sizes[:, layout.gamma] = 0.5 * structure, 0.7 * structure
        if layout.further.stop > layout.further.start:
            sizes[:, layout.further] = np.abs(values[:, layout.further]) / 2 + 1e-100
        if setup.scale is not None:
            sizes[:, layout.scale] = (0.5 * structure / np.abs(lines.centre)).min(axis=1, keepdims=True)
        if len(setup.resolution.parameters):
            own = values[:, layout.resolution]
            sizes[:, layout.resolution] = 0.7 * setup.resolution.sizes(own, structure[:, :1])
        return sizes


def _for_refining(
    seen: Prediction, nll: np.ndarray, bounds: dict[int, PositivityBound]
) -> tuple[np.ndarray, ...]:
    """Return the arguments of `Nodes.refine`. What lies beyond a bound is refused, and needs no nodes."""
    nll, features = nll.copy(), np.zeros((0, 2))
    nll[[batch_index for batch_index, bound in bounds.items() if not bound.margin.min() > 0]] = np.inf
    if seen.lines is not None:
        features = np.stack([seen.lines.centre, seen.lines.scale], axis=-1)[np.isfinite(nll)]
    return np.log(np.maximum(seen.rows[:, 0, 1:], 1e-300)), features.reshape(-1, 2), nll
