"""A pole's line shape times a slowly varying function, convolved with the resolution, and its derivatives.

In the true mass y, a resonance with its pole at ``z = mu - i h`` has the complex line shape
``F(y) = (i / pi) / (y - z)``. Before the detector smears F, it is multiplied by the *modulation*::

    E(y) = f(y) sqrt(b(y) / b(m))

f is the shape of a known *factor*, such as an efficiency or phase space. The root is the *envelope*: b is the
background's density and m the resonance's mass, and interference grows with the background's amplitude.
Either f or the envelope may be absent. See "Steep spectra" and "How the signal is computed" in
docs/method.md.

Write K[g] for a function g convolved with the resolution, and Q[g] for the same by a quadrature rule,
``Q[g](x) = sum_q w_q g(x - r_q)``, with a few *residuals* r_q (measured minus true mass). We need K[E F]. The
`Resolution` gives K[F] however narrow the pole is, whereas Q is accurate only for smooth functions. So we
subtract the singularity: ``(E(y) - E(z)) F(y)`` has no pole, and Q can smear it. The *modulated shape* is::

    G = E(z) K[F] + Q[(E - E(z)) F]  =  Q[E F] + E(z) D,       D = K[F] - Q[F]                 (1)

D is what the quadrature misses of the pole. Any radiation is in K[F], and so acts on the pole alone. E is
known only for real y, so E(z) is taken from the parabola through E at mu - h, mu and mu + h.

If f varies within the resolution, no rule with fixed residuals will do. Q is then the `Convolution` that
smears the background: its true masses are the same for all x, and follow the steps and thresholds of f.

The resonances add ``s = sum_k Re[a_k G_k]`` to the spectrum, with the amplitudes ``a = n_sym - i n_asym``. A
fit needs three derivatives of (1). Since ``-dF/dz = i pi F^2``, that in the pole is::

    -dG/dz = i pi (Q[E F^2] - E(z) Q[F^2]) + E(z) (-dK[F]/dz) - E'(z) D                        (2)

At a fixed pole, the mass still enters through b(m)::

    dG/dm = -(G / 2) d ln b(m) / dm                                                            (3)

A parameter t of the background has ``dE/dt = E(y) (L(y) - L(m)) / 2``, where ``L = d ln b / dt``. So::

    ds/dt = (1/2) sum_k Re[a_k (Q[E L F] + (E L)(z) D - L(m) G)]                               (4)

On the axes of arrays, *fits* is the batch of fits that are computed together. *Sites* are the bins and then
the points at which the model is predicted. *Nodes* are the measured masses x at which a function must be
known for that: several quadrature points in each bin, and then the points themselves. `Sites.collect` takes a
last axis of nodes to one of sites, by integrating over each bin. An axis has length 1 if the array does not
depend on it.

`_pdf_parts/curves/modulated.py` computes (1) in TensorFlow, so a change to E belongs in both files.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._math.arrays import namespace_of
from .._math.convolution import cancellation_weight
from .._math.line_shape import Pole, at_the_pole
from .._math.smearing import true_masses
from .backgrounds import Background
from .convolution import Convolution
from .envelope import BackgroundLogarithm, Places, envelope_of
from .factor import Shape
from .resolution import Smeared
from .sites import Sites, for_batch

# The parabola's points are at least this fraction of the window apart, or rounding would spoil its curvature.
_LEAST_STEP = 1e-4
_NO_FACTOR = np.array(1.0)

# Each pole has six *probes*: true masses at which E or b is needed, apart from those of the quadrature.
_AROUND_POLE = slice(0, 3)  # the three points of the parabola
_BELOW_MASS = 3  # this and the next give ln b(m) by their mean, and its slope by their difference
_ABOVE_MASS = 4
_LOWER_EDGE = 5  # of the window


class Modulated(NamedTuple):
    """The modulated shapes, with their derivatives. Without an envelope, all but `smeared` are None."""

    smeared: Smeared  # its `shape` is G and its `slope` is -dG/dz, both (fits, poles, sites)
    by_mass: np.ndarray | None = None  # equation (3): (fits, poles, sites)
    # Equation (4): (fits, parameters, sites). Leading parameters of the background that do not change its
    # shape, such as the yield, may be left out. So the caller aligns these with the background's last ones.
    by_background: np.ndarray | None = None
    # ln(b(m) / b(the window's lower edge)): (fits, poles). From it `positivity.py` rebuilds the envelope, to
    # estimate how deep a dip may be.
    at_mass: np.ndarray | None = None


class _Table(NamedTuple):
    """What depends only on the quadrature's true masses. It serves for as long as those stay the same."""

    key: bytes  # identifies the true masses
    factor: np.ndarray  # f: (fits, poles, residuals, nodes)
    places: Places | None  # None without an envelope


