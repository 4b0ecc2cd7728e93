"""What a channel's model is made of: ``readout(factor * (background + other terms + poles))``.

Values have a row for each fit of a batch. A function's *rows* are its value and then its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._math.bases import legendre_basis
from .._math.window import Window
from .parameters import Constraint, Parameter
from .sites import Sites

# The keys of a fit's curves. Each term has its name in `Setup.terms`, and each pole a number after its kind.
TOTAL, BACKGROUND, RESONANCE, UNREPORTED = "total", "background", "resonance", "unreported pole"
# Along another observable, such as a B mass, a resonance has no curve of its own.
WITH_RESONANCE = "terms with a resonance"


def is_signal(label: str) -> bool:
    """Tell whether the key of a curve is that of a pole, or of terms that hold one."""
    return label == WITH_RESONANCE or label.rpartition(" ")[0] in (RESONANCE, UNREPORTED)


class Part:
    """Whatever adds parameters to a channel. Indices in `constraints` count from its first one."""

    is_linear = False

    def __init__(self, parameters: Sequence[Parameter], constraints: Sequence[Constraint] = ()) -> None:
        self.parameters, self.constraints = list(parameters), list(constraints)


class Density(NamedTuple):
    """A term's rows at some sites, and its density on the background's mesh.

    `sizes` are the changes of its parameters that would alter it wholly, or None if they count events.
    """

    rows: np.ndarray
    on_mesh: np.ndarray
    sizes: Any = None


Densities = Callable[[np.ndarray], Density]


class Term(Part):
    """A part that adds events, and is too smooth to need smearing."""

    def at(self, sites: Sites) -> Densities:
        """Return it at some sites, as a function of its own parameters."""
        raise NotImplementedError


class Remainder(Term):
    """A Legendre series of either sign across a background's `mesh`, with parameters in events."""

    is_linear = True

    def __init__(self, n_terms: int, mesh: np.ndarray) -> None:
        super().__init__([Parameter(f"r{order}", 0.0) for order in range(n_terms)])
        self._mesh = mesh

    def at(self, sites: Sites) -> Densities:
        """Return it at some sites."""
        basis = partial(polynomials, Window(*self._mesh[[0, -1]]), len(self.parameters))
        return partial(_linear, sites.collect(basis(sites.nodes)), basis(self._mesh))


def _linear(at_sites: np.ndarray, on_mesh: np.ndarray, values: np.ndarray) -> Density:
    rows = np.empty((len(values), 1 + values.shape[1], at_sites.shape[-1]))
    rows[:, :1], rows[:, 1:] = values[:, None] @ at_sites, at_sites
    return Density(rows, values @ on_mesh)


def polynomials(window: Window, n_terms: int, x: np.ndarray) -> np.ndarray:
    """Return the density of one event in each term of a remainder, for each row of `x`."""
    return legendre_basis(x, window, n_terms - 1) / window.length
