"""A channel whose spectrum is the square of an explicit amplitude, so that a fit gives yields and phases.

The amplitude is that of `ExplicitInterferencePDF` ("All solutions" in docs/method.md)::

    A(x) = b(x) + sum_k c_k / (x^2 - z_k^2),        z_k^2 = m_k^2 - i m_k gamma_k

The c_k are the complex *couplings*, and b is the real amplitude of a *coherent* background. An *incoherent*
background is added to |A|^2 instead, and b is then zero.

The package's `Predictor` takes a spectrum through the detector only if it is a sum of smooth terms and of
simple poles ``Re[a_k (i / pi) / (x - z_k)]``, whose *pole weights* are ``a_k = n_sym - i n_asym``. Partial
fractions bring |A|^2 into that form::

    |A|^2 = b^2 + Re sum_k (q_k + r_k b(x)) [1 / (x - z_k) - 1 / (x + z_k)]                     (1)

    q_k = (c_k / z_k) sum_j conj(c_j) / (z_k^2 - conj(z_j)^2),        r_k = c_k / z_k

q_k comes from the square of the resonances, and r_k from their cross term with the background. The *mirror*
poles at -z_k are far from the data, so their terms are smooth. What is left to treat is ``b(x) / (x - z_k)``.
That depends on B, the sum of the channel's smooth terms, which is called the *fitted background* here. The
terms that the fit was given as `incoherent` are no part of B, and are always added to |A|^2.

- As a rule, b is the root of B, once B is corrected for the detector (`_true_over_fitted`). We take
  ``b(x) = b(m_k) E(x)``, where ``E = sqrt(B(x) / B(m_k))`` is the *envelope* by which a `Predictor` can
  multiply a pole. So each resonance gives two poles::

      a_k = -i pi q_k  with no envelope,        a_k = -i pi r_k b(m_k)  with the envelope       (2)

- Under measured points, B may be a polynomial of either sign, which has no root. If it is coherent, the
  polynomial then stands for b itself, up to a constant. It can be evaluated at the complex z_k, so each
  resonance gives one pole and a further smooth term::

      a_k = -i pi (q_k + r_k b(z_k)),        Re[r_k (b(x) - b(z_k)) / (x - z_k)]                (3)

The smooth terms of (1) and (3) are tabulated on a grid in x, and interpolated by a cubic spline. They are
multiplied by the shape of any *factor*, such as an efficiency, and folded by any response matrix. They are
not radiated, and a resolution smears them only together with such a shape or a cusp.

The channel keeps the parameter vector of an ordinary `ChannelFit`, but two entries change their meaning.
**``n_sym`` holds the root of a resonance's yield, and ``n_asym`` holds its phase.** The yield is the area
under the resonance's own square, per unit of the factor.

On the axes of arrays, *fits* is a batch of parameter vectors, and *poles* are the resonances. *Sites* are the
bins and then the points at which the model is predicted. The *rows* of a function are its value, and then
its derivative in each parameter. `values` are the channel's vectors, (fits, parameters), except where noted.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from .._math.amplitude import residues_of_square
from .._math.line_shape import Pole
from .channel import ChannelFit
from .prediction import Prediction, Predictor
from .resonance import NO_POLES
from .sites import NOWHERE, Sites
from .terms import polynomials

_RELATIVE_STEP = 1e-5  # for central differences, as a fraction of a parameter's size
_LEAST_RELATIVE_WIDTH = 1e-12  # gamma / m; at zero width, q_k would be 0 / 0
_LEAST_BACKGROUND = 1e-14  # of the mean density; it is added to b^2, since a root has no slope at zero
_TINY = 1e-300  # keeps a divisor from being zero

_GRID_CELLS = 128
_CELLS_PER_SIGMA = 16  # the resolution varies slowly, and is looked up only once in this many cells
_LARGEST_UNSMEARING = 0.5  # the most by which undoing the resolution may change the background's logarithm


class ScaledPoles(NamedTuple):
    """The resonances of a batch of fits, with the channel's mass scale applied to masses and widths."""

    m: np.ndarray  # (fits, poles)
    pole: Pole  # z = mu - i h, whose parts are each (fits, poles)
    unit: np.ndarray  # the size of the factor, such as a luminosity, which multiplies the yields: (fits, 1)


