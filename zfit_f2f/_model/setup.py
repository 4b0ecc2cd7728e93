"""The records that say what is to be fitted, on the way from a caller's arguments to a `Problem`.

A *channel* is one spectrum, and a *pole* is a resonance. A channel's model is::

    density  =  sum of the poles, as the detector sees them  +  background  +  remainder

The *remainder* is an optional polynomial of either sign, for what the background misses.

- A `Source` is one channel as the caller gave it, read and checked: its data, its detector and its options.
  Its background may still be open, since a search tries many.
- A `Setup` is one definite model of a channel, with no data. `Source.setup` makes one.
- `FitArguments` holds the sources and the pole of a fit of one resonance.

Channels share the poles' masses and widths, so those are in neither a source nor a setup. Each channel has
its own *amplitudes* of a pole: ``n_sym`` of the symmetric peak, and ``n_asym`` of the antisymmetric shape
that interference adds.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.arguments import Observable, is_unnamed
from .._data.channel_data import ChannelData
from .._data.labels import AxisLabels, Label
from .._data.points import Points
from .._math.cusp import CuspTerms, thresholds_of
from .._math.window import Window
from .backgrounds import Background, FreePolynomial, NoBackground
from .constraints import Nuisance, Prior
from .cusped import CuspedPolynomial, CuspedRemainder, LinearCuspedPolynomial
from .cusps import cusp_terms_for
from .factor import NO_FACTOR, Factor
from .parameters import Parameter, mass_parameter, width_parameter
from .phase_space import PhaseSpace
from .radiation import Radiation
from .resolution import Resolution
from .resonance import ResonanceModel
from .simple_pole import SimplePole
from .terms import Part, Remainder, Term


class Setup(NamedTuple):
    """One channel's model, apart from the poles' line shapes.

    Attributes
    ----------
    background
        The smooth term that is never negative.
    resolution
        What smears the poles.
    n_remainder
        The number of terms of the remainder, which is its degree plus one; or 0 for no remainder.
    envelope
        Whether a pole is multiplied by ``sqrt(b(x) / b(m))``, where b is the background's shape.
    radiation
        The initial- or final-state radiation that gives the poles a tail, if any.
    priors
        Auxiliary measurements of nuisance parameters, that of the `scale` among them. Channels may share one.
    factor
        What multiplies the true spectrum, such as a luminosity or an efficiency.
    interference
        Whether the poles may interfere. If not, each is a plain peak.
    scale
        The relative error of the mass scale as a nuisance parameter, if there is one.
    shared
        Channels that hold the same object here have one ``n_sym`` between them, as in a scan for a plain
        peak. That ``n_sym`` may be negative, so that a deficit shows.
    incoherent
        The terms that stand beside the background and do not interfere, by their labels.
    cusp_terms
        Those in the background; or in the remainder, if that is a plain polynomial on no background.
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
    shared: Nuisance | None = None
    incoherent: Mapping[str, Term] = {}
    cusp_terms: CuspTerms = ()

    @property
    def degree(self) -> int:
        """The degree of the polynomial in the background's exponent, if it has one, and otherwise 0."""
        return max(len(self.background.exponents) - len(self.cusp_terms), 0)

    @property
    def terms(self) -> dict[str, Term]:
        """The smooth terms that are added to the poles, by name. List a new kind of `Term` here to fit it."""
        terms: dict[str, Term] = {}
        if self.cusp_terms and isinstance(self.background, NoBackground):
            terms["remainder"] = CuspedRemainder(self.n_remainder, self.background.mesh, self.cusp_terms)
        elif self.n_remainder:
            terms["remainder"] = Remainder(self.n_remainder, self.background.mesh)
        terms["background"] = self.background
        return {**terms, **self.incoherent}

    @property
    def has_smooth_part(self) -> bool:
        """Whether the model has events across the window without its poles."""
        return any(term.fills_window for term in self.terms.values() if not isinstance(term, NoBackground))

    @property
    def parts(self) -> dict[str, Part]:
        """All that has parameters beside the poles, by name, in the order of the channel's vector."""
        return {
            "remainder": Part([]),  # a `Layout` always needs this entry, and `terms` may replace it
            **self.terms,
            "resolution": Part(self.resolution.parameters, self.resolution.parameters.constraints),
            "factor": Part(self.factor.parameters),
            "scale": Part([] if self.scale is None else [self.scale.parameter]),
        }

    def amplitudes(
        self, resonances: Sequence[ResonanceModel], suffixes: Sequence[str], are_seen: Sequence[bool]
    ) -> list[Parameter]:
        """Return the channel's amplitudes in the order of a `Layout`: all n_sym, all n_asym, then the rest.

        `suffixes` end the names of each resonance's amplitudes. Those of a resonance that is not seen here
        are fixed at zero. With no interference a resonance is a plain peak: its n_sym keeps within its
        `plain_limits`, unless it is `shared`, and its other amplitudes are zero.
        """
        has_either_sign = self.interference or self.shared is not None
        symmetric, antisymmetric, further = [], [], []
        for resonance, suffix, is_seen in zip(resonances, suffixes, are_seen, strict=True):
            interferes = is_seen and self.interference
            limits = (-math.inf, math.inf) if has_either_sign else resonance.plain_limits
            n_sym = Parameter("n_sym" + suffix, 0.0, *limits, floating=is_seen, token=self.shared)
            symmetric.append(n_sym)
            antisymmetric.append(Parameter("n_asym" + suffix, 0.0, floating=interferes))
            for name in resonance.further_amplitudes:
                further.append(Parameter(name + suffix, 0.0, floating=interferes))
        return [*symmetric, *antisymmetric, *further]


