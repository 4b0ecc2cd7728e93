"""The yields and phases of one solution, the warnings about a set of solutions, and the starts of their fits.

A *solution* is one explicit amplitude whose square gives a fitted spectrum::

    A(x) = b(x) + sum_k c_k / (x^2 - z_k^2),        z_k^2 = m_k^2 - i m_k gamma_k

The c_k are the complex *couplings*, and b is the amplitude of a *coherent* background. An *incoherent* one
is added to |A|^2 instead. For a constant b, A is a ratio of polynomials in x^2, and conjugating any of its
zeros leaves |A|^2 as it is (Bai and Chen, arXiv:1901.01394). So K resonances have 2^K solutions, or 2^(K-1)
with an incoherent background. `_math/amplitude.py` has that algebra, and `search.py` runs the fits.

Two kinds of fit appear here. The *spectrum's fit* assumed no amplitude: each resonance adds a symmetric and
an antisymmetric shape, with the coefficients ``n_sym`` and ``n_asym``. A solution is fitted with an
`AmplitudeChannel`, in whose vector ``n_sym`` is the root of the yield and ``n_asym`` is the phase.

`values` is one parameter vector of a `Problem`, the joint likelihood of all channels. A *place* is an index
into that vector, and ``values[channel.indices]`` is the channel's own vector.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._math.amplitude import all_solutions, couplings_behind
from ..._model.amplitude import AmplitudeChannel
from ..._model.channel import ChannelFit
from ..._model.minimum import Minimum
from ..._model.phase_space import PhaseSpace
from ..._model.problem import Problem

# A rise in -2 ln L is significant from 6.63 on, which a chi-square of one degree of freedom exceeds in 1%.
SIGNIFICANT_DELTA_CHI2 = float(special.chdtri(1, 0.01))

# Two solutions that are fewer errors apart than this get a warning. Halfway between them, they would merge.
_WELL_SEPARATED = 6.0
_UNKNOWN_ERROR = 1e-3  # stands for the error of a yield or phase if neither of two solutions has one
_MASS_STEP = 1e-7  # relative to the mass, for the derivative of the phase space

# A start needs some background for the resonances to interfere with, however little the spectrum's fit has.
_LEAST_BACKGROUND_FRACTION = 1e-4


class Amplitude(NamedTuple):
    """The fitted numbers of one solution.

    Attributes
    ----------
    values
        (4, resonances). The rows are the yields, the phases, the masses and the widths.
    covariance
        (4 * resonances, 4 * resonances), in the order of ``values.ravel()``.
    delta_chi2
        How much higher its -2 ln L is than that of the spectrum's fit.
    converged
        Whether its fit converged.
    has_negative_background
        Whether an incoherent background goes significantly below zero.
    """

    values: np.ndarray
    covariance: np.ndarray
    delta_chi2: float
    converged: bool
    has_negative_background: bool = False

    @property
    def yields(self) -> np.ndarray:
        """The events that each resonance would give alone."""
        return self.values[0]

    @property
    def phases(self) -> np.ndarray:
        """Each resonance's phase in radians, against the background or else against the first resonance."""
        return self.values[1]

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each of the `values`, as (4, resonances)."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.values.shape)

    @property
    def has_succeeded(self) -> bool:
        """Whether its fit converged and has errors."""
        return bool(self.converged and np.isfinite(self.covariance).all())

    @property
    def describes_data(self) -> bool:
        """Whether it is not significantly worse than the spectrum's fit. It is False for a NaN."""
        return bool(self.delta_chi2 < SIGNIFICANT_DELTA_CHI2)

    @property
    def valid(self) -> bool:
        """Whether its fit converged, has errors, and describes the data about as well as the spectrum's."""
        return self.has_succeeded and self.describes_data

    def distance(self, other: Amplitude, pick_error: np.ufunc) -> float:
        """Return the largest difference between two solutions in any yield or phase, in units of its error.

        `pick_error` is `np.fmin` or `np.fmax`, and chooses between the errors of the two solutions. A number
        with an error of zero, such as a phase that is held, is left out.
        """
        # Yields n are compared by their roots, which are what was fitted. ``dn = 2 sqrt(n) d sqrt(n)``, at
        # the smaller yield, turns the difference back into events.
        roots = np.sqrt(np.abs([self.yields, other.yields]))
        yield_differences = (roots[0] - roots[1]) * 2 * roots.min(axis=0)
        phase_differences = _wrapped(self.phases - other.phases)
        differences = np.abs([yield_differences, phase_differences])

        errors = pick_error(self.errors, other.errors)[:2]
        errors = np.nan_to_num(errors, nan=_UNKNOWN_ERROR)
        pulls = differences / np.where(errors > 0, errors, np.inf)
        return float(pulls.max())


