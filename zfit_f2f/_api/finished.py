"""What every finished fit does: it is published, and answers its result's later questions."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import dill
import numpy as np
from scipy import optimize

from .._fit.parallel import pickled
from .._fit.profiles import contours_of, profile_interval
from .._fit.shares import shares_of
from .._fit.start import Solved
from .._math.arrays import make_read_only
from .._model.minimum import Errors
from .._model.setup import Source
from .._warnings import warn
from .results.estimates import Estimate, MassAndWidth
from .results.resonance_fit import FitSummary, ResonanceFit

Result = TypeVar("Result")

_STEP = 1e-4  # of the width
_NARROWEST = 1e-6  # of the mass, for a step that rounding does not spoil


@dataclass(frozen=True, eq=False)
class FinishedFit(Generic[Result]):
    """A solved problem that has been judged. A subclass says which result it is `frozen` into."""

    solved: Solved

    def frozen(self) -> Result:
        """Return the result."""
        raise NotImplementedError

    @property
    def labels(self) -> list[tuple[str, str]]:
        """What a figure calls each channel, which may be nothing, and its observable."""
        raise NotImplementedError

    def publish(self) -> Result:
        """Issue the warnings, set the caller's parameters, and return the result."""
        warn(self.solved.warnings)
        # Last, so that a warning turned into an error leaves the caller's parameters as they were.
        self.solved.problem.parameters.store(self.solved.minimum.values)
        return self.frozen()

    def pole_position(self, pole: int) -> MassAndWidth:
        """Return where one pole lies."""
        return as_pole_position(self.solved, pole)

    def breit_wigner(self, pole: int, running: Any) -> MassAndWidth:
        """Return the Breit-Wigner with a running width that has one of the poles."""
        return as_breit_wigner(self.solved, pole, running)

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any warnings about them."""
        return profile_interval(self.solved, self._index_of(name), cl)

    def contours(self, levels: list[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of one pole's mass and width, and any warnings about them."""
        return contours_of(self.solved, levels, pole)

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        problem, minimum, errors, *_ = self.solved
        index = self._index_of(name)
        narrower = self._errors_without_choice(index)
        own, widened = (errors, None) if narrower is None else (narrower, errors)
        return shares_of(problem.parameters.constraints, minimum.values, own, index, widened)

    def reduced(self) -> tuple[Any, tuple[bytes]]:
        """Return how to pickle its result. Our zfit objects stay behind, since some cannot travel."""
        return _unpickled, (pickled(replace(self), "The fit's model cannot be copied or sent"),)

    def _errors_without_choice(self, index: int) -> Errors | None:
        """Return the errors on the best background alone, if the choice among several has changed one."""
        return None

    def _index_of(self, name: str) -> int:
        return self.solved.problem.parameters.names.index(name)

    def _estimates(self, places: Any) -> tuple[Estimate, ...]:
        values, errors = self.solved.minimum.values[places], self.solved.errors.standard[places]
        return tuple(map(Estimate, values.tolist(), errors.tolist()))

    def _listed(self, first: Sequence[int]) -> tuple[Mapping[str, Estimate], np.ndarray]:
        """Return the parameters that a result shows, and their covariance. Some come `first`."""
        parameters = self.solved.problem.parameters
        shown = list(dict.fromkeys([*first, *np.flatnonzero(parameters.floating & parameters.shown)]))
        covariance = self.solved.errors.covariance[np.ix_(shown, shown)]
        make_read_only(covariance)
        named = dict(zip((parameters.names[index] for index in shown), self._estimates(shown), strict=True))
        return MappingProxyType(named), covariance

    def _resonance_fit(self, own: list[int], summary: FitSummary) -> ResonanceFit:
        """Return the result for the one resonance whose mass, width and amplitudes are at `own`."""
        m, gamma, n_sym, n_asym = self._estimates(own)
        parameters, covariance = self._listed(own)
        quality = self.solved.valid, self.solved.warnings, self.solved.goodness.p_value
        return ResonanceFit(m, gamma, n_sym, n_asym, *quality, parameters, covariance, summary, self)


def labels_of(sources: Sequence[Source]) -> list[tuple[str, str]]:
    """Return each channel's label if there are several, and its observable's."""
    return [(each.label if len(sources) > 1 else "", each.observable.label) for each in sources]


def _unpickled(payload: bytes) -> Any:
    return dill.loads(payload).frozen()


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