class Source(NamedTuple):
    """One channel as the caller gave it, read and checked.

    Attributes
    ----------
    data
        The events, the histogram or the measured points.
    observable
        The axis: the range that was asked for, its name, and the caller's zfit space if there is one.
    background
        A definite background; or the degree of a polynomial; or None if it is still to be chosen.
    label
        What messages and tables call the channel.
    resolution, radiation, priors, factor, interference, scale, incoherent
        As in a `Setup`.
    given
        The caller's `Channel` with its data taken out, or None if the caller passed bare data.
    places
        For measured points, the caller's `Points` that lie in the window. Otherwise None.
    own_axes
        The labels that came with the data.
    cusps
        The pairs of bodies at whose thresholds the background may have a cusp, by rising threshold.
    cusp_terms
        The terms of those cusps, once they have been chosen. None leaves them to the background's degree.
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
    cusps: tuple[PhaseSpace, ...] = ()
    incoherent: Mapping[str, Term] = {}
    cusp_terms: CuspTerms | None = None

    @property
    def axes(self) -> AxisLabels:
        """What a figure calls its axes. A caller's named zfit space comes before the data's own label."""
        has_named_space = self.observable.space is not None and not is_unnamed(self.observable.name)
        if self.own_axes.x.name and not has_named_space:
            return self.own_axes
        return self.own_axes._replace(x=Label(self.observable.label))

    @property
    def extent(self) -> Window:
        """The smallest range that holds both the one that was asked for and all bins or points."""
        requested = self.observable.window
        covered = self.data.window
        return Window(min(requested.low, covered.low), max(requested.high, covered.high))

    @property
    def has_plain_polynomial(self) -> bool:
        """Whether its background is a polynomial of a given degree and of either sign, with no envelope."""
        return self.data.takes_plain_polynomial and isinstance(self.background, int)

    @property
    def has_background(self) -> bool:
        """Whether it has one, or may be given one. It has none only if the caller said so."""
        return not isinstance(self.background, NoBackground)

    @property
    def has_smooth_part(self) -> bool:
        """Whether it has a model without poles: a background, or an incoherent part that fills the window."""
        return self.has_background or any(term.fills_window for term in self.incoherent.values())

    def describe(self) -> str:
        """Return a few words for a table, such as "60 points with radiation"."""
        description = self.data.describe()
        if self.radiation:
            description += " with radiation"
        if not self.interference:
            description += ", no interference"
        if not self.has_background:
            description += ", no background"
        return description

    def polynomial(
        self, degree: int, *, log: bool = False, cusp_terms: CuspTerms = (), linear: bool = False
    ) -> Background:
        """Return our own background: the exponential of a polynomial in x, or in ln x if `log`.

        Any `cusp_terms` are added to the polynomial. Only with those may it be `linear`, and not exponential.
        """
        if cusp_terms:
            kind = LinearCuspedPolynomial if linear else CuspedPolynomial
            return kind(
                self.observable, degree, cusp_terms, log=log, factor=self.factor, resolution=self.resolution
            )
        return FreePolynomial(
            self.observable, degree, log=log, factor=self.factor, resolution=self.resolution
        )

    def no_background(self, cusp_terms: CuspTerms = ()) -> Background:
        """Return the background that is zero. A plain polynomial is fitted as a remainder on it.

        That remainder may have `cusp_terms`, whose thresholds the background must then know.
        """
        background = NoBackground(self.data.window, self.factor.shape)
        background.thresholds = np.array(thresholds_of(cusp_terms))
        return background

    def setup(self, remainder: int | None = None, envelope: bool = False) -> Setup:
        """Return the channel's model, with a `remainder` of that degree or with none.

        The background must have been chosen. Even if an `envelope` is asked for, a plain peak gets none, and
        nor does a resonance on a background that is zero or a plain polynomial.
        """
        n_remainder = 0 if remainder is None else remainder + 1
        background = self.background
        assert background is not None
        cusp_terms = self.cusp_terms or ()
        if isinstance(background, int):
            degree = background
            if self.cusp_terms is None:
                cusp_terms = cusp_terms_for(degree, self)
            if self.has_plain_polynomial:
                background = self.no_background(cusp_terms)
                n_remainder = max(n_remainder, degree + 1)
            else:
                background = self.polynomial(degree, cusp_terms=cusp_terms)
        return Setup(
            background=background,
            resolution=self.resolution,
            n_remainder=n_remainder,
            envelope=envelope and self.interference and not isinstance(background, NoBackground),
            radiation=self.radiation,
            priors=self.priors,
            factor=self.factor,
            interference=self.interference,
            scale=self.scale,
            incoherent=self.incoherent,
            cusp_terms=cusp_terms,
        )


class FitArguments(NamedTuple):
    """All that a fit of one pole is given, read and checked. `remainder` is a degree, or None for none."""

    sources: tuple[Source, ...]
    pole: ResonanceModel
    remainder: int | None = None
    envelope: bool = False

    @property
    def setups(self) -> list[Setup]:
        """Each channel's model, built anew."""
        return [source.setup(self.remainder, self.envelope) for source in self.sources]

    def changed(self, **changes: Any) -> FitArguments:
        """Return the arguments with some fields of every `Source` replaced: ``changed(background=3)``."""
        return self._replace(sources=tuple(source._replace(**changes) for source in self.sources))