def _wrapped(phase: np.ndarray) -> np.ndarray:
    """Return the same angles between -pi and pi."""
    return np.pi - (np.pi - phase) % math.tau


def amplitude_at(
    problem: Problem,
    minimum: Minimum,
    covariance: np.ndarray,
    channel_index: int,
    n_reported: int,
    delta_chi2: float,
) -> Amplitude:
    """Return the yields, phases, masses and widths of a channel's first `n_reported` poles at a `minimum`.

    `covariance` is that of the problem's vector, and is propagated to first order. A fitted yield is per unit
    of the channel's *factor*, which multiplies the true spectrum. The reported yield is multiplied by any
    phase space in that factor, taken at the resonance's mass.
    """
    channel = problem.channels[channel_index]
    all_places = np.reshape(channel.places("n_sym", "n_asym", "m", "gamma"), (4, -1))
    places = all_places[:, :n_reported].ravel()
    n_sym, n_asym, m, gamma = minimum.values[places].reshape(4, n_reported)

    if isinstance(channel, AmplitudeChannel):
        yields = n_sym**2
        yield_by_n_sym = 2 * n_sym
        angles = np.angle(channel.roots_of_yields(minimum.values)[:n_reported])
        phases = angles * (n_sym != 0) + 0.0  # no yield has no phase; the sum turns -0.0 into 0.0
    else:
        # With no interference, n_sym is the yield itself and n_asym is held at zero.
        yields = n_sym
        yield_by_n_sym = np.ones(n_reported)
        phases = n_asym

    # The Jacobian of the reported numbers differs from the identity only in the rows of the yields.
    below, phase_space, above = _phase_space_around(channel, m)
    yield_block = slice(0, n_reported)
    mass_block = slice(2 * n_reported, 3 * n_reported)
    jacobian = np.eye(places.size)
    jacobian[yield_block, yield_block] = np.diag(yield_by_n_sym * phase_space)
    jacobian[yield_block, mass_block] = np.diag(yields * (above - below) / (2 * _MASS_STEP * m))

    return Amplitude(
        values=np.array([yields * phase_space, phases, m, gamma]),
        covariance=jacobian @ covariance[np.ix_(places, places)] @ jacobian.T,
        delta_chi2=delta_chi2,
        converged=minimum.converged,
    )


def _phase_space_around(channel: ChannelFit, m: np.ndarray) -> np.ndarray:
    """Return the factor's phase space, or 1, just below, at and just above each mass: (3, resonances)."""
    masses = m * np.array([[1 - _MASS_STEP], [1], [1 + _MASS_STEP]])
    product = np.ones(masses.shape)
    for part in channel.setup.factor.parts:
        if isinstance(part, PhaseSpace):
            product = product * part(masses)
    return product


# The warnings.


def count_solutions(n_poles: int, coherent: bool) -> int:
    """Return 2 to the power of the amplitude's number of zeros, which is one less if b is absent."""
    n_zeros = n_poles if coherent else n_poles - 1
    return 2**n_zeros


