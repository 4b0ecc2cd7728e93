"""All that can be said against the fit of a caller's loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._fit.checks.common import (
    check_exclusion,
    check_negative_density,
    check_position,
    check_resolution,
    check_sign,
    check_significance,
)
from ..._fit.checks.line_shapes import check_trade
from ..._fit.checks.unexplained import NEARLY_AS_GOOD, check_what_is_left
from ..._fit.checks.verdict import check_leftover
from ..._fit.minimiser import rank
from ..._fit.solved import Solved
from ..._math.significance import weight_factor
from ..._model.minimum import Minimum
from ..._model.resonance import POLE_PARTS
from ...loss._effective import EffectiveNLL
from ..units import RIGHT_FORM
from .composition import GAMMA, Composition, M
from .likelihood import Likelihood
from .projection import Projections
from .tabulation import ProjectedData

_APART = 3.0  # errors between the masses of two minima
HALVED_CONSTRAINTS = (
    "zfit adds constraints to a chi-square with no factor 2, so each acts as if it were sqrt(2) times wider, "
    "in the errors and in their breakdown. Narrow them by as much, or use a likelihood."
)


def check_signals(likelihood: Likelihood, solved: Solved[Projections]) -> Iterator[str]:
    """Yield what `fit` would say of its pole. Here it may be composed, and have a signal in each channel."""
    composition, minimum = likelihood.composition, solved.minimum
    projections = solved.problem
    signals, amplitudes = composition.resonances[0].signals, composition.resonances[0].amplitudes
    if amplitudes.any():
        factor = 2 * weight_factor(minimum.values, solved.errors, amplitudes)
        delta_chi2 = factor * (solved.null.value - minimum.value)
        yield from check_significance(delta_chi2, solved.trials, max(amplitudes.sum(), 2))
    yield from check_trade(solved._replace(problem=projections.about(signals)))
    # The shift of a composed mass or width shows in the parameters behind it.
    movers = np.flatnonzero(composition.resonances[0].mass | composition.resonances[0].width)
    for channel in projections.about(signals).channels:
        single = projections.only([channel := channel.about(channel.signals)])
        single.poles, alone = movers, solved._replace(problem=single)
        found = [*check_what_is_left(alone), *check_leftover(alone, channel)]
        # One of several ranges of a channel need not hold the structure.
        windows = [each.data.window for each in projections.channels if each.source[:2] == channel.source[:2]]
        for number in channel.signals:
            m, gamma = minimum.values[composition.places[number, [M, GAMMA]]]
            core = composition.core(number, m, minimum.values)
            centre = m + core.shift
            window = windows[np.argmin([max(low - centre, centre - high) for low, high in windows])]
            found += [*check_position(centre, gamma, core.sigma, window), *check_sign(window, np.array([m]))]
            found += [*check_exclusion(centre, channel.data.excluded), *check_resolution(core)]
        name = channel.labels[0] if len(likelihood.parsed.graph.models) > 1 else ""
        yield from (f"In {name}: {each}" if name else each for each in found)


def check_rivals(
    likelihood: Likelihood, visited: Sequence[Minimum], solved: Solved[Projections]
) -> Iterator[str]:
    """Yield a warning about a minimum at another mass that is nearly as good. Traded places are no other."""
    best, masses = solved.minimum, likelihood.composition.places[:, M]
    for other in sorted(visited, key=rank):
        rise, m = 2 * (other.value - best.value), other.values[masses[0]]
        is_apart = (np.abs(m - best.values[masses]) > _APART * solved.errors.standard[masses]).all()
        if rise < NEARLY_AS_GOOD and is_apart and not likelihood.is_negative(other.values):
            yield (
                f"There is another minimum at m = {m:.6g}, where -2 ln L is only {max(rise, 0):.1f} higher. "
                "The errors do not include it. If you know which is meant, narrow the limits of the mass."
            )
            return


def check_loss(likelihood: Likelihood, solved: Solved[Projections]) -> Iterator[str]:
    """Yield the warnings that only a caller's loss can give cause for."""
    composition, minimum = likelihood.composition, solved.minimum
    parsed, names = composition.parsed, composition.parameters.names
    yield from check_negative_density(likelihood.went_negative and not minimum.converged)
    idle = minimum.free & (minimum.curvature.diagonal() == 0) & ~minimum.at_limit(composition.parameters)
    if idle.any():
        listed = ", ".join(names[index] for index in np.flatnonzero(idle))
        yield f"The loss does not depend on {listed} at its minimum. Fix what the data cannot measure."
    if parsed.graph.chi_square and solved.problem.parameters.constraints:
        yield HALVED_CONSTRAINTS
    for template in composition.templates:
        if (composition.behind(*template.params.values()) & ~composition.constrained).any():
            yield (
                "The shape of a template floats with no constraint, so it can take the resonance's place. "
                "Pass what its float_shape() returned to the loss."
            )


def notes_on(
    composition: Composition, loss: Any, sources: Sequence[ProjectedData], minimum: Minimum
) -> Iterator[str]:
    """Yield what a reader of the table must know about how the loss was read, though it is no fault."""
    parsed, names = composition.parsed, composition.parameters.names
    for role, place in zip(POLE_PARTS[:2], composition.places[0], strict=False):
        behind = np.flatnonzero(composition.behind(composition.signals[0].params[role]))
        if place >= composition.size and behind.size:
            yield f"Note: {role} is the signal's own, composed of {' and '.join(names[i] for i in behind)}."
    parsed.assign(minimum.values[: composition.size])
    for unit in {id(unit.part): unit for unit in composition.hidden_units if unit is not None}.values():
        sized = [variable.name for variable in parsed.variables if unit.applies_to(variable)]
        if sized:
            yield (
                f"Note: the model has a yield of its own, so one unit of your {' and '.join(sized)} is "
                f"{float(unit.events()):.4g} events. The result's n_sym and n_asym are in events. "
                + RIGHT_FORM
            )
    if any(not composition.behind(*each.params.values()).any() for each in composition.templates):
        yield "Note: a template is taken as exact. Its float_shape() would add its error and its variations."
    if not (parsed.is_rebuilt or isinstance(loss, EffectiveNLL)):
        yield "Note: the goodness of fit and breakdown() know nothing of what this loss computes on its own."
    for channel in sorted(set(range(len(loss.model))) - {each.channel for each in sources}):
        yield f"Note: channel {channel} is fitted, but has no spectrum to test or to draw."
    weights = [*parsed.event_weights, *[1.0] * bool(loss.constraints)]
    if np.ptp(weights) > 1e-6 * weights[0] and not (
        parsed.graph.chi_square or isinstance(loss, EffectiveNLL)
    ):
        yield "Note: each channel counts in its effective events, where zfit's own losses count its weights."