class _HasData(Protocol):
    """A channel in any form, such as a `Source` or a `ChannelFit`."""

    @property
    def data(self) -> ChannelData:
        """What was measured."""


def dof_of(channels: Iterable[Setup | Source]) -> tuple[int, int]:
    """Return the degrees of freedom of a pole's amplitudes: those of either sign, and the one-sided ones.

    A channel with interference adds two of either sign, n_sym and n_asym. A plain peak adds its n_sym >= 0.
    """
    interferes = [channel.interference for channel in channels]
    return 2 * sum(interferes), interferes.count(False)


def span_of(channels: Sequence[_HasData]) -> Window:
    """Return the smallest range of x that holds the data of all channels."""
    ends = [end for channel in channels for end in channel.data.window]
    return Window(min(ends), max(ends))


def pole_parameters(sources: Sequence[Source], m: Any = None, gamma: Any = None) -> SimplePole:
    """Return one pole with its mass and width, from a caller's `m` and `gamma` as `fit` takes them.

    The width may reach zero only if every channel has a resolution, which keeps the peak from being a spike.
    """
    window = span_of(sources)
    mass = mass_parameter(m, window)
    resolutions = [source.resolution for source in sources]
    is_smeared = all(
        resolution.core(mass.start, resolution.parameters.start).sigma > 0 for resolution in resolutions
    )
    width = width_parameter(gamma, window, smeared=is_smeared)
    return SimplePole(mass, width)