def check_solutions(
    solutions: list[Amplitude], n_resonances: int, has_unreported: bool, coherent: bool
) -> Iterator[str]:
    """Yield warnings about solutions that fit worse than the spectrum, that failed, or that merge.

    `n_resonances` counts the reported poles in the amplitude. `has_unreported` tells whether it holds further
    poles, such as one outside the window.
    """
    yield from _check_likelihoods(solutions, coherent)

    failed = [number for number, solution in enumerate(solutions) if not solution.has_succeeded]
    if failed:
        yield f"{_named(failed)}: the fit did not converge or has no errors. Do not use those values."

    yield from _check_separation(solutions, count_solutions(n_resonances, coherent))

    phase_errors = [solution.errors[1] for solution in solutions]
    with_unknown_phase = [number for number, errors in enumerate(phase_errors) if (errors > 1).any()]
    if with_unknown_phase:
        yield (
            f"{_named(with_unknown_phase)}: a phase is not known to within a radian, so the errors are only "
            "a guide. The background may be near zero there, or a width not measured."
        )
    if any(solution.has_negative_background for solution in solutions):
        yield (
            "The incoherent background goes significantly below zero, which makes the yields too large. A "
            "threshold as factor, or a narrower window, may mend that."
        )
    if has_unreported:
        yield (
            "The fit holds a pole that is not reported as a resonance. It is taken as part of the amplitude, "
            "which changes the yields and phases, and may add solutions."
        )


def _check_likelihoods(solutions: list[Amplitude], coherent: bool) -> Iterator[str]:
    """Yield a warning if all solutions, or else some, are significantly worse than the spectrum's fit."""
    best = min(solutions, key=lambda solution: solution.delta_chi2)
    if best.describes_data:
        worse = [number for number, solution in enumerate(solutions) if not solution.describes_data]
        if worse:
            yield (
                f"{_named(worse)}: significantly worse than the spectrum's fit, and not valid. This takes "
                "another shape of the background than it was allowed."
            )
    elif coherent:
        yield (
            f"No amplitude gives the fitted spectrum: the nearest is worse by {best.delta_chi2:.0f} in "
            "-2 ln L, so these yields and phases are not valid. The spectrum may go below zero, a width may "
            "run, or part of the background may not interfere."
        )
    else:
        yield (
            f"An incoherent background fits significantly worse, by {best.delta_chi2:.0f} in -2 ln L, so "
            "these yields and phases are not valid. The background may interfere, or a width may run. Try "
            "coherent=True."
        )


def _check_separation(solutions: list[Amplitude], n_expected: int) -> Iterator[str]:
    """Yield warnings about solutions that have merged, and about those that nearly do.

    Two solutions differ by the conjugation of a zero. So they merge as that zero nears the real axis.
    """
    n_distinct = len(solutions)
    if n_distinct < n_expected:
        verb = "are" if n_distinct > 1 else "is"
        yield (
            f"Of {n_expected} solutions only {n_distinct} {verb} distinct. "
            "Solutions merge where the amplitude has a zero on the real axis, as where the spectrum touches "
            "or goes below zero. Their errors are then not Gaussian, and are only a guide."
        )

    close: set[int] = set()
    for first, second in itertools.combinations(range(n_distinct), 2):
        if solutions[first].distance(solutions[second], np.fmax) < _WELL_SEPARATED:
            close.update((first, second))
    if close:
        yield (
            f"{_named(sorted(close))}: each lies within {_WELL_SEPARATED:g} errors of another, and nearly "
            "merges with it. Their errors are not Gaussian, and are only a guide."
        )


def _named(numbers: list[int]) -> str:
    """Return "Solution 2" or "Solutions 0, 3"."""
    noun = "Solutions" if len(numbers) > 1 else "Solution"
    return f"{noun} {', '.join(map(str, numbers))}"


# The starts of the fits. `is_seen` marks the poles that this channel sees. The rest have no coupling in it.


