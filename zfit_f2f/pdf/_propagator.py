"""The effective signal of a resonance whose width runs with its decays, as a zfit PDF.

`_model/denominator.py` has the propagator, and `_model/three_shapes.py` the signal, which is linear in three
amplitudes. `PropagatorEffectiveSignal` only checks its arguments and assembles a `Curve`, which is a density
with its antiderivative, as tensors. The formulas are in `_pdf_parts/curves/propagator.py`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike, as_number
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike
from .._model.parameters import Parameter
from .._model.phase_space import PhaseSpace
from .._model.propagator import PropagatorModel
from .._model.propagator_argument import as_decays, ratio_names
from .._model.radiation import Radiation
from .._pdf_parts.arguments import as_parameter, as_parameters, as_space, present_value, value_of, window_of
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.propagator import CuspTable, PropagatorCurve, PropagatorValues, cusp_table, rows_for
from .._pdf_parts.sharing import once_per_graph
from ._signal import DetectedSignal, FourierEffectiveSignal


class PropagatorEffectiveSignal(DetectedSignal):
    """A Breit-Wigner with a running width, or a Flatte shape, plus its interference with the background.

    With ``f_c`` for the phase space of decay c, the propagator P and the density in events are::

        1 / P = m^2 - x^2 - i m gamma (f_0(x) + sum_c ratio_c f_c(x)) / f_0(m)

        (2 m / pi) (n_sym m gamma |P|^2 - n_asym Re P + n_cross (Im P - m gamma |P|^2))

    That holds interference at any phase. The density is signed, as that of `FourierEffectiveSignal` is, so
    add it to a background with `F2FTotalPDF`. It is defined within the window only.

    Parameters
    ----------
    m : float or zfit parameter
        The propagator's mass, which must lie above the threshold of the first decay. Give a floating mass a
        lower limit above that threshold. With several decays, it is not the position of the peak.
    gamma : float or zfit parameter
        The partial width of the first decay at `m`. Give a floating width a lower limit of zero: only its
        magnitude enters.
    n_sym, n_asym : float or zfit parameter
        In events. For a constant width, they are those of `FourierEffectiveSignal`.
    obs : zfit.Space or (low, high)
        The window.
    decays : PhaseSpace or a list of them
        As for `Propagator`.
    ratios : sequence of float or zfit parameter, optional
        One for each decay after the first: its squared coupling over that of the first. Give a floating
        ratio a lower limit of zero. In `params`, one is called ``ratio``, and several ``ratio1`` and so on.
    n_cross : float or zfit parameter, default 0
        The part of `n_sym` that is interference, in events. Let it float if a threshold lies in or near the
        window. Far from all thresholds, the other shapes and the background take its place.
    resolution, radiation, factor, per_mass
        As for `FourierEffectiveSignal`.
    envelope : zfit PDF, optional
        A background. The terms in ``Re P`` and ``Im P`` are multiplied by ``sqrt(envelope(x) / envelope(m))``
        before smearing.
    name, label : str, optional
        As for any zfit PDF.
    """

    _amplitude_names = "n_sym", "n_asym", "n_cross"

    def __init__(
        self,
        m: ParameterLike,
        gamma: ParameterLike,
        n_sym: ParameterLike,
        n_asym: ParameterLike,
        obs: ObsLike,
        *,
        decays: PhaseSpace | Sequence[PhaseSpace],
        ratios: Sequence[ParameterLike] = (),
        n_cross: ParameterLike = 0.0,
        resolution: ResolutionLike = None,
        envelope: ZfitPDF | None = None,
        radiation: Radiation | None = None,
        factor: FactorLike = None,
        per_mass: bool = False,
        name: str | None = None,
        label: str | None = None,
        _scale: ParameterLike | None = None,  # the mass scale of a fit with `scale_error`; see `Detector`
    ) -> None:
        self._decays = as_decays(decays, window_of(as_space(obs), "obs"))
        self._ratios = _as_ratios(ratios, len(self._decays))
        params = self._common_params(m, gamma, n_sym, n_asym) | {"n_cross": as_parameter(n_cross, "n_cross")}
        first_threshold = self._decays[0].threshold
        if present_value(params["m"]) <= first_threshold:
            raise ValueError(
                f"m must lie above {first_threshold:g}, since the first decay must be open at m. List an "
                "open decay first."
            )
        ratios_by_name = dict(zip(ratio_names(len(self._ratios)), self._ratios, strict=True))
        super().__init__(
            params | ratios_by_name,
            obs,
            arguments={**params, "decays": self._decays, "ratios": self._ratios},
            resolution=resolution,
            envelope=envelope,
            radiation=radiation,
            factor=factor,
            per_mass=per_mass,
            name=name,
            label=label,
            scale=_scale,
        )

    @property
    def decays(self) -> tuple[PhaseSpace, ...]:
        """The phase space of each decay."""
        return self._decays

    @property
    def ratios(self) -> tuple[ZfitParameter, ...]:
        """The ratio of each decay after the first."""
        return self._ratios

    @once_per_graph
    def _curve(self) -> Curve:
        """Build the signal as it is measured, at the present parameter values."""
        return self._curve_with([value_of(amplitude) for amplitude in self._amplitudes()])

    def _curve_with(self, amplitudes: Sequence[tf.Tensor]) -> Curve:
        """Build it with other values of n_sym, n_asym and n_cross."""
        detector = self._detector
        values = PropagatorValues(
            m=value_of(self.params["m"]),
            gamma=value_of(self.params["gamma"]),
            ratios=[value_of(ratio) for ratio in self._ratios],
            amplitudes=amplitudes,
            stretch=detector.stretch(),
        )
        smearing_at = partial(detector.smearing, values.m * values.stretch)
        rows = rows_for(self._decays, detector.true_window)
        if detector.is_constant:
            table = self._constant_table
        else:
            groups = _runs_of(rows.poles.mu) if detector.follows_the_pole else [slice(None)]
            table = cusp_table(rows, values.stretch, smearing_at, groups)
        curve = PropagatorCurve(self._decays, values, self._envelope_density(), smearing_at, rows, table)
        return detector.recorded(curve)

    @cached_property
    def _constant_table(self) -> CuspTable:
        """The table of a detector that has no parameters, as arrays. No graph then needs to compute it."""
        rows = rows_for(self._decays, self._detector.true_window)
        # One pole at a time needs little memory, however fine the grid of a resolution is.
        single_poles = [slice(index, index + 1) for index in range(rows.poles.mu.size)]
        with tf.init_scope():
            smearing_at = partial(self._detector.smearing, real(present_value(self.params["m"])))
            return CuspTable(*map(np.asarray, cusp_table(rows, real(1.0), smearing_at, single_poles)))

    def _line_shape(self) -> dict[str, ZfitParameter]:
        """Return m, gamma and the ratios, by name."""
        return super()._line_shape() | {name: self.params[name] for name in ratio_names(len(self._ratios))}

    def _model_of(self, line_shape: Sequence[Parameter]) -> PropagatorModel:
        """Return the same propagator in NumPy. What does not float keeps its value in its `starts`."""
        mass, width, *ratios = line_shape
        held = tuple(None if parameter.floating else parameter.start for parameter in line_shape)
        return PropagatorModel(mass, width, tuple(ratios), self._decays, given_starts=held)


# The public classes that are a `DetectedSignal`, for the signatures that users read.
MeasuredSignal: TypeAlias = FourierEffectiveSignal | PropagatorEffectiveSignal


def _as_ratios(ratios: Sequence[ParameterLike], n_decays: int) -> tuple[ZfitParameter, ...]:
    """Check a caller's `ratios`, and return them as zfit parameters."""
    parameters = as_parameters(ratios, "ratios")
    for index, parameter in enumerate(parameters):
        as_number(parameter, f"ratios[{index}]", "non-negative")
    if len(parameters) != n_decays - 1:
        raise ValueError(
            f"ratios needs one entry for each decay after the first, which is {n_decays - 1}, but has "
            f"{len(parameters)}."
        )
    return parameters


def _runs_of(values: np.ndarray) -> list[slice]:
    """Return a slice for each run of equal values."""
    starts = 1 + np.flatnonzero(np.diff(values))
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *starts.tolist(), values.size])]
