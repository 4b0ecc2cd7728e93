"""Poles that a fit needs, but that are no measurement of a resonance."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._data.forms import Histogram
from ..checks.unexplained import NARROW
from .outliers import lone_points
from .search import Found
from .spectra import Request

_ONE_BIN = 0.9  # of a pole's gain


def why_not_reported(found: Found, pole: int) -> str | None:
    """Return why a pole that the fit needs is no measurement of a resonance, if it is none."""
    m, gamma = found.best.positions[pole]
    if found.request.wanted is not None:
        return None
    if not is_inside(found.request, m):
        return (
            f"The fit needs a pole near {m:.4g}, outside the window, which is not reported. If there is a "
            "resonance, widen the window to measure it."
        )
    if not is_measurable(found.request, m, gamma):
        return (
            f"The fit needs a pole near {m:.4g} that is {gamma:.2g} wide, and reaches beyond the window. It "
            "cannot be told from the background and is not reported. If it is a resonance, widen the window."
        )
    if is_lone(found, pole):
        return (
            f"Stray points near {m:.5g} are fitted by a pole, which is not reported as a resonance. If it "
            "is a narrow one, name it in resonances."
        )
    if _is_one_bin(found, pole):
        return (
            f"A single bin near {m:.5g} stands out. It is fitted, but not reported as a resonance. If it is "
            "a narrow one, use finer bins or give the resolution."
        )
    return None


def is_lone(found: Found, pole: int) -> bool:
    """Tell whether one or two points gain about as much as a pole."""
    return bool(lone_points(found.request, found.without[pole], found.best, pole))


def is_artefact(found: Found, pole: int) -> bool:
    """Tell whether all that a pole gains is in stray points, or in one bin where no line is expected."""
    return is_lone(found, pole) or _is_one_bin(found, pole)


def _is_one_bin(found: Found, pole: int) -> bool:
    best, smaller, m = found.best, found.without[pole], found.best.positions[pole, 0]
    for spectrum, channel, own in zip(
        best.spectra, smaller.problem.channels, best.problem.channels, strict=True
    ):
        if not (
            isinstance(spectrum.source.data, Histogram)
            and m > spectrum.window.low
            and m < spectrum.window.high
        ):
            continue
        bins, at = spectrum.bins, int(np.searchsorted(spectrum.bins.edges, m)) - 1
        if 0 < channel.core(m, smaller.minimum.values).sigma < np.diff(bins.edges)[at] / 2:
            continue
        rows = np.array(
            [bins.counts, channel.fitted(smaller.minimum.values, smaller.minimum.free).rows[0, 0]]
        )
        rows = channel.cost.view(rows + bins.noise_between(bins.edges))[:, max(at - 1, 0) : at + 2]
        if 2 * special.kl_div(*np.maximum(rows, 1e-300)).max() > _ONE_BIN * found.delta_chi2(pole):
            return True
        seen = own.fitted(best.minimum.values, best.minimum.free)
        shares = own.cost.whitened(seen.poles[0, pole], seen.rows[0, 0]) ** 2
        if (
            len(best.spectra) == 1
            and shares.max() > _ONE_BIN * shares.sum()
            and shares.sum() - shares.max() < found.penalty
        ):
            return True
    return False


def is_measurable(request: Request, m: float, gamma: float) -> bool:
    """Tell whether the data hold a pole's mass and, if it is broad, both its sides down to half height."""
    reach = gamma / 2 * (gamma > NARROW * request.window.length)
    return all(is_inside(request, x) for x in (m - reach, m, m + reach))


def is_inside(request: Request, m: float) -> bool:
    return any(each.data.window.low <= m <= each.data.window.high for each in request.sources)
