"""Figures of results. Each function returns a matplotlib figure and changes no global state.

Each follows the style in force, and draws into your own axes if you pass `ax`. Only `xlabel` and `ylabel` may
hold mathtext; all other text is drawn as it is.
"""

from ._coefficients import coefficients
from ._contour import contour
from ._fit import fit
from ._limit import limit
from ._scan import scan
from ._toys import toys

__all__ = ["coefficients", "contour", "fit", "limit", "scan", "toys"]
