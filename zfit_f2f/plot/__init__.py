"""Figures of results. Each function returns a matplotlib figure and changes no global state."""

from ._coefficients import coefficients
from ._contour import contour
from ._fit import fit
from ._limit import limit
from ._scan import scan
from ._toys import toys

__all__ = ["coefficients", "contour", "fit", "limit", "scan", "toys"]
