"""The zfit PDF of the effective signal as the paper prints it (Xia, arXiv:1908.04048).

The effective signal is a resonance together with its interference. The paper writes it as a cosine series
on the window, the fitted range of x, which starts at `low` and has the length L. The class's docstring has
the formula, and `_pdf_parts/curves/published.py` computes it. This module checks the arguments, and holds the
parameters. "Where we depart from the paper", in docs/method.md, says why this is not the default signal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorflow as tf
from zfit.interface import ZfitParameter

from .._data.arguments import ObsLike, ParameterLike, as_count, as_window
from .._math.digits import format_apart
from .._pdf_parts.arguments import as_parameter, as_parameters, as_space, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve
from .._pdf_parts.curves.published import CosineSeries, published_modes
from ._derived import Formula
from ._signal import MAX_MODES, EffectiveSignal


class PublishedEffectiveSignal(EffectiveSignal):
    """The paper's cosine series to the letter, for reproducing it. Measure with `FourierEffectiveSignal`.

    The density in events is ``c0 / L + sum_k c_k cos(k' (x - low))`` for k = 1 .. `n_modes`, where
    ``k' = k pi / L`` and ``c_k = A(k) + B exp(-(k' sigma)^2 / 2 - k' Im) cos(k' Re - C)``. Re and Im are the
    parts of ``sqrt(M0^2 + i M0 gamma)``, with ``M0 = m - low``.

    Parameters
    ----------
    m, gamma : float or zfit parameter
        The mass, which must lie above the window's lower edge, and the full width.
    b, c : float or zfit parameter
        The paper's B, in events per unit of x, and C, in radians.
    obs : zfit.Space or (low, high)
        The window.
    c0 : float or zfit parameter
        The signed yield.
    n_modes : int
        The number of modes.
    sigma : float or zfit parameter, default 0
        The Gaussian resolution.
    a : sequence of float or zfit parameter, optional
        The coefficients of the polynomial A(k), lowest order first.
    name, label : str, optional
        As for any zfit PDF.
    """

    def __init__(
        self,
        m: ParameterLike,
        gamma: ParameterLike,
        b: ParameterLike,
        c: ParameterLike,
        obs: ObsLike,
        *,
        c0: ParameterLike,
        n_modes: int,
        sigma: ParameterLike = 0.0,
        a: Sequence[ParameterLike] = (),
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        params = {
            "m": as_parameter(m, "m"),
            "gamma": as_parameter(gamma, "gamma", "non-negative"),
            "b": as_parameter(b, "b"),
            "c": as_parameter(c, "c"),
            "sigma": as_parameter(sigma, "sigma", "non-negative"),
            "c0": as_parameter(c0, "c0"),
        }
        mass = present_value(params["m"])
        low = window_of(space, "obs").low
        if mass <= low:
            mass_text, edge_text = format_apart(mass, low)
            raise ValueError(f"m ({mass_text}) must lie above the window's lower edge ({edge_text}).")
        self._n_modes = as_count(n_modes, "n_modes", 1, MAX_MODES)
        self._a = as_parameters(a, "a")
        polynomial_params = {f"a{order}": coefficient for order, coefficient in enumerate(self._a)}
        super().__init__(
            space,
            params | polynomial_params,
            title=self._title_of(params["b"]),
            arguments={**params, "obs": space, "n_modes": n_modes, "a": self._a},
            name=name,
            label=label,
        )

    @classmethod
    def from_polar(
        cls,
        m: ParameterLike,
        gamma: ParameterLike,
        strength: ParameterLike,
        phase: ParameterLike,
        obs: ObsLike,
        **options: Any,
    ) -> PublishedEffectiveSignal:
        """Create the series with ``B = 2 strength / L`` and ``C = phase``.

        Parameters
        ----------
        m, gamma, obs
            As for the class.
        strength, phase : float or zfit parameter
            In events and in radians, as in `FourierEffectiveSignal.from_polar`.
        **options
            `c0`, `n_modes` and the other keywords of the class.

        Returns
        -------
        PublishedEffectiveSignal
        """
        strength = as_parameter(strength, "strength")
        two_over_length = as_parameter(2 / as_window(obs).length, "obs")
        b = Formula("product", [strength, two_over_length])
        c = as_parameter(phase, "phase")
        return cls(m, gamma, b, c, obs=obs, **options)

    def _modes(self) -> tf.Tensor:
        """Return c_1 .. c_N at the present parameter values."""
        return published_modes(
            m=value_of(self.params["m"]),
            gamma=value_of(self.params["gamma"]),
            b=value_of(self.params["b"]),
            c=value_of(self.params["c"]),
            sigma=value_of(self.params["sigma"]),
            a=[value_of(coefficient) for coefficient in self._a],
            window=self._window,
            n_modes=self._n_modes,
        )

    def _curve(self) -> Curve:
        """Return the series as a density in events, with its antiderivative."""
        c0 = value_of(self.params["c0"])
        return CosineSeries(c0, self._modes(), self._window, centre=value_of(self.params["m"]))

    def _area(self, curve: Curve) -> tf.Tensor:
        """Return c0, since each cosine integrates to zero over the window."""
        return value_of(self.params["c0"])

    def _coefficients(self, n_modes: int) -> tf.Tensor:
        """Return the series' own coefficients from c_0 on, cut off or filled with zeros to `n_modes`."""
        c0 = value_of(self.params["c0"])
        coefficients = tf.concat([c0[None], self._modes()], axis=0)
        n_missing = max(n_modes - self._n_modes, 0)
        return tf.pad(coefficients, [[0, n_missing]])[: n_modes + 1]

    def _amplitudes(self) -> list[ZfitParameter]:
        """Return the parameters that scale with the number of events."""
        return [self.params["b"], self.params["c0"], *self._a]
