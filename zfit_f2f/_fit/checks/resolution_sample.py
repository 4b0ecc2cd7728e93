"""Warnings about an `EmpiricalResolution`: doubts about its sample, and what its noise does to a fit.

The resolution's Gaussians were fitted to a finite number of residuals, and the fit of a spectrum takes them
as exact. Each independent error of those Gaussians changes the expected spectrum by some d. To first order,
the fitted parameters then move by::

    shift = -C J^T W d

J is the Jacobian of the spectrum in the parameters, W holds the inverse variances of the data, and C is the
inverse Hessian. The shifts from the independent errors add in quadrature. Channels that share one resolution
share its errors too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._math.mixture import Mixture
from ..._model.channel import ChannelFit
from ..._model.empirical_resolution import EmpiricalResolution, FixedMixture
from ..._model.prediction import Predictor
from ..._model.resonance import AMPLITUDES
from ..solved import Solved
from .wording import as_in_table

_LARGEST_NOISE = 0.3  # of a parameter's error, as for a bias from interference
_STEP = 1e-3  # of one error of the Gaussians, for the change d; at most this in a logarithm or in widths


def check_resolution_sample(solved: Solved) -> Iterator[str]:
    """Yield the resolutions' own warnings, and one for each resonance that their noise moves."""
    channels_by_resolution: dict[EmpiricalResolution, list[ChannelFit]] = {}
    for channel in solved.problem.binned.channels:
        if isinstance(channel.setup.resolution, FixedMixture):
            channels_by_resolution.setdefault(channel.setup.resolution.given, []).append(channel)
    for resolution in channels_by_resolution:
        yield from resolution.warnings
    if not (channels_by_resolution and solved.minimum.converged and solved.reported.size):
        return

    variances = np.zeros(solved.minimum.values.size)
    sizes = []
    for resolution, channels in channels_by_resolution.items():
        if resolution.n_residuals is not None and _may_matter(solved, channels, resolution.n_residuals):
            variances += (_shifts(solved, channels) ** 2).sum(axis=0)
            sizes.append(resolution.n_residuals)

    errors = solved.errors.standard
    for places in solved.reported:
        measured = [
            (name, place) for name, place in zip(("mass", "width"), places, strict=True) if errors[place] > 0
        ]
        ratios = [np.sqrt(variances[place]) / errors[place] for _, place in measured]
        if max(ratios, default=0) > _LARGEST_NOISE:
            needed = math.ceil((max(ratios) / _LARGEST_NOISE) ** 2)
            effects = " and ".join(
                f"the {name} by {ratio * errors[place]:.2g} ({ratio:.1f} of its error)"
                for (name, place), ratio in zip(measured, ratios, strict=True)
            )
            yield (
                f"The resolution rests on only {min(sizes):,.0f} residuals. For the resonance near "
                f"{as_in_table(solved, places[0])}, their noise moves {effects}. The errors leave that out: "
                f"add it in quadrature, or simulate {needed:,} times as many."
            )


def _may_matter(solved: Solved, channels: Sequence[ChannelFit], n_residuals: float) -> bool:
    """Tell whether the resonances are strong enough to be worth the calculation.

    A signal whose chi-square is S can know no more of its own shape than S residuals do.
    """
    chi2 = 0.0
    for channel in channels:
        prediction = channel.fitted(solved.minimum.values, solved.minimum.free)
        if prediction.poles is not None:
            chi2 += np.sum(channel.cost.whitened(prediction.poles[0], prediction.rows[0, 0]) ** 2)
    # Half the limit leaves room for a narrow peak, whose shape the data see only in part.
    return bool(chi2 > (_LARGEST_NOISE / 2) ** 2 * n_residuals)


def _shifts(solved: Solved, channels: Sequence[ChannelFit]) -> np.ndarray:
    """Return the shifts for `channels` that share a resolution: (its independent errors, parameters)."""
    problem, minimum = solved.problem, solved.minimum
    resolution = channels[0].setup.resolution
    assert isinstance(resolution, FixedMixture)
    mixture = resolution.mixture
    errors = mixture.noise(resolution.given.n_residuals)
    steps = _STEP / np.maximum(np.abs(errors / mixture.units).max(axis=1), 1)
    varied = [Mixture.of(vector) for vector in mixture.vector + steps[:, None] * errors]

    gradients = np.zeros((len(errors), minimum.values.size))
    for channel in channels:
        cost, values = channel.cost, minimum.values[None, channel.indices]
        expected, *jacobian = channel.fitted(minimum.values, minimum.free).rows[0]
        changes = []
        for step, other in zip(steps, varied, strict=True):
            setup = channel.setup._replace(
                resolution=FixedMixture(resolution.given, channel.data.window, other)
            )
            predictor = Predictor(
                setup, channel.layout, cost.edges, cost.x, excluded=channel.data.cut_from_bins
            )
            changes.append((predictor(values, AMPLITUDES).rows[0, 0] - expected) / step)
        whitened_jacobian = problem.slopes(channel, cost.whitened(np.array(jacobian), expected))
        gradients += cost.whitened(np.array(changes), expected) @ whitened_jacobian.T
    return -gradients @ np.nan_to_num(solved.errors.inverse_hessian)
