"""A fitted mass and width in other conventions."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from scipy import optimize

from ..._math.arrays import make_read_only
from ..._math.digits import format_measurement
from ..records.estimates import Estimate
from ..records.storage import Shape, Stored
from ..records.table import Table, TableDisplay
from .known import KnownState, candidates_for
from .propagator_pole import PropagatorSummary

PairCovariance: TypeAlias = Annotated[np.ndarray, Shape((2, 2))]

OWN_CONVENTION = (
    "Convention: a constant width, with the pole at s = m^2 - i m gamma. See .pole and .breit_wigner()."
)
OTHERS_CONVENTION = "The other resonances have a constant width, with the pole at s = m^2 - i m gamma."
_TITLES = {
    "pole": "The pole's position, at sqrt(s) = m - i gamma / 2",
    "Breit-Wigner": "A Breit-Wigner with a running width, s - m^2 + i m gamma running(sqrt(s)) / running(m)",
}
_STEP = 1e-4  # of the width
_NARROWEST = 1e-6  # of the mass, for a step that rounding does not spoil


@dataclass(frozen=True, eq=False, repr=False)
class MassAndWidth(TableDisplay, Stored):
    """A resonance in another convention. ``.pole`` and ``.breit_wigner(running)`` of a result return it.

    Attributes
    ----------
    m, gamma : Estimate
        With the errors propagated from the fit's.
    covariance : numpy.ndarray
        Of the two.
    convention : {"pole", "Breit-Wigner"}
    """

    m: Estimate
    gamma: Estimate
    covariance: PairCovariance
    convention: str

    def _table(self) -> Table:
        rows = [(name, *format_measurement(*getattr(self, name))) for name in ("m", "gamma")]
        return Table(_TITLES[self.convention], ("parameter", "value", "error"), rows)


class Convertible:
    """A fitted resonance, whose mass and width can be told in other conventions, and looked up."""

    m: Estimate
    gamma: Estimate

    def _pair_covariance(self) -> np.ndarray:
        """Return the covariance of the mass and the width."""
        raise NotImplementedError

    def _summary_of_propagator(self) -> PropagatorSummary | None:
        """Return what was fitted, if the resonance is a `Propagator`."""
        return None

    @property
    def ratios(self) -> tuple[Estimate, ...]:
        """For a `Propagator`, the ratio of each decay after the first. It is empty for a simple pole."""
        propagator = self._summary_of_propagator()
        return () if propagator is None else propagator.ratios

    @property
    def sheet(self) -> str:
        """The sign of the imaginary part of each decay's momentum at the `pole`, such as ``"-+"``.

        It is empty for a simple pole.
        """
        propagator = self._summary_of_propagator()
        return "" if propagator is None else propagator.sheet

    @property
    def pole(self) -> MassAndWidth:
        """The pole's position, at ``sqrt(s) = m - i gamma / 2``, as the PDG lists those.

        For a `Propagator` it is the pole that is nearest to the physical region, on the `sheet`. That may be
        a bound or a virtual state, whose width may be zero.
        """
        propagator = self._summary_of_propagator()
        if propagator is not None:
            return MassAndWidth(propagator.pole_m, propagator.pole_gamma, propagator.pole_covariance, "pole")
        return self._converted(_pole_position, "pole")

    def breit_wigner(self, running: Callable[[complex], complex]) -> MassAndWidth:
        """Return the mass and width of a Breit-Wigner with a running width that has the same pole.

        Parameters
        ----------
        running : callable or PhaseSpace
            The denominator is ``s - m^2 + i m gamma running(sqrt(s)) / running(m)``. The function takes a
            complex mass, in the unit of the data, and must be analytic. For the Z it is ``lambda e: e**2``.

        Returns
        -------
        MassAndWidth
        """
        if self.ratios:
            raise ValueError(
                "breit_wigner does not apply to a Propagator with several decays, whose pole belongs to one "
                "of several sheets. Quote its pole, or fit a Propagator with one decay."
            )
        (m, gamma), _ = self._with_constant_width()
        return self._converted(_breit_wigner(running, _place(m, gamma), _step(m, gamma)), "Breit-Wigner")

    def candidates(self, unit: str) -> tuple[KnownState, ...]:
        """Return the known states that fit its mass and width, the best first.

        This names a peak, and tests nothing. Beside the errors, it allows for 0.3% in the mass scale, for
        half a width in the mass, and for a fitted width that is mostly a resolution of a few percent. It
        knows nothing of the channel, so check the quantum numbers. The states are those of `known`, in
        the same convention. A state whose width has only an upper limit fits any width below that limit.

        Parameters
        ----------
        unit : {"eV", "keV", "MeV", "GeV", "TeV"}
            The unit of the data.

        Returns
        -------
        tuple of KnownState
            Empty if none fits. Those that are 100 times less likely than the best are left out, and charge
            states that agree are listed once.
        """
        values, covariance = self._with_constant_width()
        m, gamma = map(Estimate, values, np.sqrt(covariance.diagonal()).tolist())
        return candidates_for(m, gamma, unit)

    def _with_constant_width(self) -> tuple[tuple[float, float], np.ndarray]:
        """Return the m and gamma of a simple pole at the same place, and their covariance."""
        propagator = self._summary_of_propagator()
        if propagator is None:
            return (self.m.value, self.gamma.value), self._pair_covariance()
        # The pole M - i G / 2 has the square m^2 - i m gamma.
        mass, width = propagator.pole_m.value, propagator.pole_gamma.value
        m = math.sqrt(mass**2 - width**2 / 4)
        gamma = mass * width / m
        by_pole = np.array([mass, -width / 4]) / m
        jacobian = np.array([by_pole, (np.array([width, mass]) - gamma * by_pole) / m])
        return (m, gamma), jacobian @ propagator.pole_covariance @ jacobian.T

    def _converted(self, convert: Callable[[float, float], np.ndarray], convention: str) -> MassAndWidth:
        (m, gamma), own_covariance = self._with_constant_width()
        step = _step(m, gamma)
        slopes = np.transpose(
            [convert(m + dm, gamma + dg) - convert(m - dm, gamma - dg) for dm, dg in step * np.eye(2)]
        )
        covariance = slopes @ own_covariance @ slopes.T / (2 * step) ** 2
        make_read_only(covariance)
        mass, width = map(Estimate, convert(m, gamma).tolist(), np.sqrt(covariance.diagonal()).tolist())
        return MassAndWidth(mass, width, covariance, convention)


def _step(m: float, gamma: float) -> float:
    return max(_STEP * gamma, _NARROWEST * m)


def _place(m: float, gamma: float) -> complex:
    return cmath.sqrt(complex(m * m, -m * gamma))


def _pole_position(m: float, gamma: float) -> np.ndarray:
    return np.array([(z := _place(m, gamma)).real, -2 * z.imag + 0.0])


def _breit_wigner(running: Any, place: complex, step: float) -> Callable[[float, float], np.ndarray]:
    if not callable(running):
        raise TypeError(f"running must be a function of the mass, such as lambda e: e**2, not {running!r}.")

    def at(mass: complex) -> complex:
        try:
            value = complex(np.asarray(running(complex(mass))).item())
        except TypeError as error:
            raise TypeError(
                f"running must take a complex mass and return a number; use numpy or cmath. It said: {error}"
            ) from error
        if value == 0 or not cmath.isfinite(value):
            raise ValueError(f"running is {value:.3g} at the mass {mass:.6g}. Is it in the unit of the data?")
        return value

    # A function that drops the imaginary part would give our own convention back, without a word.
    along, across = (at(place + each) - at(place - each) for each in (step, 1j * step))
    if abs(across - 1j * along) > 1e-2 * abs(along) + 1e-13 * abs(at(place)):
        raise ValueError(
            "running is not analytic at the pole. It must carry a complex mass through: use no abs(), real "
            "part or float() on it."
        )

    def convert(m: float, gamma: float) -> np.ndarray:
        at_pole = at(_place(m, gamma))

        def excess(mass: float) -> float:
            ratio = at_pole / at(mass)
            return (mass - m) * (mass + m) + m * gamma * ratio.imag / ratio.real

        found = optimize.root_scalar(excess, x0=m, x1=m + step, xtol=1e-15 * m, rtol=1e-15)
        mass = found.root
        share = (at_pole / at(found.root)).real if math.isfinite(found.root) else 0.0
        if not (found.converged and mass > 0 and share > 0):
            raise ValueError(
                "No Breit-Wigner with this running has its pole where the fit has. Check running."
            )
        return np.array([mass, m * gamma / (mass * share)])

    return convert
