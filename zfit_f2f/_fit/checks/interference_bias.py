"""The bias of a mass and a width from the part of the interference that the model leaves to the background.

Far from the pole, true interference falls off as ``n_asym g(x) / (pi (x - m))``, where n_asym is the
amplitude of the resonance's antisymmetric shape, and g varies slowly and is 1 at the pole. For a relativistic
Breit-Wigner of constant width on the background b,

    g(x) = sqrt(b(x) / b(m)) 2 m / (x + m).

In the place of g, our model has the envelope ``e(x) = sqrt(b(x) / b(m))``, or 1 if the envelope is not used.
So the data hold a smooth *leftover* that the resonances lack:

    d(x) = sum over poles of n_asym (g(x) - e(x)) / (pi (x - m)).

A flexible background absorbs the leftover, and a stiff one passes part of it on to the masses and widths. Let
J be the Jacobian of the bins' predictions, as (parameters, bins), and let J and d be in units of each bin's
error. With K for the Hessian of the constraints, the parameters shift to first order by

    (J J' + K)^-1 J d.

`check_interference_bias`, in `verdict.py`, warns of a large shift. The fit is not corrected, since
another amplitude has another g. See "What the background must absorb" in `docs/method.md`.
"""

from __future__ import annotations

import numpy as np

from ..._data.exclusion import is_kept
from ..._model.fitted import FittedChannel
from ..._model.minimum import Minimum, inverse
from ..._model.prediction import Prediction
from ..solved import AnySolved

_GRID = (np.arange(256) + 0.5) / 256  # places in the window, from 0 at its lower edge to 1 at its upper edge
_FIT_CUBIC = np.linalg.pinv(np.vander(_GRID, 4))  # takes values on the grid to their least-squares cubic


def log_background_of(channel: FittedChannel, minimum: Minimum) -> np.ndarray:
    """Return ln b, the logarithm of a channel's fitted background, on an even grid across the window.

    Excluded stretches are bridged by straight lines. Where b vanishes, ln b has a floor of about -690.
    """
    density = channel.fitted(minimum.values, minimum.free).background.on_mesh[0]
    log_density = np.log(np.maximum(density, 1e-300))
    mesh = channel.setup.background.mesh
    kept = is_kept(mesh, channel.data.excluded)
    window = channel.data.window
    return np.interp(window.low + window.length * _GRID, mesh[kept], log_density[kept])


def largest_bias(solved: AnySolved, channel: FittedChannel, log_background: np.ndarray) -> float:
    """Return the largest shift of any mass or width, in its errors, as if this channel were fitted alone.

    `solved` is the record of the fit, `channel` is one of its spectra, in bins, and `log_background` comes
    from `log_background_of`. The result is 0 if the channel alone does not determine its parameters.
    """
    problem, minimum = solved.problem, solved.minimum
    errors = solved.errors.standard
    prediction = channel.fitted(minimum.values, minimum.free)
    expected = prediction.rows[0, 0]
    leftover = _leftover_in_bins(channel, minimum.values, prediction, log_background)

    free = np.zeros(minimum.values.size, bool)
    free[channel.indices] = errors[channel.indices] > 0
    jacobian = problem.slopes(channel, prediction.rows[0, 1:])[free]
    whitened = channel.cost.whitened(np.vstack([leftover, jacobian]), expected)
    whitened_leftover, whitened_jacobian = whitened[0], whitened[1:]

    # The fit's own Hessian will not do. Most of the leftover is absorbed, and only J J' cancels that exactly.
    constraint_hessian = problem.parameters.pull_curvature[free][:, free]
    covariance = inverse(whitened_jacobian @ whitened_jacobian.T + constraint_hessian)
    if covariance is None:
        return 0.0
    shifts = np.zeros(minimum.values.size)
    shifts[free] = covariance @ (whitened_jacobian @ whitened_leftover) / errors[free]
    return float(np.abs(shifts[problem.poles]).max(initial=0))


def _leftover_in_bins(
    channel: FittedChannel, values: np.ndarray, prediction: Prediction, log_background: np.ndarray
) -> np.ndarray:
    """Return the events that the leftover d adds to each bin. `prediction` is the model at the `values`."""
    edges = channel.cost.edges
    bin_widths = np.diff(edges)
    centres = (edges[1:] + edges[:-1]) / 2
    low, high = channel.data.window
    m = values[channel.places("m"), None]  # (poles, 1)
    n_asym = values[channel.places("n_asym"), None]

    # d is finite at a pole, but its formula gives 0 / 0 there, so a centre on a pole is moved aside.
    nudge = 1e-9 * (high - low)
    x = np.where(np.abs(centres - m) < nudge, m + nudge, centres)  # (poles, bins)

    # Only the trend of ln b counts, since a template's wiggles are noise. Column 0 is at the pole.
    cubic = _FIT_CUBIC @ log_background
    trend = np.polyval(cubic, (np.hstack([m, x]) - low) / (high - low))
    envelope = np.exp((trend[:, 1:] - trend[:, :1]) / 2)

    true_g = envelope * 2 * m / (np.abs(x) + m)
    modelled_g = envelope if channel.setup.envelope else 1
    density = (n_asym / np.pi * (true_g - modelled_g) / (x - m)).sum(axis=0)
    leftover = density * bin_widths

    # The amplitudes are per unit of the factor, a known function that multiplies the spectrum. So the
    # leftover takes the factor's size, and then its shape.
    if prediction.lines is not None:
        leftover *= prediction.lines.unit[0]
    background = channel.setup.background
    factor_shape = channel.setup.factor.shape
    if background.is_true:
        # This background passes through the factor and any response matrix. The leftover is as smooth, so it
        # changes in the same ratio.
        before_detector = np.interp(x[0], background.mesh, prediction.background.on_mesh[0]) * bin_widths
        leftover *= prediction.background.rows[0, 0] / (before_detector + 1e-300)
    elif factor_shape is not None:
        leftover *= factor_shape(x[0])
    return leftover