class PartialFractions(NamedTuple):
    """What |A|^2 adds to the fitted background. The pole weights are per unit of the factor."""

    plain: np.ndarray  # the weights a_k of the poles with no envelope: (fits, poles)
    enveloped: np.ndarray  # those of the poles with the envelope: (fits, poles)
    smooth: np.ndarray  # all that has no pole near the data: (fits, grid)


class AmplitudeChannel(ChannelFit):
    """One spectrum's likelihood, in which the parameters are roots of yields and phases.

    Parameters
    ----------
    channel
        The ordinary channel whose data, likelihood, background and detector are taken over.
    typical
        That channel's vector at some good fit. It fixes how much the resolution alters the background.
    coherent
        Whether the background is part of the amplitude. If not, it is added to the amplitude's square.

    Attributes
    ----------
    has_polynomial
        Whether the fitted background is a polynomial that stands for b, as in (3).
    grid
        The x at which smooth functions are tabulated.
    typical_amplitude
        The root of the data's mean density.
    typical_resolution
        The resolution's parameters in the `typical` vector.
    """

    is_bounded = False  # a square cannot be negative, so the solver is given no positivity bounds
    linear = np.zeros(1, bool)  # no parameter is taken to be linear; the mask broadcasts to all of them

    def __init__(self, channel: ChannelFit, typical: np.ndarray, *, coherent: bool) -> None:
        super().__init__(
            channel.setup, channel.layout, channel.indices, channel.parameters, channel.data, channel.cost
        )
        self.coherent = coherent
        self.has_polynomial = coherent and self.setup.n_remainder > 0
        self.typical_amplitude = (self.data.total / self.data.window.length) ** 0.5
        self._typical = typical
        self.typical_resolution = typical[self.layout.resolution]

        # The grid is spaced like the background's own mesh, which need not be even.
        background = self.setup.background
        mesh = background.mesh
        positions_in_mesh = np.linspace(0, mesh.size - 1, _GRID_CELLS + 1)
        self.grid = np.interp(positions_in_mesh, np.arange(mesh.size), mesh)
        self._spline = interpolate.CubicSpline(self.grid, np.eye(self.grid.size))

        # For each smooth term: its columns in the vector, and its density on the grid as a function of those.
        sites = Sites(NOWHERE, self.grid, mesh, background.order)
        self._terms_on_grid = [
            (self.layout[name], term.at(sites))
            for name, term in self.setup.terms.items()
            if name not in self.setup.incoherent
        ]

    def predictor(
        self, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE, *, rough: bool = False
    ) -> Predictor:
        """Return the model in the bins between `edges`, and then at the points `x`. It is never `rough`."""
        return _AmplitudePredictor(self, edges, x)

    # The background.

    def spline_weights(self, x: np.ndarray) -> np.ndarray:
        """Return the weights, (..., grid), that interpolate a function on the grid to `x` of any shape.

        Beyond the ends of the grid, the function is continued as a constant.
        """
        return self._spline(np.clip(x, self.grid[0], self.grid[-1]))

    def at_masses(self, on_grid: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Interpolate each fit's function, (fits, grid), to that fit's masses `m`, (fits, poles)."""
        return (self.spline_weights(m) @ on_grid[..., None])[..., 0]

    def fitted_background(self, values: np.ndarray) -> np.ndarray:
        """Return the rows of B, the sum of the smooth terms, as (fits, 1 + parameters, grid)."""
        n_fits, n_parameters = values.shape
        rows = np.zeros((n_fits, 1 + n_parameters, self.grid.size))
        slopes = rows[:, 1:]
        for columns, density_of in self._terms_on_grid:
            term_rows = density_of(values[:, columns]).rows
            rows[:, 0] += term_rows[:, 0]
            slopes[:, columns] = term_rows[:, 1:]
        return rows

    def background_amplitude(self, background: np.ndarray) -> np.ndarray:
        """Return b from the fitted `background` B. Both are (fits, grid).

        If the background is incoherent, b is a negligible constant.
        """
        if self.has_polynomial:
            return background / self.typical_amplitude
        true_background = np.maximum(background, 0) * self._true_over_fitted
        coherent_fraction = 1.0 if self.coherent else 0.0
        floor = _LEAST_BACKGROUND * self.typical_amplitude**2
        return np.sqrt(true_background * coherent_fraction + floor)

    def background_amplitude_at_masses(self, values: np.ndarray) -> np.ndarray:
        """Return b(m_k), as (fits, poles)."""
        background = self.fitted_background(values)[:, 0]
        b = self.background_amplitude(background)
        return self.at_masses(b, self.poles(values).m)

    @cached_property
    def _true_over_fitted(self) -> np.ndarray:
        """The ratio of the background before the detector, which is what interferes, to B: (grid,).

        Unless B is smeared, the fit makes it describe a background that the resolution has flattened. To
        second order, a Gaussian resolution adds ``(sigma^2 B)'' / 2``. So the ratio is::

            exp(-(sigma^2 B)'' / (2 B))

        It is computed once, at the `typical` parameters. A caller's PDF describes the background as it is
        measured, so it is first divided by the factor's shape and by the efficiency of a response matrix.
        """
        setup = self.setup
        x = self.grid
        response = setup.resolution.response

        if setup.resolution.smears(setup.background):
            # B is the true one already, but for the events that the smearing takes across the window's edges.
            measured = Predictor(setup, self.layout, NOWHERE, x[:1])(self._typical[None], NO_POLES).background
            sites = Sites(NOWHERE, x[:1], NOWHERE, 0)
            unsmeared = setup.background.at(sites)(self._typical[None, self.layout.background])
            return np.full(x.size, (measured.on_mesh.sum() + _TINY) / (unsmeared.on_mesh.sum() + _TINY))

        efficiency = np.ones(x.size)
        if not setup.background.is_true:
            if response is None:
                on_grid = Predictor(setup, self.layout, NOWHERE, x)
                (efficiency,) = on_grid.smooth_as_seen(
                    lambda y: np.ones((1, y.size)), self.typical_resolution
                )
            else:
                if setup.factor.shape is not None:
                    efficiency = setup.factor.shape(x)
                true_bins = np.searchsorted(response.true_edges[1:-1], x)
                efficiency = efficiency * response.efficiency[true_bins]
        elif response is not None:
            return np.ones(x.size)  # the matrix folds our own background, so B is the true one already
        inverse_efficiency = 1 / np.where(efficiency > 0, efficiency, np.inf)

        masses = np.maximum(x[::_CELLS_PER_SIGMA], 1e-9 * x[-1])  # kept above zero
        sigma_at_masses = [setup.resolution.core(m, self.typical_resolution).sigma for m in masses]
        sigma = np.interp(x, masses, sigma_at_masses)

        fitted = self.fitted_background(self._typical[None])[0, 0]
        background = np.maximum(fitted * inverse_efficiency, _TINY)
        second_derivative = self._spline(x, 2) @ (sigma**2 * background)
        relative_change = second_derivative / (2 * background)
        relative_change = np.clip(relative_change, -_LARGEST_UNSMEARING, _LARGEST_UNSMEARING)
        return inverse_efficiency * np.exp(-relative_change)

    # The resonances.

    def poles(self, values: np.ndarray) -> ScaledPoles:
        """Return the masses and the z_k on this channel's mass scale, with the size of its factor."""
        layout = self.layout
        stretch = 1 + values[:, layout.scale].sum(axis=1, keepdims=True)  # 1 if the scale is no parameter
        m = values[:, layout.m] * stretch
        gamma = values[:, layout.gamma] * stretch
        gamma = np.maximum(gamma, _LEAST_RELATIVE_WIDTH * m)
        unit, _ = self.setup.factor.size(values[:, layout.factor])
        return ScaledPoles(m, Pole.of(m, gamma), unit)

    def couplings(self, values: np.ndarray) -> np.ndarray:
        """Return the c_k, as (fits, poles). They include the root of the factor's size."""
        _, pole, unit = self.poles(values)
        coupling_of_unit_yield = pole.coupling(unit)
        return self._complex_roots(values) * coupling_of_unit_yield

    def _complex_roots(self, values: np.ndarray) -> np.ndarray:
        """Return ``sqrt(yield) exp(i phase)`` as the parameters hold it, as (fits, poles)."""
        roots_of_yields = values[:, self.layout.n_sym]
        phases = values[:, self.layout.n_asym]
        return roots_of_yields * np.exp(1j * phases)

    def roots_of_yields(self, problem_values: np.ndarray) -> np.ndarray:
        """Return ``sqrt(yield) exp(i phase)`` of each resonance, from one vector of the whole problem.

        A and -A give the same spectrum, so the sign is a convention. Each phase is counted from b at the
        resonance's mass. With an incoherent background, it is counted from the first resonance with a yield.
        """
        values = problem_values[None, self.indices]
        roots = self._complex_roots(values)[0]
        if not self.coherent:
            first_root = roots[(roots != 0).argmax()]
            return roots * np.sign(first_root.real)
        b = self.background_amplitude_at_masses(values)[0]
        return np.where(b < 0, -roots, roots)

    def partial_fractions(self, values: np.ndarray, background: np.ndarray) -> PartialFractions:
        """Split |A|^2 into poles and a smooth rest, by (1) to (3). `background` is B, as (fits, grid)."""
        m, pole, unit = self.poles(values)
        couplings = self.couplings(values)
        b = self.background_amplitude(background)
        z = pole.z
        x = self.grid

        q = residues_of_square(couplings, z * z) / z
        r = couplings / z
        mirrors = (q[..., None] + r[..., None] * b[:, None]) / (x + z[..., None])  # (fits, poles, grid)
        smooth = -mirrors.real.sum(axis=1)

        to_weight = -1j * np.pi / unit  # a `Predictor` multiplies the weights by the factor's size again
        if not self.has_polynomial:
            return PartialFractions(
                plain=to_weight * q, enveloped=to_weight * r * self.at_masses(b, m), smooth=smooth
            )

        basis_at_poles = polynomials(self.data.window, self.setup.n_remainder, z)  # (fits, terms, poles)
        coefficients = values[:, None, self.layout.remainder]
        b_at_poles = (coefficients @ basis_at_poles)[:, 0] / self.typical_amplitude
        difference_quotients = (b[:, None] - b_at_poles[..., None]) / (x - z[..., None])
        smooth_interference = (r[..., None] * difference_quotients).real.sum(axis=1)
        # A `Predictor` adds the polynomial B itself, whereas the spectrum holds b^2.
        smooth += b * b - background + smooth_interference
        return PartialFractions(
            plain=to_weight * (q + r * b_at_poles), enveloped=np.zeros_like(r), smooth=smooth
        )

    # The scales of the parameters.

    def difference_steps(self, values: np.ndarray, prediction: Prediction) -> np.ndarray:
        """Return the step of each parameter for central differences, as (fits, parameters)."""
        steps = _RELATIVE_STEP * self._sizes(values, prediction)
        # The amplitude holds the roots of the widths and of the background's yield. Those may be far below
        # their sizes, so their steps follow their values.
        steps[:, self.layout.gamma] = _RELATIVE_STEP * values[:, self.layout.gamma] + _TINY
        yield_column = self._own_yield
        if yield_column is not None:
            least_yield = _RELATIVE_STEP * self.data.total
            steps[:, yield_column] = _RELATIVE_STEP * (values[:, yield_column] + least_yield)
        return steps

    def _sizes(self, values: np.ndarray, prediction: Prediction) -> np.ndarray:
        """Return the solver's longest steps, as a `ChannelFit` does, but for roots of yields and phases."""
        layout = self.layout
        sizes = super()._sizes(values, prediction)
        unit = 1.0 if prediction.lines is None else prediction.lines.unit
        root_of_all_events = np.sqrt(self.data.total / unit)
        sizes[:, layout.n_sym] = np.abs(values[:, layout.n_sym]) + 0.1 * root_of_all_events
        sizes[:, layout.n_asym] = 1.0  # a radian
        return sizes


class _AmplitudePredictor(Predictor):
    """The measured spectrum of an `AmplitudeChannel` at fixed sites, with its derivative in each parameter.

    The base class predicts the fitted background and the plain poles. A second `Predictor` does the poles
    with the envelope, if there are any. Both are called with pole weights in place of yields and phases, and
    give derivatives at fixed weights. The chain rule adds the change of the weights a with a parameter p::

        d nu / dp  =  (d nu / dp at fixed a)  +  sum_k (d nu / da_k) (da_k / dp)  +  d smooth / dp

    Here nu is the prediction, and the sum runs over the real and the imaginary parts of the a_k. The
    derivatives of a and of the smooth rest are central differences, which need no pass through the detector.
    """

    def __init__(self, channel: AmplitudeChannel, edges: np.ndarray, x: np.ndarray) -> None:
        setup = channel.setup
        layout = channel.layout
        excluded = channel.data.cut_from_bins
        super().__init__(setup._replace(envelope=False), layout, edges, x, excluded=excluded)
        self._channel = channel

        self._with_envelope: Predictor | None = None
        if channel.coherent and not channel.has_polynomial:
            self._with_envelope = Predictor(
                setup._replace(envelope=True, incoherent={}), layout, edges, x, excluded=excluded
            )
            self.work += self._with_envelope.work

        # The matrix, (grid, sites), that takes a smooth function on the grid to what is measured.
        self._grid_to_sites = self.smooth_as_seen(
            lambda nodes: channel.spline_weights(nodes).T, channel.typical_resolution
        )

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        """Return the prediction. Only its `rows` hold all of |A|^2; its `poles` are just the plain ones."""
        channel = self._channel
        background_rows = channel.fitted_background(values)
        fractions = channel.partial_fractions(values, background_rows[:, 0])
        plain = super().__call__(self._with_weights(values, fractions.plain), depth)

        steps = channel.difference_steps(values, plain)
        slopes = self._slopes_of_fractions(values, background_rows, steps)

        smooth_rows = np.concatenate([fractions.smooth[:, None], slopes.smooth], axis=1)
        rows = smooth_rows @ self._grid_to_sites
        self._add_by_chain_rule(rows, plain, slopes.plain)

        if self._with_envelope is not None:
            enveloped = self._with_envelope(self._with_weights(values, fractions.enveloped), depth)
            self._add_by_chain_rule(rows, enveloped, slopes.enveloped)
            # Both predictions hold the background, which must count once.
            rows[:, 0] -= enveloped.background.rows[:, 0]
            rows[:, 1:][:, channel.layout.background] -= enveloped.background.rows[:, 1:]
            rows[:, 1:][:, channel.layout.resolution] -= enveloped.smooth_by_resolution
        return plain._replace(rows=rows)

    def _with_weights(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a copy of `values` in which ``n_sym - i n_asym`` are the pole `weights`, (fits, poles)."""
        ordinary_values = values.copy()
        ordinary_values[:, self._channel.layout.amplitudes] = _as_n_sym_and_n_asym(weights)
        return ordinary_values

    def _slopes_of_fractions(
        self, values: np.ndarray, background_rows: np.ndarray, steps: np.ndarray
    ) -> PartialFractions:
        """Return the derivatives of the partial fractions, each as (fits, parameters, poles or grid).

        All steps up and down are computed as one batch. The background follows them to first order, by its
        `background_rows`, which are (fits, 1 + parameters, grid).
        """
        n_fits, n_parameters = values.shape
        steps = steps[..., None]
        signed_steps = np.stack([steps, -steps])  # (up and down, fits, the stepped parameter, 1)
        stepped_values = values[:, None] + signed_steps * np.eye(n_parameters)
        stepped_background = background_rows[:, :1] + signed_steps * background_rows[:, 1:]
        stepped_fractions = self._channel.partial_fractions(
            stepped_values.reshape(-1, n_parameters),
            stepped_background.reshape(-1, background_rows.shape[-1]),
        )

        slopes = []
        for stepped in stepped_fractions:
            above, below = stepped.reshape(2, n_fits, n_parameters, -1)
            slopes.append((above - below) / (2 * steps))
        return PartialFractions(*slopes)

    def _add_by_chain_rule(self, rows: np.ndarray, prediction: Prediction, weight_slopes: np.ndarray) -> None:
        """Add a `prediction` that was made at some pole weights to the `rows`, (fits, 1 + parameters, sites).

        `weight_slopes` are da/dp, as (fits, parameters, poles). The prediction's own rows are altered.
        """
        weight_columns = self._channel.layout.amplitudes
        slopes = prediction.rows[:, 1:]
        rows[:, 1:] += _as_n_sym_and_n_asym(weight_slopes) @ slopes[:, weight_columns]
        slopes[:, weight_columns] = 0  # at fixed weights, nothing depends on the yields and phases
        rows += prediction.rows


def _as_n_sym_and_n_asym(weights: np.ndarray) -> np.ndarray:
    """Turn complex pole weights, (..., poles), into all n_sym and then all n_asym: (..., 2 * poles)."""
    return np.concatenate([weights.real, -weights.imag], axis=-1)
