"""The shapes of a propagator as a detector sees them, with their derivatives, in NumPy.

`three_shapes.py` gives the signal s in the true mass, and the strength A of its pole. Write K for the
detector, which radiates and smears, and F for the pole's line shape. Then::

    K[s] = Re[A K[F]] + K[s - Re[A F]]                                                         (1)

The channel's `Resolution` gives the first term, however narrow the pole is. The function in the second has no
narrow pole but has cusps, and a `CuspSmearing` takes it through the detector.

(1) is linear in s and A. So the derivatives in the background's parameters follow from those of the envelope,
``dE/dt = E (L(y) - L(m)) / 2`` (see `envelope.py`). Those in m, gamma and the ratios are central differences,
for which each fit has *copies*: first the fit itself, then one with each parameter raised, and then one with
each lowered. *Fits* and *sites* are as in `modulation.py`.

`_pdf_parts/curves/propagator.py` computes (1) in TensorFlow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._math.line_shape import Pole, at_the_pole
from .._math.pole_rows import pole_rows, thresholds_near
from .cusp_smearing import CuspSmearing
from .denominator import Denominator, phase_spaces
from .envelope import BackgroundLogarithm, LogBackground, Places, envelope_of
from .phase_space import PhaseSpace
from .radiation import radiator_at
from .resolution import Smeared
from .resonance import AMPLITUDES, POLES, LinearShapes, ResonanceValues, dip_area_of_pole, least_dip_area
from .sites import Sites, for_batch
from .three_shapes import NearPole, Shapes, near_pole, pole_and_strengths, shapes_of

if TYPE_CHECKING:
    from .setup import Setup

_DIFFERENCE_STEP = 1e-3  # of a parameter's size
_AROUND_POLE = np.array([-1.0, 0.0, 1.0])  # the points of a parabola, in half widths from the pole
_THE_FIT, _OTHER_COPIES = slice(0, 1), slice(1, None)


class _Table(NamedTuple):
    """What depends only on the resolution and the mass scale. Arrays are (1 or fits, 1, masses)."""

    key: bytes  # identifies both
    smearing: CuspSmearing
    x: np.ndarray  # the smearing's masses y without the mass scale, as complex numbers
    phase_spaces: list[np.ndarray]  # of each decay, at x
    factor: np.ndarray | float  # the factor's shape, at y
    places: Places | None  # y, made ready for the envelope if there is one


class _Copies(NamedTuple):
    """The pieces of equation (1), for the copies of each fit."""

    table: _Table
    pole: Pole  # with the mass scale: (fits, copies, 1)
    smeared: Smeared  # its `shape` is K[F]: (fits, copies, sites)
    shapes: Shapes  # with no factor and no envelope: (fits, copies, masses)
    strengths: Shapes  # likewise: (fits, copies, 1)

    def seen(self, functions: np.ndarray, strengths: np.ndarray, copies: slice) -> np.ndarray:
        """Return (1) for some functions, (fits, functions, masses), with the poles of some `copies`."""
        smearing = self.table.smearing
        pole = Pole(self.pole.mu[:, copies], self.pole.h[:, copies])
        symmetric, antisymmetric = pole.bare_shapes(smearing.y[:, None])
        rest = functions - strengths.real * symmetric + strengths.imag * antisymmetric
        return (strengths * self.smeared.shape[:, copies]).real + smearing(rest)


class _Modulation(NamedTuple):
    """A slowly varying function at the masses y, and at the three points of the parabola about the pole."""

    at_y: np.ndarray | float  # (fits, copies, masses)
    around_pole: np.ndarray  # (fits, copies, 3)

    def times(self, other: _Modulation) -> _Modulation:
        """Return the product of two."""
        return _Modulation(self.at_y * other.at_y, self.around_pole * other.around_pole)

    @property
    def at_pole(self) -> np.ndarray:
        """Its value at the complex pole, from the parabola: (fits, copies, 1)."""
        value, _ = at_the_pole(self.around_pole.transpose(2, 0, 1), -1j)
        return value[..., None]


class _Envelope(NamedTuple):
    """E with what goes with it. The two modulations have the axes (fits, copies or parameters, ...)."""

    value: _Modulation
    log_slopes: _Modulation  # (L(y) - L(m)) / 2 of the fit itself, for each parameter of the background
    log_at_mass: np.ndarray  # ln(b(m) / b(the window's lower edge)): (fits, 1)


class PropagatorShapes:
    """The shapes of one resonance with some `decays`, at fixed sites."""

    def __init__(self, decays: Sequence[PhaseSpace], setup: Setup, sites: Sites) -> None:
        self._decays = decays
        self._setup = setup
        self._sites = sites
        self._radiator = radiator_at(setup.radiation, sites)
        self._logarithm = BackgroundLogarithm(setup.background)
        response = setup.resolution.response
        window = setup.background.window if response is None else response.window
        self._rows = pole_rows(thresholds_near([decay.threshold for decay in decays], window), window)
        self._last_table: _Table | None = None

    @property
    def work(self) -> int:
        """A few arrays for each copy, at each residual of the quadrature."""
        n_copies = 3 + 2 * len(self._decays)
        return 4 * n_copies * len(self._setup.factor.offsets[0])

    def __call__(self, values: ResonanceValues, depth: int) -> LinearShapes:
        """Return the shapes as they are seen, and from `POLES` on their slopes."""
        with np.errstate(all="ignore"):  # a solver may try a pole on the real axis, and then turns back
            shapes = self._at_fixed_scale(values, depth)
            if depth < POLES or self._setup.scale is None:
                return shapes
            step = _DIFFERENCE_STEP * np.hypot(shapes.half_width, shapes.sigma) / shapes.centre
            lower, upper = (
                self._at_fixed_scale(values._replace(stretch=values.stretch + side * step), AMPLITUDES)
                for side in (-1, 1)
            )
            return shapes._replace(by_stretch=(upper.signals - lower.signals) / (2 * step[..., None]))

    def _at_fixed_scale(self, values: ResonanceValues, depth: int) -> LinearShapes:
        """Return all but the derivative in the mass scale."""
        stretch = values.stretch + np.zeros((len(values.resolution), 1))
        table = self._table(values.resolution, stretch)

        # The pole is sought once, for all copies.
        line_shape = np.array(values.line_shape)  # (parameters, fits, 1)
        denominator = self._denominator(line_shape, stretch)
        zeros = denominator.zeros()
        place, half_width = denominator.structure(zeros)  # (fits, 1, 1)
        sizes = denominator.sizes(place + 1j * np.hypot(half_width, table.smearing.sigma[..., None]))
        steps = _DIFFERENCE_STEP * sizes
        if depth >= POLES:
            steps[1] = np.minimum(steps[1], line_shape[1] / 4)  # gamma stays positive
            unit_moves = np.eye(len(steps))
            moves = np.hstack([np.zeros((len(steps), 1)), unit_moves, -unit_moves])
            line_shape = line_shape + steps * moves[:, None]  # (parameters, fits, copies)
            denominator = self._denominator(line_shape, stretch)
        copies = self._copies(denominator, near_pole(zeros, place, half_width), table, stretch, values)

        # Equation (1) of `three_shapes.py`, times the factor.
        around_pole = copies.pole.mu + copies.pole.h * _AROUND_POLE
        shape = self._setup.factor.shape
        plain = _Modulation(table.factor, np.ones(around_pole.shape) if shape is None else shape(around_pole))
        envelope = self._envelope(table, around_pole, line_shape[0], values.background)
        interfering = plain if envelope is None else plain.times(envelope.value)
        shapes = copies.shapes.times(plain.at_y, interfering.at_y)
        strengths = copies.strengths.times(plain.at_pole, interfering.at_pole)

        n_sym, n_asym, *further = (amplitude[..., None] for amplitude in values.amplitudes)
        n_cross = further[0] if further else 0 * n_sym
        seen = copies.seen(_of_the_fit(shapes), _of_the_fit(strengths), _THE_FIT)
        peak, asym, cross = seen[:, :1], seen[:, 1:2], seen[:, 2:]

        slopes = []
        if depth >= POLES:
            true_signals, signal_strengths = (
                parts.signal(n_sym, n_asym, n_cross)[:, _OTHER_COPIES] for parts in (shapes, strengths)
            )
            by_copy = copies.seen(true_signals, signal_strengths, _OTHER_COPIES).swapaxes(0, 1)[:, :, None]
            slopes = list((by_copy[: len(steps)] - by_copy[len(steps) :]) / (2 * steps[..., None]))

        by_background = None
        if envelope is not None:
            interference = shapes.interference(n_asym, n_cross)[:, _THE_FIT]
            modulated_slopes = interfering.around_pole[:, _THE_FIT] * envelope.log_slopes.around_pole
            strength = copies.strengths.interference(n_asym, n_cross)[:, _THE_FIT]
            by_background = copies.seen(
                interference * envelope.log_slopes.at_y,
                strength * _Modulation(0.0, modulated_slopes).at_pole,
                _THE_FIT,
            )

        centre, half_width = stretch * place[..., 0], stretch * half_width[..., 0]
        return LinearShapes(
            signals=Shapes(peak, asym, cross).signal(n_sym, n_asym, n_cross),
            shapes=(peak, asym, cross - peak)[: len(values.amplitudes)],
            slopes=slopes,
            centre=centre + np.atleast_2d(copies.smeared.shift)[:, _THE_FIT],
            half_width=half_width,
            sigma=copies.smeared.sigma[:, _THE_FIT],
            by_background=by_background,
            log_background=None if envelope is None else envelope.log_at_mass,
            dip_area=_dip_area(copies, envelope, (n_sym, n_asym, n_cross), centre, half_width),
            sizes=list(sizes),
        )

    def _denominator(self, line_shape: np.ndarray, stretch: np.ndarray) -> Denominator:
        """Return D in masses that are free of the mass scale, as the thresholds are."""
        m, gamma, *ratios = line_shape
        return Denominator(self._decays, m / stretch, gamma / stretch, ratios)

    def _smeared(self, pole: Pole, resolution_values: np.ndarray) -> Smeared:
        """Return K[F] of some poles, which are (fits, poles)."""
        setup, sites = self._setup, self._sites
        x = for_batch(sites.x, len(resolution_values))
        return setup.resolution.smear(
            pole, pole.mu, resolution_values, sites.edges, x, AMPLITUDES, self._radiator, setup.factor.offsets
        )

    def _table(self, resolution_values: np.ndarray, stretch: np.ndarray) -> _Table:
        """Return the table for a batch. It is computed anew only if the resolution or the scale has moved."""
        detector = np.hstack([resolution_values, stretch])
        if len(self._sites.x) == 1 and (detector == detector[0]).all():
            detector = detector[:1]
        key = detector.tobytes()
        if self._last_table is None or key != self._last_table.key:
            stretch = detector[:, -1:]
            poles = Pole(*(part * stretch for part in self._rows.poles))
            smearing = CuspSmearing(self._sites, self._rows, stretch, self._smeared(poles, detector[:, :-1]))
            y = smearing.y[:, None]
            x = self._rows.positive(y / stretch[..., None]).astype(complex)
            shape = self._setup.factor.shape
            factor = 1.0 if shape is None else shape(y)
            places = self._logarithm.places(y) if self._setup.envelope else None
            self._last_table = _Table(key, smearing, x, phase_spaces(self._decays, x), factor, places)
        return self._last_table

    def _copies(
        self,
        denominator: Denominator,
        estimate: NearPole,
        table: _Table,
        stretch: np.ndarray,
        values: ResonanceValues,
    ) -> _Copies:
        """Return the pieces of (1), given each copy's D and an `estimate` of the pole."""
        stretch = stretch[..., None]
        pole, strengths = pole_and_strengths(denominator, estimate)
        pole = Pole(pole.mu * stretch, pole.h * stretch)
        smeared = self._smeared(Pole(pole.mu[..., 0], pole.h[..., 0]), values.resolution)
        shapes = shapes_of(denominator, denominator.given(table.x, table.phase_spaces), stretch)
        return _Copies(table, pole, smeared, shapes, strengths)

    def _envelope(
        self, table: _Table, around_pole: np.ndarray, m: np.ndarray, background: np.ndarray
    ) -> _Envelope | None:
        """Return the envelope, if there is one. `m` is (fits, copies), and `around_pole` has 3 for each."""
        if table.places is None:
            return None
        logarithm = self._logarithm
        at_y: LogBackground = logarithm(background, table.places)
        probes = np.concatenate([around_pole, m[..., None], 0 * m[..., None] + logarithm.lower_edge], axis=-1)
        at_probes = logarithm(background, logarithm.places(probes))

        at_mass = at_probes.value[..., 3:4]
        value = _Modulation(
            envelope_of(at_y.value - at_mass), envelope_of(at_probes.value[..., :3] - at_mass)
        )
        slopes = at_probes.slopes[:, :, 0]  # of the fit itself: (fits, parameters, probes)
        log_slopes = _Modulation(
            (at_y.slopes[:, :, 0] - slopes[..., 3:4]) / 2, (slopes[..., :3] - slopes[..., 3:4]) / 2
        )
        return _Envelope(value, log_slopes, at_mass[:, 0] - at_probes.value[:, 0, 4:])


def _of_the_fit(parts: Shapes) -> np.ndarray:
    """Return the first copy of each of the three, as (fits, 3, ...)."""
    return np.hstack([part[:, _THE_FIT] for part in parts])


def _dip_area(
    copies: _Copies,
    envelope: _Envelope | None,
    amplitudes: tuple[np.ndarray, np.ndarray, np.ndarray],
    centre: np.ndarray,
    half_width: np.ndarray,
) -> np.ndarray:
    """Return the area of a dip that lies below the signal over its envelope: (fits, 1).

    The signal is known at the samples. A narrow pole may lie between them, and is judged by its strength.
    """
    smearing = copies.table.smearing
    shapes = Shapes(*(shape[:, _THE_FIT, smearing.samples] for shape in copies.shapes))
    if envelope is not None:
        shapes = shapes.times(1 / np.asarray(envelope.value.at_y)[:, _THE_FIT, smearing.samples], 1.0)
    distances = np.abs(smearing.y[:, smearing.samples] - centre)
    from_samples = least_dip_area(shapes.signal(*amplitudes)[:, 0], distances, half_width)
    strength = copies.strengths.signal(*amplitudes)[:, 0]
    return np.maximum(from_samples, dip_area_of_pole(strength.real, strength.imag))
