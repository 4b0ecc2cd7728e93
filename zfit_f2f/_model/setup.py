"""What is fitted, apart from the data: the poles, and each channel's background and detector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .._data.arguments import Observable, is_unnamed
from .._data.channel_data import ChannelData
from .._data.labels import AxisLabels, Label
from .._data.points import Points
from .._math.window import Window
from .backgrounds import Background, FreePolynomial, NoBackground
from .constraints import Nuisance, Prior
from .factor import NO_FACTOR, Factor
from .parameters import Parameter, mass_parameter, width_parameter
from .radiation import Radiation
from .resolution import Resolution
from .resonance import ResonanceModel
from .simple_pole import SimplePole
from .terms import Part, Remainder, Term


class Setup(NamedTuple):
    """One channel's model. `priors` may be shared with other channels, and hold that of its `scale`.

    Channels with one `shared` token have one `n_sym`, as in a scan. It has no bound, so that a deficit shows.
    """

    background: Background
    resolution: Resolution
    n_remainder: int = 0
    envelope: bool = False
    radiation: Radiation | None = None
    priors: tuple[Prior, ...] = ()
    factor: Factor = NO_FACTOR
    interference: bool = True
    scale: Nuisance | None = None
    shared: Any = None

    @property
    def terms(self) -> dict[str, Term]:
        """What adds events beside the poles."""
        remainder = (
            {"remainder": Remainder(self.n_remainder, self.background.mesh)} if self.n_remainder else {}
        )
        return {**remainder, "background": self.background}

    @property
    def parts(self) -> dict[str, Part]:
        """All that has parameters beside the poles, in the order of a channel's vector."""
        return {
            "remainder": Part([]),
            **self.terms,
            "resolution": Part(self.resolution.parameters, self.resolution.parameters.constraints),
            "factor": Part(self.factor.parameters),
            "scale": Part([] if self.scale is None else [self.scale.parameter]),
        }

    def amplitudes(
        self, resonances: Sequence[ResonanceModel], suffixes: Sequence[str], are_seen: Sequence[bool]
    ) -> list[Parameter]:
        """Return the channel's amplitudes in the order of a `Layout`: all n_sym, all n_asym, then the rest.

        Those of a resonance that is not seen here are fixed at zero. With no interference a resonance is a
        plain peak: its n_sym cannot be negative, and its other amplitudes are zero.
        """
        lowest = -math.inf if self.interference or self.shared is not None else 0.0
        symmetric, antisymmetric, further = [], [], []
        for resonance, suffix, is_seen in zip(resonances, suffixes, are_seen, strict=True):
            interferes = is_seen and self.interference
            symmetric.append(Parameter("n_sym" + suffix, 0.0, lowest, floating=is_seen, token=self.shared))
            antisymmetric.append(Parameter("n_asym" + suffix, 0.0, floating=interferes))
            for name in resonance.further_amplitudes:
                further.append(Parameter(name + suffix, 0.0, floating=interferes))
        return [*symmetric, *antisymmetric, *further]


class Source(NamedTuple):
    """A channel that has been read. `background` is the caller's, a degree, or None to choose one.

    `given` is the caller's `Channel` with no events in it, and `places` are its points in the window.
    `own_axes` are the labels that came with the data.
    """

    data: ChannelData
    observable: Observable
    resolution: Resolution
    background: Background | int | None
    label: str
    radiation: Radiation | None = None
    priors: tuple[Prior, ...] = ()
    factor: Factor = NO_FACTOR
    interference: bool = True
    scale: Nuisance | None = None
    given: Any = None
    places: Points | None = None
    own_axes: AxisLabels = AxisLabels()

    @property
    def axes(self) -> AxisLabels:
        """What a figure calls its axes. A zfit space of the caller's comes before the data's own label."""
        is_named = self.observable.space is not None and not is_unnamed(self.observable.name)
        if self.own_axes.x.name and not is_named:
            return self.own_axes
        return self.own_axes._replace(x=Label(self.observable.label))

    @property
    def extent(self) -> Window:
        """The range that was asked for, together with that which the bins or the points cover."""
        asked, covered = self.observable.window, self.data.window
        return Window(min(asked.low, covered.low), max(asked.high, covered.high))

    @property
    def has_plain_polynomial(self) -> bool:
        """Whether its background is a polynomial of a given degree and of either sign, with no envelope."""
        return self.data.takes_plain_polynomial and isinstance(self.background, int)

    def describe(self) -> str:
        """Return a few words for a table."""
        return (
            self.data.describe()
            + " with radiation" * bool(self.radiation)
            + ", no interference" * (not self.interference)
        )

    def polynomial(self, degree: int, *, log: bool = False) -> Background:
        """Return a background of our own. For points there is none, since their polynomial is a remainder."""
        shape = self.factor.under_background
        if self.data.takes_plain_polynomial:
            return NoBackground(self.data.window, shape)
        return FreePolynomial(
            self.observable, degree, log=log, shape=shape, response=self.resolution.response
        )

    def setup(self, remainder: int | None = None, envelope: bool = False) -> Setup:
        """Return its model. A degree is that of a polynomial for points, and of an exponent for counts."""
        background, terms = self.background, 0 if remainder is None else remainder + 1
        if isinstance(background, int):
            terms = max(terms, (background + 1) * self.has_plain_polynomial)
            background = self.polynomial(background)
        assert background is not None
        detector = self.radiation, self.priors, self.factor, self.interference, self.scale
        return Setup(background, self.resolution, terms, envelope and self.interference, *detector)


class FitArguments(NamedTuple):
    """All that a fit of one pole is given, read and checked."""

    sources: tuple[Source, ...]
    pole: ResonanceModel
    remainder: int | None = None
    envelope: bool = False

    @property
    def setups(self) -> list[Setup]:
        """Each channel's model."""
        return [each.setup(self.remainder, self.envelope) for each in self.sources]

    def changed(self, **changes: Any) -> FitArguments:
        """Return them with the same changes to every channel."""
        return self._replace(sources=tuple(each._replace(**changes) for each in self.sources))


def dof_of(channels: Iterable[Setup | Source]) -> tuple[int, int]:
    """Return how many amplitudes of a pole may have either sign, and how many cannot be negative."""
    interferes = [each.interference for each in channels]
    return 2 * sum(interferes), interferes.count(False)


def span_of(channels: Sequence[Any]) -> Window:
    """Return the range that some channels cover together."""
    ends = [end for each in channels for end in each.data.window]
    return Window(min(ends), max(ends))


def pole_parameters(sources: Sequence[Source], m: Any = None, gamma: Any = None) -> SimplePole:
    """Return one pole with its parameters, from arguments as `fit` takes them."""
    mass = mass_parameter(m, window := span_of(sources))
    resolutions = (each.resolution for each in sources)
    smeared = all(each.core(mass.start, each.parameters.start).sigma > 0 for each in resolutions)
    return SimplePole(mass, width_parameter(gamma, window, smeared=smeared))
