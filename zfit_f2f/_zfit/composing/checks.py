"""The warnings and the notes of `fit_loss`.

A *check* yields one warning for each reason to distrust a fit. `fit.py` lists the checks that run, in order.

* `check_loss` finds the faults that only a caller's own loss can have.
* `check_signals` applies the checks of our own fits, from `_fit/checks`, to the reported resonance.
* `check_rivals` looks for a second minimum that fits nearly as well.

A *note* is no fault. It is a line of the result's table that says how the loss was read.

Each check takes a `Solved`, the record of the fit. It has the `minimum`, the `errors`, the fit without the
resonance (`null`), and as its `problem` the `Projections`, which show the loss's channels as binned spectra.
The `Composition` of the `Likelihood` lays out the vector of parameters. It numbers the loss's signals, and
groups those that share a mass into resonances. Signal 0 and resonance 0 are the ones that are reported. Its
method `behind` gives a mask of the floating parameters that some PDFs or composed parameters depend on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from zfit.interface import ZfitLoss

from ..._fit.checks.common import (
    check_exclusion,
    check_negative_density,
    check_position,
    check_resolution,
    check_sign,
    check_significance,
)
from ..._fit.checks.line_shapes import check_width_against_resolution
from ..._fit.checks.propagators import check_propagator
from ..._fit.checks.unexplained import NEARLY_AS_GOOD, check_residuals
from ..._fit.checks.verdict import check_interference_bias
from ..._fit.checks.wording import as_in_table
from ..._fit.minimiser import rank
from ..._fit.solved import Solved
from ..._math.digits import format_position
from ..._math.significance import weight_factor
from ..._model.minimum import Minimum
from ..._model.propagator import PropagatorModel
from ...loss._effective import EffectiveNLL
from ..units import HIDDEN_UNIT_ADVICE
from .composition import Composition, M
from .likelihood import Likelihood
from .projection import Projection, Projections
from .tabulation import ProjectedData

_DISTINCT_MASS = 3.0  # standard errors; two minima whose masses are nearer count as the same
_SAME_WEIGHT = 1e-6  # relative; weights that differ by less count as equal

HALVED_CONSTRAINTS = (
    "zfit adds constraints to a chi-square with no factor 2, so each acts as if it were sqrt(2) times wider, "
    "in the errors and in their breakdown. Narrow them by as much, or use a likelihood."
)


def check_loss(likelihood: Likelihood, solved: Solved[Projections]) -> Iterator[str]:
    """Yield warnings about a negative density, idle parameters, halved constraints and free templates."""
    composition = likelihood.composition
    minimum = solved.minimum
    yield from check_negative_density(likelihood.went_negative and not minimum.converged)

    has_no_curvature = minimum.curvature.diagonal() == 0
    is_idle = minimum.free & has_no_curvature & ~minimum.at_limit(composition.parameters)
    if is_idle.any():
        names = ", ".join(composition.parameters.names[index] for index in np.flatnonzero(is_idle))
        yield f"The loss does not depend on {names} at its minimum. Fix what the data cannot measure."

    if composition.parsed.graph.chi_square and solved.problem.parameters.constraints:
        yield HALVED_CONSTRAINTS

    for template in composition.templates:
        moves_shape = composition.behind(*template.params.values())
        if (moves_shape & ~composition.constrained).any():
            yield (
                "The shape of a template floats with no constraint, so it can take the resonance's place. "
                "Pass what its float_shape() returned to the loss."
            )


def check_signals(likelihood: Likelihood, solved: Solved[Projections]) -> Iterator[str]:
    """Yield what `fit` would say of the reported resonance, which may have a signal in each channel."""
    composition = likelihood.composition
    resonance = composition.resonances[0]

    if resonance.amplitudes.any():
        # The likelihood ratio against the fit without the resonance, corrected for unequal weights.
        correction = weight_factor(solved.minimum.values, solved.errors, resonance.amplitudes)
        delta_chi2 = 2 * correction * (solved.null.value - solved.minimum.value)
        dof = max(resonance.amplitudes.sum(), 2)
        yield from check_significance(delta_chi2, solved.trials, dof)

    model = composition.models[0]
    if isinstance(model, PropagatorModel):
        yield from check_propagator(solved, model.decays, composition.line_shape_places(0))

    with_resonance = solved.problem.about(resonance.signals)
    yield from check_width_against_resolution(solved._replace(problem=with_resonance))

    has_several_channels = len(likelihood.parsed.graph.models) > 1
    for projection in with_resonance.channels:
        # Checked alone, a spectrum counts masses as its own first signal does.
        spectrum = projection.about(projection.signals)
        warnings = [
            *_check_background(composition, solved, spectrum),
            *_check_positions(composition, solved, spectrum),
        ]
        channel_name, _ = spectrum.labels
        prefix = f"In {channel_name}: " if has_several_channels and channel_name else ""
        for warning in warnings:
            yield prefix + warning


def _check_background(
    composition: Composition, solved: Solved[Projections], spectrum: Projection
) -> Iterator[str]:
    """Yield warnings about another structure in one spectrum, or a background that is too stiff or steep."""
    resonance = composition.resonances[0]
    problem = solved.problem.only([spectrum])
    # `check_interference_bias` looks for a bias in the entries `poles`. No fit moves a composed mass or
    # width, so a bias shows in the parameters behind it. These make a flat list, and no pairs.
    problem.poles = np.flatnonzero(resonance.mass | resonance.width)
    solved_alone = solved._replace(problem=problem)
    yield from check_residuals(solved_alone)
    yield from check_interference_bias(solved_alone, spectrum)


def _check_positions(
    composition: Composition, solved: Solved[Projections], spectrum: Projection
) -> Iterator[str]:
    """Yield warnings about a spectrum's signals: at an edge, near zero, excluded, or badly resolved."""
    values = solved.minimum.values
    # A truncated model has several ranges in one observable. Only the nearest need hold the structure.
    ranges = [
        projection
        for projection in solved.problem.channels
        if projection.source.channel == spectrum.source.channel
        and projection.source.axis == spectrum.source.axis
    ]
    for number in spectrum.signals:
        m, gamma = composition.position(number, values)
        core = composition.core(number, m, values)
        centre = m + core.shift
        nearest = np.argmin([projection.distance_to(centre) for projection in ranges])
        window = ranges[nearest].data.window
        mass = as_in_table(solved, composition.places[number, M])
        if composition.models[number].further:  # with several decays, the table's m is not the peak's
            mass = format_position(m, gamma)
        yield from check_position(centre, gamma, core.sigma, window, mass)
        yield from check_sign(window, np.array([m]))
        yield from check_exclusion(centre, spectrum.data.excluded, mass)
        yield from check_resolution(core)