class _Split(NamedTuple):
    """The pieces of equation (1), which its derivatives use again."""

    weights: np.ndarray  # w: (fits, poles, residuals)
    collect: Callable[[np.ndarray], np.ndarray]  # from (fits, functions, nodes) to (fits, functions, sites)
    kept: np.ndarray | float  # the part of D that counts, which is 1 but far below a threshold
    bare: np.ndarray  # F: (fits, poles, residuals, nodes)
    product: np.ndarray  # E F, likewise
    around_pole: np.ndarray  # E at the parabola's points: (fits, poles, 3)
    offset: np.ndarray  # z - mu, in units of the parabola's step: (fits, poles)
    at_pole: np.ndarray  # E(z): (fits, poles, 1)
    slope_at_pole: np.ndarray  # E'(z) times the parabola's step: (fits, poles)
    missed: np.ndarray  # D: (fits, poles, sites)


def _quadrature(
    collect: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, function: np.ndarray
) -> np.ndarray:
    """Return Q[function] as (fits, poles, sites), from complex (fits, poles, residuals, nodes)."""
    # The weights are real. Seen as pairs of floats, the function needs only a real matrix product.
    pairs = weights[..., None, :] @ function.view(float)
    return collect(pairs[..., 0, :].view(complex))


class Modulation:
    """Turns K[F] into the modulated shape G, at fixed `sites`.

    `shape` is the function f, or None. If there is an `envelope`, its b is the `background`. A
    `convolution` takes the place of Q. Unless the pole `is_radiated`, it has no events far below a threshold.
    """

    def __init__(
        self,
        background: Background,
        sites: Sites,
        shape: Shape | None,
        convolution: Convolution | None,
        *,
        envelope: bool,
        is_radiated: bool,
    ) -> None:
        self._convolution = convolution
        self._may_vanish = convolution is not None and not is_radiated
        self._logarithm = BackgroundLogarithm(background)
        self._sites = sites
        self._factor_shape = shape
        self._has_envelope = envelope
        self._least_step = _LEAST_STEP * background.window.length
        self._table = _Table(b"", _NO_FACTOR, None)

    def __call__(
        self,
        smeared: Smeared,
        z: np.ndarray,
        m: np.ndarray,
        amplitudes: np.ndarray,
        values: np.ndarray,
        resolution_values: np.ndarray,
    ) -> Modulated:
        """Return G and its derivatives, by equations (1) to (4).

        `smeared` holds K[F] as its `shape`, ``-dK[F]/dz`` as its `slope`, and the residuals and weights of Q.
        If that slope is None, (2) is skipped. `z`, `m` and the complex `amplitudes` are (fits, poles), and
        `values` are (fits, the background's parameters). `resolution_values` are the resolution's.
        """
        # The quadrature's true masses y, as (fits, poles, residuals, nodes). `growth` is d ln(sigma) / dy, or
        # None for a constant resolution. A residual r at the pole grows to r (1 + growth (y - mu)) at y, so
        # the weights are divided by the Jacobian `stretch`, dx/dy = 1 + growth r. That is the same at all
        # nodes, so the last axis, which [..., 0] drops, has length 1.
        pole = Pole(z.real[..., None, None], -z.imag[..., None, None])
        if self._convolution is None:
            growth = None if smeared.growth is None else smeared.growth[..., None, None]
            nodes = for_batch(self._sites.nodes, len(m))[:, None, None]
            y, stretch = true_masses(nodes, smeared.residuals[..., None], pole.mu, growth)
            weights = (smeared.weights[..., None] / stretch)[..., 0]
            collect = self._sites.collect
        else:  # the nodes are true masses themselves, and `collect` smears
            y, weights = self._convolution.nodes[None, None, None], np.ones((1, 1, 1))
            collect = partial(self._convolution.at_sites, values=resolution_values)

        # The probes, as (fits, poles, 6).
        step = np.maximum(-z.imag, self._least_step)
        mass_step = self._least_step / 10
        lower_edge = 0 * m + self._logarithm.lower_edge
        probes = np.stack(
            [z.real - step, z.real, z.real + step, m - mass_step, m + mass_step, lower_edge], axis=-1
        )

        # E, at the true masses and at the parabola's points.
        table = self._table_at(y, smeared, z)
        modulation = table.factor
        around_pole = self._factor_at(probes[..., _AROUND_POLE])
        if table.places is not None:
            log_at_y = self._logarithm(values, table.places)
            log_at_probes = self._logarithm(values, self._logarithm.places(probes))
            log_b = log_at_probes.value
            log_at_mass = (log_b[..., _BELOW_MASS] + log_b[..., _ABOVE_MASS]) / 2
            around_pole = around_pole * envelope_of(log_b[..., _AROUND_POLE] - log_at_mass[..., None])
            modulation = modulation * envelope_of(log_at_y.value - log_at_mass[..., None, None])

        # Equation (1).
        offset = 1j * z.imag / step
        at_pole, slope_at_pole = at_the_pole(np.moveaxis(around_pole, -1, 0), offset)
        at_pole = at_pole[..., None]
        bare = namespace_of(y).complex(*pole.bare_shapes(y))
        product = modulation * bare
        kept = self._kept(collect, smeared, z.real) if self._may_vanish else 1.0
        missed = kept * (smeared.shape - _quadrature(collect, weights, bare))
        shape = _quadrature(collect, weights, product) + at_pole * missed

        split = _Split(
            weights, collect, kept, bare, product, around_pole, offset, at_pole, slope_at_pole, missed
        )
        slope = None if smeared.slope is None else self._slope_in_pole(split, smeared.slope, step)
        smeared = smeared._replace(shape=shape, slope=slope)
        if table.places is None:
            return Modulated(smeared)

        # Equation (3), by a central difference over 2 `mass_step`. Dividing by twice that gives the 1/2.
        four_mass_steps = 0.4 * self._least_step
        half_log_slope = (log_b[..., _ABOVE_MASS] - log_b[..., _BELOW_MASS]) / four_mass_steps
        return Modulated(
            smeared,
            by_mass=-shape * half_log_slope[..., None],
            by_background=self._slopes_in_background(
                split, shape, amplitudes, log_at_y.slopes, log_at_probes.slopes
            ),
            at_mass=log_at_mass - log_b[..., _LOWER_EDGE],
        )

    def _kept(
        self, collect: Callable[[np.ndarray], np.ndarray], smeared: Smeared, mu: np.ndarray
    ) -> np.ndarray:
        """Return the `cancellation_weight` of D as (fits, poles, sites), for poles at `mu`, (fits, poles)."""
        edges, x = self._sites.edges, for_batch(self._sites.x, len(mu))[:, None]
        centres = (mu + smeared.shift)[..., None]
        distances = np.concatenate([np.clip(centres, edges[:-1], edges[1:]) - centres, x - centres], axis=-1)
        lengths = np.append(np.diff(edges), np.ones(x.shape[-1]))
        factor = np.broadcast_to(self._table.factor[0, 0], (len(mu), 1, self._table.factor.shape[-1]))
        at_pole = self._factor_at(mu)[..., None]
        return cancellation_weight(collect(factor) / lengths, at_pole, distances, smeared.sigma[..., None])

    def _slope_in_pole(self, split: _Split, unmodulated_slope: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return equation (2) as (fits, poles, sites), given ``-dK[F]/dz`` and the parabola's `step`."""
        modulated_square = _quadrature(split.collect, split.weights, split.product * split.bare)
        bare_square = _quadrature(split.collect, split.weights, split.bare * split.bare)
        at_pole = split.kept * split.at_pole
        slope = 1j * np.pi * (modulated_square - at_pole * bare_square)
        modulation_slope = (split.slope_at_pole / step)[..., None]
        slope += at_pole * unmodulated_slope - modulation_slope * split.missed
        return slope

    def _slopes_in_background(
        self,
        split: _Split,
        shape: np.ndarray,
        amplitudes: np.ndarray,
        log_slopes_at_y: np.ndarray,
        log_slopes_at_probes: np.ndarray,
    ) -> np.ndarray:
        """Return equation (4) as (fits, parameters, sites), given the modulated `shape` G.

        L is given at the true masses, as (fits, parameters, poles, residuals, nodes), and at the probes, as
        (fits, parameters, poles, 6).
        """
        # Re[a Q[E L F]], summed over the poles k and the residuals q, for each fit f, parameter t and node n.
        weighted_signal = (amplitudes[..., None, None] * split.product).real * split.weights[..., None]
        slopes = split.collect(np.einsum("fkqn,ftkqn->ftn", weighted_signal, log_slopes_at_y))

        # (E L)(z) from its own parabola, and L(m). Both are (fits, parameters, poles).
        around_pole = split.around_pole[:, None] * log_slopes_at_probes[..., _AROUND_POLE]
        at_pole, _ = at_the_pole(np.moveaxis(around_pole, -1, 0), split.offset[:, None])
        below_mass = log_slopes_at_probes[..., _BELOW_MASS]
        above_mass = log_slopes_at_probes[..., _ABOVE_MASS]
        log_slopes_at_mass = (below_mass + above_mass) / 2

        # The matrix products sum over the poles.
        from_pole = (amplitudes[:, None] * at_pole) @ split.missed
        from_normalisation = (amplitudes[:, None] * log_slopes_at_mass) @ shape
        slopes += (from_pole - from_normalisation).real
        return slopes / 2

    def _table_at(self, y: np.ndarray, smeared: Smeared, z: np.ndarray) -> _Table:
        """Return f and the background's basis at the true masses `y`, computed anew only if those moved.

        With a fixed resolution they never move. They follow the poles `z` if it changes with the mass.
        """
        key = str(y.shape).encode()
        if self._convolution is None:
            key += smeared.residuals.tobytes()
            if smeared.growth is not None:
                key += smeared.growth.tobytes() + z.tobytes()
        if key != self._table.key:
            places = self._logarithm.places(y) if self._has_envelope else None
            self._table = _Table(key, self._factor_at(y), places)
        return self._table

    def _factor_at(self, y: np.ndarray) -> np.ndarray:
        """Return f(y), or a single 1 if the factor has no shape."""
        return _NO_FACTOR if self._factor_shape is None else self._factor_shape(y)
