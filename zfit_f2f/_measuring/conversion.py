"""A mass and a width in other conventions. All share the pole at ``s = m^2 - i m gamma``."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .._arrays import make_read_only
from .._engine.start import Solved
from .._results.conventions import MassAndWidth
from .._results.estimate import Estimate

_STEP = 1e-4  # of the width
_NARROWEST = 1e-6  # of the mass, for a step that rounding does not spoil


def as_pole_position(solved: Solved, pole: int) -> MassAndWidth:
    """Return the position of one pole."""
    return _converted(solved, pole, _pole_position, "pole")


def as_breit_wigner(solved: Solved, pole: int, running: Any) -> MassAndWidth:
    """Return the Breit-Wigner with a `running` width that has one of the poles."""
    m, gamma = solved.minimum.values[solved.problem.poles[pole]].tolist()
    return _converted(solved, pole, _breit_wigner(running, _place(m, gamma), _step(m, gamma)), "Breit-Wigner")


def _step(m: float, gamma: float) -> float:
    return max(_STEP * gamma, _NARROWEST * m)


def _converted(
    solved: Solved, pole: int, convert: Callable[[float, float], np.ndarray], convention: str
) -> MassAndWidth:
    places = solved.problem.poles[pole]
    m, gamma = solved.minimum.values[places].tolist()
    step = _step(m, gamma)
    slopes = np.transpose(
        [convert(m + dm, gamma + dg) - convert(m - dm, gamma - dg) for dm, dg in step * np.eye(2)]
    )
    covariance = slopes @ solved.errors.covariance[np.ix_(places, places)] @ slopes.T / (2 * step) ** 2
    make_read_only(covariance)
    mass, width = map(Estimate, convert(m, gamma).tolist(), np.sqrt(covariance.diagonal()).tolist())
    return MassAndWidth(mass, width, covariance, convention)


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