def starts_from_spectrum(channel: AmplitudeChannel, values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Return a start for each choice of the zeros, (starts, parameters), from the spectrum's fitted `values`.

    That fit describes the spectrum as ``B + Re sum_k rho_k / (x - z_k)``, with a smooth background B and the
    residues ``rho = (i / pi) (n_sym - i n_asym)``. A squared amplitude has its poles in x^2::

        |A|^2 = b^2 + 2 Re sum_k rho_k z_k / (x^2 - z_k^2)
              = b^2 + Re sum_k rho_k [1 / (x - z_k) - 1 / (x + z_k)]

    So B has absorbed the mirror poles at -z_k, and ``b^2 = B + Re sum_k rho_k / (x + z_k)``. The couplings
    follow from b and the residues, exactly if b is constant. The background is treated as coherent here,
    even if the channel's is not.
    """
    layout = channel.layout
    channel_values = values[None, channel.indices]
    m, pole, unit = channel.poles(channel_values)
    z = pole.z[0]
    n_sym = channel_values[0, layout.n_sym]
    n_asym = channel_values[0, layout.n_asym]
    residues = 1j / np.pi * unit[0] * (n_sym - 1j * n_asym)  # with the size of the factor

    background_rows = channel.fitted_background(channel_values)[0]  # (1 + parameters, grid)
    mirrors = (residues[:, None] / (channel.grid + z[:, None])).real.sum(axis=0)
    b = _positive_root(channel, background_rows[0] + mirrors)

    start = values.copy()
    yield_place = channel.yield_place
    if channel.has_polynomial:
        # The polynomial stood for b^2, and must stand for b. Its derivatives are its basis functions.
        basis = background_rows[1:][layout.remainder].T
        start[channel.background_places] = np.linalg.lstsq(basis, b * channel.typical_amplitude)[0]
    elif yield_place is not None and channel.parameters.floating[yield_place]:
        start[yield_place] = max(start[yield_place], _LEAST_BACKGROUND_FRACTION * channel.data.total)

    poles_in_x2 = z[is_seen] ** 2
    residues_in_x2 = (residues * z)[is_seen]
    b_at_masses = channel.at_masses(b[None], m)[0, is_seen]
    one_solution = couplings_behind(residues_in_x2, poles_in_x2, b_at_masses)
    couplings = all_solutions(one_solution, poles_in_x2, b_at_masses)
    return _with_couplings(channel, start, is_seen, couplings)


def _positive_root(channel: AmplitudeChannel, b_squared: np.ndarray) -> np.ndarray:
    """Return b on the channel's grid, from an estimate of its square that may be zero or negative."""
    if channel.has_polynomial:
        floor = 0.1 * np.abs(b_squared).mean()  # high, so that a polynomial can follow the root
    else:
        floor = _LEAST_BACKGROUND_FRACTION * np.abs(b_squared).min()
    mean_density = channel.typical_amplitude**2
    floor = floor + 1e-9 * mean_density  # even if there is no background at all
    return np.sqrt(np.maximum(b_squared, floor))


def starts_from_solution(channel: AmplitudeChannel, values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Return a start for each choice of the zeros, (starts, parameters), from the `values` of one solution.

    The first start has that solution's own couplings. The rest have some of its zeros conjugated.
    """
    channel_values = values[None, channel.indices]
    one_solution = channel.couplings(channel_values)[0, is_seen]
    poles_in_x2 = channel.poles(channel_values).pole.z[0, is_seen] ** 2
    b_at_masses = None
    if channel.coherent:
        b_at_masses = channel.background_amplitude_at_masses(channel_values)[0, is_seen]
    couplings = all_solutions(one_solution, poles_in_x2, b_at_masses)
    return _with_couplings(channel, values, is_seen, couplings)


def _with_couplings(
    channel: AmplitudeChannel, values: np.ndarray, is_seen: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """Return copies of `values` whose yields and phases give the `couplings`, (starts, poles that are seen).

    With an incoherent background the overall phase has no meaning, so the first phase is made zero.
    """
    _, pole, unit = channel.poles(values[None, channel.indices])
    coupling_of_unit_yield = pole.coupling(unit)[0, is_seen]
    phases = np.angle(couplings)
    if not channel.coherent:
        phases = phases - phases[:, :1]

    root_places = np.array(channel.places("n_sym"))[is_seen]
    phase_places = np.array(channel.places("n_asym"))[is_seen]
    starts = np.tile(values, (len(couplings), 1))
    starts[:, root_places] = np.abs(couplings) / coupling_of_unit_yield
    starts[:, phase_places] = phases
    return starts
