"""Figures of results. Each function returns a matplotlib figure.

In a script it changes no global state. In a notebook the figure is one of pyplot's, and shows exactly once.

Each follows the style in force, and draws into your own axes if you pass `ax`. Only `xlabel` and `ylabel` may
hold mathtext; all other text is drawn as it is.
"""

from ._alternatives import alternatives
from ._coefficients import coefficients
from ._contour import contour
from ._fit import fit
from ._limit import limit
from ._profile import profile
from ._scan import scan
from ._toys import toys

__all__ = ["alternatives", "coefficients", "contour", "fit", "limit", "profile", "scan", "toys"]