def check_rivals(
    likelihood: Likelihood, visited: Sequence[Minimum], solved: Solved[Projections]
) -> Iterator[str]:
    """Yield a warning about the best minimum at another mass, if it is nearly as good as the fit's.

    `visited` are the minima that the search reached. The reported signal's mass there must be far from the
    fitted mass of every signal. Otherwise it is the same minimum, or two resonances have only traded places.
    """
    best = solved.minimum
    mass_indices = likelihood.composition.places[:, M]
    fitted_masses = best.values[mass_indices]
    least_distances = _DISTINCT_MASS * solved.errors.standard[mass_indices]
    for rival in sorted(visited, key=rank):
        rise = 2 * (rival.value - best.value)
        m = rival.values[mass_indices[0]]
        is_distinct = (np.abs(m - fitted_masses) > least_distances).all()
        if rise < NEARLY_AS_GOOD and is_distinct and not likelihood.is_negative(rival.values):
            mass = format_position(m, np.abs(m - fitted_masses).min())
            yield (
                f"There is another minimum at m = {mass}, where -2 ln L is only {max(rise, 0):.1f} higher. "
                "The errors do not include it. If you know which is meant, narrow the limits of the mass."
            )
            return


def notes_on(
    composition: Composition, loss: ZfitLoss, sources: Sequence[ProjectedData], minimum: Minimum
) -> Iterator[str]:
    """Yield what a reader of the result's table must know about how the loss was read.

    `sources` are the data's spectra. This sets the caller's zfit parameters, so they must be `borrowed`.
    """
    parsed = composition.parsed
    yield from _notes_on_composed_pole(composition)
    parsed.assign(minimum.values[: composition.size])
    yield from _notes_on_hidden_units(composition)

    if any(not composition.behind(*template.params.values()).any() for template in composition.templates):
        yield "Note: a template is taken as exact. Its float_shape() would add its error and its variations."

    is_effective = isinstance(loss, EffectiveNLL)
    if not (parsed.is_reproduced_by_graph or is_effective):
        yield "Note: the goodness of fit and breakdown() know nothing of what this loss computes on its own."

    channels_with_spectrum = {source.channel for source in sources}
    for channel in range(len(loss.model)):
        if channel not in channels_with_spectrum:
            yield f"Note: channel {channel} is fitted, but has no spectrum to test or to draw."

    # We divide each channel's likelihood by the weight of its effective event, and zfit does not. That moves
    # the minimum only if the terms' weights differ. A constraint has the weight 1.
    weights = list(parsed.event_weights)
    if loss.constraints:
        weights.append(1.0)
    weights_differ = np.ptp(weights) > _SAME_WEIGHT * weights[0]
    if weights_differ and not (parsed.graph.chi_square or is_effective):
        yield "Note: each channel counts in its effective events, where zfit's own losses count its weights."


def _notes_on_composed_pole(composition: Composition) -> Iterator[str]:
    """Yield a note if the reported mass, the width or a ratio is a function of floating parameters."""
    signal = composition.signals[0]
    for role, quantity in signal._line_shape().items():
        is_composed = composition.places_by_name[0][role] >= composition.size
        inputs = np.flatnonzero(composition.behind(quantity))
        if is_composed and inputs.size:
            names = " and ".join(composition.parameters.names[index] for index in inputs)
            yield f"Note: {role} is the signal's own, composed of {names}."


def _notes_on_hidden_units(composition: Composition) -> Iterator[str]:
    """Yield a note for each PDF whose amplitudes do not count events, as an outer PDF has its own yield."""
    units_by_pdf = {id(unit.part): unit for unit in composition.hidden_units if unit is not None}
    for unit in units_by_pdf.values():
        names = [variable.name for variable in composition.parsed.variables if unit.applies_to(variable)]
        if names:
            yield (
                f"Note: the model has a yield of its own, so one unit of your {' and '.join(names)} is "
                f"{float(unit.events()):.4g} events. The result's n_sym and n_asym are in events. "
                + HIDDEN_UNIT_ADVICE
            )
