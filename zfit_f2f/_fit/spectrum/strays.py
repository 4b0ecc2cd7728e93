"""Single points that stand out, and must not pass for a resonance.

A pole *rests on one point* if all of these hold:

- At most one point lies within its width. The callers test that, with `Candidate.is_resolved`.
- In the fit without the pole, that point is an outlier: leaving it out gains more than the worst of N sound
  points does, in 1% of tables.
- The pole gains no more beyond that than its three other parameters would by chance, again in 1%.

The search then gives the point no weight while it counts, in the place of adding the pole. The point is not
lost: `final_fit.py` fits every point, and a warning names those that stand out.
"""

from __future__ import annotations

import math

from scipy import special

from ..checks.scatter import Residuals
from .candidates import Candidate
from .spectra import STRAY_CHANCE

_OTHER_PARAMETERS = 3  # of a pole's four, beside the one that a single point determines


def with_stray_set_aside(smaller: Candidate, pole_gain: float, excess_variance: float) -> Candidate | None:
    """Return a fit with one more point set aside, if a pole that would gain `pole_gain` rests on it.

    `smaller` is the fit without the pole. `excess_variance` is by what factor the scatter of the other points
    inflates the gains of chance.
    """
    if not math.isfinite(smaller.criterion + pole_gain):
        return None
    surplus_by_chance = excess_variance * special.chdtri(_OTHER_PARAMETERS, STRAY_CHANCE)
    for index, (spectrum, channel) in enumerate(zip(smaller.spectra, smaller.problem.channels, strict=True)):
        if not spectrum.may_have_more_strays:
            continue
        needed = max(excess_variance * spectrum.stray_penalty, pole_gain - surplus_by_chance)
        # The first order serves only to pick the point. Other poles lean toward it, so its gain needs a fit.
        for worst in Residuals(channel, smaller.minimum).worst_points(1, least=needed / 2):
            spectra = list(smaller.spectra)
            spectra[index] = spectrum.with_stray(worst.place)
            set_aside = smaller.on(spectra)
            if 2 * (smaller.minimum.value - set_aside.minimum.value) > needed:
                return set_aside
    return None
